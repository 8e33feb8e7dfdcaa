"""--partitions in infer, fit and test-trees."""

import csv
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from commands import files_of, forbid_searching, job_of, record
from conftest import shorten_long_alignments
from test_search import simulated

import mlmix
from mlmix import InputError
from mlmix.data.splits import topology_key
from mlmix.jobs.infer import InferJob
from mlmix.likelihood.dataset import MANY_TAXA
from mlmix.search import fast_bootstrap

pytestmark = pytest.mark.filterwarnings("ignore::mlmix.InputWarning")

TREE = "((A:0.1,B:0.2):0.1,(C:0.2,D:0.3):0.1,((E:0.1,F:0.2):0.1,(G:0.3,H:0.2):0.1):0.1);"
RIVAL = "((A:0.1,C:0.2):0.1,(B:0.2,D:0.3):0.1,((E:0.1,F:0.2):0.1,(G:0.3,H:0.2):0.1):0.1);"
B8 = "studies/b8.fa --partitions studies/part.txt"
FIT = f"fit {B8} --tree studies/b8.nwk"
QUICK = {"effort": "fast", "seed": 1, "threads": 1}


def gene(newick, rate, model, sites, seed, without=""):
    tree = mlmix.simulate(newick, model="LG", sites=1, seed=1).tree
    tree = mlmix.Tree(tree.parents, tree.lengths * rate, tree.labels)
    sequences = mlmix.simulate(tree, model=model, sites=sites, seed=seed).alignment.sequences
    return mlmix.Alignment.from_sequences({name: each for name, each in sequences.items() if name not in without})


@cache
def matrix():
    genes = {"slow": gene(TREE, 0.4, "LG+G4{2}", 90, 1, "A"), "fast": gene(TREE, 1.6, "WAG+G4{0.5}", 110, 2, "GH")}
    return mlmix.concat(genes | {"third": gene(TREE, 1, "LG+G4{1}", 60, 3)})


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_a_data_type_is_no_model_and_sites_in_no_gene_are_left_out(faults):
    said = faults(f"{FIT} -m LG --fixed --site-rates --site-classes --site-profiles --ancestral -o x").err
    assert "5 sites in no partition, and so left out: 71-75" in said
    assert record("x")["log_likelihood"] == pytest.approx(-1638.126, abs=1e-3) and record("x")["n_sites"] == 145
    numbers = [str(n) for n in range(1, 151) if not 71 <= n <= 75]
    for suffix in "rates", "classes", "ancestral":
        assert [row["site"] for row in rows(f"x.{suffix}.tsv")][:145] == numbers
    assert [line.split()[0] for line in Path("x.sitefreq").read_text().splitlines()] == numbers
    assert [(row["name"], row["sites"]) for row in rows("x.partitions.tsv")] == [("g1", "1-70"), ("g2", "76-150")]


def test_the_files_models_apply_unless_one_is_given(faults):
    Path("p").write_text("LGF, a = 1-50\nWAG+I, b = 51-100\nc = 101-130\nLG4X, d = 131-150\n")
    command = "fit studies/b8.fa --tree studies/b8.nwk --partitions p --no-report"
    said = faults(f"{command} -o own").out
    assert "+G4 was added to the bare matrix of 1 partition; 1 partition without a model got the default" in said
    assert [each["model"] for each in record("own")["partitions"]] == ["LG+F+G4", "WAG+I", "UL3+G4", "LG4X+R4"]
    assert record("own")["n_parameters"] == 13 + 3 + 20 + 1 + 3 + 6
    faults(f"{command} -m UL3+G4 -o same")
    assert {each["model"] for each in record("same")["partitions"]} == {"UL3+G4"}
    assert "for the model" in faults(f"{command} -m UL3+G4 -o own", 2).err
    for prefix, options in ("own", {"model": None}), ("same", {}):
        result = mlmix.fit("studies/b8.fa", "studies/b8.nwk", partitions="p", **options)
        assert result.log_likelihood == record(prefix)["log_likelihood"]


@pytest.mark.parametrize("model", ["LG", "LG+F+I+G4", "LG+C10+F+G4", "UL3+R2"])
def test_the_fitted_file_and_each_gene_alone_give_the_same_likelihoods(run, model):
    given = {"alignment": matrix().alignment, "threads": 1}
    fit = mlmix.fit(tree=TREE, model=model, partitions=matrix().partitions, prefix="x", **given)
    again = mlmix.fit(tree="x.tree", model=None, partitions="x.partitions.nex", fixed=True, **given)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
    assert sum(each.log_likelihood for each in fit.partitions) == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert sum(each.rate * each.n_sites for each in fit.partitions) == pytest.approx(fit.n_sites)
    for each, place in zip(fit.partitions, matrix().genes, strict=True):
        own = {name: letters[place.first - 1 : place.last] for name, letters in matrix().alignment.sequences.items()}
        tree = mlmix.Tree(fit.tree.parents, fit.tree.lengths * each.rate, fit.tree.labels)
        present = {name: letters for name, letters in own.items() if letters.strip("-")}
        alone = mlmix.fit(present, tree, model=each.fitted_model, fixed=True, prune=True)
        assert alone.log_likelihood == pytest.approx(each.log_likelihood, abs=1e-4)
    assert mlmix.load("x")._record()["partitions"] == fit._record()["partitions"]


