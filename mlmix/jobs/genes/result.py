"""The result of `infer DIR`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from mlmix.compare.results import GeneTree
from mlmix.compare.support import SUPPORT_NAMES, BranchSupport, with_support_labels
from mlmix.data.lines import list_names
from mlmix.data.newick import parse_newick
from mlmix.data.tree import Tree
from mlmix.jobs.base.result import Result, Summary, as_rows
from mlmix.run.record import Record
from mlmix.run.tables import table

# The gene trees are labelled with the first of these that was computed, since ASTRAL reads one number on a branch.
_LABELS = "bootstrap", "fast_bootstrap", "sh_alrt"


@dataclass(frozen=True, eq=False)
class GeneTrees(Result):
    """A maximum-likelihood tree for each of many genes."""

    genes: tuple[GeneTree, ...] = field(repr=False)  # in the order of their names
    failures: Mapping[str, str]  # why each gene that was left out has no tree
    model: str  # as asked for
    seed: int
    support: str | None  # the measure in the trees' labels, as `BranchSupport` names it
    notes: tuple[str, ...] = field(repr=False)  # the warnings about single genes

    @property
    def trees(self) -> list[Tree]:
        return [gene.tree for gene in self.genes]

    def _record(self) -> Record:
        genes = [row | {"line": line} for line, row in enumerate(as_rows(self.genes), start=1)]
        return {"genes": genes, "failures": dict(self.failures), "support": self.support, "notes": list(self.notes)}

    @staticmethod
    def _from_record(record: Record) -> GeneTrees:
        rows: list[Record] = [row | {"tree": parse_newick(row["tree"])} for row in record["genes"]]
        genes = tuple(GeneTree(**{key: row[key] for key in row.keys() - {"line"}}) for row in rows)
        plain = {key: record[key] for key in ("failures", "model", "seed", "support")}
        return GeneTrees(genes, notes=tuple(record["notes"]), **plain)

    @staticmethod
    def _summarize(record: Record) -> Summary:
        values: list[tuple[str, object]] = [("Gene trees", len(record["genes"]))]
        if record["failures"]:
            values.append(("Left out", list_names(list(record["failures"]))))
        if {gene["model"] for gene in record["genes"]} - {record["model"]}:
            chosen = Counter(gene["model"] for gene in record["genes"]).most_common()
            values.append(("Models chosen", ", ".join(f"{model} ({n})" for model, n in chosen)))
        else:
            values.append(("Model", record["model"]))
        if record["support"]:
            values.append(("Branch labels", SUPPORT_NAMES[record["support"]]))
        return Summary([*values, ("Seed", record["seed"])])

    def _figures(self) -> Mapping[str, str]:
        from mlmix.report.genes_page import draw_genes

        return {"lengths": draw_genes(self.genes)}


def label_measure(options: Record) -> str | None:
    return next((name for name in _LABELS if options[name.removeprefix("sh_")]), None)


def gene_tree(name: str, record: Record) -> GeneTree:
    """Take what the folder's result needs from the record of one gene's run."""
    tree, mean_support = parse_newick(record["tree"]), None
    if measure := label_measure(record["options"]):
        values = np.array(record["support"][measure], dtype=float)
        tree = with_support_labels(tree, BranchSupport(**{measure: values}))  # type: ignore[arg-type]
        mean_support = float(np.nanmean(values)) if np.isfinite(values).any() else None
    plain = "model", "n_taxa", "n_sites", "log_likelihood", "aic", "tree_length", "alpha", "fitted_model"
    return GeneTree(alignment=name, mean_support=mean_support, tree=tree, **{key: record[key] for key in plain})


def genes_table(record: Record) -> Iterator[str]:
    """A row for each gene, with its line in the file of trees or else the reason why it has none."""
    rows = [
        {"alignment": gene["alignment"], "line": gene["line"]} | gene | {"failure": None} for gene in record["genes"]
    ]
    blank = dict.fromkeys(rows[0])
    rows += [blank | {"alignment": name, "failure": reason} for name, reason in record["failures"].items()]
    return table(rows, without=["tree", "fitted_model"])
