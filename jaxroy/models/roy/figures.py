"""What the Roy model and Heckman's show in plots, under any estimator."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.models import charts
from jaxroy.models.charts import Chart, NothingToShow, Panel, Rule
from jaxroy.models.parts.design_based.checks import balance_chart, balance_table
from jaxroy.models.parts.figures import Posterior, histogram, percent, ribbon, spread, stack, thin
from jaxroy.models.parts.selection.equation import response_names
from jaxroy.models.parts.selection.estimator_choice import NAMING
from jaxroy.models.parts.selection.figures import (
    RESISTANCE,
    correlation_panel,
    heaviest,
    mixture_density,
    mode_mark,
    outcome_curve,
    overlap_chart,
    quantile_panel,
    unsupported,
    weights_chart,
    with_whole_law,
)
from jaxroy.models.parts.selection.policy import Policy
from jaxroy.models.roy.effects import complier_quantile_effects, has_complier_quantiles
from jaxroy.models.roy.sample import outcomes_of
from jaxroy.models.spec import Model

if TYPE_CHECKING:
    from jaxroy.models.roy.likelihood.outcomes import LinearOutcomes

_MOST_UNITS = 32


def correlations(posterior: Posterior) -> Chart:
    draws = posterior.draws
    if not posterior.model.options["confounding"]:
        raise NothingToShow("This model has confounding=False, so its correlations are zero.")
    if "rho0" in draws:
        panel = correlation_panel(draws["rho0"], draws["rho1"], posterior.modes)
    elif "rho" in draws:
        bars, layers = histogram(draws["rho"], np.linspace(-1, 1, 81)), []
        for place, mode in enumerate(heaviest(posterior.modes)):
            height = np.interp(rho := mode["parameters"]["rho"], np.linspace(-0.9875, 0.9875, 80), bars.heights)
            layers.append(mode_mark(place, mode, rho, float(height)))
        panel = Panel([bars, Rule(x=0), *layers], "rho", "share of draws", xlim=(-1, 1))
    else:
        raise NothingToShow(f"Only a likelihood has correlations. Name one with {NAMING}.")
    return Chart(
        "Selection on unobservables",
        "The posterior of each outcome error's correlation with the selection error, with the modes marked. At zero "
        "there is no selection bias. A positive value means that those who select in have high errors.",
        [panel],
    )


def overlap(posterior: Posterior) -> Chart:
    model = posterior.model
    score, seen, weights = outcomes_of(model, posterior.draws).scores(), model.info.treated, model.survey.weights
    if model.info.form != "selected":
        return overlap_chart(score, seen, weights)
    layers = [
        histogram(score[rows], np.linspace(0, 1, 41), f"{name} ({rows.sum():,})", tone, weights[rows])
        for rows, name, tone in ((~seen, "unselected", charts.UNTREATED), (seen, "selected", charts.TREATED))
    ]
    return Chart(
        "Chances of selection",
        "The probability of selection at the posterior mean. Rows that are almost sure to be selected show the outcome "
        "without bias. If there are few, its mean is extrapolated through the model.",
        [Panel(layers, "probability of selection", "share of the group's rows", xlim=(0, 1))],
    )


def balance_of(model: Model) -> pd.DataFrame:
    info, options = model.info, {name: model.options.get(name, True) for name in ("confounding", "flexible")}
    return balance_table(
        info.designs, model.table, info.treated, model.survey, selected=info.form == "selected", **options
    )


def balance(posterior: Posterior) -> Chart:
    model = posterior.model
    if model.options["confounding"] and not (model.equations and model.data.offered):
        raise NothingToShow("This fit does not weight by a propensity score. jr.balance(fit) has the differences.")
    try:
        return balance_chart(balance_of(model))
    except InputError as error:
        raise NothingToShow(str(error)) from None


def mte(posterior: Posterior) -> Chart:
    model, grid = posterior.model, np.linspace(0.01, 0.99, 33)
    if model.equations and not model.options["confounding"]:
        raise NothingToShow("This model has confounding=False, so the marginal treatment effect is flat.")
    closed_form = model.equations or (model.options["family"] == "linear" and model.info.form == "separate")
    found = outcomes_of(model, posterior.draws if closed_form else thin(posterior.draws, 1024))
    y0, y1 = found.averages(None, None)["ate"] if model.equations else found.overall(None)
    layers = [
        *unsupported(found.scores(), model.info.treated),
        Rule(y=0),
        ribbon(grid, found.marginal(grid), posterior.level, "MTE"),
        charts.Curve([0, 1], [np.median(y1 - y0)] * 2, name="ATE (median)", tone=charts.TREATED),
    ]
    return Chart(
        "Marginal treatment effect",
        "The mean effect on a unit that is indifferent to treatment at each propensity score, with a pointwise "
        f"{percent(posterior.level)} band. Units on the left take the treatment most readily. In the grey stretches "
        "at least one arm is hardly seen, so the curve rests on its assumed shape.",
        [Panel(layers, RESISTANCE, f"effect on {response_names(model.info.designs)[0]}", xlim=(0, 1))],
    )


def weights(
    posterior: Posterior,
    *,
    instrument: str | None = None,
    change: Sequence[Any] | None = None,
    policy: Policy | None = None,
) -> Chart:
    model = posterior.model
    if model.equations and not model.options["confounding"]:
        raise NothingToShow("This model has confounding=False, so no effect is an average of marginal effects.")
    return weights_chart(
        model, outcomes_of(model, posterior.draws).scores, model.info.treated, instrument, change, policy
    )


def _with_two_laws(posterior: Posterior, count: int) -> "LinearOutcomes":
    if with_whole_law(posterior).options["family"] != "linear" or posterior.model.info.form != "separate":
        raise NothingToShow("This needs a linear outcome with an equation for each arm.")
    from jaxroy.models.roy.likelihood.outcomes import LinearOutcomes

    return LinearOutcomes(posterior.model, thin(posterior.draws, count))


def outcomes(posterior: Posterior) -> Chart:
    model, found = posterior.model, _with_two_laws(posterior, 200)
    (p, law), atoms = found.draw[:2], [found.locations(arm) for arm in (0, 1)]
    centres = np.array([np.mean(points @ weights) for points, weights in atoms])
    variances = np.array([np.mean((points - (points @ weights)[:, None]) ** 2 @ weights) for points, weights in atoms])
    reach = min(4.0, 3.5 + 10 * np.median(law.heaviness)) * np.sqrt(variances + np.median(p.sigma, axis=0) ** 2)
    layers = []
    for arm in (0, 1):
        grid = centres[arm] + reach[arm] * np.linspace(-1, 1, 101)
        density = mixture_density(grid, *atoms[arm], p.sigma[:, arm], law)
        layers.append(outcome_curve(arm, grid, density, posterior))
    return Chart(
        "Potential outcomes",
        "The predictive density of the outcome if no unit were treated and if every unit were, over the sample's "
        f"covariates, with pointwise {percent(posterior.level)} bands.",
        [Panel(layers, response_names(model.info.designs)[0], "density")],
    )


def quantiles(posterior: Posterior) -> Chart:
    model, levels = posterior.model, np.arange(1, 20) / 20
    if local := has_complier_quantiles(model):
        _, curves = stack(complier_quantile_effects(model, levels, 1000, posterior.rng))
    else:
        _, curves = stack(_with_two_laws(posterior, 1024).distributions(levels, False, posterior.rng))
    return Chart(
        "The compliers' quantile effects" if local else "Quantile effects",
        "Each quantile of the treated outcome less the same quantile of the untreated outcome"
        f"{', among the compliers' * local}, with a pointwise {percent(posterior.level)} band. It compares two "
        "distributions, and is no one unit's effect.",
        [quantile_panel(levels, curves, posterior)],
    )


def progress(posterior: Posterior) -> Chart:
    model = with_whole_law(posterior)
    if model.info.complete.all():
        raise NothingToShow("No unit of this fit has an incomplete treatment, so there are no progress ratios.")
    from jaxroy.models.roy.linear.progress import progress_effects

    found = progress_effects(model, thin(posterior.draws, 1024), posterior.rng)
    labels, ratios = stack(itertools.islice(found, _MOST_UNITS))
    order, total = np.argsort(-np.median(ratios, axis=0)), int(np.sum(~model.info.complete))
    layer = charts.Intervals([labels[i] for i in order], *spread(ratios[:, order], posterior.level))
    which = "each incomplete unit" if total == len(labels) else f"the first {len(labels)} of {total:,} incomplete units"
    return Chart(
        "Progress of incomplete treatments",
        f"Medians and {percent(posterior.level)} intervals for {which}: 0 is its untreated outcome and 1 its "
        "treated one. They depend on the correlation of the two outcomes, which rests largely on the prior.",
        [Panel([layer], "progress ratio", model.options["id"] or "row", xlim=(0, 1))],
        private=True,
    )


OF_TWO_ARMS = {
    chart.__name__: chart for chart in (correlations, mte, balance, overlap, weights, outcomes, quantiles, progress)
}
OF_A_SELECTED_SAMPLE = {chart.__name__: chart for chart in (correlations, overlap, balance)}
