"""The hierarchical model's check of itself against imputation."""

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.models.twfe.hierarchical.cross_check import cross_check, imputation_of
from tests.models.twfe.panels import KEYS, hierarchical


def simulated(seed=0, **design):
    return jr.simulate("twfe", n=80, covariates=0, growth=0.0, seed=seed, **design)


def test_the_imputation_is_least_squares_and_its_sd_is_right():
    found = [imputation_of(hierarchical(simulated(seed), "y", **KEYS)) for seed in range(40)]
    table = simulated()
    x, untreated = np.hstack([pd.get_dummies(table[key]) for key in ("unit", "time")]), table.d == 0
    gaps = table.y - x @ np.linalg.lstsq(1.0 * x[untreated], table.y[untreated])[0]
    assert found[0].att == pytest.approx(gaps[~untreated].mean())
    assert np.mean([one.sd for one in found]) == pytest.approx(np.std([one.att for one in found]), rel=0.3)


def test_each_check_finds_its_own_fault():
    model, rng = hierarchical(simulated(), "y", **KEYS), np.random.default_rng(0)
    found = imputation_of(model)
    att = rng.normal(found.att, found.sd, 500)

    def states(*arguments):
        return {finding.check: finding.state for finding in cross_check(*arguments)}

    assert states(model, att, 1.0) == {"Imputation": "passed"}
    assert states(model, att - 3 * found.sd, 1.0) == {"Imputation": "warning"}
    table = simulated().assign(y=lambda rows: rows.y + rng.normal(0, 0.5, (21, 11))[rows.unit // 4, rows.time])
    assert states(hierarchical(table, "y", **KEYS), att, 9.0)["Clusters"] == "warning"


def test_errors_that_last_are_warned_of(staggered_fit):
    model, draws = staggered_fit.model, staggered_fit.pooled
    for ar, state in ((0.5, "passed"), (0.96, "warning")):
        found = model.results.checks[0](model, draws | {"ar": np.full(9, ar)}, None)
        assert {finding.check: finding.state for finding in found}["Persistence"] == state


def test_a_fit_warns_when_a_few_units_gain_much(staggered):
    table = staggered.assign(y=staggered.y + 25 * staggered.d * (staggered.unit == 1))
    fit = jr.sample(hierarchical(table, "y ~ x1", **KEYS, effect="saturated"))
    assert any("disagrees with imputation" in note for note in fit.warnings)
    assert "typical effect" in jr.effects(fit).note["att"]
