"""Simulations of alignments."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mlmix.data.limits import check_size
from mlmix.data.sources import TreeSource, as_tree, source_name
from mlmix.data.text import FilePath
from mlmix.data.tree import Tree, check_lengths
from mlmix.models.mixture import Model
from mlmix.models.simulation import simulate_alignment
from mlmix.models.strings import format_model, parse_model, require_values
from mlmix.options import check_seed, given_or_drawn, whole_number
from mlmix.results import SimulationResult


@dataclass(frozen=True, eq=False)
class SimulateJob:
    command: ClassVar[str] = "simulate"
    tree: Tree
    model: Model
    n_sites: int
    seed: int | None

    @staticmethod
    def load(tree: TreeSource, model: FilePath, n_sites: int, seed: int | None) -> SimulateJob:
        parsed = require_values(parse_model(model), have_alignment=False)
        loaded = as_tree(tree)
        check_lengths(loaded, source_name(tree, "tree"), "for example from `mlmix fit`")
        n_sites = whole_number(n_sites, 1, "number of sites")
        check_size(loaded.n_tips, n_sites, "The alignment to simulate")
        return SimulateJob(loaded, parsed, n_sites, check_seed(seed))

    def run(self) -> SimulationResult:
        seed = given_or_drawn(self.seed)
        simulated = simulate_alignment(self.tree, self.model, self.n_sites, np.random.default_rng(seed))
        return SimulationResult(
            alignment=simulated.alignment,
            tree=self.tree,
            model=format_model(self.model, values=True),
            seed=seed,
            class_names=self.model.class_names,
            classes=simulated.classes,
            rates=simulated.rates,
        )
