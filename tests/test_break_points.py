"""Break points: their likelihood against SciPy, their prior, their mappings, and what they are for."""

import csv
import re
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import joint
import numpy as np
import p_values
import pytest
import reference
import rooted
from commands import record
from conftest import awkward_columns
from scipy import integrate, linalg, stats
from test_bayes_moves import compare_topologies, empty_chain

import mlmix
from mlmix._native.topology import Topology
from mlmix.bayes.breaks import Breaks, draw_places, log_count_prior, modulated
from mlmix.bayes.conditional import ConditionalLikelihood, Processes, SiteProcesses
from mlmix.bayes.moves import break_point_spr, points, tree
from mlmix.bayes.outgroup import edge_of, with_outgroup
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.strings import parse_bayesian
from mlmix.data.newick import parse_newick
from mlmix.data.splits import topology_key
from mlmix.likelihood.binary_tree import BinaryTree, from_binary, tips_behind
from mlmix.models.strings import parse_model

both_kernels = pytest.mark.parametrize("poisson", [True, False], ids=["linear", "eigen"])
RUN = "bayes run small.fasta --seed 1 --threads 1"


class Problem:
    def __init__(self, poisson, n_points, n_taxa=7, n_sites=25, seed=1):
        rng = self.rng = np.random.default_rng(seed)
        self.poisson, self.edges = poisson, reference.random_edges(n_taxa, rng)
        self.tree = BinaryTree(Topology(self.edges), 0.01 + rng.exponential(0.3, len(self.edges)))
        noise = rng.integers(24, size=(n_taxa, n_sites))
        codes = np.where(rng.random(noise.shape) < 0.6, rng.integers(20, size=n_sites), noise)
        self.codes = np.hstack([codes, awkward_columns(n_taxa)]).astype(np.uint8)
        self.classes = rng.integers(3, size=self.codes.shape[1], dtype=np.int32)
        self.speeds, self.points = rng.gamma(2, 0.5, len(self.classes)), draw_places(self.tree.lengths, n_points, rng)
        self.profiles, self.modulators = rng.dirichlet(np.ones(20), 3), rng.dirichlet(np.full(20, 2), n_points)
        self.matrix = np.ones((1, 190)) if poisson else parse_model("LG").exchangeabilities
        self.conditional = ConditionalLikelihood(self.codes, poisson)

    def sites(self):
        profiles = modulated(np.log(self.profiles), np.log(self.modulators))
        processes = Processes(self.matrix, profiles.reshape(-1, 20), self.poisson, len(profiles))
        return SiteProcesses(processes, self.classes, self.speeds, self.points)

    def found(self):
        return self.conditional.site_log_likelihoods(self.sites(), self.tree)

    def generators(self, site):
        """Each segment's rate matrix, times its length."""
        _, _, lengths, areas = rooted.cut(self.edges, self.tree.lengths, *self.points)
        symmetric = np.zeros((20, 20))
        symmetric[np.tril_indices(20, -1)] = self.matrix[0]
        for length, area in zip(lengths, areas, strict=True):
            frequencies = self.profiles[self.classes[site]] * self.modulators[area - 1]
            matrix = (symmetric + symmetric.T) * frequencies / frequencies.sum()
            yield (matrix - np.diag(matrix.sum(axis=1))) * length * self.speeds[site]

    def expected(self, site, blur=0.0):
        order, children, *_ = rooted.cut(self.edges, self.tree.lengths, *self.points)
        steps = linalg.expm(np.array(list(self.generators(site))))
        inside = {tip: np.where(reference.ALLOWED[code], 1, blur) for tip, code in enumerate(self.codes[:, site])}
        for node in reversed(order):
            for child, segment in children[node]:
                inside[node] = inside.get(node, 1) * (steps[segment] @ inside[child])
        return np.log(inside[order[0]] @ self.profiles[self.classes[site]])


@both_kernels
@pytest.mark.parametrize("n_points", [1, 5])
def test_flat_modulators_give_the_stationary_likelihood(simd, poisson, n_points):
    problem = Problem(poisson, n_points)
    problem.modulators[:] = 0.05
    plain = SiteProcesses(Processes(problem.matrix, problem.profiles, poisson), problem.classes, problem.speeds)
    expected = ConditionalLikelihood(problem.codes, poisson).site_log_likelihoods(plain, problem.tree)
    np.testing.assert_allclose(problem.found(), expected, atol=1e-4)


