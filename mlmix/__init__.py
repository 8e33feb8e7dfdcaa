"""Protein phylogenetics under mixture models. The public API is exactly `__all__`."""

from importlib import import_module
from typing import TYPE_CHECKING

from mlmix._version import __version__
from mlmix.errors import InputError, InputWarning

__all__ = [
    "Alignment",
    "AncestralSequences",
    "BranchSupport",
    "BreakPoints",
    "ComparedTree",
    "ContactMap",
    "FitResult",
    "InputError",
    "InputWarning",
    "ParameterSummary",
    "Posterior",
    "RankedFit",
    "RankedModel",
    "Ranking",
    "SampledExchangeabilities",
    "SimulationResult",
    "SiteSummary",
    "StableClass",
    "TrainedClass",
    "Training",
    "Tree",
    "TreeComparison",
    "__version__",
    "compare_trees",
    "fit",
    "infer",
    "rank",
    "read_alignment",
    "read_tree",
    "sample",
    "simulate",
    "train",
]

# Imported on first use, so that `mlmix --help` does not wait for NumPy.
_HOMES = {
    "Alignment": "mlmix.data.alignment",
    "AncestralSequences": "mlmix.results",
    "BranchSupport": "mlmix.results",
    "BreakPoints": "mlmix.bayes.results",
    "ContactMap": "mlmix.data.contacts",
    "ComparedTree": "mlmix.compare.results",
    "FitResult": "mlmix.results",
    "ParameterSummary": "mlmix.bayes.results",
    "Posterior": "mlmix.bayes.results",
    "RankedFit": "mlmix.compare.results",
    "RankedModel": "mlmix.compare.results",
    "Ranking": "mlmix.compare.results",
    "SampledExchangeabilities": "mlmix.bayes.results",
    "SimulationResult": "mlmix.results",
    "SiteSummary": "mlmix.likelihood.sites",
    "StableClass": "mlmix.bayes.results",
    "TrainedClass": "mlmix.training.results",
    "Training": "mlmix.training.results",
    "Tree": "mlmix.data.tree",
    "TreeComparison": "mlmix.compare.results",
    "compare_trees": "mlmix.api",
    "fit": "mlmix.api",
    "infer": "mlmix.api",
    "rank": "mlmix.api",
    "read_alignment": "mlmix.data.readers",
    "read_tree": "mlmix.data.readers",
    "sample": "mlmix.api",
    "simulate": "mlmix.api",
    "train": "mlmix.api",
}

if TYPE_CHECKING:
    from mlmix.api import compare_trees, fit, infer, rank, sample, simulate, train
    from mlmix.bayes.results import BreakPoints, ParameterSummary, Posterior, SampledExchangeabilities, StableClass
    from mlmix.compare.results import ComparedTree, RankedFit, RankedModel, Ranking, TreeComparison
    from mlmix.data.alignment import Alignment
    from mlmix.data.contacts import ContactMap
    from mlmix.data.readers import read_alignment, read_tree
    from mlmix.data.tree import Tree
    from mlmix.likelihood.sites import SiteSummary
    from mlmix.results import AncestralSequences, BranchSupport, FitResult, SimulationResult
    from mlmix.training.results import TrainedClass, Training
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'mlmix' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
