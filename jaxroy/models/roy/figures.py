"""What the Roy model shows in plots, and how the report words it."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxroy.models import charts
from jaxroy.models.charts import Chart, Description, NothingToShow, Panel, Rule
from jaxroy.models.parts.errors import by_row, typical
from jaxroy.models.parts.figures import Posterior, percent, ribbon, spread, stack, thin
from jaxroy.models.parts.first_stage import choice_facts
from jaxroy.models.parts.policy import Policy
from jaxroy.models.parts.selection import response_names
from jaxroy.models.parts.selection_figures import (
    MOVE_TERMS,
    RESISTANCE,
    SHARED_TERMS,
    correlation_panel,
    mixture_density,
    outcome_curve,
    overlap_chart,
    quantile_panel,
    unsupported,
    weights_chart,
    with_whole_law,
)
from jaxroy.models.roy import effects
from jaxroy.models.roy.coordinates import law_of, user_parameters
from jaxroy.models.roy.parameters import RoyModel
from jaxroy.models.roy.progress import progress_effects
from jaxroy.models.spec import Draws

_MOST_UNITS = 32

TERMS = {
    **SHARED_TERMS,
    **MOVE_TERMS,
    "late": "the average effect on those whom the instrument moves",
    "mte": "the effect on those who are indifferent to treatment at this propensity score",
    "qte": "the difference between this quantile of the treated and of the untreated outcome",
    "progress": "how far an incomplete unit has come from its untreated to its treated outcome",
    "rho01": "the correlation of the two outcomes' errors",
    "omega": "each outcome error's loading on the selection error, sigma times rho",
    "phi": "the scale matrix of the outcome errors given the selection error",
}


def describe(model: RoyModel) -> Description:
    outcome, treatment = response_names(model.info.designs)
    errors = f"their errors are jointly {model.data.errors.name}"
    if not model.data.outcome.whole:
        errors = "the choice is a probit, and of the outcomes only the means are modelled, as in Heckman's two steps"
    selection = (
        "Selection may depend on unobserved determinants of either outcome."
        if model.data.confounding
        else "Selection is assumed to be unrelated to the outcomes, given the covariates."
    )
    return Description(
        "Roy model",
        f"The average effect of {treatment} on {outcome}",
        f"Each arm has its own equation for {outcome}, and a third decides {treatment}; {errors}. {selection}",
        TERMS,
    )


def facts(model: RoyModel, draws: Draws) -> dict[str, str]:
    rows = model.data.rows
    found = choice_facts(rows.z, np.hstack([rows.x0, rows.x1]), rows.treated, model.survey)
    return found | ({"Treated, but incomplete": f"{np.sum(~rows.complete):,}"} if model.data.incomplete else {})


def correlations(posterior: Posterior) -> Chart:
    draws = posterior.draws
    if "rho0" not in draws:
        raise NothingToShow("This model has confounding=False, so both correlations are zero.")
    return Chart(
        "Selection on unobservables",
        "Posterior draws of each outcome error's correlation with the selection error, with the modes marked. At the "
        "origin there is no selection bias. A positive value means that the treated have high errors in that arm.",
        [correlation_panel(draws["rho0"], draws["rho1"], posterior.modes)],
    )


def overlap(posterior: Posterior) -> Chart:
    return overlap_chart(_scores(posterior), posterior.model.data.rows.treated, posterior.model.survey.weights)


def mte(posterior: Posterior) -> Chart:
    model, draws = posterior.model, posterior.draws
    p, grid = user_parameters(model, draws), np.linspace(0.01, 0.99, 50)
    ate = effects.headline(model, draws).draws
    half = by_row(law_of(model, p)).quantile(1 - grid[:25])  # the law is symmetric
    curves = ate[:, None] + (p.omega[:, [1]] - p.omega[:, [0]]) * np.concatenate([half, -half[..., ::-1]], axis=-1)
    return mte_chart(posterior, grid, curves, ate, _scores(posterior))


def mte_chart(posterior: Posterior, grid: np.ndarray, curves: np.ndarray, ate: np.ndarray, score: np.ndarray) -> Chart:
    """From draws of the curve on the grid, draws of the ATE, and the rows' propensity scores."""
    model = posterior.model
    layers = [
        *unsupported(score, model.data.rows.treated),
        Rule(y=0),
        ribbon(grid, curves, posterior.level, "MTE"),
        charts.Curve([0, 1], [np.median(ate)] * 2, name="ATE (median)", tone=charts.TREATED),
    ]
    return Chart(
        "Marginal treatment effect",
        f"The effect on a unit with average covariates that is indifferent to treatment at each propensity score, with "
        f"a pointwise {percent(posterior.level)} band. Units on the left take the treatment most readily. In "
        "the grey stretches at least one arm is never seen, so the curve rests on its assumed shape.",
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
    score_of = functools.partial(effects.propensity_scores, model, user_parameters(model, posterior.draws))
    return weights_chart(model, score_of, model.data.rows.treated, instrument, change, policy)


def outcomes(posterior: Posterior) -> Chart:
    model = with_whole_law(posterior)
    p = user_parameters(model, thin(posterior.draws, 200))
    atoms = [effects.locations(model, p, arm) for arm in (0, 1)]
    centres = np.array([np.mean(points @ weights) for points, weights in atoms])
    variances = np.array([np.mean((points - (points @ weights)[:, None]) ** 2 @ weights) for points, weights in atoms])
    reach = min(4.0, 3.5 + 10 * typical(law_of(model, p)).heaviness) * np.sqrt(
        variances + np.median(p.sigma, axis=0) ** 2
    )
    layers = []
    for arm in (0, 1):
        grid = centres[arm] + reach[arm] * np.linspace(-1, 1, 101)
        density = mixture_density(grid, *atoms[arm], p.sigma[:, arm], law_of(model, p))
        layers.append(outcome_curve(arm, grid, density, posterior))
    return Chart(
        "Potential outcomes",
        "The predictive density of the outcome if no unit were treated and if every unit were, over the sample's "
        f"covariates, with pointwise {percent(posterior.level)} bands.",
        [Panel(layers, response_names(model.info.designs)[0], "density")],
    )


def quantiles(posterior: Posterior) -> Chart:
    model, levels = with_whole_law(posterior), np.arange(1, 20) / 20
    p = user_parameters(model, thin(posterior.draws, 1024))
    _, curves = stack(effects.quantile_effects(model, p, levels))
    return Chart(
        "Quantile effects",
        "Each quantile of the treated outcome less the same quantile of the untreated outcome, with a pointwise "
        f"{percent(posterior.level)} band. It compares two distributions, and is no one unit's effect.",
        [quantile_panel(levels, curves, posterior)],
    )


def progress(posterior: Posterior) -> Chart:
    model = posterior.model
    if not model.data.incomplete:
        raise NothingToShow("No unit of this fit has an incomplete treatment, so there are no progress ratios.")
    found = progress_effects(model, thin(posterior.draws, 1024), posterior.rng)
    labels, ratios = stack(itertools.islice(found, _MOST_UNITS))
    order, total = np.argsort(-np.median(ratios, axis=0)), int(np.sum(~model.data.rows.complete))
    layer = charts.Intervals([labels[i] for i in order], *spread(ratios[:, order], posterior.level))
    which = "each incomplete unit" if total == len(labels) else f"the first {len(labels)} of {total:,} incomplete units"
    return Chart(
        "Progress of incomplete treatments",
        f"Medians and {percent(posterior.level)} intervals for {which}: 0 is its untreated outcome and 1 its "
        "treated one. They depend on the correlation of the two outcomes, which rests largely on the prior.",
        [Panel([layer], "progress ratio", model.options["id"] or "row", xlim=(0, 1))],
    )


def _scores(posterior: Posterior) -> np.ndarray:
    return effects.propensity_scores(posterior.model, user_parameters(posterior.model, posterior.draws))


FIGURES = {chart.__name__: chart for chart in (correlations, overlap, mte, weights, outcomes, quantiles, progress)}
