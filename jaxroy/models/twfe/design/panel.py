"""The rows that a design can use, placed by unit and period."""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.adoption import Adoption, complete_cohorts, first_treated, period_steps, read_adoption
from jaxroy.data.errors import InputError, listing, name_rows
from jaxroy.data.panel import Coding, code_panel, label
from jaxroy.data.table import RowCount, complete_rows, find_columns, select_columns
from jaxroy.models.findings import DATA, Finding, noted
from jaxroy.models.twfe.design.request import Request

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

    @property
    def slots(self) -> np.ndarray:
        """A code for each row's pair of a unit and a period."""
        return self.units.codes * self.shape[0] + self.periods.codes

    @property
    def in_force(self) -> np.ndarray:
        """The treated rows, less those that only anticipate the treatment."""
        since = self.steps[self.periods.codes] - self.adoption.start[self.units.codes]
        return self.adoption.treated & (since >= self.adoption.anticipation)

    @property
    def never(self) -> np.ndarray:
        """The rows of the units that do not adopt."""
        return np.asarray((self.adoption.first == self.shape[0])[self.units.codes])

    def unit_basis(self, terms: int) -> np.ndarray:
        """By period, the first `terms` of the constant and the time, which runs from -1/2 to 1/2."""
        return np.stack([np.ones(len(self.steps)), self.steps / self.steps[-1] - 0.5])[:terms]

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """Values by row as periods by units, with zeros where there is no row. Further axes come first."""
        grid = np.zeros((*values.shape[1:], *self.shape))
        grid[..., self.periods.codes, self.units.codes] = values.T
        return grid

    def cell_sums(self, values: np.ndarray) -> np.ndarray:
        """Of values by row, as periods by units."""
        return np.bincount(self.slots, values, math.prod(self.shape)).reshape(self.shape[::-1]).T

    def take(self, rows: np.ndarray) -> "Panel":
        """Some of its rows, among the same units and periods."""
        units, periods = (replace(axis, codes=axis.codes[rows]) for axis in (self.units, self.periods))
        treated, off = self.adoption.treated[rows], self.adoption.switched_off[rows]
        return Panel(units, periods, self.steps, replace(self.adoption, treated=treated, switched_off=off))


class Sample(NamedTuple):
    """The rows in use. `findings` say why others are not."""

    table: pd.DataFrame
    counts: RowCount
    panel: Panel
    findings: tuple[Finding, ...]
    positions: np.ndarray  # of the rows, in the table as given
    later: frozenset[str] = frozenset()  # the units that adopt, but only in periods that were dropped

    @property
    def later_adopters(self) -> int:
        """How many of those are in use, as controls."""
        return len(self.later.intersection(self.panel.units.labels))


def read_sample(source: pd.DataFrame, request: Request) -> Sample:
    """Drop what the design cannot use, until nothing more goes: the table that is left gives the same panel again."""
    unit, time, treatment, cohort = request.unit, request.time, request.treatment, request.cohort
    notes, sampling = list[str](), request.sampling
    needed = [*request.columns, *filter(None, (unit, time, treatment, cohort))]
    given = select_columns(source, needed + sampling.columns)
    optional = [cohort] if cohort and cohort not in request.columns else []  # missing means never
    for name in optional:
        written = find_columns(source, [time], [])[time]
        given[name] = complete_cohorts(given[name], given[unit], written, notes).array
    optional += [name for name in sampling.columns if name not in needed]  # their gaps are refused later
    table, counts = complete_rows(given, notes, optional)
    used = given.drop(columns=optional).notna().all(axis=1).to_numpy(copy=True)
    if sampling.weights:
        used[used] = sampling.given_weights(table) > 0
    table, counts = sampling.drop_weightless(table, counts, notes)
    dates, undated = cohort, list[str]()
    if treatment and not cohort and request.effect != "static":
        table, dates, undated = _date_adoption(source, given, used, table, unit, time, treatment)

    panel = _place(table, request, dates, notes)
    if (
        request.anticipation
        and panel.in_force.any()
        and not (panel.in_force & (panel.adoption.first > 0)[panel.units.codes]).any()
    ):
        raise InputError(
            f"With anticipation={request.anticipation}, no unit has both a treated row and a row before it begins to "
            "respond. Lower it, or add earlier periods."
        )
    findings = noted(notes) + (_check_cohorts(table[cohort], panel) if cohort else [])
    _check_contrast(panel, request)
    sample = _identified(Sample(table, counts, panel, tuple(findings), np.flatnonzero(used)), request)
    if not (undated := pd.Index(undated).intersection(pd.Index(sample.panel.units.labels), sort=False).tolist()):
        return sample
    result = "Some units are not seen just before their first treated row, and are taken to adopt in that row"
    advice = "If they adopted earlier, give the dates in a cohort column"
    found = Finding(DATA, "warning", result, advice, f"{result}. {advice}.", private=f"See {unit} {listing(undated)}.")
    return sample._replace(findings=(*sample.findings, found))


class Dropped(NamedTuple):
    """Rows that a design or an estimator cannot use."""

    rows: np.ndarray
    reason: str  # under which they are counted
    finding: Finding


