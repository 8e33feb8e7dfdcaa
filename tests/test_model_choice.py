"""`infer -m auto`, against fits of every candidate."""

import math
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from commands import SAMPLES, record
from test_ranking import TRUTH, genes

import mlmix
from mlmix.jobs.trees import choice
from mlmix.jobs.trees.candidates import load_families
from mlmix.models.published import load_published, published_names

QUICK = {"model": "auto", "effort": "fast", "seed": 1, "threads": 1}
SOME = "JTT+G4,LG+G4,LG+F+G4,WAG+I+G4,mtREV+G4,HIVw+G4,UL3+G4,UL3+R2,C10+G4,LG+C10+F+G4,Poisson+G4"


@cache
def every_text():
    return [each.text for family in load_families(None) for each in family]


def test_the_candidates_are_every_shipped_model_under_its_rates():
    kinds = {name: load_published(name).kind for name in published_names()}
    rates = "+G4", "+I+G4", "+R4"
    expected = [n + f + r for n, kind in kinds.items() if kind == "matrix" for f in ("", "+F") for r in rates]
    expected += [name + r for name, kind in kinds.items() if kind == "matrix mixture" for r in rates]
    expected += [form.format(k) for k in range(10, 70, 10) for form in ("C{}+G4", "LG+C{}+G4", "LG+C{}+F+G4")]
    assert sorted(every_text()) == sorted([*expected, "LG4M", "LG4M+I", "LG4X"]) and every_text()[0] == "LG+G4"


def test_a_file_that_hides_a_model_takes_it_from_the_candidates(run):
    Path("ELM").write_text("")
    assert not any(each.text.startswith("ELM") for family in load_families(None) for each in family)


@pytest.mark.parametrize("truth", ["mtART+I{0.3}+G4{2}", "LG+C20+G4{0.6}"])
def test_the_race_ends_at_the_best_of_all_candidates(truth):
    alignment = mlmix.simulate(TRUTH, model=truth, sites=250, seed=1).alignment
    found = mlmix.infer(alignment, **QUICK)
    every = mlmix.rank(alignment, models=every_text(), tree=found.tree, threads=1)
    assert found.aic < every.fits[0].aic + 1 and len(found.ranking.fits) < len(every.fits) / 4


@pytest.mark.parametrize("criterion", ["aic", "aicc", "BIC"])
@pytest.mark.parametrize("heat_sites", [2000, 100])
def test_the_criterion_decides_among_given_candidates_even_from_a_sample_of_sites(monkeypatch, criterion, heat_sites):
    monkeypatch.setattr(choice, "_HEAT_SITES", heat_sites)
    found, key = mlmix.infer(genes()["other"], candidates=SOME, criterion=criterion, **QUICK), criterion.lower()
    every = mlmix.rank(genes()["other"], models=SOME, tree=found.tree, threads=1).fits
    values = [getattr(fit, key) for fit in found.ranking.fits]
    assert values == sorted(values) and found.model == min(every, key=lambda fit: getattr(fit, key)).model
    assert [each.model for each in found.ranking.models] == [fit.model for fit in found.ranking.fits]


def test_bic_refuses_the_frequencies_that_aic_accepts():
    frequencies = ",".join(map(str, np.linspace(1, 3, 20)))
    alignment = mlmix.simulate(TRUTH, model=f"Poisson+F{{{frequencies}}}", sites=150, seed=1).alignment
    plain, counted = (mlmix.fit(alignment, TRUTH, model=model) for model in ("Poisson", "Poisson+F"))
    assert 19 + 3 < counted.log_likelihood - plain.log_likelihood < 19 * math.log(150) / 2 - 3
    chosen = [mlmix.infer(alignment, candidates="Poisson,Poisson+F", criterion=c, **QUICK) for c in ("aic", "bic")]
    assert [each.model for each in chosen] == ["Poisson+F", "Poisson"]
    assert chosen[0].ranking.reference == "Poisson"


def test_the_files_tell_of_the_choice_and_the_options_are_part_of_the_run(run):
    Path("x.fasta").write_text(genes()["mixed"].fasta())
    shutil.copy(Path(mlmix.__file__).parent.parent / "matrices/UL3.model", "own.model")
    command = "infer x.fasta -m auto --candidates JTT+G4,own.model+G4,LG+G4 --criterion bic --seed 1 --threads 1"
    summary, stored = run(command).out, record("x.infer")
    assert "own.model+G4, the best of 3 by BIC" in summary
    assert (stored["model"], stored["requested_model"], stored["criterion"]) == ("own.model+G4", "auto", "bic")
    assert stored["bic"] <= stored["ranking"]["models"][0]["bic"] + 0.01
    assert stored["ranking"].keys() == record(SAMPLES / "supported")["ranking"].keys()
    page = Path("x.infer.html").read_text()
    Path("x.infer.html").unlink()
    assert run(command).out == summary
    assert all(words in text for text in (page, Path("x.infer.html").read_text()) for words in ("Choice of", "Schwarz"))
    for other in command.replace("bic", "aic"), command.replace("JTT", "WAG"):
        assert "--force" in run(other, status=2).err
    Path("own.model").write_text(Path("own.model").read_text() + "\n")
    assert "--force" in run(command, status=2).err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--candidates LG,WAG", "Add -m auto"),
        ("-m LG --criterion bic", "Add -m auto"),
        ("-m auto --criterion dic", "Choose aic, aicc or bic"),
        ("-m auto --candidates LG,,WAG", "empty entry"),
        ("-m auto --candidates LG,lg", "the same model"),
        ("-m auto --candidates LG,CAT", "Bayesian"),
        ("-m auto --candidates GTR20 --criterion aicc", "No candidate has an AICc"),
    ],
)
def test_refusals(run, options, message):
    assert message in run(f"infer small.fasta {options}", 2).err
    assert not list(Path().glob("small.infer*"))


def test_a_checkpoint_of_the_first_release_goes_on_under_the_best_of_its_twelve_models(run):
    shutil.copy(SAMPLES / "auto.infer.checkpoint", ".")
    assert "LG+C20+G4, the best of 12 by AIC" in run("infer small.fasta -m auto --effort fast -o auto.infer").out
    assert record("auto.infer")["log_likelihood"] == pytest.approx(-198.643, abs=0.001)
