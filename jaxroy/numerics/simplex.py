"""Least squares over weights that are not negative and sum to one."""

import numpy as np

_MOST_STEPS, _SETTLED = 300, 1e-10


def simplex_weights(columns: np.ndarray, target: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """The w that minimises |columns @ w - target|^2 + penalties @ w^2.

    Newton's method runs on the dual, whose size is that of the target, so any number of weights costs one pass each.
    """
    scale = np.sqrt(max(np.mean(columns**2), penalties.min()))
    a, b = np.vstack([columns / scale, np.ones(len(penalties))]), np.append(target / scale, 1.0)
    penalties, slack = penalties / scale**2, np.append(np.ones(len(target)), 0.0)

    def at(dual: np.ndarray) -> tuple[np.ndarray, float]:
        weights = np.maximum(dual @ a, 0) / penalties
        return weights, b @ dual - (slack @ dual**2 + penalties @ weights**2) / 2

    dual = (1 - slack) / (1 / penalties).sum()
    weights, value = at(dual)
    for _ in range(_MOST_STEPS):
        if np.abs(gradient := b - slack * dual - a @ weights).max() < _SETTLED:
            break
        active = a[:, weights > 0]
        curvature = (active / penalties[weights > 0]) @ active.T + np.diag(np.maximum(slack, 1e-9))
        step = np.linalg.solve(curvature, gradient)
        while (found := at(dual + step))[1] < value - 1e-14 * abs(value):
            step /= 2
        dual, (weights, value) = dual + step, found
    return weights / weights.sum()
