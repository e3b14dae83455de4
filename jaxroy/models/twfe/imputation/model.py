"""The imputed design: a model of the untreated rows, inside one whose rows and effects are the whole panel's."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from jaxroy.data.errors import InputError, name_rows
from jaxroy.data.formulas.design import encode, numeric_response
from jaxroy.data.survey import Survey, SurveyOptions
from jaxroy.models.findings import warnings_of
from jaxroy.models.parts.data_checks import check_extremes
from jaxroy.models.parts.errors import Normal
from jaxroy.models.twfe import events as event_time
from jaxroy.models.twfe.arrays import Settings
from jaxroy.models.twfe.fixed_effects import indicators, unit_columns
from jaxroy.models.twfe.imputation import predict
from jaxroy.models.twfe.imputation.family import family_around
from jaxroy.models.twfe.imputation.layout import ImputedInfo, ImputedModel, Layout
from jaxroy.models.twfe.imputation.least_squares import LeastSquares
from jaxroy.models.twfe.imputation.placebos import find_placebos
from jaxroy.models.twfe.levels import cross
from jaxroy.models.twfe.parameters import TwfeModel
from jaxroy.models.twfe.predict import Places
from jaxroy.models.twfe.rows import Panel
from jaxroy.models.twfe.ties import MEANS

Bind = Callable[[pd.DataFrame, Panel, event_time.Events, Survey, Settings, list[str]], TwfeModel]

_SKEWED = 2.5  # standard errors


def imputed(
    bind: Bind,
    table: pd.DataFrame,
    panel: Panel,
    survey: Survey,
    sampling: SurveyOptions,
    asked: Settings,
    window: tuple[int, int] | None,
    notes: list[str],
) -> ImputedModel:
    """`bind` makes a model of some rows. Every unit and period of the panel has an untreated row."""
    inner = _fit_untreated(bind, table, panel, sampling, asked, notes)
    survey, design = dataclasses.replace(survey, robust=inner.survey.robust), inner.info.design
    try:
        design = dataclasses.replace(design, matrix=encode(design, table))
    except InputError as error:
        raise InputError(
            f"The untreated rows do not give the treated rows' terms, taken as new data. {error}"
        ) from None
    y = numeric_response(design.equation, table)
    notes += [
        note
        for note in list(warnings_of(check_extremes(y, design.equation.response_name, [], table.index)))
        if note not in notes
    ]
    layout = _lay_out(inner, table, panel, design.matrix, y, survey)
    fit, (period, unit, _, treated) = LeastSquares(layout), layout.places[:4]
    layout = layout._replace(kept=fit.inverse.kept)
    known = treated & fit.identified()
    _check_identified(treated & ~known, known, table.index[layout.order], notes)
    if levels := inner.info.levels:
        layout.places.levels[known | ~treated] = levels.place(table.iloc[layout.order[known | ~treated]], table).T

    time = layout.step - panel.adoption.start[unit]
    early = (time < 0) & (panel.adoption.start[unit] <= panel.steps[-1])
    shown = layout.order[known | early]
    many = len(np.unique(panel.adoption.start)) * len(panel.steps) > event_time.MOST_EFFECTS
    events = event_time.lay_out_events(panel.take(shown), survey.weights[shown], True, (), window if many else None, [])
    slot, lead = events.slot[events.cohort[unit], period], np.append(events.lead, False)
    cells = np.where(known, np.cumsum(~lead)[slot] - 1, np.sum(~events.lead))
    leads = np.where(early, np.cumsum(lead)[slot] - 1, lead.sum())
    placebos, identified = find_placebos(fit, leads, int(lead.sum()), time)
    null = indicators(np.flatnonzero(lead)[~identified], len(events.labels)).T.toarray()
    whole: dict[str, Any] = {"panel": panel, "events": events, "design": design, "y": y}
    whole["within"] = dataclasses.replace(inner.info.within, null=null)
    info = ImputedInfo(**vars(inner.info) | whole, untreated=inner, layout=layout, cells=cells, placebos=placebos)

    labels = np.array(events.labels, dtype=object)
    coords = {"cell": tuple(labels[~events.lead]), "lead_cell": tuple(labels[events.lead]), "test": placebos.drifts}
    added: dict[str, tuple[str, ...]] = {
        name: (axis,) for name, axis in (("lead", "lead_cell"), ("drift", "test")) if coords[axis]
    }
    if sampling.robust is None and not survey.robust and not _is_plain(inner):
        added["stretch"] = ()
    if isinstance(asked.prior, Mapping) and {"effect", "pool_sd"} & asked.prior.keys():
        notes.append('effect="imputed" assumes nothing of the effects, so their prior is not used.')
    return dataclasses.replace(
        cast(ImputedModel, inner),
        options=inner.options | ({"robust": True} if survey.robust and not sampling.columns else {}),
        table=table,
        info=info,
        prior={key: law for key, law in inner.prior.items() if key != "effect"},
        dims=inner.dims | {"effect": ("cell",)} | added,
        coords=inner.coords | {axis: values for axis, values in coords.items() if values},
        detail=inner.detail.union(added),
        measure=f"untreated rows' {inner.measure}",
        family=family_around(inner.family),
        results=dataclasses.replace(inner.results, predict=predict.predict, replicate=predict.replicate),
        survey=survey,
    )


def _fit_untreated(
    bind: Bind, table: pd.DataFrame, panel: Panel, sampling: SurveyOptions, asked: Settings, notes: list[str]
) -> TwfeModel:
    """Where the errors cannot be those asked for, it models the mean alone, and its intervals are robust."""
    rows = np.flatnonzero(~panel.adoption.treated)
    table, panel = table.iloc[rows], panel.take(rows)
    parts, remarks = (table, panel, event_time.no_events(panel), sampling.read(table, [])), list[str]()
    model = bind(*parts, asked, remarks)
    plain = asked._replace(unit_scales=False, nu=math.inf, means_only=True)
    if not model.means_only and (score := abs(skewness_score(model))) > _SKEWED:
        danger = (
            f"The untreated rows' errors are skewed, by {score:.1f} standard errors. Then t errors or a scale for each "
            "unit follow the typical outcome and not its mean"
        )
        changed = not _is_plain(model)
        if changed and asked.keep_ties:
            remarks.append(f'{danger}. ties="keep" fits the model as asked; for the effect on the mean use {MEANS}.')
        else:
            said = f'{danger}, so the model has normal errors and one scale ({MEANS}). ties="keep" fits it as asked.'
            model = bind(*parts, plain, remarks := [said] * changed)
            model = dataclasses.replace(model, options=model.options | {"nu": math.inf})
    notes += remarks
    if model.means_only and (asked.unit_scales or asked.nu != math.inf) and sampling.robust is None:
        notes += ["Its intervals are robust, since the errors' law is not modelled."] * (not model.survey.robust)
        return dataclasses.replace(model, survey=dataclasses.replace(model.survey, robust=True))
    return model


def _is_plain(model: TwfeModel) -> bool:
    """Whether its errors are normal with one scale, so that it weighs no row by its residual."""
    return not model.data.unit_scales and isinstance(model.data.errors.at(None), Normal)


def skewness_score(model: TwfeModel) -> float:
    """The gap between the mean of the least-squares innovations and their robust centre, over its standard error."""
    errors, seen = model.info.within.residuals, np.asarray(model.data.counts.grid) > 0
    if model.data.lags is not None:
        ar = (errors[1:] * errors[:-1]).sum() / (errors**2).sum() + 2 * seen.shape[1] / seen.sum()
        errors, seen = errors[1:] - np.clip(ar, -0.8, 0.9) * errors[:-1], seen[1:] & seen[:-1]
    if not (errors := errors * seen).any():
        return 0.0
    z = errors / np.abs(errors[seen]).mean()
    by_unit = (z * np.mean(1 - np.tanh(z[seen]) ** 2) - np.tanh(z)).sum(axis=0)
    return float(by_unit.sum() / max(np.linalg.norm(by_unit), 1e-9))


def _lay_out(
    inner: TwfeModel, table: pd.DataFrame, panel: Panel, x: np.ndarray, y: np.ndarray, survey: Survey
) -> Layout:
    """With none of the absorbed levels yet placed among the fitted ones."""
    info, basis, period, unit = inner.info, np.asarray(inner.data.basis), panel.periods.codes, panel.units.codes
    terms, order = info.levels.terms if info.levels else (), np.lexsort((period, unit))
    groups = [cross(term.columns, table, panel, inner.options["time"]).of_row for term in terms] or [period]
    columns = [
        unit_columns(basis, period, unit, panel.shape[1]),
        *(indicators(codes, codes.max() + 1) for codes in groups),
    ]
    covariates = (x - info.x_mean)[:, info.within.kept]
    design = sparse.hstack([*columns, sparse.csr_array(covariates / covariates.std(axis=0))], format="csr")[order]
    unplaced = np.full((len(table), len(terms)), len(info.levels.labels) if info.levels else 0)
    places = Places(period, unit, x, panel.adoption.treated, unplaced).take(order)
    clusters = places.unit if survey.clusters is None else survey.clusters[order]
    return Layout(
        order, places, panel.steps[places.period], y[order], survey.weights[order], clusters, design, len(basis)
    )


def _check_identified(unknown: np.ndarray, known: np.ndarray, index: pd.Index, notes: list[str]) -> None:
    need = (
        "A treated row needs untreated rows that link its unit with its period: two of its own with unit trends, and "
        "one in each of its absorbed groups."
    )
    if not known.any():
        raise InputError(f"The effect is not identified: no treated row can be imputed. {need}")
    if unknown.any():
        notes.append(
            f"{unknown.sum():,} of the {np.sum(unknown | known):,} treated rows cannot be imputed "
            f"({name_rows(index[unknown])}), and are left out of every average. {need}"
        )
