"""Checks of speed on large mixtures, supermatrices and thousands of taxa, beside mlmix 0.1.0 and FastTree."""

from __future__ import annotations

import tarfile
import tempfile
from pathlib import Path
from statistics import geometric_mean, mean

import mlmix
from checks.harness import programs
from checks.harness.programs import GENES, Run
from checks.harness.verdicts import verdict
from mlmix.data.alignment import Alignment

_MODEL = "LG+C60+F+G4"
_SUPERMATRICES = {"liu": 4, "flatworms": 6, "whelan": 4}
# A faster search counts if its log-likelihood is at most this far below the earlier version's.
_SLACK = 0.5
_GENE_SEARCHES = {"LG+G4": "fast"} | dict.fromkeys(("UL3+G4", "LG+C20", "LG+C60", "C20", "C60"), "default")
# Two runs of one command differ by up to this factor.
_NOISE = 0.85


def _search(path: Path, model: str, effort: str, seed: int = 1) -> list[object]:
    return ["infer", path, "-m", model, "--effort", effort, "--seed", seed]


def _supermatrix(folder: Path, name: str) -> Path:
    (path,) = (folder / "supermatrices" / name).glob("alignment.*")
    return path


def _judge(name: str, ours: Run, old: Run, wanted: float, floor: float | None = None) -> bool:
    ratio, lead = old.seconds / ours.seconds, ours.log_likelihood - old.log_likelihood
    claim = (
        f"{name}: {ours.seconds:.1f} s and {ours.megabytes:.0f} MB against {old.seconds:.1f} s, or {ratio:.1f} times"
    )
    is_as_good = lead >= -_SLACK if floor is None else ours.log_likelihood >= floor
    return verdict(
        ratio >= wanted and is_as_good, f"{claim} (goal: {wanted:g}); lnL {ours.log_likelihood:.2f} ({lead:+.2f})"
    )


def _both(*arguments: object) -> tuple[Run, Run]:
    return programs.mlmix(*arguments), programs.first_release(*arguments)


def mixture_matrices(folder: Path) -> bool:
    """Fast searches of three supermatrices under LG+C60+F+G4, against mlmix 0.1.0."""
    passed = []
    for name, wanted in _SUPERMATRICES.items():
        passed.append(_judge(name, *_both(*_search(_supermatrix(folder, name), _MODEL, "fast")), wanted))
    return all(passed)


def mixture_genes(folder: Path) -> bool:
    """Default searches of four genes under LG+C60+F+G4, against mlmix 0.1.0. One of them has many ties."""
    runs = {gene: _both(*_search(folder / f"treebase57/{gene}.phy", _MODEL, "default")) for gene in GENES}
    passed = [_judge(gene, *pair, 3) for gene, pair in runs.items()]
    with (
        tempfile.TemporaryDirectory() as scratch,
        tarfile.open(folder / "supermatrices/plastids/genes.tar.gz") as genes,
    ):
        (member,) = (each for each in genes if each.name.endswith("psaC.phy"))
        (path := Path(scratch, "psaC.phy")).write_bytes(genes.extractfile(member).read())
        ours, old = _both(*_search(path, _MODEL, "default"))
    most = runs["M1504"][0].seconds
    passed += [
        _judge("psaC", ours, old, 1),
        verdict(ours.seconds <= most, f"psaC takes no longer than M1504's {most:.1f} s"),
    ]
    return all(passed)


def asgard(folder: Path) -> bool:
    """A fast search of 573 taxa under MX16+G4, against mlmix 0.1.0, whose likelihood there depends on the seed."""
    stored = [float(row["log_likelihood"]) for row in programs.read_table(programs.REFERENCE / "asgard.tsv")]
    floor = mean(stored) - 2 * (max(stored) - min(stored))
    return _judge("asgard", *_both(*_search(_supermatrix(folder, "asgard"), "MX16+G4", "fast")), 3, floor)


