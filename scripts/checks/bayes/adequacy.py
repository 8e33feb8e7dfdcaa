"""The checks of verify.py and benchmark.py on break points, `bayes check`, `bayes cv` and `bayes factor`."""

from __future__ import annotations

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import mlmix
from checks.bayes import bridges
from checks.harness import programs
from checks.harness.programs import convergence, from_tests
from checks.harness.verdicts import guard, verdict
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.strings import parse_bayesian
from mlmix.data.newick import parse_newick
from mlmix.likelihood.binary_tree import tips_behind, to_binary

_CLADES = {
    "bees": "Apis_mellifera Melipona_bicolor",
    "lepidopterans": "Ostrinia_furnacalis Bombyx_mandarina",
    "mite": "Varroa_destructor",
    "ticks": "Ixodes_hexagonus Ornithodoros_moubata Rhipicephalus_sanguineus",
}
# An outgroup of one taxon fixes the root and excludes no topology. Without it, chains put the root either here or on
# the bees and Varroa, which are the two extremes of composition, and so do not converge.
_OUTGROUP = "Daphnia_pulex"
_OTHER_INSECTS = "Anopheles_gambiae Drosophila_yakuba Chrysomya_putoria Crioceris_duodecimpunctata Tribolium_castaneum"
_INSECTS = f"{_CLADES['bees']} {_CLADES['lepidopterans']} {_OTHER_INSECTS}"
# The consensus of a CAT-BP chain. As in the paper's, the bees are sister to the lepidopterans.
_TOPOLOGY = (
    "(Anopheles_gambiae,(Drosophila_yakuba,Chrysomya_putoria),(((Ostrinia_furnacalis,Bombyx_mandarina),(Apis_mellifera,"
    "Melipona_bicolor)),((Crioceris_duodecimpunctata,Tribolium_castaneum),((Pagurus_longicarpus,Penaeus_monodon),"
    "((Daphnia_pulex,Triops_cancriformis),((Narceus_annularus,Thyropygus_sp),(Limulus_polyphemus,(((Ixodes_hexagonus,"
    "Rhipicephalus_sanguineus),Ornithodoros_moubata),Varroa_destructor))))))));"
)
# From Blanquart & Lartillot 2008: z of diversity, z of composition, and the cross-validation score.
_PAPER = {"GTR+G4": (-6.8, 44.0, 0.0), "BP": (-7.4, 2.2, 28.6), "CAT": (-0.3, 39.6, -8.8), "CAT-BP": (-0.2, 3.6, 15.8)}
# Their Table 1: the lengths of the branches to the bees and to Varroa, and that of the tree.
_PAPER_LENGTHS = {
    "BP": (0.78, 0.57, 5.41),
    "CAT{50}+BP": (2.23, 1.34, 11.03),
    "GTR+G4": (0.82, 0.54, 5.40),
    "CAT": (2.07, 1.13, 9.40),
}
# CAT-BP gives the insects a probability of 0.85, with a standard error of at most 0.01. It has 18.6 break points, with
# a standard error of at most 0.34 (an SD of 6.8, and the ESS of 400 that convergence needs). Each limit allows four
# standard errors of the difference between two runs.
_LEAST_FOR_INSECTS, _BREAK_POINT_LIMITS = 0.79, (16.6, 20.6)
# The recorded tree lengths over that of GTR+G4. The paper's ratios are about 2.
_LENGTH_RATIOS = {"CAT": 1.40, "CAT{50}+BP": 1.42}
# Table 3 of Lartillot & Philippe 2004: log Bayes factors over Poisson+F.
_FACTORS = {"Poisson+F": 0, "JTT+F": 1631, "WAG+F": 1760, "mtREV+F": 1374, "GTR": 1550, "CAT": 1932, "MAX": 807}
# Models whose priors treat all residues alike.
_ALIKE = "GTR", "CAT", "CAT-GTR", "BP", "CAT{3}+BP", "CAT 2004", "MAX 2004"


def _arthropods(folder: Path) -> Path:
    return folder / "bayes/arthropod20.fasta"


def _support(run: programs.Run, clade: str) -> float:
    """The posterior probability of a clade, or zero if it is not in the consensus."""
    tree, below = parse_newick(run.record["consensus"]), {}
    for node, parent in enumerate(tree.parents[:-1]):
        own = below.setdefault(node, {tree.labels[node]})
        below.setdefault(parent, set()).update(own)
        if set(clade.split()) in (own, set(tree.tip_names) - own):
            return float(tree.labels[node])
    return 0.0


