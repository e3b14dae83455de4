"""The sandwich covariance at a mode, with a small-sample correction.

Everything is in coordinates z that make the posterior's curvature the identity, so the sandwich is its meat alone:

    M = sum_g d_g d_g' + P,    d_g = (I - L_g)^-1/2 s_g.

s_g is the gradient of cluster g's weighted log-likelihood, and L_g its leverage: its share of the information. The
factor undoes the mode's pull towards that cluster (CR2; Bell and McCaffrey, 2002). P is the prior's curvature, so where
the data say nothing, M is I. Information is measured by the outer products of the observations' scores, since in a
weakly identified direction a cluster's Hessian is mostly noise.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxroy.inference.robust.terms import Terms
from jaxroy.mcmc.adaptation.modes import Mode
from jaxroy.models.spec import Model, Spread
from jaxroy.runtime.batching import map_draws

STEP = 0.01  # of a difference, in posterior SDs
DRAWS_A_COORDINATE = 20  # for their covariance to be of use
_OUTLYING = 4.0  # a squared score counts towards the information up to this many times the mean
_SLIGHT_LEVERAGE, _MOST_LEVERAGE = 0.1, 0.9
_UNSEEN = 0.1  # scores that show less than this share of the curvature are not believed
_LEAST_MEAT = 0.25  # in any direction, when there are no more clusters than parameters


class Sandwich(NamedTuple):
    meat: np.ndarray
    prior: np.ndarray  # P
    spreads: dict[str, Spread]  # by key effect
    df: float  # the least of theirs


def sandwich(terms: Terms, centre: np.ndarray, root: np.ndarray) -> Sandwich:
    """At the mode `centre`, where a position is centre + root @ z."""
    size, moves = len(centre), STEP * root.T
    rows, curvature = _scores(terms, centre, moves), _prior_curvature(terms, centre, moves)
    prior = matrix_function(curvature, lambda values: np.clip(values, 0, 1))
    # Where the prior is convex the data's curvature exceeds I, and scores that match it must still give M = I.
    rows = rows @ matrix_function(curvature, lambda values: (1 - np.minimum(values, 0)) ** -0.5)
    members = csr_array((np.ones(terms.count), (terms.clusters, np.arange(terms.count))))
    scores = members.multiply(terms.weights) @ rows
    rows *= np.sqrt(terms.weights)[:, None]
    # Some curvature leaves no trace in the scores: that of a dummy for one row, or of a censoring threshold.
    unseen = matrix_function(rows.T @ rows + prior, lambda values: np.maximum(1 - values / _UNSEEN, 0))

    lengths = np.einsum("ij,ij->i", rows, rows) / terms.weights
    rows /= np.sqrt(np.maximum(lengths / (_OUTLYING * np.average(lengths, weights=terms.weights)), 1))[:, None]
    scale = np.linalg.cholesky(rows.T @ rows + prior + unseen)
    inverse = np.linalg.inv(scale)
    rows = rows @ inverse.T  # their outer products now sum to the leverages
    typical = terms.totals(terms.weights) / terms.totals(np.ones(terms.count))  # a weight raises a score's variance
    steps, own = _corrected(scores @ inverse.T, rows, members, typical)
    steps = steps @ scale.T

    meat = steps.T @ steps + scale @ own @ scale.T + unseen + prior
    meat = matrix_function(meat, lambda values: np.maximum(values, _LEAST_MEAT * min(size / len(steps), 1.0)))

    def spread(direction: np.ndarray) -> Spread:
        """With Satterthwaite's degrees of freedom, from the variances that the clusters' scores should have.

        What exceeds the model's variance may come from noisier rows, and grow with a cluster's information, or from a
        shock to each cluster, and grow with its square (Imbens and Kolesar, 2016). Half is put down to each.
        """
        information = members @ (rows @ (direction @ scale)) ** 2 + 1e-50
        independent = typical * information
        shocks = max(((steps @ direction) ** 2).sum() / independent.sum() - 1, 0.0) / 2
        variances = (1 + shocks) * independent / independent.sum() + shocks * information**2 / (information**2).sum()
        df = np.clip(variances.sum() ** 2 / (variances**2).sum(), 1, max(len(steps) - 1, 1))
        return Spread(float(np.sqrt(direction @ meat @ direction)), float(df))

    spreads = {name: spread(direction) for name, direction in effect_directions(terms.model, centre, root).items()}
    return Sandwich(meat, prior, spreads, min(found.df for found in spreads.values() or [spread(np.eye(size)[0])]))


def bread(mode: Mode, draws: np.ndarray) -> np.ndarray:
    """A root of the mode's covariance, cut back where a flat top makes that wider than the draws around it."""
    root = np.linalg.cholesky(mode.covariance)
    if len(draws) < DRAWS_A_COORDINATE * len(root):
        return root
    ratios = np.atleast_2d(np.cov(np.linalg.solve(root, draws.T)))
    chance = (1 - np.sqrt(1.5 * len(root) / len(draws))) ** 2  # the least ratio that so many draws give by themselves
    return root @ matrix_function(ratios, lambda values: np.sqrt(np.clip(values / chance, 0.01, 1)))


