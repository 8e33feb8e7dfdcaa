"""One verdict from the differences in splits, the effective sample sizes and R-hat, which names what is slow."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from mlmix._defaults import DEFAULT_PRECISION
from mlmix._types import Floats
from mlmix.bayes.chain import TUNING_CYCLES
from mlmix.bayes.chain_file import Draws, StoredDraws
from mlmix.bayes.model import AVERAGED
from mlmix.bayes.precision import PRECISIONS, Bounds
from mlmix.bayes.results import ParameterSummary
from mlmix.bayes.runner import FEWEST_CYCLES
from mlmix.bayes.summary.splits import Splits
from mlmix.data.lines import list_names

# Chains that exceed these bounds are probably in different modes, and not merely short.
_FAR_RHAT = 1.2
_FAR_DIFFERENCE = 0.5
_FEWEST_DRAWS = 8
_RARE = 0.02
_TAXA_NAMED = 4
# The least ESS among 190 series of independent draws is seldom below this share of their number.
_INDEPENDENT = 0.55


class Convergence(NamedTuple):
    converged: bool
    verdict: str
    parameters: dict[str, ParameterSummary]
    max_split_difference: float | None


class Context(NamedTuple):
    """What a verdict needs besides the chains' draws."""

    taxa: Sequence[str]
    precision: str = DEFAULT_PRECISION
    may_be_constant: Collection[str] = ()  # of the parameters
    pairs: Mapping[str, ParameterSummary] = {}  # of the sampled exchangeabilities, by their names
    n_thinned: int | None = None  # the number of states behind those summaries, if some cycles have none


class _Worst(NamedTuple):
    """The worst value of a criterion, and what has it. Naming a split reads the trees, so it waits until needed."""

    value: float
    name: Callable[[], str]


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


def _largest_error(series: Iterable[Floats]) -> tuple[float, int]:
    """The largest standard error of the mean among these series, and the place of the series that has it."""
    errors = (each.std() / math.sqrt(array_stats.ess(each, method="mean")) if np.ptp(each) else 0.0 for each in series)
    return max(((error, place) for place, error in enumerate(errors)), default=(0.0, 0))


def _rests(trace: Floats) -> bool:
    """Whether all chains nearly always have one value, which leaves too few changes to judge."""
    return bool(np.mean(trace != np.median(trace), axis=1).max() < _RARE)


def assess(chains: Sequence[Draws | StoredDraws], splits: Splits, burn_in: int, context: Context) -> Convergence:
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
    excused = [name for name in context.may_be_constant if _rests(traces[name])]
    judged = {name: each for name, each in parameters.items() if name not in excused}
    pairs = {f"the exchangeability {name}": each for name, each in context.pairs.items()}
    if stuck := [name for name, each in (judged | pairs).items() if each.ess is None or each.rhat is None]:
        cure = "Run longer; if that does not free it, start again with another seed."
        name = stuck[0].removeprefix("the ")
        return Convergence(False, f"A chain is stuck: its {name} never changed. {cure}", parameters, difference)

    def clade(split: int) -> str:
        return f"({list_names(splits.smaller_side(split, context.taxa), _TAXA_NAMED)})"

    matrices = np.exp(np.transpose([chain.matrices for chain in chains], (2, 0, 1)))
    of_matrices, matrix = _largest_error(each * (each.std() > 1e-6) for each in matrices)
    of_splits, place = _largest_error(splits.doubtful_presences())
    error = _Worst(of_splits, lambda: clade(int(splits.doubtful[place])))
    error = _Worst(of_matrices, lambda: AVERAGED[matrix]) if of_matrices > of_splits else error
    widest = _Worst(difference, lambda: clade(splits.most_different))
    return Convergence(*_verdict(judged, pairs, widest, error, n_cycles, context), parameters, difference)


class _Criterion(NamedTuple):
    is_met: bool
    found: str
    wanted: str


def _of_probabilities(difference: _Worst, error: _Worst, bounds: Bounds) -> list[_Criterion]:
    def named(worst: _Worst, is_met: bool, words: str, wanted: str) -> _Criterion:
        return _Criterion(is_met, f"{words} {worst.value:.3f}" + ("" if is_met else f", for {worst.name()}"), wanted)

    if not (difference.value or error.value):
        return []
    widest, largest = bounds.most_difference, bounds.most_error
    return [
        named(difference, difference.value < widest, "splits differ by up to", f"under {widest:g}"),
        named(error, error.value <= largest, "probabilities have standard errors up to", f"at most {largest:g}"),
    ]


def _of_rhat(summaries: Mapping[str, ParameterSummary], bound: float, kind: str) -> _Criterion:
    rhat, farthest = max((each.rhat or math.inf, name) for name, each in summaries.items())
    name = farthest.removeprefix("the exchangeability ")
    return _Criterion(rhat <= bound, f"the greatest R-hat{kind} is {rhat:.3f}, for {name}", f"at most {bound:g}")


def _verdict(
    parameters: dict[str, ParameterSummary],
    pairs: dict[str, ParameterSummary],
    difference: _Worst,
    error: _Worst,
    n_cycles: int,
    context: Context,
) -> tuple[bool, str]:
    bounds, everything = PRECISIONS[context.precision], parameters | pairs
    # If the stored states are as good as independent, a longer run would thin them further and show no greater ESS.
    most_shown = _INDEPENDENT * context.n_thinned if context.n_thinned else math.inf
    judged = parameters | {name: each for name, each in pairs.items() if (each.ess or 0.0) < most_shown}
    (ess, slowest), *others = sorted((each.ess or 0.0, name) for name, each in judged.items())
    n_more = sum(value < bounds.least_ess for value, _ in others)
    of_ess = f"the least ESS is {int(ess)}, for {slowest}" + f", and {n_more} more fall short" * (n_more > 1)
    criteria = [
        *_of_probabilities(difference, error, bounds),
        _Criterion(ess >= bounds.least_ess, of_ess, f"at least {bounds.least_ess}"),
        _of_rhat(parameters, bounds.most_rhat, ""),
        *([_of_rhat(pairs, bounds.most_pair_rhat, " of an exchangeability")] if pairs else []),
    ]
    faults = [f"{found} ({wanted} is needed)" for is_met, found, wanted in criteria if not is_met]
    if not faults:
        found = "; ".join(each.found for each in criteria)
        if context.precision == DEFAULT_PRECISION:
            return True, f"The chains agree: {found}. The results can be used."
        return True, f"The chains agree roughly: {found}. The consensus can be used, but its probabilities are rough."
    needed = n_cycles * min(max(bounds.least_ess / ess, (error.value / bounds.most_error) ** 2, 1.5), 10)
    unit = 10 ** (len(str(int(needed))) - 1)
    cure = f"Extend the run with --cycles {math.ceil(needed / unit) * unit}, or without --cycles until they do."
    if "root_depth" in parameters and (parameters["root_depth"].rhat or 0.0) > _FAR_RHAT:
        cure += " Their roots differ, and a root seldom crosses the tree: hold it with --outgroup in a new run."
    elif max(each.rhat or math.inf for each in everything.values()) > _FAR_RHAT or difference.value > _FAR_DIFFERENCE:
        cure += " They are far apart: if they stay so, compare their traces, and try more chains."
    return False, f"The chains do not agree yet: {'; '.join(faults)}. {cure}"
