"""Event time: which effect acts on each cohort in each period."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxroy.data.errors import InputError, listing
from jaxroy.models.twfe.design.panel import Panel
from jaxroy.models.twfe.design.request import Request

MOST_EFFECTS = 2000
PRE = "pre"  # as a reference: every period before adoption


@dataclass(frozen=True)
class Events:
    """Arrays of cohorts by periods. The never treated, if there are any, are the last cohort."""

    cohort: np.ndarray  # of each unit
    names: tuple[str, ...]  # of the cohorts that adopt
    time: np.ndarray  # event time, with the ends binned if there is a window; meaningless for the never treated
    rows: np.ndarray  # how many there are
    weight: np.ndarray  # the sum of their weights
    total: np.ndarray  # and of their weighted outcomes
    reference: np.ndarray  # whether the effect is fixed at zero
    slot: np.ndarray  # the effect's position among `labels`; their number where there is none
    labels: tuple[str, ...]
    lead: np.ndarray  # for each effect, whether it comes before the onset
    onset: int = 0  # the first event time that the treatment can affect: below 0 if it is anticipated

    def of_rows(self, panel: Panel, y: np.ndarray, weights: np.ndarray) -> "Events":
        """The same effects, over these rows alone."""
        places = self.cohort[panel.units.codes], panel.periods.codes
        (rows, weight), (_, total) = (sum_by_cell(*places, each, self.time.shape) for each in (weights, weights * y))
        return replace(self, rows=rows, weight=weight, total=total)

    def slot_of(self, unit: np.ndarray, period: np.ndarray, treated: np.ndarray) -> np.ndarray:
        """These rows' positions among the effects, past the last for none. The static design has one effect."""
        return self.slot[self.cohort[unit], period] if self.labels else 1 - treated.astype(int)


def check_reference(value: object, onset: int = 0) -> str | tuple[int, ...]:
    if isinstance(value, str) and value == PRE:
        return PRE
    times: list[Any] = list(value) if isinstance(value, list | tuple | range) else [value]
    if not times or not all(isinstance(time, numbers.Integral) and int(time) < onset for time in times):
        raise InputError(f'reference must be an event time below {onset}, a list of them, or "{PRE}", not {value!r}.')
    return tuple(int(time) for time in times)


def check_window(value: object, onset: int = 0) -> tuple[int, int] | None:
    if value is None:
        return None
    ends = list(value) if isinstance(value, list | tuple) else []
    if len(ends) != 2 or not all(isinstance(end, numbers.Integral) for end in ends) or not ends[0] < 0 <= ends[1]:
        raise InputError(f"window must be a first and a last event time, such as [-4, 4], not {value!r}.")
    if ends[0] >= onset:
        raise InputError(f"window must start before {onset}, where the anticipation does, and not at {ends[0]}.")
    return int(ends[0]), int(ends[1])


def no_events(panel: Panel) -> Events:
    """The static design, whose one effect is a regressor like any other."""
    blank = np.zeros((1, panel.shape[0]), dtype=int)
    cohort = np.zeros(panel.shape[1], dtype=int)
    return Events(cohort, (), blank, blank, blank, blank, blank == 0, blank, (), np.zeros(0, dtype=bool))


def of_regression(panel: Panel, y: np.ndarray, weights: np.ndarray, request: Request, notes: list[str]) -> Events:
    """Those of the static, the dynamic or the saturated design."""
    if request.effect == "static":
        return no_events(panel)
    return lay_out_events(panel, y, weights, request.effect == "saturated", request.reference, request.window, notes)


def of_cells(
    panel: Panel, shown: np.ndarray, y: np.ndarray, weights: np.ndarray, request: Request, reference: tuple[int, ...]
) -> tuple[Events, np.ndarray]:
    """An effect for each cohort and period with rows that are `shown`, and each row's place among those effects."""
    many = len(np.unique(panel.adoption.start)) * len(panel.steps) > MOST_EFFECTS
    window, some = request.window if many else None, (panel.take(shown), y[shown], weights[shown])
    events = lay_out_events(*some, True, reference, window, [], request.trends)
    slots = events.slot_of(panel.units.codes, panel.periods.codes, panel.adoption.treated)
    return events, np.where(shown, slots, len(events.labels))