@both_kernels
@pytest.mark.parametrize(("n_taxa", "n_points", "blur"), [(3, 1, 0), (7, 6, 0), (4, 25, 0), (7, 6, 0.25), (5, 2, 1)])
def test_the_likelihood_is_a_product_of_matrix_exponentials(simd, poisson, n_taxa, n_points, blur):
    problem = Problem(poisson, n_points, n_taxa)
    problem.conditional.blur = blur
    expected = [problem.expected(site, blur) for site in range(len(problem.classes))]
    np.testing.assert_allclose(problem.found(), expected, atol=1e-4)


@both_kernels
def test_a_tree_sweep_ends_with_the_likelihood_of_the_tree_and_points_that_it_returns(poisson):
    problem, made = Problem(poisson, 7, n_taxa=10, n_sites=4), Counter()
    settings = {"length_rate": 3, "max_length": np.inf, "step": 0.2, "nni": True, "spr_chance": 0.5}
    for seed in range(40):
        sites, old = problem.sites(), problem.tree
        store = problem.conditional.store(sites)
        *new, result = store.tree_sweep(
            old.topology, old.lengths, sites.rates, seed, **settings, reroots=True, points=sites.points
        )
        problem.tree, problem.points = BinaryTree(*new), (result["edges"], result["fractions"])
        problem.modulators = problem.modulators[result["areas"] - 1]
        assert result["log_likelihood"] == pytest.approx(problem.found().sum(), abs=2e-3)
        made.update({name: result[name] for name in ("n_lengths", "n_nni", "n_spr", "n_roots")})
    assert min(made.values()) >= 5


@both_kernels
@pytest.mark.parametrize(
    ("n_taxa", "factors"), [(8, [0.1, 1, 3]), (8, [0, 2, 0.5]), (8, [2, 0.5, 0]), (150, [0, 1e-3, 2])]
)
def test_an_spr_move_sums_each_site_over_its_categories(simd, poisson, n_taxa, factors):
    """On the large tree, the categories' likelihoods are farther apart than a float's range."""
    problem, weights, n_moves = Problem(poisson, 4, n_taxa, n_sites=40 if n_taxa < 10 else 2), [0.2, 0.5, 0.3], 0
    speeds = problem.speeds
    for seed in range(6):
        problem.speeds = speeds
        sites, old = problem.sites(), problem.tree
        tip = next(
            arc ^ 1 for arc in np.flatnonzero(old.topology.ends < n_taxa)[seed:] if arc // 2 != sites.points[0][0]
        )
        *new, result = problem.conditional.store(sites).tree_sweep(
            old.topology,
            old.lengths,
            sites.rates,
            seed,
            points=sites.points,
            only_arc=tip,
            categories=(weights, factors),
        )
        problem.tree, problem.points, table = BinaryTree(*new), (result["edges"], result["fractions"]), []
        n_moves += result["n_spr"]
        for weight, factor in zip(weights, factors, strict=True):
            problem.speeds = speeds * factor
            table.append(np.log(weight) + problem.found())
        assert result["log_likelihood"] == pytest.approx(np.logaddexp.reduce(table).sum(), abs=5e-3)
    assert n_moves > 0
    with pytest.raises(ValueError, match="only for one SPR"):
        problem.conditional.store(sites).tree_sweep(
            old.topology, old.lengths, sites.rates, 1, categories=(weights, factors)
        )


@both_kernels
def test_gradients_in_a_modulator_match_differences(simd, poisson):
    problem, steps = Problem(poisson, 4, n_sites=3), 1e-5 * np.eye(20)
    for point, own in enumerate(problem.modulators.copy()):
        found, differences = problem.conditional.area_gradients(problem.sites(), problem.tree, point + 1, 0.01), []
        for step in steps:
            problem.modulators[point] = own * np.exp(step)
            differences.append(problem.expected(1))
        problem.modulators[point] = own
        np.testing.assert_allclose(
            found[1], (np.array(differences) - problem.expected(1)) / 1e-5, atol=1e-4 if poisson else 0.02
        )


