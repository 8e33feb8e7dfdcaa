"""`infer --learn`, on data simulated from known mixtures."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from commands import job_of, record
from test_training import simulated

import mlmix
from mlmix.jobs.base.job import Context
from mlmix.jobs.infer import InferJob
from mlmix.jobs.trees import learning
from mlmix.models.strings import parse_model
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.progress import silent
from mlmix.training import adaptation

TRUE_MODEL = "mtART+FMIX{C20pi1,C20pi5,C20pi9,C20pi14}{1,1,1,1}+G4{1}"
QUICK = {"learn": True, "effort": "fast", "seed": 1, "threads": 1}
LEARN = "infer x.fasta -m EX2+G4 --learn --effort fast --seed 1 --threads 1 -o x"


def data():
    return simulated(TRUE_MODEL, 1, 10, 1500)["gene0"]


@cache
def learnt():
    return mlmix.infer(data().alignment, model="EX2+G4", **QUICK)


@pytest.fixture(autouse=True)
def few_classes(monkeypatch):
    monkeypatch.setattr(adaptation, "MOST_CLASSES", 8)


def test_the_learnt_mixture_predicts_new_sites_nearly_as_well_as_the_true_one(tmp_path):
    found, new = learnt(), mlmix.simulate(data().tree, model=TRUE_MODEL, sites=4000, seed=9).alignment
    found.save_model(path := tmp_path / "learnt.model")
    start, own, true = (
        mlmix.fit(new, data().tree, model=m).log_likelihood / 4000 for m in ("EX2+G4", path, TRUE_MODEL)
    )
    chosen = found.learning["chosen"]
    assert start + 0.8 * (true - start) < own < true and chosen["n_classes"] >= 4
    assert chosen["gain"] == pytest.approx(own - start, abs=4 * chosen["error"])
    assert found.tree.splits() == data().tree.splits()


def test_every_learnt_value_counts_as_a_parameter():
    k = learnt().learning["chosen"]["n_classes"]
    assert learnt().n_parameters == 17 + 1 + 189 + 19 * k + (k - 1) + (k - 1) and len(learnt().weights) == k


def test_data_from_the_starting_model_keep_it():
    found = mlmix.infer(simulated("EX2+G4{1}", 1, 10, 600)["gene0"].alignment, model="EX2+G4", **QUICK)
    assert found.learning["trials"] and not found.learning["chosen"]
    assert (found.model, found.n_parameters) == ("EX2+G4", 19)


def test_a_short_gene_falls_back_to_the_shipped_model_that_suits_it(run):
    Path("x.fasta").write_text(simulated("LG+C20+G4{1}", 1, 16, 200)["gene0"].alignment.fasta())
    said = run(LEARN.replace("-m EX2+G4", "")).out
    found = record("x")
    assert found["model"] == found["learning"]["start"] == "LG+C20+G4" and "was kept" in said
    fit = mlmix.fit("x.fasta", "x.tree", model="x.model", fixed=True)
    assert fit.log_likelihood == pytest.approx(found["log_likelihood"], abs=1e-3)
    run(LEARN.replace("-m EX2+G4", "--alrt 100 --site-rates"))
    assert record("x")["log_likelihood"] == found["log_likelihood"]


def test_rival_guide_trees_share_the_sites_and_the_start_has_no_say(monkeypatch):
    rivals, members = iter([data().tree, simulated("LG", 1, 10, 1, 2)["gene0"].tree]), []
    write = adaptation.write_shard
    with monkeypatch.context() as patch:
        patch.setattr(adaptation, "write_shard", lambda path, own: members.append(own) or write(path, own))
        patch.setattr(learning, "fast_tree", lambda *_: next(rivals))
        assert mlmix.infer(data().alignment, model="EX2+G4", **QUICK).learning["n_guide_trees"] == 2
    assert [[each.codes.shape[1] for each in shard] for shard in members] == [[150] * 2, [600] * 2, [750] * 2]
    assert not np.array_equal(members[-1][0].ends, members[-1][1].ends)
    wrong = simulated("LG", 1, 10, 1, 2)["gene0"].tree
    from_wrong = mlmix.infer(data().alignment, model="EX2+G4", start=wrong, **QUICK)
    assert from_wrong.learning == learnt().learning and from_wrong.tree.splits() == learnt().tree.splits()


def test_the_model_is_saved_and_supports_and_files_can_be_added_without_learning_again(run, monkeypatch):
    Path("x.fasta").write_text(data().alignment.fasta())
    assert "classes from EX2+G4" in run(LEARN).out
    first = record("x")
    assert first["model"] == "learnt+G4" and first["log_likelihood"] == learnt().log_likelihood
    for model in "x.model", first["fitted_model"].replace("learnt", "x.model"):
        fit = mlmix.fit("x.fasta", "x.tree", model=model, fixed=True)
        assert fit.log_likelihood == pytest.approx(first["log_likelihood"], abs=1e-3)
    assert parse_model("x.model+G4").free == {"alpha"}
    assert "held-out fifth" in Path("x.html").read_text() and mlmix.load("x").learning == learnt().learning
    saved = Path("x.model").read_text()
    Path("x.model").unlink()
    monkeypatch.setattr(adaptation.Adapter, "run", None)
    run(f"{LEARN} --site-lnl")
    assert sum(map(float, Path("x.sitelh").read_text().split()[3:])) == pytest.approx(first["log_likelihood"])
    np.testing.assert_allclose(parse_model("x.model").profiles, learnt()._inputs.model.profiles)
    run(f"{LEARN} -B 100 --alrt 100 --bootstrap 2")
    second = record("x")
    assert second["learning"] == first["learning"] and second["n_parameters"] == first["n_parameters"]
    assert np.nanmean(np.array(second["support"]["fast_bootstrap"], dtype=float)) > 0.9
    assert Path("x.model").read_text() == saved
    assert "--force" in run(LEARN.replace("--learn", ""), 2).err


def test_a_constraint_holds_in_the_guide_trees_and_in_the_result(monkeypatch):
    pair = next(pair for pair in (frozenset(["t1", f"t{k}"]) for k in range(2, 10)) if pair not in data().tree.splits())
    rest, guides, search = sorted(set(data().alignment.names) - pair), [], learning.fast_tree
    monkeypatch.setattr(learning, "fast_tree", lambda *a: guides.append(search(*a)) or guides[-1])
    found = mlmix.infer(data().alignment, model="EX2", constraint=f"(({','.join(pair)}),{','.join(rest)});", **QUICK)
    assert found.learning["chosen"] and all(pair in tree.splits() for tree in (*guides, found.tree))


def test_threads_and_resuming_from_any_point_change_no_result():
    job, points = job_of(InferJob, mlmix.infer, alignment=data().alignment, model="EX2+G4", **QUICK), []
    root, plan = Checkpoint(None, lambda: points.append(root.snapshot())), job.plan()
    expected = job.run(plan, Context(1, silent, root))._record()
    for index in len(points) // 3, len(points) // 2, 3 * len(points) // 4, -2:
        resumed = Checkpoint(points[index], lambda: None)
        assert job.run(plan._replace(threads=2), Context(1, silent, resumed))._record() == expected


@pytest.mark.parametrize("option", ["--pmsf", "--recode SR4", "--fit-weights", "--guide-tree given.tree"])
def test_other_models_of_the_sites_are_refused(run, option):
    assert f"excludes {option.split()[0]}" in run(f"infer small.fasta --learn {option}", 2).err


@pytest.mark.parametrize("options", ["-m GTR20+C10", "-m LG+FO", "--candidates LG,GTR20"])
def test_a_start_without_values_is_refused(run, options):
    assert "no values for --learn" in run(f"infer small.fasta --learn {options}", 2).err


def test_a_model_file_is_refused_for_what_it_cannot_hold(tmp_path):
    with pytest.raises(mlmix.InputError, match="cannot hold"):
        mlmix.fit(data().alignment, data().tree, recode="SR4").save_model(tmp_path / "x.model")
