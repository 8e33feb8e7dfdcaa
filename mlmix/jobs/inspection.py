"""The result of `inspect`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from mlmix._types import Floats
from mlmix.compare.results import InspectedTaxon, SymmetryTest
from mlmix.data.alphabet import Alphabet
from mlmix.data.lines import count, list_names
from mlmix.data.recoding import recoding_record, recoding_values, stored_alphabet
from mlmix.jobs.base.result import Result, Summary, as_rows
from mlmix.run.record import Record

# The level of each single test.
LEVEL = 0.05
# A row with more than this proportion of gaps and missing data is nearly empty.
NEARLY_EMPTY = 0.9
# From this length on, an alignment is taken for a supermatrix.
_LONG = 3000
_PLAIN = "n_sites", "n_constant", "n_informative", "n_empty_sites", "composition_df", "n_pairs", "seed"


@dataclass(frozen=True, eq=False)
class Inspection(Result):
    """What an alignment shows without a tree or a model."""

    taxa: tuple[InspectedTaxon, ...] = field(repr=False)  # in the alignment's order
    n_sites: int
    n_constant: int  # those without data included
    n_informative: int
    n_empty_sites: int
    composition_df: int
    n_pairs: int  # that were compared: all, or a sample if there are more than 500 taxa
    symmetry: Mapping[str, SymmetryTest] = field(repr=False)  # "symmetry", "marginal" and "internal"
    most_divergent: tuple[str, ...]  # of those pairs; empty if no two sequences differ
    seed: int | None
    _alphabet: Alphabet = field(repr=False)
    _coverage: Floats | None = field(repr=False)  # (taxa, windows of sites); None in a result from `load`

    @property
    def n_taxa(self) -> int:
        return len(self.taxa)

    @property
    def missing(self) -> float:
        """The proportion of gaps and missing data."""
        return float(np.mean([taxon.missing for taxon in self.taxa]))

    def _record(self) -> Record:
        groups: dict[str, list[str]] = {}
        for taxon in self.taxa:
            if taxon.identical_to is not None:
                groups.setdefault(taxon.identical_to, [taxon.identical_to]).append(taxon.name)
        tests = zip(self.symmetry, as_rows(self.symmetry.values()), strict=True)
        record = {key: getattr(self, key) for key in ("n_taxa", "missing", *_PLAIN) if key != "seed"} | {
            **recoding_record(self._alphabet),
            "taxa": [row | {"frequencies": dict(row["frequencies"])} for row in as_rows(self.taxa)],
            "identical": list(groups.values()),
            "nearly_empty": [taxon.name for taxon in self.taxa if taxon.missing > NEARLY_EMPTY + 1e-12],
            "symmetry": {name: row | {"histogram": list(row["histogram"])} for name, row in tests},
            "most_divergent": list(self.most_divergent),
        }
        return record | {"advice": list(_advice(record))}

    @staticmethod
    def _from_record(record: Record) -> Inspection:
        tests = record["symmetry"].items()
        return Inspection(
            **{key: record[key] for key in _PLAIN},
            taxa=tuple(InspectedTaxon(**row) for row in record["taxa"]),
            symmetry={name: SymmetryTest(**row | {"histogram": tuple(row["histogram"])}) for name, row in tests},
            most_divergent=tuple(record["most_divergent"]),
            _alphabet=stored_alphabet(record),
            _coverage=None,
        )

    @staticmethod
    def _summarize(record: Record) -> Summary:
        return Summary(list(_summary_values(record)))

    def _figures(self) -> Mapping[str, str]:
        from mlmix.report.inspection_figures import draw_components, draw_deviations, draw_p_values
        from mlmix.report.supermatrix_page import draw_coverage

        figures = {
            "composition": draw_deviations(self.taxa),
            "components": draw_components(self.taxa, LEVEL),
            "symmetry": draw_p_values(self.symmetry),
        }
        if self._coverage is None:
            return figures
        return {"missing": draw_coverage([each.name for each in self.taxa], self._coverage, self.n_sites)} | figures


def _failing(record: Record, level: float) -> list[str]:
    """The taxa that fail the composition test, the worst first."""
    failing = [
        taxon for taxon in record["taxa"] if taxon["composition_p"] is not None and taxon["composition_p"] < level
    ]
    return [taxon["name"] for taxon in sorted(failing, key=lambda taxon: -taxon["composition_chi2"])]


def _summary_values(record: Record) -> Iterator[tuple[str, object]]:
    yield "Alignment", f"{record['n_taxa']} taxa, {record['n_sites']} sites"
    yield from recoding_values(record)
    yield "Sites", f"{record['n_informative']} parsimony-informative, {record['n_constant']} constant"
    yield "Missing data", f"{record['missing']:.1%}"
    if rows := record["nearly_empty"]:
        yield "Nearly empty", list_names(rows)
    if groups := record["identical"]:
        yield "Identical", f"{sum(map(len, groups))} sequences, in {count(len(groups), 'group')}"
    failing = _failing(record, LEVEL)
    named = f" ({list_names(failing)})" if failing else ""
    yield "Composition", f"{len(failing)} of {record['n_taxa']} taxa differ from the mean at p < {LEVEL:g}{named}"
    for name, test in record["symmetry"].items():
        label = "Symmetry" if name == "symmetry" else f"  {name}"
        yield label, f"{test['n_rejected']} of {count(test['n_tested'], 'pair')} fail at p < {LEVEL:g}"
    if record["n_pairs"] < record["n_taxa"] * (record["n_taxa"] - 1) // 2:
        yield "Pairs", f"a sample of {record['n_pairs']}, by the seed {record['seed']}"
    for advice in record["advice"]:
        yield "Next", advice["command"] or advice["reason"]


def _advice(record: Record) -> Iterator[Record]:
    """What to do next. The tests are many, so only what passes Bonferroni's correction counts as a finding."""

    def step(reason: str, command: str | None = None) -> Record:
        return {"reason": reason, "command": command}

    if rows := record["nearly_empty"]:
        yield step(
            f"Consider going on without the {count(len(rows), 'nearly empty sequence')}, whose places are uncertain.",
            f"mlmix concat ALN --max-missing {100 * NEARLY_EMPTY:g} -o fuller",
        )
    if record["identical"]:
        yield step("Check that the identical sequences are not mistakes. The branching among them means nothing.")
    if not record["n_informative"]:
        yield step("No site is parsimony-informative, so a tree would rest on the model alone. Add data.")
        return
    recoding = f" --recode {record['recoding']['scheme']}" if "recoding" in record else ""
    is_long = record["n_sites"] >= _LONG
    model = recoding or (" --learn" if is_long else " -m auto")
    yield step("Infer a tree with supports.", f"mlmix infer ALN{model} -B 1000")
    yield step("See whether its clades depend on the fastest sites.", "mlmix strip ALN --by rate")
    marginal = record["symmetry"]["marginal"]
    has_unequal_pair = marginal["n_tested"] and marginal["least_p"] < LEVEL / marginal["n_tested"]
    if has_unequal_pair or _failing(record, LEVEL / record["n_taxa"]):
        yield step(
            "The taxa differ in composition, which can group those that are alike. See whether the clades depend on "
            "the most biased sites.",
            "mlmix strip ALN --by composition",
        )
        if not recoding:
            yield step("See whether recoding evens out the compositions.", "mlmix inspect ALN --recode SR4 -o sr4")
            yield step(
                "See whether the clades survive it.", "mlmix infer ALN --recode SR4 -m GTR+C60+G4 -B 1000 -o c60"
            )
        if not is_long:  # chains with break points are too slow for a supermatrix
            yield step("Or let the composition change along the tree.", "mlmix bayes run ALN -m CAT-BP")
