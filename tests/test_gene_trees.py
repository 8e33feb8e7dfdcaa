"""`infer DIR`."""

import csv
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from commands import files_of, forbid_searching, record
from small_runs import TREE

import mlmix
from mlmix.data.newick import parse_newick
from mlmix.jobs import infer
from mlmix.jobs.genes.folder import file_stems

pytestmark = pytest.mark.filterwarnings("ignore::mlmix.InputWarning")

INFER = "infer genes -m LG --effort fast --threads 1 -o x"
OPTIONS = {"model": "LG", "effort": "fast", "seed": 1, "threads": 1}


def write_gene(name, seed, sites=30, without=(), spell="{}"):
    sequences = mlmix.simulate(TREE, model="LG", sites=sites, seed=seed).alignment.sequences
    Path("genes").mkdir(exist_ok=True)
    rows = (f">{spell.format(taxon)}\n{text}\n" for taxon, text in sequences.items() if taxon not in without)
    Path(f"genes/{name}.fa").write_text("".join(rows))


@pytest.fixture
def searched(run, monkeypatch):
    """Writes three genes, and lists the numbers of sites of those that this process searches."""
    write_gene("g1", 1, 30)
    write_gene("g10", 2, 50, without=["t0"])
    write_gene("g2", 3, 40)
    sizes, search = [], infer.search_tree
    monkeypatch.setattr(
        infer, "search_tree", lambda d, *a, **k: sizes.append(d.alignment.n_sites) or search(d, *a, **k)
    )
    return sizes


def all_files(prefix):
    return {path.name: path.read_bytes() for path in Path(f"{prefix}.genes").iterdir()} | {
        suffix: Path(prefix + suffix).read_bytes() for suffix in (".json", ".trees", ".tsv")
    }


def test_a_table_ties_each_gene_to_its_line_or_gives_its_reason(run, searched):
    Path("genes/pair.fa").write_text(">t0\nWK\n>t1\nWR\n")
    Path("genes/ragged.fa").write_text(">t0\nWK\n>t1\nW\n>t2\nWK\n")
    assert "pair is left out" in run(INFER).err and searched == [50, 40, 30]
    with open("x.tsv") as file:
        table = {row["alignment"]: row for row in csv.DictReader(file, delimiter="\t")}
    assert [table[name]["line"] for name in ("g1", "g10", "g2", "pair")] == ["1", "2", "3", "NA"]
    assert "at least three sequences" in table["pair"]["failure"] and "Align" in record("x")["failures"]["ragged"]
    for gene, line in zip(record("x")["genes"], Path("x.trees").read_text().splitlines(), strict=True):
        assert gene["tree"] == line == Path(f"x.genes/{gene['alignment']}.tree").read_text().strip()
    assert 'href="./x.genes/g10.html"' in Path("x.html").read_text() and "already finished" in run(INFER).err


def test_each_gene_has_the_files_of_its_own_run(run, searched):
    options = "-m C10 --pmsf --effort fast --alrt 100 -B 100 --site-rates --seed 5 --threads 1"
    run(f"infer genes {options} -o x")
    run(f"infer genes/g2.fa {options} -o alone")
    ours, alone = mlmix.load("x.genes/g2"), mlmix.load("alone")
    assert ours._record() == alone._record()
    assert all(Path(f"x.genes/g2{each}").read_bytes() == files_of("alone")[each] for each in (".rates.tsv", ".html"))
    result = mlmix.load("x")
    assert result.support == "fast_bootstrap" and 0 < result.genes[2].mean_support <= 1
    assert Path("x.trees").read_text().splitlines()[2] == Path("alone.fast_bootstrap.tree").read_text().strip()


def test_adding_a_gene_reuses_the_others_and_keeps_the_drawn_seed(run, searched):
    run(INFER)
    seed = record("x")["seed"]
    write_gene("g3", 4, 60)
    run(INFER)
    assert searched == [50, 40, 30, 60]
    run(f"{INFER.removesuffix('x')}direct --seed {seed}")
    assert all_files("x") == all_files("direct")


