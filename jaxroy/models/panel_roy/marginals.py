"""The distribution of a potential outcome in one period, over the sample's covariates: its quantiles and density.

Given a draw it is a mixture of normals: over the rows, with mean x'beta and variance w'Dw + sigma^2 / lambda, and over
lambda. To keep the cost from growing with the rows, like rows are merged into one normal with their mean and variance.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtr, softmax

from jaxroy.models.averages import mixture_quantiles
from jaxroy.models.panel_roy.parameters import Values
from jaxroy.models.parts.errors import ErrorLaw, Normal
from jaxroy.models.parts.weights import covariance_root, equal_groups, graded_groups, spaced, weighted_mean

_EXACT_ROWS = 4096


class PeriodCovariates(NamedTuple):
    x: np.ndarray
    w: np.ndarray  # the random effects' columns
    weights: np.ndarray


def quantiles(v: Values, arm: int, period: int, rows: PeriodCovariates, levels: np.ndarray) -> np.ndarray:
    """By draw and level. They are exact at the posterior mean; the merged rows give each draw's departure from that."""
    centre = jax.tree.map(lambda part: part.mean(axis=0, keepdims=True), v)
    both = jax.tree.map(lambda *parts: np.concatenate(parts), v, centre)
    means, variances, shares = _merge(both, arm, rows, 36)
    inflation, chances = _inflations(both.law, 6)
    scale = np.sqrt(variances[..., None] + (both.sigma[:, arm, period, None] ** 2 * inflation)[:, None])
    found = mixture_quantiles(
        np.repeat(means, inflation.shape[1], axis=1), np.outer(shares, chances[-1]).ravel(), scale, Normal(), levels
    )
    return found[:-1] - found[-1] + exact_quantiles(centre, arm, period, rows, levels)


def exact_quantiles(v: Values, arm: int, period: int, rows: PeriodCovariates, levels: np.ndarray) -> np.ndarray:
    """For the first draw, by Newton's method with bisection. Beyond 4,096 rows, on an even sample of them."""
    means, variances = rows.x @ v.beta[arm][0], ((rows.w @ v.d[0]) * rows.w).sum(axis=1)
    chosen = np.argsort(means)
    shares = rows.weights[chosen] / rows.weights.sum()
    if len(chosen) > _EXACT_ROWS:
        chosen, shares = chosen[spaced(rows.weights[chosen], _EXACT_ROWS)], np.full(_EXACT_ROWS, 1 / _EXACT_ROWS)
    inflation, chances = (part[0] for part in _inflations(v.law, 32))
    means, scale = means[chosen, None], np.sqrt(variances[chosen, None] + v.sigma[0, arm, period] ** 2 * inflation)
    typical = np.median(scale[:, chances.argmax()])
    found = np.zeros(len(levels))
    for k, level in enumerate(levels):
        point, low, high = np.quantile(means, level), (means - 9 * scale).min(), (means + 9 * scale).max()
        for _ in range(100):
            e = (point - means) / scale
            excess = shares @ ndtr(e) @ chances - level
            low, high = (point, high) if excess < 0 else (low, point)
            step = excess / max(shares @ (np.exp(-(e**2) / 2) / scale) @ chances / np.sqrt(2 * np.pi), 1e-300)
            point = point - step if low <= point - step <= high else (low + high) / 2
            if abs(step) < 1e-3 * typical:
                break
        found[k] = point
    return found


def density(v: Values, arm: int, period: int, rows: PeriodCovariates) -> tuple[np.ndarray, np.ndarray]:
    """A grid over the bulk, and the density by draw and point, whose mean over the draws is the predictive density."""
    means, variances, shares = _merge(v, arm, rows, 48)
    inflation, chances = (np.broadcast_to(part, (len(means), part.shape[1])) for part in _inflations(v.law, 8))
    centre = np.mean(means @ shares)
    spread = np.sqrt(np.mean(((means - centre) ** 2 + variances) @ shares + v.sigma[:, arm, period] ** 2))
    grid = centre + 4 * spread * np.linspace(-1, 1, 81)
    heights = np.zeros((len(means), len(grid)))
    for draw, sigma in enumerate(v.sigma[:, arm, period]):
        variance = variances[draw] + sigma**2 * inflation[draw, :, None]
        kernel = np.exp(-((grid[:, None, None] - means[draw]) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        heights[draw] = kernel @ shares @ chances[draw]
    return grid, heights


def _inflations(law: ErrorLaw, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Values of 1 / lambda and their probabilities, by draw and node."""
    weights, log_chances = law.weight_rule(count, xp=np)
    return 1 / np.transpose(weights), softmax(log_chances, axis=0).T


def _merge(v: Values, arm: int, rows: PeriodCovariates, groups: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and variance of x'beta + w'b in groups of like rows, by draw and group; and the groups' shares."""
    beta, (x, w, weights) = v.beta[arm], rows
    location, spread = x @ beta.mean(axis=0), ((w @ v.d.mean(axis=0)) * w).sum(axis=1)
    layers = 3 if np.ptp(spread) > 0.1 * spread.mean() else 1
    members = [
        band[layer]
        for band in graded_groups(location, weights, groups // layers)
        for layer in equal_groups(spread[band], weights[band], layers)
    ]
    means, variances = np.zeros((2, len(beta), groups))
    for group, own in enumerate(members):
        own = own if len(own) else np.arange(1)  # an empty group has no share, but must be finite
        means[:, group] = beta @ weighted_mean(x[own], weights[own])
        variances[:, group] = ((beta @ covariance_root(x[own], weights[own]).T) ** 2).sum(axis=1)
        variances[:, group] += np.tensordot(v.d, (w[own].T * weights[own]) @ w[own]) / weights[own].sum()
    return means, variances, np.array([weights[own].sum() for own in members]) / weights.sum()
