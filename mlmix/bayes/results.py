"""What sampling returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from mlmix._defaults import DEFAULT_PRECISION
from mlmix._types import Floats, Ints
from mlmix.data.contacts import ContactMap
from mlmix.data.tree import Tree


@dataclass(frozen=True)
class ParameterSummary:
    """Over all chains, after the burn-in. `ess` and `rhat` are None if a chain is constant, or too short."""

    mean: float
    sd: float
    lower: float  # of the central 95% interval
    upper: float
    ess: float | None  # the bulk effective sample size
    rhat: float | None  # rank-normalised, from half chains


@dataclass(frozen=True)
class StableClass:
    """A cluster of profiles that holds exactly one class in over 80% of the samples."""

    name: str  # its commonest residues
    profile: tuple[float, ...]
    n_sites: float  # the mean
    stability: float  # that share of the samples


@dataclass(frozen=True, eq=False)
class SampledExchangeabilities:
    """Arrays with a value for each pair of states, in the order of a PAML file."""

    mean: Floats  # they sum to one
    divergences: Floats  # Kullback-Leibler, of each posterior from its prior
    groups: Ints | None  # the mean partition under DPGTR, numbered from the slowest, which is 1
    # As in ParameterSummary, but from the stored states, and NaN in place of None.
    ess: Floats | None = None
    rhat: Floats | None = None


@dataclass(frozen=True, eq=False)
class BreakPoints:
    """The first three have a row for the branch above each node of the consensus, given that the tree has it."""

    probabilities: Floats  # of one break point or more
    root_probabilities: Floats
    shifts: Floats  # (nodes, 20): its equilibrium composition, less the mean over the tree
    site_substitutions: Floats  # the mean number that is mapped at each site
    n_classes: int  # of CAT-BP; zero for a single matrix


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorSummary:
    """The values that summarise some chains. The public `Posterior` adds what every result can do."""

    model: str
    seed: int
    n_chains: int
    n_cycles: int  # of each chain
    burn_in: int
    converged: bool
    verdict: str  # why, and what to do next
    max_split_difference: float | None  # between chains; None for one chain
    parameters: Mapping[str, ParameterSummary]
    traces: Mapping[str, Floats]  # (chains, cycles) for each parameter, with the burn-in
    consensus: Tree  # of the splits above one half, with mean lengths, and posterior probabilities as labels
    site_profiles: Floats  # (sites, states): posterior means
    stable_classes: tuple[StableClass, ...]  # under CAT
    exchangeabilities: SampledExchangeabilities | None  # if they are free
    model_probabilities: Mapping[str, float]  # under AVERAGE
    log_bayes_factors: Mapping[str, float]  # of each of those matrices against all the others
    break_points: BreakPoints | None = None  # under BP and CAT-BP
    contacts: ContactMap | None = None  # under a contact potential
    precision: str = DEFAULT_PRECISION  # whose bounds the verdict applies
    _pooled_profiles: Floats | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Posterior under {self.model} from {self.n_chains} x {self.n_cycles} cycles, {state}>"
