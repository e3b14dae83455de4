"""The model, with the latent variables integrated out.

    y*_j = x'beta_j + sigma_j e_j,    d = 1[z'gamma + u > 0],    y follows from y*_d by the outcome law,

where (e_j, u) follow the error law, with the correlation rho_j. In a selected sample y*_0 is never seen (Heckman,
1979). With a common equation the arms differ only by the treatment's coefficient in x (Maddala, 1983).
"""

import jax.numpy as jnp

from jaxroy.models.parts.outcomes.law import Latent
from jaxroy.models.roy.switching.parameters import Data, Parameters
from jaxroy.numerics.arrays import Array, Scalar


def terms(p: Parameters, data: Data, places: Array) -> Array:
    """The log-likelihood of each of these rows. A density is in the outcome's own units."""
    law, (y, seen, latent) = data.errors.at(p.nu), by_row(p, data, places)
    return jnp.where(seen, data.outcome.log_prob(y, latent, law) - data.log_scale, law.log_cdf(latent.choice))


def by_row(p: Parameters, data: Data, places: Array) -> tuple[Array, Array, Latent]:
    """Each row's outcome, whether it is seen, and the latent outcome and choice of its own arm."""
    y, treated, z = (jnp.asarray(column)[places] for column in (data.rows.y, data.rows.treated, data.rows.z))
    arms = (p.latent(arm, jnp.asarray(data.rows.x[-arm])[places], p.gamma @ z.T, 2 * arm - 1) for arm in (1, 0))
    latent = Latent(*(jnp.where(treated, own, other) for own, other in zip(*arms, strict=True)))
    return y, treated | (data.form != "selected"), latent


def log_prior(p: Parameters, data: Data) -> Scalar:
    prior = data.prior
    total = sum(law.log_prob(value) for law, value in zip((*prior.beta, prior.gamma), (*p.beta, p.gamma), strict=True))
    if data.outcome.scaled:
        total += prior.sigma.log_kernel(p.sigma).sum()
    if data.confounding:
        total += ((prior.rho - 1) @ jnp.log1p(jnp.stack([p.rho, -p.rho]))).sum()
    return total + prior.constant + data.errors.log_prior(p.nu)
