"""How long work remembers where it is, so that it can go on from there and end as it would have.

A checkpoint belongs to one piece of work. A loop `keep`s its state after each iteration, and starts from `state` if
there is one. Work within an iteration gets a `part` of the checkpoint, or is a `step`, whose result is stored. Both are
forgotten when the iteration ends.
Resumed work must therefore ask for the same parts in the same order.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

Outcome = TypeVar("Outcome")

# What JSON can hold, and NumPy arrays. It is stored by reference, so nothing in it may change afterwards.
State = dict[str, Any]


class _Iteration(NamedTuple):
    state: State | None
    parts: dict[str, Checkpoint]
    n_asked: Counter[str]


class Checkpoint:
    """Resumes from a `snapshot`, and calls `on_keep` when there is more to save. Its parts may be used on threads."""

    def __init__(self, snapshot: State | None = None, on_keep: Callable[[], None] | None = None) -> None:
        self._on_keep = on_keep
        snapshot = snapshot or {"state": None, "parts": {}}
        parts = {name: Checkpoint(part, on_keep) for name, part in snapshot["parts"].items()}
        # One attribute, so that neither a signal nor another thread sees a new state with the old parts.
        self._iteration = _Iteration(snapshot["state"], parts, Counter())

    @property
    def active(self) -> bool:
        """Whether states are saved at all. If not, a caller need not build a costly one."""
        return self._on_keep is not None

    @property
    def state(self) -> State | None:
        return self._iteration.state

    @property
    def has_work(self) -> bool:
        """Whether anything was kept, here or in a part."""
        return self.state is not None or any(part.has_work for part in list(self._iteration.parts.values()))

    def keep(self, state: State) -> None:
        if self._on_keep:
            self._iteration = _Iteration(state, {}, Counter())
            self._on_keep()

    def restore(self, snapshot: State) -> None:
        """Take over the work that another checkpoint has kept, perhaps in another process."""
        if self._on_keep:
            self._iteration = Checkpoint(snapshot, self._on_keep)._iteration
            self._on_keep()

    def part(self, name: str) -> Checkpoint:
        """The checkpoint for a piece of work in this iteration. Pieces of the same name are numbered in order."""
        if not self.active:
            return self
        self._iteration.n_asked[name] += 1
        return self._iteration.parts.setdefault(
            f"{name} {self._iteration.n_asked[name]}", Checkpoint(None, self._on_keep)
        )

    def step(
        self,
        name: str,
        work: Callable[[Checkpoint], Outcome],
        pack: Callable[[Outcome], State],
        unpack: Callable[[State], Outcome],
    ) -> Outcome:
        """The outcome of some work, which is not done again if it was done before."""
        part = self.part(name)
        if part.state is not None:
            return unpack(part.state)
        outcome = work(part.part("work"))
        if part.active:
            part.keep(pack(outcome))
        return outcome

    def state_of(self, name: str, work: Callable[[Checkpoint], State]) -> State:
        """A step whose outcome is a state already."""
        return self.step(name, work, lambda state: state, lambda state: state)

    def snapshot(self) -> State:
        iteration = self._iteration
        begun = [
            (name, part)
            for name, part in list(iteration.parts.items())
            if part.state is not None or part._iteration.parts
        ]
        return {"state": iteration.state, "parts": {name: part.snapshot() for name, part in begun}}


NO_CHECKPOINT = Checkpoint()
