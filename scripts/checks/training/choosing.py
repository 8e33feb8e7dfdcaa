"""Checks of `infer -m auto` and `infer --learn` on real data."""

from __future__ import annotations

import tempfile
import time
import warnings
from pathlib import Path

import mlmix
from checks.harness import programs
from checks.harness.verdicts import verdict
from checks.likelihood import stored_supports
from checks.likelihood.artefacts import MICROSPORIDIA
from mlmix.data.newick import parse_newick
from mlmix.jobs.trees.candidates import load_families

TABLE = programs.REFERENCE / "candidates.tsv"
_GENES = list(stored_supports.GENES)[:10]
_PROTOSTOMES = """S0japonicu Schistosom Fasciola0h Echinococc Dugesia0ja Coleoptera Apis0melli Siphonapte Bombyx0mor
    Drosophila Glossina0m Anopheles0 Hemiptera0 Crustacea0 Chelicerat"""
# Each has its alignment, the accepted clade, a tree without it and a tree with it.
LONG_BRANCHES = {
    "flatworms": (
        "supermatrices/flatworms/alignment.phy.gz",
        _PROTOSTOMES.split(),
        "supermatrices/flatworms/lg.tree",
        "supermatrices/flatworms/cat-pmsf.tree",
    ),
    "microsporidia": (
        "large/microsporidia.phy",
        MICROSPORIDIA["with Fungi"],
        "large/microsporidia.LG.tre",
        "large/microsporidia.GTR-CAT-PMSF.tre",
    ),
}


def auto(folder: Path) -> bool:
    """-m auto against fits of every candidate on its tree, on ten genes. AICs that are not yet stored are added."""
    texts = [each.text for family in load_families(None) for each in family]
    rows, n_close = programs.read_table(TABLE) if TABLE.exists() else [], 0
    for gene in _GENES:
        path = folder / f"treebase57/{gene}.phy"
        with warnings.catch_warnings(action="ignore", category=mlmix.InputWarning):
            found = mlmix.infer(path, model="auto", seed=1, threads=1)
            if lacking := set(texts) - {row["model"] for row in rows if row["gene"] == gene}:
                fits = mlmix.rank(path, models=sorted(lacking), tree=found.tree, threads=1).fits
                rows += [{"gene": gene, "model": f.model, "aic": f"{f.aic:.2f}"} for f in fits if f.model in lacking]
                TABLE.write_text("gene\tmodel\taic\n" + "".join("\t".join(row.values()) + "\n" for row in rows))
        best = min((row for row in rows if row["gene"] == gene), key=lambda row: float(row["aic"]))
        n_close += (behind := found.aic - float(best["aic"])) <= 2
        print(f"      {gene}: {found.model} is {behind:.2f} above the best, {best['model']}", flush=True)
    return verdict(n_close >= 9, f"{n_close} of {len(_GENES)} genes are within 2 of the best of {len(texts)} AICs")


def model_finder(folder: Path) -> bool:
    """The CPU time of -m auto until its last search starts, against iqtree2 -m MF, on three genes."""
    passed = []
    for gene in programs.GENES:
        path = folder / f"treebase57/{gene}.phy"
        ours, peer = choosing_seconds(path), programs.iqtree(path, "MF").seconds
        passed.append(verdict(5 * ours <= peer, f"{gene}: {ours:.1f} s against {peer:.0f} s, {peer / ours:.1f} times"))
    return all(passed)


def choosing_seconds(path: Path) -> float:
    start, moments = time.process_time(), {}

    def note(update: mlmix.ProgressUpdate) -> None:
        moments.setdefault(update.stage, time.process_time())

    mlmix.infer(path, model="auto", effort="fast", seed=1, threads=1, progress=note)
    return moments["Fitting the starting tree"] - start


def has_clade(run: programs.Run, clade: list[str]) -> bool:
    tree = parse_newick(run.record["tree"])
    return bool({frozenset(clade), frozenset(tree.tip_names) - set(clade)} & tree.splits())


def _learns(folder: Path, name: str) -> bool:
    alignment, clade, *starts = LONG_BRANCHES[name]
    path = folder / alignment
    run = programs.mlmix("infer", path, "--learn", "--seed", 1, threads=2)
    start, chosen = (run.record["learning"][key] for key in ("start", "chosen"))
    claim = f"{name}: {chosen['n_classes']} classes from {start}, lnL {run.log_likelihood:.2f}, {run.megabytes:.0f} MB"
    passed = [
        verdict(has_clade(run, clade), f"{claim}; the accepted clade"),
        verdict(run.seconds <= 600, f"{run.seconds:.0f} s"),
    ]
    shipped = {}
    for model in {start, "MX16+G4"}:
        shipped[model] = programs.mlmix("infer", path, "-m", model, "--effort", "fast", "--seed", 1, threads=2)
        has = "has" if has_clade(shipped[model], clade) else "lacks"
        print(f"      {model} has lnL {shipped[model].log_likelihood:.2f}, and {has} the clade", flush=True)
    # The held-out gain is over the starting model. Shipped models have too few parameters for their lead to be chance.
    lead = (shipped[start].log_likelihood - shipped["MX16+G4"].log_likelihood) / run.record["n_sites"]
    gain, aic_gain = chosen["gain"] + lead, shipped["MX16+G4"].record["aic"] - run.record["aic"]
    claim = f"over MX16+G4, it gains {aic_gain:.0f} in AIC, and {gain:.3f} ± {chosen['error']:.3f} a held-out site"
    passed.append(verdict(aic_gain > 0 and gain > 2 * chosen["error"], claim))
    # --start has no say in the learning, so only the search is repeated.
    with tempfile.TemporaryDirectory() as scratch:
        (model := Path(scratch, "learnt.model")).write_text(run.files["model"])
        for tree in starts:
            other = programs.mlmix("infer", path, "-m", f"{model}+G4", "--start", folder / tree, "--seed", 1, threads=2)
            passed.append(verdict(has_clade(other, clade), f"from {Path(tree).name}: lnL {other.log_likelihood:.2f}"))
    return all(passed)


def learn_flatworms(folder: Path) -> bool:
    """`infer --learn` on two threads puts the flatworms with the arthropods, from any start."""
    return _learns(folder, "flatworms")


def learn_microsporidia(folder: Path) -> bool:
    """`infer --learn` on two threads puts Encephalitozoon with the Fungi, from any start."""
    return _learns(folder, "microsporidia")
