"""The search for every mode: multistart BFGS, with all the climbs in one batch."""

import dataclasses

import numpy as np

from jaxroy.mcmc.problem import Mode, Problem
from jaxroy.runtime.threads import serial_blas

MANY = 80  # with more parameters than this, Hessians are dear
_STEPS = np.array([1.0, 0.3, 2.0])  # multiples of the quasi-Newton step, all tried in one batch
LONGEST = 1.0  # no coordinate moves further in one step, so that a climb stays in its own basin
FLATTEST = 0.05  # the least curvature that a normal approximation takes
SAME = 0.1  # a squared distance in SDs, within which two climbs have found one mode


@serial_blas()
def find_modes(problem: Problem) -> tuple[Mode, ...]:
    """The distinct local maxima reached from the problem's starts, heaviest first."""
    starts, coarse = np.atleast_2d(problem.starts), None
    if problem.coarse is not None:
        starts = _climb(coarse := dataclasses.replace(problem, data=problem.coarse), starts)
    points = _climb(problem, starts, coarse)
    values, _, curvatures = problem.curvatures(points)
    covariances = positive_inverse(curvatures)
    masses = values + np.linalg.slogdet(covariances)[1] / 2
    peaked = np.linalg.eigvalsh(curvatures)[:, 0] > 0
    peaked[values.argmax()] = True
    order = [i for i in np.argsort(-masses) if peaked[i] and masses[i] > masses[peaked].max() - problem.depth]
    weights = np.exp(masses[order] - masses[order[0]])
    return tuple(
        Mode(points[i], float(values[i]), covariances[i], float(weight))
        for i, weight in zip(order, weights / weights.sum(), strict=True)
    )


def positive_inverse(curvatures: np.ndarray, floor: float = FLATTEST) -> np.ndarray:
    """Inverses of symmetric matrices, with each eigenvalue replaced by its size, and by at least `floor`."""
    try:
        np.linalg.cholesky(curvatures - floor * np.eye(curvatures.shape[-1]))
        return np.linalg.inv(curvatures)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(curvatures)
        return (vectors / np.maximum(np.abs(values), floor)[..., None, :]) @ vectors.swapaxes(-1, -2)


def nearest_mode(modes: tuple[Mode, ...], points: np.ndarray) -> np.ndarray:
    """For each point, the mode whose weighted normal approximation is highest there."""
    if len(modes) == 1:
        return np.zeros(len(points), dtype=int)
    heights = [mode.log_density - _distance(points - mode.position, mode.covariance) / 2 for mode in modes]
    return np.argmax(heights, axis=0)


def draw_near_modes(modes: tuple[Mode, ...], count: int, rng: np.random.Generator) -> np.ndarray:
    """Starting points. Every mode with 1% of the mass gets one, so that R-hat shows when chains cannot cross."""
    serious = [mode for mode in modes if mode.weight >= 0.01]
    chosen = [serious[i] if i < len(serious) else serious[0] for i in range(count)]
    noise = rng.standard_normal((count, len(modes[0].position)))
    moves = np.stack([np.linalg.cholesky(mode.covariance) @ row for mode, row in zip(chosen, noise, strict=True)])
    return np.stack([mode.position for mode in chosen]) + np.clip(moves, -LONGEST, LONGEST)


def _distance(gaps: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.einsum("ji,ij->i", np.linalg.solve(covariance, gaps.T), gaps)


def _climb(problem: Problem, starts: np.ndarray, coarse: Problem | None = None) -> np.ndarray:
    """The distinct ends of BFGS climbs, whose curvature is measured afresh from time to time: first on `coarse`."""
    points = np.array(starts, dtype=float)
    for turn in range(20):
        values, gradients, curvatures = problem.curvatures(points) if turn else _setting_out(problem, points, coarse)
        if not np.isfinite(values).any():
            raise FloatingPointError("The log-density is not finite at any starting point.")
        inverses = positive_inverse(curvatures).repeat(len(points) // len(curvatures), axis=0)
        before = values.copy()
        settled = _quasi_newton(problem, points, values, gradients, inverses)
        distinct = _distinct(points, values, inverses)
        points = points[distinct]
        if np.all(settled[distinct] | (values[distinct] - before[distinct] < 1e-3)):
            break
    return points


def _setting_out(
    problem: Problem, starts: np.ndarray, coarse: Problem | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `problem.curvatures`, but cheaper: of the coarse data, and with many parameters only the best start's."""
    many = starts.shape[1] > MANY
    if coarse is None and not many:
        return problem.curvatures(starts)
    values, gradients = problem.gradients(starts)
    return values, gradients, (coarse or problem).curvatures(starts[[values.argmax()]] if many else starts)[2]


def _quasi_newton(
    problem: Problem, points: np.ndarray, values: np.ndarray, gradients: np.ndarray, inverses: np.ndarray
) -> np.ndarray:
    """Improve all the arguments in place, and return which climbs have reached their top."""
    reach = np.ones(len(points))
    steps = _STEPS if len(_STEPS) * len(points) <= problem.batch or problem.cost < 1e4 else _STEPS[:2]
    for _ in range(30):
        directions = np.einsum("kij,kj->ki", inverses, gradients)
        settled = np.einsum("ki,ki->k", directions, gradients) < 1e-4
        active = np.flatnonzero(~settled & (reach > 1e-6))
        if not len(active):
            break
        shrink = reach[active] / np.maximum(1.0, np.abs(directions[active]).max(axis=1) / LONGEST)
        trials = points[active, None] + (shrink[:, None] * steps)[..., None] * directions[active, None]
        heights, slopes = problem.gradients(trials.reshape(-1, points.shape[1]))
        heights, slopes = heights.reshape(trials.shape[:2]), slopes.reshape(trials.shape)
        for k, trial, height, slope in zip(active, trials, heights, slopes, strict=True):
            best = height.argmax()
            if height[best] <= values[k]:
                reach[k] /= 10
                continue
            inverses[k] = _bfgs_update(inverses[k], trial[best] - points[k], gradients[k] - slope[best])
            points[k], values[k], gradients[k], reach[k] = trial[best], height[best], slope[best], min(1, 3 * reach[k])
    return settled


def _bfgs_update(inverse: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    bend = move @ change
    if bend <= 1e-10 * np.linalg.norm(move) * np.linalg.norm(change):
        return inverse
    image = inverse @ change
    other = ((1 + change @ image / bend) * move / 2 - image) / bend
    return inverse + np.column_stack([move, other]) @ np.stack([other, move])


def _distinct(points: np.ndarray, values: np.ndarray, inverses: np.ndarray) -> list[int]:
    """The highest of each group of points that lie within a fraction of a standard deviation of each other."""
    kept: list[int] = []
    for k in np.argsort(-values):
        if np.isfinite(values[k]) and not (kept and _distance(points[kept] - points[k], inverses[k]).min() < SAME):
            kept.append(int(k))
    return kept
