"""The course that every command takes: check the prefix, run or resume, write the files, summarise."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext

from mlmix.cli.reporter import Reporter
from mlmix.data.text import stem_of
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.checks import given_or_drawn
from mlmix.run.prefix import LOG, RECORD, Prefix, Unfinished, default_prefix
from mlmix.run.progress import Progress, Update
from mlmix.run.record import Record, Request

# From a suffix to that file's text.
Texts = Callable[[str], Iterable[str]]


def title_of(paths: Sequence[str]) -> str:
    return stem_of(paths[0]) + f" and {len(paths) - 1} more" * (len(paths) > 1)


class Course(ABC):
    """`suffixes` are those of the files that are written from the results, and `growing` those that the work writes.

    The first input names the default prefix.
    """

    is_random = True
    keeps_log = True

    def __init__(
        self,
        request: Request,
        suffixes: Sequence[str],
        inputs: Sequence[str],
        prefix: str | None,
        reporter: Reporter,
        growing: Sequence[str] = (),
    ) -> None:
        self.request, self.suffixes, self.reporter = request, suffixes, reporter
        self._listed = [*suffixes, *growing]
        self._outputs = [*self._listed, *[LOG] * self.keeps_log]
        text = default_prefix(inputs[0], request.command) if prefix is None else prefix
        self.files = Prefix(text, self._outputs, inputs)

    def goes_on(self, record: Record) -> bool:
        """Whether a finished run is to be taken further."""
        return False

    def writing(self) -> AbstractContextManager[None]:
        """The context in which the results are written."""
        return nullcontext()

    def plan(self) -> list[str]:
        """What a run will do, in lines. It may still be refused here, with nothing written."""
        return []

    @abstractmethod
    def work(self, run: Record, progress: Progress, checkpoint: Checkpoint) -> Record:
        """The results to add to the run's record, which has its seed."""

    def to_write(self, lacking: Sequence[str]) -> Sequence[str]:
        """The files to write for a finished run that lacks these."""
        return lacking

    def prepare_for_files(self, record: Record) -> None:  # noqa: B027
        """Load what the files that a finished run lacks need besides its record."""

    @abstractmethod
    def texts(self, record: Record, suffixes: Sequence[str]) -> Texts:
        """For these files, which are none or some if the run finished earlier."""

    @abstractmethod
    def summary(self, record: Record) -> Iterable[tuple[str, object]]:
        """Named values. A table may be printed before them."""

    def carry_out(self, force: bool) -> None:
        with self.files.locked():
            record = None if force else self.files.finished_run(self.request)
            if record and not self.goes_on(record):
                self._complete(record)
            else:
                record = self._run(force, record)
        self.reporter.summary([*self.summary(record), self.files.listing(self._listed)])

    def _run(self, force: bool, finished: Record | None) -> Record:
        request, files = self.request, self.files
        # The plan comes first, or the results in a checkpoint would count both as held and as still to come.
        lines = self.plan()
        resumed = None if force else files.unfinished_run(request)
        if finished and not resumed:
            resumed = Unfinished(finished, Checkpoint().snapshot())
        seed = resumed.run["seed"] if resumed else request.seed
        # Drawn here, so that the checkpoint and the log of a run that fails tell how to repeat it.
        run = request.record(seed := given_or_drawn(seed) if self.is_random else seed, {})
        with files.running(run, self._outputs, resumed, force) as checkpoint:
            if self.keeps_log:
                lines[-1] += f"; seed: {seed}" * (seed is not None)
                self.reporter.begin(request.command, files, resumed, force, lines)
            with self.reporter.progress() as progress:
                record = request.record(seed, self.work(run, progress, checkpoint))
            with self.writing():
                self._write(self.texts(record, self.suffixes), self.suffixes)
                files.finish(record, self._outputs)
        return record

    def _complete(self, record: Record) -> None:
        """Add to a finished run the files that it lacks."""
        lacking = self.to_write(self.files.lacking(record, self.suffixes))
        if lacking:
            self.prepare_for_files(record)
        try:
            texts = self.texts(record, lacking)
        except (KeyError, IndexError, TypeError, ValueError):
            raise self.files.damaged() from None
        self.reporter.already_finished(self.files.path(RECORD))
        self.files.drop_checkpoint(record)
        if lacking:
            with self.writing():
                self._write(texts, lacking)
                self.files.finish(record, lacking)

    def _write(self, texts: Texts, suffixes: Sequence[str]) -> None:
        with self.reporter.progress() as progress:
            for suffix in suffixes:
                progress(Update(f"Writing {self.files.path(suffix)}"))
                self.files.write(suffix, texts(suffix))
