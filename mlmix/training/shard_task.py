"""The tasks of training: the E-step, and the fitting of trees. Each works through the alignments of one shard."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import repeat
from typing import NamedTuple

import numpy as np

from mlmix._native.topology import Topology
from mlmix._types import Bools, Floats
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.counts import Assignment, Counts, expected_counts
from mlmix.likelihood.dataset import Dataset
from mlmix.likelihood.engine import Engine
from mlmix.likelihood.protocol import Likelihood
from mlmix.likelihood.spectra import decompose
from mlmix.likelihood.workers import Workers
from mlmix.models.mixture import Model
from mlmix.models.partitioned import only
from mlmix.models.values import as_profiles
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.progress import silent
from mlmix.search.fitting import fit_all
from mlmix.search.optimize import MAX_LENGTH, MIN_LENGTH, Ascent, float_error
from mlmix.search.strategy import EFFORTS, Search
from mlmix.search.tree_space import TreeSpace
from mlmix.training.database import Member, unpack_members

# The tolerance of a fit, in the log-likelihood of one alignment.
_TOLERANCE = 0.01
# The least weight of a class in one alignment. A lighter class would need many steps to come back.
_LEAST_WEIGHT = 1e-6
# A sampled E-step draws among the terms whose posterior is below this.
_SAMPLED_BELOW = 0.1
# After a step that gains less than this for each site, an alignment skips its next one.
_SMALL_GAIN = 0.002


def _likeliest_rate(posteriors: Floats) -> Bools:
    return np.arange(posteriors.shape[1])[:, None] == posteriors.sum(axis=0).argmax(axis=0)


def _likeliest_term(posteriors: Floats) -> Bools:
    flat = posteriors.reshape(-1, posteriors.shape[2])
    return (np.arange(len(flat))[:, None] == flat.argmax(axis=0)).reshape(posteriors.shape)


class Strategy(NamedTuple):
    assign: Assignment | None
    labelled: bool = False
    shares_weights: bool = False  # all alignments have the same weights
    hard_classes: bool = False  # each site is assigned to a single class


# Le et al. 2008, sections 4 and 5.
STRATEGIES = {
    "supervised": Strategy(_likeliest_rate, labelled=True, shares_weights=True, hard_classes=True),
    "mixed": Strategy(_likeliest_rate, shares_weights=True),
    "map": Strategy(_likeliest_term, hard_classes=True),
    "em": Strategy(None),
}


def _state(model: Model, tree: BinaryTree) -> State:
    """Pack one alignment's fit.

    Lengths are divided by the mixture's mean rate, so that new classes or weights leave each process as it was.
    """
    lengths = tree.lengths / model.mean_rate
    alpha = np.array([model.site_rates.alpha])
    return {"ends": tree.topology.ends, "lengths": lengths, "alphas": alpha, "weights": model.weights[None]}


def _joined(states: Sequence[State]) -> State:
    """Join the fits of a shard's alignments. A few long arrays are quicker to send and save than many short ones."""
    sizes = np.array([len(state["lengths"]) for state in states])
    return {key: np.concatenate([state[key] for state in states]) for key in states[0]} | {"sizes": sizes}


def _parted(fits: State) -> Iterator[State]:
    stops = np.cumsum(fits["sizes"])[:-1]
    columns = np.split(fits["ends"], 2 * stops), np.split(fits["lengths"], stops), fits["alphas"], fits["weights"]
    return (dict(zip(("ends", "lengths", "alpha", "weights"), row, strict=True)) for row in zip(*columns, strict=True))


def _step_and_expect(engine: Engine, tree: BinaryTree, assign: Assignment | None) -> tuple[Engine, BinaryTree, Counts]:
    """Take one step in an alignment's own parameters, and compute its expected counts there.

    The counts come with a likelihood, which tells whether the step gained. If it lost, a shorter step is tried, and
    finally none.
    """
    ascent = Ascent(engine.stepping_weights(), tree, with_model=True)
    start = ascent.evaluate()
    exact_start = cache(lambda: start.fitted.likelihood.with_precision(single=False).log_likelihood(start.fitted.tree))
    for likelihood, stepped_tree in ascent.blind_steps(start):
        assert isinstance(likelihood, Engine)
        stepped = likelihood, stepped_tree
        counts = expected_counts(*stepped, assign)
        if counts.log_likelihood > start.value + 2 * ascent.rounding(start) or counts.log_likelihood >= exact_start():
            break
    return *stepped, counts


