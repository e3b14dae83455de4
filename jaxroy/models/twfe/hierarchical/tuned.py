"""The likelihood on the whole grid at once, with no gathers on a balanced panel. `equations` is its plain statement."""

import jax.numpy as jnp

from jaxroy.models.parts.errors import ErrorLaw, StudentT
from jaxroy.models.twfe.hierarchical.grid import Lags
from jaxroy.models.twfe.hierarchical.parameters import Data, Parameters
from jaxroy.numerics.arrays import Array, Numpy, Scalar
from jaxroy.numerics.logarithm import log

_FACTORS = 16  # terms that are multiplied before one log is taken; few enough not to overflow


def log_likelihood(p: Parameters, data: Data) -> Array:
    innovation, precision = innovations(p, data)
    terms = data.errors.at(p.nu).log_radial(innovation**2 * precision) + log(precision) / 2 - data.log_scale
    return (data.counts.grid * terms).sum()


def summed_log_radial(law: ErrorLaw, squares: Array, data: Data) -> Array:
    """The log density of all the standardised innovations, for weights of 0 or 1. Those of weight 0 must be zero."""
    if not isinstance(law, StudentT):
        return (data.counts.grid * law.log_radial(squares)).sum()
    terms = 1 + squares * (1 / law.nu)
    logs = sum(log(terms[row : row + _FACTORS].prod(axis=0)).sum() for row in range(0, len(terms), _FACTORS))
    return data.counts.total * law.log_radial(jnp.zeros(())) - (law.nu + 1) / 2 * logs


def explained(coefficients: Array, data: Data, absorbed: Array | None = None) -> Array:
    """By periods and units, all of the outcome but the unit's effects and the error."""
    period, beta, effect = data.split(coefficients)
    period = jnp.pad(period, (data.free[0], len(data.y) - data.free[1]))
    by_cohort = period[:, None] + jnp.append(effect, 0.0)[data.cohorts.slot.T]
    if absorbed is not None and data.absorbed is not None:
        by_cohort += data.absorbed.by_cohort(absorbed)
    shared = by_cohort[:, data.cohorts.of_unit]
    return shared + jnp.tensordot(beta, data.x, 1) if len(data.x) else shared


def unexplained(coefficients: Array, data: Data, absorbed: Array | None = None) -> Array:
    return data.y - explained(coefficients, data, absorbed)


def innovations(p: Parameters, data: Data) -> tuple[Array, Array]:
    """Each row's innovation, and the reciprocal of its squared scale. Both mean nothing where there is no row."""
    errors = unexplained(p.coefficients, data, p.absorbed)
    for regressor, slope in zip(data.basis, p.units, strict=True):
        errors -= regressor[:, None] * slope
    carry, tightness = row_terms(p.ar, data.lags)
    return difference(errors, carry, data.lags), tightness / p.sigma**2


def span_terms(ar: Array, lags: Lags, xp: Numpy = jnp) -> tuple[Array, Array]:
    """For each gap, the coefficient on the previous error, and one step's innovation variance over this gap's."""
    carry = xp.where(lags.spans > 0, ar * ar ** xp.maximum(lags.spans - 1, 0), 0.0)
    return carry, (1 - ar**2) / (1 - carry**2)


def row_terms(ar: Array | None, lags: Lags | None) -> tuple[Scalar, Scalar]:
    """`span_terms` by periods and units."""
    if ar is None or lags is None:
        return 0.0, 1.0
    carry, tightness = span_terms(ar, lags)
    return carry[lags.gap], tightness[lags.gap]


def difference(values: Array, carry: Scalar, lags: Lags | None) -> Array:
    """L values, where L takes errors to innovations."""
    return values if lags is None else values - carry * neighbours(values, lags.previous, 1)


def difference_transposed(values: Array, carry: Scalar, lags: Lags | None) -> Array:
    """L' values, for values that are zero where there is no row."""
    return values if lags is None else values - neighbours(carry * values, lags.following, -1)


def neighbours(values: Array, periods: Array, shift: int) -> Array:
    """Each unit's values in the given periods, which on a full grid are those `shift` periods before."""
    if periods.shape[1] == 1:  # every unit is seen throughout
        return jnp.roll(values, shift, axis=-2)
    shape = jnp.broadcast_shapes(values.shape, periods.shape)
    return jnp.take_along_axis(jnp.broadcast_to(values, shape), jnp.broadcast_to(periods, shape), -2, mode="clip")
