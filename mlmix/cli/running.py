"""Runs a job for the command line."""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum
from typing import Any

from mlmix.cli.reporter import Reporter
from mlmix.jobs.base.command import Command
from mlmix.jobs.base.job import Job
from mlmix.jobs.base.result import Summary


def run_job(job_class: type[Job[Any, Any, Any]], given: Mapping[str, Any]) -> None:
    """`given` has all the parameters of the command's function. Those that are not taken here are the job's."""
    options = {name: value.value if isinstance(value, Enum) else value for name, value in given.items()}
    if (context := options.pop("context", None)) and context.get_parameter_source("model").name == "DEFAULT":
        options["model"] = None  # so that a partition file's models can apply
    options["report"] = not options.pop("no_report")
    prefix, force, refresh = (options.pop(name) for name in ("prefix", "force", "refresh"))
    dry_run = options.pop("dry_run", False)
    reporter = Reporter(options.pop("quiet") and not dry_run)
    with reporter.watching(), job_class.opened(options) as job:
        command = Command(job, job.default_prefix if prefix is None else prefix, reporter, force=force, refresh=refresh)
        if dry_run:
            command.refuse_another_run()
            reporter.summary(Summary(job.forecast(job.plan())))
        else:
            command.carry_out()
