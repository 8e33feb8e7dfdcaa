"""Simulates alignments with two long branches, in plain NumPy, under processes that no model of the study has."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import numpy as np

import mlmix
from checks.harness import programs
from mlmix.data.newick import parse_newick
from mlmix.models.mixture import symmetric_matrix
from mlmix.models.strings import parse_model

N_SITES, ALPHA = 5000, 0.8
SHAPES, PROCESSES = ("apart", "together"), ("UDM", "CAT-GTR")
# The long branches, the branch that decides between the two shapes, and all the others.
LONG, INNER, SHORT = 1.5, 0.03, 0.08
_PROFILES = programs.REFERENCE / "cat_gtr_profiles.txt.gz"
_EXCHANGEABILITIES = "large/microsporidia.CAT-GTR.exchangeabilities"


def true_tree(shape: str) -> mlmix.Tree:
    """A and B have the long branches. Five taxa lie on each of the two other sides of the deciding branch."""

    def five(x: str) -> str:
        return f"((({x}1:S,{x}2:S):S,{x}3:S):S,({x}4:S,{x}5:S):S):S".replace("S", str(SHORT))

    a, b = f"A:{LONG}", f"B:{LONG}"
    first, second, third, fourth = (a, five("c"), b, five("d")) if shape == "apart" else (a, b, five("c"), five("d"))
    return parse_newick(f"(({first},{second}):{INNER},{third},{fourth});")


@cache
def _process(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the exchangeabilities, the profiles and their weights."""
    if name == "UDM":
        model = parse_model(f"{folder}/model_files/udm_hogenom_4096_lclr_iqtree.nex.gz:UDM4096LCLR")
        return np.ones((20, 20)), model.profiles, model.weights
    profiles = np.loadtxt(_PROFILES)
    matrix = symmetric_matrix(parse_model(folder / _EXCHANGEABILITIES).exchangeabilities)[0]
    return matrix, profiles / profiles.sum(axis=1, keepdims=True), np.full(len(profiles), 1 / len(profiles))


def store_profiles(folder: Path) -> None:
    """Sample CAT on the published CAT-GTR exchangeabilities and tree, and keep the mean profiles of every 12th site."""
    whole = mlmix.read_alignment(folder / "large/microsporidia.phy")
    tree, model = folder / "large/microsporidia.GTR-CAT-PMSF.tre", f"{folder / _EXCHANGEABILITIES}+CAT"
    sites = mlmix.Alignment(whole.names, whole.codes[:, ::12])
    posterior = mlmix.sample(sites, model=model, tree=tree, cycles=150, chains=1, seed=1, threads=1)
    np.savetxt(_PROFILES, posterior.site_profiles, fmt="%.3g")


def simulate(folder: Path, shape: str, process: str, replicate: int) -> mlmix.Alignment:
    """Each site draws a profile and a gamma rate. Its matrix has that rate, whatever its profile."""
    rng, tree = np.random.default_rng([SHAPES.index(shape), PROCESSES.index(process), replicate]), true_tree(shape)
    exchangeabilities, profiles, weights = _process(folder, process)
    profiles, rates = profiles[rng.choice(len(profiles), N_SITES, p=weights)], rng.gamma(ALPHA, 1 / ALPHA, N_SITES)
    jumps = (exchangeabilities * (1 - np.eye(20))) * profiles[:, None, :]
    jumps *= (rates / np.einsum("si,sij->s", profiles, jumps))[:, None, None]

    def draw(weights: np.ndarray) -> np.ndarray:
        sums = weights.cumsum(axis=1)
        return np.sum(sums[:, :-1] < rng.random((len(sums), 1)) * sums[:, -1:], axis=1)

    states = {len(tree.labels) - 1: draw(profiles)}
    for node in reversed(range(len(tree.labels) - 1)):
        own, left, sites = states[tree.parents[node]].copy(), np.full(N_SITES, tree.lengths[node]), np.arange(N_SITES)
        while sites.size:
            left[sites] -= rng.exponential(size=sites.size) / jumps[sites, own[sites]].sum(axis=1)
            sites = sites[left[sites] > 0]
            own[sites] = draw(jumps[sites, own[sites]])
        states[node] = own
    return mlmix.Alignment(tree.tip_names, np.array([states[n] for n in np.flatnonzero(tree.is_tip)], dtype=np.uint8))
