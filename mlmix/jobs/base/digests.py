"""Digests of inputs, by their content as it was parsed. They are part of the stored formats."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from mlmix.data.alignment import Alignment
from mlmix.data.contacts import ContactMap
from mlmix.data.text import read_text
from mlmix.data.tree import Tree
from mlmix.models.mixture import Model
from mlmix.models.potentials import PotentialTerm
from mlmix.models.strings import format_model, model_files
from mlmix.run.record import digest, digest_all


def alignment_digest(alignment: Alignment) -> str:
    """The letters of recoded data may not tell their ambiguities apart."""
    return (
        digest(alignment.fasta(), alignment.codes.tobytes())
        if alignment.alphabet.is_recoded
        else digest(alignment.fasta())
    )


def files_read_for(*models: Model) -> tuple[str, ...]:
    return tuple(file for model in models for file in model_files(format_model(model)))


def model_digest(*models: Model) -> dict[str, str]:
    files = files_read_for(*models)
    return {"model_file": digest_all(read_text(Path(file)) for file in files)} if files else {}


def tree_digest(tree: Tree | None) -> dict[str, str]:
    return {} if tree is None else {"tree": digest(tree.newick())}


def contact_digests(coupled: Sequence[tuple[PotentialTerm, ContactMap]]) -> dict[str, str]:
    return {
        "potential": digest(*(term.energies.astype("<f8").tobytes() for term, _ in coupled)),
        "structure": digest(*(contacts.pairs.astype("<i4").tobytes() for _, contacts in coupled)),
    }
