"""The values of a model's free parameters, as checkpoints hold them. They come back the same to the last bit."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

from mlmix.models.mixture import Model
from mlmix.models.parameter_blocks import free_blocks
from mlmix.models.rates import SiteRates


def pack_estimates(model: Model) -> dict[str, Any]:
    arrays = {block.array: getattr(model, block.array) for block in free_blocks(model) if block.array}
    return arrays | {"site_rates": asdict(model.site_rates)}


def unpack_estimates(model: Model, packed: dict[str, Any]) -> Model:
    """Give a model the packed values of its free parameters, whatever values it had."""
    rates = packed["site_rates"]
    rates = rates | {key: tuple(rates[key]) for key in ("free_weights", "free_rates")}
    estimates: dict[str, Any] = packed | {"site_rates": SiteRates(**rates)}
    return replace(model, **estimates)
