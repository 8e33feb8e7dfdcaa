"""Marginal likelihoods of tiny alignments, by plain integration over the prior."""

import joint
import numpy as np
from scipy import integrate, special

from mlmix.bayes.sampler import Sampler
from mlmix.budget import Resources
from mlmix.data.alignment import Alignment
from mlmix.jobs.adequacy import FactorJob
from mlmix.run.checkpoint import NO_CHECKPOINT
from mlmix.run.pool import Pool
from mlmix.run.progress import silent

# Of 40 sites, 12 differ between the two taxa that have data.
PAIR = {"a": "MKVLDEFWHAGSTRIPNQCY" * 2, "b": "MKVLDEFWHAGSTRIPNQCYRILEEYWQAGAKTRIPNQCY", "c": "-" * 40}
FEW_CELLS = Alignment.from_sequences(
    {"a": "KI-----", "b": "KV-----", "c": "R-D----", "d": "-VD----", "e": "--B----"}, protein=True
)


def of_pair():
    """Under Poisson, which depends on the sum of two lengths."""
    n_same = sum(a == b for a, b in zip(PAIR["a"], PAIR["b"], strict=True))

    def density(total):
        kept = np.exp(-total * 20 / 19)
        # A sum of two exponential lengths, over an exponential mean.
        prior = 2 * np.sqrt(total) * special.k1(2 * np.sqrt(total))
        return prior * (1 + 19 * kept) ** n_same * (1 - kept) ** (40 - n_same)

    return np.log(integrate.quad(density, 0, 10, points=[0.2, 0.5, 1])[0]) - 80 * np.log(20)


def from_the_prior(text, n_draws, seed=1):
    """That of FEW_CELLS, and its standard error."""
    model, rng, values = joint.small_model(text), np.random.default_rng(seed), []
    for _ in range(n_draws):
        state = joint.draw_state(model, rng)
        with np.errstate(divide="ignore"):
            values.append(np.exp(joint.log_likelihood(state, *joint.transitions(model, state), FEW_CELLS.codes)))
    return np.log(np.mean(values)), np.std(values) / np.mean(values) / np.sqrt(n_draws)


def integrated(text, alignment, n_steps, seed=1):
    """What `bayes factor` finds, and its error."""
    job = FactorJob(
        {text: Sampler(joint.small_model(text), alignment, None)}, "", seed, Resources.load(1, None, None), n_steps
    )
    (row,) = job.run(seed, Pool(1), silent, NO_CHECKPOINT)["models"]
    return row["log_marginal_likelihood"], row["marginal_error"]
