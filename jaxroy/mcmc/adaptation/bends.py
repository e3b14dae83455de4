"""The ridge of a posterior whose model names none: the few coordinates given which the rest is most nearly normal.

They are usually a hierarchy's scales. Fixing a coordinate removes one direction from the whitened third derivatives, so
each is chosen in turn to leave the least of those.
"""

import dataclasses

import numpy as np

from jaxroy.mcmc.adaptation.modes import MANY
from jaxroy.mcmc.adaptation.ridge import laplace_mixture
from jaxroy.mcmc.adaptation.tuning import EVIDENT, draw_pilot
from jaxroy.mcmc.problem import Mode, Problem
from jaxroy.runtime.threads import serial_blas

_GLANCE = 512  # points that show whether a normal law at each mode will do
_MOST_WORK = 2e7  # cost times gradients, for the third derivatives
_STEP = 0.5  # SDs
_SLIGHT, _SHARP = 0.1, 30.0  # sums of squared third derivatives
_LEAST_SHARE = 0.35  # of that sum, which a coordinate must take with it
_SPACINGS = (1.0, 1.0, 1.4)  # of the lattice in SDs, by its number of directions
_FINE = (0.35, 0.7, 1.4)  # the same for a sharp bend, which fills the mixture


@serial_blas()
def with_ridge(problem: Problem, modes: tuple[Mode, ...]) -> Problem:
    """For `Problem.refine`."""
    mode, size = modes[0], len(modes[0].position)
    problem = dataclasses.replace(problem, starts=np.stack([each.position for each in modes]))
    if size > MANY or 2 * size**2 * problem.cost > _MOST_WORK:
        return problem
    if draw_pilot(problem, laplace_mixture(problem, modes), _GLANCE, np.random.default_rng(0)).efficiency >= EVIDENT:
        return problem
    root = np.linalg.cholesky(mode.covariance)
    ahead, behind = np.split(problem.curvatures(mode.position + _STEP * np.vstack([root.T, -root.T]))[2], 2)
    third = root.T @ (ahead - behind) @ root / (2 * _STEP)
    if not (chosen := _most_bent((third + third.swapaxes(0, 1) + third.swapaxes(0, 2)) / 3, root)):
        return problem
    finest = (_FINE if (third**2).sum() > _SHARP else _SPACINGS)[len(chosen) - 1]
    return dataclasses.replace(problem, ridge=np.eye(size)[chosen], spacing=0.0, finest=finest)


def _most_bent(third: np.ndarray, directions: np.ndarray) -> list[int]:
    """`directions` has each coordinate's, in the whitened space of the symmetric tensor."""
    chosen: list[int] = []
    while len(chosen) < min(len(_SPACINGS), len(third)) and (whole := (third**2).sum()) > _SLIGHT:
        units = directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
        once = np.tensordot(units, third, 1)
        twice = np.vecdot(once, units[:, None])
        removed = 3 * (once**2).sum(axis=(1, 2)) - 3 * np.vecdot(twice, twice) + np.vecdot(twice, units) ** 2
        removed[chosen] = 0
        if removed[best := int(removed.argmax())] < _LEAST_SHARE * whole:
            break
        across = np.eye(len(third)) - np.outer(units[best], units[best])
        third, directions = np.tensordot(across, across @ third @ across, 1), directions @ across
        chosen.append(best)
    return chosen
