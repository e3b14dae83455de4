"""Effects in percent, and what else a journal asks of a table."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import jaxroy as jr
from jaxroy.data.table import RowCount
from jaxroy.models.spec import Effect, Equations, Model, Results
from jaxroy.output.typesetting import labelled
from tests.results.test_publication import grid

NORMAL = ndtri((np.arange(4000) + 0.5) / 4000)
SMALL = np.linspace(0.1, 3, 50)


def fit_with(*effects, outcome="y", values=SMALL):
    """A fit of nothing, whose effects are these."""
    results = Results(effects=lambda model, draws, rng: effects, observed=lambda model: {outcome: values})
    equations = Equations("a stand-in", lambda model, count, rng: {"sigma": 9 + NORMAL})
    rows, dims = RowCount(50, 50, {}), {"sigma": ()}
    model = Model("own", {}, pd.DataFrame({"y": values}), rows, None, None, {}, dims, {}, equations=equations)
    return jr.sample(dataclasses.replace(model, results=results))


ATT = Effect("att", 0.5 + 0.1 * NORMAL, baseline=2.0)


@pytest.mark.parametrize(
    ("outcome", "values", "percent", "expected"),
    [
        *((name, SMALL, True, 64.87) for name in ("log(y)", "lwage", "l_homicide", "ln_pay", "payLog", "Log income")),
        *((name, SMALL, True, 25.0) for name in ("y", "income", "technology_score")),
        ("lfp", np.arange(50) % 2, True, 25.0),
        ("land", 100 * SMALL, True, 25.0),
        ("lemp", SMALL, "log", 64.87),
        ("lbs", SMALL, "share", 25.0),
    ],
)
def test_a_percentage_follows_the_outcomes_scale(outcome, values, percent, expected):
    table = jr.effects(fit_with(ATT, outcome=outcome, values=values), percent=percent)
    assert table.loc["att_percent", "median"] == pytest.approx(expected, abs=0.01)
    assert ("share" in table.loc["att_percent", "note"]) == (expected == 25)


@pytest.mark.parametrize(
    ("effect", "outcome", "percent", "message"),
    [
        (ATT, "lemp", True, "cannot tell whether the outcome is a log"),
        (dataclasses.replace(ATT, baseline=None), "y", True, "no such mean"),
        (dataclasses.replace(ATT, baseline=0.1 + NORMAL), "y", True, "clearly above zero"),
        (dataclasses.replace(ATT, draws=388 + NORMAL), "y", "log", "far too large"),
        (ATT, "y", "level", "percent cannot be"),
    ],
)
def test_a_percentage_that_would_mean_nothing_is_refused(effect, outcome, percent, message):
    with pytest.raises(jr.InputError, match=message):
        jr.effects(fit_with(effect, outcome=outcome), percent=percent)


def test_a_share_has_the_uncertainty_of_its_base_and_survives_saving(tmp_path):
    tied = Effect("att", 2 + 0.5 * NORMAL, baseline=8 + 2 * NORMAL)
    fit = fit_with(tied, Effect("atu", 1 + NORMAL, baseline=NORMAL), dataclasses.replace(ATT, name="ate"))
    table = jr.effects(fit, percent=True)
    assert table.loc["att_percent", ["lower", "upper"]].tolist() == pytest.approx([25, 25])
    assert np.isnan(table.loc["att_percent", "mean"]) and np.isnan(table.loc["atu_percent", "median"])
    jr.save(fit, tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(jr.effects(jr.load(tmp_path / "fit.nc"), percent=True), table)


def test_independent_draws_have_their_precision_without_diagnostics(monkeypatch):
    monkeypatch.delattr("jaxroy.mcmc.diagnostics.diagnose")
    row = jr.effects(fit_with(ATT)).loc["att"]
    assert row[["ess_bulk", "r_hat", "mcse"]].tolist() == pytest.approx([4000, 1, 0.1 / 4000**0.5], rel=1e-3)


def test_stars_follow_the_intervals(tmp_path):
    shifts = {"a": 1.6, "b": -1.7, "c": 2.0, "d": -2.6}
    bounded = Effect("e", NORMAL - 3, bounds=np.stack([NORMAL - 5, NORMAL - 1]))
    fit = fit_with(*(Effect(name, shift + NORMAL) for name, shift in shifts.items()), bounded)
    rows = dict(grid(jr.table(fit, stars=True, digits=1).replace("\\", "")))
    assert [rows[name] for name in (*"abcde", "sigma")] == ["1.6", "-1.7*", "2.0**", "-2.6***", "-3.0", "9.0"]
    assert dict(grid(jr.table(fit, stars=[0.01, 0.05], digits=1)))["c"] == r"2.0\*"
    latex = jr.table(fit, "latex", stars=True, digits=1)
    assert r"$-$2.6\rlap{$^{***}$}" in latex and r"{*}{*} 95\%" in latex and "*" not in jr.table(fit, "latex")
    assert ">***</sup>" in jr.table(fit, "html", stars=True)
    jr.table(fit, stars=True, digits=1, path=tmp_path / "table.xlsx")
    page = pytest.importorskip("openpyxl").load_workbook(tmp_path / "table.xlsx").active
    assert (-2.6, '#,##0.0"***"') in [(cell.value, cell.number_format) for cell in page["B"]]


def test_event_times_stay_in_order_across_columns():
    times = (["-4", "-2", "0", "1"], ["<=-3", "-2", "-1", "0", "2+"])
    fits = [fit_with(ATT, *(Effect(f"event[{time}]", NORMAL) for time in own)) for own in times]
    for names in (None, "event"):
        labels = [row[0].replace("&lt;", "<") for row in grid(jr.table(fits, names=names))]
        assert [text for text in labels if text in times[0] + times[1]] == ["-4", "<=-3", "-2", "-1", "0", "1", "2+"]


@pytest.mark.parametrize(
    ("term", "text"),
    [
        ("race[T.b]", "Ethnic group: b"),
        ("C(race)[T.2]", "Ethnic group: 2"),
        ("C(race, Treatment('a'))[T.b: c]", "Ethnic group: b: c"),
        ("race[T.age]:age", "Ethnic group: age \N{MULTIPLICATION SIGN} Age"),
        ("log(age)", "log(Age)"),
        ("race=age", "Ethnic group = age"),
        ("wage:ages[T.age]", "wage:ages[T.age]"),
    ],
)
def test_a_columns_label_reaches_its_levels_and_transforms(term, text):
    assert labelled(term, {"race": "Ethnic group", "age": "Age", "log": "Timber"}) == text
