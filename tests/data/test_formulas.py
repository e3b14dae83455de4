"""Formulas mean what formulaic says, and run no Python."""

import re

import formulaic
import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.data.formulas.design import build_design, encode, numeric_response
from jaxroy.data.formulas.formula import parse
from tests.data.samples import build, every_family, warned

pytestmark = pytest.mark.portable


def design(table, terms):
    return build_design(parse("outcome", f"y ~ {terms}"), table, [])


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "0 + region",
        "np.log(income) + I(x**2) + {x / income} + log10(income + 1):x",
        "x * region",
        "region / x - 1",
        "(x + z + region)**2",
        "C(year) + C(d) + C(year):C(d)",
        "C(region, contr.treatment(base='south')) + C(year, Treatment(2003))",
        "C(region, contr.sum) + C(year, contr.poly)",
        "C(region, levels=['west', 'north', 'south']) + C(x > 0)",
        "poly(x, 3) + poly(z, 2, raw=True) + bs(income, df=4) + cr(unit, df=3, constraints='center')",
        "scale(x) + I(center(z)**2) + standardize(income)",
        "I((x > 0) & (region == 'west')) + np.where(x > 1, z, 0) + np.maximum(x, 0)",
        "`net pay` + I(`net pay` * x) + 年齢 + np.log(年齢)",
    ],
)
def test_designs_equal_formulaics_own(table, terms):
    table = table.assign(**{"net pay": np.cos(table.unit), "年齢": 20 + table.unit % 7})
    expected, found = formulaic.model_matrix(terms, table, context={}), design(table, terms)
    assert found.names == tuple(expected.columns)
    np.testing.assert_allclose(found.matrix, expected.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "written"),
    [
        *((name, name) for name in ("exp", "C", "I", "log", "np", "scale", "gdp.pc", "所得", "ｘ１", "ｼｮﾄｸ")),
        *((name, f"`{name}`") for name in ("class", "1990", "1", "Intercept", "pay (£)", "a:b", 'men\'s "pay"', "a\\")),
        ("net pay", "Q('net pay')"),
    ],
)
def test_any_name_can_be_a_column(table, name, written):
    terms = f"{written} + np.log({written}) + scale({written}):C(region)"
    model = build("tobit", table.rename(columns={"income": name}), terms)
    expected = design(table, "income + np.log(income) + scale(income):C(region)")
    np.testing.assert_allclose(model.info.designs["beta"].matrix, expected.matrix)
    assert model.coords["term"][1].strip("`") == name


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("x　＋　I（z＊2）", "x + I(z*2)"),
        ("x +\n\u00a0I(z^2)", "x + I(z**2)"),
        ("I(year**7)", "I(year**7.0)"),
        ("I((x > 0) + (z > 0))", "I(1*(x > 0) + 1*(z > 0))"),
        ("I(region in ['north', 'west'])", "I(region != 'south')"),
        ("I(0 < x < 1 and not d)", "I((x > 0) & (x < 1) & (d == 0))"),
        ("I(year == '2002')", "I(year == 2002)"),
        ("I(x > 0 & d == 0)", "I((x > 0) & (d == 0))"),
        ("I(d == 1 | post == 0 & x < 0)", "I((d == 1) | ((post == 0) & (x < 0)))"),
        ("I(d == 1 && x > 0 || year ~= 2001)", "I(((d == 1) & (x > 0)) | (year != 2001))"),
        ("I(!d & post == 0)", "I((d == 0) & (post == 0))"),
        ("I(!d & !post)", "I((d == 0) & (post == 0))"),
        ("I(!x > 0)", "I(x <= 0)"),
        ("I((d | post) == 0)", "I(d == 0)"),
        ("where(d & region == 'west', x, 0)", "I(d * (region == 'west') * x)"),
        ("0 + x + z - z - 1", "0 + x"),
    ],
)
def test_other_spellings(table, written, meant):
    np.testing.assert_array_equal(design(table, written).matrix, design(table, meant).matrix)


@pytest.mark.parametrize("left", ["y - x", "(y - x)", "100*y", "y/income", "-y", "y^2", "(y + x)/2", "y - 1", "y > 1"])
def test_arithmetic_on_the_left_is_worked_out(table, left):
    expected = table.eval(left.replace("^", "**")).astype(float)
    np.testing.assert_allclose(numeric_response(parse("outcome", f"{left} ~ z"), table), expected)


@pytest.mark.parametrize(
    ("terms", "warning"),
    [
        ("x*z*x", "write I(x**2)"),
        ("(x + z):x", "write I(x**2)"),
        ("x/income", "write I(x/income)"),
        ("I(d == post == 0)", "bracket it"),
        ("I(region >= 'south')", "The order is north, south, west"),
        ("I(region in ['north', 'South'])", "never 'South'"),
        ("I('South' != region):x", "Did you mean 'south'"),
        ("I(year in [2002, 2020])", "never 2020"),
        ("C(region, levels=['East', 'west', 'south', 'north'])", "'East'"),
    ],
)
def test_doubtful_terms_get_a_warning(table, terms, warning):
    assert warned(jr.tobit(table, f"y ~ {terms}"), warning)


def test_plain_terms_get_no_warning(table):
    assert not jr.tobit(table, "y ~ (x + z)**2 + region/income + d/x + I(0 < x <= 1) + I(year == 2002)").warnings


