"""The checks of verify.py and benchmark.py on training."""

from __future__ import annotations

import tempfile
from itertools import permutations
from pathlib import Path

import numpy as np
import programs
from programs import Run, verdict

import mlmix
from mlmix._native.topology import Topology
from mlmix.likelihood.binary_tree import BinaryTree, from_binary
from mlmix.models.strings import parse_model
from mlmix.training.likeness import likenesses


def _classes(run: Run) -> list[mlmix.TrainedClass]:
    return [mlmix.TrainedClass(**each) for each in run.record["classes"]]


def _random_tree(n_tips: int, rng: np.random.Generator) -> mlmix.Tree:
    """Subtrees are joined in random pairs."""
    tops, edges = list(range(n_tips)), []
    for node in range(n_tips, 2 * n_tips - 2):
        edges += [(node, tops.pop(rng.integers(len(tops)))) for _ in range(2)]
        tops.append(node)
    topology = Topology(np.array([*edges, tops], dtype=np.int32))
    return from_binary(BinaryTree(topology, rng.exponential(0.15, 2 * n_tips - 3)), [f"t{n}" for n in range(n_tips)])


def recovery(folder: Path) -> bool:
    """From 60 alignments of 40 taxa and 500 sites simulated under UL3+G4, a random start finds UL3."""
    rng, truth = np.random.default_rng(1), parse_model("UL3")
    data = {
        f"gene{n}": mlmix.simulate(_random_tree(40, rng), model="UL3+G4{1}", sites=500, seed=n).alignment
        for n in range(60)
    }
    found = mlmix.train(data, classes=3, start="random", seed=1)
    table = [likenesses(each, "UL3") for each in found.classes]
    order = max(permutations(range(3)), key=lambda order: sum(table[i][k].frequencies for i, k in enumerate(order)))
    least = np.diff(np.add(found.log_likelihood, found.log_prior)).min()
    passed = [verdict(least >= 0, f"each of {len(found.log_likelihood)} iterations gains; the least {least:.3f}")]
    for each, row, k in zip(found.classes, table, order, strict=True):
        (name, frequencies, exchangeabilities, _), ratio = row[k], each.rate / truth.components.rates[k]
        claim = (
            f"{name}: frequencies {frequencies:.3f}, log exchangeabilities {exchangeabilities:.3f}, rate x {ratio:.3f}"
        )
        passed.append(verdict(min(frequencies, exchangeabilities) > 0.95 and abs(ratio - 1) <= 0.1, claim))
    return all(passed)


def supervised(folder: Path) -> bool:
    """The labels of cb513 give the classes of EX2 and of EHO."""
    passed = []
    for labels, published, wanted in ("exposure2", "EX2", 0.95), ("structure", "EHO", 0.9):
        classes = _classes(
            programs.mlmix("train", folder / "data/train/cb513", "--labels", labels, "--seed", 1, threads=2)
        )
        for k, each in enumerate(classes):
            like = likenesses(each, published)[k]
            claim = (
                f"{each.name}: frequencies {like.frequencies:.3f}, log exchangeabilities {like.exchangeabilities:.3f}"
            )
            passed.append(
                verdict(like.frequencies > wanted, f"{claim}, weight {each.weight:.3f}, rate {each.rate:.3f}")
            )
    return all(passed)


def _model_file(run: Run, scratch: str) -> Path:
    (path := Path(scratch, "trained.model")).write_text(run.files["model"])
    return path


def export(folder: Path) -> bool:
    """iqtree2 reads each kind of trained model with -mdef, and computes our likelihood under it."""
    paths, passed = sorted((folder / "data/train/hssp200").iterdir())[:3], []
    tree = mlmix.infer(paths[0], model="LG+G4", effort="fast", seed=1).tree.newick()
    for kind, n in ("matrices", 1), ("matrices", 3), ("profiles", 4), ("linked", 4):
        run = programs.mlmix("train", *paths, "--classes", n, "--kind", kind, "--iterations", 6, "--seed", 1)
        name = "Trained" if kind == "matrices" else "Trained_classes"
        with tempfile.TemporaryDirectory() as scratch:
            ours = mlmix.fit(paths[0], tree, model=f"{_model_file(run, scratch)}+G4{{0.8}}", fixed=True)
        options = ["-mdef", "trained.nex", "-te", "tree", "-blfix", "-blmin", 1e-7]
        peer = programs.iqtree(
            paths[0], name + "+G4{0.8}", *options, files={"trained.nex": run.files["nex"], "tree": tree}
        )
        error = abs(peer.log_likelihood - ours.log_likelihood)
        passed.append(verdict(error <= 0.002, f"{n} of the kind {kind}: within {error:.4f}"))
    return all(passed)


def train(folder: Path) -> bool:
    """Three classes from hssp200 by default, on two CPUs, against UL3 on hssp_valid150."""
    run = programs.mlmix("train", folder / "data/train/hssp200", "--classes", 3, "--seed", 1, threads=2)
    with tempfile.TemporaryDirectory() as scratch:
        models = ["UL3+G4", f"{_model_file(run, scratch)}+G4"]
        ranking = mlmix.rank(
            folder / "data/train/hssp_valid150", models=models, fixed_topology=True, effort="fast", seed=1
        )
    gains = {model.model: model.aic_gain_per_site for model in ranking.models}
    published, ours = (gains[model] for model in models)
    claim = f"{len(run.record['log_likelihood'])} iterations in {run.seconds:.0f} s, {run.megabytes:.0f} MB"
    return verdict(ours >= 0.9 * published, f"{claim}; AIC gain a site {ours:.3f}, and UL3's {published:.3f}")