@both_kernels
@pytest.mark.parametrize("with_data", [False, True])
def test_mappings_have_the_expected_substitutions_on_each_edge(trial, poisson, with_data):
    """Those that are given data agree on average, if the data come from the model."""
    problem, n = Problem(poisson, 4, n_taxa=5), trial.size(800)
    problem.classes, problem.speeds = np.zeros(n, np.int32), np.full(n, 1.5)
    order, children, *_ = rooted.cut(problem.edges, problem.tree.lengths, *problem.points)
    generators, reached = list(problem.generators(0)), {order[0]: problem.profiles[0]}
    of_segment = np.repeat(np.arange(7), 1 + np.bincount(problem.points[0], minlength=7))
    expected = np.zeros(7)
    for node in order:
        for child, segment in children[node]:
            whole = linalg.expm(
                np.block([[generators[segment], -np.diag(generators[segment])[:, None]], [np.zeros(21)]])
            )
            reached[child] = reached[node] @ whole[:20, :20]
            expected[of_segment[segment]] += reached[node] @ whole[:20, 20]
    given, mappings = (problem.sites(), problem.tree, trial.rng), []
    for _ in range(40):
        mapping = ConditionalLikelihood(np.zeros((5, n), np.uint8), poisson).draw_mapping(*given, with_data=False)
        if with_data:
            codes = np.where(trial.rng.random((5, n)) < 0.2, 23, mapping.residues[:, :5].T).astype(np.uint8)
            mapping = ConditionalLikelihood(codes, poisson).draw_mapping(*given)
            assert np.all((codes == mapping.residues[:, :5].T) | (codes == 23))
        assert mapping.by_site.sum() == mapping.by_edge.sum() == mapping.pairs.sum()
        mappings.append(mapping)
    trial.compare("edges", p_values.equal(p_values.mean([each.by_edge for each in mappings]), n * expected))
    residues = np.vstack([each.residues for each in mappings])
    for node, shares in reached.items():
        trial.compare(f"node {node}", p_values.multinomial(residues[:, node], shares))


def count_probabilities(greatest_mean, n):
    return [
        integrate.quad(lambda mean, k=k: stats.poisson.pmf(k, mean), 0, greatest_mean)[0] / greatest_mean
        for k in range(n)
    ]


@pytest.mark.parametrize("greatest_mean", [0.5, 38])
def test_the_prior_on_the_count_integrates_its_mean_out(greatest_mean):
    found = np.exp(log_count_prior(greatest_mean))
    np.testing.assert_allclose(found, count_probabilities(greatest_mean, len(found)), atol=1e-10)
    assert found.sum() == pytest.approx(1)


@pytest.mark.parametrize("jump", [points.prior_jump, points.fitted_jump])
def test_without_data_break_points_follow_their_prior(trial, jump):
    model = joint.small_model("Poisson+BP")
    model = replace(model, priors=replace(model.priors, most_breaks_a_branch=0.25))
    chain, counts, edges, fractions = empty_chain(model, n_sites=1, seed=trial.seed()), [], [], []
    chain.state.tree = chain.state.tree.with_lengths(lengths := np.linspace(0.1, 0.7, 7))
    for _ in range(trial.size(240)):
        points.move(chain, proposals=[jump] * 20)
        counts.append(min(chain.breaks.n_break_points, 3))
        edges += chain.breaks.edges[1:].tolist()
        fractions += chain.breaks.fractions[1:].tolist()
    first, fifths = count_probabilities(2, 3), np.searchsorted([0.2, 0.4, 0.6, 0.8], fractions)
    trial.compare("counts", p_values.multinomial_of_chain(counts, [*first, 1 - sum(first)]))
    trial.compare("edges", p_values.multinomial_of_chain(edges, lengths / lengths.sum()))
    trial.compare("fractions", p_values.multinomial_of_chain(fifths, np.full(5, 0.2)))


@pytest.mark.parametrize("slides", [False, True])
def test_without_data_the_root_is_uniform_on_the_tree(trial, slides):
    chain, edges = empty_chain(joint.small_model("Poisson+BP"), n_sites=1, seed=trial.seed()), []
    chain.state.tree = chain.state.tree.with_lengths(lengths := np.linspace(0.1, 0.7, 7))
    for _ in range(trial.size(300)):
        if slides:
            points.move(chain, proposals=[points.slide] * 60)
        else:
            for _ in range(4):
                tree.tree_sweep(chain, lengths=False, nni=False, spr=False)
        edges.append(chain.breaks.edges[0])
    trial.compare("edges", p_values.multinomial_of_chain(edges, lengths / lengths.sum()))


