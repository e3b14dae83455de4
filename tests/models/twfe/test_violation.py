"""Bounds on att when parallel trends may fail."""

import math

import numpy as np
import pytest

import jaxroy as jr
from tests.models.twfe.panels import KEYS, adopters, fit

GAP = np.array([0.0, 0.3, 0.1, 0.2, 0.2, 0.2, 0.2])  # to parallel trends, by period. Its largest change is 0.3


def bent(effect="dynamic", sigma=0.002, **options):
    """One cohort adopts in period 5, with an effect of 1. Little noise leaves only the identified set."""
    table = jr.simulate("twfe", n=40, periods=7, cohorts=1, covariates=0, effect=0, growth=0, sigma=sigma)
    table["cohort"] = 5 * (table.cohort > 0)
    table["y"] += (table.cohort > 0) * (GAP[table.time - 1] + (table.time >= 5))
    return jr.sample(jr.twfe(table, "y", **KEYS, effect=effect, repeated=True, **options), chains=2, draws=2000)


@pytest.mark.parametrize(
    ("options", "lower", "upper"),
    [
        ({}, 0.4, 1.6),  # att is on average 2 periods after the reference
        ({"effect": "saturated", "window": [-4, 1]}, 0.4, 1.6),
        ({"reference": -2}, 0.2, 2.0),  # att is 1.1, and 3 periods after it
        ({"effect": "imputed"}, 0.4, 1.65),  # att is 1.05, since the earlier gaps average 0.15
    ],
    ids=str,
)
def test_the_bounds_are_the_identified_set(options, lower, upper):
    found = jr.effects(bent(**options), violation=1)
    np.testing.assert_allclose(found.loc["att[M=1]", ["lower", "upper"]].astype(float), [lower, upper], atol=0.015)


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_the_interval_reaches_zero_at_the_breakdown_value(level):
    noisy = bent(sigma=0.3)
    size = jr.effects(noisy, violation=0, level=level)["mean"]["breakdown"]
    found = jr.effects(noisy, violation=[0, size], level=level, percent="log")
    assert found.lower["att[M=0]"] == pytest.approx(found.lower["att"])
    assert found.lower[f"att[M={size:g}]"] == pytest.approx(0, abs=0.002)
    assert found.upper[f"att_percent[M={size:g}]"] == pytest.approx(
        100 * math.expm1(found.upper[f"att[M={size:g}]"]), 1e-3
    )
    assert f"up to M = {size:.2g}" in jr.plot(noisy, "violation", level=level).caption


def test_a_sampled_fit_has_nested_intervals(staggered_fit):
    found = jr.effects(staggered_fit, violation=[0.5, 1, 2]).loc[["att", "att[M=0.5]", "att[M=1]", "att[M=2]"]]
    assert (np.diff(found.lower) < 0).all()
    assert (np.diff(found.upper) > 0).all()
    assert "pooling shrinks" in found.note["att[M=1]"]


@pytest.mark.parametrize(
    ("options", "violation", "message"),
    [
        ({}, -1, "at least 0"),
        ({}, "big", "violation"),
        ({}, range(10**12), "at most 100"),
        ({}, 1e300, "below"),
        ({"reference": "pre"}, 1, "needs a lead"),
        ({"effect": "static"}, 1, "one effect"),
    ],
)
def test_bounds_that_cannot_be_had_are_refused(options, violation, message):
    with pytest.raises(jr.InputError, match=message):
        jr.effects(bent(**options), violation=violation)


@pytest.mark.parametrize("effect", ["imputed", "saturated", "dynamic"])
@pytest.mark.parametrize("controls", [0, 4])
def test_a_steady_drift_under_staggered_adoption_is_allowed_by_one(effect, controls):
    """Later adopters drift too, so as controls they would hide it. Without others, the last cohort does not drift."""
    table = adopters(0, 48, controls, 9, (3, 4, 5, 6, 7, 9))
    drifts = (table.cohort > 0) & ((table.cohort < 9) | (controls > 0))
    found = jr.effects(
        fit(table.assign(y=0.2 * drifts * table.time + 1e-4 * table.shock), effect=effect), violation=[0.9, 1]
    )
    anchored = 0.2 * (table.time - table.cohort + 1)[(table.d == 1) & drifts & (table.time < 9 + controls)].mean()
    assert found.lower["att[M=1]"] == pytest.approx(min(found["mean"]["att"] - anchored, 0), abs=0.005)
    assert found.lower["att[M=0.9]"] == pytest.approx(found.lower["att[M=1]"] + 0.1 * anchored, abs=0.005)


def test_smoothness_extends_the_last_slope_and_lets_it_bend():
    found = jr.effects(bent(), smoothness=[0.05, 0.1], bound="event[1]")
    for size in (0.05, 0.1):  # the last slope is 0.1, and two periods on it may have bent by 1 + 2 times the size
        ends = found.loc[f"event[1,smoothness={size}]", ["lower", "upper"]].astype(float)
        np.testing.assert_allclose(ends, [0.8 - 3 * size, 0.8 + 3 * size], atol=0.01)
    assert found["mean"]["breakdown_smoothness"] == pytest.approx(0.8 / 3, abs=0.005)
    assert "change its slope" in jr.plot(bent(), "violation", smoothness=[0, 0.1]).caption


@pytest.mark.parametrize("effect", ["imputed", "doubly_robust", "saturated"])
def test_a_line_is_removed_at_a_smoothness_of_zero_and_more_leads_make_it_surer(effect):
    found = fit(adopters(0, 60, 60, 12, (9, 10), drift=0.3), effect=effect)
    far, near = (jr.effects(found, smoothness=0, window=ends).loc["att[smoothness=0]"] for ends in (None, [-2, 9]))
    assert far.lower < 1 < far.upper < jr.effects(found)["mean"]["att"] and far.sd <= near.sd


def test_the_effect_to_bound_and_the_window_are_respected():
    found = jr.effects(bent(), violation=1, bound="event[0]").loc["event[0,M=1]"]
    assert (found.lower, found.upper) == pytest.approx((0.7, 1.3), abs=0.01)
    near = jr.effects(bent(), violation=1, bound="event[0]", window=[-2, 1], balanced=True).loc["event[0,M=1]"]
    assert (near.lower, near.upper) == pytest.approx((0.9, 1.1), abs=0.01)
    with pytest.raises(jr.InputError, match="bound cannot be"):
        jr.effects(bent(), violation=1, bound="event[9]")
