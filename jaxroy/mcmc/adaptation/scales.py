"""The modes and scales of a posterior in any units, by damped Newton climbs that assume nothing about them.

Each coordinate has its own step for differences and its own trust radius, as in Coleman and Li (1996), and both follow
the curvature as a climb goes. A mean of 50,000 and a rate of 0.001 are then alike.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxroy.mcmc.problem import LogDensity, Problem
from jaxroy.numerics.arrays import PyTree
from jaxroy.runtime.threads import serial_blas

_MOST = 500  # coordinates; with more, a Hessian costs more than the warm-up that it would spare
_STEPS = np.array([1.0, 0.5, 0.2, 0.04, 1.6, 2.7, 5.0, 12.0])  # multiples of the damped step, all tried in one batch
_DEPTH = 25.0  # modes with this much less log mass than the best do not matter
_FEWEST_FAILURES = 6  # climbs, before a posterior is taken to have no mode
_SPREADS = (8.0, 25.0, 80.0)  # in posterior SDs, of the starts around the first mode


class Place(NamedTuple):
    """A point, with the normal approximation there."""

    position: np.ndarray
    log_mass: float  # by Laplace's method
    root: np.ndarray  # a square root of the covariance, or a vector of SDs


class ModeSearch(NamedTuple):
    modes: tuple[Place, ...]  # heaviest first; none if the mass is in a funnel, at a kink or on a wall
    heaviest: Place  # the first mode, or else the best place that a climb passed


class Frame(NamedTuple):
    """position = centre + scale * standard position."""

    centre: np.ndarray
    scale: np.ndarray


def framed(problem: Problem, frame: Frame | None = None) -> Problem:
    """The same posterior, and the same integral, in the frame's coordinates. Every frame shares one program."""
    size = problem.starts.shape[1]
    frame = frame or Frame(np.zeros(size), np.ones(size))
    starts = (problem.starts - frame.centre) / frame.scale
    return dataclasses.replace(
        problem, log_density=_in_frame(problem.log_density), data=(problem.data, frame), starts=starts
    )


@functools.cache
def _in_frame(log_density: LogDensity) -> LogDensity:
    def standard(position: jax.Array, arguments: PyTree) -> jax.Array:
        data, (centre, scale) = arguments
        return log_density(centre + scale * position, data) + jax.numpy.log(scale).sum()

    return standard


def frame_of(modes: tuple[Place, ...]) -> Frame:
    """Centred on the first mode, and so wide that no mode has an SD above one in any direction."""
    scale = np.max([np.linalg.norm(mode.root, axis=1) for mode in modes], axis=0)
    widest = max(np.linalg.norm(mode.root / scale[:, None], 2) for mode in modes)
    return Frame(modes[0].position, scale * widest)


@serial_blas()
@np.errstate(all="ignore")
def search_modes(problem: Problem) -> ModeSearch:
    """Climb from the problem's starts, and then from all around the best mode that they reach."""
    problem, size = framed(problem), problem.starts.shape[1]
    values, gradients = problem.gradients(problem.starts)
    if not len(starts := problem.starts[np.isfinite(values)]):
        raise FloatingPointError("The log-density is not finite at any starting point.")
    if size > _MOST:
        best = values.argmax()
        sds = np.minimum(1 / np.abs(gradients[best]), np.maximum(1.0, np.abs(problem.starts[best])))
        return ModeSearch((), Place(problem.starts[best], values[best], sds))
    count = int(np.clip(2e6 / (size * (problem.cost + 20 * size)), 2, 12))
    first = max(count, problem.kept_starts)
    modes, lost, funnels = _climb(problem, starts[:first], [], 150)
    if not modes and len(rest := starts[first:_FEWEST_FAILURES]):
        modes, stalled, more = _climb(problem, rest, [], 150)
        lost, funnels = lost + stalled, funnels + more
    if modes:
        modes, _, more = _climb(problem, _around(modes[0], count), modes, 30)
        funnels += more
    modes = [mode for mode in modes if mode.log_mass > modes[0].log_mass - _DEPTH]
    if len(modes) == 1 and any(place.log_mass > modes[0].log_mass - 3 for place in funnels):
        return ModeSearch((), modes[0])
    return ModeSearch(tuple(modes), modes[0] if modes else max(lost + funnels, key=lambda place: place.log_mass))


