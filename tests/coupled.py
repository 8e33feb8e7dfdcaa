"""Sites in contact, in plain Python: the equations of Rodrigue et al. (2006) as they stand."""

from dataclasses import replace
from functools import cache, lru_cache, reduce

import joint
import numpy as np
import reference
from scipy.special import logsumexp

from mlmix._native.events import EVENT
from mlmix._native.topology import Topology
from mlmix.bayes.adequacy.marginal import N_SECTIONS
from mlmix.bayes.adequacy.potential import BetaSection, Curve
from mlmix.bayes.chain import Chain
from mlmix.bayes.moves import contacts, matrix, rates, round_moves
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.strings import parse_bayesian
from mlmix.bayes.substitution_history import SubstitutionHistory
from mlmix.data.alignment import Alignment
from mlmix.data.contacts import ContactMap
from mlmix.run.checkpoint import NO_CHECKPOINT

# Among the sites of the joint test: a triangle, a row of three, and one site alone.
PAIRS = np.array([(0, 1), (0, 2), (1, 2), (3, 4), (4, 5)])
MODELS = "JTT+FO+G4+BAS", "Poisson+I+MJ", "GTR+Gc+BAS", "DPGTR{groups=3}+R2+BAS{1.5}"
MOVES = {
    "histories": (contacts.histories, "JTT+FO+G4+BAS"),
    "lengths": (contacts.lengths, "JTT+G4+BAS"),
    "frequencies": (contacts.frequencies, "JTT+FO+BAS"),
    "beta": (contacts.beta, "JTT+FO+BAS"),
    "beta alone": (contacts.beta, "Poisson+MJ"),
    "rates": (rates.category_rates, "JTT+G4+BAS"),
    "exchangeabilities": (matrix.exchangeabilities, "GTR{centre=WAG,chi=10}+BAS"),
}
TWO_SITES = Alignment.from_sequences({"a": "EK", "b": "DR", "c": "EK"})


def with_contacts(text, pairs, max_beta=5.0):
    model = parse_bayesian(text, "hierarchical")
    return replace(model, contacts=ContactMap(np.array(pairs)), priors=replace(model.priors, max_beta=max_beta))


def rate_matrix(triangle, frequencies):
    symmetric = np.zeros((20, 20))
    symmetric[np.tril_indices(20, -1)] = triangle
    plain = (symmetric + symmetric.T) * frequencies
    return plain / (frequencies @ plain).sum()


def energy(energies, pairs, sequence):
    return energies[sequence[pairs[:, 0]], sequence[pairs[:, 1]]].sum()


def rates_from(sequence, beta, plain, energies, pairs, site_rates):
    """Equation 7, as (sites, new residues)."""
    fields = np.zeros((len(sequence), 20))
    for first, second in (*pairs, *pairs[:, ::-1]):
        fields[first] += energies[sequence[second]]
    now = fields[np.arange(len(sequence)), sequence]
    return site_rates[:, None] * plain[sequence] * np.exp(beta * (now[:, None] - fields))


def hung(tree):
    """From the neighbour of tip 0."""
    edges = tree.topology.ends.reshape(-1, 2)
    order, children = reference.hang(edges, int(edges[(edges == 0).any(axis=1)].sum()))
    return order[0], [(node, child, edge) for node in order for child, edge in children[node]]


def evolve(tree, root, rates_of, rng):
    """The history, and the sequence at each node."""
    (top, branches), events = hung(tree), []
    nodes = {top: root}
    for node, child, edge in branches:
        sequence, fraction = nodes[node].copy(), 0.0
        while (sums := rates_of(sequence).cumsum())[-1]:
            if (fraction := fraction + rng.exponential(1 / sums[-1]) / tree.lengths[edge]) >= 1:
                break
            site, after = divmod(np.searchsorted(sums, sums[-1] * rng.random()), 20)
            events.append((fraction, site * len(branches) + edge, sequence[site], after))
            sequence[site] = after
        nodes[child] = sequence
    return SubstitutionHistory(root, np.array(sorted(events, key=lambda event: event[1]), EVENT)), nodes