def test_one_partition_is_no_partition():
    options = {"alignment": matrix().alignment, "tree": TREE, "model": "UL3+G4"}
    one, none = mlmix.fit(partitions={"all": "1-260"}, **options), mlmix.fit(**options)
    assert one.log_likelihood == pytest.approx(none.log_likelihood, abs=1e-3) and one.n_parameters == none.n_parameters


def test_a_search_recovers_the_tree_the_rates_and_the_shapes(trial, monkeypatch):
    shorten_long_alignments(monkeypatch, 800, 200)
    truth, n = {"slow": (0.5, 2.0), "fast": (1.5, 0.5)}, trial.size(1500)
    genes = {
        name: gene(TREE, rate, f"LG+G4{{{a}}}", n, trial.seed(), name[0].upper()) for name, (rate, a) in truth.items()
    }
    joined = mlmix.concat(genes)
    fit = mlmix.infer(joined.alignment, partitions=joined.partitions, model="LG+G4", **QUICK)
    trial.expect("the tree", fit.tree.splits() == mlmix.fit(joined.alignment, TREE, model="LG").tree.splits())
    for each in fit.partitions:
        trial.expect(each.name, np.abs(np.log(np.divide((each.rate, each.alpha), truth[each.name]))) < (0.1, 0.25))


@pytest.mark.parametrize("is_long", [False, True], ids=["own", "shared"])
def test_supports_and_constraints_do_not_depend_on_threads(monkeypatch, is_long):
    if is_long:
        monkeypatch.setattr(fast_bootstrap, "_MOST_SITES_FOR_OWN_CLIMBS", 100)
    options = {"model": "LG+F+G2", "partitions": matrix().partitions, "constraint": "((A,C),B,D,E);", **QUICK}
    options |= {"alrt": 100, "fast_bootstrap": 100, "bootstrap": None if is_long else 2}
    one, two = (mlmix.infer(matrix().alignment, **options | {"threads": n}) for n in (1, 2))
    assert one._record() == two._record() and one.forced.any()
    free = mlmix.infer(matrix().alignment, **options | {"constraint": None})
    assert free.log_likelihood > one.log_likelihood + 1 and np.nanmean(free.support.fast_bootstrap) > 0.75
    assert np.nanmean(free.support.sh_alrt) > 0.75


def test_bootstrap_replicates_resample_within_genes():
    problem = job_of(InferJob, mlmix.infer, alignment=matrix().alignment, partitions=matrix().partitions).problem
    for number in range(5):
        sites = problem.resampled_sites(1, number)[0]
        assert problem.of_sites(sites).partitioning.sizes.tolist() == [90, 110, 60] and len(set(sites)) < 200


def test_a_tree_of_many_taxa_is_searched_by_sectors():
    truth, alignment = simulated(MANY_TAXA + 4, 60, "LG+G4{0.8}", 2, shortest=0.02, longest=0.15)
    options = {"model": "LG+G4", "partitions": {"a": "1-25", "b": "26-60"}}
    found = mlmix.infer(alignment, **options, **QUICK)
    assert found.log_likelihood > mlmix.fit(alignment, truth, **options).log_likelihood


def test_a_finished_run_gains_supports_and_files_without_another_search(faults, monkeypatch):
    command = f"infer {B8} -m EX2+F+G2 --effort fast --seed 1 --threads 1"
    faults(f"{command} --alrt 100 --site-rates -o direct")
    faults(f"{command} --no-report -o later")
    forbid_searching(monkeypatch)
    faults(f"{command} --alrt 100 --site-rates -o later")
    assert files_of("later").keys() == files_of("direct").keys()
    assert all(files_of("later")[each] == files_of("direct")[each] for each in (".tree", ".rates.tsv", ".html"))
    faults(f"{command} --alrt 100 --site-rates --site-lnl -o later")
    values = np.array(Path("later.sitelh").read_text().split()[3:], dtype=float)
    assert values.sum() == pytest.approx(record("later")["log_likelihood"], abs=1e-3)
    page = Path("later.html").read_text()
    assert "2 partitions with shared branch lengths" in page and "within each partition" in page
    Path("studies/part.txt").write_text("g1 = 1-75\ng2 = 76-150\n")
    assert "for other input" in faults(f"{command} -o later", 2).err


