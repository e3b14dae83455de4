"""The contract: parameters are whatever makes a weighted sum of estimating functions zero.

Every function takes a batch on the leading axes of its parameters or weights, and runs on NumPy and on JAX alike.
The data are a named tuple of arrays, each with the observations on its first axis.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxroy.moments.backend import iterate, namespace
from jaxroy.numerics.arrays import Array, PyTree
from jaxroy.runtime.row_blocks import sum_of_blocks

BLOCK = 2**15  # observations whose estimating functions NumPy holds at once
_STEP = 1e-5  # of a difference: parameters should be of order 1
_SETTLED, _LONGEST_STEP, _MOST_STEPS = 1e-8, 3.0, 60


class Ridge(NamedTuple):
    """A normal prior, which adds precision @ (mean - parameters) to the sum. A zero row leaves a parameter free.

    Each draw takes its own mean from that prior (Papandreou and Yuille, 2010), so that what the data do not inform
    keeps the prior's spread. The estimating functions must therefore be on the scale of a log-likelihood's scores.
    """

    mean: Array
    precision: Array

    @classmethod
    def flat(cls, size: int) -> "Ridge":
        return cls(np.zeros(size), np.zeros((size, size)))

    def pull(self, parameters: Array) -> Array:
        return (self.mean - parameters) @ self.precision


class Moments(NamedTuple):
    """Give functions that are defined once, such as a module's, and a second data set compiles nothing."""

    equations: Callable[[Array, PyTree], Array]  # (parameters, data) -> observations by estimating functions
    # (weights, data, ridge, start) -> parameters, in place of Newton's method, as where there is a closed form
    solve: Callable[[Array, PyTree, Ridge, Array], Array] | None = None
    # (parameters, weights, data) -> the weighted sum's derivatives, functions by parameters, in place of differences
    jacobian: Callable[[Array, Array, PyTree], Array] | None = None


def total(moments: Moments, parameters: Array, weights: Array, data: PyTree) -> Array:
    return _summed(lambda own, some: own[..., None, :] @ moments.equations(parameters, some), weights, data)[..., 0, :]


def jacobian(moments: Moments, parameters: Array, weights: Array, data: PyTree) -> Array:
    if moments.jacobian:
        return _summed(functools.partial(moments.jacobian, parameters), weights, data)
    xp = namespace(parameters)
    changes = [
        total(moments, parameters + move, weights, data) - total(moments, parameters - move, weights, data)
        for move in _STEP * np.eye(parameters.shape[-1])
    ]
    return xp.stack(changes, axis=-1) / (2 * _STEP)


def solve(moments: Moments, weights: Array, data: PyTree, ridge: Ridge, start: Array) -> Array:
    """By the model's own method, or else by Newton's."""
    if moments.solve:
        return moments.solve(weights, data, ridge, start)
    xp = namespace(weights)

    def improve(parameters: Array) -> tuple[Array, Array]:
        gap = total(moments, parameters, weights, data) + ridge.pull(parameters)
        slopes = ridge.precision - jacobian(moments, parameters, weights, data)
        step = xp.linalg.solve(slopes, gap[..., None])[..., 0]
        longest = xp.max(xp.abs(step), axis=-1, keepdims=True)
        return parameters + step / xp.maximum(longest / _LONGEST_STEP, 1.0), xp.all(longest < _SETTLED)

    return iterate(improve, xp.broadcast_to(start, (*weights.shape[:-1], start.shape[-1])), xp, _MOST_STEPS)


def take(data: PyTree, rows: slice | np.ndarray) -> PyTree:
    return type(data)(*(part[rows] for part in data))


def _summed(function: Callable[[Array, PyTree], Array], weights: Array, data: PyTree) -> Array:
    """JAX takes the table whole."""
    if namespace(weights) is not np:
        return function(weights, data)
    return sum_of_blocks(lambda rows: function(weights[..., rows], take(data, rows)), weights.shape[-1])