@pytest.mark.parametrize(("outgroup", "n_topologies"), [(0b000100, 105), (0b010010, 15), (0b101001, 9)])
def test_without_data_topologies_are_uniform_among_those_with_the_outgroup(trial, outgroup, n_topologies):
    data, found = mlmix.Alignment.from_sequences(dict.fromkeys("abcdef", "AC")), []
    sampler = Sampler(replace(joint.small_model("Poisson+BP"), outgroup=outgroup), data, None, True)
    chain = sampler.chain(trial.seed(), 1, None)
    for _ in range(trial.size(600 if n_topologies > 15 else 360)):
        for _ in range(5):
            tree.tree_sweep(chain)
        for move in (
            partial(points.move, proposals=[points.slide]),
            break_point_spr.spr_new_length,
            break_point_spr.spr_marginal_rates,
        ):
            move(chain)
        found.append(topology_key(from_binary(chain.state.tree, data.names)))
        assert edge_of(chain.state.tree.topology, outgroup) == chain.breaks.edges[0]
    compare_topologies(trial, found, n_topologies)


def test_a_tree_keeps_its_two_subtrees_as_it_takes_an_outgroup():
    rng = np.random.default_rng(1)
    for outgroup in range(1, 127):
        old = Topology(reference.random_edges(7, rng))
        new = with_outgroup(old, outgroup)
        assert edge_of(new, outgroup) is not None
        for side in outgroup, 127 - outgroup:
            before, after = ({tips & side for tips in tips_behind(each)} - {0, side} for each in (old, new))
            assert before == after


def test_the_depth_of_the_root_is_its_mean_distance_to_a_tip():
    problem = Problem(True, 5)
    order, children, lengths, _ = rooted.cut(problem.edges, problem.tree.lengths, *problem.points)
    depths = {order[0]: 0.0}
    for node in order:
        depths |= {child: depths[node] + lengths[segment] for child, segment in children[node]}
    found = Breaks(*problem.points, np.log(problem.modulators), np.ones(20)).root_depth(problem.tree)
    assert found == pytest.approx(np.mean([depths[tip] for tip in range(7)]))


def test_an_outgroup_holds_the_root_in_each_command(run):
    Path("drift.fasta").write_text(mlmix.Alignment.from_sequences(rooted.converging_lineages(40, 1)).fasta())
    Path("given.tree").write_text("((a,b),(c,d),(e,f));")
    options = "drift.fasta --seed 1 --threads 1 -m"
    run(f"bayes run {options} Poisson+BP --outgroup f,b --cycles 6")
    with open("drift.bayes.branches.tsv") as file:
        assert [row["taxa"] for row in csv.DictReader(file, delimiter="\t") if float(row["root"])] == ["b,f"]
    assert "outgroup (b, f)" in Path("drift.bayes.html").read_text()
    tips = re.findall(r'y="([\d.]+)"[^>]*>([a-f])</text>', Path("drift.bayes.tree.svg").read_text())
    assert {name for _, name in sorted(tips, key=lambda tip: float(tip[0]))[:2]} == {"b", "f"}
    assert "another setting of --outgroup" in run(f"bayes run {options} Poisson+BP --cycles 6", 2).err
    run(f"bayes cv {options} Poisson,Poisson+BP --outgroup e,f --tree given.tree --cycles 4 --repeats 2")
    assert record("drift.cv")["options"]["outgroup"] == ["e", "f"]
    for words, cause in (
        ("run {} CAT --outgroup a", "Only models with break points"),
        ("run {} BP --outgroup z", "'z'"),
        ("run {} BP --outgroup a,c --tree given.tree", "not a clade"),
        ("factor {} LG,BP --outgroup a,b", "bias the comparison"),
    ):
        assert cause in run(f"bayes {words.format(options)} -o other", 2).err


def test_converging_lineages_mislead_only_the_stationary_model(trial, run):
    data = rooted.converging_lineages(trial.size(2000, 0.4), trial.seed())
    Path("drift.fasta").write_text(mlmix.Alignment.from_sequences(data).fasta())
    stationary = mlmix.infer("drift.fasta", model="Poisson+FO+G4", seed=trial.seed(), threads=1)
    trial.expect("a and c are joined", parse_newick("((a,c),b,d,e,f);").splits() <= stationary.tree.splits())
    options = f"--cycles {trial.size(40, 0.6)} --seed {trial.seed()} --threads 1 --no-report --force"
    run(f"bayes run drift.fasta -m CAT{{8}}+BP --outgroup f {options}")
    consensus = parse_newick(record("drift.bayes")["consensus"])
    trial.expect("the tree is true", consensus.splits() == parse_newick("((a,b),(c,d),(e,f));").splits())
    with open("drift.bayes.branches.tsv") as file:
        rows = {row.pop("taxa"): row for row in csv.DictReader(file, delimiter="\t")}
    for taxon in "ac":
        trial.expect(f"{taxon} has a break point", float(rows[taxon]["break_point"]) > 0.95)
        gained = {letter for letter in "ARNDCQEGHILKMFPSTWYV" if float(rows[taxon][letter]) > float(rows["b"][letter])}
        trial.expect(f"{taxon} gains F, I and K, not {sorted(gained)}", gained == set("FIK"))
    trial.expect("the others lose K", max(float(rows[taxon]["K"]) for taxon in "bdef") < 0)


