"""CAT-PMSF: the means of a chain on a guide tree, and the search under them."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from commands import files_of, job_of, record
from numpy.testing import assert_allclose

import mlmix
from mlmix.bayes import site_means
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.site_means import Window, pooled
from mlmix.data.newick import parse_newick
from mlmix.jobs.base.job import Context
from mlmix.jobs.infer import InferJob
from mlmix.models.strings import parse_model
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.progress import silent

TRUTH = "((a:.2,b:.3):.15,(c:.2,d:.1):.2,((e:.3,f:.2):.15,g:.4):.15);"
WRONG = "((a,c),(b,d),((e,g),f));"
QUICK = {"pmsf": True, "effort": "fast", "seed": 1, "threads": 1}
INFER = "infer small.fasta -m CAT-GTR --pmsf --effort fast --seed 1 --no-report"


@cache
def alignment():
    return mlmix.simulate(TRUTH, model="LG+C10+G4{1}", sites=250, seed=1).alignment


@pytest.fixture(autouse=True)
def short_chains(monkeypatch):
    """Few cycles of one round, whose windows always agree."""
    monkeypatch.setattr("mlmix.bayes.sampler._MOST_ROUNDS", 1)
    monkeypatch.setattr(site_means, "TUNING_CYCLES", 10)
    monkeypatch.setattr(site_means, "_FIRST_WINDOW", 8)
    monkeypatch.setattr(site_means, "PROFILE_DISTANCE", 1.0)
    monkeypatch.setattr(site_means, "EXCHANGEABILITY_DISTANCE", 1.0)


def watch(monkeypatch):
    """A list that gets the sites' profiles, the exchangeabilities and the edges of every cycle."""
    cycles, move = [], Sampler.move

    def watched(sampler, chain):
        move(sampler, chain)
        state = chain.state
        cycles.append((np.exp(state.log_profiles)[state.classes], np.exp(state.log_exchangeabilities), state.tree))

    monkeypatch.setattr(Sampler, "move", watched)
    return cycles


def test_the_model_has_the_means_of_the_last_two_windows(monkeypatch, tmp_path):
    cycles = watch(monkeypatch)
    result = mlmix.infer(alignment(), model="CAT-GTR", guide_tree=WRONG, prefix=tmp_path / "x", **QUICK)
    profiles, exchangeabilities, trees = zip(*cycles[10:], strict=True)
    assert (result.sampling["burn_in"], result.sampling["n_cycles"], len(cycles)) == (10, 30, 30)
    assert len({tree.topology.ends.tobytes() for tree in trees}) == 1
    assert_allclose(result.site_profiles, np.mean(profiles, axis=0), atol=1e-5)
    expected = np.mean([each / each.sum() for each in exchangeabilities], axis=0)
    for text in result.fitted_model, tmp_path / "x.paml":
        found = parse_model(text).exchangeabilities[0]
        assert_allclose(found / found.sum(), expected, rtol=1e-4)


@pytest.mark.parametrize("model", ["CAT-GTR", "CAT", "CAT-LG{5}+I+G4"])
def test_the_search_leaves_a_wrong_guide_and_its_files_reproduce_it(run, model):
    Path("gene.fasta").write_text(alignment().fasta())
    result = mlmix.infer("gene.fasta", model=model, guide_tree=WRONG, prefix="x", **QUICK)
    assert result.tree.splits() == parse_newick(TRUTH).splits()
    assert result.model.startswith(model) and mlmix.load("x").sampling == result.sampling
    run(f"fit gene.fasta --tree x.tree -m '{result.fitted_model}' --sitefreq x.sitefreq --fixed -o again")
    assert record("again")["log_likelihood"] == pytest.approx(result.log_likelihood, abs=1e-3)
    assert "CAT-PMSF" in Path("x.html").read_text()


def test_windows_grow_until_they_agree_or_a_warning_says_that_they_never_did(monkeypatch):
    monkeypatch.setattr(site_means, "PROFILE_DISTANCE", 0.0)
    monkeypatch.setattr(site_means, "_LAST_START", 40)
    with pytest.warns(mlmix.InputWarning, match="still changing after 48 cycles"):
        result = mlmix.fit(alignment(), TRUTH, model="CAT", pmsf=True, seed=1)
    assert (result.sampling["burn_in"], result.sampling["stable"]) == (18, False)


def test_the_distances_between_windows_are_shares_of_what_differs():
    def window(start, length, profiles, exchangeabilities):
        return Window(start, start + length, length * np.array(profiles), length * np.array(exchangeabilities), length)

    even = [1 / 3] * 3
    found = pooled(window(0, 2, [even, even], [1.0, 1, 1]), window(2, 6, [even, even], [2, 0.5, 0.5]))
    assert (found.profile_distance, found.exchangeability_distance) == pytest.approx((0, 1 / 3))
    assert_allclose(found.exchangeabilities, [1.75, 0.625, 0.625])
    found = pooled(window(0, 2, [even, [1, 0, 0]], [1.0, 1, 1]), window(2, 6, [even, [0.5, 0.5, 0]], [1.0, 1, 1]))
    assert (found.profile_distance, found.exchangeability_distance) == pytest.approx((0.25, 0))


def test_supports_and_a_constraint_go_with_it():
    options = {"alrt": 100, "fast_bootstrap": 100, "bootstrap": 2, "constraint": "((a,c),b,d,e);"}
    result = mlmix.infer(alignment(), model="CAT-GTR", **options, **QUICK)
    kept = [side & set("abcde") for side in map(set, result.tree.splits())]
    assert {"a", "c"} in kept or {"b", "d", "e"} in kept
    found = result.support
    assert all(np.nanmax(each) > 0.5 for each in (found.sh_alrt, found.fast_bootstrap, found.bootstrap))


def test_resuming_in_any_phase_and_threads_change_no_result():
    job, points = job_of(InferJob, mlmix.infer, alignment=alignment(), model="CAT-GTR", bootstrap=2, **QUICK), []
    root, plan = Checkpoint(None, lambda: points.append(root.snapshot())), job.plan()
    expected = job.run(plan, Context(1, silent, root))._record()
    for index in *range(0, len(points), 13), -2:
        resumed = Checkpoint(points[index], lambda: None)
        assert job.run(plan._replace(threads=2), Context(1, silent, resumed))._record() == expected


def test_the_command_takes_recoded_data_and_folders_of_genes(run):
    assert "means of cycles 11 to 30" in run(f"{INFER} --recode SR4 -o recoded").out
    assert mlmix.load("recoded").site_profiles.shape[1] == 4
    Path("genes").mkdir()
    Path("genes/gene.fasta").write_text(alignment().fasta())
    run(f"{INFER.replace('small.fasta', 'genes')} --threads 1 -o all")
    assert parse_newick(Path("all.trees").read_text()).splits() == parse_newick(TRUTH).splits()


def test_the_number_of_threads_changes_no_file(run):
    for threads in 1, 2:
        run(f"{INFER} --threads {threads} -o threads{threads}")
    assert files_of("threads1") == files_of("threads2")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("infer small.fasta -m CAT-GTR", "--pmsf"),
        ("infer small.fasta -m CAT-BP --pmsf", "cannot have break points"),
        ("infer small.fasta -m CAT+Gc --pmsf", "Use +G4"),
        ("infer small.fasta -m CAT --pmsf --fit-weights", "Drop --fit-weights"),
        ("fit small.fasta --tree given.tree -m CAT --pmsf --fixed", "Drop --fixed"),
    ],
)
def test_what_cannot_be_sampled_is_refused(run, command, cause):
    assert cause in run(command, 2).err
