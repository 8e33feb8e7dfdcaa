"""Runs the models of the study of accuracy, stores their outcomes, and compares them."""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
from scipy import stats

import mlmix
from checks.harness import programs
from checks.harness.verdicts import verdict
from checks.training.long_branches import PROCESSES, SHAPES, simulate, true_tree

TABLE = programs.REFERENCE / "accuracy.tsv"
REPLICATES = {"design": range(1001, 1011), "full": range(1, 51)}
MODELS = {
    "LG+G4": {"model": "LG+G4"},
    "UL3": {"model": "UL3+G4"},
    "C60": {"model": "C60+G4"},
    "LG+C60+F": {"model": "LG+C60+F+G4"},
    "PMSF": {"model": "LG+C60+F+G4", "pmsf": True},
    "MX16": {"model": "MX16+G4"},
    "learn": {"learn": True},
}
_COLUMNS = "shape", "process", "replicate", "model", "is_true", "seconds"
_LEVEL = 0.05

Key = tuple[str, str, int, str]


def outcomes() -> dict[Key, bool]:
    rows = programs.read_table(TABLE) if TABLE.exists() else []
    return {(row["shape"], row["process"], int(row["replicate"]), row["model"]): row["is_true"] == "1" for row in rows}


def finds_the_tree(alignment: mlmix.Alignment, shape: str, model: str) -> bool:
    """PMSF has the tree of LG+G4 for its guide, as in most studies that use it."""
    common = {"effort": "fast", "seed": 1, "threads": 1}
    guide = {"guide_tree": mlmix.infer(alignment, model="LG+G4", **common).tree} if model == "PMSF" else {}
    return mlmix.infer(alignment, **MODELS[model], **guide, **common).tree.splits() == true_tree(shape).splits()


def run(folder: Path, replicates: str, models: Sequence[str]) -> None:
    known = outcomes()
    if not known:
        TABLE.write_text("\t".join(_COLUMNS) + "\n")
    for replicate, shape, process in product(REPLICATES[replicates], SHAPES, PROCESSES):
        if lacking := [model for model in models if (shape, process, replicate, model) not in known]:
            alignment = simulate(folder, shape, process, replicate)
        for model in lacking:
            start = time.process_time()
            with warnings.catch_warnings(action="ignore", category=mlmix.InputWarning):
                is_true = finds_the_tree(alignment, shape, model)
            with TABLE.open("a") as table:
                seconds = f"{time.process_time() - start:.1f}"
                print(shape, process, replicate, model, int(is_true), seconds, sep="\t", file=table)


def mcnemar(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The exact one-sided p-value for `ours` being right less often."""
    return float(stats.binom.cdf(np.sum(ours & ~theirs), np.sum(ours != theirs), 0.5))


def holm(p_values: Sequence[float]) -> np.ndarray:
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1)


def report(replicates: str) -> bool:
    """Print the table of the replicates that every model has, and test whether `learn` is worse than another."""
    known, conditions = outcomes(), list(product(SHAPES, PROCESSES))
    models = [model for model in MODELS if any(key[3] == model and key[2] in REPLICATES[replicates] for key in known)]
    done = [n for n in REPLICATES[replicates] if all((*c, n, model) in known for c in conditions for model in models)]
    right = {model: np.array([[known[*c, n, model] for n in done] for c in conditions]) for model in models}
    print(f"| Model | {' | '.join(f'{shape.title()}, {process}' for shape, process in conditions)} |")
    for model in models:
        shares = right[model].mean(axis=1)
        errors = np.sqrt(shares * (1 - shares) / len(done))
        print(
            f"| {model} | {' | '.join(f'{100 * p:.0f} ± {100 * e:.0f}' for p, e in zip(shares, errors, strict=True))} |"
        )
    is_whole = models == list(MODELS) and len(done) == len(REPLICATES[replicates])
    passed = [verdict(is_whole, f"{len(models)} of {len(MODELS)} models on {len(done)} replicates a condition")]
    others = [model for model in models if model != "learn"]
    for name, rows in (("apart", slice(len(PROCESSES))), ("pooled", slice(None))) if "learn" in models else ():
        p_values = holm([mcnemar(right["learn"][rows], right[model][rows]) for model in others])
        listed = ", ".join(f"{model} {p:.3f}" for model, p in zip(others, p_values, strict=True))
        passed.append(verdict(p_values.min(initial=1) >= _LEVEL, f"{name}: Holm's p for learn being worse: {listed}"))
    return all(passed)


def accuracy(folder: Path) -> bool:
    """The stored outcomes of accuracy_study.py: `infer --learn` is not less accurate than any other model."""
    return report("full")
