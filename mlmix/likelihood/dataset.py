"""An alignment reduced to its distinct columns."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from mlmix._native.sample import Terms
from mlmix._native.sweep import Chunk
from mlmix._types import Codes, Floats, Ints
from mlmix.data.alignment import Alignment, select_sites
from mlmix.data.alphabet import AMINO_ACIDS, MISSING, N_STATES, Alphabet
from mlmix.likelihood.blocks import PATTERNS_A_BLOCK, gains_from_runs, split_patterns
from mlmix.likelihood.spectra import SiteSpectra
from mlmix.likelihood.taxon_runs import taxon_runs
from mlmix.likelihood.workers import Workers
from mlmix.models.mixture import Model

# With more taxa than this, a site's posterior lies on very few components, and a search climbs by sectors.
MANY_TAXA = 256

_CELLS_AT_ONCE = 1 << 14


class PatternBlock(NamedTuple):
    """A run of the dataset's patterns, which one thread sweeps."""

    span: slice
    codes: Codes
    chunk: Chunk  # the patterns as the kernel reads them
    sample: Terms | None = None  # in a surrogate for the likelihood, the terms that it computes


class Dataset:
    """Site patterns with their counts, their known classes or profiles, and the threads that work on them.

    With `site_profiles`, the eigenvectors of the sites' rate matrices are kept in up to `cache_bytes`.
    """

    def __init__(
        self,
        alignment: Alignment,
        site_labels: Ints | None = None,
        threads: int | Workers = 1,
        site_profiles: Floats | None = None,
        cache_bytes: float = np.inf,
    ) -> None:
        self.alignment = alignment
        self.site_labels = site_labels
        self.site_profiles = site_profiles
        self.workers = threads if isinstance(threads, Workers) else Workers(threads)
        kinds = site_labels if site_profiles is None else distinct_rows(site_profiles)[1]
        first_sites, site_patterns = _distinct_columns(alignment.codes, kinds)
        seen, common = (bits[first_sites] for bits in residue_sets(alignment.codes, alignment.alphabet))
        n_seen: Ints = sum((seen >> state & 1 for state in range(1, N_STATES)), seen & 1)
        # Sorting puts patterns with equally many residues in one vector of the linear-time kernel. It also brings
        # together patterns with the same residues, which tend to need the same classes.
        self.pattern_sites, self.site_patterns = first_sites, site_patterns
        self._common, self.n_residues = common, n_seen
        self.residues: Ints = seen  # a bit for each that the pattern shows
        self._cache_bytes = cache_bytes
        self._arrange(np.lexsort((seen, n_seen)), [0, len(first_sites)])

    def _arrange(self, order: Ints, bounds: list[int]) -> None:
        """Put the patterns in this order. No block will cross any of the `bounds`."""
        self.pattern_sites, self.site_patterns = self.pattern_sites[order], np.argsort(order)[self.site_patterns]
        self._common, self.n_residues, self.residues = self._common[order], self.n_residues[order], self.residues[order]
        self.counts: Floats = np.bincount(self.site_patterns).astype(float)
        labels, profiles = self.site_labels, self.site_profiles
        self.labels: Ints | None = None if labels is None else labels[self.pattern_sites]
        self.site_spectra = None if profiles is None else SiteSpectra(profiles[self.pattern_sites], self._cache_bytes)
        self._bounds = bounds
        self._blocks: dict[int, list[PatternBlock]] = {}

    def arranged_for(self, model: Model) -> Dataset:
        """Return the dataset with its patterns in the order that is quickest under a model."""
        runs = taxon_runs(self.alignment.codes, PATTERNS_A_BLOCK) if gains_from_runs(model) else None
        if runs is None:
            return self
        arranged, runs = copy(self), runs[self.pattern_sites]
        sizes = np.unique(runs, return_counts=True)[1]
        arranged._arrange(np.argsort(runs, kind="stable"), [0, *np.cumsum(sizes).tolist()])
        return arranged

    @property
    def n_patterns(self) -> int:
        return len(self.counts)

    def blocks(self, model: Model) -> list[PatternBlock]:
        """Return the blocks of patterns for a model, as if it had no invariant sites and no class were known."""
        key = split_patterns(self.n_patterns, model)[0].stop
        if key not in self._blocks:
            self._blocks[key] = [
                self._block(slice(first + span.start, first + span.stop))
                for first, end in pairwise(self._bounds)
                for span in split_patterns(end - first, model)
            ]
        return self._blocks[key]

    def _block(self, span: slice) -> PatternBlock:
        codes = np.ascontiguousarray(self.alignment.codes[:, self.pattern_sites[span]])
        return PatternBlock(span, codes, Chunk(codes, self.counts[span], alphabet=self.alignment.alphabet))

    def constant_states(self, span: slice) -> Floats:
        """Return an array (patterns, states) that is one where every taxon allows the state."""
        return (self._common[span, None] >> np.arange(self.alignment.alphabet.n_states) & 1).astype(float)

    def of_sites(self, sites: Ints) -> Dataset:
        """Make a dataset of some of the sites, which uses the same threads."""
        labels = None if self.site_labels is None else self.site_labels[sites]
        profiles = None if self.site_profiles is None else self.site_profiles[sites]
        return Dataset(select_sites(self.alignment, sites), labels, self.workers, profiles)

    def of_taxa(self, alignment: Alignment) -> Dataset:
        """Make a dataset of an alignment that has the same sites."""
        return Dataset(alignment, self.site_labels, self.workers, self.site_profiles, self._cache_bytes)


