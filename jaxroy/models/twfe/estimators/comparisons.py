"""Estimators that compare each cohort, in each period, with controls of its own. Here those become one estimate."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from jaxroy.data.limits import check_memory
from jaxroy.models.twfe.design.levels import combine
from jaxroy.models.twfe.design.panel import Panel
from jaxroy.models.twfe.estimators.regression import Linear
from jaxroy.numerics.indicators import scale_rows

_BYTES = 80  # that each loading takes, with its copies


class Comparison(NamedTuple):
    """Of some of a cohort's rows in one period."""

    own: np.ndarray  # those rows
    reference: np.ndarray  # the cohort's rows from which they are measured, if that is one period
    estimate: float
    rows: np.ndarray  # all that it uses, with `own` first
    loadings: np.ndarray  # the estimate's error is `loadings @ errors[rows]`
    scores: np.ndarray | None = None  # each row's share of that error, if the comparison has residuals of its own
    unsupported: float = 0.0  # the share of `own` that no control resembles
    explained: float = 0.0  # the part of the estimate by which it is known to differ from others
    doubt: float = 0.0  # the SD of a bias that it may have, signed, and shared with the other comparisons


class Compare(Protocol):
    def __call__(self, wanted: np.ndarray, /) -> Iterable[Comparison]:
        """From a mask of the cohorts' rows that are wanted."""


def collect(comparisons: Iterable[Comparison]) -> list[Comparison]:
    found, size = [], 0
    for comparison in comparisons:
        found.append(comparison)
        size += len(comparison.rows)
        check_memory("These comparisons", _BYTES * size, 'Use longer periods, or effect="imputed".')
    return found


def row_errors(panel: Panel, gaps: np.ndarray, weights: np.ndarray) -> Linear:
    """No estimate yet, but each row's residual: its gap to the untreated rows' fit, less its cohort's mean gap."""
    cells = combine(np.unique(panel.adoption.start, return_inverse=True)[1][panel.units.codes], panel.periods.codes)
    residuals = gaps - (np.bincount(cells, weights * gaps) / np.bincount(cells, weights))[cells]
    gaps = np.where(panel.adoption.treated, residuals, gaps)
    return Linear(np.zeros(0), sparse.csr_array((len(gaps), 0)), np.zeros((0, 0)), weights, weights, residuals, gaps)


def within_groups(errors: Linear, panel: Panel, groups: list[np.ndarray]) -> Linear:
    """With the treated rows measured from their own group's part of their cell, whose effect is no error."""
    codes, treated = np.zeros(len(errors.weights), dtype=int), panel.adoption.treated
    for place, rows in enumerate(groups, 1):
        codes[rows] = place
    cells = combine(codes, panel.adoption.first[panel.units.codes], panel.periods.codes)
    means = (
        treated * (np.bincount(cells, errors.weights * errors.residuals) / np.bincount(cells, errors.weights))[cells]
    )
    return errors._replace(residuals=errors.residuals - means, gaps=errors.gaps - means)


def average(found: list[Comparison], slots: np.ndarray, count: int, errors: Linear) -> Linear:
    """For each of `count` slots, the mean of the comparisons that `slots` puts there, by their rows' weights.

    A comparison of one unit shows nothing of that unit's error, so its distance from its slot's mean counts as such.
    """
    weights, residuals = errors.weights, errors.residuals
    found, slots = [each for each, slot in zip(found, slots, strict=True) if slot < count], slots[slots < count]
    numbers = [(weights[each.own].sum(), each.estimate, each.estimate - each.explained, each.doubt) for each in found]
    sizes, values, left, doubts = np.transpose(numbers)
    shares = sizes / np.bincount(slots, sizes)[slots]
    estimates, centres, doubt = (np.bincount(slots, shares * each, count) for each in (values, left, doubts))
    mixing = sparse.csc_array((shares, (np.arange(len(found)), slots)), (len(found), count))
    rows, starts = np.concatenate([each.rows for each in found]), np.cumsum([0, *(len(each.rows) for each in found)])

    def by_slot(parts: Iterable[np.ndarray]) -> sparse.csr_array:
        return sparse.csr_array(
            sparse.csc_array((np.concatenate([*parts]), rows, starts), (len(weights), len(found))) @ mixing
        )

    def beyond(each: Comparison, distance: float) -> np.ndarray:
        added = np.zeros(len(each.rows)) if each.scores is None else each.scores - each.loadings * residuals[each.rows]
        added[: len(each.own)] += distance * weights[each.own] / weights[each.own].sum() * (each.scores is not None)
        return added

    exact = any(each.scores is not None for each in found)
    return errors._replace(
        estimates=estimates,
        columns=scale_rows(by_slot(each.loadings for each in found), 1 / weights),
        loadings=np.eye(count),
        beyond=by_slot(map(beyond, found, left - centres[slots])) if exact else None,
        doubt=doubt,
    )
