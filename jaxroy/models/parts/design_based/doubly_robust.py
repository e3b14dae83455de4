"""What an instrument, or a treatment that is as good as random, does to the mean of any outcome, given the covariates.

Between two groups it is a contrast of regressions weighted by the group's propensity (Słoczyński, Uysal and Wooldridge,
2022), which is right if either the regressions or the propensity is. For any other instrument it is the slope in a
partially linear regression, which is right if either the outcome's or the instrument's mean is linear in the terms.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from jaxroy.data.survey import Survey
from jaxroy.models.parts.design_based.flexible import widening
from jaxroy.models.parts.linear import least_squares
from jaxroy.moments.backend import special
from jaxroy.moments.equations import BLOCK, Moments, Ridge, jacobian, solve, take
from jaxroy.moments.influence import Influence
from jaxroy.moments.regression import combination
from jaxroy.moments.survey_designs import under_design
from jaxroy.numerics.arrays import Array
from jaxroy.numerics.indicators import by_cluster
from jaxroy.runtime.row_blocks import cross_products, joined, times

_VAGUE = 2.5**-2  # the prior precision of a standardised covariate's coefficient
_LOGIT_VARIANCE = 1.65**2  # against a probit's


class Controls(NamedTuple):
    """A constant, the covariates made orthonormal, and their added terms."""

    x: np.ndarray
    precision: np.ndarray  # of each column's prior, in units of the residual variance


def controls(covariates: np.ndarray, added: np.ndarray, weights: np.ndarray) -> Controls:
    """The added terms share one prior variance. Shrinking them biases a doubly robust contrast only at second order."""
    lines = joined(np.ones(len(covariates)), covariates)
    wide = widening(lines, added, weights)
    count = wide.width - wide.own
    precision = np.concatenate([[1e-9], np.full(wide.own - 1, _VAGUE), np.full(count, max(1, count / 2))])
    return Controls(wide.at(lines, added), precision)


class Contrasts(NamedTuple):
    """Of each outcome, in each of the populations into which the rows fall."""

    influence: Influence  # by population and, fastest, by outcome
    shares: np.ndarray  # by population
    loadings: np.ndarray  # by row: the contrast over all populations is `loadings @ outcomes`


class _Memberships(NamedTuple):
    group: Array
    x: Array


def _logit_scores(alpha: Array, data: _Memberships) -> Array:
    return (data.group - special(alpha).expit(alpha @ data.x.T))[..., None] * data.x


def _logit_slopes(alpha: Array, weights: Array, data: _Memberships) -> Array:
    chance = special(alpha).expit(alpha @ data.x.T)
    return -(data.x.T * (weights * chance * (1 - chance))[..., None, :]) @ data.x


_LOGIT = Moments(_logit_scores, jacobian=_logit_slopes)


class TwoGroups(NamedTuple):
    """The populations are group 0 and group 1."""

    group: np.ndarray
    controls: Controls
    survey: Survey
    log_odds: np.ndarray  # of being in group 1
    response: np.ndarray  # of the logit's coefficients to its score

    def standing_in(self, population: int, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The other group's rows, the weights with which they stand for this one, and which of those are not capped.

        None counts for more than the root of their number times the mean (Ionides, 2008), and the regression
        makes up the rest. The weights sum to the number of rows that they are worth.
        """
        rows = np.flatnonzero((self.group != population) & (weights > 0))
        odds = np.exp(np.clip((2 * population - 1) * self.log_odds[rows], -300, 300))
        cap = np.average(odds, weights=weights[rows]) * np.sqrt(len(rows))
        own = weights[rows] * np.minimum(odds, cap)
        return rows, own * own.sum() / (own @ own), odds <= cap

    def contrasts(self, outcomes: np.ndarray, weights: np.ndarray) -> Contrasts:
        """Group 1 less group 0. `weights` are the survey's, and zero outside the rows wanted."""
        return _under_design(self.survey, functools.partial(self.one_way, outcomes, weights))

    def one_way(self, outcomes: np.ndarray, weights: np.ndarray, survey: Survey) -> Contrasts:
        (x, precision), (clusters, count) = self.controls, _clusters(survey)
        shares = np.bincount(self.group, weights, 2) / weights.sum()
        estimates, influences, unseen, df, loadings = [], [], [], [], np.zeros(len(x))
        for population, sign in ((0, -1), (1, 1)):
            own = np.flatnonzero((self.group == population) & (weights > 0))
            (others, odds, free), target = self.standing_in(population, weights), weights * (self.group == population)
            direction, design = target @ x / target.sum(), x[others]
            other = combination(design, outcomes[others], odds, clusters[others], count, precision, direction)
            gaps = outcomes[own] - x[own] @ other.coefficients
            ones = np.ones((len(own), 1))
            gap = combination(ones, gaps, weights[own], clusters[own], count, np.array([1e-9]), np.ones(1))
            # The stand-ins' weights are estimated too.
            pull = self.response @ (design.T @ (other.residuals * (sign * free * other.loadings)[:, None]))
            scores = self.survey.weights * (self.group - expit(self.log_odds))
            estimates.append(sign * gap.coefficients[0])
            influences.append(sign * (gap.influence - other.influence - by_cluster(x @ pull, scores, clusters, count)))
            unseen.append(gap.unseen + other.unseen)
            variances = np.array([(part.influence[:, 0] ** 2).sum() + 1e-100 for part in (gap, other)])
            parts = variances / variances.sum()
            df.append(min(1 / (parts**2 @ [1 / gap.df, 1 / other.df]), max(count - 1, 1)))
            loadings[own] += sign * shares[population] * gap.loadings
            loadings[others] -= sign * shares[population] * other.loadings
        dfs = np.repeat(df, outcomes.shape[1])
        influence = Influence(np.concatenate(estimates), np.hstack(influences), dfs, block_diag(*unseen))
        return Contrasts(influence, shares, loadings)


