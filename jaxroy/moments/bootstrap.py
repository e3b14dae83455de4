"""The Bayesian bootstrap (Rubin, 1981): a draw gives each cluster an exponential weight, and solves again.

Its spread is that of the raw influences, which is too small when clusters are few. So the same weights also multiply
what the correction adds to each influence.
"""

import functools
from collections.abc import Callable

import numpy as np

from jaxroy.data.survey import Survey
from jaxroy.moments.backend import batch_size, batched
from jaxroy.moments.equations import Moments, Ridge, solve
from jaxroy.moments.few_clusters import t_scales
from jaxroy.moments.influence import Influence, linear_draws
from jaxroy.numerics.arrays import Array, PyTree
from jaxroy.numerics.symmetric import covariance_factor


def bootstrap_draws(
    moments: Moments,
    data: PyTree,
    survey: Survey,
    influence: Influence,
    count: int,
    rng: np.random.Generator,
    ridge: Ridge | None = None,
) -> np.ndarray:
    """Draws by parameters, about the `influence` that `linearise` found for the same equations, data and ridge.

    They keep the skew of equations that are not linear. On a large table there is none to keep.
    """
    if influence.raw is None:
        return linear_draws(influence, count, rng)
    estimate, (groups, size) = influence.estimate, influence.raw.shape
    ridge = ridge or Ridge.flat(size)
    clusters = np.arange(groups) if survey.clusters is None else survey.clusters
    prior_factor = covariance_factor(np.linalg.pinv(np.asarray(ridge.precision), hermitian=True))
    unit = np.sqrt((groups + 1) / (groups - 1))  # weights with a fixed sum vary a little less than exponential ones
    batch, moves = batch_size(len(clusters), count), []
    with batched(solver(moments), (data, survey.weights, clusters, ridge.precision, estimate)) as solved:
        for _ in range(0, count, batch):
            multipliers = rng.standard_exponential((batch, groups))
            multipliers /= multipliers.mean(axis=1, keepdims=True)
            means = ridge.mean + rng.standard_normal((batch, size)) @ prior_factor
            added = (multipliers - 1) @ (unit * influence.corrected - influence.raw)
            moves.append(solved(multipliers, means) - estimate + added)
    unseen = rng.standard_normal((count, size)) @ covariance_factor(influence.unseen)
    return estimate + t_scales(influence.df, count, rng).reshape(count, -1) * (np.vstack(moves)[:count] + unseen)


@functools.cache
def solver(moments: Moments) -> Callable[[PyTree, Array, Array], Array]:
    """From the data and a batch of the clusters' weights and the prior's means, to a batch of parameters."""

    def solved(shared: PyTree, multipliers: Array, means: Array) -> Array:
        data, weights, clusters, precision, start = shared
        return solve(moments, weights * multipliers[..., clusters], data, Ridge(means, precision), start)

    return solved
