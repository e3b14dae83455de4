"""A unit given its mixing weight. Units lie on the last axis here, so that the arithmetic vectorises.

With s = Sigma^-1/2 (y - V beta) and W* = Sigma^-1/2 W on the periods that a unit has, Woodbury's identity reduces
(2.16) of Chib and Jacobi to a few sums over periods and the q by q matrix M = D^-1 + lambda W*'W*.
Selection on the level adds kappa'b to u sqrt(lambda), so that W*'rho becomes W*'rho - kappa / sqrt(lambda).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxroy.models.panel_roy.parameters import Parameters, Units
from jaxroy.numerics.arrays import Array, Scalar
from jaxroy.numerics.linear_algebra import Triangle, eliminate
from jaxroy.numerics.logarithm import log
from jaxroy.numerics.normal import LOG_ROOT_2PI, normal_log_cdf


class Sums(NamedTuple):
    """All that the likelihood needs of each unit."""

    length: Array  # periods seen
    side: Array  # 1 for the treated and -1 for the others
    log_height: Array  # the log of the normal density's constant
    squares: Array  # s's
    latent: Array  # z'gamma + rho's
    slack: Array  # 1 - rho'rho - rho_level^2
    gram: Triangle  # the lower triangle of W*'W*
    with_s: list[Array]  # W*'s
    with_rho: list[Array]  # W*'rho
    kappa: list[Array]  # empty without selection on the level


class Given(NamedTuple):
    """A unit given lambda, with its random effects integrated out."""

    distance: Array  # the quadratic form of y, over lambda
    determinant: Scalar  # of M^-1
    latent: Array  # the mean of the latent index given y
    slack: Array  # its variance, times lambda


def by_arm(values: Array, units: Units) -> Array:
    """From a first axis of arms to a last axis of units."""
    return jnp.where(units.treated, values[1][..., None], values[0][..., None])


def sums(p: Parameters, units: Units, kappa: Array | None = None) -> Sums:
    """The loop over periods keeps XLA from fusing strided reads into later arithmetic, which would not vectorise."""
    seen, w = units.seen.T.astype(float), units.w.transpose(2, 1, 0)
    arms = jnp.stack([~units.treated, units.treated]).astype(float)[:, None]
    precision, loading = jnp.exp(-2 * p.log_sigma), p.rho * jnp.exp(-p.log_sigma)

    def total(values: Array, columns: Array) -> Array:
        """The sum over periods of `values`, by arm and period, times `columns`, by period and unit."""
        return values.ravel() @ (arms * columns).reshape(-1, len(units.y))

    def add_period(totals: list[Array], period: tuple[Array, ...]) -> tuple[list[Array], None]:
        e = coefficients @ period[0]
        weighted = by_arm(period[1], units) * e
        terms = [by_arm(period[2], units) * e, weighted * e, *(weighted * column for column in period[3])]
        return [old + new for old, new in zip(totals, terms, strict=True)], None

    a, coefficients = p.gamma @ units.z.T, jnp.concatenate([jnp.ones(1), -p.beta0, -p.beta1])
    by_period = _columns(units), precision.T, loading.T, w.swapaxes(0, 1)
    index, squares, *with_s = jax.lax.scan(add_period, [a, *[jnp.zeros_like(a)] * (1 + len(w))], by_period)[0]
    return Sums(
        length=seen.sum(axis=0),
        side=jnp.where(units.treated, 1.0, -1.0),
        log_height=-total(p.log_sigma + LOG_ROOT_2PI, seen),
        squares=squares,
        latent=index,
        slack=by_arm(p.slack, units) + total(p.rho**2, 1 - seen),
        gram=[[total(precision, w[k] * w[j]) for j in range(k + 1)] for k in range(len(w))],
        with_s=with_s,
        with_rho=[total(loading, column) for column in w],
        kappa=[] if kappa is None else list(by_arm(kappa, units)),
    )


def _columns(units: Units) -> Array:
    """y and the covariates of each unit's own arm, by period, column and unit."""
    treated = units.treated[:, None, None]
    return jnp.concatenate([units.y[..., None], units.x0 * ~treated, units.x1 * treated], axis=2).transpose(1, 2, 0)


def given_weight(weight: Scalar, s: Sums, precision: Array | Triangle) -> Given:
    """`precision` is D^-1."""
    matrix = [[precision[k][j] + weight * entry for j, entry in enumerate(row)] for k, row in enumerate(s.gram)]
    loads = [rho - kappa / jnp.sqrt(weight) for rho, kappa in zip(s.with_rho, s.kappa, strict=False)] or s.with_rho
    inverses, (c, g) = eliminate(matrix, [s.with_s, loads])

    def form(first: list[Array], second: list[Array]) -> Scalar:
        return weight * sum(a * b * inverse for a, b, inverse in zip(first, second, inverses, strict=True))

    return Given(s.squares - form(c, c), math.prod(inverses), s.latent - form(g, c), s.slack + form(g, g))


def at_weight(weight: Scalar, s: Sums, precision: Array) -> Array:
    """(2.16), less log_height, -log |D| / 2 and the power of lambda. At lambda = 1 the errors are normal."""
    unit = given_weight(weight, s, precision)
    m = s.side * unit.latent * jnp.sqrt(weight / unit.slack)
    log_determinant = log(unit.determinant) if s.gram else 0.0
    exponent = log_determinant - weight * unit.distance
    return normal_log_cdf(m) + exponent / 2
