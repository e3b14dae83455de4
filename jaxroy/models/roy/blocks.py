"""Miyawaki's Gibbs sampler, corrected. Each block is `(key, state, data) -> state`.

The latent vector of row i is y*_i = (y_0, y_1, z'gamma + u) ~ N(X_i beta, Omega / kappa_i), where
Omega = [[Phi + omega omega', omega], [omega', 1]] and kappa_i ~ Gamma(nu / 2, rate nu / 2). A row's weight must be 1,
or 0 for padding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import block_diag

from jaxroy.mcmc.compose import compose, random_walk_with_info, reporting
from jaxroy.mcmc.methods import Gibbs
from jaxroy.models.parts.errors import Estimated, Shape
from jaxroy.models.parts.errors.tuned import TunedNormal
from jaxroy.models.roy.linear.coordinates import pack, sections, unpack
from jaxroy.models.roy.linear.orthants import draw_bracketed
from jaxroy.models.roy.linear.parameters import ArmOutcomes, Data, Parameters
from jaxroy.models.roy.linear.tuned import log_progress_by_node, unfinished_block
from jaxroy.numerics import variates
from jaxroy.numerics.arrays import Array, Key, PyTree


class State(NamedTuple):
    beta: Array  # beta_0, beta_1 and gamma, end to end
    phi: Array
    omega: Array
    nu: Shape
    kappa: Array
    latent: Array  # y*, rows by 3


def covariance(state: State) -> Array:
    """Omega."""
    loading = jnp.append(state.omega, 1.0)
    return jnp.pad(state.phi, (0, 1)) + jnp.outer(loading, loading)


def parameters(state: State, data: Data) -> Parameters:
    part = sections(data)
    sigma = jnp.sqrt(jnp.diag(state.phi) + state.omega**2)
    partial = state.phi[0, 1] / jnp.sqrt(state.phi[0, 0] * state.phi[1, 1])
    beta0, beta1, gamma = (state.beta[part[name]] for name in ("beta0", "beta1", "gamma"))
    return Parameters(beta0, beta1, gamma, sigma, state.omega / sigma, partial, state.nu)


def means(p: Parameters, rows: ArmOutcomes) -> Array:
    """X_i beta, rows by 3."""
    return jnp.stack([rows.x0 @ p.beta0, rows.x1 @ p.beta1, rows.z @ p.gamma], axis=1)


def residuals(state: State, data: Data) -> Array:
    return state.latent - means(parameters(state, data), data.rows)


def squared_distance(state: State, data: Data) -> Array:
    e = residuals(state, data)
    return ((e @ jnp.linalg.inv(covariance(state))) * e).sum(axis=1)


def draw_coefficients(key: Key, state: State, data: Data) -> State:
    """Step 2: beta | rest is normal, with precision B_0^-1 + sum kappa_i X_i' Omega^-1 X_i."""
    designs = data.rows.x0, data.rows.x1, data.rows.z
    columns, equation = jnp.hstack(designs), np.repeat(np.arange(3), [design.shape[1] for design in designs])
    inverse, weighted = jnp.linalg.inv(covariance(state)), columns.T * (data.weights * state.kappa)
    prior_precision = block_diag(*(prior.precision for prior in data.prior[:3]))
    prior_mean = jnp.concatenate([prior.mean for prior in data.prior[:3]])
    precision = prior_precision + (weighted @ columns) * inverse[np.ix_(equation, equation)]
    shift = prior_precision @ prior_mean + ((weighted @ state.latent) * inverse[equation]).sum(axis=1)
    return state._replace(beta=variates.normal_from_precision(key, precision, shift))


def draw_phi(key: Key, state: State, data: Data) -> State:
    """Step 3: Phi | rest ~ IW(n_0 + n, D_0 + sum kappa_i (e_i - omega u_i)(e_i - omega u_i)')."""
    e = residuals(state, data)
    noise = e[:, :2] - e[:, 2:] * state.omega
    df, scale = data.prior.phi
    squares = (noise.T * (data.weights * state.kappa)) @ noise
    return state._replace(phi=variates.inverse_wishart(key, df + data.weights.sum(), scale + squares))


def draw_omega(key: Key, state: State, data: Data) -> State:
    """Step 4: omega | rest is normal, the regression of both outcome errors on u."""
    if not data.confounding:
        return state
    e, prior, inverse = residuals(state, data), data.prior.omega, jnp.linalg.inv(state.phi)
    moments = (data.weights * state.kappa * e[:, 2]) @ e
    precision, shift = prior.precision + moments[2] * inverse, prior.precision @ prior.mean + inverse @ moments[:2]
    return state._replace(omega=variates.normal_from_precision(key, precision, shift))


