"""Whatever a record names is on the disk before the record is."""

import errno
import os
import stat
from pathlib import Path

import pytest
from commands import record

from mlmix.run.files import write_atomically

RUN = "bayes run small.fasta -m Poisson --seed 1 --threads 1 --no-report -o x"


class Disk:
    """It keeps the bytes of a file, and the names in the folder, only as they were at their last sync."""

    def __init__(self, monkeypatch):
        self.sizes, self.names, self.lost_at_record = {}, {}, None
        self._replace = os.replace
        monkeypatch.setattr(os, "fsync", self._sync)
        monkeypatch.setattr(os, "replace", self._rename)

    def _sync(self, descriptor):
        status = os.fstat(descriptor)
        if stat.S_ISDIR(status.st_mode):
            self.names = {path.name: path.stat().st_ino for path in Path().iterdir()}
        else:
            self.sizes[status.st_ino] = status.st_size

    def _rename(self, draft, target):
        if Path(target).name == "x.json":
            self.lost_at_record = self.lost()
        self._replace(draft, target)

    def lost(self):
        """The suffixes of the files that a power cut would now damage."""
        found = {path.name: path.stat() for path in Path().glob("x.*")}
        kept = {name: (self.names.get(name), self.sizes.get(each.st_ino)) for name, each in found.items()}
        return {name[1:] for name, each in found.items() if kept[name] != (each.st_ino, each.st_size)}


@pytest.mark.parametrize("commands", [["infer small.fasta -m LG -o x"], [f"{RUN} --cycles 3", f"{RUN} --cycles 6"]])
def test_a_record_and_the_files_that_it_names_survive(run, monkeypatch, commands):
    disk = Disk(monkeypatch)
    for command in commands:
        run(command)
        assert disk.lost_at_record & set(record("x")["files"]) == {".log"}
        assert disk.lost() == {".log"}
        assert "x.checkpoint" not in disk.names


def test_a_summary_of_running_chains_syncs_them(run, monkeypatch):
    run(f"{RUN} --cycles 3")
    disk = Disk(monkeypatch)
    run("bayes summarize x --no-report")
    assert not disk.lost_at_record & {".chain1.states", ".chain2.states"}


def test_a_file_system_that_cannot_sync_is_no_error(tmp_path, monkeypatch):
    def refuse(descriptor):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", refuse)
    write_atomically(tmp_path / "result", "text")
    assert (tmp_path / "result").read_text() == "text"
