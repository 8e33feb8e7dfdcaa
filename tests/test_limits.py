"""The limits that SLURM, control groups, the shell and --max-hours set."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import structures
from commands import SAMPLES, record

import mlmix
from mlmix.bayes import class_count, runner
from mlmix.bayes.sampler import Sampler
from mlmix.run import deadline, machine
from mlmix.run.resources import MB


@pytest.fixture
def node(monkeypatch):
    """A machine of 64 CPUs outside any batch job or control group."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(machine, "_MEMBERSHIP", Path(os.devnull))

    def set_variables(variables):
        for name, value in variables.items():
            monkeypatch.setenv(f"SLURM_{name}", value)

    return set_variables


@pytest.mark.parametrize(
    ("variables", "n_cpus"),
    [
        ({"CPUS_PER_TASK": "4", "CPUS_ON_NODE": "16"}, 4),
        ({"CPUS_ON_NODE": "16"}, 16),
        ({"CPUS_PER_TASK": "128"}, 64),
        ({"CPUS_PER_TASK": ""}, 64),
        ({"CPUS_PER_TASK": "4(x2)"}, 64),
    ],
)
def test_slurm_sets_the_cpus(node, variables, n_cpus):
    node(variables)
    assert machine.available_cpus() == n_cpus


@pytest.mark.parametrize(
    ("variables", "megabytes"),
    [({"MEM_PER_NODE": "30"}, 30), ({"MEM_PER_CPU": "10"}, 10), ({"MEM_PER_CPU": "10", "CPUS_PER_TASK": "3"}, 30)],
)
def test_slurm_sets_the_memory(run, node, variables, megabytes):
    node(variables)
    assert f"but {megabytes} MB are available" in run("infer small.fasta -m LG", status=2).err
    assert f"may use only {megabytes} MB" in run("bayes run small.fasta", status=2).err


def test_no_memory_in_slurm_is_all_of_the_node(node):
    node({"MEM_PER_NODE": "0"})
    assert machine.available_memory() > 30 * MB


@pytest.mark.parametrize("folder", ["cpu,cpuacct", "cpuacct,cpu", "cpu"])
def test_a_control_group_is_found_in_any_order_of_its_controllers(tmp_path, folder):
    (tmp_path / "membership").write_text("3:cpuacct,cpu:/job\n")
    (group := tmp_path / folder / "job").mkdir(parents=True)
    (group / "cpu.cfs_quota_us").write_text("300000\n")
    (group / "cpu.cfs_period_us").write_text("100000\n")
    assert list(machine.cgroup_quotas(tmp_path / "membership", tmp_path)) == [3]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
@pytest.mark.skipif("LD_PRELOAD" in os.environ, reason="sanitizers reserve terabytes of addresses")
def test_the_shells_limit_on_addresses_refuses_a_run_or_lowers_its_threads(tmp_path):
    script = (
        "import resource, sys; from mlmix.cli import main; import mlmix.jobs.infer; from mlmix.run import machine; "
        "size = machine._kilobyte_field('/proc/self/status', 'VmSize') + int(sys.argv[1]) * 2**20; "
        "resource.setrlimit(resource.RLIMIT_AS, (size, size)); sys.exit(main(sys.argv[2:]))"
    )

    def with_spare(megabytes):
        words = ["infer", SAMPLES / "small.fasta", "-m", "LG", "--threads", "16", "-o", tmp_path / "x"]
        command = [sys.executable, "-c", script, str(megabytes), *words]
        return subprocess.run(command, capture_output=True, text=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})

    refused = with_spare(60)
    needed, allowed = map(int, re.search(r"needs (\d+) MB .* `ulimit -v` allows (\d+) MB", refused.stderr).groups())
    done = with_spare(60 + needed - allowed + 5)
    assert (refused.returncode, done.returncode) == (2, 0), done.stderr
    assert "threads: 1;" in done.stderr


@pytest.mark.parametrize(
    ("options", "doing"),
    [("-m CAT-BP", "counting classes"), ("-m JTT+BAS --structure fold.pdb", "searching for a topology")],
)
def test_the_work_before_the_chains_stops_in_time_and_goes_on_from_there(run, monkeypatch, options, doing):
    monkeypatch.setattr(class_count, "_CYCLES", 4)
    Path("family.fasta").write_text(mlmix.Alignment.from_sequences(structures.relatives()).fasta())
    Path("fold.pdb").write_text(structures.pdb(without=[0]))
    command = f"bayes run family.fasta {options} --cycles 2 --seed 1 --threads 1 --no-report"
    saved = set()
    for _ in range(3):
        said = run(f"{command} -o stopped --max-hours 0.000001", status=2).err
        assert f"ran out while the run was {doing}" in said
        saved.add(Path("stopped.checkpoint").stat().st_size)
    assert len(saved) == 3
    run(f"{command} -o stopped --max-hours 1")
    run(f"{command} -o whole")
    assert record("stopped") == record("whole")


@pytest.mark.parametrize("n_chains", [1, 3])
def test_chains_that_take_turns_end_within_a_cycle_of_the_deadline(monkeypatch, n_chains):
    class Clock:
        """Only cycles take time."""

        now = 0.0

        def monotonic(self):
            return self.now

    clock, move = Clock(), Sampler.move

    def timed_move(sampler, chain):
        clock.now += 0.1
        move(sampler, chain)

    monkeypatch.setattr(Sampler, "move", timed_move)
    monkeypatch.setattr(runner, "time", clock)
    monkeypatch.setattr(deadline, "time", clock)
    mlmix.sample(SAMPLES / "small.fasta", model="Poisson", chains=n_chains, max_hours=4.55 / 3600, threads=1, seed=1)
    assert 4.55 <= clock.now <= 4.55 + 0.1 * n_chains
