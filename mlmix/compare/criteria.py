"""Information criteria, and their summary over alignments (Le, Lartillot & Gascuel 2008, section 6)."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any

from mlmix.compare.results import RankedFit, RankedModel

CRITERIA = {"aic": "AIC", "aicc": "AICc", "bic": "BIC"}
SIGNIFICANCE = 0.01
SATURATED = 2.0
# Gains in AIC that are smaller than this are ties.
_TIE = 0.01


def aic(log_likelihood: float, n_parameters: int) -> float:
    return 2 * n_parameters - 2 * log_likelihood


def aicc(log_likelihood: float, n_parameters: int, n_sites: int) -> float | None:
    spare = n_sites - n_parameters - 1
    return aic(log_likelihood, n_parameters) + 2 * n_parameters * (n_parameters + 1) / spare if spare > 0 else None


def bic(log_likelihood: float, n_parameters: int, n_sites: int) -> float:
    return n_parameters * math.log(n_sites) - 2 * log_likelihood


def by_name(criterion: str, log_likelihood: float, n_parameters: int, n_sites: int) -> float | None:
    if criterion == "aic":
        return aic(log_likelihood, n_parameters)
    return (aicc if criterion == "aicc" else bic)(log_likelihood, n_parameters, n_sites)


def name_in(record: Mapping[str, Any]) -> str:
    """The name of the criterion by which a run of `infer -m auto` chose. A folder's record has it among its options."""
    return CRITERIA[record.get("criterion") or record.get("options", {}).get("criterion", "aic")]


def summarize(fits: Sequence[RankedFit], reference: str) -> tuple[RankedModel, ...]:
    """The best first. Each alignment's fits come best first too."""
    by_model, best = defaultdict(list), dict[str, str]()
    for fit in fits:
        by_model[fit.model].append(fit)
        best.setdefault(fit.alignment, fit.model)
    n_best = Counter(best.values())
    too_short = without_aicc(fits)
    models = [_summarize(own, by_model[reference], n_best[name], too_short) for name, own in by_model.items()]
    return tuple(sorted(models, key=lambda model: model.aic))


def without_aicc(fits: Sequence[RankedFit]) -> set[str]:
    """The alignments that pooled AICc leaves out, since some model has none there. It never leaves out all."""
    lacking = {fit.alignment for fit in fits if fit.aicc is None}
    return lacking if any(fit.alignment not in lacking for fit in fits) else set()


def _gain_per_site(fits: Sequence[RankedFit]) -> float | None:
    """Equation 6.1."""
    return sum(fit.aic_gain for fit in fits) / sum(fit.n_sites for fit in fits) if fits else None


def _total(values: Iterable[float | None]) -> float | None:
    listed = list(values)
    known = [value for value in listed if value is not None]
    return math.fsum(known) if len(known) == len(listed) else None


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def _significant(p_value: float | None) -> bool:
    return p_value is not None and p_value < SIGNIFICANCE


def _summarize(
    fits: Sequence[RankedFit], reference: Sequence[RankedFit], n_best: int, too_short: set[str]
) -> RankedModel:
    n_sites, total_bic = sum(fit.n_sites for fit in fits), math.fsum(fit.bic for fit in fits)
    long_enough = [[fit for fit in group if fit.alignment not in too_short] for group in (fits, reference)]
    total_aicc, reference_aicc = (_total(fit.aicc for fit in group) for group in long_enough)
    better, worse = ([fit for fit in fits if sign * fit.aic_gain > _TIE] for sign in (1, -1))
    searched, different = fits[0].rf_distance is not None, [fit for fit in fits if fit.rf_distance]
    return RankedModel(
        model=fits[0].model,
        aic_gain_per_site=_gain_per_site(fits) or 0.0,
        aicc_gain_per_site=None
        if total_aicc is None or reference_aicc is None
        else (reference_aicc - total_aicc) / sum(fit.n_sites for fit in long_enough[0]),
        bic_gain_per_site=(math.fsum(fit.bic for fit in reference) - total_bic) / n_sites,
        saturated_gain_per_site=_gain_per_site([fit for fit in fits if fit.saturation > SATURATED]),
        unsaturated_gain_per_site=_gain_per_site([fit for fit in fits if fit.saturation <= SATURATED]),
        log_likelihood=math.fsum(fit.log_likelihood for fit in fits),
        n_parameters=sum(fit.n_parameters for fit in fits),
        aic=math.fsum(fit.aic for fit in fits),
        aicc=total_aicc,
        bic=total_bic,
        n_best=n_best,
        n_better=len(better),
        n_worse=len(worse),
        n_significantly_better=sum(_significant(fit.p_kh) for fit in better),
        n_significantly_worse=sum(_significant(fit.p_kh) for fit in worse),
        tree_length_ratio=fmean(fit.tree_length_ratio for fit in fits),
        alpha_ratio=_mean(fit.alpha_ratio for fit in fits),
        rf_distance=_mean(fit.rf_distance for fit in fits),
        n_different_trees=len(different) if searched else None,
        n_different_trees_and_fits=sum(_significant(fit.p_kh) for fit in different) if searched else None,
        n_significantly_different_trees=sum(_significant(fit.p_topology) for fit in different) if searched else None,
    )