def two_groups(group: np.ndarray, given: Controls, survey: Survey) -> TwoGroups:
    data, size = _Memberships(1.0 * group, given.x), given.x.shape[1]
    ridge, alpha = Ridge(np.zeros(size), np.diag(given.precision / _LOGIT_VARIANCE)), np.zeros(size)
    for every in dict.fromkeys((len(group) // BLOCK + 1, 1)):  # a long table starts from a part of itself
        some = take(data, slice(None, None, every))
        if np.ptp(some.group):
            alpha = np.asarray(solve(_LOGIT, survey.weights[::every], some, ridge, alpha))
    response = np.linalg.inv(ridge.precision - jacobian(_LOGIT, alpha, survey.weights, data))
    return TwoGroups(group.astype(int), given, survey, given.x @ alpha, response)


class Slope(NamedTuple):
    """There is one population."""

    terms: Controls  # first the part of the treatment that only the instruments predict, and then the controls
    survey: Survey

    def contrasts(self, outcomes: np.ndarray, weights: np.ndarray) -> Contrasts:
        return _under_design(self.survey, functools.partial(self.one_way, outcomes, weights))

    def one_way(self, outcomes: np.ndarray, weights: np.ndarray, survey: Survey) -> Contrasts:
        (x, precision), (clusters, count) = self.terms, _clusters(survey)
        design = x[rows := slice(None) if weights.all() else np.flatnonzero(weights)]
        found = combination(
            design, outcomes[rows], weights[rows], clusters[rows], count, precision, np.eye(len(precision))[0]
        )
        loadings = np.zeros(len(x))
        loadings[rows] = found.loadings
        return Contrasts(
            Influence(found.coefficients[0], found.influence, found.df, found.unseen), np.ones(1), loadings
        )


def slope(instruments: np.ndarray, treated: np.ndarray, given: Controls, survey: Survey) -> Slope:
    """Several instruments are combined as two-stage least squares combines them."""
    columns = np.column_stack(
        [treated, (instruments - instruments.mean(axis=0)) / instruments.std(axis=0).clip(1e-300)]
    )
    gram, products = cross_products(given.x, survey.weights), given.x.T @ (columns * survey.weights[:, None])
    rest = columns - times(given.x, np.linalg.solve(gram + np.diag(given.precision), products))
    moved = rest[:, 1:] @ least_squares(rest[:, 1:], rest[:, 0], survey.weights)[0]
    x = joined(moved / max(moved.std(), 1e-300), given.x)
    return Slope(Controls(x, np.append(1e-9, given.precision)), survey)


def _under_design(survey: Survey, contrasts_of: Callable[[Survey], Contrasts]) -> Contrasts:
    found = []

    def influence_of(one_way: Survey) -> Influence:
        found.append(contrasts_of(one_way))
        return found[-1].influence

    influence = under_design(survey, influence_of)
    return found[0]._replace(influence=influence)


def _clusters(survey: Survey) -> tuple[np.ndarray, int]:
    clusters = np.arange(len(survey.weights)) if survey.clusters is None else survey.clusters
    return clusters, int(clusters.max()) + 1
