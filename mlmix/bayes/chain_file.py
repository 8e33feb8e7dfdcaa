"""PREFIX.chainN.states holds all that a chain has drawn. The chain resumes from it, and is summarised from it.

The file starts with a line that gives the format's version, and the rest is frames. A frame is a length and a CRC-32,
each as four little-endian bytes, and then that many bytes of zlib, which hold a line of JSON and its arrays. The first
frame describes the run. Then come blocks of two frames: the draws of some cycles, and the whole state after them. The
file only grows, and a reader stops at the first block that is incomplete.
"""

from __future__ import annotations

import io
import os
import re
import struct
import zlib
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from mlmix._types import Floats, Ints
from mlmix.errors import InputError
from mlmix.run.checkpoint import State
from mlmix.run.files import sync
from mlmix.run.packing import pack, unpack

FORMAT_VERSION = 1

_FRAME = struct.Struct("<II")
# This many whole states are kept each time that a chain's length doubles.
_STATES_A_DOUBLING = 512
# Stored trees are read in batches of about this many edges.
_EDGES_A_BATCH = 1 << 16


def stride_at(cycle: int) -> int:
    """The number of cycles between two kept states at this point of a chain. It divides all later strides."""
    return 1 << max((cycle // _STATES_A_DOUBLING).bit_length() - 1, 0)


def keeps_state(cycle: int) -> bool:
    return cycle % stride_at(cycle) == 0


class Draws(NamedTuple):
    """What is recorded of some cycles. Each array has a row for each cycle."""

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

    @property
    def n_cycles(self) -> int:
        return len(self.ends)

    def batches(self) -> Iterator[Draws]:
        """Yield these draws as a single batch, so that they can be used in place of `StoredDraws`."""
        yield self


class StoredDraws(NamedTuple):
    """The draws of some cycles of a chain, whose trees stay in its file. They are read a batch at a time."""

    names: Sequence[str]
    values: Floats
    matrices: Floats
    chain: ChainFile
    n_before: int

    @property
    def n_cycles(self) -> int:
        return len(self.values)

    def batches(self) -> Iterator[Draws]:
        return self.chain.batches(self.n_before, self.n_before + self.n_cycles)


def _frame(contents: State) -> bytes:
    arrays = io.BytesIO()
    packed = zlib.compress(pack(contents, arrays).encode() + b"\n" + arrays.getvalue(), 1)
    return _FRAME.pack(len(packed), zlib.crc32(packed)) + packed


def format_start(description: State) -> bytes:
    return f"mlmix chain {FORMAT_VERSION}\n".encode() + _frame(description)


def format_block(draws: Draws, state: State) -> bytes:
    return _frame(draws._asdict()) + _frame(state)


def _contents(packed: bytes) -> State:
    text, _, arrays = zlib.decompress(packed).partition(b"\n")
    return unpack(text, arrays)


class ChainFile:
    """An open chain file. States and trees stay on disk until they are asked for.

    `description` is None if the file ends before its first frame is complete.
    """

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file = file
        self.name = name
        self.n_cycles = 0
        self.names: Sequence[str] = ()  # the parameters' names
        self._values: list[Floats] = []
        self._matrices: list[Floats] = []
        self._blocks: list[tuple[int, int]] = []  # for each block, the cycles before it and its offset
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
            block = Draws(**_contents(draws))
            self.names = block.names
            self._values.append(block.values)
            self._matrices.append(block.matrices)
            self._blocks.append((self.n_cycles, self._end))
            self.n_cycles += block.n_cycles
            self._states[self.n_cycles] = offset
            self._end = self._file.tell()

    def append(self, blocks: bytes) -> None:
        """Write blocks after the last complete one. A file without a description needs `start` first."""
        try:
            self._file.seek(self._end)
            self._file.truncate()
            self._file.write(blocks)
            self._file.flush()
        except OSError as error:
            raise self._unwritten(error) from None
        self._read_blocks()

    def sync(self) -> None:
        """Wait until the cycles so far are on the disk, so that a power cut cannot leave a summary without them."""
        try:
            sync(self._file.fileno())
        except OSError as error:
            raise self._unwritten(error) from None

    def _unwritten(self, error: OSError) -> InputError:
        return InputError(f"{self.name}: cannot write the chain ({error.strerror}). Make room, and resume.")

    def start(self, description: State) -> None:
        self.append(start := format_start(description))
        self.description = description
        self._end = len(start)

    @property
    def numbers_a_cycle(self) -> int:
        """How many numbers are held in memory for each cycle."""
        return len(self.names) + (self._matrices[0].shape[1] if self.n_cycles else 0)

    def draws(self, start: int, stop: int) -> StoredDraws:
        """The draws of the cycles after `start` and up to `stop`, with their trees left on disk."""
        for parts in self._values, self._matrices:
            if len(parts) > 1:
                parts[:] = [np.concatenate(parts)]
        return StoredDraws(self.names, self._values[0][start:stop], self._matrices[0][start:stop], self, start)

    def batches(self, start: int, stop: int) -> Iterator[Draws]:
        """Read the draws of the cycles after `start` and up to `stop`, with their trees, a few cycles at a time."""
        first = bisect_right(self._blocks, start, key=lambda block: block[0]) - 1
        pending = []
        n_edges = 0
        for n_before, offset in self._blocks[first:]:
            if n_before >= stop:
                break
            block = Draws(**self._contents_at(offset)).between(max(start - n_before, 0), stop - n_before)
            pending.append(block)
            n_edges += block.lengths.size
            if n_edges >= _EDGES_A_BATCH:
                yield Draws.joined(pending)
                pending, n_edges = [], 0
        if pending:
            yield Draws.joined(pending)

    def state(self, cycle: int) -> State:
        return self._contents_at(self._states[cycle])

    def _contents_at(self, offset: int) -> State:
        self._file.seek(offset)
        if not (packed := self._read_frame()):
            raise InputError(f"{self.name} changed while it was read. Repeat the command.")
        return _contents(packed)

    def even_cycles(self, burn_in: int, n_cycles: int) -> Sequence[int]:
        """Evenly spaced cycles after the burn-in that have a whole state. If there are none, the last that has one."""
        stride = stride_at(n_cycles)
        even = range((burn_in // stride + 1) * stride, n_cycles + 1, stride)
        return even or [max(cycle for cycle in self._states if cycle <= n_cycles)]
