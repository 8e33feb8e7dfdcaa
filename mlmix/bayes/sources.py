"""The publications behind Bayesian models."""

from __future__ import annotations

from mlmix.bayes.model import AVERAGED, BayesianModel
from mlmix.models.published import load_definition
from mlmix.models.strings import model_sources

BLANQUART = "Blanquart & Lartillot 2008, Molecular Biology and Evolution 25:842-858"
CAT = "Lartillot & Philippe 2004, Molecular Biology and Evolution 21:1095-1109"
EXCHANGE = "Murray, Ghahramani & MacKay 2006, Proceedings of Uncertainty in Artificial Intelligence 22:359-366"
HUELSENBECK = (
    "Huelsenbeck, Joyce, Lakner & Ronquist 2008, Philosophical Transactions of the Royal Society B 363:3941-3953"
)
RODRIGUE = "Rodrigue, Philippe & Lartillot 2006, Molecular Biology and Evolution 23:1762-1775"


def sources_of(model: BayesianModel) -> list[str]:
    has_profiles = model.classes != "given"
    if model.matrix == "average":
        matrices = [load_definition(name).source for name in AVERAGED]
    else:
        matrices = [] if has_profiles and model.poisson else model_sources(model.base)
    own = [CAT] if has_profiles else []
    if model.break_points:
        own.append(BLANQUART)
    return list(filter(None, [*own, *matrices, model.potential.potential.source if model.potential else ""]))
