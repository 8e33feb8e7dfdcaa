"""Matches the names in trees and lists to the alignment's taxa, in spite of other programs' respellings."""

from __future__ import annotations

import difflib
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product

from mlmix.data.lines import count, list_names, quoted
from mlmix.data.pruning import pruned
from mlmix.data.tree import Tree
from mlmix.errors import InputError, warn

_PUNCTUATION = re.compile("[^A-Za-z0-9]+")
_DROPPED = re.compile(r"[^\w\s]")
_FILLERS = re.compile(r"""[\s_'"]""")


def _plain(name: str) -> str:
    """Return what is left of a name when a program replaces or drops all but ASCII letters and digits."""
    return _PUNCTUATION.sub("_", unicodedata.normalize("NFC", name)).strip("_")


def _unaccented(name: str) -> str:
    return "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))


def _first_words(n: int, name: str) -> str:
    return " ".join(name.split()[:n])


def _first_characters(n: int, name: str) -> str:
    return name[:n].rstrip()


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _underscored(name: str) -> str:
    return _composed(name).replace(" ", "_")


def _plain_lower(name: str) -> str:
    return _plain(name).lower()


_Rule = Callable[[str], str]
# These are the ways in which programs respell a name, from the least change to the most. Each pair has a rule for the
# given name and one for the alignment's.
_SPELLINGS: tuple[tuple[_Rule, _Rule], ...] = (
    (_composed, _composed),
    (_underscored, _underscored),
    (_plain, _plain),
    (_plain, lambda name: _plain(_unaccented(name))),
    (_plain, lambda name: _plain(_DROPPED.sub("", _unaccented(name)))),
    (_plain_lower, _plain_lower),
    (str.casefold, str.casefold),
)
# Clustal and strict PHYLIP cut names to these widths.
_WIDTHS = (30, 10)


def _cuts(longest: float) -> list[_Rule]:
    """List the ways in which programs shorten names, given that none came out longer than `longest`.

    IQ-TREE keeps up to four words.
    """
    words = [partial(_first_words, n) for n in (1, 2, 3, 4)]
    return [str, *words, *(partial(_first_characters, width) for width in _WIDTHS if longest <= width)]


def _could_come_from(given: str, name: str) -> bool:
    """Whether a program could have made `given` from `name`.

    Programs drop characters or put underscores in their place. They never turn CD4+ into CD4-.
    """
    letters = iter(_unaccented(name).casefold())
    return all(letter in letters for letter in _FILLERS.sub("", _unaccented(given).casefold()))


