"""The exception and the warning that mlmix addresses to its users."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The warnings module has one state for all threads, and a Dask worker runs several tasks at once.
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_observer: ContextVar[Callable[[str], None] | None] = ContextVar("observer", default=None)


class InputError(ValueError):
    """Input that mlmix cannot use. The message names the cause and the cure."""


class InputWarning(UserWarning):
    """Input that mlmix used after an adjustment that the user should know about."""


def warn(message: str) -> None:
    if (collected := _collected.get()) is None:
        if observer := _observer.get():
            observer(message)
        warnings.warn(message, InputWarning, stacklevel=2)
    else:
        collected.append(message)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """What this thread would warn of goes to a list."""
    token = _collected.set(collected := list[str]())
    try:
        yield collected
    finally:
        _collected.reset(token)


@contextmanager
def observing_warnings(observer: Callable[[str], None]) -> Iterator[None]:
    """This thread's warnings are issued as usual, and also passed to the observer."""
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)
