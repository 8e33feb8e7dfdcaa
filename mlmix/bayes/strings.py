"""The model strings of `mlmix bayes`.

Terms that only chains understand are taken out, and the rest is read as for maximum likelihood.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from mlmix._types import Floats
from mlmix.bayes.model import BayesianModel
from mlmix.bayes.priors import PRESETS
from mlmix.data.alphabet import AMINO_ACIDS, Alphabet
from mlmix.data.limits import MAX_CLASSES
from mlmix.data.text import FilePath
from mlmix.errors import InputError
from mlmix.models.assembly import assemble
from mlmix.models.frequencies import warn_if_frequencies_are_placeholders
from mlmix.models.mixture import N_EXCHANGEABILITIES, Model
from mlmix.models.potentials import check_single_matrix, take_potential
from mlmix.models.published import is_published
from mlmix.models.rate_terms import format_categories, format_invariant
from mlmix.models.strings import format_model, gtr_name, model_files, model_terms
from mlmix.models.terms import Term, by_role, split_terms
from mlmix.models.values import check_count, format_rounded, located, parse_numbers, shorten
from mlmix.run.checks import one_of

# The least exchangeability of a prior's centre, as a proportion of their mean. A zero would make the prior improper.
CENTRE_FLOOR = 1e-3
_CHI_BOUNDS = 0.1, 1e9
_GROUP_BOUNDS = 1.01, 150.0
_DEFAULT_GROUPS = 5.0
_MIXTURE = re.compile("(CAT|MAX)(?:-(.+))?", re.IGNORECASE)


def parse_bayesian(text: FilePath, priors: str, alphabet: Alphabet = AMINO_ACIDS) -> BayesianModel:
    priors = one_of(priors, list(PRESETS), "set of priors")
    potential, terms = take_potential(model_terms(text))
    if alphabet.is_recoded:
        mixture, terms = _take_mixture(terms)
        if special := potential or next((term for term in terms if term.is_bayesian and term.key != "GC"), None):
            raise InputError(f"{special} is for amino acids. With --recode, use CAT, CAT-GTR or a model of `infer`.")
        return _stationary(mixture, terms, priors, alphabet)
    model = _independent(terms, priors)
    if not potential:
        return model
    if PRESETS[priors].normalised:
        raise InputError(f"A contact potential has the hierarchical priors. Leave out --priors {priors}.")
    if model.break_points:
        raise InputError(f"Break points cannot go with a contact potential. Leave out BP or {potential}.")
    simple = model.classes == "given" and model.matrix != "average"
    check_single_matrix(model.base, model.text, simple)
    return replace(model, text=f"{model.text}{potential}", potential=potential, files=model.files + potential.files)


def _independent(terms: list[Term], priors: str) -> BayesianModel:
    mixture, terms = _take_mixture(terms)
    marks = [term for term in terms if term.key == "BP"]
    if not marks:
        return _stationary(mixture, terms, priors)
    if len(marks) > 1 or marks[0].braces is not None:
        raise InputError("Write BP once, without braces. For 50 classes, write CAT{50}+BP.")
    if PRESETS[priors].normalised:
        raise InputError(f"Break points need unscaled classes, and --priors {priors} scales them. Leave it out.")
    terms = [term for term in terms if term.key != "BP"]
    if not mixture and not any(term.role == "classes" and term.key != "GC" for term in terms):
        terms.append(Term("GTR20"))
    if not any(term.role == "rates" or term.key == "GC" for term in terms):
        terms.append(Term("G4"))
    return _with_break_points(_stationary(mixture, terms, priors))


def _with_break_points(model: BayesianModel) -> BayesianModel:
    single = model.classes == "given" and model.base.n_classes == 1 and model.matrix in ("given", "free")
    if "centre=" in model.text or not (single or (model.classes in ("process", "fixed") and model.poisson)):
        raise InputError(f"{shorten(model.text)} cannot have break points. Use BP, CAT-BP, or one matrix, as in LG+BP.")
    text = model.text
    if single and model.base.site_rates.kind == "uniform" and "+G1" not in text:
        text += "+G1"
    if model.classes == "process":
        return replace(model, text="CAT-BP" + text.removeprefix("CAT"), classes="fixed", break_points=True)
    text = "BP" + text.removeprefix("GTR20+FO") if re.match(r"GTR20\+FO\b(?!\{)", text) else text + "+BP"
    return replace(model, text=text, break_points=True)


def _stationary(
    mixture: Term | None, terms: list[Term], priors: str, alphabet: Alphabet = AMINO_ACIDS
) -> BayesianModel:
    preset = PRESETS[priors]
    special = [term for term in terms if term.is_bayesian and term.key != "GC"]
    continuous = any(term.key == "GC" for term in terms)
    terms = [_as_likelihood_term(term) for term in terms]
    if special and (mixture or sum(term.role == "classes" for term in terms) > 1):
        raise InputError(f"{special[0]} is a prior on a single matrix. Leave out the other matrix or the mixture.")
    if preset.dirichlet_rates:
        terms = _with_unit_shape(terms, priors)
        continuous = True
    base = _mixture_base(mixture, terms, alphabet) if mixture else _given_base(terms, alphabet)
    if continuous and (base.paired or base.site_rates.invariant is not None):
        raise InputError("A rate for each site cannot go with +I, or with one matrix per rate. Use +G4.")
    model = BayesianModel(format_model(base), base, preset, continuous=continuous)
    if "exchangeabilities" in base.free:
        model = replace(model, matrix="free", shapes=np.ones(alphabet.n_pairs))
    if mixture:
        model = _with_mixture(model, mixture)
    elif special:
        with located(str(special[0])):
            model = _with_matrix_prior(model, special[0])
    return replace(model, text=re.sub(r"\+G4(?=(\{[^{}]*\})?$)", "+Gc", model.text)) if continuous else model


def _take_mixture(terms: list[Term]) -> tuple[Term | None, list[Term]]:
    """Split the terms into CAT or MAX, if there is one, and the others. The matrix of CAT-JTT joins the others."""
    mixture = None
    others = []
    for term in terms:
        if not (term.key and (found := _MIXTURE.fullmatch(term.name))):
            others.append(term)
        elif mixture:
            raise InputError(f"{mixture} and {term} both set the profiles. Keep one of them.")
        else:
            mixture = replace(term, name=found[1].upper())
            others += split_terms(found[2]) if found[2] else []
    return mixture, others


def _as_likelihood_term(term: Term) -> Term:
    """Replace a term that only chains understand by one of the same shape that maximum likelihood can read."""
    if term.key == "GC":
        return replace(term, name="G4")
    return replace(term, name="WAG" if term.key == "AVERAGE" else "GTR20", braces=None) if term.is_bayesian else term


def _with_unit_shape(terms: list[Term], priors: str) -> list[Term]:
    for role, term in by_role(terms).items():
        plain_gamma = re.fullmatch("G(?!1$)[0-9]*", term.key) and (term.braces or "1").strip() == "1"
        if role == "invariant" or (role == "rates" and (term.starred or not plain_gamma)):
            raise InputError(f"--priors {priors} gives each site a gamma rate of shape 1. Leave out +{term}.")
    return [*(term for term in terms if term.role != "rates"), Term("G4", "1")]


def _mixture_base(mixture: Term, terms: list[Term], alphabet: Alphabet) -> Model:
    roles = by_role(terms)
    for role, term in roles.items():
        if role not in ("rates", "invariant"):
            raise InputError(f"{mixture.name} samples its own profiles and weights. Leave out +{term}.")
    matrix = [] if any(term.role == "classes" for term in terms) else [Term("Poisson")]
    rates = [] if "rates" in roles else [Term("G4")]
    base = assemble([*matrix, *terms, *rates], alphabet=alphabet)
    if base.n_classes > 1:
        name = shorten(base.profile_name or base.matrix_name)
        raise InputError(f"{name} is a mixture already, and cannot go with {mixture.name}. Use a matrix such as LG.")
    return replace(base, frequency_classes=(), counted_frequencies=False, free=base.free - {"frequencies"})


def _given_base(terms: list[Term], alphabet: Alphabet) -> Model:
    base = assemble(terms, alphabet=alphabet)
    if "exchangeabilities" in base.free and base.n_classes == 1 and "frequencies" not in by_role(terms):
        base = assemble([*terms, Term("FO")], alphabet=alphabet)
    if "frequencies" in base.free and len(base.frequency_classes) > 1:
        raise InputError(f"+FO cannot be sampled for the several matrices of {shorten(base.matrix_name)}. Use +F.")
    warn_if_frequencies_are_placeholders(base)
    return base


def _with_mixture(model: BayesianModel, term: Term) -> BayesianModel:
    base = model.base
    size = (term.braces or "").strip()
    if term.braces is not None and term.name == "MAX":
        raise InputError("MAX has a class for each site. Remove its braces.")
    if term.braces is not None and not (re.fullmatch("[0-9]{1,9}", size) and 1 <= int(size) <= MAX_CLASSES):
        raise InputError(f"{term}: give a number of classes from 1 to {MAX_CLASSES:,}, as in CAT{{50}}.")
    braces = f"{{{int(size)}}}" if size else ""
    matrix = "GTR" if model.matrix == "free" else base.matrix_name
    if matrix == "GTR20":
        matrix = f"{gtr_name(base)}{{{format_rounded(base.exchangeabilities[0])}}}"
    if matrix == "Poisson":
        head = term.name + braces
    elif is_published(matrix):
        head = f"{term.name}-{matrix}{braces}"
    else:
        head = f"{matrix}+{term.name}{braces}"
    text = head + format_invariant(base, values=False) + (format_categories(base, values=False) or "+G1")
    if size:
        return replace(model, text=text, classes="fixed", n_classes=int(size))
    return replace(model, text=text, classes="sites" if term.name == "MAX" else "process")


def _with_matrix_prior(model: BayesianModel, term: Term) -> BayesianModel:
    rest = model.text.removeprefix(model.base.matrix_name)
    if term.key == "AVERAGE":
        _settings(term)
        return replace(model, text="AVERAGE" + rest, matrix="average")
    if term.key == "DPGTR":
        groups = _number(_settings(term, "groups"), "groups", _DEFAULT_GROUPS, _GROUP_BOUNDS)
        text = f"DPGTR{{groups={groups:.10g}}}{rest}"
        return replace(model, text=text, matrix="grouped", group_concentration=concentration_for(groups))
    settings = _settings(term, "centre", "chi")
    chi = _number(settings, "chi", N_EXCHANGEABILITIES, _CHI_BOUNDS)
    centre = assemble(split_terms(settings.get("centre", "Poisson")))
    if centre.n_classes > 1 or centre.free or centre.frequency_classes or centre.site_rates.kind != "uniform":
        raise InputError("the centre must be a single fixed matrix, such as WAG.")
    text = f"GTR{{centre={centre.matrix_name},chi={chi:.10g}}}{rest}"
    if centre.matrix_name == "GTR20":
        raise InputError("the centre must have a name. Put its values in a file.")
    return replace(model, text=text, shapes=chi * _centre_of(centre.exchangeabilities[0]), files=model_files(centre))


def _centre_of(exchangeabilities: Floats) -> Floats:
    floored = np.maximum(exchangeabilities, CENTRE_FLOOR * exchangeabilities.mean())
    return floored / floored.sum()


def _settings(term: Term, *names: str) -> dict[str, str]:
    settings: dict[str, str] = {}
    for entry in [] if term.braces is None else term.braces.split(","):
        name, _, value = (piece.strip() for piece in entry.partition("="))
        name = name.lower().replace("center", "centre")
        if name not in names or name in settings or not value:
            allowed = " and ".join(f"{name}=..." for name in names) + ", once" if names else "nothing in braces"
            raise InputError(f"cannot use '{shorten(entry)}'. It takes {allowed}.")
        settings[name] = value
    return settings


def _number(settings: dict[str, str], name: str, default: float, bounds: tuple[float, float]) -> float:
    value = float(check_count(parse_numbers(settings[name]), 1, "value")[0]) if name in settings else default
    if not bounds[0] <= value <= bounds[1]:
        raise InputError(f"{name} is {value:g}. Give a value from {bounds[0]:g} to {bounds[1]:g}.")
    return value


def concentration_for(n_groups: float) -> float:
    """The concentration at which a Dirichlet process on the exchangeabilities has this mean number of groups.

    That mean is concave in the concentration, so Newton's method converges from below.
    """
    concentration = 1e-4
    earlier = np.arange(N_EXCHANGEABILITIES)
    for _ in range(40):
        excess = np.sum(concentration / (concentration + earlier)) - n_groups
        concentration -= float(excess / np.sum(earlier / (concentration + earlier) ** 2))
    return concentration
