"""Comparing Bayesian models, by cross-validation or by Bayes factors."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mlmix.bayes.adequacy.crossvalidation import Fold, burn_in_of, held_out, log_mean, n_copies
from mlmix.bayes.adequacy.marginal import FEWEST_STEPS, N_SECTIONS, Marginal, PathSection, n_sections
from mlmix.bayes.adequacy.potential import BetaSection, Curve, Pilot, permuted, pilot_cycles
from mlmix.bayes.class_count import counted
from mlmix.bayes.memory import Extra, chain_bytes, plan_chains
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.strings import parse_bayesian
from mlmix.bayes.topology import with_topology
from mlmix.data.lines import count
from mlmix.data.sources import AlignmentSource, Reading
from mlmix.errors import InputError, warn
from mlmix.jobs.sampling import Given, load_samplers, outgroup_option
from mlmix.models.terms import split_outside_braces
from mlmix.run.checkpoint import Checkpoint
from mlmix.run.checks import check_seed, real_number, whole_number
from mlmix.run.pool import Pool
from mlmix.run.progress import Progress
from mlmix.run.record import Record, Request
from mlmix.run.resources import Resources

# A gap of so many nats between the directions, or a drift of so many standard errors, is worth a warning.
_WIDE_GAP, _CLEAR_DRIFT = 10.0, 4.0
_MOST_REPEATS, _MOST_STEPS = 1000, 10**8
# What a number takes in a list and in the arrays made from that, and what summarising a curve takes for each step.
_LISTED_BYTES, _CURVE_BYTES = 48, 80


def load_models(
    alignment: AlignmentSource, models: str, priors: str, given: Given, reading: Reading, *, by_site: bool = False
) -> dict[str, Sampler]:
    """By the user's spelling. `by_site` is for a comparison that scores sites apart."""
    texts, spellings = [text.strip() for text in split_outside_braces(models, ",")], dict[str, str]()
    if "" in texts or len(texts) < 2:
        raise InputError("Give two models or more, with the reference first, as in -m GTR+G4,CAT.")
    parsed = [parse_bayesian(text, priors) for text in texts]
    if by_site and (given.structure is not None or any(model.potential for model in parsed)):
        raise InputError(
            "A contact potential ties the test sites to the others, so they cannot be scored apart. "
            "Use `mlmix bayes factor`, or leave out the potential and --structure."
        )
    for text, model in zip(texts, parsed, strict=True):
        if model.text in spellings:
            raise InputError(f"{spellings[model.text]} and {text} are the same model. List it once.")
        spellings[model.text] = text
    return dict(zip(texts, load_samplers(alignment, parsed, given, False, reading), strict=True))


def _warn_of_gap(model: str, gap: float) -> None:
    if abs(gap) > _WIDE_GAP:
        warn(f"Under {model}, the two directions differ by {abs(gap):.0f}. More --steps would lower its error.")


def _within(value: int, least: int, most: int, name: str) -> int:
    if whole_number(value, least, name) > most:
        raise InputError(f"The {name} is {value}. Give at most {most:,}.")
    return int(value)


@dataclass(frozen=True, eq=False)
class ComparisonJob(ABC):
    command: ClassVar[str]
    samplers: dict[str, Sampler]  # the reference first
    priors: str
    seed: int | None
    resources: Resources

    def __post_init__(self) -> None:
        check_seed(self.seed)

    @property
    @abstractmethod
    def options(self) -> Record: ...

    @property
    @abstractmethod
    def effort(self) -> str:
        """In words."""

    @abstractmethod
    def _extra(self) -> Extra: ...

    @abstractmethod
    def _compare(
        self, samplers: list[Sampler], seed: int, pool: Pool, progress: Progress, checkpoint: Checkpoint
    ) -> list[Record]:
        """A row for each model."""

    def request(self, inputs: dict[str, str]) -> Request:
        models = ",".join(sampler.model.text for sampler in self.samplers.values())
        options = {"priors": self.priors, **self.options, **outgroup_option(self.samplers.values())}
        return Request(self.command, models, self.seed, inputs, options)

    def pool(self) -> Pool:
        return plan_chains(list(self.samplers.values()), self.resources.threads, self.resources, self._extra()).pool

    def run(self, seed: int, pool: Pool, progress: Progress, checkpoint: Checkpoint) -> Record:
        with pool.connected() as pool:
            samplers = [counted(each, seed, pool, progress, checkpoint) for each in self.samplers.values()]
            samplers = with_topology(samplers, seed, pool, progress, checkpoint)
            rows = self._compare(samplers, seed, pool, progress, checkpoint)
        for row, sampler in zip(rows, samplers, strict=True):
            row |= {"fixed_classes": sampler.model.n_classes} if sampler.model.n_classes else {}
        models = [{"model": text, **row} for text, row in zip(self.samplers, rows, strict=True)]
        return {"n_taxa": samplers[0].alignment.n_taxa, "n_sites": samplers[0].alignment.n_sites, "models": models}


