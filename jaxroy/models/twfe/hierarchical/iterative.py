"""The coefficients' joint draw in a long event study, where factorising their precision would be all of a sweep.

The outcome and the prior's mean are perturbed by their own noise, so that the posterior mean becomes a posterior draw
(Papandreou and Yuille, 2010). Conjugate gradients find it in about ten passes over the rows.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxroy.models.twfe.hierarchical import regression
from jaxroy.models.twfe.hierarchical.linearisation import linearise
from jaxroy.models.twfe.hierarchical.parameters import Data, Guide, Parameters
from jaxroy.models.twfe.hierarchical.tuned import difference, explained
from jaxroy.numerics.arrays import Array

_TOLERANCE = 1e-4  # of a draw's whole error, in posterior SDs


def pays(data: Data) -> bool:
    """Absorbed effects are eliminated from the whole matrix, and half-Cauchy scales move by its determinant."""
    possible = data.absorbed is None and not data.half_cauchy
    return possible and data.pools.shape[1] ** 2 > 3 * data.y.size + 4000


def guide(p: Parameters, data: Data) -> Guide:
    """From the precision at one value of the parameters. It decides the work of a draw, and not its law."""
    gram = linearise(p, data, np.asarray(data.counts.grid)).normal_equations()[0]
    spread = np.hstack([np.diag(data.spreads(p.pool_sd)), data.pools.T])
    precision, unpooled = spread.T @ gram @ spread + data.prior.precision, len(gram) - data.effects
    return Guide(np.linalg.inv(precision), np.linalg.inv(precision[:unpooled, :unpooled]))


def times_gram(coefficients: Array, law: regression.Weighted, data: Data) -> Array:
    return regression.shift_of(difference(explained(coefficients, data), law.carry, data.lags), law, data)


def draw_standard(
    normals: dict[str, Array], p: Parameters, law: regression.Weighted, data: Data, covariance: Array
) -> Array:
    """The standardised coefficients and the pools' means. `covariance` is roughly theirs."""
    spreads, prior, size = data.spreads(p.pool_sd), data.prior, len(p.coefficients)
    own = slice(data.free[1] - data.free[0], size - data.effects)  # the covariates: no other prior is correlated

    def from_coefficients(pull: Array) -> Array:
        return jnp.append(spreads * pull, data.pools @ pull)

    def sparsely(matrix: Array, vector: Array) -> Array:
        return (jnp.diagonal(matrix) * vector).at[own].set(matrix[own, own] @ vector[own])

    def times_precision(standard: Array) -> Array:
        coefficients = spreads * standard[:size] + standard[size:] @ data.pools
        return from_coefficients(times_gram(coefficients, law, data)) + sparsely(prior.precision, standard)

    outcome = data.y + (prior.unit_sd[:, None] * data.basis).T @ normals["unit_priors"]
    noise = normals["rows"] * lax.rsqrt(jnp.where(law.weights > 0, law.weights, 1.0))
    pull = from_coefficients(regression.shift_of(difference(outcome, law.carry, data.lags) + noise, law, data))
    pull += sparsely(prior.precision, prior.coefficients.mean)
    pull += sparsely(prior.coefficients.whitener.T, normals["coefficients"])
    start = jnp.append((p.coefficients - p.pool_mean @ data.pools) / spreads, p.pool_mean)
    return _conjugate_gradients(times_precision, pull, start, covariance)


def _conjugate_gradients(times: Callable[[Array], Array], pull: Array, start: Array, inverse: Array) -> Array:
    """The x with times(x) = pull, or NaN. JAX's own stops by the residual's length, which says nothing of SDs."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, error, taken = state
        image = times(direction)
        length = error / (direction @ image)
        residual -= length * image
        guided = inverse @ residual
        left = residual @ guided
        return x + length * direction, residual, guided + left / error * direction, left, taken + 1

    residual = pull - times(start)
    guided = inverse @ residual
    first: tuple[Array, ...] = start, residual, guided, residual @ guided, jnp.array(0)
    x, _, _, error, _ = lax.while_loop(lambda s: (s[3] > _TOLERANCE**2) & (s[4] < 10 * len(start)), step, first)
    return jnp.where(error <= _TOLERANCE**2, x, jnp.nan)
