"""Reads what `test-trees` compares: given trees and constraints, with their names."""

from __future__ import annotations

from dataclasses import dataclass

from mlmix.compare.results import Origin
from mlmix.data.lines import count
from mlmix.data.sources import TreesSource, as_named_trees, source_name
from mlmix.data.taxa import with_matched_taxa
from mlmix.data.tree import Tree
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
        listed, source = as_named_trees(constraints, "constraints"), source_name(constraints, "constraints")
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


def warn_once(notes: list[str]) -> None:
    if len(notes) > 1:
        warn(f"{notes[0]} The trees drew {count(len(notes) - 1, 'more warning')}.")
    elif notes:
        warn(notes[0])
