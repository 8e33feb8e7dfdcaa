"""The long checks of scripts/ load, say what they lack, and guard the values that miss their goals."""

import hashlib
import importlib
import random
import shutil
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import mlmix

SCRIPTS = Path(__file__).parents[1] / "scripts"
sys.path.append(str(SCRIPTS))

from checks.bayes.adequacy import judge_bees, judge_length  # noqa: E402
from checks.harness import runner  # noqa: E402
from checks.harness.manifest import Manifest  # noqa: E402
from checks.harness.programs import REFERENCE, read_table  # noqa: E402
from checks.likelihood.comparisons import judge_alrt  # noqa: E402
from checks.likelihood.speed import judge_growth, judge_kernel  # noqa: E402
from checks.robustness import fuzzing  # noqa: E402
from checks.training.learning import judge_correlation  # noqa: E402

FILES = {"genes/a.fasta": "first", "genes/b.fasta": "second", "trees/one.nwk": "third"}
MANIFEST = """
[data.genes]
what = "Two genes."
source = "someone/genes"
paths = ["genes"]
verify = ["reads"]

[data.tree]
what = "A tree."
source = "someone/trees"
paths = ["trees/one.nwk"]
benchmark = ["reads"]

[programs.mlmix-absent-peer]
get = "Install the peer."
verify = ["compares"]

[packages.mlmix_absent_package]
get = "Install the package."
verify = ["compares"]
"""


def reads(folder):
    return (folder / "genes/a.fasta").read_text() == "first"


def compares(folder):
    raise AssertionError("A check ran without its peer.")


def fails(folder):
    return False


