"""Sums by place. A value whose place is past the end is left out.

A CPU scatters them. On a GPU a scatter that must repeat its result launches a kernel for each value, so there they are
products with indicators. XLA's own remedy, its determinism expander, has a record of wrong sums.
"""

import jax
import jax.numpy as jnp

from jaxroy.numerics.arrays import Array
from jaxroy.runtime.devices import on_cpu

_MOST_INDICATORS = 2**27


def sum_by(values: Array, places: Array, count: int) -> Array:
    """`places` has the shape of the first axes of `values`, which one axis of length `count` replaces."""
    if on_cpu() or places.size * count > _MOST_INDICATORS:
        return jnp.zeros((count, *values.shape[places.ndim :])).at[places].add(values, mode="drop")
    return jnp.tensordot(jax.nn.one_hot(places, count, axis=0), values, places.ndim)


def sum_by_pairs(matrices: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Array:
    """The sum of matrices, of which the kth has its rows at `rows[k]` and its columns at `columns[k]`."""
    if 0 in shape:
        return jnp.zeros(shape)
    if on_cpu() or max(rows.size, columns.size) * max(shape) > _MOST_INDICATORS:
        return jnp.zeros(shape).at[rows[:, :, None], columns[:, None, :]].add(matrices, mode="drop")
    return sum_by(matrices @ jax.nn.one_hot(columns, shape[1]), rows, shape[0])
