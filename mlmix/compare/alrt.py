"""Supports from each inner branch's two NNIs: SH-aLRT (Guindon et al. 2010), aBayes (Anisimova et al. 2011)."""

from __future__ import annotations

from functools import partial
from itertools import accumulate

import numpy as np
from threadpoolctl import threadpool_limits

from mlmix._types import Floats, Ints
from mlmix.compare.rell import resampled_sums
from mlmix.data.splits import match_branches
from mlmix.data.tree import Tree
from mlmix.likelihood.binary_tree import BinaryTree, from_binary, to_binary
from mlmix.likelihood.protocol import Likelihood
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.progress import Progress, ProgressUpdate
from mlmix.search.local_branches import CENTRE, fit_local_branches
from mlmix.search.moves import nni_moves

# Guindon et al. add 0.1 to twice the difference, so that a branch of no length gets no support.
_MARGIN = 0.05
# Stopping short by x puts noise of about sqrt(2x) into the replicates, which must stay well within the margin.
_TOLERANCE = 5e-5
_SUMS_AT_ONCE = 1 << 18


def local_supports(
    likelihood: Likelihood, tree: Tree, n_replicates: int, seed: int, progress: Progress, checkpoint: Checkpoint
) -> tuple[Floats, Floats]:
    """Both supports as proportions, for the branch above each node of a fitted, fully resolved tree."""
    names = likelihood.alignment.names
    binary = to_binary(tree, names).tree
    moves, supports = nni_moves(binary.topology), np.full((2, binary.topology.n_edges), np.nan)
    most = min(likelihood.moves_at_once, _SUMS_AT_ONCE // n_replicates)
    size = 2 * max(1, most // 2)
    with threadpool_limits(1, "blas"):
        for start in range(0, len(moves), size):
            progress(ProgressUpdate("Testing branches", done=start // 2, total=len(moves) // 2))
            batch = moves[start : start + size]
            test = partial(_test, likelihood, binary, batch, n_replicates, seed)
            found = checkpoint.step("branches", test, lambda state: state, lambda state: state)
            supports[:, binary.topology.routes(batch)[0][::2, CENTRE] // 2] = found["sh_alrt"], found["abayes"]
    # Given as lengths, the values are carried from the edges to the nodes.
    sh_alrt, abayes = (from_binary(binary.with_lengths(values), names) for values in supports)
    nodes = match_branches(tree, sh_alrt)
    return sh_alrt.lengths[nodes], abayes.lengths[nodes]


def _test(likelihood: Likelihood, tree: BinaryTree, moves: Ints, n_replicates: int, seed: int, _: Checkpoint) -> State:
    _, local_lengths = fit_local_branches(likelihood.with_precision(single=True), tree, moves, _TOLERANCE)
    counts, n_sites = likelihood.pattern_counts, likelihood.alignment.n_sites
    # A replicate's sites are dealt to the blocks of patterns first, so that no array spans the alignment.
    shares = [own.sum() / n_sites for own in counts]
    dealer = np.random.default_rng([seed, 1])
    rngs = [np.random.default_rng([seed, 2, start]) for start in accumulate(map(len, counts[:-1]), initial=0)]

    def resample(n_draws: Ints, block: int, gains: Floats) -> list[Floats]:
        return [gains @ counts[block], resampled_sums(gains, counts[block], n_draws[:, block], rngs[block])]

    n_supporting = np.zeros(len(moves) // 2)
    size = max(1, _SUMS_AT_ONCE // max(len(moves), len(shares)))
    for done in range(0, n_replicates, size):
        dealt = dealer.multinomial(n_sites, shares, size=min(size, n_replicates - done))
        gains, sums = likelihood.sum_over_pattern_gains(tree, moves, local_lengths, partial(resample, dealt))
        gains = gains.reshape(-1, 2)
        n_supporting += _count_supporting(gains, sums.reshape(len(dealt), -1, 2))
    return {"sh_alrt": n_supporting / n_replicates, "abayes": np.exp(-np.logaddexp(0, np.logaddexp(*gains.T)))}


def _count_supporting(gains: Floats, resampled: Floats) -> Ints:
    """The replicates that support each branch, from its neighbours' gains (branches, 2) and those in each replicate."""
    centred = np.pad(resampled - gains, [(0, 0), (0, 0), (0, 1)])
    centred.sort(axis=2)
    return np.sum(-gains.max(axis=1) > centred[..., 2] - centred[..., 1] + _MARGIN, axis=0)
