"""Effects, predictions and replicates, against simulation from the same parameters."""

import math
import operator

import jax
import numpy as np
import pytest

import jaxroy as jr
from jaxroy.analysis.prediction import some_draws
from jaxroy.models.panel_roy import effects, marginals
from jaxroy.models.panel_roy.coordinates import values


def at_truth(table, count=1):
    model, truth = jr.panel_roy(table, **table.attrs["model"]), table.attrs["truth"]
    draws = {}
    for name, dims in model.dims.items():
        value = np.reshape([truth[entry] for entry in model.names(name)], [len(model.coords[dim]) for dim in dims])
        draws[name] = np.repeat(value[None], count, axis=0)
    return model, draws


def effects_at_truth(table, **options):
    model, draws = at_truth(table)
    return {effect.name: effect for effect in model.results.effects(model, draws, None, **options)}


def test_the_averages_at_the_true_parameters_are_the_true_ones(x64):
    table = jr.simulate("panel_roy", n=300, rho=([0.6, 0.1, -0.3, 0.2], -0.4), nu=4, missing=0.3)
    found, truth = effects_at_truth(table, qte=[], by="v2"), table.attrs["truth"]
    for name in (name for name in truth if name.startswith("at")):
        assert found[name].draws[0] == pytest.approx(truth[name], abs=1e-7), name
    treated = table[table.d == 1]
    mixed = sum(found[f"att[v2={level}]"].draws[0] * (treated.v2 == level).mean() for level in (0, 1))
    assert mixed == pytest.approx(truth["att"], abs=1e-7)


def test_effects_on_the_original_scale(x64):
    table = jr.simulate("panel_roy", n=300, periods=2, random=1, nu=math.inf, sigma=(0.3, 0.5), d=0.2)
    found, last = effects_at_truth(table, qte=0.5, original_scale=True), table[table.t == 2]
    means = np.exp(3 + 4 * last.v1 + 2 * last.v2 + 0.45 / 2) - np.exp(2 + 3 * last.v1 + 1.5 * last.v2 + 0.29 / 2)
    assert found["ate_original[2]"].draws[0] == pytest.approx(means.mean())
    model, draws = at_truth(table, 3000)
    blocks = [block for _, block in model.results.predict(model, draws, last, np.random.default_rng(0))]
    y0, y1 = (np.median(np.exp(np.hstack([block[name] for block in blocks]))) for name in ("y0", "y1"))
    assert found["qte_original[2,0.5]"].draws[0] == pytest.approx(y1 - y0, rel=0.01)


def test_under_t_errors_the_mean_on_the_original_scale_is_left_empty(paper_fit):
    row = jr.effects(paper_fit, qte=[], original_scale=True).loc["ate_original"]
    assert np.isnan(row["median"])
    assert "does not exist" in row.note


def test_merged_rows_give_each_draws_own_quantiles(x64, paper_fit):
    model, levels = paper_fit.model, np.array(effects.LEVELS)
    v, rows = values(model, some_draws(paper_fit, 20)), effects.period_rows(model, 1, 3)
    one_by_one = (jax.tree.map(operator.itemgetter([draw]), v) for draw in range(20))
    exact = np.array([marginals.exact_quantiles(one, 1, 3, rows, levels) for one in one_by_one])
    assert (np.abs(marginals.quantiles(v, 1, 3, rows, levels) - exact) < 0.05 * exact.std(axis=0)).all()


def test_the_predictive_density_is_that_of_the_predictive_draws(paper_fit, paper_table):
    model = paper_fit.model
    v = values(model, some_draws(paper_fit, 200))
    grid, heights = marginals.density(v, 0, 2, effects.period_rows(model, 0, 2))
    drawn = jr.predict(paper_fit, paper_table[paper_table.t == 3], kind="draws", draws=200).y0.to_numpy()
    np.testing.assert_allclose(
        heights.mean(axis=0).cumsum() * (grid[1] - grid[0]),
        [(drawn < point + (grid[1] - grid[0]) / 2).mean() for point in grid],
        atol=0.005,
    )


def test_a_units_rows_share_their_draws_across_blocks(paper_fit, paper_table):
    new = paper_table[paper_table.id <= 200].sort_values(["t", "id"])  # a unit's first and last rows are far apart
    drawn = jr.predict(paper_fit, new, kind="draws")
    treated, y0 = drawn.treated.to_numpy(), drawn.y0.to_numpy()
    assert (treated[:, :200] == treated[:, -200:]).all()
    assert np.corrcoef(y0[:, 0], y0[:, -200])[0, 1] > 0.3
    assert abs(np.corrcoef(y0[:, 0], y0[:, 1])[0, 1]) < 0.07
    np.testing.assert_allclose(treated.mean(axis=0), drawn.propensity.mean("draw"), atol=0.04)


def test_predicted_means_need_only_the_covariates(paper_fit, paper_table):
    found = jr.predict(paper_fit, paper_table[["v1", "v2", "v1_base", "z"]], draws=1000)
    assert found.effect.mean() == pytest.approx(jr.effects(paper_fit, qte=[]).loc["ate", "mean"], abs=0.02)
    with pytest.raises(jr.InputError, match="t is 9 in row 0"):
        jr.predict(paper_fit, paper_table[:1].assign(t=9), kind="predictive")


def test_replicates_keep_each_unit_in_one_arm_and_look_like_the_data(paper_fit, paper_table):
    copies = jr.posterior_predictive(paper_fit)
    assert not np.ptp(copies.d.to_numpy().reshape(-1, 4), axis=1).any()
    for name, statistic in (("d", np.mean), ("y", np.mean), ("y", np.std)):
        spread = statistic(copies[name].to_numpy(), axis=1)
        assert abs(statistic(paper_table[name].to_numpy()) - spread.mean()) < 3 * spread.std()


def test_mean_effects_are_withheld_where_the_errors_have_hardly_any_mean(x64):
    found = effects_at_truth(jr.simulate("panel_roy", n=300, nu=1.1), qte=[])
    assert np.isnan(found["att[2]"].draws).all()
    assert "typical outcome" in found["ate"].note


def test_under_one_sided_take_up_only_the_att_is_not_extrapolated(x64):
    table = jr.simulate("panel_roy", n=300)
    table = table.assign(z=table.id % 2, d=table.d * (table.id % 2))
    found = effects_at_truth(table, qte=[])
    assert [name for name in ("ate", "att", "att[1]", "atu") if "one-sided" in found[name].note] == ["ate", "atu"]
