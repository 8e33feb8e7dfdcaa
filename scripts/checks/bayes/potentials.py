"""The checks of verify.py and benchmark.py on contact potentials (Rodrigue, Philippe & Lartillot 2006)."""

from __future__ import annotations

import json
import sys
import tempfile
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats
from joblib import Parallel, delayed

import mlmix
from checks.harness import programs
from checks.harness.programs import convergence, from_tests
from checks.harness.verdicts import verdict
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.strings import parse_bayesian
from mlmix.data.contacts import ContactMap, read_contacts
from mlmix.likelihood.binary_tree import to_binary

# From the paper's Tables 2 and 1: beta, and the log Bayes factor over the same model without the potential.
# Its gamma rates are continuous.
_PAPER = {"JTT+Gc+BAS": (0.244, 13), "JTT+FO+Gc+BAS": (0.575, 38), "JTT+FO+Gc+MJ": (0.0975, 24)}


def _files(folder: Path) -> tuple[Path, Path]:
    return folder / "structure/myo59.fasta", folder / "structure/1MBD.pdb"


@cache
def _tree(folder: Path) -> mlmix.Tree:
    return mlmix.infer(_files(folder)[0], model="JTT+F+G4", seed=1).tree


def _bayes(folder: Path, command: str, models: str, *options: object) -> programs.Run:
    data, structure = _files(folder)
    return programs.mlmix(
        "bayes", command, data, "--structure", structure, "-m", models, "--seed", 1, *options, threads=2
    )


def _two_sites(text: str) -> list[tuple[bool, str]]:
    coupled = from_tests("coupled")
    (draws, mean, sd), (curve, exact) = coupled.two_site_betas(text, 5.0, 6000), coupled.two_site_factor(text, 5.0, 500)
    error, found = sd / np.sqrt(array_stats.ess(draws[None])), curve.summary()["log_bayes_factor"]
    return [
        (
            abs(draws.mean() - mean) < 3 * error and abs(draws.std() / sd - 1) < 0.06,
            f"{text}: beta {draws.mean():.3f} +- {error:.3f}, SD {draws.std():.3f}; exactly {mean:.3f} and {sd:.3f}",
        ),
        (
            abs(found - exact) < 2.5 * curve.error,
            f"{text}: factor {found:.3f} +- {curve.error:.3f}; exactly {exact:.3f}",
        ),
    ]


def two_sites(folder: Path) -> bool:
    """For two sites in contact, beta's posterior and the Bayes factor against exact sums over all 400 states."""
    rows = Parallel(2)(delayed(_two_sites)(text) for text in ("JTT+BAS", "Poisson+BAS"))
    passed = [verdict(*each) for row in rows for each in row]
    return all(passed)


def _worst(name: str, with_data: bool) -> tuple[float, str]:
    coupled = from_tests("coupled")
    move, text = coupled.MOVES.get(name, (None, name))
    z, statistic = from_tests("joint").worst(
        coupled.z_scores(text, move and [move], n_replicates=1000, with_data=with_data)
    )
    return z, f"{name}: {statistic}"


def coupled_joint(folder: Path) -> bool:
    """The joint-distribution test of each move and model with a potential, from 1,000 replicates."""
    coupled = from_tests("coupled")
    cases = [(name, with_data) for name in coupled.MOVES for with_data in (False, True)]
    z, where = max(Parallel(-1)(delayed(_worst)(*case) for case in cases + [(text, True) for text in coupled.MODELS]))
    return verdict(z < from_tests("joint").MOST_Z, f"the greatest |z| is {z:.1f}, in {where}")


