"""`inspect`: the missing data, the compositions and the symmetry of an alignment, without a tree or a model."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from mlmix._native.symmetry import PairTester
from mlmix._types import Floats, Ints
from mlmix.compare.composition import composition_test, taxon_counts
from mlmix.compare.results import InspectedTaxon, SymmetryTest
from mlmix.compare.symmetry import MOST_TAXA, TESTS, PairTests, choose_pairs
from mlmix.data.alignment import Alignment, fasta_records
from mlmix.data.alphabet import MISSING
from mlmix.data.oddities import check_has_data, first_copies
from mlmix.data.recoding import RECODED, Scheme, alphabet_of, recoded, scheme_name
from mlmix.data.site_kinds import constant_sites, informative_sites
from mlmix.data.sources import AlignmentSource, Reading, as_alignment, source_name
from mlmix.data.text import STDIN
from mlmix.errors import InputError
from mlmix.jobs.base.digests import alignment_digest
from mlmix.jobs.base.job import Context, Job, Texts, lazily
from mlmix.jobs.base.options import READING, Options, not_a_setting, setting, source
from mlmix.jobs.base.result import Summary
from mlmix.jobs.inspection import LEVEL, NEARLY_EMPTY, Inspection
from mlmix.likelihood.workers import Workers
from mlmix.run.budget import StageNeeds, choose_threads
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.prefix import Prefix
from mlmix.run.progress import ProgressUpdate, silent
from mlmix.run.record import Record
from mlmix.run.resources import MB, Resources
from mlmix.run.tables import header, table, text_cell

_REPORT = ".html", ".missing.svg", ".composition.svg", ".components.svg", ".symmetry.svg"
_PAIRS = ".pairs.tsv"
# One thread compares this many sites of pairs in about a fifth of a second.
_SITES_A_BATCH = 200_000_000
_MOST_WINDOWS, _HISTOGRAM_BINS = 300, 20
# A pair's arrays, with their copies in a checkpoint, and a taxon's row of the record, the figures and the page.
_PAIR_BYTES, _TAXON_BYTES = 400, 12_000
# SciPy's special functions, and the figures, whose sizes are bounded.
_FIXED_BYTES = 45 * MB


@dataclass(frozen=True, kw_only=True, eq=False)
class InspectOptions(Options):
    alignment: AlignmentSource = source(digest="alignment")
    recode: Scheme | None = setting(omitted_at=None)
    format: str | None = not_a_setting(READING)
    protein: bool = not_a_setting(READING)
    names: str | None = not_a_setting(READING)
    drop_excluded: bool = not_a_setting(READING)


class InspectJob(Job[InspectOptions, int, Inspection]):
    """Its plan is the number of threads."""

    command = "inspect"
    options_class = InspectOptions
    result_class = Inspection
    model_name = ""

    def __init__(self, options: InspectOptions, resources: Resources, stack: ExitStack) -> None:
        alphabet, name = alphabet_of(options.recode), source_name(options.alignment, "alignment")
        reading = Reading(options.format, options.protein, options.names, options.drop_excluded)
        self._alignment = recoded(as_alignment(options.alignment, reading), alphabet)
        if self._alignment.n_taxa < 2:
            raise InputError(f"{name}: there is one sequence, and so nothing to compare. Give an alignment.")
        check_has_data(self._alignment, name)
        self._tests: PairTests | None = None
        super().__init__(replace(options, recode=scheme_name(alphabet)), resources, stack)

    @property
    def is_random(self) -> bool:
        return self._alignment.n_taxa > MOST_TAXA

    def plan(self) -> int:
        n_taxa, n_sites = self._alignment.codes.shape
        n_pairs = max(n_taxa, min(n_taxa, MOST_TAXA) ** 2 // 2)
        n_bytes = _FIXED_BYTES + _PAIR_BYTES * n_pairs + _TAXON_BYTES * n_taxa + (2 * n_taxa + 32) * n_sites
        threads, cap, _ = self.resources
        return choose_threads(lambda n: [StageNeeds(n, n_bytes, [], [], 0, 0, "use fewer taxa")], threads, cap).threads

    def describe(self, plan: int) -> list[str]:
        return [f"Inspecting {self._alignment.n_taxa:,} taxa and {self._alignment.n_sites:,} sites"]

    def run(self, plan: int, context: Context) -> Inspection:
        alignment = self._alignment
        self._tests = tests = _test_pairs(alignment, plan, context)
        context.progress(ProgressUpdate("Comparing the compositions"))
        taxa, df = _inspect_taxa(alignment, tests)
        edges = np.linspace(0, alignment.n_sites, min(alignment.n_sites, _MOST_WINDOWS) + 1).astype(int)
        n_with_data = [np.add.reduceat(row != MISSING, edges[:-1], dtype=int) for row in alignment.codes]
        farthest = tests.most_divergent
        return Inspection(
            taxa=taxa,
            n_sites=alignment.n_sites,
            n_constant=int(constant_sites(alignment).sum()),
            n_informative=int(informative_sites(alignment).sum()),
            n_empty_sites=int(np.count_nonzero(alignment.codes.min(axis=0) == MISSING)),
            composition_df=df,
            n_pairs=len(tests.pairs),
            symmetry={name: _summed_up(each, farthest) for name, each in zip(TESTS, tests.p_values.T, strict=True)},
            most_divergent=() if farthest is None else tuple(alignment.names[row] for row in tests.pairs[farthest]),
            seed=context.given_seed,
            _alphabet=alignment.alphabet,
            _coverage=n_with_data / np.diff(edges),
        )

    def digests(self) -> dict[str, str]:
        return {"alignment": alignment_digest(self._alignment)}

    def suffixes(self) -> list[str]:
        recoding = [RECODED] if self.options.recode else []
        return [".taxa.tsv", _PAIRS, *recoding, *(_REPORT if self.options.report else ())]

    def summary(self, record: Record) -> Summary:
        return super().summary(self._with_path(record))

    def _with_path(self, record: Record) -> Record:
        """The advised commands, ready to paste. The stored ones say ALN, since a record holds no path."""
        path = next((shlex.quote(path) for path in self._main_paths if path != STDIN), "ALN")
        commands = [step["command"] and step["command"].replace("ALN", path, 1) for step in record["advice"]]
        return record | {"advice": [step | {"command": x} for step, x in zip(record["advice"], commands, strict=True)]}

    def texts(self, result: Inspection, record: Record, notes: Sequence[str]) -> Texts:
        def report() -> Mapping[str, str]:
            from mlmix.report.inspection_page import inspection_report

            return inspection_report(result._figures(), self._with_path(record), self.title, notes, LEVEL, NEARLY_EMPTY)

        assert self._tests
        rows = [row | {f"f_{state}": value for state, value in row["frequencies"].items()} for row in record["taxa"]]
        cheap = {
            ".taxa.tsv": table(rows, without=["frequencies"]),
            _PAIRS: _pairs_table(self._tests, self._alignment.names),
            RECODED: fasta_records(self._alignment),
        }
        return lazily(cheap, report)

    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> Inspection:
        """The record has neither the single pairs nor the map of missing data, so those are found again."""
        return self.run(self.plan(), Context(record["seed"], silent)) if lacking else Inspection._from_record(record)


def _test_pairs(alignment: Alignment, threads: int, context: Context) -> PairTests:
    pairs = choose_pairs(alignment.n_taxa, context.given_seed)
    tester = PairTester(alignment.codes, alignment.alphabet.n_states)
    size = max(1, min(_SITES_A_BATCH // alignment.n_sites, 10_000))
    batches = [(pairs[start : start + size], context.checkpoint.part("pairs")) for start in range(0, len(pairs), size)]

    def test(batch: tuple[Ints, Checkpoint]) -> Floats:
        own, part = batch
        if (state := part.state) is None:
            part.keep(state := {"found": tester.test(own)})
        return state["found"]

    found = []
    for each in Workers(threads).map(test, batches):
        found.append(each)
        context.progress(ProgressUpdate("Testing the pairs", done=min(len(found) * size, len(pairs)), total=len(pairs)))
    return PairTests.of(pairs, np.concatenate(found))


def _known(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _inspect_taxa(alignment: Alignment, tests: PairTests) -> tuple[tuple[InspectedTaxon, ...], int]:
    """Also return the degrees of freedom of the composition test."""
    counts, alphabet = taxon_counts(alignment), alignment.alphabet
    sizes, test = counts.sum(axis=1), composition_test(counts)
    frequencies = counts / np.maximum(sizes, 1)[:, None]
    distances = abs(frequencies - counts.sum(axis=0) / max(sizes.sum(), 1)).sum(axis=1) / 2
    rejected, copies = tests.rejected_by_taxon(alignment.n_taxa, LEVEL), first_copies(alignment)
    taxa = (
        InspectedTaxon(
            name=name,
            missing=float(np.mean(alignment.codes[row] == MISSING)),
            n_residues=int(sizes[row]),
            composition_chi2=float(test.chi_squares[row]),
            composition_p=_known(test.p_values[row]),
            composition_distance=float(distances[row]) if sizes[row] else None,
            marginal_rejected=_known(rejected[row]),
            identical_to=copies.get(name),
            frequencies=dict(zip(alphabet.groups, frequencies[row].round(8).tolist(), strict=True)),
        )
        for row, name in enumerate(alignment.names)
    )
    return tuple(taxa), test.df


def _summed_up(p_values: Floats, most_divergent: int | None) -> SymmetryTest:
    tested = p_values[~np.isnan(p_values)]
    return SymmetryTest(
        n_tested=len(tested),
        n_rejected=int(np.count_nonzero(tested < LEVEL)),
        least_p=float(tested.min()) if len(tested) else None,
        most_divergent_p=None if most_divergent is None else _known(p_values[most_divergent]),
        histogram=tuple(np.histogram(tested, _HISTOGRAM_BINS, (0, 1))[0].tolist()),
    )


def _pairs_table(tests: PairTests, names: Sequence[str]) -> Iterator[str]:
    of_tests = [f"{test}_{value}" for test in TESTS for value in ("chi2", "df", "p")]
    yield header(["first", "second", "n_shared", "divergence", *of_tests])
    cells, form = [text_cell(name) for name in names], "\t%d\t%.6g" + "\t%.8g\t%d\t%.6g" * len(TESTS) + "\n"
    by_test = np.stack([tests.statistics, tests.df, tests.p_values], axis=2).reshape(len(tests.pairs), -1)
    for (first, second), row in zip(
        tests.pairs, np.column_stack([tests.n_shared, tests.divergences, by_test]), strict=True
    ):
        yield f"{cells[first]}\t{cells[second]}" + (form % tuple(row.tolist())).replace("nan", "NA")
