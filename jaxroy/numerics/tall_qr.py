"""QR of a tall matrix from its cross-products, at a fraction of Householder's cost.

A second round removes the first one's rounding error (CholeskyQR2; Yamamoto et al., 2015). Columns that are too nearly
dependent for that go to Householder's method.
"""

import numpy as np

from jaxroy.runtime.row_blocks import stack_of_blocks, sum_of_blocks, times

_TALL = 2**13  # rows
_BLOCK = 2048  # rows that Householder's method takes at once, in the cache
_MOST_CONDITION, _ONE_ROUND = 1e11, 1e3  # of the cross-products, with a unit diagonal


def triangle(matrix: np.ndarray) -> np.ndarray:
    """R alone."""
    if (r := _by_cholesky(matrix)) is not None:
        return r
    if len(matrix) > 16 * _BLOCK and matrix.shape[1] <= _BLOCK // 16:
        matrix = np.concatenate(
            [np.linalg.qr(rows, mode="r") for rows in np.array_split(matrix, len(matrix) // _BLOCK)]
        )
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if (r := _by_cholesky(matrix)) is None:
        return np.linalg.qr(matrix)
    inverse = invert(r)
    return stack_of_blocks(lambda rows: times(matrix[rows], inverse), len(matrix)), r


def _by_cholesky(matrix: np.ndarray) -> np.ndarray | None:
    if len(matrix) < _TALL or not matrix.shape[1]:
        return None
    gram = sum_of_blocks(lambda rows: matrix[rows].T @ matrix[rows], len(matrix))
    if not np.isfinite(gram).all() or (lengths := np.sqrt(np.diag(gram))).min() < 1e-100:
        return None
    least, most = np.linalg.eigvalsh(gram / np.outer(lengths, lengths))[[0, -1]]
    if most > _MOST_CONDITION * least:
        return None
    r = np.linalg.cholesky(gram).T
    if most < _ONE_ROUND * least:
        return r
    inverse = invert(r)
    return np.linalg.cholesky(sum_of_blocks(lambda rows: (q := matrix[rows] @ inverse).T @ q, len(matrix))).T @ r


def invert(r: np.ndarray) -> np.ndarray:
    """A triangle whose columns may be of any sizes."""
    sizes = np.linalg.norm(r, axis=0)
    return np.linalg.inv(r / sizes) / sizes[:, None]
