"""A chain's trace and its trees, as text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from mlmix._native.topology import Topology
from mlmix.bayes.chain_file import Draws
from mlmix.likelihood.binary_tree import BinaryTree, from_binary
from mlmix.run.tables import header


def format_rows(draws: Draws, n_before: int) -> Iterator[str]:
    """The lines of the trace for these draws. The header comes first if no cycles precede them."""
    if not n_before:
        yield header(["cycle", *draws.names])
    for cycle, row in enumerate(draws.values.tolist(), start=n_before + 1):
        yield "\t".join([str(cycle), *(f"{value:.10g}" for value in row)]) + "\n"


def format_trees(draws: Draws, names: Sequence[str]) -> Iterator[str]:
    for ends, lengths in zip(draws.ends, draws.lengths, strict=True):
        yield from_binary(BinaryTree(Topology(ends), lengths), names).newick() + "\n"
