"""Whole fits: against fixest, against each other, and against the truth."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import jaxroy as jr
from tests.checks import LIMIT, assert_agree, assert_recovers, compilations
from tests.models.twfe.panels import hierarchical

LEAST_SQUARES = {"errors": "independent", "scale": "common", "nu": math.inf}
CASTLE = {"unit": "sid", "time": "year", "cohort": "cohort"}
# R's fixest 0.14.2: estimates and iid standard errors, by post, i(event_time) and sunab(cohort, year)
FIXEST = {
    "static": {"att": (0.06939842928, 0.0334258232)},
    "dynamic": {
        "event[-10]": (-0.34026709, 0.2048789859),
        "event[-5]": (-0.09340030595, 0.06420196893),
        "event[-2]": (-0.09186135678, 0.06117738782),
        "event[0]": (0.01380965759, 0.06118544081),
        "event[2]": (0.01765879543, 0.06715544072),
        "event[4]": (0.03538306478, 0.2037943012),
    },
    "saturated": {
        "att": (0.01940280789, 0.05535996223),
        "event[-8]": (-0.34139893, 0.1053084439),
        "event[-2]": (-0.09721536554, 0.06315197464),
        "event[0]": (0.01433375051, 0.06315197464),
        "event[3]": (0.0008974968768, 0.08443459646),
        "cell[2007,0]": (0.05229049901, 0.08852994514),
        "cell[2008,-6]": (-0.2129145887, 0.1414699501),
        "cell[2010,-10]": (-0.5065983646, 0.2697726099),
    },
}


@pytest.mark.parametrize("effect", FIXEST)
def test_castle_gives_fixests_estimates_and_plain_standard_errors(castle, effect):
    fit = jr.sample(hierarchical(castle, "l_homicide ~ 1", **CASTLE, effect=effect, prior="wide", **LEAST_SQUARES))
    table = jr.effects(fit)
    for name, (estimate, error) in FIXEST[effect].items():
        row = table.loc[name]
        assert abs(row["mean"] - estimate) < LIMIT * row.mcse, name
        assert abs(row.sd / error - 1) < LIMIT / math.sqrt(2 * row.ess_bulk), name


def test_the_evidence_is_the_integral_of_the_normal_marginal_over_sigma():
    table = jr.simulate("twfe", n=50, periods=11, covariates=0, seed=5)  # castle's shape
    model = hierarchical(table, "y ~ 1", unit="unit", time="time", treatment="d", **LEAST_SQUARES)
    law, later = model.prior, (table.time > 1).to_numpy()
    same = {name: table[name].to_numpy()[:, None] == table[name].to_numpy() for name in ("unit", "time")}
    covariance = law["alpha"]["sd"] ** 2 * same["unit"] + law["lambda"]["sd"] ** 2 * same["time"] * later
    values, vectors = np.linalg.eigh(covariance + law["effect"]["sd"] ** 2 * np.outer(table.d, table.d))
    sigma = np.linspace(0.3, 1.2, 2001)
    logs = stats.norm.logpdf(vectors.T @ (table.y - law["alpha"]["mean"]), 0, np.sqrt(values + sigma[:, None] ** 2))
    logs = logs.sum(axis=1) + stats.halfcauchy(scale=law["sigma"]["scale"]).logpdf(sigma)
    exact = logs.max() + np.log(integrate.trapezoid(np.exp(logs - logs.max()), sigma))
    found = jr.evidence(jr.sample(model))
    assert abs(found.log_marginal_likelihood - exact) < LIMIT * found.mcse < 0.3
    with pytest.raises(jr.InputError, match="draws in each chain"):
        jr.evidence(jr.sample(model, draws=50))


@pytest.mark.slow
def test_nuts_agrees_with_the_tuned_sweep(staggered_fit):
    assert_agree(staggered_fit, jr.sample(staggered_fit.model, method="nuts", draws=500))


@pytest.mark.slow
def test_gibbs_agrees_with_the_tuned_sweep(staggered_fit):
    assert_agree(staggered_fit, jr.sample(staggered_fit.model, method="gibbs"))


def test_the_saturated_design_recovers_growing_effects_where_the_static_one_warns_and_misses(staggered, staggered_fit):
    truth, table = staggered.attrs["truth"], jr.effects(staggered_fit)
    assert_recovers(staggered_fit, truth)
    names = [name for name in table.index if name in truth]
    assert len(names) == len(table) - 2  # all but the summaries of the pre-trend
    assert (np.abs(table.loc[names, "mean"] - [truth[name] for name in names]) < LIMIT * table.sd[names]).all()
    assert not any("staggered" in message for message in staggered_fit.warnings)

    larger = jr.simulate("twfe", n=50, periods=11, covariates=0, growth=0.6, cohort_gap=-0.5, ar=0)  # castle's shape
    with pytest.warns(jr.JaxroyWarning, match="staggered"):
        static = hierarchical(larger, "y ~ 1", unit="unit", time="time", treatment="d", **LEAST_SQUARES)
    att = jr.effects(jr.sample(static)).loc["att"]
    assert larger.attrs["truth"]["att"] - att["mean"] > LIMIT * att.sd


def test_pooled_scales_mix_near_zero_and_a_second_panel_compiles_nothing(staggered_fit):
    table = jr.simulate("twfe", n=24, periods=8, cohorts=2, never=0.5, growth=0, seed=2)
    with compilations() as seen:
        fit = jr.sample(hierarchical(table, "y ~ x1", unit="unit", time="time", treatment="d", effect="saturated"))
    assert not seen
    pools = jr.summary(fit).filter(like="pool_sd", axis=0)
    assert pools.lower["pool_sd[lags]"] < 0.02
    assert (pools.ess_bulk > 1000).all()


def test_a_change_of_units_rescales_the_draws(staggered, staggered_fit):
    table = staggered.assign(y=1e7 * staggered.y + 1e9, x1=1e-6 * staggered.x1)
    fit = jr.sample(hierarchical(table, **staggered_fit.model.options))
    ours, theirs = jr.effects(fit), jr.effects(staggered_fit)
    assert (np.abs(ours["mean"] / 1e7 - theirs["mean"]) < 2 * LIMIT * theirs.mcse).all()
    assert fit.draws["beta"].mean() / 1e13 == pytest.approx(staggered_fit.draws["beta"].mean(), rel=0.02)


def test_a_drift_before_adoption_is_measured_and_warned_of(staggered_fit):
    table = jr.simulate("twfe", n=24, periods=8, cohorts=2, pretrend=0.5, sigma=0.2, seed=3)
    with pytest.warns(jr.JaxroyWarning, match="parallel trends"):
        fit = jr.sample(hierarchical(table, **staggered_fit.model.options))
    slope = jr.effects(fit).loc["pretrend_slope"]
    assert abs(slope["mean"] - 0.5) < LIMIT * slope.sd < 0.4


def test_the_drafts_recipe_is_least_squares_on_the_demeaned_outcome_and_warns(castle):
    with pytest.warns(jr.JaxroyWarning, match="towards zero"):
        model = hierarchical(castle, "l_homicide ~ 1", **CASTLE, fixed_effects="demeaned", scale="common", nu=math.inf)
    y = castle.l_homicide - castle.groupby("sid").l_homicide.transform("mean")
    y -= y.groupby(castle.year).transform("mean")
    att = jr.effects(jr.sample(model)).loc["att"]
    assert abs(att["mean"] - y[castle.post == 1].mean()) < LIMIT * att.mcse
    assert list(model.dims) == ["effect", "sigma"]
    assert (model.prior["effect"]["sd"], model.prior["sigma"]["scale"]) == (1, 1)


def test_loo_has_a_term_for_each_row_and_a_saved_fit_comes_back(staggered_fit, tmp_path):
    assert jr.loo(staggered_fit).n_data_points == 24 * 8
    jr.save(staggered_fit, tmp_path / "fit.nc")
    assert jr.effects(jr.load(tmp_path / "fit.nc")).equals(jr.effects(staggered_fit))


@pytest.mark.slow
def test_castle_converges_under_the_defaults(castle):
    fit = jr.sample(hierarchical(castle, "l_homicide ~ 1", **CASTLE, effect="saturated"))
    assert fit.converged
    assert not fit.warnings
