"""Files of format 1 whose estimator has changed: imputation by MCMC, repeated cross-sections and Poisson outcomes.

Their stored draws of the cells are averaged again. Imputation's leads were each held out alone, and its two summaries
of them were drawn apart, so such a fit has no bounds on the trends.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.data.formulas.design import build_design, numeric_response
from jaxroy.data.formulas.formula import parse
from jaxroy.data.survey import SurveyOptions
from jaxroy.models.spec import Draws, Family, Lacks, Model
from jaxroy.models.twfe.design import events as event_time
from jaxroy.models.twfe.design.levels import check_absorb
from jaxroy.models.twfe.design.panel import Dropped, Sample, read_sample
from jaxroy.models.twfe.design.request import Request
from jaxroy.models.twfe.estimators import fitting, imputed_effects, least_squares
from jaxroy.models.twfe.estimators.imputation import impute
from jaxroy.models.twfe.results.cells import Views, in_totals, lay_out_cells
from jaxroy.models.twfe.results.info import Info
from jaxroy.models.twfe.results.shared import RESULTS

_REFIT = (
    "This fit was saved with an estimator that has since changed. Its effects are intact, but this needs a new fit."
)


class Stored(NamedTuple):
    places: dict[str, np.ndarray]  # by parameter: its entries' positions among the events
    totals: tuple[np.ndarray, np.ndarray] | None  # of an imputed Poisson outcome, observed and expected


def from_format1(stored: Model, draws: Draws) -> tuple[Model, Draws] | None:
    """None for the hierarchical model, which is as it was."""
    request = _request(stored.options)
    if request.effect != "imputed" and not (request.repeated or request.poisson):
        return None
    sample = read_sample(stored.table, request)
    panel, weights, y = sample.panel, stored.survey.weights, numeric_response(request.equation, sample.table)
    if len(y) != len(weights):
        raise InputError(f"it would use {len(y):,} of the fit's {len(weights):,} rows.")
    if request.effect != "imputed":
        fitted = _fitted(sample, request)
        events, estimator = fitted.events, least_squares.estimator(request.effect)
        lead = events.lead if events.labels else np.zeros(1, dtype=bool)
        null = least_squares.estimate(*fitted[-2:], fitted.columns, fitted.slots, lead, np.arange(0))[1]
        data = Stored({}, None)
    else:
        events, null, data = _imputed(stored, sample, request, y)
        estimator = imputed_effects.estimator(request.poisson, True)._replace(views=_views, subgroups=None)
    design = build_design(request.equation, sample.table, [])
    info = Info(estimator=estimator, panel=panel, events=events, design=design, y=y, null=null)
    refit = Lacks("predictor", _REFIT)
    results = dataclasses.replace(RESULTS, predict=refit, replicate=refit, log_ratios=request.poisson or None)
    measure = f"{'Poisson' if request.poisson else 'normal'} quasi-likelihood"
    family = Family.lacking(_REFIT)
    return dataclasses.replace(stored, data=data, info=info, results=results, family=family, measure=measure), draws


def _imputed(
    stored: Model, sample: Sample, request: Request, y: np.ndarray
) -> tuple[event_time.Events, np.ndarray, Stored]:
    panel, weights, treated = sample.panel, stored.survey.weights, sample.panel.adoption.treated
    fitted = fitting.fit_rows(sample, request, by_period=False)
    early = panel.periods.codes < panel.adoption.first[panel.units.codes]
    shown = early | (treated & ~fitted.rows if isinstance(fitted, Dropped) else treated)
    panel_only = not (request.repeated or request.poisson)
    many = len(np.unique(panel.adoption.start)) * len(panel.steps) > event_time.MOST_EFFECTS
    window = None if panel_only and not many else request.window
    events = event_time.lay_out_events(panel.take(shown), y[shown], weights[shown], True, (), window, [])
    names: list[str] = [name for name in ("effect", "lead", "unidentified_effect") if name in stored.dims]
    places = {name: np.array([*map(events.labels.index, stored.coords[stored.dims[name][0]])]) for name in names}
    totals = None
    if request.poisson:
        cells = np.where(shown, events.slot_of(panel.units.codes, panel.periods.codes, treated), len(events.labels))
        imputed = impute(*_fitted(sample, request)[-2:], weights, cells, events.lead, np.arange(0))[1]
        totals = imputed.observed, imputed.expected
    return events, np.eye(len(events.labels))[:, places.get("unidentified_effect", [])], Stored(places, totals)


def _views(model: Model[Stored, Info], draws: Draws, reference: object) -> Views:
    if reference is not None:
        raise InputError(_REFIT)
    effects = np.zeros((len(draws["effect"]), len(model.info.events.labels)))
    for name, places in model.data.places.items():
        effects[:, places] = draws[name]
    unknown = ~effects.any(axis=0) & model.info.events.lead  # a lead that was not identified was stored as zero
    table = lay_out_cells(model, draws, effects, np.hstack([model.info.null, unknown[:, None]]))
    table = in_totals(table, *model.data.totals) if model.data.totals else table
    table = table._replace(rebased=table.time < 0)
    return Views(
        table, table, None, {name: draws["drift"][:, k] for k, name in enumerate(model.coords.get("test", ()))}
    )


def _fitted(sample: Sample, request: Request) -> fitting.Fitted:
    if isinstance(fitted := fitting.fit_rows(sample, request, by_period=False), Dropped):
        raise InputError(f"it would drop rows: {fitted.finding.result}.")
    return fitted


def _request(options: dict) -> Request:
    reference, offset = options["reference"], options.get("offset")
    usual = event_time.PRE if options["trends"] else (-1,)
    return Request(
        equation=parse("outcome", options["outcome"] if "~" in options["outcome"] else f"{options['outcome']} ~ 1"),
        **{name: options[name] for name in ("unit", "time", "treatment", "cohort", "effect", "trends")},
        absorb=check_absorb(options.get("absorb")),
        repeated=options.get("repeated", False),
        poisson=options.get("family") == "poisson",
        offset=parse("offset", f"{offset} ~ 1") if offset else None,
        reference=usual if reference is None else event_time.check_reference(reference),
        window=event_time.check_window(options["window"]),
        sampling=SurveyOptions(options.get("weights")),
        options=options,
    )