def betas(folder: Path) -> bool:
    """Table 2 of Rodrigue et al. (2006) on myoglobin, and beta from data simulated on that structure and tree."""
    passed, structure = [], _files(folder)[1]
    for model, (paper, _) in _PAPER.items():
        beta = (run := _bayes(folder, "run", model)).record["parameters"]["beta"]
        claim = f"{model}: {beta['mean']:.4f}, SD {beta['sd']:.4f}, against {paper}; {convergence(run)}"
        passed.append(verdict(abs(beta["mean"] / paper - 1) <= 0.25 and run.record["converged"], claim))
    for truth in 0.0, 0.5:
        data = mlmix.simulate(
            _tree(folder), model=f"JTT+G4{{0.5}}+BAS{{{truth}}}", structure=structure, seed=1
        ).alignment
        with tempfile.NamedTemporaryFile("w") as listed:
            np.savetxt(listed.name, read_contacts(structure, ["atoms"], None)[0].pairs + 1, "%d")
            found = mlmix.sample(
                data, model="JTT+FO+G4+BAS", tree=_tree(folder), structure=listed.name, cycles=400, seed=1
            )
        beta = found.parameters["beta"]
        passed.append(verdict(abs(beta.mean - truth) < 3 * beta.sd, f"{beta.mean:.3f}, SD {beta.sd:.3f}, from {truth}"))
    return all(passed)


def _factors(run: programs.Run) -> dict[str, dict[str, float]]:
    return {row["model"]: row["potential"] for row in run.record["models"] if "potential" in row}


def _shown(found: dict[str, float]) -> str:
    return "{log_bayes_factor:.1f} +- {error:.1f} (annealing {annealing:.1f}, melting {melting:.1f})".format(**found)


def potentials(folder: Path) -> bool:
    """Table 1 of Rodrigue et al. (2006): each factor is within 25%, and annealing and melting agree within 2."""
    passed = []
    for model, found in _factors(_bayes(folder, "factor", ",".join(_PAPER), "--steps", 4000)).items():
        paper = _PAPER[model][1]
        fits = abs(found["log_bayes_factor"] / paper - 1) <= 0.25 and abs(found["annealing"] - found["melting"]) <= 2
        passed.append(verdict(fits, f"{model}: {_shown(found)} against {paper}"))
    return all(passed)


def permutation(folder: Path) -> bool:
    """Figure 3 of Rodrigue et al. (2006): the factor falls from about 73 to below 3 when all columns are permuted."""
    plain, permuted = (
        _factors(_bayes(folder, "factor", "Poisson+FO+Gc,Poisson+FO+Gc+BAS", "--steps", 1600, "--permute", share))[
            "Poisson+FO+Gc+BAS"
        ]
        for share in (0, 1)
    )
    passed = verdict(abs(plain["log_bayes_factor"] / 73 - 1) <= 0.25, f"in order: {_shown(plain)}")
    return verdict(permuted["log_bayes_factor"] < 3, f"permuted: {_shown(permuted)}") and passed


def variance(folder: Path) -> bool:
    """Figure 4 of Rodrigue et al. (2006): the variance across sites rejects a potential without gamma rates."""
    (data, structure), passed = _files(folder), []
    for model in "JTT+FO+BAS", "JTT+FO+G4+BAS":
        with tempfile.TemporaryDirectory() as scratch:
            run = ["run", data, "--structure", structure, "-m", model, "--cycles", 400, "--seed", 1, "-o", "run"]
            for words in run, ["check", "run"]:
                programs.measure([sys.executable, "-m", "mlmix", "bayes", *words, "--threads", 2], scratch, {})
            found = json.loads(Path(scratch, "run.check.json").read_text())["statistics"]["substitution_variance"]
        claim = "{}: observed {observed:.2f}, predicted {mean:.2f}, z {z:.1f}, p {p:.3f}".format(model, **found)
        passed.append(verdict(found["p"] > 0.05 if "G4" in model else found["p"] < 0.01, claim))
    return all(passed)


def lysin(folder: Path) -> bool:
    """Lysin's columns map to the known residues of 1LIS, despite gaps, missing residues and a blank chain name."""
    files = folder / "structure"
    options = "--structure", files / "1LIS.pdb", "-m", "JTT+FO+G4+BAS", "--seed", 1
    run = programs.mlmix("bayes", "run", files / "lysin25.fasta", *options, threads=2)
    found, beta = run.record["contacts"], run.record["parameters"]["beta"]["mean"]
    known = [
        (row["residue_number"].strip("-"), row["pdb_aa"]) for row in programs.read_table(files / "lysin25.map.tsv")
    ]
    n_same = sum(
        ours == theirs for ours, theirs in zip(zip(found["numbers"], found["letters"], strict=True), known, strict=True)
    )
    return verdict(n_same == len(known), f"{n_same} of {len(known)} columns agree; beta {beta:.3f}; {convergence(run)}")


