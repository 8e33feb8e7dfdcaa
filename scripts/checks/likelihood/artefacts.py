"""Checks of `inspect`, `strip` and recoding: their results beside iqtree2's and on simulations, and their cost."""

from __future__ import annotations

import re
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

import mlmix
from checks.harness import programs
from checks.harness.verdicts import guard, verdict
from checks.likelihood import engine_speed
from mlmix.compare.composition import chi_square_p
from mlmix.data.alphabet import STATE_SETS
from mlmix.data.recoding import alphabet_of, recoded
from mlmix.likelihood.dataset import Dataset
from mlmix.likelihood.engine import Engine
from mlmix.likelihood.gradient import differentiate
from mlmix.likelihood.parameters import ParameterVector
from mlmix.models.strings import parse_model
from mlmix.search.tree_space import TreeSpace

_FUNGI = "Candida_al Saccharomy Neurospora Schizosacc Cryptococc Ustilago_m Glomus_int Chytridiom"
_ARCHAEA = "Aeropyrum0 Archaeoglo Methanococ Pyrococcus Pyrobaculu Sulfolobus"
MICROSPORIDIA = {"with Fungi": f"Encephalit {_FUNGI}".split(), "with Archaea": f"Encephalit {_ARCHAEA}".split()}
_SIMULATED_SITES = {"rate": 120_000, "composition": 24_000}


def _supermatrix(folder: Path, name: str) -> Path:
    (path,) = (folder / "supermatrices" / name).glob("alignment.*")
    return path


def _peer_tests(alignment: mlmix.Alignment) -> tuple[np.ndarray, dict[str, str]]:
    """Return iqtree2's p-value of each taxon's composition, and its row of the tests of symmetry."""
    with tempfile.TemporaryDirectory() as work:
        Path(work, "a.fa").write_text("".join(f">t{k}\n{row}\n" for k, row in enumerate(alignment.sequences.values())))
        programs.measure(programs.iqtree_command("run", "-s", "a.fa", "--symtest-only"), work, {})
        percentages = re.findall(r"(?:passed|failed) +([0-9.]+)%", Path(work, "run.log").read_text())
        header, row = Path(work, "run.symtest.csv").read_text().splitlines()[-2:]
    return np.array(percentages, dtype=float) / 100, dict(zip(header.split(","), row.split(","), strict=True))


def _peer_mean(alignment: mlmix.Alignment) -> np.ndarray:
    """iqtree2 shares gaps and ambiguous residues out among the amino acids, in eight rounds from equal frequencies."""
    totals, mean = np.bincount(alignment.codes.ravel(), minlength=len(STATE_SETS)), np.full(20, 0.05)
    for _ in range(8):
        shares = STATE_SETS * mean
        mean = totals @ (shares / shares.sum(axis=1, keepdims=True)) / totals.sum()
    return mean


