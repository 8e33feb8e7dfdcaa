"""The trees in a NEXUS file's TREES block."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import islice

from mlmix.data.limits import MAX_TAXA, MAX_TREES, too_many
from mlmix.data.lines import place, quoted
from mlmix.data.newick import parse_newick
from mlmix.data.nexus import Command, commands, entries, words
from mlmix.data.tree import NamedTree, Tree, check_tip_names
from mlmix.errors import InputError

_TREE_NAME = re.compile(r"(?:[\s*]*'[^']*(?:''[^']*)*'(?!'))?[^=(]*=")


def parse_nexus_trees(text: str, source: str, *, one: bool) -> list[NamedTree]:
    taxa: list[str] = []
    table: dict[str, str] = {}
    trees: list[NamedTree] = []
    for command in commands(text, source):
        if command.keyword == "taxlabels":
            taxa = list(islice(words(command.body), MAX_TAXA + 1))
        elif command.block == "trees" and command.keyword == "translate":
            table = _translation(command, source)
        elif command.block == "trees" and command.keyword in ("tree", "utree"):
            if trees and one:
                raise InputError(f"{place(source, command.line)}: a second tree starts here. Give one tree.")
            if len(trees) == MAX_TREES:
                raise too_many("trees", MAX_TREES, source)
            name, tree = _parse(command, text, source)
            trees.append(NamedTree(name, _named(tree, table, taxa, place(source, command.line))))
    if not trees:
        raise InputError(f"{source}: this NEXUS file has no TREES block with a tree. Give the file that holds it.")
    return trees


def _translation(command: Command, source: str) -> dict[str, str]:
    table: dict[str, str] = {}
    for key, *names in entries(command.body):
        if len(names) != 1 or key in table:
            fault = "comes twice" if key in table else "has several names" if names else "has no name"
            raise InputError(
                f"{place(source, command.line)}: in TRANSLATE, {quoted(key)} {fault}. "
                "Give each key one name, in single quotes if it holds spaces or punctuation, and then a comma."
            )
        table[key] = names[0]
        if len(table) > MAX_TAXA:
            raise too_many("taxa", MAX_TAXA, source)
    return table


def _parse(command: Command, text: str, source: str) -> NamedTree:
    name = _TREE_NAME.match(command.body)
    if not name:
        raise InputError(f"{place(source, command.line)}: cannot read the command. Write 'TREE name = (...);'.")
    tree = parse_newick(text, source, command.offset + name.end(), command.offset + len(command.body))
    # An asterisk marks the default tree.
    return NamedTree(" ".join(words(name[0][:-1].lstrip("* \t\n"))), tree)


def _named(tree: Tree, table: dict[str, str], taxa: list[str], where: str) -> Tree:
    """Name the tips by the TRANSLATE table. Without one, tips may be the numbers of the taxa."""
    numbers = {str(number): name for number, name in enumerate(taxa, start=1)}
    if not table and set(tree.tip_names) <= numbers.keys() and not set(tree.tip_names) <= set(taxa):
        table = numbers
    labels = zip(tree.labels, tree.is_tip.tolist(), strict=True)
    tree = replace(tree, labels=tuple(table.get(label, label) if tip else label for label, tip in labels))
    check_tip_names(tree.tip_names, where)
    return tree
