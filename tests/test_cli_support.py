"""The parts that commands stand on: files, tables, progress and the count of CPUs."""

import csv
import io

import numpy as np
import pytest

from mlmix.errors import InputError
from mlmix.jobs.base.journal import Throttle
from mlmix.run.files import write_atomically
from mlmix.run.machine import cgroup_memory_limits, cgroup_quotas
from mlmix.run.progress import ProgressUpdate, describe, format_duration
from mlmix.run.tables import header, probability_cells


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def pieces():
        yield "new"
        raise OSError(28, "No space left on device")

    path = tmp_path / "result"
    write_atomically(path, "old")
    with pytest.raises(InputError, match=r"result: cannot write.*No space"):
        write_atomically(path, pieces())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_text_stays_text_in_tables():
    line = header(["a\tb", "two\nlines", 'say "x"', "=1+1", "-x", "@y", "+z", "a-b"])
    assert list(csv.reader(io.StringIO(line), delimiter="\t")) == [
        ["a\tb", "two\nlines", 'say "x"', "'=1+1", "'-x", "'@y", "'+z", "a-b"]
    ]


@pytest.mark.parametrize("decimals", [6, 8])
def test_probabilities_are_printed_as_python_prints_them(decimals):
    values = np.vstack([np.random.default_rng(1).random((50, 4)), [0, 1, 1e-12, 1 - 1e-12]])
    expected = ["".join(f"\t{value:.{decimals}f}" for value in row) for row in values]
    assert list(probability_cells(values, decimals)) == expected


def test_progress_lines_are_throttled():
    throttle = Throttle()
    moments = [
        ("a", 0.0),
        ("a", 0.1),
        ("b", 0.2),
        ("a", 0.3),
        ("a", 5.0),
        ("a", 1000),
        ("a", 1030),
        ("a", 1061),
    ]
    admitted = [seconds for stage, seconds in moments if throttle.admits(ProgressUpdate(stage), seconds)]
    assert admitted == [0.0, 0.2, 5.0, 1000, 1061]
    assert describe(ProgressUpdate("Searching", -12.5, 3, 10)) == "Searching 3/10, log-likelihood -12.500"
    assert format_duration(3725.9) == "1:02:05"


@pytest.mark.parametrize(
    ("membership", "files", "quotas"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, [3]),
        ("2:cpu,x:/", {"cpu,x/cpu.cfs_quota_us": "50000", "cpu,x/cpu.cfs_period_us": "100000"}, [1]),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, []),
        ("", {}, []),
    ],
)
def test_cgroup_quotas(tmp_path, membership, files, quotas):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(cgroup_quotas(tmp_path / "membership", tmp_path)) == quotas


@pytest.mark.parametrize(
    ("membership", "files", "limits"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "4096", "memory.high": "99"}, [4096, 99]),
        ("4:memory:/job\n3:cpu:/other", {"memory/job/memory.limit_in_bytes": "8192"}, [8192]),
        ("0::/", {}, []),
    ],
)
def test_cgroup_memory_limits(tmp_path, membership, files, limits):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(cgroup_memory_limits(tmp_path / "membership", tmp_path)) == limits
