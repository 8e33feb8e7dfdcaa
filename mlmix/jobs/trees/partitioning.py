"""The partitions of a problem: their sites, their models, and what a result says of each."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache

import numpy as np

from mlmix._defaults import DEFAULT_MODEL, RECODED_MODEL
from mlmix._types import Floats, Ints
from mlmix.compare.results import FittedPartition
from mlmix.data.alignment import Alignment, select_sites
from mlmix.data.alphabet import MISSING, Alphabet
from mlmix.data.lines import count, quoted
from mlmix.data.partitions import Partition, PartitionSource, as_partitions, format_nexus, format_scheme, format_sites
from mlmix.data.readers import FileAlignment
from mlmix.data.text import FilePath
from mlmix.errors import InputError
from mlmix.likelihood.dataset import sites_by_partition
from mlmix.models.frequencies import warn_if_frequencies_are_placeholders, with_counted_frequencies
from mlmix.models.mixture import Model
from mlmix.models.partitioned import PartitionedModel
from mlmix.models.spellings import from_raxml_partition
from mlmix.models.strings import format_model, model_terms, parse_model
from mlmix.run.record import Record, digest
from mlmix.run.tables import table

# A record's `model`, if the partitions have different ones.
SEVERAL_MODELS = "by partition"
TABLE, FITTED = ".partitions.tsv", ".partitions.nex"


@dataclass(frozen=True, eq=False)
class Partitioning:
    names: tuple[str, ...]
    model_names: tuple[str, ...]  # as asked for
    site_partitions: Ints  # for each site that is analysed
    site_numbers: Ints  # of those sites in the alignment as it was given, from 0
    note: str = ""  # on the models that the file left open

    @property
    def model_name(self) -> str:
        return self.model_names[0] if len(set(self.model_names)) == 1 else SEVERAL_MODELS

    def note_record(self) -> Record:
        return {"partition_note": self.note} if self.note else {}

    @property
    def sizes(self) -> Ints:
        return np.bincount(self.site_partitions)

    def digest(self, model: PartitionedModel) -> str:
        rates = "" if model.has_free_rates else repr([each.rate for each in model.models])
        sites = np.concatenate([self.site_partitions, self.site_numbers]).astype("<i4").tobytes()
        return digest(repr((self.names, self.model_names)), rates, sites)

    def of_sites(self, sites: Ints) -> Partitioning:
        return replace(self, site_partitions=self.site_partitions[sites], site_numbers=self.site_numbers[sites])

    def resampled_sites(self, rng: np.random.Generator) -> Ints:
        """Draw from each partition as many sites as it has."""
        own_sites = sites_by_partition(self.site_partitions).values()
        return np.concatenate([sites[rng.integers(len(sites), size=len(sites))] for sites in own_sites])

    def with_counted_frequencies(self, model: PartitionedModel, alignment: Alignment) -> PartitionedModel:
        """Each partition counts its own residues. One without any, as in some replicate, keeps its frequencies."""
        models = list(model.models)
        for number, sites in sites_by_partition(self.site_partitions).items():
            if models[number].frequency_classes and (own := select_sites(alignment, sites)).codes.min() < MISSING:
                models[number] = with_counted_frequencies(models[number], own)
        return model.with_models(models)

    def fitted(self, model: PartitionedModel, site_log_likelihoods: Floats) -> tuple[FittedPartition, ...]:
        own_sites = sites_by_partition(self.site_partitions).values()
        return tuple(
            FittedPartition(
                name=name,
                n_sites=len(sites),
                model=model_name,
                rate=float(each.rate),
                log_likelihood=float(site_log_likelihoods[sites].sum()),
                alpha=None if each.site_rates.alpha is None else float(each.site_rates.alpha),
                invariant=None if each.site_rates.invariant is None else float(each.site_rates.invariant),
                sites=format_sites(self.site_numbers[sites]),
                fitted_model=format_model(each, values=True),
            )
            for name, model_name, each, sites in zip(self.names, self.model_names, model.models, own_sites, strict=True)
        )

    def stored_model(self, fitted: Sequence[FittedPartition], alignment: Alignment) -> PartitionedModel:
        models = [parse_model(each.fitted_model, alphabet=alignment.alphabet) for each in fitted]
        model = PartitionedModel.of(models, self.sizes.tolist(), [each.rate for each in fitted])
        return self.with_counted_frequencies(model, alignment)


def load_partitions(
    source: PartitionSource, found: FileAlignment, model: FilePath | None, *, fit_weights: bool
) -> tuple[Alignment, Partitioning, PartitionedModel]:
    """The alignment loses the sites that are in no partition. A `model` replaces the file's models and rates."""
    partitions = as_partitions(source, found.n_columns)
    owners = np.full(found.n_columns, -1)
    for number, partition in enumerate(partitions):
        owners[partition.sites] = number
    columns = np.arange(found.n_columns) if found.columns is None else found.columns
    kept = np.flatnonzero(owners[columns] >= 0)
    alignment = found.alignment if len(kept) == len(columns) else select_sites(found.alignment, kept)
    site_partitions = owners[columns[kept]]
    n_residues = sum((row < MISSING for row in alignment.codes), np.zeros(len(kept), dtype=int))
    n_shared = np.bincount(site_partitions[n_residues > 1], minlength=len(partitions))
    if not n_shared.all():
        # Its rate would be arbitrary, and through the mean rate would rescale all branch lengths.
        empty = partitions[n_shared.argmin()]
        raise InputError(
            f"{empty.place}: the partition {quoted(empty.name)} has no site with data for two taxa, so it says nothing "
            "about the tree. Remove it from the file."
        )

    def load(text: FilePath) -> tuple[Model, str]:
        parsed = parse_model(text, fit_weights=fit_weights, alphabet=alignment.alphabet)
        warn_if_frequencies_are_placeholders(parsed)
        return parsed, format_model(parsed)

    texts, note = _file_models(partitions, alignment.alphabet) if model is None else ([model] * len(partitions), "")
    rates = _file_rates(partitions) if model is None else None
    loaded = {text: load(text) for text in dict.fromkeys(texts)}
    models, model_names = zip(*(loaded[text] for text in texts), strict=True)
    partitioning = Partitioning(tuple(p.name for p in partitions), model_names, site_partitions, columns[kept], note)
    whole = PartitionedModel.of(models, partitioning.sizes.tolist(), rates)
    return alignment, partitioning, partitioning.with_counted_frequencies(whole, alignment)


