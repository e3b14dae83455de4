"""Ties, extreme values and the bases of logs."""

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.data.formulas.design import build_design, numeric_response
from jaxroy.data.formulas.formula import parse
from jaxroy.data.outcomes import find_ties, log_unit
from jaxroy.models.parts.data_checks import check_extremes

RNG = np.random.default_rng(0)
NORMAL = RNG.normal(size=400)


@pytest.mark.parametrize(
    ("values", "kind", "words"),
    [
        ((NORMAL > 2) * 1.0, "binary", "yes-or-no"),
        (np.where(NORMAL > 0, 2.5, -1), "binary", "-1 and 2.5"),
        (RNG.integers(1, 6, 400), "discrete", "5 distinct values"),
        (RNG.poisson(6, 400), "pile", "same value"),
        (np.maximum(NORMAL, 0), "pile", "are zeros"),
        (np.minimum(NORMAL, 1.4), "pile", "1.4"),
        (np.where(np.abs(NORMAL) < 0.3, 40, 40 + NORMAL), "pile", "40"),
    ],
)
def test_ties_are_named(values, kind, words):
    ties = find_ties(values, "y")
    assert ties.kind == kind and words in ties.clause


@pytest.mark.parametrize("values", [NORMAL, NORMAL.round(1), RNG.poisson(100, 400), NORMAL[:12].round(1)])
def test_rounding_is_no_tie(values):
    assert find_ties(values, "y") is None


def extremes(y, x=NORMAL):
    table = pd.DataFrame({"y": y, "x": x}, index=np.arange(400) + 1000)
    design = build_design(parse("outcome", "y ~ x + I(x**2)"), table, [])
    return [found.private for found in check_extremes(np.asarray(y), "y", [design], table.index) if found.troubled]


@pytest.mark.parametrize(
    ("base", "value", "places"),
    [
        (NORMAL, 99999, [17]),
        (NORMAL, -5000, [3, 17]),
        (NORMAL, -999, range(17, 60)),
        (30_000 + 8000 * NORMAL, 99999, [17]),
        (RNG.integers(0, 2, 400) * 1.0, 99, [17]),
    ],
)
def test_a_value_that_dwarfs_the_rest_is_named_once_with_its_row(base, value, places):
    spoiled = np.where(np.isin(np.arange(400), places), value, base)
    for name, (message,) in (("y", extremes(spoiled)), ("x", extremes(NORMAL, spoiled))):
        assert message.startswith(f"{name} is {value} in row") and "1017" in message


def test_an_outcome_that_swamps_the_rest_is_refused_with_its_row():
    with pytest.raises(jr.InputError, match="1e\\+12 in row 1017"):
        extremes(np.where(np.arange(400) == 17, 1e12, NORMAL))


@pytest.mark.parametrize("values", [np.exp(2 * NORMAL), RNG.standard_t(2, 400), np.maximum(NORMAL - 2, 0)])
def test_long_tails_and_rare_amounts_are_not_extreme(values):
    assert extremes(values) == []


@pytest.mark.parametrize(
    ("left", "unit"),
    [
        ("w", 1),
        ("log(w)", 1),
        ("log10(w)", np.log(10)),
        ("np.log2(w / h)", np.log(2)),
        ("log10(w + 1)", np.log(10)),
        ("I(100 * log(w))", 0.01),
        ("I(log(w) / log(10))", np.log(10)),
    ],
)
def test_the_base_of_a_log(left, unit):
    table, equation = pd.DataFrame({"w": np.exp(NORMAL), "h": RNG.uniform(1, 2, 400)}), parse("outcome", f"{left} ~ 1")
    assert log_unit(equation, table, numeric_response(equation, table)) == pytest.approx(unit)
