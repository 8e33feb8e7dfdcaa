"""What `infer` and `fit` find before any supports, which is kept whatever replicates are asked for later."""

from __future__ import annotations

from dataclasses import dataclass, replace

from mlmix._types import Floats
from mlmix.data.newick import parse_newick
from mlmix.data.sitefreq import as_written
from mlmix.jobs.trees.exact import FITTED_ARRAYS, pack_estimate, pack_model, unpack_estimate, unpack_model
from mlmix.jobs.trees.learning import with_learnt_model
from mlmix.jobs.trees.problem import Problem
from mlmix.jobs.trees.ranking import Ranking
from mlmix.jobs.trees.result import origin_of
from mlmix.likelihood.binary_tree import from_binary, to_binary
from mlmix.likelihood.sites import summarize_sites
from mlmix.models.partitioned import AnyModel, only
from mlmix.models.pmsf import without_profiles
from mlmix.models.values import as_profiles
from mlmix.run.checkpoint import State
from mlmix.run.record import Record
from mlmix.search.analysis import Estimate, with_label_weights


@dataclass(frozen=True, eq=False)
class Setup:
    """The problem once `-m auto` has chosen its model, `--learn` has learnt it, or PMSF has found its profiles."""

    problem: Problem
    model: AnyModel  # with the values from which every search and fit starts
    ranking: Ranking | None = None
    written_profiles: Floats | None = None  # those that the run estimated, as their file has them
    origin: Record | None = None  # the record's keys about how the model was chosen

    @staticmethod
    def of(
        problem: Problem,
        ranking: Ranking | None = None,
        written_profiles: Floats | None = None,
        origin: Record | None = None,
    ) -> Setup:
        if ranking:
            problem = problem.under_candidate(ranking.models[0].model)
        if origin and "learning" in origin:
            problem = with_learnt_model(problem, origin["learning"])
        if written_profiles is not None:
            problem = replace(problem, site_profiles=as_profiles(written_profiles))
        return Setup(problem, problem.model_to_fit(), ranking, written_profiles, origin)

    @staticmethod
    def after_guide(problem: Problem, guide: Estimate) -> Setup:
        """The end of PMSF's first phase: each site gets its posterior mean profile under the mixture, on a guide tree.

        The profiles are rounded as in their file, which is all that a finished run keeps of them.
        """
        profiles = as_written(summarize_sites(problem.dataset(), guide.model, guide.tree).profiles)
        return replace(Setup.of(problem, written_profiles=profiles), model=without_profiles(only(guide.model)))


@dataclass(frozen=True, eq=False)
class Basis:
    setup: Setup
    estimate: Estimate
    warnings: tuple[str, ...]  # of the work that found it

    def work(self) -> Record:
        """What a record needs besides its ranking and the file of profiles."""
        problem = self.setup.problem
        return {
            "start_model": pack_model(self.setup.model, problem),
            "estimate": pack_estimate(self.estimate, problem),
            "warnings": list(self.warnings),
        }

    def pack(self) -> State:
        ranking = self.setup.ranking
        ranked = ranking and ranking._record() | {"seed": ranking.seed}
        return self.work() | {"ranking": ranked, "profiles": self.setup.written_profiles, "origin": self.setup.origin}

    @staticmethod
    def unpack(state: State, problem: Problem) -> Basis:
        ranking = state["ranking"] and Ranking._from_record(state["ranking"])
        return _from_work(state, Setup.of(problem, ranking, state["profiles"], state.get("origin")))

    @staticmethod
    def from_record(record: Record, problem: Problem, written_profiles: Floats | None) -> Basis:
        ranking = Ranking._from_record(record["ranking"] | {"seed": record["seed"]}) if "ranking" in record else None
        setup = Setup.of(problem, ranking, written_profiles, origin_of(record))
        return _from_work(record["work"], setup) if "work" in record else _from_text(record, setup)


def _from_work(work: Record, setup: Setup) -> Basis:
    setup = replace(setup, model=unpack_model(work["start_model"], setup.problem))
    return Basis(setup, unpack_estimate(work["estimate"], setup.problem), tuple(work["warnings"]))


def _from_text(record: Record, setup: Setup) -> Basis:
    """Records of version 0.1.0 have the tree and the model only as text, to ten digits."""
    problem, names = setup.problem, setup.problem.alignment.names
    stored = only(problem.stored_model(record["fitted_model"]))
    arrays = {key: getattr(stored, key) for key in FITTED_ARRAYS}
    model = replace(only(setup.model), site_rates=stored.site_rates, **arrays)
    if setup.written_profiles is not None:
        setup = replace(setup, model=model)  # the exchangeabilities may be estimates from the guide tree
    fitted = only(with_label_weights(model, problem.dataset())).for_labels(problem.site_labels)
    conversion = to_binary(problem.load_tree(parse_newick(record["tree"])), names)
    tree = from_binary(conversion.tree, names, conversion.added)
    return Basis(setup, Estimate(tree, fitted, float(record["log_likelihood"]), len(tree.labels) - 1), ())
