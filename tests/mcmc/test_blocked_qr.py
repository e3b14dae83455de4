import numpy as np
import pytest

from jaxroy.numerics import blocked_qr


@pytest.mark.parametrize("rows", [50, 2048 * 17, 2048 * 17 + 1])
def test_blocks_give_the_factors_of_the_whole(rows):
    """With a year beside its square, and a dummy that most blocks never see."""
    year = np.random.default_rng(0).integers(1990, 2000, rows)
    matrix = np.column_stack([np.ones(rows), np.arange(rows) < 3, year, year**2])
    q, r = blocked_qr.qr(matrix)
    np.testing.assert_allclose(q.T @ q, np.eye(4), atol=1e-9)
    np.testing.assert_allclose((q @ r - matrix) / matrix.max(axis=0), 0, atol=1e-10)
    for found in (r, blocked_qr.triangle(matrix)):
        np.testing.assert_allclose(np.abs(np.diag(found)), np.abs(np.diag(np.linalg.qr(matrix)[1])), rtol=1e-7)
