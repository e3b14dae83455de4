"""Weights, clusters, and every fit's check of itself. The fits have castle's shape, and so share their programs."""

import math

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.models.twfe.hierarchical import coordinates, linearisation, robust, sandwich
from tests.models.twfe.panels import hierarchical

KEYS = {"unit": "unit", "time": "time", "cohort": "cohort"}
CASTLE = {"outcome": "l_homicide ~ 1", "unit": "sid", "time": "year", "cohort": "cohort"}
LEAST_SQUARES = {"errors": "independent", "scale": "common", "nu": math.inf, "prior": "wide"}


def panel(**settings):
    return jr.simulate("twfe", **{"n": 50, "periods": 11, "covariates": 0, "cohorts": 1, "growth": 0} | settings)


def said(thing, words):
    return any(words in message for message in thing.warnings)


def at_the_start(model):
    return model.family.constrain(model, model.family.problem(model).starts)


@pytest.fixture(scope="module")
def weighted(castle):
    return jr.sample(hierarchical(castle, **CASTLE, **LEAST_SQUARES, weights="popwt", cluster="sid"))


def test_weighted_castle_has_fixests_estimate_and_clustered_error(weighted):
    att, plain = weighted.draws["effect"], weighted.unadjusted.draws["effect"]
    assert att.mean() == pytest.approx(0.07553, abs=0.003)
    assert att.std() == pytest.approx(0.03319, rel=0.2)
    assert plain.std() == pytest.approx(0.01973, rel=0.05)


def test_a_units_effect_is_as_uncertain_as_its_own_rows_whatever_its_weight(weighted, castle):
    draws = weighted.pooled
    level = draws["alpha"] + draws["lambda"].sum(axis=1, keepdims=True) / 11
    level += draws["effect"][:, None] * castle.groupby("sid").post.mean().to_numpy()
    error = draws["sigma"].mean() / math.sqrt(11)
    np.testing.assert_allclose(level.std(axis=0), error, rtol=0.06)
    np.testing.assert_allclose(level.mean(axis=0), castle.groupby("sid").l_homicide.mean(), atol=0.1 * error)


def test_a_saved_fit_keeps_its_weights_and_draws(weighted, tmp_path):
    jr.save(weighted, tmp_path / "fit", data=True)
    again = jr.load(tmp_path / "fit")
    np.testing.assert_array_equal(again.model.data.weights, weighted.model.data.weights)
    pd.testing.assert_frame_equal(jr.effects(again), jr.effects(weighted))


def test_clusters_widen_the_effect_and_leave_each_units_fitted_mean():
    table = panel(clusters=25, shared=0.9, ar=0, spread=0)
    fit = jr.sample(hierarchical(table, "y ~ 1", **KEYS, **LEAST_SQUARES, cluster="cluster"))
    assert fit.draws["effect"].std() > 1.15 * fit.unadjusted.draws["effect"].std()
    paths = [next(fit.model.results.predict(fit.model, f.pooled, table[:11], None))[1] for f in (fit, fit.unadjusted)]
    np.testing.assert_allclose(paths[0]["y1"].mean(axis=1), paths[1]["y1"].mean(axis=1), atol=1e-6)


