"""The parameters that training learns, and their starting values."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from mlmix._types import Floats
from mlmix.data.alphabet import N_STATES
from mlmix.models.mixture import N_EXCHANGEABILITIES, Model
from mlmix.models.parameter_blocks import Parameter
from mlmix.models.rates import SiteRates
from mlmix.models.strings import parse_model
from mlmix.models.values import as_profiles

# The floor of frequencies, weights and exchangeabilities, relative to their sum or mean. It keeps logarithms finite.
_FLOOR = 1e-7
# The spreads of random starts and of split classes. Each pair holds standard deviations of logarithms: first for
# frequencies, and then for exchangeabilities and rates.
_RANDOM = 0.7, 0.3
_SPLIT = 0.3, 0.1


class ClassParameters(NamedTuple):
    """The parameters of a mixture's classes.

    Rates are on the scale of the trees that go with them, and are all one unless the kind is "matrices".
    """

    exchangeabilities: Floats  # (classes, 190)
    profiles: Floats
    rates: Floats
    weights: Floats

    def floored(self) -> ClassParameters:
        """Normalise the exchangeabilities, the profiles and the weights, and raise them to their floor."""
        shapes = np.maximum(self.exchangeabilities / self.exchangeabilities.mean(axis=1, keepdims=True), _FLOOR)
        return ClassParameters(
            shapes, as_profiles(self.profiles, _FLOOR), self.rates, as_profiles(self.weights, _FLOOR)
        )

    def extrapolated(self, earlier: ClassParameters, share: float) -> ClassParameters:
        """Go on in the direction from `earlier` to these values, by `share` of that step on a log scale.

        No value changes more than tenfold.
        """
        steps = (np.clip((now / before) ** share, 0.1, 10) for now, before in zip(self, earlier, strict=True))
        return ClassParameters(*(now * step for now, step in zip(self, steps, strict=True))).floored()

    def normalised(self) -> ClassParameters:
        """Scale the classes to a mean rate of one (Le et al. 2008, section 4, step iv)."""
        return self._replace(rates=self.rates / (self.weights @ self.rates))

    def model(self, *, fit_weights: bool) -> Model:
        """The mixture of these classes, with four gamma categories."""
        names = tuple(str(number) for number in range(1, len(self.rates) + 1))
        free: list[Parameter] = ["alpha", "weights"] if fit_weights and len(names) > 1 else ["alpha"]
        return Model("trained", None, names, *self, SiteRates("gamma", 4, 1.0), free=frozenset(free))


def n_parameters(n_classes: int, kind: str) -> int:
    """Those that training estimates, without the alignments' own. The kinds are those of `Prior`."""
    n_matrices = {"matrices": n_classes, "profiles": 0}.get(kind, 1)
    n_rates = n_classes - 1 if kind in ("matrices", "adapted") else 0
    return n_matrices * (N_EXCHANGEABILITIES - 1) + n_classes * N_STATES - 1 + n_rates


def classes_of(model: Model, kind: str) -> ClassParameters:
    """The classes of this kind that are nearest to those of a model."""
    rates = model.sum_by_class(model.components.rates) if kind == "matrices" else np.ones(model.n_classes)
    own = ClassParameters(model.exchangeabilities, model.profiles, rates, model.class_weights).floored()
    if kind == "matrices":
        return own.normalised()
    shared = own.weights @ own.exchangeabilities if kind == "linked" else np.ones(own.exchangeabilities.shape[1])
    return own._replace(exchangeabilities=np.tile(shared, (model.n_classes, 1)))


@cache
def lg(kind: str = "matrices") -> ClassParameters:
    return classes_of(parse_model("LG"), kind)


def copies_of_lg(n_classes: int, kind: str) -> ClassParameters:
    return ClassParameters(*(np.repeat(values, n_classes, axis=0) for values in lg(kind))).floored()


def _factors(
    like: ClassParameters, kind: str, spreads: tuple[float, float], rng: np.random.Generator
) -> ClassParameters:
    other = spreads[1] if kind == "matrices" else 0.0
    pairs = zip(like, (other, spreads[0], other, 0.0), strict=True)
    return ClassParameters(*(rng.lognormal(0.0, spread, values.shape) for values, spread in pairs))


def random_classes(n_classes: int, kind: str, rng: np.random.Generator) -> ClassParameters:
    """Draw classes that are scattered around LG."""
    centre = copies_of_lg(n_classes, kind)
    return ClassParameters(*map(np.multiply, centre, _factors(centre, kind, _RANDOM, rng))).floored()


def split_classes(classes: ClassParameters, n_classes: int, kind: str, rng: np.random.Generator) -> ClassParameters:
    """Split the heaviest classes, each at most once, to come closer to `n_classes`.

    Each is replaced by two that differ from it in opposite directions.
    """
    heaviest = np.argsort(-classes.weights, kind="stable")[: n_classes - len(classes.rates)]
    parents = ClassParameters(*(values[heaviest] for values in classes))
    parents = parents._replace(weights=parents.weights / 2)
    parts = zip(classes, parents, _factors(parents, kind, _SPLIT, rng), strict=True)
    return ClassParameters(
        *(np.concatenate([np.delete(old, heaviest, axis=0), each * by, each / by]) for old, each, by in parts)
    ).floored()
