"""Runs MrBayes under WAG+G4, as the peer of `mlmix bayes run`."""

from __future__ import annotations

import re
import tempfile
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import mlmix
from checks.harness import programs
from mlmix.data.newick import parse_newick

# Two runs of one chain each. MrBayes's default adds three heated chains to each, at four times the cost.
_COMMANDS = """set autoclose=yes nowarn=yes seed=1 swapseed=1; prset aamodelpr=fixed(wag); lset rates=gamma;
mcmc ngen={} nruns=2 nchains=1 samplefreq=50 printfreq=100000 diagnfreq=100000 file=run; quit;"""


class Sampled(NamedTuple):
    """What MrBayes sampled, after a burn-in of a quarter."""

    seconds: float
    traces: dict[str, np.ndarray]  # (runs, samples), under mlmix's names
    splits: dict[frozenset[str], float]


def split_frequencies(trees: Iterable[str]) -> dict[frozenset[str], float]:
    topologies = Counter(re.sub(r":[^,)]*", "", tree) for tree in trees)
    counts: Counter[frozenset[str]] = Counter()
    for topology, n in topologies.items():
        counts.update(dict.fromkeys(parse_newick(topology).splits(), n))
    return {split: n / topologies.total() for split, n in counts.items()}


def after_burn_in(lines: list[str]) -> list[str]:
    return lines[len(lines) // 4 :]


def mrbayes(path: Path, n_generations: int) -> Sampled:
    alignment = mlmix.read_alignment(path)
    rows = "".join(f"t{n} {letters}\n" for n, letters in enumerate(alignment.sequences.values()))
    size = f"dimensions ntax={alignment.n_taxa} nchar={alignment.n_sites}; format datatype=protein gap=-;"
    text = (
        f"#NEXUS\nbegin data; {size}\nmatrix\n{rows};\nend;\nbegin mrbayes;\n{_COMMANDS.format(n_generations)}\nend;\n"
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "run.nex").write_text(text)
        seconds = programs.measure(["mb", "run.nex"], folder, {})[0]
        tables = [after_burn_in(Path(folder, f"run.run{n}.p").read_text().splitlines()[2:]) for n in (1, 2)]
        trees = [after_burn_in(re.findall(r"\(.*;", Path(folder, f"run.run{n}.t").read_text())) for n in (1, 2)]
    # The columns are the generation, the likelihood, the prior, the length and alpha. The trees number the taxa from 1.
    values = np.array([np.loadtxt(table) for table in tables])
    named = (
        re.sub(r"(?<=[(,])\d+", lambda found: alignment.names[int(found[0]) - 1], tree) for tree in trees[0] + trees[1]
    )
    traces = {"log_likelihood": values[:, :, 1], "tree_length": values[:, :, 3], "alpha": values[:, :, 4]}
    return Sampled(seconds, traces, split_frequencies(named))
