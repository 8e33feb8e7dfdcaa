"""Python does what the command line does: it writes files, resumes, reports progress and loads stored results."""

import inspect
import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from commands import CALLING, files_of, forbid_searching, record, snapshot
from small_runs import write_inputs
from surface import describe_surface
from test_promises import assert_same_values, lay_out, runs

import mlmix
from mlmix import InputError, InputWarning
from mlmix.jobs.base.options import Options, output, setting, source
from mlmix.jobs.infer import InferOptions

pytestmark = pytest.mark.filterwarnings("ignore::mlmix.InputWarning")

# For each command: its options, and the same call in Python.
TWINS = {
    "infer": (
        "gene.fasta -m C10 --pmsf --alrt 100 --bootstrap 2 --effort fast --ancestral --site-rates",
        lambda **more: mlmix.infer(
            "gene.fasta",
            model="C10",
            pmsf=True,
            alrt=100,
            bootstrap=2,
            effort="fast",
            ancestral=True,
            site_rates=True,
            **more,
        ),
    ),
    "fit": (
        "gene.fasta --tree gene.tree -m EX2 --site-classes --site-lnl --site-profiles",
        lambda **more: mlmix.fit(
            "gene.fasta", "gene.tree", model="EX2", site_classes=True, site_lnl=True, site_profiles=True, **more
        ),
    ),
    "rank": (
        "genes -m WAG --fixed-topology",
        lambda **more: mlmix.rank("genes", models=["WAG"], fixed_topology=True, **more),
    ),
    "test-trees": (
        "gene.fasta --trees rivals.tree -m LG --replicates 1000 --site-lnl",
        lambda **more: mlmix.compare_trees(
            "gene.fasta", "rivals.tree", model="LG", replicates=1000, site_lnl=True, **more
        ),
    ),
    "concat": ("genes --min-occupancy 50", lambda **more: mlmix.concat("genes", min_occupancy=50, **more)),
    "concordance": (
        "gene.fasta --tree gene.tree --genes rivals.tree -m LG",
        lambda **more: mlmix.concordance("gene.fasta", "gene.tree", genes="rivals.tree", model="LG", **more),
    ),
    "inspect": ("gene.fasta --recode SR6", lambda **more: mlmix.inspect("gene.fasta", recode="SR6", **more)),
    "strip": (
        "gene.fasta --by composition --steps 1 -m LG -B 100 --no-control",
        lambda **more: mlmix.strip(  # noqa: B005
            "gene.fasta", by="composition", steps=1, model="LG", fast_bootstrap=100, no_control=True, **more
        ),
    ),
    "draw": (
        "chains --outgroup t1 --italic",
        lambda threads, **more: mlmix.draw("chains", outgroup="t1", italic=True, **more),
    ),
    "train": (
        "genes --classes 2 --iterations 2 --searches 1",
        lambda **more: mlmix.train("genes", classes=2, iterations=2, searches=1, **more),
    ),
    "simulate": (
        "--tree gene.tree -m EX2 --sites 20",
        lambda threads, **more: mlmix.simulate("gene.tree", model="EX2", sites=20, **more),
    ),
    "bayes run": ("gene.fasta --cycles 12", lambda **more: mlmix.sample("gene.fasta", cycles=12, **more)),
    "bayes check": ("chains --samples 4", lambda **more: mlmix.check("chains", samples=4, **more)),
    "bayes cv": (
        "gene.fasta -m LG,WAG --repeats 2 --cycles 8",
        lambda **more: mlmix.cross_validate("gene.fasta", models=["LG", "WAG"], repeats=2, cycles=8, **more),
    ),
    "bayes factor": (
        "gene.fasta -m LG,WAG --tree gene.tree --steps 200",
        lambda **more: mlmix.bayes_factors("gene.fasta", models="LG,WAG", tree="gene.tree", steps=200, **more),
    ),
}
FUNCTIONS = {
    "test-trees": "compare_trees",
    "bayes run": "sample",
    "bayes cv": "cross_validate",
    "bayes factor": "bayes_factors",
}
OF_ONE_ALIGNMENT = {"partitions", "site_labels", "sitefreq"}
INFER = "infer small.fasta -m LG --effort fast --no-report -o x"


def values_of(result):
    """Site profiles that are read back are scaled to sum to one again, so their digest may differ."""
    return {key: value for key, value in json.loads(json.dumps(result._record())).items() if key != "sitefreq_digest"}


def figures_in(result):
    view = ElementTree.fromstring(result._repr_html_())
    assert view.find("table") is not None
    return view.findall(".//{http://www.w3.org/2000/svg}svg")