def test_a_changed_gene_is_refused_until_refresh_repeats_it_alone(run, searched):
    run(INFER)
    seed = record("x")["seed"]
    write_gene("g2", 9, 45)
    Path("genes/g1.fa").unlink()
    Path("x.genes/mine.txt").write_text("kept")
    assert "has changed or gone; --refresh keeps" in run(INFER, 2).err
    run(f"{INFER} --refresh")
    assert searched[3:] == [45] and record("x")["seed"] == seed
    assert {path.name.partition(".")[0] for path in Path("x.genes").iterdir()} == {"g10", "g2", "mine"}
    run(f"{INFER} --force --seed {seed} --no-report")
    assert searched[4:] == [45, 50] and not list(Path("x.genes").glob("*.html"))


def test_supports_and_files_are_added_without_another_search(run, searched, monkeypatch):
    more = "--alrt 100 --bootstrap 2 --site-lnl --seed 1"
    run(f"{INFER.removesuffix('x')}direct {more}")
    run(f"{INFER} --seed 1")
    forbid_searching(monkeypatch)
    run(f"{INFER} {more}")
    assert all_files("x") == all_files("direct")
    Path("x.genes/g1.tree").unlink()
    run(f"{INFER} {more} --ancestral")
    assert Path("x.genes/g1.tree").exists() and Path("x.genes/g2.ancestral.tsv").exists()
    run(INFER)
    assert record("x")["support"] is None and not Path("x.genes/g1.boottrees").exists()


@pytest.mark.parametrize("damage", ["{", None])
def test_a_damaged_gene_is_inferred_again(run, searched, damage):
    run(INFER)
    before, stored = all_files("x"), record("x.genes/g2")
    Path("x.genes/g2.json").write_text(damage or json.dumps({key: stored[key] for key in stored.keys() - {"tree"}}))
    run(INFER)
    assert searched[3:] == [40] and all_files("x") == before


def test_an_interrupted_run_goes_on_from_its_finished_genes(run, searched):
    def stop(update):
        if update.done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mlmix.infer_genes("genes", prefix="x", progress=stop, **OPTIONS | {"seed": None})
    assert "2 of the 3 genes are finished" in Path("x.log").read_text()
    run(INFER)
    assert searched == [50, 40, 30]


def test_refresh_replaces_an_interrupted_addition(run, searched):
    def stop(update):
        if update.done == 4:
            raise KeyboardInterrupt

    run(f"{INFER} --seed 1")
    write_gene("g4", 4, 70)
    write_gene("g5", 5, 60)
    with pytest.raises(KeyboardInterrupt):
        mlmix.infer_genes("genes", prefix="x", progress=stop, **OPTIONS)
    write_gene("g5", 6, 65)
    run(f"{INFER} --refresh")
    assert searched[3:] == [70, 65]


def test_a_users_own_runs_in_the_folder_are_kept(run, searched):
    run(INFER)
    for name in "a", "g1":
        run(f"infer genes/g1.fa -m WAG --effort fast -o x.genes/{name} --force")
    assert "x.genes/g1.json holds a run of its own" in run(INFER, 2).err
    write_gene("g2", 9, 45)
    run(f"{INFER} --refresh")
    assert searched[5:] == [45, 30] and record("x.genes/a")["model"] == "WAG"


def test_names_that_do_not_match_up_and_genes_without_signal(run):
    write_gene("a", 1, spell="a_{}")
    write_gene("b", 2, spell="b_{}")
    Path("genes/c.fa").write_text(">t0\nWK\n>t1\nW-\n>t2\nWK\n")
    assert "No taxon is shared" in run(INFER).err and "no site varies" in record("x")["failures"]["c"]


def test_processes_and_a_kill_change_nothing(run):
    for number in range(8):
        write_gene(f"g{number}", number, 100)
    command = "infer genes --seed 1 --no-report --quiet"
    with subprocess.Popen([sys.executable, "-m", "mlmix", *command.split(), "--threads", "2", "-o", "x"]) as process:
        while process.poll() is None and not list(Path().glob("x.genes/*.json")):
            time.sleep(0.005)
        process.kill()
    run(f"{command} --threads 2 -o x")
    run(f"{command} --threads 1 -o direct")
    assert all_files("direct").items() <= all_files("x").items()


