"""`bayes cv`: models compared by how well they predict sites that are held out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from mlmix.bayes.adequacy.crossvalidation import Fold, burn_in_of, held_out, log_mean, n_copies
from mlmix.bayes.memory import Extra, chain_bytes
from mlmix.bayes.model import BayesianModel
from mlmix.bayes.sampler import Sampler
from mlmix.data.lines import count
from mlmix.errors import InputError, warn
from mlmix.jobs.base.job import Context
from mlmix.jobs.bayes.model_comparison import LISTED_BYTES, ComparisonJob, ComparisonOptions, whole_number_within
from mlmix.run.checks import whole_number
from mlmix.run.pool import Pool
from mlmix.run.record import Record
from mlmix.run.resources import Resources

# A drift of this many standard errors is worth a warning.
_CLEAR_DRIFT = 4.0
_MOST_REPEATS = 1000


@dataclass(frozen=True, kw_only=True, eq=False)
class CrossValidationOptions(ComparisonOptions):
    folds: int
    repeats: int
    cycles: int


class CrossValidationJob(ComparisonJob[CrossValidationOptions]):
    command = "bayes cv"
    options_class = CrossValidationOptions

    def __init__(self, options: CrossValidationOptions, resources: Resources, stack: ExitStack) -> None:
        super().__init__(options, resources, stack)
        self.n_folds = whole_number_within(options.folds, 2, self.alignment.n_sites, "number of folds")
        self.n_repeats = whole_number_within(options.repeats, 2, _MOST_REPEATS, "number of repeats")
        self.n_cycles = whole_number(options.cycles, 4, "number of cycles")

    def _check_models(self, models: Sequence[BayesianModel], options: CrossValidationOptions) -> None:
        if options.structure is not None or any(model.potential for model in models):
            raise InputError(
                "A contact potential ties the test sites to the others, so they cannot be scored apart. "
                "Use `mlmix bayes factor`, or leave out the potential and --structure."
            )

    @property
    def _effort(self) -> str:
        return f"{self.n_repeats} test sets of 1/{self.n_folds} of the sites, {count(self.n_cycles, 'cycle')} for each"

    def _extra(self) -> Extra:
        """A task has a second chain, on copies of its test sites. Its scores are a list, and later an array."""
        samplers = self.samplers.values()
        scoring = max(chain_bytes(each) * (n_copies(each.model) - 1) // self.n_folds for each in samplers)
        n_test_sites = max(each.alignment.n_sites for each in samplers) // self.n_folds
        kept = len(samplers) * self.n_repeats * 8 * (self.n_cycles + n_test_sites)
        return Extra(working=scoring + LISTED_BYTES * self.n_cycles, kept=kept)

    def _compare(self, samplers: list[Sampler], pool: Pool, context: Context) -> list[Record]:
        n_sites, n, seed = self.alignment.n_sites, self.n_repeats, context.seed
        tasks = {
            f"{place}/{repeat}": Fold(
                sampler, held_out(n_sites, self.n_folds, repeat, seed), seed, repeat, self.n_cycles
            )
            for place, sampler in enumerate(samplers)
            for repeat in range(n)
        }
        traces = [
            outcome["scores"] for outcome in pool.run("Cross-validating", tasks, context.progress, context.checkpoint)
        ]
        totals, half = np.reshape([log_mean(trace) for trace in traces], (-1, n)), len(traces[0]) // 2
        drifts = np.reshape([trace[half:].mean() - trace[:half].mean() for trace in traces], (-1, n))
        for text, drift in zip(self.samplers, drifts, strict=True):
            if abs(drift.mean()) > max(_CLEAR_DRIFT * drift.std(ddof=1) / math.sqrt(n), 1):
                warn(
                    f"Under {text}, scores still drift by {drift.mean():+.1f} after the burn-in of "
                    f"{count(burn_in_of(self.n_cycles), 'cycle')}. Give more --cycles."
                )
        return [
            {
                "score": float(scores.mean()),
                "error": float(scores.std(ddof=1) / math.sqrt(n)),
                "sd": float(scores.std(ddof=1)),
                "log_likelihoods": own.tolist(),
            }
            for own, scores in zip(totals, totals - totals[0], strict=True)
        ]