def _free_run(folder: Path, *model: str) -> programs.Run:
    return programs.mlmix("bayes", "run", _arthropods(folder), "-m", *model, "--seed", 1, "--max-hours", 3, threads=2)


def drift(folder: Path) -> bool:
    """Where two unrelated lineages converge in composition, CAT-BP finds them and the tree, and CAT does not."""
    rooted, truth, passed = from_tests("rooted"), parse_newick("((a,b),(c,d),(e,f));").splits(), []
    for seed in range(2, 5):
        data = rooted.converging_lineages(2000, seed)
        plain, found = (mlmix.sample(data, model=model, cycles=400, seed=1) for model in ("CAT", "CAT{8}+BP"))
        chances = dict(zip(found.consensus.labels, found.break_points.probabilities, strict=True))
        right = [each.consensus.splits() == truth for each in (plain, found)]
        claim = f"true tree under CAT, and with BP: {right}; breaks on a {chances['a']:.2f}, c {chances['c']:.2f}"
        passed.append(verdict(right == [False, True] and min(chances["a"], chances["c"]) > 0.9, claim))
    return all(passed)


def bees(folder: Path) -> bool:
    """Figure 3 of Blanquart & Lartillot (2008): GTR joins the bees to Varroa, and CAT-BP to the insects."""
    plain, run = _free_run(folder, "GTR+G4"), _free_run(folder, "CAT-BP", "--outgroup", _OUTGROUP)
    joined = _support(plain, f"{_CLADES['bees']} {_CLADES['mite']}")
    passed = verdict(
        joined > 0.95 and plain.record["converged"], f"GTR+G4: bees with Varroa {joined:.3f}; {convergence(plain)}"
    )
    claim = f"CAT-BP with {run.record['break_points']['n_classes']} classes: {convergence(run)}"
    passed &= verdict(run.record["converged"], claim)
    return judge_bees(_support(run, _INSECTS), run.record["parameters"]["n_break_points"]["mean"]) and passed


def judge_bees(insects: float, n_break_points: float) -> bool:
    fewest, most = _BREAK_POINT_LIMITS
    clade = guard(
        f"the insects are a clade with a probability of {insects:.3f}",
        holds=insects >= _LEAST_FOR_INSECTS,
        limit=f"{_LEAST_FOR_INSECTS}",
        meets_goal=insects > 0.95,
        goal="0.95",
    )
    number = guard(
        f"{n_break_points:.2f} break points, where the paper has 6.92",
        holds=fewest <= n_break_points <= most,
        limit=f"{fewest} to {most}",
        meets_goal=5 <= n_break_points <= 9,
        goal="5 to 9",
    )
    return clade and number


def predictive(folder: Path) -> bool:
    """Figures 5 to 7 of Blanquart & Lartillot (2008), on the topology of CAT-BP, from 400 cycles."""
    passed = []
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "given.tree").write_text(_TOPOLOGY)
        Path(scratch, "clades").write_text("".join(f"{name}: {taxa}\n" for name, taxa in _CLADES.items()))
        for model, (diversity, composition, _) in _PAPER.items():
            fixed = "--tree", "given.tree", "--cycles", 400, "--seed", 1
            run = ["run", _arthropods(folder), "-m", model, *fixed, "-o", model]
            for words in run, ["check", model, "--clades", "clades"]:
                programs.measure([sys.executable, "-m", "mlmix", "bayes", *words, "--threads", 2], scratch, {})
            z = {
                name: each["z"]
                for name, each in json.loads(Path(scratch, f"{model}.check.json").read_text())["statistics"].items()
            }
            fits = abs(z["diversity"]) < 2 if "CAT" in model else z["diversity"] < -4
            fits &= z["composition"] < 6 if "BP" in model else z["composition"] > 20
            shown = ", ".join(f"{name} {value:.1f}" for name, value in z.items())
            passed.append(verdict(fits, f"{model}: z ({diversity}, {composition}): {shown}"))
    return all(passed)


