"""What the plain call's model shows in plots, and how the report words it."""

from collections.abc import Mapping

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.models import charts
from jaxroy.models.charts import Chart, Description, Estimates, Layer, NothingToShow, Panel, Rule
from jaxroy.models.panel_roy import control_effects, sample
from jaxroy.models.parts.design_based.checks import balance_chart
from jaxroy.models.parts.figures import Posterior, percent, spread, stack
from jaxroy.models.parts.selection.equation import response_names
from jaxroy.models.parts.selection.figures import SHARED_TERMS, overlap_chart, quantile_panel
from jaxroy.models.spec import Model

TERMS = SHARED_TERMS | {"ate": "the average effect over all rows, or over those of one period"}
_WHOM = {"late": "the compliers", "att": "the treated", "atu": "the untreated", "ate": "all units"}
_DRAWS = 2000


def describe(model: Model) -> Description:
    fit, (outcome, treatment) = model.data, response_names(model.info.designs)
    curves = ", with shrunk curves and interactions of the covariates" * model.options["flexible"]
    known = " and ".join(fit.estimands) if fit.instruments else "Each average"
    sentences = [
        followed(model),
        f"Only the means are modelled{curves}.",
        f"{known} {'are' if ' and ' in known else 'is'} doubly robust." * bool(fit.estimands),
        "Selection may depend on anything unobserved, a unit's lasting level included. Effects that the instrument "
        f"leaves open extrapolate through a probit, along a polynomial of degree {fit.control.degree} in its error."
        if fit.control.degree
        else "Selection is assumed to be unrelated to the outcomes, given the covariates.",
    ]
    headline = f"The average effect, among {_WHOM[control_effects.headline_name(fit)]}, of {treatment} on {outcome}"
    return Description("Panel Roy model", headline, " ".join(filter(None, sentences)), TERMS)


def followed(model: Model) -> str:
    (outcome, treatment), count = response_names(model.info.designs), len(model.info.periods.labels)
    return (
        f"{len(model.info.treated):,} units decide on {treatment} once, and {outcome} is then followed over {count} "
        f"period{'s' * (count > 1)}, with an equation for each arm."
    )


def period_panel(model: Model, layers: list[Layer], ylabel: str) -> Panel:
    return Panel([Rule(y=0), *layers], model.options["time"], ylabel, xticks=dict(enumerate(model.info.periods.labels)))


def periods_chart(posterior: Posterior, found: Mapping[str, np.ndarray], remark: str) -> Chart:
    """`found` has two effects, by draw and period."""
    model, x = posterior.model, np.arange(len(posterior.model.info.periods.labels))
    layers: list[Layer] = [
        Estimates(x, *spread(values, posterior.level), name=name.upper(), tone=tone)
        for (name, values), tone in zip(found.items(), (charts.MAIN, charts.TREATED), strict=False)
    ]
    return Chart(
        "Effects by period",
        f"The average effect on {' and on '.join(_WHOM[name] for name in found)}, with {percent(posterior.level)} "
        f"intervals. {remark}",
        [period_panel(model, layers, f"effect on {response_names(model.info.designs)[0]}")],
    )


def periods(posterior: Posterior) -> Chart:
    found = control_effects.period_effects(posterior.model, _DRAWS, posterior.rng)
    shown = {name: stack(found[name])[1] for name in (control_effects.headline_name(posterior.model.data), "ate")}
    if np.isnan(shown["ate"]).all():
        raise NothingToShow("No period has enough of both arms for effects of its own.")
    return periods_chart(posterior, shown, "Each period's come from its own rows alone.")


def quantiles(posterior: Posterior) -> Chart:
    fit, levels = posterior.model.data, np.linspace(0.1, 0.9, 9)
    if not fit.instruments or np.isin(fit.y, fit.bounds).all():
        raise NothingToShow("The compliers' quantile effects need an instrument, and an outcome with many values.")
    untreated, treated = fit.complier_quantiles(levels, _DRAWS, posterior.rng)
    return Chart(
        "Quantile effects among the compliers",
        "A quantile of the compliers' treated outcome, over all periods, less the same quantile of their untreated "
        f"one, with a pointwise {percent(posterior.level)} band. It compares two distributions, and is no one unit's "
        "effect.",
        [quantile_panel(levels, treated - untreated, posterior)],
    )


def overlap(posterior: Posterior) -> Chart:
    model, control, who = posterior.model, posterior.model.data.control, posterior.model.info.units.codes
    score, weights = (np.bincount(who, values) / np.bincount(who) for values in (control.scores, model.survey.weights))
    return overlap_chart(score, model.info.treated, weights, "units")


def balance(posterior: Posterior) -> Chart:
    try:
        return balance_chart(sample.balance(posterior.model))
    except InputError as refusal:
        raise NothingToShow(str(refusal)) from None


FIGURES = {chart.__name__: chart for chart in (periods, quantiles, overlap, balance)}
