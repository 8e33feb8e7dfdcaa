"""The loop of Le, Lartillot & Gascuel (2008, sections 4 and 5) around accelerated EM."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mlmix.likelihood.counts import Counts
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.pool import OnFile, Pool
from mlmix.run.progress import Progress, ProgressUpdate, silent
from mlmix.training.classes import ClassParameters, classes_of, copies_of_lg, lg, random_classes, split_classes
from mlmix.training.database import Database
from mlmix.training.maximize import Prior, maximize, with_category_rates
from mlmix.training.settings import Settings
from mlmix.training.shard_task import STRATEGIES, ShardTask, add_up

# The iterations that a start gets before it is compared with others, or before its classes are split again.
_TRIAL = 10
# Convergence is judged on this many iterations, and the validation set is scored as often.
_WINDOW = 5
# A strategy ends after this many scores on the validation set that fail to beat its best.
_PATIENCE = 2
# The tolerance is this many times as wide while the trees are still to be searched again.
_ROUGH = 10
# With fewer sites, the noise of a sampled E-step would soon outweigh its gains.
_FEWEST_TO_SAMPLE = 3000
# The name under which checkpoints hold a TrainingState. It is part of their format.
_STORED_STATE = "stand"


@dataclass(frozen=True)
class TrainingState:
    """The classes so far, with the alignments' own parameters under them.

    `fits` has an entry for each shard of the training set, and `held_out` one for each shard of the validation set.
    """

    classes: ClassParameters
    fits: list[State]
    held_out: list[State]
    history: list[State] = field(default_factory=list)  # a row for each iteration
    chosen: int = 0  # the iteration, from 1, that scored these classes or whose M-step made them
    value: float = 0.0  # what that iteration's strategy maximises

    def pack(self) -> State:
        return dict(vars(self))

    @staticmethod
    def unpack(state: State) -> TrainingState:
        return replace(TrainingState(**state), classes=ClassParameters(*state["classes"]))


def total_log_likelihood(fits: Sequence[State]) -> float:
    return float(sum(fit["log_likelihoods"].sum() for fit in fits))


class Trainer:
    """Runs the training. Its result depends on the seed, and neither on where tasks run nor on interruptions."""

    def __init__(
        self,
        database: Database,
        validation: Database | None,
        settings: Settings,
        pool: Pool,
        progress: Progress,
        prior: Prior | None = None,
    ) -> None:
        self._database = database
        self._validation = validation
        self._settings = settings
        self._pool = pool
        self._progress = progress
        self._prior = prior or Prior(settings.prior, settings.kind)

    def run(self, seed: int, checkpoint: Checkpoint) -> tuple[TrainingState, TrainingState]:
        """Return the baseline state under LG, and the final state."""
        settings = self._settings
        first, *later = self._settings.strategies

        def step(work: Callable[..., TrainingState], *arguments: Any, **options: Any) -> TrainingState:
            return checkpoint.step(
                _STORED_STATE, partial(work, *arguments, **options), TrainingState.pack, TrainingState.unpack
            )

        with threadpool_limits(1, "blas"):
            baseline = step(self._fit_baseline, seed)
            starts = (step(self._start, baseline, seed, number) for number in range(1, settings.restarts + 1))
            current = max(starts, key=lambda start: start.value)
            for number in range(2, settings.searches + 1):
                if (left := settings.iterations - len(current.history)) > 1:
                    current = step(self.iterate, current, first, left // 2, tolerance=_ROUGH * settings.tolerance)
                current = step(self._search, current, (seed, number))
            schedule = [(first, max(settings.iterations - len(current.history), 1))]
            schedule += [(name, settings.iterations) for name in later]
            for name, most in schedule:
                current = step(self.iterate, current, name, most, tolerance=settings.tolerance, last=True)
        return baseline, current

    def _fit(
        self,
        stage: str,
        database: Database,
        shard_tasks: Sequence[ShardTask],
        seed: Sequence[int] | None,
        part: Checkpoint,
    ) -> list[State]:
        tasks = {
            f"shard {number}": OnFile(path, partial(task.fit, seed and (*seed, number)))
            for number, (path, task) in enumerate(zip(database.shards, shard_tasks, strict=True))
        }
        return [outcome["fits"] for outcome in self._pool.run(stage, tasks, self._progress, part)]

    def _fit_baseline(self, seed: int, checkpoint: Checkpoint) -> TrainingState:
        """Fit a tree to every alignment under LG+G4."""
        task = ShardTask(lg().model(fit_weights=False), None)

        def fit_trees(stage: str, database: Database | None, number: int) -> list[State]:
            part = checkpoint.part("trees")
            return self._fit(stage, database, [task] * len(database.shards), (seed, number), part) if database else []

        return TrainingState(
            lg(), fit_trees("Trees under LG", self._database, 1), fit_trees("Validation trees", self._validation, 0)
        )

    def _shard_tasks(
        self, classes: ClassParameters, fits: Sequence[State], name: str, *, shared: bool = False, sampled: bool = False
    ) -> list[ShardTask]:
        strategy = STRATEGIES[name]
        model = classes.model(fit_weights=self._settings.fit_weights and not (shared or strategy.shares_weights))
        return [ShardTask(model, fit, strategy, sampled) for fit in fits]

    def _search(self, current: TrainingState, seed: Sequence[int], checkpoint: Checkpoint) -> TrainingState:
        shard_tasks = self._shard_tasks(current.classes, current.fits, self._settings.strategies[0])
        return replace(
            current, fits=self._fit("Trees under the mixture", self._database, shard_tasks, seed, checkpoint)
        )

    def _start(self, baseline: TrainingState, seed: int, number: int, checkpoint: Checkpoint) -> TrainingState:
        """Make one start, and give it its trial iterations.

        Alignments share their weights during them, so that none drops a class before that class has taken shape.
        """
        settings = self._settings
        rng = np.random.default_rng([seed, 0, 0, 0, number])
        n_classes = settings.n_classes
        kind = settings.kind
        first = settings.strategies[0]

        def tried(current: TrainingState, name: str, most: int) -> TrainingState:
            work = partial(self.iterate, current, name, most, tolerance=_ROUGH * settings.tolerance, trial=number)
            return checkpoint.step("trial", work, TrainingState.pack, TrainingState.unpack)

        if not isinstance(settings.start, str):
            classes = classes_of(settings.start, kind)
        elif settings.start == "random" and n_classes > 1:
            classes = random_classes(n_classes, kind, rng)
        else:
            classes = copies_of_lg(n_classes if settings.start == "labels" else 1, kind)
        current = replace(baseline, classes=classes)
        most = min(_TRIAL, settings.iterations // 2)
        while len(current.classes.rates) < n_classes:
            if current.classes is not classes or isinstance(settings.start, str):
                current = tried(current, "em", _TRIAL if len(current.classes.rates) > 1 else _WINDOW)
            current = replace(current, classes=split_classes(current.classes, n_classes, kind, rng), history=[])
        return tried(current, first, most) if settings.starts_at_random else current

    def _e_step(self, shard_tasks: Sequence[ShardTask], checkpoint: Checkpoint) -> tuple[list[State], Counts]:
        pairs = enumerate(zip(self._database.shards, shard_tasks, strict=True))
        tasks = {f"shard {number}": OnFile(path, task.e_step) for number, (path, task) in pairs}
        outcomes = self._pool.run("", tasks, silent, checkpoint)
        return [outcome["fits"] for outcome in outcomes], add_up([outcome["counts"] for outcome in outcomes])

    def _validated(self, current: TrainingState, checkpoint: Checkpoint) -> TrainingState:
        """Add the validation set's log-likelihood to the history's last row, under the mixture as users will fit it."""
        assert self._validation
        shard_tasks = self._shard_tasks(current.classes, current.held_out, "em")
        held_out = self._fit("Validating", self._validation, shard_tasks, None, checkpoint.part("validation"))
        row = current.history[-1] | {"validation": total_log_likelihood(held_out)}
        return replace(current, held_out=held_out, history=[*current.history[:-1], row])

    def iterate(
        self,
        current: TrainingState,
        name: str,
        most: int,
        checkpoint: Checkpoint,
        *,
        tolerance: float,
        trial: int = 0,
        last: bool = False,
    ) -> TrainingState:
        """Run up to `most` iterations of a strategy, with momentum.

        Each M-step is extrapolated in the direction of the last one, further each time. When that loses, the plain
        M-step is taken instead and the momentum starts from zero.

        E-steps of `em` work on a sample of the terms until a plain M-step loses. The `last` run ends on exact ones.

        Unless this is the `last` run of its strategy, it returns the classes of its final M-step, which are not yet
        scored.
        """
        strategy = STRATEGIES[name]
        stage = f"Start {trial}, iteration" if trial else f"Strategy {name}, iteration"
        may_sample = name == "em" and self._database.n_sites >= _FEWEST_TO_SAMPLE
        loop = _LoopState(current, current.classes, current.classes, done=most < 1, sampled=may_sample)
        loop = _LoopState.unpack(checkpoint.state) if checkpoint.state else loop
        while not loop.done:
            current = loop.current
            classes = loop.proposed
            sampled = loop.sampled and not (last and len(loop.values) + 1 >= most)
            tasks = self._shard_tasks(classes, current.fits, name, shared=trial > 0, sampled=sampled)
            fits, counts = self._e_step(tasks, checkpoint)
            log_prior = self._prior.log_density(classes)
            value = counts.assigned_log_likelihood + log_prior
            if loop.n_in_a_row > 1 and not value >= current.value:
                loop = replace(loop, proposed=loop.plain, n_in_a_row=0)
            elif sampled and loop.values and not value >= current.value:
                loop = replace(loop, proposed=current.classes, n_in_a_row=0, sampled=False)
            else:
                row = {"strategy": name, "log_likelihood": counts.log_likelihood, "log_prior": log_prior}
                current = TrainingState(
                    classes, fits, current.held_out, [*current.history, row], len(current.history) + 1, value
                )
                self._progress(ProgressUpdate(stage, counts.log_likelihood, current.chosen))
                values = [*loop.values, value]
                gain = abs(value - values[-1 - _WINDOW]) / _WINDOW if len(values) > _WINDOW else np.inf
                done = len(values) >= most or gain <= tolerance * self._database.n_sites
                if done and sampled and last:
                    done, loop = False, replace(loop, sampled=False)
                loop = replace(loop, current=current, values=values, done=done)
                if last and self._validation and (done or len(values) % _WINDOW == 0):
                    loop = loop.judged(self._validated(current, checkpoint))
                plain = maximize(classes, counts, self._prior)
                if strategy.assign and self._settings.kind == "matrices":
                    if strategy.hard_classes:
                        plain = with_category_rates(plain, counts)
                    # Lengths are fitted to the whole mixture, so they alone set the common scale.
                    plain = plain._replace(rates=plain.normalised().rates * (classes.weights @ classes.rates))
                n = 0 if strategy.hard_classes else loop.n_in_a_row
                proposed = plain.extrapolated(loop.plain, n / (n + 3)) if n else plain
                loop = replace(loop, proposed=proposed, plain=plain, n_in_a_row=n + 1)
            checkpoint.keep(loop.pack())
        return loop.outcome() if last else replace(loop.current, classes=loop.plain)


@dataclass(frozen=True)
class _LoopState:
    """What `Trainer.iterate` keeps in the checkpoint after each iteration."""

    current: TrainingState
    proposed: ClassParameters
    plain: ClassParameters  # from the last M-step, without extrapolation
    done: bool
    n_in_a_row: int = 0  # M-steps since an extrapolation last went too far
    values: list[float] = field(default_factory=list)
    best: TrainingState | None = None  # the state that scored best on the validation set
    n_worse: int = 0
    sampled: bool = False  # whether the next E-step works on a sample of the terms

    def judged(self, current: TrainingState) -> _LoopState:
        if self.best and current.history[-1]["validation"] <= self.best.history[-1]["validation"]:
            return replace(
                self, current=current, n_worse=self.n_worse + 1, done=self.done or self.n_worse + 1 >= _PATIENCE
            )
        return replace(self, current=current, best=current, n_worse=0)

    def outcome(self) -> TrainingState:
        return replace(self.best, history=self.current.history) if self.best else self.current

    def pack(self) -> State:
        packed = vars(self) | {"best": self.best and self.best.pack()}
        del packed["current"]
        return {_STORED_STATE: self.current.pack()} | packed

    @staticmethod
    def unpack(state: State) -> _LoopState:
        values = dict(state)
        current = TrainingState.unpack(values.pop(_STORED_STATE))
        values["best"] = state["best"] and TrainingState.unpack(state["best"])
        values["proposed"] = ClassParameters(*state["proposed"])
        values["plain"] = ClassParameters(*state["plain"])
        return _LoopState(current, **values)