def test_the_sandwich_is_that_of_the_regression_with_every_dummy():
    """With gaps, trends, AR(1) errors, and weights that vary within units."""
    table = jr.simulate("twfe", n=14, periods=7, cohorts=2, clusters=6, missing=0.1, seed=2)
    table["w"] = np.random.default_rng(0).uniform(0.3, 3, len(table))
    model = hierarchical(table, "y ~ x1", **KEYS, trends=True, weights="w", cluster="cluster", prior="wide")
    p = robust._typical(model, at_the_start(model))._replace(ar=0.6)
    p = p._replace(coefficients=coordinates.inner_coefficients(model, at_the_start(model))[0])
    data, (period, unit) = model.data, model.data.rows
    own = np.hstack([np.eye(14)[unit] * regressor[period, None] for regressor in data.basis])
    x = np.column_stack([np.eye(7)[period, 1:-1], data.x[:, period, unit].T])
    covariance = (unit[:, None] == unit) * 0.6 ** np.abs(period[:, None] - period) * p.sigma**2 / (1 - 0.6**2)
    filter_ = np.sqrt(data.weights)[:, None] * np.linalg.inv(np.linalg.cholesky(covariance))
    filter_ -= filter_ @ own @ np.linalg.pinv(filter_ @ own) @ filter_
    x, r = filter_ @ x, filter_ @ (data.y[period, unit] - x @ p.coefficients)
    inverse, clusters = np.linalg.inv(x.T @ x), model.survey.clusters
    hat = x @ inverse @ x.T * (clusters[:, None] == clusters)
    scores = np.eye(6)[clusters].T @ (x * np.linalg.solve(np.eye(len(r)) + hat, r)[:, None])
    unseen = np.eye(len(r)) - (np.eye(len(r)) - hat) @ np.linalg.matrix_power(np.eye(len(r)) + hat, -2)
    plain, own = np.eye(6)[clusters].T @ (x * r[:, None]), np.eye(6)[clusters].T
    borrowed = 0.02 * own @ np.diag(hat)
    observed, usual = np.vecdot(plain @ inverse, plain) + borrowed, own @ np.diag(hat - hat @ hat) + borrowed
    noise = (observed / usual + max(observed.sum() / usual.sum(), 1)) / 2
    expected = inverse @ (scores.T @ scores + x.T * noise[clusters] @ unseen @ x) @ inverse

    bread = sandwich.find_bread(rows := linearisation.linearise(p, data, data.counts.grid), p)
    of_units = clusters[np.unique(unit, return_index=True)[1]]
    found = sandwich.find_sandwich(rows, bread, of_units, np.eye(len(inverse)), 1.0)
    np.testing.assert_allclose(found.covariance, expected, rtol=1e-3, atol=1e-7)
    assert found.df.min() > 5 and found.df.max() < 42  # above the clusters' own 5, by what the model's errors add


def test_a_cell_of_one_unit_does_not_collapse(castle):
    fit = jr.sample(hierarchical(castle, **CASTLE, effect="saturated", **LEAST_SQUARES, robust=True), draws=250)
    assert (jr.effects(fit)["sd"] > 0.4 * jr.effects(fit.unadjusted)["sd"]).all()


@pytest.mark.parametrize("options", [{"weights": "popwt"}, pytest.param({"cluster": "sid"}, marks=pytest.mark.slow)])
def test_robust_effects_are_pooled_only_on_request(castle, options):
    def effects(prior):
        fit = jr.sample(hierarchical(castle, **CASTLE, effect="saturated", prior=prior, **options), draws=500)
        return jr.effects(fit).loc[["att", "event[0]", "event[3]", "event[4]"]]

    default, unpooled, pooled = map(effects, (None, {"pooling": "none"}, {"pooling": "separate"}))
    assert ((default["mean"] - unpooled["mean"]).abs() < 0.25 * unpooled["sd"]).all()
    assert default["sd"].iloc[:3].to_numpy() == pytest.approx(unpooled["sd"].iloc[:3], rel=0.25)
    assert pooled["upper"]["event[4]"] < default["mean"]["event[4]"]  # one state, which lies apart


def test_one_treated_cluster_of_two_still_has_an_interval():
    table = panel(ar=0, spread=0).assign(side=lambda rows: rows.cohort > 0)
    fit = jr.sample(hierarchical(table, "y ~ 1", **KEYS, **LEAST_SQUARES, cluster="side"))
    assert said(fit, "Few clusters of side change treatment: 1 of 2")
    assert 0.7 < fit.draws["effect"].std() / fit.unadjusted.draws["effect"].std() < 2


@pytest.mark.parametrize("options", [{"nu": 0.7, "prior": "akiya"}, {"fixed_effects": "demeaned"}, {"trends": True}])
def test_every_kind_of_model_is_adjusted(staggered, options):
    model = hierarchical(staggered, "y ~ x1", **KEYS, effect="saturated", robust=True, **options)
    start, rng = model.family.problem(model).starts, np.random.default_rng(0)
    draws = model.family.constrain(model, start + 0.01 * rng.standard_normal((60, start.shape[1])))
    moved = robust.robustify(model, draws, rng).draws
    assert all(np.isfinite(moved[name]).all() and moved[name].shape == draws[name].shape for name in model.dims)
    np.testing.assert_array_equal(moved["pool_sd"], draws["pool_sd"])
    assert (moved["effect"] != draws["effect"]).all()


