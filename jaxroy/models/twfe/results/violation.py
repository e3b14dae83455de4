"""Sensitivity to parallel trends, by Rambachan and Roth's (2023) two restrictions on the gap to them.

Under relative magnitudes it may change, in each period from adoption on, by at most M times its largest change before.
Under smoothness its slope may change by at most M in each period. In each draw either bounds an effect on both sides.
The leads and the lags must be measured against the same controls: were later adopters controls for the leads, a drift
that they share would be hidden.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_choice, check_number
from jaxroy.models import charts
from jaxroy.models.charts import Chart, NothingToShow, Panel, Rule
from jaxroy.models.parts.figures import percent
from jaxroy.models.spec import Effect
from jaxroy.models.twfe.results.cells import Cells, Views
from jaxroy.models.twfe.results.event_study import Window
from jaxroy.models.twfe.results.info import TwfeModel

_MOST_SIZES, _LARGEST = 100, {"violation": 1e6, "smoothness": 1e50}
_SDS, _REWEIGHTINGS = 1.96, 40


class Drift(NamedTuple):
    """What the leads show, and how far the effect lies beyond them. The first three are by draw."""

    effect: np.ndarray
    anchored: np.ndarray  # the same, from the last period before and against the leads' controls, as in a regression
    slopes: np.ndarray  # the gap's change in a period, between each lead and the next
    times: np.ndarray  # of those
    steps: float  # the mean number of periods from the last lead to the effect
    bends: float  # and what a slope that grew by 1 in each of them would add
    name: str
    note: str


class Bounds(NamedTuple):
    """By draw, at one size M: the set runs from `ends` less M times `reach`, to `ends` plus that."""

    centre: np.ndarray
    ends: np.ndarray
    reach: np.ndarray | float

    def at(self, size: float) -> np.ndarray:
        return self.ends + size * np.array([[-1], [1]]) * self.reach

    @property
    def reaches_zero(self) -> np.ndarray:
        """The M at which a draw's bounds do: 0 if the draw is on the other side of zero than most."""
        return np.maximum((np.sign(np.median(self.centre)) * self.ends).min(axis=0), 0) / self.reach


class Restriction(NamedTuple):
    drift: Drift
    symbol: str  # in a row's name
    breakdown: str
    allows: str
    bounds: Callable[[float], Bounds]

    def breakdown_draws(self) -> np.ndarray:
        """The bounds may depend on the size, so it is found by turns."""
        size = 0.0
        for _ in range(4):
            size = float(np.quantile(found := self.bounds(size).reaches_zero, 0.025))
        return found


def relative_magnitudes(drift: Drift) -> Restriction:
    """Imputation measures from all earlier periods and against later adopters, so the gaps seen widen its set."""
    reach = np.abs(drift.slopes).max(axis=1) * drift.steps
    bounds = Bounds(drift.effect, np.sort([drift.effect, drift.anchored], axis=0), reach)
    allows = "change, in each period from adoption on, by M times its largest change before"
    return Restriction(drift, "M", "breakdown", allows, lambda size: bounds)


def smoothness(drift: Drift) -> Restriction:
    """The gap is extrapolated along a mean of its earlier slopes, weighted to make the interval short.

    With W_j the weight on the slopes up to the jth, the worst bias is M (bends + steps sum_j |W_j|).
    """
    last = drift.anchored - drift.steps * drift.slopes[:, -1]
    turns, spans = drift.steps * np.diff(drift.slopes, axis=1), drift.steps * np.diff(drift.times)
    centred = turns - turns.mean(axis=0)
    gram, products = centred.T @ centred / len(last), centred.T @ last / len(last)

    def bounds(size: float) -> Bounds:
        shares = np.full(len(spans), 0.5)
        for _ in range(_REWEIGHTINGS):  # which minimises the bias plus _SDS standard deviations
            costs = size * spans * (last + turns @ shares).std() / _SDS / np.maximum(np.abs(shares), 1e-9)
            shares = -np.linalg.lstsq(gram + np.diag(costs), products, rcond=1e-15)[0] if len(spans) else shares
        centre = last + turns @ shares
        return Bounds(centre, np.stack([centre, centre]), drift.bends + spans @ np.abs(shares))

    return Restriction(drift, "smoothness", "breakdown_smoothness", "change its slope by M in each period", bounds)


def read_restrictions(relative: object, smooth: object) -> list[tuple[Callable[[Drift], Restriction], list[float]]]:
    given = (relative_magnitudes, "violation", relative), (smoothness, "smoothness", smooth)
    return [(restriction, _check_sizes(name, sizes)) for restriction, name, sizes in given if sizes is not None]


def _check_sizes(name: str, given: object) -> list[float]:
    many = isinstance(given, list | tuple | range | np.ndarray) and getattr(given, "ndim", 1) > 0
    sizes = list(itertools.islice(given, _MOST_SIZES + 1)) if many and isinstance(given, Iterable) else [given]
    if len(sizes) > _MOST_SIZES:
        raise InputError(f"{name} takes at most {_MOST_SIZES} sizes, such as [0.5, 1, 2].")
    if not sizes or min(checked := [check_number(name, size, below=_LARGEST[name]) for size in sizes]) < 0:
        raise InputError(f"{name} must be a number of at least 0, or a list such as [0.5, 1, 2], not {given!r}.")
    return list(dict.fromkeys(checked))


