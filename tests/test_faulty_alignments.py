"""Ordinary alignments, trees and folders that are easy to misread."""

import os
import shutil
import warnings
from pathlib import Path

import pytest
from commands import record
from faults import BASE, FAULTS, FIX, has_likelihood

import mlmix
from mlmix import Alignment, InputError, InputWarning
from mlmix.data.folders import alignment_files
from mlmix.data.newick import parse_newick
from mlmix.data.structure import parse_chains

SEQUENCES = mlmix.read_alignment(FAULTS / "base.fa").sequences
MATRIX = (FAULTS / "exset.nex").read_text().partition("BEGIN ASSUMPTIONS")[0]


def said(output):
    """The messages, without the line breaks that fit them to a terminal."""
    return " ".join(output.err.split())


def read(path, content=None, **options):
    """The alignment and the warnings."""
    if content is not None:
        Path(path).write_bytes(content if isinstance(content, bytes) else content.encode())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return mlmix.read_alignment(path, **options), " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("name", ["base.fa", "tilde.fa", "mega.meg", "align.pir", "dots.fa --format paml"])
def test_other_spellings_of_an_alignment_have_its_likelihood(faults, name):
    assert "Warning" not in faults(f"fit {name} {FIX} -m LG -o x --no-report").err
    assert has_likelihood("x", BASE) and (record("x")["n_taxa"], record("x")["n_sites"]) == (6, 70)


def test_frameshifts_are_missing_data(tmp_path):
    alignment, warning = read(tmp_path / "a", (FAULTS / "base.fa").read_text().replace("-", "!"))
    assert alignment.sequences == SEQUENCES and "7 frameshifts" in warning


def test_dots_draw_a_warning_that_says_how_to_read_them_as_matches(faults):
    assert "--format paml" in said(faults(f"fit dots.fa {FIX} -m LG -o x --no-report"))
    assert has_likelihood("x", -447.6131)


def test_interleaved_mega_with_comments_groups_and_its_own_symbols(tmp_path):
    text = """#MEGA
!Title two [nested] genes;
!Format DataType=Protein indel=~ identical=* missing=#;
!Gene=one;
#a_{G} MKV LE [5]
#b_{G} **~ L# [5]

!Gene=two;
#a_{G} WH
#b_{G} *Y
"""
    assert read(tmp_path / "a", text)[0].sequences == {"a": "MKVLEWH", "b": "MK-L-WY"}


def test_excluded_sites_are_analysed_with_a_warning_unless_they_are_dropped(faults):
    assert "excludes 30 of its 70 columns" in said(faults(f"fit exset.nex {FIX} -m LG -o x --no-report"))
    assert has_likelihood("x", BASE)
    assert "Warning" not in faults(f"fit exset.nex {FIX} -m LG -o y --no-report --drop-excluded").err
    assert has_likelihood("y", -334.6206) and record("y")["n_sites"] == 40


@pytest.mark.parametrize(
    ("commands", "excluded"),
    [
        ("begin mrbayes; exclude 1-10 51-.; end;", [*range(10), *range(50, 70)]),
        pytest.param(f"begin paup; exclude 1, 3{' ' * 50_000}; end;", [0, 2], id="long padding"),
        ("begin paup; exclude 1-10; include 3-4; end;", [0, 1, *range(4, 10)]),
        ("begin paup; exclude 1-10; exclude 20/only; end;", [19]),
        ("begin paup; include 3-./only; end;", [0, 1]),
        ("begin sets; charset 'a b' = 2-9\\3; end; begin mrbayes; exclude A_B 70; end;", [1, 4, 7, 69]),
        ("begin assumptions; exset unused = 1-5; end;", []),
        ("begin assumptions; exset * a = 1; exset b = 2; end; begin paup; assume exset=b; end;", [1]),
        (f"begin assumptions; exset * a (vector) = 11{'0' * 68}; end;", [0, 1]),
        ("begin assumptions; exset * untitled = ; end; [exclude 1-5;]", []),
    ],
)
def test_each_way_to_exclude_sites(tmp_path, commands, excluded):
    whole, warning = read(tmp_path / "a", MATRIX + commands)
    assert whole.sequences == SEQUENCES
    assert f"excludes {len(excluded)} of" in warning if excluded else not warning
    kept = {name: "".join(row[site] for site in range(70) if site not in excluded) for name, row in SEQUENCES.items()}
    assert read(tmp_path / "a", drop_excluded=True)[0].sequences == kept


