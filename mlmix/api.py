"""The functions that mirror the commands. They leave no files and print nothing."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from mlmix._defaults import (
    BAYESIAN_MODEL,
    DEFAULT_MODEL,
    DEFAULT_PRIORS,
    RANKED_MODELS,
    REFERENCE_MODEL,
    TEST_REPLICATES,
    TRAINING_ITERATIONS,
    TRAINING_PRIOR,
    TRAINING_TOLERANCE,
    Effort,
)
from mlmix.bayes.results import Posterior
from mlmix.compare.ranking import RankJob, Topologies
from mlmix.compare.results import Ranking, TreeComparison
from mlmix.compare.topologies import CompareJob
from mlmix.data.sitefreq import ProfileSource
from mlmix.data.sources import AlignmentSource, LabelSource, Reading, TreeSource
from mlmix.data.text import FilePath
from mlmix.jobs.analysis import FitJob, InferJob
from mlmix.jobs.sampling import Given, SampleJob, load_limits
from mlmix.jobs.simulation import SimulateJob
from mlmix.jobs.training import TrainJob
from mlmix.problem import SiteInputs, load_problem
from mlmix.results import FitResult, SimulationResult
from mlmix.run.progress import silent
from mlmix.run.resources import Resources
from mlmix.training.cleaning import Cleaning
from mlmix.training.results import Training
from mlmix.training.settings import Settings, Sources


def infer(
    alignment: AlignmentSource,
    *,
    model: FilePath = DEFAULT_MODEL,
    start: TreeSource | None = None,
    effort: Effort = "default",
    alrt: int | None = None,
    bootstrap: int | None = None,
    scheduler: str | None = None,
    outgroup: str | Sequence[str] | None = None,
    fit_weights: bool = False,
    site_labels: LabelSource | None = None,
    pmsf: bool = False,
    guide_tree: TreeSource | None = None,
    sitefreq: ProfileSource | None = None,
    seed: int | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    format: str | None = None,
    protein: bool = False,
    names: str | None = None,
    drop_excluded: bool = False,
    prune: bool = False,
) -> FitResult:
    """Search for the maximum-likelihood tree.

    Args:
        alignment: A path, an Alignment, a mapping of names to sequences, or a Biopython alignment.
        model: A model string, the path of a model file, or "auto" to choose one by AIC.
        start: A tree to start from: a path, a Newick string, a Tree, or a Biopython tree.
        effort: How hard to search: "fast", "default" or "thorough".
        alrt: The number of replicates for SH-aLRT supports, which come with aBayes.
        bootstrap: The number of further searches on resampled sites, for bootstrap and transfer supports.
        scheduler: The address of a Dask scheduler, for those searches and for the fits of "auto".
        outgroup: The taxa to root on, as a list or separated by commas.
        fit_weights: Estimate the weights of a profile mixture.
        site_labels: A path, or for each site a class's name, its number from 1, or None.
        pmsf: Give each site its posterior mean profile under the mixture, in place of the mixture.
        guide_tree: The tree on which to estimate those profiles. By default `start`, or that of a fast search.
        sitefreq: The sites' profiles: the path of a .sitefreq file, or an array of shape (sites, 20).
        seed: The same seed gives the same result. By default one is drawn, and the result records it.
        threads: By default, the CPUs this process may use.
        memory: A cap on the whole process, in bytes or as in "2G". By default, what the machine has available.
        format: The format of the alignment's file, where its content leaves a doubt.
        protein: Read the letters as amino acids even if they look like nucleotides.
        names: Name each sequence by its whole "header", or by its "first-word". None stands for "header".
        drop_excluded: Leave out the columns that a NEXUS file excludes, and a profile's insert columns.
        prune: Drop the tips that the alignment lacks from the trees that are given.

    Raises:
        InputError: If an input cannot be used. All are checked before the search starts.
    """
    reading = Reading(format, protein, names, drop_excluded, prune)
    sites = SiteInputs(site_labels, sitefreq, guide_tree, pmsf)
    resources = Resources.load(threads, memory, scheduler)
    problem = load_problem(alignment, model, reading, sites, resources, fit_weights=fit_weights, outgroup=outgroup)
    job = InferJob.load(problem, start, effort, seed, alrt=alrt, bootstrap=bootstrap)
    return job.run(silent, job.budget())


def fit(
    alignment: AlignmentSource,
    tree: TreeSource,
    *,
    model: FilePath = DEFAULT_MODEL,
    fixed: bool = False,
    alrt: int | None = None,
    outgroup: str | Sequence[str] | None = None,
    fit_weights: bool = False,
    site_labels: LabelSource | None = None,
    pmsf: bool = False,
    guide_tree: TreeSource | None = None,
    sitefreq: ProfileSource | None = None,
    seed: int | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    format: str | None = None,
    protein: bool = False,
    names: str | None = None,
    drop_excluded: bool = False,
    prune: bool = False,
) -> FitResult:
    """Fit branch lengths and model parameters on the topology of `tree`.

    With `fixed`, nothing is optimised: lengths come from the tree, and values from the model.
    The other arguments are those of `infer`. Only `alrt` draws random numbers.
    """
    reading = Reading(format, protein, names, drop_excluded, prune)
    sites = SiteInputs(site_labels, sitefreq, guide_tree, pmsf)
    resources = Resources.load(threads, memory)
    problem = load_problem(alignment, model, reading, sites, resources, fit_weights=fit_weights, outgroup=outgroup)
    job = FitJob.load(problem, tree, fixed, seed, alrt=alrt)
    return job.run(silent, job.budget())


def rank(
    alignments: AlignmentSource | Sequence[AlignmentSource] | Mapping[str, AlignmentSource],
    *,
    models: str | Iterable[FilePath] = RANKED_MODELS,
    reference: FilePath = REFERENCE_MODEL,
    fixed_topology: bool = False,
    tree: TreeSource | None = None,
    effort: Effort | None = None,
    seed: int | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
    format: str | None = None,
    protein: bool = False,
    names: str | None = None,
    drop_excluded: bool = False,
    prune: bool = False,
) -> Ranking:
    """Rank models by AIC, and test each against a reference.

    Args:
        alignments: An alignment or a folder, a list of those, or a mapping of names to alignment objects.
            One that cannot be used is left out, with a warning.
        models: A list, or one string with commas. The reference is always ranked too.
        reference: The model whose tree is found first, and that the others are measured against.
        fixed_topology: Fit the others on the reference's topology, instead of searching from it.
        tree: Fit all on this topology.
        effort: How hard each search is. None stands for "default".

    The other arguments are those of `infer`.
    """
    reading = Reading(format, protein, names, drop_excluded, prune)
    resources = Resources.load(threads, memory, scheduler)
    topologies = Topologies(tree, fixed_topology, effort)
    job = RankJob.load(alignments, models, reference, topologies, seed, reading, resources)
    return job.run(silent, job.pool())


def compare_trees(
    alignment: AlignmentSource,
    trees: FilePath | Iterable[TreeSource],
    *,
    model: FilePath = DEFAULT_MODEL,
    replicates: int = TEST_REPLICATES,
    fit_weights: bool = False,
    site_labels: LabelSource | None = None,
    sitefreq: ProfileSource | None = None,
    seed: int | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
    format: str | None = None,
    protein: bool = False,
    names: str | None = None,
    drop_excluded: bool = False,
    prune: bool = False,
) -> TreeComparison:
    """Test topologies against each other by RELL, KH, SH and AU.

    `trees` is a file or a Newick string with several trees, or a list. `replicates` are drawn at each of ten scales.
    The other arguments are those of `infer`.
    """
    sites, resources = SiteInputs(site_labels, sitefreq), Resources.load(threads, memory, scheduler)
    reading = Reading(format, protein, names, drop_excluded, prune)
    problem = load_problem(alignment, model, reading, sites, resources, fit_weights=fit_weights)
    job = CompareJob.load(problem, trees, replicates, seed)
    return job.run(silent, *job.pool())


def train(
    alignments: AlignmentSource | Sequence[AlignmentSource] | Mapping[str, AlignmentSource],
    *,
    classes: int | None = None,
    strategy: str | Sequence[str] | None = None,
    kind: str = "matrices",
    labels: FilePath | None = None,
    start: FilePath | None = None,
    restarts: int = 1,
    validate: AlignmentSource | Sequence[AlignmentSource] | Mapping[str, AlignmentSource] | None = None,
    trees: FilePath | None = None,
    searches: int | None = None,
    weights: str | None = None,
    prior: float = TRAINING_PRIOR,
    iterations: int = TRAINING_ITERATIONS,
    tolerance: float = TRAINING_TOLERANCE,
    min_taxa: int = 2,
    max_taxa: int | None = None,
    min_sites: int = 1,
    identity: str | tuple[float, float] | None = None,
    max_gaps: float | None = None,
    redundancy: str | None = None,
    seed: int | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
    format: str | None = None,
    protein: bool = False,
    names: str | None = None,
    drop_excluded: bool = False,
    prune: bool = False,
) -> Training:
    """Learn a mixture from alignments.

    Args:
        alignments: As for `rank`.
        classes: Their number. By default that of the labels or of the starting model.
        strategy: "supervised", "mixed", "map" or "em", or several to run in turn. By default "em", or with labels
            "supervised".
        kind: "matrices", Poisson "profiles", or profiles "linked" by one matrix.
        labels: "exposure2", "exposure3", "structure", "both", or a folder with a file of labels for each alignment.
        start: A model, "random" or "split". By default "random".
        restarts: The number of starts, of which the best goes on.
        validate: Other alignments. Training stops when their likelihood no longer rises.
        trees: A folder with each alignment's topology.
        searches: Otherwise, how often the trees are inferred. By default twice.
        weights: "fitted" to each alignment, the default for matrices, or "fixed".
        prior: The changes of each pair of residues that the prior is worth.
        iterations: The most for each strategy.
        tolerance: The gain in log-likelihood per site and iteration at which a strategy ends.
        min_taxa, min_sites: Smaller alignments are left out.
        max_taxa: Later sequences are dropped.
        identity: The least and the greatest between the sequences that are kept, in percent.
        max_gaps: Columns with more, in percent, are dropped.
        redundancy: Leave out an alignment that shares "names" or "sequences" with an earlier one.

    The other arguments are those of `infer`.
    """
    sources = Sources(alignments, validate, labels, trees)
    settings = Settings.load(
        sources, classes, strategy, kind, start, restarts, weights, searches, prior, iterations, tolerance
    )
    cleaning = Cleaning.load(min_taxa, max_taxa, min_sites, identity, max_gaps, redundancy)
    reading = Reading(format, protein, names, drop_excluded, prune)
    resources = Resources.load(threads, memory, scheduler)
    with TrainJob.loaded(sources, settings, cleaning, seed, reading, resources) as job:
        return job.run(silent, job.pool())


def sample(
    alignment: AlignmentSource,
    *,
    model: FilePath = BAYESIAN_MODEL,
    tree: TreeSource | None = None,
    outgroup: str | Sequence[str] | None = None,
    structure: FilePath | None = None,
    chains: int = 2,
    cycles: int | None = None,
    max_hours: float | None = None,
    priors: str = DEFAULT_PRIORS,
    prior_only: bool = False,
    seed: int | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
    format: str | None = None,
    protein: bool = False,
    names: str | None = None,
    drop_excluded: bool = False,
    prune: bool = False,
) -> Posterior:
    """Sample trees and parameters from their posterior, by Markov chain Monte Carlo.

    Args:
        model: A Bayesian model such as "CAT-GTR", or any that `infer` takes.
        tree: Keep this topology fixed.
        outgroup: With break points, hold the root on the branch above these taxa.
        structure: For a contact potential: a PDB or mmCIF file, perhaps as "FILE:CHAIN", or a list of contacts.
        chains: The number of independent chains. Each takes one of the threads.
        cycles: The length of each. By default they run until they agree.
        max_hours: Stop after this time at the latest.
        priors: "hierarchical" or "lartillot2004".
        prior_only: Ignore the data.

    The other arguments are those of `infer`.
    """
    limits, resources = load_limits(cycles, max_hours, chains), Resources.load(threads, memory, scheduler)
    reading = Reading(format, protein, names, drop_excluded, prune)
    given = Given(tree, outgroup, structure)
    return SampleJob.load(alignment, model, priors, given, prior_only, chains, limits, seed, reading, resources).run()


def simulate(
    tree: TreeSource,
    *,
    model: FilePath,
    sites: int | None = None,
    structure: FilePath | None = None,
    seed: int | None = None,
) -> SimulationResult:
    """Simulate an alignment without gaps along a tree.

    Every branch needs a length, and every parameter a given or a published value, as in "UL3+G4{0.7}".
    Under a contact potential, as in "JTT+BAS{0.3}", the sites are the residues of the `structure`'s longest chain.
    """
    return SimulateJob.load(tree, model, sites, structure, seed).run()
