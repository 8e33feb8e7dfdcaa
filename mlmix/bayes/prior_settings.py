"""The single settings of the priors that `--prior NAME=VALUE` changes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from mlmix.bayes.model import BayesianModel
from mlmix.bayes.priors import Priors
from mlmix.data.lines import quoted
from mlmix.errors import InputError
from mlmix.run.checks import one_of, real_number

# A mapping from names to values, or texts of the form NAME=VALUE.
PriorSettings = Mapping[str, float] | str | Iterable[str]


class _Setting(NamedTuple):
    least: float
    most: float
    needs: str  # what a model must have
    applies: Callable[[BayesianModel], bool]
    apply: Callable[[Priors, float], Priors]


def _has_process(model: BayesianModel) -> bool:
    """CAT-BP counts its classes under a Dirichlet process."""
    return model.classes == "process" or (model.classes == "fixed" and not model.n_classes)


_SETTINGS = {
    "mean_length": _Setting(
        0.001,
        100,
        "the hierarchical priors",
        lambda model: model.priors.has_mean_length,
        lambda priors, value: replace(priors, length_scale=value),
    ),
    "max_length": _Setting(
        0.1,
        1000,
        "--priors lartillot2004",
        lambda model: not model.priors.has_mean_length,
        lambda priors, value: replace(priors, max_length=value),
    ),
    "mean_concentration": _Setting(
        0.01,
        1e6,
        "CAT under the hierarchical priors",
        lambda model: _has_process(model) and model.priors.concentration_rate > 0,
        lambda priors, value: replace(priors, concentration_rate=1 / value),
    ),
    "max_concentration": _Setting(
        1,
        1e6,
        "CAT under --priors lartillot2004",
        lambda model: _has_process(model) and not model.priors.concentration_rate,
        lambda priors, value: replace(priors, concentration_bounds=(priors.concentration_bounds[0], value)),
    ),
    "max_break_points": _Setting(
        0.01,
        10_000,
        "break points",
        lambda model: model.break_points,
        lambda priors, value: replace(priors, most_breaks=value),
    ),
}


def read_settings(given: PriorSettings | None) -> dict[str, float] | None:
    """The checked settings in the order of their names, or None if there are none."""
    if isinstance(given, Mapping):
        pairs: list[tuple[str, object]] = list(given.items())
    else:
        texts = [given] if isinstance(given, str) else given or ()
        pairs = [_split(piece) for text in texts for piece in str(text).split(",")]
    found: dict[str, float] = {}
    for spelling, value in pairs:
        name = one_of(str(spelling).strip().lower().replace("-", "_"), list(_SETTINGS), "prior")
        if name in found:
            raise InputError(f"--prior sets {name} twice. Give it once.")
        found[name] = real_number(value, _SETTINGS[name].least, _SETTINGS[name].most, f"--prior {name}")
    return dict(sorted(found.items())) or None


def _split(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        raise InputError(f"--prior is {quoted(text)}. Give a name and a number, as in max_break_points=5.") from None


def with_settings(models: Sequence[BayesianModel], settings: Mapping[str, float] | None) -> list[BayesianModel]:
    """Apply each setting to the models that have its prior, of which there must be one."""
    changed = list(models)
    for name, value in (settings or {}).items():
        setting = _SETTINGS[name]
        if not any(map(setting.applies, models)):
            raise InputError(f"--prior {name} needs {setting.needs}, and would change nothing here. Leave it out.")
        changed = [
            replace(each, priors=setting.apply(each.priors, value)) if setting.applies(each) else each
            for each in changed
        ]
    return changed


def settings_in_words(settings: Mapping[str, float] | None) -> str:
    return ", ".join(f"{name}={value:g}" for name, value in (settings or {}).items())
