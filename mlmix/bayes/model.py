"""A Bayesian model: a maximum-likelihood one, and what is sampled in place of its parts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from mlmix._types import Floats
from mlmix.bayes.priors import Priors
from mlmix.data.contacts import ContactMap
from mlmix.likelihood.spectra import is_poisson
from mlmix.models.mixture import Model
from mlmix.models.potentials import PotentialTerm
from mlmix.models.published import load_definition
from mlmix.models.values import as_profiles

# Those of Huelsenbeck et al. 2008, in their order.
AVERAGED = ("Poisson", "JTT", "Dayhoff", "mtREV", "mtMAM", "WAG", "rtREV", "cpREV", "VT", "Blosum62")

# The base model's; a Dirichlet process; at most `n_classes`; one for each site.
ClassKind = Literal["given", "process", "fixed", "sites"]
# The base model's; with a Dirichlet prior; one of AVERAGED; with a Dirichlet process.
MatrixKind = Literal["given", "free", "average", "grouped"]


@dataclass(frozen=True, eq=False)
class BayesianModel:
    text: str  # the canonical spelling
    base: Model  # with +G4 in place of +Gc
    priors: Priors
    classes: ClassKind = "given"
    n_classes: int = 0  # zero for CAT-BP, until a run of CAT has set it
    matrix: MatrixKind = "given"
    shapes: Floats | None = None  # of the free exchangeabilities' prior
    group_concentration: float = 0.0
    continuous: bool = False  # each site has a gamma rate of its own
    files: tuple[str, ...] = ()  # those read for the prior's centre, or for the potential
    break_points: bool = False
    outgroup: int = 0  # a bit for each taxon on one side of the root, if that is held
    potential: PotentialTerm | None = None
    contacts: ContactMap | None = None  # that potential's, once there is a structure

    @property
    def normalised(self) -> bool:
        return (self.classes == "given" and not self.break_points) or self.priors.normalised

    @property
    def has_free_base(self) -> bool:
        return self.classes != "given" and self.priors.base_bounds is not None

    def with_beta(self, beta: float) -> BayesianModel:
        assert self.potential is not None
        return replace(self, potential=replace(self.potential, beta=beta))

    def without_potential(self) -> BayesianModel:
        return replace(self, text=self.text.removesuffix(str(self.potential or "")), potential=None, contacts=None)

    @cached_property
    def poisson(self) -> bool:
        return self.matrix == "given" and not self.potential and is_poisson(self.base.exchangeabilities)

    @cached_property
    def given_exchangeabilities(self) -> Floats:
        """Of mean one: a row for each class, for each averaged matrix, or for all."""
        rows = self.base.exchangeabilities
        if self.matrix == "average":
            rows = np.vstack([np.asarray(load_definition(name).exchangeabilities) for name in AVERAGED])
        rows = rows[:1] if np.all(rows == rows[0]) else rows
        return np.ones_like(rows[:1]) if self.poisson else rows / rows.mean(axis=1, keepdims=True)

    @cached_property
    def averaged_profiles(self) -> Floats | None:
        """None unless the frequencies go with the matrix that is sampled."""
        if self.matrix != "average" or self.base.frequency_classes:
            return None
        return as_profiles(np.vstack([load_definition(name).frequencies for name in AVERAGED]))
