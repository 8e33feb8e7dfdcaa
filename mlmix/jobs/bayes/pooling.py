"""The chains of several runs, taken together as those of one."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np

from mlmix.bayes.chain_file import ChainFile
from mlmix.errors import InputError
from mlmix.jobs.bayes.chain_files import reading_chains
from mlmix.run.prefix import Prefix
from mlmix.run.record import Record, Request

# The record's key that lists the runs of a summary which has no chains of its own.
POOLED = "pooled"


class Run(NamedTuple):
    files: Prefix
    chains: list[ChainFile]

    @property
    def asked(self) -> Record:
        """What the run was asked, as its chains have it."""
        return dict((self.chains[0].description or {})["run"])


def _without_own(asked: Record) -> Record:
    """What runs of the same posterior have in common. Their seeds, starts and numbers of chains may differ."""
    inputs = {role: each for role, each in asked["inputs"].items() if role != "start"}
    return asked | {"seed": None, "inputs": inputs, "options": asked["options"] | {"chains": None}}


def _check_against(run: Run, first: Run) -> None:
    both, own = f"{first.files.text} and {run.files.text}", _without_own(first.asked)
    request = Request(own["command"], own["model"], None, own["inputs"], own["options"])
    if difference := request.difference(_without_own(run.asked)):
        raise InputError(
            f"{both} cannot be pooled: {run.files.text} holds chains {difference}. "
            "Pool only runs of the same data, model and priors."
        )
    states = [each.chains[0].state(each.chains[0].n_cycles) for each in (first, run)]
    if len(counts := sorted({state.get("n_classes", 0) for state in states})) > 1:
        raise InputError(
            f"{both} cannot be pooled, since they counted different numbers of classes. "
            f"Give each run the same, as in -m CAT{{{counts[-1]}}}+BP."
        )
    has_searched = "structure" in own["inputs"] and "tree" not in own["inputs"]
    if has_searched and not np.array_equal(*(state["ends"] for state in states)):
        raise InputError(f"{both} cannot be pooled, since each searched for its own topology. Give both one --tree.")


@contextmanager
def reading_runs(prefixes: Sequence[str]) -> Iterator[list[Run]]:
    """The runs under these prefixes, which must be independent samples of one posterior."""
    with ExitStack() as stack:
        runs: list[Run] = []
        for files in (Prefix(prefix, [], []) for prefix in prefixes):
            run = Run(files, stack.enter_context(reading_chains(files)))
            if runs:
                _check_against(run, runs[0])
            if twin := next((each for each in runs if each.asked["seed"] == run.asked["seed"]), None):
                raise InputError(
                    f"{twin.files.text} and {files.text} have the same seed, so their chains are not independent. "
                    "Pool each run once, and give each its own --seed."
                )
            runs.append(run)
        yield runs


def pooled_record(runs: Sequence[Run], files: Prefix) -> Record:
    """The runs' prefixes are stored as seen from the summary's folder, so that they can all be moved together."""
    folder = os.path.realpath(os.path.dirname(files.text))

    def place(text: str) -> str:
        head, name = os.path.split(text)
        return os.path.relpath(os.path.join(os.path.realpath(head), name), folder)

    listed = [{"prefix": place(run.files.text), "seed": run.asked["seed"], "n_chains": len(run.chains)} for run in runs]
    return {POOLED: listed}


@contextmanager
def summarised_chains(record: Record, files: Prefix) -> Iterator[list[ChainFile]]:
    """The chains that a stored summary is of."""
    if POOLED not in record:
        with reading_chains(files) as chains:
            yield chains
        return
    with reading_runs([os.path.join(os.path.dirname(files.text), each["prefix"]) for each in record[POOLED]]) as runs:
        for run, each in zip(runs, record[POOLED], strict=True):
            is_same = (run.asked["seed"], len(run.chains)) == (each["seed"], each["n_chains"])
            if not (is_same and _without_own(run.asked)["inputs"] == _without_own(record)["inputs"]):
                raise InputError(f"{run.files.text} no longer holds the run that {files.text} pooled. Summarise anew.")
        yield [chain for run in runs for chain in run.chains]
