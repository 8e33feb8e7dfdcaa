"""CAT-PMSF: the first phase of PMSF under CAT or CAT-GTR, whose profiles a Markov chain averages on a guide tree."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from mlmix._defaults import DEFAULT_PRIORS, RECODED_MODEL
from mlmix.data.alphabet import Alphabet
from mlmix.data.sitefreq import as_written
from mlmix.data.text import FilePath
from mlmix.data.tree import Tree
from mlmix.errors import InputError, warn
from mlmix.jobs.base.job import Context
from mlmix.jobs.trees.basis import Setup
from mlmix.jobs.trees.problem import Problem
from mlmix.likelihood.binary_tree import to_binary
from mlmix.models.mixture import MIN_FREQUENCY, Model
from mlmix.models.partitioned import only
from mlmix.models.strings import model_terms, parse_model
from mlmix.run.checkpoint import Checkpoint, State

# The sampler is imported only by the runs that need it.
if TYPE_CHECKING:
    from mlmix.bayes.model import BayesianModel

_GUIDE_MODEL = "LG+G4"
# The arrays of (sites, states) that the averaging holds at once, with the copies for a checkpoint.
_PROFILE_COPIES = 8


def sampled_model(text: FilePath, alphabet: Alphabet) -> BayesianModel | None:
    """The model of the chain if the text names CAT, and otherwise None."""
    if not any(term.is_bayesian and term.key.startswith("CAT") for term in model_terms(text)):
        return None
    from mlmix.bayes.strings import parse_bayesian

    model = parse_bayesian(text, DEFAULT_PRIORS, alphabet)
    if model.break_points or model.continuous:
        what, cure = ("break points", "CAT or CAT-GTR") if model.break_points else ("a rate for each site", "+G4")
        raise InputError(f"The search of --pmsf cannot have {what}, which {model.text} has. Use {cure}.")
    return model


def guide_model(alphabet: Alphabet) -> Model:
    """The model of the search for a guide tree, if none is given."""
    return parse_model(RECODED_MODEL if alphabet.is_recoded else _GUIDE_MODEL, alphabet=alphabet)


def sampling_bytes(problem: Problem) -> int:
    from mlmix.bayes.memory import chain_bytes
    from mlmix.bayes.sampler import Sampler

    assert problem.sampled
    alignment = problem.alignment
    profile_bytes = 8 * alignment.n_sites * alignment.alphabet.n_states
    return chain_bytes(Sampler(problem.sampled, alignment, None)) + _PROFILE_COPIES * profile_bytes


def after_sampling(problem: Problem, guide_tree: Tree, context: Context) -> Setup:
    """Give each site its posterior mean profile on the guide tree, and the model the mean exchangeabilities."""
    from mlmix.bayes.sampler import Sampler
    from mlmix.bayes.site_means import SiteMeans, sample_means

    assert problem.sampled
    sampler = Sampler(problem.sampled, problem.alignment, to_binary(guide_tree, problem.alignment.names).tree.topology)

    def sample(part: Checkpoint) -> State:
        with threadpool_limits(1, "blas"):
            return sample_means(sampler, context.seed, problem.resources.threads, context.progress, part)._asdict()

    means = SiteMeans(**context.checkpoint.state_of("sampling", sample))
    if not means.is_stable:
        warn(
            f"The site profiles or the exchangeabilities were still changing after {means.n_cycles:,} cycles. Their "
            "means were used as they are. To look into it, run `mlmix bayes run` with --tree."
        )
    facts = {name: value for name, value in means._asdict().items() if not isinstance(value, np.ndarray)}
    profiles = as_written(np.maximum(means.profiles, MIN_FREQUENCY))
    setup = Setup.of(problem, written_profiles=profiles, origin={"sampling": facts | {"stable": means.is_stable}})
    if problem.sampled.matrix != "free":
        return setup
    return replace(setup, model=replace(only(setup.model), exchangeabilities=means.exchangeabilities[None]))
