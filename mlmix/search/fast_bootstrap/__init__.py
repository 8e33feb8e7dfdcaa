"""The fast bootstrap, in which every replicate climbs to a tree of its own by NNI and SPR moves.

On a short alignment, each replicate climbs on its own sites (own_climbs.py). On a long one, the gains of moves are
computed once for all replicates (waves.py).
"""

# A tree that the replicates meet counts as better than the best if it gains this much log-likelihood.
BETTER = 0.1
FEWEST_REPLICATES = 100
_MOST_SITES_FOR_OWN_CLIMBS = 2000


def shares_moves(n_sites: int) -> bool:
    return n_sites > _MOST_SITES_FOR_OWN_CLIMBS
