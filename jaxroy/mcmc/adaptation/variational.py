"""A normal fitted to the bulk of a posterior, which in many dimensions lies several SDs from the mode.

The best normal, by the variational bound, has a mean gradient of zero, and the mean curvature as its precision (Opper
and Archambeau, 2009). Each step solves the first on a few draws, and takes the curvature at the new centre.
"""

import numpy as np

from jaxroy.mcmc.adaptation.modes import positive_inverse
from jaxroy.mcmc.problem import Mode, Problem

_PAIRS, _MOST_STEPS = 64, 5
_SETTLED = 0.15  # a squared step, in SDs


def recentred(problem: Problem, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance with the highest bound, starting from Laplace's."""
    noise = np.random.default_rng(0).standard_normal((_PAIRS, len(mode.position)))
    mean, covariance, highest = mode.position, mode.covariance, -np.inf
    best = mean, covariance
    for _ in range(_MOST_STEPS):
        root = np.linalg.cholesky(covariance)
        moves = noise @ root.T
        values, gradients = problem.gradients(np.vstack([mean + moves, mean - moves]))
        if (bound := values.mean() + np.log(np.diag(root)).sum()) <= highest:
            break
        pull = gradients.mean(axis=0)
        highest, best, mean = bound, (mean, covariance), mean + covariance @ pull
        if pull @ covariance @ pull < _SETTLED:
            return mean, covariance
        covariance = positive_inverse(problem.curvatures(mean[None])[2])[0]
    return best