def draw_latent(key: Key, state: State, data: Data) -> State:
    """Step 5a: y*_i | kappa_i, given what row i shows."""
    complete_key, incomplete_key = jax.random.split(key)
    p, rows, omega = parameters(state, data), data.rows, covariance(state)
    latent = _given_outcome(complete_key, means(p, rows), omega, state.kappa, rows, rows.treated.astype(float))
    if not data.incomplete:
        return state._replace(latent=latent)
    length, count = unfinished_block(data), data.layout.unfinished_count

    def redraw(block: Array, latent: jax.Array) -> Array:
        offsets = block * length + jnp.arange(length)
        places = jnp.take(data.layout.unfinished, offsets, mode="clip")
        some, kappa = rows.take(places), state.kappa[places]
        first_key, second_key = jax.random.split(jax.random.fold_in(incomplete_key, block))
        if data.incomplete == "bracket":
            new = draw_bracketed(first_key, state.latent[places], means(p, some), omega, kappa, some.y)
        else:
            new = _given_outcome(
                second_key, means(p, some), omega, kappa, some, _draw_ratio(first_key, p, kappa, some, data)
            )
        return latent.at[jnp.where(offsets < count, places, len(latent))].set(new, mode="drop")

    return state._replace(latent=jax.lax.fori_loop(0, (count + length - 1) // length, redraw, latent))


@reporting
def draw_nu(key: Key, state: State, data: Data) -> tuple[State, PyTree]:
    """nu | y*, with kappa integrated out, by Metropolis steps in log(nu - 1). The paper holds nu fixed."""
    if not isinstance(errors := data.errors, Estimated):
        return state, None
    distance = squared_distance(state, data)

    def conditional(log_excess: Array) -> Array:
        nu = 1 + jnp.exp(log_excess)
        return data.weights @ errors.at(nu).log_radial(distance, 3) + errors.log_prior(nu) + log_excess

    scale = jnp.minimum(1.0, 8 / data.weights.sum() ** 0.5)
    log_excess, info = random_walk_with_info(key, conditional, jnp.log(state.nu - 1), scale, steps=2)
    return state._replace(nu=1 + jnp.exp(log_excess)), info


def draw_mixing_weights(key: Key, state: State, data: Data) -> State:
    """Step 5b: under t errors, kappa_i | rest ~ Gamma((nu + 3) / 2, rate (nu + e_i' Omega^-1 e_i) / 2)."""
    return state._replace(kappa=data.errors.at(state.nu).redraw_weights(key, squared_distance(state, data), 3))


sweep = compose(draw_latent, draw_nu, draw_mixing_weights, draw_coefficients, draw_phi, draw_omega)


def start(key: Key, position: Array, data: Data) -> State:
    """Step 1: a state at `position`, with latent values that agree with the data. A sweep redraws those first."""
    p, rows = unpack(jnp.asarray(position), data), data.rows
    root = jnp.sqrt(1 - p.rho**2) * p.sigma
    phi = jnp.outer(root, root) * jnp.where(jnp.eye(2) > 0, 1.0, p.partial)
    gap = jnp.where(rows.complete, 0.0, 0.5)
    latent = jnp.stack([rows.y - gap, rows.y + gap, jnp.where(rows.treated, 0.5, -0.5)], axis=1)
    return State(jnp.concatenate(p[:3]), phi, p.omega, p.nu, jnp.ones(len(rows.y)), latent)


def position(state: State, data: Data) -> jax.Array:
    return jnp.asarray(pack(parameters(state, data), data))


GIBBS = Gibbs(start, sweep, position)


def _given_outcome(key: Key, mean: Array, omega: Array, kappa: Array, rows: ArmOutcomes, ratio: Array) -> jax.Array:
    """y* given y = (1 - r) y_0 + r y_1 and the side of zero on which the index lies: (21) and (23) at r = 0 and 1."""
    index_key, gap_key = jax.random.split(key)
    # Regress the index on y, and then the gap y_1 - y_0 on both. The divisor is the variance of what is observed.
    weights = jnp.stack([1 - ratio, ratio, 0 * ratio], axis=1)
    with_y = weights @ omega
    variance, e = (with_y * weights).sum(axis=1), rows.y - (weights * mean).sum(axis=1)
    index_mean, index_variance = mean[:, 2] + with_y[:, 2] / variance * e, 1 - with_y[:, 2] ** 2 / variance
    index = variates.truncated_normal(index_key, index_mean, jnp.sqrt(index_variance / kappa), 0.0, rows.treated)
    gap_with_y = with_y[:, 1] - with_y[:, 0]
    gap_with_index = omega[1, 2] - omega[0, 2] - gap_with_y * with_y[:, 2] / variance
    gap_mean = (
        mean[:, 1] - mean[:, 0] + gap_with_y / variance * e + gap_with_index / index_variance * (index - index_mean)
    )
    gap_variance = (
        omega[0, 0] + omega[1, 1] - 2 * omega[0, 1] - gap_with_y**2 / variance - gap_with_index**2 / index_variance
    )
    gap = dist.Normal(gap_mean, jnp.sqrt(gap_variance / kappa), validate_args=False).sample(gap_key)
    return jnp.stack([rows.y - ratio * gap, rows.y + (1 - ratio) * gap, index], axis=1)


def _draw_ratio(key: Key, p: Parameters, kappa: Array, rows: ArmOutcomes, data: Data) -> Array:
    """r_i | kappa_i, with y*_i integrated out, on the likelihood's own nodes. Given kappa_i a row is normal."""
    root = jnp.sqrt(kappa)
    scaled = rows._replace(y=rows.y * root, **{name: getattr(rows, name) * root[:, None] for name in ("x0", "x1", "z")})
    node = dist.Categorical(logits=log_progress_by_node(p, TunedNormal(), scaled, data.rule).T).sample(key)
    return jnp.asarray(data.rule.ratios)[node]
