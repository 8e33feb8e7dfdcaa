"""The methods paragraphs of a search or a fit, and of gene trees."""

from __future__ import annotations

from collections import Counter

from mlmix._types import Ints
from mlmix.bayes.sources import CAT
from mlmix.data.lines import count
from mlmix.data.newick import parse_newick
from mlmix.models.partitioned import AnyModel, models_of
from mlmix.models.pmsf import without_profiles
from mlmix.report.methods import (
    ROOTED,
    Methods,
    listed,
    lowest,
    named_taxa,
    root_taxa,
    say_partitions,
    say_recoding,
    sources_by_name,
    under_the_model,
)
from mlmix.report.references import (
    ABAYES,
    ALRT,
    BIONJ,
    BOOTSTRAP,
    CAT_PMSF,
    EM,
    GAMMA,
    MIXTURES,
    PARSIMONY,
    PMSF,
    RELL,
    TRANSFER,
)
from mlmix.run.record import Record
from mlmix.search.tree_space import MOST_TAXA_FOR_BIONJ

_ESTIMATES = {
    "rate": "the partitions' rates",
    "weights": "class weights",
    "exchangeabilities": "exchangeabilities",
    "frequencies": "equilibrium frequencies",
    "alpha": "the gamma shape",
    "free_rates": "the rate categories",
    "invariant": "the proportion of invariant sites",
}


def say_search(methods: Methods, run: Record) -> None:
    if run["inputs"].keys() & {"guide_tree", "tree"}:
        methods.say("Trees were improved by NNI and SPR moves.")
        return
    n_taxa = min(each["n_taxa"] for each in run.get("genes", [run]))
    starts = f"parsimony{methods.cite(PARSIMONY)}"
    starts += f" and BioNJ{methods.cite(BIONJ)}" if n_taxa <= MOST_TAXA_FOR_BIONJ else ""
    methods.say(f"Starting trees were built by {starts}, and improved by NNI and SPR moves.")


def _choice(methods: Methods, run: Record) -> None:
    n_ranked, reference = len(run["ranking"]["models"]), run["ranking"]["reference"]
    if "n_candidates" not in run:
        methods.say(
            f"That model had {lowest(methods, run)} of {n_ranked} candidates, each after a fast search from the tree "
            f"under {reference}."
        )
        return
    methods.say(f"That model had {lowest(methods, run)} among {count(run['n_candidates'], 'candidate')}.")
    if n_ranked < run["n_candidates"]:
        methods.say(f"Those that rough fits on a tree under {reference} showed to be far worse were dropped.")
    methods.say(f"{count(n_ranked, 'model')} were ranked on the tree of a fast search under the best.")


def _learning(methods: Methods, learning: Record) -> None:
    if not (chosen := learning["chosen"]):
        methods.say("Adapting that model to the alignment was considered, and the data did not support it.")
        return
    start = learning["start"] + methods.cite(*sources_by_name(learning["start"]))
    lg, c60 = (name + methods.cite(*sources_by_name(name)) for name in ("LG+G4", "C60+G4"))
    guides = (
        f"the tree that {lg} and {c60} both gave"
        if learning["n_guide_trees"] == 1
        else f"two guide trees, from {lg} and from {c60}, each with half of the sites"
    )
    methods.say(
        f"The mixture had {count(chosen['n_classes'], 'class', 'classes')}, and was learnt from this alignment by "
        f"expectation maximisation{methods.cite(EM)} on {guides}. It started from {start}. Each class's "
        "frequencies, rate and weight were estimated, and so was a factor on each exchangeability that all classes "
        f"shared. The number of classes and the strength of the prior ({chosen['prior']:g}) were chosen on a held-out "
        "fifth of the sites."
    )


def _sampling(methods: Methods, run: Record) -> None:
    sampling, is_free = run["sampling"], run["model"].startswith("CAT-GTR")
    homogeneous = "GTR+F+G4" if "recoding" in run else "LG+G4"
    is_given = run["inputs"].keys() & {"guide_tree", "tree"}
    homogeneous += "" if is_given else methods.cite(*sources_by_name(homogeneous))
    means = "site profiles and exchangeabilities" if is_free else "site profiles"
    methods.say(
        f"Following CAT-PMSF{methods.cite(CAT_PMSF)}, that model{methods.cite(CAT)} was sampled by a Markov chain on "
        f"{'a given guide tree' if is_given else f'the tree of a fast search under {homogeneous}'}, and then replaced "
        f"by its posterior mean {means}{methods.cite(PMSF)}, from cycles {sampling['burn_in'] + 1:,} to "
        f"{sampling['n_cycles']:,}. The means of the two parts of that stretch "
        f"{'agreed' if sampling['stable'] else 'did not agree yet'}: a site's two profiles were "
        f"{sampling['profile_distance']:.3f} apart in total variation, on average."
    )


