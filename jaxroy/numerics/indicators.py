"""Codes as sparse matrices, and the sums by code that those give."""

import numpy as np
from scipy import sparse

from jaxroy.numerics.arrays import Array


def indicators(codes: Array, count: int) -> sparse.csr_array:
    """A column for each code below `count`. The rows are on the last axis, and any other is summed over."""
    codes = np.atleast_2d(codes).T
    starts = np.append(0, (present := codes < count).sum(axis=1).cumsum())
    found = sparse.csr_array((np.ones(starts[-1]), codes[present], starts), shape=(len(codes), count))
    found.sum_duplicates()
    return found


def membership(codes: np.ndarray, count: int, weights: np.ndarray | None = None) -> sparse.csr_array:
    """Codes by rows, with each row's weight, or 1."""
    values = np.ones(len(codes)) if weights is None else weights
    return sparse.csc_array((values, codes, np.arange(len(codes) + 1)), (count, len(codes))).tocsr()


def by_cluster(rows: np.ndarray, weights: np.ndarray, clusters: np.ndarray, count: int) -> np.ndarray:
    """The weighted sum of each cluster's rows."""
    if count == len(clusters) and (clusters == np.arange(count)).all():
        return (rows.T * weights).T
    return membership(clusters, count, weights) @ rows


def scale_rows(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
