"""The settings of training, and their checks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mlmix.data.lines import count, list_names
from mlmix.data.text import FilePath
from mlmix.errors import InputError, warn
from mlmix.models.mixture import Model
from mlmix.models.strings import format_model, parse_model
from mlmix.models.values import check_class_count
from mlmix.run.checks import one_of, real_number, whole_number
from mlmix.training.classes import n_parameters
from mlmix.training.shard_task import STRATEGIES

KINDS = ("matrices", "profiles", "linked")
# A labelled class draws a warning if it has fewer sites than the first, or than the second as a proportion of the
# classes' mean.
_FEWEST_SITES = 10
_LEAST_SHARE = 0.01
# Each parameter costs about half a unit of log-likelihood on other data. With fewer sites or changes for each than
# these, that is as much as a mixture usually gains.
_SITES_A_PARAMETER, _CHANGES_A_PARAMETER = 2, 4


class Sources(NamedTuple):
    alignments: Any
    validate: Any = None
    labels: FilePath | None = None
    trees: FilePath | None = None


@dataclass(frozen=True, eq=False)
class Settings:
    n_classes: int  # zero until the labels have been read
    strategies: tuple[str, ...]
    kind: str
    start: Model | str  # "random", "split" or "labels"
    restarts: int
    fit_weights: bool  # for each alignment
    searches: int
    prior: float
    iterations: int
    tolerance: float

    @staticmethod
    def load(
        sources: Sources,
        classes: int | None,
        strategy: str | Sequence[str] | None,
        kind: str,
        start: FilePath | None,
        restarts: int,
        weights: str | None,
        searches: int | None,
        prior: float,
        iterations: int,
        tolerance: float,
    ) -> Settings:
        labelled, given_trees = sources.labels is not None, sources.trees is not None
        if given_trees and searches is not None:
            raise InputError("With --trees nothing is searched, so --searches has no use. Drop one of them.")
        origin = _start(start, labelled)
        weights = one_of(
            weights or ("fitted" if kind == "matrices" else "fixed"), ("fitted", "fixed"), "kind of weights"
        )
        settings = Settings(
            n_classes=_n_classes(classes, origin),
            strategies=_strategies(strategy, labelled),
            kind=one_of(kind, KINDS, "kind"),
            start=origin,
            restarts=whole_number(restarts, 1, "number of restarts"),
            fit_weights=weights == "fitted",
            searches=0 if given_trees else whole_number(2 if searches is None else searches, 1, "number of searches"),
            prior=real_number(prior, 0, 1e6, "--prior"),
            iterations=whole_number(iterations, 2, "number of iterations"),
            tolerance=real_number(tolerance, 0, 1, "--tolerance"),
        )
        if settings.restarts > 1 and not settings.starts_at_random:
            raise InputError("Every start would be the same here, so --restarts has no use. Drop it.")
        return settings

    @property
    def starts_at_random(self) -> bool:
        return self.start != "labels" and self.n_classes > (1 if isinstance(self.start, str) else self.start.n_classes)

    def too_few_data(self, n_sites: int, n_changes: int) -> str | None:
        """Return a warning if the data cannot determine the parameters."""
        n_asked = n_parameters(self.n_classes, self.kind)
        if n_sites >= _SITES_A_PARAMETER * n_asked and n_changes >= _CHANGES_A_PARAMETER * n_asked:
            return None
        return (
            f"The data are few for {n_asked:,} parameters: {count(n_sites, 'site')}, whose columns show "
            f"{count(n_changes, 'change')}. The model may fit other data poorly. Give more alignments, ask for fewer "
            "classes or a stronger --prior, and check it with --validate. For one alignment, see `infer --learn`."
        )

    def for_labels(self, names: Sequence[str], n_sites: Sequence[int]) -> Settings:
        if self.n_classes not in (0, len(names)):
            raise InputError(
                f"The labels name {len(names)} classes, but --classes is {self.n_classes}. Drop --classes."
            )
        if empty := next((name for name, n in zip(names, n_sites, strict=False) if not n), None):
            raise InputError(f"No site has the label {empty!r}, so its class cannot be learnt. Use other --labels.")
        fewest = max(_FEWEST_SITES, sum(n_sites) / len(names) * _LEAST_SHARE)
        if rare := [(n, name) for name, n in zip(names, n_sites, strict=False) if n < fewest]:
            warn(
                f"Too few sites to learn from have the {'label' if len(rare) == 1 else 'labels'} "
                f"{list_names([name for _, name in rare])}: {min(rare)[1]!r} has {count(min(rare)[0], 'site')}. "
                "Check the labels for slips, and mark unknown sites with ?."
            )
        return replace(self, n_classes=len(names))


def _strategies(given: str | Sequence[str] | None, labelled: bool) -> tuple[str, ...]:
    if given is None:
        return ("supervised",) if labelled else ("em",)
    words = [word.strip() for word in given.split(",")] if isinstance(given, str) else list(given) or [""]
    chain = tuple(one_of(word, list(STRATEGIES), "strategy") for word in words)
    if "supervised" in chain[1:]:
        raise InputError("The supervised strategy starts afresh from the labels. Put it first.")
    if labelled != (chain[0] == "supervised"):
        raise InputError("--labels and --strategy supervised go together. Give both, or neither.")
    return chain


def _start(given: FilePath | None, labelled: bool) -> Model | str:
    if labelled and given is not None:
        raise InputError("Supervised training starts from the labels, so it excludes --start. Drop one of them.")
    if given is None:
        return "labels" if labelled else "random"
    if isinstance(given, str) and given.lower() in ("random", "split"):
        return given.lower()
    model = parse_model(given)
    if model.counted_frequencies or "frequencies" in model.free:
        raise InputError(f"{format_model(model)} has no frequencies to start from. Leave out +F and +FO.")
    return model


def _n_classes(given: int | None, start: Model | str) -> int:
    if given is None:
        if start in ("random", "split"):
            raise InputError("Give the number of classes with --classes, or take it from --labels or --start MODEL.")
        return 0 if isinstance(start, str) else start.n_classes
    check_class_count(n := whole_number(given, 1, "number of classes"))
    if not isinstance(start, str) and start.n_classes > n:
        raise InputError(
            f"{format_model(start)} has {start.n_classes} classes, more than {n}. Start from a smaller one."
        )
    return n
