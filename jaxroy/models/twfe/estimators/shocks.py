"""How a panel's errors usually vary over time, for the variance that few treated clusters cannot show themselves.

A series is one cluster's rows of one kind through time, and a part is its rows in one period. A part's mean error is
its size, times its kind's scale, times a process whose covariance over the periods is the untreated series'. For one
treated unit among balanced controls that gives the variance of the placebo estimates.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxroy.models.twfe.design.levels import combine, members

_ENOUGH = 10  # series that are never treated, for those alone to give the covariance
_BY_DISTANCE = 2.0  # series' worth of weight that a pair of periods gives to the other pairs as far apart
_MIXES = np.array([0.25, 0.5, 0.75, 0.9, 0.99])[:, None]  # shares of a part's variance that may fall with its size
_LOG_SCALES = np.linspace(-6, 6, 121)
_ALIKE, _SPREAD = 0.6, 1.5  # a prior: the chance that a kind is as noisy as the rest, and else the SD of the log ratio
_LEAST_DF, _MOST_DF = 4.0, 1e6


class Parts(NamedTuple):
    """In order of series, and then of period."""

    of_row: np.ndarray
    row: np.ndarray  # one of each part
    series: np.ndarray
    period: np.ndarray
    kind: np.ndarray  # its cohort


class Shocks(NamedTuple):
    sizes: np.ndarray  # by part
    covariance: np.ndarray  # by periods
    df: float
    scales: np.ndarray  # of the variance, by kind
    scale_df: np.ndarray

    def of(self, parts: Parts, chosen: np.ndarray) -> np.ndarray:
        """The covariance of these parts' mean errors. `chosen` has any leading axes."""
        sizes, series, period = self.sizes[chosen], parts.series[chosen], parts.period[chosen]
        sizes = sizes * np.sqrt(self.scales[parts.kind[chosen]])
        found = self.covariance[period[..., None], period[..., None, :]] * (series[..., None] == series[..., None, :])
        return np.asarray(found * sizes[..., None] * sizes[..., None, :])


def find_parts(owners: np.ndarray, kinds: np.ndarray, period: np.ndarray, splits: np.ndarray | None = None) -> Parts:
    """All are by row. `splits` part an owner's rows of one kind and period further, each into a series of its own."""
    series = combine(owners, kinds)
    if splits is not None:
        pieces = combine(slots := combine(series, period), splits)
        ranks = np.arange(pieces.max() + 1) - np.searchsorted(slots[members(pieces)], slots[members(pieces)])
        series = combine(series, ranks[pieces])
    row = members(of_row := combine(series, period))
    return Parts(of_row, row, series[row], period[row], kinds[row])


def measure_shocks(
    parts: Parts, means: np.ndarray, treated: np.ndarray, smallness: np.ndarray, steps: np.ndarray
) -> Shocks:
    """From each part's mean residual, or NaN where it shows none. `smallness` has rows that a variance may follow."""
    seen = np.flatnonzero(np.isfinite(means))
    follows = np.diff(parts.series[seen]) == 0
    before, after = seen[:-1][follows], seen[1:][follows]
    untreated = ~treated[before] & ~treated[after]
    sizes = _sizes(smallness, before[untreated], after[untreated], means)
    standard, calm = means / sizes, seen[~treated[seen]]
    never = calm[(np.bincount(parts.series, treated) == 0)[parts.series[calm]]]
    enough = np.count_nonzero(np.bincount(parts.series[never])) >= _ENOUGH
    calm, spare = (never, seen[:0]) if enough else (calm, seen[treated[seen]])
    both = np.append(calm, spare)
    spreads = variogram(parts.series[both], parts.period[both], standard[both], steps, len(spare))
    squares = (standard[after] - standard[before]) ** 2 / np.maximum(
        spreads[parts.period[before], parts.period[after]], 1e-300
    )
    # A change at adoption is partly the unit's own effect, so it counts only for a kind that has no earlier change.
    counted = (treated[before] == treated[after]) | ~np.isin(parts.kind[after], parts.kind[after[untreated]])
    scales, scale_df = _scales(parts, parts.kind[after[counted]], squares[counted])
    covariance = _covariance(spreads, float(np.mean(standard[calm] ** 2)))
    return Shocks(sizes, covariance, _degrees_of_freedom(parts, calm, spare, treated), scales, scale_df)


def _degrees_of_freedom(parts: Parts, calm: np.ndarray, spare: np.ndarray, treated: np.ndarray) -> float:
    """Of the covariance, whose changes from before adoption to after it come from the series seen after it."""
    periods = parts.period[treated]
    own, others = (np.bincount(parts.period[some], minlength=parts.period.max() + 1)[periods] for some in (calm, spare))
    taken = np.clip(_ENOUGH - own, 0, others)
    if not (shown := own + taken > 0).any():
        return max(len(np.unique(parts.series[calm])) - 1, 1)
    noise = own**2 / np.maximum(own - 1, 1) + taken**2 / np.maximum(others - 1, 1)
    return float(1 / np.mean(noise[shown] / (own + taken)[shown] ** 2))


