"""Cragg's likelihoods: their values, their samplers, and their comparison with a Tobit."""

import numpy as np
import pytest
from scipy import stats

import jaxroy as jr
from jaxroy.studies.calibration import uniformity
from tests.checks import LIMIT, assert_agree, assert_recovers
from tests.models import contract

MROZ = "hours ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6"
PRIOR = {"gamma": {"mean": 0, "sd": 0.5}, "beta": {"mean": 0.5, "sd": 0.5}, "sigma": {"df": 10, "scale": 6}}
BOTH = ["cragg", pytest.param("lognormal", marks=pytest.mark.slow)]


def simulated(errors, n=500, **options):
    table = jr.simulate("hurdle", n=n, errors=errors, seed=2)
    return table, jr.hurdle(table, **table.attrs["model"], **options)


@pytest.mark.parametrize("errors", BOTH)
def test_the_likelihood_is_scipys(errors):
    table, model = simulated(errors)
    x, y = np.column_stack([np.ones(len(table)), table.x1, table.x2]), table.y.to_numpy()
    gamma, beta, sold = np.array([0.1, -0.3, 0.5]), np.array([0.7, 0.3, 0.1]), y > 0
    index = x[sold] @ beta
    law = (
        stats.truncnorm(-index / 0.9, np.inf, index, 0.9) if errors == "cragg" else stats.lognorm(0.9, 0, np.exp(index))
    )
    expected = stats.norm.logcdf(np.where(sold, 1, -1) * (x @ gamma)).sum() + law.logpdf(y[sold]).sum()
    assert jr.log_likelihood(model, {"gamma": gamma, "beta": beta, "sigma": 0.9}) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["cragg", "lognormal"])
@pytest.mark.cpu
def test_weights_and_padding_change_nothing(x64, errors):
    model = simulated(errors, 60)[1]
    contract.assert_tuned_is_the_weighted_sum_of_the_plain_terms(model)
    contract.assert_padding_changes_nothing(model)


@pytest.mark.parametrize("errors", BOTH)
def test_it_recovers_the_truth_and_its_effects_are_exact(errors):
    table, model = simulated(errors)
    fit = jr.sample(model, draws=500)
    assert fit.converged and not fit.warnings
    assert_recovers(fit, table.attrs["truth"])
    up, down = (jr.predict(fit, table.assign(x1=table.x1 + step)).mean() for step in (1e-5, -1e-5))
    assert jr.effects(fit)["mean"]["marginal[x1]"] == pytest.approx((up.outcome - down.outcome) / 2e-5)
    drawn = jr.predict(fit, kind="draws").mean()
    for name in ("outcome", "participation", "amount"):
        assert float(drawn[name]) == pytest.approx(up[name], rel=0.01)


def test_two_decisions_beat_a_tobit_which_is_a_special_case():
    table, model = simulated("cragg")
    tobit = jr.tobit(table, "y ~ x1 + x2")
    beta = np.array([0.3, -0.2, 0.5])
    nested = jr.log_likelihood(model, {"gamma": beta / 1.2, "beta": beta, "sigma": 1.2})
    assert nested == pytest.approx(jr.log_likelihood(tobit, {"beta": beta, "sigma": 1.2}))
    with pytest.warns(jr.JaxroyWarning, match="two decisions"):
        fits = {"hurdle": jr.sample(model, draws=500), "tobit": jr.sample(tobit, draws=500)}
    assert jr.compare(fits).log_bayes_factor["tobit"] < -20


def test_a_wrong_law_of_the_amount_is_noticed():
    table = jr.simulate("hurdle", n=3000, errors="lognormal", sigma=1.3)
    with pytest.warns(jr.JaxroyWarning, match="predictive check"):
        assert jr.sample(jr.hurdle(table, "y ~ x1 + x2", errors="cragg")).converged


@pytest.mark.slow
@pytest.mark.parametrize(("errors", "best"), [("cragg", -3791.95), ("lognormal", -3894.93)])
def test_the_samplers_agree_on_mroz_and_find_the_maximum(errors, best):
    """The maxima are SciPy's. Twice a draw's gap from one is a chi-square on 17 parameters."""
    model = jr.hurdle(jr.example("mroz"), MROZ, errors=errors)
    fits = [
        jr.sample(model, method=method, draws=1500, thin=thin)
        for method, thin in (("auto", 1), ("gibbs", 3), ("nuts", 1))
    ]
    assert_agree(*fits)
    draws = ({name: value[place] for name, value in fits[0].pooled.items()} for place in range(0, 6000, 30))
    values = np.array([jr.log_likelihood(model, draw) for draw in draws])
    assert values.max() < best and values.mean() == pytest.approx(best - 17 / 2, abs=0.8)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["cragg", "lognormal"])
def test_gewekes_test_passes_the_sweep_and_fails_a_broken_one(errors):
    model = simulated(errors, prior=PRIOR)[1]
    assert jr.geweke(model).z.abs().max() < LIMIT
    blocks = jr.blocks(model)

    def shrunken(key, state, data):
        new = blocks["draw_gamma"](key, state, data)
        return new._replace(gamma=0.9 * new.gamma)

    assert jr.geweke(model, blocks=blocks | {"draw_gamma": shrunken}).z.abs().max() > LIMIT


def test_ranks_are_uniform_under_the_prior():
    design, models = {"kind": "hurdle", "n": 60, "errors": "cragg"}, {"hurdle": {"prior": PRIOR}}
    found = jr.study(design, models=models, replications=100, calibrate=True, sampler={"chains": 1, "draws": 200})
    ranks = found.replications.groupby("name")["rank"]
    assert len(ranks) == 9 and min(uniformity(own.to_numpy()) for _, own in ranks) > 0.002