@pytest.mark.parametrize("command", TWINS)
def test_a_function_writes_the_files_of_its_command_and_load_reads_them(run, capsys, command):
    write_inputs()
    if command in ("bayes check", "draw"):
        mlmix.sample("gene.fasta", model="LG", cycles=12, seed=1, threads=1, prefix="chains", report=False)
    options, call = TWINS[command]
    run(f"{command} {options} --seed 1 -o shell" + ("" if command in ("simulate", "draw") else " --threads 1"))
    result = call(seed=1, threads=1, prefix=Path("python"))
    assert tuple(capsys.readouterr()) == ("", "")
    assert files_of("python") == files_of("shell") and Path("python.log").exists() == Path("shell.log").exists()

    before = snapshot()
    others = [call(threads=1, prefix="python"), mlmix.load("shell"), pickle.loads(pickle.dumps(result))]
    if command not in ("infer", "fit", "test-trees"):  # those ask for files
        others.append(call(seed=1, threads=1))
    assert snapshot() == before
    for other in others:
        assert type(other) is type(result)
        assert_same_values(values_of(result), values_of(other))
        assert figures_in(other)


@pytest.mark.parametrize("command", [*TWINS, "bayes summarize"])
def test_a_function_has_every_option_of_its_command(command):
    function = getattr(mlmix, FUNCTIONS.get(command, command.split()[-1]))
    flags = describe_surface()["commands"][f"mlmix {command}"]
    named = {flag[2:].replace("-", "_"): each["default"] for flag, each in flags.items() if flag.startswith("--")}
    defaults = {name: each.default for name, each in inspect.signature(function).parameters.items()}
    only_shell = {"quiet", "no_report", "dry_run", *(["model"] if "models" in named else [])}
    refused = {"rank": {"pmsf", "site_labels", "sitefreq", "guide_tree"}, "bayes cv": {"structure"}}.get(command, set())
    if command == "infer":
        assert named.keys() - inspect.signature(mlmix.infer_genes).parameters.keys() == only_shell | OF_ONE_ALIGNMENT
        del named["taxon"]
    if command == "concordance":  # its tree follows an optional alignment, so the function checks for it
        assert defaults.pop("tree") is None and named.pop("tree") == "<required>"
        with pytest.raises(TypeError, match="needs a species tree"):
            function("gene.fasta")
    assert "refresh" in named and named.keys() - defaults.keys() <= only_shell | refused
    for name in named.keys() & defaults.keys() - {"models"}:
        assert defaults[name] is inspect.Parameter.empty or defaults[name] == named[name], name


@runs()
def test_load_opens_what_a_release_stored(run, release, name, command):
    lay_out(release, name, "finished")
    old, result = record(name), mlmix.load(name)
    new = values_of(result)
    if "verdict" in old and "precision" not in old:  # the first release had one precision, and judged no single pair
        assert new.pop("precision") == "default"
        for key in "ess", "rhat":
            new.get("exchangeabilities", {}).pop(key, None)
    assert (old["command"] in ("concat", "concordance", "draw") or result.seed == old["seed"]) and len(new) > 0
    assert_same_values({key: old[key] for key in new}, new)
    assert figures_in(result)


def test_a_loaded_fit_says_how_to_get_its_data(run):
    run(INFER)
    loaded = mlmix.load("x.json")
    assert (loaded.n_taxa, loaded.n_sites, loaded.aic) == (5, 30, record("x")["aic"])
    with pytest.raises(InputError, match="does not hold its alignment"):
        loaded.sites()
    with pytest.raises(InputError, match="does not hold its alignment"):
        loaded.alignment.fasta()
    whole = mlmix.infer("small.fasta", model="LG", effort="fast", prefix="x", report=False)
    assert whole.sites().log_likelihoods.sum() == pytest.approx(loaded.log_likelihood)


def test_a_loaded_simulation_has_its_truth_or_says_that_it_lacks_it(run):
    write_inputs()
    made = mlmix.simulate("gene.tree", model="UL3+G4{0.7}", sites=30, prefix="x")
    np.testing.assert_array_equal(mlmix.load("x").rates, made.rates)
    made = mlmix.simulate("gene.tree", model="JTT+BAS{0.3}", structure="folded.pdb", prefix="y")
    with pytest.warns(InputWarning, match="classes and rates are unknown"):
        loaded = mlmix.load("y")
    assert loaded.alignment.sequences == made.alignment.sequences and np.isnan(loaded.rates).all()