class PartitionedDataset:
    """A dataset for each partition of the sites. Its patterns are theirs, one partition after another."""

    site_labels = labels = site_profiles = None

    def __init__(self, alignment: Alignment, site_partitions: Ints, threads: int | Workers = 1) -> None:
        self.alignment, self.site_partitions = alignment, site_partitions
        self.workers = threads if isinstance(threads, Workers) else Workers(threads)
        self.sites = sites_by_partition(site_partitions)
        self.parts = {
            n: Dataset(select_sites(alignment, sites), threads=self.workers) for n, sites in self.sites.items()
        }
        parts = list(self.parts.values())
        self.counts: Floats = np.concatenate([part.counts for part in parts])
        self.n_residues: Ints = np.concatenate([part.n_residues for part in parts])
        self.site_patterns = self.joined_patterns([part.site_patterns for part in parts])

    @property
    def n_patterns(self) -> int:
        return len(self.counts)

    def joined_patterns(self, site_patterns: Iterable[Ints]) -> Ints:
        """Number the patterns of all sites, given their numbers within each partition."""
        joined, first = np.empty(self.alignment.n_sites, dtype=int), 0
        for sites, patterns in zip(self.sites.values(), site_patterns, strict=True):
            joined[sites] = first + patterns
            first += patterns.max() + 1
        return joined

    def of_sites(self, sites: Ints) -> PartitionedDataset:
        return PartitionedDataset(select_sites(self.alignment, sites), self.site_partitions[sites], self.workers)

    def of_taxa(self, alignment: Alignment) -> PartitionedDataset:
        return PartitionedDataset(alignment, self.site_partitions, self.workers)


AnyDataset: TypeAlias = Dataset | PartitionedDataset


def sites_by_partition(site_partitions: Ints) -> dict[int, Ints]:
    order = np.argsort(site_partitions, kind="stable")
    numbers, starts = np.unique(site_partitions[order], return_index=True)
    return dict(zip(numbers.tolist(), np.split(order, starts[1:]), strict=True))


def distinct_rows(rows: Floats | Codes) -> tuple[Ints, Ints]:
    """Return the index of each distinct row's first occurrence, and for each row the number of its distinct row."""
    keys = np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _distinct_columns(codes: Codes, kinds: Ints | None) -> tuple[Ints, Ints]:
    """Return the first site of each pattern, and the pattern of each site."""
    if kinds is None:
        return distinct_rows(codes.T)
    return distinct_rows(np.hstack([codes.T, kinds.astype("<i4")[:, None].view(np.uint8)]))


def residue_sets(codes: Codes, alphabet: Alphabet = AMINO_ACIDS) -> tuple[Ints, Ints]:
    """Return two bit sets for each column: the residues that some taxon shows, and those that all taxa allow."""
    bits = alphabet.state_bits
    shown = np.where(np.arange(len(bits)) == MISSING, 0, bits)
    seen, common = np.zeros(codes.shape[1], dtype=np.int64), np.full(codes.shape[1], bits[MISSING])
    step = max(1, _CELLS_AT_ONCE // max(codes.shape[1], 1))
    for rows in (codes[first : first + step] for first in range(0, len(codes), step)):
        seen |= np.bitwise_or.reduce(shown.take(rows))
        common &= np.bitwise_and.reduce(bits.take(rows))
    return seen, common
