"""The cheaper likelihoods on which a search runs: samples of the sites, and a large mixture's narrowed likelihood."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import replace

import numpy as np

from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.dataset import MANY_TAXA
from mlmix.likelihood.memory import EngineMemory
from mlmix.likelihood.protocol import Likelihood
from mlmix.run.checkpoint import Checkpoint
from mlmix.search.climb import Climber, SprSettings
from mlmix.search.fitting import fit_all
from mlmix.search.memo import Memo
from mlmix.search.mixture_fitting import STALE_A_SITE, MixtureFit
from mlmix.search.optimize import Fitted, OnStep, for_size
from mlmix.search.sector_climb import SectorClimber
from mlmix.search.states import fitted_step
from mlmix.search.tree_space import TreeSpace

# On a long alignment, a climb starts on this many sites.
FIRST_SITES = 2000
LONG_ALIGNMENT = 4 * FIRST_SITES
# The first screen has this many sites. Each further one has four times as many, and the last at most a quarter of all.
FIRST_SCREEN = 1500
_SCREEN_THRESHOLD = 0.25
# On a sample, a move must gain this much. The starting tree was built from all sites, and a smaller gain may be noise.
_CLEAR_GAIN = 4.0
ROUGH_TOLERANCE = 2.0
# A sample has at least this many sites for each further partition, whose matrices cost about as much.
_SITES_A_PARTITION = 50


class StandIns:
    """Holds the stand-ins for one tree and its whole likelihood. That `origin` is all that a checkpoint keeps."""

    def __init__(self, origin: Fitted) -> None:
        self.origin, whole, tree = origin, origin.likelihood, origin.tree
        self.main = whole.narrowed(tree) if whole.is_large_mixture else whole
        samples = (even_sample(whole, n_sites) for n_sites in _screen_sizes(*_shape(whole)))
        self.screens = [sample.surrogate(tree, _SCREEN_THRESHOLD, lean=True)[0] for sample in samples]

    def first_fit(self, on_step: OnStep, checkpoint: Checkpoint) -> Fitted:
        """Fit the origin well enough for a climb, which on a long alignment sees only a rough surrogate anyway."""
        main, tree = self.main, self.origin.tree
        if main.is_large_mixture and first_sample_size(*_shape(main)):
            return MixtureFit(ROUGH_TOLERANCE, on_step=on_step).roughly(main, tree, checkpoint)
        return fit_all(main, tree, tolerance=for_size(ROUGH_TOLERANCE, tree), on_step=on_step, checkpoint=checkpoint)

    def renewed(self, before: Fitted, after: Fitted, checkpoint: Checkpoint) -> StandIns | None:
        """Make new ones for the end of a climb, if it has left these too far behind."""
        gain = after.log_likelihood - before.log_likelihood
        if self.main.is_whole or gain <= STALE_A_SITE * self.main.alignment.n_sites:
            return None
        whole = replace(after, likelihood=after.likelihood.widened())
        return StandIns(MixtureFit(ROUGH_TOLERANCE).with_best_weights(whole, checkpoint))

    def climber(
        self, space: TreeSpace, settings: SprSettings, known: Sequence[Memo] = (), local_optima: Container[int] = ()
    ) -> Climber | SectorClimber:
        kind = SectorClimber if space.n_tips > MANY_TAXA else Climber
        return kind(space, settings, known, local_optima, self.screens)


def even_sample(likelihood: Likelihood, n_sites: int) -> Likelihood:
    """Return the likelihood of evenly spaced sites, so that every gene has its share, or itself if it has no more."""
    n_all = likelihood.alignment.n_sites
    return likelihood if n_all <= n_sites else likelihood.of_sites(np.arange(n_sites) * n_all // n_sites)


def first_origin(
    whole: Likelihood,
    space: TreeSpace,
    settings: SprSettings | None,
    start: BinaryTree,
    on_step: OnStep,
    checkpoint: Checkpoint,
) -> Fitted:
    """Come near enough to the optimum for stand-ins to be made. The log-likelihood may be left unknown.

    On a long alignment, the first steps are taken on a sample of the sites, unless there are no `settings` for them.
    """

    def on_sample(checkpoint: Checkpoint) -> Fitted:
        assert settings
        sample = even_sample(whole, n_first)
        fitted = fit_all(sample, start, tolerance=ROUGH_TOLERANCE, rough=True, checkpoint=checkpoint)
        tree = fitted.tree
        if space.n_tips <= MANY_TAXA:
            surrogate = fitted.likelihood.surrogate(tree, settings.threshold)[0]
            climber = Climber(space, replace(settings, tolerance=_CLEAR_GAIN))
            tree = climber.approach(surrogate, tree, checkpoint.part("approach"))
        # A branch that the sample leaves without a change would take many steps to grow from zero.
        tree = tree.with_lengths(np.maximum(tree.lengths, 0.3 / n_first))
        return Fitted(whole.with_estimates(fitted.likelihood.pack_estimates()), tree, -np.inf)

    fit, n_first = MixtureFit(ROUGH_TOLERANCE, on_step=on_step), first_sample_size(*_shape(whole))
    if n_first and settings:
        return fit.with_best_weights(fitted_step(checkpoint, "sample", on_sample, whole), checkpoint)
    if whole.narrows:
        return fit.roughly(whole, start, checkpoint)
    if _screen_sizes(*_shape(whole)):
        return fit_all(whole, start, tolerance=ROUGH_TOLERANCE, on_step=on_step, checkpoint=checkpoint)
    return Fitted(whole, start, -np.inf)


def _shape(likelihood: Likelihood) -> tuple[int, int]:
    return likelihood.alignment.n_sites, len(likelihood.partition_blocks)


def first_sample_size(n_sites: int, n_partitions: int) -> int:
    """Return the number of sites on which a climb starts, or zero if the alignment is too short for a sample."""
    size = max(FIRST_SITES, _SITES_A_PARTITION * (n_partitions - 1))
    return size if n_sites * FIRST_SITES > LONG_ALIGNMENT * size else 0


def _screen_sizes(n_sites: int, n_partitions: int) -> list[int]:
    sizes = [max(FIRST_SCREEN, _SITES_A_PARTITION * (n_partitions - 1))]
    while 4 * sizes[-1] <= n_sites:
        sizes.append(4 * sizes[-1])
    return sizes[:-1]


def stand_in_bytes(engine: EngineMemory) -> float:
    """While they are renewed, the old ones exist beside the new ones, or beside what the weights are solved on."""
    screens = sum(map(engine.site_subset_bytes, _screen_sizes(engine.n_sites, engine.n_partitions)))
    return engine.narrowed_bytes + max(engine.narrowed_bytes, engine.class_likelihood_bytes) + screens
