"""Reads and checks the input of a search or a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from mlmix._defaults import DEFAULT_MODEL, RECODED_MODEL, REFERENCE_MODEL, DefaultModel
from mlmix._types import Floats, Ints
from mlmix.data.alignment import Alignment
from mlmix.data.alphabet import Alphabet
from mlmix.data.oddities import check_for_analysis
from mlmix.data.partitions import PartitionSource
from mlmix.data.readers import only_alignment
from mlmix.data.recoding import Scheme, alphabet_of, recoded
from mlmix.data.sitefreq import ProfileSource, as_site_profiles
from mlmix.data.sources import (
    AlignmentSource,
    LabelSource,
    Reading,
    TreeSource,
    as_alignment,
    as_alignments,
    as_site_labels,
    source_name,
)
from mlmix.data.taxa import match_outgroup
from mlmix.data.text import FilePath
from mlmix.errors import InputError
from mlmix.jobs.trees.cat_pmsf import sampled_model
from mlmix.jobs.trees.partitioning import load_partitions
from mlmix.jobs.trees.problem import Problem
from mlmix.models.frequencies import warn_if_frequencies_are_placeholders, with_counted_frequencies
from mlmix.models.mixture import Model
from mlmix.models.pmsf import check_for_pmsf
from mlmix.models.strings import format_model, parse_model
from mlmix.models.values import as_profiles
from mlmix.run.resources import Resources

NOT_COMPARABLE = (
    "Models cannot be ranked under PMSF or with site labels: those likelihoods are conditional on each site's given "
    "class or profile, and are not comparable with a mixture's. Rank the mixtures themselves."
)


class SiteInputs(NamedTuple):
    """What a user says of single sites."""

    site_labels: LabelSource | None = None
    sitefreq: ProfileSource | None = None
    guide_tree: TreeSource | None = None
    pmsf: bool = False
    partitions: PartitionSource | None = None

    def given(self) -> dict[str, Any]:
        """The sources, by role."""
        return {role: source for role, source in self._asdict().items() if role != "pmsf" and source is not None}


def load_problem(
    alignment: AlignmentSource,
    model: FilePath | None,
    reading: Reading,
    sites: SiteInputs,
    resources: Resources,
    *,
    fit_weights: bool = False,
    outgroup: str | Sequence[str] | None = None,
    constraint: TreeSource | None = None,
    recode: Scheme | None = None,
) -> Problem:
    """Without a `model`, partitions have their file's models, and any other alignment has the default."""
    alphabet = alphabet_of(recode)
    if alphabet.is_recoded and is_auto(model):
        raise InputError(
            "-m auto ranks models of amino acids, and likelihoods of different alphabets cannot be ranked together. "
            "With --recode, name a model, such as GTR+F+G4 or GTR+C60+G4."
        )
    if alphabet.is_recoded and (isinstance(model, DefaultModel) or (model is None and sites.partitions is None)):
        model = RECODED_MODEL
    if sites.partitions is None:
        model = DEFAULT_MODEL if model is None else model
        problem = _whole(alignment, model, alphabet, reading, sites, resources, fit_weights)
    else:
        problem = _partitioned(alignment, model, alphabet, reading, sites, resources, fit_weights)
    outgroup = None if outgroup is None else match_outgroup(outgroup, problem.alignment.names)
    problem = replace(problem, outgroup=outgroup, prune=bool(reading.prune))
    if constraint is not None:
        problem = replace(problem, constraint=problem.load_constraint(constraint))
    return problem if sites.guide_tree is None else replace(problem, guide_tree=problem.load_tree(sites.guide_tree))


def is_auto(model: FilePath | None) -> bool:
    return isinstance(model, str) and model.strip().lower() == "auto"