def test_tests_of_trees_show_the_gene_that_decides(run):
    genes = {"<a>": gene(TREE, 1, "LG", 40, 1), "b": gene(TREE, 1, "LG", 40, 2), "odd": gene(RIVAL, 1, "LG", 400, 3)}
    Path("all.fasta").write_text(mlmix.concat(genes).alignment.fasta())
    Path("parts").write_text("LG, <a> = 1-40\nLG, b = 41-80\nLG, odd = 81-480\n")
    Path("trees").write_text(TREE + RIVAL)
    run("test-trees all.fasta --trees trees --partitions parts --replicates 1000 --site-lnl --threads 1 -o x")
    table, (first, best) = rows("x.partitions.tsv"), record("x")["trees"]
    assert best["delta"] == 0 and {row["delta_2"] for row in table} == {"0"}
    deltas = [float(row["delta_1"]) for row in table]
    assert sum(deltas) == pytest.approx(first["delta"], abs=1e-4) and max(deltas[:2]) < 0 < deltas[2]
    sites = np.array([line.split()[1:] for line in Path("x.sitelh").read_text().splitlines()[1:]], dtype=float)
    np.testing.assert_allclose(np.add.reduceat(sites[1] - sites[0], [0, 40, 80]), deltas, atol=1e-4)
    page = Path("x.html").read_text()
    assert "the one that favours tree 2 most: odd." in page and "<a>" not in page + Path("x.partitions.svg").read_text()
    assert [each.name for each in mlmix.load("x").trees[0].partitions] == ["<a>", "b", "odd"]


def test_hypotheses_are_searched_under_partitions():
    options = {"model": "LG+G2", "partitions": matrix().partitions, **QUICK}
    free, forced = mlmix.compare_trees(
        matrix().alignment, constraints="((A,C),B,D,E);", replicates=1000, **options
    ).trees
    assert topology_key(free.tree) != topology_key(forced.tree)
    alone = mlmix.fit(matrix().alignment, forced.tree, model="LG+G2", partitions=matrix().partitions)
    assert forced.log_likelihood == pytest.approx(alone.log_likelihood, abs=0.01)


def test_partitions_count_the_columns_of_the_file_even_if_some_are_dropped(run):
    rows = "\n".join(f"{name} {letters[:30]}" for name, letters in gene(TREE, 1, "LG", 30, 1).sequences.items())
    header = "#NEXUS\nbegin data; dimensions ntax=8 nchar=30; format datatype=protein; matrix\n"
    sets = "begin assumptions; charset a = 1-10; charset b = 11-30; exset * bad = 3-6 20; end;"
    Path("m.nex").write_text(f"{header}{rows}\n; end;\n{sets}")
    fit = mlmix.fit("m.nex", TREE, partitions="m.nex", drop_excluded=True, model="LG")
    assert [(each.n_sites, each.sites) for each in fit.partitions] == [(6, "1-2, 7-10"), (19, "11-19, 21-30")]


@pytest.mark.parametrize(
    ("options", "text", "message"),
    [
        ("--pmsf -m C10", None, "excludes --pmsf"),
        ("--sitefreq x", None, "excludes --sitefreq"),
        ("--site-labels x", None, "excludes --site-labels"),
        ("-m auto", None, "mlmix rank"),
        ("", "DNA, a = 1-150", "line 1, the model of 'a'"),
        ("", "begin sets; charset a=1-9; charset b=10-150; charpartition p = LG:a{1}, LG:b; end;", "'b' has no rate"),
    ],
)
def test_refusals(faults, options, text, message):
    if text:
        Path("studies/part.txt").write_text(text)
    assert message in faults(f"infer {B8} {options} -o x", 2).err and not files_of("x")


def test_a_partition_of_one_taxon_is_refused():
    with pytest.raises(InputError, match="'b' has no site with data for two taxa"):
        mlmix.infer({"A": "WKLE", "B": "WKI-", "C": "YKL-"}, partitions={"a": "1-3", "b": "4"})


def test_a_partition_of_unrelated_sequences_draws_a_warning():
    joined = mlmix.concat({"good": gene(TREE, 1, "LG", 300, 1), "junk": {"A": "WKLEPQRSTV" * 2, "B": "DFGHICMNYA" * 2}})
    with pytest.warns(mlmix.InputWarning, match="Partition 2 has a rate of"):
        mlmix.fit(joined.alignment, TREE, model="LG", partitions=joined.partitions)
