"""The Roy model with a probit or Poisson outcome, or with one equation for both arms. These are switching models."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.formulas.formula import Equation
from jaxroy.models.charts import Chart, Description
from jaxroy.models.parts.figures import Posterior, thin
from jaxroy.models.parts.instrument import against_instrument
from jaxroy.models.parts.policy import Policy
from jaxroy.models.parts.selection import outcome_log_unit, response_names
from jaxroy.models.parts.selection_figures import overlap_chart, weights_chart
from jaxroy.models.roy import figures as linear
from jaxroy.models.roy import variant_effects as effects
from jaxroy.models.roy.predict import observations
from jaxroy.models.spec import Draws, Predictions, row_blocks
from jaxroy.models.switching import figures
from jaxroy.models.switching.model import RESULTS
from jaxroy.models.switching.parameters import SwitchingModel
from jaxroy.models.switching.predict import draw_of, draw_outcomes, propensity_scores, row_means, units_of

_TITLES = {  # by family: with an equation for each arm, and with one for both
    "linear": ("Roy model", "Endogenous treatment model"),
    "probit": ("Switching probit", "Bivariate probit"),
    "poisson": ("Switching Poisson model", "Poisson model with an endogenous treatment"),
}


def check_options(
    family: str, common: bool, formulas: Sequence[Equation], errors: str, kind: str | None, prior: object, keep: bool
) -> str:
    """Refuse what a common equation cannot take. Returns the option in force that needs a linear outcome, if any."""
    unfinished = "An incomplete treatment" if kind else ""
    if common and formulas[0].text != formulas[1].text:
        raise InputError("With common=True both arms have one equation, so outcome must be one formula.")
    if common and (clash := 'errors="semiparametric"' if errors == "semiparametric" else unfinished):
        raise InputError(f"{clash} needs an equation for each arm. Leave common=True out.")
    if errors != "joint":
        return f'errors="{errors}"'
    if not common and (isinstance(prior, str) or isinstance(prior, Mapping) and {"omega", "phi"} & set(prior)):
        return "A prior on omega or phi"
    return unfinished or ('ties="keep"' if keep and family == "auto" else "")


def predict(
    model: SwitchingModel, draws: Draws, table: pd.DataFrame | None, rng: np.random.Generator | None
) -> Predictions:
    """y0, y1 and the propensity. Means come with their difference, `effect`; predictive draws with `treated`."""
    draw, units = draw_of(model, draws), units_of(model, table)
    index = observations(model) if table is None else table.index
    for rows in row_blocks(len(index), len(draw.p.gamma)):
        y0, y1, propensity = row_means(draw, units.take(rows), "y0", "y1", "propensity").values()
        if rng is None:
            yield index[rows], {"y0": y0, "y1": y1, "effect": y1 - y0, "propensity": propensity}
        else:
            y0, y1, treated = draw_outcomes(draw, units.take(rows), rng)
            yield index[rows], {"y0": y0, "y1": y1, "treated": treated, "propensity": propensity}


def expected_outcomes(model: SwitchingModel, draws: Draws, rows: slice) -> np.ndarray:
    """E[y | d], draws by rows."""
    return row_means(draw_of(model, draws), units_of(model).take(rows), "shown")["shown"]


def describe(model: SwitchingModel) -> Description:
    (outcome, treatment), common = response_names(model.info.designs), model.data.form == "common"
    equations = (
        f"One equation gives {outcome}, shifted by {treatment}, and a second decides {treatment}"
        if common
        else f"Each arm has its own equation for {outcome}, and a third decides {treatment}"
    )
    what = f"the probability of {outcome}" if model.options["family"] == "probit" else outcome
    return Description(
        _TITLES[model.options["family"]][common],
        f"The average effect of {treatment} on {what}",
        f"{equations}; {figures.assumptions(model)}",
        linear.TERMS | figures.TERMS,
    )


def correlations(posterior: Posterior) -> Chart:
    return (figures if posterior.model.data.form == "common" else linear).correlations(posterior)


def overlap(posterior: Posterior) -> Chart:
    model = posterior.model
    return overlap_chart(figures.scores(posterior), model.data.rows.treated, model.survey.weights)


def mte(posterior: Posterior) -> Chart:
    model, draws, grid = posterior.model, thin(posterior.draws, 512), np.linspace(0.01, 0.99, 33)
    curves, ate = effects.mte_curve(model, draw_of(model, draws), grid).T, effects.headline(model, draws).draws
    chart = linear.mte_chart(posterior, grid, curves, ate, figures.scores(posterior))
    caption = chart.caption.replace("effect on a unit with average covariates", "mean effect on a unit")
    return dataclasses.replace(chart, caption=caption)


def weights(
    posterior: Posterior,
    *,
    instrument: str | None = None,
    change: Sequence[Any] | None = None,
    policy: Policy | None = None,
) -> Chart:
    model = posterior.model
    score_of = functools.partial(propensity_scores, model, draw_of(model, posterior.draws))
    return weights_chart(model, score_of, model.data.rows.treated, instrument, change, policy)


FUNCTIONS = dataclasses.replace(
    RESULTS,
    headline=effects.headline,
    key_effects=effects.key_effects,
    effects=effects.effects,
    log_unit=outcome_log_unit,
    predict=predict,
    checks=(*RESULTS.checks, functools.partial(against_instrument, expected_outcomes)),
    figures={chart.__name__: chart for chart in (correlations, overlap, mte, weights)},
    describe=describe,
)
