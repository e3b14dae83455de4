"""A treatment with several levels. A unit adopts when its dose first changes, whatever it does afterwards."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.columns import as_numbers
from jaxroy.data.errors import InputError, name_rows
from jaxroy.data.panel import code, code_periods
from jaxroy.data.table import select_columns
from jaxroy.models.findings import DATA, Finding
from jaxroy.models.twfe.design.levels import combine, members
from jaxroy.models.twfe.design.panel import Dropped, Sample, drop, read_sample
from jaxroy.models.twfe.design.request import Request


class Doses(NamedTuple):
    first: np.ndarray  # by unit
    direction: np.ndarray  # by unit, of its first change: 1, -1, or 0 if there is none
    change: np.ndarray  # by row, from the unit's first dose


def with_changes(request: Request, dose: str) -> Request:
    """The table keeps these columns, since a row that it lacks may have dated the change."""
    derived = dose, f"first {dose}", f"direction of {dose}"
    return dataclasses.replace(request, dose=dose, treatment=f"a change in {dose}", derived=derived)


def read_dosed_sample(source: pd.DataFrame, request: Request) -> Sample:
    """Without a unit's rows from when its dose has been on both sides of its first, where no sign is right."""
    sample = read_sample(source if request.treatment in source else source.assign(**_derive(source, request)), request)
    units, periods, doses = sample.panel.units.codes, sample.panel.periods.codes, read_doses(sample, request)
    crossing = np.full(len(doses.first), np.inf)
    opposite = doses.change * doses.direction[units] < 0
    np.minimum.at(crossing, units[opposite], periods[opposite])
    if not (rows := periods >= crossing[units]).any():
        return sample
    result = f"Dropped {rows.sum():,} rows in which {request.dose} has been both above and below its first value"
    finding = Finding(DATA, "handled", result, warning=f"{result}: rises and falls may cancel in them.")
    return drop(sample, Dropped(rows, "dose on both sides", finding), request)


def read_doses(sample: Sample, request: Request) -> Doses:
    dose, first, direction = (as_numbers(sample.table[name]) for name in request.derived)
    row = members(sample.panel.units.codes)
    return Doses(first[row], direction[row], dose - first)


def _derive(source: pd.DataFrame, request: Request) -> dict[str, np.ndarray]:
    name, *derived = request.derived
    given = select_columns(source, [request.unit, request.time, name])
    table = given[known := given.notna().all(axis=1).to_numpy()]
    if table.empty:
        raise InputError(f"No row has all of {request.unit}, {request.time} and {name}.")
    dose, units = as_numbers(table[name], f"The dose {name}"), code(table[request.unit]).codes
    periods = code_periods(table[request.time]).codes
    if (endless := np.isinf(dose)).any():
        raise InputError(f"The dose {name} is infinite in {name_rows(table.index[endless])}.")
    cells = combine(units, periods)
    if request.repeated and (mixed := dose != dose[members(cells)][cells]).any():
        raise InputError(
            f"{name} differs between the rows of one {request.unit} and period ({name_rows(table.index[mixed])}). "
            "Give each the group's mean dose."
        )
    order = np.lexsort((periods, units))
    first = dose[order[np.unique(units[order], return_index=True)[1]]][units]
    moved = order[(dose != first)[order]]
    movers, places = np.unique(units[moved], return_index=True)
    if not len(movers):
        raise InputError(f"{name} never changes within a {request.unit}, so it shows no effect.")
    since, direction = np.full(units.max() + 1, np.inf), np.zeros(units.max() + 1)
    since[movers], direction[movers] = periods[moved[places]], np.sign(dose - first)[moved[places]]
    if since.max() == since.min():
        raise InputError(
            f"{name} first changes in the same period in every {request.unit}, which leaves none to compare with. "
            "Round it to a few levels, so that a small change counts as none."
        )
    columns = np.full((3, len(given)), np.nan)
    columns[:, known] = periods >= since[units], first, direction[units]
    return dict(zip((str(request.treatment), *derived), columns, strict=True))
