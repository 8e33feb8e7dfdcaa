"""The posterior means of the sites' profiles and of the exchangeabilities on a fixed topology, for CAT-PMSF.

One chain runs on all threads. Its cycles after the tuning are averaged in windows, each half as long again as the last.
It ends once the last two windows agree, and their pooled means are the result (Szantho et al. 2023).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlmix._types import Floats
from mlmix.bayes.chain import TUNING_CYCLES, Chain
from mlmix.bayes.sampler import Sampler, pack_chain
from mlmix.models.mixture import lower_triangle
from mlmix.run.checkpoint import Checkpoint, State
from mlmix.run.progress import Progress, ProgressUpdate

# The greatest distances between two windows that agree: the mean one between a site's two profiles, and that between
# the pairs' shares of all substitutions. Each is half the sum of the absolute differences. The error of the pooled
# profiles is about half their distance, and a single draw of a profile lies about 0.3 from its mean.
PROFILE_DISTANCE = 0.08
EXCHANGEABILITY_DISTANCE = 0.02
_FIRST_WINDOW = 40
_GROWTH = 1.5
# No window starts after this cycle.
_LAST_START = 4000


class Window(NamedTuple):
    """The sums over the cycles after `start` and up to `stop`, as far as they have been run."""

    start: int
    stop: int
    profiles: Floats  # (sites, states)
    exchangeabilities: Floats  # each cycle's have a mean of one
    n_classes: int

    @staticmethod
    def empty(start: int, length: int) -> Window:
        return Window(start, start + length, np.zeros(1), np.zeros(1), 0)

    @property
    def length(self) -> int:
        return self.stop - self.start

    def with_cycle(self, chain: Chain) -> Window:
        processes = chain.processes
        exchangeabilities = processes.exchangeabilities[0]
        return self._replace(
            profiles=self.profiles + processes.profiles[chain.state.classes],
            exchangeabilities=self.exchangeabilities + exchangeabilities / exchangeabilities.mean(),
            n_classes=self.n_classes + len(processes.profiles),
        )


class SiteMeans(NamedTuple):
    profiles: Floats  # (sites, states)
    exchangeabilities: Floats  # with a mean of one
    n_classes: float
    burn_in: int
    n_cycles: int
    profile_distance: float
    exchangeability_distance: float

    @property
    def is_stable(self) -> bool:
        """A short alignment leaves the exchangeabilities so uncertain that their means need be less exact."""
        of_pairs = max(EXCHANGEABILITY_DISTANCE, len(self.profiles) ** -0.5)
        return self.profile_distance <= PROFILE_DISTANCE and self.exchangeability_distance <= of_pairs


def pooled(first: Window, second: Window) -> SiteMeans:
    n = first.length + second.length
    profiles = (first.profiles + second.profiles) / n
    meetings = (profiles.T @ profiles)[lower_triangle(profiles.shape[1])]
    shares = [each.exchangeabilities * meetings / (each.exchangeabilities @ meetings) for each in (first, second)]
    return SiteMeans(
        profiles=profiles,
        exchangeabilities=(first.exchangeabilities + second.exchangeabilities) / n,
        n_classes=(first.n_classes + second.n_classes) / n,
        burn_in=first.start,
        n_cycles=second.stop,
        profile_distance=float(abs(first.profiles / first.length - second.profiles / second.length).sum(1).mean() / 2),
        exchangeability_distance=float(abs(shares[0] - shares[1]).sum() / 2),
    )


def sample_means(sampler: Sampler, seed: int, threads: int, progress: Progress, checkpoint: Checkpoint) -> SiteMeans:
    saved: State = checkpoint.state or {
        "chain": None,
        "windows": [Window.empty(TUNING_CYCLES, _FIRST_WINDOW)._asdict()],
    }
    chain = sampler.chain(seed, 1, saved["chain"], threads)
    *finished, window = (Window(**each) for each in saved["windows"])
    while True:
        while chain.state.cycle < window.stop:
            progress(ProgressUpdate("Sampling site profiles", done=chain.state.cycle, total=window.stop))
            sampler.move(chain)
            window = window.with_cycle(chain) if chain.state.cycle > window.start else window
            checkpoint.keep({"chain": pack_chain(chain), "windows": [each._asdict() for each in (*finished, window)]})
        if finished and ((means := pooled(finished[0], window)).is_stable or window.stop > _LAST_START):
            return means
        finished, window = [window], Window.empty(window.stop, round(_GROWTH * window.length))
