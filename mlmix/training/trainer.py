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
from mlmix.run.progress import Progress, Update, silent
from mlmix.training.classes import Classes, classes_of, copies_of_lg, lg, random_classes, split_classes
from mlmix.training.database import Database
from mlmix.training.maximize import Prior, maximize, with_category_rates
from mlmix.training.settings import Settings
from mlmix.training.visits import STRATEGIES, Visit, add_up

# Iterations of a start before it is judged, or before its classes are split again.
_TRIAL = 10
# Convergence is judged on this many iterations, and the validation set is scored as often.
_WINDOW = 5
# Scores on the validation set that fail to beat the best, after which a strategy ends.
_PATIENCE = 2
# Before trees are searched again, the tolerance is so many times as wide.
_ROUGH = 10


@dataclass(frozen=True)
class Stand:
    """Where training stands. Fits are by shard."""

    classes: Classes
    fits: list[State]
    held_out: list[State]
    history: list[State] = field(default_factory=list)  # a row for each iteration
    chosen: int = 0  # the iteration, from 1, that has or has made these classes
    value: float = 0.0  # what that iteration's strategy maximises

    def pack(self) -> State:
        return dict(vars(self))

    @staticmethod
    def unpack(state: State) -> Stand:
        return replace(Stand(**state), classes=Classes(*state["classes"]))


def total_log_likelihood(fits: Sequence[State]) -> float:
    return float(sum(fit["log_likelihoods"].sum() for fit in fits))


