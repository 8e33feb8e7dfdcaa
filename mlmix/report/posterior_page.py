"""The report on Markov chains."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mlmix.bayes.adequacy.statistics import site_diversities
from mlmix.bayes.precision import PRECISIONS
from mlmix.bayes.prior_settings import settings_in_words
from mlmix.bayes.results import PosteriorSummary
from mlmix.bayes.sources import BLANQUART, CAT, EXCHANGE, HUELSENBECK, RODRIGUE
from mlmix.bayes.topology import SEARCH_MODEL
from mlmix.data.contacts import describe_contacts
from mlmix.data.lines import count
from mlmix.data.recoding import stored_alphabet
from mlmix.models.mixture import pair_names
from mlmix.models.potentials import MAX_BETA
from mlmix.report.adequacy_figures import draw_saturation
from mlmix.report.circle_figure import circle_of
from mlmix.report.class_figure import draw_classes
from mlmix.report.contact_figures import draw_contacts
from mlmix.report.methods import Methods, say_recoding, say_sampled_rates
from mlmix.report.pages import render
from mlmix.report.posterior_figures import draw_components, draw_histogram, draw_traces
from mlmix.report.shift_figure import draw_shifts, likeliest_rooting
from mlmix.report.svg import Sheet
from mlmix.report.training_figures import draw_matrices
from mlmix.report.tree_figure import draw_tree
from mlmix.run.checkpoint import State
from mlmix.run.record import Record

_RHAT = "Vehtari, Gelman, Simpson, Carpenter & Buerkner 2021, Bayesian Analysis 16:667-718"
_CLASSES = {
    "process": "Sites were allocated to profiles by a Dirichlet process",
    "fixed": "Sites were allocated to a fixed number of free profiles",
    "sites": "Each site had a profile of its own",
}
_PAIRS_SHOWN = 10


def _has_free_topology(run: Record) -> bool:
    return not {"tree", "structure"} & run["inputs"].keys()


def on_topology(run: Record) -> str:
    if "tree" in run["inputs"]:
        return "on a fixed topology"
    return (
        f"on the best topology found under {SEARCH_MODEL}" if "structure" in run["inputs"] else "with a free topology"
    )


def _methods(posterior: PosteriorSummary, run: Record, description: State) -> Methods:
    methods, options = Methods(), run["options"]
    pooled = [str(each["seed"]) for each in run.get("pooled", [run])]
    seeds = f"seed {pooled[0]}" if len(pooled) == 1 else f"{len(pooled)} runs, with the seeds {', '.join(pooled)}"
    target = "prior" if options["prior_only"] else "posterior"
    methods.say(
        f"The {target} under {run['model']}{methods.cite(*description['sources'])} was sampled with mlmix "
        f"{run['mlmix_version']} ({seeds}), {on_topology(run)}, "
        f"for {run['n_taxa']} taxa and {count(run['n_sites'], 'site')}."
    )
    say_recoding(methods, run)
    if description["classes"] in _CLASSES:
        methods.say(f"{_CLASSES[description['classes']]}{methods.cite(CAT)}.")
    elif posterior.model_probabilities or posterior.exchangeabilities:
        sampled = (
            "The choice among those matrices was" if posterior.model_probabilities else "The exchangeabilities were"
        )
        methods.say(f"{sampled} sampled too{methods.cite(HUELSENBECK)}.")
    say_sampled_rates(methods, run["model"])
    if found := posterior.break_points:
        profiles = f"each of {found.n_classes} profiles" if found.n_classes else "the frequencies"
        methods.say(f"Break points on the rooted tree modulated {profiles}{methods.cite(BLANQUART)}.")
    if posterior.contacts:
        methods.say(
            f"Rates depended on the sequence's contact energy{methods.cite(RODRIGUE)}, with "
            f"{describe_contacts(vars(posterior.contacts))}."
        )
        if "beta" in posterior.parameters:
            methods.say(f"The prior of beta was uniform on [{-MAX_BETA:g}, {MAX_BETA:g}].")
        if {"beta", "profile_entropy"} & posterior.parameters.keys():
            methods.say(
                f"The root's normalising constant was treated by the exchange algorithm{methods.cite(EXCHANGE)}, with "
                "Gibbs sweeps in place of exact draws."
            )
    if outgroup := options.get("outgroup"):
        methods.say(f"The root was held between the outgroup ({', '.join(outgroup)}) and the other taxa.")
    if options["priors"] == "lartillot2004":
        methods.say(f"The priors were flat, with a rate for each site{methods.cite(CAT)}.")
    else:
        methods.say(f"The priors were hierarchical{methods.cite(BLANQUART)}.")
    if settings := options.get("prior"):
        methods.say(f"Their defaults were changed to {settings_in_words(settings)}.")
    if "start" in run["inputs"]:
        methods.say(f"The chains{' of the first run' * (len(pooled) > 1)} started from a given topology.")
    methods.say(
        f"Of {count(posterior.n_chains, 'chain')} of {count(posterior.n_cycles, 'cycle')}, the first "
        f"{count(posterior.burn_in, 'cycle')} of each were discarded."
    )
    bounds = PRECISIONS[posterior.precision]
    of_splits = (
        f"split frequencies within {bounds.most_difference:g} between chains and with standard errors of at most "
        f"{bounds.most_error:g}, and "
    )
    methods.say(
        f"The criteria of convergence were{'' if posterior.converged else ' not'} met: "
        f"{of_splits * _has_free_topology(run)}for each parameter "
        f"an effective sample size of at least {bounds.least_ess} and an R-hat of at most {bounds.most_rhat:g}"
        f"{methods.cite(_RHAT)}."
    )
    if posterior.exchangeabilities and "precision" in run:
        methods.say(
            f"Each exchangeability had to reach that sample size too, and an R-hat of {bounds.most_pair_rhat:g}."
        )
    return methods


def posterior_figures(posterior: PosteriorSummary, description: State) -> Iterator[tuple[str, str]]:
    tree, traces, stable = posterior.consensus, posterior.traces, posterior.stable_classes
    alphabet = stored_alphabet(description)
    supports = [
        float(label) if label and not tip else np.nan for label, tip in zip(tree.labels, tree.is_tip, strict=True)
    ]
    yield "traces", draw_traces(traces, posterior.burn_in)
    shown = {"posterior": np.array(supports)} if _has_free_topology(description["run"]) else {}
    yield (
        "tree",
        draw_tree(
            tree, shown, rooted=likeliest_rooting(tree, posterior.break_points) if posterior.break_points else None
        ),
    )
    yield from circle_of(tree, shown).items()
    if "concentration" in traces or "n_groups" in traces:
        noun = "groups" if "n_groups" in traces else "classes"
        yield "counts", draw_histogram(traces[f"n_{noun}"][:, posterior.burn_in :], f"number of {noun}")
    if posterior._pooled_profiles is not None:
        shares = np.array([each.n_sites for each in stable]) / len(posterior.site_profiles)
        names, profiles = [each.name for each in stable], np.array([each.profile for each in stable])
        figure = draw_classes(names, profiles, shares, alphabet) if stable else Sheet(880, 1, "No stable class").svg()
        yield "classes", figure
        yield "pca", draw_components(posterior._pooled_profiles, stable)
    if found := posterior.break_points:
        yield "shifts", draw_shifts(tree, found)
        yield "breaks", draw_histogram(traces["n_break_points"][:, posterior.burn_in :], "number of break points")
        yield "saturation", draw_saturation(found.site_substitutions, site_diversities(description["codes"]))
    if posterior.contacts:
        yield "contacts", draw_contacts(posterior.contacts, len(posterior.site_profiles))
    if posterior.exchangeabilities and not alphabet.is_recoded:
        yield "matrices", draw_matrices(["Posterior mean"], posterior.exchangeabilities.mean[None])


def posterior_report(posterior: PosteriorSummary, run: Record, description: State) -> dict[str, str]:
    pairs, groups, names = [], [], pair_names(stored_alphabet(description))
    if found := posterior.exchangeabilities:
        informed = np.argsort(-found.divergences, kind="stable")[:_PAIRS_SHOWN]
        pairs = [(names[pair], found.mean[pair] / found.mean.mean(), found.divergences[pair]) for pair in informed]
        for group in () if found.groups is None else np.unique(found.groups)[::-1]:
            members = np.flatnonzero(found.groups == group)
            groups.append((group, found.mean[members].mean() / found.mean.mean(), [names[pair] for pair in members]))
    return render(
        "posterior.html",
        dict(posterior_figures(posterior, description | {"run": run})),
        title=description["title"],
        run=run,
        posterior=posterior,
        pairs=pairs,
        groups=groups,
        contacts=posterior.contacts and describe_contacts(vars(posterior.contacts)),
        notes=(),
        methods=_methods(posterior, run, description),
    )