def no_slower(folder: Path) -> bool:
    """The searches and fits that other checks time beside iqtree2, against mlmix 0.1.0."""
    groups = {
        f"genes, {model}": [_search(folder / f"treebase57/{gene}.phy", model, effort) for gene in GENES]
        for model, effort in _GENE_SEARCHES.items()
    }
    for name in "papillomavirus140", "raxml775":
        groups[name] = [_search(folder / f"large/{name}.phy", "LG+G4", "fast")]
    long, tree = folder / "large/microsporidia.phy", folder / "large/microsporidia.LG.tre"
    groups["microsporidia, search"] = [_search(long, "LG+G4", "default")]
    for model in "LG+C20", "C20":
        groups[f"microsporidia, fit of {model}"] = [["fit", long, "--tree", tree, "-m", model]]
    passed = []
    for name, commands in groups.items():
        pairs = [_both(*command) for command in commands]
        ratio = geometric_mean(old.seconds / ours.seconds for ours, old in pairs)
        lead = min(ours.log_likelihood - old.log_likelihood for ours, old in pairs)
        claim = f"{name}: {ratio:.2f} times as fast, in {sum(ours.seconds for ours, _ in pairs):.1f} s; lnL {lead:+.2f}"
        passed.append(verdict(ratio >= _NOISE and lead >= -_SLACK, claim))
    return all(passed)


def udm(folder: Path) -> bool:
    """A fit of one gene under UDM's 4,096 profiles with free weights, against one under its 256."""
    gene, tree = folder / "treebase57/M1504.phy", programs.REFERENCE / "trees/M1504.nwk"
    files = (folder / f"model_files/udm_hogenom_{n:04}_lclr_iqtree.nex.gz" for n in (256, 4096))
    few, many = (programs.mlmix("fit", gene, "--tree", tree, "-m", file, "--fit-weights") for file in files)
    ratio = many.seconds / few.seconds
    return verdict(ratio <= 25, f"{many.seconds:.1f} s against {few.seconds:.1f} s, or {ratio:.1f} times (at most 25)")


def many_taxa(folder: Path) -> bool:
    """Fast searches of thousands of taxa under LG+G4, against FastTree, whose trees are fitted under LG+G4."""
    passed, seconds = [], {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, wanted in ("1kon_1_A", 2), ("Aldedh", 1), ("PF00565", 1):
            alignment = mlmix.read_alignment(folder / f"many_taxa/{name}.fasta.gz")
            (path := Path(scratch, "all.fasta")).write_text(alignment.fasta())
            ours, peer = programs.mlmix(*_search(path, "LG+G4", "fast")), programs.fasttree(path)
            Path(scratch, "peer.tree").write_text(peer.files["tree"])
            fitted = programs.mlmix("fit", path, "--tree", Path(scratch, "peer.tree"), "-m", "LG+G4")
            peer, seconds[name] = Run(fitted.log_likelihood, peer.seconds, peer.megabytes), ours.seconds
            passed.append(_judge(name, ours, peer, wanted, floor=peer.log_likelihood))
            if name == "1kon_1_A":
                passed.append(verdict(ours.megabytes <= 400, f"{name} takes at most 400 MB"))
        path.write_text(Alignment(alignment.names[::10], alignment.codes[::10]).fasta())
        growth = seconds[name] / programs.mlmix(*_search(path, "LG+G4", "fast")).seconds
    return all([*passed, verdict(growth <= 20, f"all of {name} takes {growth:.1f} times a tenth of it (at most 20)")])


def two_threads(folder: Path) -> bool:
    """Fast searches on two threads against one: of a supermatrix, of thousands of taxa, and of one gene."""
    passed = []
    for name, command, wanted in (
        ("whelan", _search(_supermatrix(folder, "whelan"), _MODEL, "fast"), 1.8),
        ("1kon_1_A", _search(folder / "many_taxa/1kon_1_A.fasta.gz", "LG+G4", "fast"), 1.8),
        ("M1504", _search(folder / "treebase57/M1504.phy", _MODEL, "default"), 1),
    ):
        two, one = (programs.mlmix(*command, threads=threads) for threads in (2, 1))
        passed += [_judge(name, two, one, wanted), verdict(two.record["tree"] == one.record["tree"], "the same tree")]
    return all(passed)
