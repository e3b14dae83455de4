"""The conditional laws of the errors' parameters: as draws from standard normals, or as densities of a shift."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxroy.models.twfe.hierarchical import regression
from jaxroy.models.twfe.hierarchical.coordinates import CORRELATION
from jaxroy.models.twfe.hierarchical.equations import log_ar_kernel, log_scales_prior
from jaxroy.models.twfe.hierarchical.grid import Lags
from jaxroy.models.twfe.hierarchical.parameters import Data, Parameters
from jaxroy.models.twfe.hierarchical.tuned import innovations, summed_log_radial, unexplained
from jaxroy.numerics.arrays import Array, Scalar


class Line(NamedTuple):
    """The posterior along one direction through the current state."""

    log_density: Callable[[Array], Array]  # of a scalar shift
    moved: Callable[[Scalar], Parameters]


def squared_innovations(p: Parameters, data: Data) -> Array:
    """In units of their scales; zero where there is no row."""
    innovation, precision = innovations(p, data)
    return data.counts.grid * innovation**2 * precision


def nu_line(p: Parameters, squares: Array, data: Data) -> Line:
    """log nu, with the mixing weights integrated out.

    Every scale moves in proportion to nu / (nu + 1), along which the information on the two is separate.
    """

    def stretch(shift: Scalar) -> Array:
        return (p.nu + 1) / (p.nu + jnp.exp(-shift))

    def log_density(shift: Array) -> Array:
        nu, factor = p.nu * jnp.exp(shift), stretch(shift)
        top = factor * (p.sigma[0] if p.sigma0 is None else p.sigma0)
        prior = data.errors.log_prior(nu) + data.prior.sigma.log_prob(top) + shift + jnp.log(factor)
        likelihood = summed_log_radial(data.errors.at(nu), squares * factor**-2, data)
        return prior + likelihood - data.counts.total * jnp.log(factor)

    def moved(shift: Scalar) -> Parameters:
        sigma0 = None if p.sigma0 is None else p.sigma0 * stretch(shift)
        return p._replace(nu=p.nu * jnp.exp(shift), sigma=p.sigma * stretch(shift), sigma0=sigma0)

    return Line(log_density, moved)


def sigma0_line(p: Parameters, sigma0: Array, data: Data) -> Line:
    """log sigma0, given the units' scales. Those of units with no rows would hold it back, so they move with it."""
    seen = jnp.any(data.counts.grid, axis=0)

    def moved(shift: Scalar) -> Parameters:
        return p._replace(sigma0=sigma0 * jnp.exp(shift), sigma=p.sigma * jnp.where(seen, 1.0, jnp.exp(shift)))

    return Line(lambda shift: log_scales_prior(p.sigma, sigma0 * jnp.exp(shift), data.prior, seen) + shift, moved)


def ar_line(p: Parameters, ar: Array, lags: Lags, data: Data) -> Line:
    """atanh(ar), with the unit effects integrated out: given them, a value near 1 could hardly move."""
    log_marginal = regression.log_marginal_in_ar(unexplained(p.coefficients, data, p.absorbed), p, lags, data)
    free = CORRELATION.inverse(ar)

    def log_density(shift: Array) -> Array:
        ar = CORRELATION.forward(free + shift)
        return log_ar_kernel(ar, data.prior) + CORRELATION.log_jacobian(free + shift) + log_marginal(ar)

    return Line(log_density, lambda shift: p._replace(ar=CORRELATION.forward(free + shift)))


def half_cauchy_update(pair: Array, chi_squared: Array, squares: Array, old: Array, scale: Scalar) -> Array:
    """A half-Cauchy(scale) SD given `squares` of n normal deviates, from two normals and a chi-squared on n + 1.

    The variance is IG(1/2, b) with b ~ Gamma(1/2, rate 1 / scale^2) (Wand et al., 2011), so both steps are conjugate.
    """
    return jnp.sqrt(((pair**2).sum(axis=0) / (scale**-2 + old**-2) + squares) / chi_squared)


def scales(normals: Array, p: Parameters, squares: Array, data: Data) -> Parameters:
    """sigma given the mixing weights, from three normals for each."""
    totals = (squares if p.kappa is None else p.kappa * squares).sum(axis=0)
    totals, top = (totals.sum(), data.prior.sigma.scale) if p.sigma0 is None else (totals, p.sigma0)
    chi_squared = 2 * data.counts.scale_law.at(normals[2])
    if data.unit_scales and (df := data.prior.scale_df) is not None:
        return p._replace(sigma=jnp.sqrt((df * top**2 + totals * p.sigma**2) / chi_squared))
    return p._replace(sigma=half_cauchy_update(normals[:2], chi_squared, totals * p.sigma**2, p.sigma, top))
