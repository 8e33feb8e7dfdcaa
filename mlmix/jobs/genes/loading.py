"""Reads the genes of `infer DIR`, and cuts the options that name taxa down to each gene's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

from mlmix.data.alignment import Alignment
from mlmix.data.collection import Alignments, Collection, Gene
from mlmix.data.gene_taxa import TaxonRule, unconnected_genes, warn_of_odd_names, warn_of_similar_names
from mlmix.data.oddities import check_for_analysis, has_varying_site
from mlmix.data.pruning import pruned
from mlmix.data.sources import TreeSource, as_tree, source_name
from mlmix.data.splits import smaller_sides
from mlmix.data.taxa import match_outgroup, with_known_taxa, with_matched_taxa
from mlmix.data.tree import Tree
from mlmix.errors import InputError, collecting_warnings, warn
from mlmix.jobs.base.digests import tree_digest
from mlmix.jobs.base.options import READING, not_a_setting, source
from mlmix.jobs.genes.one_gene import GeneJob
from mlmix.jobs.infer import InferOptions
from mlmix.run.record import digest
from mlmix.run.resources import Resources

# The role of each gene among a record's inputs starts with this.
GENE = "gene "


@dataclass(frozen=True, kw_only=True, eq=False)
class GenesOptions(InferOptions):
    alignment: Alignments = source(digest=GENE)
    taxon: str | None = not_a_setting(READING)


class LoadedGene(NamedTuple):
    alignment: Alignment
    notes: tuple[str, ...]


class Genes:
    """The genes that can be analysed, by name, and the reasons why the others cannot."""

    def __init__(self, options: GenesOptions) -> None:
        for name in "partitions", "site_labels", "sitefreq":
            if getattr(options, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} describes one alignment, not a folder of genes. Drop it.")
        options.reading.check_prune(options.start, options.guide_tree, options.constraint)
        rule = TaxonRule(options.taxon)

        def load(gene: Gene) -> tuple[str, LoadedGene]:
            with collecting_warnings() as notes:
                alignment = rule.taxa_of(gene.found.alignment, gene.origin)
                check_for_analysis(alignment, gene.origin)
            if not has_varying_site(alignment):
                raise InputError(f"{gene.origin}: no site varies, so its tree would be arbitrary.")
            for note in notes:
                warn(note)
            return gene.name, LoadedGene(alignment, tuple(note.removeprefix(f"{gene.origin}: ") for note in notes))

        self.collection = Collection(options.alignment, rule.reading(options.reading))
        self.loaded = dict(self.collection.load(load))
        self.taxa = list({taxon: None for gene in self.loaded.values() for taxon in gene.alignment.names})
        taxa_by_gene = {name: gene.alignment.names for name, gene in self.loaded.items()}
        if apart := unconnected_genes(taxa_by_gene):
            warn(apart)
        warn_of_similar_names(taxa_by_gene)
        warn_of_odd_names(self.taxa, "ASTRAL")
        self._options = options
        self.outgroup = None if options.outgroup is None else match_outgroup(options.outgroup, self.taxa)
        self._start, self._guide = (self._tree(given) for given in (options.start, options.guide_tree))
        self._constraint = None
        if options.constraint is not None:
            name = source_name(options.constraint, "constraint")
            self._constraint = with_known_taxa(as_tree(options.constraint), self.taxa, name, prune=options.prune)

    def _tree(self, given: TreeSource | None) -> Tree | None:
        if given is None:
            return None
        return with_matched_taxa(as_tree(given), self.taxa, source_name(given, "tree"), prune=self._options.prune)

    def tree_digests(self) -> dict[str, str]:
        trees = {"guide_tree": self._guide, "constraint": self._constraint}
        return tree_digest(self._start) | {role: digest(tree.newick()) for role, tree in trees.items() if tree}

    def outgroup_of(self, name: str) -> Sequence[str] | None:
        """Return the outgroup's taxa in a gene, or None if they cannot root it."""
        taxa = self.loaded[name].alignment.names
        own = [taxon for taxon in self.outgroup or () if taxon in taxa]
        return own if 0 < len(own) < len(taxa) else None

    def job(self, name: str, seed: int | None, resources: Resources) -> GeneJob:
        alignment = self.loaded[name].alignment
        constraint = None
        if self._constraint and not set(alignment.names).isdisjoint(self._constraint.tip_names):
            constraint = pruned(self._constraint, alignment.names)
        shared = InferOptions(**{each.name: getattr(self._options, each.name) for each in fields(InferOptions)})
        options = replace(
            shared,
            alignment=alignment,
            start=self._start and pruned(self._start, alignment.names),
            guide_tree=self._guide and pruned(self._guide, alignment.names),
            constraint=constraint if constraint and smaller_sides(constraint).max() > 1 else None,
            outgroup=self.outgroup_of(name),
            seed=seed,
            format=None,
            names=None,
            drop_excluded=False,
            prune=False,
        )
        return GeneJob(name, options, resources)
