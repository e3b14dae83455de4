"""What the semiparametric model shows in plots, and how the report words it."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxroy.models.charts import Chart, Description
from jaxroy.models.parts.figures import Posterior
from jaxroy.models.parts.policy import Policy
from jaxroy.models.parts.selection import response_names
from jaxroy.models.parts.selection_figures import overlap_chart, weights_chart
from jaxroy.models.roy import figures as joint
from jaxroy.models.roy.parameters import RoyModel
from jaxroy.models.roy.semiparametric import effects
from jaxroy.models.roy.semiparametric.equations import parameters

TERMS = joint.TERMS | {
    "omega": "each outcome's coefficient on the selection error; that of degree k has mean 0 and this variance over k!",
    "omega0": "the untreated outcome's coefficients on Hermite polynomials of the selection error",
    "omega1": "the treated outcome's coefficients on Hermite polynomials of the selection error",
}


def describe(model: RoyModel) -> Description:
    outcome, treatment = response_names(model.info.designs)
    whom = {"att": ", among the treated,", "atu": ", among the untreated,"}.get(model.info.identified, "")
    selection = (
        f"plus a polynomial of degree {model.options['degree']} in the probit's error"
        if model.data.confounding
        else "and unrelated to the probit's error"
    )
    return Description(
        "Semiparametric Roy model",
        f"The average effect{whom} of {treatment} on {outcome}",
        f"A probit decides {treatment}. In each arm the mean of {outcome} is linear in its terms, {selection}. Nothing "
        "else is assumed of its distribution, and the draws are a Bayesian bootstrap's.",
        TERMS,
    )


def overlap(posterior: Posterior) -> Chart:
    model = posterior.model
    score = effects.scores(model, parameters(posterior.draws))
    return overlap_chart(score, model.data.rows.treated, model.survey.weights)


def mte(posterior: Posterior) -> Chart:
    model, p, grid = posterior.model, parameters(posterior.draws), np.linspace(0.01, 0.99, 50)
    ate = effects.mean_gain(model, p, slice(None))
    return joint.mte_chart(posterior, grid, effects.mte_curve(model, p, grid), ate, effects.scores(model, p))


def weights(
    posterior: Posterior,
    *,
    instrument: str | None = None,
    change: Sequence[Any] | None = None,
    policy: Policy | None = None,
) -> Chart:
    model = posterior.model
    score_of = functools.partial(effects.scores, model, parameters(posterior.draws))
    return weights_chart(model, score_of, model.data.rows.treated, instrument, change, policy)


FIGURES = {chart.__name__: chart for chart in (overlap, mte, weights)}
