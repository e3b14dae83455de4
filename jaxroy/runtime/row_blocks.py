"""NumPy's passes over a long table: in blocks that stay in the processor's cache, shared among the cores.

The blocks and the order of their sum depend on the number of rows alone, so the cores do not change a result.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxroy.runtime.threads import on_each_core, serial_blas

_ROWS = 8192  # in a block
_RUN = 2 * _ROWS  # rows that a core takes at once


class Beside:
    """Columns and matrices side by side, which are joined only for the rows that are asked for."""

    def __init__(self, *parts: np.ndarray) -> None:
        self.parts = parts

    def __len__(self) -> int:
        return len(self.parts[0])

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        return joined(*(part[rows] for part in self.parts))


def joined(*parts: np.ndarray) -> np.ndarray:
    """`np.column_stack`, with each column whole."""
    return np.vstack([part.T for part in parts]).T


def times(columns: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`columns @ matrix`, with each column whole."""
    return (matrix.T @ columns.T).T


def cross_products(columns: np.ndarray | Beside, weights: np.ndarray) -> np.ndarray:
    """X'W X."""

    def products(rows: slice) -> np.ndarray:
        scaled = columns[rows] * np.sqrt(weights[rows, None])
        return scaled.T @ scaled

    return sum_of_blocks(products, len(weights))


def sum_of_blocks(function: Callable[[slice], Any], rows: int) -> np.ndarray:
    return functools.reduce(
        operator.add, _over_runs(lambda blocks: functools.reduce(operator.add, map(function, blocks)), rows)
    )


def stack_of_blocks(function: Callable[[slice], np.ndarray], rows: int) -> np.ndarray:
    """`function` gives a row for each of its block's. Columns are kept whole, since NumPy is quickest along them."""
    if rows <= _ROWS:
        return function(slice(0, rows))
    first = function(slice(0, 1))
    whole = np.empty((rows, *first.shape[1:]), first.dtype, order="F")

    def fill(blocks: list[slice]) -> None:
        for block in blocks:
            whole[block] = function(block)

    _over_runs(fill, rows)
    return whole


def slices(rows: int, length: int) -> Iterator[slice]:
    return (slice(start, start + length) for start in range(0, rows, length))


def _over_runs(function: Callable[[list[slice]], Any], rows: int) -> list[Any]:
    blocks = list(slices(max(rows, 1), _ROWS))
    runs = [blocks[some] for some in slices(len(blocks), _RUN // _ROWS)]
    if len(runs) == 1:
        return [function(runs[0])]
    with serial_blas():
        return on_each_core(function, runs)
