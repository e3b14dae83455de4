"""The solver of many indicators, against dense least squares."""

import pickle

import numpy as np
import pytest
from scipy import sparse

from jaxroy.moments.fixed_effects import FixedEffects
from jaxroy.numerics.indicators import indicators


@pytest.mark.parametrize("units", [6, 3000])
def test_what_is_redundant_is_dropped_and_the_rest_is_inverted(units):
    """A covariate of the units with a slope in every period repeats the units' own effects, in any units."""
    rng = np.random.default_rng(0)
    unit, period = np.indices((units, 4)).reshape(2, -1)
    sizes = rng.normal(50, 1, (2, units))[:, unit] * np.array([[1e-3], [1e3]])
    slopes = [indicators(period, 4).multiply(size[:, None]) for size in sizes]
    columns = sparse.hstack([indicators(unit, units), indicators(period, 4), *slopes], format="csr")
    solver = FixedEffects(columns, weights := rng.uniform(1, 3, len(unit)))
    assert solver.kept.tolist() == [True] * units + [True, True, True, False] * 3
    wanted = rng.normal(size=columns.shape[1]) * solver.kept / np.sqrt(solver.diagonal)
    for each in (solver, pickle.loads(pickle.dumps(solver))):
        np.testing.assert_allclose(each @ (columns.T @ (weights * (columns @ wanted))), wanted, rtol=1e-4, atol=1e-9)


def test_a_row_is_spanned_if_the_weighted_rows_link_its_unit_and_its_period():
    unit, period = np.indices((3, 3)).reshape(2, -1)
    columns = sparse.hstack([indicators(unit, 3), indicators(period, 3)], format="csr")
    solver = FixedEffects(columns, 1.0 * ((period < 2) & (unit + period < 3)))
    assert solver.spans().tolist() == (period < 2).tolist()
