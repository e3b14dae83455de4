"""Outcomes and designs that break the t likelihood."""

import math

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr


def choices(outcome, n=1500):
    """`outcome` takes the treatment, the selection error and a generator. Treatment raises its mean by 0.27."""
    rng = np.random.default_rng(0)
    x, z, u = rng.normal(size=(3, n))
    d = (z + u > 0).astype(int)
    return pd.DataFrame({"y": outcome(d, u, rng), "x": x, "z": z, "d": d})


def roy(table, **options):
    return jr.roy(table, "y ~ x", "d ~ x + z", family="linear", **{"errors": "joint"} | options)


OUTCOMES = {
    "yes-or-no": lambda d, u, rng: rng.random(len(d)) < 0.2 + 0.27 * d + 0.15 * np.tanh(u),
    "discrete": lambda d, u, rng: rng.poisson(0.5 + 0.27 * d + 0.4 * np.tanh(u)),
    "zeros": lambda d, u, rng: (rng.random(len(d)) < 0.2 + 0.27 * d + 0.15 * np.tanh(u)) * rng.gamma(4, 0.25, len(d)),
}


@pytest.mark.parametrize("kind", OUTCOMES)
def test_a_tied_outcome_gets_the_plain_call_and_its_true_effect(kind):
    model = roy(choices(OUTCOMES[kind]))
    assert kind in model.warnings[0] and 'errors="semiparametric"' in model.warnings[0]
    fit = jr.sample(model)
    effects = jr.effects(fit, qte=0.5)
    assert fit.converged and "nu" not in fit.draws and fit.warnings == model.warnings
    assert abs(effects.loc["ate", "mean"] - 0.27) < 2.5 * effects.loc["ate", "sd"] < 0.3
    assert np.isnan(effects.loc["qte[0.5]", "median"]) and "means" in effects.loc["qte[0.5]", "note"]


def test_a_law_that_the_user_chose_is_kept_with_a_warning_unless_it_would_collapse():
    table = choices(OUTCOMES["yes-or-no"])
    for options in ({"nu": math.inf}, {"nu": 30}, {"ties": "keep"}):
        model = roy(table, **options)
        assert model.options["errors"] == "joint" and "Use the plain call" in model.warnings[0]
    assert roy(table, nu=2).options["errors"] == "semiparametric"
    assert roy(table, errors="two-step").warnings == ()
    with pytest.raises(jr.InputError, match="needs a likelihood"):
        jr.sample(roy(table), method="gibbs")


def test_ties_in_one_arm_are_found():
    table = choices(lambda d, u, rng: np.where((d == 1) & (u > 1.5), 0.3, u + rng.normal(size=len(d))))
    assert "of the treated rows have the same value, 0.3" in roy(table).warnings[0]


@pytest.mark.parametrize(("nu", "withheld"), [(1.005, True), (1.6, False)])
def test_a_mean_effect_is_no_plain_number_when_the_errors_have_hardly_any_mean(x64, roy_table, nu, withheld):
    model = jr.roy(roy_table, "y ~ x1 + x2", "d ~ x1 + x2 + z", errors="joint")
    draws = model.family.draw_prior(model, 8, np.random.default_rng(0)) | {"nu": np.full(8, nu)}
    effects = {effect.name: effect for effect in model.results.effects(model, draws, None, qte=[])}
    assert all("nu near" in effects[name].note for name in ("ate", "att", "atu", "late", "mte[0.5]"))
    assert np.isnan(effects["att"].draws).all() == withheld != effects["ate"].has_mean
    assert any("use the plain call" in found.warning for found in model.results.checks[0](model, draws, None))


def test_an_extreme_outcome_is_named_with_its_row(roy_table):
    def spoiled(value):
        return jr.roy(roy_table.assign(y=roy_table.y.mask(roy_table.index == 17, value)), "y ~ x1", "d ~ x1 + z")

    assert any("y is 99999 in row 17" in finding.private for finding in spoiled(99999).findings)
    with pytest.raises(jr.InputError, match="1e\\+12 in row 17"):
        spoiled(1e12)


def test_an_arm_lost_to_missing_values_is_blamed_on_them(roy_table):
    with pytest.raises(jr.InputError, match="missing values are dropped \\(wage: "):
        jr.roy(roy_table.assign(wage=roy_table.y.where(roy_table.d == 1)), "wage ~ x1", "d ~ x1 + z")


def test_percentages_follow_the_base_of_the_log(roy_table, roy_fit):
    table = roy_table.assign(wage=np.exp(roy_table.y))
    fit = jr.sample(jr.roy(table, "log10(wage) ~ x1 + x2", "d ~ x1 + x2 + z", nu=math.inf))
    found, expected = (jr.effects(each, percent="log").loc["ate_percent", "median"] for each in (fit, roy_fit))
    assert found == pytest.approx(expected, rel=0.02)
