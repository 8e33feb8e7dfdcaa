"""`bayes factor`: models compared by their marginal likelihoods, from thermodynamic integration."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

from mlmix.bayes.adequacy.marginal import FEWEST_STEPS, N_SECTIONS, Marginal, PathSection, n_sections
from mlmix.bayes.adequacy.potential import BetaSection, Curve, Pilot, permuted, pilot_cycles
from mlmix.bayes.memory import Extra
from mlmix.bayes.model import BayesianModel
from mlmix.bayes.sampler import Sampler
from mlmix.data.lines import count
from mlmix.errors import InputError, warn
from mlmix.jobs.base.job import Context
from mlmix.jobs.base.options import setting
from mlmix.jobs.bayes.model_comparison import LISTED_BYTES, ComparisonJob, ComparisonOptions, whole_number_within
from mlmix.run.checks import real_number
from mlmix.run.pool import Pool
from mlmix.run.record import Record
from mlmix.run.resources import Resources

# A gap of this many log units between the two directions is worth a warning.
_WIDE_GAP = 10.0
_MOST_STEPS = 10**8
# What summarising a curve takes for each step.
_CURVE_BYTES = 80


@dataclass(frozen=True, kw_only=True, eq=False)
class FactorOptions(ComparisonOptions):
    steps: int
    permute: float | None = setting(omitted_at=None)


class FactorJob(ComparisonJob[FactorOptions]):
    command = "bayes factor"
    options_class = FactorOptions

    def __init__(self, options: FactorOptions, resources: Resources, stack: ExitStack) -> None:
        self.n_steps = whole_number_within(options.steps, FEWEST_STEPS, _MOST_STEPS, "number of steps")
        super().__init__(options, resources, stack)
        self.options = replace(self.options, permute=options.permute or None)

    def _check_models(self, models: Sequence[BayesianModel], options: FactorOptions) -> None:
        if options.permute is not None:
            real_number(options.permute, 0, 1, "--permute")
            if not any(model.potential for model in models):
                raise InputError("The order of columns matters only to a contact potential. Leave out --permute.")

    @property
    def _effort(self) -> str:
        return f"{count(self.n_steps, 'step')} from the prior to the posterior, and as many back"

    def _extra(self) -> Extra:
        """A section of the path stores its steps' positions. With a potential, it also stores each step's gain."""
        n_steps = 2 * self.n_steps // N_SECTIONS  # of a section, with its burn-in
        n_curves = sum(each.model.potential is not None for each in self.samplers.values())
        if not n_curves:
            return Extra(working=2 * 8 * n_steps)
        return Extra(working=2 * LISTED_BYTES * n_steps, kept=(16 * n_curves + _CURVE_BYTES) * self.n_steps)

    def _compare(self, samplers: list[Sampler], pool: Pool, context: Context) -> list[Record]:
        """A model with a potential is chained to the same without it: equation 24 of Rodrigue et al. 2006."""
        plain = [replace(each, model=each.model.without_potential()) for each in samplers]
        distinct = {each.model.text: each for each in plain}
        integrated = marginal_likelihoods([*distinct.values()], self.n_steps, pool, context)
        found = dict(zip(distinct, integrated, strict=True))
        # If all models share one marginal likelihood, its error is in no factor.
        for text, marginal in found.items() if len(found) > 1 else ():
            _warn_of_gap(text, sum(marginal.melting) - sum(marginal.annealing))
        marginals, rows = [found[each.model.text] for each in plain], list[Record]()
        for text, sampler, marginal in zip(self.samplers, samplers, marginals, strict=True):
            row: Record = {name: list(gains) for name, gains in marginal._asdict().items()}
            if sampler.model.potential:
                row["potential"] = self._curve(text, sampler, pool, context).summary()
                row |= {name: [*row[name], row["potential"][name]] for name in Marginal._fields}
                _warn_of_gap(text, row["potential"]["melting"] - row["potential"]["annealing"])
            rows.append(row)
        totals = [Marginal(row["annealing"], row["melting"]).log_likelihood for row in rows]
        errors = [row["potential"]["error"] if "potential" in row else 0.0 for row in rows]
        for place, marginal in enumerate(marginals):
            unshared = 0.0 if marginal is marginals[0] else math.hypot(marginal.error, marginals[0].error)
            rows[place] = {
                "log_bayes_factor": totals[place] - totals[0],
                "error": math.hypot(unshared, errors[place], errors[0]) if place else 0.0,
                "log_marginal_likelihood": totals[place],
                "marginal_error": math.hypot(marginal.error, errors[place]),
                **rows[place],
            }
        return rows

    def _curve(self, text: str, sampler: Sampler, pool: Pool, context: Context) -> Curve:
        """The marginal likelihood along the strength of a model's potential."""
        seed, progress, checkpoint = context.seed, context.progress, context.checkpoint
        sampler = permuted(sampler, self.options.permute or 0, seed)
        place = list(self.samplers).index(text)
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


def marginal_likelihoods(samplers: list[Sampler], n_steps: int, pool: Pool, context: Context) -> list[Marginal]:
    """Integrates from the prior to the posterior and back, for models without a potential."""
    tasks = {
        f"{place}/{index}/{melting}": PathSection(sampler, context.seed, index, melting, n_steps // N_SECTIONS)
        for place, sampler in enumerate(samplers)
        for index in range(n_sections(sampler.model))
        for melting in (False, True)
    }
    works = iter(pool.run("Integrating", tasks, context.progress, context.checkpoint))
    marginals = []
    for sampler in samplers:
        pairs = [(next(works)["work"], -next(works)["work"]) for _ in range(n_sections(sampler.model))]
        marginals.append(Marginal([pair[0] for pair in pairs], [pair[1] for pair in pairs]))
    return marginals


def _warn_of_gap(model: str, gap: float) -> None:
    if abs(gap) > _WIDE_GAP:
        warn(f"Under {model}, the two directions differ by {abs(gap):.0f}. More --steps would lower its error.")