def test_a_label_that_never_occurs_on_the_left(table):
    assert warned(build("roy", table, "x", treatment="I(region in ['north', 'West'])"), "never 'West'")


@pytest.mark.parametrize(
    ("values", "test", "expected"),
    [
        (pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], ordered=True), ">= 'mid'", [0, 1, 1]),
        (["2020m2", "2020m9", "2020m10"], "> '2020m3'", [0, 1, 1]),
        (["1", "2", "3+"], "== '3+'", [0, 0, 1]),
        (["1", "2", "3+"], "== 2", [0, 1, 0]),
        (["1.1", "1.10", "2"], "== '1.10'", [0, 1, 0]),
        (pd.to_datetime(["2020-01-03", "2020-02-01", "2020-05-01"]), "> '04.01.2020'", [0, 1, 1]),
        (np.float32([0.1, 0.2, 0.3]), "in [0.1, 0.3]", [1, 0, 1]),
        (np.float32([0.1, 0.2, 0.3]), "> 0.1", [0, 1, 1]),
        (np.float32([0.1, 0.2, 0.3]).astype(float), "* 10 <= 2", [1, 1, 0]),
        ([2**60, 2**60 + 1, 5], f"== {2**60 + 1}", [0, 1, 0]),
    ],
)
def test_comparisons_of_each_kind_hold_for_one_new_row_too(values, test, expected):
    notes = []
    fitted = build_design(parse("outcome", f"~ I(v {test})", response=False), pd.DataFrame({"v": values}), notes)
    assert (fitted.matrix[:, 1].tolist(), notes) == (expected, [])
    assert [encode(fitted, pd.DataFrame({"v": [value]}))[0, 1] for value in values] == expected


def test_integers_do_not_wrap_round(table):
    np.testing.assert_allclose(design(table, "I(year**7)").matrix[:, 1], table.year.astype(float) ** 7)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + x^2", "Write I(x**2)"),
        ("y ~ x + y", "on both sides"),
        ("y ~ x | unit", "separate arguments"),
        ("y ~ .", "Name them"),
        ("y ~ net pay", "`backticks`"),
        ("y ~ log(x", "brackets"),
        ("y ~ `x", "not closed"),
        ("y ~ factor(region)", "write C(x)"),
        ("y ~ lg(x)", "Did you mean 'log'"),
        ("y ~ log(x, 10)", "takes 1 argument"),
        ("y ~ I(x > 1 & z)", "Bracket each comparison"),
        ("y ~ I(~d < x)", "Bracket it"),
        ("y ~ I(!d * x)", "Bracket what it negates"),
        ("y ~ I(year == 2002 | 1)", "x in [1, 2]"),
        ("y ~ x > 0", "inside I()"),
        ("y ~ x-income", "income is not among those before it"),
        ("y ~ -x + z", "x is not among"),
        ("y ~ x + z - x:z", "x:z is not among"),
        ("y ~ x:x", "write I(x**2)"),
        ("y ~ z + x*x*x", "write I(x**2)"),
        ("y ~ (x:z)**2", "Write I((x * z)**2)"),
        ("y + x ~ z", "write I(y + x)"),
        ("y ~ I(region == 1)", "compares text"),
        ("y ~ I(region in ['north', 2])", "compares text"),
        ("y ~ I(d == 'treated')", "compares numbers"),
        ("y ~ C(region, Treatment('east'))", "not among its levels: north, south, west"),
        ("y ~ C(region, levels=['north'])", "leave out south, west"),
        ("y ~ poly(d, 2)", "distinct values"),
        ("y ~ bs(x, dff=3)", "dff"),
        ("y + x ~ z", 'look like "y ~ x1 + x2"'),
        ("x + z", 'look like "y ~ x1 + x2"'),
        ("C(y) ~ z", "one number a row"),
        (None, "must be a formula"),
    ],
)
def test_mistakes(table, formula, message):
    with pytest.raises(jr.InputError, match=re.escape(message)):
        jr.tobit(table, formula)


@every_family
def test_a_formula_runs_no_python(table, tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    for terms in (
        "I(open('made', 'w'))",
        "{__import__('pathlib').Path('made').touch()}",
        "np.save('made', x)",
        "x.to_csv('made')",
        "I(x.__class__)",
        "I((lambda: x)())",
        "I([item for item in x])",
        "I(x[0])",
        "I((w := x))",
        "I(f'{x}')",
        "log(x, out=z)",
        "scale(x, _state=open('made', 'w'))",
        "scale(x, **x)",
        "C(region, contr.treatment(base=open('made', 'w')))",
        "C(region, contr.treatment.__init__)",
        "Q(open('made', 'w'))",
    ):
        with pytest.raises(jr.InputError):
            build(kind, table, terms)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["yield", "class", "return", "lambda", "in", "or", "is", "is.poor", "net.yield"])
def test_a_column_may_have_a_name_that_python_reserves(name):
    table = pd.DataFrame({name: [1.0, 2, 4, 8], "x": [1.0, 0, 2, 5]})
    right = f"{name} + log({name}) + I({name} in [2, 8] and not x > 4 or 7 < {name}):x"
    equation = parse("outcome", f"log({name}/2) ~ {right}")
    np.testing.assert_allclose(numeric_response(equation, table), np.log([0.5, 1, 2, 4]))
    design = build_design(equation, table, [])
    np.testing.assert_allclose(design.matrix[:, 2:].T, [np.log(table[name]), [0, 0, 0, 5]])
    assert design.names[1] == name