def follow(tree, history, rates_of):
    """Equation 8 over all branches, the integral of each edge's rates, and the sequence at each node."""
    (top, branches), total, waited = hung(tree), 0.0, np.zeros((len(tree.lengths), len(history.root), 20))
    nodes = {top: history.root}
    for node, child, edge in branches:
        sequence, reached = nodes[node].copy(), 0.0
        for fraction, cell, before, after in sorted(
            history.events[history.events["cell"] % len(branches) == edge].tolist()
        ):
            site, now = cell // len(branches), rates_of(sequence)
            assert sequence[site] == before
            total, waited[edge] = total + np.log(now[site, after]), waited[edge] + (fraction - reached) * now
            sequence[site], reached = after, fraction
        nodes[child], waited[edge] = sequence, (waited[edge] + (1 - reached) * rates_of(sequence)) * tree.lengths[edge]
    return total - waited.sum(), waited, nodes


def equilibrium(beta, frequencies, energies, pairs, n_sites):
    """Equations 9 and 10 by enumeration: the logarithms of the probabilities, and of their constant."""
    sequences = np.indices((20,) * n_sites)
    logs = np.log(frequencies)[sequences].sum(axis=0) - 2 * beta * sum(
        energies[sequences[a], sequences[b]] for a, b in pairs
    )
    return logs - logsumexp(logs), logsumexp(logs)


def two_site_generator(beta, plain, energies, site_rates=(1, 1)):
    flat = energies.ravel()
    changes = site_rates[0] * np.kron(plain, np.eye(20)) + site_rates[1] * np.kron(np.eye(20), plain)
    changes *= np.exp(beta * (flat[:, None] - flat))
    return changes - np.diag(changes.sum(axis=1))