def test_a_simulation_is_not_repeated_under_a_changed_model(run):
    matrix = Path(__file__).parent / "samples/models/matrix.dat"
    Path("mine.dat").write_text(matrix.read_text())
    mlmix.simulate("given.tree", model="mine.dat", sites=30, prefix="x")
    Path("x.fasta").unlink()
    assert mlmix.load("x").alignment.n_sites == 30
    Path("mine.dat").write_text(matrix.read_text() + "\n")
    with pytest.raises(InputError, match="gone or changed"):
        mlmix.load("x")


def test_load_names_what_is_wrong(run, monkeypatch):
    with pytest.raises(InputError, match="Give the prefix of a finished run"):
        mlmix.load("x")
    forbid_searching(monkeypatch, KeyboardInterrupt)
    run(INFER, 130)
    with pytest.raises(InputError, match="has not finished"):
        mlmix.load("x")
    Path("x.json").write_text('{"format_version": 1}')
    with pytest.raises(InputError, match="not a result that this version"):
        mlmix.load("x")


def test_summarize_replaces_the_summary(run):
    first = mlmix.sample("small.fasta", model="LG", cycles=12, threads=1, prefix="x", report=False)
    again = mlmix.summarize("x", burn_in=2, report=False)
    assert (first.burn_in, again.burn_in, record("x")["burn_in"], mlmix.load("x").burn_in) == (6, 2, 2, 2)
    assert again.parameters["tree_length"].mean == pytest.approx(first.traces["tree_length"][:, 2:].mean())
    Path("x.html").write_text("of another program")
    assert "replace it with --refresh" in run("bayes summarize x", 2).err
    run("bayes summarize x --refresh")
    assert "<html" in Path("x.html").read_text()


# The child saves after every step, and is killed outright at its sixtieth save.
KILLED = """
import itertools, os, signal, sys
import mlmix, mlmix.cli
from mlmix.run.checkpoint_file import CheckpointFile
saves = itertools.count(1)
def save_and_perhaps_die(file):
    file.save()
    if next(saves) == 60:
        os.kill(os.getpid(), signal.SIGKILL)
CheckpointFile._save_if_due = save_and_perhaps_die
if sys.argv[1:]:
    mlmix.cli.main(sys.argv[1:])
else:
    mlmix.infer(mlmix.read_alignment("gene.fasta"), model="UL3+G4", alrt=100, seed=3, threads=1, prefix="x")
"""


@pytest.mark.parametrize("starter", ["python", "shell"])
def test_a_killed_run_is_resumed_by_the_other_interface(run, starter):
    write_inputs()
    command = "infer gene.fasta --alrt 100 --threads 1"
    arguments = [*command.split(), "--seed", "3", "-o", "x"] if starter == "shell" else []
    killed = subprocess.run([sys.executable, "-c", KILLED, *arguments], capture_output=True, check=False)
    assert killed.returncode == -signal.SIGKILL and not Path("x.json").exists()
    if starter == "python":
        run(f"{command} -o x")
    else:
        mlmix.infer("gene.fasta", alrt=100, threads=1, prefix="x")
    resumed = Path("x.log").read_text().partition("Resuming")[2]
    assert "Log-likelihood" in resumed and "Building starting trees" not in resumed
    run(f"{command} --seed 3 -o whole")
    assert files_of("x") == files_of("whole")


def test_progress_and_warnings_reach_the_caller_and_the_log(run):
    updates = []
    with pytest.warns(InputWarning, match="same frequency"):
        result = mlmix.infer("small.fasta", model="ELM", effort="fast", prefix="x", progress=updates.append)
    assert all(isinstance(update, mlmix.ProgressUpdate) for update in updates)
    last = next(update for update in reversed(updates) if update.tree)
    assert last.tree().splits() == result.tree.splits() and str(last).startswith("Optimising")
    assert "same frequency" in Path("x.log").read_text() and "same frequency" in Path("x.html").read_text()


def test_an_interruption_in_python_leaves_the_best_tree(run):
    def interrupt(update):
        if update.tree:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mlmix.infer("small.fasta", model="LG", prefix="x", progress=interrupt)
    assert mlmix.read_tree("x.tree").n_tips == 5 and Path("x.checkpoint").exists() and not Path("x.lock").exists()


@pytest.mark.parametrize("name", ["force", "refresh", "ancestral", "site_lnl"])
def test_options_about_files_need_a_prefix(run, name):
    with pytest.raises(InputError, match=f"{name} concerns files"):
        mlmix.infer("small.fasta", **{name: True})


