"""effect="imputed": against least squares on indicators, a dense Gaussian forecast, and the published figures."""

import dataclasses
import math

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.cli import main
from jaxroy.models.twfe.imputation.counterfactual import Counterfactuals, expected

pytestmark = pytest.mark.filterwarnings("ignore::jaxroy.JaxroyWarning")
PLAIN = {"errors": "independent", "scale": "common", "nu": math.inf, "prior": "wide"}


def build(table, outcome="y ~ x1", **options):
    return jr.twfe(table, outcome, **{"unit": "unit", "time": "time", "treatment": "d", "effect": "imputed"} | options)


def said(result, phrase):
    return any(phrase in warning for warning in result.warnings)


def gaps(table, held=None, weights=1.0, more=()):
    """y less its fit on the rows that are neither treated nor held out."""
    dummies = [pd.get_dummies(column, dtype=float) for column in (table.unit, table.time)]
    design = np.column_stack([*dummies, table.x1, *more])
    root = np.sqrt(weights * ((table.d == 0) if held is None else (table.d == 0) & ~held)).to_numpy()
    return table.y - design @ np.linalg.lstsq(design * root[:, None], table.y * root, rcond=None)[0]


def near(row, value):
    return abs(row["mean"] - value) < 4 * row["mcse"] + 1e-6


def drawn(model, count=1):
    """Named draws at the sampler's start, with nothing compiled."""
    return model.family.constrain(model, np.tile(jr.log_density(model)[1], (count, 1)))


