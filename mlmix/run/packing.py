"""States as JSON, with their arrays beside it as little-endian bytes."""

from __future__ import annotations

import json
import math
from typing import IO, Any

import numpy as np

from mlmix.run.checkpoint import State


def pack(state: State, arrays: IO[bytes]) -> str:
    offset = 0

    def store(array: Any) -> State:
        nonlocal offset
        if not isinstance(array, np.ndarray):
            raise TypeError(f"A checkpoint cannot hold a {type(array).__name__}.")
        array, start = np.ascontiguousarray(array, array.dtype.newbyteorder("<")), offset
        offset += arrays.write(array.reshape(-1).view(np.uint8).data)
        return {"dtype": array.dtype.str, "shape": array.shape, "offset": start}

    return json.dumps(state, default=store)


def unpack(text: str | bytes, arrays: bytes) -> State:
    def restore(entry: State) -> Any:
        if entry.keys() != {"dtype", "shape", "offset"}:
            return entry
        stored = np.frombuffer(arrays, entry["dtype"], math.prod(entry["shape"]), entry["offset"])
        return stored.reshape(entry["shape"]).astype(stored.dtype.newbyteorder("="))

    return dict(json.loads(text, object_hook=restore))
