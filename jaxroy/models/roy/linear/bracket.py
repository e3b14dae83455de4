"""The probability that a unit is treated and its outcome lies between y_0 and y_1: Miyawaki's incomplete row.

It is a trivariate t probability, found here by Plackett's method. If e_1 were e_0, the event would be an interval for
e_0, and the probability one integral. From there e_1 is turned, in the plane of the two, to its true direction, and the
change in the probability along the way is a second integral whose integrand needs only univariate cdfs (Genz, 2004).
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxroy.models.parts.errors import ErrorLaw
from jaxroy.models.parts.errors.tuned import TunedLaw, has_tuning, tuned_law
from jaxroy.models.roy.linear.parameters import ArmOutcomes, Parameters
from jaxroy.numerics.arrays import Array

_NODES = 24


def log_bracket(p: Parameters, rows: ArmOutcomes, law: ErrorLaw) -> Array:
    """log P(u > -a, exactly one of e_0 < c_0 and e_1 < c_1), where c_j = (y - x'beta_j) / sigma_j and a = z'gamma."""
    if not has_tuning(law):
        raise NotImplementedError(f"Plackett's identity is not written for {law.name} errors.")
    return tuned_log_bracket(p, rows, tuned_law(law))


def tuned_log_bracket(p: Parameters, rows: ArmOutcomes, law: TunedLaw) -> Array:
    a = p.gamma @ rows.z.T
    c0, c1 = (rows.y - p.beta0 @ rows.x0.T) / p.sigma[0], (rows.y - p.beta1 @ rows.x1.T) / p.sigma[1]
    t, weights = (part[:, None] / 2 for part in np.polynomial.legendre.leggauss(_NODES))
    t = t + 0.5
    r0 = -p.rho[0]  # correlations are with v = -u, so that treatment is v < a

    # The interval between c_0 and c_1, with nodes even in arctan(e / 2) so that they gather where the mass is.
    low, high = jnp.arctan(c0 / 2), jnp.arctan(c1 / 2)
    e = 2 * jnp.tan(low + t * (high - low))
    interval = law.log_selected(e, (a - r0 * e) / jnp.sqrt(1 - r0**2))
    interval_factor = weights * jnp.abs(high - low) * (2 + e**2 / 2)

    # e_1 = e_0 cos(angle) + w sin(angle), with w orthogonal to e_0. The integrand changes fastest at the start.
    turn = jnp.arccos(p.rho01)
    angle, step = turn * t**2, weights * 2 * turn * t / (2 * jnp.pi)
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    q = (-p.rho[1] - r0 * p.rho01) / jnp.sin(turn)  # corr(v, w)
    rest = jnp.sqrt((1 - p.rho[0] ** 2) * (1 - p.rho[1] ** 2) * (1 - p.partial**2)) / jnp.sin(turn)  # sd(v | e_0, w)
    w = (c1 - c0 * cos) / sin
    corner, spread = law.plackett(c0**2 + w**2)
    opening = corner + law.log_cdf((a - r0 * c0 - q * w) / (rest * spread))

    # The turn also changes r_1 = corr(v, e_1).
    r1, r1_slope = r0 * cos + q * sin, q * cos - r0 * sin
    root = jnp.sqrt(1 - r1**2)
    gap = (a - r1 * c1) / root
    tilting, spread = law.plackett(c1**2 + gap**2)
    third = ((c0 - cos * c1) * root / sin + r1_slope * gap) / (rest * spread)
    tilting_factor = step * r1_slope / root * (1 - 2 * jnp.exp(law.log_cdf(third)))

    top = lax.stop_gradient(jnp.maximum(jnp.maximum(interval, opening), tilting).max(axis=0))
    gains = (interval_factor * jnp.exp(interval - top) + 2 * step * jnp.exp(opening - top)).sum(axis=0)
    total = gains + (tilting_factor * jnp.exp(tilting - top)).sum(axis=0)
    return top + jnp.log(jnp.maximum(total, 1e-10 * gains + 1e-300))  # the floor is below the rule's own error