@pytest.mark.parametrize(("sites", "cause"), [("60-71", "not among the sites"), ("gapped", "neither a site nor a set")])
def test_an_unreadable_exclusion_stops_only_those_who_want_it_applied(tmp_path, sites, cause):
    whole, warning = read(tmp_path / "a", f"{MATRIX}begin paup; exclude {sites}; end;")
    assert whole.n_sites == 70 and cause in warning
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a", drop_excluded=True)


@pytest.mark.parametrize("name", ["dots.a2m", "hmmalign.sto"])
def test_insert_columns_of_a_profile(name):
    whole, warning = read(FAULTS / name)
    assert whole.n_sites == 14 and "3 of its 14 columns" in warning and "--drop-excluded" in warning
    matched, warning = read(FAULTS / name, drop_excluded=True)
    assert matched.sequences == {"q": "MKVLAAGIWEH", "a": "MKVLAAGLWEH", "b": "MRVL-AGIWDH"} and not warning


def test_unrelated_chains_are_refused_except_for_training(faults):
    assert "has 2 chains" in said(faults("infer two_chains.hssp -m LG", 2))
    faults("train two_chains.hssp --classes 1 --iterations 2 --min-sites 1 --min-taxa 2 -o x --no-report")
    assert (record("x")["n_alignments"], record("x")["n_sites"]) == (2, 22)


def test_annotations_of_hh_suite_are_not_taxa(tmp_path):
    alignment, warning = read(FAULTS / "aa_pred.a3m")
    assert [name.split()[0] for name in alignment.names] == ["101", "U1", "U2"] and "2 rows of annotation" in warning
    assert read(tmp_path / "a.fa", ">sa_1\nMKL\n>ss_2\nMRL\n")[0].names == ("sa_1", "ss_2")


@pytest.mark.parametrize("end", [b"", b"\0"])
def test_colabfold_keeps_its_query_once(tmp_path, end):
    alignment = read(tmp_path / "a", (FAULTS / "colabfold.a3m").read_bytes() + end)[0]
    assert [name.split()[0] for name in alignment.names] == ["101", "U1", "U2", "B1"] and alignment.n_sites == 11


def test_a_taxon_given_as_the_prefix_draws_a_warning(faults):
    assert "--outgroup" in said(faults("infer base.fa -m LG -o Alpha_one --effort fast --no-report"))
    assert len(mlmix.read_tree("Alpha_one.tree").children()[-1]) == 3


def test_names_are_whole_headers_or_first_words(faults):
    infer = "infer described.fa -m LG --effort fast --no-report"
    assert "--names first-word" in said(faults(f"{infer} -o x"))
    assert "Warning" not in faults(f"{infer} -o y --names header").err + faults(f"{infer} -o z --names first-word").err
    assert "Alpha_one kinase [Genus sp. 0]" in mlmix.read_tree("x.tree").tip_names
    assert set(mlmix.read_tree("y.tree").tip_names) == set(mlmix.read_tree("x.tree").tip_names)
    assert set(mlmix.read_tree("z.tree").tip_names) == set(SEQUENCES) and has_likelihood("z", -535.542, 1e-3)
    assert "Choose header or first-word" in said(faults(f"{infer} --names word", 2))


def test_first_words_must_differ(tmp_path):
    with pytest.raises(InputError, match="'Homo sapiens' and 'Homo erectus' have the same first word"):
        read(tmp_path / "a", ">Homo sapiens\nMKL\n>Homo erectus\nMRL\n", names="first-word")


@pytest.mark.parametrize("missing", [float("nan"), None, 5])
def test_a_missing_value_is_no_peptide(missing):
    with pytest.raises(InputError, match=r"'b' has .* for a sequence"):
        Alignment.from_sequences({"a": "MKV", "b": missing})


def test_decimal_commas_are_named(faults):
    assert "decimal commas" in said(faults("fit base.fa --tree comma.nwk -m LG", 2))
    assert parse_newick("((a:1,2),3:0.5,(b:0.1,c:0.2):0.3);").tip_names == ("a", "2", "3", "b", "c")


def test_extra_tips_are_refused_unless_they_are_pruned(faults):
    assert "--prune" in said(faults(f"fit five.fa {FIX} -m LG", 2))
    faults(f"fit five.fa {FIX} -m LG --prune -o x --no-report")
    assert has_likelihood("x", -482.8994)


