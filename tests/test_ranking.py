"""Rankings of models, against separate fits and plain arithmetic."""

import csv
import math
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from commands import SAMPLES, record, snapshot
from scipy import stats

import mlmix
from mlmix.data.newick import parse_newick
from mlmix.data.readers import read_trees
from mlmix.jobs.trees import tasks as fits
from mlmix.run import budget

TRUTH = "((a:.5,b:.7):.02,(c:.6,d:.4):.01,((e:.7,f:.5):.02,g:.9):.01);"
RANK = "rank genes -m 'wag, EX2{0.5,0.5}+G2' --reference LG --effort fast --seed 1 --threads 1"


@cache
def genes():
    models = {"mixed": "UL3+G4{1}", "plain": "LG+G4{1}", "other": "WAG+G4{2}"}
    return {
        name: mlmix.simulate(TRUTH, model=model, sites=200 + 100 * seed, seed=seed).alignment
        for seed, (name, model) in enumerate(models.items())
    }


@cache
def ranking():
    return mlmix.rank(genes(), models="UL3+G4,WAG+F+G4,JTT", effort="fast", seed=1, threads=1)


def test_each_fit_is_the_search_that_a_user_would_run():
    different = 0
    for fit in ranking().fits:
        alignment, n = genes()[fit.alignment], fit.n_sites
        first = mlmix.infer(alignment, model="LG+G4", effort="fast", seed=1)
        own = mlmix.infer(alignment, model=fit.model, start=first.tree, effort="fast", seed=1)
        k = own.n_parameters
        assert (fit.log_likelihood, fit.aic, fit.bic) == pytest.approx((own.log_likelihood, own.aic, own.bic), abs=0.01)
        assert fit.aicc == pytest.approx(-2 * fit.log_likelihood + 2 * k * n / (n - k - 1))
        assert fit.aic_gain_per_site == pytest.approx((first.aic - own.aic) / n, abs=1e-4)
        assert fit.tree_length_ratio == pytest.approx(own.tree_length / first.tree_length, abs=0.01)
        assert fit.alpha_ratio == (own.alpha and pytest.approx(own.alpha / first.alpha, abs=0.01))
        again = mlmix.fit(alignment, fit.tree, model=fit.fitted_model, fixed=True)
        assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
        assert fit.rf_distance <= len(fit.tree.splits() ^ first.tree.splits()) / 8

        def z(other, extra=0, n=n, again=again):
            gains = again.sites().log_likelihoods - other.sites().log_likelihoods
            return abs(stats.ttest_1samp(gains, extra / n).statistic)

        if fit.model != "LG+G4":
            assert stats.norm.isf(fit.p_kh / 2) == pytest.approx(z(first, k - first.n_parameters), abs=0.01)
        if fit.rf_distance:
            different += 1
            rival = mlmix.fit(alignment, first.tree, model=fit.model)
            assert stats.norm.isf(fit.p_topology / 2) == pytest.approx(z(rival), abs=0.03)
    assert different


def test_the_true_models_win_and_the_summary_adds_up():
    found = ranking()
    assert [fit.model for fit in found.fits[::4]] == ["UL3+G4", "LG+G4", "WAG+F+G4"]
    gains = [model.aic_gain_per_site for model in found.models]
    assert gains == sorted(gains, reverse=True)
    first = [fit for fit in found.fits if fit.model == "LG+G4"]
    for model in found.models:
        own = [fit for fit in found.fits if fit.model == model.model]
        for name in "aic", "aicc", "bic":
            gain = sum(getattr(a, name) - getattr(b, name) for a, b in zip(first, own, strict=True))
            assert getattr(model, f"{name}_gain_per_site") == pytest.approx(gain / 900)
        signs = [(np.sign(fit.aic_gain), (fit.p_kh is not None and fit.p_kh < 0.01)) for fit in own]
        counts = [signs.count((sign, significant)) for sign in (1, -1) for significant in (True, False)]
        assert (model.n_significantly_better, model.n_better) == (counts[0], sum(counts[:2]))
        assert (model.n_significantly_worse, model.n_worse) == (counts[2], sum(counts[2:]))
        assert model.n_different_trees == sum(fit.rf_distance > 0 for fit in own)
        assert (model.saturated_gain_per_site, model.unsaturated_gain_per_site) == (None, model.aic_gain_per_site)
    assert (found.models[-1].model, found.models[-1].n_significantly_worse) == ("JTT", 3)


def test_saturation_against_fitch_by_hand():
    # No change; one; a convergence; two residues more, with a reversion; and ambiguity, which counts as missing.
    columns = ["WWWWWW", "KKLLLL", "KLKLLL", "KLMLKL", "BLLL-Z", "------"]
    alignment = mlmix.Alignment.from_sequences(
        dict(zip("abcdef", map("".join, zip(*columns, strict=True)), strict=True))
    )
    assert fits.saturation(alignment, parse_newick("((a,b),(c,d),(e,f));")) == pytest.approx(2 / 6)


def test_a_fixed_topology_stays_and_few_sites_have_no_aicc():
    rows = {name: row[:12] for name, row in genes()["plain"].sequences.items()}
    for options in {"fixed_topology": True}, {"tree": TRUTH}:
        found = mlmix.rank(rows, models=["WAG", "lg"], reference="LG", seed=1, threads=1, **options)
        assert (found.reference, len(found.models)) == ("lg", 2)
        assert found.fits[0].tree.splits() == found.fits[1].tree.splits()
        assert {(model.aicc, model.rf_distance, model.n_different_trees) for model in found.models} == {(None,) * 3}
    assert found.fits[0].tree.splits() == parse_newick(TRUTH).splits()


