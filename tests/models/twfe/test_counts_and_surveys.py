"""Repeated cross-sections and Poisson outcomes, against regressions with a dummy for everything."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from tests.checks import assert_covers
from tests.models.twfe.panels import KEYS, RATIO, counts, dense, hierarchical, people, said

pytestmark = pytest.mark.filterwarnings("ignore::jaxroy.JaxroyWarning")
COUNTS = {**KEYS, "family": "poisson", "offset": "log(pop)"}


def poisson_fit(x, table, chosen=slice(None)):
    """By Newton's method, on the chosen rows. Returns the coefficients and every row's mean."""
    offset, y, beta = np.log(table["pop"].to_numpy()), table.y.to_numpy()[chosen], np.zeros(x.shape[1])
    for _ in range(40):
        mean = np.exp(x @ beta + offset)[chosen]
        step = np.linalg.lstsq(x[chosen].T * mean @ x[chosen], x[chosen].T @ (y - mean), rcond=1e-12)[0]
        beta += step / max(1, np.abs(step).max())
    return beta, np.exp(x @ beta + offset)


def fit(table, outcome="y ~ x", **options):
    return jr.sample(jr.twfe(table, outcome, **options), chains=2, draws=2000)


def att(fitted):
    return jr.effects(fitted).loc["att"]


def test_poisson_is_the_pseudo_likelihood_estimate_with_a_clustered_error():
    table = counts()
    beta, mean = poisson_fit(x := dense(table, "d", "x"), table)
    error = np.linalg.norm(np.bincount(table.unit, x @ np.linalg.pinv(x.T * mean @ x)[0] * (table.y - mean)))
    found = fit(table, **COUNTS, effect="static")
    np.testing.assert_allclose(found.model.data.estimates.values, beta[:2], atol=1e-6)
    assert att(found)["mean"] == pytest.approx(beta[0], abs=0.05 * error)
    assert 1.0 < att(found).sd / error < 1.3
    assert "log ratio" in repr(found)
    np.testing.assert_allclose(jr.predict(found).y1, mean, rtol=0.05)
    doubled = jr.predict(found, table.assign(pop=2 * table["pop"]))
    np.testing.assert_allclose(doubled.y0, 2 * jr.predict(found).y0)


def test_imputed_poisson_is_the_log_of_totals_and_keeps_cells_and_units_of_zeros():
    table = counts()
    table.loc[(table.cohort == 6) & (table.time == 8) | (table.unit == 0) & (table.d == 0), "y"] = 0
    mean, treated = poisson_fit(dense(table, "x"), table, (table.d == 0).to_numpy())[1], table.d == 1
    found = jr.effects(fit(table, **COUNTS, effect="imputed"), by=table.unit < 10)
    for name, rows in {"att": treated, "event[2]": treated & (table.time == table.cohort + 2)}.items():
        ratio = np.log(table.y[rows].sum() / mean[rows].sum())
        assert found.loc[name, "mean"] == pytest.approx(ratio, abs=0.05 * found.sd[name])
        assert found.rows[name] == rows.sum()
    rows = treated & (table.unit < 10)
    assert found["mean"]["att[unit=True]"] == pytest.approx(np.log(table.y[rows].sum() / mean[rows].sum()), abs=0.02)
    assert np.isnan(found["mean"]["cell[6,2]"])


def test_rows_that_show_no_ratio_are_dropped_and_counted(tmp_path):
    table = counts(rate=10.0)
    table.loc[(table.unit == 30) | (table.cohort == 6) & (table.time == 8), "y"] = 0
    found = fit(table, **COUNTS, effect="saturated")
    assert found.model.rows.reasons == {"always zero": 8, "separated": 10}
    assert jr.checks(found).state["Zeros"] == "warning" and not said(found, "30")
    jr.save(found, tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(jr.effects(jr.load(tmp_path / "fit.nc")), jr.effects(found))
    with pytest.raises(jr.InputError, match="log ratio is infinite"):
        jr.twfe(table.assign(y=table.y * (1 - table.d)), "y", **COUNTS)


def test_imputed_poisson_drops_the_rows_that_a_separated_trend_would_send_to_infinity():
    table = counts(rate=200.0, noise=0.02)
    table.loc[(table.unit == 0) & (table.time < 3) | (table.unit == 1) & (table.d == 0), "y"] = 0
    found = fit(table, **COUNTS, effect="imputed", trends=True)
    assert found.model.rows.reasons == {"separated": 2, "not imputed": 5}
    assert att(found).lower < RATIO < att(found).upper
    assert jr.predict(found, table[table.unit == 1]).y0.max() < 1e-3


def test_repeated_rows_give_least_squares_with_errors_by_unit_or_by_row():
    table = people()
    weights = np.linalg.pinv(x := dense(table, "d", "x"))
    scores = weights[0] * (table.y - x @ (weights @ table.y))
    by_unit, by_row = (
        fit(table, **KEYS, repeated=True, effect="static", errors=errors) for errors in ("auto", "independent")
    )
    np.testing.assert_allclose(by_unit.model.data.estimates.values, weights[:2] @ table.y, atol=1e-4)
    assert 1.0 < att(by_unit).sd / np.linalg.norm(np.bincount(table.unit, scores)) < 1.3
    assert att(by_row).sd == pytest.approx(np.linalg.norm(scores), rel=0.04)
    assert any("take the rows as independent" in note for note in by_row.warnings)


def test_imputed_rows_give_each_groups_weighted_mean_effect():
    table = people().assign(w=lambda rows: 1 + 2 * rows.woman)
    x, untreated, root = dense(table, "x"), table.d == 0, np.sqrt(table.w.to_numpy())
    gaps = table.y - x @ np.linalg.lstsq((x * root[:, None])[untreated], (table.y * root)[untreated])[0]
    found = jr.effects(fit(table, **KEYS, repeated=True, effect="imputed", weights="w"), by="woman")
    for name, rows in {"att": ~untreated, "att[woman=0]": ~untreated & (table.woman == 0)}.items():
        assert found["mean"][name] == pytest.approx(np.average(gaps[rows], weights=table.w[rows]), abs=0.01)
    assert found.upper["att[woman=0]"] < found.lower["att[woman=1]"]


def test_triple_differences_may_treat_part_of_a_unit():
    table = people().assign(law=lambda rows: rows.d * rows.woman)
    options = {"unit": "unit", "time": "time", "treatment": "law", "repeated": True}
    found = fit(table, **options, effect="static", absorb=["unit:time", "woman:time", "unit:woman"])
    keys = (table[a].astype(str) + "/" + table[b].astype(str) for a, b in combinations(["unit", "time", "woman"], 2))
    x = np.hstack([table[["law", "x"]], *map(pd.get_dummies, keys)]).astype(float)
    assert att(found)["mean"] == pytest.approx(np.linalg.lstsq(x, table.y)[0][0], abs=0.01)
    assert not any("switches off" in note for note in found.warnings)
    with pytest.raises(jr.InputError, match="eligible rows"):
        jr.twfe(table, "y", **options, effect="dynamic")


def test_a_prior_is_combined_with_the_sandwich():
    plain = att(fit(counts(), **COUNTS, effect="static"))
    narrow = att(fit(counts(), **COUNTS, effect="static", prior={"effect": {"mean": 0, "sd": plain.sd}}))
    assert narrow["mean"] == pytest.approx(plain["mean"] / 2, rel=0.1)
    assert narrow.sd == pytest.approx(plain.sd / 2**0.5, rel=0.1)
    pinned = fit(counts(), **COUNTS, prior={"beta": {"mean": 0.5, "sd": 1e-4}})
    assert pinned.draws["beta"].mean() == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("whole", [True, False])
def test_an_exposure_given_in_place_of_its_log_is_caught(whole):
    table, rng = counts(), np.random.default_rng(0)
    table["pop"] = rng.integers(1, 13, len(table)) if whole else rng.uniform(0.05, 1, len(table))
    table["y"] = rng.poisson(20 * table["pop"])
    if whole:
        with pytest.raises(jr.InputError, match=r"log\(pop\)"):
            jr.twfe(table, "y", **KEYS, family="poisson", offset="pop")
    else:
        assert said(jr.twfe(table, "y", **KEYS, family="poisson", offset="pop"), "log(pop)")
    logged = table.assign(lpop=np.log(table["pop"]) + 3.1)
    assert not said(jr.twfe(logged, "y", **KEYS, family="poisson", offset="lpop"), "exposure")


def test_unit_trends_are_not_extrapolated_from_a_few_counts():
    with pytest.raises(jr.InputError, match="too few to give each unit a trend"):
        jr.twfe(counts(rate=1.0), "y", **COUNTS, trends=True)


def test_triple_differences_have_leads_that_show_the_eligible_drifting():
    table = people(size=60).assign(law=lambda rows: rows.d * rows.woman)
    options = {"unit": "unit", "time": "time", "treatment": "law", "repeated": True}
    options["absorb"] = ["unit:time", "woman:time", "unit:woman"]
    assert jr.checks(fit(table, **options)).state["Pre-trends"] == "passed"
    drifting = fit(table.assign(y=table.y + 0.3 * table.time * table.woman * (table.cohort > 0)), **options)
    slope = jr.effects(drifting).loc["pretrend_slope"]
    assert slope.lower < 0.3 < slope.upper and said(drifting, "drifting")


def test_groups_are_found_in_a_table_whose_index_repeats():
    table = people()
    table.loc[3, "y"] = np.nan
    stacked = table.set_axis(np.arange(len(table)) % 7)
    found, expected = (jr.effects(fit(rows, **KEYS, repeated=True), by="woman") for rows in (stacked, table))
    pd.testing.assert_frame_equal(found, expected)


def test_mistaken_units_and_treatments_are_named():
    table = people().assign(person=lambda rows: rows.index, group=lambda rows: rows.cohort > 0)
    for repeated in (True, False):
        with pytest.raises(jr.InputError, match="seen in one period only"):
            jr.twfe(table, "y", **KEYS | {"unit": "person"}, repeated=repeated)
    with pytest.raises(jr.InputError, match="never changes within a unit"):
        jr.twfe(table, "y", unit="unit", time="time", treatment="group", repeated=True)
    assert jr.twfe(table, "y", unit="unit", time="time", treatment="I(group * (time >= 4))", repeated=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "logit"}, "family cannot be"),
        ({"offset": "pop"}, 'offset needs family="poisson"'),
        ({"family": "poisson", "outcome": "shock"}, "never negative"),
        ({"family": "poisson", "offset": "I(1000 * pop)"}, "For an exposure"),
        ({"family": "poisson", "prior": {"pooling": "shared"}}, "pooling"),
        ({"repeated": True, "fixed_effects": "demeaned"}, "repeated=True assumes only"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jr.InputError, match=message):
        jr.twfe(counts(), **{"outcome": "y", **KEYS} | options)


def test_the_linear_panel_names_the_options_that_such_data_need():
    with pytest.raises(jr.InputError, match="repeated=True"):
        jr.twfe(people(), "y", **KEYS)
    assert any('family="poisson"' in note for note in hierarchical(counts(rate=1.0), "y", **KEYS).warnings)
    with pytest.raises(jr.InputError, match="assumes only the means"):
        jr.loo(fit(counts(), **COUNTS))


@pytest.mark.parametrize("design", [{"people": 3}, {"family": "poisson"}], ids=str)
def test_the_simulator_names_its_own_model(design):
    table = jr.simulate("twfe", growth=0.0, seed=1, **design)
    found = att(jr.sample(jr.twfe(table, **table.attrs["model"]), chains=2, draws=2000))
    assert abs(found["mean"] - table.attrs["truth"]["att"]) < 3 * found.sd < 1


DESIGNS = {
    "counts": (counts, {}),
    "rare counts": (counts, {"rate": 0.3}),
    "large counts": (counts, {"rate": 100.0}),
    "people": (people, {}),
    "people, 8 states": (people, {"units": 8}),
}


@pytest.mark.slow
@pytest.mark.parametrize("effect", ["static", "imputed"])
@pytest.mark.parametrize("design", DESIGNS)
def test_the_intervals_cover(design, effect):
    (generate, settings), covered = DESIGNS[design], []
    for seed in range(200):
        table = generate(seed, **settings)
        options, truth = COUNTS, RATIO
        if generate is people:
            table["y"] += table.d * (0.5 - table.woman)
            options, truth = {**KEYS, "repeated": True}, 0.5
        found = jr.sample(jr.twfe(table, "y ~ x", **options, effect=effect), chains=1, draws=1000, seed=seed)
        lower, upper = np.quantile(found.model.results.headline(found.model, found.pooled).draws, [0.025, 0.975])
        covered.append(lower < truth < upper)
    print(design, effect, np.mean(covered))
    assert_covers(covered)
