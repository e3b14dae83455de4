"""The plain call: against least squares on indicators, published figures, and placebos."""

import math
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from tests.models.twfe.panels import KEYS, adopters, dense, fit, said

pytestmark = pytest.mark.filterwarnings("ignore::jaxroy.JaxroyWarning")
LEAST_SQUARES = {"errors": "independent", "scale": "common", "nu": math.inf, "prior": "wide"}
TREATED = {"unit": "unit", "time": "time", "treatment": "d"}


def gaps(table, weights=1.0, more=()):
    """y less its fit on the untreated rows."""
    design, root = np.column_stack([dense(table, "x1"), *more]), np.sqrt(weights * (table.d == 0)).to_numpy()
    return table.y - design @ np.linalg.lstsq(design * root[:, None], table.y * root, rcond=None)[0]


def means(fitted, **options):
    return jr.effects(fitted, **options)["mean"]


@pytest.fixture(scope="module")
def panel():
    """Few units gain, and some rows are missing."""
    table = jr.simulate("twfe", n=50, periods=11, winners=0.3, missing=0.05, seed=2)
    return table.assign(size=1.0 + table.unit % 4, half=table.unit % 2, state=table.unit // 2)


@pytest.fixture(scope="module")
def plain_fit(panel):
    return fit(panel, "y ~ x1")


def test_every_effect_is_a_mean_of_the_least_squares_gaps(panel, plain_fit):
    found, rows = means(plain_fit, by="half", units=True), panel.assign(gap=gaps(panel))[panel.d == 1]
    rows = rows.assign(event=rows.time - rows.cohort)
    assert found["att"] == pytest.approx(rows.gap.mean())
    keys = {"event[{}]": "event", "cohort[{}]": "cohort", "period[{}]": "time", "att[half={}]": "half"}
    for name, key in (keys | {"unit[{}]": "unit"}).items():
        for value, mean in rows.groupby(key).gap.mean().items():
            assert found[name.format(value)] == pytest.approx(mean)
    assert found["cell[6,2]"] == pytest.approx(rows.query("cohort == 6 and event == 2").gap.mean())
    assert not means(plain_fit).filter(like="unit[").size and "unit" not in plain_fit.model.coords


def test_weights_enter_the_fit_and_the_means(panel):
    found = means(fit(panel.sample(frac=1, random_state=0), "y ~ x1", weights="size", cluster="state"), by="half")
    gap, treated = gaps(panel, weights=panel["size"]), panel.d == 1
    for name, rows in (("att", treated), ("att[half=1]", treated & (panel.half == 1))):
        assert found[name] == pytest.approx(np.average(gap[rows], weights=panel["size"][rows]))


@pytest.mark.parametrize("effect", ["static", "dynamic", "saturated"])
def test_the_other_designs_are_plain_least_squares(panel, effect):
    lag = (panel.time - panel.cohort).where(panel.cohort > 0, -1)
    keys = {"static": panel.d - 1, "dynamic": lag, "saturated": (100 * panel.cohort + lag).where(lag != -1, -1)}[effect]
    x = pd.get_dummies(keys, dtype=float).drop(columns=-1).to_numpy()
    slopes = np.linalg.lstsq(np.hstack([x, dense(panel, "x1")]), panel.y, rcond=None)[0]
    found = fit(panel, "y ~ x1", effect=effect)
    assert means(found)["att"] == pytest.approx((x @ slopes[: x.shape[1]])[panel.d == 1].mean())
    assert found.draws["beta"].mean() == pytest.approx(slopes[x.shape[1]]) and "least squares" in repr(found)


def test_a_reference_gives_the_usual_event_study_and_leaves_att():
    table = adopters(0, 30, dates=(3, 5, 7))
    usual, plain = means(fit(table, effect="saturated")), means(fit(table))
    for found in (means(fit(table, reference=-1)), means(fit(table), reference=-1)):
        assert "event[-1]" not in found and found["att"] == pytest.approx(plain["att"])
        shown = usual.filter(regex="event|cell|pretrend")
        np.testing.assert_allclose(found[shown.index], shown, atol=1e-9)


def test_by_default_the_leads_are_measured_as_the_lags_are():
    table = adopters(0)
    gap = table.groupby([table.cohort > 0, "time"]).y.mean().unstack().diff().iloc[1]
    np.testing.assert_allclose(means(fit(table)).filter(like="event"), gap - gap[:4].mean(), atol=1e-9)


def test_all_the_leads_in_one_bin_are_no_finding_and_binned_ends_are_marked(plain_fit):
    row = jr.effects(plain_fit, window=[-1, 2]).loc["event[-1]"]
    assert np.isnan(row["mean"]) and "together are zero" in row.note
    ticks = jr.plot(plain_fit, "event", window=[-2, 2]).axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["≤\N{MINUS SIGN}2", "\N{MINUS SIGN}1", "0", "1", "≥2"]


def test_a_fit_tests_its_leads_or_says_that_it_has_none():
    drifting = fit(adopters(0, drift=0.5))
    slope = jr.effects(drifting).loc["pretrend_slope"]
    assert slope.lower < 0.5 < slope.upper and said(drifting, "drifting")
    for options, state in (({}, "passed"), ({"effect": "static"}, "unchecked"), ({"trends": True}, "passed")):
        assert jr.checks(fit(adopters(0), **options)).state["Pre-trends"] == state
    assert jr.checks(fit(adopters(0, dates=(2,)))).state["Pre-trends"] == "unchecked"


def test_castle_agrees_with_didimputation(castle):
    """R's didimputation 0.5.1. event[4] is of one state, whose own variance that standard error (0.044) leaves out."""
    found = jr.effects(fit(castle, "l_homicide ~ 1", unit="sid", time="year"))
    found = found.loc[["att", *(f"event[{time}]" for time in range(5))]]
    errors = np.array([0.05669, 0.05809, 0.06728, 0.07212, 0.06568, 0.04403])
    np.testing.assert_allclose(found["mean"], [0.06690, 0.07267, 0.06270, 0.08246, 0.04091, 0.11335], atol=1e-4)
    assert (np.abs(found.sd / errors - 1)[:5] < 0.25).all() and found.sd["event[4]"] > 2 * errors[5]


def test_one_treated_unit_has_the_spread_of_the_placebos():
    """Unless its own earlier periods are noisier, as by chance they sometimes seem."""
    ratios = []
    for seed in range(9):
        table = adopters(seed, treated=1, controls=60, periods=12, dates=(9,))
        changes = table.groupby([table.time >= 9, "unit"]).y.mean().unstack().diff().iloc[1]
        ratios.append(jr.effects(fit(table)).sd["att"] / changes[1:].std())
    assert min(ratios) > 0.95 and np.median(ratios) < 1.15


def test_a_baseline_covariate_has_a_coefficient_in_each_period(panel):
    table = panel.assign(y=panel.y + panel["size"] * panel.time**2, again=2 * panel["size"] + panel.half)
    by_period = [pd.get_dummies(table.time, dtype=float).mul(table[name], axis=0) for name in ("size", "half")]
    found = fit(table, "y ~ x1 + size + half")
    assert means(found)["att"] == pytest.approx(gaps(table, more=by_period)[table.d == 1].mean())
    slope = jr.summary(found).loc["beta[size:time=3]"]
    assert abs(slope["mean"] - 8) < 3 * slope.sd < 1 and said(found, "each period has its own")
    collinear = fit(table, "y ~ x1 + size + half + again + size:C(time)")
    np.testing.assert_allclose(
        *(jr.effects(one).loc["att", ["mean", "sd"]].astype(float) for one in (found, collinear)), 0.03
    )


@pytest.mark.parametrize("term", ["I(cohort > 0)", "C(unit)", "I(d * x1)"])
def test_a_term_that_only_says_who_is_treated_is_dropped(panel, plain_fit, term):
    found = fit(panel, f"y ~ x1 + {term}")
    assert means(found)["att"] == pytest.approx(means(plain_fit)["att"]) and said(found, "collinear")


def test_a_treatment_that_switches_off_counts_only_its_treated_rows():
    table = jr.simulate("twfe", n=50, periods=11, duration=2, seed=4)
    found = fit(table, "y ~ x1", **TREATED)
    assert means(found)["att"] == pytest.approx(gaps(table)[table.d == 1].mean()) and said(found, "switches off")
    assert "event[2]" not in means(found) and (jr.predict(found, table).effect[table.d == 0] == 0).all()


def test_rows_that_cannot_be_imputed_are_left_out_with_a_warning(panel):
    short = panel[(panel.unit != 1) | (panel.time > 1)]
    found, trends = fit(short, "y ~ x1", trends=True), pd.get_dummies(short.unit, dtype=float).mul(short.time, axis=0)
    known = (short.d == 1) & (short.d.eq(0).groupby(short.unit).transform("sum") > 1)
    assert means(found)["att"] == pytest.approx(gaps(short, more=[trends])[known].mean())
    assert said(found, "cannot be imputed") and "pretrend_slope" not in means(found)
    with pytest.raises(jr.InputError, match="no treated row can be imputed"):
        fit(panel, absorb="cohort:time")


def test_absorbed_effects_are_imputed_and_a_level_with_no_untreated_row_is_left_out(panel):
    table = panel.assign(region=np.where(panel.unit < 3, 9, panel.unit % 3))
    found, levels = fit(table, "y ~ x1", absorb="region:time"), pd.get_dummies(table.region * 100 + table.time)
    known = (table.d == 1) & (table.region < 9)
    assert means(found)["att"] == pytest.approx(gaps(table, more=[levels])[known].mean())
    assert found.model.results.facts(found.model, found.pooled)["Fixed effects"] == "unit, time, region:time"


@pytest.mark.parametrize("absorb", ["half#c.time", "i.half#c.time", "half[time]"])
def test_a_slope_in_absorb_is_sent_to_the_formula(panel, absorb):
    with pytest.raises(jr.InputError, match=r"Add C\(half\):time to the formula"):
        fit(panel, absorb=absorb)
    found = fit(panel, "y ~ x1 + C(half):time")
    assert means(found)["att"] == pytest.approx(gaps(panel, more=[panel.half * panel.time])[panel.d == 1].mean())


def test_predictions_are_the_effects_of_the_rows(panel, plain_fit):
    found, treated = jr.predict(plain_fit), panel.d == 1
    np.testing.assert_allclose(found.effect[treated], gaps(panel)[treated], atol=1e-9)
    np.testing.assert_allclose(found.y1[treated], panel.y[treated])
    assert (found.effect[~treated] == 0).all()
    assert 0.88 < panel.y0.between(found.y0_lower, found.y0_upper)[treated].mean() < 0.995
    moved = jr.predict(plain_fit, panel.assign(x1=panel.x1 + 1))
    np.testing.assert_allclose(moved.y0 - found.y0, plain_fit.draws["beta"].mean())


def test_adopters_that_serve_as_controls_are_not_counted_as_never_treated():
    found = fit(adopters(0, 30, 0, dates=(3, 5, 7)))
    facts = found.model.results.facts(found.model, found.pooled)
    assert [facts[name] for name in ("Never-treated units", "Later adopters, as controls", "Treated units")] == [
        "0",
        "10",
        "20",
    ]
    assert "clustered by unit" in jr.table(found)


def test_no_unit_is_named_unless_it_is_asked_for(panel, tmp_path):
    table = panel.assign(unit="SSN" + panel.unit.astype(str), cohort=panel.cohort.mask(panel.unit == 1, 1))
    with pytest.warns(jr.JaxroyWarning, match="SSN1"):
        found = fit(table)
    assert "SSN" not in jr.report(found, tmp_path).read_text() + repr(found) + jr.checks(found).to_string()
    assert (
        "SSN2"
        in jr.plot(found, "counterfactual", units=["SSN2"]).axes[0].get_title(loc="left")
        + jr.plot(found, "counterfactual", units=["SSN2"]).axes[0].get_title()
    )


@pytest.mark.parametrize("options", [{}, {"effect": "dynamic", "absorb": "half:time"}, {"repeated": True}])
def test_a_fit_can_be_pickled_and_saved(panel, options, tmp_path):
    found = fit(panel, "y ~ x1", **options)
    jr.save(found, tmp_path / "fit.nc")
    for again in (pickle.loads(pickle.dumps(found)), jr.load(tmp_path / "fit.nc", data=panel)):
        pd.testing.assert_frame_equal(jr.effects(again), jr.effects(found))
        pd.testing.assert_frame_equal(jr.predict(again, panel[:20]), jr.predict(found, panel[:20]))


@pytest.mark.parametrize(
    "named",
    [
        {"errors": "ar1"},
        {"nu": 5},
        {"scale": "unit"},
        {"ties": "keep"},
        {"fixed_effects": "demeaned"},
        {"prior": "akiya"},
        {"prior": {"sigma": {"scale": 1}}},
        {"prior": {"pooling": "shared"}},
    ],
    ids=str,
)
def test_what_names_the_likelihood_gets_it_and_is_refused_by_imputation(panel, named):
    model = jr.twfe(panel, "y", **KEYS, **named)
    assert model.equations is None and model.options["effect"] == "static"
    with pytest.raises(jr.InputError, match="assumes only the means"):
        jr.twfe(panel, "y", **KEYS, effect="imputed", **named)


def test_imputation_takes_the_settings_that_state_least_squares(panel, plain_fit):
    stated = fit(panel, "y ~ x1", effect="imputed", **LEAST_SQUARES)
    pd.testing.assert_frame_equal(jr.effects(stated), jr.effects(plain_fit))
    assert jr.twfe(panel, "y", **KEYS, effect="dynamic", prior="wide").equations
    with pytest.raises(jr.InputError, match='errors="ar1"'):
        jr.loo(plain_fit)


def test_strata_and_a_second_way_of_clustering_reach_the_intervals():
    table, rng = adopters(0, 200, 200), np.random.default_rng(0)
    table["region"], table["sector"] = table.unit % 10, table.unit // 20
    varied = table.assign(y=table.y + 3.0 * table.d * (table.region % 2))
    assert jr.effects(fit(varied, strata="region")).sd["att"] < 0.9 * jr.effects(fit(varied)).sd["att"]
    shared = table.assign(y=table.y + rng.normal(size=(20, 9))[table.sector, table.time])
    one, other, both = (
        jr.effects(fit(shared, cluster=way)).sd["att"] for way in ("unit", "sector", ["region", "sector"])
    )
    assert 2 * one < other and both == pytest.approx(other, rel=0.25)
    assert jr.effects(fit(table, cluster=["unit", "time"])).sd["att"] == pytest.approx(
        jr.effects(fit(table)).sd["att"], rel=0.2
    )


def test_the_plain_call_imports_no_jax():
    fitted = 'jr.sample(jr.twfe(jr.simulate("twfe"), "y ~ x1", unit="unit", time="time", cohort="cohort"))'
    program = f"import sys, jaxroy as jr; jr.effects({fitted}); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
