"""`train`: a mixture learnt from a database of alignments."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from itertools import takewhile

import numpy as np

from mlmix.data.alphabet import N_STATES
from mlmix.data.collection import Alignments
from mlmix.data.lines import count
from mlmix.data.text import FilePath
from mlmix.errors import warn
from mlmix.jobs.base.digests import files_read_for, model_digest
from mlmix.jobs.base.job import Context, Job, Texts, lazily
from mlmix.jobs.base.options import ReadingOptions, source
from mlmix.jobs.train_result import Training
from mlmix.likelihood.dataset import Dataset
from mlmix.models.strings import format_model
from mlmix.run.pool import Pool
from mlmix.run.prefix import Prefix
from mlmix.run.record import Record, digest
from mlmix.run.resources import Resources
from mlmix.run.scratch import scratch_folder
from mlmix.search.budget import Stage, make_pool
from mlmix.search.strategy import EFFORTS
from mlmix.training.classes import copies_of_lg
from mlmix.training.cleaning import Cleaning
from mlmix.training.database import Database, Loader, Member
from mlmix.training.results import TrainedClass, model_text, nexus_text
from mlmix.training.settings import Settings, Sources
from mlmix.training.trainer import Trainer, TrainingState, total_log_likelihood

_REPORT = ".html", ".curves.svg", ".classes.svg", ".matrices.svg"
# The fits under LG, of the best start and of the one in hand, and of the best, the last and the next iteration.
_FITS_AT_ONCE = 6
# A fit has the ends and lengths of two edges for each sequence, and a shard's fits are a few small objects.
_SEQUENCE_BYTES, _SHARD_BYTES = 32, 2500
_CLASS_COUNTS_BYTES = 8 * (N_STATES + 1) ** 2


def _kept_bytes(database: Database, n_classes: int) -> int:
    """The alignments' fits; and the expected counts of all shards, and of the alignments of the shard in hand."""
    n_shards = len(database.shards)
    fits = _SEQUENCE_BYTES * database.n_sequences + 8 * (n_classes + 3) * database.n_alignments
    n_counts = n_shards + database.n_alignments // max(n_shards, 1)
    return _FITS_AT_ONCE * (fits + _SHARD_BYTES * n_shards) + n_counts * n_classes * _CLASS_COUNTS_BYTES


def _pool(member: Member, n_classes: int, resources: Resources, n_cells: int = 0, kept: int = 0) -> Pool:
    """A pool for a database of `n_cells` cells, whose largest alignment is `member`."""
    stage = Stage(copies_of_lg(n_classes, "matrices").model(fit_weights=True), EFFORTS["fast"], kept=kept)
    many = member.codes.size * resources.threads <= n_cells
    return make_pool(Dataset(member.alignment), [stage], resources, one_thread_each=many)[0]


@dataclass(frozen=True, kw_only=True, eq=False)
class TrainOptions(ReadingOptions):
    alignments: Alignments = source(digest="alignments")
    labels: FilePath | None = source(digest="alignments")
    trees: FilePath | None = source(digest="alignments")
    validate: Alignments | None = source(digest="validate")
    classes: int | None
    strategy: str | Sequence[str] | None
    kind: str
    start: FilePath | None
    weights: str | None
    restarts: int
    searches: int | None
    prior: float
    iterations: int
    tolerance: float
    min_taxa: int
    max_taxa: int | None
    min_sites: int
    identity: str | tuple[float, float] | None
    max_gaps: float | None
    redundancy: str | None