def fit_methods(model: AnyModel, labels: Ints | None, run: Record) -> Methods:
    """`model` is as it was asked for, and `run` has the settings."""
    methods, options, ranking = Methods(), run["options"], run.get("ranking")
    models = [without_profiles(each) if "sitefreq" in run["inputs"] else each for each in models_of(model)]
    data = f"an alignment of {run['n_taxa']:,} sequences and {count(run['n_sites'], 'amino-acid site')}"
    program, under = f"mlmix {run['mlmix_version']}", under_the_model(methods, model, run)
    if run["command"] == "infer":
        start = ", from a given starting tree" if "tree" in run["inputs"] else ""
        search = f"{program} ({options['effort']} search{start}, seed {run['seed']})"
        methods.say(f"A maximum-likelihood tree was inferred from {data} with {search} {under}.")
    else:
        if options.get("bootstrap") or options.get("fast_bootstrap"):
            program += f" ({options['effort']} searches for the supports, seed {run['seed']})"
        methods.say(f"A given tree was evaluated on {data} with {program} {under}.")
    if ranking:
        _choice(methods, run)
    if "learning" in run:
        _learning(methods, run["learning"])
    say_recoding(methods, run, model)
    say_partitions(methods, model)
    if "sitefreq" in run["inputs"]:
        methods.say(f"Each site had a given profile of amino-acid frequencies{methods.cite(PMSF)}.")
    elif "sampling" in run:
        _sampling(methods, run)
    elif options.get("pmsf"):
        given = run["inputs"].keys() & {"guide_tree", "tree"}
        methods.say(
            f"The mixture was fitted on {'a given guide tree' if given else 'the tree of a fast search under it'}, and "
            f"then replaced by its posterior mean site profiles{methods.cite(PMSF)}."
        )
    if run["command"] == "infer":
        say_search(methods, run)
    if "constraint" in run:
        _constraint(methods, run)
    if labels is not None:
        methods.say(f"{count(int((labels >= 0).sum()), 'site')} evolved under a known class{methods.cite(MIXTURES)}.")
    free = {name for each in models for name in each.free}
    free -= {"weights"} if labels is not None and labels.min() >= 0 else set()
    free -= {"exchangeabilities"} if "sampling" in run else set()
    if options.get("fixed"):
        methods.say("Branch lengths and parameters were held at given values.")
    else:
        estimates = listed(["Branch lengths", *(words for key, words in _ESTIMATES.items() if key in free)])
        methods.say(f"{estimates} were estimated by maximum likelihood.")
    if counted := next((each for each in models if each.counted_frequencies), None):
        n_counted = len(counted.frequency_classes)
        which = f" of {count(n_counted, 'class', 'classes')}" if n_counted < counted.n_classes else ""
        where = "each partition whose model asks for that" if "partitions" in run else "the alignment"
        kind = "The groups'" if counted.alphabet.is_recoded else "Amino-acid"
        methods.say(f"{kind} frequencies{which} were counted from {where}.")
    if n := options.get("alrt"):
        methods.say(
            f"Branches were assessed by the SH-like approximate likelihood-ratio test{methods.cite(ALRT)} with "
            f"{n:,} replicates, and by aBayes{methods.cite(ABAYES)}."
        )
    if n := options.get("bootstrap"):
        methods.say(
            f"Bootstrap proportions{methods.cite(BOOTSTRAP)} and transfer supports{methods.cite(TRANSFER)} came "
            f"from {count(n, 'nonparametric replicate')}, each with its own search and with branches "
            "of no length collapsed."
        )
    if n := options.get("fast_bootstrap"):
        _fast_bootstrap(methods, n, run)
    if "partitions" in run and any(options.get(name) for name in ("alrt", "bootstrap", "fast_bootstrap")):
        methods.say("Replicates resampled the sites within each partition.")
    if (options.get("bootstrap") or options.get("fast_bootstrap")) and (options.get("pmsf") or ranking):
        methods.say(
            f"Replicates kept the {'site profiles' if options.get('pmsf') else 'model'} of the whole alignment."
        )
    if "tree" in run and options.get("outgroup"):
        methods.say(f"{ROOTED} {named_taxa(root_taxa(parse_newick(run['tree']), options['outgroup']))}.")
    return methods


