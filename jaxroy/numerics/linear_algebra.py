"""Small matrices: factored in plain arithmetic so that the work fuses and vectorises, or by a library in safety."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from jaxroy.numerics.arrays import Array, PyTree
from jaxroy.runtime.devices import on_cpu

Triangle = list[list[Array]]  # the rows of a symmetric matrix, as far as its diagonal


def one_by_one(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A factorisation that a CPU loops over under `vmap`. Its threads would share a batch, slowly, and can deadlock."""
    return sequential_vmap(function) if on_cpu() else function


def eigh(matrix: Array) -> tuple[Array, Array]:
    if isinstance(matrix, np.ndarray):
        return np.linalg.eigh(matrix)
    return one_by_one(lambda one: tuple(jnp.linalg.eigh(one)))(matrix)


def solve(matrix: Array, columns: Array) -> Array:
    return one_by_one(jnp.linalg.solve)(matrix, columns)


def eliminate(matrix: Triangle, vectors: Sequence[Sequence[Array]]) -> tuple[list[Array], list[list[Array]]]:
    """For M = L diag(d) L' with a unit lower L: 1 / d, and L^-1 times each vector. Each entry spans many M.

    Then u'M^-1 v is the sum of (L^-1 u)(L^-1 v) / d. A library would factor the matrices one at a time.
    """
    rows, solved, inverses = [list(row) for row in matrix], [list(vector) for vector in vectors], []
    for k in range(len(rows)):
        inverses.append(1 / rows[k][k])
        for i in range(k + 1, len(rows)):
            factor = rows[i][k] * inverses[k]
            for j in range(k + 1, i + 1):
                rows[i][j] = rows[i][j] - factor * rows[j][k]
            for vector in solved:
                vector[i] = vector[i] - factor * vector[k]
    return inverses, solved


def inverse_of_square(root: Array) -> Array:
    """(L L')^-1 for a small lower triangular L."""
    rows: list[Array] = []
    for k, unit in enumerate(np.eye(len(root))):
        rows.append((unit - sum(root[k, j] * rows[j] for j in range(k))) / root[k, k])
    return sum((row[:, None] * row for row in rows), jnp.zeros(root.shape))
