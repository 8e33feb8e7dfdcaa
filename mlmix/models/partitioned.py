"""A model for each partition of the sites. The partitions share the branch lengths, and each has a rate of its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.models.mixture import Model
from mlmix.models.parameter_blocks import Parameter


@dataclass(frozen=True, eq=False)
class PartitionedModel:
    """The edge-linked proportional model. Over all sites, the mean of the models' `rate` is one."""

    models: tuple[Model, ...]
    shares: Floats  # each partition's proportion of the sites

    @staticmethod
    def of(models: Sequence[Model], n_sites: Sequence[int], rates: Sequence[float] | None = None) -> PartitionedModel:
        """Given `rates` are fixed, and may be on any scale. Without them, the rates are free."""
        shares = np.array(n_sites) / sum(n_sites)
        if rates is None:
            free: frozenset[Parameter] = frozenset({"rate"} if len(models) > 1 else ())
            return PartitionedModel(tuple(replace(model, free=model.free | free) for model in models), shares)
        scaled = (np.array(rates) / (shares @ rates)).tolist()
        return PartitionedModel(tuple(replace(m, rate=rate) for m, rate in zip(models, scaled, strict=True)), shares)

    @property
    def has_free_rates(self) -> bool:
        return "rate" in self.models[0].free

    @property
    def n_parameters(self) -> int:
        return sum(model.n_parameters for model in self.models) - self.has_free_rates

    def with_models(self, models: Sequence[Model]) -> PartitionedModel:
        return replace(self, models=tuple(models))

    @property
    def class_names(self) -> tuple[str, ...]:
        """These are the classes of all partitions. Those that have the same mixture share its classes."""
        return self._classes[0]

    @property
    def class_places(self) -> list[Ints]:
        """For each partition, where its classes are among `class_names`."""
        return self._classes[1]

    @cached_property
    def _classes(self) -> tuple[tuple[str, ...], list[Ints]]:
        kinds = [(_mixture_name(model), model.class_names) for model in self.models]
        names, places = list[str](), {}
        for mixture, own in (distinct := dict.fromkeys(kinds)):
            places[mixture, own] = len(names) + np.arange(len(own))
            names += own if len(distinct) == 1 else [f"{mixture}:{name}" for name in own] if own[1:] else [mixture]
        return tuple(names), [places[kind] for kind in kinds]

    def sum_by_class(self, values: Callable[[Model], Floats]) -> Floats:
        """Average over all sites some values that each partition's model has for its own classes."""
        total = np.zeros((len(self.class_names), *values(self.models[0]).shape[1:]))
        for model, share, places in zip(self.models, self.shares, self.class_places, strict=True):
            total[places] += share * values(model)
        return total

    @property
    def class_weights(self) -> Floats:
        return self.sum_by_class(lambda model: model.class_weights)


AnyModel: TypeAlias = Model | PartitionedModel


def models_of(model: AnyModel) -> tuple[Model, ...]:
    return model.models if isinstance(model, PartitionedModel) else (model,)


def only(model: AnyModel) -> Model:
    """Return a model that is known to have no partitions."""
    assert isinstance(model, Model)
    return model


def changed(model: AnyModel, change: Callable[[Model], Model]) -> AnyModel:
    """Apply a function to a model, or to that of each partition."""
    return model.with_models([*map(change, model.models)]) if isinstance(model, PartitionedModel) else change(model)


def _mixture_name(model: Model) -> str:
    return "+".join(name for name in (model.matrix_name, model.profile_name) if name)
