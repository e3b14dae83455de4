"""What each family makes of awkward data, before anything is compiled."""

import json
import math

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.data.adoption import period_steps
from jaxroy.data.files.writing import plain
from jaxroy.data.formulas.design import build_design, encode
from jaxroy.data.formulas.formula import parse
from jaxroy.data.panel import code_periods
from jaxroy.data.table import complete_rows, select_columns
from tests.data.samples import (
    TREATMENTS,
    assert_same_model,
    build,
    build_likelihood,
    every_family,
    sample_table,
    warned,
    with_cell,
)

with_treatment = pytest.mark.parametrize("kind", TREATMENTS)
with_selection = pytest.mark.parametrize("kind", ["roy", "panel_roy"])


@with_treatment
@pytest.mark.parametrize("labels", [(False, True), (0.0, 1.0), ("no", "yes"), ("FALSE", "True"), (" No", "YES "), "01"])
def test_spellings_of_a_treatment(table, kind, labels):
    name = TREATMENTS[kind]
    spelled = table[name].map(dict(enumerate(labels)))
    for column in (spelled, spelled.astype("category")):
        assert_same_model(build(kind, table.assign(**{name: column})), build(kind, table))


@with_treatment
@pytest.mark.parametrize(("labels", "shown"), [((1, 2), "2"), ((1.0, 2.0), "2"), (("control", "treated"), "'treated'")])
def test_other_labels_are_shown_how_to_say_which_is_treated(table, kind, labels, shown):
    name = TREATMENTS[kind]
    recoded = table.assign(**{name: table[name].map(dict(enumerate(labels)))})
    with pytest.raises(jr.InputError, match="Say which one means yes") as error:
        build(kind, recoded)
    assert f"I({name} == {shown})" in str(error.value)
    assert_same_model(build(kind, recoded, treatment=f"I({name} == {shown})"), build(kind, table))


@with_treatment
def test_a_third_value_of_a_treatment(table, kind):
    with pytest.raises(jr.InputError, match=r"has 9 in row 5\."):
        build(kind, with_cell(table, TREATMENTS[kind], 5, 9))


@pytest.mark.parametrize("kind", [kind for kind in jr.FAMILIES if kind != "heckman"])  # it keeps the unselected
def test_missing_values_leave_every_equation_together(table, kind):
    holes = with_cell(with_cell(with_cell(table, "x", 3, None), "x", 9, np.nan), "y", 9, pd.NA).assign(unused=np.nan)
    with pytest.warns(jr.JaxroyWarning, match=r"Dropped 2 of 240 rows with missing values \(y: 1, x: 2\)"):
        model = build(kind, holes)
    assert (model.rows.used, model.rows.reasons) == (238, {"y": 1, "x": 2})
    assert_same_model(model, build(kind, table.drop([3, 9])))


def test_a_value_missing_from_one_equation_leaves_the_other_too(table):
    assert_same_model(build("roy", with_cell(table, "z", 3, None)), build("roy", table.drop(3)))


@every_family
@pytest.mark.parametrize(
    ("column", "value", "terms"),
    [
        ("x", np.inf, "x"),
        ("y", np.inf, "x"),
        ("y", -np.inf, "x"),
        ("income", 0, "np.log(income)"),
        ("income", -1, "I(log(income) > 11)"),
        ("income", 0, "scale(log(income))"),
        ("income", 0, "bs(log(income), df=4)"),
        ("x", 1e300, "x"),
    ],
)
def test_infinite_values(table, kind, column, value, terms):
    with pytest.raises(jr.InputError, match=r"(infinite or undefined|1e\+300) in row 6,"):
        build(kind, with_cell(with_cell(table, "d", 6, 1) if kind == "heckman" else table, column, 6, value), terms)


@every_family
def test_units_change_nothing_that_the_sampler_sees(table, kind):
    def inner(data, terms):
        model = build_likelihood(kind, data, terms)
        assert not warned(model, "collinear")
        return model

    table["born"] = np.random.default_rng(1).integers(1950, 1990, len(table))
    plain_units = inner(table.assign(born=table.born - 1970), "x + born + I(born**2)")
    rescaled = inner(table.assign(y=table.y * 1e6, x=table.x * 1e-6), "x + born + I(born**2)")
    draws = [model.family.draw_prior(model, 5, np.random.default_rng(0)) for model in (plain_units, rescaled)]
    positions = [
        model.family.unconstrain(model, own) for model, own in zip((plain_units, rescaled), draws, strict=True)
    ]
    np.testing.assert_allclose(*positions, atol=1e-5, rtol=1e-5)
    beta = next(name for name in plain_units.dims if name.startswith("beta"))
    slope = plain_units.names(beta).index(f"{beta}[x]")
    np.testing.assert_allclose(draws[1][beta][:, slope], 1e12 * draws[0][beta][:, slope], rtol=1e-5)


