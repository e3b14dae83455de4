"""Units and periods: from the user's labels to positions in a sorted panel."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.data.calendars import calendars
from jaxroy.data.columns import as_numbers, clean, holds_numbers, is_text, lookalikes
from jaxroy.data.dates import misfits
from jaxroy.data.errors import InputError, Note, listing, name_rows, shown
from jaxroy.data.periods import natural_key, time_keys


@dataclass(frozen=True)
class Coding:
    """A column as positions among its sorted distinct values."""

    codes: np.ndarray  # one a row
    values: pd.Index
    labels: tuple[str, ...]  # the values as they appear in tables


def label(value: Any) -> str:
    """1981.0 reads '1981', 0.1 in single precision reads '0.1', and a midnight timestamp reads as its date."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, float) and len(str(value)) > 11 and float(single := np.float32(value)) == value:
        return str(float(str(single)))
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return value.date().isoformat()
    return str(value)


def code(column: pd.Series) -> Coding:
    """Numbers, dates and categories keep their own order, and in text t2 comes before t10."""
    column = clean(column) if is_text(column) else column
    codes, values = pd.factorize(column, sort=True)
    if column.dtype.kind == "f" and (endless := np.isinf(column.to_numpy())).any():
        raise InputError(f"{column.name} is infinite in {name_rows(column.index[endless])}. Correct or drop them.")
    coding = Coding(codes, pd.Index(values), tuple(map(str if column.dtype.kind in "iu" else label, values.tolist())))
    return _sorted(coding, [natural_key(text) for text in coding.labels]) if is_text(column) else coding


def code_periods(column: pd.Series, notes: list[str] | None = None) -> Coding:
    """Periods in the order of time. Where the labels leave a doubt, `notes` says which order was taken."""
    coding, name, notes = code(column), column.name, [] if notes is None else notes
    labels = coding.labels
    if not labels or coding.values.dtype.kind == "M":
        return coding
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    ordered = declared and column.cat.ordered
    chosen = ordered or (declared and list(labels) != sorted(labels))
    found = calendars(labels)
    if chosen and any(calendar.ascending for calendar in found):
        return coding
    if len(found) > 1 and not ordered and (found[0].points.argsort() != found[1].points.argsort()).any():
        raise InputError(
            f"The dates in {name}, such as {shown(labels[-1])}, could be day/month or month/day, which changes their "
            "order. Write them as year-month-day."
        )
    if not found and column.dtype.kind in "biuf":
        return coding
    keys: list[Any] | None = found[0].points.tolist() if found else time_keys(labels)
    if ordered or (chosen and not (keys and all(re.search(r"\d", text) for text in labels))):
        if keys and keys != sorted(keys):
            notes.append(
                f"The categories of {name} are in the order {listing(labels)}, which is taken as their order in time. "
                "If it is not, reorder them."
            )
        return coding
    _check_spelling(column, coding, keys)
    coding = _sorted(coding, keys or [natural_key(text) for text in labels])
    if keys is None or (found and found[0].doubt):
        cause = f"are read as {found[0].doubt}" if found else "do not show their order in time"
        notes.append(
            f"The labels of {name} {cause}, so the order is taken to be {listing(coding.labels)}. "
            "If that is wrong, use dates, or number the periods from 1."
        )
    return coding


def _check_spelling(column: pd.Series, coding: Coding, keys: list[Any] | None) -> None:
    name, labels = column.name, coding.labels
    if keys is None and (odd := misfits(labels)):
        raise InputError(
            f"{name} holds dates, but {shown(odd[0])} in {name_rows(column.index[column == odd[0]])} is not a date "
            "written like the others. Write them all as year-month-day."
        )
    if keys is None and holds_numbers(column):
        as_numbers(column, remedy=" For periods with names, use an ordered categorical.")
    decimals = {match[1] for text in labels if (match := re.fullmatch(r"\d{4}\.([1-9]|1[012])", text))}
    if decimals & {"10", "11", "12"} and decimals & set("23456789"):
        raise InputError(
            f"{name} seems to hold months as decimals, but as numbers 2016.1 and 2016.10 are the same. "
            "Write the periods as 2016m1 and 2016m10."
        )
    tied = pd.Series(keys or (), dtype=object).map(str).duplicated(keep=False).to_numpy().nonzero()[0]
    if alike := lookalikes(coding.values) or listing([shown(labels[place]) for place in tied]):
        raise InputError(f"{name} has the separate periods {alike}. Spell each period one way.")


def _sorted(coding: Coding, keys: list[Any]) -> Coding:
    order = sorted(range(len(keys)), key=keys.__getitem__)
    codes = np.append(np.argsort(order), -1)[coding.codes]
    return Coding(codes, coding.values[order], tuple(coding.labels[place] for place in order))


def code_panel(
    table: pd.DataFrame, unit: str, time: str, notes: list[str] | None = None, repeated: bool = False, remedy: str = ""
) -> tuple[Coding, Coding]:
    """The units and the periods of a table that has at most one row for each pair, unless they are `repeated`."""
    if unit == time:
        raise InputError(f"unit and time are both {unit}. Name one column for the units and another for the periods.")
    units, periods = code(table[unit]), code_periods(table[time], notes)
    if notes is not None and units.values.dtype.kind == "O" and (alike := lookalikes(units.values)):
        remark = f"{unit} has labels that differ only in case or spacing. If they are one unit, spell them alike."
        notes.append(Note(remark, f"They are {alike}."))
    pairs = pd.Series(units.codes * len(periods.labels) + periods.codes)
    if not repeated and not pd.Index(pairs).is_unique:
        first = pairs.duplicated(keep=False).to_numpy().argmax()
        same = (units.codes == units.codes[first]) & (periods.codes == periods.codes[first])
        raise InputError(
            f"{unit} {units.labels[units.codes[first]]} has more than one row for {time} "
            f"{periods.labels[periods.codes[first]]} ({name_rows(table.index[same])}). Keep one row a unit and period."
            f"{remedy}"
        )
    return units, periods


def unit_values(values: np.ndarray, name: str, units: Coding, index: pd.Index) -> np.ndarray:
    """One value a unit, from a column that must not change within units."""
    first = values[np.unique(units.codes, return_index=True)[1]]
    if (changed := first[units.codes] != values).any():
        raise InputError(
            f"{name} must be constant within a unit, but changes within unit "
            f"{units.labels[units.codes[changed.argmax()]]} ({name_rows(index[changed])}). Use its baseline value."
        )
    return first


def carry_baseline(table: pd.DataFrame, unit: str, names: Iterable[str], notes: list[str]) -> pd.DataFrame:
    """The table in which each of the columns `names` that no unit records twice is copied to the unit's other rows."""
    units, carried = pd.factorize(table[unit])[0], {}
    for name in names:
        recorded = np.flatnonzero(table[name].notna().to_numpy() & (units >= 0))
        if 0 < len(recorded) < len(table) and np.bincount(units[recorded]).max() == 1:
            places = np.full(units.max() + 2, -1)  # the last stands for the rows without a unit
            places[units[recorded]] = recorded
            if np.sum(places[units] >= 0) > len(recorded):
                carried[name] = table[name].array.take(places[units], allow_fill=True)
    if carried:
        notes.append(
            f"{listing(list(carried))} is recorded in one row of each unit, and was carried to its other rows."
        )
    return table.assign(**carried)
