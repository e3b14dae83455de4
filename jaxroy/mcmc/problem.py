"""A posterior as the engine sees it, and its evaluation at many points at once."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxroy.numerics.arrays import PyTree
from jaxroy.numerics.padding import Padded, on_device
from jaxroy.runtime.batching import map_draws

LogDensity = Callable[[Array, PyTree], Array]
DIFFERENCE = 1e-6  # the step between the gradients that give a curvature
_DEAR = 2e5  # a cost at which a needless step, or the spare places of a batch in a climb, take seconds


class Mode(NamedTuple):
    """A local maximum, and the normal approximation there."""

    position: np.ndarray
    log_density: float
    covariance: np.ndarray
    weight: float  # its share of the posterior, by Laplace's method


@dataclass(frozen=True)
class Problem:
    """A log-density of an unconstrained vector whose entries are of order one, and hints for exploring it."""

    log_density: LogDensity  # (position, data); a module-level function
    data: PyTree
    starts: np.ndarray  # where to climb from, one point a row: spread them over every basin that there might be
    ridge: np.ndarray | None = None  # up to three rows of linear combinations, given which the rest is nearly normal
    spacing: float | np.ndarray = 0.3  # along each, the distance within which the log-density is nearly quadratic
    finest: float = 1.0  # the least spacing, in the posterior's SDs
    coarse: PyTree = None  # cheaper data with nearly the same posterior, on which to climb first
    cost: float = 1e3  # roughly the cdf evaluations in one log-density, which sets the budget for tuning
    depth: float = 25.0  # modes with this much less log mass than the best do not matter
    batch: int = 32  # points evaluated together
    refine: "Callable[[Problem, tuple[Mode, ...]], Problem] | None" = None  # given the modes, better starts and ridge
    kept_starts: int = 0  # how many of the first starts a search must climb from, whatever they cost
    in_turn: bool = False  # whether it factors matrices, so that a CPU must not vmap it: see `map_draws`
    pad: Callable[[PyTree], Padded] = Padded  # the data in a shape that other data sets share

    @property
    def dear(self) -> bool:
        return self.cost > _DEAR

    @functools.cached_property
    def device_data(self) -> PyTree:
        return self.padded.data if self.padded.places is None else jax.device_put(self.data)

    @functools.cached_property
    def padded(self) -> Padded:
        return on_device(self.pad, self.data)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The log-density at each row of `points`; -inf where it is undefined."""
        values = self._map(self.log_density, points)
        return np.where(np.isfinite(values), values, -np.inf)

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-density and its gradient at each row of `points`; -inf and zero where either is undefined."""
        values, gradients = self._map(_with_gradient(self.log_density), points)
        gradients = self.padded.narrow(gradients)
        sound = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
        return np.where(sound, values, -np.inf), np.where(sound[:, None], gradients, 0.0)

    def curvatures(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values, gradients and negative Hessians. Differences of gradients spare a second compiled program."""
        count, size = points.shape
        shifted = points[:, None, :] + np.vstack([np.zeros(size), DIFFERENCE * np.eye(size)])
        values, gradients = self.gradients(shifted.reshape(-1, size))
        gradients = gradients.reshape(count, size + 1, size)
        slopes = (gradients[:, :1] - gradients[:, 1:]) / DIFFERENCE
        return values[:: size + 1], gradients[:, 0], (slopes + slopes.swapaxes(1, 2)) / 2

    def _map(self, function: Callable[[Array, PyTree], PyTree], points: np.ndarray) -> PyTree:
        batch = min(self.batch, 4) if self.dear else self.batch
        return map_draws(function, self.padded.widen(points), self.padded.data, batch=batch, in_turn=self.in_turn)


@functools.cache
def _with_gradient(log_density: LogDensity) -> Callable[[Array, PyTree], tuple[Array, Array]]:
    return lambda position, data: jax.value_and_grad(log_density)(position, data)
