"""`inspect`, against plain NumPy, SciPy and values of IQ-TREE."""

import csv
from pathlib import Path

import numpy as np
import plain_inspection as plain
import pytest
from commands import files_of, job_of, record
from conftest import make_case
from faults import FAULTS
from numpy.testing import assert_allclose
from scipy import stats

import mlmix
from mlmix._native.symmetry import PairTester
from mlmix.compare import symmetry
from mlmix.compare.composition import site_biases
from mlmix.data.alignment import Alignment
from mlmix.data.recoding import alphabet_of, recoded
from mlmix.jobs import inspect
from mlmix.jobs.base.job import Context
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.progress import silent

B8, COMP = FAULTS / "studies/b8.fa", FAULTS / "studies/comp.fa"


def rows_of(path):
    with open(path, newline="") as table:
        return list(csv.DictReader(table, delimiter="\t"))


def test_each_taxon_is_tested_against_the_mean_and_the_report_says_so(run):
    """The p-value is IQ-TREE's. Against each other, the first two rows would have 0.0106."""
    run(f"inspect {COMP} -o x")
    assert [taxon["composition_p"] for taxon in record("x")["taxa"]] == pytest.approx([0.5224, 0.5224, 1], abs=5e-5)
    assert [float(row["composition_p"]) for row in rows_of("x.taxa.tsv")] == pytest.approx(
        [0.5224, 0.5224, 1], abs=5e-5
    )
    assert (record("x")["n_constant"], record("x")["n_informative"]) == (140, 0)
    page = Path("x.html").read_text()
    assert "Pearson's chi-square of one taxon against the whole alignment" in page and "Its null" in page


def test_counts_and_p_values_are_those_of_iq_tree():
    """They are from version 2.0.7 with --symtest."""
    found = mlmix.inspect(B8)
    assert (found.n_informative, found.n_constant) == (42, 44)
    percents = [99.94, 96.63, 99.42, 100.00, 99.97, 95.65, 100.00, 98.83]
    assert [100 * taxon.composition_p for taxon in found.taxa] == pytest.approx(percents, abs=0.006)
    test = found.symmetry["symmetry"]
    assert (test.n_rejected, test.n_tested, test.most_divergent_p) == (0, 28, pytest.approx(0.790276, abs=1e-5))


def test_the_composition_test_leaves_out_gaps_ambiguities_and_absent_residues():
    alignment = make_case("LG+G4").alignment
    codes = np.vstack([np.where(alignment.codes == 17, 23, alignment.codes), np.full(alignment.n_sites, 23)])
    found = mlmix.inspect(Alignment((*alignment.names, "empty"), codes.astype(np.uint8)))
    counts = np.delete(plain.counts_of(codes[:-1]), 17, axis=1)
    expected = [stats.chisquare(row, row.sum() * counts.sum(axis=0) / counts.sum()).pvalue for row in counts]
    assert_allclose([taxon.composition_p for taxon in found.taxa[:-1]], expected)
    assert found.composition_df == 18 and found.taxa[-1].composition_p is None
    assert_allclose([taxon.missing for taxon in found.taxa], np.mean(codes == 23, axis=1))


@pytest.mark.parametrize("scheme", [None, "SR4"])
@pytest.mark.parametrize("n_sites", [3, 40, 3000])
def test_the_tests_of_symmetry_are_those_of_the_papers(n_sites, scheme):
    """With few sites, the residues fall into sets that no site connects."""
    alignment = recoded(make_case("C10+G4", n_sites=n_sites).alignment, alphabet_of(scheme))
    pairs, n_states = symmetry.choose_pairs(7, None), alignment.alphabet.n_states
    found = symmetry.PairTests.of(pairs, PairTester(alignment.codes, n_states).test(pairs))
    statistics, df = np.swapaxes([plain.symmetry(*alignment.codes[pair], n_states) for pair in pairs], 0, 1)
    assert_allclose(found.statistics, statistics, atol=1e-8)
    assert_allclose(found.df, df)
    assert_allclose(found.p_values, np.where(df > 0, stats.chi2.sf(statistics, np.maximum(df, 1)), np.nan), atol=1e-6)