def effect_directions(model: Model, centre: np.ndarray, root: np.ndarray) -> dict[str, np.ndarray]:
    """For each key effect that varies, its unit gradient in z, where a position is centre + root @ z."""
    points = centre + STEP * np.vstack([np.zeros(len(centre)), root.T])
    effects = model.family.key_effects(model, model.family.constrain(model, points))
    slopes = {name: np.asarray(values[1:] - values[0]) for name, values in effects.items()}
    return {name: slope / size for name, slope in slopes.items() if 0 < (size := np.linalg.norm(slope)) < math.inf}


def log_prior(terms: Terms, positions: np.ndarray) -> np.ndarray:
    return map_draws(terms.model.family.log_prior, terms.padded.widen(positions), terms.padded.data, batch=512)


def matrix_function(matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The symmetric matrix with `function` of its eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T


def _scores(terms: Terms, centre: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Observations by coordinates: unweighted, and less their mean, which is the prior's pull."""
    scores = np.empty((terms.count, len(centre)))
    for places, values in terms.blocks(centre + np.vstack([moves, -moves]), np.arange(terms.count)):
        scores[places] = np.subtract(*np.split(values, 2)).T / (2 * STEP)
    scores -= terms.weights @ scores / terms.weights.sum()
    return scores


def _prior_curvature(terms: Terms, centre: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """By second differences."""
    single, (first, second) = log_prior(terms, centre + np.vstack([0 * centre, moves])), np.triu_indices(len(centre))
    found = np.empty((len(centre), len(centre)))
    for start in range(0, len(first), 4096):
        i, j = first[start : start + 4096], second[start : start + 4096]
        bends = single[1 + i] + single[1 + j] - single[0] - log_prior(terms, centre + moves[i] + moves[j])
        found[i, j] = found[j, i] = bends / STEP**2
    return np.nan_to_num(found)


def _corrected(
    scores: np.ndarray, rows: np.ndarray, members: csr_array, typical: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each d_g, to first order where the leverage is slight; and the variance that they cannot show.

    What one cluster alone determines, such as its own dummy, leaves no score to inflate. It keeps the model's variance.
    """
    along = np.einsum("ij,ij->i", rows, members.T @ scores)
    steps, own = scores + members.multiply(along / 2) @ rows, np.zeros((rows.shape[1],) * 2)
    for g in np.flatnonzero(members @ np.einsum("ij,ij->i", rows, rows) > _SLIGHT_LEVERAGE):
        _, roots, axes = np.linalg.svd(rows[members.indices[slice(*members.indptr[g : g + 2])]], full_matrices=False)
        leverages = roots**2
        steps[g] = scores[g] + ((1 - np.minimum(leverages, _MOST_LEVERAGE)) ** -0.5 - 1) * (axes @ scores[g]) @ axes
        if leverages[0] > _MOST_LEVERAGE:
            own += typical[g] * (axes.T * np.maximum(1 - (1 - leverages) / (1 - _MOST_LEVERAGE), 0)) @ axes
    return steps, own
