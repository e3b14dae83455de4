"""What the panel likelihood shows in plots, and how the report words it."""

import numpy as np

from jaxroy.models import charts
from jaxroy.models.charts import Chart, Description, Estimates, NothingToShow, Panel, Rule
from jaxroy.models.panel_roy import control_figures, effects, marginals
from jaxroy.models.panel_roy.control_figures import balance, followed, period_panel, periods_chart
from jaxroy.models.panel_roy.coordinates import values
from jaxroy.models.panel_roy.parameters import PanelModel
from jaxroy.models.parts.errors import typical
from jaxroy.models.parts.figures import Posterior, evenly, percent, spread, thin
from jaxroy.models.parts.selection.equation import response_names
from jaxroy.models.parts.selection.figures import (
    ARMS,
    correlation_panel,
    outcome_curve,
    overlap_chart,
    quantile_panel,
)

_MOST_PANELS = 9

TERMS = control_figures.TERMS | {
    "qte": "in this period, the difference between this quantile of the treated and of the untreated outcome",
    "ate_original": "the average effect on exp(outcome)",
    "qte_original": "the quantile effect on exp(outcome)",
    "rho_level0": "the correlation of a unit's untreated level, its random intercept, with the selection error",
    "rho_level1": "the correlation of a unit's treated level with the selection error",
    "D": "the covariance of the units' random effects",
    "log_sigma0": "the log of the scale of the untreated outcome's error",
    "log_sigma1": "the log of the scale of the treated outcome's error",
}


def describe(model: PanelModel) -> Description:
    data, (outcome, treatment) = model.data, response_names(model.info.designs)
    errors = f"The errors are jointly {data.errors.name}, with a scale for each arm{' and period' * (data.free > 1)}."
    terms = ", ".join(model.info.designs[3].names)
    unrelated = ", which are unrelated to selection" * (data.level is None)
    sources = ["the outcomes' errors"] * data.confounding + ["the unit's level"] * (data.level is not None)
    sentences = [
        followed(model),
        errors,
        *([f"Each unit has random effects on {terms}{unrelated}."] if terms else []),
        f"Selection may depend on {' and on '.join(sources)}."
        if sources
        else "Selection is assumed to be unrelated to the outcomes, given the covariates.",
    ]
    return Description("Panel Roy model", f"The average effect of {treatment} on {outcome}", " ".join(sentences), TERMS)


def periods(posterior: Posterior) -> Chart:
    model = posterior.model
    v = values(model, thin(posterior.draws, 1024))
    found = effects.averages(model, v, np.arange(len(model.table)))[1]
    remark = "The ATE changes over time only through the terms of the outcome formula that do."
    return periods_chart(posterior, {name: found[name] for name in ("ate", "att")}, remark)


def correlations(posterior: Posterior) -> Chart:
    model, draws = posterior.model, posterior.draws
    if not model.data.correlations:
        raise NothingToShow("This model has confounding=False, so every correlation is zero.")
    if model.data.level is not None:
        return _level_correlations(posterior)
    meaning = (
        "At zero there is no selection bias. A positive value means that the treated have high errors in that arm."
    )
    if model.data.restricted:
        edge = model.data.periods**-0.5
        panel = correlation_panel(draws["rho0"], draws["rho1"], posterior.modes)
        box = charts.Curve(edge * np.array([-1, 1, 1, -1, -1]), edge * np.array([-1, -1, 1, 1, -1]), tone=charts.MUTED)
        reach = (-1.15 * edge, 1.15 * edge)
        return Chart(
            "Selection on unobservables",
            f"Posterior draws of each arm's correlation with the selection error. Neither can pass {edge:.2f} in size, "
            f"which the box marks. {meaning}",
            [Panel([box, *panel.layers], panel.xlabel, panel.ylabel, xlim=reach, ylim=reach)],
        )
    x = np.arange(model.data.periods)
    layers: list[charts.Layer] = [
        Estimates(x, *spread(draws[f"rho{arm}"], posterior.level), name=name, tone=tone)
        for arm, (name, tone) in enumerate(ARMS)
    ]
    return Chart(
        "Selection on unobservables",
        f"Each outcome error's correlation with the selection error, with {percent(posterior.level)} intervals. "
        f"An arm's squared correlations sum to less than 1. {meaning}",
        [period_panel(model, layers, "correlation")],
    )


def _level_correlations(posterior: Posterior) -> Chart:
    model, v = posterior.model, values(posterior.model, thin(posterior.draws, 2000))
    reach, level = (-1.0, 1.0), np.asarray(v.rho_level)
    views = [(level[:, 0], level[:, 1], "rho_level0 (untreated)", "rho_level1 (treated)")]
    caption = (
        "Posterior draws of the correlation of a unit's level with the selection error, in each arm. A positive value "
        "means that the treated have high levels in that arm."
    )
    if model.data.confounding:
        mean = ", mean over periods" * (model.data.free > 1)
        views += [(v.rho[:, j].mean(axis=1), level[:, j], f"rho{j}{mean}", f"rho_level{j}") for j in (0, 1)]
        caption += " Along an arm's ridge, the level and the periods' errors trade places, and the effects stay put."
    panels = [
        Panel([Rule(x=0), Rule(y=0), charts.Cloud(x, y)], xlabel, ylabel, xlim=reach, ylim=reach)
        for x, y, xlabel, ylabel in views
    ]
    return Chart("Selection on unobservables", caption, panels)


def overlap(posterior: Posterior) -> Chart:
    v = values(posterior.model, posterior.draws)
    index = posterior.model.info.designs[2].matrix @ v.gamma.mean(axis=0)
    score = typical(v.law).cdf(index)
    return overlap_chart(score, posterior.model.data.units.treated, np.asarray(posterior.model.data.weights), "units")


def quantiles(posterior: Posterior) -> Chart:
    model, levels, panels = posterior.model, np.array(effects.LEVELS), []
    v = values(model, thin(posterior.draws, 511))
    for period in evenly(model.data.periods, _MOST_PANELS):
        untreated, treated = effects.quantiles_by_arm(model, v, period, levels)
        panels.append(quantile_panel(levels, treated - untreated, posterior, _title(model, period)))
    return Chart(
        "Quantile effects",
        "Five quantiles of the treated outcome less the same quantiles of the untreated outcome, with a pointwise "
        f"{percent(posterior.level)} band. It compares two distributions, and is no one unit's effect.",
        panels,
        share_y=True,
    )


def outcomes(posterior: Posterior) -> Chart:
    model, panels = posterior.model, []
    v = values(model, thin(posterior.draws, 100))
    for period in evenly(model.data.periods, _MOST_PANELS):
        densities = (marginals.density(v, arm, period, effects.period_rows(model, arm, period)) for arm in (0, 1))
        layers = [outcome_curve(arm, *density, posterior) for arm, density in enumerate(densities)]
        panels.append(Panel(layers, response_names(model.info.designs)[0], "density", _title(model, period)))
    return Chart(
        "Potential outcomes",
        "The predictive density of a new unit's outcome without and with the treatment, over the sample's covariates, "
        f"with pointwise {percent(posterior.level)} bands.",
        panels,
        share_y=True,
    )


def _title(model: PanelModel, period: int) -> str:
    return f"{model.options['time']} = {model.info.periods.labels[period]}"


FIGURES = {chart.__name__: chart for chart in (periods, correlations, overlap, quantiles, outcomes, balance)}