def _mapped_lengths(folder: Path, model: str) -> np.ndarray:
    """(cycles, 2, 3): the mapped substitutions and then all expected draws, for the bees, Varroa and the tree."""
    alignment, rows = mlmix.read_alignment(_arthropods(folder)), []
    topology = to_binary(parse_newick(_TOPOLOGY), alignment.names).tree.topology
    sampler = Sampler(parse_bayesian(model, "hierarchical"), alignment, topology)
    clades = [sum(1 << alignment.names.index(taxon) for taxon in _CLADES[name].split()) for name in ("bees", "mite")]
    chain = sampler.chain(1, 2, None)
    for _ in range(800):
        sampler.move(chain)
        tree = chain.state.tree
        edges = [tips_behind(tree.topology).index(clade) // 2 for clade in clades]
        kinds = chain.mapping().by_edge / alignment.n_sites, tree.lengths * chain.state.site_rates.mean()
        rows.append([[*lengths[edges], lengths.sum()] for lengths in kinds])
    return np.array(rows[200:])


def mapped(folder: Path) -> bool:
    """Table 1 of Blanquart & Lartillot (2008): lengths from stochastic mappings, on the topology of CAT-BP."""
    found = Parallel(2)(delayed(_mapped_lengths)(folder, model) for model in _PAPER_LENGTHS)
    passed, totals = [], {}
    for (model, paper), lengths in zip(_PAPER_LENGTHS.items(), found, strict=True):
        (changes, draws), sds = lengths.mean(axis=0), lengths.std(axis=0)[0]
        totals[model] = {"mean": changes[2], "sd": sds[2]}
        claim = f"{model}: bees, Varroa and tree {changes.round(2)} with SDs {sds.round(2)}, against {paper}"
        if "CAT" in model:
            is_between = (changes - 2 * sds < paper) & (paper < draws + 2 * sds)
            passed.append(verdict(is_between.all(), f"{claim}; with the draws that change nothing {draws.round(2)}"))
        else:
            passed.append(verdict((abs(changes - paper) < 0.1 * np.array(paper) + sds).all(), claim))
    passed += [judge_length(model, totals[model], totals["GTR+G4"]) for model in _LENGTH_RATIOS]
    return all(passed)


def break_prior(folder: Path) -> bool:
    """The number of break points follows the bound on its prior mean, and the likelihood does not."""
    found = []
    with tempfile.TemporaryDirectory() as scratch:
        (tree := Path(scratch, "given.tree")).write_text(_TOPOLOGY)
        for bound in 2, 5, 38:
            options = "--tree", tree, "--outgroup", _OUTGROUP, "--prior", f"max_break_points={bound}", "--cycles", 1000
            run = programs.mlmix(
                "bayes", "run", _arthropods(folder), "-m", "CAT{50}+BP", *options, "--seed", 1, threads=2
            )
            found.append([run.record["parameters"][name] for name in ("n_break_points", "log_likelihood")])
            shown = "; ".join(
                "{mean:.1f} with an SD of {sd:.1f} and an ESS of {ess:.0f}".format(**each) for each in found[-1]
            )
            print(f"      at most {bound}: the number and the log-likelihood are {shown}", flush=True)
    counts, likelihoods = ([each["mean"] for each in column] for column in zip(*found, strict=True))
    passed = verdict(
        counts == sorted(counts) and 5 <= counts[1] <= 9, "a bound of 5 gives 5 to 9, as the paper has 6.92"
    )
    return verdict(np.ptp(likelihoods) < found[-1][1]["sd"], "the likelihoods are within a posterior SD") and passed


def judge_length(model: str, length: dict[str, float], under_gtr: dict[str, float]) -> bool:
    """Judge the ratio of two tree lengths, each given by its posterior mean and SD.

    The chains are too short for a reliable ESS, so the margin is two posterior SDs of the ratio, not a standard error.
    """
    ratio, recorded = length["mean"] / under_gtr["mean"], _LENGTH_RATIOS[model]
    margin = 2 * recorded * np.hypot(length["sd"] / length["mean"], under_gtr["sd"] / under_gtr["mean"])
    return guard(
        f"{model}: the tree is {ratio:.2f} times as long as GTR's",
        holds=abs(ratio - recorded) <= margin,
        limit=f"{recorded} +- {margin:.2f}",
        meets_goal=1.5 < ratio < 2.5,
        goal="1.5 to 2.5",
    )


def held_out(folder: Path) -> bool:
    """Table 2 of Blanquart & Lartillot (2008), on a fixed topology: break points improve on both GTR and CAT."""
    with tempfile.TemporaryDirectory() as scratch:
        (tree := Path(scratch, "given.tree")).write_text(_TOPOLOGY)
        run = programs.mlmix(
            "bayes", "cv", _arthropods(folder), "-m", ",".join(_PAPER), "--tree", tree, "--seed", 1, threads=2
        )
    scores = {row["model"]: row["score"] for row in run.record["models"]}
    shown = "; ".join(
        f"{row['model']} {row['score']:.1f}, SD {row['sd']:.1f} ({_PAPER[row['model']][2]})"
        for row in run.record["models"][1:]
    )
    return verdict(scores["BP"] > 0 and scores["CAT-BP"] > scores["CAT"], f"{shown}; in {run.seconds:.0f} s")


def _tiny(text: str, seed: int) -> tuple[float, float, float]:
    """Our estimate less the independent one, the error that we state, and the error of the independent one."""
    evidence = from_tests("evidence")
    if text == "pair":
        found, error = evidence.integrated("Poisson", mlmix.Alignment.from_sequences(evidence.PAIR), 1000, seed)
        return found - evidence.of_pair(), error, 0.0
    (found, error), (expected, noise) = (
        evidence.integrated(text, evidence.FEW_CELLS, 2000),
        evidence.from_the_prior(text, 20_000, alike=text in _ALIKE),
    )
    return found - expected, error, noise


def marginals(folder: Path) -> bool:
    """Marginal likelihoods of tiny alignments, against quadrature and against the mean likelihood under the prior."""
    texts = "WAG+G4", "UL3+I+G4", "AVERAGE", "JTT 2004", *_ALIKE
    with Parallel(-1) as parallel:
        deviations, errors, _ = np.transpose(parallel(delayed(_tiny)("pair", seed) for seed in range(12)))
        rows = parallel(delayed(_tiny)(text, 1) for text in texts)
    spread, stated = (float(np.sqrt(np.mean(each**2))) for each in (deviations, errors))
    claim = f"quadrature, 12 seeds: deviations of {spread:.2f} and stated errors of {stated:.2f}, as root mean squares"
    passed = [verdict(spread < 1.5 * stated, claim)]
    for text, (deviation, error, noise) in zip(texts, rows, strict=True):
        claim = f"{text}: off by {deviation:+.2f}, with an error of {error:.2f} and of {noise:.2f} in the other"
        passed.append(verdict(abs(deviation) < 2.5 * np.hypot(error, noise), claim))
    return all(passed)


def factors(folder: Path) -> bool:
    """Table 3 of Lartillot & Philippe (2004), on ef2. Where we differ from it, an independent estimate must agree."""
    data, tree = folder / "bayes/ef2.ali", folder / "bayes/ef2.tree"
    fixed = "--tree", tree, "--priors", "lartillot2004", "--seed", 1, "--steps", 3200
    run, passed = programs.mlmix("bayes", "factor", data, "-m", ",".join(_FACTORS), *fixed, threads=2), []
    print(f"      {run.seconds:.0f} s; Poisson+F has {run.record['models'][0]['log_marginal_likelihood']:.1f}")
    rows = {row["model"]: row for row in run.record["models"][1:]}
    others = {
        "GTR": ("WAG+F", bridges.gtr_over(data, tree, "WAG+F")),
        "CAT": ("MAX", sorted(bridges.cat_over_max(data, tree))),
    }
    for model, row in rows.items():
        found, paper = row["log_bayes_factor"], _FACTORS[model]
        claim, fits = f"{model}: {found:.0f} +- {row['error']:.0f} against {paper}", abs(found / paper - 1) <= 0.1
        if model in others:
            base, (low, high) = others[model]
            ours, theirs = found - rows[base]["log_bayes_factor"], paper - _FACTORS[base]
            error = np.hypot(row["marginal_error"], rows[base]["marginal_error"])
            claim += f"; over {base} {ours:.0f} against {theirs}, and independently {low:.0f} to {high:.0f}"
            fits |= low - error <= ours <= high + error and not low - error <= theirs <= high + error
        passed.append(verdict(fits, claim))
    return all(passed)


def break_cycle(folder: Path) -> bool:
    """The time of a cycle of CAT{50}+BP on arthropod20 over that of CAT{50}, alternating after 100 cycles each."""
    alignment = mlmix.read_alignment(_arthropods(folder))
    samplers = [Sampler(parse_bayesian(text, "hierarchical"), alignment, None) for text in ("CAT{50}+BP", "CAT{50}")]
    chains, seconds = [sampler.chain(1, 2, None) for sampler in samplers], np.zeros((200, 2))
    for cycle, (place, sampler) in ((cycle, each) for cycle in range(200) for each in enumerate(samplers)):
        start = time.perf_counter()
        sampler.advance(chains[place])
        seconds[cycle, place] = time.perf_counter() - start
    ours, plain = seconds[100:].mean(axis=0)
    return verdict(ours <= 3 * plain, f"{ours / plain:.2f}x: {1000 * ours:.0f} ms against {1000 * plain:.0f} ms")
