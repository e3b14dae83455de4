"""Quick estimates in NumPy, which scale the default priors and start the samplers."""

import numpy as np
from scipy.special import ndtri

from jaxroy.models.parts.linear import least_squares, spans_constant
from jaxroy.models.parts.weights import weighted_sd
from jaxroy.models.tobit.parameters import Observations, Parameters, unit_sums
from jaxroy.numerics.arrays import Array
from jaxroy.numerics.truncated_normal import inverse_mills_ratio

_SMALLEST = 1e-6  # of a scale, as a share of the outcome's


def latent_moments(y: np.ndarray, below: np.ndarray, above: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The mean and SD of the latent outcome. `y` holds a censored row's limit; its own SD may be far too small a scale.

    Under one lower limit they match the share censored and the mean excess over it; otherwise, maximum likelihood.
    """
    centre, scale = float(np.average(y, weights=weights)), weighted_sd(y, weights)
    if not (censored := below | above).any():
        return centre, scale
    if above.any() or y[below].max() > y.min() + _SMALLEST * scale:
        rows = Observations((y - centre) / scale, censored, np.ones((len(y), 1)), above=above)
        (mean,), sd, _ = _pooled_tobit(rows, 0.0, weights)
        return centre + scale * mean, scale * sd
    index, excess = ndtri(1 - np.average(below, weights=weights)), y[~below] - y[below][0]
    sd = np.average(excess, weights=weights[~below]) / (index + inverse_mills_ratio(index))
    return float(y[below][0] + sd * index), float(max(sd, weighted_sd(excess, weights[~below])))


def estimate(rows: Observations, r: Array | None, threshold: float, weights: np.ndarray) -> tuple[Parameters, float]:
    """Parameters in which r'delta is the unit effects' mean; and the slope of the log-likelihood in the threshold."""
    beta, sigma, rate = _pooled_tobit(rows, threshold, weights)
    p, seen = Parameters(beta, np.asarray(sigma), np.asarray(threshold)), ~rows.censored
    if rows.w is None:
        if rows.unit is not None:
            within, omega = _split_sd(sigma, within_sd(rows.x[seen], rows.y[seen], rows.unit[seen], weights[seen]))
            p = p._replace(sigma=within, omega=omega)
        return p, rate
    design = rows.f if r is None else np.hstack([rows.f, r[rows.unit]])
    coefficients, squares, df = least_squares(design, rows.w, weights)
    total = max(np.sqrt(squares / df) if df else 1.0, _SMALLEST)
    beta_aux, delta = np.split(coefficients, [rows.f.shape[1]])
    p = p._replace(beta_aux=beta_aux, sigma_aux=np.asarray(total), rho=np.zeros(()))
    if rows.unit is not None:
        within, omega = _split_sd(total, within_sd(rows.f, rows.w, rows.unit, weights))
        p = p._replace(sigma_aux=within, omega=omega)
    if r is not None:
        lift = (r @ delta).max() + p.omega if spans_constant(np.asarray(rows.f)) else 0.0  # the frontier goes on top
        p = p._replace(beta_aux=beta_aux + lift * rows.f.mean(axis=0), delta=delta - lift * r.mean(axis=0))
    return p, rate


def within_sd(design: Array, outcome: Array, unit: Array, weights: Array | None = None) -> float | None:
    """The residual SD with a fixed effect for each unit, or None if too few rows repeat a unit."""
    _, unit, counts = np.unique(unit, return_inverse=True, return_counts=True)
    both = np.column_stack([outcome, design])
    both -= (unit_sums(both, unit) / counts[:, None])[unit]
    _, squares, df = least_squares(both[:, 1:], both[:, 0], weights)
    return float(np.sqrt(squares / (df - len(counts)))) if df - len(counts) >= 5 else None


def _split_sd(total: float, within: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The SDs of the error and of the unit effect, both kept away from zero."""
    within = max(min(within or total, 0.95 * total), _SMALLEST)
    return np.asarray(within), np.sqrt(max(total**2 - within**2, 0.1 * within**2))


def _pooled_tobit(rows: Observations, threshold: float, weights: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Newton's method in Olsen's (beta / sigma, 1 / sigma), where the likelihood is concave.

    A slight penalty keeps the estimates finite under separation or a perfect fit.
    """
    matrix = np.column_stack([-rows.x, rows.y + threshold * rows.below])
    matrix[rows.censored & ~rows.below] *= -1
    beyond, seen = matrix[rows.censored], (matrix * np.sqrt(weights)[:, None])[~rows.censored]
    own, count = weights[rows.censored], weights[~rows.censored].sum()
    fixed = seen.T @ seen + 1e-8 * np.eye(matrix.shape[1])
    fixed[:-1, :-1] += 0.01 * np.eye(rows.x.shape[1]) * (np.linalg.eigvalsh(fixed[:-1, :-1])[0] < 1e-6)
    last = np.eye(matrix.shape[1])[-1]
    point = last.copy()
    for _ in range(60):
        index = beyond @ point
        ratio = inverse_mills_ratio(index)
        gradient = beyond.T @ (own * ratio) - fixed @ point + count / point[-1] * last
        curvature = (beyond.T * (own * np.clip(ratio * (ratio + index), 0, 1))) @ beyond + fixed
        step = np.linalg.solve(curvature + np.diag(count / point[-1] ** 2 * last), gradient)
        point += step * min(1.0, 0.5 * point[-1] / max(-step[-1], 1e-300))
        if step @ gradient < 1e-8:
            break
    return point[:-1] / point[-1], float(1 / point[-1]), float((own * ratio) @ rows.below[rows.censored] * point[-1])
