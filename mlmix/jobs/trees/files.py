"""The files that `infer` and `fit` write besides their record."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property

from mlmix._types import Floats, Ints
from mlmix.compare.support import SUPPORT_NAMES, with_one_support
from mlmix.data.alignment import fasta_records
from mlmix.data.recoding import RECODED, stored_alphabet
from mlmix.data.sitefreq import as_site_profiles, format_sitefreq
from mlmix.data.text import read_text
from mlmix.errors import InputError
from mlmix.jobs.trees.ancestor_files import ANCESTRAL, AncestorFiles
from mlmix.jobs.trees.partitioning import FITTED, TABLE, fitted_file, partitions_table
from mlmix.jobs.trees.result import FitResult
from mlmix.likelihood.sites import SiteSummary
from mlmix.models.paml import format_paml
from mlmix.models.partitioned import AnyModel, models_of, only
from mlmix.models.values import as_profiles
from mlmix.run.prefix import Prefix
from mlmix.run.record import Record, digest
from mlmix.run.tables import header, probability_cells, text_cell

SITEFREQ, CONSENSUS, MODEL_FILE, PAML = ".sitefreq", ".consensus.tree", ".model", ".paml"
REPORT = (".html", ".tree.svg", ".classes.svg", ".sites.svg")
_SUPPORT_TREES = {f".{name}.tree": name for name in SUPPORT_NAMES}


class FitFiles:
    """The text of each file about a result. Sites and ancestors are computed once, and only if needed."""

    def __init__(self, result: FitResult, asked: AnyModel, record: Record, title: str, notes: Sequence[str]) -> None:
        """`asked` is the model as it was asked for."""
        self._result, self._asked, self._record, self._title, self._notes = result, asked, record, title, notes

    def text(self, suffix: str) -> Iterable[str]:
        result = self._result
        if suffix in REPORT:
            return [self._report[suffix]]
        if suffix in ANCESTRAL:
            return self._ancestors.text(suffix)
        if suffix in _SUPPORT_TREES:
            return [with_one_support(result.tree, result.support, _SUPPORT_TREES[suffix]).newick(), "\n"]
        writers: dict[str, Callable[[], Iterable[str]]] = {
            ".tree": lambda: [result.tree.newick(), "\n"],
            ".sitelh": lambda: site_likelihoods(["Site_Lh"], result.n_sites, [self._sites]),
            ".boottrees": lambda: (tree + "\n" for tree in self._record["support"]["bootstrap_trees"]),
            ".fastboot.trees": lambda: (tree + "\n" for tree in self._record["support"]["fast_bootstrap_trees"]),
            RECODED: lambda: fasta_records(result.alignment),
            CONSENSUS: self._consensus,
            MODEL_FILE: lambda: [result._model_text()],
            ".classes.tsv": lambda: site_classes(self._sites, result._site_numbers, result.class_names),
            ".rates.tsv": self._rates,
            TABLE: lambda: partitions_table(result.partitions),
            FITTED: lambda: fitted_file(result.partitions),
            SITEFREQ: self._profiles,
            PAML: self._matrix,
        }
        return writers[suffix]()

    def _consensus(self) -> Iterable[str]:
        support = self._result.support
        assert support and support.consensus
        return [support.consensus.newick(), "\n"]

    def _rates(self) -> Iterable[str]:
        has_invariant = any(each.site_rates.invariant is not None for each in models_of(self._result._inputs.model))
        return site_rates(self._sites, self._result._site_numbers, has_invariant)

    def _matrix(self) -> Iterable[str]:
        profiles = self._result.site_profiles
        assert profiles is not None
        return [format_paml(only(self._result._inputs.model).exchangeabilities[0], profiles.mean(axis=0)), "\n"]

    def _profiles(self) -> Iterable[str]:
        profiles = self._result._written_profiles
        return format_sitefreq(self._sites.profiles if profiles is None else profiles, self._result._site_numbers)

    @cached_property
    def _report(self) -> Mapping[str, str]:
        from mlmix.report.fit_page import fit_report

        return fit_report(self._result._facts(self._sites), self._asked, self._record, self._title, self._notes)

    @cached_property
    def _sites(self) -> SiteSummary:
        return self._result.sites()

    @cached_property
    def _ancestors(self) -> AncestorFiles:
        return AncestorFiles(self._result)


def stored_profiles(record: Record, files: Prefix) -> Floats:
    """The site profiles of a finished run of PMSF."""
    return as_profiles(written_profiles(record, files))


def written_profiles(record: Record, files: Prefix) -> Floats:
    """Those profiles as their file has them, before they are scaled to sum to one."""
    path = files.path(SITEFREQ)
    if not path.exists() or digest(read_text(path)) != record.get("sitefreq_digest"):
        raise InputError(f"{path} has gone or changed since its run finished. Put it back, or use --force.")
    return as_site_profiles(path, record["n_sites"], stored_alphabet(record))


def site_likelihoods(names: Sequence[str], n_sites: int, rows: Iterable[SiteSummary]) -> Iterator[str]:
    """IQ-TREE's .sitelh layout, which CONSEL reads as TREE-PUZZLE's."""
    yield f"{len(names)} {n_sites}\n"
    for name, sites in zip(names, rows, strict=True):
        yield name.ljust(10) + "".join(f" {value:.10g}" for value in sites.log_likelihoods.tolist()) + "\n"


def site_classes(sites: SiteSummary, numbers: Ints, class_names: tuple[str, ...]) -> Iterator[str]:
    yield header(["site", "class", *(f"p_{name}" for name in class_names)])
    names = [text_cell(name) for name in class_names]
    best = sites.class_posteriors.argmax(axis=1).tolist()
    for site, cells in enumerate(probability_cells(sites.class_posteriors, 8)):
        yield f"{numbers[site]}\t{names[best[site]]}{cells}\n"


def site_rates(sites: SiteSummary, numbers: Ints, has_invariant: bool) -> Iterator[str]:
    first = 0 if has_invariant else 1
    posteriors = sites.category_posteriors
    yield header(["site", "rate", "category", *(f"p_{first + k}" for k in range(posteriors.shape[1]))])
    best = (posteriors.argmax(axis=1) + first).tolist()
    for site, cells in enumerate(probability_cells(posteriors, 8)):
        yield f"{numbers[site]}\t{sites.rates[site]:.8g}\t{best[site]}{cells}\n"
