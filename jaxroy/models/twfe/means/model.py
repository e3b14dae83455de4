"""The model of the mean on the rows that it can use."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.formulas.design import Design, build_design, numeric_response, numeric_values
from jaxroy.data.formulas.formula import Equation
from jaxroy.data.survey import Survey, SurveyOptions
from jaxroy.data.table import RowCount
from jaxroy.models.findings import warnings_of
from jaxroy.models.parts.data_checks import check_extremes, check_survey_design
from jaxroy.models.parts.errors import choose_errors
from jaxroy.models.parts.priors import Gamma, Record
from jaxroy.models.spec import Model
from jaxroy.models.twfe import cautions, grid
from jaxroy.models.twfe.arrays import Settings
from jaxroy.models.twfe.events import Events
from jaxroy.models.twfe.fixed_effects import FixedEffects
from jaxroy.models.twfe.levels import Levels, read_levels
from jaxroy.models.twfe.means import estimation, imputation, regression, unusable
from jaxroy.models.twfe.means.family import FAMILY, RESULTS
from jaxroy.models.twfe.means.parameters import MeansData, MeansInfo, MeansModel
from jaxroy.models.twfe.means.unusable import Unusable
from jaxroy.models.twfe.rows import Panel
from jaxroy.runtime.threads import serial_blas

_LEAST_UNITS = 4  # to cluster by


class Request(NamedTuple):
    equation: Equation
    offset: Equation | None
    poisson: bool
    repeated: bool
    asked: Settings
    sampling: SurveyOptions
    options: dict[str, object]
    usable: Callable[[pd.DataFrame, list[str]], tuple[pd.DataFrame, RowCount, Panel]]
    lay_out: Callable[[Panel, np.ndarray, list[str]], Events]


class Fitted(NamedTuple):
    y: np.ndarray
    design: Design
    survey: Survey
    basis: np.ndarray
    levels: Levels
    events: Events
    cells: np.ndarray  # by row: its position among the effects, or their number
    drifts: dict[str, np.ndarray]  # imputation's further placebo columns
    columns: estimation.Columns
    rows: regression.Rows
    found: regression.Solution


@serial_blas()
def of_the_mean(source: pd.DataFrame, request: Request, notes: list[str]) -> MeansModel:
    """Rows are dropped until none is unusable, so that the table that is left gives the same model again."""
    table, counts, panel = request.usable(source, notes)
    while isinstance(result := _fit(table, panel, request, remarks := list[str]()), Unusable):
        notes.append(result.note)
        table, later, panel = request.usable(table[~result.rows], again := list[str]())
        reasons = Counter(counts.reasons) + Counter({result.reason: int(result.rows.sum())}) + Counter(later.reasons)
        counts = RowCount(counts.given, later.used, dict(reasons))
        notes += [note for note in again if note not in notes]
    notes += remarks
    survey, clusters = _clusters(result.survey, panel, result.events, request, table.index, notes)
    info, record = _infer(result, panel, request, clusters if survey.robust else None, notes)
    places, errors = np.stack([panel.periods.codes, panel.units.codes]), choose_errors(math.inf, Gamma(1.0, 1.0))
    dims, coords = _dimensions(info, request.asked.trends)
    return Model(
        kind="twfe",
        options=request.options | {"scale": "common", "nu": math.inf},
        table=table,
        rows=counts,
        data=MeansData(places, result.basis, len(info.events.labels), errors),
        info=info,
        prior=record,
        dims=dims,
        coords=coords,
        detail=frozenset(dims.keys() - {"beta", "effect"}),
        measure=f"{'Poisson' if request.poisson else 'normal'} quasi-likelihood",
        family=FAMILY,
        results=RESULTS,
        survey=survey,
    )


def _fit(table: pd.DataFrame, panel: Panel, request: Request, notes: list[str]) -> Fitted | Unusable:
    equation, asked, poisson = request.equation, request.asked, request.poisson
    y, design, name = numeric_response(equation, table), build_design(equation, table, notes), equation.response_name
    offset = numeric_values(request.offset, table) if request.offset else np.zeros(len(y))
    if poisson:
        unusable.check_counts(y, name, offset, request.offset.response_name if request.offset else None)
        if not y[treated := panel.adoption.treated].any():
            return unusable.separated(treated, treated, name, table.index)
        if (silent := np.bincount(panel.units.codes, y) == 0).any():
            return unusable.always_zero(silent, panel.units, name)
    judged, called = (np.log1p(y), f"log1p({name})") if poisson else (y, name)
    notes += list(warnings_of(check_extremes(judged, called, [design], table.index)))
    survey, basis = request.sampling.read(table, notes), grid.unit_basis(panel.steps, 1 + asked.trends)
    levels = read_levels(asked.absorb, table, panel, asked.time, basis, notes)

    imputed, start = request.options["effect"] == "imputed", panel.adoption.start[panel.units.codes]
    time, held_out = panel.steps[panel.periods.codes] - start, panel.adoption.treated & imputed
    early = (time < 0) & (start <= panel.steps[-1])
    shown = held_out | early | (not imputed)
    drifts = {"pretrend": 1.0 * (early & (time < -1)), "pretrend_slope": (time + 1.0) * early} if imputed else {}
    events = request.lay_out(panel.take(shown), survey.weights[shown], notes)
    cells = np.where(shown, estimation.place_cells(panel, events), count := len(events.labels) or 1)
    columns = estimation.lay_out_columns(levels, cells, count * (not imputed), design)
    eventless = (np.bincount(panel.units.codes, y * ~held_out) == 0)[panel.units.codes] & ~held_out & poisson
    outcome = y + imputation.TRACE * y.mean() * eventless
    rows = regression.Rows(columns.matrix, outcome, offset, survey.weights * ~held_out, poisson)
    solver = FixedEffects(rows.design, rows.weights)
    if imputed and (unknown := held_out & ~solver.spans()).any():
        return unusable.not_imputed(unknown, held_out, table.index)
    if (found := regression.solve(rows, solver)).separated.any():
        return unusable.separated(found.separated, panel.adoption.treated, name, table.index)
    return Fitted(y, design, survey, basis, levels, events, cells, drifts, columns, rows, found)


def _infer(
    fitted: Fitted, panel: Panel, request: Request, clusters: np.ndarray | None, notes: list[str]
) -> tuple[MeansInfo, Record]:
    """With the prior's record. Without `clusters` the covariance is the model's own."""
    y, design, survey, _, levels, events, cells, drifts, columns, rows, found = fitted
    count, shared, imputed = len(events.labels) or 1, columns.shared(found.solver), None
    shares = np.bincount(cells, survey.weights * panel.adoption.treated, count + 1)[:count]
    if drifts:
        placebos = np.column_stack([*drifts.values()])
        imputed = imputation.impute(rows, found, survey.weights, cells, events.lead, placebos, shared)
        shares = imputed.observed * ~events.lead if rows.poisson else shares
    influence = imputed.influence if imputed else regression.coefficients_of(rows, found, shared)
    within = estimation.summarise(rows, found, columns, ~imputed.identified[:count] if imputed else None)
    remarks = cautions.identification_warnings(within, events, request.asked.trends, bool(request.asked.absorb), True)
    names = tuple(design.names[column] for column in within.kept)
    notes += remarks * (not imputed) + cautions.spanned_warnings(design.names, names)

    squares, used = rows.weights @ (y - found.mean) ** 2, np.count_nonzero(rows.weights)
    dispersion = float(squares / rows.information(found.mean).sum() * used / within.df)
    groups = None if clusters is None else estimation.group_rows(clusters, panel, levels, influence.information)
    sizes = dict(zip(names, design.matrix[:, within.kept].std(axis=0), strict=True))
    unit = 1.0 if rows.poisson else y.std()
    prior, record = estimation.build_prior(request.asked.prior, unit, len(influence.estimates), columns.effects, sizes)
    headline = shares * within.identified / (shares @ within.identified)
    info = MeansInfo(
        *(panel, events, design, columns.centre, None, within, (), y, (np.zeros(0), np.zeros(0)), 0.0, 1.0, levels),
        regression=rows,
        solution=found,
        groups=groups,
        dispersion=dispersion,
        offset=request.offset,
        imputed=imputed,
        cells=cells,
        drifts=tuple(name for k, name in enumerate(drifts) if imputed and imputed.identified[count + k]),
        posterior=estimation.build_posterior(rows, found, columns, influence, groups, headline, dispersion, prior),
    )
    return info, record


def _clusters(
    survey: Survey, panel: Panel, events: Events, request: Request, index: pd.Index, notes: list[str]
) -> tuple[Survey, np.ndarray]:
    """The survey, which is robust unless that was refused, and each row's cluster: by default its unit."""
    survey, unit = dataclasses.replace(survey, robust=request.sampling.robust is not False), request.options["unit"]
    units, clusters = panel.units.codes, survey.clusters
    if not survey.robust:
        notes += list(warnings_of(check_survey_design(survey))) or [cautions.NOT_ROBUST]
    elif clusters is None and request.repeated and (not request.asked.serial or panel.shape[1] < _LEAST_UNITS):
        cause = (
            f"{unit} has only {panel.shape[1]} values" if panel.shape[1] < _LEAST_UNITS else 'errors is "independent"'
        )
        notes += [*list(warnings_of(check_survey_design(survey))), cautions.UNCLUSTERED.format(cause, unit)]
        clusters = np.arange(len(units))
    elif request.repeated and clusters is not None and (pd.Series(clusters).groupby(units).nunique() > 1).any():
        notes += list(warnings_of(check_survey_design(survey)))
    else:
        of_units = survey.by_unit(panel.units, index, weights_may_vary=True)
        notes += (
            list(warnings_of(check_survey_design(survey)))
            if request.repeated
            else list(warnings_of(check_survey_design(of_units, "unit")))
        )
        notes += cautions.cluster_warnings(panel, events, of_units)
    return survey, units if clusters is None else clusters


def _dimensions(info: MeansInfo, trends: bool) -> tuple[dict[str, tuple[str, ...]], dict[str, tuple[str, ...]]]:
    labels, identified = np.array(info.events.labels, dtype=object), info.within.identified[: len(info.events.labels)]
    axes = {
        "beta": ("term", info.covariates),
        "effect": ("cell", tuple(labels[identified])),
        "unidentified_effect": ("unidentified_cell", tuple(labels[~identified])),
        "drift": ("test", info.drifts),
        "absorbed": ("level", info.levels.labels if info.levels else ()),
        "alpha": ("unit", info.panel.units.labels),
        "trend": ("unit", info.panel.units.labels * trends),
    }
    dims = {name: (axis,) * bool(values) for name, (axis, values) in axes.items() if values or name == "effect"}
    return dims, {axis: values for axis, values in axes.values() if values}
