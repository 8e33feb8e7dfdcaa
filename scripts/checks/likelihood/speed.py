"""The checks of benchmark.py on the time and memory of searches, fits and the kernel."""

from __future__ import annotations

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean, median

import mlmix
from checks.harness import programs
from checks.harness.programs import GENES, Run
from checks.harness.verdicts import guard, verdict
from checks.likelihood import engine_speed
from mlmix._native.sweep import available_instruction_sets
from mlmix.data.newick import parse_newick

# The instruction sets, the widest first. Checks judge the widest, and only print the others.
SETS = [name for name in available_instruction_sets()[::-1] if name != "baseline"] or ["baseline"]
ARCHAEA = {"Aeropyrum0", "Archaeoglo", "Methanococ", "Pyrobaculu", "Pyrococcus", "Sulfolobus"}
FUNGI = {"Candida_al", "Chytridiom", "Cryptococc", "Glomus_int", "Neurospora", "Saccharomy", "Schizosacc", "Ustilago_m"}

# The recorded growth in cost for ten times the taxa, by model and the smaller number of taxa. The goal is 12. A timing
# on the machine that recorded them varies by a factor of up to 1.5, which is the margin.
_TAXON_GROWTH = {("UL3+G4", 40): 12.8, ("UL3+G4", 77): 17.3, ("C20", 40): 18.0, ("C20", 77): 16.7}
_GROWTH_GOAL, _TIMING_NOISE = 12, 1.5
# The kernel has reached 43 to 52% of the peak on three processors. The limits were set on the first, 6 points below its
# values, which is twice what two measurements there differed by.
_LEAST_IN_FLOAT, _LEAST_IN_DOUBLE, _KERNEL_GOAL = 0.38, 0.42, 0.5


def _compare(name: str, ours: Sequence[object], peer: Run) -> list[float]:
    """Our speed-up on each instruction set; zero if our likelihood is more than 0.5 below the peer's."""
    ratios = []
    for simd in SETS:
        run = programs.mlmix(*ours, simd=simd)
        ratio, lead = peer.seconds / run.seconds, run.log_likelihood - peer.log_likelihood
        print(
            f"      {name:24} {simd:6} {run.seconds:7.2f} s {run.megabytes:4.0f} MB   "
            f"iqtree2 {peer.seconds:7.1f} s {peer.megabytes:5.0f} MB   {ratio:6.1f}x   "
            f"lnL {run.log_likelihood:.2f} ({lead:+.2f})",
            flush=True,
        )
        ratios.append(ratio if lead >= -0.5 else 0.0)
    return ratios


def _judge(rows: Sequence[Sequence[float]], wanted: float, claim: str) -> bool:
    means = [geometric_mean(ratios) if min(ratios) else 0.0 for ratios in zip(*rows, strict=True)]
    found = (
        f"{simd} {f'{mean:.1f}x' if mean else 'a lower likelihood'}" for simd, mean in zip(SETS, means, strict=True)
    )
    return verdict(means[0] >= wanted, f"{claim}: {', '.join(found)} (at least {wanted:g}x wanted)")


def _search(alignment: Path, model: str, effort: str) -> list[object]:
    return ["infer", alignment, "-m", model, "--effort", effort, "--seed", 1]


def _search_genes(folder: Path, model: str, effort: str, wanted: float, *peer_options: str) -> bool:
    paths = [folder / f"treebase57/{gene}.phy" for gene in GENES]
    rows = [
        _compare(f"{path.stem} {model}", _search(path, model, effort), programs.iqtree(path, model, *peer_options))
        for path in paths
    ]
    return _judge(rows, wanted, f"{model}, geometric mean")


def _microsporidia(folder: Path, suffix: str = "phy") -> Path:
    return folder / f"large/microsporidia.{suffix}"


def default(folder: Path) -> bool:
    """Our default search against iqtree2's, under UL3+G4."""
    return _search_genes(folder, "UL3+G4", "default", 30)


def genes(folder: Path) -> bool:
    """Our default search against iqtree2 -fast under five mixtures, and both fast searches under LG+G4."""
    passed = [_search_genes(folder, "LG+G4", "fast", 1, "-fast")]
    for model, wanted in {"UL3+G4": 2, "LG+C20": 4, "C20": 12, "LG+C60": 6, "C60": 30}.items():
        passed.append(_search_genes(folder, model, "default", wanted, "-fast"))
    return all(passed)


