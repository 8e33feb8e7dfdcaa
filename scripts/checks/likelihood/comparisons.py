"""The checks of verify.py and benchmark.py on rankings, tests of trees, supports and reports."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np

import mlmix
from checks.harness import programs
from checks.harness.programs import GENES, REFERENCE, read_table
from checks.harness.verdicts import guard, verdict
from mlmix.data.newick import parse_newick
from mlmix.data.splits import match_branches, transfer_distances
from mlmix.likelihood.binary_tree import BinaryTree, from_binary, to_binary
from mlmix.likelihood.dataset import Dataset
from mlmix.likelihood.engine import Engine
from mlmix.models.strings import parse_model
from mlmix.search.local_branches import fit_local_branches
from mlmix.search.moves import nni_moves
from mlmix.search.tree_space import TreeSpace

# Le, Lartillot & Gascuel 2008, section 6.
_PAPER_GAINS = {"UL3+G4": 0.306, "UL2+G4": 0.180, "EX2+G4": 0.151, "WAG+G4": -0.18, "JTT+G4": -0.30}
_PAPER_MODELS = "JTT+G4,WAG+G4,EHO+G4,EX2+G4,EX3+G4,C20+G4,C60+G4,UL2+G4,UL3+G4"
_SIX_MIXTURES = "EX2+G4", "EX3+G4", "EHO+G4", "UL2+G4", "UL3+G4", "C20+G4"
# These models have fixed parameters, because iqtree2 would estimate them on one tree only.
_FIXED_MODELS = dict(zip(GENES, ["LG+G4{0.8}", "WAG+G4{0.6}", "Poisson+G4{0.7}+C10"], strict=True))
_REPLICATES = 10_000
# SH-aLRT differs from iqtree2's on 5 of 93 branches: by 0.43 on one, and by up to 0.09 on the others. The limits allow
# one more branch at the edge of agreement, and add four standard errors of a difference (0.03) and the rounding.
_MOST_DIFFERING, _LARGEST_DIFFERENCE, _SECOND_DIFFERENCE = 6, 0.465, 0.125


def ranking(folder: Path) -> bool:
    """The ten models of Le et al. (2008) on their 57 alignments, against their AIC gains and treebase57.tsv."""
    found = programs.mlmix("rank", folder / "treebase57", "-m", _PAPER_MODELS, "--seed", 1, threads=2)
    models, passed = {model["model"]: model for model in found.record["models"]}, []
    for name, model in models.items():
        shown = {
            key: value and round(value, 3) for key, value in model.items() if re.search("site|ratio|^rf|^n_[bdsw]", key)
        }
        print(f"      {name}: {shown}")
    for name, wanted in _PAPER_GAINS.items():
        gain = models[name]["aic_gain_per_site"]
        passed.append(verdict(abs(gain - wanted) <= 0.03, f"{name} gains {gain:.3f} a site; the paper has {wanted}"))
    n = models["UL3+G4"]["n_significantly_better"]
    passed.append(verdict(abs(n - 34) <= 5, f"UL3+G4 is significantly better on {n}; the paper has 34"))
    ours = {(fit["alignment"], fit["model"]): fit["log_likelihood"] for fit in found.record["fits"]}
    leads = [
        ours[row["alignment"], model] - float(row[model])
        for row in read_table(REFERENCE / "treebase57.tsv")
        for model in ("LG+G4", "UL3+G4")
    ]
    claim = f"{len(leads)} likelihoods, at worst {min(leads):+.2f} from the floor, in {found.seconds:.0f} s"
    return all([*passed, verdict(min(leads) >= -0.5, claim)])


def _rivals(alignment: mlmix.Alignment, best: mlmix.Tree) -> list[str]:
    """The best tree, and seven that are a few NNIs away."""
    binary, rng = to_binary(best, alignment.names).tree, np.random.default_rng(1)
    near = [TreeSpace(alignment).perturb(binary, rng, n / (alignment.n_taxa - 3)) for n in (0, 0, 0, 0, 1, 1, 2)]
    lengths = np.full_like(binary.lengths, 0.1)
    return [best.newick(), *(from_binary(BinaryTree(each, lengths), alignment.names).newick() for each in near)]


def topologies(folder: Path) -> bool:
    """KH, SH and AU p-values against iqtree2's, within four standard errors of their difference, plus 0.005."""
    passed = []
    for gene, model in _FIXED_MODELS.items():
        path = folder / f"treebase57/{gene}.phy"
        alignment = mlmix.read_alignment(path)
        trees = _rivals(alignment, mlmix.infer(alignment, model=model, seed=1).tree)
        first = mlmix.compare_trees(alignment, trees, model=model, seed=1).trees
        # Repeated trees are left out, because iqtree2 divides the replicates that they win among them.
        trees = [tree.tree.newick() for tree in first if tree.same_as is None]
        runs = [mlmix.compare_trees(alignment, trees, model=model, seed=seed).trees for seed in range(6)]
        ours = np.array([[[tree.rell, tree.p_kh, tree.p_sh, tree.p_au] for tree in run] for run in runs])
        options = ["-te", "best", "-z", "trees", "-zb", _REPLICATES, "-au"]
        report = programs.iqtree(path, model, *options, files={"best": trees[0], "trees": "\n".join(trees)}).files
        rows = re.findall(r"(?m)^ *\d+ +-\d+\.\d+ +\S+ +(.*[+-]) *$", report["iqtree"])
        theirs = np.array([row.split()[::2] for row in rows], dtype=float)[:, [0, 1, 2, 4]]
        mean = ours.mean(axis=0)
        spread = np.maximum(ours.std(axis=0, ddof=1), np.sqrt(mean * (1 - mean) / _REPLICATES))
        errors, allowed = abs(mean - theirs), 4 * spread * np.sqrt(1 + 1 / len(runs)) + 0.005
        for column, name in enumerate(["RELL", "KH", "SH", "AU"]):
            print(f"      ours {mean[:, column].round(3)}\n      peer {theirs[:, column].round(3)}")
            claim = f"{gene}, {len(trees)} trees, {name}: within {errors[:, column].max():.3f}"
            passed.append(verdict(bool(np.all(errors[:, column] <= allowed[:, column])), claim))
    return all(passed)