def _constraint(methods: Methods, run: Record) -> None:
    options, n_taxa = run["options"], parse_newick(run["constraint"]).n_tips
    is_resampled = options["bootstrap"] or options["fast_bootstrap"]
    is_complete = n_taxa == run["n_taxa"]
    taxa = "all the taxa" if is_complete else f"{n_taxa:,} of the taxa, with the others free to go anywhere"
    replicates = ", those of the bootstrap replicates included," if is_resampled else ""
    methods.say(f"All searches{replicates} obeyed a topological constraint on {taxa}.")
    if is_resampled and is_complete:
        methods.say("The branches that it forced were given no bootstrap or transfer supports.")
    elif is_resampled:
        methods.say("The bootstrap supports of the branches that it forced reflect only the places of the free taxa.")


def _fast_bootstrap(methods: Methods, n_replicates: int, run: Record) -> None:
    best, is_shared = "the best tree", run["support"]["fast_method"] == "shared"
    if run["command"] == "fit":
        best += f" that a {run['options']['effort']} search from the given one found"
    methods.say(
        f"Fast bootstrap proportions{methods.cite(BOOTSTRAP)} and fast transfer supports{methods.cite(TRANSFER)} "
        f"came from {n_replicates:,} replicates that resampled the sites, with the model's parameters held at their "
        "estimates."
    )
    if is_shared:
        methods.say(
            f"Each climbed by NNI and SPR moves, from {best} or from a tree that did better on its sites. Moves were "
            f"scored by RELL{methods.cite(RELL)}, from approximate gains at each site that all replicates shared."
        )
    else:
        methods.say(
            "Each climbed by NNI and SPR moves on an approximate likelihood, with its own branch lengths. Four in five "
            f"started from a parsimony tree of their own sites, and the others from {best}."
        )
    methods.say(
        "Branches that a replicate left unresolved were collapsed. The method is not the ultrafast bootstrap, and its "
        "values are read like those of the standard one."
    )
    if "first_log_likelihood" in run:
        gain = run["log_likelihood"] - run["first_log_likelihood"]
        methods.say(
            f"The replicates met a better tree, from which the search went on and gained {gain:.2f} in log-likelihood."
        )
    if not run["support"]["fast_settled"]:
        methods.say("The replicates had not settled when they ended, so their supports may be off.")


def genes_methods(model: AnyModel, run: Record) -> Methods:
    """`model` is as it was asked for."""
    methods, options, inputs = Methods(), run["options"], run["inputs"]
    under = under_the_model(methods, model, run) if run["model"] != "auto" else None
    methods.say(
        f"A maximum-likelihood tree was inferred for each of {count(len(run['genes']), 'protein alignment')} with "
        f"mlmix {run['mlmix_version']} ({options['effort']} search, seed {run['seed']}) "
        f"{under or f'under the model with {lowest(methods, run)} for that alignment'}."
    )
    if not under:
        chosen = Counter(gene["model"] for gene in run["genes"])
        (name, n), sources = chosen.most_common(1)[0], sources_by_name(*chosen)
        methods.say(
            f"That gave {count(len(chosen), 'different model')}{methods.cite(*sources, GAMMA)}, of which "
            f"{name} was the most frequent, with {count(n, 'alignment')}."
        )
    say_recoding(methods, run, model)
    say_search(methods, run)
    if options.get("learn"):
        methods.say("Where held-out sites supported it, that model was first adapted to the alignment, and given +G4.")
    if options["pmsf"] and run["model"].startswith("CAT"):
        methods.say(
            f"That model{methods.cite(CAT)} was sampled on a guide tree, and replaced by its posterior mean site "
            f"profiles{methods.cite(CAT_PMSF, PMSF)}."
        )
    elif options["pmsf"]:
        methods.say(f"The mixture was replaced by its posterior mean site profiles{methods.cite(PMSF)}.")
    for role, use in ("tree", "started from"), ("constraint", "were constrained by"):
        if role in inputs:
            methods.say(f"The searches {use} a given tree, pruned to each gene's taxa.")
    if options.get("outgroup"):
        methods.say(f"Each tree was rooted on {named_taxa(options['outgroup'])}, as far as its gene had those taxa.")
    for option, measure, source in (
        ("alrt", "the SH-like approximate likelihood-ratio test", ALRT),
        ("bootstrap", "the nonparametric bootstrap", BOOTSTRAP),
        ("fast_bootstrap", "a fast bootstrap, whose values are read like the standard one's", BOOTSTRAP),
    ):
        if n := options[option]:
            methods.say(f"Branches were assessed by {measure}{methods.cite(source)}, with {count(n, 'replicate')}.")
    return methods
