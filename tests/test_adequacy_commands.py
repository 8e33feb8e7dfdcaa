"""`mlmix bayes check`, `cv` and `factor`, as users run them."""

import shutil
from pathlib import Path

import numpy as np
import p_values
import pytest
from commands import SAMPLES, record, snapshot

import mlmix
from mlmix.data.clades import read_clades
from mlmix.run.checkpoint import Checkpoint

RUN = "bayes run small.fasta --seed 1 --threads 1 --no-report -o run"
CV = "bayes cv small.fasta -m poisson,CAT{2}+BP --cycles 24 --repeats 2 --seed 1"
FACTOR = "bayes factor small.fasta -m poisson,jtt+G4 --steps 80 --seed 1"
CLADES = "human, mouse\nfrog\nfish\nfly\n"
TAXA = "Homo sapiens", "Mus_musculus", "frog", "a:b", "fly"


@pytest.mark.parametrize(
    "text",
    [
        "Homo sapiens, Mus_musculus\nfrog\na:b\nfly",
        "\ufeff# AB|CD\r\nmammals: Homo_sapiens Mus_musculus\r\n\r\nB = frog\r\nC: a:b\r\nD: fly\r\n",
        "mammals\tHomo sapiens\tMus musculus\nB\tfrog\t\nC\ta:b\nD\tfly\n",
        '"Homo sapiens","Mus_musculus"\nfrog,\na:b,\nfly,\n',
    ],
)
@pytest.mark.filterwarnings("ignore::mlmix.InputWarning")
def test_clades_are_read_as_people_write_them(tmp_path, text):
    (tmp_path / "clades").write_bytes(text.encode())
    assert [clade.taxa for clade in read_clades(tmp_path / "clades", TAXA)] == [
        TAXA[:2],
        *((name,) for name in TAXA[2:]),
    ]


@pytest.mark.parametrize(
    ("clades", "options", "cause"),
    [
        ("human\nmouse\nfrog\n", "", "has 3 clades"),
        ("human\nmouse\nfrog\nflyy\n", "", "line 4: the clade names 'flyy'"),
        ("human\nmouse\nfrog\nfly human\n", "", "must not overlap"),
        ("human\nmouse\nfrog\nrest:\n", "", "has no taxon"),
        ("human fly\nmouse\nfrog\nfish\n", "", "do not have all four clades"),
        (CLADES, "--burn-in 6", "Run them longer"),
        (CLADES, "--samples 1", "number of samples"),
        (CLADES, "-o run", "would replace an input"),
    ],
)
def test_a_bad_check_is_refused_before_anything_is_written(run, clades, options, cause):
    run(f"{RUN} -m Poisson --tree given.tree --cycles 6")
    Path("clades").write_text(clades)
    before = snapshot()
    assert cause in run(f"bayes check run --clades clades {options}", 2).err
    assert snapshot() == before


def test_a_check_needs_a_posterior_and_the_model_as_it_was(run):
    assert "cannot open the chain" in run("bayes check run", 2).err
    run(f"{RUN} -m Poisson --prior-only --cycles 4")
    assert "no posterior" in run("bayes check run", 2).err
    run("models export WAG --format paml -o own.paml")
    run(f"{RUN} -m own.paml --cycles 4 --force")
    run("models export LG --format paml -o own.paml --force")
    assert "has changed since the run" in run("bayes check run", 2).err
    Path("own.paml").unlink()
    assert "cannot load the run's model" in run("bayes check run", 2).err


@pytest.mark.parametrize(
    "model", ["CAT-GTR", "MAX --priors lartillot2004", "DPGTR+F", "LG4X+I", "AVERAGE+Gc", "CAT{2}+BP"]
)
def test_every_kind_of_model_is_checked(run, model):
    name = "<b>&fly"
    for path in Path("small.fasta"), Path("given.tree"):
        path.write_text(path.read_text().replace("fly", name))
    Path("clades").write_text(CLADES.replace("fly", name))
    run(f"{RUN} -m {model} --tree given.tree --cycles 8")
    assert "not converged" in run("bayes check run --clades clades --threads 1").err
    found, columns = record("run.check"), zip(*mlmix.read_alignment("small.fasta").sequences.values(), strict=True)
    assert len(found["statistics"]) == 6
    assert found["statistics"]["diversity"]["observed"] == np.mean(
        [len(set(column) - set("-XBZ")) for column in columns]
    )
    assert max(each["observed"] for each in found["composition_by_taxon"].values()) == pytest.approx(
        found["statistics"]["composition"]["observed"]
    )
    page = Path("run.check.html").read_text()
    assert (page.count("<svg"), "<b>" in page, "&lt;b&gt;&amp;fly" in page) == (3, False, True)


