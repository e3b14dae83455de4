"""Repeated cross-sections and Poisson outcomes, against regressions with a dummy for everything."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.output.report.verdict import verdict

KEYS = {"unit": "unit", "time": "time", "cohort": "cohort"}
COUNTS = {**KEYS, "family": "poisson", "offset": "log(pop)"}
RATIO = 0.3


def frame(rng, units, periods, dates):
    """Units, half of which adopt, with AR(1) shocks."""
    shocks = rng.normal(size=(periods, units))
    for period in range(1, periods):
        shocks[period] = 0.7 * shocks[period - 1] + 0.714 * shocks[period]
    time, unit = np.indices(shocks.shape).reshape(2, -1)
    cohort = np.where(unit < units // 2, np.array(dates)[unit % len(dates)], 0)
    table = pd.DataFrame({"unit": unit, "time": time + 1, "cohort": cohort, "shock": shocks.ravel()})
    return table.assign(d=1 * ((cohort > 0) & (table.time >= cohort)))


def counts(seed=0, units=40, rate=3.0, dates=(4, 6)):
    """Overdispersed, serially correlated, and of unequal exposure."""
    rng = np.random.default_rng(seed)
    table = frame(rng, units, 8, dates)
    table = table.assign(pop=rng.lognormal(0, 0.8, units)[table.unit], x=rng.normal(size=len(table)))
    index = 0.05 * table.time + 0.2 * table.x + RATIO * table.d + 0.4 * table.shock
    return table.assign(y=rng.poisson(rate * table["pop"] * np.exp(index)))


def people(seed=0, units=20, size=12, dates=(3, 5)):
    """The effect is 1 for women and 0 for men, and each unit has a shock in each period."""
    rng = np.random.default_rng(seed)
    cells = frame(rng, units, 6, dates)
    table = cells.loc[cells.index.repeat(1 + rng.poisson(size * rng.uniform(0.3, 1.7, units)[cells.unit]))]
    table = table.reset_index(drop=True).assign(woman=rng.integers(2, size=len(table)))
    table["x"] = rng.normal(size=len(table)) + table.d
    noise = 0.2 * table.shock + rng.normal(size=len(table))
    return table.assign(y=0.1 * (table.unit + table.time) + 0.5 * table.x + table.d * table.woman + noise)


def dense(table, *columns):
    return np.hstack([table[list(columns)], *(pd.get_dummies(table[key]) for key in ("unit", "time"))]).astype(float)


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
    found = fit(table, **COUNTS, prior="wide")
    np.testing.assert_allclose(found.model.info.posterior.centre, beta[:2], atol=1e-6)
    assert att(found)["mean"] == pytest.approx(beta[0], abs=0.05 * error)
    assert 1.0 < att(found).sd / error < 1.3
    assert "log ratio" in att(found).note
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
    assert ("Zeros", "warning") in [finding[:2] for finding in verdict(found, found.warnings, [])]
    jr.save(found, tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(jr.effects(jr.load(tmp_path / "fit.nc")), jr.effects(found))
    with pytest.raises(jr.InputError, match="log ratio is infinite"):
        jr.twfe(table.assign(y=table.y * (1 - table.d)), "y", **COUNTS)


def test_imputed_poisson_drops_the_rows_that_a_separated_trend_would_send_to_infinity():
    table = counts(rate=20.0)
    table.loc[(table.unit == 0) & (table.time < 3) | (table.unit == 1) & (table.d == 0), "y"] = 0
    found = fit(table, **COUNTS, effect="imputed", trends=True)
    assert found.model.rows.reasons == {"separated": 2, "not imputed": 5}
    assert att(found).lower < RATIO < att(found).upper
    assert jr.predict(found, table[table.unit == 1]).y0.max() < 1e-3


def test_repeated_rows_give_least_squares_with_errors_by_unit_or_by_row():
    table = people()
    weights = np.linalg.pinv(x := dense(table, "d", "x"))
    scores = weights[0] * (table.y - x @ (weights @ table.y))
    by_unit, by_row = (fit(table, **KEYS, repeated=True, errors=errors) for errors in ("ar1", "independent"))
    np.testing.assert_allclose(by_unit.model.info.posterior.centre, weights[:2] @ table.y, atol=1e-4)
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
    found = fit(table, **options, absorb=["unit:time", "woman:time", "unit:woman"])
    keys = (table[a].astype(str) + "/" + table[b].astype(str) for a, b in combinations(["unit", "time", "woman"], 2))
    x = np.hstack([table[["law", "x"]], *map(pd.get_dummies, keys)]).astype(float)
    assert att(found)["mean"] == pytest.approx(np.linalg.lstsq(x, table.y)[0][0], abs=0.01)
    assert not any("switches off" in note for note in found.warnings)
    with pytest.raises(jr.InputError, match="eligible rows"):
        jr.twfe(table, "y", **options, effect="dynamic")


def test_a_prior_is_combined_with_the_sandwich():
    plain = att(fit(counts(), **COUNTS))
    narrow = jr.twfe(counts(), "y ~ x", **COUNTS, prior={"effect": {"mean": 0, "sd": plain.sd}})
    assert narrow.info.posterior.centre[0] == pytest.approx(plain["mean"] / 2, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "logit"}, "family cannot be"),
        ({"offset": "pop"}, 'offset needs family="poisson"'),
        ({"family": "poisson", "outcome": "shock"}, "never negative"),
        ({"family": "poisson", "offset": "I(1000 * pop)"}, "For an exposure"),
        ({"family": "poisson", "prior": {"pooling": "shared"}}, "pooling"),
        ({"repeated": True, "fixed_effects": "demeaned"}, "repeated needs"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jr.InputError, match=message):
        jr.twfe(counts(), **{"outcome": "y", **KEYS} | options)


def test_the_linear_panel_names_the_options_that_such_data_need():
    with pytest.raises(jr.InputError, match="repeated=True"):
        jr.twfe(people(), "y", **KEYS)
    assert any('family="poisson"' in note for note in jr.twfe(counts(rate=1.0), "y", **KEYS).warnings)
    with pytest.raises(jr.InputError, match="only the mean is modelled"):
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
    assert 0.91 <= np.mean(covered) <= 0.99
