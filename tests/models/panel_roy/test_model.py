"""What the constructor and the simulator make of their inputs. Nothing here compiles."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxroy as jr

TABLE = jr.simulate("panel_roy", n=120, missing=0.15, seed=3)
OPTIONS = TABLE.attrs["model"] | {"covariance": "unrestricted"}


def build(table=TABLE, **options):
    return jr.panel_roy(table, **OPTIONS | options)


def assert_same_arrays(first, second, tolerance=0.0):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(np.asarray(a, float), np.asarray(b, float), atol=tolerance, rtol=0)


def changed(row, **values):
    table = TABLE.astype(dict.fromkeys(values, float))
    table.loc[row, list(values)] = list(values.values())
    return table


def test_names_follow_the_users_labels():
    model = build(TABLE.assign(t=1980.0 + 2 * TABLE.t), nu="estimate")
    assert model.names("rho1") == ["rho1[1982]", "rho1[1984]", "rho1[1986]", "rho1[1988]"]
    assert model.names("D")[1] == "D[Intercept,v1]"
    assert list(model.dims) == ["beta0", "beta1", "gamma", "sigma0", "sigma1", "rho0", "rho1", "D", "nu"]
    plain = build(covariance="restricted", confounding=False, random="0")
    assert [name for key in list(plain.dims)[3:] for name in plain.names(key)] == ["sigma0", "sigma1"]
    assert set(plain.prior) == {"beta0", "beta1", "gamma", "log_sigma0", "log_sigma1"}


def test_row_order_and_labels_change_nothing():
    dates = pd.to_datetime(["2001-03-01", "2001-04-01", "2003-01-01", "2010-01-01"])
    relabelled = TABLE.assign(
        id="person " + TABLE.id.astype(str), t=dates[TABLE.t - 1], d=TABLE.d.map({0: "no", 1: "YES"})
    )
    assert_same_arrays(build(relabelled.sample(frac=1, random_state=0)).data, build().data)


def test_a_change_of_units_changes_nothing_that_a_sampler_sees():
    first, second = build().data, build(TABLE.assign(y=1e6 * TABLE.y + 3e7, v1=1e-6 * (TABLE.v1 + 2000))).data
    assert_same_arrays((first.units, first.prior), (second.units, second.prior), 1e-8)


def test_the_model_is_rebuilt_from_its_table_and_options():
    model = build(random=["1", "v1"], outcome=("y ~ v1", "y ~ v1 + v2"), prior={"rho": {"sd": {"2": 0.3}}})
    assert_same_arrays(jr.panel_roy(model.table, **json.loads(json.dumps(model.options))).data, model.data)
    assert json.loads(json.dumps(model.prior))["rho1"]["sd"] == {"1": 1.0, "2": 0.3, "3": 1.0, "4": 1.0}


@pytest.mark.parametrize(
    ("random", "terms"),
    [("v1", ("Intercept", "v1")), ("~ 0 + v1", ("v1",)), (["v1"], ("v1",)), ("0", None), ("", None), (None, None)],
)
def test_random_takes_a_formula_or_a_list(random, terms):
    assert build(random=random).coords.get("random_term") == terms


@pytest.mark.parametrize(
    "options", [{}, {"covariance": "restricted", "nu": "estimate"}, {"confounding": False, "random": "0"}]
)
def test_named_draws_survive_the_round_trip(options):
    model = build(**options)
    draws = model.family.draw_prior(model, 5, np.random.default_rng(0))
    assert_same_arrays(model.family.constrain(model, model.family.unconstrain(model, draws)), draws, 1e-8)


@pytest.mark.parametrize(("name", "mean"), [("chib_jacobi", 1.0), ("chib_jacobi_earnings", 0.5)])
def test_the_papers_priors_have_the_stated_mean_of_d(name, mean):
    model = build(prior=name)
    d = model.family.draw_prior(model, 200_000, np.random.default_rng(0))["D"]
    np.testing.assert_allclose(d.mean(axis=0), mean * np.eye(2), atol=0.03)


def test_a_missing_outcome_is_a_missing_period():
    holed = build(changed(1, y=np.nan))
    assert_same_arrays(holed.data, build(TABLE.drop(index=1)).data)
    assert "y: 1" in holed.warnings[0]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (pd.concat([TABLE, TABLE[:1]], ignore_index=True), {}, "more than one row"),
        (changed(1, d=1 - TABLE.d[1]), {}, r'd must be constant within a unit.*jr.roy\(..., mundlak="id"\)'),
        (changed(1, z=9), {}, "covariate z must be constant within a unit"),
        (TABLE.assign(d=1), {}, "Every unit"),
        (TABLE.assign(d=TABLE.d + 1), {}, "which one"),
        (TABLE[TABLE.t == 1], {"random": "1"}, 'random="0"'),
        (TABLE[TABLE.t < 3], {}, "fewer random effects than periods"),
        (TABLE.assign(t=np.arange(len(TABLE))), {}, "too large"),
        (TABLE.assign(y=TABLE.id % 7), {"ties": "keep"}, "varies within units"),
        (TABLE.assign(y=2 * TABLE.v1), {}, "exactly"),
        (TABLE, {"time": "id"}, "both id"),
        (TABLE, {"unit": "idd"}, "Did you mean 'id'"),
        (TABLE, {"random": "(1 | id)"}, "must list terms"),
        (TABLE, {"random": 1}, "must list terms"),
        (TABLE, {"covariance": "restrict"}, "Did you mean 'restricted'"),
        (TABLE, {"outcome": "y ~ v1 + d"}, "Leave the treatment"),
        (TABLE, {"outcome": "y ~ 0"}, "no terms"),
        (TABLE, {"nu": 1}, "nu must be"),
        (TABLE, {"nodes": 10**6}, "at most"),
        (TABLE, {"prior": {"rho": {"mean": 5, "sd": 0.01}}}, "next to no mass"),
        (TABLE, {"prior": {"D": {"scale": [[1, 2], [2, 1]]}}}, "positive definite"),
        (TABLE, {"prior": {"log_sigma": {"sd": [1, 2]}}}, "needs 4 numbers"),
    ],
)
def test_bad_input_gets_one_message(table, options, message):
    with pytest.raises(jr.InputError, match=message):
        build(table, **options)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"selection": "d ~ v2"}, "no excluded instrument"),
        (TABLE[(TABLE.d == 0) | (TABLE.t < 4)], {}, "No treated unit is seen in 4"),
        (TABLE.assign(v3=TABLE.d * TABLE.v1**2), {"outcome": "y ~ v1 + v3"}, "rests on the prior"),
        (TABLE.assign(z=TABLE.z.abs() * (2 * TABLE.d - 1)), {}, "separation"),
    ],
)
def test_doubtful_designs_get_a_warning(table, options, message):
    assert any(message in warning for warning in build(table, **options).warnings)


def test_the_default_simulation_is_the_papers_design():
    table = jr.simulate("panel_roy", n=40_000)
    truth, first = table.attrs["truth"], table[table.t == 1]
    assert 0.49 < first.d.mean() < 0.54
    assert truth["ate[4]"] == pytest.approx(1 + 2.5 + 0.25, abs=0.02)
    e = (table.y0 - 2 - 3 * table.v1 - 1.5 * table.v2).to_numpy().reshape(-1, 4)
    means = 0.5 + 0.5 * np.arange(1, 5)
    np.testing.assert_allclose(np.cov(e.T), 1.5 + np.outer(means, means) + (0.8 + 1.5 * 10 / 8) * np.eye(4), rtol=0.04)


def test_the_true_effects_are_those_of_the_potential_outcomes():
    table = jr.simulate("panel_roy", n=60_000, periods=2, random=1, rho=([0.7, 0.1], -0.5), nu=5, qte=0.1)
    truth, first = table.attrs["truth"], table[table.t == 1]
    assert truth["att[1]"] == pytest.approx((first.y1 - first.y0)[first.d == 1].mean(), abs=0.05)
    assert truth["atu"] == pytest.approx((table.y1 - table.y0)[table.d == 0].mean(), abs=0.04)
    assert truth["qte[1,0.1]"] == pytest.approx(first.y1.quantile(0.1) - first.y0.quantile(0.1), abs=0.08)
    assert table.attrs["model"]["covariance"] == "unrestricted"


def test_a_cross_section_is_one_period_of_the_same_panel():
    panel, section = jr.simulate("panel_roy", n=50), jr.simulate("panel_roy", n=50, period=3)
    np.testing.assert_array_equal(section.y, panel.y[panel.t == 3])
    assert section.attrs["truth"]["ate"] == pytest.approx(panel.attrs["truth"]["ate[3]"], rel=1e-14)


@pytest.mark.parametrize(
    "settings", [{"rho": 0.5}, {"rho": [0.1] * 4}, {"periods": 2}, {"nu": "estimate"}, {"period": 5}, {"missing": 1}]
)
def test_impossible_simulations_are_refused(settings):
    with pytest.raises(jr.InputError):
        jr.simulate("panel_roy", **settings)
