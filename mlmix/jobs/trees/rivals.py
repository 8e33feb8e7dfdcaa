"""Reads what `test-trees` compares: given trees and constraints, with their names."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlmix.compare.results import Origin
from mlmix.data.clades import as_named_clades
from mlmix.data.lines import count
from mlmix.data.sources import TreesSource, as_named_trees, source_name
from mlmix.data.taxa import with_matched_taxa
from mlmix.data.text import FilePath, read_text
from mlmix.data.tree import NamedTree, Tree
from mlmix.errors import InputError, collecting_warnings, warn
from mlmix.jobs.trees.problem import Problem
from mlmix.run.record import digest_all
from mlmix.search.constraint import Constraint


@dataclass(frozen=True, eq=False)
class Rivals:
    """The rows of a test are the unconstrained tree if there are constraints, their trees, and the given trees."""

    constraints: list[Constraint]
    trees: list[Tree]
    names: list[str]  # of each row

    @property
    def origins(self) -> list[Origin]:
        origins: list[Origin] = ["unconstrained"] if self.constraints else []
        origins += ["constrained" for _ in self.constraints]
        origins += ["given" for _ in self.trees]
        return origins

    def digests(self) -> dict[str, str]:
        found = {"trees": digest_all(tree.newick() for tree in self.trees)} if self.trees else {}
        if self.constraints:
            found["constraints"] = digest_all(constraint.digest() for constraint in self.constraints)
        return found


def load_rivals(problem: Problem, trees: TreesSource | None, constraints: TreesSource | None) -> Rivals:
    if trees is None and constraints is None:
        raise InputError("There is nothing to test. Give trees with --trees, or hypotheses with --constraints.")
    rivals = Rivals([], [], [])
    if constraints is not None:
        listed, source = _hypotheses(constraints, problem.alignment.names), source_name(constraints, "constraints")
        if not listed:
            raise InputError(f"{source}: there is no constraint. Give at least one.")
        rivals.names.append("unconstrained")
        for number, (name, tree) in enumerate(listed, start=1):
            rivals.constraints.append(problem.load_constraint(tree, f"{source}, tree {number}"))
            rivals.names.append(name or f"constraint {number}")
    if trees is not None:
        listed, source = as_named_trees(trees, "trees"), source_name(trees, "trees")
        if len(rivals.names) + len(listed) < 2:
            raise InputError(f"{source}: a test needs at least two trees, but got {len(listed)}. Add the rivals.")
        if not listed:
            raise InputError(f"{source}: there is no tree. Give at least one, or leave the trees out.")
        taxa = problem.alignment.names
        with collecting_warnings() as said:
            for number, (name, tree) in enumerate(listed, start=1):
                rivals.trees.append(with_matched_taxa(tree, taxa, f"{source}, tree {number}", prune=problem.prune))
                rivals.names.append(name or f"{'given tree' if rivals.constraints else 'tree'} {number}")
        warn_once(said)
    return rivals


def _hypotheses(given: TreesSource, taxa: Sequence[str]) -> list[NamedTree]:
    """A file without a bracket lists clades, each of which is a hypothesis."""
    if not (isinstance(given, str | os.PathLike) and os.path.isfile(given)) or _has_brackets(given):
        return as_named_trees(given, "constraints")
    try:
        clades = as_named_clades(given, taxa)
    except InputError as error:
        raise InputError(f"{error} The file was read as clades, since a Newick tree starts with '('.") from None
    return [NamedTree(name, _with_clade(set(clade), taxa)) for name, clade in clades.items()]


def _has_brackets(path: FilePath) -> bool:
    with collecting_warnings():  # the reader repeats them
        return "(" in read_text(path)


def _with_clade(clade: set[str], taxa: Sequence[str]) -> Tree:
    """The tree of all the taxa whose one inner branch sets these apart."""
    inside, outside = [each for each in taxa if each in clade], [each for each in taxa if each not in clade]
    parents = [len(inside)] * len(inside) + [len(taxa) + 1] * (len(outside) + 1) + [-1]
    return Tree(np.array(parents), np.full(len(parents), np.nan), (*inside, "", *outside, ""))


def warn_once(notes: list[str]) -> None:
    if len(notes) > 1:
        warn(f"{notes[0]} The trees drew {count(len(notes) - 1, 'more warning')}.")
    elif notes:
        warn(notes[0])