def fit(folder: Path) -> bool:
    """Fits of a fixed topology to the first 3,000 columns of microsporidia, against iqtree2 -te."""
    sequences, tree = mlmix.read_alignment(_microsporidia(folder)).sequences, _microsporidia(folder, "LG.tre")
    passed = []
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "columns.fasta")
        path.write_text("".join(f">{name}\n{sequence[:3000]}\n" for name, sequence in sequences.items()))
        for model, wanted in {"LG+C20": 30, "C20": 100}.items():
            ratios = _compare(
                model, ["fit", path, "--tree", tree, "-m", model], programs.iqtree(path, model, "-te", tree)
            )
            passed.append(_judge([ratios], wanted, model))
    return all(passed)


def long_search(folder: Path) -> bool:
    """Our default search of a supermatrix under LG+C20, against iqtree2 -fast."""
    alignment = mlmix.read_alignment(folder / "supermatrices/wasps9k/alignment.phy.gz")
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "wasps.fasta")).write_text(alignment.fasta())
        ratios = _compare("wasps9k", _search(path, "LG+C20", "default"), programs.iqtree(path, "LG+C20", "-fast"))
    return _judge([ratios], 4, "LG+C20")


def taxa(folder: Path) -> bool:
    """Searches of 140 and of 775 taxa under LG+G4, against iqtree2 -fast."""
    passed = []
    for name in "papillomavirus140", "raxml775":
        path = folder / f"large/{name}.phy"
        peer = programs.iqtree(path, "LG+G4", "-fast")
        passed.append(_judge([_compare(name, _search(path, "LG+G4", "fast"), peer)], 1, f"{name}, fast"))
        if name == "papillomavirus140":
            run = programs.mlmix(*_search(path, "LG+G4", "default"))
            lead = run.log_likelihood - peer.log_likelihood
            passed.append(verdict(lead > 0, f"{name}, default: lnL {lead:+.2f} in {run.seconds:.0f} s"))
    return all(passed)


def phylogenomic(folder: Path) -> bool:
    """All of microsporidia: memory, time, and where Encephalitozoon goes."""
    passed = []
    for model, group, name in ("LG+G4", ARCHAEA, "Archaea"), ("LG+C60", FUNGI, "Fungi"):
        run = programs.mlmix(*_search(_microsporidia(folder), model, "default"))
        tree, clade = parse_newick(run.record["tree"]), frozenset({"Encephalit", *group})
        placed = bool({clade, frozenset(tree.tip_names) - clade} & tree.splits())
        claim = f"{model}: {run.seconds:.0f} s, {run.megabytes:.0f} MB, lnL {run.log_likelihood:.2f}"
        passed.append(verdict(placed and run.megabytes <= 1000, f"{claim}; with the {name}: {placed}"))
    return all(passed)


def memory(folder: Path) -> bool:
    """--dry-run predicts the peak of memory, and a cap below that peak changes no result."""
    whole = ["fit", _microsporidia(folder), "--tree", _microsporidia(folder, "LG.tre")]
    commands = {
        "infer M1504 UL3+G4": (_search(folder / "treebase57/M1504.phy", "UL3+G4", "default"), 1),
        "infer papillomavirus140": (_search(folder / "large/papillomavirus140.phy", "LG+G4", "fast"), 2),
        "infer microsporidia C20": (_search(_microsporidia(folder), "C20", "default"), 4),
        "fit microsporidia C60": ([*whole, "-m", "C60"], 8),
        "fit microsporidia, ancestors": ([*whole, "-m", "LG+G4", "--ancestral"], 2),
        "fit microsporidia, PMSF": ([*whole, "-m", "LG+C10", "--pmsf"], 2),
    }
    passed = []
    for name, (command, n) in commands.items():
        words = [sys.executable, "-P", "-m", "mlmix", *map(str, command), "--threads", str(n), "--dry-run"]
        words.append("--no-report")  # as in the run that is measured
        printed = subprocess.run(words, check=True, capture_output=True, text=True).stdout
        forecast, run = int(re.findall(r"(\d+) MB", printed)[0]), programs.mlmix(*command, threads=n)
        claim = f"{name}, {n} thread(s): {forecast} MB predicted, {run.megabytes:.0f} MB taken"
        passed.append(verdict(abs(forecast / run.megabytes - 1) <= 0.25, claim))
        if n == 8 or "--pmsf" in command:
            cap = int(0.75 * run.megabytes)
            try:
                capped = programs.mlmix(*command, "--memory", f"{cap}M", threads=n)
            except SystemExit as refusal:
                passed.append(verdict(False, f"{name}, capped at {cap} MB: {str(refusal).splitlines()[-1]}"))
                continue
            claim = f"{name}, capped at {cap} MB: {capped.megabytes:.0f} MB taken, and the same result"
            passed.append(verdict(capped.megabytes <= cap and capped.record == run.record, claim))
    return all(passed)


