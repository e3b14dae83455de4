"""The sandwich covariance at a mode, with a small-sample correction.

Everything is in coordinates z that make the posterior's curvature the identity, so the sandwich is its meat alone:

    M = sum_g d_g d_g' + P.

d_g is the gradient of cluster g's weighted log-likelihood, after `moments.few_clusters` has corrected it. P is the
prior's curvature, so where the data say nothing, M is I. Information is measured by the outer products of the
observations' scores, since in a weakly identified direction a cluster's Hessian is mostly noise.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxroy.data.survey import Survey
from jaxroy.inference.robust.terms import Terms
from jaxroy.mcmc.problem import Mode
from jaxroy.models.spec import Model, Spread
from jaxroy.moments.few_clusters import caps, leverage
from jaxroy.moments.influence import Influence
from jaxroy.moments.survey_designs import under_design
from jaxroy.numerics.symmetric import matrix_function
from jaxroy.runtime.batching import map_draws

STEP = 0.01  # of a difference, in posterior SDs
DRAWS_A_COORDINATE = 20  # for their covariance to be of use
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
    # Some curvature leaves no trace in the scores: that of a dummy for one row, or of a censoring threshold.
    shown = (rows.T * terms.weights) @ rows + prior
    traceless = matrix_function(shown, lambda values: np.maximum(1 - values / _UNSEEN, 0))
    capped, directions = rows * caps(rows, terms.weights), effect_directions(terms.model, centre, root)
    ways = list(directions.values()) or [np.eye(size)[0]]

    def influence_of(survey: Survey) -> Influence:
        """With the degrees of freedom of each key effect."""
        clusters = np.arange(terms.count) if survey.clusters is None else survey.clusters
        found = leverage(capped, clusters, terms.weights, prior + traceless)
        steps = found.correct(csr_array((terms.weights, (clusters, np.arange(terms.count)))) @ rows)
        df = np.array([found.degrees_of_freedom(way, found.excess(way, steps)) for way in ways])
        return Influence(np.zeros(size), steps, df if terms.survey.simple else df.min(), found.unseen())

    influence = under_design(terms.survey, influence_of)
    least, df = _LEAST_MEAT * min(size / (terms.clusters.max() + 1), 1.0), np.broadcast_to(influence.df, len(ways))
    meat = matrix_function(influence.covariance + traceless + prior, lambda values: np.maximum(values, least))
    spreads = {
        name: Spread(float(np.sqrt(way @ meat @ way)), float(own))
        for (name, way), own in zip(directions.items(), df, strict=False)
    }
    return Sandwich(meat, prior, spreads, float(df.min()))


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
    effects = model.results.key_effects(model, model.family.constrain(model, points))
    slopes = {name: np.asarray(values[1:] - values[0]) for name, values in effects.items()}
    return {name: slope / size for name, slope in slopes.items() if 0 < (size := np.linalg.norm(slope)) < math.inf}


def log_prior(terms: Terms, positions: np.ndarray) -> np.ndarray:
    return map_draws(terms.model.family.log_prior, terms.padded.widen(positions), terms.padded.data, batch=512)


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