def sweeps(folder: Path) -> bool:
    """At myoglobin's posterior, the exchange algorithm's 12 Gibbs sweeps give the same mean energy as 120."""
    data, structure = _files(folder)
    alignment, passed, rng = mlmix.read_alignment(data), [], np.random.default_rng(1)
    for text in "JTT+G4+BAS", "JTT+FO+G4+BAS", "JTT+FO+G4+MJ":
        model = parse_bayesian(text, "hierarchical")
        (contacts,) = read_contacts(structure, [model.potential.potential.contacts], alignment)
        sampler = Sampler(
            replace(model, contacts=contacts), alignment, to_binary(_tree(folder), alignment.names).tree.topology
        )
        chain, gaps = sampler.chain(1, 1, None), []
        for cycle in range(300):
            sampler.move(chain)
            for _ in range(5 * (cycle >= 100)):
                drawn = [
                    chain.coupling.equilibrate(chain.contact_parameters, chain.history.root, n, rng) for n in (12, 120)
                ]
                few, many = (
                    from_tests("coupled").energy(model.potential.energies, contacts.pairs, each) for each in drawn
                )
                gaps.append(few - many)
        spread = np.std(gaps) / np.sqrt(2)
        claim = f"{text}: 12 sweeps are {np.mean(gaps) / spread:+.3f} standard deviations from 120"
        passed.append(verdict(abs(np.mean(gaps)) < 0.15 * spread, claim))
    return all(passed)


def _cycle(folder: Path, copies: int, stretch: float, density: int) -> tuple[float, int, int]:
    """The seconds of a cycle, and the numbers of substitutions and contacts, for copies of myoglobin's contact map."""
    rng, tree = np.random.default_rng(1), _tree(folder)
    own = read_contacts(_files(folder)[1], ["atoms"], None)[0]
    n = len(own.numbers)
    maps = [own.pairs, *(np.sort(rng.permutation(n)[own.pairs]) for _ in range(density - 1))]
    pairs = np.vstack([np.unique(np.vstack(maps), axis=0) + n * copy for copy in range(copies)])
    data = mlmix.simulate(
        replace(tree, lengths=tree.lengths * stretch), model="JTT+G4{1}", sites=n * copies, seed=1
    ).alignment
    model = replace(parse_bayesian("JTT+FO+G4+BAS", "hierarchical"), contacts=ContactMap(pairs))
    sampler, seconds = Sampler(model, data, to_binary(tree, data.names).tree.topology), []
    chain = sampler.chain(1, 1, None)
    for _ in range(60):
        start = time.perf_counter()
        sampler.advance(chain)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds[30:])), len(chain.history.events), len(pairs)


def contact_cycle(folder: Path) -> bool:
    """The growth of a cycle's cost with the sites, with the substitutions alone, and with the contacts alone."""
    first, passed = _cycle(folder, 2, 2, 1), []
    print(f"      {1000 * first[0]:.0f} ms for {first[1]} substitutions and {first[2]} contacts")
    for name, sizes in {"sites": (16, 2, 1), "substitutions": (2, 16, 1), "contacts": (2, 2, 4)}.items():
        cost, events, contacts = np.divide(_cycle(folder, *sizes), first)
        claim = f"{name}: {cost:.1f}x the time for {events:.1f}x the substitutions and {contacts:.1f}x the contacts"
        passed.append(verdict(cost < 1.3 * max(events, contacts), claim))
    return all(passed)


def contact_factor(folder: Path) -> bool:
    """The Bayes factor of JTT+FO+BAS on myoglobin, timed with its tree search. The paper needed 15 days."""
    run = _bayes(folder, "factor", "JTT+FO,JTT+FO+BAS")
    return verdict(run.seconds <= 900, f"{_shown(_factors(run)['JTT+FO+BAS'])} in {run.seconds:.0f} s on two cores")