def _step_and_estimate(engine: Engine, tree: BinaryTree, *, rests: bool) -> tuple[Engine, BinaryTree, Counts, bool]:
    """Do the same on a sample of the terms. The counts come with the whole likelihood from before the step.

    An alignment that `rests` takes no step. The last value says whether it rests next time, for having gained little.
    """
    surrogate, before = engine.surrogate(tree, _SAMPLED_BELOW)
    steps: Iterable[tuple[Likelihood, BinaryTree]] = [(surrogate, tree)]
    if not rests:
        ascent = Ascent(surrogate.stepping_weights(), tree, with_model=True)
        steps = ascent.blind_steps(ascent.evaluate())
    for likelihood, stepped_tree in steps:
        assert isinstance(likelihood, Engine)
        stepped = likelihood, stepped_tree
        counts = expected_counts(*stepped)
        if (gain := counts.log_likelihood - before) > -float_error(before):
            break
    rests_next = not rests and gain < _SMALL_GAIN * engine.alignment.n_sites
    return *stepped, counts._replace(log_likelihood=before, assigned_log_likelihood=before), rests_next


@dataclass(frozen=True, eq=False)
class ShardTask:
    """The work on one shard under one model. A pool runs one of its methods on the shard's content."""

    model: Model
    fits: State | None  # of the shard's alignments, from the previous task
    strategy: Strategy = STRATEGIES["em"]
    sampled: bool = False  # whether the E-step works on a sample of the terms

    def _alignments(self, content: bytes, threads: int) -> Iterator[tuple[Member, Engine, BinaryTree | None]]:
        workers = Workers(threads)
        spectra = decompose(self.model.exchangeabilities, self.model.profiles)
        for member, fit in zip(unpack_members(content), _parted(self.fits) if self.fits else repeat({}), strict=False):
            model = self.model
            tree = None
            if fit:
                model = replace(model, site_rates=replace(model.site_rates, alpha=float(fit["alpha"])))
            if fit and "weights" in model.free and len(fit["weights"]) == model.n_classes:
                model = replace(model, weights=as_profiles(fit["weights"], _LEAST_WEIGHT))
            dataset = Dataset(member.alignment, member.labels if self.strategy.labelled else None, workers)
            engine = Engine(dataset, model, single=True, spectra=spectra)
            if fit:
                lengths = np.clip(fit["lengths"] * engine.model.mean_rate, MIN_LENGTH, MAX_LENGTH)
                tree = BinaryTree(Topology(fit["ends"]), lengths)
            yield member, engine, tree

    def e_step(self, content: bytes, threads: int, _: Checkpoint) -> State:
        """Take one step in each alignment's own parameters, and return their fits and their summed expected counts."""
        states = []
        counts = []
        resting = (self.fits or {}).get("rests", repeat(False))
        for (_member, engine, tree), rests in zip(self._alignments(content, threads), resting, strict=False):
            assert tree
            if self.sampled:
                engine, tree, found, rests = _step_and_estimate(engine, tree, rests=rests)
            else:
                engine, tree, found = _step_and_expect(engine, tree, self.strategy.assign)
            states.append(_state(engine.model, tree) | {"rests": np.array([rests])})
            counts.append(found)
        return {"fits": _joined(states), "counts": list(add_up(counts))}

    def score(self, content: bytes, threads: int) -> Floats:
        """Return the log-likelihoods of the sites under the fits, which may come from other sites of the same taxa."""
        scores = []
        for _member, engine, tree in self._alignments(content, threads):
            assert tree
            scores.append(engine.pattern_log_likelihoods(tree)[engine.dataset.site_patterns])
        return np.concatenate(scores)

    def fit(self, seed: Sequence[int] | None, content: bytes, threads: int, checkpoint: Checkpoint) -> State:
        """Optimise each alignment's own parameters. With a seed, also search for its topology, unless that is given."""

        def fit_one(number: int, member: Member, engine: Engine, tree: BinaryTree | None, part: Checkpoint) -> State:
            if member.ends.size and not tree:
                tree = TreeSpace(engine.dataset.alignment).with_lengths(Topology(member.ends))
            if tree and (seed is None or member.ends.size):
                fitted = fit_all(engine, tree, tolerance=_TOLERANCE, checkpoint=part)
            else:
                rng = np.random.default_rng([*(seed or ()), number])
                fitted = Search(engine, TreeSpace(engine.alignment), EFFORTS["fast"], rng, silent, part).run(tree)
            exact = fitted.likelihood.widened().with_precision(single=False).log_likelihood(fitted.tree)
            return _state(only(fitted.likelihood.model), fitted.tree) | {"log_likelihoods": np.array([exact])}

        states = [
            checkpoint.state_of("alignment", partial(fit_one, number, *each))
            for number, each in enumerate(self._alignments(content, threads))
        ]
        return {"fits": _joined(states)}


def add_up(counts: Sequence[Sequence[Floats | float]]) -> Counts:
    return Counts._make(sum(column) for column in zip(*counts, strict=True))
