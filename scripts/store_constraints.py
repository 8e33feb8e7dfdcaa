"""Draws constraints for five genes, runs `iqtree2 -g` under each, and writes scripts/reference/constraints.tsv.

It takes about a quarter of an hour.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from checks.harness import programs
from checks.likelihood.constraints import MODEL, TABLE, keeping, obeys

import mlmix
from mlmix.data.newick import parse_newick
from mlmix.data.pruning import pruned

# The first gene of 15 to 25 taxa and under 400 sites in each of the first five studies that have one.
GENES = "M1372", "M1506", "M1989", "M2302", "M2637"


def with_swaps(tree: mlmix.Tree, n_pairs: int, rng: np.random.Generator) -> mlmix.Tree:
    taxa = rng.choice(tree.tip_names, 2 * n_pairs, replace=False).tolist()
    swaps = dict(zip(taxa, taxa[::-1], strict=True))
    return replace(tree, labels=tuple(swaps.get(label, label) for label in tree.labels))


def with_half_of_the_branches(tree: mlmix.Tree, rng: np.random.Generator) -> mlmix.Tree:
    splits = sorted(tree.splits(), key=sorted)
    return keeping(tree, [splits[index] for index in rng.permutation(len(splits))[: len(splits) // 2]])


def draw_constraints(best: mlmix.Tree, rng: np.random.Generator) -> Iterator[tuple[str, mlmix.Tree]]:
    """The best tree obeys the true constraint, and neither the false one nor the one that lacks half of the taxa."""
    yield "true", with_half_of_the_branches(best, rng)
    while obeys(best, false := with_half_of_the_branches(with_swaps(best, 2, rng), rng)):
        pass
    yield "false", false
    half = pruned(best, rng.choice(best.tip_names, best.n_tips // 2, replace=False).tolist())
    while obeys(best, partial := keeping(swapped := with_swaps(half, 1, rng), swapped.splits())):
        pass
    yield "partial", partial


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the data folder, which scripts/README.md describes")
    folder = parser.parse_args().folder.resolve()
    with open(TABLE, "w") as table:
        print("alignment", "kind", "log_likelihood", "constraint", sep="\t", file=table)
        for number, gene in enumerate(GENES):
            name = f"treebase57/{gene}.phy"
            best = mlmix.infer(folder / name, model=MODEL, seed=1, threads=1).tree
            for kind, constraint in draw_constraints(best, np.random.default_rng(number)):
                peer = programs.iqtree(folder / name, MODEL, "-g", "given", files={"given": constraint.newick()})
                if not obeys(parse_newick(peer.files["treefile"]), constraint):
                    print(f"iqtree2's tree for {gene} does not obey the {kind} constraint.")
                print(name, kind, peer.log_likelihood, constraint.newick(), sep="\t", file=table, flush=True)
                print(gene, kind, f"{peer.seconds:.0f} s", flush=True)
