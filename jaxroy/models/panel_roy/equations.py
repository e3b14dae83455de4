"""The panel model as Chib and Jacobi (2007) state it, with the latent variables integrated out.

    y_j = X beta_j + W b + e_j,    d = 1[z'gamma + u > 0],    b ~ N(0, D),

where, given a unit's mixing weight lambda, (e_j, u) is normal with variances (sigma_j^2, 1) / lambda, the covariances
omega_j / lambda = sigma_j rho_j / lambda between e_j and u, and none between periods. With selection on the level,
the random intercept has correlation rho_level_j with u sqrt(lambda), and other random effects follow through it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from jaxroy.models.panel_roy.parameters import Data, Parameters, Units
from jaxroy.numerics.arrays import Array, Scalar
from jaxroy.numerics.linear_algebra import inverse_of_square

_NODES = 64


def terms(p: Parameters, data: Data, places: Array) -> Array:
    """The log-likelihood of each of these units, in the outcome's own units."""
    units = data.units.take(places)
    return jax.vmap(lambda unit: log_unit(p, unit, data))(units) - units.seen.sum(axis=1) * data.log_scale


def log_unit(p: Parameters, unit: Units, data: Data) -> Array:
    from numpyro.distributions import MultivariateNormal  # slow to import

    from jaxroy.numerics.distributions import Normal

    arm = unit.treated.astype(int)
    side, index = 2 * arm - 1, unit.z @ p.gamma
    residual = unit.y - jnp.where(unit.treated, unit.x1 @ p.beta1, unit.x0 @ p.beta0)
    sigma = jnp.exp(p.log_sigma)[arm]
    omega = sigma * jnp.asarray(p.rho)[arm] * unit.seen
    d, lasting = p.root @ p.root.T, jnp.zeros_like(omega)
    shared = unit.w @ d @ unit.w.T
    if p.rho_level is not None:  # cov(W b, u sqrt(lambda))
        lasting = jnp.asarray(p.rho_level)[arm] * unit.w @ d @ data.level / jnp.sqrt(data.level @ d @ data.level)

    def outcome(weight: Scalar) -> MultivariateNormal:
        """A period that the unit lacks gets the variance at which its zero has density 1."""
        variances = jnp.where(unit.seen, sigma**2 / weight, 1 / (2 * math.pi))
        return MultivariateNormal(0.0, jnp.diag(variances) + shared, validate_args=False)

    def given(weight: Array) -> Array:
        """(2.16): the outcomes' density, times the chance of the choice given them."""
        with_u = omega / weight + lasting / jnp.sqrt(weight)
        slope = jnp.linalg.solve(outcome(weight).covariance_matrix, with_u)
        rest = Normal(0.0, jnp.sqrt(1 / weight - slope @ with_u), validate_args=False)  # u - slope'residual
        return outcome(weight).log_prob(residual) + rest.log_cdf(side * (index + slope @ residual))

    squares = ((residual / sigma) ** 2).sum()
    weights, log_chances = data.errors.at(p.nu).weight_rule(max(_NODES, data.nodes), squares, unit.seen.sum())
    return logsumexp(log_chances[:, 0] + jax.vmap(given)(weights[:, 0]))  # (2.17)


def log_prior(p: Parameters, data: Data) -> Scalar:
    """(2.8), of (beta, gamma, log sigma, rho, D), and the prior of nu."""
    prior = data.prior
    total = prior.beta0.log_prob(p.beta0) + prior.beta1.log_prob(p.beta1) + prior.gamma.log_prob(p.gamma)
    if prior.d is not None:
        total += prior.d.log_kernel(2 * jnp.log(jnp.diag(p.root)).sum(), inverse_of_square(p.root)) + prior.d_constant
    return total + log_prior_of_errors(p, data).sum() + data.errors.log_prior(p.nu)


def log_prior_of_errors(p: Parameters, data: Data) -> Array:
    """Of each arm's free scales and correlations."""
    prior, free = data.prior, np.s_[: data.free]
    total = jnp.stack(
        [prior.log_sigma0.log_prob(p.log_sigma[0, free]), prior.log_sigma1.log_prob(p.log_sigma[1, free])]
    )
    if data.confounding:
        total += jnp.stack([prior.rho0.log_prob(p.rho[0, free]), prior.rho1.log_prob(p.rho[1, free])])
    if p.rho_level is not None:
        total += jnp.stack([law.log_prob(p.rho_level[arm, None]) for arm, law in enumerate(prior.rho_level)])
    return total
