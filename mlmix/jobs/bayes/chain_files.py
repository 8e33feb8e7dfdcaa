"""The files of a prefix's chains. Traces and trees are copies of what the states' files hold."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from mlmix.bayes.chain_file import ChainFile
from mlmix.bayes.texts import format_rows, format_trees
from mlmix.data.alignment import Alignment
from mlmix.data.recoding import stored_alphabet
from mlmix.errors import InputError
from mlmix.run.checkpoint import State
from mlmix.run.files import sync
from mlmix.run.prefix import Prefix
from mlmix.run.record import is_record

_KINDS = "trace", "trees", "states"


def _suffix(index: int, kind: str) -> str:
    return f".chain{index + 1}.{kind}"


def chain_suffixes(n_chains: int) -> list[str]:
    return [_suffix(index, kind) for index in range(n_chains) for kind in _KINDS]


def sampled_alignment(description: State) -> Alignment:
    return Alignment(tuple(description["names"]), description["codes"], stored_alphabet(description))


def _same_run(chain: ChainFile, description: State, index: int) -> bool:
    own, keys = chain.description or {}, ("seed", "model", "options", "inputs")
    if own.get("chain") != index + 1 or not is_record(own.get("run", {}) | {"files": []}):
        return False
    return all(own["run"][key] == description["run"][key] for key in keys)


def _open(stack: ExitStack, files: Prefix, index: int, mode: str) -> ChainFile:
    path = files.path(_suffix(index, "states"))
    try:
        return ChainFile(stack.enter_context(open(path, mode)), str(path))
    except OSError as error:
        cure = (
            "Give the prefix of a run of `mlmix bayes run`, without a file's ending."
            if mode == "rb"
            else "Check its folder."
        )
        raise InputError(f"{path}: cannot open the chain ({error.strerror}). {cure}") from None


@contextmanager
def reading_chains(files: Prefix) -> Iterator[list[ChainFile]]:
    """The chains of a prefix, each with a cycle or more. Their cycles are synced, since a summary will name them."""
    with ExitStack() as stack:
        chains = [_open(stack, files, 0, "rb")]
        description = chains[0].description or {}
        n_chains = description["run"]["options"]["chains"] if description else 1
        chains += [_open(stack, files, index, "rb") for index in range(1, n_chains)]
        for index, chain in enumerate(chains):
            if not chain.n_cycles:
                raise InputError(f"{chain.name} holds no cycle yet. Wait for the run, or resume it.")
            if not _same_run(chain, description, index):
                raise InputError(f"{chain.name} is from another run than {chains[0].name}. Put the right one back.")
            chain.sync()
        yield chains


def is_whole(files: Prefix, n_chains: int, n_cycles: int) -> bool:
    """Whether all the chains' files hold just so many cycles."""
    try:
        with reading_chains(files) as chains:
            lengths = [chain.n_cycles for chain in chains]
        for index in range(n_chains):
            for kind, n_headers in ("trace", 1), ("trees", 0):
                with open(files.path(_suffix(index, kind)), "rb") as lines:
                    lengths.append(sum(line.endswith(b"\n") for line in lines) - n_headers)
    except (InputError, OSError):
        return False
    return set(lengths) == {n_cycles}


@contextmanager
def scratch_chains(description: State) -> Iterator[list[ChainFile]]:
    """Chains for a run without a prefix. Their files are gone when the context ends."""
    with ExitStack() as stack:
        try:
            n_chains = description["run"]["options"]["chains"]
            files = [stack.enter_context(tempfile.TemporaryFile()) for _ in range(n_chains)]
        except OSError as error:
            raise InputError(f"Cannot make a scratch file ({error.strerror}). Set TMPDIR to a folder.") from None
        chains = [ChainFile(file, f"Scratch file {number}") for number, file in enumerate(files, start=1)]
        for chain in chains:
            chain.start(description)
        yield chains


@contextmanager
def extending_chains(files: Prefix, description: State) -> Iterator[list[ChainFile]]:
    """Chains that go on from their last whole block. Their traces and trees are written again to agree with that."""
    with ExitStack() as stack:
        chains = [_open(stack, files, index, "a+b") for index in range(description["run"]["options"]["chains"])]
        for index, chain in enumerate(chains):
            if chain.description and not _same_run(chain, description, index):
                raise InputError(f"{chain.name} is from another run. Move it away, or start again with --force.")
        for index, chain in enumerate(chains):
            if chain.description is None:
                chain.start(description | {"chain": index + 1})
            files.write(_suffix(index, "trace"), _stored_rows(chain))
            trees = (format_trees(batch, description["names"]) for batch in chain.batches(0, chain.n_cycles))
            files.write(_suffix(index, "trees"), (tree for batch in trees for tree in batch))
        yield chains
        # A summary follows. Syncing once here, and not after each stretch, costs the chains no time.
        for index, chain in enumerate(chains):
            chain.sync()
            for kind in "trace", "trees":
                with _appending(files.path(_suffix(index, kind))) as file:
                    sync(file.fileno())


def _stored_rows(chain: ChainFile) -> Iterator[str]:
    n_before = 0
    for batch in chain.batches(0, chain.n_cycles):
        yield from format_rows(batch, n_before)
        n_before += batch.n_cycles


@contextmanager
def _appending(path: Path) -> Iterator[BinaryIO]:
    try:
        with open(path, "ab") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path}: cannot write the file ({error.strerror}). Make room, and resume.") from None


def append_texts(files: Prefix, index: int, trace: str, trees: str) -> None:
    for kind, text in ("trace", trace), ("trees", trees):
        with _appending(files.path(_suffix(index, kind))) as file:
            file.write(text.encode(errors="backslashreplace"))