def _file_models(partitions: Sequence[Partition], alphabet: Alphabet) -> tuple[list[FilePath], str]:
    """Return each partition's model, and words on those that the file did not spell out."""

    @cache
    def completed(text: str, is_fitted: bool) -> tuple[str, bool]:
        ours = from_raxml_partition(text)
        is_uniform = parse_model(ours, alphabet=alphabet).site_rates.kind == "uniform"
        is_bare = is_uniform and len(model_terms(text)) == 1 and not is_fitted
        return f"{ours}+G4" if is_bare else ours, is_bare

    default = RECODED_MODEL if alphabet.is_recoded else DEFAULT_MODEL
    texts, n_bare = list[FilePath](), 0
    for each in partitions:
        try:
            text, is_bare = completed(each.model, each.rate is not None) if each.model else (default, False)
        except InputError as error:
            raise InputError(
                f"{each.place}, the model of {quoted(each.name)}: {error} To use one model for all partitions, give -m."
            ) from None
        texts.append(text)
        n_bare += is_bare
    notes = [f"+G4 was added to the bare matrix of {count(n_bare, 'partition')}"] if n_bare else []
    if n_without := sum(not each.model for each in partitions):
        notes.append(f"{count(n_without, 'partition')} without a model got the default, {default}")
    return texts, "; ".join(notes)


def _file_rates(partitions: Sequence[Partition]) -> list[float] | None:
    rates = [each.rate for each in partitions if each.rate is not None]
    if rates and (lacking := next((each for each in partitions if each.rate is None), None)):
        raise InputError(
            f"{lacking.place}: {quoted(lacking.name)} has no rate in braces, as other partitions do. Give all a rate, "
            "or none."
        )
    return rates or None


def as_records(partitions: Sequence[FittedPartition]) -> list[Record]:
    return [asdict(each) for each in partitions]


def from_records(records: Sequence[Record]) -> tuple[FittedPartition, ...]:
    return tuple(FittedPartition(**{key: each[key] for key in FittedPartition.__annotations__}) for each in records)


def fitted_scheme(partitions: Sequence[FittedPartition]) -> str:
    """Spell each partition's fitted model and rate, as a NEXUS charpartition does."""
    names, models = [each.name for each in partitions], [each.fitted_model for each in partitions]
    return format_scheme(names, models, [each.rate for each in partitions])


def partitions_table(partitions: Sequence[FittedPartition]) -> Iterator[str]:
    return table(as_records(partitions))


def fitted_file(partitions: Sequence[FittedPartition]) -> Iterator[str]:
    """Return a partition file in which every parameter is fixed at its estimate."""
    return format_nexus([each.name for each in partitions], [e.sites for e in partitions], fitted_scheme(partitions))


def partition_values(record: Record) -> Iterator[tuple[str, object]]:
    """The rows of a summary that concern partitions."""
    if partitions := record.get("partitions"):
        rates = [each["rate"] for each in partitions]
        yield "Partitions", f"{len(partitions)}, with rates from {min(rates):.3g} to {max(rates):.3g}"
    if note := record.get("partition_note"):
        yield "Their models", note
