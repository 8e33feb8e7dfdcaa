"""How many replicates have each split, in a form that a record can hold."""

from __future__ import annotations

import base64
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlmix.data.splits import TaxonNumbers, distinct_trees
from mlmix.data.tree import Tree

_ENTRY = np.dtype([("key", "<u8"), ("count", "<u4")])


@dataclass(frozen=True, eq=False)
class SplitTally:
    counts: Counter[int]  # by the keys of `TaxonNumbers`

    @staticmethod
    def of(trees: Sequence[Tree], taxa: TaxonNumbers) -> SplitTally:
        counts: Counter[int] = Counter()
        for tree, n_times in distinct_trees(trees):
            clades = taxa.clades(tree)
            counts.update(dict.fromkeys(clades.keys[clades.smaller_sides > 1].tolist(), n_times))
        return SplitTally(counts)

    def pack(self) -> str:
        return base64.b64encode(np.array(sorted(self.counts.items()), dtype=_ENTRY).tobytes()).decode()

    @staticmethod
    def unpack(text: str) -> SplitTally:
        return SplitTally(Counter(dict(np.frombuffer(base64.b64decode(text), dtype=_ENTRY).tolist())))
