"""--recode in every command that takes it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import files_of, record
from faults import FAULTS
from small_runs import TREE, write_inputs

import mlmix
from mlmix import InputError, InputWarning
from mlmix.data.alignment import Alignment
from mlmix.data.recoding import alphabet_of, recoded
from mlmix.data.splits import robinson_foulds

pytestmark = pytest.mark.filterwarnings("ignore::mlmix.InputWarning")

B8 = FAULTS / "studies" / "b8.fa"


@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        ("SR4", "AGAGCGGACTTGTTAAACCT" + "RGT-"),
        ("SR6", "02114211533235000453" + "1?3-"),
        ("Dayhoff6", "02115110233234000443" + "113-"),
        ("KGB6", "01115110122124001345" + "112-"),
    ],
)
def test_b_z_and_j_are_a_state_if_both_residues_share_it_and_else_either(scheme, expected):
    alignment = Alignment.from_sequences({"a": "ARNDCQEGHILKMFPSTWYVBZJX"})
    assert recoded(alignment, alphabet_of(scheme)).sequences == {"a": expected}


def test_b_under_sr4_has_the_likelihood_of_both_its_groups():
    def likelihood(letter):
        sequences = {"a": f"{letter}F", "b": "AF", "c": "KW"}
        options = {"model": "GTR{1,2,3,4,5,6}+F{.1,.2,.3,.4}", "fixed": True, "recode": "SR4", "protein": True}
        return np.exp(mlmix.fit(sequences, "(a:0.1,b:0.2,c:0.3);", **options).log_likelihood)

    assert likelihood("B") == pytest.approx(likelihood("N") + likelihood("D"))
    assert likelihood("Z") == pytest.approx(likelihood("Q"))


@pytest.mark.parametrize("spelling", ["dayhoff-6", "DAYHOFF6", " Dayhoff_6"])
def test_a_scheme_is_known_in_any_case(spelling):
    assert alphabet_of(spelling).name == "Dayhoff6"


def test_groups_may_be_a_list_or_one_string():
    spellings = "agnpst chwy dekqr filmv", "AGNPST, CHWY, DEKQR, FILMV,", ["AGNPST", "CHWY", "DEKQR", "FILMV"]
    assert {alphabet_of(each).groups for each in spellings} == {alphabet_of("SR4").groups}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--recode SR5", "neither a known scheme"),
        ("--recode ''", "neither a known scheme"),
        ("--recode AGNPST,CHWY,DEKQR,FILM", "no group has V"),
        ("--recode AGNPST,CHWY,DEKQR,FILMVA", "have A more than once"),
        ("--recode AGNPST,CHWY,DEKQRB,FILMV", "'B' is not one of the twenty"),
        ("--recode " + ",".join("ARNDCQEGHILKMFPSTWYV"), "twenty groups"),
        ("--recode SR4 -m auto", "cannot be ranked together"),
        ("--recode SR6 -m GTR{1,2,3,4,5,6}", "Give 15 exchangeabilities"),
        ("--recode SR4 -m GTR+F{1,2,3}", "Give 4 frequencies"),
        ("--recode SR4 -m GTR{0,0,1,0,1,1}", "cut AGNPST off"),
    ],
)
def test_bad_input_is_named(run, options, message):
    assert message in run(f"infer small.fasta {options}", 2).err
    assert not list(Path().glob("small.infer*"))


@pytest.mark.parametrize("model", ["CAT-BP", "AVERAGE", "DPGTR", "GTR{centre=WAG}", "JTT+BAS"])
def test_models_of_amino_acids_alone_are_refused(run, model):
    assert "is for amino acids" in run(f"bayes run small.fasta --recode SR4 --cycles 2 -m '{model}'", 2).err


def test_a_fit_has_the_likelihood_of_iq_tree_on_the_same_data_as_dna(run):
    """IQ-TREE 2.0.7 gave these for PREFIX.recoded.fasta under GTR+F+G4, on the same topology."""
    run(f"fit {B8} --tree {B8.with_suffix('.nwk')} --recode SR4 -o x")
    found = record("x")
    assert (found["model"], found["n_parameters"]) == ("GTR+F+G4", 22)
    assert found["log_likelihood"] == pytest.approx(-643.073, abs=0.02)
    assert found["recoding"] == {"scheme": "SR4", "groups": {"A": "AGNPST", "C": "CHWY", "G": "DEKQR", "T": "FILMV"}}
    assert set("".join(Path("x.recoded.fasta").read_text().split()[1::2])) == set("ACGT")


@pytest.mark.parametrize(
    "options",
    [
        "--recode SR4",
        "--recode KGB6 -m GTR+C10+F+I --site-classes --site-profiles",
        "--recode SR6 -m GTR+C10 --pmsf",
        "--recode Dayhoff6 -m UL3+R2",
        "--recode ADEGKNPQRST,CFHILMVWY -m GTR+FO",
        "--recode SR4 --partitions halves.txt -m GTR+G4",
    ],
)
def test_a_search_gives_its_files_and_a_model_that_repeats_its_likelihood(run, options):
    Path("halves.txt").write_text("LG, a = 1-75\nLG, b = 76-150\n")
    command = f"infer {B8} {options} --effort fast --alrt 100 -B 100 --ancestral --seed 1 --threads 1 -o x"
    assert "Not comparable" in run(command).out
    first, written = record("x"), files_of("x")
    assert "recoded into" in written[".html"].decode() and mlmix.load("x").alignment.alphabet.is_recoded
    n_states = len(first["recoding"]["groups"])
    assert len(Path("x.ancestral.tsv").read_text().split("\n")[0].split()) == 3 + n_states
    for suffix in ".ancestral.fasta", ".recoded.fasta":
        Path(f"x{suffix}").unlink()
    run(command)
    assert all(files_of("x")[suffix] == written[suffix] for suffix in (".ancestral.fasta", ".recoded.fasta"))

    given = {"model": first["fitted_model"], "sitefreq": "x.sitefreq" if "--pmsf" in options else None}
    if "--partitions" in options:
        given = {"model": None, "partitions": "x.partitions.nex"}
    again = mlmix.fit(B8, "x.tree", fixed=True, recode=options.split()[1], **given)
    assert again.log_likelihood == pytest.approx(first["log_likelihood"], abs=1e-3)


def test_a_recoded_search_finds_the_true_tree():
    truth = mlmix.simulate(TREE, model="LG+C10+G4{0.8}", sites=3000, seed=1)
    for model in "GTR+G4", "GTR+C10+G4":
        found = mlmix.infer(truth.alignment, model=model, recode="SR4", effort="fast", seed=1, threads=1)
        assert robinson_foulds(found.tree, truth.tree, 0) == 0


def test_python_has_the_same_default_model_and_keeps_one_that_is_named():
    assert mlmix.infer(B8, recode="SR4", effort="fast").model == "GTR+F+G4"
    assert mlmix.infer(B8, recode="SR4", effort="fast", model="UL3+G4").model == "UL3+G4"


def test_the_scheme_is_part_of_a_runs_identity(run):
    run("fit small.fasta --tree given.tree -m LG --recode sr4 -o x")
    before = files_of("x")
    run("fit small.fasta --tree given.tree -m LG --recode SR4 -o x")
    assert files_of("x") == before
    for other in "--recode SR6", "":
        run(f"fit small.fasta --tree given.tree -m LG {other} -o x", 2)
    run("fit small.fasta --tree given.tree -m LG --refresh -o x")
    assert "recode" not in record("x")["options"] and not Path("x.recoded.fasta").exists()


def test_profiles_of_amino_acids_are_summed_for_recoded_sites():
    profiles = np.random.default_rng(1).dirichlet(np.ones(20), 150)
    fits = [
        mlmix.fit(B8, B8.with_suffix(".nwk"), model="LG+G4", recode="SR4", sitefreq=each)
        for each in (profiles, profiles @ alphabet_of("SR4").members)
    ]
    assert fits[0].site_profiles.shape == (150, 4) and fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood)


def test_a_recoded_alignment_cannot_be_ranked_as_amino_acids():
    alignment = mlmix.infer(B8, recode="SR4", effort="fast").alignment
    for function in mlmix.infer, mlmix.rank:
        with pytest.raises(InputError, match="recoded as SR4"):
            function(alignment)


def test_trees_are_tested_and_genes_inferred_on_recoded_data(run):
    write_inputs()
    run("test-trees gene.fasta --trees rivals.tree --recode SR6 --replicates 1000 --site-lnl -o x")
    alone = mlmix.fit("gene.fasta", "gene.tree", recode="SR6")
    assert record("x")["trees"][0]["log_likelihood"] == pytest.approx(alone.log_likelihood, abs=0.01)
    assert mlmix.load("x").recoding == "SR6" and "recoded into" in Path("x.html").read_text()
    assert Path("x.recoded.fasta").read_text() == alone.alignment.fasta()
    run("infer genes --recode sr4 --effort fast --seed 1 --threads 1 -o g")
    first = mlmix.infer("genes/first.fasta", recode="SR4", effort="fast", seed=1)
    assert record("g")["genes"][0]["log_likelihood"] == pytest.approx(first.log_likelihood)


@pytest.mark.parametrize(
    "options", ["--recode SR4", "--recode SR6 -m CAT-GTR", "--recode ADEGKNPQRST,CFHILMVWY -m GTR+C10"]
)
def test_chains_are_extended_summarised_and_checked(run, options):
    sample = f"bayes run {B8} {options} --seed 1 --threads 1"
    run(f"{sample} --cycles 6 -o x")
    run(f"{sample} --cycles 12 -o x")
    run(f"{sample} --cycles 12 -o whole")
    assert files_of("x")[".chain1.trace"] == files_of("whole")[".chain1.trace"]
    assert "Recoding" in run("bayes summarize x --burn-in 2").out
    n_states = len(record("x")["recoding"]["groups"])
    assert mlmix.load("x").site_profiles.shape == (150, n_states) and Path("x.recoded.fasta").exists()
    run("bayes check x --samples 4 --threads 1 -o checked")
    assert record("checked")["statistics"]["diversity"]["observed"] <= n_states


def test_six_letters_look_like_recoded_data(run):
    shutil.copy(FAULTS / "studies" / "d6_letters.fa", ".")
    said = run("infer d6_letters.fa -m LG --effort fast --no-report").err
    assert "only 6 different letters" in said and "--recode" in said
    assert "different letters" not in run(f"infer {B8} -m LG --effort fast --no-report -o x").err
    with pytest.warns(InputWarning, match="looks like recoded data"):
        mlmix.read_alignment("d6_letters.fa")
