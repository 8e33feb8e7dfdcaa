"""The one place where text files are opened, unpacked and decoded."""

from __future__ import annotations

import codecs
import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from itertools import chain
from pathlib import Path
from typing import BinaryIO, TypeVar

from mlmix.data.limits import FREELY_UNPACKED_BYTES, MAX_EXPANSION, MAX_FILE_BYTES, MB
from mlmix.errors import InputError, warn

FilePath = str | os.PathLike[str]
Bytes = TypeVar("Bytes", bytes, bytearray)

STDIN = "-"

_GZIP_MAGIC = b"\x1f\x8b"
_UNPACK = "Unpack it first: only gzip is read directly."
_FOREIGN = {
    re.compile(rb"BZh[1-9]1AY"): f"the file is compressed with bzip2. {_UNPACK}",
    re.compile(rb"\xfd7zXZ"): f"the file is compressed with xz. {_UNPACK}",
    re.compile(rb"\x28\xb5\x2f\xfd"): f"the file is compressed with zstd. {_UNPACK}",
    re.compile(rb"PK\x03\x04"): "this is a binary file: a zip archive or an office document. Give plain text.",
    re.compile(rb"\{\\rtf"): "this is a rich-text document. Save it as plain text.",
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it starts
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_ENTRY_END = re.compile(rb"(?<=[\r\n])\0(?=>|\r?\n|\Z)")
_SNIFFED = 4096


def name_of(path: FilePath) -> str:
    """Return what messages call a file."""
    return "standard input" if path == STDIN else os.fspath(path)


def stem_of(path: FilePath) -> str:
    """Return a file's name without its endings, or a folder's name."""
    if path == STDIN:
        return "stdin"
    whole = os.path.abspath(path)
    return Path(whole).name if os.path.isdir(whole) else Path(re.sub(r"\.gz$", "", whole, flags=re.IGNORECASE)).stem


def read_text(path: FilePath, max_bytes: int = MAX_FILE_BYTES) -> str:
    """Read a text file, without byte-order marks and with every line ending as a line feed."""
    name = name_of(path)
    with fitting_in_memory(name):
        text = _decode(_read_bytes(path, name, max_bytes), name)
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        # Files that were joined keep their byte-order marks, and DOS ended a file with Ctrl-Z.
        text = text.replace("\n\ufeff", "\n").rstrip("\x1a")
    if not text or text.isspace():
        raise InputError(f"{name}: the file is empty. Check that the step that wrote it succeeded.")
    return text


@contextmanager
def fitting_in_memory(name: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(
            f"{name}: the file is too large for the memory available. Check that it is the right one, or allow more."
        ) from None


def _read_bytes(path: FilePath, name: str, max_bytes: int) -> bytearray:
    try:
        if path == STDIN and sys.stdin is None:
            return bytearray()
        with nullcontext(sys.stdin.buffer) if path == STDIN else open(path, "rb") as file:
            if path != STDIN and os.fstat(file.fileno()).st_size > max_bytes:
                raise _too_large(name, max_bytes)
            return _gather(_pieces(file, name), name, max_bytes)
    except FileNotFoundError:
        raise InputError(f"{name}: no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{name}: this is a folder. Give the path of a file.") from None
    except OSError as error:
        raise InputError(f"{name}: cannot read the file ({error.strerror}). Check the path.") from None


def _too_large(name: str, max_bytes: int) -> InputError:
    return InputError(
        f"{name}: the file holds more than {max_bytes // MB:,} MB, which is mlmix's limit for its kind. "
        "Check that it is the right one."
    )


def _gather(pieces: Iterator[bytes], name: str, max_bytes: int) -> bytearray:
    data = bytearray()
    for piece in pieces:
        sniffed = len(data) >= _SNIFFED
        data += piece
        if not sniffed and len(data) >= _SNIFFED:
            _encoding(data, name)  # so that a binary file is refused before it is all read
        if len(data) > max_bytes:
            raise _too_large(name, max_bytes)
    return data


def _pieces(file: BinaryIO, name: str) -> Iterator[bytes]:
    first = file.read(_SNIFFED)
    pieces = chain([first], iter(lambda: file.read(MB // 16), b""))
    return _unpacked(pieces, name) if first.startswith(_GZIP_MAGIC) else pieces


def _unpacked(pieces: Iterator[bytes], name: str) -> Iterator[bytes]:
    """Unpack gzip data. Several members may follow each other, as bgzip writes them."""
    member = zlib.decompressobj(wbits=31)
    n_read = 0
    n_unpacked = 0
    try:
        for piece in pieces:
            n_read += len(piece)
            while piece := piece.lstrip(b"\0") if member.eof else piece:
                member = zlib.decompressobj(wbits=31) if member.eof else member
                data = member.decompress(piece, MB)
                piece = member.unused_data if member.eof else member.unconsumed_tail
                n_unpacked += len(data)
                if n_unpacked > max(FREELY_UNPACKED_BYTES, MAX_EXPANSION * n_read):
                    raise InputError(
                        f"{name}: the file unpacks to more than {FREELY_UNPACKED_BYTES // MB} MB and {MAX_EXPANSION} "
                        "times its size, which is mlmix's limit. If it is the right one, unpack it first."
                    )
                yield data
        yield member.flush()
        complete = member.eof
    except zlib.error:
        complete = False
    if not complete:
        raise InputError(f"{name}: the gzip file is damaged or cut short. Copy or compress it again.")


def _encoding(data: bytearray, name: str) -> str | None:
    """Return the encoding that the start of the data shows, or None for UTF-8 or a code page."""
    start = _without_entry_ends(bytes(data[: _SNIFFED + 1]))[:_SNIFFED]
    for magic, message in _FOREIGN.items():
        if magic.match(start):
            raise InputError(f"{name}: {message}")
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # UTF-16 without a mark has a zero beside each ASCII character.
    for low, high, encoding in (start[::2], start[1::2], "utf-16-le"), (start[1::2], start[::2], "utf-16-be"):
        if len(start) >= 4 and high.count(0) > 0.7 * len(high) and len(_CONTROL.findall(low)) < 0.05 * len(low):
            return encoding
    if b"\0" in start or len(_CONTROL.findall(start)) > 0.02 * len(start):
        raise _binary(name)
    return None


def _without_entry_ends(data: Bytes) -> Bytes:
    """Drop the NUL with which MMseqs2 ends each database entry, and which stays in A3M files cut from a database."""
    if data[:1] in (b">", b"#") and data[1:2] != b"\0" and b"\0" in data:
        return type(data)(_ENTRY_END.sub(b"", data))
    return data


def _binary(name: str) -> InputError:
    return InputError(f"{name}: this is a binary file, or a damaged one. Save it as plain text.")


def _decode(data: bytearray, name: str) -> str:
    data = _without_entry_ends(data)
    encoding = _encoding(data, name)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            kind = encoding.upper().removesuffix("-SIG")
            raise InputError(f"{name}: the file starts as {kind} but does not go on so. Save it as UTF-8.") from None
        text = _decode_legacy(data, name, error.start)
    if "\0" in text:
        raise _binary(name)
    return text


def _decode_legacy(data: bytearray, name: str, offset: int) -> str:
    if b"\0" in data:
        raise _binary(name)
    line = 1 + max(data.count(b"\n", 0, offset), data.count(b"\r", 0, offset))
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        raise InputError(f"{name}, line {line}: this is neither UTF-8 nor Windows-1252. Save it as UTF-8.") from None
    warn(
        f"{name} is not UTF-8, and was read as Windows-1252, which gives {text[offset]!r} on line {line}. "
        "If that is wrong, save the file as UTF-8."
    )
    return text
