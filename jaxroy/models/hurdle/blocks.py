"""A Gibbs sweep for Cragg's likelihoods. Its state is the parameters, and the two parts are independent."""

import jax
import jax.numpy as jnp

from jaxroy.mcmc.compose import MetropolisInfo, compose, random_walk_with_info, reporting
from jaxroy.mcmc.methods import Gibbs
from jaxroy.models.hurdle.equations import Data, Parameters, log_amounts, log_jacobian, log_prior, pack, unpack
from jaxroy.numerics import variates
from jaxroy.numerics.arrays import Array, Key, PyTree

_STEPS = 4


def draw_gamma(key: Key, state: Parameters, data: Data) -> Parameters:
    """The probit's latent index, which is truncated normal; and then gamma given it (Albert and Chib, 1993)."""
    (latent_key, key), rows, prior = jax.random.split(key), data.rows, data.prior.gamma
    latent = variates.truncated_normal(latent_key, rows.z @ state.gamma, 1.0, 0.0, rows.takes_part)
    weighted = rows.z.T * data.weights
    precision, shift = weighted @ rows.z + prior.precision, weighted @ latent + prior.precision @ prior.mean
    return state._replace(gamma=variates.normal_from_precision(key, precision, shift))


def log_conditional(p: Parameters, data: Data) -> Array:
    """Of beta and sigma^2."""
    return data.weights @ log_amounts(p.beta, p.sigma, data.rows, data.truncated) + log_prior(p, data)


@reporting
def draw_beta(key: Key, state: Parameters, data: Data) -> tuple[Parameters, MetropolisInfo]:
    """beta | sigma, proposed from the normal law of one Newton step (Gamerman, 1997). For a lognormal it is exact."""

    def height(beta: Array) -> Array:
        return log_conditional(state._replace(beta=beta), data)

    def proposal(beta: Array) -> tuple[Array, Array]:
        precision = -jax.hessian(height)(beta)
        return precision, precision @ beta + jax.grad(height)(beta)

    def log_proposal(beta: Array, precision: Array, shift: Array) -> Array:
        gap = beta - jnp.linalg.solve(precision, shift)
        return (jnp.linalg.slogdet(precision)[1] - gap @ precision @ gap) / 2

    (offer_key, accept_key), here = jax.random.split(key), proposal(state.beta)
    offer = variates.normal_from_precision(offer_key, *here)
    odds = height(offer) + log_proposal(state.beta, *proposal(offer)) - height(state.beta) - log_proposal(offer, *here)
    accepted = jnp.log(variates.open_uniform(accept_key)) < odds
    return state._replace(beta=jnp.where(accepted, offer, state.beta)), MetropolisInfo(accepted)


@reporting
def draw_sigma(key: Key, state: Parameters, data: Data) -> tuple[Parameters, PyTree]:
    """Metropolis steps on log sigma. beta moves with it, as a position's does, along the ridge of the truncation."""
    held = jnp.asarray(pack(state, data))

    def height(log_sigma: Array) -> Array:
        moved = held.at[-1].set(log_sigma)
        return log_conditional(unpack(moved, data), data) + log_jacobian(moved, data)

    scale = 2.0 / jnp.sqrt(1 + data.weights @ data.rows.takes_part)
    log_sigma, info = random_walk_with_info(key, height, held[-1], scale, _STEPS)
    return unpack(held.at[-1].set(log_sigma), data), info


sweep = compose(draw_gamma, draw_beta, draw_sigma)


def start(key: Key, position: Array, data: Data) -> Parameters:
    return unpack(jnp.asarray(position), data)


def position(state: Parameters, data: Data) -> jax.Array:
    return jnp.asarray(pack(state, data))


GIBBS = Gibbs(start, sweep, position)
