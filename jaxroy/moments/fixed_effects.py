"""Least squares on many indicators at once, by a sparse factorisation of their cross-products."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from jaxroy.numerics.indicators import scale_rows

_RIDGES = 1e-12, 1e-10  # on cross-products with a unit diagonal
_NO_RIDGE = 1e-15
_DENSE = 0.2  # a matrix with this share of its entries is multiplied faster as a dense one


class FixedEffects:
    """The inverse of D'W D, for the columns of D that are `kept`. The others' coefficients are zero.

    Columns are eliminated in the order given, so put first the many that share no rows, such as the units'. Those cost
    a division each, and only the rest are factorised. Without `kept`, a column that earlier ones span is left out.
    """

    def __init__(
        self, columns: sparse.csr_array, weights: np.ndarray | None = None, kept: np.ndarray | None = None
    ) -> None:
        self.columns, self.weights = columns, weights
        self.weighted = columns if weights is None else scale_rows(columns, weights)
        gram = sparse.csr_array(self.weighted.T @ columns)
        self.diagonal, first = gram.diagonal(), _count_disjoint(gram)
        usable = (self.diagonal > 0) & (True if kept is None else kept)
        scales = usable / np.sqrt(np.where(usable, self.diagonal, 1.0))
        self._divisors, beside = scales[:first] ** 2, gram[:first, first:]
        self._beside = beside.toarray() if beside.nnz > _DENSE * math.prod(beside.shape) else beside
        explained = self._beside.T @ (self._beside * self._divisors[:, None])
        rest, scales = gram[first:, first:] - sparse.csr_array(explained), scales[first:]
        if kept is None:  # the pivot of a column that earlier ones span is in proportion to the ridge
            small, large = (_pivots(_factor(rest, scales, ridge)) for ridge in _RIDGES)
            usable[first:] &= (large < 10 * small) & (small > _RIDGES[1])
        self.kept, self._scales = usable, scales * usable[first:]
        self._factor = _factor(rest, self._scales, np.where(usable[first:], _NO_RIDGE, 1.0))

    def __reduce__(self) -> tuple[type, tuple[sparse.csr_array, np.ndarray | None, np.ndarray]]:
        """A factorisation cannot be pickled, so it is made again."""
        return FixedEffects, (self.columns, self.weights, self.kept)

    def __matmul__(self, right: np.ndarray | sparse.sparray) -> np.ndarray:
        dense = right if isinstance(right, np.ndarray) else sparse.csr_array(right).toarray()
        first, rest = np.split(dense.reshape(len(dense), -1), [len(self._divisors)])
        divisors, scales = self._divisors[:, None], self._scales[:, None]
        found = np.empty((len(dense), rest.shape[1]))
        own, others = np.split(found, [len(first)])
        np.multiply(divisors, first, out=own)
        others[:] = scales * self._factor.solve(scales * (rest - self._beside.T @ own))
        own -= divisors * (self._beside @ others)
        return found.reshape(dense.shape)

    def slopes(self, values: np.ndarray | sparse.csr_array) -> np.ndarray:
        """The coefficients of each column of `values`."""
        return self @ (self.weighted.T @ values)

    def spans(self, count: int | None = None) -> np.ndarray:
        """Whether the rows that have weight determine each row's fit on the first `count` columns, or on all.

        They do if they recover an arbitrary one.
        """
        arbitrary = np.random.default_rng(0).standard_normal(self.columns.shape[1])
        arbitrary[len(arbitrary) if count is None else count :] = 0
        index = self.columns @ arbitrary
        return np.abs(index - self.columns @ self.slopes(index)) < 1e-6


def unit_columns(basis: np.ndarray, period: np.ndarray, unit: np.ndarray, count: int) -> sparse.csr_array:
    """Each unit's intercept and trend, side by side. `basis` holds those regressors by period."""
    size = len(basis)
    columns, starts = (unit[:, None] * size + np.arange(size)).ravel(), size * np.arange(len(period) + 1)
    return sparse.csr_array((basis[:, period].T.ravel(), columns, starts), shape=(len(period), size * count))


def _count_disjoint(gram: sparse.csr_array) -> int:
    """How many of the first columns share no row with one another. The last is always left for the factorisation."""
    rows = np.repeat(np.arange(gram.shape[0]), np.diff(gram.indptr))
    return int(rows[(gram.indices < rows) & (gram.data != 0)].min(initial=gram.shape[0] - 1))


def _factor(gram: sparse.sparray, scales: np.ndarray, ridge: float | np.ndarray) -> SuperLU:
    entries, places = sparse.coo_array(gram), np.arange(len(scales))
    values = np.append(entries.data * scales[entries.row] * scales[entries.col], np.zeros(len(scales)) + ridge)
    matrix = sparse.csc_array((values, (np.append(entries.row, places), np.append(entries.col, places))))
    return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def _pivots(factor: SuperLU) -> np.ndarray:
    return np.abs(factor.U.diagonal())[factor.perm_c]