@pytest.fixture
def data(tmp_path):
    for name, text in FILES.items():
        (path := tmp_path / "data" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return tmp_path / "data"


@pytest.fixture
def verify(tmp_path, monkeypatch, capsys):
    """Runs the three checks above under the manifest above, and returns the status and the output."""
    (tmp_path / "manifest.toml").write_text(MANIFEST)
    sums = (f"{hashlib.sha256(text.encode()).hexdigest()}  {name}\n" for name, text in FILES.items())
    (tmp_path / "SHA256SUMS").write_text("".join(sums))
    manifest = Manifest.read(tmp_path)
    monkeypatch.setattr(Manifest, "read", lambda: manifest)

    def verify(*words):
        status = runner.main("verify", None, [reads, compares, fails], [str(word) for word in words])
        return status, capsys.readouterr().out

    return verify


def test_a_check_needs_only_its_own_data(verify, data):
    shutil.rmtree(data / "trees")
    assert verify(data, "reads")[0] == 0
    assert verify(data.parent, "reads")[0] == 0


def test_a_missing_file_is_named_with_its_source(verify, data):
    (data / "genes/a.fasta").unlink()
    for options in [], ["--other-data"]:
        status, printed = verify(data, *options, "reads")
        assert status == 2
        assert "Missing: genes/a.fasta\n" in printed and "someone/genes" in printed and "Not run: reads" in printed


@pytest.mark.parametrize(("name", "fault"), [("b.fasta", "Wrong checksum"), ("c.fasta", "Not part of the set")])
def test_other_data_are_used_only_on_request(verify, data, name, fault):
    (data / "genes" / name).write_text("other")
    status, printed = verify(data, "reads")
    assert status == 2 and f"{fault}: genes/{name}\n" in printed and "--other-data" in printed
    assert verify(data, "reads", "--other-data")[0] == 0


def test_a_missing_peer_holds_up_only_its_checks(verify, data):
    status, printed = verify(data, "compares", "reads")
    assert status == 2
    assert "Install the peer." in printed and "Install the package." in printed and "1 of 2 checks passed" in printed


def test_a_failure_decides_the_status(verify, data):
    status, printed = verify(data)
    assert status == 1 and "Failed: fails\nNot run: compares" in printed


def test_asking_for_the_needs_runs_nothing(verify, data):
    assert verify(data, "--needs", "fails") == (0, "Ready to run: fails\n")


@pytest.mark.parametrize("script", ["verify", "benchmark"])
def test_a_script_lists_its_checks_and_the_manifest_names_no_others(script, capsys):
    checks = importlib.import_module(script).CHECKS
    with pytest.raises(SystemExit, match="0"):
        runner.main(script, None, checks, ["--help"])
    listed = [line.split()[0] for line in capsys.readouterr().out.split("checks:\n")[-1].splitlines()]
    assert len(set(listed)) == len(checks) and all(check.__doc__ for check in checks)
    manifest = Manifest.read()
    for entry in {**manifest.data, **manifest.programs, **manifest.packages}.values():
        assert set(entry.get(script, ())) <= set(listed)


@pytest.mark.parametrize("script", ["check_install", "try_installed", "record_release"])
def test_the_other_scripts_can_be_imported(script):
    assert importlib.import_module(script).__doc__


def test_every_file_has_one_source_and_every_path_has_checksums():
    manifest = Manifest.read()
    assert sorted(file for name in manifest.data for file in manifest.files(name)) == sorted(manifest.checksums)
    for name, entry in manifest.data.items():
        assert entry["what"] and entry["source"]
        assert all(any(file.startswith(path) for file in manifest.files(name)) for path in entry["paths"])


def test_the_reference_tables_name_known_files():
    fixed, search, formats = (
        read_table(REFERENCE / f"{name}.tsv") for name in ("fixed_likelihoods", "search", "formats")
    )
    named = {row["alignment"] for row in fixed + search} | {f"formats/{row['file']}" for row in formats}
    assert named <= Manifest.read().checksums.keys()
    assert all((REFERENCE / row["tree"]).is_file() for row in fixed)


@pytest.mark.filterwarnings("ignore::mlmix.InputWarning")
def test_the_fuzzer_can_read_each_kind_of_file_before_it_is_mutated(tmp_path):
    (tmp_path / "formats").mkdir()
    originals, read_kinds = list(fuzzing.seeds(tmp_path)), set()
    for kind, read, contents in originals:
        (tmp_path / "original").write_bytes(contents)
        with suppress(mlmix.InputError):
            read(tmp_path / "original", random.Random(1))
            read_kinds.add(kind)
    assert read_kinds == {kind for kind, _, _ in originals}


def length_ratio(ratio):
    return judge_length("CAT", {"mean": 6 * ratio, "sd": 0.2}, {"mean": 6, "sd": 0.2})


@pytest.mark.parametrize(
    ("judge", "recorded", "goal", "regressions"),
    [
        (judge_alrt, [0.43, 0.09, 0.09, 0.05, 0.05], [], [[0.04] * 7, [0.6], [0.43, 0.2]]),
        (lambda value: judge_correlation("", value, 0.95, 0.93), 0.946, 0.96, [0.92, float("nan")]),
        (lambda value: judge_growth("C20", (40, 1024), (400, 1024), value), 18.0, 11, [28]),
        (lambda values: judge_kernel("", *values), (0.48, 0.43), (0.5, 0.5), [(0.35, 0.48), (0.44, 0.4)]),
        (lambda values: judge_bees(*values), (0.85, 18.6), (0.99, 7), [(0.7, 18.6), (0.85, 23), (0.85, 2)]),
        (length_ratio, 1.40, 2.0, [1.0, 3.0]),
    ],
    ids=["alrt", "correlation", "growth", "kernel", "bees", "lengths"],
)
def test_a_known_miss_passes_beside_its_goal_and_a_regression_fails(judge, recorded, goal, regressions, capsys):
    assert judge(recorded) and ", missed)" in capsys.readouterr().out
    assert judge(goal) and ", missed)" not in capsys.readouterr().out
    assert not any(judge(value) for value in regressions)


def test_other_values_must_still_meet_their_goals():
    assert not judge_correlation("", 0.946, 0.95)
    assert not judge_growth("C20", (40, 2000), (40, 20000), 13)