@pytest.mark.parametrize(
    "command",
    [
        "infer five.fa -m LG --start base.nwk --effort fast",
        "fit five.fa -m C10 --tree base.nwk --pmsf --guide-tree base.nwk",
        "rank five.fa -m JTT --tree base.nwk --fixed-topology",
        "test-trees five.fa -m LG --trees two.nwk --replicates 1000",
        "bayes run five.fa -m LG --tree base.nwk --cycles 10",
    ],
)
def test_every_input_of_trees_can_be_pruned(faults, command):
    text = Path("base.nwk").read_text()
    Path("two.nwk").write_text(
        text + text.replace("Beta_two", "@").replace("Gamma_three", "Beta_two").replace("@", "Gamma_three")
    )
    assert "--prune" in said(faults(f"{command} -o x --threads 1", 2))
    assert "1 tip" in said(faults(f"{command} -o x --threads 1 --prune"))


def test_backups_are_skipped_and_copies_draw_a_warning(faults):
    Path("folder").mkdir()
    for name in "x.fasta", "x.fasta~", "x.fasta.bak", "#x.fasta#", "x.fasta.orig", ".x.fasta.swp":
        shutil.copy("base.fa", f"folder/{name}")
    rank = "rank folder -m JTT --tree base.nwk --fixed-topology --no-report --threads 1"
    assert "Warning" not in faults(f"{rank} -o x").err
    assert {fit["alignment"] for fit in record("x")["fits"]} == {"x"}
    shutil.copy("mega.meg", "folder/y.meg")
    assert "identical to an earlier one, such as y to x" in said(faults(f"{rank} -o y"))


def test_a_backup_without_an_original_is_skipped_with_a_warning(tmp_path):
    for name in "x.fa", "y.fa.old":
        shutil.copy(FAULTS / "base.fa", tmp_path / name)
    with pytest.warns(InputWarning, match="y.fa.old"):
        assert alignment_files(tmp_path) == [tmp_path / "x.fa"]


def test_outputs_of_other_programs_are_skipped(tmp_path):
    for name in (
        "raxml_input.phy",
        "RAxML_bestTree.run",
        "RAxML_info.run",
        "raxml_input.phy.reduced",
        "x.uniqueseq.phy",
        "x.ckp.gz",
    ):
        shutil.copy(FAULTS / "base.fa", tmp_path / name)
    assert alignment_files(tmp_path) == [tmp_path / "raxml_input.phy"]


def test_genes_with_odd_names_are_read_and_notes_are_not(tmp_path):
    for name in "HSP70.R", "rpl2.reduced.phy":
        shutil.copy(FAULTS / "base.fa", tmp_path / name)
    for name in "README.txt", "plot.R":
        (tmp_path / name).write_text("# Notes")
    assert [path.name for path in alignment_files(tmp_path)] == ["HSP70.R", "rpl2.reduced.phy"]


def test_no_output_is_taken_for_a_gene(faults):
    os.chdir("genes")
    faults("infer g0.fa -m LG --ancestral --site-rates --site-lnl --site-profiles --alrt 100 --effort fast")
    faults("simulate --tree g0.infer.tree -m LG --sites 50 -o simulated")
    assert "1 simulated alignment skipped" in said(faults("rank . -m JTT -o x --threads 1 --seed 1"))
    fits = [fit for fit in record("x")["fits"] if fit["model"] == "LG+G4"]
    assert [fit["alignment"] for fit in fits] == ["g0", "g1", "g2"] and not record("x")["failures"]
    assert sum(fit["log_likelihood"] for fit in fits) == pytest.approx(-1635.79, abs=0.01)
    with pytest.warns(InputWarning, match="simulated"):
        assert [path.name for path in alignment_files(".")] == ["g0.fa", "g1.fa", "g2.fa"]


def test_an_mmcif_file_needs_no_occupancies():
    (residue,) = parse_chains((FAULTS / "no_occupancy.cif").read_text(), "given")["A"]
    assert residue.letter == "A" and [5, 0, 0] in residue.atoms.tolist()


@pytest.mark.parametrize("command", [f"fit base.fa {FIX}", "rank base.fa --tree base.nwk --threads 1"])
def test_a_matrix_that_needs_profiles_draws_a_warning_alone(faults, command):
    assert "ELM gives all amino acids the same frequency" in said(faults(f"{command} -m ELM -o x --no-report"))
    assert "Warning" not in faults(f"{command} -m ELM+F -o y --no-report").err
