"""The taxa of many genes: taking them from the sequences' names, and finding the names that do not match up."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations

from mlmix.data.alignment import Alignment, without_empty_rows
from mlmix.data.lines import count, list_names, quoted
from mlmix.data.sources import Reading
from mlmix.data.tree import needs_quotes
from mlmix.errors import InputError, warn

# Shorter names may well differ by one letter on purpose.
_SHORTEST_MISSPELT = 6
_LONGEST_COMPARED = 100
_MOST_PAIRS_SHOWN = 5


class TaxonRule:
    """Names each sequence by the first group of an expression, or else leaves its name as it is."""

    def __init__(self, expression: str | None) -> None:
        try:
            self._pattern = None if expression is None else re.compile(expression)
        except (re.error, RecursionError, OverflowError) as error:
            raise InputError(f"--taxon {quoted(str(expression))} is not a regular expression: {error}.") from None
        if self._pattern and not self._pattern.groups:
            raise InputError("--taxon needs a group in brackets that holds the taxon, as in '^([^@]+)@'.")

    def reading(self, reading: Reading) -> Reading:
        """The expression sees whole headers, whose spaces then need no warning."""
        return reading._replace(names=reading.names or "header") if self._pattern else reading

    def taxa_of(self, gene: Alignment, source: str) -> Alignment:
        """Return the gene with its taxa as names, and without the sequences that have no data."""
        kept = without_empty_rows(gene)
        if not kept.n_taxa:
            raise InputError(
                f"{source}: there are only gaps and missing data. Check the step that wrote the alignment."
            )
        if empty := sorted(set(gene.names) - set(kept.names)):
            warn(f"{source}: {count(len(empty), 'sequence')} without data left out ({list_names(empty)}).")
        if not self._pattern:
            return kept
        headers: dict[str, str] = {}
        for header in kept.names:
            found = self._pattern.search(header)
            if not found or not (taxon := "_".join((found[1] or "").strip().split(" "))):
                raise InputError(
                    f"{source}: --taxon finds no taxon in the name {quoted(header)}. Widen the expression."
                )
            if (first := headers.setdefault(taxon, header)) != header:
                raise InputError(
                    f"{source}: the taxon {quoted(taxon)} is there twice, as {quoted(first)} and {quoted(header)}. "
                    "Keep one sequence of each taxon in a gene."
                )
        return Alignment(tuple(headers), kept.codes)


def unconnected_genes(taxa_by_gene: Mapping[str, Sequence[str]]) -> str | None:
    """Return a message if the genes fall into groups without a taxon in common, which no species tree could join."""
    genes_by_taxon = _genes_by_taxon(taxa_by_gene)
    first = max(taxa_by_gene, key=lambda gene: len(taxa_by_gene[gene]))
    reached, pending = {first}, [first]
    while pending:
        for taxon in taxa_by_gene[pending.pop()]:
            pending += (new := genes_by_taxon.pop(taxon, set()) - reached)
            reached |= new
    if not (apart := [gene for gene in taxa_by_gene if gene not in reached]):
        return None
    example, other = (quoted(taxa_by_gene[gene][0]) for gene in (first, apart[0]))
    others = f", nor the {count(len(reached) - 1, 'gene')} linked to that" if len(reached) > 1 else ""
    return (
        f"No taxon is shared by {list_names(apart)} and {quoted(first)}{others}. Their names look like {other} and "
        f"{example}. If a name holds more than the taxon, take that out with --taxon REGEX, as in --taxon '_(.+)'."
    )


def warn_of_odd_names(taxa: Sequence[str], program: str) -> None:
    if odd := [taxon for taxon in taxa if needs_quotes(taxon)]:
        warn(
            f"{program} cannot read names with spaces or punctuation ({list_names(odd)}). Take plain ones with --taxon."
        )


def warn_of_similar_names(taxa_by_gene: Mapping[str, Sequence[str]]) -> None:
    """Warn of names that differ only slightly, and that no gene has together."""
    genes = _genes_by_taxon(taxa_by_gene)
    alike = defaultdict(list)
    for taxon in genes:
        for key in _near_spellings(taxon):
            alike[key].append(taxon)
    pairs = {pair: None for names in alike.values() for pair in combinations(names, 2)}
    if apart := sorted(sorted(pair) for pair in pairs if genes[pair[0]].isdisjoint(genes[pair[1]])):
        shown = "; ".join(f"{quoted(first)} and {quoted(second)}" for first, second in apart[:_MOST_PAIRS_SHOWN])
        warn(
            f"{count(len(apart), 'pair')} of similar names, which no gene has together: {shown}. Each name is a "
            "taxon of its own, so respell any that is a slip."
        )


def _genes_by_taxon(taxa_by_gene: Mapping[str, Sequence[str]]) -> dict[str, set[str]]:
    genes = defaultdict(set)
    for gene, taxa in taxa_by_gene.items():
        for taxon in taxa:
            genes[taxon].add(gene)
    return genes


def _near_spellings(name: str) -> set[str]:
    """Two names share one of these if they differ in case, in punctuation, or by one slip in their letters.

    Names with other digits are taken for other strains.
    """
    plain = re.sub(r"[\W_]", "", name.casefold()) or name
    if not _SHORTEST_MISSPELT <= len(plain) <= _LONGEST_COMPARED:
        return {plain}
    return {plain, *(plain[:at] + plain[at + 1 :] for at, letter in enumerate(plain) if not letter.isdigit())}