def test_a_cluster_gives_the_same_files(run, searched):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=False, host="127.0.0.1", protocol="tcp", dashboard_address=None
    ) as cluster:
        run(f"{INFER} --seed 1 --bootstrap 2 --scheduler {cluster.scheduler_address}")
    in_memory = mlmix.infer_genes("genes", bootstrap=2, **OPTIONS)
    assert mlmix.infer_genes("genes", bootstrap=2, prefix="here", **OPTIONS)._record() == in_memory._record()
    assert all_files("x") == all_files("here") and "<svg" in in_memory._repr_html_()


def test_each_gene_chooses_its_own_model(run):
    genes = {
        name: mlmix.simulate(TREE, model=f"{name}+G4{{1}}", sites=400, seed=1).alignment for name in ("JTT", "WAG")
    }
    result = mlmix.infer_genes(genes, **OPTIONS | {"model": "auto", "candidates": "LG+G4,JTT+G4,WAG+G4", "prefix": "x"})
    assert [gene.model for gene in result.genes] == ["JTT+G4", "WAG+G4"] and result.model == "auto"


def test_trees_and_the_outgroup_are_cut_down_to_each_genes_taxa(run, searched):
    write_gene("g3", 4, without=["t0", "t1", "t2"])
    Path("start").write_text("((t0,t1),(t2,t4),(t3,(t5,t6)));")
    said = run(f"{INFER} --outgroup t0,t1 --constraint '((t2,t4),t3,t5);' --start start").err
    assert "The outgroup cannot root 1 gene, left unrooted ('g3')" in said
    trees = [parse_newick(line) for line in Path("x.trees").read_text().splitlines()]
    assert [len(tree.children()[-1]) for tree in trees] == [2, 2, 2, 3]
    assert ["constraint" in record(f"x.genes/{name}") for name in ("g1", "g10", "g3")] == [True, True, False]


def test_taxa_come_from_the_names_and_empty_sequences_are_left_out(run):
    write_gene("a", 1, spell="Genus {}@17")
    write_gene("twice", 2, spell="Genus t0@{}")
    with open("genes/a.fa", "a") as file:
        file.write(f">Genus none@1\n{'-' * 30}\n")
    assert "ASTRAL cannot read" in run(f"{INFER} --dry-run").err and not Path("x.genes").exists()
    run(f"{INFER} --taxon '(.*)@'")
    assert sorted(mlmix.load("x").trees[0].tip_names) == [f"Genus_t{n}" for n in range(7)]
    assert "'Genus t0@t0' and 'Genus t0@t1'" in record("x")["failures"]["twice"]


def test_a_folder_that_is_not_the_runs_is_refused(run, searched):
    run(INFER)
    Path("x.json").unlink()
    assert "x.genes exists already" in run(INFER, 2).err
    run(f"{INFER} --refresh")
    assert len(searched) == 3
    shutil.move("genes", "y.genes")
    assert "is the folder of alignments" in run("infer y.genes -o y --force", 2).err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{INFER} --partitions p", "describes one alignment"),
        (f"{INFER} -B 5", "-B"),
        (f"{INFER} -m LGG", "is not a model"),
        (f"{INFER} --outgroup nobody", "The outgroup names 'nobody'"),
        (f"{INFER} --memory 1M", "more than the cap"),
        ("infer genes/g1.fa --taxon '(.*)' -o x", "this is one alignment"),
    ],
)
def test_refusals(run, searched, command, message):
    assert message in run(command, 2).err and not list(Path().glob("x.*"))


def test_any_name_gets_its_own_files_within_the_folder():
    stems = file_stems(["rps4", "a", "A", "../b", "c d", "c_d", ".", ""])
    assert stems["rps4"] == "rps4" and len({stem.lower() for stem in stems.values()}) == 8
    assert not any("/" in stem or stem.startswith(".") for stem in stems.values())
