"""A Bayesian model is a maximum-likelihood model, with a description of the parts that are sampled instead."""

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

# The matrices of AVERAGE, in the order of Huelsenbeck et al. 2008.
AVERAGED = ("Poisson", "JTT", "Dayhoff", "mtREV", "mtMAM", "WAG", "rtREV", "cpREV", "VT", "Blosum62")

# Classes are those of the base model ("given"), come from a Dirichlet process ("process"), number at most `n_classes`
# ("fixed"), or number one for each site ("sites").
ClassKind = Literal["given", "process", "fixed", "sites"]
# Exchangeabilities are those of the base model ("given"), have a Dirichlet prior ("free"), are those of one matrix of
# AVERAGED ("average"), or form groups of equal value under a Dirichlet process ("grouped").
MatrixKind = Literal["given", "free", "average", "grouped"]


@dataclass(frozen=True, eq=False)
class BayesianModel:
    text: str  # the canonical spelling
    base: Model  # with +G4 in place of +Gc
    priors: Priors
    classes: ClassKind = "given"
    n_classes: int = 0  # zero for CAT-BP, until a run of CAT has set it
    matrix: MatrixKind = "given"
    shapes: Floats | None = None  # the shapes of the Dirichlet prior on free exchangeabilities
    group_concentration: float = 0.0
    continuous: bool = False  # each site has a gamma rate of its own
    files: tuple[str, ...] = ()  # the files that were read for the prior's centre, or for the potential
    break_points: bool = False
    outgroup: int = 0  # a bit mask of the taxa on one side of the root, or zero if the root is free
    potential: PotentialTerm | None = None
    contacts: ContactMap | None = None  # the potential's contacts, once a structure has been read

    @property
    def normalised(self) -> bool:
        """Whether each class's process is scaled to one substitution in a unit of time."""
        return (self.classes == "given" and not self.break_points) or self.priors.normalised

    @property
    def mixes(self) -> bool:
        """Whether sites share sampled classes, and so move between them."""
        return self.classes in ("process", "fixed")

    @property
    def has_free_base(self) -> bool:
        """Whether the Dirichlet prior of the profiles has its own parameters sampled."""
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
        """The fixed exchangeabilities, scaled to a mean of one.

        There is a row for each class, a row for each averaged matrix, or a single row that all classes share.
        """
        rows = self.base.exchangeabilities
        if self.matrix == "average":
            rows = np.vstack([np.asarray(load_definition(name).exchangeabilities) for name in AVERAGED])
        rows = rows[:1] if np.all(rows == rows[0]) else rows
        return np.ones_like(rows[:1]) if self.poisson else rows / rows.mean(axis=1, keepdims=True)

    @cached_property
    def averaged_profiles(self) -> Floats | None:
        """The frequencies of each matrix of AVERAGE. None under other models, and if the model sets its own."""
        if self.matrix != "average" or self.base.frequency_classes:
            return None
        return as_profiles(np.vstack([load_definition(name).frequencies for name in AVERAGED]))
