"""Supports from each inner branch's two interchanges: SH-aLRT (Guindon et al. 2010), aBayes (Anisimova et al. 2011)."""

from __future__ import annotations

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from mlmix._types import Floats, Ints
from mlmix.compare.rell import resampled_sums
from mlmix.data.splits import match_branches
from mlmix.data.tree import Tree
from mlmix.likelihood.binary_tree import BinaryTree, from_binary, to_binary
from mlmix.likelihood.dataset import Part
from mlmix.likelihood.engine import QUARTET, Engine, outputs_at_once
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.progress import Progress, Update
from mlmix.search.candidates import CENTRE, fit_quartets, interchanges

# Guindon et al. add 0.1 to twice the difference, so that a branch of no length gets no support.
_MARGIN = 0.05
# Stopping short by x puts noise of about sqrt(2x) into the replicates, which must stay well within the margin.
_TOLERANCE = 5e-5
_SUMS_AT_ONCE = 1 << 18


def local_supports(
    engine: Engine, tree: Tree, n_replicates: int, seed: int, progress: Progress, checkpoint: Checkpoint
) -> tuple[Floats, Floats]:
    """Both supports as shares of one, for the branch above each node of a fitted, fully resolved tree."""
    names = engine.dataset.alignment.names
    binary = to_binary(tree, names).tree
    moves, supports = interchanges(binary.topology), np.full((2, binary.topology.n_edges), np.nan)
    most = min(outputs_at_once(engine.parts[0].span.stop) // (1 + QUARTET), _SUMS_AT_ONCE // n_replicates)
    size = 2 * max(1, most // 2)
    with threadpool_limits(1, "blas"):
        for start in range(0, len(moves), size):
            progress(Update("Testing branches", done=start // 2, total=len(moves) // 2))
            batch = moves[start : start + size]
            test = partial(_test, engine, binary, batch, n_replicates, seed)
            found = checkpoint.step("branches", test, lambda state: state, lambda state: state)
            supports[:, binary.topology.routes(batch)[0][::2, CENTRE] // 2] = found["sh_alrt"], found["abayes"]
    # Values ride on the lengths from the edges to the nodes.
    sh_alrt, abayes = (from_binary(binary.with_lengths(values), names) for values in supports)
    nodes = match_branches(tree, sh_alrt)
    return sh_alrt.lengths[nodes], abayes.lengths[nodes]


def _test(engine: Engine, tree: BinaryTree, moves: Ints, n_replicates: int, seed: int, _: Checkpoint) -> State:
    quartets = fit_quartets(engine.with_precision(single=True), tree, moves, _TOLERANCE)
    counts, n_sites = engine.dataset.counts, engine.dataset.alignment.n_sites
    site_gains = engine.quartet_site_gains(tree, moves, quartets)
    # A replicate's sites are dealt to the parts first, so that no array spans the alignment.
    shares = [counts[part.span].sum() / n_sites for part in engine.parts]
    dealer, starts = np.random.default_rng([seed, 1]), [part.span.start for part in engine.parts]
    rngs = {start: np.random.default_rng([seed, 2, start]) for start in starts}

    def resample(n_draws: dict[int, Ints], part: Part) -> list[Floats]:
        gains, own, start = site_gains(part), counts[part.span], part.span.start
        return [gains @ own, resampled_sums(gains, own, n_draws[start], rngs[start])]

    n_supporting, size = np.zeros(len(moves) // 2), max(1, _SUMS_AT_ONCE // max(len(moves), len(shares)))
    for done in range(0, n_replicates, size):
        dealt = dealer.multinomial(n_sites, shares, size=min(size, n_replicates - done))
        gains, sums = engine.total(partial(resample, dict(zip(starts, dealt.T, strict=True))))
        gains = gains.reshape(-1, 2)
        n_supporting += _count_supporting(gains, sums.reshape(len(dealt), -1, 2))
    return {"sh_alrt": n_supporting / n_replicates, "abayes": np.exp(-np.logaddexp(0, np.logaddexp(*gains.T)))}


def _count_supporting(gains: Floats, resampled: Floats) -> Ints:
    """The replicates that support each branch, from its neighbours' gains (branches, 2) and those in each replicate."""
    centred = np.pad(resampled - gains, [(0, 0), (0, 0), (0, 1)])
    centred.sort(axis=2)
    return np.sum(-gains.max(axis=1) > centred[..., 2] - centred[..., 1] + _MARGIN, axis=0)