def _p_values(counts: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return stats.chisquare(counts, counts.sum(axis=1, keepdims=True) * mean, axis=1).pvalue


def inspection(folder: Path) -> bool:
    """The tests of composition and symmetry against iqtree2's and plain NumPy's, on three supermatrices."""
    plain, passed = programs.from_tests("plain_inspection"), []
    for name in "flatworms", "liu", "plastids":
        alignment = mlmix.read_alignment(_supermatrix(folder, name))
        found, (peer_p, peer) = mlmix.inspect(alignment), _peer_tests(alignment)
        p_values = np.array([taxon.composition_p for taxon in found.taxa])
        worst, same = abs(p_values - peer_p).max(), np.array_equal(p_values < 0.05, peer_p < 0.05)
        counts = plain.counts_of(alignment.codes)
        as_ours = np.allclose(p_values, _p_values(counts, counts.sum(axis=0) / counts.sum()), atol=1e-9)
        as_peers = abs(_p_values(counts, _peer_mean(alignment)) - peer_p).max() <= 5.1e-5  # it prints four decimals
        claim = f"{name}: the same {np.sum(peer_p < 0.05)} taxa fail the composition test as in iqtree2. The p-values"
        claim += f" differ by up to {worst:.5f}, and by nothing under iqtree2's mean"
        passed.append(verdict(same and as_ours and as_peers, claim))

        pairs = zip(*np.triu_indices(alignment.n_taxa, 1), strict=True)
        statistics, df = np.moveaxis([plain.symmetry(*alignment.codes[list(pair)]) for pair in pairs], 1, 0)
        rejected = [test.n_rejected for test in found.symmetry.values()]
        expected = np.sum(chi_square_p(statistics, df) < 0.05, axis=0).tolist()
        passed.append(verdict(rejected == expected, f"{name}: {rejected} pairs fail the three tests, as in NumPy"))
        # iqtree2 leaves out the last two tests of a pair whose covariance is singular, as when it lacks a residue.
        for (test_name, test), key in zip(found.symmetry.items(), ("Sym", "Mar", "Int"), strict=True):
            n_rejected, n_tested = int(peer[f"{key}Sig"]), int(peer[f"{key}Sig"]) + int(peer[f"{key}Non"])
            claim = f"{name}, {test_name}: {test.n_rejected} of {test.n_tested}; iqtree2 {n_rejected} of {n_tested}"
            passed.append(verdict(0 <= test.n_rejected - n_rejected <= test.n_tested - n_tested, claim))
    return all(passed)


def recoded_fit(folder: Path) -> bool:
    """GTR+F+G4 under SR4 against iqtree2 on the same data written as DNA."""
    path = _supermatrix(folder, "flatworms")
    tree = path.with_name("lg.tree")
    with tempfile.TemporaryDirectory() as work:
        ours = mlmix.fit(path, tree, recode="SR4", prefix=Path(work, "ours"), report=False).log_likelihood
        command = "iqtree2", "-s", "ours.recoded.fasta", "-st", "DNA", "-m", "GTR+F+G4", "-te", tree, "-pre", "peer"
        programs.measure([*command, "-keep-ident", "-nt", 1], work, {})
        (peer,) = re.findall(r"Log-likelihood of the tree: (\S+)", Path(work, "peer.iqtree").read_text())
    return verdict(abs(ours - float(peer)) <= 0.5, f"flatworms: {ours:.3f}, and iqtree2 {float(peer):.3f}")


def stripping(folder: Path) -> bool:
    """Removing ranked sites moves support to the true clade, and removing random ones does not, on simulations."""
    simulated, passed = programs.from_tests("artefacts"), []
    for by, simulation in simulated.SIMULATIONS.items():
        for seed in 11, 12, 13:
            alignment = simulation(seed, _SIMULATED_SITES[by])
            options = {"model": "LG+G4", "steps": 4, "effort": "fast", "seed": 1, "threads": 1}
            found = mlmix.strip(alignment, by=by, clades=simulated.CLADES, **options)
            ranked, control = (
                [round(100 * step.clades["true"]) for step in each] for each in (found.steps, found.control)
            )
            claim = f"by {by}, seed {seed}: the true clade has {ranked}, and at random {control}"
            passed.append(verdict(ranked[0] < 50 < max(ranked) and max(control) < 50, claim))
    return all(passed)


def recoded_speed(folder: Path) -> bool:
    """A likelihood with its gradient in every free parameter, under SR4 and GTR+C60, beside LG+C60."""
    alignment = mlmix.read_alignment(_supermatrix(folder, "flatworms"))
    tree, calls = TreeSpace(alignment).bionj(), []
    for text, alphabet in ("LG+C60", alphabet_of(None)), ("GTR+C60", alphabet_of("SR4")):
        engine = Engine(Dataset(recoded(alignment, alphabet)), parse_model(text, alphabet=alphabet))
        calls.append(partial(differentiate, engine, tree, ParameterVector(engine.model)))
    slow, fast = np.median(engine_speed.take_turns(calls, 3), axis=0)
    return verdict(slow >= 4 * fast, f"flatworms: {fast:.2f} s against {slow:.2f} s, {slow / fast:.1f} times as fast")


def inspect_speed(folder: Path) -> bool:
    """`inspect` with its report, on many sites and on many taxa."""
    passed = []
    for path, most in (_supermatrix(folder, "eukaryotes"), 10), (folder / "many_taxa/1kon_1_A.fasta.gz", 60):
        run = programs.mlmix("inspect", path, "--seed", 1, report=True)
        claim = (
            f"{run.record['n_taxa']} taxa, {run.record['n_sites']} sites: {run.seconds:.1f} s, {run.megabytes:.0f} MB"
        )
        passed.append(verdict(run.seconds < most, claim))
    return all(passed)


def strip_speed(folder: Path) -> bool:
    """Ten steps of `strip` on the microsporidia under LG+G4, beside the first, which is `infer -B 1000`."""
    path, options = folder / "large/microsporidia.phy", ("-m", "LG+G4", "--seed", 1)
    with tempfile.TemporaryDirectory() as work:
        clades = Path(work, "clades.txt")
        clades.write_text("".join(f"{name}: {', '.join(taxa)}\n" for name, taxa in MICROSPORIDIA.items()))
        whole = programs.mlmix("strip", path, "--by", "rate", "--no-control", "--clades", clades, *options)
    first = programs.mlmix("infer", path, "-B", 1000, *options)
    for name in MICROSPORIDIA:
        print(f"      Encephalitozoon {name}: {[round(100 * step['clades'][name]) for step in whole.record['steps']]}")
    ratio = whole.seconds / first.seconds - 1
    claim = f"step 0 takes {first.seconds:.0f} s, and the ten after it {ratio:.1f} times as long"
    return guard(claim, holds=ratio <= 8, limit="8 times", meets_goal=ratio <= 5, goal="5 times")
