"""The time that a run is given."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

# The longest that a task runs before it hands back its work, where a run has to keep to a deadline.
LONGEST_TASK_SECONDS = 30.0


class OutOfTime(Exception):
    """The deadline has passed. The message says what the run was doing, as in "counting classes"."""


@dataclass(frozen=True)
class Deadline:
    moment: float = math.inf  # on this process's monotonic clock

    @staticmethod
    def after(seconds: float) -> Deadline:
        return Deadline(time.monotonic() + seconds)

    @property
    def seconds_left(self) -> float:
        """Negative once the deadline has passed."""
        return self.moment - time.monotonic()

    @property
    def has_passed(self) -> bool:
        return self.seconds_left <= 0


NO_DEADLINE = Deadline()
