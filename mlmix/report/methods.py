"""Methods paragraphs, with their references."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from mlmix._types import Ints
from mlmix.bayes.sources import CAT
from mlmix.compare.criteria import SATURATED, SIGNIFICANCE, name_in
from mlmix.compare.results import RankedModels
from mlmix.data.lines import count
from mlmix.data.newick import parse_newick
from mlmix.data.recoding import alphabet_of, scheme_sources
from mlmix.models.mixture import Model
from mlmix.models.partitioned import AnyModel, PartitionedModel, models_of
from mlmix.models.pmsf import without_profiles
from mlmix.models.strings import model_sources
from mlmix.run.record import Record
from mlmix.training.results import TrainedMixture

_AIC = "Akaike 1974, IEEE Transactions on Automatic Control 19:716-723"
_CRITERIA = {
    "AIC": _AIC,
    "AICc": "Hurvich & Tsai 1989, Biometrika 76:297-307",
    "BIC": "Schwarz 1978, Annals of Statistics 6:461-464",
}
_ABAYES = "Anisimova, Gil, Dufayard, Dessimoz & Gascuel 2011, Systematic Biology 60:685-699"
BOOTSTRAP = "Felsenstein 1985, Evolution 39:783-791"
_ALRT = "Guindon, Dufayard, Lefort, Anisimova, Hordijk & Gascuel 2010, Systematic Biology 59:307-321"
_EM = "Holmes & Rubin 2002, Journal of Molecular Biology 317:753-764"
_LG = "Le & Gascuel 2008, Molecular Biology and Evolution 25:1307-1320"
_KH = "Kishino & Hasegawa 1989, Journal of Molecular Evolution 29:170-179"
_RELL = "Kishino, Miyata & Hasegawa 1990, Journal of Molecular Evolution 31:151-160"
_SATURATION = "Lartillot, Brinkmann & Philippe 2007, BMC Evolutionary Biology 7(Suppl. 1):S4"
_MIXTURES = "Le, Lartillot & Gascuel 2008, Philosophical Transactions of the Royal Society B 363:3965-3976"
_TRANSFER = "Lemoine et al. 2018, Nature 556:452-456"
_PARTITIONS = "Chernomor, von Haeseler & Minh 2016, Systematic Biology 65:997-1008"
_CAT_PMSF = "Szantho, Lartillot, Szollosi & Schrempf 2023, Systematic Biology 72:767-780"
_PMSF = "Wang, Minh, Susko & Roger 2018, Systematic Biology 67:216-235"
_GAMMA = "Yang 1994, Journal of Molecular Evolution 39:306-314"
_FREE_RATES = "Yang 1995, Genetics 139:993-1005"

_MOST_MODELS_NAMED = 8
_ESTIMATES = {
    "rate": "the partitions' rates",
    "weights": "class weights",
    "exchangeabilities": "exchangeabilities",
    "frequencies": "equilibrium frequencies",
    "alpha": "the gamma shape",
    "free_rates": "the rate categories",
    "invariant": "the proportion of invariant sites",
}


_KINDS = {
    "matrices": "each with its own exchangeabilities, frequencies and rate",
    "profiles": "each with its own frequencies, and all with equal exchangeabilities",
    "linked": "each with its own frequencies, and all with one learnt matrix of exchangeabilities",
}
_STRATEGIES = {
    "supervised": "confined to their known class and their most probable rate",
    "mixed": "weighted by their posteriors over classes, at their most probable rate",
    "map": "confined to their most probable class and rate",
    "em": "weighted by their posteriors over classes and rates",
}


class Methods:
    def __init__(self) -> None:
        self.sentences: list[str] = []
        self.references: set[str] = set()

    def say(self, sentence: str) -> None:
        self.sentences.append(sentence)

    def cite(self, *sources: str) -> str:
        """Authors and years in brackets, after a space."""
        self.references.update(sources)
        short = (found[0] if (found := re.match(r".*?\b\d{4}\b", source)) else source for source in sources)
        return f" ({'; '.join(dict.fromkeys(short))})" if sources else ""


def _listed(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def _rates(methods: Methods, model: Model) -> str:
    rates = model.site_rates
    words = "one category of rates"
    if rates.n_categories > 1:
        kind, source = ("free", _FREE_RATES) if rates.kind == "free" else ("discrete gamma", _GAMMA)
        words = f"{rates.n_categories} {kind} categories of rates{methods.cite(source)}"
    return words if rates.invariant is None else f"{words} and invariant sites"


def under_the_model(methods: Methods, model: AnyModel, run: Record) -> str:
    """Name a model as it was asked for, or those of the partitions, with their sources."""
    names = [each["model"] for each in run.get("partitions", [run])]
    distinct = dict(zip((re.sub(r"\{[^{}]{40,}\}", "{...}", name) for name in names), models_of(model), strict=True))
    if len(distinct) > _MOST_MODELS_NAMED:
        sources = {source: None for each in distinct.values() for source in model_sources(each)}
        return f"under the models that were given for the partitions{methods.cite(*sources)}"
    named = [name + methods.cite(*model_sources(each)) for name, each in distinct.items()]
    if len(named) > 1:
        return f"under the models {_listed(named)}"
    return f"under the model {named[0]}, with {_rates(methods, models_of(model)[0])}"


def say_partitions(methods: Methods, model: AnyModel) -> None:
    if isinstance(model, PartitionedModel):
        methods.say(
            f"The sites were in {count(len(model.models), 'partition')} with shared branch lengths, each with its own "
            f"rate and parameters{methods.cite(_PARTITIONS)}."
        )


def say_recoding(methods: Methods, run: Record, model: AnyModel | None = None) -> None:
    """`model` is as it was asked for."""
    if not (alphabet := alphabet_of(run["options"].get("recode"))).is_recoded:
        return
    sources = scheme_sources(alphabet)
    scheme = f" of the scheme {alphabet.name}{methods.cite(*sources)}" if sources else ""
    methods.say(
        f"The amino acids were recoded into the {alphabet.n_states} groups{scheme}: {_listed(alphabet.groups)}."
    )
    models = models_of(model) if model else ()
    if any(each.profile_name for each in models):
        methods.say("The mixture's profiles were summed within the groups.")
    if any(each.matrix_name not in ("GTR20", "Poisson") for each in models):
        methods.say("Exchangeabilities were averaged over each pair of groups, by the matrix's own frequencies.")


def _lowest(methods: Methods, run: Record) -> str:
    return f"the lowest {name_in(run)}{methods.cite(_CRITERIA[name_in(run)])}"


def _choice(methods: Methods, run: Record) -> None:
    n_ranked, reference = len(run["ranking"]["models"]), run["ranking"]["reference"]
    if "n_candidates" not in run:
        methods.say(
            f"That model had {_lowest(methods, run)} of {n_ranked} candidates, each after a fast search from the tree "
            f"under {reference}."
        )
        return
    methods.say(f"That model had {_lowest(methods, run)} among {count(run['n_candidates'], 'candidate')}.")
    if n_ranked < run["n_candidates"]:
        methods.say(f"Those that rough fits on a tree under {reference} showed to be far worse were dropped.")
    methods.say(f"{count(n_ranked, 'model')} were ranked on the tree of a fast search under the best.")


def _learning(methods: Methods, learning: Record) -> None:
    if not (chosen := learning["chosen"]):
        methods.say("Adapting that model to the alignment was considered, and the data did not support it.")
        return
    guides = (
        "the tree that LG+G4 and C60+G4 both gave"
        if learning["n_guide_trees"] == 1
        else ("two guide trees, from LG+G4 and from C60+G4, each with half of the sites")
    )
    methods.say(
        f"That is a mixture of {count(chosen['n_classes'], 'class', 'classes')}, learnt from this alignment by "
        f"expectation maximisation{methods.cite(_EM)} on {guides}. It started from {learning['start']}. Each class's "
        "frequencies, rate and weight were estimated, and so was a factor on each exchangeability that all classes "
        f"shared. The number of classes and the strength of the prior ({chosen['prior']:g}) were chosen on a held-out "
        f"fifth of the sites. AIC and BIC count all {learning['n_parameters']:,} of these parameters."
    )


def _sampling(methods: Methods, run: Record) -> None:
    sampling, is_free = run["sampling"], run["model"].startswith("CAT-GTR")
    homogeneous = "GTR+F+G4" if "recoding" in run else "LG+G4"
    is_given = run["inputs"].keys() & {"guide_tree", "tree"}
    means = "site profiles and exchangeabilities" if is_free else "site profiles"
    methods.say(
        f"Following CAT-PMSF{methods.cite(_CAT_PMSF)}, that model{methods.cite(CAT)} was sampled by a Markov chain on "
        f"{'a given guide tree' if is_given else f'the tree of a fast search under {homogeneous}'}, and then replaced "
        f"by its posterior mean {means}{methods.cite(_PMSF)}, from cycles {sampling['burn_in'] + 1:,} to "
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
    say_recoding(methods, run, model)
    say_partitions(methods, model)
    if ranking:
        _choice(methods, run)
    if "learning" in run:
        _learning(methods, run["learning"])
    if "constraint" in run:
        _constraint(methods, run)
    if "sitefreq" in run["inputs"]:
        methods.say(f"Each site had a given profile of amino-acid frequencies{methods.cite(_PMSF)}.")
    elif "sampling" in run:
        _sampling(methods, run)
    elif options.get("pmsf"):
        given = run["inputs"].keys() & {"guide_tree", "tree"}
        methods.say(
            f"The mixture was fitted on {'a given guide tree' if given else 'the tree of a fast search under it'}, and "
            f"then replaced by its posterior mean site profiles{methods.cite(_PMSF)}."
        )
    if labels is not None:
        methods.say(f"{count(int((labels >= 0).sum()), 'site')} evolved under a known class{methods.cite(_MIXTURES)}.")
    free = {name for each in models for name in each.free}
    free -= {"weights"} if labels is not None and labels.min() >= 0 else set()
    free -= {"exchangeabilities"} if "sampling" in run else set()
    if options.get("fixed"):
        methods.say("Branch lengths and parameters were held at given values.")
    else:
        estimates = _listed(["Branch lengths", *(words for key, words in _ESTIMATES.items() if key in free)])
        methods.say(f"{estimates} were estimated by maximum likelihood.")
    if counted := next((each for each in models if each.counted_frequencies), None):
        n_counted = len(counted.frequency_classes)
        which = f" of {count(n_counted, 'class', 'classes')}" if n_counted < counted.n_classes else ""
        where = "each partition whose model asks for that" if "partitions" in run else "the alignment"
        kind = "The groups'" if counted.alphabet.is_recoded else "Amino-acid"
        methods.say(f"{kind} frequencies{which} were counted from {where}.")
    if n := options.get("alrt"):
        methods.say(
            f"Branches were assessed by the SH-like approximate likelihood-ratio test{methods.cite(_ALRT)} with "
            f"{n:,} replicates, and by aBayes{methods.cite(_ABAYES)}."
        )
    if n := options.get("bootstrap"):
        methods.say(
            f"Bootstrap proportions{methods.cite(BOOTSTRAP)} and transfer supports{methods.cite(_TRANSFER)} came "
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
        f"Fast bootstrap proportions{methods.cite(BOOTSTRAP)} and fast transfer supports{methods.cite(_TRANSFER)} "
        f"came from {n_replicates:,} replicates that resampled the sites, with the model's parameters held at their "
        "estimates."
    )
    if is_shared:
        methods.say(
            f"Each climbed by NNI and SPR moves, from {best} or from a tree that did better on its sites. Moves were "
            f"scored by RELL{methods.cite(_RELL)}, from gains at each site that were shared among the replicates."
        )
    else:
        methods.say(
            "Each climbed by NNI and SPR moves, with its own branch lengths. Four in five started from a parsimony "
            f"tree of their own sites, and the others from {best}."
        )
    methods.say(
        "Each site's likelihood could be approximated from a weighted sample of its mixture components. "
        "Branches that a replicate left unresolved were collapsed. This is not the ultrafast bootstrap, and its "
        "values are read like Felsenstein's."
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
        f"{under or f'under the model with {_lowest(methods, run)} for that alignment'}."
    )
    say_recoding(methods, run, model)
    if options.get("learn"):
        methods.say("Where held-out sites supported it, that model was first adapted to the alignment, and given +G4.")
    if options["pmsf"]:
        methods.say(f"The mixture was replaced by its posterior mean site profiles{methods.cite(_PMSF)}.")
    for role, use in ("tree", "started from"), ("constraint", "were constrained by"):
        if role in inputs:
            methods.say(f"The searches {use} a given tree, pruned to each gene's taxa.")
    for option, measure, source in (
        ("alrt", "the SH-like approximate likelihood-ratio test", _ALRT),
        ("bootstrap", "the nonparametric bootstrap", BOOTSTRAP),
        ("fast_bootstrap", "a fast bootstrap, whose values are read like the standard one's", BOOTSTRAP),
    ):
        if n := options[option]:
            methods.say(f"Branches were assessed by {measure}{methods.cite(source)}, with {count(n, 'replicate')}.")
    return methods


def ranking_methods(ranking: RankedModels, models: Sequence[tuple[str, Model]], run: Record) -> Methods:
    methods, options = Methods(), run["options"]
    n_alignments = len({fit.alignment for fit in ranking.fits})
    methods.say(
        f"{len(models)} models were compared on {count(n_alignments, 'alignment')} with mlmix {run['mlmix_version']} "
        f"(seed {ranking.seed}): {_listed(name + methods.cite(*model_sources(model)) for name, model in models)}."
    )
    if gamma := sum(model.site_rates.kind == "gamma" for _, model in models):
        which = "all" if gamma == len(models) else gamma
        methods.say(
            f"In {which} of them, rates across sites followed a discrete gamma distribution{methods.cite(_GAMMA)}."
        )
    first = f"A tree was inferred under {ranking.reference} ({options['effort']} search), and every other model"
    if "tree" in run["inputs"]:
        methods.say("Every model was fitted on one given topology.")
    else:
        then = "was fitted on its topology" if options["fixed_topology"] else "had its own search from that tree"
        methods.say(f"{first} {then}.")
    methods.say(
        f"Models were ranked by their gain in AIC{methods.cite(_AIC)} over {ranking.reference}, summed over alignments "
        f"and divided by the number of sites{methods.cite(_MIXTURES)}. A difference was called significant at "
        f"p < {SIGNIFICANCE:g} in a two-sided test{methods.cite(_KH)} of the difference in log-likelihood less the "
        "number of extra parameters."
    )
    if n_alignments > 1:
        methods.say(
            f"Alignments with more than {SATURATED:g} convergences and reversions per site under parsimony were called "
            f"saturated{methods.cite(_SATURATION)}."
        )
    return methods


def training_methods(training: TrainedMixture, run: Record) -> Methods:
    methods, options = Methods(), run["options"]
    data = f"{count(training.n_alignments, 'alignment')} of {count(training.n_sites, 'site')} in all"
    methods.say(
        f"A model of {count(len(training.classes), 'class', 'classes')}, {_KINDS[training.kind]}, was learnt from "
        f"{data} with mlmix {run['mlmix_version']} (seed {training.seed}), by expectation-maximisation"
        f"{methods.cite(_EM)} with four discrete gamma categories of rates{methods.cite(_GAMMA)}."
    )
    ways = ", and then ".join(_STRATEGIES[name] for name in options["strategy"].split(","))
    methods.say(f"Sites were {ways}{methods.cite(_MIXTURES)}.")
    starts = {"labels": "copies of LG", "random": "random classes", "split": "one class, split repeatedly"}
    best = f", taking the best of {options['restarts']} starts" * (options["restarts"] > 1)
    origin = "LG" if len(training.classes) == 1 and options["start"] in starts else options["start"]
    split = ", with classes split as needed" * (options["start"] not in starts)
    methods.say(f"Training started from {starts.get(origin, origin)}{split}{best}.")
    trees = "given" if not options["searches"] else f"inferred under LG{methods.cite(_LG)}"
    again = ", and again under the model" * (options["searches"] > 1)
    methods.say(f"Topologies were {trees}{again}. Each alignment had its own branch lengths and gamma shape.")
    if strength := options["prior"]:
        matrix = f", and {strength:g} changes of each pair of residues in each matrix"
        if training.kind == "profiles":
            matrix = ""
        methods.say(
            f"A Dirichlet prior with its mode at LG{methods.cite(_LG)} was worth {20 * strength:g} residues in each "
            f"profile{matrix}."
        )
    if n := training.n_validation_alignments:
        methods.say(
            f"During the last strategy, every fifth iteration was scored on {count(n, 'other alignment')}, "
            "and the best was kept."
        )
    return methods
