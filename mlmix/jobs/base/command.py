"""The life cycle of a job under a prefix: check the prefix, run or resume, write the files, and sum up."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Generic

from mlmix.data.lines import list_names
from mlmix.errors import InputError, warn
from mlmix.jobs.base.job import Context, Job, ResultT
from mlmix.jobs.base.journal import Journal
from mlmix.jobs.base.result import Summary
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.prefix import LOG, RECORD, Prefix, Unfinished
from mlmix.run.progress import ProgressUpdate
from mlmix.run.record import Record


class Command(Generic[ResultT]):
    """With `force`, whatever the prefix holds is replaced. With `refresh`, it is replaced unless it is this run."""

    def __init__(
        self, job: Job[Any, Any, ResultT], prefix: str, journal: Journal, *, force: bool, refresh: bool
    ) -> None:
        if force and refresh:
            raise InputError("--force always starts again, while --refresh keeps the same run. Drop one of them.")
        job.check_prefix(prefix)
        self._job, self._journal, self._force, self._refresh = job, journal, force, refresh
        self._suffixes = job.suffixes()
        self._listed = [*self._suffixes, *job.growing_suffixes()]
        self._outputs = [*self._listed, LOG] if job.keeps_log else self._listed
        inputs = [*(path for _, path in job.options.input_paths()), *job.other_inputs()]
        self._claimed = [*self._outputs, *job.interim_suffixes()]
        self._files = Prefix(prefix, self._claimed, inputs)
        if job.replaces_its_own and {run["command"] for run in self._files.earlier_runs()} == {job.command}:
            self._refresh = not force
        self._record: Record = {}
        self._result: ResultT | None = None

    def refuse_another_run(self) -> None:
        """Refuse a prefix that holds another run, as `carry_out` would, and write nothing."""
        request = self._job.request
        self._job.look_at(self._files, force=self._force, refresh=self._refresh)
        if not (self._force or self._refresh):
            finished = self._files.finished_run(request)
            if not finished or request.changes(finished):
                self._files.unfinished_run(request)

    def carry_out(self) -> None:
        job, files = self._job, self._files
        with files.locked():
            job.look_at(files, force=self._force, refresh=self._refresh)
            starts_again = self._force or (self._refresh and not self._holds_this_run())
            finished = None if starts_again else files.finished_run(job.request)
            if finished and not job.request.changes(finished) and not job.goes_on(finished, files):
                summary = self._complete(finished)
                if self._refresh:
                    files.date_after_inputs([*self._record["files"], *self._suffixes, RECORD])
            else:
                summary = self._run(starts_again, finished)
                if starts_again:
                    self._warn_of_stale_files()
        self._journal.summary(
            summary._replace(values=[*summary.values, files.listing([*self._listed, *job.folders()])])
        )

    def result(self) -> ResultT:
        """The result of the run that was carried out. If the run had finished earlier, it is read from its files."""
        if self._result is None:
            with self._reading_record():
                self._result = self._job.restore(self._record, self._files, [])
        return self._result

    def _holds_this_run(self) -> bool:
        """Whether the prefix has this very run, undamaged, either finished or ready to resume."""
        job = self._job
        try:
            if finished := self._files.finished_run(job.request):
                with self._reading_record():
                    job.summary(finished)
                if job.request.changes(finished) or job.goes_on(finished, self._files):
                    self._stored_work(finished)
            return bool(finished or self._files.unfinished_run(job.request))
        except InputError:
            return False

    def _run(self, starts_again: bool, finished: Record | None) -> Summary:
        job, files, journal, request = self._job, self._files, self._journal, self._job.request
        # Memory is planned before the checkpoint is loaded, or the results in it would be counted twice.
        plan = job.plan()
        resumed = None if starts_again else self._stored_work(finished)
        changes = request.changes(resumed.run) if resumed else {}
        outdated = [RECORD, *(s for s in self._claimed if s not in (LOG, *job.lasting_suffixes()))] if changes else []
        # The seed is drawn here, so that the checkpoint and the log of a run that fails tell how to repeat it.
        seed = job.choose_seed(resumed.run["seed"] if resumed and resumed.run["seed"] is not None else request.seed)
        replaces = self._force or self._refresh
        with files.running(request.record(seed, {}), self._claimed, resumed, replaces, outdated) as saved:
            if job.keeps_log:
                lines = job.describe(plan) or [job.command]
                if seed is not None:
                    lines[-1] += f"; seed: {seed}"
                journal.begin(job.command, files, resumed, self._force, lines, changes)
            try:
                with journal.progress() as progress:
                    self._result = job.run(plan, Context(seed, progress, saved.root, files, saved.save))
            except KeyboardInterrupt:
                journal.farewell += job.interrupted(files, journal.best)
                raise
            self._record = request.record(seed, job.record(self._result))
            files.remove(job.interim_suffixes())
            self._write(self._result, self._suffixes, self._outputs)
        return job.summary(self._record)

    def _stored_work(self, finished: Record | None) -> Unfinished | None:
        """The run that the prefix holds, with as much of its work as this one can use."""
        job, request = self._job, self._job.request
        stored = self._files.unfinished_run(request)
        if finished and request.changes(finished):
            # A checkpoint beside the record has no more work: a run removes the record before it does any.
            with self._reading_record():
                stored = Unfinished(finished, job.reopen(finished, self._files))
        elif finished and not stored:
            stored = Unfinished(finished, Checkpoint().snapshot())
        return stored._replace(snapshot=job.still_valid(stored)) if stored and request.changes(stored.run) else stored

    def _warn_of_stale_files(self) -> None:
        """Without its record, an earlier run's files cannot be told from the user's own, so they were not removed."""
        others = [suffix for suffix in self._job.optional_suffixes() if suffix not in self._outputs]
        if stale := [str(path) for path in self._files.existing_but_inputs(others)]:
            warn(f"This run did not write {list_names(stale)}. If an earlier run did, remove them.")

    def _complete(self, record: Record) -> Summary:
        """Add to a finished run the files that it lacks."""
        job, files = self._job, self._files
        self._record = record
        lacking = job.to_write(files.lacking(record, self._suffixes, force=self._refresh))
        with self._reading_record():
            summary = job.summary(record)
            if lacking:
                self._result = job.restore(record, files, lacking)
        self._journal.note(f"{files.path(RECORD)} holds this run, already finished. Use --force to run it again.")
        files.drop_checkpoint(job.request, record)
        if self._result is not None:
            self._write(self._result, lacking, lacking)
        return summary

    def _write(self, result: ResultT, suffixes: Sequence[str], listed: Sequence[str]) -> None:
        """Write these files, and then the record, which lists those in `listed` too."""
        files = self._files
        with self._job.writing(files), self._journal.progress() as progress:
            texts = self._job.texts(result, self._record, self._journal.warnings)
            for suffix in suffixes:
                progress(ProgressUpdate(f"Writing {files.path(suffix)}"))
                files.write(suffix, texts(suffix))
            files.finish(self._record, listed)

    @contextmanager
    def _reading_record(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError):
            raise self._files.damaged() from None