def _around(mode: Place, count: int) -> np.ndarray:
    """The mode's mirror image, and opposite pairs of points: some SDs away, or as far as the mode is from zero."""
    rng, size = np.random.default_rng(0), len(mode.position)
    signs = rng.standard_normal((count // 2, size))
    signs /= np.sqrt((signs**2).mean(axis=1, keepdims=True))
    reach = np.maximum(1.0, np.abs(mode.position))
    moves = [
        (k + 1) / 2 * reach * sign if k % 2 else _SPREADS[k // 2] * mode.root @ sign for k, sign in enumerate(signs)
    ]
    return np.vstack([-mode.position, mode.position + moves, mode.position - moves])


def _climb(
    problem: Problem, starts: np.ndarray, modes: list[Place], limit: int
) -> tuple[list[Place], list[Place], list[Place]]:
    """The modes, with those known before; and the best place of each climb that stalled, or that fell into a funnel.

    In a funnel the density rises without end, while the widths and the mass shrink.
    """
    modes, points = list(modes), np.array(starts, dtype=float)
    radii = np.maximum(1.0, np.abs(points) / 4)
    widths, at_best, best, funnels = radii.copy(), radii.copy(), dict[int, Place](), []
    active = np.arange(len(points))
    for _ in range(limit):
        values, gradients, curvatures = _curvatures(problem, points[active], widths[active])
        sound = np.isfinite(values) & np.isfinite(curvatures).all(axis=(1, 2))
        active, values, gradients, curvatures = (part[sound] for part in (active, values, gradients, curvatures))
        before = widths[active]
        widths[active] = np.minimum(np.abs(np.einsum("kii->ki", curvatures)) ** -0.5, 30 * before)
        steady = np.abs(np.log(widths[active] / before)).max(axis=1) < 1
        roots, log_volumes, peaked = _damped(curvatures, np.abs(gradients) / radii[active], widths[active])
        pulls = np.einsum("kij,ki->kj", roots, gradients)
        steps, gains = np.einsum("kij,kj->ki", roots, pulls), (pulls**2).sum(axis=1)
        masses = values + log_volumes
        free = (np.abs(steps) < 0.1 * radii[active]).all(axis=1)  # the damping is not what keeps the step short
        topped, going = peaked & steady & free & (gains < 1e-4), (radii[active] > 1e-7 * widths[active]).any(axis=1)
        known = peaked & _near(modes, points[active] + steps)
        for i, k in enumerate(active):
            if k not in best or masses[i] > best[k].log_mass:
                best[k], at_best[k] = Place(points[k].copy(), masses[i], roots[i]), widths[k]
            if known[i]:
                del best[k]
            elif topped[i]:
                modes.append(Place(points[k].copy(), masses[i], roots[i]))
                known |= peaked & _near(modes[-1:], points[active] + steps)
                del best[k]
            elif masses[i] < best[k].log_mass - 5 and np.any(widths[k] < 1e-3 * at_best[k]):
                funnels.append(best.pop(k))
            going[i] &= k in best
        active, values, steps = active[going], values[going], steps[going]
        if not len(active):
            break
        trials = points[active, None] + _STEPS[:, None] * steps[:, None]
        heights = problem.gradients(trials.reshape(-1, points.shape[1]))[0].reshape(len(active), -1)
        multiples = np.where(heights.max(axis=1) >= values, _STEPS[heights.argmax(axis=1)], 0.0)[:, None]
        points[active] += multiples * steps
        grown = np.maximum(radii[active], 2 * multiples * np.abs(steps))
        radii[active] = np.where(multiples >= 1, grown, radii[active] * np.maximum(multiples, 0.01) ** 0.5)
    return sorted(modes, key=lambda mode: -mode.log_mass), list(best.values()), funnels


def _curvatures(problem: Problem, points: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values, gradients and negative Hessians, from differences over a small share of each coordinate's width."""
    count, size = points.shape
    steps = (points + np.maximum(1e-6 * widths, 1e-11 * np.abs(points))) - points
    shifted = points[:, None] + np.eye(size + 1, size, -1) * steps[:, None]
    values, gradients = problem.gradients(shifted.reshape(-1, size))
    gradients = gradients.reshape(count, size + 1, size)
    slopes = (gradients[:, :1] - gradients[:, 1:]) / steps[:, :, None]
    return values[:: size + 1], gradients[:, 0], (slopes + slopes.swapaxes(1, 2)) / 2


def _damped(curvatures: np.ndarray, damping: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, ...]:
    """Roots of the inverses of the damped curvatures, their log determinants, and which curvatures are positive.

    The work is done in units that give the diagonal ones, and a negative eigenvalue is replaced by its size.
    """
    units, size = (widths**-2 + damping) ** -0.5, widths.shape[1]
    matrices = (curvatures + damping[:, None] * np.eye(size)) * units[:, None] * units[:, :, None]
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices, posinf=0.0, neginf=0.0))
    sds = np.maximum(np.abs(values), 1e-10) ** -0.5
    return units[:, :, None] * vectors * sds[:, None], np.log(units * sds).sum(axis=1), values[:, 0] > 1e-10


def _near(modes: list[Place], points: np.ndarray) -> np.ndarray:
    """Whether each point is within an SD of any of the modes."""
    gaps = [np.linalg.solve(mode.root, (points - mode.position).T) for mode in modes]
    return (np.square(gaps).reshape(len(modes), *points.shape[::-1]).sum(axis=1) < 1).any(axis=0)
