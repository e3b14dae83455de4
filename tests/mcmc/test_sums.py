"""Sums by place, on either kind of device."""

import numpy as np
import pytest

from jaxroy.numerics import sums


@pytest.mark.parametrize("cpu", [True, False])
def test_sums_match_a_loop_and_leave_out_what_is_past_the_end(x64, monkeypatch, cpu):
    monkeypatch.setattr(sums, "on_cpu", lambda: cpu)
    rng = np.random.default_rng(0)
    values, rows, columns = rng.normal(size=(4, 5, 3)), rng.integers(9, size=(4, 5)), rng.integers(4, size=(4, 3))
    by_row, by_pair = np.zeros((9, 3)), np.zeros((9, 4))
    for (k, i, j), value in np.ndenumerate(values):
        by_row[rows[k, i], j] += value
        by_pair[rows[k, i], columns[k, j]] += value
    np.testing.assert_allclose(sums.sum_by(values, rows, 7), by_row[:7], atol=1e-12)
    np.testing.assert_allclose(sums.sum_by_pairs(values, rows, columns, (7, 3)), by_pair[:7, :3], atol=1e-12)
    assert sums.sum_by_pairs(values, rows, columns, (7, 0)).shape == (7, 0)
