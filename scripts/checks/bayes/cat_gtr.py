"""The checks of verify.py on CAT, CAT-GTR and CAT-PMSF on supermatrices. Their times are for two idle cores."""

from __future__ import annotations

from pathlib import Path

import numpy as np

import mlmix
from checks.harness import programs
from checks.harness.programs import convergence
from checks.harness.verdicts import verdict
from checks.training.choosing import LONG_BRANCHES, has_clade
from mlmix.data.newick import parse_newick
from mlmix.models.strings import parse_model

# The means of the PhyloBayes-MPI chains of Szantho et al. 2023, each with our tolerance.
_PHYLOBAYES = {"tree_length": (18.6, 0.03), "n_classes": (680, 0.15)}


def exchanges(folder: Path) -> bool:
    """Fifteen minutes of CAT-GTR on microsporidia with its LG tree, against the published chains of PhyloBayes-MPI."""
    data, tree, matrix = (
        folder / f"large/microsporidia.{kind}" for kind in ("phy", "LG.tre", "CAT-GTR.exchangeabilities")
    )
    run = programs.mlmix(
        "bayes", "run", data, "-m", "CAT-GTR", "--tree", tree, "--max-hours", 0.25, "--seed", 1, threads=2
    )
    logs = np.log([run.record["exchangeabilities"]["mean"], parse_model(matrix).exchangeabilities[0]])
    correlation, passed = np.corrcoef(logs)[0, 1], []
    print(f"      {convergence(run)}; alpha {run.record['parameters']['alpha']['mean']:.3f}. {run.record['verdict']}")
    for name, (published, tolerance) in _PHYLOBAYES.items():
        mean = run.record["parameters"][name]["mean"]
        passed.append(verdict(abs(mean / published - 1) <= tolerance, f"{name} {mean:.2f} against {published}"))
    return verdict(correlation >= 0.985, f"log exchangeabilities correlate at {correlation:.4f}") and all(passed)


def _pmsf(folder: Path, name: str) -> bool:
    alignment, clade, without, published = LONG_BRANCHES[name]
    options = "-m", "CAT-GTR", "--guide-tree", folder / without, "--seed", 1
    run = programs.mlmix("infer", folder / alignment, *options, threads=2)
    n_other = len(parse_newick(run.record["tree"]).splits() - mlmix.read_tree(folder / published).splits())
    print(f"      {run.record['sampling']}; {n_other} splits are not in the published tree of CAT-PMSF")
    passed = verdict(has_clade(run, clade), f"{name}: the accepted clade, with lnL {run.log_likelihood:.2f}")
    return verdict(run.seconds <= 1800, f"{run.seconds:.0f} s and {run.megabytes:.0f} MB") and passed


def pmsf_flatworms(folder: Path) -> bool:
    """CAT-PMSF from the LG tree puts the flatworms with the arthropods, within half an hour."""
    return _pmsf(folder, "flatworms")


def pmsf_microsporidia(folder: Path) -> bool:
    """CAT-PMSF from the LG tree puts Encephalitozoon with the Fungi, within half an hour."""
    return _pmsf(folder, "microsporidia")


def wasps(folder: Path) -> bool:
    """Two hours of CAT on wasps70k give at least 32 of the 34 splits of the published consensus."""
    files = folder / "supermatrices/wasps70k"
    run = programs.mlmix("bayes", "run", files / "alignment.phy.gz", "--max-hours", 2, "--seed", 1, threads=2)
    published = mlmix.read_tree(files / "cat.tree").splits()
    n_shared = len(parse_newick(run.record["consensus"]).splits() & published)
    print(f"      {convergence(run)}. {run.record['verdict']}")
    return verdict(n_shared >= 32, f"{n_shared} of the {len(published)} published splits")
