"""A methods paragraph with its references, and the sentences that several kinds of report share."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress

from mlmix.compare.criteria import name_in
from mlmix.data.lines import count
from mlmix.data.recoding import alphabet_of, scheme_sources
from mlmix.errors import InputError
from mlmix.models.mixture import Model
from mlmix.models.partitioned import AnyModel, PartitionedModel, models_of
from mlmix.models.strings import model_sources, parse_model
from mlmix.report.references import CONTINUOUS_GAMMA, CRITERIA, FREE_RATES, GAMMA, INVARIANT, PARTITIONS
from mlmix.run.record import Record

_MOST_MODELS_NAMED = 8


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


def listed(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def _rates(methods: Methods, model: Model) -> str:
    rates = model.site_rates
    words = "one category of rates"
    if rates.n_categories > 1:
        kind, source = ("free", FREE_RATES) if rates.kind == "free" else ("discrete gamma", GAMMA)
        words = f"{rates.n_categories} {kind} categories of rates{methods.cite(source)}"
    return words if rates.invariant is None else f"{words} and invariant sites{methods.cite(INVARIANT)}"


def under_the_model(methods: Methods, model: AnyModel, run: Record) -> str:
    """Name a model as it was asked for, or those of the partitions, with their sources."""
    names = [each["model"] for each in run.get("partitions", [run])]
    distinct = dict(zip((re.sub(r"\{[^{}]{40,}\}", "{...}", name) for name in names), models_of(model), strict=True))
    if len(distinct) > _MOST_MODELS_NAMED:
        sources = {source: None for each in distinct.values() for source in model_sources(each)}
        return f"under the models that were given for the partitions{methods.cite(*sources)}"
    named = [name + methods.cite(*model_sources(each)) for name, each in distinct.items()]
    if len(named) > 1:
        return f"under the models {listed(named)}"
    return f"under the model {named[0]}, with {_rates(methods, models_of(model)[0])}"


def say_partitions(methods: Methods, model: AnyModel) -> None:
    if isinstance(model, PartitionedModel):
        methods.say(
            f"The sites were in {count(len(model.models), 'partition')} with shared branch lengths, each with its own "
            f"rate and parameters{methods.cite(PARTITIONS)}."
        )


def say_recoding(methods: Methods, run: Record, model: AnyModel | None = None) -> None:
    """`model` is as it was asked for."""
    if not (alphabet := alphabet_of(run["options"].get("recode"))).is_recoded:
        return
    sources = scheme_sources(alphabet)
    scheme = f" of the scheme {alphabet.name}{methods.cite(*sources)}" if sources else ""
    methods.say(f"The amino acids were recoded into the {alphabet.n_states} groups{scheme}: {listed(alphabet.groups)}.")
    models = models_of(model) if model else ()
    if any(each.profile_name for each in models):
        methods.say("The mixture's profiles were summed within the groups.")
    if any(each.matrix_name not in ("GTR20", "Poisson") for each in models):
        methods.say("Exchangeabilities were averaged over each pair of groups, by the matrix's own frequencies.")


def lowest(methods: Methods, run: Record) -> str:
    return f"the lowest {name_in(run)}{methods.cite(CRITERIA[name_in(run)])}"


def sources_by_name(*names: str) -> list[str]:
    """The publications behind some model strings. One whose file has gone has none."""
    found: list[str] = []
    for name in names:
        with suppress(InputError):
            found += model_sources(parse_model(name))
    return list(dict.fromkeys(found))


def say_sampled_rates(methods: Methods, *names: str) -> None:
    """Cite the rates across sites that some Bayesian models have, by their canonical names."""
    kinds = {
        r"\+G(?!1\b)\d": ("a discrete gamma distribution", GAMMA),
        r"\+Gc": ("a continuous gamma distribution", CONTINUOUS_GAMMA),
        r"\+R\d": ("free categories", FREE_RATES),
        r"\+I\b": ("a class of invariant sites", INVARIANT),
    }
    used = [words + methods.cite(source) for term, (words, source) in kinds.items() if re.search(term, " ".join(names))]
    if used:
        methods.say(f"Rates across sites were modelled by {listed(used)}.")
