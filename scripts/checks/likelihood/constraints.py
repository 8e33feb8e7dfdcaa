"""The checks of verify.py on constrained searches, and on tests of the hypotheses that constraints state."""

from __future__ import annotations

import tempfile
from collections.abc import Collection
from itertools import combinations, groupby
from pathlib import Path

import numpy as np

import mlmix
from checks.harness import programs
from checks.harness.programs import REFERENCE, read_table
from checks.harness.verdicts import verdict
from mlmix.data.newick import parse_newick
from mlmix.data.pruning import pruned
from mlmix.data.readers import read_trees
from mlmix.likelihood.dataset import Dataset
from mlmix.models.strings import parse_model
from mlmix.search.analysis import search_tree
from mlmix.search.constraint import Constraint

MODEL = "LG+G4"
TABLE = REFERENCE / "constraints.tsv"
# The names of the deuterostomes' taxa start with four letters for their phylum.
_CLADES = {
    "Chordata": "CEPH CRAN UROC",
    "Xenambulacraria": "ECHI HEMI XENO",
    "Protostomia": "ANNE ARTH BRAC BRYO GAST MOLL NEMA PHOR PLAT PRIA ROTI TARD",
}


def obeys(tree: mlmix.Tree, constraint: mlmix.Tree) -> bool:
    """Compare sets of names, so as to share no code with the search's own test."""
    return constraint.splits() <= pruned(tree, constraint.tip_names).splits()


def keeping(tree: mlmix.Tree, sides: Collection[frozenset[str]]) -> mlmix.Tree:
    """Collapse every inner branch but those that have one of these sets of taxa on a side, and drop the lengths."""
    taxa = frozenset(tree.tip_names)
    clades: list[frozenset[str]] = []
    texts: list[str] = []
    for label, children in zip(tree.labels, tree.children(), strict=True):
        clade = frozenset().union(*(clades[child] for child in children)) or frozenset([label])
        text = ",".join(texts[child] for child in children) or label
        clades.append(clade)
        texts.append(f"({text})" if clade in sides or taxa - clade in sides else text)
    return parse_newick(f"({texts[-1]});")


def constraints(folder: Path) -> bool:
    """Searches under true, false and partial constraints on five genes, against the stored results of iqtree2 -g."""
    passed = []
    for name, rows in groupby(read_table(TABLE), key=lambda row: row["alignment"]):
        cases = list(rows)
        given = [parse_newick(case["constraint"]) for case in cases]
        alignment = mlmix.read_alignment(folder / name)
        _, *together = mlmix.compare_trees(alignment, constraints=given, model=MODEL, seed=1, threads=1).trees
        for case, constraint, tested in zip(cases, given, together, strict=True):
            bound, rng = Constraint(constraint, alignment.names), np.random.default_rng(1)
            alone = search_tree(Dataset(alignment), parse_model(MODEL), constraint=bound, rng=rng)
            leads = [each.log_likelihood - float(case["log_likelihood"]) for each in (alone, tested)]
            obeyed = obeys(alone.tree, constraint) and obeys(tested.tree, constraint)
            claim = (
                f"{Path(name).stem}, {case['kind']}: {leads[0]:+.3f} from iqtree2 alone and {leads[1]:+.3f} in "
                f"test-trees, where the constraint costs {tested.delta:.1f}; {'obeyed' if obeyed else 'BROKEN'}"
            )
            passed.append(verdict(min(leads) >= -0.5 and obeyed, claim))
    return bool(passed) and all(passed)


def _hypothesis(rival: mlmix.Tree) -> tuple[str, mlmix.Tree]:
    """Keep only the three clades and the branch that joins two of them, which gives the hypothesis its name."""
    taxa = frozenset(rival.tip_names)
    clades = {name: frozenset(each for each in taxa if each[:4] in phyla.split()) for name, phyla in _CLADES.items()}
    pairs = {f"{first} + {second}": clades[first] | clades[second] for first, second in combinations(clades, 2)}
    sides = rival.splits() | {taxa - side for side in rival.splits()}
    (name,) = (name for name, pair in pairs.items() if pair in sides)
    constraint = keeping(rival, [*clades.values(), pairs[name]])
    if len(constraint.splits()) != 4:
        raise ValueError("A rival lacks one of the three clades.")
    return name, constraint


def deuterostomes(folder: Path) -> bool:
    """Three hypotheses on the deuterostomes, each of four branches, searched and tested in one command."""
    place = folder / "supermatrices/deuterostomes"
    named = dict(map(_hypothesis, read_trees(place / "rivals.nwk")))
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "hypotheses.nwk")).write_text("".join(f"{k} = {v.newick()}\n" for k, v in named.items()))
        options = "--constraints", path, "-m", MODEL, "--effort", "fast", "--seed", 1
        run = programs.mlmix("test-trees", place / "alignment.fasta.gz", *options, report=True)
    best, *rows = run.record["trees"]
    alignment = mlmix.read_alignment(place / "alignment.fasta.gz")
    claim = f"one command, in {run.seconds:.0f} s and {run.megabytes:.0f} MB; the best has {best['log_likelihood']:.2f}"
    passed = [verdict([row["name"] for row in rows] == list(named) and best["delta"] == 0, claim)]
    # The published trees obey the constraints, so each search should do at least as well as its own.
    for row, constraint, rival in zip(rows, named.values(), read_trees(place / "rivals.nwk"), strict=True):
        lead = row["log_likelihood"] - mlmix.fit(alignment, rival, model=MODEL, threads=1).log_likelihood
        obeyed = obeys(parse_newick(row["tree"]), constraint)
        claim = (
            f"{row['name']}: {row['delta']:.2f} below the best and {lead:+.2f} from the published tree; p AU "
            f"{row['p_au']:.4f}, KH {row['p_kh']:.4f}, SH {row['p_sh']:.4f}; {'obeyed' if obeyed else 'BROKEN'}"
        )
        passed.append(verdict(obeyed and lead >= -0.5, claim))
    return all(passed)
