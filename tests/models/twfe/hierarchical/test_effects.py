"""Averages of the cells, bands, predictions and replicates."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.analysis.tables import effect_draws
from tests.models.twfe.panels import hierarchical


def named(fit, **options):
    return {effect.name: effect.draws for effect in effect_draws(fit, **options)}


def least_squares_fit(table, like, **options):
    """A stand-in for a fit, whose draws are the least-squares point."""
    model = hierarchical(table, "y ~ x1", unit="unit", time="time", cohort="cohort", **options)
    point = model.family.constrain(model, model.family.problem(model).starts)
    return dataclasses.replace(
        like, model=model, draws={k: np.tile(v, (4, 1000, *[1] * (v.ndim - 1))) for k, v in point.items()}
    )


def test_averages_weigh_the_cells_by_their_treated_rows(staggered, staggered_fit):
    table = staggered.drop(staggered.index[staggered.d == 1][::4])
    found = {
        name: draws[0] for name, draws in named(least_squares_fit(table, staggered_fit, effect="saturated")).items()
    }
    rows = table[table.d == 1].assign(event=lambda t: t.time - t.cohort)
    rows["effect"] = [found[f"cell[{g},{e}]"] for g, e in zip(rows.cohort, rows.event, strict=True)]
    assert found["att"] == pytest.approx(rows.effect.mean())
    for name, column in (("event", "event"), ("cohort", "cohort"), ("period", "time")):
        for value, mean in rows.groupby(column).effect.mean().items():
            assert found[f"{name}[{value}]"] == pytest.approx(mean)


@pytest.mark.parametrize("effect", ["dynamic", "saturated"])
def test_a_new_reference_gives_what_refitting_with_it_gives(staggered, staggered_fit, effect):
    moved = named(least_squares_fit(staggered, staggered_fit, effect=effect), reference=-2)
    refitted = named(least_squares_fit(staggered, staggered_fit, effect=effect, reference=-2))
    assert list(moved) == list(refitted)
    assert "event[-1]" in moved
    assert "event[-2]" not in moved
    np.testing.assert_allclose(list(moved.values()), list(refitted.values()), atol=1e-9)


def test_a_cohort_that_lacks_the_new_reference_is_flagged_and_left_out(staggered_fit):
    table = jr.effects(staggered_fit, reference=-4)
    assert np.isnan(table.loc["cohort[3]", "mean"])
    assert table.loc["att", "mean"] == pytest.approx(table.loc["cohort[6]", "mean"])
    assert "leaves out 54 rows" in table.note["att"]


def test_a_window_bins_the_ends(staggered, staggered_fit):
    whole, binned = jr.effects(staggered_fit), jr.effects(staggered_fit, window=[-2, 2])
    assert [name for name in binned.index if "event" in name] == ["event[-2]", "event[0]", "event[1]", "event[2]"]
    late = whole.loc[[f"event[{time}]" for time in range(2, 6)]]
    assert binned.loc["event[2]", "mean"] == pytest.approx(np.average(late["mean"], weights=late.rows))
    model = least_squares_fit(staggered, staggered_fit, effect="dynamic", window=[-2, 2]).model
    assert model.coords["cell"] == ("-2", "0", "1", "2")


def test_the_band_holds_every_event_time_at_once(staggered_fit):
    table, draws = jr.effects(staggered_fit, bands=0.9, level=0.9).filter(like="event", axis=0), named(staggered_fit)
    paths = np.column_stack([draws[name] for name in table.index])
    inside = (paths >= table.band_lower.to_numpy()) & (paths <= table.band_upper.to_numpy())
    assert 0.9 <= inside.all(axis=1).mean() < 0.91
    assert ((table.band_lower < table.lower) & (table.upper < table.band_upper)).all()


def test_percentages_and_subgroups(staggered_fit):
    table = jr.effects(staggered_fit, percent="log", by="cohort")
    assert table.loc["att_percent", "median"] == pytest.approx(100 * np.expm1(table.loc["att", "median"]), rel=1e-4)
    assert table.loc["att[cohort=3]", "mean"] == pytest.approx(table.loc["cohort[3]", "mean"])


def test_cells_without_a_control_are_flagged_and_stay_out_of_the_averages(staggered, staggered_fit):
    table = staggered[(staggered.cohort > 0) | (staggered.time != 1)]  # period 1 has only units that adopt later
    with pytest.warns(jr.JaxroyWarning, match=r"do not identify 2 .*\[3,-2\], \[6,-5\]"):
        fit = least_squares_fit(table, staggered_fit, effect="saturated")
    found = named(fit)
    assert [name for name in found if np.isnan(found[name][0])] == ["event[-5]", "cell[3,-2]", "cell[6,-5]"]
    assert found["event[-2]"] == pytest.approx(found["cell[6,-2]"])
    assert "3,-2" not in fit.model.coords["cell"]
    assert jr.predict(fit, draws=5).y0.isna().equals((table.time == 1).rename("y0"))


def test_the_counterfactual_path_is_the_untreated_outcome(staggered, staggered_fit):
    means, outcomes = jr.predict(staggered_fit), jr.predict(staggered_fit, kind="predictive")
    treated = staggered.d == 1
    assert means.effect[treated].mean() == pytest.approx(named(staggered_fit)["att"].mean())
    assert (means.effect[staggered.cohort == 0] == 0).all()
    assert staggered.y0.between(outcomes.y0_lower, outcomes.y0_upper)[treated].mean() > 0.9
    assert staggered.y.between(outcomes.y0_lower, outcomes.y0_upper)[treated].mean() < 0.7
    some = staggered.iloc[[100, 7, 3]]
    pd.testing.assert_frame_equal(jr.predict(staggered_fit, some), means.loc[some.index])
    with pytest.raises(jr.InputError, match="no fixed effect for unit 99"):
        jr.predict(staggered_fit, some.assign(unit=99))


def test_replicates_have_the_models_covariance_across_a_gap(staggered, staggered_fit):
    table = staggered.drop(index=2)
    fit = least_squares_fit(table, staggered_fit, effect="saturated", scale="common", nu="inf")
    fit.draws["ar"][:], fit.draws["sigma"][:] = 0.8, 0.6
    errors = jr.posterior_predictive(fit, draws=4000).y.to_numpy() - jr.predict(fit, draws=1).y1.to_numpy()
    time = table.time.to_numpy()[:7]
    np.testing.assert_allclose(errors[:, :7].T @ errors[:, :7] / 4000, 0.8 ** np.abs(time - time[:, None]), atol=0.09)


@pytest.mark.parametrize("kind", ["event", "cohorts", "periods", "cells", "counterfactual"])
def test_each_figure_is_drawn(staggered_fit, kind):
    assert jr.plot(staggered_fit, kind).axes[0].has_data()


@pytest.mark.parametrize(
    "options", [{"reference": 0}, {"reference": -40}, {"window": [1, 3]}, {"window": 3}, {"bands": 95}, {"cells": "no"}]
)
def test_bad_options_get_a_message(staggered_fit, options):
    with pytest.raises(jr.InputError, match=next(iter(options))):
        jr.effects(staggered_fit, **options)
