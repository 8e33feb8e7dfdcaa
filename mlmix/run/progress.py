"""How long computations tell their caller where they are."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from mlmix.data.tree import Tree


@dataclass(frozen=True)
class ProgressUpdate:
    """The state of a computation. Updates may come many times a second."""

    stage: str  # a short phrase, such as "Optimising parameters"
    log_likelihood: float | None = None  # the best so far
    done: int | None = None
    total: int | None = None  # a search raises it, or sets `done` back, when it finds a better tree
    tree: Callable[[], Tree] | None = None  # makes the tree of that log-likelihood
    share: float | None = None  # roughly how much is done: of unequal steps, or else of a first climb's stages

    def __str__(self) -> str:
        return describe(self)


Progress = Callable[[ProgressUpdate], None]


def silent(update: ProgressUpdate) -> None:
    """Discard an update."""


def prefixed(progress: Progress, phase: str) -> Progress:
    """Pass updates on as stages of this phase."""
    return lambda update: progress(replace(update, stage=f"{phase}: {update.stage.lower()}"))


def describe(update: ProgressUpdate) -> str:
    """An update in words."""
    text = update.stage
    if update.done is not None:
        text += f" {update.done}" if update.total is None else f" {update.done}/{update.total}"
    return text if update.log_likelihood is None else f"{text}, log-likelihood {update.log_likelihood:.3f}"


def format_duration(seconds: float) -> str:
    minutes, second = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"
