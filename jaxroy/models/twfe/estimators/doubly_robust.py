"""Callaway and Sant'Anna (2021): a cohort's change since its last untreated period, less that of its controls.

The controls are made like the cohort twice over, in the covariates of that period: by a regression of their changes,
and by the odds of belonging to the cohort. The estimate is right if either is (Sant'Anna and Zhao, 2020).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxroy.models.parts.selection.equation import beyond_support, logit
from jaxroy.models.twfe.design.levels import combine, members
from jaxroy.models.twfe.design.panel import Panel
from jaxroy.models.twfe.estimators.comparisons import Comparison

_PENALTY = 4.0**-2  # on the logit's standardised slopes, which keeps them finite for a cohort of one
_MOST_LOG_ODDS = np.log(199)


class Weighting(NamedTuple):
    """Of some rows, of which the first `members` are the cohort's and the rest are controls."""

    members: int
    weights: np.ndarray  # the cohort's shares, and less the controls' shares of the odds
    loadings: np.ndarray  # the same, with what the regression adds
    x: np.ndarray
    projection: np.ndarray  # from the controls' outcomes to the regression's coefficients
    propensity: np.ndarray  # each row's influence on the logit's coefficients
    unsupported: float = 0.0

    def scores(self, y: np.ndarray) -> np.ndarray:
        """Each row's influence on `loadings @ y`, through its own outcome, the regression and the logit."""
        count, weights = self.members, self.weights
        residuals = y - self.x @ (self.projection @ y[count:])
        means = np.repeat(
            [weights[:count] @ residuals[:count], -weights[count:] @ residuals[count:]], [count, len(y) - count]
        )
        own = weights * (residuals - means)
        return own + (self.loadings - weights) * residuals + self.propensity @ (own[count:] @ self.x[count:])


def weigh(covariates: np.ndarray, count: int, weights: np.ndarray) -> Weighting:
    own, others = weights[:count] / weights[:count].sum(), weights[count:] / weights[count:].sum()
    if not (varying := np.ptp(covariates, axis=0) > 0).any():
        plain, none = np.append(own, -others), covariates[:, :0]
        return Weighting(count, plain, plain, none, none[count:].T, none)
    x, weights, member = covariates[:, varying], weights / weights.mean(), np.arange(len(weights)) < count
    x = np.column_stack([np.ones(len(x)), (x - others @ x[count:]) / x.std(axis=0)])
    index = x @ logit(x, member, _PENALTY, weights)[0]
    chance, odds = expit(index), others * np.exp(np.clip(index[count:], -50, _MOST_LOG_ODDS))
    signed, weighted = np.append(own, -odds / odds.sum()), x[count:].T * others
    projection = np.linalg.pinv(weighted @ x[count:], 1e-10, hermitian=True) @ weighted
    curvature = (x.T * (weights * chance * (1 - chance))) @ x + _PENALTY * np.eye(x.shape[1])
    propensity = (x * (weights * (member - chance))[:, None]) @ np.linalg.inv(curvature)
    loadings = signed - np.pad((signed @ x) @ projection, (count, 0))
    unsupported = float(own @ beyond_support(chance, member, weights)[:count])
    return Weighting(count, signed, loadings, x, projection, propensity, unsupported)


class Changes(NamedTuple):
    """A panel to compare within. A unit's controls are of its own stratum, and its effects count by its sign."""

    panel: Panel
    y: np.ndarray
    covariates: np.ndarray
    weights: np.ndarray
    repeated: bool
    never: bool
    strata: np.ndarray
    signs: np.ndarray
    explained: np.ndarray  # by row: effects that differ for a known reason, such as the dose, and so are no noise

    def __call__(self, wanted: np.ndarray) -> Iterator[Comparison]:
        panel, first, start = self.panel, self.panel.adoption.first, self.panel.adoption.start
        units, periods, (length, width) = panel.units.codes, panel.periods.codes, panel.shape
        by_period = np.split(np.argsort(periods, kind="stable"), np.cumsum(np.bincount(periods))[:-1])
        groups = combine(first, start - start.min(), self.strata, 1 * (self.signs > 0))
        for unit in (unit for unit in members(groups) if first[unit] < length):
            base = int(periods[(start == start[unit])[units] & (periods < first[unit])].max())
            own, alike = groups == groups[unit], (self.strata == self.strata[unit]) & (start != start[unit])
            earlier, weigher = by_period[base], _Weigher(self.covariates)
            at_base = np.full(width, -1)
            at_base[units[earlier]] = earlier
            for period, rows in ((period, rows) for period, rows in enumerate(by_period) if period != base):
                controls = alike & (first > (length - 1 if self.never else max(period, base)))
                rows = rows if self.repeated else rows[at_base[units[rows]] >= 0]
                now = rows[own[units[rows]] & wanted[rows]], rows[controls[units[rows]]]
                if self.repeated:
                    then = earlier[own[units[earlier]] & wanted[earlier]], earlier[controls[units[earlier]]]
                else:
                    then = at_base[units[now[0]]], at_base[units[now[1]]]
                if all(map(len, (*now, *then))):
                    yield self._compare(now, then, self.signs[unit], weigher)

    def _compare(
        self, now: tuple[np.ndarray, ...], then: tuple[np.ndarray, ...], sign: float, weigher: "_Weigher"
    ) -> Comparison:
        """Each is the cohort's rows and the controls'. Cross-sections are compared within each of the two periods."""
        later, earlier = np.concatenate(now), np.concatenate(then)
        before = weigher(earlier, len(then[0]), self.weights[earlier if self.repeated else later])
        after = weigh(self.covariates[later], len(now[0]), self.weights[later]) if self.repeated else before
        rows, loadings = np.append(later, earlier), sign * np.append(after.loadings, -before.loadings)
        exact = self.covariates.shape[1] or self.strata.any() or (self.signs < 0).any()
        left = self.y[rows] - self.explained[rows]
        scores = (
            sign * np.append(after.scores(left[: len(later)]), -before.scores(left[len(later) :])) if exact else None
        )
        estimate, explained = float(loadings @ self.y[rows]), float(loadings @ self.explained[rows])
        return Comparison(now[0], then[0], estimate, rows, loadings, scores, before.unsupported, explained)


class _Weigher:
    """A cohort's controls stay the same over many periods, and so does their weighting."""

    def __init__(self, covariates: np.ndarray) -> None:
        self.covariates, self.key = covariates, b""

    def __call__(self, rows: np.ndarray, count: int, weights: np.ndarray) -> Weighting:
        if (key := rows.tobytes() + weights.tobytes()) != self.key:
            self.key, self.last = key, weigh(self.covariates[rows], count, weights)
        return self.last