@pytest.mark.parametrize(
    ("text", "spelled"),
    [
        ("bp", "BP+G4"),
        ("GTR+BP+I+G8", "BP+I+G8"),
        ("BP+Gc", "BP+Gc"),
        ("BP+G1", "BP+G1"),
        ("BP+F", "GTR20+F+G4+BP"),
        ("cat+bp", "CAT-BP+G4"),
        ("CAT-BP{50}", "CAT{50}+G4+BP"),
        ("BP+CAT{50}", "CAT{50}+G4+BP"),
        ("LG+BP", "LG+G4+BP"),
    ],
)
def test_models_print_as_they_parse(text, spelled):
    assert parse_bayesian(text, "hierarchical").text == parse_bayesian(spelled, "hierarchical").text == spelled


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *((f"-m {text}+BP", "cannot have break points") for text in ("UL3", "CAT-GTR", "MAX", "AVERAGE", "GTR{chi=3}")),
        ("-m CAT-BP+BP", "Write BP once"),
        ("-m BP{3}", "without braces"),
        ("-m BP --priors lartillot2004", "unscaled classes"),
    ],
)
def test_other_models_are_refused(run, options, cause):
    assert cause in run(f"{RUN} {options}", 2).err


@pytest.mark.parametrize("model", ["BP", "CAT-BP"])
def test_an_extended_run_equals_a_long_one_and_has_its_report(run, model, monkeypatch):
    monkeypatch.setattr("mlmix.bayes.class_count._CYCLES", 10)
    for options in "--cycles 9 -o whole", "--cycles 4 -o parts", "--cycles 9 -o parts":
        run(f"{RUN} -m {model} {options}")
    for suffix in "json", "branches.tsv", "html", "chain1.trace", "chain2.states":
        assert Path(f"parts.{suffix}").read_bytes() == Path(f"whole.{suffix}").read_bytes()
    found = record("whole")
    assert (found["break_points"]["n_classes"] > 0) == (model == "CAT-BP")
    assert sum(found["n_break_points_probabilities"].values()) == pytest.approx(1)
    total = sum(found["break_points"]["site_substitutions"]) / found["n_sites"]
    assert total == pytest.approx(found["parameters"]["tree_length"]["mean"])
    assert all(
        Path(f"whole.{name}.svg").read_text() in Path("whole.html").read_text() for name in ("shifts", "saturation")
    )


def test_rates_are_drawn_anew_if_and_only_if_spr_marginal_rates_moves():
    data, outcomes = mlmix.Alignment.from_sequences(rooted.converging_lineages(8, 1)), Counter()
    chain = Sampler(joint.small_model("Poisson+BP"), data, None).chain(1, 2, None)
    for _ in range(200):
        lengths, rates = np.sort(chain.state.tree.lengths), chain.state.site_rates
        break_point_spr.spr_marginal_rates(chain)
        outcomes[np.allclose(lengths, np.sort(chain.state.tree.lengths)), rates is chain.state.site_rates] += 1
    assert set(outcomes) == {(True, True), (False, False)}


@pytest.mark.parametrize("blur", [0, 0.1])
def test_where_spr_marginal_rates_ends_does_not_depend_on_the_sites_rates(blur):
    data = mlmix.Alignment.from_sequences(rooted.converging_lineages(8, 1))
    chains = [Sampler(joint.small_model("Poisson+BP"), data, None).chain(1, 2, None) for _ in range(2)]
    start = chains[0].state.tree.lengths
    for _ in range(60):
        for chain, rate in zip(chains, (0.01, 5.0), strict=True):
            chain.conditional.blur, chain.state.site_rates = blur, np.full(data.n_sites, rate)
            break_point_spr.spr_marginal_rates(chain)
    ends = [chain.state.tree.lengths for chain in chains]
    assert np.array_equal(*ends) and not np.allclose(np.sort(start), np.sort(ends[0]))
