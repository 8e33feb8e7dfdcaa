"""The fast bootstrap: every replicate climbs by NNI and SPR moves, whose gains are computed once for all of them."""