class TrainJob(Job[TrainOptions, Pool, Training]):
    """The cleaned alignments are kept in scratch files while the job is open."""

    command = "train"
    options_class = TrainOptions
    result_class = Training

    def __init__(self, options: TrainOptions, resources: Resources, stack: ExitStack) -> None:
        settings = Settings.load(
            Sources(options.alignments, options.validate, options.labels, options.trees),
            options.classes,
            options.strategy,
            options.kind,
            options.start,
            options.restarts,
            options.weights,
            options.searches,
            options.prior,
            options.iterations,
            options.tolerance,
        )
        cleaning = Cleaning.load(
            options.min_taxa,
            options.max_taxa,
            options.min_sites,
            options.identity,
            options.max_gaps,
            options.redundancy,
        )

        def check_memory(member: Member, n_labels: int) -> Pool:
            return _pool(member, max(n_labels, settings.n_classes), resources)

        loader = Loader(scratch_folder(stack), options.reading, cleaning, check_memory)
        self.database = loader.training(options.alignments, options.labels, options.trees)
        if options.labels is not None:
            settings = settings.for_labels(loader.class_names, self.database.n_labelled.tolist())
        if scarcity := settings.too_few_data(self.database.n_sites, self.database.n_changes):
            warn(scarcity)
            self.database.notes = [*self.database.notes, scarcity]
        self.validation = None if options.validate is None else loader.validation(options.validate)
        self.settings = settings
        self.class_names = tuple(loader.class_names)  # those of the labels
        self._paths = tuple(loader.paths)
        self._largest = [member for _, member in loader.largest.values()]
        super().__init__(_canonical(options, settings, cleaning), resources, stack)

    def plan(self) -> Pool:
        n_classes = self.settings.n_classes
        kept = sum(_kept_bytes(each, n_classes) for each in (self.database, self.validation) if each)
        pools = (_pool(each, n_classes, self.resources, self.database.n_cells, kept) for each in self._largest)
        return min(pools, key=lambda pool: (pool.processes, pool.threads))

    def describe(self, plan: Pool) -> list[str]:
        data = f"{count(self.database.n_alignments, 'alignment')} of {count(self.database.n_sites, 'site')}"
        return [f"{count(self.settings.n_classes, 'class', 'classes')} from {data}"]

    def run(self, plan: Pool, context: Context) -> Training:
        seed, settings = context.seed, self.settings
        with plan.connected() as pool:
            trainer = Trainer(self.database, self.validation, settings, pool, context.progress)
            baseline, final = trainer.run(seed, context.checkpoint)
        history, held_out = final.history, self.validation
        failures = {f"{name} (validation)": why for name, why in held_out.failures.items()} if held_out else {}
        notes = [*self.database.notes, *(held_out.notes if held_out else ())]
        last = settings.strategies[-1]
        if sum(1 for _ in takewhile(lambda row: row["strategy"] == last, reversed(history))) >= settings.iterations:
            notes.append(f"The strategy {last} took all its {settings.iterations} iterations, and may gain from more.")
            warn(notes[-1])
        return Training(
            classes=self._classes(final),
            kind=settings.kind,
            fit_weights=settings.fit_weights and settings.n_classes > 1,
            log_likelihood=tuple(row["log_likelihood"] for row in history),
            log_prior=tuple(row["log_prior"] for row in history),
            strategies=tuple(row["strategy"] for row in history),
            validation_gains=tuple(self._gain(row.get("validation"), baseline) for row in history),
            chosen_iteration=final.chosen,
            lg_log_likelihood=total_log_likelihood(baseline.fits),
            n_alignments=self.database.n_alignments,
            n_sites=self.database.n_sites,
            n_validation_alignments=held_out.n_alignments if held_out else 0,
            seed=seed,
            failures=self.database.failures | failures,
            notes=tuple(notes),
        )

    def _gain(self, log_likelihood: float | None, baseline: TrainingState) -> float | None:
        if log_likelihood is None or not self.validation:
            return None
        n_weights = self.validation.n_alignments * (self.settings.n_classes - 1) * self.settings.fit_weights
        return 2 * (log_likelihood - total_log_likelihood(baseline.held_out) - n_weights) / self.validation.n_sites

    def _classes(self, final: TrainingState) -> tuple[TrainedClass, ...]:
        """Classes from labels or from a starting model keep their order. Others go from slow to fast, or by weight."""
        settings, classes = self.settings, final.classes.normalised()
        order = np.arange(settings.n_classes)
        if settings.starts_at_random:
            order = np.lexsort((-classes.weights, classes.rates))
        names = self.class_names or tuple(str(number + 1) for number in np.argsort(order))
        if not isinstance(settings.start, str) and settings.n_classes > 1 and not settings.starts_at_random:
            names = settings.start.class_names
        rows = zip(names, *(values.tolist() for values in classes), strict=True)
        trained = [TrainedClass(name, weight, rate, tuple(pi), tuple(s)) for name, s, pi, rate, weight in rows]
        return tuple(trained[index] for index in order)

    @property
    def model_name(self) -> str:
        return "trained"

    def digests(self) -> dict[str, str]:
        found = {"alignments": digest(self.database.digest, *self.class_names)}
        if self.validation:
            found["validate"] = self.validation.digest
        return found if isinstance(self.settings.start, str) else found | model_digest(self.settings.start)

    def other_inputs(self) -> Iterable[str]:
        start = self.settings.start
        return self._paths if isinstance(start, str) else [*self._paths, *files_read_for(start)]

    def suffixes(self) -> list[str]:
        return [".model", ".nex", *(_REPORT if self.options.report else ())]

    def texts(self, result: Training, record: Record, notes: Sequence[str]) -> Texts:
        def report() -> Mapping[str, str]:
            from mlmix.report.training_page import training_report

            return training_report(result, record, self.title)

        return lazily({".model": model_text(result), ".nex": nexus_text(result)}, report)

    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> Training:
        return Training._from_record(record)


def _canonical(options: TrainOptions, settings: Settings, cleaning: Cleaning) -> TrainOptions:
    """The options with every default filled in, so that two spellings of one run have one identity."""
    return replace(
        options,
        classes=settings.n_classes,
        strategy=",".join(settings.strategies),
        start=settings.start if isinstance(settings.start, str) else format_model(settings.start),
        weights="fitted" if settings.fit_weights else "fixed",
        searches=settings.searches,
        prior=settings.prior,
        tolerance=settings.tolerance,
        **asdict(cleaning),
    )
