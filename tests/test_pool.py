"""Tasks give the same results in this process, in others, and on a Dask cluster that loses a worker."""

import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path

import psutil
import pytest
from commands import SAMPLES, record
from distributed import Client
from test_ranking import genes
from test_training import alignments

import mlmix
from mlmix.bayes.chain_file import ChainFile
from mlmix.errors import InputError
from mlmix.run import cluster, pool
from mlmix.run.checkpoint import NO_CHECKPOINT
from mlmix.run.checkpoint_file import read_checkpoint
from mlmix.run.instruction_set import instruction_set
from mlmix.run.progress import silent
from mlmix.training import database, trainer

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def ranking_results(ranking):
    return ranking._record()


def until(condition):
    """The deadline only keeps a broken test from hanging."""
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


@pytest.fixture
def dask(tmp_path):
    """A client, and two workers by name. They start in a folder of their own, and prefer another instruction set."""
    with ExitStack() as stack:
        (elsewhere := tmp_path / "elsewhere").mkdir()

        def start(*words):
            command = [sys.executable, "-m", "dask", *words, *LOOPBACK, "--scheduler-file", "address"]
            environment = os.environ | {"MLMIX_SIMD": "baseline"}
            process = stack.enter_context(subprocess.Popen(command, cwd=elsewhere, env=environment))
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        workers = {name: start("worker", "--nthreads", "1", "--no-nanny", "--name", name) for name in "ab"}
        until((elsewhere / "address").exists)
        client = stack.enter_context(Client(scheduler_file=elsewhere / "address", set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield client, workers


@pytest.mark.filterwarnings("ignore:The strategy .* took all its")
def test_a_cluster_is_sent_a_database_once_and_trains_the_local_model_though_a_worker_dies(dask, monkeypatch):
    client, workers = dask
    monkeypatch.setattr(database, "_SHARD_CELLS", 1000)
    data, options = alignments("EX2+G4{1}", 5, 6, 90), {"classes": 2, "iterations": 6, "seed": 1}
    local = mlmix.train(data, threads=1, **options)
    read, read_bytes, maximize, steps = [], Path.read_bytes, trainer.maximize, count()

    def kill_halfway(*arguments):
        if next(steps) == 3:
            holder = next(iter(next(filter(None, client.who_has().values()))))
            workers.pop(client.scheduler_info()["workers"][holder]["name"]).kill()
        return maximize(*arguments)

    monkeypatch.setattr(trainer, "maximize", kill_halfway)
    monkeypatch.setattr(Path, "read_bytes", lambda path: read.append(path.name) or read_bytes(path))
    assert asdict(mlmix.train(data, scheduler=client.scheduler.address, **options)) == asdict(local)
    assert len(workers) == 1
    assert [name for name in read if name.startswith("shard")] == ["shard1", "shard2", "shard3"]


def test_chains_on_a_cluster_are_the_local_ones_though_a_worker_dies(dask, monkeypatch):
    client, workers = dask
    options = {"model": "CAT-GTR", "cycles": 14, "seed": 1}
    local, append = mlmix.sample(SAMPLES / "small.fasta", threads=1, **options), ChainFile.append

    def kill_after_a_stretch(chain, blocks):
        append(chain, blocks)
        if chain.n_cycles and len(workers) == 2:
            workers.pop("a").kill()

    monkeypatch.setattr(ChainFile, "append", kill_after_a_stretch)
    found = mlmix.sample(SAMPLES / "small.fasta", scheduler=client.scheduler.address, **options)
    assert (found.parameters, found.consensus.newick()) == (local.parameters, local.consensus.newick())
    assert len(workers) == 1


def test_a_cluster_gives_the_local_results_even_if_a_worker_is_killed(run, dask):
    client, workers = dask
    Path("mine.dat").write_text((SAMPLES.parent / "models/matrix.dat").read_text())
    options = {"models": "./mine.dat+G4,UL3+G4,C10,WAG+F", "effort": "fast", "seed": 1}
    local = ranking_results(mlmix.rank(genes(), threads=1, **options))
    assert ranking_results(mlmix.rank(genes(), scheduler=client.scheduler.address, **options)) == local

    def kill_halfway(update):
        if (update.done, update.total) == (4, 12):
            address = max(busy := client.processing(), key=lambda address: len(busy[address]))
            assert busy[address]
            workers.pop(client.scheduler_info()["workers"][address]["name"]).kill()

    hurt = mlmix.rank(genes(), scheduler=client.scheduler.address, progress=kill_halfway, **options)
    assert ranking_results(hurt) == local
    assert len(workers) == 1

    # The one that is left still does the work.
    command = "infer small.fasta -m LG --bootstrap 4 -B 100 --effort fast --seed 1"
    run(f"{command} -o here --threads 1")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mlmix.jobs.trees.bootstrap.search_tree", None)
        run(f"{command} -o there --scheduler {client.scheduler.address}")
    assert record("there") == record("here")
    for command in "cv --cycles 4 --repeats 2", "factor --steps 80":
        for where in "-o here --threads 1", f"-o there --scheduler {client.scheduler.address}":
            run(f"bayes {command} small.fasta -m Poisson,LG --seed 1 --no-report --force {where}")
        assert record("there") == record("here")
    command = "strip small.fasta -m LG+G2 --steps 2 -B 100 --effort fast --seed 1 --no-report --force"
    run(f"{command} -o here --threads 1")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mlmix.jobs.strip.steps.FastStage", None)
        run(f"{command} -o there --scheduler {client.scheduler.address}")
    assert record("there") == record("here")
    Path("h.nwk").write_text("((human,fly),frog,fish);((human,fish),mouse,frog,fly);")
    command = "test-trees small.fasta --constraints h.nwk -m LG --replicates 1000 --seed 1 --force"
    run(f"{command} -o here --threads 1")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mlmix.jobs.trees.tasks.search_tree", None)
        run(f"{command} -o there --scheduler {client.scheduler.address}")
    assert record("there") == record("here")


def test_processes_give_the_results_of_one():
    options = {"models": "UL3+G4,C10", "fixed_topology": True, "effort": "fast", "seed": 1}
    one = mlmix.rank(genes(), threads=1, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mlmix.jobs.trees.tasks.fit_tree", None)
        assert ranking_results(mlmix.rank(genes(), threads=2, **options)) == ranking_results(one)
    # A process that ends waits for these, so idle workers would keep an executor's process from ending.
    assert not multiprocessing.active_children()


def test_a_local_worker_that_dies_ends_the_run_with_a_remedy():
    tasks = dict.fromkeys("ab", lambda *_: os._exit(1))
    with pytest.raises(InputError, match="fewer --threads"):
        pool.Pool(1, processes=2).run("", tasks, silent, NO_CHECKPOINT)
    assert not multiprocessing.active_children()


def test_a_daemon_works_without_processes_of_its_own(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    tasks = dict.fromkeys("ab", lambda *_: {"process": os.getpid()})
    outcomes = pool.Pool(1, processes=2).run("", tasks, silent, NO_CHECKPOINT)
    assert [outcome["process"] for outcome in outcomes] == [os.getpid()] * 2


def test_a_cluster_without_mlmix_or_without_workers_says_so(run, dask, monkeypatch):
    client, workers = dask
    monkeypatch.setattr(pool, "_WATCH_SECONDS", 0.05)
    command = f"bayes run small.fasta -m Poisson --no-report --scheduler {client.scheduler.address}"
    uninstall = (
        "import sys; sys.modules.update(dict.fromkeys(['mlmix', *filter(lambda n: n[:6] == 'mlmix.', sys.modules)]))"
    )
    client.run_on_scheduler(eval, f"exec({uninstall!r})")
    run(f"{command} --cycles 2")
    client.run(eval, f"exec({uninstall!r})")
    assert "cannot load mlmix" in run(f"{command} --cycles 4", status=2).err

    def expire_and_submit(self, *arguments):
        while workers:
            workers.popitem()[1].kill()
        until(lambda: not client.nthreads())
        return submit(self, *arguments)

    submit = cluster.Cluster.submit
    monkeypatch.setattr(cluster.Cluster, "submit", expire_and_submit)
    said = run(f"{command} --max-hours 0.000001").err
    assert "has had no workers since" in said
    assert "ran out while the run was waiting for a worker" in said
    assert record("small.bayes")["n_cycles"] == 2
    said = run(f"{command} --max-hours 0.000001 -o new", status=2).err
    assert "has no workers yet" in said
    assert "There are no cycles to summarise yet" in said


def test_a_scheduler_that_does_not_answer_is_refused_before_the_search(run, monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        said = run(f"infer small.fasta --bootstrap 2 --scheduler 127.0.0.1:{deaf.getsockname()[1]}", status=2).err
    assert "Cannot reach a Dask scheduler" in said
    assert "starting tree" not in said


@pytest.mark.parametrize(
    ("change", "message"), [({"version": "0"}, "Install the same"), ({"instruction_set": "x"}, "lacks x")]
)
def test_a_worker_that_would_compute_otherwise_refuses(change, message):
    parcel = pool._Parcel("x", lambda *_: {}, 1, instruction_set(), mlmix.__version__)
    assert parcel() == ("x", {"warnings": []})
    with pytest.raises(InputError, match=message):
        replace(parcel, **change)()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_workers_end_with_their_run_and_what_they_finished_is_kept(run, stop):
    def n_saved():
        with suppress(InputError, KeyError):
            parts = read_checkpoint(Path("x.checkpoint"))[1]["parts"]["bootstrap 1"]["parts"]
            return sum(part["state"] is not None for part in parts.values())

    words = ["infer", "small.fasta", "-m", "LG", "--bootstrap", "5000", "--threads", "2", "-o", "x", "--quiet"]
    with subprocess.Popen(
        [sys.executable, "-m", "mlmix", *words],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            until(lambda: (n_saved() or 0) > 8)
            children = psutil.Process(process.pid).children(recursive=True)
            # Ctrl-C reaches the whole group.
            (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
            said = process.stderr.read()  # it ends when the last worker has
            process.wait()
        finally:
            process.kill()
    assert len(children) >= 2
    assert n_saved() > 8
    if stop == signal.SIGINT:
        assert (process.returncode, said.count("\n")) == (130, 1), said
