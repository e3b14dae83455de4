"""The standard normal log cdf as one rational function, good to 1e-10 of max(1, its size) on the whole line.

Most of a likelihood's time goes here. A formula with an exponential and a logarithm takes XLA five passes over the rows
on a CPU, since it stores every costly result that is used twice. A single division, made last, takes one.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

LOG_ROOT_2PI = math.log(2 * math.pi) / 2

# Lowest power first, from scripts/fit_log_cdf.py.
_NUMERATOR = (
    -0.6931471805758307, 1.7330430531499559, -2.094736310267351, 1.6224373154588345,
    -0.8995592147170841, 0.3778239788014968, -0.12411974307263701, 0.032482148337798125,
    -0.0068359148378936115, 0.0011599717982218516, -0.00015816652482966823, 1.7161879153852847e-05,
    -1.456318163319781e-06, 9.400000206270883e-08, -4.417321527948709e-09, 1.4066894783662739e-10,
    -2.6718974935934124e-12, 2.3469071571344848e-14, -6.832592803847189e-17, 4.762159536845742e-20,
    -4.8688844963596306e-24,
)  # fmt: skip
_DENOMINATOR = (
    1.0, -1.3491485198490167, 1.0098312020581643, -0.5062787312839963,
    0.18744642657709962, -0.053243783894974514, 0.011891198318540517, -0.0021061543485190624,
    0.00029643376891542555, -3.291340425773158e-05, 2.8397804444775725e-06, -1.8542079951990026e-07,
    8.778956891264197e-09, -2.807603775168025e-10, 5.341768338655926e-12, -4.693642258254309e-14,
    1.3665163431017865e-16, -9.524319031762513e-20, 9.737768993463675e-24,
)  # fmt: skip
_LOWEST, _HIGHEST = -1e13, 7.0  # below, the powers would overflow; above, the cdf is within 2e-12 of 1
_FAR = -60.0  # beyond this, the asymptote of the inverse Mills ratio is the more exact


@jax.custom_jvp
def normal_log_cdf(x: Array) -> Array:
    return _rational(x) if jnp.result_type(x) == jnp.float64 else log_ndtr(x)


normal_log_cdf.defjvps(lambda change, value, x: change * mills(x, value))


def mills(x: Array, log_cdf: Array) -> Array:
    """phi(x) / Phi(x), given log Phi(x)."""
    near, far = jnp.maximum(x, _FAR), jnp.minimum(x, _FAR)
    ratio = jnp.exp(-(near**2) / 2 - LOG_ROOT_2PI - jnp.where(x < _FAR, 0.0, log_cdf))
    return jnp.where(x < _FAR, -far - 1 / far, ratio)


def horner(coefficients: Any, x: Array) -> Array:
    """A polynomial, lowest power first. Its even and odd powers go side by side, which halves the chain of steps."""

    def in_squares(terms: Any) -> Any:
        return functools.reduce(lambda total, term: total * square + term, reversed(terms))

    square, terms = x * x, list(coefficients)
    return in_squares(terms[::2]) + x * in_squares(terms[1::2])


@jax.jit
def _rational(x: Array) -> Array:
    # The closing `where` also keeps XLA from moving the arithmetic into a following sum, where it runs step by step.
    bounded = jnp.maximum(x, _LOWEST)
    return jnp.where(x > _HIGHEST, 0.0, horner(_NUMERATOR, bounded) / horner(_DENOMINATOR, bounded))
