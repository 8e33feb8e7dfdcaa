"""`strip`: the sites that it removes, the supports that it finds, and its runs."""

import csv
from collections import Counter
from dataclasses import replace
from pathlib import Path

import artefacts
import numpy as np
import plain_inspection
import pytest
import reference
from commands import files_of, job_of, record
from conftest import make_case
from faults import FAULTS
from numpy.testing import assert_allclose, assert_array_equal

import mlmix
from mlmix import InputError
from mlmix.compare.support import measures
from mlmix.data.alignment import Alignment, select_sites
from mlmix.data.alphabet import MISSING
from mlmix.data.newick import parse_newick
from mlmix.data.site_kinds import constant_sites
from mlmix.data.splits import smaller_side, smaller_sides
from mlmix.jobs.base.job import Context
from mlmix.jobs.strip import sites, steps
from mlmix.jobs.strip.job import StripJob
from mlmix.likelihood.binary_tree import from_binary
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.checkpoint_file import read_checkpoint, write_checkpoint
from mlmix.run.progress import silent
from mlmix.run.record import Request

pytestmark = pytest.mark.filterwarnings("ignore::mlmix.InputWarning")

B8 = FAULTS / "studies/b8.fa"
QUICK = {"model": "LG+G4", "steps": 2, "fast_bootstrap": 100, "effort": "fast", "seed": 1, "threads": 1}
STRIP = f"strip {B8} -m LG+G4 --steps 2 -B 100 --effort fast --seed 1 --threads 1 -o x"


def table_of(path):
    with open(path, newline="") as table:
        return list(csv.DictReader(table, delimiter="\t"))


def supports(series, clade):
    return [step.clades[clade] for step in series]


@pytest.mark.parametrize(("n_sites", "n_steps"), [(1100, 10), (150, 10), (7, 6), (24294, 3)])
def test_step_k_lacks_its_share_of_the_sites_in_order(n_sites, n_steps):
    order = np.random.default_rng(1).permutation(n_sites)
    removal = sites.Removal.in_order(order, n_steps)
    for step in range(n_steps + 1):
        kept = removal.sites(step)
        assert abs(len(kept) - n_sites * (1 - step / (n_steps + 1))) <= 0.5
        assert_array_equal(kept, np.sort(order[n_sites - len(kept) :]))


def test_short_branches_are_those_below_half_the_depth_of_their_smaller_side():
    case = make_case("LG", n_taxa=31, n_sites=1)
    tree = from_binary(case.tree, case.names)
    edges = np.column_stack([np.arange(len(tree.parents) - 1), tree.parents[:-1]])

    def distances(node, away):
        onward = [(other, edge) for other, edge in reference.neighbours(edges)[node] if other != away]
        return [tree.lengths[edge] + rest for other, edge in onward for rest in distances(other, node)] or [0]

    sides = [min(distances(a, b), distances(b, a), key=len) for a, b in edges]
    expected = [length < np.mean(side) / 2 for length, side in zip(tree.lengths, sides, strict=False)]
    assert_array_equal(sites.without_short_branches(tree).lengths[:-1] != tree.lengths[:-1], expected)
    assert 3 < sum(expected) < 25


@pytest.mark.parametrize("text", ["((A:1,B:1):0.1,C:0.1,D:0.1);", "((C:0.1,D:0.1):0.1,A:1,B:1);"])
def test_a_branch_between_equal_sides_is_short_wherever_the_root_is(text):
    assert sites.without_short_branches(parse_newick(text)).length == pytest.approx(2.2, abs=1e-4)


def test_a_thinned_step_ends_with_a_fit_on_its_own_sites_and_frequencies(run):
    simulated = mlmix.simulate(artefacts.tree(0.3, 0.1, 0.05), model="LG", sites=5000, seed=1).alignment
    codes = np.where(np.random.default_rng(1).random(simulated.codes.shape) < 0.25, MISSING, simulated.codes)
    options = QUICK | {"model": "LG+F+G2", "steps": 1, "no_control": True, "prefix": "x"}
    step = mlmix.strip(mlmix.Alignment(simulated.names, codes.astype(np.uint8)), **options).steps[1]
    fit = mlmix.fit("x.step1.fasta", step.tree, model="LG+F+G2")
    assert fit.log_likelihood == pytest.approx(step.log_likelihood, abs=0.01)


