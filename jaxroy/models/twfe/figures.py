"""What the two-way fixed effects model shows in plots, and how the report words it."""

from functools import partial

import numpy as np

from jaxroy.data.errors import InputError, nearest
from jaxroy.data.panel import label
from jaxroy.models import charts
from jaxroy.models.charts import Chart, Description, Estimates, Layer, NothingToShow, Panel, Rule
from jaxroy.models.parts.figures import Posterior, evenly, percent, ribbon, spread, stack, thin
from jaxroy.models.spec import Draws, Effect
from jaxroy.models.twfe import effects, predict
from jaxroy.models.twfe import violation as bounds
from jaxroy.models.twfe.coordinates import all_effects
from jaxroy.models.twfe.events import check_window
from jaxroy.models.twfe.imputation import predict as imputation
from jaxroy.models.twfe.imputation.counterfactual import Counterfactuals
from jaxroy.models.twfe.imputation.layout import is_imputed
from jaxroy.models.twfe.levels import written
from jaxroy.models.twfe.means import predict as of_the_mean
from jaxroy.models.twfe.means.parameters import is_means
from jaxroy.models.twfe.parameters import TwfeModel
from jaxroy.models.twfe.unpooling import is_unpooled

_MOST_PANELS = 12

TERMS = {
    "att": "the average effect over the treated rows",
    "event": "the effect this many periods after adoption; before it, the gap to parallel trends",
    "cohort": "the average effect on the units that adopted in this period",
    "period": "the average effect on the units that are treated in this period",
    "cell": "the effect on one cohort at one event time",
    "pretrend": "the mean gap to parallel trends before adoption",
    "pretrend_slope": "how much that gap grew in each period before adoption",
    "breakdown": "how many times the largest earlier change in the gap to parallel trends would overturn the sign",
    "unit": "one unit's average effect over its treated rows",
    "lead": "the placebo effect on one cohort at one time before adoption",
    "stretch": "the factor by which each draw's effects were spread about their mean",
    "drift": "pretrend and its slope",
    "beta": "coefficients of the covariates",
    "effect": "coefficients of the treatment",
    "pooling": "whether effects before and after adoption are pooled separately, together or not at all",
    "pool_mean": "the mean towards which the effects are pooled",
    "pool_sd": "how much the effects vary about that mean",
    "sigma": "the scale of the errors' innovations",
    "sigma0": "the typical scale of the units' errors",
    "sigma_unit": "each unit's own scale",
    "ar": "the correlation of a unit's errors in consecutive periods",
    "nu": "the errors' degrees of freedom",
    "alpha": "the units' fixed effects",
    "lambda": "the periods' fixed effects",
    "absorbed": "the further fixed effects, and the periods'",
    "trend": "the units' own trends",
}
DESIGNS = {
    "static": "one treatment effect",
    "dynamic": "a treatment effect for each time since adoption",
    "saturated": "a treatment effect for each cohort and time since adoption",
    "imputed": "no model of the effects: it is fitted to the untreated rows, and predicts the others",
}


def describe(model: TwfeModel) -> Description:
    data, options = model.data, model.options
    effect = DESIGNS[options["effect"]]
    fixed = (
        f"has {'unit trends, ' * options['trends']}fixed effects by {options['unit']} and by {options['time']}, and"
        if len(data.basis)
        else f"is demeaned by {options['unit']} and then by {options['time']}, and has"
    )
    fixed += f" fixed effects by {absorbed}, and" if (absorbed := written(options.get("absorb"))) else ""
    memory = "independent" if data.lags is None else "AR(1)"
    scales = "a scale for each unit" if data.unit_scales else "one scale"
    return Description(
        "Imputation" if options["effect"] == "imputed" else "Event study" if data.effects else "Two-way fixed effects",
        f"The average effect of {options['treatment'] or 'treatment'} on the treated units' {_outcome(model)}",
        f"The outcome {fixed} {effect}. Its errors are {data.errors.name} and {memory}, with {scales}. "
        "Without treatment, treated and untreated units are assumed to have moved in parallel.",
        TERMS,
    )


def facts(model: TwfeModel, draws: Draws) -> dict[str, str]:
    panel = model.info.panel
    (periods, units), treated = panel.shape, len(np.unique(panel.units.codes[panel.adoption.treated]))
    sizes = {"Never-treated units": units - treated, "Treated units": treated, "Periods": periods}
    return {name: f"{size:,}" for name, size in sizes.items()}