class Trainer:
    """Its result depends on the seed, and neither on where tasks run nor on interruptions."""

    def __init__(
        self, database: Database, validation: Database | None, settings: Settings, pool: Pool, progress: Progress
    ) -> None:
        self._database, self._validation, self._settings = database, validation, settings
        self._pool, self._progress = pool, progress
        self._prior = Prior(settings.prior, settings.kind)

    def run(self, seed: int, checkpoint: Checkpoint) -> tuple[Stand, Stand]:
        """The stand under LG, and the last."""
        settings, (first, *later) = self._settings, self._settings.strategies

        def step(work: Callable[..., Stand], *arguments: Any, **options: Any) -> Stand:
            return checkpoint.step("stand", partial(work, *arguments, **options), Stand.pack, Stand.unpack)

        with threadpool_limits(1, "blas"):
            baseline = step(self._plant, seed)
            starts = (step(self._start, baseline, seed, number) for number in range(1, settings.restarts + 1))
            stand = max(starts, key=lambda start: start.value)
            for number in range(2, settings.searches + 1):
                if (left := settings.iterations - len(stand.history)) > 1:
                    stand = step(self._iterate, stand, first, left // 2, tolerance=_ROUGH * settings.tolerance)
                stand = step(self._search, stand, (seed, number))
            for name, most in [
                (first, max(settings.iterations - len(stand.history), 1)),
                *((n, settings.iterations) for n in later),
            ]:
                stand = step(self._iterate, stand, name, most, tolerance=settings.tolerance, last=True)
        return baseline, stand

    def _fit(
        self, stage: str, database: Database, visits: Sequence[Visit], seed: Sequence[int] | None, part: Checkpoint
    ) -> list[State]:
        tasks = {
            f"shard {number}": OnFile(path, partial(visit.fit, seed and (*seed, number)))
            for number, (path, visit) in enumerate(zip(database.shards, visits, strict=True))
        }
        return [outcome["fits"] for outcome in self._pool.run(stage, tasks, self._progress, part)]

    def _plant(self, seed: int, checkpoint: Checkpoint) -> Stand:
        visit = Visit(lg().model(fit_weights=False), None)

        def plant(stage: str, database: Database | None, number: int) -> list[State]:
            part = checkpoint.part("trees")
            return self._fit(stage, database, [visit] * len(database.shards), (seed, number), part) if database else []

        return Stand(lg(), plant("Trees under LG", self._database, 1), plant("Validation trees", self._validation, 0))

    def _visits(self, classes: Classes, fits: Sequence[State], name: str, *, shared: bool = False) -> list[Visit]:
        strategy = STRATEGIES[name]
        model = classes.model(fit_weights=self._settings.fit_weights and not (shared or strategy.shares_weights))
        return [Visit(model, fit, strategy) for fit in fits]

    def _search(self, stand: Stand, seed: Sequence[int], checkpoint: Checkpoint) -> Stand:
        visits = self._visits(stand.classes, stand.fits, self._settings.strategies[0])
        return replace(stand, fits=self._fit("Trees under the mixture", self._database, visits, seed, checkpoint))

    def _start(self, baseline: Stand, seed: int, number: int, checkpoint: Checkpoint) -> Stand:
        """Alignments share their weights at first, so that none drops a class before it has taken shape."""
        settings, rng = self._settings, np.random.default_rng([seed, 0, 0, 0, number])
        n_classes, kind, first = settings.n_classes, settings.kind, settings.strategies[0]

        def tried(stand: Stand, name: str, most: int) -> Stand:
            work = partial(self._iterate, stand, name, most, tolerance=_ROUGH * settings.tolerance, trial=number)
            return checkpoint.step("trial", work, Stand.pack, Stand.unpack)

        if not isinstance(settings.start, str):
            classes = classes_of(settings.start, kind)
        elif settings.start == "random" and n_classes > 1:
            classes = random_classes(n_classes, kind, rng)
        else:
            classes = copies_of_lg(n_classes if settings.start == "labels" else 1, kind)
        stand, most = replace(baseline, classes=classes), min(_TRIAL, settings.iterations // 2)
        while len(stand.classes.rates) < n_classes:
            if stand.classes is not classes or isinstance(settings.start, str):
                stand = tried(stand, "em", _TRIAL if len(stand.classes.rates) > 1 else _WINDOW)
            stand = replace(stand, classes=split_classes(stand.classes, n_classes, kind, rng), history=[])
        return tried(stand, first, most) if settings.starts_at_random else stand

    def _count(self, visits: Sequence[Visit], checkpoint: Checkpoint) -> tuple[list[State], Counts]:
        pairs = enumerate(zip(self._database.shards, visits, strict=True))
        tasks = {f"shard {number}": OnFile(path, visit.count) for number, (path, visit) in pairs}
        outcomes = self._pool.run("", tasks, silent, checkpoint)
        return [outcome["fits"] for outcome in outcomes], add_up([outcome["counts"] for outcome in outcomes])

    def _validated(self, stand: Stand, checkpoint: Checkpoint) -> Stand:
        """The last row gets the log-likelihood of the validation set, under the mixture as users will fit it."""
        assert self._validation
        visits = self._visits(stand.classes, stand.held_out, "em")
        held_out = self._fit("Validating", self._validation, visits, None, checkpoint.part("validation"))
        row = stand.history[-1] | {"validation": total_log_likelihood(held_out)}
        return replace(stand, held_out=held_out, history=[*stand.history[:-1], row])

    def _iterate(
        self,
        stand: Stand,
        name: str,
        most: int,
        checkpoint: Checkpoint,
        *,
        tolerance: float,
        trial: int = 0,
        last: bool = False,
    ) -> Stand:
        """Each M-step goes on in the direction of the last, ever further, until that loses and it starts anew.

        Unless it is the `last` of its strategy, it returns the classes of its final M-step, which are not yet scored.
        """
        strategy, stage = STRATEGIES[name], f"Start {trial}, iteration" if trial else f"Strategy {name}, iteration"
        turn = _Turn(stand, stand.classes, stand.classes, done=most < 1)
        turn = _Turn.unpack(checkpoint.state) if checkpoint.state else turn
        while not turn.done:
            stand, classes = turn.stand, turn.proposed
            fits, counts = self._count(self._visits(classes, stand.fits, name, shared=trial > 0), checkpoint)
            log_prior = self._prior.log_density(classes)
            value = counts.assigned_log_likelihood + log_prior
            if turn.n_in_a_row > 1 and not value >= stand.value:
                turn = replace(turn, proposed=turn.plain, n_in_a_row=0)
            else:
                row = {"strategy": name, "log_likelihood": counts.log_likelihood, "log_prior": log_prior}
                stand = Stand(classes, fits, stand.held_out, [*stand.history, row], len(stand.history) + 1, value)
                self._progress(Update(stage, counts.log_likelihood, stand.chosen))
                values = [*turn.values, value]
                gain = abs(value - values[-1 - _WINDOW]) / _WINDOW if len(values) > _WINDOW else np.inf
                done = len(values) >= most or gain <= tolerance * self._database.n_sites
                turn = replace(turn, stand=stand, values=values, done=done)
                if last and self._validation and (done or len(values) % _WINDOW == 0):
                    turn = turn.judged(self._validated(stand, checkpoint))
                plain = maximize(classes, counts, self._prior)
                if strategy.assign and self._settings.kind == "matrices":
                    plain = with_category_rates(plain, counts) if strategy.hard_classes else plain
                    # Lengths are fitted to the whole mixture, so they alone set the common scale.
                    plain = plain._replace(rates=plain.normalised().rates * (classes.weights @ classes.rates))
                n = 0 if strategy.hard_classes else turn.n_in_a_row
                proposed = plain.beyond(turn.plain, n / (n + 3)) if n else plain
                turn = replace(turn, proposed=proposed, plain=plain, n_in_a_row=n + 1)
            checkpoint.keep(turn.pack())
        return turn.outcome() if last else replace(turn.stand, classes=turn.plain)


@dataclass(frozen=True)
class _Turn:
    stand: Stand
    proposed: Classes
    plain: Classes  # from the last M-step
    done: bool
    n_in_a_row: int = 0  # M-steps since one went too far
    values: list[float] = field(default_factory=list)
    best: Stand | None = None  # on the validation set
    n_worse: int = 0

    def judged(self, stand: Stand) -> _Turn:
        if self.best and stand.history[-1]["validation"] <= self.best.history[-1]["validation"]:
            return replace(self, stand=stand, n_worse=self.n_worse + 1, done=self.done or self.n_worse + 1 >= _PATIENCE)
        return replace(self, stand=stand, best=stand, n_worse=0)

    def outcome(self) -> Stand:
        return replace(self.best, history=self.stand.history) if self.best else self.stand

    def pack(self) -> State:
        return vars(self) | {"stand": self.stand.pack(), "best": self.best and self.best.pack()}

    @staticmethod
    def unpack(state: State) -> _Turn:
        stands: State = {key: state[key] and Stand.unpack(state[key]) for key in ("stand", "best")}
        return replace(_Turn(**state | stands), proposed=Classes(*state["proposed"]), plain=Classes(*state["plain"]))
