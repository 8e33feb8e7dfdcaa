"""The matrix and the profiles that a model string names, and the values that its braces fix."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from mlmix._types import Floats
from mlmix.data.alphabet import AMINO_ACIDS, Alphabet
from mlmix.errors import InputError
from mlmix.models.definition import Definition
from mlmix.models.lumping import lumped
from mlmix.models.published import load_definition
from mlmix.models.spellings import in_our_spelling
from mlmix.models.terms import Role, Term, by_role, split_terms
from mlmix.models.values import check_exchangeabilities, check_proportions, located, parse_numbers, shorten


class Classes(NamedTuple):
    """The matrix term and the profile term of a model string, and what they stand for."""

    matrix_term: Term
    matrix: Definition
    profile_term: Term | None = None
    profiles: Definition | None = None
    alphabet: Alphabet = AMINO_ACIDS

    def in_alphabet(self, alphabet: Alphabet) -> Classes:
        if not alphabet.is_recoded:
            return self
        profiles = self.profiles and lumped(self.profiles, alphabet)
        return self._replace(matrix=lumped(self.matrix, alphabet), profiles=profiles, alphabet=alphabet)

    @property
    def mixture(self) -> Definition:
        """This is the definition that sets the number of classes, their rates and their weights."""
        return self.profiles or self.matrix

    @property
    def named(self) -> tuple[Definition, ...]:
        """These are the definitions that the string names, without the Poisson matrix that profiles get by default."""
        if self.profiles is None:
            return (self.matrix,)
        return (self.profiles,) if self.matrix is load_definition("Poisson") else (self.matrix, self.profiles)

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(path for definition in self.named for path in definition.files)

    def implied_terms(self) -> dict[Role, Term]:
        """Return the terms that the definitions imply. Those of the profiles override those of the matrix."""
        implied: dict[Role, Term] = {}
        if self.matrix.estimate_exchangeabilities and self.profiles is None:
            implied["frequencies"] = Term("F")
        for definition in self.named:
            with located(definition.name):
                text = definition.implies.strip().removeprefix("+")
                terms = in_our_spelling(split_terms(text)) if text else []
                if any(term.role == "classes" or term.starred for term in terms):
                    raise InputError(f"cannot imply {shorten(definition.implies)}. Use terms such as +I+G4.")
                implied |= by_role(terms)
        return implied

    def fixed_exchangeabilities(self) -> Floats | None:
        """Return the exchangeabilities in the braces of GTR20{...}, if there are any."""
        term = self.matrix_term
        if term.values is None or self.matrix.n_classes > 1:
            return None
        with located(str(term)):
            if not self.matrix.estimate_exchangeabilities:
                raise InputError("a single matrix takes no values. Remove the braces, or use GTR20{...}.")
            return check_exchangeabilities(parse_numbers(term.values), self.alphabet)

    def fixed_weights(self, n_classes: int) -> Floats | None:
        """Return the weights in the mixture's braces, if there are any. `n_classes` counts a class that +F adds."""
        term = self.profile_term or self.matrix_term
        if term.values is None or self.mixture.kind == "matrix":
            return None
        with located(str(term)):
            return check_proportions(parse_numbers(term.values), n_classes, "weights")

    def merged(self) -> Definition:
        """Merge the matrix and the profiles into one definition, with the values in their braces."""
        matrix = self.matrix
        definition = replace(self.mixture, files=self.files)
        exchangeabilities = self.fixed_exchangeabilities()
        weights = self.fixed_weights(definition.n_classes)
        if weights is not None:
            definition = replace(definition, weights=weights, estimate_weights=False)
        if matrix.estimate_exchangeabilities and exchangeabilities is None:
            raise InputError("GTR20 cannot be estimated here. Give it in the model string, as in GTR20+FILE.")
        if self.profiles is not None and matrix is load_definition("Poisson"):
            return definition  # as in IQ-TREE, where LG+C20 replaces the Poisson in the definition of C20
        return replace(
            definition,
            exchangeabilities=matrix.exchangeabilities if exchangeabilities is None else exchangeabilities[None],
            estimate_exchangeabilities=False,
        )
