"""Who is treated when: the spacing of a panel's periods, and adoption from a treatment or a cohort column."""

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxroy.data.binary import as_binary
from jaxroy.data.calendars import Calendar, calendars
from jaxroy.data.columns import clean
from jaxroy.data.dates import written_like
from jaxroy.data.errors import InputError, listing, name_rows
from jaxroy.data.panel import Coding, code, code_periods, label
from jaxroy.data.periods import time_keys

_NEVER = re.compile(r"never([ _-]?treated)?|\+?inf(inity)?|none|9{4,}|0|", re.IGNORECASE)


@dataclass(frozen=True)
class Adoption:
    treated: np.ndarray  # one a row
    first: np.ndarray  # each unit's first treated period, as a position; the number of periods if there is none
    start: np.ndarray  # each unit's adoption, in steps: before its first treated period if the panel skips that date
    names: dict[int, str]  # of the steps
    switched_off: np.ndarray  # the rows that are untreated after their unit's first treated period
    anticipation: int = 0  # the steps by which all of these precede the treatment itself


def period_steps(periods: Coding, name: str, notes: list[str]) -> np.ndarray:
    """Each period's distance from the first, in units of the shortest interval, so that a skipped year is a gap.

    Periods that lie on no such grid count as consecutive waves.
    """
    found = _calendars(periods)
    if found and found[0].steps is not None:
        return found[0].steps
    if found:
        notes.append(f"The values of {name} are unevenly spaced, so they count as consecutive waves, one step apart.")
    return np.arange(len(periods.labels))


def complete_cohorts(cohort: pd.Series, unit: pd.Series, written_periods: pd.Series, notes: list[str]) -> pd.Series:
    """The cohort on every row of its unit, with day and month in the order that the periods, as written, show."""
    if cohort.dtype.kind == "O":
        dates = written_like([label(value) for value in cohort.dropna().unique()], written_periods)
        cohort = clean(cohort.astype(object).replace(dates)) if dates else cohort
    if not cohort.hasnans:
        return cohort
    known = cohort.groupby(pd.factorize(unit)[0]).transform("first")
    if (empty := (cohort.isna() & known.notna() & unit.notna()).to_numpy()).any():
        notes.append(
            f"{cohort.name} is empty in {empty.sum():,} of the rows, and is taken from the same unit's other rows."
        )
    return cohort.mask(empty, known.array)


def first_treated(table: pd.DataFrame, unit: str, time: str, treatment: str) -> tuple[pd.Series, list[str]]:
    """The first treated period of each row's unit, and the units that are not seen in the step before it."""
    units, periods = code(table[unit]), code_periods(table[time])
    treated, steps = as_binary(table[treatment]), period_steps(periods, time, [])
    first = _first(treated, units, periods)
    before = (periods.codes < first[units.codes]).nonzero()
    last = np.full(len(first), -np.inf)
    np.maximum.at(last, units.codes[before], steps[periods.codes[before]])
    undated = np.flatnonzero((np.append(steps, -np.inf)[first] > last + 1) & (first > 0))
    dates = np.array([*periods.labels, None], dtype=object)[first[units.codes]]
    return pd.Series(dates, table.index, dtype=object), [units.labels[place] for place in undated]


def read_adoption(
    table: pd.DataFrame,
    units: Coding,
    periods: Coding,
    steps: np.ndarray,
    treatment: str | None,
    cohort: str | None,
    anticipation: int = 0,
) -> Adoption:
    """Adoption is dated by the cohort column if there is one, and rows are treated as the treatment column says."""
    names, never = dict(zip(steps.tolist(), periods.labels, strict=True)), int(steps[-1]) + 1 + anticipation
    treated = None if treatment is None else as_binary(table[treatment])
    if cohort is None:
        start = np.append(steps, never)[_first(np.asarray(treated), units, periods)]
    else:
        start, skipped = _cohort_steps(table[cohort], units, periods, steps, never)
        names = skipped | names
    first = np.searchsorted(steps, start - anticipation)
    adopted = periods.codes >= first[units.codes]
    treated = adopted if treated is None else treated | (adopted & (steps[periods.codes] < start[units.codes]))
    names = {step - anticipation: name for step, name in names.items()}
    return Adoption(treated, first, start - anticipation, names, adopted & ~treated, anticipation)


