"""Runs a job for a Python function, as cli/running.py does for the command line."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from mlmix.errors import InputError
from mlmix.jobs.base.command import Command
from mlmix.jobs.base.job import Job, ResultT
from mlmix.jobs.base.journal import Journal
from mlmix.run.progress import silent


def call_job(job_class: type[Job[Any, Any, ResultT]], given: Mapping[str, Any]) -> ResultT:
    """`given` has all the parameters of the function. Those that are not taken here are the job's."""
    options = dict(given)
    prefix, force, refresh = (options.pop(name) for name in ("prefix", "force", "refresh"))
    progress = options.pop("progress", None)
    if progress is not None and not callable(progress):
        raise InputError(f"progress is {progress!r}. Give a function that takes one update, such as print.")
    options["report"] = prefix is not None and options.get("report", False)
    if prefix is None:
        asked = {"force": force, "refresh": refresh} | {
            name: options[name] for name in job_class.options_class.outputs()
        }
        if needing := next((name for name, value in asked.items() if value), None):
            raise InputError(f"{needing} concerns files, and none are written without a prefix. Give one.")
        with job_class.opened(options) as job:
            return job.run_in_memory(progress or silent)
    journal = Journal(progress or silent)
    with journal.watching(), job_class.opened(options) as job:
        command = Command(job, os.fspath(prefix), journal, force=force, refresh=refresh)
        command.carry_out()
        return command.result()