def test_p_values_are_uniform_under_a_stationary_process_and_small_after_a_shift(trial):
    rng, found = np.random.default_rng(trial.seed()), []
    joint = rng.dirichlet(np.full(16, 20.0)).reshape(4, 4)
    for _ in range(trial.size(200)):
        cells = rng.choice(16, 3000, p=(joint + joint.T).ravel() / 2)
        codes = np.array([cells // 4, cells % 4], dtype=np.uint8)
        pair = np.array([[0, 1]])
        found.append(symmetry.PairTests.of(pair, PairTester(codes, 4).test(pair)).p_values[0])
    for name, values in zip(symmetry.TESTS, np.transpose(found), strict=True):
        trial.compare(name, stats.kstest(values, "uniform").pvalue)
    codes[1, :600] = 0
    trial.expect("a shift is found", symmetry.PairTests.of(pair, PairTester(codes, 4).test(pair)).p_values[0, 1] < 1e-9)


def test_a_sites_bias_is_the_fall_in_the_summed_chi_square_without_it():
    """One taxon has a single residue, and one residue occurs at a single site."""
    codes = make_case("LG+G4").codes.copy()
    codes[codes == 17] = 23
    codes[0], codes[0, 3], codes[1:3, 5] = 23, 2, 17
    whole = plain.summed_chi_square(codes)
    expected = [whole - plain.summed_chi_square(np.delete(codes, site, axis=1)) for site in range(codes.shape[1])]
    assert_allclose(site_biases(Alignment(tuple("abcdefg"), codes)), expected, atol=1e-9)


def test_kinds_of_sites_and_odd_rows(run):
    columns = ["AAAAA", "-----", "NBNB-", "NBDB-", "AACC-", "AACD-", "AABB-", *["LLLL-"] * 4]
    rows = dict(zip(["a", "=copy", "<c>", "d", "e"], map("".join, zip(*columns, strict=True)), strict=True))
    rows["twin"] = rows["d"]
    Path("odd.fa").write_text("".join(f">{name}\n{letters}\n" for name, letters in rows.items()))
    said = run("inspect odd.fa --protein -o x").out
    found = record("x")
    assert (found["n_constant"], found["n_informative"], found["n_empty_sites"]) == (7, 2, 1)
    assert found["identical"] == [["d", "twin"]] and found["nearly_empty"] == ["e"]
    assert "Nearly empty" in said and "Identical" in said
    assert rows_of("x.taxa.tsv")[1]["name"] == "'=copy" == rows_of("x.pairs.tsv")[0]["second"]
    assert "<c>" not in Path("x.html").read_text()


@pytest.mark.parametrize("sequences", [("AAAA", "AAAA"), ("AC--", "--DE"), ("BBBB", "B-Z-"), ("L", "M")])
def test_alignments_with_nothing_to_test_still_get_a_report(run, sequences):
    Path("x.fa").write_text(">a\n{}\n>b\n{}\n".format(*sequences))
    run("inspect x.fa --protein -o x")
    assert record("x")["symmetry"]["internal"]["n_tested"] == 0
    assert "nan" not in Path("x.html").read_text().replace("anno", "").lower()


@pytest.mark.parametrize(("text", "message"), [(">a\nLM\n", "one sequence"), (">a\n--\n>b\n-X\n", "only gaps")])
def test_what_cannot_be_inspected_is_refused(run, text, message):
    Path("x.fa").write_text(text)
    assert message in run("inspect x.fa --protein", 2).err


def test_the_advice_follows_the_data():
    def commands(alignment, **options):
        return " ".join(step["command"] or "" for step in mlmix.inspect(alignment, **options)._record()["advice"])

    even = mlmix.read_alignment(B8)
    skewed = np.vstack([np.where(np.arange(150) < 60, 11, even.codes[0]), even.codes[1:]]).astype(np.uint8)
    assert "--by rate" in commands(even) and "composition" not in commands(even)
    assert "--by composition" in commands(Alignment(even.names, skewed))
    assert "--recode SR4" in commands(Alignment(even.names, skewed))


def test_recoding_changes_the_states_and_writes_the_alignment(run):
    run(f"inspect {B8} --recode Dayhoff6 -o x")
    assert record("x")["composition_df"] == 5 and "f_AGPST" in rows_of("x.taxa.tsv")[0]
    assert Path("x.recoded.fasta").read_text() == recoded(mlmix.read_alignment(B8), alphabet_of("Dayhoff6")).fasta()


@pytest.mark.parametrize("n_taxa", [500, 501, 3000, 200_000])
def test_a_sample_of_pairs_has_every_taxon_equally_often(n_taxa):
    pairs = symmetry.choose_pairs(n_taxa, 1)
    assert len(np.unique(pairs, axis=0)) == len(pairs) <= max(124_750, n_taxa) and (pairs[:, 0] < pairs[:, 1]).all()
    assert np.ptp(np.bincount(pairs.ravel(), minlength=n_taxa)) == 0
    assert np.array_equal(pairs, symmetry.choose_pairs(n_taxa, 2)) == (n_taxa == 500)


def test_a_sampled_run_repeats_by_its_seed_and_adds_files_that_it_lacks(run, monkeypatch):
    for module in symmetry, inspect:
        monkeypatch.setattr(module, "MOST_TAXA", 6)
    assert "a sample of 8" in run(f"inspect {B8} --no-report -o x").out
    run(f"inspect {B8} -o x")
    run(f"inspect {B8} --seed {record('x')['seed']} -o y")
    assert {**files_of("x"), ".json": 0} == {**files_of("y"), ".json": 0}


def test_resuming_and_threads_change_no_result(monkeypatch):
    monkeypatch.setattr(inspect, "_SITES_A_BATCH", 1000)
    job, points = job_of(inspect.InspectJob, mlmix.inspect, alignment=B8), []
    root = Checkpoint(None, lambda: points.append(root.snapshot()))
    expected = job.run(1, Context(None, silent, root))._record()
    assert len(points) == 5
    assert job.run(2, Context(None, silent, Checkpoint(points[1], lambda: None)))._record() == expected
    monkeypatch.setattr(inspect, "PairTester", lambda *given: None)
    assert job.run(1, Context(None, silent, Checkpoint(points[-1], lambda: None)))._record() == expected


def test_a_cap_that_is_too_low_is_refused(run):
    assert "Raise --memory" in run(f"inspect {B8} --memory 20M", 2).err
