"""The three methods against each other, and `auto` where its proposal is poor."""

import math

import numpy as np
import pytest

import jaxroy as jr
from tests.checks import assert_agree, compilations


def build(table, **options):
    return jr.roy(table, **table.attrs["model"] | options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"nu": math.inf},
        {"nu": "estimate"},
        {"nu": math.inf, "complete": "complete"},
        {"nu": math.inf, "complete": "complete", "incomplete": "bracket"},
        {"nu": 4, "confounding": False},
        {"nu": "estimate", "complete": "complete"},
        {"nu": 5, "complete": "complete", "incomplete": "bracket"},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_the_three_methods_agree(options):
    table = jr.simulate("roy", n=60, covariates=0, instrument=1.5, nu=6, incomplete=0.2, seed=4)
    prior = {"phi": {"df": 12, "scale": 10}, "omega": {"sd": 0.5}}
    model = jr.roy(table, "y ~ 1", "d ~ z", prior=prior, **options)
    fits = jr.sample(model), jr.sample(model, method="gibbs", thin=8), jr.sample(model, method="nuts", draws=500)
    assert_agree(*fits)


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["five treated", "separation"])
def test_auto_stays_right_when_the_posterior_is_far_from_normal(trouble):
    table = jr.simulate("roy", n=400, seed=1, intercept=-3.35 if trouble == "five treated" else 0.0)
    if trouble == "separation":
        table["z"] = ((table.z > 1) & (table.d == 1)).astype(float)
    else:
        assert table.d.sum() == 5
    model = build(table)
    assert_agree(jr.sample(model), jr.sample(model, method="nuts", seed=1))


@pytest.mark.slow
def test_auto_stays_right_with_forty_covariates():
    model = build(jr.simulate("roy", n=600, covariates=40, seed=2))
    assert_agree(jr.sample(model, draws=300), jr.sample(model, draws=300, warmup=200, method="nuts", seed=1))


@pytest.mark.slow
def test_a_hundred_covariates_need_no_fallback_and_agree_with_nuts():
    model = build(jr.simulate("roy", n=3000, covariates=100, seed=2))
    fit = jr.sample(model)
    assert "nuts" not in fit.sampler["kernel"].lower()
    assert_agree(fit, jr.sample(model, draws=500, warmup=200, method="nuts", seed=1))


@pytest.mark.cpu
def test_other_rows_and_covariates_compile_nothing(roy_fit):
    jr.effects(roy_fit)
    other = jr.simulate("roy", n=1500, covariates=9, seed=7, intercept=0.5)
    with compilations() as seen:
        jr.effects(jr.sample(build(other), seed=3, draws=700, thin=2))
    assert seen == []
    with compilations() as seen:
        jr.log_likelihood(build(other.iloc[:1399]), other.attrs["truth"])
    assert len(seen) == 1  # so the count is not blind


def test_the_seed_decides_the_draws(roy_fit):
    np.testing.assert_array_equal(jr.sample(roy_fit.model, seed=0).draws["rho0"], roy_fit.draws["rho0"])
    assert not np.array_equal(jr.sample(roy_fit.model, seed=1).draws["rho0"], roy_fit.draws["rho0"])


def test_a_change_of_units_rescales_the_fit(roy_table, roy_fit):
    fit = jr.sample(build(roy_table.assign(y=3e9 + 1e6 * roy_table.y, x1=1e-6 * roy_table.x1)))
    np.testing.assert_allclose(fit.draws["rho1"], roy_fit.draws["rho1"], atol=1e-4)
    np.testing.assert_allclose(fit.draws["beta1"][..., 1] / 1e12, roy_fit.draws["beta1"][..., 1], atol=1e-4)


def test_a_correlation_at_its_edge_converges_and_is_flagged():
    fit = jr.sample(build(jr.simulate("roy", n=400, seed=1, rho=(0.99, -0.3))))
    assert fit.converged
    assert [message for message in fit.warnings if "rho0 is piled near the edge" in message]


def test_too_short_a_run_is_not_converged(roy_fit):
    with pytest.warns(jr.JaxroyWarning, match="did not converge"):
        assert not jr.sample(roy_fit.model, draws=10).converged


def test_the_public_log_density_runs_in_a_blackjax_kernel(roy_fit):
    import blackjax
    import jax

    with jr.float64():
        density, start = jr.log_density(roy_fit.model)
        kernel = blackjax.mala(density, 1e-4)
        state, info = jax.jit(lambda key: kernel.step(key, kernel.init(start)))(jax.random.key(0))
        assert info.acceptance_rate > 0.5 and np.isfinite(state.logdensity)
