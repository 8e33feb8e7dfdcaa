"""Adapts a mixture to one alignment, with its size and the strength of its prior chosen on held-out sites.

Each class learns its profile, its rate and its weight. All matrices are multiplied by one learnt set of factors.
The sites take turns among rival guide trees, so that the classes lean towards none of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlmix._types import Codes, Floats, Ints
from mlmix.models.mixture import Model
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.files import read_scratch
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress, ProgressUpdate, prefixed
from mlmix.training.classes import ClassParameters, classes_of, n_parameters, split_classes
from mlmix.training.database import Database, Member, write_shard
from mlmix.training.maximize import Prior
from mlmix.training.settings import Settings
from mlmix.training.shard_task import ShardTask
from mlmix.training.trainer import Trainer, TrainingState

MOST_CLASSES = 128
# One site in so many is held out.
_HELD_OUT = 5
_STRENGTHS = 16.0, 4.0, 1.0, 0.25
# The iterations after a change of the prior, after a split, and on all the sites at the end.
_FEW_ITERATIONS, _ITERATIONS_A_SPLIT, _LAST_ITERATIONS = 4, 10, 6
# A weaker prior or more classes must gain this much for each held-out site.
_LEAST_GAIN = 0.002
# The learnt mixture must lead the starting one by this many standard errors.
_ERRORS = 2.0


def sizes_to_try(n_classes: int, n_sites: int) -> list[int]:
    """The starting size and its doublings, as far as they have fewer parameters than there are sites."""
    sizes = [n_classes]
    while 2 * sizes[-1] <= MOST_CLASSES:
        sizes.append(2 * sizes[-1])
    return [size for size in sizes if n_parameters(size, "adapted") < n_sites]


class Trial(NamedTuple):
    n_classes: int
    prior: float
    gain: float  # in log-likelihood for each held-out site, over the starting model
    error: float  # the standard error of that


class Adaptation(NamedTuple):
    trials: list[Trial]
    chosen: Trial | None  # None if the starting model is as good
    classes: ClassParameters | None


class _Stage(NamedTuple):
    state: TrainingState
    prior: Prior
    trial: Trial


@dataclass(frozen=True, eq=False)
class Adapter:
    codes: Codes
    guides: Sequence[Ints]  # the ends of each guide tree's edges
    scratch: Path
    threads: int
    progress: Progress

    def run(self, start: Model, seed: int, checkpoint: Checkpoint) -> Adaptation:
        """`start` has four gamma categories. The sites must be enough for some size."""
        rng, n_sites = np.random.default_rng([seed, 13]), self.codes.shape[1]
        order = rng.permutation(n_sites)
        held_out, training = (self._database(sites) for sites in np.split(order, [n_sites // _HELD_OUT]))

        def score(model: Model, fits: State) -> Floats:
            return ShardTask(model, fits).score(read_scratch(held_out.shards[0]), self.threads)

        def fit_start(part: Checkpoint) -> State:
            self.progress(ProgressUpdate("Fitting the starting mixture"))
            return ShardTask(start, None).fit(None, read_scratch(training.shards[0]), self.threads, part)["fits"]

        def tried(state: TrainingState, prior: Prior, n_iterations: int) -> _Stage:
            state = self._iterate(training, state, prior, n_iterations, checkpoint)
            gains = score(state.classes.model(fit_weights=False), state.fits[0]) - of_start
            error = float(gains.std() / np.sqrt(len(gains)))
            trials.append(Trial(len(state.classes.rates), prior.strength, float(gains.mean()), error))
            return _Stage(state, prior, trials[-1])

        fits = checkpoint.state_of("start", fit_start)
        of_start, trials = score(start, fits), list[Trial]()
        centre = classes_of(start, "matrices")
        first = centre._replace(weights=fits["weights"].mean(axis=0)).floored()
        best = tried(TrainingState(first, [fits], []), Prior(_STRENGTHS[0], "adapted", centre), _FEW_ITERATIONS)
        for strength in _STRENGTHS[1:]:
            weaker = tried(best.state, Prior(strength, "adapted", centre), _FEW_ITERATIONS)
            if weaker.trial.gain < best.trial.gain + _LEAST_GAIN:
                break
            best = weaker
        for _ in sizes_to_try(start.n_classes, n_sites)[1:]:
            larger = tried(*_doubled(best, rng), _ITERATIONS_A_SPLIT)
            if larger.trial.gain < best.trial.gain + _LEAST_GAIN:
                break
            best = larger
        if best.trial.gain <= _ERRORS * best.trial.error:
            return Adaptation(trials, None, None)
        final = self._iterate(self._database(order), best.state, best.prior, _LAST_ITERATIONS, checkpoint)
        return Adaptation(trials, best.trial, final.classes.normalised())

    def _database(self, sites: Ints) -> Database:
        """One shard, in which each guide tree has its share of the sites."""
        none, n = np.empty(0, dtype=np.int32), len(self.guides)
        members = [Member(self.codes[:, sites[k::n]], none, ends) for k, ends in enumerate(self.guides)]
        write_shard(path := self.scratch / f"sites{len(sites)}", members)
        return Database([path], n_sites=len(sites))

    def _iterate(
        self, database: Database, state: TrainingState, prior: Prior, n_iterations: int, checkpoint: Checkpoint
    ) -> TrainingState:
        n_classes = len(state.classes.rates)
        settings = Settings(n_classes, ("em",), prior.kind, "split", 1, False, 0, prior.strength, n_iterations, 0.0)
        progress = prefixed(self.progress, f"Learning {n_classes} classes")
        trainer = Trainer(database, None, settings, Pool(self.threads), progress, prior)
        work = partial(trainer.iterate, TrainingState(state.classes, state.fits, []), "em", n_iterations, tolerance=0.0)
        return checkpoint.step("iterations", work, TrainingState.pack, TrainingState.unpack)


def _doubled(stage: _Stage, rng: np.random.Generator) -> tuple[TrainingState, Prior]:
    """Split every class in two, which have its matrix and its prior."""
    classes, prior = stage.state.classes, stage.prior
    parents = np.tile(np.argsort(-classes.weights, kind="stable"), 2)
    centre = ClassParameters(*(values[parents] for values in prior.centre))
    halves = split_classes(classes, len(parents), prior.kind, rng)
    return TrainingState(halves, stage.state.fits, []), Prior(prior.strength, prior.kind, centre)