def measure_drift(model: TwfeModel, views: Views, window: Window, bound: str) -> Drift:
    """A slope is that of the mean over the cohorts that are seen on both sides of it.

    The leads before the `window` count as one point.
    """
    if views.anchored is None:
        raise NothingToShow(
            "This fit's leads are not measured against the lags' controls, so they bound nothing. The plain call's are."
        )
    table, panel = window.of(views.anchored), model.info.panel
    binned = window.times(table)
    time = panel.steps[table.period] - np.unique(panel.adoption.start)[table.cohort] + table.onset  # never binned
    last = binned[table.reference].max() if table.reference.any() else table.onset - 1
    before, after = (binned <= last) & table.identified, _chosen(table, window, bound) & table.identified
    changes: dict[int, np.ndarray] = {}
    middles, totals, steps = dict[int, float](), dict[int, float](), np.zeros(len(time))
    for cohort in np.unique(table.cohort[after]):
        later, own = after & (table.cohort == cohort), before & (table.cohort == cohort)
        points = [table.weight * (own & (binned == when)) for when in np.unique(binned[own])]
        points, weight = [point / point.sum() for point in points], table.weight[later].sum()
        for earlier, point in itertools.pairwise(points):
            when, change = int(binned[point.argmax()]), (point - earlier) / ((point - earlier) @ time)
            changes[when], totals[when] = changes.get(when, 0) + weight * change, totals.get(when, 0) + weight
            middles[when] = middles.get(when, 0) + weight * ((point + earlier) @ time) / 2
        steps[later] = time[later] - (points[-1] @ time if points else table.onset - 1)
    seen = sorted(when for when in changes if totals[when])
    if not np.any(slopes := [table.combine(changes[when] / totals[when]) for when in seen]):
        raise NothingToShow(
            "A bound compares later changes in the gap with earlier ones, so it needs a lead: two or more periods "
            "before adoption that are not all references, and units that do not adopt."
        )
    own_table = window.of(views.averaged if bound == "att" and not window.balanced else views.pictured)
    effect, anchored = (cells.average("", _chosen(cells, window, bound)).draws for cells in (own_table, table))
    times, shares = np.array([middles[when] / totals[when] for when in seen]), table.weight * after
    ahead = shares @ steps / shares.sum()
    bends = shares @ (steps * (steps + 1) / 2) / shares.sum() + ahead * max(last - 0.5 - times[-1], 0)
    note = "; pooling shrinks the leads, and so these bounds" * model.info.estimator.pooled
    return Drift(effect, anchored, np.column_stack(slopes), times, ahead, bends, bound, note)


def _chosen(table: Cells, window: Window, bound: str) -> np.ndarray:
    times = window.times(table)
    choices = {"att": times >= 0} | {f"event[{when}]": times == when for when in np.unique(times[times >= 0])}
    return choices[check_choice("bound", bound, choices)]


def bounded_effects(restriction: Restriction, sizes: list[float]) -> Iterator[Effect]:
    drift = restriction.drift
    note = f"the interval holds every {drift.name} that such a violation of parallel trends allows{drift.note}"
    opening = "att[" if drift.name == "att" else f"{drift.name[:-1]},"
    for size in sizes:
        bounds = restriction.bounds(size)
        yield Effect(f"{opening}{restriction.symbol}={size:g}]", bounds.centre, note, bounds=bounds.at(size))
    note = "the largest M at which the interval excludes zero; 0 if there is none"
    yield Effect(restriction.breakdown, restriction.breakdown_draws(), note, in_outcome_units=False, threshold=True)


def chart(restriction: Restriction, given: list[float] | None, level: float, axis: str) -> Chart:
    tail, drift = (1 - level) / 2, restriction.drift
    breakdown = float(np.quantile(restriction.breakdown_draws(), tail))
    sizes = np.linspace(0, 2 * max(1, np.ceil(breakdown / 1.5)), 5) if given is None else np.sort(given)
    found = [restriction.bounds(size) for size in sizes]
    ends = np.stack([bounds.at(size) for bounds, size in zip(found, sizes, strict=True)], axis=2)
    lower, upper = np.quantile(ends[0], tail, axis=0), np.quantile(ends[1], 1 - tail, axis=0)
    centres = np.median([bounds.centre for bounds in found], axis=1)
    layers = [
        Rule(y=0),
        charts.Band(sizes, *np.median(ends, axis=1), name="identified set", tone=charts.MUTED),
        charts.Estimates(sizes, lower, centres, upper, name=f"{percent(level)} interval"),
        *[Rule(x=breakdown, name=f"breakdown: {breakdown:.2g}", tone=charts.TREATED)] * (breakdown > 0),
    ]
    outcome = f"exclude zero up to M = {breakdown:.2g}" if breakdown else "hold zero even at M = 0"
    return Chart(
        "Sensitivity to parallel trends",
        f"{drift.name} when the gap to parallel trends may {restriction.allows}. The band is the set that this allows, "
        f"at the median of each end. The intervals hold the whole set, and {outcome}{drift.note}.",
        [Panel(layers, "M", axis)],
    )