def test_checks_reject_the_model_that_did_not_make_the_data(trial, run):
    tree = "((a:.4,b:.4):.2,(c:.4,d:.4):.2,((e:.4,f:.4):.2,(g:.4,h:.4):.2):.2);"
    simulated = mlmix.simulate(tree, model="C10+G4{0.5}", sites=trial.size(1000, 2 / 3), seed=trial.seed())
    Path("c10.fasta").write_text(simulated.alignment.fasta())
    cycles, options = trial.size(40, 1 / 3), "--threads 1 --no-report --force"
    for prefix, model in ("true", "C10"), ("flat", "Poisson+F+G4"), ("even", "C10+G1"):
        run(f"bayes run c10.fasta -m {model} --cycles {cycles} --seed {trial.seed()} {options} -o {prefix}")
        run(f"bayes check {prefix} {options}")
    true, flat, even = (record(f"{prefix}.check")["statistics"] for prefix in ("true", "flat", "even"))
    for name, summary in true.items():
        trial.compare(name, p_values.predictive(summary, record("true.check")["n_samples"]))
    misfits = -flat["diversity"]["z"], flat["exchange_distance"]["z"], even["substitution_variance"]["z"]
    trial.expect(f"the wrong models are rejected: {np.round(misfits, 1)}", min(misfits) > 3)


def test_a_check_never_replaces_its_run(run):
    run("bayes run small.fasta -m CAT --cycles 6 --seed 1 --threads 1 -o chains")
    before = snapshot()
    assert "would replace an input" in run("bayes check chains -o chains --force", 2).err
    assert snapshot() == before
    page = Path("chains.html").read_text()
    assert "CAT+G4 (Lartillot" in page and "Jukes" not in page


def test_an_extended_run_needs_its_check_forced(run):
    run(f"{RUN} -m JTT --cycles 60")
    run("bayes check run --threads 1 --no-report")
    run("bayes check run --threads 2 --no-report -o again")
    assert record("again") == record("run.check")
    assert "already finished" in run("bayes check run").err
    assert Path("run.check.html").exists()
    run(f"{RUN} -m JTT --cycles 61")
    assert "other input (chains)" in run("bayes check run", 2).err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("cv small.fasta -m CAT", "two models or more"),
        ("factor small.fasta -m CAT,,LG", "two models or more"),
        ("factor small.fasta -m CAT,cat+G4", "the same model"),
        ("cv small.fasta -m LG,CAT --folds 31", "at most 30"),
        ("cv small.fasta -m LG,CAT --repeats 1", "number of repeats"),
        ("cv small.fasta -m LG,CAT --cycles 0", "number of cycles"),
        ("cv small.fasta -m LG,CAT --seed -1", "seed"),
        ("factor small.fasta -m LG,CAT --steps 8", "number of steps"),
        ("factor small.fasta -m LG,BP --priors lartillot2004", "unscaled classes"),
        ("factor small.fasta -m LG,CAT --memory 10M", "Raise --memory"),
    ],
)
def test_a_bad_comparison_is_refused_before_anything_is_written(run, command, cause):
    before = snapshot()
    assert cause in run(f"bayes {command}", 2).err
    assert snapshot() == before


@pytest.mark.parametrize(("command", "key"), [(CV, "score"), (FACTOR, "log_bayes_factor")])
def test_a_comparison_is_the_same_in_processes_and_after_interruptions(run, command, key, monkeypatch):
    run(f"{command} --threads 2 -o whole")
    rows, keep, kept = record("whole")["models"], Checkpoint.keep, []
    assert [row["model"] for row in rows] == command.split()[4].split(",")
    assert (rows[0][key], rows[0]["error"], rows[1]["error"] > 0) == (0, 0, True)
    assert Path("whole.models.svg").read_text() in Path("whole.html").read_text()

    def interrupting(checkpoint, state):
        keep(checkpoint, state)
        kept.append(state)
        if len(kept) in (1, 4, 5):
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "keep", interrupting)
    for status in 130, 130, 130, 0:
        run(f"{command} --threads 1 -o parts", status)
    assert record("parts") == record("whole")


@pytest.mark.parametrize(
    ("command", "effort", "key"),
    [("cv --folds 3 --repeats 3 --cycles", 12, "score"), ("factor --steps", 640, "log_bayes_factor")],
)
def test_the_true_model_wins(trial, run, command, effort, key):
    simulated = mlmix.simulate(Path("given.tree"), model="mtREV", sites=300, seed=1)
    Path("mt.fasta").write_text(simulated.alignment.fasta())
    options = f"--tree given.tree --seed {trial.seed()} --threads 1 --no-report --force"
    run(f"bayes {command} {trial.size(effort, 2 / 3)} mt.fasta -m WAG,mtREV,Poisson {options}")
    _, true, flat = record(f"mt.{command.split()[0]}")["models"]
    fits = [mlmix.fit("mt.fasta", "given.tree", model=model).log_likelihood for model in ("WAG", "mtREV")]
    trial.expect(f"Poisson loses: {flat[key]:.1f}", flat[key] < 0)
    excess = true[key] * (3 if key == "score" else 1) - (fits[1] - fits[0])
    trial.expect(f"the gain is that in the greatest likelihood: off by {excess:.1f}", abs(excess) < 8)


@pytest.mark.parametrize("command", [CV, FACTOR, "bayes check breaks"])
def test_stored_results_open(run, command):
    for path in [*SAMPLES.glob("small.cv.*"), *SAMPLES.glob("small.factor.*"), *SAMPLES.glob("breaks.*")]:
        shutil.copy(path, ".")
    assert "already finished" in run(command).err
    assert len(list(Path().glob("*.html"))) == 1
    run("bayes run small.fasta -m CAT-BP -o breaks --cycles 5 --threads 1")
    assert record("breaks")["n_cycles"] == 5