def drop(sample: Sample, dropped: Dropped, request: Request) -> Sample:
    """The sample without these rows, and without any that then show no effect."""
    table, counts, panel = sample.table[~dropped.rows], sample.counts, sample.panel
    reasons = counts.reasons | {dropped.reason: counts.reasons.get(dropped.reason, 0) + int(dropped.rows.sum())}
    lost = np.setdiff1d(
        panel.units.codes[panel.adoption.treated], panel.units.codes[panel.adoption.treated & ~dropped.rows]
    )
    later = sample.later.union(panel.units.labels[code] for code in lost)
    dates = request.cohort or (name if (name := _dates_name(request.treatment)) in table else None)
    if not panel.in_force[~dropped.rows].any():
        raise InputError(
            f"By {request.treatment or request.cohort}, no treated row has both an untreated row of its unit and an "
            "untreated unit in its period, so the effect is not identified. Add units that adopt later or never."
        )
    counts, findings = RowCount(counts.given, len(table), reasons), (*sample.findings, dropped.finding)
    panel, positions = _place(table, request, dates, []), sample.positions[~dropped.rows]
    return _identified(Sample(table, counts, panel, findings, positions, later), request)


def _place(table: pd.DataFrame, request: Request, dates: str | None, notes: list[str]) -> Panel:
    units, periods = code_panel(table, request.unit, request.time, notes, request.repeated, _REPEATED)
    _check_size(units, periods, request.unit, request.time)
    steps = period_steps(periods, request.time, notes)
    adoption = read_adoption(table, units, periods, steps, request.treatment, dates, request.anticipation)
    if request.cohort and (wrong := adoption.treated != (periods.codes >= adoption.first[units.codes])).any():
        raise InputError(
            f"{request.treatment} and {request.cohort} disagree on who is treated in {name_rows(table.index[wrong])}. "
            "Give only the one that is right."
        )
    return Panel(units, periods, steps, adoption)


def _identified(sample: Sample, request: Request) -> Sample:
    """Without the units and the periods that have no untreated row. One common effect can use every row."""
    if request.effect == "static":
        return sample
    units, periods, adoption = sample.panel.units, sample.panel.periods, sample.panel.adoption
    if not request.reversible:
        if request.repeated:
            _check_whole_cells(sample.panel, sample.table.index, str(request.treatment))
        _check_absorbing(adoption, units, sample.table.index, str(request.treatment))
    controls = sample.panel.never if request.never else ~adoption.treated
    if not controls.any():
        raise InputError('controls="never" needs units that are never treated, and every unit adopts. Leave it out.')
    always, spent = np.bincount(units.codes, ~adoption.treated) == 0, np.bincount(periods.codes, controls) == 0
    if always.any():
        rows, private = always[units.codes], f"They are {request.unit} {named(units, always)}."
        result = f"Dropped the {rows.sum():,} rows of always-treated units"
        message = f"{result}: with no untreated period, they show no effect."
        finding = Finding(DATA, "handled", result, warning=message, private=private)
        return drop(sample, Dropped(rows, "always treated", finding), request)
    if spent.any():
        too_late = adoption.start + adoption.anticipation > sample.panel.steps[~spent][-1]
        rows = spent[periods.codes] | (adoption.treated & too_late[units.codes])
        kind = "never-treated" if request.never else "untreated"
        result = f"Dropped the {rows.sum():,} rows of periods with no {kind} unit left"
        message = (
            f"{result} ({request.time} {named(periods, spent)}): their effects are not identified. Later adopters "
            "serve as controls."
        )
        return drop(
            sample, Dropped(rows, "no untreated unit", Finding(DATA, "handled", result, warning=message)), request
        )
    return sample


def _dates_name(treatment: str | None) -> str:
    return f"first period of {treatment}"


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
    name = _dates_name(treatment)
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


def _check_cohorts(column: pd.Series, panel: Panel) -> list[Finding]:
    """Cohorts that are counted in another way than the periods seem to lie outside the sample."""
    adoption, units, periods = panel.adoption, panel.units, panel.periods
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
        result = f"{column.name} is {column[far].iloc[0]:g} in {far.sum():,} rows, but {span}"
        advice = "If they are never treated, leave it empty"
        message = f"{result}. Those units count as always treated. {advice}."
        return [Finding(DATA, "warning", result, advice, message, private=f"See {name_rows(column.index[far])}.")]
    return []


def named(coding: Coding, chosen: np.ndarray) -> str:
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


def _check_contrast(panel: Panel, request: Request) -> None:
    """Some unit must be seen both with the treatment and without it."""
    source, treated, units = request.treatment or request.cohort, panel.adoption.treated, panel.units.codes
    if treated.all():
        raise InputError(f"By {source}, every row is treated. An effect needs untreated rows to compare with.")
    if not treated.any():
        raise InputError(f"By {source}, no row is treated. Check its coding.")
    if len(np.unique(panel.slots)) == panel.shape[1] if request.repeated else len(units) == panel.shape[1]:
        raise InputError(
            f"Each value of {request.unit} is seen in one period only, so none shows a change. In repeated "
            "cross-sections the unit is the group that adopts, such as the state: name that, with repeated=True."
        )
    if not ((np.bincount(units, treated) > 0) & (np.bincount(units, ~treated) > 0)).any():
        raise InputError(
            f"By {source}, the treatment never changes within a {request.unit}: the treated are always treated, so the "
            "effect is not identified. If it marks the treated group, multiply it by an indicator of the periods from "
            f'adoption on, as in treatment="I({source} * ({request.time} >= ...))", or give a cohort column.'
        )


def _check_whole_cells(panel: Panel, index: pd.Index, source: str) -> None:
    adoption, units, cells = panel.adoption, panel.units, panel.slots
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
