"""A multinomial logit for the choice, and for each alternative a regression on Dubin and McFadden's (1984) terms.

    d = argmax_k (z'gamma_k + eta_k),    E[y_j | x, eta] = x'beta_j + sum_k omega_jk eta_k,

with centred Gumbel tastes eta, and a gamma of zero for the base. The omega_j need not sum to zero (Bourguignon,
Fournier and Gurgand, 2007). Given the choice of j, E[eta_j] = -log P_j, and E[eta_k] = P_k log P_k / (1 - P_k).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_softmax, softmax

from jaxroy.moments.equations import Moments

_STEP = 1e-5


class Observations(NamedTuple):
    chosen: np.ndarray  # rows by alternatives, the base first: 1 or 0
    z: np.ndarray
    x: np.ndarray
    y: np.ndarray
    precision: np.ndarray  # of y about its regression, which weighs the data against the prior


def utilities(gamma: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Rows by alternatives, from the coefficients of each but the base, end to end."""
    return np.pad(z @ gamma.reshape(-1, z.shape[1]).T, ((0, 0), (1, 0)))


def tastes(index: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """E[eta_k | d]: rows by alternatives."""
    logs = np.minimum(log_softmax(index, axis=1), -1e-12)
    return np.where(chosen > 0, -logs, -np.exp(logs) * logs / np.expm1(logs))


def taste_slopes(index: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Their slopes in the index of each alternative but the base, which come first."""
    moves = _STEP * np.eye(index.shape[1])[1:]
    return np.array([tastes(index + move, chosen) - tastes(index - move, chosen) for move in moves]) / (2 * _STEP)


def _by_alternative(factors: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return (factors[:, :, None] * columns[:, None]).reshape(len(columns), factors.shape[1] * columns.shape[1])


def _logit_scores(gamma: Any, data: Observations) -> Any:
    return _by_alternative((data.chosen - softmax(utilities(gamma, data.z), axis=1))[:, 1:], data.z)


def _logit_slopes(gamma: Any, weights: Any, data: Observations) -> Any:
    chances = softmax(utilities(gamma, data.z), axis=1)[:, 1:]
    spread = _by_alternative(chances, data.z)
    return (spread.T * weights) @ spread - block_diag(*((data.z.T * weights * own) @ data.z for own in chances.T))


LOGIT = Moments(_logit_scores, jacobian=_logit_slopes)


def _regression(parameters: np.ndarray, data: Observations) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """gamma; each alternative's beta and omega; and the columns that those multiply."""
    gamma, theta = np.split(parameters, [(data.chosen.shape[1] - 1) * data.z.shape[1]])
    theta = theta.reshape(data.chosen.shape[1], -1)
    selecting = theta.shape[1] > data.x.shape[1]
    return gamma, theta, np.hstack([data.x, tastes(utilities(gamma, data.z), data.chosen)]) if selecting else data.x


def _equations(parameters: Any, data: Observations) -> Any:
    gamma, theta, columns = _regression(parameters, data)
    residuals = data.precision * (data.y - np.vecdot(columns, data.chosen @ theta))
    return np.hstack([_logit_scores(gamma, data), _by_alternative(data.chosen * residuals[:, None], columns)])


def _jacobian(parameters: Any, weights: Any, data: Observations) -> Any:
    """Its expected value, as for two alternatives."""
    (gamma, theta, columns), width = _regression(parameters, data), data.x.shape[1]
    moves = np.zeros((len(columns), len(theta) - 1))
    if theta.shape[1] > width:
        moves = np.vecdot(taste_slopes(utilities(gamma, data.z), data.chosen), data.chosen @ theta[:, width:]).T
    own = [(rows, columns[rows].T * (weights * data.precision)[rows]) for rows in data.chosen.T > 0]
    across = np.vstack([weighted @ _by_alternative(moves[rows], data.z[rows]) for rows, weighted in own])
    within = block_diag(*(weighted @ columns[rows] for rows, weighted in own))
    return np.block([[_logit_slopes(gamma, weights, data), 0 * across.T], [-across, -within]])


TWO_STEPS = Moments(_equations, jacobian=_jacobian)
