"""What training returns."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mlmix._version import __version__
from mlmix.data.lines import count
from mlmix.models.definition import Definition
from mlmix.models.model_file import format_model_file
from mlmix.models.nexus import format_nexus
from mlmix.run.files import write_atomically

_NAME = "Trained"


@dataclass(frozen=True)
class TrainedClass:
    name: str
    weight: float
    rate: float  # their weighted mean is one
    frequencies: tuple[float, ...] = field(repr=False)
    exchangeabilities: tuple[float, ...] = field(repr=False)  # the lower triangle by rows


@dataclass(frozen=True, eq=False)
class TrainedMixture:
    """The values of a trained mixture. The public `Training` adds what every result can do."""

    classes: tuple[TrainedClass, ...]
    kind: str
    fit_weights: bool  # whether a fit of the model estimates its weights
    log_likelihood: tuple[float, ...] = field(repr=False)  # for each iteration, like the next three
    log_prior: tuple[float, ...] = field(repr=False)
    strategies: tuple[str, ...] = field(repr=False)
    validation_gains: tuple[float | None, ...] = field(repr=False)
    chosen_iteration: int  # from 1: the one that has these classes
    lg_log_likelihood: float
    n_alignments: int
    n_sites: int
    n_validation_alignments: int
    seed: int
    failures: Mapping[str, str] = field(repr=False)  # why each file that was left out could not be used
    notes: tuple[str, ...] = field(repr=False)

    @property
    def validation_gain(self) -> float | None:
        return self.validation_gains[self.chosen_iteration - 1]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .model file, whose path then serves as a model."""
        write_atomically(path, model_text(self))


def definition(training: TrainedMixture) -> Definition:
    classes = training.classes
    several = len(classes) > 1
    own = np.array([each.exchangeabilities for each in classes])
    data = f"{count(training.n_alignments, 'alignment')} of {count(training.n_sites, 'site')} in all"
    return Definition(
        _NAME,
        np.array([each.frequencies for each in classes]),
        {"matrices": own, "linked": own[:1], "profiles": None if several else own}[training.kind],
        class_names=tuple(each.name for each in classes) if several else (),
        rates=np.array([each.rate for each in classes]) if several and training.kind == "matrices" else None,
        weights=np.array([each.weight for each in classes]) if several else None,
        estimate_weights=training.fit_weights,
        # As for the published models of each kind.
        implies="+G4" if several and training.kind != "matrices" else "",
        description=f"Trained by mlmix {__version__} on {data}, with four gamma categories",
    )


def model_text(training: TrainedMixture) -> str:
    return format_model_file(definition(training))


def nexus_text(training: TrainedMixture) -> str:
    trained = definition(training)
    return format_nexus(trained, trained.implies, "" if trained.implies else "+G4")
