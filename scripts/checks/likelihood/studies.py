"""Checks of a whole study: gene trees, the supermatrix, partitioned models and concordance factors."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

import mlmix
from checks.harness import programs
from checks.harness.programs import Run
from checks.harness.verdicts import verdict
from mlmix.data.alignment import select_sites
from mlmix.data.partitions import as_partitions
from mlmix.data.splits import robinson_foulds
from mlmix.data.taxa import with_matched_taxa

_SIMION_TAXON = "^([^@]+)@"
_FIVE_GENES = "ndhG", "rps11", "ycf1", "ndhI", "rps4"
_SLACK = 0.5


@contextmanager
def _unpacked(folder: Path, name: str) -> Iterator[Path]:
    """Yield a scratch folder, whose folder `genes` has a data set's genes."""
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(folder / f"supermatrices/{name}/genes.tar.gz") as genes:
        genes.extractall(Path(scratch, "genes"), filter="data")
        yield Path(scratch)


def _in(scratch: Path, prefix: str, *arguments: object, threads: int = 1) -> Run:
    """Run a command whose files stay in the scratch folder."""
    command = [sys.executable, "-m", "mlmix", *arguments, "-o", prefix, "--seed", 1, "--threads", threads]
    seconds, megabytes = programs.measure(command, str(scratch), {})
    record = json.loads((scratch / f"{prefix}.json").read_text())
    return Run(record.get("log_likelihood", float("nan")), seconds, megabytes, record)


def _columns(alignment: mlmix.Alignment) -> Counter[bytes]:
    return Counter(column.tobytes() for column in alignment.codes[np.argsort(alignment.names)].T)


def supermatrix(folder: Path) -> bool:
    """`concat` gives the published columns of the plastid genes, in files that IQ-TREE and RAxML read."""
    published = mlmix.read_alignment(folder / "supermatrices/plastids/alignment.phy.gz")
    with _unpacked(folder, "plastids") as scratch:
        _in(scratch, "all", "concat", "genes")
        ours = mlmix.load(scratch / "all").alignment
        peers = {
            "iqtree2": programs.iqtree_command("peer", "-s", "all.fasta", "-p", "all.partitions", "--show-lh"),
            "raxmlHPC": [
                "raxmlHPC",
                "-f",
                "c",
                "-m",
                "PROTGAMMALG",
                "-s",
                "all.fasta",
                "-q",
                "all.partitions",
                "-n",
                "x",
            ],
        }
        said = {name: subprocess.run(each, cwd=scratch, capture_output=True, text=True) for name, each in peers.items()}
        report = "".join(path.read_text() for path in scratch.glob("peer.iqtree"))
    is_same = sorted(ours.names) == sorted(published.names) and _columns(ours) == _columns(published)
    passed = [
        verdict(is_same, f"{ours.n_taxa} taxa and {ours.n_sites} columns, as published"),
        verdict("71 taxa with 84 partitions and 17053" in report, "iqtree2 reads 71 taxa and 84 partitions"),
        verdict("format can be read by RAxML" in said["raxmlHPC"].stdout, "RAxML reads both files"),
    ]
    return all(passed) and not any(each.returncode for each in said.values())


def partitions(folder: Path) -> bool:
    """Partitioned fits of two supermatrices against iqtree2 -p, and each partition against its gene alone."""
    passed, liu = [], folder / "supermatrices/liu"
    with _unpacked(folder, "plastids") as scratch:
        _in(scratch, "plastids", "concat", "genes")
        (scratch / "liu.fasta").write_text(mlmix.read_alignment(liu / "alignment.fasta.gz").fasta())
        shutil.copy(liu / "genes.part", scratch / "liu.partitions")
        for name in "liu", "plastids":
            path, parts = scratch / f"{name}.fasta", scratch / f"{name}.partitions"
            _in(scratch, f"{name}.start", "infer", path, "-m", "LG+G4", "--effort", "fast")
            tree = scratch / f"{name}.start.tree"
            ours = _in(scratch, f"{name}.fit", "fit", path, "--tree", tree, "--partitions", parts, "-m", "LG+G4")
            peer = programs.iqtree(path, "LG+G4", "-p", parts, "-te", tree)
            lead = ours.log_likelihood - peer.log_likelihood
            claim = f"{name}: {lead:+.2f} from iqtree2's lnL, in {ours.seconds:.1f} s against {peer.seconds:.0f} s"
            passed.append(verdict(lead >= -_SLACK, claim))
            error = _largest_error_alone(mlmix.load(scratch / f"{name}.fit"), mlmix.read_alignment(path), parts)
            passed.append(verdict(error < 1e-4, f"{name}: each gene alone has its likelihood within {error:.1e}"))
    return all(passed)