@every_family
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_widest_scales(table, kind):
    table["y"] += 0 if kind in ("tobit", "hurdle") else np.sin(table.index)  # the other families warn of ties
    assert not build(kind, table.assign(y=table.y * 1e48, x=table.x * 1e-48)).warnings
    with pytest.raises(jr.InputError, match="x is never larger"):
        build(kind, table.assign(x=table.x * 1e-60))


@every_family
def test_redundant_columns_are_dropped_in_formula_order(table, kind):
    extra = table.assign(total=table.x + table.income / 1e5, one=7, word="same", single=(table.x / 3).astype("float32"))
    extra["region"] = pd.Categorical(table.region, ["east", "north", "south", "west"])
    model = build(kind, extra, "x + income + total + one + word + single + region")
    assert_same_model(model, build(kind, table))
    assert warned(model, "Dropped total, one, single", "collinear")
    assert warned(model, "word", "constant")
    assert warned(model, "unused levels of region. They are east")
    assert warned(build(kind, extra, "total + income + x"), "Dropped x ")


def test_an_identity_in_single_precision_is_found_again_in_the_models_table(table):
    rng = np.random.default_rng(0)
    table["now"], table["age"] = rng.uniform(2000, 2010, len(table)), rng.uniform(20, 30, len(table))
    table = table.assign(born=table.now - table.age).astype(dict.fromkeys(["now", "age", "born", "x"], "float32"))
    model = build("tobit", table, "now + born + I(now**2) + age + x")
    assert model.coords["term"] == ("Intercept", "now", "born", "I(now ** 2)", "x")
    assert jr.tobit(model.table, **model.options).coords == model.coords


def test_levels_in_single_precision_are_named_as_displayed(table):
    table["rate"] = np.resize(np.float32([0.1, 0.2]), len(table))
    assert build("tobit", table, "C(rate, Treatment(0.2))").coords["term"][1].endswith("[T.0.1]")


@pytest.mark.parametrize("codes", [["1.1", "1.10", "1.2"], ["01", "1", "001"], ["1e2", "100", "7"]])
def test_codes_that_are_equal_as_numbers_stay_apart(table, codes):
    table["code"] = np.resize(codes, len(table))
    design = build_design(parse("outcome", "y ~ C(code)"), select_columns(table, ["y", "code"]), [])
    assert len(design.names) == 3
    np.testing.assert_array_equal(encode(design, table[1:2]), design.matrix[1:2])
    assert len(build("twfe", table.assign(unit=table.unit.map("1.{}".format))).info.panel.units.labels) == 60


@pytest.mark.parametrize(
    ("first", "dtype"),
    [(2**60, "Int64"), (-(2**60), "int64[pyarrow]"), (2**63, "UInt64"), (2**63, "uint64[pyarrow]"), (2**63, object)],
)
@pytest.mark.parametrize("gap", [[], [None]])
def test_large_integers_stay_exact(first, dtype, gap):
    ids = [first, first + 1, 5]
    table, _ = complete_rows(select_columns({"id": pd.Series(ids + gap, dtype=object).astype(dtype)}, ["id"]), [])
    assert table.id.tolist() == ids


@pytest.mark.parametrize("dtype", ["timedelta64[s]", "duration[s][pyarrow]", object])
def test_durations_are_counted_in_days(table, dtype):
    model = build("tobit", table.assign(wait=pd.to_timedelta(12 * table.unit, unit="h").astype(dtype)), "wait")
    np.testing.assert_array_equal(model.table.wait, table.unit / 2)
    assert warned(model, "wait", "days")


@with_selection
def test_variation_in_one_arm_only(table, kind):
    table["region"] = table.region.mask((table.d == 0) & (table.region == "west"), "north")
    assert warned(build(kind, table), "untreated", "region[T.west]", "ATE", "prior")
    assert warned(build(kind, table.assign(x=table.x * (1 - table.d)), "x"), "the treated, x", "prior")


@with_selection
def test_doubtful_selection_equations_are_built_with_a_warning(kind):
    table = sample_table(units=300).eval("y = y + sin(income)")  # without ties
    assert not build(kind, table).warnings
    assert warned(build(kind, table, "x + z"), "no excluded instrument")
    assert warned(build(kind, table.assign(z=np.sin(table.unit))), "weak")
    assert warned(build(kind, table.assign(d=table.z > 0)), "separation", "z")
    assert warned(build(kind, table.assign(d=table.z + 0.25 * np.sin(table.unit) > 0)), "little overlap")


@with_selection
def test_a_correlation_piled_at_its_edge(table, kind):
    model = build(kind, table)
    draws = model.family.draw_prior(model, 100, np.random.default_rng(0))
    for size, expected in ((0.99, True), (0.5, False)):
        draws["rho0"] = np.full_like(draws["rho0"], size / math.sqrt(draws["rho0"][0].size))
        found = [item for check in model.results.checks for item in check(model, draws, np.random.default_rng(0))]
        assert any("rho0 is piled" in item.warning for item in found) == expected


