"""The report on the trees of many genes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from mlmix.compare.results import GeneTree
from mlmix.compare.support import SUPPORT_NAMES
from mlmix.models.partitioned import AnyModel
from mlmix.report.fit_methods import genes_methods
from mlmix.report.pages import render
from mlmix.report.panel import Panel
from mlmix.report.svg import BLUE, GREY, Sheet, ticks
from mlmix.run.record import Record


def draw_genes(genes: Sequence[GeneTree]) -> str:
    """Draw each gene's tree length against its taxa, so that a gene with a paralogue or a misaligned row stands out."""
    sheet = Sheet(880, 330, "The genes' tree lengths")
    across = ticks(0, max(gene.n_taxa for gene in genes), 8, least_step=1)
    panel = Panel(sheet, (64, 28, 860, 284), across, ticks(0, max(gene.tree_length for gene in genes), 5))
    for gene in genes:
        hint = f"{gene.alignment}: {gene.n_taxa} taxa, {gene.n_sites} sites, tree length {gene.tree_length:.3g}"
        x, y = panel.x(gene.n_taxa), panel.y(gene.tree_length)
        sheet.add("circle", "", hint, cx=x, cy=y, r=3.5, fill=BLUE, fill_opacity=0.5)
    sheet.text(panel.left, 10, "Tree length, in substitutions per site", fill=GREY)
    sheet.text((panel.left + panel.right) / 2, 318, "Taxa", "middle", fill=GREY)
    return sheet.svg()


def genes_report(
    genes: Sequence[GeneTree], links: Mapping[str, str], model: AnyModel, run: Record, title: str
) -> Mapping[str, str]:
    """`links` has the address of each gene's own report."""
    return render(
        "genes.html",
        {"lengths": draw_genes(genes)},
        title=title,
        run=run,
        notes=run["notes"],
        links=links,
        support=run["support"] and SUPPORT_NAMES[run["support"]],
        methods=genes_methods(model, run),
    )
