"""The report on a supermatrix, and the pictures of the data that each taxon has."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mlmix._types import Floats
from mlmix.data.lines import count
from mlmix.report.class_figure import short_name
from mlmix.report.methods import Methods, named_taxa
from mlmix.report.pages import render
from mlmix.report.site_figure import draw_shades, draw_site_axis
from mlmix.report.svg import GREY, PALE, Sheet, text_width
from mlmix.run.record import Record

_RIGHT, _MOST_COLUMNS, MOST_NAMED_ROWS = 860, 300, 300


def draw_occupancy(taxa: Sequence[str], coverage: Floats) -> str:
    """`coverage` has a row for each taxon and a column for each gene. The fullest of both are drawn first."""
    columns = np.argsort(-coverage.mean(axis=0), kind="stable")
    sheet, left, bottom = _coverage_sheet(taxa, coverage[:, columns], "The genes that each taxon has", 0)
    genes = f"{count(len(columns), 'gene')}, the fullest first"
    sheet.text((left + _RIGHT) / 2, bottom + 14, genes, "middle", fill=GREY)
    return sheet.svg()


def draw_coverage(taxa: Sequence[str], coverage: Floats, n_sites: int) -> str:
    """`coverage` has a row for each taxon, and its columns are equal windows along the alignment."""
    sheet, left, bottom = _coverage_sheet(taxa, coverage, "The sites that each taxon has", 14)
    draw_site_axis(sheet, n_sites, left, _RIGHT, bottom)
    return sheet.svg()


def _coverage_sheet(taxa: Sequence[str], coverage: Floats, title: str, room: float) -> tuple[Sheet, float, float]:
    """Also return the left and the bottom of the shaded table, below which there is some more `room`."""
    rows = np.argsort(-coverage.mean(axis=1), kind="stable")
    cells = _averaged(_averaged(coverage[rows], MOST_NAMED_ROWS).T, _MOST_COLUMNS).T
    names = [short_name(taxa[row], 32) for row in rows] if len(cells) == len(taxa) else []
    pitch = 3 if not names else 18 if len(names) <= 30 else 11
    size, bottom = min(12, pitch - 1), 6 + pitch * len(cells)
    left = 10 + max((text_width(name, size) for name in names), default=0)
    sheet = Sheet(880, bottom + room + 48, title)
    sheet.add("rect", x=left, y=6, width=_RIGHT - left, height=bottom - 6, fill="none", stroke=PALE)
    for row, name in enumerate(names):
        sheet.text(left - 6, 6 + pitch * (row + 0.5), name, "end", font_size=size)
    x = np.linspace(left, _RIGHT, cells.shape[1] + 1)
    draw_shades(sheet, cells, x, 6, pitch, key=(bottom + room + 34, "Share of the sites with data", 1))
    return sheet, left, bottom


def _averaged(values: Floats, most_rows: int) -> Floats:
    return np.array([lot.mean(axis=0) for lot in np.array_split(values, min(len(values), most_rows))])


def supermatrix_report(figures: Mapping[str, str], run: Record, title: str, notes: Sequence[str]) -> Mapping[str, str]:
    methods = Methods()
    made = f"concatenated {count(run['n_genes'], 'gene alignment')} into a supermatrix"
    methods.say(
        f"mlmix {run['mlmix_version']} {made if len(run['genes']) > 1 else 'wrote an alignment'} of "
        f"{count(run['n_taxa'], 'taxon', 'taxa')} and {count(run['n_sites'], 'amino-acid site')}, of which "
        f"{run['missing']:.1%} were gaps or missing data."
    )
    if n := len(run["genes"]) - run["n_genes"]:
        least = run["options"]["min_occupancy"]
        methods.say(f"That leaves out {count(n, 'gene')} with under {least:g}% of the taxa.")
    if taxa := run["options"].get("exclude_taxa"):
        methods.say(f"Beforehand, {named_taxa(taxa)} {'was' if len(taxa) == 1 else 'were'} excluded.")
    if taxa := run.get("sparse_taxa"):
        most = run["options"]["max_missing"]
        methods.say(f"Taxa with over {most:g}% missing data were left out: {named_taxa(taxa)}.")
    if any("stop codon" in note for note in notes):
        methods.say("Stop codons were read as missing data.")
    is_averaged = run["n_genes"] > _MOST_COLUMNS or run["n_taxa"] > MOST_NAMED_ROWS
    facts = {"title": title, "run": run, "notes": notes, "methods": methods, "is_averaged": is_averaged}
    return render("supermatrix.html", dict(figures), **facts)