def test_constant_sites_alone_are_replaced_and_by_ones_of_their_own_residue():
    rng = np.random.default_rng(1)
    codes = mlmix.simulate(artefacts.tree(0.05, 0.01, 0.01), model="LG", sites=4000, seed=1).alignment.codes
    alignment = Alignment(tuple("abcdefghij"), np.where(rng.random(codes.shape) < 0.3, 23, codes).astype(np.uint8))
    chosen, constant = sites.with_few_constant_columns(alignment), constant_sites(alignment)
    assert_array_equal(chosen[~constant], np.flatnonzero(~constant))
    assert_array_equal(alignment.codes[:, chosen].min(axis=0), alignment.codes.min(axis=0))
    assert constant[chosen[constant]].all() and len(set(chosen[constant])) < constant.sum() / 7
    assert_array_equal(sites.with_few_constant_columns(select_sites(alignment, np.arange(900))), np.arange(900))


def test_removing_fast_sites_moves_support_to_the_true_clade_and_the_control_does_not():
    found = mlmix.strip(artefacts.with_fast_sites(1, 120_000), clades=artefacts.CLADES, **QUICK)
    assert found.steps[0].clades["attracted"] > 0.9 and found.steps[1].clades["true"] > 0.9
    assert max(supports(found.control, "true")) < 0.3


def test_removing_biased_sites_moves_support_to_the_true_clade_and_the_control_does_not():
    alignment = artefacts.with_a_shared_shift(1, 24_000)
    found = mlmix.strip(alignment, by="composition", clades=artefacts.CLADES, **QUICK)
    assert found.steps[0].clades["attracted"] > 0.9 and found.steps[1].clades["true"] > 0.9
    assert max(supports(found.control, "true")) < 0.3
    assert found.steps[1].composition_chi2 < found.control[1].composition_chi2 / 2


@pytest.mark.parametrize("by", ["rate", "composition"])
def test_the_files_agree_with_each_other_and_with_runs_on_the_steps_alignments(run, by):
    run(f"{STRIP} --by {by}")
    found, whole, rows = record("x"), mlmix.read_alignment(B8), table_of("x.sites.tsv")
    scores = np.array([float(row["rate" if by == "rate" else "bias"]) for row in rows])
    last_steps = np.array([int(row["last_step"]) for row in rows])
    assert [step["n_sites"] for step in found["steps"]] == [150, 100, 50] == [s["n_sites"] for s in found["control"]]
    assert Counter(row["last_control_step"] for row in rows) == {"0": 50, "1": 50, "2": 50}
    assert all(scores[last_steps == step].min() >= scores[last_steps == step + 1].max() for step in (0, 1))
    assert Path("x.trees").read_text().split() == [step["tree"] for step in found["steps"]]
    assert [row["removed"] for row in table_of("x.tsv")] == [by] * 3 + ["random"] * 3
    for step in found["steps"]:
        kept = select_sites(whole, np.flatnonzero(last_steps >= step["step"]))
        assert Path(f"x.step{step['step']}.fasta").read_text() == kept.fasta()
        assert step["composition_chi2"] == pytest.approx(plain_inspection.summed_chi_square(kept.codes))
        fit = mlmix.fit(kept, step["tree"], model=step["fitted_model"], fixed=True)
        assert fit.log_likelihood == pytest.approx(step["log_likelihood"], abs=1e-3)
        assert fit.log_likelihood > mlmix.infer(kept, model="LG+G4", seed=2).log_likelihood - 0.3
    if by == "rate":
        assert np.corrcoef(scores, mlmix.fit(whole, found["steps"][0]["tree"], model="LG+G4").sites().rates)[0, 1] > 0.9


def test_step_0_is_the_run_of_infer():
    fit = mlmix.infer(B8, **{key: value for key, value in QUICK.items() if key != "steps"})
    inner = np.flatnonzero(smaller_sides(fit.tree) > 1)
    clades = {str(node): smaller_side(fit.tree, node) for node in inner}
    clades["the other side"] = sorted(set(fit.tree.tip_names) - set(clades[str(inner[0])]))
    first = mlmix.strip(B8, clades=clades, no_control=True, **QUICK | {"steps": 1}).steps[0]
    assert first.log_likelihood == fit.log_likelihood
    assert_allclose(list(first.clades.values()), measures(fit.support)["fast_bootstrap"][[*inner, inner[0]]])


def test_a_step_leaves_the_tree_before_it_and_the_clades_that_change_are_chosen():
    """The fast half of the sites has another tree, far from that of the slow half."""
    names = [f"t{number}" for number in range(10)]

    def comb(order, length):
        text = f"{names[order[0]]}:{length}"
        for row in order[1:]:
            text = f"({text},{names[row]}:{length}):{length}"
        return text + ";"

    trees = comb(range(10), 0.02), comb([0, 5, 2, 7, 4, 9, 1, 6, 3, 8], 0.7)
    parts = [mlmix.simulate(tree, model="LG", sites=1500, seed=1).alignment.sequences for tree in trees]
    sequences = {name: parts[0][name] + parts[1][name] for name in names}
    found = mlmix.strip(sequences, no_control=True, **QUICK | {"steps": 1})
    assert found.steps[1].rf_distance > 0.8 and not found.control and not found.clades_given
    assert mlmix.infer(sequences, model="LG+G4", effort="fast", seed=1).log_likelihood == found.steps[0].log_likelihood
    changes = [np.diff(supports(found.steps, name))[0] for name in found.clades]
    assert len(changes) == 9 and min(np.abs(changes)) > 0.9


