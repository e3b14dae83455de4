"""The Roy model as Miyawaki (2012) states it, with the latent variables integrated out.

    y_j = x'beta_j + e_j,    d = 1[z'gamma + u > 0],    y = y_d,

where (e_0, e_1, u) follow the error law, with scales (sigma_0, sigma_1, 1) and corr(e_j, u) = rho_j. Equivalently
e_j = omega_j u + noise, whose scale matrix is Phi. The outcome law turns each row into NumPyro's distributions.
"""

import jax.numpy as jnp
from jax.nn import logsumexp

from jaxroy.models.parts.outcomes.law import Latent
from jaxroy.models.roy.linear.bracket import log_bracket
from jaxroy.models.roy.linear.parameters import ArmOutcomes, Data, Parameters
from jaxroy.numerics.arrays import Array, Scalar


def terms(p: Parameters, data: Data, places: Array) -> Array:
    """The log-likelihood of each of these rows. A density is in the outcome's own units."""
    rows = data.rows.take(places)
    complete = log_complete(p, rows, data) - data.log_scale
    if data.incomplete == "progress":
        return jnp.where(rows.complete, complete, log_progress(p, rows, data) - data.log_scale)
    if data.incomplete == "bracket":
        return jnp.where(rows.complete, complete, log_bracket(p, rows, data.errors.at(p.nu)))
    return complete


def log_complete(p: Parameters, rows: ArmOutcomes, data: Data) -> Array:
    """A row in arm j shows y_j, and that z'gamma + u lay on its side of zero."""
    arm = rows.treated.astype(int)
    side = 2 * arm - 1
    mean = jnp.where(rows.treated, rows.x1 @ p.beta1, rows.x0 @ p.beta0)
    latent = Latent(mean, p.sigma[arm], side * p.rho[arm], side * (rows.z @ p.gamma))
    return data.outcome.log_prob(rows.y, latent, data.errors.at(p.nu))


def log_progress(p: Parameters, rows: ArmOutcomes, data: Data) -> Array:
    """An unfinished row shows y_0 + r (y_1 - y_0). Given r it is an ordinary treated row, and r is integrated out."""
    r = data.rule.ratios[:, None]
    mean = (1 - r) * (rows.x0 @ p.beta0) + r * (rows.x1 @ p.beta1)
    given_r = data.outcome.log_prob(rows.y, Latent(mean, *p.mixed(r), rows.z @ p.gamma), data.errors.at(p.nu))
    return logsumexp(data.rule.log_weights[:, None] + given_r, axis=0)


def log_prior(p: Parameters, data: Data) -> Scalar:
    """Of (beta, gamma, omega, Phi, nu). Without incomplete rows only Phi's diagonal enters the model."""
    prior, noise = data.prior, p.sigma**2 * (1 - p.rho**2)
    total = prior.beta0.log_prob(p.beta0) + prior.beta1.log_prob(p.beta1) + prior.gamma.log_prob(p.gamma)
    total += prior.omega.log_prob(p.omega) if data.confounding else 0.0
    total += (
        prior.phi.log_kernel_of_pair(noise, p.partial) if data.incomplete else prior.phi.log_kernel_of_diagonal(noise)
    )
    return total + prior.phi_constant + data.errors.log_prior(p.nu)
