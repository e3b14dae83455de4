"""One linear combination of a weighted ridge regression's coefficients, for many outcomes at once."""

from typing import NamedTuple

import numpy as np

from jaxroy.moments.few_clusters import leverage
from jaxroy.numerics.indicators import by_cluster
from jaxroy.runtime.row_blocks import cross_products, stack_of_blocks, sum_of_blocks, times

_PLENTY = 2000  # effective clusters, beyond which none has leverage to speak of


class Combination(NamedTuple):
    coefficients: np.ndarray  # columns by outcomes
    loadings: np.ndarray  # by row: the combination is `loadings @ outcomes`
    residuals: np.ndarray  # rows by outcomes
    influence: np.ndarray  # clusters by outcomes, corrected for their leverage
    unseen: np.ndarray  # the covariance that no cluster shows: the prior's, and that of what one cluster determines
    df: float  # of the first outcome's variance


def combination(
    design: np.ndarray,
    outcomes: np.ndarray,
    weights: np.ndarray,
    clusters: np.ndarray,
    count: int,
    precision: np.ndarray,
    direction: np.ndarray,
) -> Combination:
    """Of `direction @ coefficients`. `precision` is each column's prior one, in units of the residuals' variance."""
    prior = np.diag(precision)
    inverse = np.linalg.inv(cross_products(design, weights) + prior)
    response = inverse @ direction
    products = sum_of_blocks(lambda rows: design[rows].T @ (outcomes[rows] * weights[rows, None]), len(design))
    coefficients, loadings = inverse @ products, weights * (design @ response)
    residuals = stack_of_blocks(lambda rows: outcomes[rows] - times(design[rows], coefficients), len(design))
    covariance = cross_products(residuals, weights) / weights.sum()
    unseen, totals = response @ prior @ response, np.bincount(clusters, weights)
    if (effective := totals.sum() ** 2 / (totals @ totals)) > _PLENTY:
        influence = by_cluster(residuals, loadings, clusters, count)
        return Combination(coefficients, loadings, residuals, influence, unseen * covariance, effective)
    used, codes = np.unique(clusters, return_inverse=True)
    found, influence, df = leverage(design, codes, weights, prior), np.zeros((count, outcomes.shape[1])), effective
    for place, residual in enumerate(residuals.T):
        corrected = found.correct(by_cluster(design, weights * residual, codes, len(used)))
        influence[used, place] = corrected @ response
        if place == 0:
            excess = found.excess(response, corrected) / max(covariance[0, 0], 1e-300)
            df = found.degrees_of_freedom(response, excess)
    unseen += response @ found.unseen() @ response
    return Combination(coefficients, loadings, residuals, influence, unseen * covariance, df)