def test_the_check_names_the_options_when_the_treated_of_a_tied_outcome_are_noisier():
    table, rng = panel(never=0.8), np.random.default_rng(0)
    for chance, fires in ((np.where(table.cohort > 0, 0.5, 0.02), True), (0.3, False)):
        model = hierarchical(table.assign(y=1.0 * (rng.random(len(table)) < chance)), "y ~ 1", **KEYS)
        assert said(jr.sample(model, draws=200), "cluster=") == fires


def test_effects_average_the_cells_with_the_weights(staggered):
    table = staggered.assign(w=np.random.default_rng(0).lognormal(size=len(staggered)), odd=staggered.unit % 2)
    model = hierarchical(table, "y ~ x1", **KEYS, effect="saturated", weights="w")
    assert (model.options["nu"], model.options["scale"], said(model, "unequal weights")) == (math.inf, "common", True)
    draws = at_the_start(model)
    found = {e.name: e for e in model.results.effects(model, draws, None, by="odd")}
    treated = table[table.d == 1].assign(event=lambda rows: rows.time - rows.cohort)
    treated["gain"] = [
        found[f"cell[{g},{when}]"].draws[0] for g, when in zip(treated.cohort, treated.event, strict=True)
    ]
    groups = {"att": "d == 1", "event[1]": "event == 1", "cohort[3]": "cohort == 3", "period[7]": "time == 7"}
    for name, query in (groups | {"att[odd=1]": "odd == 1"}).items():
        rows = treated.query(query)
        assert found[name].draws[0] == pytest.approx(np.average(rows.gain, weights=rows.w))
        assert found[name].columns["rows"] == len(rows)
    assert robust.att_shares(model) @ draws["effect"][0] == pytest.approx(found["att"].draws[0])
    moved = {e.name: e.draws[0] for e in model.results.effects(model, draws, None, reference=-2)}
    assert moved["cell[3,0]"] == pytest.approx(found["cell[3,0]"].draws[0] - found["cell[3,-2]"].draws[0])


def test_a_row_of_weight_zero_is_dropped_but_still_dates_its_adoption(staggered):
    table = staggered.assign(w=1.0 * ((staggered.unit != 1) | (staggered.time != staggered.cohort)))
    model = hierarchical(table, "y ~ x1", unit="unit", time="time", treatment="d", effect="saturated", weights="w")
    assert (model.rows.reasons, model.info.events.names) == ({"zero weight": 1}, ("3", "6"))
    assert "nu" in model.dims  # the weights that are left are equal
    assert hierarchical(model.table, **model.options).info.events.names == ("3", "6")


def test_the_scale_of_the_weights_is_free_and_faults_are_named(staggered):
    def build(w=1.0, **options):
        return hierarchical(staggered.assign(w=w), "y ~ 1", **KEYS, weights="w", **options)

    np.testing.assert_array_equal(build(staggered.unit).data.weights, build(staggered.unit / 7).data.weights)
    assert said(build(staggered.unit, robust=False), "robust=False")
    for fault, w in (("negative", staggered.x1), ("missing", staggered.unit.where(staggered.time > 1))):
        with pytest.raises(jr.InputError, match=fault):
            build(w)
    with pytest.raises(jr.InputError, match="time changes within unit 1"):
        build(cluster="time")


def test_the_simulators_clusters_adopt_as_one_and_its_weights_undo_its_sampling():
    table = jr.simulate("twfe", n=120, clusters=12)
    assert (table.groupby("cluster").cohort.nunique() == 1).all()
    assert table.attrs["model"]["cluster"] == "cluster"
    table = panel(n=4000, periods=2, informative=20)
    changes = table[table.time == 2].assign(y=np.diff(table.y)[::2])
    plain, weighted = (
        np.polyfit(changes.cohort > 0, changes.y, 1, w=np.sqrt(w))[0] for w in (np.ones(4000), changes.weight)
    )
    assert plain > 1.3
    assert weighted == pytest.approx(table.attrs["truth"]["att"], abs=0.12)
