"""`simulate`: an alignment simulated along a tree."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.bayes.coupling import ContactParameters, Coupling
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import N_STATES
from mlmix.data.contacts import ContactMap, read_contacts, structure_file
from mlmix.data.limits import check_size
from mlmix.data.sources import TreeSource, as_tree, source_name
from mlmix.data.text import FilePath
from mlmix.data.tree import Tree, check_lengths
from mlmix.errors import InputError, warn
from mlmix.jobs.base.digests import contact_digests, files_read_for, model_digest, tree_digest
from mlmix.jobs.base.job import Context, Job, Texts
from mlmix.jobs.base.options import MODEL, Options, not_a_setting, source
from mlmix.jobs.base.result import Result, Summary
from mlmix.likelihood.binary_tree import to_binary
from mlmix.models.assembly import assemble
from mlmix.models.mixture import symmetric_matrix
from mlmix.models.potentials import PotentialTerm, check_single_matrix, check_structure_given, take_potential
from mlmix.models.simulation import Simulated, simulate_alignment, site_kinds
from mlmix.models.strings import format_model, model_terms, require_values
from mlmix.run.checks import whole_number
from mlmix.run.prefix import Prefix
from mlmix.run.progress import silent
from mlmix.run.record import Record
from mlmix.run.resources import Resources

# Under a contact potential, every substitution is drawn and kept.
_MOST_EVENTS = 2_000_000
# The relative change of the mean rate, between quarters of the draws, that shows sequences not to have settled.
_MOST_DRIFT = 0.15


@dataclass(frozen=True, kw_only=True, eq=False)
class SimulateOptions(Options):
    tree: TreeSource = source(digest="tree")
    structure: FilePath | None = source(digest="structure")
    model: FilePath = not_a_setting(MODEL)
    sites: int | None


@dataclass(frozen=True, eq=False)
class SimulationResult(Result):
    """A simulated alignment, with the truth about its sites."""

    alignment: Alignment
    tree: Tree
    model: str  # with the value of every parameter
    seed: int
    class_names: tuple[str, ...]
    classes: Ints = field(repr=False)  # each site's index into class_names
    rates: Floats = field(repr=False)  # each site's rate; zero if invariant

    def _record(self) -> Record:
        tree, n_sites = self.tree, self.alignment.n_sites
        return {"n_taxa": tree.n_tips, "n_sites": n_sites, "tree": tree.newick(), "tree_length": tree.length}

    @staticmethod
    def _summarize(record: Record) -> Summary:
        size = f"{record['n_taxa']} taxa, {record['n_sites']} sites"
        return Summary([("Alignment", size), ("Model", record["model"]), ("Seed", record["seed"])])

    def _figures(self) -> Mapping[str, str]:
        from mlmix.report.tree_figure import draw_tree

        return {"tree": draw_tree(self.tree, {})}


class SimulateJob(Job[SimulateOptions, None, SimulationResult]):
    command = "simulate"
    options_class = SimulateOptions
    result_class = SimulationResult
    keeps_log = False

    def __init__(self, options: SimulateOptions, resources: Resources, stack: ExitStack) -> None:
        self.potential, terms = take_potential(model_terms(options.model))
        self.model = require_values(assemble(terms), have_alignment=False)
        self.tree = as_tree(options.tree)
        check_lengths(self.tree, source_name(options.tree, "tree"), "for example from `mlmix fit`")
        check_structure_given(self.potential is not None, options.structure is not None)
        n_sites = None if options.sites is None else whole_number(options.sites, 1, "number of sites")
        self.contacts: ContactMap | None = None
        if self.potential and options.structure is not None:
            self.contacts = self._read_contacts(self.potential, options.structure, n_sites)
            n_sites = n_sites or len(self.contacts.numbers or ())
            if self.tree.n_tips < 3 or self.tree.length * n_sites > _MOST_EVENTS:
                raise InputError(
                    f"A contact potential needs 3 taxa or more, and at most {_MOST_EVENTS:,} substitutions."
                )
        if n_sites is None:
            raise InputError("Give the number of sites, with --sites.")
        check_size(self.tree.n_tips, n_sites, "The alignment to simulate")
        self.n_sites = n_sites
        super().__init__(replace(options, sites=n_sites), resources, stack)

    def _read_contacts(self, term: PotentialTerm, structure: FilePath, n_sites: int | None) -> ContactMap:
        check_single_matrix(self.model, format_model(self.model))
        if term.beta is None:
            raise InputError(f"nothing is estimated here, and beta has no value. Write it as in {term}{{0.3}}.")
        return read_contacts(structure, [term.potential.contacts], n_sites)[0]

    def plan(self) -> None:
        """A simulation takes one thread, and little memory besides its alignment."""

    def run(self, plan: None, context: Context) -> SimulationResult:
        simulated = self._simulate(np.random.default_rng(context.seed))
        return SimulationResult(
            alignment=simulated.alignment,
            tree=self.tree,
            model=self.model_name,
            seed=context.seed,
            class_names=self.model.class_names,
            classes=simulated.classes,
            rates=simulated.rates,
        )

    def _simulate(self, rng: np.random.Generator) -> Simulated:
        if not (self.potential and self.contacts):
            return simulate_alignment(self.tree, self.model, self.n_sites, rng)
        model, names = self.model, self.tree.tip_names
        _, rates, weights = site_kinds(model)
        given = ContactParameters(
            self.potential.beta or 0.0, symmetric_matrix(model.exchangeabilities[0]), model.profiles[0]
        )
        start = rng.choice(N_STATES, self.n_sites, p=given.frequencies).astype(np.uint8)
        coupling = Coupling(self.potential.energies, self.contacts.pairs, start[None])
        tree = to_binary(self.tree, names).tree
        speeds, start = coupling.mean_rates(given, tree, start, rng)
        if np.ptp([each.mean() for each in np.array_split(speeds, 4)]) > _MOST_DRIFT * speeds.mean():
            warn("Sequences settle slowly under so strong a potential, so lengths are rough. Lower beta.")
        tree = tree.with_lengths(tree.lengths / speeds.mean())
        rates = rng.choice(rates, self.n_sites, p=weights)
        codes = coupling.simulate(given, tree, rates, start, rng).residues(tree)[:, : len(names)].T.copy()
        return Simulated(Alignment(names, codes), np.zeros(self.n_sites, int), rates)

    @property
    def model_name(self) -> str:
        return f"{format_model(self.model, values=True)}{self.potential or ''}"

    def digests(self) -> dict[str, str]:
        found = tree_digest(self.tree) | model_digest(self.model)
        return found | contact_digests([(self.potential, self.contacts)]) if self.potential and self.contacts else found

    def other_inputs(self) -> Iterable[str]:
        yield from files_read_for(self.model)
        if self.potential and self.options.structure is not None:
            yield from self.potential.files
            yield str(structure_file(self.options.structure)[0])

    def suffixes(self) -> list[str]:
        return [".fasta"]

    def texts(self, result: SimulationResult, record: Record, notes: Sequence[str]) -> Texts:
        return lambda _: result.alignment.fasta()

    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> SimulationResult:
        """The alignment follows from the seed, so it is simulated again."""
        return self.run(None, Context(record["seed"], silent))
