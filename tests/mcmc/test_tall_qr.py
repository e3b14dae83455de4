import numpy as np
import pytest

from jaxroy.numerics import tall_qr


@pytest.mark.parametrize("first_year", [0, 100, 1990])
@pytest.mark.parametrize("rows", [50, 2048 * 17, 2048 * 17 + 1])
def test_the_factors_are_householders(rows, first_year):
    """With a year beside its square, ever more nearly dependent, and a dummy that most blocks never see."""
    year = first_year + np.random.default_rng(0).integers(-5, 5, rows)
    matrix = np.column_stack([np.ones(rows), np.arange(rows) < 3, year, year**2])
    q, r = tall_qr.qr(matrix)
    np.testing.assert_allclose(q.T @ q, np.eye(4), atol=1e-9)
    np.testing.assert_allclose((q @ r - matrix) / matrix.max(axis=0), 0, atol=1e-10)
    for found in (r, tall_qr.triangle(matrix)):
        np.testing.assert_allclose(np.abs(np.diag(found)), np.abs(np.diag(np.linalg.qr(matrix)[1])), rtol=1e-7)


def test_a_repeated_column_leaves_a_zero_on_the_diagonal():
    x = np.random.default_rng(0).standard_normal((40_000, 2))
    diagonal = np.abs(np.diag(tall_qr.triangle(np.column_stack([x, x.sum(axis=1)]))))
    assert diagonal[2] < 1e-12 * diagonal[0]
