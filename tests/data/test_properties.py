"""Seeded properties: the presentation of a table changes no conclusion, and no text gets past InputError."""

import contextlib
import functools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxroy as jr
from jaxroy.data.columns import clean
from jaxroy.data.files.read import read_table
from jaxroy.data.formulas.design import build_design, numeric_response
from jaxroy.data.formulas.formula import parse
from jaxroy.data.panel import code_periods
from jaxroy.data.table import select_columns
from tests.data.samples import build_likelihood, every_family, sample_table

TABLE = sample_table()
CELLS = ["1", "-2.5", "1,5", "1.234", "1,234", "1e400", "9" * 20, "", "NA", ".", "a", "É", "東", "true", "False", "inf"]
CELLS += ["2020-01-31", "1/2/2020", "31.02.2020", "Total", "0x1F", "５", "²", "$3", "t2", "Q1 20", "Jan", "0001-01-01"]
MARKS = [",", ",", ";", "\t", "\n", "\n", "\r\n", '"', " ", "\0", "\ufeff", "sep=", "# "]
WORDS = "x z y region year 1 0 2 9 .5 + + - * : / ** ^ ~ | ( ) ( ) [ ] { } , = == > & . ` ' %in% not in"
TOKENS = WORDS.split()
TOKENS += ["I(", "C(", "log(", "poly(", "bs(", "scale(", "'north'", "`x`", "df=", "contr.sum", "Treatment(", "None"]
EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "region", "year", "d", "0", "3", "-1", "1e999", "'north'", "True", "[1, 2]", "contr.sum"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "/", "**", ">", "==", "&", "in", "and"]), inner)
        | st.builds("{}({})".format, st.sampled_from(["I", "C", "log", "scale", "poly", "bs", "cr", "-"]), inner)
        | st.builds(
            "{}({}, {})".format, st.sampled_from(["C", "poly", "bs", "cr", "cc", "scale", "minimum"]), inner, inner
        )
    ),
    max_leaves=5,
)


@functools.cache
def reference(kind):
    model = build_likelihood(kind, TABLE)
    positions = np.random.default_rng(0).normal(scale=0.1, size=(3, width(model)))
    return model, model.family.constrain(model, positions.copy()), log_densities(model, positions)


def width(model):
    return model.family.unconstrain(model, model.family.draw_prior(model, 1, np.random.default_rng(0))).shape[1]


def log_densities(model, positions):
    with jr.float64():
        values = np.array([compiled(model.family.log_density)(position, model.data) for position in positions])
    return values - values[0]


@functools.cache
def compiled(function):

    return jax.jit(function)


@every_family
@settings(max_examples=8)
@given(
    seed=st.integers(0, 1000),
    outcome=st.sampled_from([1e-6, 1, 1e6]),
    covariate=st.sampled_from([1e-6, 1, 1e9]),
    labels=st.lists(
        st.text("abcé東=<$", min_size=1, max_size=4).map("<{}>".format), min_size=3, max_size=3, unique=True
    ),
    periods=st.sampled_from(["{}", "wave {}", "{}-06-30", "FY{}"]),
)
def test_order_units_and_labels_leave_the_posterior_unchanged(kind, seed, outcome, covariate, labels, periods):
    """The same parameters, in the new units, have the same posterior odds."""
    model, draws, expected = reference(kind)
    changed = TABLE.assign(
        y=TABLE.y * outcome,
        x=TABLE.x * covariate,
        region=TABLE.region.map(dict(zip(["north", "south", "west"], sorted(labels), strict=True))),
        unit=TABLE.unit.map("unit {}".format),
        year=TABLE.year.map(periods.format),
    )
    other = build_likelihood(kind, changed.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed))
    restated = {}
    for name, values in draws.items():
        power = 2 if name == "D" else 0 if name.startswith(("gamma", "rho", "nu", "ar")) else 1
        slopes = np.array(
            [entry.startswith(("beta", "gamma")) and entry.endswith("[x]") for entry in model.names(name)]
        )
        restated[name] = values * outcome**power / np.where(slopes, covariate, 1).reshape(values.shape[1:])
    np.testing.assert_allclose(log_densities(other, other.family.unconstrain(other, restated)), expected, atol=1e-5)
    assert len(other.warnings) == len(model.warnings)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("any") / "data.csv"


@settings(max_examples=200)
@given(
    content=st.binary(max_size=60)
    | st.builds(
        lambda header, parts, encoding: (header + "".join(parts)).encode(encoding, "replace"),
        st.sampled_from(["", "y,x\n", "y;x\n"]),
        st.lists(st.sampled_from(CELLS + MARKS * 3), max_size=30),
        st.sampled_from(["utf-8", "utf-16", "cp932", "cp1252"]),
    )
)
def test_any_file_ends_in_a_table_or_a_message(path, content):
    path.write_bytes(content)
    try:
        frame = read_table(path)
        assert len(select_columns(frame, frame.columns)) == len(frame) > 0
    except jr.InputError as error:
        assert error.__cause__ is None  # a message of the reader's own, and not its last resort


@settings(max_examples=100)
@given(cells=st.lists(st.sampled_from([*CELLS, None, 1.5, 2, True]) | st.text(max_size=4), min_size=1, max_size=4))
def test_cleaning_any_cells_twice_changes_nothing(cells):
    once = clean(pd.Series(cells, dtype=object, name="t"))
    pd.testing.assert_series_equal(clean(once), once)
    with contextlib.suppress(jr.InputError):
        assert sorted(set(code_periods(once.dropna()).codes)) == list(range(once.nunique()))


@settings(max_examples=500)
@given(
    text=st.text(max_size=20)
    | st.lists(st.sampled_from(TOKENS), max_size=9).map(lambda tokens: "y ~ " + " ".join(tokens))
    | st.lists(st.sampled_from(TOKENS), max_size=9).map("".join)
    | st.builds("y ~ {{{}}}".format, EXPRESSIONS)
    | st.builds("{{{}}} ~ x".format, EXPRESSIONS)
)
def test_any_formula_ends_in_a_design_or_a_message(text):
    with contextlib.suppress(jr.InputError):
        equation = parse("outcome", text)
        table = select_columns(TABLE, equation.columns)
        design = build_design(equation, table, [])
        assert design.matrix.shape == (len(TABLE), len(design.names))
        assert np.isfinite(design.matrix).all()
        assert np.isfinite(numeric_response(equation, table)).all()
