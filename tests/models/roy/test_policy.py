"""Expected outcomes, policies and the weights on the MTE, at known parameters, against simulated units."""

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.output.plots.building import build_chart
from tests.models.roy.test_effects import point_fit, world  # noqa: F401

QUICK = {"mte": [], "qte": [], "progress": False}


def test_the_four_cells_and_a_policy_equal_their_brute_force_values(world):  # noqa: F811
    table, fit, y0, y1, u, index = world
    z = table.z.to_numpy()
    new = np.where(z < 0, z + 1, z - 0.2)  # some enter, and some leave
    found = jr.effects(fit, expected=True, policy={"z": new}, by="old", **QUICK)["mean"]
    for d in (0, 1):
        chose = (index + u > 0) == d
        for j, y in enumerate((y0, y1)):
            given = (y * chose).sum(axis=0) / np.maximum(chose.sum(axis=0), 1)
            assert found[f"y{j}[d={d}]"] == pytest.approx(given[table.d == d].mean(), abs=0.012)
            assert found[f"y{j}[d={d},old=True]"] == pytest.approx(given[(table.d == d) & table.old].mean(), abs=0.02)
    assert found["y1[d=1]"] - found["y0[d=1]"] == pytest.approx(found["att"])
    flow = (index - z + new + u > 0).astype(float) - (index + u > 0)
    assert found["policy_takeup"] == pytest.approx(flow.mean(), abs=0.002)
    assert found["policy_outcome"] == pytest.approx((flow * (y1 - y0)).mean(), abs=0.003)
    assert found["prte"] == pytest.approx((flow * (y1 - y0)).sum() / flow.sum(), abs=0.02)


@pytest.fixture(scope="module")
def table():
    table = jr.simulate("roy", n=500, covariates=1, sigma=(0.7, 1.2), rho=(0.6, -0.5))
    table.loc[3, "y"] = np.nan
    return table.assign(k=1 + np.arange(500) % 3)


def test_every_way_to_state_a_policy_agrees(table, tmp_path):
    fit, new = point_fit(table), table.assign(z=table.z + 0.5)
    new.to_csv(tmp_path / "policy.csv", index=False)
    ways = [new[::-1], {"z": new.z[::-1]}, {"z": new.z.to_numpy()}, {"z": list(new.z.drop(3))}, tmp_path / "policy.csv"]
    expected = jr.effects(fit, policy={"z": "I(z + 0.5)"}, **QUICK)["mean"]
    for policy in ways:
        pd.testing.assert_series_equal(jr.effects(fit, policy=policy, **QUICK)["mean"], expected)


def test_a_weight_counts_as_the_row_repeated(table):
    options = {"expected": True, "policy": {"z": 1}, **QUICK}
    fits = point_fit(table, weights="k"), point_fit(table.loc[table.index.repeat(table.k)].drop(columns="id"), id=None)
    np.testing.assert_allclose(*(jr.effects(fit, **options)["mean"] for fit in fits))
    curves = (
        [c.y for c in build_chart(fit, "weights", 0.95, {"policy": {"z": 1}}).panels[0].layers[3:]] for fit in fits
    )
    np.testing.assert_allclose(*curves)


def test_the_weights_turn_the_mte_into_each_estimand():
    fit = point_fit(jr.simulate("roy", n=500, covariates=0, instrument=0.5, sigma=(0.7, 1.2), rho=(0.6, -0.5)))
    curves = {layer.name: layer for layer in build_chart(fit, "weights", 0.95, {"policy": {"z": 1}}).panels[0].layers}
    found = jr.effects(fit, policy={"z": 1}, mte=list(curves["ATE"].x), qte=[])["mean"]
    for name, error in (("ate", 1e-9), ("late", 0.002), ("prte", 0.005), ("att", 0.04), ("atu", 0.04)):
        weights = curves[name.upper()].y
        assert weights.mean() == pytest.approx(1)
        assert np.mean(weights * found.filter(like="mte")) == pytest.approx(found[name], abs=error)


def test_a_policy_that_the_data_cannot_judge_is_labelled(table):
    fit = point_fit(table)
    idle, shuffled, far = (
        jr.effects(fit, policy={"z": z}, **QUICK).loc["prte"] for z in (table.z, table.z.to_numpy()[::-1], 9)
    )
    assert np.isnan(idle["median"]) and "nobody moves" in idle.note
    assert np.isnan(shuffled["mean"]) and "as many leave" in shuffled.note
    assert "extrapolated" in far.note and np.isfinite(far["mean"])


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"zz": 1}, "no column 'zz'"),
        ({"x1": 1}, "x1, which is not an instrument"),
        ({"z": [1, 2]}, "has 2 rows"),
        ({"z": pd.Series([1, 2])}, "one value for each row"),
        ({"z": None}, "z is missing"),
        (pd.DataFrame({"q": np.ones(500)}), "no column of the selection formula"),
        (1, "policy must be"),
    ],
)
def test_a_bad_policy_is_named(table, policy, message):
    with pytest.raises(jr.InputError, match=message):
        jr.effects(point_fit(table), policy=policy, **QUICK)
