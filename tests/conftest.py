"""Fixtures, and the small problems on which the engine is compared with reference.py."""

import shlex
import shutil
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pytest
import reference
from commands import SAMPLES, TREE
from threadpoolctl import threadpool_limits

from mlmix._native.sweep import available_instruction_sets
from mlmix._native.topology import Topology
from mlmix.cli import main
from mlmix.data.alignment import Alignment
from mlmix.data.recoding import recoded
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.dataset import Dataset
from mlmix.likelihood.engine import Engine
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.models.mixture import Model
from mlmix.models.strings import parse_model
from mlmix.search import stand_ins, strategy

pytest_plugins = ["pytester", "statistical_plugin"]


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The reference multiplies tiny matrices, which threads only slow down."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(params=available_instruction_sets())
def simd(request, monkeypatch):
    """Every dataset made during the test uses this instruction set."""
    monkeypatch.setenv("MLMIX_SIMD", request.param)
    return request.param


@pytest.fixture(params=[False, True], ids=["double", "float"])
def single(request, simd):
    """Runs a test on every build of the kernels."""
    return request.param


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in a folder with small.fasta and given.tree."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLES / "small.fasta", tmp_path)
    Path("given.tree").write_text(TREE)

    def run(command, status=0):
        found = main(shlex.split(command))
        output = capsys.readouterr()
        assert found == status, output.err
        return output

    return run


@pytest.fixture
def faults(run):
    """As `run`, in a folder that also has the files that faults.py describes."""
    shutil.copytree(SAMPLES.parent / "faults", ".", dirs_exist_ok=True)
    return run


@dataclass(frozen=True, eq=False)
class Case:
    """One problem, in the forms that the engine and the reference take."""

    model: Model
    edges: np.ndarray
    lengths: np.ndarray
    codes: np.ndarray  # of amino acids, whatever the model's alphabet
    labels: np.ndarray | None = None
    # SciPy's exponential bounds absolute errors only, which is not enough for the smallest probabilities.
    extreme: bool = False

    @property
    def names(self):
        return tuple(f"t{row}" for row in range(len(self.codes)))

    @property
    def alignment(self):
        return recoded(Alignment(self.names, self.codes), self.model.alphabet)

    @property
    def tree(self):
        return BinaryTree(Topology(self.edges), self.lengths)

    def dataset(self, threads=1):
        return Dataset(self.alignment, self.labels, threads)

    def engine(self, single=False, threads=1):
        return Engine(self.dataset(threads), self.model, single=single)

    @cached_property
    def mixture(self):
        if self.extreme:
            return reference.Mixture(self.model, reference.uniformised_expm, self.labels)
        return reference.Mixture(self.model, labels=self.labels)

    def pruning(self, edges, lengths, terms=None):
        return reference.Pruning(self.mixture, edges, lengths, self.codes, self.labels, terms)

    @cached_property
    def expected(self):
        return self.pruning(self.edges, self.lengths)


def shorten_long_alignments(monkeypatch, longest, first_sites):
    """Makes a search sample the sites of any alignment that is longer than this."""
    monkeypatch.setattr(stand_ins, "LONG_ALIGNMENT", longest)
    for module in strategy, stand_ins:
        monkeypatch.setattr(module, "FIRST_SITES", first_sites)
    monkeypatch.setattr(stand_ins, "FIRST_SCREEN", longest // 4)


def scrambled(model, rng):
    """Free parameters away from their starting values, whose symmetries could hide a mistake."""
    rates, n = model.site_rates, model.site_rates.n_categories
    if "alpha" in model.free:
        rates = replace(rates, alpha=rng.uniform(0.4, 1.2))
    if "invariant" in model.free:
        rates = replace(rates, invariant=rng.uniform(0.1, 0.3))
    if "free_rates" in model.free:
        weights, speeds = rng.dirichlet(np.full(n, 6.0)), np.geomspace(0.15, 3, n) * rng.uniform(0.8, 1.2, n)
        rates = replace(rates, free_weights=tuple(weights), free_rates=tuple(speeds / (weights @ speeds)))
    if "weights" in model.free:
        model = replace(model, weights=rng.dirichlet(np.full(model.n_classes, 6.0)))
    if "exchangeabilities" in model.free:
        model = replace(
            model, exchangeabilities=np.tile(rng.lognormal(size=model.alphabet.n_pairs), (model.n_classes, 1))
        )
    return replace(model, site_rates=rates)


def awkward_columns(n_taxa):
    """No data, constant columns with and without ambiguity, a lone residue, and as many residues as fit."""
    cycles = ["-", "W", "B", "Z-", "JL", "NDB", "BZJ", "A-", "C" + "-" * n_taxa, reference.RESIDUES]
    cycles += [reference.RESIDUES[:n] for n in (2, 3, 5, 7, 10, 14, 19)] + [reference.LETTERS[::-1]]
    rows = [[reference.LETTERS.index(cycle[row % len(cycle)]) for cycle in cycles] for row in range(n_taxa)]
    return np.array(rows, dtype=np.uint8)


@cache
def make_case(text, n_taxa=7, n_sites=40, labelled=0.0, awkward=True, seed=1):
    """Data simulated under the model on a random tree. `labelled` is the share of sites of known class."""
    rng = np.random.default_rng(seed)
    model = scrambled(parse_model(text), rng)
    edges = reference.random_edges(n_taxa, rng)
    lengths = 0.02 + rng.exponential(0.2, len(edges))
    codes, classes = reference.simulate(reference.Mixture(model), edges, lengths, n_sites, rng)
    if awkward:
        codes = np.where(rng.random(codes.shape) < 0.08, rng.choice([20, 21, 22, 23, 23, 23], codes.shape), codes)
        # Repeated columns give patterns counts above one, and with labels equal columns of different classes.
        extra = np.hstack([awkward_columns(n_taxa), codes[:, :6], codes[:, :3]])
        codes = np.hstack([codes, extra]).astype(np.uint8)
        classes = np.append(classes, rng.integers(model.n_classes, size=extra.shape[1]))
    labels = np.where(rng.random(len(classes)) < labelled, classes, -1) if labelled else None
    case = Case(model, edges, lengths, codes, labels)
    return replace(case, model=with_counted_frequencies(model, case.alignment))


def site_log_likelihoods(engine, tree):
    return engine.pattern_log_likelihoods(tree)[engine.dataset.site_patterns]


def assert_sums(found, site_terms, tolerance):
    """Rounding errors go with the sizes of a sum's terms, however well those cancel."""
    scale = (np.abs(site_terms) + 1).sum(axis=-1)
    np.testing.assert_allclose(found / scale, site_terms.sum(axis=-1) / scale, rtol=0, atol=tolerance)
