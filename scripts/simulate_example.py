"""Simulates the genes of examples/genes, on which the tutorial and the Snakefile run."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import mlmix

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
MODEL = "C60+G4{0.9}"
N_GENES = 20
# The chance that a gene lacks a taxon.
ABSENT = 0.08


def simulate_genes(tree: mlmix.Tree) -> dict[str, str]:
    """Each gene has its own length and rate, and all have one tree."""
    rng, texts = np.random.default_rng(1), {}
    for number in range(1, N_GENES + 1):
        scaled = replace(tree, lengths=tree.lengths * rng.gamma(8, 1 / 8))
        rows = mlmix.simulate(scaled, model=MODEL, sites=int(rng.integers(120, 360)), seed=number).alignment.sequences
        kept = {name: rows[name] for name in sorted(rows) if rng.random() > ABSENT}
        texts[f"gene{number:02}.fasta"] = mlmix.Alignment.from_sequences(kept).fasta()
    return texts


if __name__ == "__main__":
    (EXAMPLES / "genes").mkdir(exist_ok=True)
    for name, text in simulate_genes(mlmix.read_tree(EXAMPLES / "true.tree")).items():
        (EXAMPLES / "genes" / name).write_text(text)
