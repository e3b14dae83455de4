"""Geweke's test of both sweeps, and what their blocks return."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxroy as jr
from jaxroy.mcmc.compose import compose
from jaxroy.models.parts.errors import StudentT
from jaxroy.models.twfe import blocks
from jaxroy.models.twfe.hierarchical import conditionals, iterative, sweep
from jaxroy.models.twfe.hierarchical.coordinates import pack, unpack
from jaxroy.models.twfe.hierarchical.padding import pad
from jaxroy.models.twfe.hierarchical.parameters import Parameters
from jaxroy.models.twfe.hierarchical.predict import draw_inner_prior
from jaxroy.models.twfe.hierarchical.tuned import row_terms, unexplained
from jaxroy.numerics import variates as draws
from jaxroy.numerics.gamma_quantiles import gamma_quantiles
from tests.checks import LIMIT, geweke_score
from tests.models.contract import quickly
from tests.models.twfe.panels import hierarchical

PRIOR = {"beta": {"mean": 0.3, "sd": 0.5}, "effect": {"mean": 0.4, "sd": 0.7}, "pool_sd": {"scale": 0.6}}
PRIOR |= {"sigma": {"scale": 0.8}, "ar": {"a": 3, "b": 2}, "nu": {"shape": 5, "rate": 1.2}}  # t errors overflow near 0
PRIOR |= {"alpha": {"mean": 1, "sd": 1.2}, "lambda": {"sd": 0.8}, "trend": {"sd": 0.3}}
RICH = {"effect": "saturated", "trends": True, "reference": [-1, -2], "missing": 0.15, "padding": True}
PLAIN = {"errors": "independent", "scale": "common", "nu": math.inf}


def tuned(key, state, data):
    noise = jax.random.normal(key, (sum(map(math.prod, sweep.noise_shapes(data).values())),))
    return sweep.sweep(noise, state._replace(kappa=None), data, jnp.array([0.5, 0.5, 0.3]))[0]


def score(step, missing=0.0, count=3000, prior=PRIOR, padding=False, guided=False, spare=False, **options):
    table = jr.simulate("twfe", n=5, periods=7, cohorts=1, missing=missing, seed=3)
    model = hierarchical(table, "y ~ x1", unit="unit", time="time", cohort="cohort", prior=prior, **options)
    data, start = model.data, unpack(model.family.problem(model).starts[0], model.data, np)
    data = dataclasses.replace(data, guide=iterative.guide(start, data)) if guided else data
    data = data.take(np.arange(len(table)), 1.0 * (table.unit != 5).to_numpy()) if padding else data
    data = pad(data).data if spare else data
    data, shape = jax.device_put(data), data.y.shape
    states = draw_inner_prior(jax.device_get(data), count, np.random.default_rng(0))
    if step is not tuned and states.nu is not None:
        states = states._replace(kappa=np.ones((count, *shape)))

    def regenerate(key, state):
        keys = jax.random.split(key)
        kappa = None if state.nu is None else draws.gamma(keys[0], state.nu / 2, jnp.full(shape, state.nu / 2))
        carry, tightness = row_terms(state.ar, data.lags)
        errors = state.sigma * jax.random.normal(keys[1], shape) / jnp.sqrt(tightness * (1 if kappa is None else kappa))
        if data.lags is not None:
            previous, shocks = jnp.broadcast_to(data.lags.previous, shape), errors
            errors = jax.lax.fori_loop(
                0, shape[0], lambda _, e: shocks + carry * e[previous, np.arange(shape[1])], errors
            )
        mean = data.y - unexplained(state.coefficients, data) + data.basis.T @ state.units
        return state._replace(kappa=kappa), dataclasses.replace(data, y=mean + errors)

    def statistics(state):
        logs = jnp.log(state.sigma)
        return jnp.concatenate([pack(state, data), state.coefficients, jnp.array([logs.min(), logs[0] - logs.mean()])])

    return geweke_score(states, regenerate, step, statistics)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "options"),
    [
        pytest.param(tuned, RICH, id="auto"),
        pytest.param(tuned, RICH | {"guided": True}, id="auto-iterative"),
        pytest.param(tuned, RICH | {"spare": True}, id="auto-padded"),
        pytest.param(blocks.sweep, {"effect": "dynamic", "scale": "common"}, id="gibbs"),
        pytest.param(tuned, {"effect": "dynamic", "scale": "common"}, id="auto-common"),
        pytest.param(tuned, {"prior": PRIOR | {"sigma_unit": "half-cauchy"}}, id="auto-akiya"),
        pytest.param(blocks.sweep, RICH, id="gibbs-trends"),
    ],
)
def test_a_sweep_leaves_the_joint_distribution_unchanged(x64, step, options):
    assert score(step, **options) < LIMIT


@pytest.mark.slow
def test_a_sweep_that_forgets_the_rows_in_the_scales_law_fails(x64):
    def wrong_scale(key, state, data):
        halved = data.counts._replace(scale_law=gamma_quantiles(data.counts.scale_law.shape / 2))
        data = dataclasses.replace(data, counts=halved)
        squares = conditionals.squared_innovations(state, data)
        return conditionals.scales(jax.random.normal(key, (3, 1)), state, squares, data)

    assert score(compose(wrong_scale), count=500, **PLAIN) > 2 * LIMIT


def test_a_block_returns_a_state_alone_and_its_step_the_acceptance_rates(x64, staggered):
    model = hierarchical(staggered, "y ~ x1", unit="unit", time="time", cohort="cohort", prior="akiya")
    key, start = jax.random.key(0), model.family.problem(model).starts[0]
    state = jax.eval_shape(blocks.start, key, start, model.data)
    assert isinstance(jax.eval_shape(blocks.draw_scales, key, state, model.data), Parameters)
    after, info = jax.eval_shape(blocks.sweep.step, key, state, model.data)
    assert set(info) == {"draw_tails", "draw_scales", "draw_ar", "draw_coefficients"}
    assert jax.eval_shape(blocks.position, after, model.data).shape == start.shape


def test_the_sweeps_refuse_other_weights_than_0_and_1(staggered):
    model = hierarchical(staggered, "y ~ x1", unit="unit", time="time", cohort="cohort", effect="saturated")
    with pytest.raises(jr.InputError, match="weights of 0 or 1"):
        jr.sample(dataclasses.replace(model, data=model.data.take(np.arange(192), np.full(192, 2.0))))


def test_a_law_with_no_tuning_gets_the_plain_blocks_and_the_same_conditional(x64, staggered):
    class Untuned(NamedTuple):
        nu: float
        log_radial, redraw_weights = StudentT.log_radial, StudentT.redraw_weights

    model = hierarchical(staggered, "y ~ x1", unit="unit", time="time", cohort="cohort", effect="saturated")
    data = dataclasses.replace(model.data, errors=dataclasses.replace(model.data.errors, at=Untuned))
    other = dataclasses.replace(model, data=data)
    assert model.family.sampler(other, "auto", 1, np.random.default_rng(0)).name == "Gibbs"

    @quickly
    def line(data):
        p = unpack(model.family.problem(model).starts[0], data)
        return conditionals.nu_line(p, conditionals.squared_innovations(p, data), data).log_density(0.3)

    np.testing.assert_allclose(line(data), line(model.data), rtol=1e-12)
