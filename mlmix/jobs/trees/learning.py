"""`infer --learn`: the guide trees, the learning of the mixture, and what the record keeps of them."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace

from threadpoolctl import threadpool_limits

from mlmix.data.splits import topology_key
from mlmix.data.tree import Tree
from mlmix.errors import InputError
from mlmix.jobs.base.job import Context
from mlmix.jobs.trees.choice import Choice
from mlmix.jobs.trees.exact import read_array, spell_array
from mlmix.jobs.trees.problem import LEARNT, Problem
from mlmix.jobs.trees.tasks import fast_tree
from mlmix.likelihood.binary_tree import to_binary
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.models.mixture import Model
from mlmix.models.partitioned import only
from mlmix.models.strings import format_model, parse_model
from mlmix.models.values import shorten
from mlmix.run.pool import Pool
from mlmix.run.record import Record
from mlmix.run.scratch import scratch_folder
from mlmix.training.adaptation import Adaptation, Adapter, sizes_to_try
from mlmix.training.classes import ClassParameters, classes_of, copies_of_lg, n_parameters

# Of the shipped models, these are about the most and the least prone to long-branch attraction.
GUIDE_MODELS = "LG+G4", "C60+G4"


def check_starts(starts: Iterable[Model]) -> None:
    for start in starts:
        if start.free & {"exchangeabilities", "frequencies"}:
            raise InputError(
                f"{shorten(format_model(start))} has no values for --learn to start from. Name a matrix in place of "
                "GTR20, and leave out +FO: both are learnt anyway."
            )


def largest_learnt(start: Model, n_sites: int) -> list[Model]:
    """A model as large as any that may be learnt from this start, if any may."""
    return [
        copies_of_lg(size, "matrices").model(fit_weights=True) for size in sizes_to_try(start.n_classes, n_sites)[-1:]
    ]


def learn(problem: Problem, choice: Choice | None, pool: Pool, context: Context) -> tuple[Record, Tree]:
    """Return the record's key `learning`, and a tree to search from. `choice` picks the start, if none is given."""
    alignment, guides = problem.alignment, [fast_tree(problem, parse_model(m), None, context) for m in GUIDE_MODELS]
    name, start = format_model(only(problem.model)), only(problem.model)
    if choice:
        name, start = choice.leader(guides[0], pool, context)
    distinct = {topology_key(guide): to_binary(guide, alignment.names).tree.topology.ends for guide in guides}
    found = Adaptation([], None, None)
    if sizes_to_try(start.n_classes, alignment.n_sites):
        classes = classes_of(with_counted_frequencies(start, alignment), "matrices")
        with ExitStack() as stack, threadpool_limits(1, "blas"):
            scratch, threads = scratch_folder(stack), problem.resources.threads
            adapter = Adapter(alignment.codes, list(distinct.values()), scratch, threads, context.progress)
            found = adapter.run(classes.model(fit_weights=True), context.seed, context.checkpoint.part("adaptation"))
    return {
        "start": name,
        "n_guide_trees": len(distinct),
        "trials": [trial._asdict() for trial in found.trials],
        "chosen": found.chosen and found.chosen._asdict(),
        # Each counts in full, although the prior restrains it.
        "n_parameters": n_parameters(found.chosen.n_classes, "adapted") if found.chosen else 0,
        "work": found.classes and [spell_array(values) for values in found.classes],
    }, guides[-1]


def with_learnt_model(problem: Problem, learning: Record) -> Problem:
    """The problem under the mixture that was learnt, or else under the starting one."""
    if learning["chosen"]:
        matrices, profiles, rates, weights = (read_array(text, float) for text in learning["work"])
        classes = ClassParameters(matrices.reshape(len(rates), -1), profiles.reshape(len(rates), -1), rates, weights)
        model = replace(classes.model(fit_weights=False), matrix_name=LEARNT)
        return replace(problem, model=model, n_learnt=learning["n_parameters"])
    return problem.under_candidate(learning["start"]) if problem.auto else problem
