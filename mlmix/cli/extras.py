"""The files that `infer` and `fit` write besides their record."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from mlmix.cli.ancestor_files import ANCESTRAL, AncestorFiles
from mlmix.data.sitefreq import format_sitefreq
from mlmix.likelihood.sites import SiteSummary
from mlmix.models.mixture import Model
from mlmix.results import SUPPORT_NAMES, FitResult, with_one_support
from mlmix.run.record import Record
from mlmix.run.tables import header, probability_cells, text_cell

SITEFREQ = ".sitefreq"
_REPORT = (".html", ".tree.svg", ".classes.svg", ".sites.svg")
_SUPPORT_TREES = {f".{name}.tree": name for name in SUPPORT_NAMES}


def support_suffixes(alrt: bool, bootstrap: bool) -> list[str]:
    suffixes = [".sh_alrt.tree", ".abayes.tree"] if alrt else []
    return [*suffixes, ".bootstrap.tree", ".transfer.tree", ".boottrees"] if bootstrap else suffixes


@dataclass(frozen=True)
class Extras:
    site_lnl: bool
    site_classes: bool
    site_rates: bool
    site_profiles: bool
    ancestral: bool
    report: bool

    @property
    def about_sites(self) -> bool:
        return self.site_lnl or self.site_classes or self.site_rates or self.site_profiles or self.report

    def suffixes(self) -> list[str]:
        wanted = {
            ".sitelh": self.site_lnl,
            ".classes.tsv": self.site_classes,
            ".rates.tsv": self.site_rates,
            SITEFREQ: self.site_profiles,
            **dict.fromkeys(ANCESTRAL, self.ancestral),
            **dict.fromkeys(_REPORT, self.report),
        }
        return [suffix for suffix, asked in wanted.items() if asked]


class Contents:
    """The text of each file about a result. Sites and ancestors are computed once, and only if needed."""

    def __init__(
        self, result: FitResult, model: Model, record: Record, title: str, notes: Sequence[str], nodes_at_once: int
    ) -> None:
        """`model` is as it was asked for."""
        self._nodes_at_once = nodes_at_once
        self._result, self._model, self._record, self._title, self._notes = result, model, record, title, notes

    def text(self, suffix: str) -> Iterable[str]:
        result = self._result
        writers: dict[str, Callable[[], Iterable[str]]] = {
            ".tree": lambda: [result.tree.newick(), "\n"],
            ".sitelh": lambda: site_likelihoods(["Site_Lh"], result.n_sites, [self._sites]),
            ".boottrees": lambda: (tree + "\n" for tree in self._record["support"]["bootstrap_trees"]),
            ".classes.tsv": lambda: site_classes(self._sites, result.class_names),
            ".rates.tsv": lambda: site_rates(self._sites, result.invariant is not None),
            SITEFREQ: lambda: format_sitefreq(
                self._sites.profiles if result.site_profiles is None else result.site_profiles
            ),
        }
        if suffix in ANCESTRAL:
            return self._ancestors.text(suffix)
        if suffix in _SUPPORT_TREES:
            return [with_one_support(result.tree, result.support, _SUPPORT_TREES[suffix]).newick(), "\n"]
        return [self._report[suffix]] if suffix in _REPORT else writers[suffix]()

    @cached_property
    def _report(self) -> dict[str, str]:
        from mlmix.report.pages import fit_report

        return fit_report(self._result, self._model, self._sites, self._record, self._title, self._notes)

    @cached_property
    def _sites(self) -> SiteSummary:
        return self._result.sites()

    @cached_property
    def _ancestors(self) -> AncestorFiles:
        return AncestorFiles(self._result, self._nodes_at_once)


def site_likelihoods(names: Sequence[str], n_sites: int, rows: Iterable[SiteSummary]) -> Iterator[str]:
    """IQ-TREE's .sitelh layout, which CONSEL reads as TREE-PUZZLE's."""
    yield f"{len(names)} {n_sites}\n"
    for name, sites in zip(names, rows, strict=True):
        yield name.ljust(10) + "".join(f" {value:.10g}" for value in sites.log_likelihoods.tolist()) + "\n"


def site_classes(sites: SiteSummary, class_names: tuple[str, ...]) -> Iterator[str]:
    yield header(["site", "class", *(f"p_{name}" for name in class_names)])
    names = [text_cell(name) for name in class_names]
    best = sites.class_posteriors.argmax(axis=1).tolist()
    for site, cells in enumerate(probability_cells(sites.class_posteriors, 8)):
        yield f"{site + 1}\t{names[best[site]]}{cells}\n"


def site_rates(sites: SiteSummary, has_invariant: bool) -> Iterator[str]:
    first = 0 if has_invariant else 1
    posteriors = sites.category_posteriors
    yield header(["site", "rate", "category", *(f"p_{first + k}" for k in range(posteriors.shape[1]))])
    best = (posteriors.argmax(axis=1) + first).tolist()
    for site, cells in enumerate(probability_cells(posteriors, 8)):
        yield f"{site + 1}\t{sites.rates[site]:.8g}\t{best[site]}{cells}\n"