def test_pooled_aicc_leaves_out_an_alignment_that_is_too_short_for_one_model():
    short = {name: row[:20] for name, row in genes()["plain"].sequences.items()}
    found = mlmix.rank({"short": short, "long": genes()["other"]}, models="WAG+F", reference="LG", seed=1, threads=1)
    aicc = {fit.model: fit.aicc for fit in found.fits if fit.alignment == "long"}
    assert {model.model: model.aicc for model in found.models} == aicc
    for model in found.models:
        assert model.aicc_gain_per_site == pytest.approx((aicc["LG"] - aicc[model.model]) / 400)
    assert "leaves out 'short'" in found.notes[-1]


@pytest.fixture
def folder(run):
    Path("genes/inner").mkdir(parents=True)
    for name, alignment in genes().items():
        Path(f"genes/={name}.fasta").write_text(alignment.fasta())
    Path("genes/broken.fasta").write_text(">a\nMKV\n>b\nMK\n")
    for name in ".DS_Store", "old.rank.json":
        Path("genes", name).write_text("{}")


def test_a_folder_with_a_bad_file(run, folder):
    output, stored = run(RANK), record("genes.rank")
    assert output.err.count("Warning") == 1
    assert "broken is left out. genes/broken.fasta" in output.err
    assert list(stored["failures"]) == ["broken"]
    assert {model["model"] for model in stored["models"]} == {"LG", "wag", "EX2{0.5,0.5}+G2"}
    with open("genes.rank.tsv") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert [row["alignment"] for row in rows[::3]] == ["'=mixed", "'=other", "'=plain"]
    for row, fit, tree in zip(rows, stored["fits"], read_trees("genes.rank.trees"), strict=True):
        assert math.isclose(float(row["aic"]), fit["aic"])
        assert tree.newick() == fit["tree"]
    before = snapshot()
    Path("genes.rank.html").unlink()
    assert run(RANK).out == output.out
    assert {name: text for name, (text, _) in snapshot().items()} == {name: text for name, (text, _) in before.items()}
    assert "--models" in run(RANK.replace("wag", "JTT"), status=2).err


@pytest.mark.parametrize("n_before", [2, 5])
def test_finished_pairs_are_not_repeated(run, folder, monkeypatch, n_before):
    run(f"{RANK} -o x --no-report")
    calls, fit = [], fits.ModelFit.__call__

    def counted(*given):
        calls.append(None)
        if len(calls) == n_before + 1:
            raise KeyboardInterrupt
        return fit(*given)

    monkeypatch.setattr(fits.ModelFit, "__call__", counted)
    run(f"{RANK} -o y --no-report", status=130)
    assert "Resuming" in run(f"{RANK} -o y --no-report").err
    assert (record("y"), len(calls)) == (record("x"), 9 + 1)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("rank small.fasta --pmsf", "not comparable"),
        ("rank small.fasta --site-labels given.tree", "not comparable"),
        ("infer small.fasta -m auto --pmsf", "not comparable"),
        ("fit small.fasta --tree given.tree -m auto", "mlmix rank"),
        ("rank small.fasta -m C20,c20+G4", "the same model"),
        ("rank small.fasta -m LG+G4", "no model to compare"),
        ("rank small.fasta -m WAG,", "empty entry"),
        ("rank small.fasta -m WAG,UL4", "is not a model, a term or a file"),
        ("rank small.fasta ./small.fasta", "count twice"),
        ("rank genes/inner", "holds no alignment"),
        ("rank genes/broken.fasta absent", "None of the 2"),
        ("rank genes small.fasta --tree given.tree", "different taxa"),
        ("rank small.fasta --tree given.tree --effort fast", "--effort has no use"),
        ("rank small.fasta -o small.fasta/x", "Cannot write"),
    ],
)
def test_refusals(run, folder, command, message):
    before = snapshot()
    assert message in run(command, status=2).err
    assert snapshot() == before


def test_an_alignment_too_large_for_the_memory_is_left_out(monkeypatch):
    monkeypatch.setattr(budget, "resident_memory", lambda **_: 0)
    rows = genes()["plain"]
    huge = mlmix.Alignment(rows.names, np.tile(rows.codes, 3000))
    with pytest.warns(mlmix.InputWarning, match="huge is left out.*--memory"):
        found = mlmix.rank({"huge": huge, "plain": rows}, models="WAG", effort="fast", memory="12M", seed=1)
    assert (list(found.failures), {fit.alignment for fit in found.fits}) == (["huge"], {"plain"})


@pytest.mark.parametrize(
    ("prefix", "command"),
    [
        ("small.rank", "rank small.fasta -m WAG,EX2 --reference LG"),
        ("small.test-trees", "test-trees small.fasta --trees rivals.tree -m LG --site-lnl"),
        ("supported", "infer small.fasta -m auto --alrt 1000 --bootstrap 3 -o supported"),
    ],
)
def test_stored_samples_still_open(run, prefix, command):
    for name in f"{prefix}.json", "rivals.tree":
        shutil.copy(SAMPLES / name, ".")
    assert "already finished" in run(command).err
    assert all(Path(prefix + suffix).stat().st_size for suffix in record(prefix)["files"] if suffix != ".log")
