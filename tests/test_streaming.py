"""Work that is streamed takes memory that does not grow with it, and gives the results of work done at once."""

import tempfile
import tracemalloc
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import reference
from commands import SAMPLES, TREE, record

import mlmix
from mlmix.bayes import chain_file, memory
from mlmix.bayes.chain_file import ChainFile, Draws, format_block
from mlmix.bayes.summary import split_counts, splits
from mlmix.compare import alrt, rell
from mlmix.compare.significance import compare_sites
from mlmix.data.newick import parse_newick
from mlmix.likelihood.binary_tree import from_binary, to_binary
from mlmix.run import budget
from mlmix.run.resources import MB


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def forty_megabytes_held(monkeypatch):
    for module in budget, memory:
        monkeypatch.setattr(module, "resident_memory", lambda peak=False: 40 * MB)


def test_tree_tests_hold_one_batch_of_replicates(monkeypatch):
    values, counts = np.random.default_rng(1).normal(size=(30, 8)), np.arange(8) % 2 + 1.0
    at_once = compare_sites(values, counts, 4000, 1)
    monkeypatch.setattr(rell, "_SUMS_AT_ONCE", 30 * 101)
    np.testing.assert_array_equal(compare_sites(values, counts, 4000, 1), at_once)
    assert peak_of(lambda: compare_sites(values, counts, 10_000, 1)) < 10_000 * 30 * 8 / 4


def test_branch_tests_hold_one_batch_of_replicates(monkeypatch):
    def supports(n_replicates):
        return mlmix.fit(SAMPLES / "small.fasta", TREE, model="LG", alrt=n_replicates, seed=1, threads=1).support

    at_once = supports(1000)
    monkeypatch.setattr(alrt, "_SUMS_AT_ONCE", 600)
    np.testing.assert_array_equal(supports(1000).sh_alrt, at_once.sh_alrt)
    assert peak_of(lambda: supports(40_000)) < peak_of(lambda: supports(1000)) + 40_000 * 8


def test_a_star_tree_takes_memory_in_proportion_to_its_tips():
    names = [f"t{row}" for row in range(2000)]
    star = parse_newick(f"({','.join(f'{name}:1' for name in names)});")
    binary = to_binary(star, names)
    assert from_binary(binary.tree, names, binary.added).newick() == star.newick()
    assert peak_of(lambda: from_binary(binary.tree, names, binary.added)) < 1000 * len(names)


@pytest.mark.parametrize("most_candidates", [16, 256, 10**6])
@pytest.mark.parametrize("n_chains", [1, 3])
def test_splits_are_counted_exactly_however_few_are_held(monkeypatch, most_candidates, n_chains):
    monkeypatch.setattr(split_counts, "_MOST_CANDIDATES", most_candidates)
    rng, n_cycles = np.random.default_rng(1), 200
    # Each of 12 edges has a usual split, a few others that recur, and many that hardly do.
    chains = np.minimum(rng.zipf(1.5, (n_chains, n_cycles, 12)), 10**6).astype(np.uint64) * 13 + np.arange(
        12, dtype="u8"
    )
    found = split_counts.count_splits([lambda chain=chain: np.split(chain, 10) for chain in chains], n_cycles)
    by_chain, pooled = [Counter(chain.ravel().tolist()) for chain in chains], Counter(chains.ravel().tolist())
    shares = {split: [counts[split] / n_cycles for counts in by_chain] for split in pooled}
    common = {split: pooled[split] for split in sorted(pooled) if np.mean(shares[split]) >= split_counts.RARE}
    assert list(zip(found.hashes.tolist(), found.counts.tolist(), strict=True)) == list(common.items())
    assert found.max_difference == max(map(np.ptp, shares.values()))


def test_a_summary_holds_one_batch_of_trees(monkeypatch):
    rng, n_taxa, n_cycles = np.random.default_rng(1), 60, 1000
    names = [f"t{row}" for row in range(n_taxa)]
    topologies = np.array([reference.random_edges(n_taxa, rng).ravel() for _ in range(3)], dtype=np.int32)
    ends, lengths = topologies[rng.choice(3, n_cycles, p=[0.6, 0.3, 0.1])], rng.random((n_cycles, 2 * n_taxa - 3))
    draws = Draws(["x"], np.zeros((n_cycles, 1)), ends, lengths, np.empty((n_cycles, 0)))
    whole, found = splits.Splits([draws.between(105, 995)]), {}
    monkeypatch.setattr(chain_file, "_EDGES_A_BATCH", 2000)
    monkeypatch.setattr(splits, "_PRESENCE_BYTES", 8000)

    def summarize():
        streamed = splits.Splits([ChainFile(file, "chain").draws(105, 995)])
        found["tree"] = streamed.consensus(names).newick()
        found["presences"] = [each @ np.arange(890) for each in streamed.doubtful_presences()]

    with tempfile.TemporaryFile() as file:
        chain = ChainFile(file, "chain")
        chain.start({"names": names})
        chain.append(b"".join(format_block(draws.between(start, start + 10), {}) for start in range(0, n_cycles, 10)))
        assert peak_of(summarize) < (ends.nbytes + lengths.nbytes) / 3
    assert found["tree"] == whole.consensus(names).newick()
    np.testing.assert_array_equal(found["presences"], [each @ np.arange(890) for each in whole.doubtful_presences()])


@pytest.mark.usefixtures("forty_megabytes_held")
@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("infer small.fasta -m LG --bootstrap 1000000", "whose results take most of it"),
        ("bayes cv small.fasta -m LG,WAG --cycles 10000000", "may use only 300 MB"),
        ("bayes factor small.fasta -m LG,WAG --steps 100000000", "may use only 300 MB"),
    ],
)
def test_results_that_would_outgrow_the_cap_are_refused_before_the_work(run, command, cause):
    assert cause in run(f"{command} --memory 300M", status=2).err


@pytest.mark.usefixtures("forty_megabytes_held")
@pytest.mark.parametrize(
    "command",
    ["rank genes -m WAG --effort fast", "train genes --classes 60", "test-trees small.fasta -m LG --trees many.trees"],
)
def test_the_memory_that_a_command_needs_grows_with_its_fits(run, command):
    def needed(n):
        for number in range(n):
            Path(f"genes/g{number}.fasta").write_text(text.replace("\n", f"{number}\n", 1))
        Path("many.trees").write_text(f"{TREE}\n" * n)
        cap = 1
        while "MB of memory" in (said := run(f"{command} --threads 1 --memory {cap}M -o absent/x", status=2).err):
            cap = 1 + int(said.split("needs ")[1].split()[0])
        assert "Cannot write to the prefix" in said
        assert "left out" not in said
        return cap

    Path("genes").mkdir()
    text = Path("small.fasta").read_text()
    assert needed(2) + 2 <= needed(250)


@pytest.mark.usefixtures("forty_megabytes_held")
def test_chains_stop_before_their_traces_outgrow_the_cap_and_go_on_under_a_higher_one(run, monkeypatch):
    monkeypatch.setattr(memory, "_DRAW_BYTES", 10 * MB)
    command = "bayes run small.fasta -m Poisson --cycles 30 --seed 1 --threads 1 --no-report"
    said = run(f"{command} -o capped --memory 300M", status=2).err
    assert "Raise --memory. The work so far is saved" in said
    assert 1 < Path("capped.chain1.trace").read_text().count("\n") < 10
    run(f"{command} -o capped --memory 1G")
    run(f"{command} -o free --memory 1G")
    assert record("capped") == record("free")
