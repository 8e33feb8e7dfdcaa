"""The options and the input that `bayes run`, `bayes cv` and `bayes factor` share."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlmix.bayes.model import BayesianModel
from mlmix.bayes.outgroup import edge_of
from mlmix.bayes.prior_settings import PriorSettings, read_settings, with_settings
from mlmix.bayes.sampler import Sampler
from mlmix.bayes.topology import needs_topology
from mlmix.data.contacts import describe_contacts, read_contacts, structure_file
from mlmix.data.lines import list_names
from mlmix.data.oddities import check_for_analysis
from mlmix.data.recoding import recoded
from mlmix.data.sources import AlignmentSource, Reading, TreeSource, as_alignment, as_tree, source_name
from mlmix.data.taxa import match_outgroup, with_matched_taxa
from mlmix.data.text import FilePath
from mlmix.errors import InputError
from mlmix.jobs.base.digests import alignment_digest, contact_digests, files_read_for, model_digest
from mlmix.jobs.base.options import ReadingOptions, setting, source
from mlmix.likelihood.binary_tree import BinaryTree, from_binary, to_binary
from mlmix.models.frequencies import with_counted_frequencies
from mlmix.models.potentials import check_structure_given
from mlmix.run.record import digest


@dataclass(frozen=True, kw_only=True, eq=False)
class SamplerOptions(ReadingOptions):
    alignment: AlignmentSource = source(digest="alignment")
    tree: TreeSource | None = source(digest="tree")
    structure: FilePath | None = source(digest="structure")
    outgroup: str | Sequence[str] | None = setting(omitted_at=None)
    priors: str
    prior: PriorSettings | None = setting(omitted_at=None)

    def load_samplers(
        self, models: Sequence[BayesianModel], prior_only: bool = False, start: TreeSource | None = None
    ) -> list[Sampler]:
        given = Given(self.tree, self.outgroup, self.structure, start)
        return load_samplers(
            self.alignment, with_settings(models, read_settings(self.prior)), given, prior_only, self.reading
        )


class Given(NamedTuple):
    """What the user knows beside the alignment."""

    tree: TreeSource | None = None
    outgroup: str | Sequence[str] | None = None
    structure: FilePath | None = None
    start: TreeSource | None = None


def load_samplers(
    alignment: AlignmentSource,
    models: Sequence[BayesianModel],
    given: Given,
    prior_only: bool,
    reading: Reading,
) -> list[Sampler]:
    tree, outgroup, structure, start = given
    potentials = [model.potential for model in models if model.potential]
    check_structure_given(bool(potentials), structure is not None)
    if potentials and prior_only:
        raise InputError(
            "--prior-only cannot go with a contact potential, which changes no prior of the model. Leave out either."
        )
    if start is not None and (tree is not None or potentials):
        cause = "--tree fixes" if tree is not None else "A contact potential fixes"
        raise InputError(
            f"{cause} the topology, so the chains cannot start from another. Give only --tree, or --start."
        )
    reading.check_prune(tree, start)
    loaded, topology = recoded(as_alignment(alignment, reading), models[0].base.alphabet), None
    check_for_analysis(loaded, source_name(alignment, "alignment"))
    if (own := start if tree is None else tree) is not None:
        name = source_name(own, "start" if tree is None else "tree")
        conversion = to_binary(with_matched_taxa(as_tree(own), loaded.names, name, prune=reading.prune), loaded.names)
        if tree is not None and conversion.added.any():
            raise InputError(f"{name}: a fixed topology must be fully resolved. Resolve it, or leave out --tree.")
        topology = conversion.tree.topology
    if structure is not None:
        maps = iter(read_contacts(structure, [term.potential.contacts for term in potentials], loaded))
        models = [replace(model, contacts=next(maps)) if model.potential else model for model in models]
    counted_models = [replace(model, base=with_counted_frequencies(model.base, loaded)) for model in models]
    fixed, first = (topology, None) if start is None else (None, topology)
    samplers = [Sampler(model, loaded, fixed, prior_only, first) for model in counted_models]
    return samplers if outgroup is None else _rooted(samplers, match_outgroup(outgroup, loaded.names))


def _rooted(samplers: list[Sampler], outgroup: Sequence[str]) -> list[Sampler]:
    names, topology = samplers[0].alignment.names, samplers[0].topology
    tips = sum(1 << names.index(name) for name in outgroup)
    have_roots = [each.model.break_points for each in samplers]
    if not any(have_roots):
        raise InputError("Only models with break points have a root. Leave out --outgroup.")
    if needs_topology(samplers) and len(outgroup) > 1:
        raise InputError("With a contact potential, an outgroup of several taxa needs --tree.")
    for kind, each in ("fixed", topology), ("starting", samplers[0].start):
        if each and edge_of(each, tips) is None:
            raise InputError(
                f"The outgroup ({list_names(outgroup)}) is not a clade of the {kind} tree. Give one that is."
            )
    if not (topology or all(have_roots) or len(outgroup) in (1, len(names) - 1)):
        raise InputError(
            "An outgroup of several taxa would limit the topologies of the models with break points alone, and so "
            "bias the comparison. Name one taxon, or give --tree."
        )
    return [replace(each, model=replace(each.model, outgroup=tips * each.model.break_points)) for each in samplers]


def outgroup_of(samplers: Iterable[Sampler]) -> list[str] | None:
    """The names of the outgroup's taxa, as the alignment spells and orders them."""
    for sampler in samplers:
        if tips := sampler.model.outgroup:
            return [name for row, name in enumerate(sampler.alignment.names) if tips >> row & 1]
    return None


def digests_of(*samplers: Sampler) -> dict[str, str]:
    """The digests of the samplers' models, and of the data that they share."""
    models = [each.model for each in samplers]
    alignment = samplers[0].alignment
    found = {"alignment": alignment_digest(alignment), **model_digest(*(model.base for model in models))}
    for role, topology in ("tree", samplers[0].topology), ("start", samplers[0].start):
        if topology:
            found[role] = digest(from_binary(BinaryTree(topology, np.ones(topology.n_edges)), alignment.names).newick())
    if centres := [model.shapes.astype("<f4").tobytes() for model in models if model.shapes is not None]:
        found["centre"] = digest(*centres)
    if coupled := [(model.potential, model.contacts) for model in models if model.potential and model.contacts]:
        found |= contact_digests(coupled)
    return found


def files_read(options: SamplerOptions, *samplers: Sampler) -> Iterator[str]:
    """The files of the structure and of the models."""
    if options.structure is not None:
        yield str(structure_file(options.structure)[0])
    for sampler in samplers:
        yield from files_read_for(sampler.model.base)
        yield from sampler.model.files


def contact_lines(*samplers: Sampler) -> list[str]:
    """A line that describes the contacts of each potential."""
    found = [(each.model.potential, each.model.contacts) for each in samplers]
    lines = (
        f"{term.potential.name}: {describe_contacts(vars(contacts))}" for term, contacts in found if term and contacts
    )
    return list(dict.fromkeys(lines))
