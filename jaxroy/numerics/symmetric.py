"""Functions of symmetric matrices, in NumPy."""

from collections.abc import Callable

import numpy as np


def matrix_function(matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The symmetric matrix with `function` of its eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T


def covariance_factor(covariance: np.ndarray) -> np.ndarray:
    """F, such that F'F is this matrix, which may be singular, and whose entries may be of any sizes."""
    sizes = np.sqrt(np.maximum(np.diag(covariance), 0))
    scaled = covariance / np.outer(*[np.where(sizes > 0, sizes, 1)] * 2)
    return matrix_function(scaled, lambda values: np.sqrt(np.maximum(values, 0))) * sizes
