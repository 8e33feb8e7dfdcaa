"""The tests of composition and symmetry, as their papers state them. Nothing here imports mlmix."""

import numpy as np
from scipy import stats


def counts_of(codes, n_states=20):
    return np.array([[np.sum(row == state) for state in range(n_states)] for row in codes], dtype=float)


def summed_chi_square(codes):
    table = counts_of(codes)
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    return stats.chi2_contingency(table, correction=False).statistic if table.size else 0.0


def symmetry(first, second, n_states=20):
    """The statistics and the degrees of freedom of Bowker's test, Stuart's, and the test of internal symmetry."""
    table, shared = np.zeros((n_states, n_states)), (first < n_states) & (second < n_states)
    np.add.at(table, (first[shared], second[shared]), 1)
    both = table + table.T
    seen = np.triu(both, 1) > 0
    bowker, bowker_df = np.sum((table - table.T)[seen] ** 2 / both[seen]), seen.sum()
    differences, covariance = table.sum(axis=1) - table.sum(axis=0), np.diag(both.sum(axis=1)) - both
    stuart = differences @ np.linalg.pinv(covariance, rcond=1e-10) @ differences
    stuart_df = np.linalg.matrix_rank(covariance)
    return np.array([bowker, stuart, bowker - stuart]), np.array([bowker_df, stuart_df, bowker_df - stuart_df])
