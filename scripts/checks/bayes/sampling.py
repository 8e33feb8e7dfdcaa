"""The checks of verify.py and benchmark.py on `mlmix bayes run`."""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from joblib import Parallel, cpu_count, delayed

import mlmix
from checks.harness import programs
from checks.harness.mrbayes import after_burn_in, mrbayes, split_frequencies
from checks.harness.programs import Run, convergence
from checks.harness.verdicts import verdict
from mlmix.bayes import chain
from mlmix.bayes.summary.convergence import summarize_parameter
from mlmix.models.strings import parse_model

_REPLICATES = 1000
_SHARED_MOVES = (
    *("quick_sweep", "nearby_spr", "category_rates", "overrelaxed"),
    *("reallocate", "reallocate_with_rates", "collapsed", "split_merge", "two_groups"),
)
_MRBAYES_SPLITS = programs.REFERENCE / "adh_splits.tsv"
# One run of PhyloBayes 4.1 under CAT on ef2 with its tree: the least ESS, and the CPU seconds on one Zen 5 core.
_PHYLOBAYES_ESS, _PHYLOBAYES_SECONDS = 63, 220


def _run(alignment: Path, model: str, *options: object, threads: int = 2) -> Run:
    return programs.mlmix("bayes", "run", alignment, "-m", model, "--seed", 1, *options, threads=threads)


def _paper_run(folder: Path, model: str, *options: object, alignment: Path | None = None, threads: int = 2) -> Run:
    fixed = "--tree", folder / "bayes/ef2.tree", "--priors", "lartillot2004"
    return _run(alignment or folder / "bayes/ef2.ali", model, *fixed, *options, threads=threads)


def _mean(run: Run, name: str) -> float:
    return run.record["parameters"][name]["mean"]


def _is_near(run: Run, name: str, paper: float, tolerance: float) -> bool:
    claim = f"{run.record['model']}: {name} {_mean(run, name):.2f} against {paper}; {convergence(run)}"
    return verdict(abs(_mean(run, name) / paper - 1) <= tolerance and run.record["converged"], claim)


def _judged(text: str, move: str | None = None, with_data: bool = True, threads: int = 1) -> tuple[bool, float, str]:
    """Run one joint-distribution test as the suite does. Return whether it fails, its largest |z|, and where."""
    tests, looks = programs.from_tests("joint"), []
    moves = move and [tests.MOVES[move][0]]

    def look(trial: Any) -> None:
        looks.append(
            tests.trial_scores(trial, text, moves, n_replicates=_REPLICATES, with_data=with_data, threads=threads)
        )
        tests.compare(trial, looks[-1])

    faults = programs.from_tests("trials").Trial(text, seed=2).run(look)
    z, name = tests.worst(looks[-1])
    return bool(faults), z, f"{name} under {text}, at the {'first' if len(looks) == 1 else 'second'} look"


def _finds_a_weak_hastings_ratio() -> bool:
    """Show that `joint` can fail: weaken the Hastings ratio of the move on the concentration, and expect a failure."""
    with mock.patch.object(chain, "log_hastings", lambda old, new: 0.8 * np.log(new / old)):
        fails, z, where = _judged("CAT", "concentration", with_data=False)
    return verdict(fails, f"a Hastings ratio to the power 0.8 fails: {z:.1f}, for {where}")


def joint(folder: Path) -> bool:
    """The tests of tests/joint.py with 1,000 replicates: each move with and without data, and each model."""
    tests, passed = programs.from_tests("joint"), []
    cases = {
        f"{move}, {'with' if data else 'no'} data": [(text, move, data) for text in texts]
        for move, (_, texts) in tests.MOVES.items()
        for data in (False, True)
    }
    with Parallel(-1) as parallel:
        for label, listed in (cases | {"all models": [(text,) for text in tests.MODELS]}).items():
            fails, z, where = max(parallel(delayed(_judged)(*case) for case in listed))
            passed.append(verdict(not fails, f"{label}: the largest |z| is {z:.1f}, for {where}"))
    return all([*passed, _finds_a_weak_hastings_ratio()])


