"""The functions that mirror the commands. They print nothing, and write files only if they are given a prefix.

Each passes all its parameters to its command's job, as the command line does.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence

from mlmix._defaults import (
    BAYESIAN_MODEL,
    CHECK_SAMPLES,
    CV_CYCLES,
    CV_FOLDS,
    CV_REPEATS,
    DEFAULT_MODEL,
    DEFAULT_PRECISION,
    DEFAULT_PRIORS,
    FACTOR_STEPS,
    FIGURE_WIDTH,
    RANKED_MODELS,
    REFERENCE_MODEL,
    STRIP_REPLICATES,
    STRIP_STEPS,
    TEST_REPLICATES,
    TRAINING_ITERATIONS,
    TRAINING_PRIOR,
    TRAINING_TOLERANCE,
    Effort,
)
from mlmix.bayes.prior_settings import PriorSettings
from mlmix.data.clades import CladesSource
from mlmix.data.collection import Alignments
from mlmix.data.partitions import PartitionSource
from mlmix.data.recoding import Scheme
from mlmix.data.renaming import RenamingSource
from mlmix.data.sitefreq import ProfileSource
from mlmix.data.sources import AlignmentSource, LabelSource, TreeSource, TreesSource
from mlmix.data.text import FilePath
from mlmix.errors import InputError
from mlmix.jobs.base.calling import call_job
from mlmix.jobs.base.journal import Journal
from mlmix.jobs.bayes.adequacy_results import ModelComparison, PredictiveCheck
from mlmix.jobs.bayes.posterior import Posterior
from mlmix.jobs.bayes.run import SampleJob
from mlmix.jobs.bayes.summarize import SummaryOptions, summarize_runs
from mlmix.jobs.compare_trees import CompareTreesJob, TreeComparison
from mlmix.jobs.concat import ConcatJob, Supermatrix
from mlmix.jobs.concordance import Concordance, ConcordanceJob
from mlmix.jobs.fit import FitJob
from mlmix.jobs.genes.job import GenesJob
from mlmix.jobs.genes.result import GeneTrees
from mlmix.jobs.infer import InferJob
from mlmix.jobs.inspect import InspectJob
from mlmix.jobs.inspection import Inspection
from mlmix.jobs.load import StoredResult, load_result
from mlmix.jobs.paper.draw import Drawing, DrawJob
from mlmix.jobs.paper.methods import joined_methods
from mlmix.jobs.rank import RankJob
from mlmix.jobs.simulate import SimulateJob, SimulationResult
from mlmix.jobs.strip.job import StripJob
from mlmix.jobs.strip.result import Stripping
from mlmix.jobs.train import TrainJob
from mlmix.jobs.train_result import Training
from mlmix.jobs.trees.ranking import Ranking
from mlmix.jobs.trees.result import FitResult
from mlmix.run.progress import Progress


def infer(
    alignment: AlignmentSource,
    *,
    model: FilePath | None = DEFAULT_MODEL,
    partitions: PartitionSource | None = None,
    candidates: str | Iterable[FilePath] | None = None,
    criterion: str | None = None,
    learn: bool = False,
    start: TreeSource | None = None,
    constraint: TreeSource | None = None,
    effort: Effort = "default",
    alrt: int | None = None,
    fast_bootstrap: int | None = None,
    bootstrap: int | None = None,
    scheduler: str | None = None,
    outgroup: str | Sequence[str] | None = None,
    fit_weights: bool = False,
    recode: Scheme | None = None,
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
    site_lnl: bool = False,
    site_classes: bool = False,
    site_rates: bool = False,
    site_profiles: bool = False,
    ancestral: bool = False,
    prefix: FilePath | None = None,
    report: bool = True,
    force: bool = False,
    refresh: bool = False,
    progress: Progress | None = None,
) -> FitResult:
    """Search for the maximum-likelihood tree.

    Args:
        alignment: A path, an Alignment, a mapping of names to sequences, or a Biopython alignment.
        model: A model string, the path of a model file, or "auto" to choose one. None stands for the models that the
            file of `partitions` names.
        candidates: The models that "auto" chooses among, as a list or separated by commas. By default, over 200.
        criterion: What "auto" chooses by: "aic", "aicc" or "bic". None stands for "aic".
        learn: Adapt a mixture to this alignment, and search under it. It starts from `model` if that is given, and
            otherwise from the best of several shipped ones.
        partitions: A file in RAxML's format or NEXUS, or a mapping from names to sites such as "1-100". Each partition
            has its own rate and parameters, on shared branch lengths.
        start: A tree to start from: a path, a Newick string, a Tree, or a Biopython tree.
        constraint: A tree whose branches every search keeps. It may have polytomies and lack taxa.
        effort: How hard to search: "fast", "default" or "thorough".
        alrt: The number of replicates for SH-aLRT supports, which come with aBayes.
        fast_bootstrap: The number of fast replicates, at least 100, for bootstrap and transfer supports.
        bootstrap: The number of further searches on resampled sites, for bootstrap and transfer supports.
        scheduler: The address of a Dask scheduler, for both kinds of replicates and for the fits of "auto".
        outgroup: The taxa to root on, as a list or separated by commas.
        fit_weights: Estimate the weights of a profile mixture.
        recode: Analyse groups of amino acids: "SR4", "SR6", "Dayhoff6", "KGB6", or a list of groups. The default model
            is then GTR+F+G4.
        site_labels: A path, or for each site a class's name, its number from 1, or None.
        pmsf: Give each site its posterior mean profile under the mixture, in place of the mixture. With a model such
            as "CAT-GTR", a Markov chain finds those profiles and the exchangeabilities, which is CAT-PMSF.
        guide_tree: The tree on which to estimate those profiles. By default `start`, or that of a fast search.
        sitefreq: The sites' profiles: the path of a .sitefreq file, or an array of shape (sites, 20).
        seed: The same seed gives the same result. By default one is drawn, and the result records it.
        threads: By default, the CPUs this process may use.
        memory: A cap on the whole process, in bytes or as in "2G". By default, what the machine has available.
        format: The format of the alignment's file, where its content leaves a doubt.
        protein: Read the letters as amino acids even if they look like nucleotides.
        names: Name each sequence by its whole "header", or by its "first-word". None stands for "header".
        drop_excluded: Leave out the columns that a NEXUS file excludes, and the insert columns of a profile HMM.
        prune: Drop the tips that the alignment lacks from the trees that are given.
        site_lnl, site_classes, site_rates, site_profiles, ancestral: Also write these files, as the command does.
            Without files, `sites()` and `ancestors()` of the result have the same values.
        prefix: Write the command's files under this prefix. A run that was stopped resumes, whether Python or the
            command began it, and one that has finished is only read. With other numbers of replicates, or none, the
            run is changed to have those, and keeps its search.
        report: With a prefix, write the report and its figures too.
        force: Discard whatever the prefix holds.
        refresh: Keep or resume the same run, and discard any other.
        progress: A function that is called with a `ProgressUpdate`, up to many times a second.

    Raises:
        InputError: If an input cannot be used. All are checked before the search starts.
    """
    if isinstance(alignment, str | os.PathLike) and os.path.isdir(alignment):
        raise InputError(f"{alignment} is a folder. For a tree of each gene in it, call `infer_genes`.")
    return call_job(InferJob, locals())


def fit(
    alignment: AlignmentSource,
    tree: TreeSource,
    *,
    model: FilePath | None = DEFAULT_MODEL,
    partitions: PartitionSource | None = None,
    fixed: bool = False,
    alrt: int | None = None,
    fast_bootstrap: int | None = None,
    bootstrap: int | None = None,
    effort: Effort | None = None,
    scheduler: str | None = None,
    outgroup: str | Sequence[str] | None = None,
    fit_weights: bool = False,
    recode: Scheme | None = None,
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
    site_lnl: bool = False,
    site_classes: bool = False,
    site_rates: bool = False,
    site_profiles: bool = False,
    ancestral: bool = False,
    prefix: FilePath | None = None,
    report: bool = True,
    force: bool = False,
    refresh: bool = False,
    progress: Progress | None = None,
) -> FitResult:
    """Fit branch lengths and model parameters on the topology of `tree`.

    With `fixed`, nothing is optimised: lengths come from the tree, and values from the model.
    `fast_bootstrap` and `bootstrap` put supports on the given tree, which then keeps its root. `effort` is that of
    their searches, and None stands for "default".
    The other arguments are those of `infer`. Only the supports draw random numbers.
    """
    return call_job(FitJob, locals())


def rank(
    alignments: Alignments,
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
    prefix: FilePath | None = None,
    report: bool = True,
    force: bool = False,
    refresh: bool = False,
    progress: Progress | None = None,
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
    return call_job(RankJob, locals())


def compare_trees(
    alignment: AlignmentSource,
    trees: TreesSource | None = None,
    *,
    constraints: TreesSource | None = None,
    effort: Effort | None = None,
    outgroup: str | Sequence[str] | None = None,
    model: FilePath | None = DEFAULT_MODEL,
    partitions: PartitionSource | None = None,
    replicates: int = TEST_REPLICATES,
    fit_weights: bool = False,
    recode: Scheme | None = None,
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
    site_lnl: bool = False,
    report: bool = True,
    prefix: FilePath | None = None,
    force: bool = False,
    refresh: bool = False,
    progress: Progress | None = None,
) -> TreeComparison:
    """Test topologies against each other by RELL, KH, SH and AU.

    `trees` is a file or a Newick string with several trees, a list, or a mapping from names to trees. `constraints`
    takes the same forms, and its trees may have polytomies and lack taxa. The best tree without a constraint and the
    best under each are then found, with `effort` (None stands for "default"), and are tested with any `trees`.
    `replicates` are drawn at each of ten scales, and `outgroup` roots the trees of the report. The other arguments
    are those of `infer`.
    """
    return call_job(CompareTreesJob, locals())


def infer_genes(
    alignments: Alignments,
    *,
    model: FilePath = DEFAULT_MODEL,
    taxon: str | None = None,
    candidates: str | Iterable[FilePath] | None = None,
    criterion: str | None = None,
    learn: bool = False,
    start: TreeSource | None = None,
    constraint: TreeSource | None = None,
    effort: Effort = "default",
    alrt: int | None = None,
    fast_bootstrap: int | None = None,
    bootstrap: int | None = None,
    outgroup: str | Sequence[str] | None = None,
    fit_weights: bool = False,
    recode: Scheme | None = None,
    pmsf: bool = False,
    guide_tree: TreeSource | None = None,
    seed: int | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
    format: str | None = None,
    protein: bool = False,
    names: str | None = None,
    drop_excluded: bool = False,
    prune: bool = False,
    site_lnl: bool = False,
    site_classes: bool = False,
    site_rates: bool = False,
    site_profiles: bool = False,
    ancestral: bool = False,
    prefix: FilePath | None = None,
    report: bool = True,
    force: bool = False,
    refresh: bool = False,
    progress: Progress | None = None,
) -> GeneTrees:
    """Search for the maximum-likelihood tree of each gene, as `mlmix infer` does for a folder.

    Args:
        alignments: A folder, a list of files and folders, or a mapping of names to alignment objects. A gene that
            cannot be used is left out, with a warning.
        taxon: A regular expression, whose first group takes the taxon from each sequence's name.
        prefix: Each gene's files go in the folder PREFIX.genes, and a gene that is finished there is not repeated.

    The other arguments are those of `infer`. Trees and the outgroup are cut down to each gene's taxa.
    """
    given = dict(locals())
    of_one_alignment = {"alignment": given.pop("alignments"), "partitions": None, "site_labels": None, "sitefreq": None}
    return call_job(GenesJob, given | of_one_alignment)


def concat(
    alignments: Alignments,
    *,
    taxon: str | None = None,
    min_occupancy: float = 0.0,
    exclude_taxa: str | Sequence[str] | None = None,
    max_missing: float | None = None,
    seed: int | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    format: str | None = None,
    protein: bool = False,
    names: str | None = None,
    drop_excluded: bool = False,
    prefix: FilePath | None = None,
    report: bool = True,
    force: bool = False,
    refresh: bool = False,
    progress: Progress | None = None,
) -> Supermatrix:
    """Join genes into a supermatrix.

    `alignments` and `taxon` are as in `infer_genes`, but a gene that cannot be read is an error. Genes with less than
    `min_occupancy` percent of the taxa are left out. So are the taxa of `exclude_taxa`, and those with more than
    `max_missing` percent of missing data. The other arguments are those of `infer`.
    """
    return call_job(ConcatJob, locals())


def concordance(
    alignment: AlignmentSource | None = None,
    tree: TreeSource | None = None,
    *,
    genes: TreesSource | None = None,
    model: FilePath | None = DEFAULT_MODEL,
    fixed: bool = False,
    partitions: PartitionSource | None = None,
    fit_weights: bool = False,
    seed: int | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    format: str | None = None,
    protein: bool = False,
    names: str | None = None,
    drop_excluded: bool = False,
    prune: bool = False,
    prefix: FilePath | None = None,
    report: bool = True,
    force: bool = False,
    refresh: bool = False,
    progress: Progress | None = None,
) -> Concordance:
    """Compute the concordance factors of the inner branches of `tree`.

    `genes` gives gene factors, and is a file or a Newick string with several trees, or a list. `alignment` gives site
    factors, after a fit of the model on the tree unless it is `fixed`. The other arguments are those of `fit`.
    """
    if tree is None:
        raise TypeError("concordance() needs a species tree, as in concordance(tree=..., genes=...).")
    return call_job(ConcordanceJob, locals())


def inspect(
    alignment: AlignmentSource,
    *,
    recode: Scheme | None = None,
    seed: int | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    format: str | None = None,
    protein: bool = False,
    names: str | None = None,
    drop_excluded: bool = False,
    prefix: FilePath | None = None,
    report: bool = True,
    force: bool = False,
    refresh: bool = False,
    progress: Progress | None = None,
) -> Inspection:
    """Count an alignment's missing data and kinds of sites, and test its compositions and its symmetry.

    The arguments are those of `infer`. The seed chooses the sample of pairs, if there are more than 500 taxa.
    """
    return call_job(InspectJob, locals())


def strip(
    alignment: AlignmentSource,
    *,
    by: str = "rate",
    steps: int = STRIP_STEPS,
    clades: CladesSource | None = None,
    model: FilePath = DEFAULT_MODEL,
    fast_bootstrap: int = STRIP_REPLICATES,
    no_control: bool = False,
    start: TreeSource | None = None,
    effort: Effort = "default",
    outgroup: str | Sequence[str] | None = None,
    fit_weights: bool = False,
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
    prefix: FilePath | None = None,
    report: bool = True,
    force: bool = False,
    refresh: bool = False,
    progress: Progress | None = None,
) -> Stripping:
    """Remove sites in steps, and infer a tree with fast bootstrap supports at each.

    Args:
        by: "rate" removes the fastest sites first, and "composition" the most biased.
        steps: Step 0 has all sites, and step k lacks k / (steps + 1) of them.
        clades: A path, or a mapping from names to taxa. By default, the clades that change are followed.
        no_control: Leave out the steps in which as many sites are removed at random.
        scheduler: The address of a Dask scheduler, for the steps' fast bootstraps.
        prefix: A finished run can be asked for other `clades`, and keeps its work.

    The other arguments are those of `infer`.
    """
    return call_job(StripJob, locals())


def train(
    alignments: Alignments,
    *,
    classes: int | None = None,
    strategy: str | Sequence[str] | None = None,
    kind: str = "matrices",
    labels: FilePath | None = None,
    start: FilePath | None = None,
    restarts: int = 1,
    validate: Alignments | None = None,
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
    prefix: FilePath | None = None,
    report: bool = True,
    force: bool = False,
    refresh: bool = False,
    progress: Progress | None = None,
) -> Training:
    """Learn a mixture from alignments.

    Args:
        alignments: As for `rank`.
        classes: The number of classes. By default, as many as the labels or the starting model have.
        strategy: "supervised", "mixed", "map" or "em", or several to run in turn. By default "em", or with labels
            "supervised".
        kind: "matrices", Poisson "profiles", or profiles "linked" by one matrix.
        labels: "exposure2", "exposure3", "structure", "both", or a folder with a file of labels for each alignment.
        start: A model, "random" or "split". By default "random".
        restarts: The number of starts, of which the best goes on.
        validate: Other alignments. Training stops when their likelihood no longer rises.
        trees: A folder with each alignment's topology.
        searches: Without `trees`, how often the trees are inferred. By default twice.
        weights: "fitted" to each alignment, the default for matrices, or "fixed".
        prior: The strength of the prior, as pseudo-counts of substitutions for each pair of residues.
        iterations: The most iterations of each strategy.
        tolerance: The gain in log-likelihood per site and iteration at which a strategy ends.
        min_taxa, min_sites: Smaller alignments are left out.
        max_taxa: Only the first sequences of an alignment are kept, up to this number.
        identity: The least and the greatest identity between the sequences that are kept, in percent.
        max_gaps: Columns with more than this percentage of gaps are dropped.
        redundancy: Leave out an alignment that shares "names" or "sequences" with an earlier one.

    The other arguments are those of `infer`.
    """
    return call_job(TrainJob, locals())


def sample(
    alignment: AlignmentSource,
    *,
    model: FilePath = BAYESIAN_MODEL,
    tree: TreeSource | None = None,
    start: TreeSource | None = None,
    outgroup: str | Sequence[str] | None = None,
    structure: FilePath | None = None,
    recode: Scheme | None = None,
    chains: int = 2,
    cycles: int | None = None,
    max_hours: float | None = None,
    precision: str = DEFAULT_PRECISION,
    priors: str = DEFAULT_PRIORS,
    prior: PriorSettings | None = None,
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
    prefix: FilePath | None = None,
    report: bool = True,
    force: bool = False,
    refresh: bool = False,
    progress: Progress | None = None,
) -> Posterior:
    """Sample trees and parameters from their posterior, by Markov chain Monte Carlo.

    Args:
        model: A Bayesian model such as "CAT-GTR", or any that `infer` takes.
        tree: Keep this topology fixed.
        start: Start all chains from this topology.
        outgroup: With break points, hold the root on the branch above these taxa.
        structure: For a contact potential: a PDB or mmCIF file, perhaps as "FILE:CHAIN", or a list of contacts.
        recode: Sample on groups of amino acids, as in `infer`. The default model stays CAT.
        chains: The number of independent chains. They share the threads.
        cycles: The length of each chain. By default they run until they agree.
        max_hours: Stop after this time at the latest.
        precision: How well the chains must agree: "rough" or "default".
        priors: "hierarchical" or "lartillot2004".
        prior: Changes to single priors, as in {"max_break_points": 5}.
        prior_only: Ignore the data.

    The other arguments are those of `infer`.
    """
    return call_job(SampleJob, locals())


def summarize(
    prefix: FilePath | Iterable[FilePath],
    *others: FilePath,
    burn_in: int | None = None,
    precision: str | None = None,
    output: FilePath | None = None,
    report: bool = True,
    refresh: bool = False,
) -> Posterior:
    """Summarise the chains of one run or several anew, and replace the summary's files. They may still be running.

    Args:
        prefix: That of a run. Several runs of the same data and model, listed or given one by one, are pooled.
        burn_in: The number of cycles to discard. By default it is a quarter of them or 100, whichever is more, but
            never over half.
        precision: "rough" or "default". None stands for that of the first run.
        output: The summary's prefix. By default it is a single run's own, and for several the first's with ".pooled".
    """
    prefixes = [*([prefix] if isinstance(prefix, str | os.PathLike) else prefix), *others]
    options = SummaryOptions(None if output is None else os.fspath(output), burn_in, precision, report, refresh)
    return summarize_runs([os.fspath(each) for each in prefixes], options, Journal())


def check(
    run: FilePath,
    *,
    clades: FilePath | None = None,
    burn_in: int | None = None,
    samples: int = CHECK_SAMPLES,
    seed: int | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
    prefix: FilePath | None = None,
    report: bool = True,
    force: bool = False,
    refresh: bool = False,
    progress: Progress | None = None,
) -> PredictiveCheck:
    """Test a run's model by posterior predictive simulation.

    Args:
        run: The prefix of the chains, from `sample` or `mlmix bayes run`.
        clades: A file that names four clades, for homoplasies on the tree AB|CD.
        burn_in: As for `summarize`.
        samples: The most samples to simulate a replicate from.
        seed: By default, that of the run.

    The other arguments are those of `infer`.
    """
    given = dict(locals())
    from mlmix.jobs.bayes.check import CheckJob  # it imports ArviZ, which takes a while

    return call_job(CheckJob, given)


def cross_validate(
    alignment: AlignmentSource,
    *,
    models: str | Iterable[FilePath],
    tree: TreeSource | None = None,
    outgroup: str | Sequence[str] | None = None,
    priors: str = DEFAULT_PRIORS,
    prior: PriorSettings | None = None,
    folds: int = CV_FOLDS,
    repeats: int = CV_REPEATS,
    cycles: int = CV_CYCLES,
    seed: int | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
    format: str | None = None,
    protein: bool = False,
    names: str | None = None,
    drop_excluded: bool = False,
    prune: bool = False,
    prefix: FilePath | None = None,
    report: bool = True,
    force: bool = False,
    refresh: bool = False,
    progress: Progress | None = None,
) -> ModelComparison:
    """Compare Bayesian models by how well they predict sites that are held out.

    Args:
        models: A list, or one string with commas. The first is the reference.
        folds: Each test set holds 1/folds of the sites.
        repeats: The number of test sets.
        cycles: The length of the chain for each model and test set.

    The other arguments are those of `sample`.
    """
    given = locals() | {"structure": None}
    from mlmix.jobs.bayes.cv import CrossValidationJob  # it imports SciPy, which takes a while

    return call_job(CrossValidationJob, given)


def bayes_factors(
    alignment: AlignmentSource,
    *,
    models: str | Iterable[FilePath],
    tree: TreeSource | None = None,
    outgroup: str | Sequence[str] | None = None,
    structure: FilePath | None = None,
    priors: str = DEFAULT_PRIORS,
    prior: PriorSettings | None = None,
    steps: int = FACTOR_STEPS,
    permute: float | None = None,
    seed: int | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
    format: str | None = None,
    protein: bool = False,
    names: str | None = None,
    drop_excluded: bool = False,
    prune: bool = False,
    prefix: FilePath | None = None,
    report: bool = True,
    force: bool = False,
    refresh: bool = False,
    progress: Progress | None = None,
) -> ModelComparison:
    """Compare Bayesian models by their Bayes factors against the first.

    Args:
        models: A list, or one string with commas.
        steps: The steps from the prior to the posterior. More steps lower the error.
        permute: Shuffle this proportion of the columns, to check a contact potential.

    The other arguments are those of `sample`.
    """
    given = dict(locals())
    from mlmix.jobs.bayes.factor import FactorJob  # it imports SciPy, which takes a while

    return call_job(FactorJob, given)


def simulate(
    tree: TreeSource,
    *,
    model: FilePath,
    sites: int | None = None,
    structure: FilePath | None = None,
    seed: int | None = None,
    prefix: FilePath | None = None,
    force: bool = False,
    refresh: bool = False,
) -> SimulationResult:
    """Simulate an alignment without gaps along a tree.

    Every branch needs a length, and every parameter a given or a published value, as in "UL3+G4{0.7}".
    Under a contact potential, as in "JTT+BAS{0.3}", the sites are the residues of the `structure`'s longest chain.
    """
    return call_job(SimulateJob, locals())


def draw(
    runs: FilePath | Sequence[FilePath],
    *,
    outgroup: str | Sequence[str] | None = None,
    clades: CladesSource | None = None,
    complete_clades: bool = False,
    rename: RenamingSource | None = None,
    italic: bool = False,
    cladogram: bool = False,
    width: float = FIGURE_WIDTH,
    seed: int | None = None,
    prefix: FilePath | None = None,
    report: bool = True,
    force: bool = False,
    refresh: bool = False,
    progress: Progress | None = None,
) -> Drawing:
    """Draw the tree of a finished run for a paper.

    Args:
        runs: The prefix of a run, or several. The first gives the tree, and the others add their supports or
            concordance factors to its branches.
        outgroup: The taxa to root on. By default the run's own root is kept, or else the midpoint is taken.
        clades: A file of clades to name, or a mapping from their names to their taxa.
        complete_clades: Count all descendants of its taxa's common ancestor into each clade.
        rename: A table of taxa with their names in the figure, or such a mapping.
        italic: Write the Latin parts of names in italics.
        cladogram: Ignore the branch lengths, and align the tips.
        width: The figure's width on paper, in millimetres.
    """
    return call_job(DrawJob, locals())


def methods(runs: FilePath | Sequence[FilePath]) -> str:
    """Return the methods paragraphs of finished runs, given by their prefixes, with one list of references."""
    return joined_methods([runs] if isinstance(runs, str | os.PathLike) else list(runs))


def load(prefix: FilePath) -> StoredResult:
    """Read the result of a finished run of any command, from PREFIX.json and the files beside it.

    It has the type that the command's function returns. A `FitResult` lacks its alignment, which is not stored.
    """
    return load_result(prefix)
