"""Runs every command of an installed mlmix briefly, in the current folder. check_install.py calls it.

With --cluster, it runs one command on a local Dask cluster instead.
"""

from __future__ import annotations

import json
import os
import pty
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

import mlmix

CHECKOUT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(CHECKOUT / "tests"))

from small_runs import RUNS, write_inputs  # noqa: E402
from surface import describe_surface  # noqa: E402

PROGRAM = str(Path(sys.executable).with_name("mlmix"))
FAULTS = CHECKOUT / "tests" / "samples" / "faults"
# These read what other runs have written, and the last reads what these write.
LATER = "fit-matrices", "fit-profiles", "fit-linked", "check", "partitions", "partitioned-trees", "draw"
LAST = "concordance"
OTHERS = (
    "bayes summarize cat",
    "methods infer supports",
    "models",
    "models show UL3",
    "models export LG+C10 --format nexus",
    "--version",
    "--help",
    "rank genes -m WAG -o processes --threads 2",
    "simulate --tree gene.tree -m 'JTT+BAS{0.3}' --structure folded.pdb -o folded.simulated",
    "bayes run folded.fasta --cycles 12 -m JTT+BAS --structure folded.cif -o mmcif",
)


def run(command: str, status: int = 0) -> str:
    done = subprocess.run([PROGRAM, *shlex.split(command)], capture_output=True, text=True, check=False)
    if done.returncode != status or any(sign in done.stderr for sign in ("Traceback", "DeprecationWarning")):
        sys.exit(f"`mlmix {command}` ended with the status {done.returncode}:\n{done.stderr}")
    return done.stdout + done.stderr


def require(condition: object, failure: str) -> None:
    if not condition:
        sys.exit(failure)


def stored(prefix: str) -> dict:
    return json.loads(Path(f"{prefix}.json").read_text())


def write_mmcif() -> None:
    from Bio.PDB import MMCIFIO, PDBParser

    writer = MMCIFIO()
    writer.set_structure(PDBParser(QUIET=True).get_structure("folded", "folded.pdb"))
    writer.save("folded.cif")


def try_commands() -> None:
    commands = {prefix: f"{command} -o {prefix} --seed 1" for prefix, command in RUNS.items()}
    with ThreadPoolExecutor(2) as pool:
        first = [command for prefix, command in commands.items() if prefix not in (*LATER, LAST)]
        list(pool.map(run, [command + " --threads 1" * (not command.startswith("simulate")) for command in first]))
        list(pool.map(run, [*(commands[prefix] for prefix in LATER), *OTHERS]))
        run(commands[LAST])
        known = [name.removeprefix("mlmix ") for name in describe_surface()["commands"] if name != "mlmix"]
        list(pool.map(run, [f"{name} --help" for name in known]))
    untried = [name for name in known if not any(each.startswith(name) for each in [*RUNS.values(), *OTHERS])]
    require(not untried, f"No run tries the commands {untried}. Add one to tests/small_runs.py.")
    require("--outgroup" in run("infer gene.fasta --outgruop t0", 2), "A misspelt option got no suggestion.")
    require("--tree" in run("fit gene.fasta", 2), "A missing option was not named.")


def try_results() -> None:
    run(f"fit {FAULTS}/base.fa --tree {FAULTS}/base.nwk --fixed -m LG -o base")
    require(abs(stored("base")["log_likelihood"] + 537.4239) < 1e-4, "A likelihood differs from IQ-TREE's.")
    run(f"infer {CHECKOUT}/examples/hsp90.phy --seed 1")
    require(mlmix.read_tree("hsp90.infer.tree").n_tips == 37, "The README's command gave no tree of its 37 taxa.")
    np.dot(np.eye(2), np.eye(2))
    require(any(each["user_api"] == "blas" for each in threadpool_info()), "threadpoolctl cannot find NumPy's BLAS.")


def try_terminal() -> None:
    """Only on a terminal is progress drawn."""
    shown = bytearray()

    def read(descriptor: int) -> bytes:
        shown.extend(data := os.read(descriptor, 4096))
        return data

    os.environ["TERM"] = "xterm"
    status = pty.spawn([PROGRAM, "infer", "gene.fasta", "--bootstrap", "20", "-o", "terminal"], read)
    require(status == 0 and b"\x1b[" in shown, f"On a terminal, the run failed or drew nothing:\n{shown.decode()}")


def try_cluster() -> None:
    from distributed import LocalCluster

    rank = "rank genes -m WAG --seed 1"
    with LocalCluster(host="127.0.0.1", n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0") as cluster:
        run(f"{rank} -o cluster --scheduler {cluster.scheduler_address}")
    run(f"{rank} -o local --threads 1")
    require(stored("cluster")["fits"] == stored("local")["fits"], "The cluster gave other fits than this process.")


if __name__ == "__main__":
    require(Path(sys.prefix) in Path(mlmix.__file__).parents, f"{mlmix.__file__} is not an installed copy.")
    write_inputs()
    if sys.argv[1:] == ["--cluster"]:
        try_cluster()
    else:
        write_mmcif()
        try_commands()
        try_results()
        try_terminal()
