"""The search for every mode: a climb from each start."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxroy.mcmc.adaptation.compiled.newton import Target, climb
from jaxroy.mcmc.adaptation.modes import SAME
from jaxroy.numerics.arrays import Scalar
from jaxroy.numerics.linear_algebra import solve

_TOLERANCE, _STEPS = 5e-5, 100


class Modes(NamedTuple):
    """A place for each start, heaviest first. Those that hold no mode have weight zero."""

    position: Array
    log_density: Array
    covariance: Array
    weight: Array


def find_modes(target: Target, starts: Array, depth: Scalar) -> Modes:
    """The distinct local maxima within `depth` of the best in log mass. There are none if no start is finite."""
    peaks = lax.map(lambda start: climb(target, start, _TOLERANCE, _STEPS), starts)

    def near(place: Array) -> Array:
        gaps = peaks.position - peaks.position[place]
        return (gaps.T * solve(peaks.covariance[place], gaps.T)).sum(axis=0) < SAME

    ranks = jnp.argsort(jnp.argsort(-peaks.value))
    repeated = (lax.map(near, jnp.arange(len(starts))) & (ranks < ranks[:, None])).any(axis=1)
    masses = jnp.where(~repeated & (peaks.concave | (ranks == 0)), peaks.value + peaks.log_volume, -jnp.inf)
    weights = jnp.where(masses > masses.max() - depth, jnp.exp(masses - masses.max()), 0.0)
    order = jnp.argsort(-masses)
    weights = weights[order] / jnp.maximum(weights.sum(), 1.0)
    return Modes(peaks.position[order], peaks.value[order], peaks.covariance[order], weights)
