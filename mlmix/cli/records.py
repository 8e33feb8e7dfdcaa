"""Jobs and their results, as the entries of PREFIX.json."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from mlmix.compare.ranking import RankJob
from mlmix.compare.results import RankedFit, RankedModel, Ranking
from mlmix.compare.topologies import CompareJob
from mlmix.data.contacts import ContactMap
from mlmix.data.newick import parse_newick
from mlmix.data.sitefreq import format_sitefreq
from mlmix.data.text import read_text
from mlmix.data.tree import Tree
from mlmix.jobs.analysis import FitJob, InferJob
from mlmix.jobs.simulation import SimulateJob
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.models.mixture import Model
from mlmix.models.pmsf import without_profiles
from mlmix.models.potentials import PotentialTerm
from mlmix.models.strings import format_model, model_files, parse_model
from mlmix.problem import Problem
from mlmix.results import SUPPORT_NAMES, BranchSupport, FitResult, measures
from mlmix.run.record import Record, Request, digest, digest_all


def files_read_for(model: Model) -> tuple[str, ...]:
    return model_files(format_model(model))


def _problem_digests(problem: Problem) -> dict[str, str]:
    inputs = {"alignment": digest(problem.alignment.fasta()), **model_digest(problem.model)}
    if problem.site_labels is not None:
        inputs["site_labels"] = digest(problem.site_labels.astype("<i4").tobytes())
    if problem.guide_tree is not None:
        inputs["guide_tree"] = digest(problem.guide_tree.newick())
    if problem.site_profiles is not None:
        inputs["sitefreq"] = digest(problem.site_profiles.astype("<f4").tobytes())
    return inputs


def _tree_digest(tree: Tree | None) -> dict[str, str]:
    return {} if tree is None else {"tree": digest(tree.newick())}


def analysis_request(job: InferJob | FitJob) -> Request:
    problem = job.problem
    options = {
        **({"effort": job.effort, "bootstrap": job.bootstrap} if isinstance(job, InferJob) else {"fixed": job.fixed}),
        "alrt": job.alrt,
        "fit_weights": problem.fit_weights,
        "pmsf": problem.pmsf,
        "outgroup": None if problem.outgroup is None else list(problem.outgroup),
    }
    model = "auto" if problem.auto else format_model(problem.model)
    return Request(job.command, model, job.seed, _problem_digests(problem) | _tree_digest(job.tree), options)


def analysis_results(result: FitResult) -> Record:
    profiles = result.site_profiles
    return {
        "n_taxa": result.n_taxa,
        "n_sites": result.n_sites,
        "log_likelihood": result.log_likelihood,
        "n_parameters": result.n_parameters,
        "aic": result.aic,
        "bic": result.bic,
        "alpha": result.alpha,
        "invariant": result.invariant,
        "class_names": list(result.class_names),
        "weights": list(result.weights),
        "fitted_model": result.fitted_model,
        "tree": result.tree.newick(),
        "tree_length": result.tree_length,
        **({} if profiles is None else {"sitefreq_digest": digest_all(format_sitefreq(profiles))}),
        **({"support": _support_results(result.support)} if result.support else {}),
        **(
            {"model": result.model, "requested_model": "auto", "ranking": ranking_results(result.ranking)}
            if result.ranking
            else {}
        ),
    }


def _support_results(support: BranchSupport) -> Record:
    values = {name: [None if np.isnan(x) else x for x in each.tolist()] for name, each in measures(support).items()}
    return values | {"bootstrap_trees": [tree.newick() for tree in support.bootstrap_trees]}


def _restore_support(stored: Record) -> BranchSupport:
    values = {name: np.array(stored[name], dtype=float) for name in SUPPORT_NAMES if name in stored}
    return BranchSupport(**values, bootstrap_trees=tuple(map(parse_newick, stored["bootstrap_trees"])))


def restore_result(problem: Problem, record: Record, given_tree: Tree | None = None) -> FitResult:
    """The result of a finished run, from its stored tree and fitted model."""
    fitted = with_counted_frequencies(parse_model(record["fitted_model"]), problem.alignment)
    return FitResult(
        log_likelihood=record["log_likelihood"],
        tree=problem.load_tree(parse_newick(record["tree"])),
        model=record["model"],
        n_parameters=record["n_parameters"],
        seed=record["seed"],
        alignment=problem.alignment,
        site_profiles=problem.site_profiles,
        _fitted=without_profiles(fitted) if problem.pmsf else fitted,
        _site_labels=problem.site_labels,
        _threads=problem.resources.threads,
        support=_restore_support(record["support"]) if "support" in record else None,
        ranking=restore_ranking(record["ranking"], record["seed"]) if "ranking" in record else None,
        _given_tree=given_tree,
        _has_outgroup=bool(problem.outgroup),
    )


def as_rows(results: Iterable[Any]) -> list[Record]:
    """Dataclasses of plain values and trees."""
    rows = ({field.name: getattr(result, field.name) for field in fields(result)} for result in results)
    return [row | {"tree": row["tree"].newick()} if "tree" in row else row for row in rows]


def ranking_request(job: RankJob) -> Request:
    alignments = digest_all(text for entry in job.entries.loaded for text in (entry.name, entry.alignment.fasta()))
    inputs = {
        "alignments": alignments,
        **model_digest(*(each.model for each in job.candidates)),
        **_tree_digest(job.tree),
    }
    reference, *others = (candidate.text for candidate in job.candidates)
    options = {"models": others, "fixed_topology": job.fixed_topology, "effort": job.effort}
    return Request(job.command, reference, job.seed, inputs, options)


def ranking_results(ranking: Ranking) -> Record:
    return {
        "reference": ranking.reference,
        "models": as_rows(ranking.models),
        "fits": as_rows(ranking.fits),
        "failures": dict(ranking.failures),
        "notes": list(ranking.notes),
    }


def restore_ranking(stored: Record, seed: int) -> Ranking:
    models = tuple(RankedModel(**row) for row in stored["models"])
    fits = tuple(RankedFit(**row | {"tree": parse_newick(row["tree"])}) for row in stored["fits"])
    return Ranking(models, fits, stored["reference"], seed, stored["failures"], tuple(stored["notes"]))


def tree_test_request(job: CompareJob) -> Request:
    inputs = _problem_digests(job.problem) | {"trees": digest_all(tree.newick() for tree in job.trees)}
    options = {"replicates": job.n_replicates, "fit_weights": job.problem.fit_weights}
    return Request(job.command, format_model(job.problem.model), job.seed, inputs, options)


def simulation_request(job: SimulateJob) -> Request:
    inputs = {"tree": digest(job.tree.newick()), **model_digest(job.model)}
    if job.potential and job.contacts:
        inputs |= contact_digests([(job.potential, job.contacts)])
    return Request(job.command, job.text, job.seed, inputs, {"sites": job.n_sites})


def simulation_results(job: SimulateJob) -> Record:
    tree = job.tree
    return {"n_taxa": tree.n_tips, "n_sites": job.n_sites, "tree": tree.newick(), "tree_length": tree.length}


def contact_digests(coupled: list[tuple[PotentialTerm, ContactMap]]) -> dict[str, str]:
    return {
        "potential": digest(*(term.energies.astype("<f8").tobytes() for term, _ in coupled)),
        "structure": digest(*(contacts.pairs.astype("<i4").tobytes() for _, contacts in coupled)),
    }


def model_digest(*models: Model) -> dict[str, str]:
    files = [file for model in models for file in files_read_for(model)]
    return {"model_file": digest_all(read_text(Path(file)) for file in files)} if files else {}
