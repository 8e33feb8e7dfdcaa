"""The values of a model's free parameters, as checkpoints hold them. They come back the same to the last bit."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any, TypeVar

from mlmix.models.parameter_blocks import free_blocks
from mlmix.models.partitioned import AnyModel, PartitionedModel
from mlmix.models.rates import SiteRates

ModelT = TypeVar("ModelT", bound=AnyModel)


def pack_estimates(model: AnyModel) -> dict[str, Any]:
    if isinstance(model, PartitionedModel):
        return {"partitions": [pack_estimates(each) for each in model.models]}
    arrays = {block.array: getattr(model, block.array) for block in free_blocks(model) if block.array}
    return arrays | {"site_rates": asdict(model.site_rates)}


def unpack_estimates(model: ModelT, packed: dict[str, Any]) -> ModelT:
    """Give a model the packed values of its free parameters, whatever values it had."""
    if isinstance(model, PartitionedModel):
        pairs = zip(model.models, packed["partitions"], strict=True)
        return replace(model, models=tuple(unpack_estimates(*pair) for pair in pairs))
    rates = packed["site_rates"]
    rates = rates | {key: tuple(rates[key]) for key in ("free_weights", "free_rates")}
    estimates: dict[str, Any] = packed | {"site_rates": SiteRates(**rates)}
    return replace(model, **estimates)