def test_steps_without_a_varying_site_have_a_star_and_a_warning(run):
    sequences = mlmix.read_alignment(B8).sequences
    Path("slow.fa").write_text("".join(f">{name}\n{row[:40]}{'LKE' * 40}\n" for name, row in sequences.items()))
    said = run(STRIP.replace(str(B8), "slow.fa")).err
    last = mlmix.load("x").steps[-1]
    assert "Steps 1, 2: No site varies" in said and last.log_likelihood is None
    assert smaller_sides(last.tree).max() == 1 and not any(last.clades.values())


def test_a_finished_run_follows_other_clades_without_new_work(run, monkeypatch):
    Path("clades.txt").write_text("+first <b>: A, B\nrival: A, C\nwide: A B C D\n")
    run(f"{STRIP} --clades clades.txt".replace("-o x", "-o named"))
    run(STRIP)
    before = files_of("x")
    monkeypatch.setattr(steps, "search_tree", None)
    assert "rival" in run(f"{STRIP} --clades clades.txt").out
    assert files_of("x") == files_of("named") and "<b>:" not in Path("x.html").read_text().replace("it.</b>", "")
    assert list(record("x")["steps"][0]["clades"]) == ["+first <b>", "rival", "wide"]
    assert "already finished" in run(f"{STRIP} --clades clades.txt").err
    run(STRIP)
    assert files_of("x") == before


def test_processes_and_resuming_from_any_point_change_no_result(tmp_path):
    def rows(plan, checkpoint):
        job._work = None
        return job.run(plan, Context(1, silent, checkpoint))._record()

    job, points = job_of(StripJob, mlmix.strip, alignment=B8, **QUICK | {"model": "LG+F+G4", "steps": 1}), []
    root, plan = Checkpoint(None, lambda: points.append(root.snapshot())), job.plan()
    expected = rows(plan, root)
    for index in 3, 25, len(points) // 2, -1:
        write_checkpoint(tmp_path / "x", Request("strip", "LG", 1, {}, {}).record(1, {"files": []}), points[index])
        assert rows(plan, Checkpoint(read_checkpoint(tmp_path / "x")[1], lambda: None)) == expected
    assert rows(plan._replace(pool=replace(plan.pool, threads=2, processes=2)), Checkpoint()) == expected


def test_site_profiles_an_outgroup_and_a_start_take_effect():
    profiles = np.random.default_rng(1).dirichlet(np.full(20, 5.0), 150)
    options = {"sitefreq": profiles, "outgroup": "A", "start": B8.with_suffix(".nwk")}
    found = mlmix.strip(B8, no_control=True, **options, **QUICK | {"steps": 1})
    fit = mlmix.fit(B8, found.steps[0].tree, model="LG+G4", sitefreq=profiles)
    assert fit.log_likelihood == pytest.approx(found.steps[0].log_likelihood, abs=0.01)
    for tree in (parse_newick(step.tree.newick()) for step in found.steps):
        assert tree.parents[tree.labels.index("A")] == len(tree.labels) - 1


@pytest.mark.parametrize(
    ("options", "clades", "message"),
    [
        ("--steps 0", "", "number of steps"),
        ("--steps 101", "", "at most 100"),
        ("-B 10", "", "-B"),
        ("-m LG", "", "needs rates that vary"),
        ("-m auto", "", "does not choose a model"),
        ("--memory 20M", "", "Raise --memory"),
        ("--clades c.txt", "# none\n", "has no clade"),
        ("--clades c.txt", "x: A, Z\n", "names 'Z'"),
        ("--clades c.txt", "x: A, B\ny: A\n", "line 2: 'y' has 1 of the 8 taxa"),
        ("--clades c.txt", "x: A, B\nx: A, C\n", "called 'x' too"),
    ],
)
def test_refusals(run, options, clades, message):
    Path("c.txt").write_text(clades)
    assert message in run(f"{STRIP} {options}", 2).err
    assert not list(Path().glob("x.*"))


def test_python_refuses_what_has_no_clade():
    with pytest.raises(InputError, match="three taxa"):
        mlmix.strip({"a": "LKE", "b": "LKD", "c": "MKE"})
    with pytest.raises(InputError, match="mapping"):
        mlmix.strip(B8, clades=[["A", "B"]])
    with pytest.raises(InputError, match="--by"):
        mlmix.strip(B8, by="speed")
