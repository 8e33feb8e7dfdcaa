"""The result of `strip`, and the choice of the clades to show."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from mlmix.compare.results import StripStep
from mlmix.compare.split_tally import SplitTally
from mlmix.data.lines import list_names
from mlmix.data.newick import parse_newick
from mlmix.data.splits import TaxonNumbers, robinson_foulds, smaller_side
from mlmix.data.tree import Tree
from mlmix.jobs.base.result import Result, Summary, as_rows
from mlmix.run.checkpoint import State
from mlmix.run.record import Record
from mlmix.search.hashing import unresolved_length

Clades = Mapping[str, tuple[str, ...]]

# A clade changes if its support moves this far from that of step 0, and reaches _SUPPORTED in some step.
CHANGE, _SUPPORTED = 0.3, 0.5
_MOST_CHANGING = 9
ORDERS = {"rate": "the fastest first", "composition": "the most biased first"}


@dataclass(frozen=True, eq=False)
class Stripping(Result):
    """Trees and supports as sites are removed in steps."""

    by: str  # "rate" or "composition"
    steps: tuple[StripStep, ...] = field(repr=False)  # from step 0, which has all sites
    control: tuple[StripStep, ...] = field(repr=False)  # the same with sites removed at random; empty without it
    clades: Clades = field(repr=False)  # the taxa of each: those that were given, or else those that change
    clades_given: bool
    model: str
    seed: int

    def _record(self) -> Record:
        return {
            "n_taxa": self.steps[0].tree.n_tips,
            "n_sites": self.steps[0].n_sites,
            "by": self.by,
            "clades": {name: list(taxa) for name, taxa in self.clades.items()},
            "clades_given": self.clades_given,
            "steps": as_rows(self.steps),
            "control": as_rows(self.control),
        }

    @staticmethod
    def _from_record(record: Record) -> Stripping:
        steps, control = (
            tuple(StripStep(**row | {"tree": parse_newick(row["tree"])}) for row in record[series])
            for series in ("steps", "control")
        )
        clades = {name: tuple(taxa) for name, taxa in record["clades"].items()}
        return Stripping(record["by"], steps, control, clades, record["clades_given"], record["model"], record["seed"])

    @staticmethod
    def _summarize(record: Record) -> Summary:
        rows = [["Step", "Sites", "Informative", "Mean support", *record["clades"]]]
        for step, control in zip(record["steps"], record["control"] or record["steps"], strict=True):
            pairs = zip(*([each["mean_support"], *each["clades"].values()] for each in (step, control)), strict=True)
            cells = [_percent(own) + (f" ({_percent(other)})" if record["control"] else "") for own, other in pairs]
            rows.append([*(str(step[key]) for key in ("step", "n_sites", "n_informative")), *cells])
        return Summary(list(_summary_values(record)), [rows])

    def _figures(self) -> Mapping[str, str]:
        from mlmix.report.strip_figures import draw_signal, draw_supports

        return {
            "support": draw_supports(self.steps, self.control, self.clades, self.clades_given, ORDERS[self.by]),
            "signal": draw_signal(self.steps, self.control, ORDERS[self.by]),
        }


def _percent(support: float | None) -> str:
    """It is rounded down, so that nothing looks as if it had reached a threshold."""
    return "-" if support is None else str(int(100 * support + 1e-6))


def _summary_values(record: Record) -> Iterator[tuple[str, object]]:
    control = "; in brackets, with as many sites removed at random" if record["control"] else ""
    yield "Supports", f"fast bootstrap, in percent{control}"
    yield "Sites removed", ORDERS[record["by"]]
    if not record["clades"]:
        yield "Clades", f"none changes its support by {100 * CHANGE:g} points"
    elif not record["clades_given"]:
        yield from ((name, list_names(taxa)) for name, taxa in record["clades"].items())
    yield "Model", record["model"]
    yield "Seed", record["seed"]


def changing_clades(outcomes: Sequence[State], names: Sequence[str], n_replicates: int) -> Clades:
    """Choose among the clades of the steps' trees. The earliest to change come first, as all fade in the end."""
    taxa, outcomes = TaxonNumbers(names), [each for each in outcomes if each["splits"]]
    tallies, places = [SplitTally.unpack(each["splits"]) for each in outcomes], dict[int, tuple[Tree, int]]()
    for tree in (parse_newick(each["tree"]) for each in outcomes):
        places |= {key: (tree, node) for node, key in enumerate(taxa.clades(tree).keys.tolist())}
    ranks = {}
    for key in places:
        supports = np.array([tally.counts[key] for tally in tallies]) / n_replicates
        changes = abs(supports - supports[0])
        if supports.max() >= _SUPPORTED and changes.max() >= CHANGE:
            ranks[key] = int(np.argmax(changes >= CHANGE)), -changes.max(), key
    chosen = sorted(ranks, key=ranks.__getitem__)[:_MOST_CHANGING]
    return {f"Clade {n}": tuple(sorted(smaller_side(*places[key]))) for n, key in enumerate(chosen, start=1)}


def as_steps(
    outcomes: Sequence[State], clades: Clades, names: Sequence[str], n_replicates: int
) -> tuple[StripStep, ...]:
    taxa, first = TaxonNumbers(names), parse_newick(outcomes[0]["tree"])
    keys = {name: taxa.key(members) for name, members in clades.items()}

    def step(number: int, outcome: State) -> StripStep:
        tree, tally = parse_newick(outcome["tree"]), SplitTally.unpack(outcome["splits"])
        return StripStep(
            **{each.name: outcome[each.name] for each in fields(StripStep) if each.name in outcome.keys() - {"tree"}},
            step=number,
            tree=tree,
            tree_length=tree.length,
            rf_distance=robinson_foulds(first, tree, unresolved_length(outcome["n_sites"])),
            clades={name: tally.counts[key] / n_replicates for name, key in keys.items()},
        )

    return tuple(step(number, outcome) for number, outcome in enumerate(outcomes))
