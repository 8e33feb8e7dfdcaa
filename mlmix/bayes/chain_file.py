"""PREFIX.chainN.states: all that a chain has drawn, from which it resumes and is summarised.

A line with the format's version is followed by frames: a length and a CRC-32, each as four little-endian bytes, and
that many bytes of zlib. A frame holds a line of JSON and its arrays. The first describes the run. Then come blocks of
two frames: the draws of some cycles, and the whole state after them. The file only grows, and a reader stops at the
first block that is not whole.
"""

from __future__ import annotations

import io
import os
import re
import struct
import zlib
from collections.abc import Sequence
from typing import IO, NamedTuple

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.errors import InputError
from mlmix.run.checkpoint import State as Packed
from mlmix.run.packing import pack, unpack

FORMAT_VERSION = 1

_FRAME = struct.Struct("<II")
# So many whole states are kept each time that a chain's length doubles.
_STATES_A_DOUBLING = 512


def stride_at(cycle: int) -> int:
    """The cycles from one whole state to the next. It divides all later strides."""
    return 1 << max((cycle // _STATES_A_DOUBLING).bit_length() - 1, 0)


def keeps_state(cycle: int) -> bool:
    return cycle % stride_at(cycle) == 0


class Draws(NamedTuple):
    """The arrays have a row for each cycle."""

    names: Sequence[str]
    values: Floats  # of the parameters with those names
    ends: Ints
    lengths: Floats  # in substitutions per site
    matrices: Floats  # the log probability of each averaged matrix, given the rest

    @staticmethod
    def joined(parts: Sequence[Draws]) -> Draws:
        columns = zip(*(part[1:] for part in parts), strict=True)
        return Draws(parts[0].names, *(np.concatenate(arrays) for arrays in columns))

    def between(self, start: int, stop: int) -> Draws:
        span = slice(start, stop)
        return Draws(self.names, self.values[span], self.ends[span], self.lengths[span], self.matrices[span])


def _frame(contents: Packed) -> bytes:
    arrays = io.BytesIO()
    packed = zlib.compress(pack(contents, arrays).encode() + b"\n" + arrays.getvalue(), 1)
    return _FRAME.pack(len(packed), zlib.crc32(packed)) + packed


def format_start(description: Packed) -> bytes:
    return f"mlmix chain {FORMAT_VERSION}\n".encode() + _frame(description)


def format_block(draws: Draws, state: Packed) -> bytes:
    return _frame(draws._asdict()) + _frame(state)


def _contents(packed: bytes) -> Packed:
    text, _, arrays = zlib.decompress(packed).partition(b"\n")
    return unpack(text, arrays)


class ChainFile:
    """`description` is None if the file ends within it. States stay on disk until they are asked for."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file, self.name, self.n_cycles = file, name, 0
        self._parts: list[Draws] = []
        self._states: dict[int, int] = {}  # offsets, by cycle
        file.seek(0)
        line = file.readline(40)
        version = re.fullmatch(rb"mlmix chain (\d+)\n", line)
        if version and int(version[1]) > FORMAT_VERSION:
            raise InputError(f"{name}: the chain is in format {int(version[1])}, from a later mlmix. Upgrade mlmix.")
        if not version and not format_start({}).startswith(line):
            raise InputError(f"{name} is not a chain of mlmix's. Move it away, or start again with --force.")
        first = self._read_frame()
        self.description = None if first is None else _contents(first)
        self._end = file.tell() if first else 0
        self._read_blocks()

    def _read_frame(self) -> bytes | None:
        if len(start := self._file.read(_FRAME.size)) < _FRAME.size:
            return None
        size, checksum = _FRAME.unpack(start)
        if not 0 < size <= os.fstat(self._file.fileno()).st_size - self._file.tell():
            return None
        packed = self._file.read(size)
        return packed if zlib.crc32(packed) == checksum else None

    def _read_blocks(self) -> None:
        self._file.seek(self._end)
        while self.description and (draws := self._read_frame()):
            offset = self._file.tell()
            if not self._read_frame():
                return
            self._parts.append(Draws(**_contents(draws)))
            self.n_cycles += len(self._parts[-1].values)
            self._states[self.n_cycles], self._end = offset, self._file.tell()

    def append(self, blocks: bytes) -> None:
        """After the last whole block. A file without a description needs `start` first."""
        try:
            self._file.seek(self._end)
            self._file.truncate()
            self._file.write(blocks)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"{self.name}: cannot write the chain ({error.strerror}). Make room, and resume."
            ) from None
        self._read_blocks()

    def start(self, description: Packed) -> None:
        self.append(start := format_start(description))
        self.description, self._end = description, len(start)

    @property
    def draws(self) -> Draws:
        self._parts = [Draws.joined(self._parts)] if len(self._parts) > 1 else self._parts
        return self._parts[0]

    def state(self, cycle: int) -> Packed:
        self._file.seek(self._states[cycle])
        if not (packed := self._read_frame()):
            raise InputError(f"{self.name} changed while it was read. Repeat the command.")
        return _contents(packed)

    def even_cycles(self, burn_in: int, n_cycles: int) -> Sequence[int]:
        """Evenly spaced ones that have a state, after the burn-in; failing those, the last that has one."""
        stride = stride_at(n_cycles)
        even = range((burn_in // stride + 1) * stride, n_cycles + 1, stride)
        return even or [max(cycle for cycle in self._states if cycle <= n_cycles)]
