"""Training of mixtures."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from mlmix.data.alphabet import N_STATES
from mlmix.data.sources import Reading
from mlmix.errors import InputError, warn
from mlmix.likelihood.dataset import Dataset
from mlmix.run.checkpoint import NO_CHECKPOINT, Checkpoint
from mlmix.run.checks import check_seed, given_or_drawn
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress
from mlmix.run.resources import Resources
from mlmix.search.budget import Stage, make_pool
from mlmix.search.strategy import EFFORTS
from mlmix.training.classes import copies_of_lg
from mlmix.training.cleaning import Cleaning
from mlmix.training.database import Database, Loader, Member
from mlmix.training.results import TrainedClass, Training
from mlmix.training.settings import Settings, Sources
from mlmix.training.trainer import Trainer, TrainingState, total_log_likelihood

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
    """For a database of so many cells, whose largest alignment this is."""
    stage = Stage(copies_of_lg(n_classes, "matrices").model(fit_weights=True), EFFORTS["fast"], kept=kept)
    many = member.codes.size * resources.threads <= n_cells
    return make_pool(Dataset(member.alignment), [stage], resources, one_thread_each=many)[0]


@dataclass(frozen=True, eq=False)
class TrainJob:
    command: ClassVar[str] = "train"
    database: Database
    validation: Database | None
    class_names: tuple[str, ...]  # those of the labels
    paths: tuple[str, ...]  # of all that was read
    largest: tuple[Member, ...]
    settings: Settings
    cleaning: Cleaning
    seed: int | None
    resources: Resources

    @staticmethod
    @contextmanager
    def loaded(
        sources: Sources,
        settings: Settings,
        cleaning: Cleaning,
        seed: int | None,
        reading: Reading,
        resources: Resources,
    ) -> Iterator[TrainJob]:
        """The job has scratch files until the context ends."""
        seed = check_seed(seed)
        try:
            scratch = tempfile.TemporaryDirectory(prefix="mlmix-", ignore_cleanup_errors=True)
        except OSError as error:
            raise InputError(
                f"Cannot make a scratch folder ({error.strerror}). Set TMPDIR to a writable one."
            ) from None
        with scratch as folder:
            loader = Loader(
                Path(folder), reading, cleaning, lambda member, n: _pool(member, max(n, settings.n_classes), resources)
            )
            database = loader.training(sources.alignments, sources.labels, sources.trees)
            if sources.labels is not None:
                settings = settings.for_labels(loader.class_names, database.n_labelled.tolist())
            validation = None if sources.validate is None else loader.validation(sources.validate)
            names, paths = tuple(loader.class_names), tuple(loader.paths)
            largest = tuple(member for _, member in loader.largest.values())
            yield TrainJob(database, validation, names, paths, largest, settings, cleaning, seed, resources)

    def pool(self) -> Pool:
        n_classes = self.settings.n_classes
        kept = sum(_kept_bytes(each, n_classes) for each in (self.database, self.validation) if each)
        pools = (_pool(each, n_classes, self.resources, self.database.n_cells, kept) for each in self.largest)
        return min(pools, key=lambda pool: (pool.processes, pool.threads))

    def run(self, progress: Progress, pool: Pool, checkpoint: Checkpoint = NO_CHECKPOINT) -> Training:
        seed, settings = given_or_drawn(self.seed), self.settings
        with pool.connected() as pool:
            baseline, final = Trainer(self.database, self.validation, settings, pool, progress).run(seed, checkpoint)
        history, held_out = final.history, self.validation
        failures = {f"{name} (validation)": why for name, why in held_out.failures.items()} if held_out else {}
        notes = [*self.database.notes, *(held_out.notes if held_out else ())]
        last = settings.strategies[-1]
        if len(history) >= settings.iterations and {row["strategy"] for row in history[-settings.iterations :]} == {
            last
        }:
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
        """Those of labels or of a starting model keep their order. Others go from slow to fast, or by weight."""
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
