"""Sensitivity to parallel trends, by Rambachan and Roth's (2023) relative magnitudes.

The gap between the treated units' untreated path and the others' may change, in each period from adoption on, by at
most M times its largest change before. In each draw that bounds att on both sides. The leads and the lags must be
measured against the same controls: were later adopters controls for the leads, a drift that they share would be hidden.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_number
from jaxroy.models import charts
from jaxroy.models.charts import Chart, NothingToShow, Panel, Rule
from jaxroy.models.parts.figures import percent
from jaxroy.models.spec import Effect
from jaxroy.models.twfe.results.cells import Views
from jaxroy.models.twfe.results.info import TwfeModel

_MOST_SIZES, _LARGEST = 100, 1e6


class Drift(NamedTuple):
    """By draw. Imputation measures from all earlier periods and against later adopters, so the gaps seen move it."""

    att: np.ndarray
    last: np.ndarray  # by this much, from the estimate that is anchored at the last period; zero in a regression
    reach: np.ndarray  # the most that M = 1 can add to it
    note: str

    def bounds(self, size: float) -> np.ndarray:
        return np.sort([self.att, self.att - self.last], axis=0) + size * np.outer([-1, 1], self.reach)

    @property
    def reaches_zero(self) -> np.ndarray:
        """The M at which a draw's bounds do: 0 if the draw is on the other side of zero than most."""
        return np.maximum((np.sign(np.median(self.att)) * self.bounds(0)).min(axis=0), 0) / self.reach


def check_sizes(violation: object) -> list[float]:
    many = isinstance(violation, list | tuple | range | np.ndarray) and getattr(violation, "ndim", 1) > 0
    sizes = (
        list(itertools.islice(violation, _MOST_SIZES + 1)) if many and isinstance(violation, Iterable) else [violation]
    )
    if len(sizes) > _MOST_SIZES:
        raise InputError(f"violation takes at most {_MOST_SIZES} sizes, such as [0.5, 1, 2].")
    if not sizes or min(checked := [check_number("violation", size, below=_LARGEST) for size in sizes]) < 0:
        raise InputError(f"violation must be a number of at least 0, or a list such as [0.5, 1, 2], not {violation!r}.")
    return list(dict.fromkeys(checked))


def measure_drift(model: TwfeModel, views: Views, window: tuple[int, int] | None) -> Drift:
    """The largest change is that of the mean over the cohorts that are seen on both sides of it, for each period.

    The leads before the `window` count as one point.
    """
    if (table := views.anchored) is None:
        raise NothingToShow("This saved fit's leads were not measured against the lags' controls. Refit for bounds.")
    panel, binned = model.info.panel, np.maximum(table.time, window[0]) if window else table.time
    time = panel.steps[table.period] - np.unique(panel.adoption.start)[table.cohort]  # which no window bins
    last = binned[table.reference].max() if table.reference.any() else -1
    before, after = (binned <= last) & table.identified, (binned >= 0) & table.identified
    changes: dict[int, np.ndarray] = {}
    steps, totals = 0.0, dict[int, float]()
    for cohort in np.unique(table.cohort[after]):
        later, own = after & (table.cohort == cohort), before & (table.cohort == cohort)
        points = [table.weight * (own & (binned == when)) for when in np.unique(binned[own])]
        points, weight = [point / point.sum() for point in points], table.weight[later].sum()
        for earlier, point in itertools.pairwise(points):
            when, change = int(binned[point.argmax()]), (point - earlier) / ((point - earlier) @ time)
            changes[when], totals[when] = changes.get(when, 0) + weight * change, totals.get(when, 0) + weight
        steps += table.weight[later] @ (time[later] - (points[-1] @ time if points else -1))
    sizes = [np.abs(table.combine(changes[when] / totals[when])) for when in changes if totals[when]]
    if not np.any(sizes):
        raise NothingToShow(
            "violation compares later changes in the gap with earlier ones, so it needs a lead: two or more periods "
            "before adoption that are not all references, and units that do not adopt."
        )
    att, anchored = (cells.average("att", cells.time >= 0).draws for cells in (views.averaged, table))
    note = "; pooling shrinks the leads, and so these bounds" * model.info.estimator.pooled
    return Drift(att, att - anchored, np.max(sizes, axis=0) * steps / table.weight[after].sum(), note)


def bounded_effects(drift: Drift, sizes: list[float]) -> Iterator[Effect]:
    note = f"the interval holds every att that such a violation of parallel trends allows{drift.note}"
    for size in sizes:
        yield Effect(f"att[M={size:g}]", drift.att, note, bounds=drift.bounds(size))
    note = "the largest M at which the interval excludes zero; 0 if there is none"
    yield Effect("breakdown", drift.reaches_zero, note, in_outcome_units=False, threshold=True)


def chart(drift: Drift, violation: object, level: float, axis: str) -> Chart:
    tail = (1 - level) / 2
    breakdown = float(np.quantile(drift.reaches_zero, tail))
    sizes = (
        np.linspace(0, 2 * max(1, np.ceil(breakdown / 1.5)), 5)
        if violation is None
        else np.array(check_sizes(violation))
    )
    bounds = np.stack([drift.bounds(size) for size in sizes], axis=2)
    lower, upper = np.quantile(bounds[0], tail, axis=0), np.quantile(bounds[1], 1 - tail, axis=0)
    layers = [
        Rule(y=0),
        charts.Band(
            np.sort(sizes), *np.median(bounds, axis=1)[:, np.argsort(sizes)], name="identified set", tone=charts.MUTED
        ),
        charts.Estimates(
            sizes, lower, np.full(len(sizes), np.median(drift.att)), upper, name=f"{percent(level)} interval"
        ),
        *[Rule(x=breakdown, name=f"breakdown: {breakdown:.2g}", tone=charts.TREATED)] * (breakdown > 0),
    ]
    outcome = f"exclude zero up to M = {breakdown:.2g}" if breakdown else "hold zero even at M = 0"
    return Chart(
        "Sensitivity to parallel trends",
        "att when the gap to parallel trends may change, in each period from adoption on, by M times its largest "
        f"change before. The band is the set that this allows, at the median of each end. The intervals hold the whole "
        f"set, and {outcome}{drift.note}.",
        [Panel(layers, "M", axis)],
    )