@dataclass(frozen=True, eq=False)
class CrossValidationJob(ComparisonJob):
    command: ClassVar[str] = "bayes cv"
    n_folds: int
    n_repeats: int
    n_cycles: int

    def __post_init__(self) -> None:
        super().__post_init__()
        _within(self.n_folds, 2, next(iter(self.samplers.values())).alignment.n_sites, "number of folds")
        _within(self.n_repeats, 2, _MOST_REPEATS, "number of repeats")
        whole_number(self.n_cycles, 4, "number of cycles")

    @property
    def options(self) -> Record:
        return {"folds": self.n_folds, "repeats": self.n_repeats, "cycles": self.n_cycles}

    @property
    def effort(self) -> str:
        return f"{self.n_repeats} test sets of 1/{self.n_folds} of the sites, {count(self.n_cycles, 'cycle')} for each"

    def _extra(self) -> Extra:
        """A task has a second chain, on copies of its test sites. Its scores are a list, and later an array."""
        samplers = self.samplers.values()
        scoring = max(chain_bytes(each) * (n_copies(each.model) - 1) // self.n_folds for each in samplers)
        n_test_sites = max(each.alignment.n_sites for each in samplers) // self.n_folds
        kept = len(samplers) * self.n_repeats * 8 * (self.n_cycles + n_test_sites)
        return Extra(working=scoring + _LISTED_BYTES * self.n_cycles, kept=kept)

    def _compare(
        self, samplers: list[Sampler], seed: int, pool: Pool, progress: Progress, checkpoint: Checkpoint
    ) -> list[Record]:
        n_sites, n = samplers[0].alignment.n_sites, self.n_repeats
        tasks = {
            f"{place}/{repeat}": Fold(
                sampler, held_out(n_sites, self.n_folds, repeat, seed), seed, repeat, self.n_cycles
            )
            for place, sampler in enumerate(samplers)
            for repeat in range(n)
        }
        traces = [outcome["scores"] for outcome in pool.run("Cross-validating", tasks, progress, checkpoint)]
        totals, half = np.reshape([log_mean(trace) for trace in traces], (-1, n)), len(traces[0]) // 2
        drifts = np.reshape([trace[half:].mean() - trace[:half].mean() for trace in traces], (-1, n))
        for text, drift in zip(self.samplers, drifts, strict=True):
            if abs(drift.mean()) > max(_CLEAR_DRIFT * drift.std(ddof=1) / math.sqrt(n), 1):
                warn(
                    f"Under {text}, scores still drift by {drift.mean():+.1f} after the burn-in of "
                    f"{count(burn_in_of(self.n_cycles), 'cycle')}. Give more --cycles."
                )
        return [
            {
                "score": float(scores.mean()),
                "error": float(scores.std(ddof=1) / math.sqrt(n)),
                "sd": float(scores.std(ddof=1)),
                "log_likelihoods": own.tolist(),
            }
            for own, scores in zip(totals, totals - totals[0], strict=True)
        ]


@dataclass(frozen=True, eq=False)
class FactorJob(ComparisonJob):
    command: ClassVar[str] = "bayes factor"
    n_steps: int
    permuted: float | None = None  # the share of the columns

    def __post_init__(self) -> None:
        super().__post_init__()
        _within(self.n_steps, FEWEST_STEPS, _MOST_STEPS, "number of steps")
        if self.permuted is not None:
            real_number(self.permuted, 0, 1, "--permute")
            if not any(each.model.potential for each in self.samplers.values()):
                raise InputError("The order of columns matters only to a contact potential. Leave out --permute.")

    @property
    def options(self) -> Record:
        return {"steps": self.n_steps} | ({"permute": self.permuted} if self.permuted else {})

    @property
    def effort(self) -> str:
        return f"{count(self.n_steps, 'step')} from the prior to the posterior, and as many back"

    def _extra(self) -> Extra:
        """A section has the places of its steps. Along beta it lists their gains, and all of those make a curve."""
        n_steps = 2 * self.n_steps // N_SECTIONS  # of a section, with its burn-in
        n_curves = sum(each.model.potential is not None for each in self.samplers.values())
        if not n_curves:
            return Extra(working=2 * 8 * n_steps)
        return Extra(working=2 * _LISTED_BYTES * n_steps, kept=(16 * n_curves + _CURVE_BYTES) * self.n_steps)

    def _compare(
        self, samplers: list[Sampler], seed: int, pool: Pool, progress: Progress, checkpoint: Checkpoint
    ) -> list[Record]:
        """A model with a potential is chained to the same without it: equation 24 of Rodrigue et al. 2006."""
        plain = [replace(each, model=each.model.without_potential()) for each in samplers]
        distinct = {each.model.text: each for each in plain}
        found = dict(
            zip(distinct, self._marginals([*distinct.values()], seed, pool, progress, checkpoint), strict=True)
        )
        # If all models share one, its error is in no factor.
        for text, marginal in found.items() if len(found) > 1 else ():
            _warn_of_gap(text, sum(marginal.melting) - sum(marginal.annealing))
        marginals, rows = [found[each.model.text] for each in plain], list[Record]()
        for text, sampler, marginal in zip(self.samplers, samplers, marginals, strict=True):
            row: Record = {name: list(gains) for name, gains in marginal._asdict().items()}
            if sampler.model.potential:
                row["potential"] = self._curve(text, sampler, seed, pool, progress, checkpoint).summary()
                row |= {name: [*row[name], row["potential"][name]] for name in Marginal._fields}
                _warn_of_gap(text, row["potential"]["melting"] - row["potential"]["annealing"])
            rows.append(row)
        totals = [Marginal(row["annealing"], row["melting"]).log_likelihood for row in rows]
        errors = [row["potential"]["error"] if "potential" in row else 0.0 for row in rows]
        for place, marginal in enumerate(marginals):
            unshared = math.hypot(marginal.error, marginals[0].error) * (marginal is not marginals[0])
            rows[place] = {
                "log_bayes_factor": totals[place] - totals[0],
                "error": math.hypot(unshared, errors[place], errors[0]) if place else 0.0,
                "log_marginal_likelihood": totals[place],
                "marginal_error": math.hypot(marginal.error, errors[place]),
                **rows[place],
            }
        return rows

    def _marginals(
        self, samplers: list[Sampler], seed: int, pool: Pool, progress: Progress, checkpoint: Checkpoint
    ) -> list[Marginal]:
        tasks = {
            f"{place}/{index}/{melting}": PathSection(sampler, seed, index, melting, self.n_steps // N_SECTIONS)
            for place, sampler in enumerate(samplers)
            for index in range(n_sections(sampler.model))
            for melting in (False, True)
        }
        works, marginals = iter(pool.run("Integrating", tasks, progress, checkpoint)), []
        for sampler in samplers:
            pairs = [(next(works)["work"], -next(works)["work"]) for _ in range(n_sections(sampler.model))]
            marginals.append(Marginal([pair[0] for pair in pairs], [pair[1] for pair in pairs]))
        return marginals

    def _curve(
        self, text: str, sampler: Sampler, seed: int, pool: Pool, progress: Progress, checkpoint: Checkpoint
    ) -> Curve:
        sampler, place = permuted(sampler, self.permuted or 0, seed), list(self.samplers).index(text)
        pilot = {f"{place}/pilot": Pilot(sampler, seed, pilot_cycles(self.n_steps))}
        ends = pool.run(f"Finding the range of beta under {text}", pilot, progress, checkpoint)[0]["ends"]
        tasks = {
            f"{place}/beta/{index}/{melting}": BetaSection(
                sampler, seed, ends, index, melting, self.n_steps // N_SECTIONS
            )
            for index in range(N_SECTIONS)
            for melting in (False, True)
        }
        curve = Curve.of(ends, pool.run("Integrating along beta", tasks, progress, checkpoint), sampler.model)
        if curve.is_cut_short:
            warn(f"Under {text}, beta may reach beyond its path, and the factor be too low. Give more --steps.")
        return curve
