"""The Roy model's joint law, for Geweke's test of a sweep."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.models.joint_law import JointLaw, a_few, by_position
from jaxroy.models.roy import blocks
from jaxroy.models.roy.linear.parameters import Data, RoyModel
from jaxroy.numerics import variates
from jaxroy.numerics.arrays import Key


def joint_law(model: RoyModel, count: int, rng: np.random.Generator) -> JointLaw:
    if model.data.incomplete == "bracket":
        raise InputError('A bracket is not a law that data can be drawn from. Test with incomplete="progress".')
    data = a_few(model.data, np.flatnonzero(~model.data.rows.complete)[:5])
    prior, rows = data.prior, len(data.weights)
    nu = data.errors.draw_prior(count, rng)
    beta = np.hstack([part.draw(count, rng) for part in prior[:3]])
    omega = prior.omega.draw(count, rng) * data.confounding
    blank = np.ones((count, rows)), np.zeros((count, rows, 3))
    return JointLaw(
        blocks.State(beta, prior.phi.draw(count, rng), omega, nu, *blank), data, regenerate, *by_position(model)
    )


def regenerate(key: Key, state: blocks.State, data: Data) -> tuple[blocks.State, Data]:
    """A row that was incomplete is so again if it is treated."""
    keys, rows, shape = jax.random.split(key, 3), data.rows, data.weights.shape
    kappa = state.kappa if state.nu is None else variates.gamma(keys[0], state.nu / 2, jnp.full(shape, state.nu / 2))
    noise = jax.random.normal(keys[1], (*shape, 3)) @ jnp.linalg.cholesky(blocks.covariance(state)).T
    latent = blocks.means(blocks.parameters(state, data), rows) + noise / jnp.sqrt(kappa)[:, None]
    treated = latent[:, 2] > 0
    ratio, layout, complete = treated.astype(float), data.layout, rows.complete | ~treated
    if data.incomplete:
        node = jax.random.categorical(keys[2], data.rule.log_weights, shape=shape)
        ratio = jnp.where(complete, ratio, jnp.asarray(data.rule.ratios)[node])
        layout = layout._replace(unfinished=jnp.argsort(complete), unfinished_count=jnp.sum(~complete))
    rows = rows._replace(y=latent[:, 0] + ratio * (latent[:, 1] - latent[:, 0]), treated=treated, complete=complete)
    return state._replace(kappa=kappa, latent=latent), dataclasses.replace(data, rows=rows, layout=layout)