@cache
def two_site_curve(text, max_beta):
    """Betas, and the log marginal likelihood of TWO_SITES at each. Given their mean, lengths integrate exactly."""
    model, betas, found = with_contacts(text, [(0, 1)]), np.linspace(-max_beta, max_beta, 41), []
    frequencies, energies = model.base.profiles[0], model.potential.energies
    plain, means = rate_matrix(model.base.exchangeabilities[0], frequencies), np.geomspace(1e-4, 40, 200)
    for beta in betas:
        roots = np.exp(equilibrium(beta, frequencies, energies, [(0, 1)], 2)[0].ravel() / 2)
        values, vectors = np.linalg.eigh(roots[:, None] * two_site_generator(beta, plain, energies) / roots)
        tips = TWO_SITES.codes @ np.array([20, 1])
        reaching = [
            vectors @ (vectors[tip, :, None] / (1 - np.outer(values, means))) * roots[tip] / roots[:, None]
            for tip in tips
        ]
        found.append(np.log(roots**2 @ reduce(np.multiply, reaching) @ (means * np.exp(-means))))
    return betas, np.array(found) - found[len(betas) // 2]


def two_site_sampler(text, max_beta):
    return Sampler(with_contacts(text, [(0, 1)], max_beta), TWO_SITES, Topology(reference.caterpillar_edges(3)))


def two_site_betas(text, max_beta, n_cycles, seed=1):
    """The draws, and the exact mean and standard deviation."""
    sampler, (betas, curve) = two_site_sampler(text, max_beta), two_site_curve(text, max_beta)
    chain, draws = sampler.chain(seed, 1, None), []
    for _ in range(n_cycles + 100):
        sampler.move(chain)
        draws.append(chain.state.beta)
    mass, first, second = (np.trapezoid(np.exp(curve) * betas**power, betas) for power in range(3))
    return np.array(draws[100:]), first / mass, np.sqrt(second / mass - (first / mass) ** 2)


def two_site_factor(text, max_beta, n_steps, seed=1):
    """Our curve, and the exact log Bayes factor."""
    sampler, ends, (betas, exact) = (
        two_site_sampler(text, max_beta),
        [-max_beta, max_beta],
        two_site_curve(text, max_beta),
    )
    tasks = [
        BetaSection(sampler, seed, ends, index, melting, n_steps)
        for index in range(N_SECTIONS)
        for melting in (False, True)
    ]
    curve = Curve.of(ends, [task(1, NO_CHECKPOINT) for task in tasks], sampler.model)
    return curve, np.log(np.trapezoid(np.exp(exact), betas) / (2 * max_beta))


def _rates_of(model, state):
    logs = state.log_exchangeabilities
    plain = rate_matrix(
        model.base.exchangeabilities[0] if logs is None else np.exp(logs), np.exp(state.log_profiles[0])
    )
    energies = model.potential.energies
    return lambda sequence: rates_from(sequence, state.beta, plain, energies, PAIRS, state.site_rates)


def _statistics(model, state, codes):
    (density, waited, nodes), energies = (
        follow(state.tree, state.history, _rates_of(model, state)),
        model.potential.energies,
    )
    assert all(reference.ALLOWED[row, nodes[tip]].all() for tip, row in enumerate(codes))
    at_root, n = energy(energies, PAIRS, state.history.root), len(state.history.events)
    return joint.statistics(state, np.arcsinh(density)) | {
        "beta": state.beta,
        "events": np.log1p(n),
        "excess of events": (n - waited.sum()) / np.sqrt(1 + n),
        "events' places": np.sum(state.history.events["fraction"] - 0.5) / np.sqrt(1 + n),
        "root's energy x beta": np.arcsinh(state.beta * (at_root - len(PAIRS) * energies.mean())),
        "nodes' energy x beta": np.arcsinh(
            state.beta * np.mean([energy(energies - energies.mean(), PAIRS, each) for each in nodes.values()])
        ),
        "root's frequencies": state.log_profiles[0, state.history.root].mean(),
    }


@lru_cache(maxsize=8)
def _replicates(text, n_replicates, seed):
    """The model, and states from its prior, each with its data and its statistics. The tests of a model share them."""
    model, rng, found = with_contacts(text, PAIRS), np.random.default_rng([seed, 1]), []
    bound = 4 * model.potential.beta_unit
    model = replace(model, priors=replace(model.priors, max_beta=bound))
    for _ in range(n_replicates):
        state = joint.draw_state(model, rng)
        state.beta = rng.uniform(-bound, bound) if model.potential.beta is None else model.potential.beta
        state.steps["beta"], given = bound / 3, (state.beta, np.exp(state.log_profiles[0]), model.potential.energies)
        groups = [equilibrium(*given, pairs, n)[0] for pairs, n in ((PAIRS[:3], 3), (PAIRS[3:] - 3, 3), ((), 1))]
        root = [
            a for logs in groups for a in np.unravel_index(rng.choice(logs.size, p=np.exp(logs).ravel()), logs.shape)
        ]
        state.history, nodes = evolve(state.tree, np.array(root, np.uint8), _rates_of(model, state), rng)
        codes = joint.blurred(np.array([nodes[tip] for tip in range(joint.N_TAXA)]), rng)
        found.append((state, codes, _statistics(model, state, codes)))
    return model, found


def z_scores(text, moves=None, *, n_replicates, n_steps=3, with_data=True, seed=1):
    """As in joint.py, with the histories in the state."""
    (model, replicates), rng, rows = _replicates(text, n_replicates, seed), np.random.default_rng([seed, 2]), []
    for start, codes, before in replicates:
        state, codes = joint.copy_of(start), codes if with_data else np.full_like(codes, 23)
        chain = Chain(model, Alignment(tuple("abcde"), codes), state, rng)
        for move in (moves or round_moves(model, False)) * n_steps:
            move(chain)
        rows.append([list(before.values()), list(_statistics(model, state, codes).values())])
    return joint.changes_in(before, rows)


def trial_scores(trial, text, moves=None, *, n_replicates=joint.N_REPLICATES, **options):
    """The z scores for a trial's present look."""
    return z_scores(text, moves, n_replicates=trial.size(n_replicates), seed=trial.common_seed, **options)