def threads(folder: Path) -> bool:
    """Two threads against one: the median of three pairs of runs."""
    whole = ["fit", _microsporidia(folder), "--tree", _microsporidia(folder, "LG.tre"), "-m", "LG+C20"]
    small = folder / "treebase57/M1990.phy"
    commands = {
        "fit microsporidia LG+C20": (whole, 1.7),
        "infer M1990 UL3+G4": (_search(small, "UL3+G4", "default"), 0.85),
        "infer M1990 C20": (_search(small, "C20", "default"), 0.85),
    }
    passed = []
    for name, (command, wanted) in commands.items():
        turns = [[programs.mlmix(*command, threads=n).seconds for n in (1, 2)] for _ in range(3)]
        ratio, shown = median(one / two for one, two in turns), ", ".join(f"{a:.1f}/{b:.1f} s" for a, b in turns)
        passed.append(verdict(ratio >= wanted, f"{name}: {ratio:.2f}x ({shown}; at least {wanted}x wanted)"))
    return all(passed)


def growth(folder: Path) -> bool:
    """The cost of one likelihood with its gradient, for ten times the sites and ten times the taxa."""
    long, wide = (mlmix.read_alignment(folder / f"large/{name}.phy") for name in ("microsporidia", "raxml775"))
    steps = [(long, (40, 2000), (40, 20000)), (wide, (40, 1024), (400, 1024)), (wide, (77, 1024), (770, 1024))]
    passed = []
    for model in "UL3+G4", "C20":
        for alignment, *shapes in steps:
            ratio = engine_speed.growth(*(engine_speed.distinct_block(alignment, *shape) for shape in shapes), model)
            passed.append(judge_growth(model, *shapes, ratio))
    return all(passed)


def judge_growth(model: str, small: tuple[int, int], large: tuple[int, int], ratio: float) -> bool:
    """`small` and `large` are the numbers of taxa and sites of the two alignments."""
    claim = f"{model}, {small} to {large}: {ratio:.1f}x"
    if small[0] == large[0]:
        return verdict(ratio <= _GROWTH_GOAL, f"{claim} (at most {_GROWTH_GOAL}x)")
    most = _TIMING_NOISE * _TAXON_GROWTH[model, small[0]]
    return guard(
        claim, holds=ratio <= most, limit=f"{most:.1f}x", meets_goal=ratio <= _GROWTH_GOAL, goal=f"{_GROWTH_GOAL}x"
    )


def judge_kernel(claim: str, in_float: float, in_double: float) -> bool:
    return guard(
        claim,
        holds=in_float >= _LEAST_IN_FLOAT and in_double >= _LEAST_IN_DOUBLE,
        limit=f"{_LEAST_IN_FLOAT:.0%} and {_LEAST_IN_DOUBLE:.0%}",
        meets_goal=min(in_float, in_double) >= _KERNEL_GOAL,
        goal=f"{_KERNEL_GOAL:.0%}",
    )


def kernel(folder: Path) -> bool:
    """The dense kernel's percentage of the core's peak rate of multiply-adds, and the time of --help."""
    alignment = engine_speed.distinct_block(mlmix.read_alignment(_microsporidia(folder)), 40, 512)
    passed = []
    for simd in SETS if SETS != ["baseline"] else []:
        peak = engine_speed.peak_rate(simd)
        shares = [rate / peak for rate in engine_speed.dense_rates(alignment, simd)]
        claim = f"{simd}: {shares[0]:.0%} in float and {shares[1]:.0%} in double, of {peak / 1e9:.2f} G vectors/s"
        if simd == SETS[0]:
            passed.append(judge_kernel(claim, *shares))
        else:
            print(f"      {claim}")
    seconds = []
    for _ in range(11):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-P", "-m", "mlmix", "--help"], check=True, capture_output=True)
        seconds.append(time.perf_counter() - start)
    return all([*passed, verdict(median(seconds) < 0.3, f"--help: {median(seconds):.2f} s (under 0.3 s wanted)")])
