"""Alignments on which LG+G4 joins two long branches, A and B, that are not sisters."""

import re

import numpy as np
import reference
from scipy import linalg

import mlmix
from mlmix.data.newick import parse_newick
from mlmix.models.strings import parse_model

CLADES = {"true": ["A", "a1", "a2"], "attracted": ["A", "B"]}


def tree(long, short, inner):
    a, b, c, d = (f"({name}1:{short},{name}2:{short}):{short}" for name in "abcd")
    return f"((A:{long},{a}):{inner},(B:{long},{b}):{inner},({c},{d}):{short});"


def with_fast_sites(seed, n_sites):
    """All sites have one tree. A third of them are 16 times as fast, and each of those allows few residues."""
    slow = tree(0.2, 0.02, 0.002)
    fast = re.sub(r":([0-9.]+)", lambda length: f":{16 * float(length[1])}", slow)
    parts = [
        mlmix.simulate(slow, model="LG", sites=2 * n_sites // 3, seed=2 * seed).alignment,
        mlmix.simulate(fast, model="C20+G1", sites=n_sites // 3, seed=2 * seed + 1).alignment,
    ]
    return mlmix.Alignment(parts[0].names, np.hstack([part.codes for part in parts]))


def with_a_shared_shift(seed, n_sites, shift=15.0, inner=0.008):
    """Every site evolves under LG. On the branches to A and B, the residues of AT-rich codons become commoner."""
    rng, lg, true = np.random.default_rng(seed), parse_model("LG"), parse_newick(tree(0.6, 0.1, inner))
    usual = lg.profiles[0]
    shifted = usual * np.array([shift if residue in "FYMINK" else 1.0 for residue in reference.RESIDUES])
    states = {len(true.labels) - 1: rng.choice(20, n_sites, p=usual)}
    for node in reversed(range(len(true.labels) - 1)):
        profile = shifted / shifted.sum() if true.labels[node] in ("A", "B") else usual
        steps = linalg.expm(reference.rate_matrix(lg.exchangeabilities[0], profile) * true.lengths[node])
        sums = steps.cumsum(axis=1)[states[true.parents[node]]]
        states[node] = np.sum(sums[:, :-1] < rng.random((n_sites, 1)), axis=1)
    codes = np.array([states[node] for node in np.flatnonzero(true.is_tip)], dtype=np.uint8)
    return mlmix.Alignment(true.tip_names, codes)


SIMULATIONS = {"rate": with_fast_sites, "composition": with_a_shared_shift}