def _partitioned(
    alignment: AlignmentSource,
    model: FilePath | None,
    alphabet: Alphabet,
    reading: Reading,
    sites: SiteInputs,
    resources: Resources,
    fit_weights: bool,
) -> Problem:
    assert sites.partitions is not None
    if role := "pmsf" if sites.pmsf else next((role for role in sites.given() if role != "partitions"), None):
        raise InputError(
            f"--partitions gives each site its model, so it excludes --{role.replace('_', '-')}. Drop one."
        )
    if is_auto(model):
        raise InputError(
            "-m auto chooses one model for a whole alignment. To choose for each gene, run `mlmix rank` on their "
            "folder, and name the models in the partition file."
        )
    found, name = as_alignments(alignment, reading), source_name(alignment, "alignment")
    only_alignment(found, name)
    whole = found[0]._replace(alignment=recoded(found[0].alignment, alphabet))
    loaded, partitioning, parsed = load_partitions(sites.partitions, whole, model, fit_weights=fit_weights)
    check_for_analysis(loaded, name)
    return Problem(loaded, parsed, fit_weights, None, None, resources, partitioning=partitioning)


def _whole(
    alignment: AlignmentSource,
    model: FilePath,
    alphabet: Alphabet,
    reading: Reading,
    sites: SiteInputs,
    resources: Resources,
    fit_weights: bool,
) -> Problem:
    site_labels, sitefreq, guide_tree, pmsf, _ = sites
    if auto := is_auto(model):
        if pmsf or sites.given():
            raise InputError(NOT_COMPARABLE)
        if fit_weights:
            raise InputError("-m auto takes each candidate as it is spelled, as in C60+FW. Drop --fit-weights.")
        model = REFERENCE_MODEL
    given = sitefreq is not None
    sampled = sampled_model(model, alphabet) if (pmsf or guide_tree is not None) and not given else None
    if sampled and fit_weights:
        raise InputError(f"{sampled.text} samples the weights of its classes. Drop --fit-weights.")
    parsed = sampled.base if sampled else parse_model(model, fit_weights=fit_weights, alphabet=alphabet)
    if pmsf := bool(pmsf or given or guide_tree is not None):
        if site_labels is not None:
            raise InputError("Site labels and site profiles exclude each other. Drop one of them.")
        if given and (fit_weights or guide_tree is not None):
            option = "--fit-weights" if fit_weights else "--guide-tree"
            raise InputError(f"{option} serves to estimate site profiles, which --sitefreq gives. Drop one of them.")
        if not sampled:
            check_for_pmsf(parsed, profiles_given=given)
    if not (given or sampled):
        warn_if_frequencies_are_placeholders(parsed)
    loaded = recoded(as_alignment(alignment, reading), alphabet)
    check_for_analysis(loaded, source_name(alignment, "alignment"))
    return Problem(
        alignment=loaded,
        model=with_counted_frequencies(parsed, loaded),
        fit_weights=fit_weights,
        site_labels=None if site_labels is None else _load_labels(site_labels, parsed, loaded, fit_weights),
        outgroup=None,
        resources=resources,
        pmsf=pmsf,
        auto=auto,
        sampled=sampled,
        site_profiles=None if sitefreq is None else load_site_profiles(sitefreq, loaded),
    )


def load_site_profiles(source: ProfileSource, alignment: Alignment) -> Floats:
    return as_profiles(as_site_profiles(source, alignment.n_sites, alignment.alphabet))


def _load_labels(source: LabelSource, model: Model, alignment: Alignment, fit_weights: bool) -> Ints:
    if model.n_classes == 1 or model.paired:
        reason = "ties its classes to rate categories" if model.paired else "has one class"
        raise InputError(
            f"Site labels cannot be used with {format_model(model)}, which {reason}. "
            "Choose a mixture such as EX2 or EHO, or leave the labels out."
        )
    labels = as_site_labels(source, model.class_names, alignment.n_sites)
    if fit_weights and labels.min() >= 0:
        raise InputError("Labels at every site set the class weights, so they exclude --fit-weights. Drop one of them.")
    return labels
