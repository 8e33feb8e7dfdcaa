"""Supports from each inner branch's two NNIs: SH-aLRT (Guindon et al. 2010), aBayes (Anisimova et al. 2011)."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import accumulate

import numpy as np
from threadpoolctl import threadpool_limits

from mlmix._types import Floats, Ints
from mlmix.compare.rell import resampled_sums
from mlmix.data.splits import match_branches
from mlmix.data.tree import Tree
from mlmix.likelihood.binary_tree import BinaryTree, from_binary, to_binary
from mlmix.likelihood.protocol import N_LOCAL_BRANCHES, Likelihood
from mlmix.likelihood.resampling import deal_sites
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.progress import Progress, ProgressUpdate
from mlmix.search.local_branches import CENTRE, fit_local_branches
from mlmix.search.moves import nni_moves
from mlmix.search.tiers import Tiers, make_tiers

# Guindon et al. add 0.1 to twice the difference, so that a branch of no length gets no support.
_MARGIN = 0.05
# Stopping short by x puts noise of about sqrt(2x) into the replicates, which must stay well within the margin.
_TOLERANCE = 5e-5
# A fit may also stop short by this proportion of an NNI's loss, since the replicates' spread grows with that.
_RELATIVE_TOLERANCE = 2e-4
_ROUGH_TOLERANCE, _ROUGH_RELATIVE_TOLERANCE = 0.1, 0.02
# No replicate can move a branch that leads both its NNIs by this many standard errors, and by this much besides. The
# second keeps aBayes within 1e-8 of one.
_SURE_ERRORS, _SURE_LEAD = 5.5, 20.0
# aBayes needs the gain of an NNI above this to three decimals, so its branch is tested under the whole model.
_CLOSE_GAIN = -10.0
_SUMS_AT_ONCE = 1 << 18


def local_supports(
    likelihood: Likelihood, tree: Tree, n_replicates: int, seed: int, progress: Progress, checkpoint: Checkpoint
) -> tuple[Floats, Floats]:
    """Both supports as proportions, for the branch above each node of a fitted, fully resolved tree."""
    names = likelihood.alignment.names
    binary = to_binary(tree, names).tree
    moves = nni_moves(binary.topology)
    pairs, edges = moves.reshape(-1, 2, 2), binary.topology.routes(moves)[0][::2, CENTRE] // 2
    supports, lengths = np.full((2, binary.topology.n_edges), np.nan), np.empty((len(pairs), 2, N_LOCAL_BRANCHES))
    in_doubt = np.zeros(len(pairs), dtype=bool)
    tiers = cache(partial(make_tiers, likelihood, binary))

    def steps(
        stage: str, branches: Ints, most_moves: int, work: Callable[[Ints], State]
    ) -> Iterator[tuple[Ints, State]]:
        size = max(1, most_moves // 2)
        for start in range(0, len(branches), size):
            progress(ProgressUpdate(stage, done=start, total=len(branches)))
            batch = branches[start : start + size]
            part = checkpoint.part(f"{stage} {zlib.crc32(batch.astype('<i4').tobytes()):08x}")
            if (found := part.state) is None:
                part.keep(found := work(batch))
            yield batch, found

    def screen(batch: Ints) -> State:
        return _screen(tiers().rough, binary, pairs[batch].reshape(-1, 2))

    def test(batch: Ints) -> State:
        own = pairs[batch].reshape(-1, 2)
        return _fit_and_test(likelihood, tiers(), binary, own, lengths[batch].reshape(len(own), -1), n_replicates, seed)

    supports[:, edges] = 1.0
    # Version 0.1.0 tested every branch in order, so its checkpoints hold the supports of the first so many.
    n_stored = 0
    while stored := checkpoint.part("branches").state:
        supports[:, edges[n_stored : n_stored + len(stored["abayes"])]] = stored["sh_alrt"], stored["abayes"]
        n_stored += len(stored["abayes"])
    with threadpool_limits(1, "blas"):
        for batch, found in steps(
            "Screening branches", np.arange(n_stored, len(pairs)), likelihood.moves_at_once, screen
        ):
            in_doubt[batch], lengths[batch] = found["in_doubt"], found["lengths"].reshape(len(batch), 2, -1)
        most = min(likelihood.moves_at_once, _SUMS_AT_ONCE // n_replicates)
        for batch, found in steps("Testing branches", np.flatnonzero(in_doubt), most, test):
            supports[:, edges[batch]] = found["sh_alrt"], found["abayes"]
    # Given as lengths, the values are carried from the edges to the nodes.
    sh_alrt, abayes = (from_binary(binary.with_lengths(values), names) for values in supports)
    nodes = match_branches(tree, sh_alrt)
    return sh_alrt.lengths[nodes], abayes.lengths[nodes]


def _screen(rough: Likelihood, tree: BinaryTree, moves: Ints) -> State:
    """Fit the NNIs roughly, and find the branches that some replicate may move."""
    gains, lengths = fit_local_branches(rough, tree, moves, _ROUGH_TOLERANCE, relative=_ROUGH_RELATIVE_TOLERANCE)
    counts = rough.pattern_counts

    def squares(block: int, gains: Floats) -> list[Floats]:
        first, second = gains[::2], gains[1::2]
        return [np.stack([first, second, first - second]) ** 2 @ counts[block]]

    # The sums of squares are not centred, so they overstate the variances a little.
    errors = np.sqrt(rough.sum_over_pattern_gains(tree, moves, lengths, squares)[0].max(axis=0))
    leads = -gains.reshape(-1, 2).max(axis=1)
    return {"in_doubt": ~(leads > _SURE_ERRORS * errors + _SURE_LEAD), "lengths": lengths}


def _fit_and_test(
    whole: Likelihood, tiers: Tiers, tree: BinaryTree, moves: Ints, start: Floats, n_replicates: int, seed: int
) -> State:
    fit = partial(fit_local_branches, tree=tree, tolerance=_TOLERANCE, relative=_RELATIVE_TOLERANCE)
    gains, lengths = fit(tiers.close, moves=moves, start=start)
    if not whole.is_large_mixture:
        return _test(whole, tree, moves, lengths, n_replicates, seed)
    if (close := gains > _CLOSE_GAIN).any():
        lengths[close] = fit(tiers.narrowed, moves=moves[close], start=lengths[close])[1]
    is_close = close[::2] | close[1::2]
    supports = {name: np.empty(len(is_close)) for name in ("sh_alrt", "abayes")}
    for likelihood, branches in (whole, is_close), (tiers.narrowed, ~is_close):
        if (own := branches.repeat(2)).any():
            for name, values in _test(likelihood, tree, moves[own], lengths[own], n_replicates, seed).items():
                supports[name][branches] = values
    return supports


def _test(
    likelihood: Likelihood, tree: BinaryTree, moves: Ints, local_lengths: Floats, n_replicates: int, seed: int
) -> State:
    counts = likelihood.pattern_counts
    # A replicate's sites are dealt to the blocks of patterns first, so that no array spans the alignment.
    dealer = np.random.default_rng([seed, 1])
    rngs = [np.random.default_rng([seed, 2, start]) for start in accumulate(map(len, counts[:-1]), initial=0)]

    def resample(n_draws: Ints, block: int, gains: Floats) -> list[Floats]:
        return [gains @ counts[block], resampled_sums(gains, counts[block], n_draws[:, block], rngs[block])]

    n_supporting = np.zeros(len(moves) // 2)
    size = max(1, _SUMS_AT_ONCE // max(len(moves), len(counts)))
    for done in range(0, n_replicates, size):
        dealt = deal_sites(counts, likelihood.partition_blocks, min(size, n_replicates - done), dealer)
        gains, sums = likelihood.sum_over_pattern_gains(tree, moves, local_lengths, partial(resample, dealt))
        gains = gains.reshape(-1, 2)
        n_supporting += _count_supporting(gains, sums.reshape(len(dealt), -1, 2))
    return {"sh_alrt": n_supporting / n_replicates, "abayes": np.exp(-np.logaddexp(0, np.logaddexp(*gains.T)))}


def _count_supporting(gains: Floats, resampled: Floats) -> Ints:
    """The replicates that support each branch, from its neighbours' gains (branches, 2) and those in each replicate."""
    centred = np.pad(resampled - gains, [(0, 0), (0, 0), (0, 1)])
    centred.sort(axis=2)
    return np.sum(-gains.max(axis=1) > centred[..., 2] - centred[..., 1] + _MARGIN, axis=0)
