"""Opens the result that a finished run has stored under a prefix."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from mlmix.data.newick import parse_newick
from mlmix.data.readers import read_alignment
from mlmix.data.text import FilePath
from mlmix.errors import InputError, warn
from mlmix.jobs.bayes.adequacy_results import ModelComparison, PredictiveCheck
from mlmix.jobs.bayes.posterior import Posterior
from mlmix.jobs.compare_trees import TreeComparison
from mlmix.jobs.concat import Supermatrix
from mlmix.jobs.concordance import Concordance
from mlmix.jobs.genes.result import GeneTrees
from mlmix.jobs.inspection import Inspection
from mlmix.jobs.paper.draw import Drawing
from mlmix.jobs.simulate import SimulateJob, SimulationResult
from mlmix.jobs.strip.result import Stripping
from mlmix.jobs.train_result import Training
from mlmix.jobs.trees.files import stored_profiles
from mlmix.jobs.trees.ranking import Ranking
from mlmix.jobs.trees.result import FitResult
from mlmix.run.prefix import Prefix, stored_run
from mlmix.run.progress import silent
from mlmix.run.record import Record

StoredResult = (
    FitResult
    | Ranking
    | TreeComparison
    | Training
    | SimulationResult
    | Posterior
    | PredictiveCheck
    | ModelComparison
    | GeneTrees
    | Supermatrix
    | Concordance
    | Inspection
    | Stripping
    | Drawing
)


def load_result(prefix: FilePath) -> StoredResult:
    files, record = stored_run(prefix)
    try:
        return _LOADERS[record["command"]](record, files)
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError):
        raise files.unreadable() from None


def _fit(record: Record, files: Prefix) -> FitResult:
    profiles = None
    if "sitefreq_digest" in record:
        try:
            profiles = stored_profiles(record, files)
        except InputError:
            warn(f"{files.path('.sitefreq')} does not hold this run's site profiles, so the result lacks them.")
    return FitResult._from_record(record, profiles)


def _simulation(record: Record, files: Prefix) -> SimulationResult:
    """The sites' classes and rates are not stored. They are found by repeating the simulation, if possible."""
    path, tree = files.path(".fasta"), parse_newick(record["tree"])
    stored = read_alignment(path, protein=True) if path.exists() else None
    given: dict[str, Any] = {"tree": tree, "model": record["model"], "sites": record["n_sites"], "seed": record["seed"]}
    with suppress(InputError), SimulateJob.opened(given | {"structure": None, "report": False}) as job:
        repeated = job.run_in_memory(silent)
        has_same_model = job.digests().get("model_file") == record["inputs"].get("model_file")
        if has_same_model and (stored is None or stored.sequences == repeated.alignment.sequences):
            return repeated
    if stored is None:
        raise InputError(
            f"There is no {path}, and the files that the simulation needs have gone or changed. Repeat its command."
        )
    warn(f"The simulation of {path} cannot be repeated from its record, so the sites' classes and rates are unknown.")
    classes, rates = np.full(stored.n_sites, -1), np.full(stored.n_sites, np.nan)
    return SimulationResult(stored, tree, record["model"], record["seed"], (), classes, rates)


_LOADERS: dict[str, Callable[[Record, Prefix], StoredResult]] = {
    "infer": lambda record, files: GeneTrees._from_record(record) if "genes" in record else _fit(record, files),
    "concat": Supermatrix._from_files,
    "concordance": lambda record, _: Concordance._from_record(record),
    "inspect": lambda record, _: Inspection._from_record(record),
    "strip": lambda record, _: Stripping._from_record(record),
    "draw": Drawing._from_files,
    "fit": _fit,
    "rank": lambda record, _: Ranking._from_record(record),
    "test-trees": lambda record, _: TreeComparison._from_record(record),
    "train": lambda record, _: Training._from_record(record),
    "simulate": _simulation,
    "bayes run": Posterior._from_files,
    "bayes check": lambda record, _: PredictiveCheck._from_record(record),
    "bayes cv": lambda record, _: ModelComparison._from_record(record),
    "bayes factor": lambda record, _: ModelComparison._from_record(record),
}
