"""What `bayes cv` and `bayes factor` share: several models on one alignment, of which the first is the reference."""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TypeVar

from mlmix.bayes.class_count import counted
from mlmix.bayes.memory import Extra, plan_chains
from mlmix.bayes.model import BayesianModel
from mlmix.bayes.prior_settings import read_settings
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.sources import sources_of
from mlmix.bayes.strings import parse_bayesian
from mlmix.bayes.topology import with_topology
from mlmix.data.lines import count
from mlmix.data.text import FilePath
from mlmix.errors import InputError
from mlmix.jobs.base.job import Context, Job, Texts, lazily
from mlmix.jobs.base.options import MODEL, not_a_setting
from mlmix.jobs.bayes.adequacy_results import ModelComparison
from mlmix.jobs.bayes.samplers import SamplerOptions, contact_lines, digests_of, files_read, outgroup_of
from mlmix.models.terms import split_outside_braces
from mlmix.run.checks import whole_number
from mlmix.run.pool import Pool
from mlmix.run.prefix import Prefix
from mlmix.run.record import Record
from mlmix.run.resources import Resources

# What a number takes in a list and in the arrays that are made from that.
LISTED_BYTES = 48


@dataclass(frozen=True, kw_only=True, eq=False)
class ComparisonOptions(SamplerOptions):
    models: str | Iterable[FilePath] = not_a_setting(MODEL)


ComparisonOptionsT = TypeVar("ComparisonOptionsT", bound=ComparisonOptions)


def whole_number_within(value: int, least: int, most: int, name: str) -> int:
    if whole_number(value, least, name) > most:
        raise InputError(f"The {name} is {value}. Give at most {most:,}.")
    return int(value)


class ComparisonJob(Job[ComparisonOptionsT, Pool, ModelComparison]):
    result_class = ModelComparison

    def __init__(self, options: ComparisonOptionsT, resources: Resources, stack: ExitStack) -> None:
        listed = split_outside_braces(options.models, ",") if isinstance(options.models, str) else options.models
        texts = [os.fspath(text).strip() for text in listed]
        if "" in texts or len(texts) < 2:
            raise InputError("Give two models or more, with the reference first, as in -m GTR+G4,CAT.")
        options = replace(options, prior=read_settings(options.prior))
        models = [parse_bayesian(text, options.priors) for text in texts]
        self._check_models(models, options)
        spellings: dict[str, str] = {}
        for text, model in zip(texts, models, strict=True):
            if model.text in spellings:
                raise InputError(f"{spellings[model.text]} and {text} are the same model. List it once.")
            spellings[model.text] = text
        self.samplers = dict(zip(texts, options.load_samplers(models), strict=True))  # by the user's spelling
        self.alignment = self.samplers[texts[0]].alignment
        super().__init__(replace(options, outgroup=outgroup_of(self.samplers.values())), resources, stack)

    @abstractmethod
    def _check_models(self, models: Sequence[BayesianModel], options: ComparisonOptionsT) -> None:
        """Refuse models that this comparison cannot take, before the data are read."""

    @property
    @abstractmethod
    def _effort(self) -> str:
        """The amount of work, in words."""

    @abstractmethod
    def _extra(self) -> Extra:
        """The memory that the comparison needs besides its chains."""

    @abstractmethod
    def _compare(self, samplers: list[Sampler], pool: Pool, context: Context) -> list[Record]:
        """A row for each model."""

    def plan(self) -> Pool:
        pool = plan_chains(list(self.samplers.values()), self.resources.threads, self.resources, self._extra()).pool
        pool.check()
        return pool

    def describe(self, plan: Pool) -> list[str]:
        data = f"{count(self.alignment.n_taxa, 'taxon', 'taxa')} and {count(self.alignment.n_sites, 'site')}"
        work = f"{count(len(self.samplers), 'model')} on {data}: {self._effort}"
        return [*contact_lines(*self.samplers.values()), work]

    def run(self, plan: Pool, context: Context) -> ModelComparison:
        seed, progress, checkpoint = context.seed, context.progress, context.checkpoint
        with plan.connected() as pool:
            samplers = [counted(each, seed, pool, progress, checkpoint) for each in self.samplers.values()]
            samplers = with_topology(samplers, seed, pool, progress, checkpoint)
            rows = self._compare(samplers, pool, context)
        for row, sampler in zip(rows, samplers, strict=True):
            if sampler.model.n_classes:
                row["fixed_classes"] = sampler.model.n_classes
        models = [{"model": text, **row} for text, row in zip(self.samplers, rows, strict=True)]
        return ModelComparison(seed, self.alignment.n_taxa, self.alignment.n_sites, models)

    @property
    def model_name(self) -> str:
        return ",".join(sampler.model.text for sampler in self.samplers.values())

    def digests(self) -> dict[str, str]:
        return digests_of(*self.samplers.values())

    def other_inputs(self) -> Iterable[str]:
        return files_read(self.options, *self.samplers.values())

    def suffixes(self) -> list[str]:
        if not self.options.report:
            return []
        return [".html", ".models.svg"] if self.options.structure is None else [".html", ".models.svg", ".beta.svg"]

    def texts(self, result: ModelComparison, record: Record, notes: Sequence[str]) -> Texts:
        def report() -> Mapping[str, str]:
            from mlmix.report.adequacy_pages import comparison_report

            sources = [sources_of(each.model) for each in self.samplers.values()]
            return comparison_report(record, self.title, sources, contact_lines(*self.samplers.values()))

        return lazily({}, report)

    def restore(self, record: Record, files: Prefix, lacking: Sequence[str]) -> ModelComparison:
        return ModelComparison._from_record(record)