def lay_out_events(
    panel: Panel,
    y: np.ndarray,
    weights: np.ndarray,
    saturated: bool,
    reference: str | tuple[int, ...],
    window: tuple[int, int] | None,
    notes: list[str],
    earliest_too: bool = False,
) -> Events:
    """An effect for each event time, or for each cohort and event time, that is seen and is not a reference.

    With `earliest_too` each cohort's first period is a reference as well, as unit trends need two.
    """
    starts, cohort = np.unique(panel.adoption.start, return_inverse=True)
    adopts = (starts <= panel.steps[-1])[:, None]
    names = tuple(panel.adoption.names[start] for start in starts[adopts[:, 0]].tolist())
    onset = -panel.adoption.anticipation
    time = panel.steps - np.minimum(starts, panel.steps[-1])[:, None] + onset
    time = time if window is None else np.clip(time, *window)
    rows, weight = sum_by_cell(cohort[panel.units.codes], panel.periods.codes, weights, time.shape)
    total = sum_by_cell(cohort[panel.units.codes], panel.periods.codes, weights * y, time.shape)[1]

    fixed = time < onset if reference == PRE else np.isin(time, reference)
    if reference and reference != PRE:
        seen = (rows > 0) & (time < onset) & adopts
        _replace_unseen(fixed, time, seen, max(map(int, reference)), names if saturated else None, notes)
    if earliest_too:
        fixed |= (time < onset) & (time == np.where(rows > 0, time, 0).min(axis=1, keepdims=True))
    fixed |= ~adopts

    span = 2 * int(panel.steps[-1]) + 1
    keys = time + span * np.arange(len(starts))[:, None] * saturated
    known, places = np.unique(keys[~fixed & (rows > 0)], return_index=True)
    if len(known) > MOST_EFFECTS:
        raise InputError(
            f"This design has {len(known):,} effects; the most is {MOST_EFFECTS:,}. Bin the distant event times, as "
            "with window=[-5, 5], or use longer periods."
        )
    slot = np.where(~fixed & np.isin(keys, known), np.searchsorted(known, keys), len(known))
    owners, times = np.nonzero(~fixed & (rows > 0))[0][places], time[~fixed & (rows > 0)][places]
    labels = tuple(f"{names[g]},{when}" if saturated else str(when) for g, when in zip(owners, times, strict=True))
    return Events(cohort, names, time, rows, weight, total, fixed, slot, labels, times < onset, onset)


def sum_by_cell(
    cohort: np.ndarray, period: np.ndarray, weights: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The number of these rows, and their weight, by cohorts and periods."""
    cell, size = np.ravel_multi_index((cohort, period), shape), shape[0] * shape[1]
    return np.bincount(cell, minlength=size).reshape(shape), np.bincount(cell, weights, size).reshape(shape)


def _replace_unseen(
    fixed: np.ndarray, time: np.ndarray, seen: np.ndarray, wanted: int, names: tuple[str, ...] | None, notes: list[str]
) -> None:
    """Where a cohort (without `names`, every cohort) has no row at the reference, fix its nearest lead instead."""
    moved = []
    for group in [slice(None)] if names is None else range(len(names)):
        if seen[group].any() and not (fixed[group] & seen[group]).any():
            leads = np.unique(time[group][seen[group]])
            nearest = leads[np.abs(leads - wanted).argmin()]
            fixed[group] |= time[group] == nearest
            moved.append(
                f"{nearest}" if names is None or isinstance(group, slice) else f"{nearest} for cohort {names[group]}"
            )
    if moved:
        notes.append(f"No row is at the reference, event time {wanted}, so the reference is {listing(moved)} instead.")
