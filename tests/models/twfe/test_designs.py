"""The doubly robust, synthetic and dose designs; anticipation; and the choice of controls."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize

import jaxroy as jr
from jaxroy.numerics.simplex import simplex_weights
from jaxroy.output.plots import gallery
from tests.checks import assert_covers
from tests.models.twfe.panels import KEYS, adopters, fit, people, said

pytestmark = pytest.mark.filterwarnings("ignore::jaxroy.JaxroyWarning")
TABLE = adopters(0, 30, 30, dates=(4, 6))
ROBUST, SYNTHETIC = {"effect": "doubly_robust"}, {"effect": "synthetic"}


def means(table, outcome="y ~ 1", **options):
    return jr.effects(fit(table, outcome, **options))["mean"]


def by_dose(table, **options):
    return jr.sample(jr.twfe(table, "y ~ 1", unit="unit", time="time", dose="dose", **options))


def simulated(seed=0, **design):
    table = jr.simulate("twfe", seed=seed, **{"covariates": 0} | design)
    return table, jr.sample(jr.twfe(table, **table.attrs["model"]), chains=1, seed=seed)


@pytest.mark.parametrize(("controls", "cohorts"), [("not_yet", [0, 6]), ("never", [0])])
@pytest.mark.parametrize("share", [1.0, 0.8])
def test_a_cell_is_the_change_since_the_last_untreated_period(controls, cohorts, share):
    table = TABLE.sample(frac=share, random_state=0).assign(w=lambda rows: 1 + rows.unit % 3)
    wide = table.pivot(index=["unit", "cohort", "w"], columns="time", values="y")
    change = (wide[5] - wide[3]).dropna().rename("change").reset_index()
    own, others = (change[change.cohort.isin(each)] for each in ([4], cohorts))
    expected = np.average(own.change, weights=own.w) - np.average(others.change, weights=others.w)
    assert means(table, **ROBUST, controls=controls, weights="w")["cell[4,1]"] == pytest.approx(expected)


def test_with_covariates_it_is_the_augmented_weighted_estimate():
    table = jr.simulate("twfe", n=3000, periods=2, cohorts=1, covariates=0, baseline=0.5)
    table["y"] += 0.3 * table["size"] ** 2 * table.time
    wide = table.pivot(index=["unit", "cohort", "size"], columns="time", values="y").reset_index()
    x, d, change = sm.add_constant(wide["size"]), wide.cohort > 0, wide[2] - wide[1]
    gaps, odds = change - sm.OLS(change[~d], x[~d]).fit().predict(x), np.exp(sm.Logit(d, x).fit(disp=0).fittedvalues)
    expected = gaps[d].mean() - np.average(gaps[~d], weights=odds[~d])
    assert means(table, "y ~ size", **ROBUST)["att"] == pytest.approx(expected, abs=2e-4)


def one_model_wrong(seed, wrong, repeated=False):
    rng = np.random.default_rng(seed)
    size = rng.normal(size=600)
    index = 0.7 * size - 0.3 + (0.5 * (size**2 - 1) if wrong == "propensity" else 0)
    cohort = (rng.logistic(size=600) < index) * 3
    unit, time = np.repeat(np.arange(600), 4), np.tile(np.arange(1, 5), 600)
    trend = 0.3 * size + (0.3 * np.abs(size) if wrong == "outcome" else 0)
    table = pd.DataFrame({"unit": unit, "time": time, "cohort": cohort[unit], "size": size[unit]})
    noise = rng.normal(size=len(unit)) + (0 if repeated else rng.normal(size=600)[unit])
    table["y"] = trend[unit] * time + noise + ((cohort[unit] > 0) & (time >= 3))
    if repeated:  # each row is a new person, in one of 60 groups that share no shock
        table["unit"] = 2 * rng.integers(30, size=len(unit)) + (table.cohort > 0)
        table = table.sample(frac=0.5, random_state=seed)
    model = jr.twfe(table, "y ~ size", **KEYS, **ROBUST, repeated=repeated)
    return jr.sample(model, chains=1, seed=seed), 1.0


def from_simulator(**design):
    def replicate(seed):
        table, found = simulated(seed, **design)
        return found, table.attrs["truth"]["att_per_dose" if "doses" in design else "att"]

    return replicate


DESIGNS = {
    "wrong outcome model": lambda seed: one_model_wrong(seed, "outcome"),
    "synthetic": from_simulator(n=50, periods=24, cohorts=1, never=0.88, factor=0.3),
    "dose": from_simulator(n=200, periods=6, cohorts=2, doses=2, growth=0),
    "wrong propensity": lambda seed: one_model_wrong(seed, "propensity"),
    "cross-sections": lambda seed: one_model_wrong(seed, "propensity", repeated=True),
    "unbalanced": from_simulator(n=200, baseline=0.2, missing=0.2),
    "staggered synthetic": from_simulator(n=50, periods=30, cohorts=2, never=0.84, factor=0.3),
    "anticipated": from_simulator(n=100, anticipation=1),
}


def assert_right(design, count):
    fits, truths = zip(*map(DESIGNS[design], range(count)), strict=True)
    errors = np.array([each.model.results.headline(each.model, each.pooled).draws for each in fits]).T - truths
    covered = np.prod(np.quantile(errors, [0.025, 0.975], axis=0), axis=0) < 0
    rmse, sd = np.sqrt(np.mean(errors.mean(axis=0) ** 2)), errors.std(axis=0).mean()
    print(f"{design}: covered {covered.mean():.1%}, bias {errors.mean():.3f}, SD {sd:.3f}, RMSE {rmse:.3f}")
    assert_covers(covered)
    assert 0.7 < sd / rmse < 1.3
    assert "synthetic" in design or abs(errors.mean()) < 3.5 * rmse / count**0.5  # a match on noisy paths is biased


@pytest.mark.parametrize("design", [*DESIGNS][:3])
def test_intervals_cover(design):
    assert_right(design, 110)


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_so_they_do_in_every_design(design):
    assert_right(design, 200)


def test_cross_sections_compare_the_cells_means():
    table = people()
    cells = table.groupby(["cohort", "time"]).y.mean()
    expected = cells[3, 4] - cells[3, 2] - cells[0, 4] + cells[0, 2]
    assert means(table, **ROBUST, controls="never", repeated=True)["cell[3,1]"] == pytest.approx(expected)


def test_a_cohort_that_no_control_resembles_is_warned_of():
    for apart, state in ((0, "passed"), (3, "warning")):
        table = TABLE.assign(size=np.sin(TABLE.unit) + apart * (TABLE.cohort > 0))
        assert jr.checks(fit(table, "y ~ size", **ROBUST)).state["Overlap"] == state


def test_imputation_from_the_never_treated_ignores_later_adopters():
    wide = TABLE.groupby(["cohort", "time"]).y.mean().unstack()
    gap = wide.loc[4] - wide.loc[0]
    found = fit(TABLE, controls="never")
    assert jr.effects(found)["mean"]["cell[4,1]"] == pytest.approx(gap[5] - gap[[1, 2, 3]].mean(), abs=1e-5)
    alone = jr.effects(fit(TABLE[TABLE.cohort != 6])).sd["cohort[4]"]
    assert jr.effects(found).sd["cohort[4]"] == pytest.approx(alone, rel=0.1)
    never, usual = (jr.predict(each).eval("y0_upper - y0_lower").mean() for each in (found, fit(TABLE)))
    assert never == pytest.approx(usual, rel=0.1)


@pytest.mark.parametrize("effect", ["imputed", "doubly_robust", "synthetic"])
@pytest.mark.parametrize("controls", [0, 10])
@pytest.mark.parametrize(
    "dating", [{}, {"treatment": "d", "unit": "unit", "time": "time"}], ids=["cohort", "treatment"]
)
def test_anticipation_is_kept_out_of_the_controls_and_of_att(effect, controls, dating):
    table = adopters(0, 30, controls, 9, (5, 7, 8))
    table["y"] = table.d + 0.4 * (table.time == table.cohort - 1) + 1e-4 * table.shock
    model = jr.twfe(table, "y ~ 1", **(dating or KEYS), effect=effect, anticipation=1)
    found = jr.effects(jr.sample(model))["mean"]
    np.testing.assert_allclose(found[["att", "event[-1]", "event[-3]", "cohort[5]"]], [1, 0.4, 0, 1], atol=1e-3)
    assert 0.4 < found["att[with anticipation]"] < 0.99
    assert jr.twfe(model.table, **model.options).coords == model.coords


def test_a_cohort_just_beyond_the_sample_anticipates_within_it():
    table = adopters(0, 30, 10, 8, (5, 9))
    table["y"] = table.d + 0.4 * (table.time == table.cohort - 1) + 1e-4 * table.shock
    assert means(table, anticipation=1)[["att", "cell[9,-1]"]].tolist() == pytest.approx([1, 0.4], abs=1e-3)


@pytest.mark.parametrize("shape", [(5, 40), (30, 6)])
@pytest.mark.parametrize("penalty", [1e-4, 1.0])
def test_simplex_weights_are_a_general_solvers(shape, penalty):
    rng = np.random.default_rng(0)
    columns, target, penalties = (
        rng.normal(size=shape),
        rng.normal(size=shape[0]),
        penalty * rng.uniform(1, 2, shape[1]),
    )
    stacked = np.vstack([columns, np.diag(penalties**0.5), np.full(shape[1], 1e5)])
    expected = optimize.nnls(stacked, np.concatenate([target, 0 * penalties, [1e5]]))[0]
    np.testing.assert_allclose(simplex_weights(1e6 * columns, 1e6 * target, 1e12 * penalties), expected, atol=1e-5)


def mixture():
    """Unit 0 follows donors 1 and 2, and gains 2 from period 21."""
    rng = np.random.default_rng(0)
    paths = rng.normal(size=(12, 25)).cumsum(axis=1)
    paths[0] = 0.6 * paths[1] + 0.4 * paths[2] + 5 + 2 * (np.arange(25) >= 20) + 0.01 * rng.normal(size=25)
    unit, time = np.indices(paths.shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "time": time + 1, "cohort": 21 * (unit == 0), "y": paths.ravel()})


def test_a_synthetic_control_finds_its_donors_and_shows_its_path():
    found = fit(table := mixture(), **SYNTHETIC)
    weights = jr.donors(found)
    assert (
        list(weights.index[:2]) == ["1", "2"] and weights["21"].sum() == pytest.approx(1) and weights.min().min() >= 0
    )
    assert sum(weights.attrs["periods"]["21"].values()) == pytest.approx(1)
    att, plain = (jr.effects(each).loc["att"] for each in (found, fit(table)))
    assert att.lower < 2 < att.upper and att.sd < 0.7 * plain.sd
    assert jr.checks(found).state["Fit before adoption"] == "passed" and "Pre-trends" not in jr.checks(found).index
    np.testing.assert_allclose(jr.plot(found, "counterfactual").axes[0].lines[-1].get_ydata(), table.y[:25])
    wild = table.assign(y=table.y + 8 * (table.unit == 0) * np.sin(table.time))
    assert said(fit(wild, **SYNTHETIC), "no mix of the donors")
    assert said(fit(table.drop(index=100), **SYNTHETIC), "not seen in every period")


def dosed():
    """Each unit of the dose adds 1 at once and 0.5 a period later. Trends depend on the first dose."""
    paths = np.repeat([[0, 0, 0, 0, 0], [0, 0, 2, 1, 1], [0, 0, 0, 1, 0], [2, 2, 2, 2, 2], [2, 2, 1, 0, 0]], 6, axis=0)
    unit, time = np.indices(paths.shape).reshape(2, -1)
    change = paths - paths[:, :1]
    gain = change + 0.5 * np.roll(change, 1, axis=1) * (np.arange(5) > 0)
    y = gain + 0.3 * paths[:, :1] * np.arange(5) + 1e-4 * np.random.default_rng(0).normal(size=paths.shape)
    table = pd.DataFrame({"unit": unit, "time": time, "dose": paths.ravel(), "y": y.ravel()})
    return table, np.abs(gain).sum() / np.abs(change).sum()


def test_a_dose_that_rises_and_falls_with_lasting_effects():
    table, per_dose = dosed()
    found = by_dose(table.sample(frac=1, random_state=0))
    values = jr.effects(found)["mean"][["att_per_dose", "event[0]", "event[-2]"]]
    np.testing.assert_allclose(values, [per_dose, 4 / 3, 0], atol=1e-3)
    assert "att_per_dose" in repr(found)


def test_a_dose_on_both_sides_of_its_first_is_dropped_and_a_missing_outcome_keeps_the_date():
    table = dosed()[0]
    table.loc[(table.unit == 29) & (table.time == 3), "dose"] = 3
    table.loc[(table.unit == 6) & (table.time == 2), "y"] = np.nan
    found = by_dose(table)
    assert found.model.rows.reasons == {"y": 1, "dose on both sides": 2}
    assert jr.effects(found).rows["cell[2,1]"] == 11
    assert jr.twfe(found.model.table, **found.model.options).coords == found.model.coords


def test_a_continuous_first_dose_is_allowed_for():
    rng, table = np.random.default_rng(0), adopters(0, 100, 100, dates=(4, 6))
    first = (rng.normal(size=200) + (np.arange(200) < 100))[table.unit]
    table = table.assign(dose=first + 2 * table.d, y=0.3 * first * table.time + 3 * table.d + 1e-3 * table.shock)
    assert jr.effects(by_dose(table))["mean"]["att_per_dose"] == pytest.approx(1.5, abs=1e-3)


@pytest.mark.parametrize("design", [{"baseline": 0.2}, {"factor": 0.3}, {"doses": 2}, {"anticipation": 1}], ids=str)
def test_each_design_is_saved_and_restored_and_has_every_chart(design, tmp_path):
    table, found = simulated(**design)
    jr.save(pickle.loads(pickle.dumps(found)), tmp_path / "fit.nc")
    for loaded in (jr.load(tmp_path / "fit.nc"), jr.load(tmp_path / "fit.nc", data=table)):
        pd.testing.assert_frame_equal(jr.effects(loaded), jr.effects(found))
    attempts = dict(gallery.attempts(found, 0.95, {}))
    assert attempts["event"].chart and not any(each.failed for each in attempts.values())
    assert found.estimator in jr.table(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": "static", "anticipation": 1}, "cannot take anticipation"),
        ({"effect": "saturated", "controls": "never"}, 'cannot take controls="never"'),
        ({**ROBUST, "trends": True, "family": "poisson"}, "cannot take trends"),
        ({**SYNTHETIC, "errors": "ar1"}, "assumes only the means"),
        ({"dose": "d"}, "dose cannot take cohort"),
        ({"anticipation": -1}, "anticipation"),
        ({"anticipation": 5}, "Lower it"),
        ({"anticipation": 1, "reference": -1}, "below -1"),
        ({"controls": "later"}, "not_yet"),
    ],
    ids=str,
)
def test_what_a_design_cannot_take_is_refused(options, message):
    with pytest.raises(jr.InputError, match=message):
        fit(TABLE, **options)


def test_data_that_a_design_cannot_use_are_refused():
    with pytest.raises(jr.InputError, match="every unit adopts"):
        fit(TABLE[TABLE.cohort > 0], controls="never")
    with pytest.raises(jr.InputError, match="each seen in every period"):
        fit(TABLE[TABLE.time != 1 + TABLE.unit % 8], **SYNTHETIC)
    for dose, message in (
        (TABLE.unit, "never changes"),
        (TABLE.y, "same period in every"),
        ("high", "must hold numbers"),
    ):
        with pytest.raises(jr.InputError, match=message):
            by_dose(TABLE.assign(dose=dose))
    with pytest.raises(jr.InputError, match="synthetic"):
        jr.donors(fit(TABLE))
