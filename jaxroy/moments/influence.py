"""Estimates with each cluster's influence on them, found once. Their draws are then one matrix product."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxroy.data.survey import Survey
from jaxroy.moments.equations import BLOCK, Moments, Ridge, jacobian, solve, take
from jaxroy.moments.few_clusters import leverage_of_scores, t_scales
from jaxroy.numerics.arrays import PyTree
from jaxroy.numerics.indicators import by_cluster
from jaxroy.numerics.symmetric import covariance_factor
from jaxroy.runtime.row_blocks import slices, sum_of_blocks

Targets = Callable[[np.ndarray], np.ndarray]  # from a batch of parameters to a batch of the main effects
_STEP = 1e-3  # of a difference, in SDs


class Influence(NamedTuple):
    """An estimate's error is, to first order, the sum of its clusters' influences."""

    estimate: np.ndarray
    corrected: np.ndarray  # clusters by parameters, corrected for their leverage; or any matrix of the same F'F
    df: float | np.ndarray  # of the variance; one for all, or one a parameter
    unseen: np.ndarray  # the covariance that no cluster shows, as of what one cluster alone determines
    from_prior: np.ndarray | float = 0.0  # and the covariance that a ridge adds
    raw: np.ndarray | None = None  # before the correction, if `corrected` has a row for each cluster

    @property
    def covariance(self) -> np.ndarray:
        return self.corrected.T @ self.corrected + self.unseen + self.from_prior

    def without_rows(self) -> "Influence":
        """Which gives the same draws."""
        return Influence(self.estimate, np.zeros((0, len(self.estimate))), self.df, self.covariance)


def linear_draws(influence: Influence, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws by parameters: the bootstrap's limit, a normal law, with a t's tails for the noise in its variance."""
    moves = balanced_normals(count, len(influence.estimate), rng) @ covariance_factor(influence.covariance)
    return influence.estimate + t_scales(influence.df, count, rng).reshape(count, -1) * moves


def balanced_normals(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Less their mean, so that the draws' mean is the estimate, with next to no Monte Carlo error."""
    normals = rng.standard_normal((count, size))
    return normals if count < 2 else (normals - normals.mean(axis=0)) * np.sqrt(count / (count - 1))


def linearise(
    moments: Moments,
    data: PyTree,
    survey: Survey,
    start: np.ndarray,
    ridge: Ridge | None = None,
    targets: Targets | None = None,
    each_df: bool = False,
) -> Influence:
    """Solve the equations, and find each cluster's influence. `survey` is of the data's observations.

    The degrees of freedom are the least of those of the `targets`, or else of the parameters; or with `each_df`, all.
    """
    ridge, weights = ridge or Ridge.flat(len(start)), survey.weights
    estimate = np.asarray(solve(moments, weights, data, ridge, start))
    slopes = jacobian(moments, estimate, weights, data)
    response = np.linalg.inv(ridge.precision - slopes)  # of the parameters to a score
    prior, centre = np.asarray(ridge.precision), np.asarray(ridge.pull(estimate)) / weights.sum()
    from_prior = response @ prior @ response.T

    def scores_of(rows: slice) -> np.ndarray:
        """With a mean of zero, which the prior's pull would spoil."""
        return np.asarray(moments.equations(estimate, take(data, rows))) + centre

    def meat(rows: slice) -> np.ndarray:
        weighted = scores_of(rows) * weights[rows, None]
        return weighted.T @ weighted

    if survey.clusters is None and len(weights) > BLOCK:  # no row has leverage to speak of
        factor = covariance_factor(sum_of_blocks(meat, len(weights))) @ response.T
        return Influence(estimate, factor, 1 / float((survey.shares**2).sum()), 0 * prior, from_prior)

    clusters = np.arange(len(weights)) if survey.clusters is None else survey.clusters
    scores = np.zeros((clusters.max() + 1, len(estimate)))
    for rows in slices(len(weights), BLOCK):
        scores += by_cluster(scores_of(rows), weights[rows], clusters[rows], len(scores))
    every = -(-len(weights) // BLOCK)  # one block's worth of rows suffices to measure leverage
    some = slice(None, None, every)
    found = leverage_of_scores(scores_of(some) * np.sqrt(every), clusters[some], weights[some], prior, len(scores))
    corrected = found.correct(scores)
    unseen = response @ found.unseen() @ response.T
    influence = Influence(estimate, corrected @ response.T, np.inf, unseen, from_prior, scores @ response.T)
    directions = _gradients(targets, influence) @ response
    df = [found.degrees_of_freedom(way, found.excess(way, corrected)) for way in directions if way.any()]
    return influence._replace(df=np.array(df) if each_df else min(df, default=len(scores) - 1.0))


def _gradients(targets: Targets | None, influence: Influence) -> np.ndarray:
    """Targets by parameters."""
    if targets is None:
        return np.eye(len(influence.estimate))
    steps = _STEP * np.sqrt(np.maximum(np.diag(influence.covariance), 1e-20))
    values = np.asarray(targets(influence.estimate + np.vstack([0 * steps, np.diag(steps)]))).reshape(
        len(steps) + 1, -1
    )
    return np.nan_to_num((values[1:] - values[0]).T / steps)
