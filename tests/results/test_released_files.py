"""Each file in formats/ was saved by a release, beside what that release reported of it. Never write one again.

The JSON has the rows used, the warnings, and the mean, SD, lower end, median and upper end of each row of the tables.
"""

import html
import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import jaxroy as jr

FILES = sorted((Path(__file__).parent / "formats").glob("*.nc"))
REPORTED_IN_CI = ("1-roy-two-step", "1-twfe-imputed", "1-custom", "2-twfe")


def assert_holds(table, expected):
    """Rows may have been added since."""
    assert [name for name in expected if name not in table.index] == []
    for name, values in expected.items():
        found = table.loc[name, ["mean", "sd", "lower", "median", "upper"]].to_numpy(float)
        np.testing.assert_allclose(found, np.array(values, float), rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.portable
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_released_file_gives_what_it_reported(path):
    fit, expected = jr.load(path), json.loads(path.with_suffix(".json").read_text())
    assert list(fit.warnings) == expected["warnings"]
    assert fit.model.rows.used == expected["rows"]
    with h5py.File(path) as file:
        for name, draws in file["posterior"].items():
            if draws.ndim > 1:
                np.testing.assert_array_equal(fit.draws[name], draws[()], err_msg=name)
        if "constant_data" in file:
            assert len(fit.model.table) == len(file["constant_data/column0"])
    assert_holds(jr.summary(fit), expected["summary"])
    assert_holds(jr.effects(fit), expected["effects"])
    assert fit.model.results.headline(fit.model, fit.pooled).name in jr.effects(fit).index
    assert f"fit of {expected['rows']:,} rows" in repr(fit)
    if path.stem.startswith("1-"):  # which kept no findings
        assert "passed" not in set(jr.checks(fit).state) and "unchecked" in set(jr.checks(fit).state)
    assert "Observations" in jr.table(fit)


@pytest.mark.parametrize(
    "path",
    [pytest.param(path, id=path.stem, marks=() if path.stem in REPORTED_IN_CI else pytest.mark.slow) for path in FILES],
)
def test_a_released_file_has_a_report(path, tmp_path):
    fit = jr.load(path)
    page = html.unescape(jr.report(fit, tmp_path).read_text())
    assert "could not be drawn" not in page
    assert all(warning in page for warning in fit.warnings)
