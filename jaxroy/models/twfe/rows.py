"""The rows that a design can use, placed by unit and period."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxroy.data.adoption import Adoption, complete_cohorts, first_treated, period_steps, read_adoption
from jaxroy.data.errors import InputError, listing, name_rows
from jaxroy.data.panel import Coding, code_panel, label
from jaxroy.data.survey import SurveyOptions
from jaxroy.data.table import RowCount, complete_rows, find_columns, select_columns

_MOST_PERIODS = 2000
_MOST_SLOTS = 30_000_000
_REPEATED = " If the rows are different people or firms within a group, pass repeated=True."


@dataclass(frozen=True)
class Panel:
    units: Coding
    periods: Coding
    steps: np.ndarray  # each period's distance from the first
    adoption: Adoption

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.periods.labels), len(self.units.labels)

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """Values by row as periods by units, with zeros where there is no row. Further axes come first."""
        grid = np.zeros((*values.shape[1:], *self.shape))
        grid[..., self.periods.codes, self.units.codes] = values.T
        return grid

    def take(self, rows: np.ndarray) -> "Panel":
        """Some of its rows, among the same units and periods."""
        units, periods = (replace(axis, codes=axis.codes[rows]) for axis in (self.units, self.periods))
        treated, off = self.adoption.treated[rows], self.adoption.switched_off[rows]
        return Panel(units, periods, self.steps, replace(self.adoption, treated=treated, switched_off=off))


def usable_rows(
    source: pd.DataFrame,
    columns: Sequence[str],
    names: dict[str, str | None],
    sampling: SurveyOptions,
    static: bool,
    notes: list[str],
    reversible: bool = False,
    repeated: bool = False,
) -> tuple[pd.DataFrame, RowCount, Panel]:
    """Drop what an event study cannot use, until nothing more goes: the table that is left gives the same panel again.

    `columns` are the formula's, and `names` holds unit, time, treatment and cohort. One common effect is identified
    from every row. A `reversible` treatment may switch off, and `repeated` rows may share a unit and a period.
    """
    unit, time, treatment, cohort = str(names["unit"]), str(names["time"]), names["treatment"], names["cohort"]
    needed = [*columns, *filter(None, names.values())]
    given = select_columns(source, needed + sampling.columns)
    optional = [cohort] if cohort and cohort not in columns else []  # missing means never
    for name in optional:
        written = find_columns(source, [time], [])[time]
        given[name] = complete_cohorts(given[name], given[unit], written, notes).array
    optional += [name for name in sampling.columns if name not in needed]  # their gaps are refused later
    table, counts = complete_rows(given, notes, optional)
    used = given.drop(columns=optional).notna().all(axis=1).to_numpy(copy=True)
    if sampling.weights:
        used[used] = sampling.given_weights(table) > 0
    table, counts = sampling.drop_weightless(table, counts, notes)
    dates, reasons = cohort, dict(counts.reasons)
    undated: list[str] = []
    if treatment and not cohort and not static:
        table, dates, undated = _date_adoption(source, given, used, table, unit, time, treatment)
    while True:
        remarks: list[str] = []
        units, periods = code_panel(table, unit, time, remarks, repeated, _REPEATED)
        _check_size(units, periods, unit, time)
        steps = period_steps(periods, time, remarks)
        adoption = read_adoption(table, units, periods, steps, treatment, dates)
        if cohort and (wrong := adoption.treated != (periods.codes >= adoption.first[units.codes])).any():
            raise InputError(
                f"{treatment} and {cohort} disagree on who is treated in {name_rows(table.index[wrong])}. "
                "Give only the one that is right."
            )
        if cohort and len(table) == counts.used:
            notes += _check_cohorts(table[cohort], adoption, units, periods)
        _check_contrast(adoption, str(treatment or cohort), dropped=len(table) < counts.used)
        if static:
            break
        if not reversible:
            if repeated:
                _check_whole_cells(adoption, units, periods, table.index, str(treatment))
            _check_absorbing(adoption, units, table.index, str(treatment))
        always, spent = (np.bincount(axis.codes, ~adoption.treated) == 0 for axis in (units, periods))
        if always.any():
            reason, dropped = "always treated", always[units.codes]
            notes.append(
                f"Dropped the {dropped.sum():,} rows of always-treated units ({unit} {_named(units, always)}): with no "
                "untreated period, they show no effect."
            )
        elif spent.any():
            reason, dropped = "no untreated unit", spent[periods.codes]
            notes.append(
                f"Dropped the {dropped.sum():,} rows of periods with no untreated unit left ({time} "
                f"{_named(periods, spent)}): their effects are not identified. Later adopters serve as controls."
            )
        else:
            break
        table, reasons[reason] = table[~dropped], reasons.get(reason, 0) + int(dropped.sum())
    notes += remarks
    if undated := pd.Index(undated).intersection(pd.Index(units.labels), sort=False).tolist():
        notes.append(
            f"Some units are not seen just before their first treated row ({unit} {listing(undated)}), "
            "and are taken to adopt in that row. If they adopted earlier, give the dates in a cohort column."
        )
    return table, RowCount(counts.given, len(table), reasons), Panel(units, periods, steps, adoption)


def _date_adoption(
    source: pd.DataFrame,
    given: pd.DataFrame,
    used: np.ndarray,
    table: pd.DataFrame,
    unit: str,
    time: str,
    treatment: str,
) -> tuple[pd.DataFrame, str | None, list[str]]:
    """A row that is not used still dates its unit's adoption. Where that matters, the table gains a column.

    `table` is the `used` rows of `given`. Returns it, any such column's name, and the units whose date is in doubt.
    """
    name = f"first period of {treatment}"
    dates, undated = first_treated(table, unit, time, treatment)
    if name in source and len(source) == len(table):  # the table of an earlier model
        return table.assign(**{name: source[name].array}), name, []
    known = given[[unit, time, treatment]].notna().all(axis=1).to_numpy()
    if known.sum() > len(table):
        with contextlib.suppress(InputError):  # a fault in the dropped rows stops nothing, and `undated` warns
            fuller, doubtful = first_treated(given[known], unit, time, treatment)
            fuller = fuller[used[known]]
            if fuller.equals(dates):
                return table, None, doubtful
            dated, (units, periods) = table.assign(**{name: fuller.array}), code_panel(table, unit, time, repeated=True)
            read_adoption(dated, units, periods, period_steps(periods, time, []), treatment, name)
            return dated, name, doubtful
    return table, None, undated


def _check_cohorts(column: pd.Series, adoption: Adoption, units: Coding, periods: Coding) -> list[str]:
    """Cohorts that are counted in another way than the periods seem to lie outside the sample."""
    inside = (adoption.first > 0) & (adoption.first < len(periods.labels))
    early = (adoption.first == 0)[units.codes]
    span = f"the periods run from {periods.labels[0]} to {periods.labels[-1]}"
    if not inside.any() and not early.all():
        values = listing([label(value) for value in column.dropna().unique().tolist()]) or "empty"
        raise InputError(
            f"By {column.name}, {'no unit adopts within the sample' if early.any() else 'no row is treated'}: it is "
            f"{values}, and {span}. Give each unit's first treated period in the same units and coding as the periods."
        )
    years = column.dtype.kind in "iuf" and periods.values.dtype.kind in "iuf" and periods.values[0] > 1000
    if years and (far := early & (column < periods.values[0] / 2).to_numpy()).any():
        return [
            f"{column.name} is {column[far].iloc[0]:g} in {name_rows(column.index[far])}, but {span}. Those units "
            "count as always treated. If they are never treated, leave it empty."
        ]
    return []


def _named(coding: Coding, chosen: np.ndarray) -> str:
    return listing([coding.labels[place] for place in np.flatnonzero(chosen)])


def _check_size(units: Coding, periods: Coding, unit: str, time: str) -> None:
    across, along = len(units.labels), len(periods.labels)
    if min(across, along) < 2:
        name = unit if across < 2 else time
        raise InputError(f"{name} has one value in the usable rows. A panel needs two or more units and periods.")
    if along > _MOST_PERIODS or across * along > _MOST_SLOTS:
        raise InputError(
            f"{across:,} values of {unit} by {along:,} of {time} is too large: the limits are {_MOST_PERIODS:,} "
            f"periods and {_MOST_SLOTS:,} pairs. Check that unit and time are not swapped, or use longer periods."
        )


def _check_contrast(adoption: Adoption, source: str, dropped: bool) -> None:
    if adoption.treated.all():
        raise InputError(f"By {source}, every row is treated. An effect needs untreated rows to compare with.")
    if not adoption.treated.any():
        raise InputError(
            f"By {source}, no treated row has both an untreated row of its unit and an untreated unit in its period, "
            "so the effect is not identified. Add units that adopt later or never."
            if dropped
            else f"By {source}, no row is treated. Check its coding."
        )


def _check_whole_cells(adoption: Adoption, units: Coding, periods: Coding, index: pd.Index, source: str) -> None:
    cells = units.codes * len(periods.labels) + periods.codes
    if (mixed := ~adoption.treated & np.isin(cells, cells[adoption.treated])).any():
        raise InputError(
            f"{source} differs between the rows of one period of unit {units.labels[units.codes[mixed.argmax()]]} "
            f'({name_rows(index[mixed])}), so event time is not defined. Use effect="imputed" or effect="static", or '
            "split each unit into its eligible rows and the others."
        )


def _check_absorbing(adoption: Adoption, units: Coding, index: pd.Index, source: str) -> None:
    if (off := adoption.switched_off).any():
        raise InputError(
            f"{source} switches off again in unit {units.labels[units.codes[off.argmax()]]} ({name_rows(index[off])}), "
            'so event time is not defined. Use effect="imputed" or effect="static", or give a cohort column instead.'
        )
