"""Traces of quantities that a run does not record."""

from collections import defaultdict
from unittest import mock

import numpy as np

import mlmix
from mlmix.bayes.sampler import Sampler


def sample(measure, alignment, **options):
    """The result of `mlmix.sample`, and `measure(chain)` at each cycle after the burn-in, one chain after another."""
    advance, by_chain = Sampler.advance, defaultdict(list)

    def watched(sampler, chain):
        draws = advance(sampler, chain)
        _, number = chain.rng.bit_generator.seed_seq.entropy
        by_chain[number].append(measure(chain))
        return draws

    with mock.patch.object(Sampler, "advance", watched):
        found = mlmix.sample(alignment, threads=1, **options)
    return found, np.concatenate([values[found.burn_in :] for values in by_chain.values()])