def event(posterior: Posterior, *, reference: object = None, window: object = None) -> Chart:
    table, level = _cells(posterior, reference), posterior.level
    x, draws = _known(effects.event_effects(table, check_window(window)))
    times = np.array(x, dtype=int)
    ends = effects.simultaneous_band(draws, level)
    layers: list[Layer] = [Rule(y=0), Rule(x=-0.5)]
    for side, name, tone in ((times < 0, "before adoption", charts.UNTREATED), (times >= 0, "after", charts.TREATED)):
        if side.any():
            edges = np.repeat(times[side], 2) + np.tile([-0.5, 0.5], side.sum())
            band = "simultaneous band" if tone == charts.TREATED else ""
            layers.append(charts.Band(edges, *np.repeat(ends[:, side], 2, axis=1), name=band, tone=charts.MUTED))
            layers.append(Estimates(times[side], *spread(draws[:, side], level), name=name, tone=tone))
    fixed = np.setdiff1d(table.time[table.reference], times)
    pooled = "pool_sd" in posterior.draws and not is_unpooled(posterior.model)
    layers += [charts.Marks(fixed, 0 * fixed, name="reference", tone=charts.MUTED)] * bool(len(fixed))
    return Chart(
        "Event study",
        f"The average effect at each time since adoption, with {percent(level)} intervals. The shaded band "
        "holds the whole path at once with that probability. Under parallel trends the points before adoption are zero."
        + (" Pooling draws the points on each side towards their mean." if pooled else "")
        + " Each of those is held out, and imputed from the other untreated rows." * is_imputed(posterior.model),
        [Panel(layers, "periods since adoption", _axis(posterior.model), xticks=_whole(np.union1d(times, fixed)))],
    )


def violation(posterior: Posterior, *, violation: object = None) -> Chart:
    """The default sizes run from 0 to beyond the breakdown value."""
    drift = bounds.measure_drift(posterior.model, _cells(posterior))
    return bounds.chart(drift, violation, posterior.level, _axis(posterior.model))


def cohorts(posterior: Posterior) -> Chart:
    table, names = _cells(posterior), posterior.model.info.events.names
    if len(names) < 2:
        raise NothingToShow("Every treated unit adopts in the same period.")
    return _averages(posterior, table, table.cohort, names, "cohort", "period of adoption")


def periods(posterior: Posterior) -> Chart:
    table, model = _cells(posterior), posterior.model
    return _averages(posterior, table, table.period, model.info.panel.periods.labels, "period", model.options["time"])


def cells(posterior: Posterior) -> Chart:
    table, model = _cells(posterior), posterior.model
    names, sizes = model.info.events.names, np.bincount(model.info.events.cohort)
    if model.options["effect"] == "dynamic" or len(names) < 2:
        raise NothingToShow('Only effect="imputed" or "saturated", with several cohorts, has a path for each.')
    shown = table.identified & ~table.reference
    present, panels = np.unique(table.cohort[shown]), []
    for cohort in np.sort(present[np.argsort(-sizes[present], kind="stable")[:_MOST_PANELS]]):
        own = shown & (table.cohort == cohort)
        times = np.unique(table.time[own])
        draws = np.column_stack([table.average("", own & (table.time == time)).draws for time in times])
        layers = [Rule(y=0), Rule(x=-0.5), Estimates(times, *spread(draws, posterior.level))]
        title = f"{names[cohort]} ({sizes[cohort]:,} unit{'s' * bool(sizes[cohort] > 1)})"
        limits = table.time.min() - 0.7, table.time.max() + 0.7
        panels.append(Panel(layers, "periods since adoption", "effect", title, _whole(table.time), limits))
    return Chart(
        "Each cohort's event study",
        f"The effect on {_outcome(model)} of each cohort at each time since adoption, with "
        f"{percent(posterior.level)} intervals."
        + (f" Only the {len(panels)} largest cohorts are shown." if len(panels) < len(present) else ""),
        panels,
        share_y=True,
    )