def _first(treated: np.ndarray, units: Coding, periods: Coding) -> np.ndarray:
    first = np.full(len(units.labels), len(periods.labels))
    np.minimum.at(first, units.codes[treated], periods.codes[treated])
    return first


def _calendars(periods: Coding) -> list[Calendar]:
    """Of two readings of dates, 1/1, 2/1 and 3/1 are months before they are days."""
    found = [calendar for calendar in calendars(periods.labels) if calendar.ascending]
    merits = [(item.steps is not None, item.dated and len(np.unique(item.months))) for item in found]
    return [calendar for calendar, merit in zip(found, merits, strict=True) if merit == max(merits)]


def _cohort_steps(
    column: pd.Series, units: Coding, periods: Coding, steps: np.ndarray, never: int
) -> tuple[np.ndarray, dict[int, str]]:
    """Each unit's adoption in steps, up to `never`, and a name for each such step."""
    codes, values = pd.factorize(column)
    texts, found = [label(value) for value in values.tolist()], _calendars(periods)
    zero_is_period = any(re.fullmatch("0+", text) for text in periods.labels)
    places: list[int] = []
    for position, text in enumerate(texts):
        if text == "0" and zero_is_period:
            raise InputError(
                f"{column.name} is 0 in {name_rows(column.index[codes == position])}, which could mean never treated "
                "or treated from period 0. Leave it empty for the never treated, and if any unit does adopt in period "
                "0, renumber the periods or give a treatment column in its place."
            )
        options: set[int | None]
        if text in periods.labels:
            options = {int(steps[periods.labels.index(text)])}
        elif _NEVER.fullmatch(text):
            options = {never}
        else:
            options = {_step(text, calendar, steps, never) for calendar in found} or _wave(text, periods)
        if (place := options.pop()) is None or options:
            way = "both as year-month-day" if found and found[0].dated else "it as they are written"
            raise InputError(
                f"{column.name} is {text!r} in {name_rows(column.index[codes == position])}, which cannot be placed "
                f"among the periods ({listing(periods.labels, 3)}). Write {way}, or leave it empty for a unit that is "
                "never treated."
            )
        places.append(place)
    by_row = np.array([*places, never])[codes]  # a missing value has the code -1
    start = by_row[np.unique(units.codes, return_index=True)[1]]
    if (changed := start[units.codes] != by_row).any():
        raise InputError(
            f"{column.name} must be constant within a unit, but changes within unit "
            f"{units.labels[units.codes[changed.argmax()]]} ({name_rows(column.index[changed])}). Give the unit's "
            "first treated period in every row."
        )
    return start, dict(sorted(zip(places, texts, strict=True)))


def _step(text: str, calendar: Calendar, steps: np.ndarray, never: int) -> int | None:
    """The first step at or after a date, whether or not the panel has that period."""
    if (point := calendar.read(text)) is None:
        return None
    points = calendar.points
    rounding = 0 if calendar.dated or (points % 1 == 0).all() else 1e-7 * abs(point)  # as in single precision
    if not (after := int(np.searchsorted(points, point - rounding))):
        return 0
    end = min(after, len(points) - 1)  # beyond the last period, the steps go on as they were
    length = (points[end] - points[end - 1]) / (steps[end] - steps[end - 1])
    slack = 2 if calendar.dated and length >= 28 else max(rounding, 1e-6 * length)  # months differ in length
    beyond = min((point - slack - points[after - 1]) / length, never)
    return min(int(steps[after - 1]) + max(math.ceil(beyond), 1), never)


def _wave(text: str, periods: Coding) -> set[int | None]:
    """The first wave after a label such as Spring 2020, if the labels show their order."""
    keys = time_keys([*periods.labels, text])
    return {sum(key < keys[-1] for key in keys) if keys and keys[:-1] == sorted(keys[:-1]) else None}