def variogram(
    series: np.ndarray, period: np.ndarray, values: np.ndarray, steps: np.ndarray, spare: int = 0
) -> np.ndarray:
    """The mean squared change of a series between each pair of periods. A unit's own level cancels in it.

    The last `spare` values only make up the number where few series show a pair. Those are treated, so their changes
    also hold the spread of their effects, which errs towards wide intervals.
    """
    shape, distance = (series.max() + 1, len(steps)), np.abs(steps[:, None] - steps)

    def changes(some: slice) -> np.ndarray:
        places = series[some], period[some]
        grids = [sparse.coo_array((values[some] ** power, places), shape) for power in range(3)]
        seen, first, second = (grid.toarray() if shape[0] * shape[1] < 8 * len(values) else grid for grid in grids)
        levels, products, pairs = (
            sparse.coo_array(a.T @ b).toarray() for a, b in ((second, seen), (first, first), (seen, seen))
        )
        return np.array([np.maximum(levels + levels.T - 2 * products, 0) * (distance > 0), pairs])

    found = changes(calm := slice(len(values) - spare))
    if spare:
        more = np.maximum(changes(slice(None)) - found, 0)
        found += more * np.clip(_ENOUGH - found[1], 0, more[1]) / np.maximum(more[1], 1)
    totals, pairs = (np.bincount(distance.ravel(), grid.ravel()) for grid in found)
    if len(known := np.flatnonzero(pairs)) < 2:  # no series has two periods, so they are taken as independent
        return np.asarray(2 * np.mean(values[calm] ** 2) * (distance > 0))
    by_distance = np.interp(distance, known, totals[known] / pairs[known])
    return np.asarray((found[0] + _BY_DISTANCE * by_distance) / (found[1] + _BY_DISTANCE))


def _covariance(spreads: np.ndarray, variance: float) -> np.ndarray:
    """One with this variogram, as nearly as any has, and this mean variance if that allows."""
    centred = spreads - spreads.mean(axis=0)
    values, axes = np.linalg.eigh(-(centred - centred.mean(axis=1, keepdims=True)) / 2)
    found = (axes * np.maximum(values, 0)) @ axes.T
    return np.asarray(found + max(variance - np.diag(found).mean(), 0))


def _sizes(smallness: np.ndarray, before: np.ndarray, after: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The root of the mix of a constant and one row of `smallness` that best explains the squared changes.

    Small clusters are noisier, by how much depends on whether their rows share shocks (Ferman and Pinto, 2019).
    """
    best, squares, least = np.ones(len(means)), (means[after] - means[before]) ** 2, np.inf
    if not squares.any():
        return best
    for small in (row / np.median(row[after]) for row in smallness if np.ptp(row) > 1e-6 * row.min()):
        variances = 1 - _MIXES + _MIXES * (small[before] + small[after]) / 2
        misfits = np.log(variances).mean(axis=1) + np.log((squares / variances).mean(axis=1))
        if misfits.min() < min(least, np.log(squares.mean())):
            least, mix = misfits.min(), _MIXES[misfits.argmin()]
            best = np.sqrt(1 - mix + mix * small)
    return best


def _scales(parts: Parts, kinds: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each kind's variance over the usual one, and its degrees of freedom, from its standardised squared changes.

    A smooth past is weak evidence that a lone unit will stay close to the others, so few series are not believed to
    be quieter than the rest, though they are believed to be noisier.
    """
    count = parts.kind.max() + 1
    changes, series = np.bincount(kinds, minlength=count), np.bincount(parts.kind[members(parts.series)])[:, None]
    ratios = np.maximum(np.bincount(kinds, squares, count), 1e-300) / np.maximum(changes, 1)
    df = np.where(changes > 0, (changes + 1) / 2, 0)[:, None]  # successive changes are correlated
    logs = np.clip(np.log(ratios)[:, None], _LOG_SCALES[0], _LOG_SCALES[-1]) - _LOG_SCALES
    prior = np.exp(-((_LOG_SCALES / _SPREAD) ** 2) / 2)
    prior = (1 - _ALIKE) * prior / prior.sum() + _ALIKE * (np.abs(_LOG_SCALES) < 1e-9)
    fits = df / 2 * (logs - np.exp(logs))
    posterior = prior * np.exp(fits - fits.max(axis=1, keepdims=True))
    posterior /= posterior.sum(axis=1, keepdims=True)
    believed = np.where(_LOG_SCALES < 0, (series - 1) / (series + 2), 1) * _LOG_SCALES
    mean = (posterior * believed).sum(axis=1)
    variance = (posterior * (believed - mean[:, None]) ** 2).sum(axis=1)
    return np.exp(mean), np.clip(2 / np.maximum(variance, 1 / _MOST_DF), _LEAST_DF, _MOST_DF)
