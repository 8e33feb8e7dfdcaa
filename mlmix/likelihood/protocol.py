"""What searches, fits and supports may ask of a likelihood. Only their predictions of memory know the engine."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

from mlmix._types import Floats, Ints
from mlmix.data.alignment import Alignment
from mlmix.likelihood.binary_tree import BinaryTree
from mlmix.likelihood.workers import Workers
from mlmix.models.partitioned import AnyModel

# An NNI or SPR move changes the lengths of the five branches around the subtree's new place, as csrc/moves.h draws.
N_LOCAL_BRANCHES = 5

Kind = TypeVar("Kind", covariant=True)

# It takes a block's number and the gains (moves, patterns) in that block, and returns numbers or arrays.
BlockReducer = Callable[[int, Floats], Sequence[Any]]


class ParameterRange(NamedTuple):
    """The free parameters in the optimiser's coordinates."""

    start: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Holds a log-likelihood and its derivatives: first in the branch lengths, then in any parameters."""

    log_likelihood: float
    gradient: Floats
    # The sites' squared derivatives, summed, estimate the negative second derivative (Berndt et al. 1974).
    curvature: Floats
    # The outer product of the sites' derivatives in the weights and rates, which are strongly correlated. Those come
    # first among the parameters. Under partitions this is a stack of matrices, each for the next so many parameters.
    information: Floats


class LocalScores(NamedTuple):
    """The scores of moves, each with given lengths of its local branches."""

    gains: Floats  # in log-likelihood over the tree as it is
    gradients: Floats  # (moves, 5)
    information: Floats  # (moves, 5, 5): the outer product of the sites' gradients, summed
    squares: Floats  # the sites' squared gains, summed


class BestWeights(NamedTuple, Generic[Kind]):
    """A likelihood whose class weights are the best for a tree."""

    likelihood: Kind
    # If the classes' rates differ, their mean changes with the weights. Lengths times this keep their meaning.
    stretch: float
    log_likelihood: float
    gain: float


class Likelihood(Protocol):
    """The likelihood of trees, for one alignment and one set of parameter values. It never changes.

    A move is a row (pruned arc, target arc). An NNI is an SPR move of distance one.
    """

    @property
    def alignment(self) -> Alignment: ...

    @property
    def model(self) -> AnyModel:
        """The model is for reporting the estimates. An optimiser uses `parameter_range` instead."""

    @property
    def single(self) -> bool:
        """Whether the arithmetic is in float, which may guide a search but is never reported."""

    @property
    def workers(self) -> Workers:
        """These are the threads that the likelihood runs on. A caller may use them for independent work."""

    @property
    def pattern_counts(self) -> Sequence[Floats]:
        """For each block of patterns, this holds the number of sites that show each pattern."""

    @property
    def partition_blocks(self) -> Sequence[int]:
        """This holds the number of blocks in each partition. Without partitions, there is one that has them all."""

    # Other likelihoods of the same kind.

    def with_precision(self, *, single: bool) -> Self: ...

    def of_sites(self, sites: Ints) -> Self:
        """Return the likelihood of some of the sites under the same model, in float."""

    def parameter_range(self) -> ParameterRange:
        """Return the free parameters, apart from the weights that `with_best_weights` finds."""

    def with_parameters(self, vector: Floats) -> Self: ...

    def pack_estimates(self) -> dict[str, Any]:
        """Pack the values of the free parameters for a checkpoint."""

    def with_estimates(self, packed: dict[str, Any]) -> Self: ...

    # Values and derivatives.

    def log_likelihood(self, tree: BinaryTree) -> float: ...

    def pattern_log_likelihoods(self, tree: BinaryTree) -> Floats: ...

    def derivatives(self, tree: BinaryTree, *, in_parameters: bool = False) -> Derivatives: ...

    # Scores of moves.

    def score_spr_moves(self, tree: BinaryTree, moves: Ints) -> Floats:
        """Return each move's gain with no length optimised. This is quickest if each subtree's moves are adjacent."""

    def score_local_branches(self, tree: BinaryTree, moves: Ints, local_lengths: Floats) -> LocalScores:
        """Return each move's gain with these lengths of its local branches, and its derivatives in them."""

    def score_regions(self, tree: BinaryTree, donor: BinaryTree, matches: Ints) -> Floats:
        """Return the gain of taking from the donor each region in which it differs, as csrc/plan.h describes."""

    @property
    def moves_at_once(self) -> int:
        """This is the largest number of moves that `sum_over_pattern_gains` should be given."""

    def sum_over_pattern_gains(
        self, tree: BinaryTree, moves: Ints, local_lengths: Floats | None, reduce: BlockReducer
    ) -> list[Any]:
        """Add up what `reduce` makes of each block. Without `local_lengths`, gains are those of `score_spr_moves`."""

    # Cheap surrogates.

    def surrogate(self, tree: BinaryTree, threshold: float, *, lean: bool = False) -> tuple[Self, float]:
        """Return a surrogate that is exact on this tree and close on trees near it, and the tree's log-likelihood.

        It keeps each site's components whose posterior is above `threshold`, and samples the others. A `lean` one also
        leaves out the components that few sites need, to save their rate matrices.
        """

    # Large mixtures.

    @property
    def is_large_mixture(self) -> bool:
        """Whether there are so many components that a rough surrogate is several times as fast as a close one."""

    @property
    def narrows(self) -> bool:
        """Whether most terms are negligible, as they are under a large mixture or with many taxa."""

    def narrowed(self, tree: BinaryTree) -> Self:
        """Return a surrogate in float that is close enough to stand in for the whole likelihood."""

    @property
    def is_whole(self) -> bool: ...

    def widened(self) -> Self:
        """Return the whole likelihood for which a surrogate stands, with the surrogate's parameters."""

    @property
    def solves_weights(self) -> bool:
        """Whether there are free weights that `with_best_weights` finds."""

    def with_best_weights(self, tree: BinaryTree, tolerance: float) -> BestWeights[Self]:
        """Solve for the weights, in one sweep. A class can only gain weight if the likelihood has its terms."""

    # Sectors.

    def of_sectors(self, tree: BinaryTree, leaves: Sequence[Ints]) -> list[Self]:
        """For each sector of the tree, return the likelihood of trees whose tips are its leaves.

        A leaf is the subtree behind an arc, and those that are single taxa come last. The likelihood is that of the
        whole tree with this sector replaced. Its parameters cannot change, and it is its own surrogate.
        """

    @property
    def subtrees_at_once(self) -> int:
        """This is the largest number of subtrees, other than single taxa, that `of_sectors` should be given."""