@with_treatment
@pytest.mark.parametrize("value", [0, 1])
def test_an_empty_arm(table, kind, value):
    with pytest.raises(jr.InputError, match="treated|selected"):
        build(kind, table.assign(**{TREATMENTS[kind]: value}))


def test_censoring_at_its_extremes(table):
    assert warned(build("tobit", table.assign(y=table.y + 1)), "linear regression")
    with pytest.raises(jr.InputError, match="in every row|every row is censored"):
        build("tobit", table.assign(y=0))
    with pytest.raises(jr.InputError, match="below the threshold 0 in row 5"):
        build("tobit", with_cell(table, "y", 5, -1))


@every_family
def test_no_rows_or_no_variation(table, kind):
    for data, message in ((table[:0], "empty"), (table.assign(x=np.nan), "x is missing in every row")):
        with pytest.raises(jr.InputError, match=message):
            build(kind, data)
    with pytest.raises(jr.InputError):
        build(kind, table[:1])


def test_new_data_are_encoded_as_the_fitted_data_were(table):
    table["kids"] = np.resize(["0", "1", "2", "3+", "1"], len(table))
    terms = "~ scale(x) + poly(z, 2) + bs(log(income), df=4) + C(region, contr.sum) + C(year):x + C(kids)"
    design = build_design(parse("outcome", terms, response=False), table, [])
    new = table.iloc[[6, 1]].astype({"year": float, "kids": int, "region": "category"}).rename(columns=str.upper)
    np.testing.assert_allclose(encode(design, new.iloc[:, ::-1]), design.matrix[[6, 1]], atol=1e-12)


@every_family
def test_faults_in_new_data(table, kind):
    model = build_likelihood(kind, table)
    draws = model.family.draw_prior(model, 4, np.random.default_rng(0))
    faults = {
        "region has the level 'east' in row 2 of the new data.*north, south, west": with_cell(
            table, "region", 2, "east"
        ),
        "x must hold numbers, but has 'high' in row 2": with_cell(table, "x", 2, "high"),
        "x is missing in row 2": with_cell(table, "x", 2, None),
        "no column 'x'": table.drop(columns="x"),
    }
    for message, new in faults.items():
        with jr.float64(), pytest.raises(jr.InputError, match=message):
            list(model.results.predict(model, draws, new[:8], None))


@every_family
def test_a_models_own_table_gives_the_same_model_again(table, kind):
    """As `load` does. The only words in `code` are in a row that is dropped, and `wave` is whole but for a gap."""
    table = table.assign(code=np.resize(["10", "2", "2", "7", "7"], len(table)), flag=table.x > 1, wave=table.unit % 3)
    for column, row, value in (("code", 0, "other"), ("x", 0, "NA"), ("flag", 5, None), ("wave", 9, ".")):
        table = with_cell(table, column, row, value)
    model = build(kind, table.rename(columns=str.upper), "x + X:C(wave) + C(code) + C(flag) + region")
    again = jr.family_of(kind).construct(model.table, **json.loads(json.dumps(plain(model.options))))
    assert_same_model(model, again)
    pd.testing.assert_frame_equal(model.table, again.table)


@pytest.mark.parametrize(
    "labels",
    [
        ["t1", "t2", "t10"],
        ["t-2", "t-1", "t0", "t1"],
        ["wave 9", "Wave 10"],
        ["2019Q4", "2020Q1", "2020Q2"],
        ["Q4 2019", "Q1 2020", "Q2 2020"],
        ["Q4-99", "Q1-00"],
        ["2019m12", "2020m2", "2020m10"],
        ["1999/00", "2000/01"],
        ["12/2019", "1/2020"],
        ["Dec-99", "Jan-00", "Feb-00"],
        ["January", "February", "April"],
        ["pre", "post"],
        ["1st", "2nd", "3rd", "11th"],
        ["Fall 2019", "Spring 2020", "Fall 2020"],
        ["12/31/2019", "1/15/2020", "10/1/2020"],
        ["31/12/2019", "15/01/2020", "01/10/2020"],
        ["01/12/2019", "01/01/2020", "01/02/2020"],
        ["31dec2019", "01apr2020"],
        ["2019年12月1日", "2020年2月1日", "2020年10月1日"],
        ["昭和60年", "平成2年", "平成12年", "令和2年"],
    ],
    ids=" ".join,
)
def test_periods_are_put_in_the_order_of_time(labels):
    for kind in (object, "category"):
        notes, column = [], select_columns({"t": pd.Series(labels[::-1], dtype=kind)}, ["t"]).t
        assert code_periods(column, notes).codes.tolist() == list(range(len(labels)))[::-1]
        assert not notes


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["01/02/2020", "02/01/2020"], "day/month or month/day"),
        (["15/01/2020", "31/02/2020", "15/03/2020"], "'31/02/2020' in row 1"),
        (["15/01/2020", "2020-02-15", "15/03/2020"], "'2020-02-15' in row 1"),
        (["2001", "2002", "2oo3"], "'2oo3' in row 2"),
        (["Wave 1", "wave 1", "Wave 2"], "one way"),
        ([2016.9, 2016.1, 2016.11, 2017.2], "2016m10"),
        (["2020Q1", "2020 Q1", "2020Q2"], "one way"),
        ([1.0, np.inf], "infinite in row 1"),
    ],
)
def test_periods_that_cannot_be_ordered(labels, message):
    with pytest.raises(jr.InputError, match=message):
        code_periods(pd.Series(labels, name="t"))


