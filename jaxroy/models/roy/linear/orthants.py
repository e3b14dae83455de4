"""The latent vector of a bracketed row: a trivariate normal restricted to treatment and to y between y_0 and y_1.

The region is two orthants, y_0 < y < y_1 and the reverse, and it may be very improbable, so rejection could stall.
Instead, particles are drawn inside both, one coordinate at a time (the GHK simulator), and one
is chosen by importance weight from among them and the current point. A pass of coordinate draws follows. Both moves
leave the restricted law exactly invariant, at a fixed cost.
"""

import jax
import jax.numpy as jnp

from jaxroy.numerics.arrays import Array, Key
from jaxroy.numerics.normal import normal_log_cdf
from jaxroy.numerics.variates import normal_above, open_uniform, truncated_normal

_PARTICLES = 8


def draw_bracketed(key: Key, current: Array, mean: Array, omega: Array, kappa: Array, y: Array) -> Array:
    """The next y* (rows by 3) of each row, whose law is N(mean, omega / kappa) within its region."""
    particle_key, pass_key = jax.random.split(key)
    bounds, root = jnp.stack([y, y, 0 * y], axis=1), jnp.sqrt(kappa)[:, None]
    bound = (bounds - mean) * root
    e = _resample(particle_key, (current - mean) * root, bound, jnp.linalg.cholesky(omega))
    precision, above = jnp.linalg.inv(omega), e > bound

    def redraw(j: Array, e: jax.Array) -> Array:
        centre = e[:, j] - e @ precision[j] / precision[j, j]
        value = truncated_normal(
            jax.random.fold_in(pass_key, j), centre, precision[j, j] ** -0.5, bound[:, j], above[:, j]
        )
        return e.at[:, j].set(value)

    return mean + jax.lax.fori_loop(0, 3, redraw, e) / root


def _resample(key: Key, current: Array, bound: Array, root: Array) -> Array:
    """Iterated importance resampling, with the current point as particle 0."""
    uniform = open_uniform(key, (5, _PARTICLES, len(current)))
    own = jax.scipy.linalg.solve_triangular(root, current.T, lower=True)
    is_current = (jnp.arange(_PARTICLES) == 0)[:, None]
    # The proposal picks an orthant by the product of its first two marginal probabilities, but never below 5%.
    edges = bound[:, :2] / jnp.linalg.norm(root[:2], axis=1) * jnp.array([1.0, -1.0])
    rising = 0.05 + 0.9 * jax.nn.sigmoid((normal_log_cdf(edges) - normal_log_cdf(-edges)).sum(axis=1))
    up = jnp.where(is_current, current[:, 1] > bound[:, 1], uniform[3] < rising)
    sides = jnp.stack([jnp.where(up, -1.0, 1.0), jnp.where(up, 1.0, -1.0), jnp.ones(up.shape)])

    def extend(j: Array, carry: tuple[jax.Array, Array]) -> tuple[Array, Array]:
        z, log_weight = carry
        low = sides[j] * (bound[:, j] - jnp.tensordot(root[j], z, 1)) / root[j, j]
        drawn = jnp.where(is_current, own[j], sides[j] * normal_above(uniform[j], low))
        return z.at[j].set(drawn), log_weight + normal_log_cdf(-low)

    z, log_weight = jax.lax.fori_loop(
        0, 3, extend, (jnp.zeros(sides.shape), -jnp.log(jnp.where(up, rising, 1 - rising)))
    )
    chosen = (log_weight - jnp.log(-jnp.log(uniform[4]))).argmax(axis=0)
    return (root @ jnp.take_along_axis(z, chosen[None, None], axis=1)[:, 0]).T
