"""The folder PREFIX.genes, in which each gene has the files of a finished run of `infer`."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain

from mlmix.errors import InputError
from mlmix.run.files import replacing
from mlmix.run.prefix import RECORD, Prefix
from mlmix.run.record import Record, digest, read_record

GENES = ".genes"
_LONGEST_STEM = 100


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """Give each gene a stem for its files. It is the gene's name, unless a file system could mistake that."""
    plain = {name: re.sub(r"[^\w.+-]|^\.", "_", os.path.basename(name))[:_LONGEST_STEM] for name in names}
    uses = Counter(stem.casefold() for stem in plain.values())
    return {
        name: stem if stem and stem == name and uses[stem.casefold()] == 1 else f"{stem}-{digest(name)[:8]}"
        for name, stem in plain.items()
    }


class GeneFolder:
    def __init__(self, files: Prefix, names: Iterable[str]) -> None:
        self._run, self.path, self.stems = files, files.path(GENES), file_stems(names)

    def _files(self, stem: str) -> Prefix:
        return Prefix(str(self.path / stem), [], [])

    @property
    def is_used(self) -> bool:
        return os.path.lexists(self.path) and (not self.path.is_dir() or any(self.path.glob("*")))

    def create(self) -> None:
        try:
            self.path.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {self.path} ({error.strerror}). Choose another prefix.") from None

    def _stored_stems(self) -> Iterator[str]:
        return (path.name.removesuffix(RECORD) for path in sorted(self.path.glob(f"?*{RECORD}")))

    def _record(self, stem: str) -> Record | None:
        """A user may have put other runs in the folder. Only the record of one of ours names its gene."""
        record = read_record(self._files(stem).path(RECORD))
        return record if record and "gene" in record else None

    def stored_seed(self) -> int | None:
        records = chain(reversed(self._run.earlier_runs()), map(self._record, self._stored_stems()))
        return next((seed for record in records if record and isinstance(seed := record.get("seed"), int)), None)

    def record(self, name: str) -> Record | None:
        return self._record(self.stems[name])

    def refuse_other_runs(self, names: Iterable[str]) -> None:
        for path in (self._files(self.stems[name]).path(RECORD) for name in names):
            if (record := read_record(path)) and "gene" not in record:
                raise InputError(f"{path} holds a run of its own. Move its files away, or replace them with --refresh.")

    def has_files(self, name: str, record: Record, suffixes: Iterable[str]) -> bool:
        files = self._files(self.stems[name])
        return all(suffix in record["files"] and files.path(suffix).exists() for suffix in suffixes)

    def read(self, name: str) -> dict[str, bytes]:
        """Return the content of a gene's files, by suffix."""
        files, found = self._files(self.stems[name]), {}
        for suffix in [*files.earlier_suffixes(), RECORD]:
            with suppress(OSError):
                found[suffix] = files.path(suffix).read_bytes()
        return found

    def write(self, name: str, contents: Mapping[str, bytes]) -> None:
        """Replace a gene's files. The record comes last, since it shows that the gene is finished."""
        files = self._files(self.stems[name])
        files.remove(suffix for suffix in files.earlier_suffixes() if suffix not in contents)
        for suffix in sorted(contents, key=lambda suffix: suffix == RECORD):
            with replacing(files.path(suffix)) as file:
                file.write(contents[suffix])

    def keep_only(self, names: Iterable[str]) -> None:
        """Remove the runs of all other genes. Files that their records do not list are not ours, and stay."""
        kept = {self.stems[name] for name in names}
        for files in (self._files(stem) for stem in self._stored_stems() if stem not in kept and self._record(stem)):
            files.remove([RECORD, *files.earlier_suffixes()])