SKIPPING_ONE = [
    [20193, 20194, 20201, 20203],
    [201911, 201912, 202001, 202003],
    [201911, 201912, 20201, 20203],
    [20191101, 20191201, 20200101, 20200301],
    [2016.3, 2016.4, 2017.1, 2017.3],
    np.float32([2016.3, 2016.4, 2017.1, 2017.3]),
    [2016.1, 2016.11, 2016.12, 2017.02],
    ["2019m11", "2019m12", "2020m1", "2020m3"],
    ["Q3 2019", "Q4 2019", "Q1 2020", "Q3 2020"],
    ["2019H2", "2020H1", "2020H2", "2021H2"],
    ["2020-W52", "2020-W53", "2021-W01", "2021-W03"],
    ["Oct-99", "Nov-99", "Dec-99", "Feb-00"],
    ["1998/99", "1999/00", "2000/01", "2002/03"],
    ["11/1/2019", "12/1/2019", "1/1/2020", "3/1/2020"],
    ["wave 8", "wave 9", "wave 10", "wave 12"],
    [98, 99, 0, 2],
    ["FY98", "FY99", "FY00", "FY02"],
    ["Nov", "Dec", "Jan", "Mar"],
    *(pd.period_range("2019-11-01", periods=5, freq=freq).delete(3) for freq in "YQMWD"),
    pd.date_range("2020-01-01", periods=5, freq="6W").delete(3),
]


@pytest.mark.parametrize("labels", SKIPPING_ONE, ids=lambda labels: str(labels[-1]))
def test_periods_keep_their_gaps(labels):
    column = pd.Series(labels)
    first_as_base = pd.Categorical(column, column[[2, 0, 1, 3]])
    for given in [column] if labels[0] == "Nov" else [column, pd.Series(first_as_base)]:
        periods = code_periods(select_columns({"t": given}, ["t"]).t)
        assert period_steps(periods, "t", [])[periods.codes].tolist() == [0, 1, 2, 4]


@pytest.mark.parametrize(
    "numbers",
    [[0, 7, 30, 90], [0, 90], [0, 7, 14, 90], [0, 20, 40, 80], [1, 2, 3, 60], [20191, 20198, 20205], [0.5, 1, 1.5]],
)
def test_plain_numbers_keep_their_order(numbers):
    notes = []
    assert (code_periods(pd.Series(numbers), notes).values.tolist(), notes) == (numbers, [])


@pytest.mark.parametrize("years", [[99, 0], [90, 0, 10], [70, 75, 83, 90, 98, 4, 12], [92, 95, 97, 0, 3]])
def test_two_digit_years_run_into_the_next_century(years):
    assert code_periods(pd.Series(years)).values.tolist() == years


def test_a_doubtful_order_is_stated():
    notes = []
    code_periods(pd.Series([98, 99, 0]), notes)
    assert code_periods(pd.Series(pd.Categorical([1, 2, 3], [2, 1, 3], ordered=True)), notes).labels == ("2", "1", "3")
    assert ("two-digit years" in notes[0], "order 2, 1, 3" in notes[1]) == (True, True)


def test_a_guessed_order_is_stated_and_a_declared_one_is_kept():
    notes = []
    assert code_periods(pd.Series(["wet", "dry"], name="t"), notes).labels == ("dry", "wet")
    assert code_periods(pd.Series(pd.Categorical(["dry", "wet"], ["wet", "dry"])), notes).labels == ("wet", "dry")
    assert len(notes) == 1
    assert "taken to be dry, wet" in notes[0]


def test_levels_that_differ_only_in_spelling(table):
    assert warned(build("tobit", with_cell(table, "region", 0, "North")), "'North', 'north'")
    composed = table.replace("west", "São")
    assert_same_model(
        build("tobit", with_cell(composed, "region", (table.region == "west").idxmax(), "Sa\u0303o ")),
        build("tobit", composed),
    )
