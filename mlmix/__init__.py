"""Protein phylogenetics under mixture models. The public API is exactly `__all__`."""

from importlib import import_module
from typing import TYPE_CHECKING

from mlmix._version import __version__
from mlmix.errors import InputError, InputWarning

__all__ = [
    "Alignment",
    "AncestralSequences",
    "BranchConcordance",
    "BranchSupport",
    "BreakPoints",
    "ComparedTree",
    "Concordance",
    "ContactMap",
    "Drawing",
    "FitResult",
    "FittedPartition",
    "GeneTree",
    "GeneTrees",
    "InputError",
    "InputWarning",
    "InspectedTaxon",
    "Inspection",
    "JoinedGene",
    "ModelComparison",
    "ParameterSummary",
    "Posterior",
    "PredictiveCheck",
    "ProgressUpdate",
    "RankedFit",
    "RankedModel",
    "Ranking",
    "SampledExchangeabilities",
    "SimulationResult",
    "SiteSummary",
    "StableClass",
    "StripStep",
    "Stripping",
    "Supermatrix",
    "SymmetryTest",
    "TrainedClass",
    "Training",
    "Tree",
    "TreeComparison",
    "__version__",
    "bayes_factors",
    "check",
    "compare_trees",
    "concat",
    "concordance",
    "cross_validate",
    "draw",
    "fit",
    "infer",
    "infer_genes",
    "inspect",
    "load",
    "methods",
    "rank",
    "read_alignment",
    "read_tree",
    "sample",
    "simulate",
    "strip",
    "summarize",
    "train",
]

# Imported on first use, so that `mlmix --help` does not wait for NumPy.
_HOMES = {
    "Alignment": "mlmix.data.alignment",
    "AncestralSequences": "mlmix.jobs.trees.result",
    "BranchConcordance": "mlmix.compare.results",
    "BranchSupport": "mlmix.compare.support",
    "BreakPoints": "mlmix.bayes.results",
    "ComparedTree": "mlmix.compare.results",
    "Concordance": "mlmix.jobs.concordance",
    "ContactMap": "mlmix.data.contacts",
    "Drawing": "mlmix.jobs.paper.draw",
    "FitResult": "mlmix.jobs.trees.result",
    "FittedPartition": "mlmix.compare.results",
    "GeneTree": "mlmix.compare.results",
    "GeneTrees": "mlmix.jobs.genes.result",
    "InspectedTaxon": "mlmix.compare.results",
    "Inspection": "mlmix.jobs.inspection",
    "JoinedGene": "mlmix.jobs.concat",
    "ModelComparison": "mlmix.jobs.bayes.adequacy_results",
    "ParameterSummary": "mlmix.bayes.results",
    "Posterior": "mlmix.jobs.bayes.posterior",
    "PredictiveCheck": "mlmix.jobs.bayes.adequacy_results",
    "ProgressUpdate": "mlmix.run.progress",
    "RankedFit": "mlmix.compare.results",
    "RankedModel": "mlmix.compare.results",
    "Ranking": "mlmix.jobs.trees.ranking",
    "SampledExchangeabilities": "mlmix.bayes.results",
    "SimulationResult": "mlmix.jobs.simulate",
    "SiteSummary": "mlmix.likelihood.sites",
    "StableClass": "mlmix.bayes.results",
    "StripStep": "mlmix.compare.results",
    "Stripping": "mlmix.jobs.strip.result",
    "Supermatrix": "mlmix.jobs.concat",
    "SymmetryTest": "mlmix.compare.results",
    "TrainedClass": "mlmix.training.results",
    "Training": "mlmix.jobs.train_result",
    "Tree": "mlmix.data.tree",
    "TreeComparison": "mlmix.jobs.compare_trees",
    "bayes_factors": "mlmix.api",
    "check": "mlmix.api",
    "compare_trees": "mlmix.api",
    "concat": "mlmix.api",
    "concordance": "mlmix.api",
    "cross_validate": "mlmix.api",
    "draw": "mlmix.api",
    "fit": "mlmix.api",
    "infer": "mlmix.api",
    "infer_genes": "mlmix.api",
    "inspect": "mlmix.api",
    "load": "mlmix.api",
    "methods": "mlmix.api",
    "rank": "mlmix.api",
    "read_alignment": "mlmix.data.readers",
    "read_tree": "mlmix.data.readers",
    "sample": "mlmix.api",
    "simulate": "mlmix.api",
    "strip": "mlmix.api",
    "summarize": "mlmix.api",
    "train": "mlmix.api",
}

if TYPE_CHECKING:
    from mlmix.api import (
        bayes_factors,
        check,
        compare_trees,
        concat,
        concordance,
        cross_validate,
        draw,
        fit,
        infer,
        infer_genes,
        inspect,
        load,
        methods,
        rank,
        sample,
        simulate,
        strip,
        summarize,
        train,
    )
    from mlmix.bayes.results import BreakPoints, ParameterSummary, SampledExchangeabilities, StableClass
    from mlmix.compare.results import (
        BranchConcordance,
        ComparedTree,
        FittedPartition,
        GeneTree,
        InspectedTaxon,
        RankedFit,
        RankedModel,
        StripStep,
        SymmetryTest,
    )
    from mlmix.compare.support import BranchSupport
    from mlmix.data.alignment import Alignment
    from mlmix.data.contacts import ContactMap
    from mlmix.data.readers import read_alignment, read_tree
    from mlmix.data.tree import Tree
    from mlmix.jobs.bayes.adequacy_results import ModelComparison, PredictiveCheck
    from mlmix.jobs.bayes.posterior import Posterior
    from mlmix.jobs.compare_trees import TreeComparison
    from mlmix.jobs.concat import JoinedGene, Supermatrix
    from mlmix.jobs.concordance import Concordance
    from mlmix.jobs.genes.result import GeneTrees
    from mlmix.jobs.inspection import Inspection
    from mlmix.jobs.paper.draw import Drawing
    from mlmix.jobs.simulate import SimulationResult
    from mlmix.jobs.strip.result import Stripping
    from mlmix.jobs.train_result import Training
    from mlmix.jobs.trees.ranking import Ranking
    from mlmix.jobs.trees.result import AncestralSequences, FitResult
    from mlmix.likelihood.sites import SiteSummary
    from mlmix.run.progress import ProgressUpdate
    from mlmix.training.results import TrainedClass
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'mlmix' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
