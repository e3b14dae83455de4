"""Two-way fixed effects as Akiya (2025) states them, with AR(1) errors.

    y_it = alpha_i + trend_i t + lambda_t + x_it'beta + effect_it + e_it,    e_it = ar e_i,t-1 + sigma_i epsilon_it,

where the epsilon_it are independent draws from the error law. The effects of a pool are N(pool_mean, pool_sd^2).
Absorbed effects, such as those of regions by years, take the place of lambda_t.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import betaln
from jax.scipy.stats import norm

from jaxroy.models.parts.priors import Gamma, HalfCauchy
from jaxroy.models.twfe.hierarchical.parameters import Data, Parameters, Prior
from jaxroy.numerics.arrays import Array, Scalar


def terms(p: Parameters, data: Data, places: Array) -> Array:
    """The log density of each of these rows given its unit's earlier rows, in the outcome's own units.

    After a gap of k periods the error is centred on ar^k times the last one. A first row has the stationary scale.
    """
    data = jax.tree.map(jnp.asarray, data)
    period, unit = data.rows[:, places]
    centre, scale = jnp.zeros(()), jnp.broadcast_to(p.sigma, data.y.shape[1:])[unit]
    if p.ar is not None and data.lags is not None:
        previous, gap = (jnp.broadcast_to(a, data.y.shape)[period, unit] for a in (data.lags.previous, data.lags.gap))
        k = data.lags.spans[gap]
        carry = jnp.where(k > 0, p.ar**k, 0.0)
        centre, scale = carry * error(p, data, previous, unit), scale * jnp.sqrt((1 - carry**2) / (1 - p.ar**2))
    return data.errors.at(p.nu).distribution(centre, scale).log_prob(error(p, data, period, unit)) - data.log_scale


def error(p: Parameters, data: Data, period: Array, unit: Array) -> Array:
    """e_it. The reference periods have no lambda, and the reference cells and the never treated no effect."""
    lambda_, beta, effects = data.split(p.coefficients)
    lambda_ = jnp.pad(lambda_, (data.free[0], len(data.y) - data.free[1]))
    effect = jnp.append(effects, 0.0)[data.cohorts.slot[data.cohorts.of_unit[unit], period]]
    alpha = (data.basis[:, period] * p.units[:, unit]).sum(axis=0)  # with its trend
    if p.absorbed is not None and data.absorbed is not None:
        alpha += data.absorbed.by_cohort(p.absorbed)[period, data.cohorts.of_unit[unit]]
    return data.y[period, unit] - alpha - lambda_[period] - beta @ data.x[:, period, unit] - effect


def log_prior(p: Parameters, data: Data) -> Scalar:
    prior, spread = data.prior, data.spreads(p.pool_sd)
    standard = (p.coefficients - p.pool_mean @ data.pools) / spread
    total = prior.coefficients.log_prob(jnp.append(standard, p.pool_mean)) - jnp.log(spread).sum()
    total += prior.pool_sd.log_prob(p.pool_sd).sum() + norm.logpdf(p.units, 0.0, prior.unit_sd[:, None]).sum()
    total += prior.sigma.log_prob(p.sigma[0]) if p.sigma0 is None else log_scales_prior(p.sigma, p.sigma0, prior)
    if p.absorbed is not None and data.absorbed is not None:
        total += norm.logpdf(p.absorbed, 0.0, data.absorbed.sd).sum()
    if p.ar is not None:
        total += log_ar_kernel(p.ar, prior) - (prior.ar.sum() - 1) * math.log(2) - betaln(*prior.ar)
    return total + data.errors.log_prior(p.nu)


def log_scales_prior(sigma: Array, sigma0: Array, prior: Prior, counted: Scalar = 1.0) -> Array:
    """Of sigma0, and of sigma_i ~ half-Cauchy(sigma0) or else sigma_i^2 ~ inverse gamma(df / 2, df sigma0^2 / 2)."""
    if prior.scale_df is None:
        return prior.sigma.log_prob(sigma0) + (counted * HalfCauchy(sigma0).log_prob(sigma)).sum()
    precisions = Gamma(prior.scale_df / 2, prior.scale_df * sigma0**2 / 2)
    variances = precisions.log_kernel(sigma**-2) + precisions.log_constant(jnp) - 4 * jnp.log(sigma)
    return prior.sigma.log_prob(sigma0) + (counted * variances).sum()


def log_ar_kernel(ar: Array, prior: Prior) -> Array:
    """(1 + ar) / 2 is beta."""
    return (prior.ar[0] - 1) * jnp.log1p(ar) + (prior.ar[1] - 1) * jnp.log1p(-ar)
