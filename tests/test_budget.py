"""Memory: the forecast against what a process of its own then takes, and the cap."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
from conftest import make_case

import mlmix
from mlmix._native import sweep as native
from mlmix.likelihood.binary_tree import from_binary
from mlmix.likelihood.dataset import Dataset
from mlmix.likelihood.engine import Engine
from mlmix.likelihood.memory import EngineMemory
from mlmix.run import budget
from mlmix.run.budget import Need, StageNeeds
from mlmix.run.resources import MB, parse_size
from mlmix.search.budget import Stage, make_budget
from mlmix.search.local_branches import first_lengths
from mlmix.search.moves import nni_moves

# The peak that a parent is told includes its own size at the fork, so the child reports it.
MEASURED = (
    "import sys; from mlmix.cli import main; from mlmix.run.machine import resident_memory; "
    "status = main(sys.argv[1:]); print(resident_memory(peak=True)); sys.exit(status)"
)


@pytest.mark.parametrize(("text", "size"), [("2G", 2**31), ("1.5gb", 3 * 2**29), (" 500 MiB", 500 * MB), (77, 77)])
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("text", ["2", "0G", "-1G", "G", "2X", "80%", 0, 2.5])
def test_bad_sizes(text):
    with pytest.raises(mlmix.InputError, match="such as 500M"):
        parse_size(text)


@pytest.mark.parametrize("kind", ["all terms", "surrogate", "by site"])
@pytest.mark.parametrize("text", ["LG+G4", "Poisson+G4"])
def test_the_core_reports_the_workspace_that_a_sweep_reserves(text, kind, simd, single):
    case = make_case(text, n_taxa=30, n_sites=300)
    profiles = np.random.default_rng(1).dirichlet(np.ones(20), case.alignment.n_sites) if kind == "by site" else None
    engine = Engine(Dataset(case.alignment, site_profiles=profiles), case.model, single=single)
    if kind == "surrogate":
        engine = engine.surrogate(case.tree, 0.1)[0]
    program, (block,) = native.plan_gradient(case.tree.topology, case.lengths), engine.blocks
    engine.sweep(program, block, posteriors=True)
    reported = native.workspace_bytes(
        n_taxa=30,
        n_slots=program.n_slots,
        n_matrices=program.n_matrices,
        n_outputs=program.n_outputs,
        n_patterns=block.span.stop,
        n_posteriors=4,
        n_sums=min(len(engine.parts) - 1, 2),
        linear=text.startswith("Poisson"),
        by_site=kind == "by site",
        listed=kind == "surrogate",
        single=single,
    )
    # The report is for the widest vectors, and no array is larger than in proportion to their width.
    narrower = {"baseline": 4, "avx2": 2, "avx512": 1}[simd]
    assert 0.99 * reported / narrower <= engine.workers.workspace.n_bytes <= 1.001 * reported


@pytest.mark.parametrize("n_taxa", [5, 40, 400])
def test_the_planner_stays_within_the_predicted_sizes(n_taxa):
    case = make_case("LG", n_taxa=n_taxa, n_sites=10)
    memory, topology = EngineMemory(case.dataset(), case.model), case.tree.topology
    moves = nni_moves(topology)[: case.engine().moves_at_once]
    local = native.plan_local_branches(topology, case.lengths, moves, first_lengths(case.tree, moves, 0.0) + 0.01)
    for program, predicted in (
        (native.plan_likelihood(topology, case.lengths), memory.likelihood_program),
        (native.plan_gradient(topology, case.lengths), memory.gradient_program),
        (local, memory.moves_program(12 * n_taxa)),
    ):
        for name, most in predicted._asdict().items():
            assert getattr(program, name) <= most, name


def test_shared_needs_add_up_and_each_thread_takes_its_largest():
    def most(*work):
        return StageNeeds(3, 0, work, [], 0, 0, "").most

    first, second = Need(100 * MB, workspace=50 * MB, arrays=2 * MB), Need(20 * MB, workspace=10 * MB, arrays=7 * MB)
    assert most(first, second) == most(Need((120 + 3 * (50 + 7)) * MB)) > most(first)


def test_the_cache_shrinks_first_and_then_the_threads(monkeypatch):
    monkeypatch.setattr(budget, "resident_memory", lambda peak=False: 40 * MB)
    case = make_case("LG+G2", n_taxa=12, n_sites=3000)
    dataset, stages = case.dataset(), [Stage(case.model, None, by_site=True)]
    free = make_budget(dataset, stages, 4, 2**40)
    caps = range(120 * MB, 56 * MB, -MB // 2)
    found = [make_budget(dataset, stages, 4, cap) for cap in caps]
    assert all(each.peak <= cap for each, cap in zip(found, caps, strict=True))
    threads = [each.threads for each in found]
    assert threads == sorted(threads, reverse=True)
    assert (found[0], threads[-1]) == (free, 1)
    assert found[threads.index(3) - 1].cache_bytes < MB < free.cache_bytes
    monkeypatch.setattr(budget, "available_memory", lambda: 41 * MB)
    with pytest.raises(mlmix.InputError, match="41 MB are available"):
        make_budget(dataset, stages, 4, None)


@pytest.mark.skipif(sys.platform != "linux", reason="forecasts start from the resident size, which Linux tells")
@pytest.mark.parametrize("options", ["-m C20 --ancestral --site-classes", "-m LG+C10+G2 --pmsf"])
def test_forecasts_and_caps_hold(tmp_path, options):
    case = make_case("LG", n_taxa=16, n_sites=9000)
    (tmp_path / "a.fasta").write_text(case.alignment.fasta())
    (tmp_path / "a.tree").write_text(from_binary(case.tree, case.names).newick())

    def run(*more):
        command = [sys.executable, "-c", MEASURED, "fit", "a.fasta", "--tree", "a.tree", *options.split(), *more]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout

    forecast = int(re.search(r"Peak memory: +(\d+) MB", run("--threads", "8", "--dry-run"))[1])
    peak = int(run("--threads", "8", "-o", "free").split()[-1]) / MB
    assert forecast == pytest.approx(peak, rel=0.25)
    cap = int(0.85 * peak)
    assert int(run("--threads", "8", "-o", "capped", "--memory", f"{cap}M").split()[-1]) <= cap * MB
    free, capped = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("free", "capped"))
    assert free == capped
