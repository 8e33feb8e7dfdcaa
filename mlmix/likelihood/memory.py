"""The memory that an engine takes, predicted before it is built. The C core reports the size of a sweep's workspace."""

from __future__ import annotations

from typing import NamedTuple

from mlmix._native.sweep import listed_term_bytes, workspace_bytes
from mlmix.data.alphabet import N_STATES
from mlmix.likelihood.blocks import MOST_PARTS, is_linear, outputs_at_once, split_components, split_patterns
from mlmix.likelihood.dataset import AnyDataset, PartitionedDataset
from mlmix.likelihood.sectors import FROZEN_BYTES, FROZEN_TERM_BYTES
from mlmix.likelihood.spectra import SPECTRUM_BYTES, is_poisson
from mlmix.likelihood.surrogate import expected_narrowed_terms, expected_terms, is_large_mixture, narrows
from mlmix.models.partitioned import AnyModel, models_of
from mlmix.run.budget import LARGEST_IN_HEAP, Need

# The small objects of one partition's engine and model.
_ENGINE_BYTES = 4000


class ProgramSize(NamedTuple):
    """Holds an estimate of what the planner asks for, on any tree of the dataset's taxa."""

    n_slots: int
    n_matrices: int
    n_outputs: int


class EngineMemory:
    """Predicts the memory of an engine's calls, in bytes. With `by_site`, each site will have its own profile.

    Partitions are counted as if each had the largest of their models.
    """

    def __init__(self, dataset: AnyDataset, model: AnyModel, *, by_site: bool = False, threads: int = 1) -> None:
        models = models_of(model)
        self.model = model = max(models, key=lambda each: (len(each.components.rates), each.n_parameters))
        self.dataset, self.by_site, self.n_partitions = dataset, by_site, len(models)
        self.n_taxa, self.n_sites = dataset.alignment.codes.shape
        self.n_components = len(model.components.rates)
        self.n_classes = (
            model.n_classes if len(models) == 1 else sum({m.class_names: m.n_classes for m in models}.values())
        )
        self._n_counted = len({id(each.profiles) for each in models})  # partitions with spectra of their own
        parts = dataset.parts.values() if isinstance(dataset, PartitionedDataset) else [dataset]
        spans = [split_patterns(part.n_patterns, model) for part in parts]
        self.n_blocks = sum(map(len, spans))
        self.block_size = max(each[0].stop for each in spans)
        self.n_parts = len(split_components(model, self.n_blocks)) - 1
        # A sample of the sites has few blocks, and so as many parts as can be.
        self._n_sums = min(len(split_components(model, 1)) - 1, MOST_PARTS if threads > 1 else 2)
        self._linear = all(is_linear(each) and is_poisson(each.exchangeabilities) for each in models)

    def data_bytes(self, n_engines: int, *, copied: bool) -> float:
        """Count the patterns and `n_engines` engines on them. `copied` says that the stage builds another dataset."""
        n_patterns = self.dataset.n_patterns
        total: float = (self.n_taxa + 64) * n_patterns + 5 * SPECTRUM_BYTES * self.model.n_classes
        if isinstance(self.dataset, PartitionedDataset):
            total += (self.n_taxa + 32) * self.n_sites + (n_engines + 2 * copied) * self._partition_bytes
            total += self._n_counted * SPECTRUM_BYTES * self.model.n_classes
        if copied or self.by_site:
            total += 3 * self.n_taxa * self.n_sites
        if self.by_site:
            total += 3 * 8 * N_STATES * self.n_sites
        if self.dataset.labels is not None:
            # Each engine lists the terms anew. A site whose class is known has one for each rate category.
            unknown = float((self.dataset.labels < 0).mean())
            n_terms = unknown * self.n_components + (1 - unknown) * self.model.site_rates.n_categories
            total += n_engines * n_terms * n_patterns * listed_term_bytes()
        return total

    @property
    def _partition_bytes(self) -> float:
        """Count one engine for each partition but the first, with its model, its derivatives and any free matrices."""
        each = _ENGINE_BYTES + 80 * self.n_components + 32 * self.n_taxa
        if self.model.free & {"frequencies", "exchangeabilities"}:
            each += SPECTRUM_BYTES * self.model.n_classes
        return (self.n_partitions - 1) * each

    @property
    def cache_bytes(self) -> float:
        """This is the memory that would keep the eigenvectors of all sites' rate matrices."""
        has_spectra = self.by_site and not is_poisson(self.model.exchangeabilities)
        return SPECTRUM_BYTES * self.dataset.n_patterns if has_spectra else 0

    def surrogate_bytes(self, threshold: float) -> float:
        return expected_terms(self.n_components, threshold) * self.dataset.n_patterns * listed_term_bytes()

    @property
    def is_large_mixture(self) -> bool:
        return is_large_mixture(self.dataset, self.model)

    @property
    def narrows(self) -> bool:
        return narrows(self.dataset, self.model)

    @property
    def narrowed_bytes(self) -> float:
        n_terms = expected_narrowed_terms(self.n_components) if self.narrows else 0
        return n_terms * self.dataset.n_patterns * listed_term_bytes()

    @property
    def class_likelihood_bytes(self) -> float:
        """Count what the weights of a large mixture are solved on, which is in float, and a few values a pattern."""
        solves = self.narrows and "weights" in self.model.free
        return (4 * self.model.n_classes + 48) * self.dataset.n_patterns if solves else 0

    def frozen_bytes(self, n_subtrees: float, threshold: float) -> float:
        """Count the subtrees that are frozen at once. The largest sector has more of them as the tree grows."""
        each = FROZEN_TERM_BYTES * max(1, expected_terms(self.n_components, threshold) / 2) * self.dataset.n_patterns
        return min(n_subtrees * each, max(FROZEN_BYTES, 1.3 * self.n_taxa.bit_length() * each))

    def site_subset_bytes(self, n_sites: int) -> float:
        """Return the memory of an engine that `of_sites` makes."""
        return n_sites * (8 * self.n_taxa + (SPECTRUM_BYTES if self.by_site else 0)) + 4 * self._partition_bytes

    @property
    def likelihood_program(self) -> ProgramSize:
        """One pass to the root reuses its slots, so few partials exist at once."""
        return ProgramSize(n_slots=self.n_taxa.bit_length() + 2, n_matrices=2 * self.n_taxa, n_outputs=1)

    @property
    def gradient_program(self) -> ProgramSize:
        n = self.n_taxa
        return ProgramSize(n_slots=min(2 * n, n + 64), n_matrices=3 * n, n_outputs=2 * n)

    def moves_program(self, n_outputs: int) -> ProgramSize:
        """Return the size of the largest batch, when the moves to be scored have `n_outputs` outputs in all."""
        n = self.n_taxa
        n_outputs = 1 + min(n_outputs, outputs_at_once(self.block_size))
        return ProgramSize(n_slots=min(6 * n, n + 1024), n_matrices=3 * n + n_outputs, n_outputs=n_outputs)

    def sweep(
        self,
        program: ProgramSize,
        values_a_pattern: float = 0,
        *,
        posteriors: bool = False,
        all_states: bool = False,
        on_surrogate: bool = False,
    ) -> Need:
        """Predict one thread's sweep of a block, whose caller holds `values_a_pattern` doubles for each pattern."""
        linear = self._linear and not all_states
        workspace = workspace_bytes(
            n_taxa=self.n_taxa,
            **program._asdict(),
            n_patterns=self.block_size,
            n_posteriors=self.n_components if posteriors else 0,
            n_sums=self._n_sums,
            linear=linear,
            by_site=self.by_site,
            listed=on_surrogate,
            single=on_surrogate,
        )
        if self.model.site_rates.invariant is not None:
            values_a_pattern += 3 * self.model.n_classes
        # Sites that are not in the cache have their rate matrices decomposed for the sweep.
        decomposing = SPECTRUM_BYTES if self.by_site and not linear else 0
        return Need(workspace=workspace, arrays=self.block_size * (8 * values_a_pattern + decomposing))

    def log_likelihood(self) -> Need:
        return self.sweep(self.likelihood_program)

    def derivatives(self) -> Need:
        """Predict a gradient sweep, which keeps each pattern's posteriors and its derivatives in the rates."""
        n_weights = self.model.n_classes if "weights" in self.model.free and not self.narrows else 0
        need = self.sweep(self.gradient_program, 2 * self.n_components + 4 * n_weights, posteriors=True)
        # The information matrix of free weights exists for each block that waits to be summed, and at each of the
        # optimiser's points.
        information = 8 * n_weights**2
        # The workspace is half as large in float.
        returned = need.workspace if need.workspace / 2 > LARGEST_IN_HEAP else 0
        return Need(6 * information, need.workspace, need.arrays + 3 * information, returned)

    def move_scores(self, n_outputs: int) -> Need:
        return self.sweep(self.moves_program(n_outputs), on_surrogate=True)

    def pattern_gains(self, n_outputs: int, reducing_bytes: float) -> Need:
        """`sum_over_pattern_gains`, with a function that takes `reducing_bytes` itself."""
        program = self.moves_program(n_outputs)
        need = self.sweep(program)
        return need._replace(workspace=need.workspace + 8 * self.block_size * program.n_outputs + reducing_bytes)
