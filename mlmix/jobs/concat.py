"""`concat`: genes joined into a supermatrix, with their partitions and their occupancy."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np

from mlmix._types import Floats
from mlmix.data.alignment import Alignment, fasta_records
from mlmix.data.alphabet import MISSING
from mlmix.data.collection import Alignments, Collection, with_notes
from mlmix.data.gene_taxa import TaxonRule, unconnected_genes, warn_of_odd_names, warn_of_similar_names
from mlmix.data.limits import check_size
from mlmix.data.lines import count, list_names
from mlmix.data.partitions import format_raxml, plain_names
from mlmix.data.readers import read_alignment
from mlmix.data.sources import Reading
from mlmix.data.taxa import match_listed, split_names
from mlmix.errors import InputError, collecting_warnings, warn
from mlmix.jobs.base.job import Context, Job, Texts, lazily
from mlmix.jobs.base.options import READING, Options, not_a_setting, setting, source
from mlmix.jobs.base.result import Result, Summary, as_rows
from mlmix.run.budget import StageNeeds, choose_threads
from mlmix.run.prefix import Prefix
from mlmix.run.progress import ProgressUpdate
from mlmix.run.record import Record, digest_all
from mlmix.run.resources import Resources
from mlmix.run.tables import header, table

_REPORT = ".html", ".occupancy.svg"
# A gene's share of one taxon, in the arrays of the figure and in a row of the table.
_CELL_BYTES = 40


@dataclass(frozen=True, kw_only=True, eq=False)
class ConcatOptions(Options):
    alignments: Alignments = source(digest="alignments")
    taxon: str | None = not_a_setting(READING)
    min_occupancy: float
    exclude_taxa: str | Sequence[str] | None = setting(omitted_at=None)
    max_missing: float | None = setting(omitted_at=None)
    format: str | None = not_a_setting(READING)
    protein: bool = not_a_setting(READING)
    names: str | None = not_a_setting(READING)
    drop_excluded: bool = not_a_setting(READING)


@dataclass(frozen=True, eq=False)
class JoinedGene:
    """One gene that was offered to a supermatrix. One that was left out has None for its partition and its place."""

    alignment: str  # its name
    n_taxa: int
    n_sites: int
    occupancy: float  # its share of the taxa of all genes
    partition: str | None  # its name as partition files can hold it
    first: int | None  # site of the supermatrix, counted from 1
    last: int | None


@dataclass(frozen=True, eq=False)
class Supermatrix(Result):
    """Genes joined end to end. A taxon that a gene lacks has missing data there."""

    alignment: Alignment
    genes: tuple[JoinedGene, ...] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)  # the warnings about single genes
    sparse_taxa: tuple[str, ...] = field(default=(), repr=False)  # those that `max_missing` left out

    @property
    def partitions(self) -> dict[str, str]:
        """The sites of each gene in the supermatrix, in the form that `infer` takes as its `partitions`."""
        return {gene.partition: f"{gene.first}-{gene.last}" for gene in self.genes if gene.partition}

    @property
    def n_taxa(self) -> int:
        return self.alignment.n_taxa

    @property
    def n_sites(self) -> int:
        return self.alignment.n_sites

    @property
    def n_genes(self) -> int:
        return len(self.partitions)

    def _coverage(self) -> Floats:
        """For each taxon and each gene of the supermatrix, the proportion of the sites that have data."""
        starts = np.array([gene.first - 1 for gene in self.genes if gene.first])
        n_with_data = [np.add.reduceat(row != MISSING, starts, dtype=int) for row in self.alignment.codes]
        return n_with_data / np.diff(starts, append=self.n_sites)

    def _record(self) -> Record:
        coverage, sizes = self._coverage(), [gene.n_sites for gene in self.genes if gene.partition]
        missing = np.clip(1 - coverage @ sizes / self.n_sites, 0, 1)
        taxa = zip(self.alignment.names, np.count_nonzero(coverage, axis=1).tolist(), missing.tolist(), strict=True)
        return {
            "n_taxa": self.n_taxa,
            "n_sites": self.n_sites,
            "n_genes": self.n_genes,
            "missing": float(missing.mean()),
            "taxa": [{"name": name, "n_genes": n_genes, "missing": share} for name, n_genes, share in taxa],
            "genes": as_rows(self.genes),
            "sparse_taxa": list(self.sparse_taxa),
            "notes": list(self.notes),
        }

    @staticmethod
    def _from_files(record: Record, files: Prefix) -> Supermatrix:
        with collecting_warnings():
            alignment = read_alignment(files.path(".fasta"), format="fasta", protein=True)
        if (list(alignment.names), alignment.n_sites) != ([each["name"] for each in record["taxa"]], record["n_sites"]):
            raise InputError(f"{files.path('.fasta')} has changed since `mlmix concat` wrote it. Run that again.")
        genes = tuple(JoinedGene(**row) for row in record["genes"])
        return Supermatrix(alignment, genes, tuple(record["notes"]), tuple(record.get("sparse_taxa", ())))

    @staticmethod
    def _summarize(record: Record) -> Summary:
        values = [
            ("Supermatrix", f"{record['n_taxa']} taxa, {record['n_sites']} sites"),
            ("Genes", record["n_genes"]),
            ("Missing data", f"{record['missing']:.1%}"),
        ]
        if n_left_out := len(record["genes"]) - record["n_genes"]:
            values.append(("Left out", f"{count(n_left_out, 'gene')}, for a low occupancy"))
        if taxa := record.get("sparse_taxa"):
            values.append(("Left out", f"{count(len(taxa), 'taxon', 'taxa')}, for missing data ({list_names(taxa)})"))
        return Summary(values)

    def _figures(self) -> Mapping[str, str]:
        from mlmix.report.supermatrix_page import draw_occupancy

        return {"occupancy": draw_occupancy(self.alignment.names, self._coverage())}


class ConcatJob(Job[ConcatOptions, None, Supermatrix]):
    command = "concat"
    options_class = ConcatOptions
    result_class = Supermatrix
    model_name = ""

    def __init__(self, options: ConcatOptions, resources: Resources, stack: ExitStack) -> None:
        least = _percentage(options.min_occupancy, "--min-occupancy")
        most_missing = None if options.max_missing is None else _percentage(options.max_missing, "--max-missing")
        if 0 < least < 1:
            warn(
                f"--min-occupancy is a percentage, so {least:g} keeps nearly every gene. Did you mean {100 * least:g}?"
            )
        rule = TaxonRule(options.taxon)
        reading = rule.reading(Reading(options.format, options.protein, options.names, options.drop_excluded))
        self._collection = Collection(options.alignments, reading, strict=True)
        self._genes = dict(self._collection.load(lambda g: (g.name, rule.taxa_of(g.found.alignment, g.origin))))
        self._digest = digest_all(text for name, gene in self._genes.items() for text in (name, gene.fasta()))
        excluded = None
        if options.exclude_taxa is not None:
            taxa = sorted(_taxa_of(self._genes))
            excluded = match_listed(split_names(options.exclude_taxa, taxa), taxa, "--exclude-taxa")
            self._genes = _without(self._genes, excluded, "--exclude-taxa")
        self._all_taxa = _taxa_of(self._genes)
        self._kept = {k: g for k, g in self._genes.items() if 100 * g.n_taxa >= max(least * len(self._all_taxa), 1)}
        self._sparse = () if most_missing is None else _sparse_taxa(self._kept, most_missing)
        if self._sparse:
            self._kept = {k: g for k, g in _without(self._kept, self._sparse, "--max-missing").items() if g.n_taxa}
        if self._kept and (apart := unconnected_genes({name: gene.names for name, gene in self._kept.items()})):
            raise InputError(apart)
        if not self._kept:
            most = max(gene.n_taxa for gene in self._genes.values())
            raise InputError(
                unconnected_genes({name: gene.names for name, gene in self._genes.items() if gene.n_taxa})
                or f"No gene has {least:g}% of the {len(self._all_taxa):,} taxa. The fullest has {most:,}. "
                "Lower --min-occupancy."
            )
        warn_of_similar_names({name: gene.names for name, gene in self._genes.items()})
        self._taxa = sorted(_taxa_of(self._kept))
        warn_of_odd_names(self._taxa, "RAxML")
        if lost := sorted(self._all_taxa.difference(self._taxa, self._sparse)):
            warn(f"The supermatrix lacks {count(len(lost), 'taxon', 'taxa')} of genes left out ({list_names(lost)}).")
        if len(self._genes) == 1 and (excluded or self._sparse):
            warn(
                "The new partition file has the whole alignment as one partition. The columns have not changed, so "
                "any earlier one still holds. If you have the genes, give their folder instead."
            )
        self._n_sites = sum(gene.n_sites for gene in self._kept.values())
        check_size(len(self._taxa), self._n_sites, "the supermatrix")
        checked = replace(options, min_occupancy=least, exclude_taxa=excluded, max_missing=most_missing)
        super().__init__(checked, resources, stack)

    @property
    def is_random(self) -> bool:
        return False

    def plan(self) -> None:
        n_bytes = len(self._taxa) * (self._n_sites + _CELL_BYTES * len(self._kept)) + 16 * self._n_sites
        choose_threads(lambda _: [StageNeeds(1, n_bytes, [], [], 0, 0, "join fewer genes")], 1, self.resources.memory)

    def describe(self, plan: None) -> list[str]:
        return [f"Joining {count(len(self._kept), 'gene')} of {count(len(self._taxa), 'taxon', 'taxa')}"]

    def run(self, plan: None, context: Context) -> Supermatrix:
        context.progress(ProgressUpdate("Joining the genes"))
        return self._joined()

    def _joined(self) -> Supermatrix:
        rows = {taxon: row for row, taxon in enumerate(self._taxa)}
        codes = np.full((len(rows), self._n_sites), MISSING, dtype=np.uint8)
        partitions = dict(zip(self._kept, plain_names(list(self._kept)), strict=True))
        genes, end = [], 0
        for name, gene in self._genes.items():
            joined = JoinedGene(name, gene.n_taxa, gene.n_sites, gene.n_taxa / len(self._all_taxa), None, None, None)
            if name in partitions:
                kept = self._kept[name]
                codes[[rows[taxon] for taxon in kept.names], end : end + gene.n_sites] = kept.codes
                joined = replace(joined, partition=partitions[name], first=end + 1, last=end + gene.n_sites)
                end += gene.n_sites
            genes.append(joined)
        return Supermatrix(
            Alignment(tuple(self._taxa), codes), tuple(genes), tuple(self._collection.notes), self._sparse
        )

    def digests(self) -> dict[str, str]:
        return {"alignments": self._digest}

    def other_inputs(self) -> Iterable[str]:
        return self._collection.paths

    def suffixes(self) -> list[str]:
        return [".fasta", ".partitions", ".occupancy.tsv", *(_REPORT if self.options.report else ())]

    def texts(self, result: Supermatrix, record: Record, notes: Sequence[str]) -> Texts:
        def report() -> Mapping[str, str]:
            from mlmix.report.supermatrix_page import supermatrix_report

            return supermatrix_report(result._figures(), record, self.title, with_notes(notes, result.notes))

        cheap = {
            ".fasta": fasta_records(result.alignment),
            ".partitions": format_raxml(result.partitions, "LG"),
            ".occupancy.tsv": _occupancy_table(result),
        }
        return lazily(cheap, report)

    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> Supermatrix:
        self.plan()
        return self._joined()


def _taxa_of(genes: Mapping[str, Alignment]) -> set[str]:
    return {taxon for gene in genes.values() for taxon in gene.names}


def _without(genes: Mapping[str, Alignment], taxa: Sequence[str], option: str) -> dict[str, Alignment]:
    """A gene may be left with no taxon."""
    if (n_left := len(_taxa_of(genes)) - len(taxa)) < 3:
        raise InputError(f"{option} leaves {count(n_left, 'taxon', 'taxa')}, too few for a tree. Keep at least three.")
    unwanted = set(taxa)
    rows = {name: [row for row, taxon in enumerate(g.names) if taxon not in unwanted] for name, g in genes.items()}
    return {
        name: Alignment(tuple(g.names[row] for row in rows[name]), g.codes[rows[name]]) for name, g in genes.items()
    }


def _sparse_taxa(genes: Mapping[str, Alignment], most_missing: float) -> tuple[str, ...]:
    n_sites, n_with_data = sum(gene.n_sites for gene in genes.values()), Counter[str]()
    for gene in genes.values():
        n_with_data.update(dict(zip(gene.names, np.count_nonzero(gene.codes != MISSING, axis=1).tolist(), strict=True)))
    return tuple(sorted(taxon for taxon, n in n_with_data.items() if 100 * (n_sites - n) > most_missing * n_sites))


def _percentage(given: object, option: str) -> float:
    if not isinstance(given, Real) or not 0 <= float(given) <= 100:
        raise InputError(f"{option} is {given!r}. Give a percentage from 0 to 100.")
    return float(given)


def _occupancy_table(result: Supermatrix) -> Iterator[str]:
    """A row for each gene. After its own columns, each taxon has the proportion of the gene's sites with data."""
    lines, coverage = table(as_rows(result.genes)), iter(result._coverage().T.tolist())
    yield next(lines).removesuffix("\n") + "\t" + header(result.alignment.names)
    for line, gene in zip(lines, result.genes, strict=True):
        cells = [f"{share:.4g}" for share in next(coverage)] if gene.partition else ["NA"] * result.n_taxa
        yield "\t".join([line.removesuffix("\n"), *cells]) + "\n"