def _agree(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Whether two supports are within four standard errors of their difference, plus 0.005."""
    return abs(ours - theirs) <= 4 * np.sqrt(2 * ours * (1 - ours) / _REPLICATES) + 0.005


def neighbours(folder: Path) -> bool:
    """SH-aLRT and aBayes from iqtree2's site likelihoods of the NNI trees, with the lengths that mlmix fits."""
    passed = []
    for gene, model in _FIXED_MODELS.items():
        path = folder / f"treebase57/{gene}.phy"
        ours = mlmix.infer(path, model=model, alrt=_REPLICATES, seed=1)
        names = ours.alignment.names
        binary = to_binary(ours.tree, names).tree
        moves = nni_moves(binary.topology)
        _, local_lengths = fit_local_branches(Engine(Dataset(ours.alignment), parse_model(model)), binary, moves, 1e-5)
        made = (binary.topology.apply(binary.lengths, moves[[n]], local_lengths[[n]])[:2] for n in range(len(moves)))
        trees = [from_binary(tree, names) for tree in (binary, *(BinaryTree(*each) for each in made))]
        files = {"best": trees[0].newick(), "trees": "\n".join(tree.newick() for tree in trees)}
        peer = programs.iqtree(path, model, "-te", "best", "-z", "trees", "-blfix", "-blmin", 1e-7, "-wsl", files=files)
        sites = np.array([line.split()[1:] for line in peer.files["sitelh"].splitlines()[1:]], dtype=float)
        draws = np.random.default_rng(1).multinomial(ours.n_sites, [1 / ours.n_sites] * ours.n_sites, _REPLICATES)
        theirs = np.full((2, len(ours.tree.labels)), np.nan)
        for first in range(1, len(trees), 2):
            three = sites[[0, first, first + 1]]
            totals, centred = three.sum(axis=1), np.sort((draws - 1) @ three.T)
            share = np.mean(2 * (totals[0] - totals[1:].max()) > 2 * (centred[:, 2] - centred[:, 1]) + 0.1)
            changed = np.isfinite(ours.support.sh_alrt) & (transfer_distances(ours.tree, trees[first]) > 0)
            theirs[:, changed] = [[share], [1 / np.exp(totals - totals[0]).sum()]]
        inner = np.isfinite(ours.support.sh_alrt)
        good, error = _agree(ours.support.sh_alrt, theirs[0])[inner], abs(ours.support.abayes - theirs[1])[inner].max()
        claim = f"{gene}: {good.sum()} of {len(good)} branches agree, and aBayes within {error:.4f}"
        passed.append(verdict(bool(good.all() and error <= 0.002), claim))
    return all(passed)


def alrt(folder: Path) -> bool:
    """SH-aLRT against iqtree2's, within four standard errors of their difference, plus 0.005."""
    differences = []
    for gene, model in _FIXED_MODELS.items():
        path = folder / f"treebase57/{gene}.phy"
        ours = mlmix.infer(path, model=model, alrt=_REPLICATES, seed=1)
        bare = re.sub(r"\)[\d./]+", ")", ours.tree.newick())
        peer = programs.iqtree(path, model, "-te", "tree", "-alrt", _REPLICATES, "-abayes", files={"tree": bare})
        tree, inner = parse_newick(peer.files["treefile"]), np.isfinite(ours.support.sh_alrt)
        labels = [tree.labels[node].split("/") for node in match_branches(ours.tree, tree)[inner]]
        shares, (percents, abayes) = ours.support.sh_alrt[inner], np.array(labels, dtype=float).T
        errors, good = abs(shares - percents / 100), _agree(shares, percents / 100)
        claim = f"{gene}: {good.sum()} of {len(good)} branches agree; the worst by {errors.max():.3f}"
        claim += f", and aBayes by {abs(abayes - ours.support.abayes[inner]).max():.3f}"
        print(f"      {claim}", flush=True)
        differences.extend(errors[~good])
    return judge_alrt(differences)


def judge_alrt(differences: list[float]) -> bool:
    """`differences` has one value for each branch whose support does not agree with iqtree2's."""
    largest, second, *_ = sorted([*differences, 0.0, 0.0], reverse=True)
    return guard(
        f"{len(differences)} branches differ, the worst two by {largest:.3f} and {second:.3f}",
        holds=len(differences) <= _MOST_DIFFERING and largest <= _LARGEST_DIFFERENCE and second <= _SECOND_DIFFERENCE,
        limit=f"{_MOST_DIFFERING} branches, by {_LARGEST_DIFFERENCE} and {_SECOND_DIFFERENCE}",
        meets_goal=not differences,
        goal="none",
    )


def rank(folder: Path) -> bool:
    """Six mixtures on a fixed topology against iqtree2's fits, and two processes against one. No report is written."""
    ratios, close, models = [], [], ["-m", ",".join(_SIX_MIXTURES), "--seed", 1]
    for gene in GENES:
        path = folder / f"treebase57/{gene}.phy"
        ours = programs.mlmix("rank", path, *models, "--fixed-topology")
        fits = {fit["model"]: fit for fit in ours.record["fits"]}
        with tempfile.TemporaryDirectory() as scratch:
            (tree := Path(scratch, "tree")).write_text(fits["LG+G4"]["tree"])
            peers = {model: programs.iqtree(path, model, "-te", tree) for model in _SIX_MIXTURES}
            given = programs.mlmix("rank", path, *models, "--tree", tree)
        seconds = sum(peer.seconds for peer in peers.values())
        leads = [fits[model]["log_likelihood"] - peer.log_likelihood for model, peer in peers.items()]
        print(
            f"      {gene}: {ours.seconds:.1f} s with the search for the topology, {given.seconds:.1f} s without; "
            f"iqtree2 {seconds:.0f} s ({', '.join(f'{peer.seconds:.0f}' for peer in peers.values())}); "
            f"lnL {min(leads):+.2f} to {max(leads):+.2f}"
        )
        ratios.append((seconds / ours.seconds, seconds / given.seconds))
        close.append(min(leads) >= -0.5)
    searched, alone = map(geometric_mean, zip(*ratios, strict=True))
    passed = verdict(all(close) and alone >= 15, f"the same fits: {alone:.1f}x; with our search too: {searched:.1f}x")
    command = ["rank", folder / "treebase57", *models, "--fixed-topology"]
    one, two = (programs.mlmix(*command, threads=n) for n in (1, 2))
    claim = f"57 alignments: {one.seconds:.0f} s, on two CPUs {two.seconds:.0f} s: {one.seconds / two.seconds:.2f}x"
    return verdict(one.seconds >= 1.7 * two.seconds and one.record == two.record, claim) and passed


def report(folder: Path) -> bool:
    """What the report adds to the default search of a gene: the median of five pairs of runs."""
    command = ["infer", folder / "treebase57/M1990.phy", "--seed", 1]
    turns = [[programs.mlmix(*command, report=wanted).seconds for wanted in (False, True)] for _ in range(5)]
    bare, added = median(turn[0] for turn in turns), median(turn[1] - turn[0] for turn in turns)
    return verdict(added < 0.25 * bare, f"{added:.2f} s on top of {bare:.2f} s (under a quarter wanted)")
