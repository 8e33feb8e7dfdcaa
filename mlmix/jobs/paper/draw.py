"""`draw`: the tree of a finished run as a figure for a paper, with the supports of any other runs."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np

from mlmix._types import Floats
from mlmix.data.clades import CladesSource, as_named_clades
from mlmix.data.lines import list_names, quoted
from mlmix.data.newick import parse_newick
from mlmix.data.renaming import RenamingSource, as_renaming
from mlmix.data.rooting import root_on_outgroup
from mlmix.data.splits import match_branches, smaller_sides, tip_spans
from mlmix.data.taxa import match_outgroup
from mlmix.data.text import FilePath, read_text
from mlmix.data.tree import Tree
from mlmix.errors import InputError, warn
from mlmix.jobs.base.job import Context, Job, Texts, lazily
from mlmix.jobs.base.options import Options, source
from mlmix.jobs.base.result import Result, Summary
from mlmix.jobs.paper.runs import RunTree, load_run_tree
from mlmix.report.tree_layout import ABSENT, as_drawn, has_lengths, is_written, labelled, name_of_measure
from mlmix.run.prefix import RECORD, Prefix
from mlmix.run.record import Record, digest, digest_all
from mlmix.run.resources import Resources

_NARROWEST, _WIDEST = 50, 2000


@dataclass(frozen=True, kw_only=True, eq=False)
class DrawOptions(Options):
    runs: FilePath | Sequence[FilePath] = source(digest="runs")
    clades: CladesSource | None = source(digest="clades")
    rename: RenamingSource | None = source(digest="rename")
    outgroup: str | Sequence[str] | None
    complete_clades: bool
    italic: bool
    cladogram: bool
    width: float


@dataclass(frozen=True, eq=False)
class Drawing(Result):
    """A figure of a tree."""

    tree: Tree  # as it is drawn: rooted, renamed, and with the `measures` in percent as its labels
    measures: tuple[str, ...]
    caption: str
    svg: str = field(repr=False)

    def _record(self) -> Record:
        described = {"measures": list(self.measures), "caption": self.caption}
        return {"n_taxa": self.tree.n_tips, "tree": self.tree.newick(), **described}

    @staticmethod
    def _from_files(record: Record, files: Prefix) -> Drawing:
        tree, svg = parse_newick(record["tree"]), read_text(files.path(".svg"))
        return Drawing(tree, tuple(record["measures"]), record["caption"], svg)

    @staticmethod
    def _summarize(record: Record) -> Summary:
        return Summary([("Caption", record["caption"])])

    def _figures(self) -> Mapping[str, str]:
        return {"tree": self.svg}


class DrawJob(Job[DrawOptions, None, Drawing]):
    command = "draw"
    options_class = DrawOptions
    result_class = Drawing
    keeps_log = False
    replaces_its_own = True
    model_name = ""

    def __init__(self, options: DrawOptions, resources: Resources, stack: ExitStack) -> None:
        prefixes = [options.runs] if isinstance(options.runs, str | os.PathLike) else list(options.runs)
        if not prefixes:
            raise InputError("There is nothing to draw. Give the prefix of a finished run.")
        if not isinstance(options.width, int | float) or not _NARROWEST <= options.width <= _WIDEST:
            raise InputError(f"--width is {options.width!r}. Give millimetres, from {_NARROWEST} to {_WIDEST}.")
        self._runs = [load_run_tree(prefix) for prefix in prefixes]
        first = self._runs[0]
        taxa = first.tree.tip_names
        for other in self._runs[1:]:
            if odd := sorted(set(taxa) ^ set(other.tree.tip_names)):
                raise InputError(
                    f"{first.files.text} and {other.files.text} have different taxa ({list_names(odd)}), so their "
                    "branches cannot be matched. Draw each by itself."
                )
        outgroup = first.outgroup if options.outgroup is None else options.outgroup
        outgroup = None if outgroup is None else match_outgroup(outgroup, taxa)
        self._clades = {} if options.clades is None else as_named_clades(options.clades, taxa, any_size=True)
        self._names = {} if options.rename is None else as_renaming(options.rename, taxa)
        self._has_lengths = has_lengths(first.tree)
        tree = first.tree if self._has_lengths else replace(first.tree, lengths=np.ones(len(first.tree.labels)))
        self._tree = root_on_outgroup(tree, outgroup) if outgroup else as_drawn(tree)
        self._supports = _supports(self._tree, self._runs)
        if options.complete_clades and not self._clades:
            raise InputError("--complete-clades has no clades to complete. Give --clades FILE, or drop it.")
        self._broken = set[str]()
        for name, others in _other_descendants(self._tree, self._clades).items():
            if options.complete_clades:
                self._clades[name] += others
            else:
                self._broken.add(name)
                warn(
                    f"{quoted(name)} is not a clade of the figure: its common ancestor also has {list_names(others)}. "
                    "To count them in, add --complete-clades."
                )
        checked = replace(options, runs=prefixes, outgroup=outgroup, width=float(options.width))
        super().__init__(checked, resources, stack)

    @property
    def is_random(self) -> bool:
        return False

    def plan(self) -> None:
        """A figure needs no plan."""

    def run(self, plan: None, context: Context) -> Drawing:
        return self._drawing()

    def _drawing(self) -> Drawing:
        from mlmix.report.drawing_page import caption
        from mlmix.report.paper_figure import draw_for_paper, in_millimetres

        options, first, supports = self.options, self._runs[0], self._supports
        forced = np.zeros(len(first.tree.labels), bool) if first.forced is None else first.forced
        forced = forced[match_branches(self._tree, first.tree)] & (smaller_sides(self._tree) > 1)
        tree = labelled(self._tree, supports, self._names)
        clades = {name: [self._names.get(taxon, taxon) for taxon in taxa] for name, taxa in self._clades.items()}
        unit = first.unit if self._has_lengths and not options.cladogram else None
        self._svg = draw_for_paper(
            tree, supports, forced, clades, broken=self._broken, width=options.width, italic=options.italic, unit=unit
        )
        what = f"{first.what} under {first.model}" if first.model else first.what
        marks = {"has_forced": bool(forced.any()), "has_lengths": unit is not None, "has_broken": bool(self._broken)}
        words = caption(what, self._rooting(), supports, **marks)
        if not self._has_lengths:
            tree = replace(tree, lengths=np.full(len(tree.labels), np.nan))
        return Drawing(tree, tuple(map(name_of_measure, supports)), words, in_millimetres(self._svg))

    def _rooting(self) -> str:
        from mlmix.report.drawing_page import rooting

        return rooting(self._runs[0].tree, self._tree, self.options.outgroup, self._names)

    def digests(self) -> dict[str, str]:
        found = {"runs": digest_all(read_text(path) for path in self.other_inputs())}
        for role, content in ("clades", self._clades), ("rename", self._names):
            found |= {role: digest(repr(content))} if content else {}
        return found

    def other_inputs(self) -> Iterable[str]:
        return [str(run.files.path(RECORD)) for run in self._runs]

    @property
    def title(self) -> str:
        return os.path.basename(self._runs[0].files.text)

    @property
    def default_prefix(self) -> str:
        return f"{self.title}.draw"

    def check_prefix(self, prefix: str) -> None:
        if prefix.lower().endswith((".pdf", ".png", ".svg")):
            warn(f"-o gives a prefix, so the figure is {prefix}.svg. For a PDF, print {prefix}.html from a browser.")

    def suffixes(self) -> list[str]:
        return [".svg", ".tree", *([".html"] if self.options.report else [])]

    def texts(self, result: Drawing, record: Record, notes: Sequence[str]) -> Texts:
        from mlmix.report.drawing_page import drawing_report

        cheap = {".svg": [result.svg], ".tree": [record["tree"], "\n"]}
        return lazily(cheap, lambda: drawing_report(self._svg, self._rooting(), record, self.title, notes))

    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> Drawing:
        return self._drawing()


def _supports(tree: Tree, runs: Sequence[RunTree]) -> dict[str, Floats]:
    """The measures of all runs on this tree's nodes. Those of a later run carry its model, or else its prefix."""
    found: dict[str, Floats] = {}
    is_inner = smaller_sides(tree) > 1
    for run in runs:
        nodes, own = match_branches(tree, run.tree), {key: x for key, x in run.measures.items() if is_written(key)}
        if not own and run is not runs[0]:
            raise InputError(f"{run.files.text} has no supports to add to the figure. Leave it out, or put it first.")
        for measure, values in own.items():
            key = f"{measure} under {run.model}" if run.model and run is not runs[0] else measure
            key = f"{measure} of {run.files.text}" if key in found else key
            found[key] = np.where(is_inner, np.where(nodes < 0, ABSENT, values[nodes]), np.nan)
    return found


def _other_descendants(tree: Tree, clades: Mapping[str, Sequence[str]]) -> dict[str, tuple[str, ...]]:
    """For each group that is not a clade of the rooted tree, the other taxa below its common ancestor."""
    (starts, stops), tips, found = tip_spans(tree), tree.tip_names, {}
    places = {taxon: place for place, taxon in enumerate(tips)}
    for name, taxa in clades.items():
        own = [places[taxon] for taxon in taxa]
        node = np.argmax((starts <= min(own)) & (stops > max(own)))
        if others := sorted(set(tips[starts[node] : stops[node]]) - set(taxa)):
            found[name] = tuple(others)
    return found
