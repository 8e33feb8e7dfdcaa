"""How the work of a sweep is cut up: patterns into blocks, components into parts, and outputs into batches.

The cuts depend on the data and the model alone. So sums are taken in the same order on any threads and in any memory.
"""

from __future__ import annotations

from mlmix.likelihood.spectra import is_poisson
from mlmix.models.mixture import Model

MANY_COMPONENTS = 32
# A block of patterns is one thread's task. Its matrices are built anew, at the cost of about 30 patterns.
PATTERNS_A_BLOCK = 512
# A surrogate of a large mixture leaves each component a fortieth of the patterns, so its blocks are longer. Under equal
# exchangeabilities there are no matrices, and only the empty lanes of vectors are at stake.
_LONG_BLOCK, _LONG_POISSON_BLOCK = 3072, 1536
# This bounds a block's patterns times the components, each of which may need its posterior stored.
_MOST_TERMS = 2**23
# Blocks start at multiples of the most patterns that a kernel takes at once, so that no vector lane is empty.
WIDEST_VECTOR = 64
# A block is cut into at most so many parts, and no further than gives this many tasks for threads.
MOST_PARTS, _ENOUGH_TASKS = 8, 64
# This bounds a program's outputs times a block's patterns. More would push their sums out of the cache.
_MOST_SUMS = 1536 * 512


def is_linear(model: Model) -> bool:
    """Whether the linear-time kernel serves the model, whatever values its parameters take."""
    return "exchangeabilities" not in model.free and is_poisson(model.exchangeabilities[:1])


def gains_from_runs(model: Model) -> bool:
    """Whether blocks should follow the runs of sites with the same taxa.

    A gene has too few sites for that under a large mixture, whose surrogates give each component a fortieth of them.
    The linear-time kernel gains more from patterns with equally many residues.
    """
    return len(model.components.rates) < MANY_COMPONENTS and not is_linear(model)


def split_patterns(n_patterns: int, model: Model) -> list[slice]:
    """Cut the patterns into blocks of about equal size."""
    n_components = len(model.components.rates)
    n_blocks = -(-n_patterns // PATTERNS_A_BLOCK)
    if n_components >= MANY_COMPONENTS and is_linear(model):
        n_blocks = min(n_blocks, 4 * -(-n_patterns // (4 * _LONG_POISSON_BLOCK)))
    elif n_components >= MANY_COMPONENTS:
        n_blocks = min(n_blocks, -(-n_patterns // min(_LONG_BLOCK, _MOST_TERMS // n_components)))
    size = -(-n_patterns // (n_blocks * WIDEST_VECTOR)) * WIDEST_VECTOR
    return [slice(start, min(start + size, n_patterns)) for start in range(0, n_patterns, size)]


def split_components(model: Model, n_blocks: int) -> list[int]:
    """Return the first component of each part, and then the number of components.

    A part has whole classes, unless those are too few. The linear-time kernel is too quick for parts to pay.
    """
    n_components = len(model.components.rates)
    n_parts = 1 if is_linear(model) else min(MOST_PARTS, n_components, -(-_ENOUGH_TASKS // n_blocks))
    n_units = model.n_classes if model.n_classes >= n_parts else n_components
    return [part * n_units // n_parts * (n_components // n_units) for part in range(n_parts + 1)]


def outputs_at_once(n_patterns: int) -> int:
    """Each batch of outputs repeats the pass over the tree, so a long block takes as many as one of half its length."""
    return _MOST_SUMS // min(max(n_patterns, PATTERNS_A_BLOCK), _LONG_BLOCK // 2)