def _largest_error_alone(fit: mlmix.FitResult, alignment: mlmix.Alignment, path: Path) -> float:
    """Score each gene with only its own taxa, on the tree that is pruned to those and scaled by its rate."""
    errors = []
    for fitted, partition in zip(fit.partitions, as_partitions(path, alignment.n_sites), strict=True):
        sequences = select_sites(alignment, partition.sites).sequences
        gene = {name: letters for name, letters in sequences.items() if letters.strip("-")}
        tree = mlmix.Tree(fit.tree.parents, fit.tree.lengths * fitted.rate, fit.tree.labels)
        alone = mlmix.fit(gene, tree, model=fitted.fitted_model, fixed=True, prune=True, protein=True, threads=1)
        errors.append(abs(alone.log_likelihood - fitted.log_likelihood))
    return max(errors)


def concordance(folder: Path) -> bool:
    """Gene concordance factors of 1,890 gene trees against IQ-TREE's, and site factors against NumPy's."""
    wasps = folder / "supermatrices/wasps70k"
    lines = (line.split("\t") for line in (wasps / "gcf.stat").read_text().splitlines() if not line.startswith("#"))
    names, *rows = lines
    published = {row[0]: dict(zip(names, row, strict=True)) for row in rows}
    run = programs.mlmix("concordance", "--tree", wasps / "gcf.branch", "--genes", wasps / "gene_trees.nwk.gz")
    n_equal = 0
    for branch in run.record["branches"]:
        theirs, n = published[branch["label"]], branch["n_decisive"]
        ours = [n, round(branch["gcf"] * n), *sorted(round(branch[key] * n) for key in ("gdf1", "gdf2"))]
        n_equal += ours == [int(theirs["gN"]), int(theirs["gCF_N"]), *sorted(int(theirs[f"gDF{k}_N"]) for k in "12")]
    claim = f"{n_equal} of {len(published)} branches have IQ-TREE's counts, in {run.seconds:.1f} s"
    passed = verdict(n_equal == len(published) and run.seconds < 5, claim)

    alignment = mlmix.read_alignment(wasps / "alignment.phy.gz")
    tree, model = with_matched_taxa(mlmix.read_tree(wasps / "cat.tree"), alignment.names), "LG+G4{0.8}"
    started, found = time.perf_counter(), mlmix.concordance(alignment, tree, model=model, fixed=True, threads=1)
    seconds, expected = time.perf_counter() - started, programs.from_tests("plain_concordance")
    counts = expected.site_counts(alignment, tree, model)
    error = max(abs(b.scf - counts[b.taxa][0] / counts[b.taxa].sum()) for b in found.branches)
    shares = [branch.scf for branch in found.branches]
    claim = f"sCF from {min(shares):.3f} to {max(shares):.3f}, in {seconds:.1f} s, within {error:.1e} of NumPy's"
    return verdict(error < 1e-5, claim) and passed


def partitioned_search(folder: Path) -> bool:
    """Our fast search of 41 partitions under LG+G4, against iqtree2 -p -fast."""
    liu = folder / "supermatrices/liu"
    options = "-m", "LG+G4", "--partitions", liu / "genes.part", "--effort", "fast", "--seed", 1
    ours = programs.mlmix("infer", liu / "alignment.fasta.gz", *options)
    peer = programs.iqtree(liu / "alignment.fasta.gz", "LG+G4", "-p", liu / "genes.part", "-fast")
    ratio, lead = peer.seconds / ours.seconds, ours.log_likelihood - peer.log_likelihood
    claim = f"{ours.seconds:.1f} s against {peer.seconds:.0f} s, or {ratio:.1f} times (goal: 5); lnL {lead:+.2f}"
    return verdict(ratio >= 5 and lead >= 0, claim)