def joint_threads(folder: Path) -> bool:
    """The tests of `joint` for the moves that threads share or that read their results, on one thread and on two."""
    tests, passed = programs.from_tests("joint"), []
    for threads in 1, 2:
        with Parallel(max(cpu_count() // threads, 1)) as parallel:
            for move in _SHARED_MOVES:
                cases = [(text, move, data, threads) for text in tests.MOVES[move][1] for data in (False, True)]
                fails, z, where = max(parallel(delayed(_judged)(*case) for case in cases))
                passed.append(verdict(not fails, f"{move}, threads={threads}: the largest |z| is {z:.1f}, for {where}"))
    return all(passed)


def cat(folder: Path) -> bool:
    """Table 1 of Lartillot & Philippe (2004), on ef2 with its tree and their priors."""
    run = _paper_run(folder, "CAT")
    traces = [
        np.genfromtxt(run.files[f"chain{n}.trace"].splitlines(), names=True)[run.record["burn_in"] :] for n in (1, 2)
    ]
    claim = f"CAT {convergence(run)}; concentration {_mean(run, 'concentration'):.1f}"
    passed = [verdict(run.record["converged"], claim)]
    for start, trace in zip(("K = 1", "K = N"), traces, strict=True):
        k, length = trace["n_classes"].mean(), trace["tree_length"].mean()
        passed.append(verdict(24 <= k <= 33 and 7.8 <= length <= 8.5, f"from {start}: K {k:.1f}, length {length:.2f}"))
    names = [each["name"] for each in run.record["stable_classes"]]
    pairs = set(map(frozenset, ("DE", "KR", "IV", "FY"))) <= {frozenset(name.split("/")[:2]) for name in names}
    passed.append(verdict(pairs, f"{len(names)} stable classes: {', '.join(names)}"))
    for model, paper in ("JTT+F", 7.46), ("MAX", 7.06):
        passed.append(_is_near(_paper_run(folder, model), "tree_length", paper, 0.04))
    return all(passed)


def _run_on_simulated(folder: Path, seed: int, *options: object) -> tuple[Run, float, float]:
    """Run CAT-JTT on data like ef2, simulated under JTT. Return the run, the mean number of classes K, and P(K = 1)."""
    with tempfile.TemporaryDirectory() as scratch:
        fitted = mlmix.fit(folder / "bayes/ef2.ali", folder / "bayes/ef2.tree", model="JTT+F+G64{1}")
        simulated = mlmix.simulate(fitted.tree, model=fitted.fitted_model, sites=fitted.n_sites, seed=seed)
        (path := Path(scratch, "jtt.fasta")).write_text(simulated.alignment.fasta())
        run = _paper_run(folder, "CAT-JTT", *options, alignment=path)
    return run, _mean(run, "n_classes"), run.record["n_classes_probabilities"].get("1", 0)


def cat_jtt(folder: Path) -> bool:
    """Table 2 of Lartillot & Philippe (2004): CAT-JTT on data simulated under JTT, and on ef2."""
    run, k, one = _run_on_simulated(folder, 1)
    passed = verdict(k < 3, f"On JTT's data: K {k:.2f} against 1.7, P(K = 1) {one:.2f}; {convergence(run)}")
    return _is_near(_paper_run(folder, "CAT-JTT"), "n_classes", 51.6, 0.16) and passed


def one_class(folder: Path) -> bool:
    """The simulation of cat_jtt with nine more seeds and short runs, since one odd column can add a class."""
    means, ones = np.transpose([_run_on_simulated(folder, seed, "--cycles", 100)[1:] for seed in range(2, 11)])
    claim = f"K {means.mean():.2f} on average: {np.round(means, 1)}; P(K = 1) {ones.mean():.2f}: {np.round(ones, 2)}"
    return verdict(means.mean() < 3, claim)


def stable(folder: Path) -> bool:
    """The clustering finds the ten profiles of C10, from data simulated under it on ef2's tree."""
    tree, truth = (
        mlmix.fit(folder / "bayes/ef2.ali", folder / "bayes/ef2.tree", model="C10").tree,
        "C10+G64{1}",
    )
    with tempfile.TemporaryDirectory() as scratch:
        simulated = mlmix.simulate(tree, model=truth, sites=1500, seed=1)
        (path := Path(scratch, "c10.fasta")).write_text(simulated.alignment.fasta())
        found = _paper_run(folder, "CAT", "--cycles", 200, alignment=path).record["stable_classes"]
    distances = np.sum((np.array([each["profile"] for each in found])[:, None] - parse_model(truth).profiles) ** 2, 2)
    n_true, worst = len(set(distances.argmin(axis=1))), distances.min(axis=1).max()
    claim = f"{len(found)} stable classes are nearest to {n_true} true ones, at squared distances up to {worst:.4f}"
    return verdict(len(found) == n_true == 10, claim)


def matrices(folder: Path) -> bool:
    """Table 1 and Figure 7 of Huelsenbeck et al. (2008)."""
    passed = []
    for name, best, least in ("adh", "WAG", 0.95), ("bglobin", "Dayhoff", 0.99), ("flavivirus18", "JTT", 0.99):
        run = _run(folder / f"bayes/{name}.fasta", "AVERAGE+G4")
        found = run.record["model_probabilities"][best]
        passed.append(
            verdict(found > least and run.record["converged"], f"{name}: {best} {found:.5f}; {convergence(run)}")
        )
    for name in "adh", "bglobin":
        run = _run(folder / f"bayes/{name}.fasta", "DPGTR{groups=2}+G4")
        one = run.record["n_groups_probabilities"].get("1", 0)
        claim = (
            f"{name}, DPGTR{{groups=2}}: P(one group) {one:.4f}, mean {_mean(run, 'n_groups'):.1f}; {convergence(run)}"
        )
        passed.append(verdict(one < 0.01 and run.record["converged"], claim))
    return all(passed)


def extending(folder: Path) -> bool:
    """Under CAT on ef2, 100 + 100 cycles give the files of 200, even if a chain file is truncated mid-record."""
    command = [sys.executable, "-m", "mlmix", "bayes", "run", folder / "bayes/ef2.ali", "--seed", 1, "--no-report"]
    suffixes = "json", "sitefreq", *(f"chain{n}.{kind}" for n in (1, 2) for kind in ("trace", "trees", "states"))
    with tempfile.TemporaryDirectory() as scratch:

        def files_after(prefix: str, cycles: int, threads: int) -> list[bytes]:
            programs.measure([*command, "-o", prefix, "--cycles", cycles, "--threads", threads], scratch, {})
            return [Path(scratch, f"{prefix}.{suffix}").read_bytes() for suffix in suffixes]

        whole, half = files_after("whole", 200, 2), files_after("parts", 100, 1)
        passed = verdict(files_after("parts", 200, 2) == whole != half, "100 + 100 cycles equal 200, byte for byte")
        Path(scratch, "parts.chain2.states").write_bytes(whole[-1][: int(0.9 * len(whole[-1]))])
        return verdict(files_after("parts", 200, 1) == whole, "so does a chain cut at 90% of its bytes") and passed


def _splits(run: Run) -> dict[frozenset[str], float]:
    return split_frequencies(tree for n in (1, 2) for tree in after_burn_in(run.files[f"chain{n}.trees"].splitlines()))


def _mrbayes_splits(folder: Path) -> dict[frozenset[str], float]:
    """MrBayes is run only if its splits are not yet stored."""
    if not _MRBAYES_SPLITS.exists():
        found = mrbayes(folder / "bayes/adh.fasta", 1_000_000).splits
        rows = sorted(f"{share:.4f}\t{','.join(sorted(split))}\n" for split, share in found.items() if share >= 0.001)
        _MRBAYES_SPLITS.write_text("".join(["probability\ttaxa\n", *reversed(rows)]))
    return {
        frozenset(row["taxa"].split(",")): float(row["probability"]) for row in programs.read_table(_MRBAYES_SPLITS)
    }


def splits(folder: Path) -> bool:
    """Split frequencies under WAG+G4 on adh, against those of two runs of MrBayes of a million generations."""
    peer, ours = _mrbayes_splits(folder), _splits(run := _run(folder / "bayes/adh.fasta", "WAG+G4"))
    difference = max(abs(ours.get(split, 0) - peer.get(split, 0)) for split in ours | peer)
    return verdict(difference <= 0.05, f"splits are within {difference:.3f}; {convergence(run)}")


def _rates(ess: dict[str, float], seconds: float) -> tuple[float, str]:
    return min(ess.values()) / seconds, ", ".join(f"{name} {n:.0f}" for name, n in ess.items()) + f" in {seconds:.1f} s"


def _own_rates(run: Run, *names: str) -> tuple[float, str]:
    return _rates({name: run.record["parameters"][name]["ess"] for name in names}, run.seconds)


def mixing(folder: Path) -> bool:
    """The least ESS a second under WAG+G4 on adh, against MrBayes. Start-up, burn-in and the summary count."""
    peer = mrbayes(folder / "bayes/adh.fasta", 200_000)
    ours = _own_rates(_run(folder / "bayes/adh.fasta", "WAG+G4", "--cycles", 2000, threads=1), *peer.traces)
    theirs = _rates({name: summarize_parameter(trace).ess for name, trace in peer.traces.items()}, peer.seconds)
    return verdict(ours[0] >= 5 * theirs[0], f"{ours[0] / theirs[0]:.1f}x. Ours: {ours[1]}. MrBayes: {theirs[1]}")


def cat_mixing(folder: Path) -> bool:
    """The least ESS a second under CAT on ef2, against a stored figure of PhyloBayes from another machine."""
    rate, shown = _own_rates(_paper_run(folder, "CAT", threads=1), "log_likelihood", "tree_length", "n_classes")
    ratio = rate * _PHYLOBAYES_SECONDS / _PHYLOBAYES_ESS
    print(f"      PhyloBayes is not run. It once gave {_PHYLOBAYES_ESS} in {_PHYLOBAYES_SECONDS} s on a Zen 5 core.")
    print("      The ratio therefore compares this machine with that one, as well as the programs.")
    return verdict(ratio >= 5, f"{ratio:.1f}x the stored figure (at least 5x wanted). Ours: {shown}")


def converging(folder: Path) -> bool:
    """CAT and CAT-GTR converge on ef2 with the defaults in 15 minutes, and CAT-GTR on microsporidia fits in 2 GB."""
    passed = []
    for model in "CAT", "CAT-GTR":
        run = _run(folder / "bayes/ef2.ali", model)
        claim = f"{model} {convergence(run)}; K {_mean(run, 'n_classes'):.1f}, length {_mean(run, 'tree_length'):.2f}"
        passed.append(verdict(run.record["converged"] and run.seconds <= 900, claim))
    # A parallel run has three processes. None needs more than this one, which runs both chains and the summary.
    run = _run(folder / "large/microsporidia.phy", "CAT-GTR", "--cycles", 12, threads=1)
    claim = f"microsporidia: {run.seconds / 24:.1f} s a cycle; {run.megabytes:.0f} MB with one chain at a time"
    return all([*passed, verdict(3 * run.megabytes < 2000, claim)])