def test_names_stay_text_in_a_notebook():
    sequences = {"<b>a</b>": "MKVL", "b&c": "MRVL", "d": "MRIL", "e": "LRIL"}
    result = mlmix.rank({"<i>": mlmix.Alignment.from_sequences(sequences), "<u>": {"a": "M"}}, models="WAG", threads=1)
    view = result._repr_html_() + mlmix.infer(sequences, model="LG", effort="fast")._repr_html_()
    assert "&lt;u&gt;" in view and "&lt;b&gt;a" in view and "<b>" not in view and "<u>" not in view


def test_refresh_keeps_the_same_run_and_replaces_any_other(run, monkeypatch):
    run(f"{INFER} --refresh --site-rates")
    first = snapshot()
    with monkeypatch.context() as patch:
        forbid_searching(patch)
        assert "already finished" in run(f"{INFER} --refresh --site-rates").err and snapshot() == first
        Path("x.sitelh").write_text("of another program")
        run(f"{INFER} --refresh --site-lnl")
        assert Path("x.sitelh").read_text().startswith("1 30")
    run(f"{INFER} -m WAG --refresh")
    assert record("x")["model"] == "WAG" and not Path("x.rates.tsv").exists()
    Path("small.fasta").write_text(Path("small.fasta").read_text().replace("fly", "bee"))
    run(f"{INFER} -m WAG --refresh")
    assert "bee" in Path("x.tree").read_text()
    assert "Drop one of them" in run(f"{INFER} --refresh --force", 2).err


@pytest.mark.parametrize("left", ["no record", "a damaged record", "a damaged checkpoint", "a record without its AIC"])
def test_refresh_replaces_what_a_workflow_manager_leaves(run, left):
    run(f"{INFER} --seed 1")
    expected = files_of("x")
    Path("x.json").unlink()
    if left == "a record without its AIC":
        Path("x.json").write_bytes(expected[".json"].replace(b'"aic"', b'"other"'))
    elif left != "no record":
        Path("x.json" if left == "a damaged record" else "x.checkpoint").write_text("{")
    run(f"{INFER} --seed 1", 2)
    run(f"{INFER} --seed 1 --refresh")
    assert files_of("x") == expected


def test_refresh_dates_a_kept_run_after_its_inputs(run):
    run(INFER)
    for name in "x.tree", "x.json":
        os.utime(name, (1, 1))
    run(f"{INFER} --refresh")
    assert min(os.path.getmtime("x.tree"), os.path.getmtime("x.json")) >= os.path.getmtime("small.fasta")


def test_refresh_warns_of_files_whose_record_has_gone(run):
    run(f"{INFER} --site-rates")
    Path("x.json").unlink()
    assert "did not write 'x.rates.tsv'" in run(f"{INFER} --refresh").err


def test_a_fit_keeps_its_alignment_as_a_field(run):
    result = mlmix.fit("small.fasta", "given.tree", model="LG", fixed=True)
    assert asdict(result)["alignment"]["names"] == replace(result, alignment=result.alignment).alignment.names


def test_refresh_resumes_the_same_run_and_discards_another(run, monkeypatch):
    with monkeypatch.context() as patch:
        forbid_searching(patch, KeyboardInterrupt)
        run(INFER, 130)
    shutil.copy("x.checkpoint", "y.checkpoint")
    assert "Resuming" in run(f"{INFER} --refresh").err
    assert "Resuming" not in run(f"{INFER} -m WAG -o y --refresh").err


def test_a_new_option_is_part_of_a_runs_identity_unless_it_is_marked():
    @dataclass(frozen=True, kw_only=True, eq=False)
    class Extended(Options):
        radius: int
        criterion: str = setting(omitted_at="aic")
        table: bool = output()
        constraint: str | None = source(digest="constraint")

    def request(**changed):
        given = {"seed": 1, "report": True, "radius": 5, "criterion": "aic", "table": False, "constraint": None}
        return Extended(**given | changed).request("infer", "LG", {})

    stored = request().record(1, {})
    assert stored["options"] == {"radius": 5} and request(table=True, report=False).difference(stored) is None
    assert "--radius" in request(radius=np.int64(6)).difference(stored)
    assert "--criterion" in request(criterion="bic").difference(stored)
    assert "--criterion" in request(criterion="").difference(stored)
    with pytest.raises(AssertionError, match="no digest of the input constraint"):
        request(constraint="con.nwk")


def test_the_options_class_has_every_parameter_that_is_not_a_resource():
    parameters = inspect.signature(mlmix.infer).parameters.keys() - CALLING - {"threads", "memory", "scheduler"}
    assert parameters == {each.name for each in fields(InferOptions)}


def test_the_functions_load_without_the_slow_libraries():
    code = "import sys, mlmix; mlmix.infer; print(*{'scipy', 'arviz_stats', 'jinja2', 'Bio'} & sys.modules.keys())"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split() == []
