"""One verdict from the differences in splits, the effective sample sizes and R-hat."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from mlmix._types import Floats
from mlmix.bayes.chain import TUNING_CYCLES
from mlmix.bayes.chain_file import Draws, StoredDraws
from mlmix.bayes.results import ParameterSummary
from mlmix.bayes.runner import FEWEST_CYCLES
from mlmix.bayes.summary.splits import Splits

# The bounds on ESS and R-hat are those of Vehtari et al. 2021, and the bound on differences between splits is
# PhyloBayes's for a good run. MAX_ERROR is the standard error of a probability of one half at the least ESS, and keeps
# slowly mixing splits from agreeing by chance.
MIN_ESS = 400
MAX_RHAT = 1.01
MAX_DIFFERENCE = 0.1
MAX_ERROR = 0.025
# Chains that exceed these bounds are probably in different modes, and not merely short.
_FAR_RHAT = 1.2
_FAR_DIFFERENCE = 0.5
_FEWEST_DRAWS = 8
_RARE = 0.02


class Convergence(NamedTuple):
    converged: bool
    verdict: str
    parameters: dict[str, ParameterSummary]
    max_split_difference: float | None


def default_burn_in(n_cycles: int) -> int:
    return max(n_cycles // 4, min(TUNING_CYCLES, n_cycles // 2))


def _finite(value: Floats) -> float | None:
    return float(value) if np.isfinite(value) else None


def summarize_parameter(trace: Floats) -> ParameterSummary:
    """Summarise a trace of (chains, cycles)."""
    ess = rhat = None
    if trace.shape[1] >= _FEWEST_DRAWS and np.ptp(trace, axis=1).all():
        with np.errstate(all="ignore"):
            ess = _finite(array_stats.ess(trace))
            rhat = _finite(array_stats.rhat(trace)) if len(trace) > 1 else None
    lower, upper = np.quantile(trace, [0.025, 0.975]).tolist()
    return ParameterSummary(float(trace.mean()), float(trace.std()), lower, upper, ess, rhat)


def _largest_error(series: Iterable[Floats]) -> float:
    """The largest standard error of the mean among these series."""
    errors = (each.std() / math.sqrt(array_stats.ess(each, method="mean")) for each in series if np.ptp(each) > 0)
    return max(errors, default=0.0)


def _rests(trace: Floats) -> bool:
    """Whether all chains nearly always have one value, which leaves too few changes to judge."""
    return bool(np.mean(trace != np.median(trace), axis=1).max() < _RARE)


def assess(
    chains: Sequence[Draws | StoredDraws], splits: Splits, burn_in: int, may_be_constant: Collection[str]
) -> Convergence:
    """Judge the convergence of chains from which the burn-in has already been removed."""
    traces = dict(zip(chains[0].names, np.transpose([chain.values for chain in chains], (2, 0, 1)), strict=True))
    parameters = {name: summarize_parameter(trace) for name, trace in traces.items()}
    difference = splits.max_difference if len(chains) > 1 else None
    n_cycles = burn_in + len(chains[0].values)
    if difference is None:
        return Convergence(False, "One chain cannot show convergence. Run two or more.", parameters, None)
    if burn_in < TUNING_CYCLES or n_cycles - burn_in < FEWEST_CYCLES - TUNING_CYCLES:
        cure = f"Run {FEWEST_CYCLES} cycles or more, and discard at least the first {TUNING_CYCLES}, which tune them."
        return Convergence(False, f"Too few cycles to judge the chains. {cure}", parameters, difference)
    excused = [name for name in may_be_constant if _rests(traces[name])]
    judged = {name: each for name, each in parameters.items() if name not in excused}
    if stuck := [name for name, each in judged.items() if each.ess is None or each.rhat is None]:
        cure = "Run longer; if that does not free it, start again with another seed."
        return Convergence(False, f"A chain is stuck: its {stuck[0]} never changed. {cure}", parameters, difference)
    matrices = np.exp(np.transpose([chain.matrices for chain in chains], (2, 0, 1)))
    of_matrices = _largest_error(each for each in matrices if each.std() > 1e-6)
    error = max(_largest_error(splits.doubtful_presences()), of_matrices)
    return Convergence(*_verdict(judged, difference, error, n_cycles), parameters, difference)


def _verdict(parameters: dict[str, ParameterSummary], difference: float, error: float, n: int) -> tuple[bool, str]:
    ess, slowest = min((each.ess or 0.0, name) for name, each in parameters.items())
    rhat, farthest = max((each.rhat or math.inf, name) for name, each in parameters.items())
    criteria = [
        (difference < MAX_DIFFERENCE, f"splits differ by up to {difference:.3f}", f"under {MAX_DIFFERENCE:g}"),
        (error <= MAX_ERROR, f"probabilities have standard errors up to {error:.3f}", f"at most {MAX_ERROR:g}"),
        (ess >= MIN_ESS, f"the least ESS is {int(ess)}, for {slowest}", f"at least {MIN_ESS}"),
        (rhat <= MAX_RHAT, f"the greatest R-hat is {rhat:.3f}, for {farthest}", f"at most {MAX_RHAT:g}"),
    ]
    faults = [f"{found} ({wanted} is needed)" for met, found, wanted in criteria if not met]
    if not faults:
        shown = criteria if difference or error else criteria[2:]
        return True, f"The chains agree: {'; '.join(found for _, found, _ in shown)}. The results can be used."
    needed = n * min(max(MIN_ESS / ess, (error / MAX_ERROR) ** 2, 1.5), 10)
    unit = 10 ** (len(str(int(needed))) - 1)
    cure = f"Extend the run with --cycles {math.ceil(needed / unit) * unit}, or without --cycles until they do."
    if "root_depth" in parameters and (parameters["root_depth"].rhat or 0.0) > _FAR_RHAT:
        cure += " Their roots differ, and a root seldom crosses the tree: hold it with --outgroup in a new run."
    elif rhat > _FAR_RHAT or difference > _FAR_DIFFERENCE:
        cure += " They are far apart: if they stay so, compare their traces, and try more chains."
    return False, f"The chains do not agree yet: {'; '.join(faults)}. {cure}"
