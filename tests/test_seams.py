"""Searches and supports see only the Likelihood protocol, and get every topology from the TreeSpace."""

import numpy as np
import pytest
from conftest import make_case, shorten_long_alignments

from mlmix.compare.alrt import local_supports
from mlmix.likelihood.binary_tree import BinaryTree, from_binary
from mlmix.likelihood.engine import Engine
from mlmix.likelihood.protocol import Likelihood
from mlmix.models.parameter_blocks import BLOCKS, free_blocks
from mlmix.models.partitioned import PartitionedModel
from mlmix.models.strings import parse_model
from mlmix.run.checkpoint import NO_CHECKPOINT, Checkpoint
from mlmix.run.progress import silent
from mlmix.search.strategy import EFFORTS, Search
from mlmix.search.tree_space import TreeSpace

# An optimiser must not need the model, which a likelihood with several would not have.
PROTOCOL = {name for name in vars(Likelihood) if not name.startswith("_")} - {"model"}


class OnlyTheProtocol:
    """Hides all else of an engine, and notes the topologies that it is asked about."""

    def __init__(self, engine, seen):
        self._engine, self._seen = engine, seen

    def __getattr__(self, name):
        assert name in PROTOCOL, name
        member = getattr(self._engine, name)
        if not callable(member):
            return member

        def call(*arguments, **options):
            self._seen.update(each.topology.ends.tobytes() for each in arguments if isinstance(each, BinaryTree))
            return self._hidden(member(*arguments, **options))

        return call

    def _hidden(self, value):
        if type(value) is tuple:
            return tuple(map(self._hidden, value))
        return OnlyTheProtocol(value, self._seen) if isinstance(value, Engine) else value


def noting_space(alignment, made):
    def note(tree):
        made.add(tree.topology.ends.tobytes())
        return tree

    class NotingSpace(TreeSpace):
        def with_lengths(self, topology):
            return note(super().with_lengths(topology))

        def apply(self, *arguments):
            tree, moved = super().apply(*arguments)
            return note(tree), moved

        def recombine(self, *arguments):
            return note(super().recombine(*arguments))

    return NotingSpace(alignment)


@pytest.mark.parametrize(("text", "long_alignment"), [("UL3+I+G4", 8000), ("C10+G4", 50)])
def test_a_search_needs_only_the_protocol_and_scores_only_trees_of_its_space(text, long_alignment, monkeypatch):
    shorten_long_alignments(monkeypatch, long_alignment, 30)
    case, seen, made = make_case(text, n_taxa=12, n_sites=60), set(), set()

    def search(likelihood, space):
        checkpoint = Checkpoint(None, lambda: None)
        return Search(likelihood, space, EFFORTS["default"], np.random.default_rng(1), silent, checkpoint).run()

    plain = search(case.engine(single=True), TreeSpace(case.alignment))
    hidden = search(OnlyTheProtocol(case.engine(single=True), seen), noting_space(case.alignment, made))
    assert hidden.log_likelihood == plain.log_likelihood
    assert len(seen) > 20 and seen <= made


def test_local_supports_need_only_the_protocol():
    case = make_case("LG+G4", n_taxa=7, n_sites=60)
    plain, hidden = (
        local_supports(likelihood, from_binary(case.tree, case.names), 100, 1, silent, NO_CHECKPOINT)
        for likelihood in (case.engine(), OnlyTheProtocol(case.engine(), set()))
    )
    np.testing.assert_array_equal(plain, hidden)


def test_each_parameter_block_gives_back_what_it_reads():
    tried = set()
    for model in PartitionedModel.of([parse_model("UL3+I+G4"), parse_model("GTR20+FO+R3")], [1, 1]).models:
        for block in free_blocks(model):
            values = block.read(model)
            assert len(values) == block.size(model) >= block.degrees_of_freedom(model) > 0
            np.testing.assert_allclose(block.read(block.write(model, np.log(values))), values, rtol=1e-12)
            tried.add(block)
    assert tried == set(BLOCKS)
