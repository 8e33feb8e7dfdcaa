"""Recognising other programs' flags on the command line, so that one message can give mlmix's spelling of them all."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from mlmix.errors import InputError
from mlmix.peers import BAYESIAN_PROGRAMS, FLAGS, Flags

_HELP = ("-h", "--help")
# For a command line that stops at a group of commands: the command that was most likely meant.
_USUAL_COMMANDS = {"mlmix": "infer", "mlmix bayes": "run"}


class _Syntax(NamedTuple):
    """What a command accepts."""

    takes_value: dict[str, bool]  # for each spelling of each option
    most_arguments: float

    @classmethod
    def of(cls, command: Any) -> _Syntax:
        """`command` is one of Click's, which Typer's recent versions bring in a private copy without a public type."""
        options = [each for each in command.params if each.param_type_name == "option"]
        counts = [each.nargs for each in command.params if each.param_type_name == "argument"]
        takes_value = {name: not each.is_flag for each in options for name in (*each.opts, *each.secondary_opts)}
        return cls(takes_value | dict.fromkeys(_HELP, False), float("inf") if -1 in counts else sum(counts))


def refuse_peer_flags(root: Any, arguments: Sequence[str]) -> None:
    """Raise an InputError if the arguments hold other programs' flags. A valid command line always passes."""
    command, name, words = root, "mlmix", list(arguments)
    while words and words[0] in getattr(command, "commands", ()):
        command, name = command.commands[words[0]], f"{name} {words[0]}"
        del words[0]
    usual = _USUAL_COMMANDS.get(name)
    if usual:
        if not words or not words[0].startswith("-") or words[0] in ("--", *_Syntax.of(command).takes_value):
            return
        command = command.commands[usual]
    syntax = _Syntax.of(command)
    ours, foreign = _sort_options(words, syntax)
    if set(_HELP) & set(ours):
        return
    lines = []
    if usual and (ours or foreign) and len(words) > 1:
        lines.append(f"A command must come first, as in `{name} {usual} ALN -m MODEL`. `{name} --help` lists them.")
    if foreign:
        lines.append(f"`{name}` does not take {', '.join(foreign)}.")
        ranks = _rank_programs(foreign, is_bayesian=name.startswith("mlmix bayes"))
        lines += [f"  {flag}: {advice}" for flag in foreign for advice in _advice(flag, syntax, ranks)]
    if foreign and "-o" in ours:
        lines.append("  -o: in mlmix, this is the prefix of the outputs. To root the tree, use --outgroup A,B.")
    if lines:
        raise InputError("\n".join(lines))


def _sort_options(words: list[str], syntax: _Syntax) -> tuple[list[str], list[str]]:
    """The command's own options among the words, and the flags for which there is advice."""
    ours, foreign, prefixes, n_arguments = [], [], [], 0
    remaining = iter(words)
    for word in remaining:
        flag, has_value, _ = word.partition("=")
        if word == "--":
            n_arguments += len(list(remaining))
        elif word == "-" or not word.startswith("-"):
            n_arguments += 1
        elif flag in syntax.takes_value:
            ours.append(flag)
            if syntax.takes_value[flag] and not has_value:
                next(remaining, None)
        elif not syntax.takes_value.get(word[:2]):
            # A number may be joined to the flag, as in -B1000.
            foreign += [each for each in (flag, flag.rstrip("0123456789")) if _is_known(each, syntax)][:1]
        elif word.startswith("-o") and _is_known(flag, syntax):
            prefixes.append(flag)
        elif _is_known(flag, syntax) and not os.path.isfile(word[2:]):
            foreign.append(flag)  # -mwopt is not -m wopt, unless there is a model file called wopt
    # Any text is a valid prefix, so -out is read as -o ut unless that leaves an argument too many.
    if n_arguments > syntax.most_arguments:
        foreign += prefixes
    return ours, list(dict.fromkeys(foreign))


def _is_known(flag: str, syntax: _Syntax) -> bool:
    return f"-{flag}" in syntax.takes_value or bool(_programs_with(flag))


def _programs_with(flag: str, rows: Sequence[Flags] = FLAGS) -> list[str]:
    programs = (program for row in rows for program, flags in row.theirs.items() if flag in flags.split())
    return list(dict.fromkeys(programs))


def _rank_programs(flags: list[str], *, is_bayesian: bool) -> dict[str, tuple[int, bool]]:
    """Programs rank higher if they have more of the flags, and then if they are of the command's kind."""
    n_flags = Counter(program for flag in flags for program in _programs_with(flag))
    return {program: (n, (program in BAYESIAN_PROGRAMS) == is_bayesian) for program, n in n_flags.items()}


def _advice(flag: str, syntax: _Syntax, ranks: dict[str, tuple[int, bool]]) -> list[str]:
    """A sentence for each meaning of the flag in the programs that rank highest."""
    if f"-{flag}" in syntax.takes_value:
        return [f"write -{flag}, with two dashes."]
    highest = max(ranks[program] for program in _programs_with(flag))
    sentences = []
    for row in FLAGS:
        if programs := [program for program in _programs_with(flag, [row]) if ranks[program] == highest]:
            sentences.append(_sentence(row, ", ".join(programs)))
    return sentences


def _sentence(row: Flags, programs: str) -> str:
    if row.ours is None:
        return f"{row.purpose} ({programs}) is not offered. {row.note}".rstrip()
    return f"for {row.purpose} ({programs}), {row.ours}."
