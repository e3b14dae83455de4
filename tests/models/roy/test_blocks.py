"""Geweke's test of the sweep."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxroy as jr
from jaxroy.mcmc.compose import compose
from jaxroy.models.roy import blocks
from jaxroy.models.roy.linear.orthants import draw_bracketed
from jaxroy.numerics import variates
from tests.checks import LIMIT, geweke_score

PRIOR = {"beta": {"mean": 0.3, "sd": 0.7}, "gamma": {"sd": 0.6}, "omega": {"mean": [0.5, -0.3], "sd": 0.6}}
PRIOR |= {
    "phi": {"df": 7, "scale": [[4.0, 1.0], [1.0, 9.0]]},
    "nu": {"shape": 3, "rate": 0.6},
    "progress": {"a": 2, "b": 1.5},
}


def score(sweep, nu, **options):
    table = jr.simulate("roy", n=10, covariates=0, incomplete=0.6, intercept=0.5, seed=2)
    model = jr.roy(table, "y ~ 1", "d ~ z", nu=nu, prior=PRIOR, **options)
    data, count, rng = model.data, 3000, np.random.default_rng(0)
    prior = data.prior
    nu = data.errors.draw_prior(count, rng)
    beta = np.hstack([part.draw(count, rng) for part in prior[:3]])
    omega = prior.omega.draw(count, rng) * data.confounding
    states = blocks.State(beta, prior.phi.draw(count, rng), omega, nu, np.ones((count, 10)), np.zeros((count, 10, 3)))

    def regenerate(key, state):
        keys, rows = jax.random.split(key, 3), data.rows
        kappa = state.kappa if state.nu is None else variates.gamma(keys[0], state.nu / 2, jnp.full(10, state.nu / 2))
        noise = jax.random.normal(keys[1], (10, 3)) @ jnp.linalg.cholesky(blocks.covariance(state)).T
        latent = blocks.means(blocks.parameters(state, data), rows) + noise / jnp.sqrt(kappa)[:, None]
        treated = latent[:, 2] > 0
        ratio, layout, complete = treated.astype(float), data.layout, rows.complete | ~treated
        if data.incomplete:
            node = jax.random.categorical(keys[2], data.rule.log_weights, shape=(10,))
            ratio = jnp.where(complete, ratio, jnp.asarray(data.rule.ratios)[node])
            layout = layout._replace(unfinished=jnp.argsort(complete), unfinished_count=jnp.sum(~complete))
        rows = rows._replace(y=latent[:, 0] + ratio * (latent[:, 1] - latent[:, 0]), treated=treated, complete=complete)
        return state._replace(kappa=kappa, latent=latent), dataclasses.replace(data, rows=rows, layout=layout)

    def statistics(state):
        p = blocks.parameters(state, data)
        products = jnp.array([p.partial, p.beta1[0] * p.omega[1], p.beta1[0] - p.beta0[0]])
        return jnp.concatenate([blocks.position(state, data), products])

    return geweke_score(states, regenerate, sweep, statistics)


@pytest.mark.parametrize(
    ("nu", "options"),
    [
        (math.inf, {}),
        pytest.param("estimate", {}, marks=pytest.mark.slow),
        pytest.param(4, {"complete": "complete"}, marks=pytest.mark.slow),
    ],
    ids=["normal", "t", "progress"],
)
def test_the_sweep_leaves_the_joint_distribution_unchanged(x64, nu, options):
    assert score(blocks.sweep, nu, **options) < LIMIT


@pytest.mark.slow
def test_a_sweep_that_takes_the_gamma_rate_for_a_scale_fails(x64):
    def wrong_weights(key, state, data):
        rate = (state.nu + blocks.squared_distance(state, data)) / 2
        return state._replace(kappa=variates.gamma(key, (state.nu + 3) / 2, 1 / rate))

    sweep = compose(blocks.draw_latent, wrong_weights, blocks.draw_coefficients)
    assert score(sweep, 4) > 2 * LIMIT


def bracket_score(sweep):
    """A bracket is an event, not a density, so the joint law is the prior given two brackets, drawn by rejection."""
    table = jr.simulate("roy", n=10, covariates=0, intercept=0.5, seed=2).assign(complete=[0, 0] + [1] * 8)
    table.loc[:1, "d"] = 1
    model = jr.roy(table, "y ~ 1", "d ~ z", nu=4, prior=PRIOR, complete="complete", incomplete="bracket")
    data, tries, rng = model.data, 200_000, np.random.default_rng(0)
    rows, prior = data.rows, data.prior
    beta = np.hstack([part.draw(tries, rng) for part in prior[:3]])
    blank = np.full(tries, 4.0), np.ones((tries, 10)), np.zeros((tries, 10, 3))
    states = blocks.State(beta, prior.phi.draw(tries, rng), prior.omega.draw(tries, rng), *blank)

    def fresh(key, state):
        first, second = jax.random.split(key)
        kappa = jax.random.exponential(first, (2, 10)).mean(axis=0)  # Gamma(2, rate 2)
        noise = jax.random.normal(second, (10, 3)) @ jnp.linalg.cholesky(blocks.covariance(state)).T
        latent = blocks.means(blocks.parameters(state, data), rows) + noise / jnp.sqrt(kappa)[:, None]
        return state._replace(kappa=kappa, latent=latent)

    def regenerate(key, state):
        new = fresh(key, state)
        kappa, latent = new.kappa.at[:2].set(state.kappa[:2]), new.latent.at[:2].set(state.latent[:2])
        treated = latent[:, 2] > 0
        y = jnp.where(rows.complete, jnp.where(treated, latent[:, 1], latent[:, 0]), rows.y)
        changed = dataclasses.replace(data, rows=rows._replace(y=y, treated=treated))
        return state._replace(kappa=kappa, latent=latent), changed

    states = jax.tree.map(np.asarray, jax.jit(jax.vmap(fresh))(jax.random.split(jax.random.key(1), tries), states))
    y0, y1, index = np.moveaxis(states.latent[:, :2], 2, 0)
    inside = np.flatnonzero(((index > 0) & ((y0 < rows.y[:2]) != (y1 < rows.y[:2]))).all(axis=1))[:3000]
    assert len(inside) == 3000

    def statistics(state):
        return jnp.concatenate([blocks.position(state, data), state.latent[:2].ravel(), state.kappa[:2]])

    return geweke_score(jax.tree.map(lambda leaf: leaf[inside], states), regenerate, sweep, statistics)


@pytest.mark.slow
def test_the_bracket_sweep_leaves_the_joint_distribution_unchanged(x64):
    assert bracket_score(blocks.sweep) < LIMIT


def test_an_improbable_bracket_is_drawn_from_its_exact_law_within_a_few_steps(x64):
    """y lies 12 SDs above both means, so the region's probability is below 1e-32. With independent errors of scales
    1 and 1.005, which of the two exceeds y, and by how much, are known."""
    count, scales = 4000, np.array([1.0, 1.005, 1.0])

    def step(turn, latent):
        key = jax.random.fold_in(jax.random.key(0), turn)
        return draw_bracketed(
            key, latent, jnp.zeros((count, 3)), jnp.diag(scales**2), jnp.ones(count), jnp.full(count, 12.0)
        )

    latent = np.asarray(jax.lax.fori_loop(0, 5, step, jnp.tile(jnp.array([30.0, 11.0, 5.0]), (count, 1))))
    rising = latent[:, 1] > 12
    assert np.all((latent[:, 0] > 12) != rising) and np.all(latent[:, 2] > 0)
    tails = stats.norm.sf(12 / scales[:2])
    assert stats.binomtest(int(rising.sum()), count, tails[1] / tails.sum()).pvalue > 1e-3
    assert stats.kstest(latent[~rising, 0], stats.truncnorm(12, np.inf).cdf).pvalue > 1e-3
