"""The regression on the rows that it can use: of the untreated rows for imputation, and otherwise of all."""

from typing import NamedTuple

import numpy as np

from jaxroy.data.errors import InputError, name_rows
from jaxroy.data.formulas.design import Design, build_design, numeric_response, numeric_values
from jaxroy.data.limits import check_memory
from jaxroy.data.survey import Survey
from jaxroy.models.findings import DATA, Finding, noted
from jaxroy.models.twfe.design import events as event_time
from jaxroy.models.twfe.design.levels import Term, combine, find_blocks, read_terms
from jaxroy.models.twfe.design.panel import Dropped, Sample, drop
from jaxroy.models.twfe.design.request import Request
from jaxroy.models.twfe.estimators import counts
from jaxroy.models.twfe.estimators.columns import Columns, lay_out_columns
from jaxroy.models.twfe.estimators.imputation import TRACE, discounts
from jaxroy.models.twfe.estimators.regression import Regression, Solution, solve
from jaxroy.models.twfe.results.info import Places
from jaxroy.moments.fixed_effects import FixedEffects


class Fitted(NamedTuple):
    sample: Sample
    y: np.ndarray
    design: Design
    survey: Survey
    terms: tuple[Term, ...]
    eligible: np.ndarray
    events: event_time.Events
    slots: np.ndarray  # by row: its position among the effects, or their number
    columns: Columns
    regression: Regression
    solution: Solution


def fit_sample(sample: Sample, request: Request) -> Fitted:
    """Rows are dropped until all can be used, so that the table that is left gives the same model again."""
    while isinstance(found := fit_rows(sample, request), Dropped):
        sample = drop(sample, found, request)
    return found


def fit_rows(sample: Sample, request: Request, by_period: bool = True) -> Fitted | Dropped:
    """Without `by_period` the baseline covariates are left out."""
    (table, _, panel), notes, imputed = sample[:3], list[str](), request.holds_out
    y, design = numeric_response(request.equation, table), build_design(request.equation, table, notes)
    name, treated = request.equation.response_name, panel.adoption.treated
    offset = numeric_values(request.offset, table) if request.offset else np.zeros(len(y))
    if request.poisson and (dropped := counts.check_counts(y, name, panel, table.index)):
        return dropped
    survey, terms = request.sampling.read(table, notes), read_terms(request.absorb, table, panel, request.time)
    if len(terms) > 1:
        find_blocks(terms, panel)

    eligible = _eligible(sample, request)
    events, slots = _lay_out(sample, request, y, survey.weights, eligible, notes)
    columns = lay_out_columns(
        design, panel, terms, request.trends, 0 if imputed else len(events.labels) or 1, by_period
    )
    remedy = "Bin the distant event times with window=, or use longer periods."
    size = len(events.labels) + columns.first_effect - columns.fixed + len(columns.varying)
    check_memory(f"{size:,} effects and slopes of {panel.shape[1]:,} units", 48.0 * size * columns.fixed, remedy)

    held_out, outcome = treated & imputed, y
    if request.poisson:
        eventless = (np.bincount(panel.units.codes, y * ~held_out) == 0)[panel.units.codes] & ~held_out
        outcome = y + TRACE * y.mean() * eventless
    matrix = columns.matrix(Places.of(panel, design.matrix, terms), slots)
    weights = survey.weights * ~held_out * discounts(panel, request.never)
    regression = Regression(matrix, outcome, offset, weights, request.poisson)
    solver = FixedEffects(matrix, regression.weights)
    if imputed and (unknown := held_out & ~solver.spans(columns.first_effect)).any():
        return _not_imputed(unknown, sample)
    if (solution := solve(regression, solver)).separated.any():
        return counts.separated(solution.separated, treated, name, table.index)
    sample = sample._replace(findings=(*sample.findings, *noted(notes)))
    return Fitted(sample, y, design, survey, terms, eligible, events, slots, columns, regression, solution)


def _lay_out(
    sample: Sample, request: Request, y: np.ndarray, weights: np.ndarray, eligible: np.ndarray, notes: list[str]
) -> tuple[event_time.Events, np.ndarray]:
    """The events, and each row's place among them. Imputation's cells are of the treated rows and the earlier ones."""
    panel, treated = sample.panel, sample.panel.adoption.treated
    if not request.holds_out:
        events = event_time.of_regression(panel, y, weights, request, notes)
        return events, events.slot_of(panel.units.codes, panel.periods.codes, treated)
    shown = treated | (eligible & (panel.periods.codes < panel.adoption.first[panel.units.codes]))
    return event_time.of_cells(panel, shown, y, weights, request, (-1 - request.anticipation,))


def _eligible(sample: Sample, request: Request) -> np.ndarray:
    """Where a treatment reaches only some rows of a unit and period, the groups that it reaches, in all their periods.

    They are told by the absorbed columns, as in triple differences. If those do not tell, every row is eligible.
    """
    panel, treated = sample.panel, sample.panel.adoption.treated
    if not request.repeated or not panel.adoption.switched_off.any():
        return np.ones(len(treated), dtype=bool)
    names = dict.fromkeys(name for term in request.absorb for name in term if name not in (request.unit, request.time))
    codes = [
        term.of_row for term in read_terms(tuple((name,) for name in names), sample.table, panel, request.time)[:-1]
    ]
    for groups in (*codes[::-1], *([combine(*codes)] if len(codes) > 1 else ())):
        cells, tracks = combine(panel.slots, groups), combine(panel.units.codes, groups)
        if not ((np.bincount(cells, treated) > 0) & (np.bincount(cells, ~treated) > 0)).any():
            return np.asarray((np.bincount(tracks, treated) > 0)[tracks])
    return np.ones(len(treated), dtype=bool)


def _not_imputed(rows: np.ndarray, sample: Sample) -> Dropped:
    need = (
        "A treated row needs untreated rows that link its unit with its period: two of its own with unit trends, and "
        "some in each of its absorbed levels and of its baseline covariates' groups."
    )
    if rows.sum() == sample.panel.adoption.treated.sum():
        raise InputError(f"The effect is not identified: no treated row can be imputed. {need}")
    result, private = f"Dropped {rows.sum():,} treated rows that cannot be imputed", name_rows(sample.table.index[rows])
    return Dropped(
        rows, "not imputed", Finding(DATA, "handled", result, warning=f"{result}. {need}", private=f"See {private}.")
    )
