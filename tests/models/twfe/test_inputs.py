"""What a panel may look like. Nothing here compiles: two models with the same arrays give the same fit."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.data.files.writing import plain


@pytest.fixture(scope="module")
def table():
    """Adoption in periods 4 and 7 of 10."""
    return jr.simulate("twfe", n=12, periods=10, cohorts=2, seed=0)


def build(table, outcome="y ~ x1", **options):
    source = {} if "treatment" in options else {"cohort": "cohort"}
    return jr.twfe(
        table, outcome, **{"unit": "unit", "time": "time", "effect": "saturated", "errors": "ar1", **source, **options}
    )


def assert_same(first, second):
    ours, theirs = (jax.tree.flatten(model.data.__dict__ | {"rows": None}) for model in (first, second))
    assert ours[1] == theirs[1]
    for a, b in zip(ours[0], theirs[0], strict=True):
        np.testing.assert_allclose(a, b, atol=1e-9, rtol=1e-9)


def assert_rebuilds(model):
    again = jr.twfe(model.table, **json.loads(json.dumps(plain(model.options))))
    assert_same(model, again)
    assert again.coords == model.coords


def said(model, words):
    return any(words in message for message in model.warnings)


LABELS = {
    "years": lambda t: 1990 + t,
    "censuses": lambda t: 1950 + 5 * t,
    "fractions": lambda t: 2000 + t / 12,
    "months": lambda t: pd.Timestamp("2001-01-31") + pd.offsets.MonthEnd(t),
    "weeks": lambda t: pd.Timestamp("2001-01-01") + pd.Timedelta(weeks=t),
    "date text": lambda t: f"{2000 + t}-07-01",
    "text": lambda t: f"wave {t}",
    "quarter codes": lambda t: 20190 + 10 * (t // 4) + t % 4 + 1,
    "pandas periods": lambda t: pd.Period("2019-07") + t,
    "two-digit years": lambda t: f"{(95 + t) % 100:02}",
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_and_the_order_of_the_rows_change_nothing(table, name):
    rename, clean = LABELS[name], table.drop(index=[1, 30, 31, 119]).query("time != 9")
    dressed = clean.assign(
        unit=[f"u{unit:02}" for unit in clean.unit],
        time=[rename(t) for t in clean.time],
        cohort=[rename(g) if g else None for g in clean.cohort],
    ).sample(frac=1, random_state=0)
    assert_same(build(dressed), build(clean))
    assert_rebuilds(build(dressed))
    if name != "fractions":
        after = dressed.assign(cohort=dressed.cohort.fillna(rename(30)))
        assert_same(build(after), build(clean))


@pytest.mark.parametrize("never", [np.nan, np.inf, 11, 9999, "never"])
def test_every_code_for_never_treated_gives_the_same_model(table, never):
    assert_same(build(table.assign(cohort=[g or never for g in table.cohort])), build(table))


@pytest.mark.parametrize("effect", ["static", "dynamic", "saturated"])
def test_a_treatment_column_gives_what_a_cohort_column_gives(table, effect):
    words = table.assign(d=table.d.map({0: "No", 1: "YES"}))
    assert_same(build(words, treatment="d", effect=effect), build(table, effect=effect))
    assert_same(build(table, treatment="d", cohort="cohort", effect=effect), build(table, effect=effect))


def test_adoption_between_waves_counts_from_the_next_wave(table):
    waves = table.assign(time=1950 + 5 * table.time, cohort=np.where(table.cohort > 0, 1947 + 5 * table.cohort, 0))
    assert_same(build(waves), build(table))
    assert build(waves).info.events.names == ("1970", "1985")


@pytest.mark.parametrize("name", LABELS)
def test_a_cohort_keeps_its_date_in_a_period_that_the_panel_skips(table, name):
    rename, rest = LABELS[name], table[table.time != 4]
    model = build(rest.assign(time=rest.time.map(rename), cohort=[rename(g) if g else None for g in rest.cohort]))
    assert [cell.split(",")[1] for cell in model.coords["cell"][:4]] == ["-3", "-2", "1", "2"]
    assert_rebuilds(model)


@pytest.mark.parametrize("column", ["y", "x1"])
@pytest.mark.parametrize("rows", ["unit == 1 and time == 4", "time == 4", "unit == 1 and time >= 4"])
def test_a_missing_value_at_adoption_moves_no_unit(table, column, rows):
    holes = table.assign(**{column: table[column].mask(table.eval(rows))})
    model = build(holes, treatment="d")
    assert_same(model, build(holes))
    assert (model.coords, said(model, "not seen just before")) == (build(holes).coords, False)
    assert_rebuilds(model)


@pytest.mark.parametrize("filled", ["d == 1", "time == cohort", "time == 1"])
def test_a_cohort_may_be_given_in_only_some_rows(table, filled):
    holes = table.assign(y=table.y.mask(table.index == 3))
    model = build(holes.assign(cohort=table.cohort.where(table.eval(filled))))
    assert_same(model, build(holes))
    assert_rebuilds(model)


@pytest.mark.parametrize("written", ["{month}/{day}/2020", "{day}/{month}/2020", "{day}-{month}-20"])
@pytest.mark.parametrize("day", [2, 28])
def test_cohort_dates_are_read_as_the_periods_are(table, written, day):
    time = [written.format(month=t, day=day) for t in table.time]
    model = build(
        table.assign(time=time, cohort=[written.format(month=g, day=1) if g else "never" for g in table.cohort])
    )
    assert_same(model, build(table))
    assert_rebuilds(model)


def test_a_comparison_can_be_the_treatment(table):
    doses = table.assign(**{"dose (mg)": table.d * table.unit})
    with pytest.raises(jr.InputError, match=r"such as I\(`dose \(mg\)` > 0\)"):
        build(doses, treatment="dose (mg)")
    model = build(doses, treatment="I(`dose (mg)` > 0)")
    assert_same(model, build(table))
    assert_rebuilds(model)


def test_a_cohort_far_before_the_years_is_noted(table):
    years = table.assign(
        time=table.time + 2000, cohort=np.where(table.unit == 12, -1, table.cohort + 2000 * table.cohort.gt(0))
    )
    assert said(build(years), "If they are never treated")


def test_uneven_waves_count_as_consecutive(table):
    years = {0: 0} | dict(enumerate([1990, 1992, 1995, 1997, 2000, 2002, 2005, 2008, 2010, 2013], 1))
    model = build(table.assign(time=table.time.map(years), cohort=table.cohort.map(years)))
    assert_same(model, build(table))
    assert said(model, "unevenly spaced")


def test_always_treated_units_are_dropped_from_an_event_study_and_used_by_the_static_design(table):
    always = table.assign(cohort=table.cohort.mask(table.unit == 12, -5), d=table.d.mask(table.unit == 12, 1))
    for source in ({}, {"treatment": "d"}):
        model = build(always, **source)
        assert_same(model, build(table[table.unit != 12]))
        assert (model.rows.reasons, said(model, "always-treated")) == ({"always treated": 10}, True)
        assert_rebuilds(model)
    static = build(always, effect="static")
    assert (static.rows.used, said(static, "serve as controls")) == (120, True)


@pytest.mark.parametrize("effect", ["dynamic", "saturated"])
def test_without_never_treated_units_the_last_cohort_is_the_control(table, effect):
    adopters = table[table.cohort > 0]
    model = build(adopters, effect=effect)
    assert_same(model, build(adopters[adopters.time < 7].replace({"cohort": {7: 0}}), effect=effect))
    assert said(model, "no untreated unit left")
    assert model.info.within.identified.all()
    assert_rebuilds(model)


def test_a_treatment_that_switches_off_suits_only_the_static_design(table):
    off = table.assign(d=table.d.mask(table.index == 8, 0))
    assert said(build(off, treatment="d", effect="static"), "switches off")
    with pytest.raises(jr.InputError, match=r"switches off again in unit 1 \(row 8\)"):
        build(off, treatment="d")


def test_a_missing_row_before_adoption_is_noted(table):
    assert said(build(table.drop(index=2), treatment="d"), "not seen just before")
    model = build(table[table.time != 3])
    assert said(model, "-2 for cohort 4")
    assert model.info.within.identified.all()


def test_a_cohort_of_one_unit_is_identified(table):
    model = build(table.assign(cohort=table.cohort.mask(table.unit == 12, 9)))
    assert "9,0" in model.coords["cell"]
    assert not model.warnings


def test_covariates_that_the_design_spans_are_dropped(table):
    model = build(table.assign(size=table.unit**2, age=table.unit + table.time), "y ~ size + x1 + age + C(time) + d")
    assert_same(model, build(table))
    assert said(model, "Dropped size, age")


def test_what_the_data_cannot_show_leaves_the_error_model(table):
    two = build(table[table.time.isin([3, 4])], effect="static")
    assert ("ar" in two.dims, said(two, "serial correlation")) == (False, True)
    flat = build(table.assign(y=table.y.mask(table.unit > 10, table.unit)))
    assert ("sigma" in flat.dims, said(flat, "2 units move in exact step")) == (True, True)


def test_unit_trends_take_every_earlier_period_as_the_reference(table):
    model = build(table, trends=True)
    assert not any("-" in cell for cell in model.coords["cell"])
    assert model.info.within.identified.all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: pd.concat([t, t.iloc[[5]]]), {}, "more than one row"),
        (lambda t: t.assign(time=t.time - 1), {}, "never treated or treated from period 0"),
        (lambda t: t.assign(cohort=t.cohort.mask(t.index == 5, 7)), {}, "constant within a unit"),
        (lambda t: t.assign(cohort=[pd.Timestamp("2001")] * len(t)), {}, "cannot be placed"),
        (lambda t: t.assign(d=t.d.mask(t.index == 0, 1)), {"treatment": "d", "cohort": "cohort"}, "disagree"),
        (lambda t: t.assign(d=t.d + 1), {"treatment": "d"}, "1 and 2"),
        (lambda t: t.assign(cohort=0), {}, "no row is treated"),
        (lambda t: t.assign(time=t.time + 2000), {}, "same units and coding"),
        (lambda t: t.assign(cohort=t.cohort * t.d), {}, "in every row"),
        (lambda t: t.assign(cohort=1), {}, "every row is treated"),
        (lambda t: t.assign(cohort=5), {}, "not identified"),
        (lambda t: t.assign(cohort=5), {"effect": "static"}, "not identified"),
        (lambda t: t.assign(y=t.unit + t.time + t.d), {}, "exactly"),
        (lambda t: t[t.time == 5], {}, "one value"),
        (lambda t: t, {"trends": True, "reference": -1}, "two or more untreated reference"),
        (lambda t: t, {"cohort": None}, "who is treated"),
        (lambda t: t, {"time": "unit"}, "different columns"),
        (lambda t: t, {"effect": "saturate"}, "saturated"),
        (lambda t: t, {"effect": "static", "window": [-2, 2]}, "event time"),
        (lambda t: t, {"trends": True, "fixed_effects": "demeaned"}, "joint"),
        (lambda t: t, {"nu": 0}, "above 0"),
        (lambda t: t, {"prior": {"efect": {}}}, "effect"),
        (lambda t: t, {"prior": {"alpha": {"sd": -1}}}, "prior.alpha.sd"),
    ],
)
def test_a_panel_that_cannot_be_used_gets_one_message(table, change, options, message):
    with pytest.raises(jr.InputError, match=message):
        build(change(table), **options)


def test_thousands_of_units_are_named_in_single_precision_and_come_back():
    model = build(jr.simulate("twfe", n=5001, periods=3, cohorts=1))
    start = model.family.problem(model).starts
    positions = start + 0.1 * np.random.default_rng(0).standard_normal((150, start.shape[1]))
    draws = model.family.constrain(model, positions)
    assert (draws["alpha"].dtype, draws["effect"].dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(model.family.unconstrain(model, draws), positions, atol=1e-5)


def test_a_single_precision_covariate_that_the_fixed_effects_span_is_dropped(table):
    age = (1950.1 + table.unit / 7 + table.time / 3).astype("float32")
    model = build(table.assign(age=age, x1=table.x1.astype("float32")), "y ~ x1 + age")
    assert (model.coords["term"], said(model, "Dropped age")) == (("x1",), True)


def test_a_new_units_code_stays_text(table):
    coded = table.assign(unit=[f"1.{unit}" for unit in table.unit])
    model = build(coded)
    draws = model.family.constrain(model, model.family.problem(model).starts)
    tenth = (coded.unit == "1.10").to_numpy()
    (_, whole), (_, new) = (next(model.results.predict(model, draws, rows, None)) for rows in (None, coded[tenth]))
    np.testing.assert_allclose(new["y0"], whole["y0"][:, tenth])
