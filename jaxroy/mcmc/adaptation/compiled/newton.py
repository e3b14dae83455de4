"""Damped Newton steps to a local maximum, and Laplace's approximation there."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxroy.mcmc.adaptation.modes import FLATTEST, LONGEST
from jaxroy.mcmc.problem import DIFFERENCE
from jaxroy.numerics.arrays import PyTree, Scalar
from jaxroy.numerics.linear_algebra import eigh

Target = Callable[[Array], Array]  # the log-density of one position


class Peak(NamedTuple):
    position: Array
    value: Array  # -inf where the log-density is undefined
    covariance: Array
    log_volume: Array  # half the log determinant of that
    step: Array  # Newton's next
    gain: Array  # what it promises
    concave: Array


def gradients(target: Target, points: Array) -> tuple[Array, Array]:
    """The log-density and its gradient at each row of `points`; -inf and zero where either is undefined."""
    values, slopes = jax.vmap(jax.value_and_grad(target))(points)
    sound = jnp.isfinite(values) & jnp.isfinite(slopes).all(axis=1)
    return jnp.where(sound, values, -jnp.inf), jnp.where(sound[:, None], slopes, 0.0)


def climb(target: Target, start: Array, tolerance: float, steps: int, least: Scalar = -jnp.inf) -> Peak:
    """Until a step promises less than `tolerance`, or the log mass at the top plainly cannot reach `least`."""

    def going(state: tuple[Peak, Array, Array]) -> Array:
        peak, reach, taken = state
        hopeful = peak.value + 2 * peak.gain + peak.log_volume > least - 1
        return (taken == 0) | (hopeful & (peak.gain > tolerance) & (reach > 1e-4) & (taken < steps))

    def advance(state: tuple[Peak, Array, Array]) -> tuple[Peak, Array, Array]:
        peak, reach, taken = state
        stride = reach / jnp.maximum(1.0, jnp.abs(peak.step).max() / LONGEST)
        trial = _measure(target, peak.position + stride * peak.step)
        better = trial.value > peak.value
        return choose(better, trial, peak), jnp.where(better, jnp.minimum(1.0, 3 * reach), reach / 4), taken + 1

    zero = jnp.zeros(())
    nowhere = Peak(start, zero - jnp.inf, jnp.eye(len(start)), zero, jnp.zeros_like(start), zero, jnp.array(False))
    return lax.while_loop(going, advance, (nowhere, zero + 1, jnp.array(0)))[0]


def choose(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), chosen, otherwise)


def _measure(target: Target, position: Array) -> Peak:
    """The curvature comes from differences of gradients, with each eigenvalue replaced by its size."""
    size = len(position)
    values, slopes = gradients(target, position + DIFFERENCE * jnp.eye(size + 1, size, -1))
    curvature = (slopes[0] - slopes[1:]) / DIFFERENCE
    bends, axes = map(jnp.asarray, eigh(jnp.nan_to_num(curvature + curvature.T) / 2))
    sizes = jnp.maximum(jnp.abs(bends), FLATTEST)
    covariance = (axes / sizes) @ axes.T
    step = covariance @ slopes[0]
    return Peak(position, values[0], covariance, -jnp.log(sizes).sum() / 2, step, step @ slopes[0] / 2, bends[0] > 0)
