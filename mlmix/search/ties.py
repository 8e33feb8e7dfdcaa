"""When two trees of a search count as equally good."""

from __future__ import annotations

import numpy as np

from mlmix.search.hashing import agree, unresolved_length
from mlmix.search.optimize import Fitted, for_size

# Log-likelihoods closer than this are a tie, in a tree of up to a hundred taxa.
_MARGIN = 0.2
# If more than this proportion of a tree's branches have no length, changes are so rare that countless trees need
# equally many. Their likelihoods differ only slightly, so the margin is wider.
_MANY_TIES, _MARGIN_AMONG_MANY = 0.4, 1.0


def has_many_ties(best: Fitted) -> bool:
    return bool(np.mean(best.tree.lengths <= unresolved_length(best.likelihood.alignment.n_sites)) > _MANY_TIES)


def tie_margin(best: Fitted) -> float:
    return max(for_size(_MARGIN, best.tree), _MARGIN_AMONG_MANY * has_many_ties(best))


def is_tie(rival: Fitted, best: Fitted) -> bool:
    """Whether a tree is about as likely as the best, or the same but for branches with a fraction of a change."""
    if abs(rival.log_likelihood - best.log_likelihood) < tie_margin(best):
        return True
    return agree(rival.tree, best.tree, 0.3 / best.likelihood.alignment.n_sites)
