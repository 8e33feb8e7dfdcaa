"""A methods paragraph with its references, and the sentences that several kinds of report share."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

from mlmix.compare.criteria import name_in
from mlmix.data.lines import count
from mlmix.data.recoding import alphabet_of, scheme_sources
from mlmix.data.splits import smaller_side
from mlmix.data.tree import Tree
from mlmix.errors import InputError
from mlmix.models.mixture import Model
from mlmix.models.partitioned import AnyModel, PartitionedModel, models_of
from mlmix.models.strings import model_sources, parse_model
from mlmix.report.references import CONTINUOUS_GAMMA, CRITERIA, FREE_RATES, GAMMA, INVARIANT, PARTITIONS
from mlmix.run.record import Record

_MOST_MODELS_NAMED, _MOST_TAXA_NAMED = 8, 6
# The start of the last sentence about a rooted tree.
ROOTED = "The tree was rooted on"


class Methods:
    def __init__(self) -> None:
        self.sentences: list[str] = []
        self.references: set[str] = set()

    def say(self, sentence: str) -> None:
        self.sentences.append(sentence)

    def cite(self, *sources: str) -> str:
        """Authors and years in brackets, after a space. What mlmix itself made has a remark and no reference."""
        each = [part for source in sources for part in source.split("; ")]
        self.references.update(source for source in each if not source.startswith("mlmix"))
        return f" ({'; '.join(dict.fromkeys(map(_in_text, each)))})" if each else ""


def _in_text(source: str) -> str:
    if source.startswith("mlmix"):
        return source.partition(", ")[2] or source
    if not (found := re.match(r"(.*?) ?\b(\d{4})\b", source)):
        return source
    # Three authors are all named, since the order of Le, Lartillot and Gascuel tells two papers of one year apart.
    return f"{found[1].split(',')[0]} et al. {found[2]}" if found[1].count(",") > 1 else found[0]


def methods_in_page(page: str) -> Methods | None:
    """Read a report's paragraph and references back."""
    if not (found := re.search(r'<p id="methods">(.*?)</p>\s*<ul class="references">(.*?)</ul>', page, re.DOTALL)):
        return None
    methods = Methods()
    methods.say(html.unescape(found[1]))
    methods.references.update(map(html.unescape, re.findall(r"<li>(.*?)</li>", found[2], re.DOTALL)))
    return methods


def listed(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def named_taxa(taxa: Sequence[str]) -> str:
    """The first few taxa in words, and the number of the others."""
    names = [taxon.replace("_", " ") for taxon in taxa]
    if len(names) > _MOST_TAXA_NAMED:
        names[_MOST_TAXA_NAMED - 1 :] = [count(len(names) - _MOST_TAXA_NAMED + 1, "other taxon", "other taxa")]
    return listed(names)


def root_taxa(tree: Tree, outgroup: Sequence[str] | None) -> Sequence[str]:
    """The taxa on which a tree is really rooted. An outgroup that is not a clade gives way to its first."""
    side = set(smaller_side(tree, len(tree.labels) - 2))
    if not outgroup:
        return sorted(side)
    return outgroup if set(outgroup) in (side, set(tree.tip_names) - side) else outgroup[:1]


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
    which = "a mixture of its own" if run.get("learning", {}).get("chosen") else f"the model {named[0]}"
    return f"under {which}, with {_rates(methods, models_of(model)[0])}"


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
