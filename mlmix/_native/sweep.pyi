from collections.abc import Callable, Sequence
from typing import final

from mlmix._native.alphabet import Alphabet
from mlmix._native.sample import Terms
from mlmix._native.topology import Topology
from mlmix._types import Codes, Floats, Ints

def available_instruction_sets() -> list[str]:
    """Those that this processor runs, the fastest last."""

def workspace_bytes(
    *,
    n_taxa: int,
    n_slots: int,
    n_matrices: int,
    n_outputs: int,
    n_patterns: int,
    n_posteriors: int = 0,
    n_sums: int = 1,
    linear: bool = False,
    by_site: bool = False,
    listed: bool = False,
    single: bool = False,
) -> int:
    """The most that a sweep of this shape reserves, under any instruction set. See mlx_sweep_shape."""

def listed_term_bytes() -> int:
    """What a chunk holds for each term that it lists."""

@final
class Program:
    @property
    def n_slots(self) -> int: ...
    @property
    def n_matrices(self) -> int: ...
    @property
    def n_outputs(self) -> int: ...
    @property
    def has_counts(self) -> bool: ...
    @property
    def needs_all_states(self) -> bool: ...

def plan_likelihood(topology: Topology, lengths: Floats) -> Program: ...
def plan_gradient(topology: Topology, lengths: Floats) -> Program: ...
def plan_counts(topology: Topology, lengths: Floats) -> Program: ...
def plan_states(topology: Topology, lengths: Floats, nodes: Ints) -> Program: ...
def plan_freezing(topology: Topology, lengths: Floats, arcs: Ints) -> Program: ...
def plan_subtrees(topology: Topology, lengths: Floats, arcs: Ints) -> Program:
    """Freeze subtrees as sums over the components. The sweep must have all terms, and cannot be shared by threads."""

def plan_spr_moves(topology: Topology, lengths: Floats, moves: Ints) -> Program: ...
def plan_local_branches(
    topology: Topology, lengths: Floats, moves: Ints, local_lengths: Floats, derivatives: bool = True
) -> Program: ...
def plan_regions(
    topology: Topology, lengths: Floats, donor: Topology, donor_lengths: Floats, matches: Ints
) -> Program: ...

@final
class Mixture:
    def __new__(
        cls,
        profiles: Floats,
        eigenvalues: Floats,
        bases: Floats | None,
        classes: Ints,
        rates: Floats,
        weights: Floats,
        poisson: bool,
        by_site: bool = False,
        parts: Sequence[int] | None = None,
        alphabet: Alphabet | None = None,
    ) -> Mixture: ...

@final
class Frozen:
    """Holds the partial likelihoods of the subtrees that a sweep froze."""

    def unpack(self, subtree: int) -> tuple[Floats, Ints]:
        """Return a subtree of `plan_subtrees` as values (states, patterns), and each pattern's power of two."""

@final
class Chunk:
    """With `terms`, only those listed are computed, each with a factor on its component's weight."""

    def __new__(
        cls,
        codes: Codes,
        counts: Floats,
        invariant: Floats | None = None,
        terms: Terms | None = None,
        alphabet: Alphabet | None = None,
    ) -> Chunk: ...
    def of_sector(self, codes: Codes, frozen: Frozen, subtrees: Ints, residues: Ints) -> Chunk:
        """Return this chunk with other tips, of which the first stand for these of the frozen `subtrees`."""

@final
class Result:
    """The arrays of mlx_result. Those that the sweep was not asked for are None."""

    @property
    def log_likelihoods(self) -> Floats: ...
    @property
    def ratios(self) -> Floats: ...
    @property
    def sums(self) -> Floats: ...
    @property
    def products(self) -> Floats: ...
    @property
    def posteriors(self) -> Floats: ...
    @property
    def stretches(self) -> Floats: ...
    @property
    def counts(self) -> Floats: ...
    @property
    def frozen(self) -> Frozen: ...

@final
class Invitation:
    def accept(self, workspace: Workspace) -> None:
        """Run parts of the sweep that sent this, if it has any left."""

@final
class Workspace:
    """Scratch memory for one thread. A long sweep calls `poll` now and then, and ends with what that raises."""

    def __new__(cls, instruction_set: str, poll: Callable[[], object] | None = None) -> Workspace: ...
    @property
    def n_bytes(self) -> int:
        """What the largest sweep so far has reserved."""
    def sweep(
        self,
        program: Program,
        mixture: Mixture,
        chunk: Chunk,
        *,
        single: bool = False,
        band: int = 0,
        ratios: bool = False,
        posteriors: bool = False,
        stretches: bool = False,
        rows: Ints | None = None,
        known_posteriors: Floats | None = None,
        invite: Callable[[Invitation], None] | None = None,
    ) -> Result:
        """A sweep that is worth sharing calls `invite`, which may pass the invitation to other threads."""