def gene_trees(folder: Path) -> bool:
    """`infer DIR` on five plastid genes under UL3+G4, against iqtree2's default searches."""
    with _unpacked(folder, "plastids") as scratch:
        (five := scratch / "five").mkdir()
        paths = {gene: Path(shutil.copy(scratch / f"genes/{gene}.phy", five)) for gene in _FIVE_GENES}
        ours = _in(scratch, "ours", "infer", "five", "--no-report")
        peers = {gene: programs.iqtree(path, "UL3+G4") for gene, path in paths.items()}
    leads = {g["alignment"]: g["log_likelihood"] - peers[g["alignment"]].log_likelihood for g in ours.record["genes"]}
    seconds = sum(peer.seconds for peer in peers.values())
    claim = f"{ours.seconds:.1f} s against {seconds:.0f} s, or {seconds / ours.seconds:.0f} times (goal: 50); lnL "
    claim += ", ".join(f"{gene} {lead:+.2f} on {peers[gene].log_likelihood:.2f}" for gene, lead in leads.items())
    return verdict(len(leads) == 5 and seconds >= 50 * ours.seconds and min(leads.values()) >= -_SLACK, claim)


def gene_processes(folder: Path) -> bool:
    """`infer DIR` on 84 genes in two processes against one, and a run that is killed twice."""
    with _unpacked(folder, "plastids") as scratch:
        one, two = (_in(scratch, f"on{n}", "infer", "genes", threads=n) for n in (1, 2))
        command = [sys.executable, "-m", "mlmix", "infer", "genes", "-o", "killed", "--seed", "1", "--threads", "2"]
        for _ in range(2):
            with subprocess.Popen([*command, "--quiet"], cwd=scratch, stderr=subprocess.DEVNULL) as process:
                time.sleep(two.seconds / 3)
                process.kill()
        n_kept = len(list(scratch.glob("killed.genes/*.json")))
        last = _in(scratch, "killed", "infer", "genes", threads=2)
    ratio = one.seconds / two.seconds
    claim = f"{len(one.record['genes'])} genes: {one.seconds:.0f} s, in two processes {two.seconds:.0f} s ({ratio:.2f})"
    resumed = f"two kills left {n_kept} genes, and the same trees followed in {last.seconds:.0f} s"
    return all(
        [
            verdict(ratio >= 1.8 and one.record == two.record, claim),
            verdict(n_kept and last.record == one.record, resumed),
        ]
    )


def study(folder: Path) -> bool:
    """1,719 genes of 97 animals, from their folder to a supported species tree. It takes half an hour on one core."""
    fast, steps = ("--effort", "fast"), {}
    with _unpacked(folder, "simion") as scratch:
        for prefix, command in {
            "matrix": ("concat", "genes", "--taxon", _SIMION_TAXON),
            "species": ("infer", "matrix.fasta", "-m", "C20+G4", *fast, "-B", 1000),
            "gene": ("infer", "genes", "--taxon", _SIMION_TAXON, *fast),
            "factors": (
                "concordance",
                "matrix.fasta",
                "--tree",
                "species.tree",
                "--genes",
                "gene.trees",
                "-m",
                "LG+G4",
            ),
        }.items():
            before, run = sum(os.times()[2:4]), _in(scratch, prefix, *command)
            steps[prefix] = run = replace(run, seconds=sum(os.times()[2:4]) - before)
            print(
                f"      {' '.join(map(str, command))}: {run.seconds:.0f} s of CPU, {run.megabytes:.0f} MB", flush=True
            )
        tree = mlmix.read_tree(scratch / "species.tree")
    matrix, branches = steps["matrix"], steps["factors"].record["branches"]
    published = with_matched_taxa(mlmix.read_tree(folder / "supermatrices/simion/lg.tree"), tree.tip_names)
    n_other = round(robinson_foulds(tree, published, 0) * (tree.n_tips - 3))
    supports = [each for each in steps["species"].record["support"]["fast_bootstrap"] if each is not None]
    print(f"      {n_other} of {tree.n_tips - 3} branches are not in the published tree under LG")
    print(f"      {sum(each < 0.95 for each in supports)} have -B below 95; lnL {steps['species'].log_likelihood}")
    print("      " + ", ".join(f"median {k} {np.median([b[k] for b in branches]):.3f}" for k in ("gcf", "scf")))
    size = tuple(matrix.record[key] for key in ("n_genes", "n_taxa", "n_sites"))
    is_joined = size == (1719, 97, 401632) and matrix.seconds < 60 and matrix.megabytes < 1024
    n_genes, peak = len(steps["gene"].record["genes"]), max(run.megabytes for run in steps.values())
    return all(
        [
            verdict(is_joined, f"genes, taxa and sites: {size}, joined within a minute and 1 GB"),
            verdict(n_genes == 1719 and peak < 2048, f"{n_genes} gene trees, and at most {peak:.0f} MB in any step"),
        ]
    )
