"""Event studies for a paper: balanced windows, subgroups, and several fits in one figure."""

import numpy as np
import pytest

import jaxroy as jr
from jaxroy.models import charts
from jaxroy.output.plots.overlay import overlay
from tests.checks import assert_covers
from tests.models.twfe.panels import KEYS, adopters, fit

pytestmark = pytest.mark.filterwarnings("ignore::jaxroy.JaxroyWarning")
EFFECTS = ["imputed", "doubly_robust", "synthetic"]


def rural(seed=0, noise=1.0):
    """Rural units gain 1 more, and 0.1 more with each period."""
    table = adopters(seed, 48, 32, dates=(4, 6))
    table["rural"] = table.unit // 2 % 2
    gain = 1 + table.rural * (1 + 0.1 * (table.time - table.cohort))
    return table.assign(y=noise * table.shock + table.d * gain)


@pytest.mark.parametrize("effect", [*EFFECTS, "saturated"])
def test_a_balanced_window_follows_the_same_cohorts(effect):
    table = adopters(0, 30, 20, dates=(2, 4, 8))
    found = fit(table.assign(y=table.d * table.cohort + 1e-4 * table.shock), effect=effect)
    assert jr.effects(found, window=[-2, 2])["mean"]["event[0]"] == pytest.approx(14 / 3, abs=1e-3)
    same = jr.effects(found, window=[-2, 2], balanced=True)["mean"]
    np.testing.assert_allclose(same[["att[balanced]", "event[0]", "event[2]", "event[-2]"]], [4, 4, 4, 0], atol=1e-3)
    assert "event[3]" not in same and "same cohorts" in jr.plot(found, "event", window=[-2, 2], balanced=True).caption
    for window, message in ((None, "throughout a window"), ([-4, 4], "No cohort is seen")):
        with pytest.raises(jr.InputError, match=message):
            jr.effects(found, window=window, balanced=True)


@pytest.mark.parametrize("effect", EFFECTS)
def test_each_group_has_its_event_study_and_its_difference(effect):
    found = fit(rural(noise=1e-4), effect=effect)
    table = jr.effects(found, by="rural")["mean"]
    names = "group_event[rural=0,2]", "group_event[rural=1,2]", "event_difference[rural=1 - rural=0,2]"
    np.testing.assert_allclose(table[[*names, "group_event[rural=1,-2]"]], [1, 2.2, 1.2, 0], atol=1e-3)
    assert table["att_difference[rural=1 - rural=0]"] == pytest.approx(1 + 0.1 * 13 / 8, abs=1e-3)
    legend = jr.plot(found, "event", by="rural").axes[0].get_legend().get_texts()
    assert [text.get_text() for text in legend][:2] == ["rural=0", "rural=1"]
    assert "rural=1 - rural=0" in jr.table(found, by="rural")


@pytest.mark.slow
@pytest.mark.parametrize("effect", EFFECTS[:2])
def test_the_difference_is_covered_though_the_groups_share_controls(effect):
    fits = (jr.sample(jr.twfe(rural(seed), "y", **KEYS, effect=effect), chains=1) for seed in range(200))
    rows = [jr.effects(each, by="rural", cells=False).loc["att_difference[rural=1 - rural=0]"] for each in fits]
    assert_covers([row.lower < 1 + 0.1 * 13 / 8 < row.upper for row in rows])
    assert np.mean([row.sd for row in rows]) == pytest.approx(np.std([row["mean"] for row in rows]), rel=0.15)


def test_many_groups_have_an_att_each():
    table = rural(noise=1e-4)
    found = jr.effects(fit(table), by=table.unit.rename("id") // 2)["mean"].filter(like="id=")
    assert len(found) == 24 and found["att[id=0]"] == pytest.approx(1, abs=1e-3)


def test_several_fits_share_a_figure():
    fits = {effect: fit(rural(), effect=effect) for effect in EFFECTS}
    (panel,) = overlay(fits, "event", 0.9, {"window": [-3, 3]}).panels
    paths = [layer for layer in panel.layers if isinstance(layer, charts.Estimates)]
    assert [path.name for path in paths] == EFFECTS and len({path.tone for path in paths}) == 3
    assert paths[1].upper[-1] == pytest.approx(
        jr.effects(fits["doubly_robust"], window=[-3, 3], level=0.9).upper["event[3]"]
    )
    axes = jr.plot(fits, "effects", names="att").axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == EFFECTS
    with pytest.raises(jr.InputError, match="event"):
        jr.plot(fits, "trace")


def test_binned_ends_keep_their_marks_when_the_ticks_are_thinned():
    found = fit(jr.simulate("twfe", periods=30), "y ~ 1")
    for fits in (found, {"one": found, "other": found}):
        labels = [tick.get_text() for tick in jr.plot(fits, "event", window=[-11, 13]).axes[0].get_xticklabels()]
        assert (labels[0], labels[-1]) == ("≤\N{MINUS SIGN}11", "≥13") and "0" in labels and len(labels) < 12


def test_a_table_of_several_estimators_names_no_row_twice():
    table = rural()
    text = jr.table([fit(table), fit(table, effect="doubly_robust")], names=["att"])
    assert text.count("| Estimator ") == text.count("| Design ") == 1
