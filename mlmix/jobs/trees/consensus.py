"""The consensus of a result's replicates, rooted and labelled as the result's own tree is."""

from __future__ import annotations

from dataclasses import replace

from mlmix.compare.consensus import greedy_consensus
from mlmix.compare.support import BranchSupport, with_support_labels
from mlmix.data.splits import match_branches
from mlmix.errors import collecting_warnings
from mlmix.jobs.trees.bootstrap import unless_forced
from mlmix.jobs.trees.problem import Problem
from mlmix.jobs.trees.result import FitResult


def with_consensus(result: FitResult, problem: Problem) -> FitResult:
    """It is that of the fast bootstrap if there is one, and else that of the standard bootstrap."""
    support = result.support
    if not support or support.consensus or not (trees := support.fast_bootstrap_trees or support.bootstrap_trees):
        return result
    unrooted, proportions = greedy_consensus(trees, problem.alignment.names)
    with collecting_warnings():  # the warning of an outgroup that is no clade would be taken to concern the result
        tree = problem.rooted(unrooted)
    values = unless_forced(proportions[match_branches(tree, unrooted)], tree, problem)
    labelled = with_support_labels(tree, BranchSupport(bootstrap=values))
    return replace(result, support=replace(support, consensus=labelled))