def match_names(given: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """Map each given name to the one of `names` that it means, if there is exactly one. Looser matches come later."""
    known = set(names)
    matches = {name: name for name in given if name in known}
    left = [name for name in dict.fromkeys(given) if name not in matches]
    free = known - matches.keys()
    # Only a whole list of names shows the width to which they were cut.
    longest = max(map(len, given), default=0) if len(given) == len(names) else math.inf
    # A given name is spelled alike under every cut, and may be very long.
    remembering = [(cache(spell_given), spell) for spell_given, spell in _SPELLINGS]
    for cut, (spell_given, spell) in product(_cuts(longest), remembering):
        if not left:
            break
        meanings = defaultdict(list)
        spellings = defaultdict(list)
        for name in free:
            meanings[spell(cut(name))].append(name)
        for name in left:
            spellings[spell_given(name)].append(name)
        meanings.pop("", None)
        for key, (name, *rivals) in spellings.items():
            if not rivals and len(meanings[key]) == 1 and _could_come_from(name, meanings[key][0]):
                matches[name] = meanings[key][0]
                free.remove(matches[name])
        # A name that could mean two taxa is not settled by a looser rule.
        left = [name for name in left if name not in matches and len(meanings[spell_given(name)]) < 2]
    return matches


def with_matched_taxa(tree: Tree, names: Sequence[str], source: str = "tree", *, prune: bool = False) -> Tree:
    """Respell the tree's tips as the alignment's names. Other tips are refused, or with `prune` dropped."""
    tips = tree.tip_names
    matches = match_names(tips, names)
    extras = {"tree": _absent(tips, list(matches)), "alignment": _absent(names, list(matches.values()))}
    if extras["alignment"] or (extras["tree"] and not prune):
        differences = [f"Only in the {place}: {list_names(extra)}." for place, extra in extras.items() if extra]
        cure = "Rename or remove them so that the names match."
        if not extras["alignment"]:
            cure = "Drop the extra tips with --prune (in Python, prune=True), or add their sequences."
        raise InputError(f"{source}: the tree and the alignment have different taxa. {' '.join(differences)} {cure}")
    return _respelled(tree, matches, source)


def with_known_taxa(tree: Tree, names: Sequence[str], source: str, *, prune: bool = False) -> Tree:
    """Respell the tips of a tree that may lack some of the alignment's taxa. Other tips are refused or dropped."""
    tips = tree.tip_names
    matches = match_names(tips, names)
    if not matches:
        raise InputError(f"{source}: the alignment has none of the tree's taxa, such as {list_names(tips)}.")
    if (unknown := _absent(tips, list(matches))) and not prune:
        nearest = difflib.get_close_matches(unknown[0], _absent(names, list(matches.values())), n=1)
        cure = f"Did you mean {quoted(nearest[0])}?" if nearest else "Spell names as the alignment does."
        raise InputError(
            f"{source}: the tree names {list_names(unknown)}, which the alignment lacks. {cure} "
            "To drop such tips, use --prune (in Python, prune=True)."
        )
    return _respelled(tree, matches, source)


def _respelled(tree: Tree, matches: dict[str, str], source: str) -> Tree:
    """Give the tips their matches' names, and drop those that have none."""
    if dropped := _absent(tree.tip_names, list(matches)):
        warn(f"{source}: {count(len(dropped), 'tip')} pruned, for lack of a sequence ({list_names(dropped)}).")
        tree = pruned(tree, matches)
    _warn_of_respellings(matches, source)
    labels = zip(tree.labels, tree.is_tip.tolist(), strict=True)
    return replace(tree, labels=tuple(matches[label] if tip else label for label, tip in labels))


def match_listed(listed: Sequence[str], taxa: Sequence[str], subject: str) -> tuple[str, ...]:
    """Return the taxa that a user lists, each once. An unknown name is refused."""
    matches = match_names(listed, taxa)
    if unknown := _absent(listed, list(matches)):
        nearest = difflib.get_close_matches(unknown[0], taxa, n=1)
        cure = f"Did you mean {quoted(nearest[0])}?" if nearest else "Spell names as the alignment does."
        raise InputError(f"{subject} names {list_names(unknown)}, which the alignment lacks. {cure}")
    _warn_of_respellings(matches, subject)
    return tuple(dict.fromkeys(matches[name] for name in listed))


def split_names(given: str | Sequence[str], taxa: Sequence[str]) -> Sequence[str]:
    """A string is one name, or several with commas."""
    if not isinstance(given, str):
        return given
    return [given] if given in taxa else [name.strip() for name in given.split(",") if name.strip()]


def match_outgroup(outgroup: str | Sequence[str], taxa: Sequence[str]) -> tuple[str, ...]:
    """Return the outgroup's taxa, which must be some but not all."""
    if not 0 < len(matched := match_listed(split_names(outgroup, taxa), taxa, "The outgroup")) < len(taxa):
        raise InputError("The outgroup must hold at least one taxon, and leave at least one out.")
    return matched


def _warn_of_respellings(matches: dict[str, str], source: str) -> None:
    if changed := [(given, name) for given, name in matches.items() if given != name]:
        warn(
            f"{source}: {count(len(changed), 'name')} matched to the alignment's in spite of another spelling, "
            f"such as {quoted(changed[-1][0])} to {quoted(changed[-1][1])}."
        )


def _absent(names: Sequence[str], others: Sequence[str]) -> list[str]:
    known = set(others)
    return [name for name in names if name not in known]
