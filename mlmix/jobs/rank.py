"""`rank`: models compared by AIC, on one alignment or many."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

from mlmix._defaults import Effort
from mlmix.data.collection import Alignments
from mlmix.data.lines import count
from mlmix.data.sources import TreeSource, as_tree, source_name
from mlmix.data.taxa import with_matched_taxa
from mlmix.data.text import FilePath
from mlmix.data.tree import Tree
from mlmix.errors import InputError
from mlmix.jobs.base.digests import files_read_for, model_digest, tree_digest
from mlmix.jobs.base.job import Context, Job, Texts, lazily
from mlmix.jobs.base.options import MODEL, ReadingOptions, not_a_setting, source
from mlmix.jobs.trees.entries import Entries, load_candidates, load_entries
from mlmix.jobs.trees.ranker import Ranker
from mlmix.jobs.trees.ranking import Ranking
from mlmix.run.checks import check_effort
from mlmix.run.pool import Pool
from mlmix.run.prefix import Prefix
from mlmix.run.record import Record, digest_all
from mlmix.run.resources import Resources
from mlmix.run.tables import table

_REPORT = ".html", ".gains.svg", ".counts.svg"


@dataclass(frozen=True, kw_only=True, eq=False)
class RankOptions(ReadingOptions):
    alignments: Alignments = source(digest="alignments")
    tree: TreeSource | None = source(digest="tree")
    reference: FilePath = not_a_setting(MODEL)
    models: str | Iterable[FilePath]
    fixed_topology: bool
    effort: Effort | None


class RankJob(Job[RankOptions, Pool, Ranking]):
    command = "rank"
    options_class = RankOptions
    result_class = Ranking

    def __init__(self, options: RankOptions, resources: Resources, stack: ExitStack) -> None:
        if options.tree is not None and options.effort is not None:
            raise InputError("With --tree nothing is searched, so --effort has no use. Drop one of them.")
        options.reading.check_prune(options.tree)
        candidates = load_candidates(options.models, options.reference)
        effort = check_effort(options.effort or "default")
        entries = load_entries(options.alignments, options.reading)
        if options.tree is None:
            ranker = Ranker(entries, candidates, None, effort, bool(options.fixed_topology), resources).within_memory()
        else:
            ranker = Ranker(
                entries, candidates, _common_tree(options.tree, entries, options.prune), None, True, resources
            )
        self._ranker = ranker
        others = [candidate.text for candidate in candidates[1:]]
        checked = replace(options, models=others, fixed_topology=ranker.fixed_topology, effort=ranker.effort)
        super().__init__(checked, resources, stack)

    def plan(self) -> Pool:
        return self._ranker.pool()

    def describe(self, plan: Pool) -> list[str]:
        ranker = self._ranker
        return [f"{count(len(ranker.candidates), 'model')} on {count(len(ranker.entries.loaded), 'alignment')}"]

    def run(self, plan: Pool, context: Context) -> Ranking:
        return self._ranker.run(context.seed, plan, context.progress, context.checkpoint)

    @property
    def model_name(self) -> str:
        return self._ranker.candidates[0].text

    def digests(self) -> dict[str, str]:
        ranker = self._ranker
        texts = (text for entry in ranker.entries.loaded for text in (entry.name, entry.alignment.fasta()))
        models = model_digest(*(candidate.model for candidate in ranker.candidates))
        return {"alignments": digest_all(texts), **models, **tree_digest(ranker.tree)}

    def other_inputs(self) -> Iterable[str]:
        yield from (entry.path for entry in self._ranker.entries.loaded if entry.path)
        yield from (path for candidate in self._ranker.candidates for path in files_read_for(candidate.model))

    def suffixes(self) -> list[str]:
        return [".tsv", ".trees", *(_REPORT if self.options.report else ())]

    def texts(self, result: Ranking, record: Record, notes: Sequence[str]) -> Texts:
        def report() -> Mapping[str, str]:
            from mlmix.report.pages import ranking_report

            return ranking_report(result, self._ranker.candidates, record, self.title)

        fits = record["fits"]
        return lazily({".tsv": table(fits, without=["tree"]), ".trees": (fit["tree"] + "\n" for fit in fits)}, report)

    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> Ranking:
        return Ranking._from_record(record)


def _common_tree(tree: TreeSource, entries: Entries, prune: bool) -> Tree:
    """The given tree, with the taxa of all the alignments."""
    first = entries.loaded[0]
    names = first.alignment.names
    if prune:
        names = tuple(dict.fromkeys(name for entry in entries.loaded for name in entry.alignment.names))
    elif other := next((entry for entry in entries.loaded if set(entry.alignment.names) != set(names)), None):
        raise InputError(
            f"{first.name} and {other.name} have different taxa, so one tree cannot serve both. "
            "Add --prune to fit each on its part of the tree, or use --fixed-topology in place of --tree."
        )
    return with_matched_taxa(as_tree(tree), names, source_name(tree, "tree"), prune=prune)