@pytest.fixture(scope="module")
def panel():
    """Few units gain. Tests that reuse this shape share its programs."""
    table = jr.simulate("twfe", n=50, periods=11, winners=0.3, seed=2)
    return table.assign(size=1.0 + table.unit % 4, half=table.unit % 2, state=table.unit // 2)


@pytest.fixture(scope="module")
def plain_fit(panel):
    return jr.sample(build(panel, **PLAIN), chains=2)


@pytest.fixture(scope="module")
def robust_fit(panel):
    shuffled = panel.sample(frac=1, random_state=0)
    return jr.sample(build(shuffled, weights="size", cluster="state", **PLAIN), chains=2)


def test_every_effect_is_a_mean_of_the_least_squares_gaps(panel, plain_fit):
    found, rows = jr.effects(plain_fit, by="half", units=True), panel.assign(gap=gaps(panel))[panel.d == 1]
    rows = rows.assign(event=rows.time - rows.cohort)
    assert near(found.loc["att"], rows.gap.mean()) and found.rows["att"] == len(rows)
    keys = {"event[{}]": "event", "cohort[{}]": "cohort", "period[{}]": "time", "att[half={}]": "half"}
    for name, key in (keys | {"unit[{}]": "unit"}).items():
        assert all(near(found.loc[name.format(value)], mean) for value, mean in rows.groupby(key).gap.mean().items())
    assert near(found.loc["cell[6,2]"], rows.query("cohort == 6 and event == 2").gap.mean())
    halves = found.loc[["att[half=0]", "att[half=1]"]]
    assert np.average(halves["mean"], weights=halves.rows) == pytest.approx(found["mean"]["att"])


def test_weights_enter_the_fit_and_the_means(panel, robust_fit):
    found, treated = jr.effects(robust_fit, by="half"), panel.d == 1
    gap = gaps(panel, weights=panel["size"])
    for name, rows in (("att", treated), ("att[half=1]", treated & (panel.half == 1))):
        assert near(found.loc[name], np.average(gap[rows], weights=panel["size"][rows]))


def test_a_lead_is_its_cell_held_out_and_imputed(panel, plain_fit):
    model = build(panel, "y ~ 1", **PLAIN)
    leads = pd.Series(drawn(model, 10)["lead"].mean(axis=0), model.coords["lead_cell"])
    for cohort, time in ((6, -1), (9, -4)):
        held = (panel.cohort == cohort) & (panel.time == cohort + time)
        assert leads[f"{cohort},{time}"] == pytest.approx(gaps(panel.assign(x1=0.0), held)[held].mean())
    assert {"event[-1]", "event[-8]", "cell[6,-1]", "pretrend"} <= set(jr.effects(plain_fit).index)
    assert not said(plain_fit, "drifting")


def test_all_the_leads_in_one_bin_are_no_finding(plain_fit):
    row = jr.effects(plain_fit, window=[-1, 2]).loc["event[-1]"]
    assert np.isnan(row["mean"]) and "zero by construction" in row.note
    assert (
        jr.effects(plain_fit, window=[-2, 2]).sd["event[-2]"] > 0 and jr.plot(plain_fit, "event", window=[-1, 2]).axes
    )


def test_a_drift_before_adoption_is_measured_and_warned_of():
    fit = jr.sample(build(jr.simulate("twfe", n=50, periods=11, pretrend=0.3, ar=0, seed=3), **PLAIN), chains=2)
    slope = jr.effects(fit).loc["pretrend_slope"]
    assert slope.lower < 0.3 < slope.upper and said(fit, "drifting")


def test_castle_agrees_with_didimputation(castle):
    """R's didimputation 0.5.1. event[4] is of one state, whose own variance that standard error (0.044) leaves out."""
    table = castle.assign(x1=castle.year)  # dropped
    model = build(table, "l_homicide ~ x1", unit="sid", time="year", treatment="post", cluster="sid", **PLAIN)
    fit = jr.sample(model, chains=2, draws=10_000)  # for a Monte Carlo error of a quarter of event[4]'s tolerance
    found = jr.effects(fit).loc[["att", *(f"event[{time}]" for time in range(5))]]
    estimates, errors = np.array(
        [[0.06690, 0.07267, 0.06270, 0.08246, 0.04091, 0.11335], [0.05669, 0.05809, 0.06728, 0.07212, 0.06568, 0.04403]]
    )
    assert (np.abs(found["mean"] - estimates) < 0.15 * errors).all()
    assert (np.abs(found.sd / errors - 1)[:5] < 0.2).all() and found.sd["event[4]"] > 2 * errors[5]


@pytest.mark.parametrize("ar", [0.8, -0.5])
def test_errors_are_drawn_given_the_untreated_rows_on_both_sides_and_across_gaps(ar):
    table = jr.simulate("twfe", n=12, periods=9, duration=3, missing=0.2, seed=1)
    table.loc[(table.unit == 1) & (table.time < 3), "d"] = 1
    model = build(table, scale="common", nu=math.inf)
    draws = {name: values.repeat(20_000, axis=0) for name, values in drawn(model).items()}
    draws["ar"][:], layout = ar, model.info.layout
    residuals = layout.y - expected(model, draws, layout.places)[0]
    for unit in (0, 3):
        rows, effects = Counterfactuals(model, draws).effects(np.array([unit]))
        seen = np.flatnonzero((layout.places.unit == unit) & ~layout.places.treated)
        cov = draws["sigma"][0] ** 2 * ar ** np.abs(layout.step[:, None] - layout.step) / (1 - ar**2)
        slopes = np.linalg.solve(cov[np.ix_(seen, seen)], cov[np.ix_(seen, rows)]).T
        np.testing.assert_allclose(effects.mean(axis=1), residuals[rows] - slopes @ residuals[seen], atol=0.03)
        left = cov[np.ix_(rows, rows)] - slopes @ cov[np.ix_(seen, rows)]
        np.testing.assert_allclose(np.cov(effects), left, atol=0.04 * left.max())


def test_a_treatment_that_switches_off_counts_only_its_treated_rows():
    table = jr.simulate("twfe", n=50, periods=11, duration=2, seed=4)
    fit = jr.sample(build(table, **PLAIN), chains=2)
    found = jr.effects(fit)
    assert near(found.loc["att"], gaps(table)[table.d == 1].mean()) and "event[2]" not in found.index
    assert said(fit, "switches off")


def test_rows_that_cannot_be_imputed_are_left_out_with_a_warning(panel):
    short = panel[(panel.unit != 1) | (panel.time > 1)]
    model = build(short, trends=True, **PLAIN)
    assert said(model, "9 of the 180 treated rows cannot be imputed") and "pretrend_slope" not in model.coords["test"]
    trends = pd.get_dummies(short.unit, dtype=float).mul(short.time, axis=0)
    att = model.results.headline(model, drawn(model, 2000))
    assert att.columns["rows"] == 171
    assert att.draws.mean() == pytest.approx(
        gaps(short, more=[trends])[(short.d == 1) & (short.unit > 1)].mean(), abs=0.01
    )
    with pytest.raises(jr.InputError, match="no treated row can be imputed"):
        build(panel, absorb="cohort:time")


def test_absorbed_effects_are_imputed_and_a_level_with_no_untreated_row_is_left_out(panel):
    table = panel.assign(region=np.where(panel.unit < 3, 9, panel.unit % 3))
    model = build(table, absorb="region:time", **PLAIN)
    levels = pd.get_dummies(table.region * 100 + table.time, dtype=float)
    att, known = model.results.headline(model, drawn(model, 2000)), (table.d == 1) & (table.region < 9)
    assert att.columns["rows"] == known.sum() and said(model, "cannot be imputed")
    assert att.draws.mean() == pytest.approx(gaps(table, more=[levels])[known].mean(), abs=0.01)


def test_skewed_errors_take_the_model_of_the_mean_and_robust_intervals(panel):
    skewed = jr.simulate("twfe", n=100, skew=2.0)
    model = build(skewed)
    assert said(model, "errors are skewed") and model.survey.robust and model.means_only
    assert [model.options[key] for key in ("nu", "scale", "robust")] == [math.inf, "common", True]
    again = jr.twfe(model.table, **model.options)
    assert (again.dims, again.measure, again.survey.robust) == (model.dims, model.measure, True)
    kept = build(skewed, ties="keep")
    assert said(kept, "errors are skewed") and "nu" in kept.dims and not kept.survey.robust
    assert "nu" in build(panel).dims  # skewed effects are no matter


def test_weighing_rows_by_their_residuals_does_not_narrow_the_interval_below_that_of_least_squares(panel):
    trending = panel.assign(y=panel.y + 0.1 * panel.time * np.random.default_rng(0).normal(size=51)[panel.unit])
    widened, own = (build(trending, errors="independent", **options) for options in ({}, {"robust": False}))
    draws, rng = drawn(widened, 1000), np.random.default_rng(0)
    wide, narrow = (model.results.headline(model, drawn(model, 1000)).draws for model in (widened, own))
    assert wide.mean() == pytest.approx(narrow.mean()) and wide.std() > 1.5 * narrow.std()
    *_, whole = widened.results.effects(widened, draws, rng, by=panel.d * 0)
    np.testing.assert_allclose(whole.draws, wide)
    assert widened.family.robustify(widened, draws, rng).spreads["att"].ratio < 1.1
    assert own.family.robustify(own, drawn(own, 1000), rng).spreads["att"].ratio > 1.5


def test_predictions_are_the_effects_of_the_rows(panel, plain_fit):
    found, treated = jr.predict(plain_fit), panel.d == 1
    assert found.effect[treated].mean() == pytest.approx(jr.effects(plain_fit)["mean"]["att"])
    np.testing.assert_allclose(found.y1[treated], panel.y[treated])
    assert (found.effect[~treated] == 0).all()
    assert 0.85 < panel.y0.between(found.y0_lower, found.y0_upper)[treated].mean() < 1
    moved = jr.predict(plain_fit, panel[::-7].assign(x1=panel.x1 + 1))
    np.testing.assert_allclose(moved.y0 - found.y0[::-7], plain_fit.draws["beta"].mean())
    wide = jr.predict(plain_fit, kind="predictive")
    assert 0.9 < panel.y0.between(wide.y0_lower, wide.y0_upper)[~treated].mean() < 1


def test_a_saved_fit_gives_the_same_tables_and_a_report(robust_fit, tmp_path):
    jr.save(robust_fit, tmp_path / "fit.nc")
    loaded, options = jr.load(tmp_path / "fit.nc"), {"by": "size", "units": True, "bands": True}
    pd.testing.assert_frame_equal(jr.effects(loaded, **options), jr.effects(robust_fit, **options))
    page = jr.report(loaded, tmp_path / "report.html").read_text()
    assert all(words in page for words in ("Imputation", "Counterfactual paths", "held out", "Pre-trends"))
    assert f"|Clusters|{loaded.model.table.state.nunique()}|" in jr.table([loaded]).replace(" ", "")


def test_loo_and_the_evidence_are_of_the_untreated_rows(panel, plain_fit):
    other = dataclasses.replace(plain_fit, model=build(panel.assign(y=panel.y + panel.d), **PLAIN))
    assert np.array_equal(jr.evidence(other), jr.evidence(plain_fit))
    assert jr.loo(plain_fit).n_data_points == (panel.d == 0).sum()


def test_options_of_other_designs_are_refused(panel, plain_fit):
    for options, message in (({"reference": -2}, "no reference"), ({"fixed_effects": "demeaned"}, "joint")):
        with pytest.raises(jr.InputError, match=message):
            build(panel, **options)
    with pytest.raises(jr.InputError, match="no reference"):
        jr.effects(plain_fit, reference=-2)
    with pytest.raises(jr.InputError, match="untreated rows do not give"):
        build(panel.assign(kind=np.where(panel.d == 1, "new", panel.time % 3)), "y ~ C(kind)")


def test_init_recommends_it(tmp_path):
    main(["init", "twfe", "example:castle", "--out", str(tmp_path / "fit.toml")])
    assert '\neffect = "imputed"  # recommended' in (tmp_path / "fit.toml").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("design", [{"winners": 0.2, "nu": 3}, {"skew": 3.0}, {"clusters": 12, "shared": 0.5}])
def test_att_is_unbiased_and_covered(design):
    models, sampler = {"imputed": {"effect": "imputed", "nu": "estimate"}}, {"chains": 1, "draws": 300}
    result = jr.study({"kind": "twfe", **design}, models=models, replications=60, quantities=["att"], sampler=sampler)
    row = result.summary.iloc[0]
    assert abs(row.bias) < 3 * row.bias_mcse and row.coverage >= 0.87
