"""Guesses from the pace of a run's updates how long its stage has left."""

from __future__ import annotations

from mlmix.run.progress import ProgressUpdate

# A pace is trusted once it has been watched this long, and a wait is mentioned if it is at least this long.
_WATCHED_SECONDS, _WORTH_SAYING = 5.0, 10.0


class Forecast:
    """The pace is measured from a stage's first update, so work that a resumed run had done before does not count."""

    def __init__(self) -> None:
        self._work = self._label = ""
        self._first = self._last = 0.0, 0.0  # the time, and how much was done by then
        self._end: float | None = None

    def note(self, update: ProgressUpdate, now: float) -> None:
        work, done, total, self._label = update.stage, float(update.done or 0), float(update.total or 0), "this stage"
        if update.share is not None and update.total:
            done, total = update.share, 1.0
        elif update.share is not None:
            work, done, total, self._label = "", update.share, 1.0, "the first climb"
        if work != self._work or done < self._last[1]:
            self._work, self._first, self._last, self._end = work, (now, done), (now, done), None
        elif total and done > self._last[1]:
            self._last, (since, done_before) = (now, done), self._first
            if now - since >= _WATCHED_SECONDS:
                self._end = now + (total - done) * (now - since) / (done - done_before)

    def words(self, now: float) -> str:
        """Return a phrase to follow an update, or nothing if the time is short, unknown or already past."""
        end = self._end
        if end is None or end - now < _WORTH_SAYING:
            return ""
        return f"; about {_roughly(end - now)} left in {self._label}"


def _roughly(seconds: float) -> str:
    if seconds < 85:
        return f"{round(seconds, -1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"