def counterfactual(posterior: Posterior, *, units: object = None) -> Chart:
    """`units` are those to show. The default is six of the treated, from the earliest adopter to the latest."""
    model, draws = posterior.model, thin(posterior.draws, 1000)
    panel, panels = model.info.panel, []
    if is_imputed(model):
        places, paths_at = imputation.fitted_places(model), partial(imputation.paths, Counterfactuals(model, draws))
        gap = "is the effect, and from there the band allows for the unit's own errors"
    elif is_means(model):
        places, gap = predict.fitted_places(model), "is the effect plus the unit's own errors"
    else:
        places, paths_at = predict.fitted_places(model), partial(predict.paths, model, draws, all_effects(model, draws))
        gap = "is the effect plus the unit's own errors"
    ticks = dict(zip(panel.steps.tolist(), panel.periods.labels, strict=True))
    for unit in _chosen_units(model, units):
        rows = np.flatnonzero(places.unit == unit)
        rows = rows[np.argsort(places.period[rows])]
        if is_means(model):
            rows, y, y0 = of_the_mean.by_period(model, draws, places, rows)
        else:
            y, y0 = model.info.y[rows], paths_at(places.take(rows))["y0"]
        x = panel.steps[places.period[rows]]
        layers = [
            *(Rule(x=step - 0.5) for step in x[places.treated[rows]][:1]),
            ribbon(x, y0, posterior.level, "if never treated", charts.UNTREATED),
            charts.Curve(x, y, name="observed", tone=charts.TREATED),
        ]
        title = f"{model.options['unit']} {panel.units.labels[unit]}"
        panels.append(Panel(layers, model.options["time"], _outcome(model), title, ticks))
    return Chart(
        "Counterfactual paths",
        f"The observed outcome, and the outcome expected without treatment with a {percent(posterior.level)} "
        f"band. Treatment starts at the upright line. The gap after it {gap}.",
        panels,
    )


FIGURES = {
    "event": event,
    "cohorts": cohorts,
    "periods": periods,
    "cells": cells,
    "violation": violation,
    "counterfactual": counterfactual,
}


def _cells(posterior: Posterior, reference: object = None) -> effects.Cells:
    if not posterior.model.info.events.labels:
        raise NothingToShow('The static design has one effect. Refit with effect="imputed".')
    return effects.lay_out_cells(posterior.model, posterior.draws, reference)


def _known(found: list[Effect]) -> tuple[list[str], np.ndarray]:
    if not (known := [effect for effect in found if np.isfinite(effect.draws[0])]):
        raise NothingToShow("The data identify none of these effects.")
    return stack(known)


def _averages(
    posterior: Posterior, table: effects.Cells, keys: np.ndarray, names: tuple[str, ...], thing: str, axis: str
) -> Chart:
    after = table.time >= 0
    labels, draws = _known([table.average(f"[{names[key]}]", after & (keys == key)) for key in np.unique(keys[after])])
    x, att = np.arange(len(labels)), np.median(table.average("att", after).draws)
    layers = [
        Rule(y=0),
        charts.Curve([-0.5, len(x) - 0.5], [att, att], name="overall (ATT)", tone=charts.TREATED),
        Estimates(x, *spread(draws, posterior.level), name=f"by {thing}"),
    ]
    return Chart(
        f"Effects by {thing}",
        f"The average effect over each {thing}'s treated rows, with {percent(posterior.level)} intervals. They "
        "differ partly because their rows have been treated for different lengths of time.",
        [Panel(layers, axis, _axis(posterior.model), xticks=dict(enumerate(labels)))],
    )


def _chosen_units(model: TwfeModel, units: object) -> list[int]:
    panel = model.info.panel
    if units is None:
        treated = np.unique(panel.units.codes[panel.adoption.treated])
        return treated[np.argsort(panel.adoption.first[treated], kind="stable")][evenly(len(treated), 6)].tolist()
    wanted = [label(unit) for unit in np.ravel(np.array(units, dtype=object))]
    if not 0 < len(wanted) <= _MOST_PANELS:
        raise InputError(f"units must name from 1 to {_MOST_PANELS} units.")
    if unknown := [name for name in wanted if name not in panel.units.labels]:
        raise InputError(f"The fit has no unit {unknown[0]!r}. {nearest(unknown[0], panel.units.labels)}")
    return [panel.units.labels.index(name) for name in wanted]


def _whole(times: np.ndarray) -> dict[float, str]:
    return {time: str(time).replace("-", "\N{MINUS SIGN}") for time in range(times.min(), times.max() + 1)}


def _outcome(model: TwfeModel) -> str:
    return model.info.design.equation.response_name


def _axis(model: TwfeModel) -> str:
    return f"effect on {'log mean ' * (model.options['family'] == 'poisson')}{_outcome(model)}"
