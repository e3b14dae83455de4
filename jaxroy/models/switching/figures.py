"""The charts that these models share, and their words for the report."""

from collections.abc import Sequence

import numpy as np

from jaxroy.data.formulas.design import Design
from jaxroy.models import charts
from jaxroy.models.charts import Chart, NothingToShow, Panel, Rule
from jaxroy.models.parts.figures import Posterior, histogram
from jaxroy.models.parts.first_stage import choice_facts
from jaxroy.models.parts.linear import whiten
from jaxroy.models.spec import Draws
from jaxroy.models.switching.parameters import SwitchingModel
from jaxroy.models.switching.predict import draw_of, propensity_scores

TERMS = {
    "beta": "coefficients of the outcome",
    "gamma": "coefficients of the selection equation",
    "sigma": "the scale of the outcome's error",
    "rho": "the correlation of the outcome's error with the selection error",
    "nu": "the errors' degrees of freedom",
}
_LINKS = {
    "linear": "",
    "probit": " The outcome is 1 where its equation is positive.",
    "poisson": " The outcome is a Poisson count, and its equation gives the log of the rate.",
}


def assumptions(model: SwitchingModel) -> str:
    """The end of a sentence that has named the equations, and the sentences that follow it."""
    errors = f"their errors are jointly {model.data.errors.name}"
    if model.means_only:
        errors = "the choice is a probit, and of the outcome only the mean is modelled, as in Heckman's two steps"
    selection = (
        "Selection may depend on unobserved determinants of the outcome."
        if model.data.confounding
        else "Selection is assumed to be unrelated to the outcome, given the covariates."
    )
    return f"{errors}.{_LINKS[model.options['family']]} {selection}"


def facts(model: SwitchingModel, draws: Draws) -> dict[str, str]:
    rows = model.data.rows
    found = choice_facts(rows.z, covariates(model.info.designs), rows.treated, model.survey)
    names = {"Untreated observations": "Unselected observations", "Treated observations": "Selected observations"}
    return {names.get(name, name): text for name, text in found.items()} if model.data.form == "selected" else found


def covariates(designs: Sequence[Design]) -> np.ndarray:
    """The outcome's columns, well scaled. Where some rows lack them, those that the selection formula shares."""
    first, second, choice = designs
    if np.isnan(first.matrix).any():
        return whiten(choice.matrix[:, np.isin(choice.names, first.names)])[0]
    return np.hstack([whiten(design.matrix)[0] for design in ([first] if first is second else [first, second])])


def scores(posterior: Posterior) -> np.ndarray:
    return propensity_scores(posterior.model, draw_of(posterior.model, posterior.draws))


def correlations(posterior: Posterior) -> Chart:
    """For a model with one rho."""
    if "rho" not in posterior.draws:
        raise NothingToShow("This model has confounding=False, so its correlation is zero.")
    bars = histogram(posterior.draws["rho"], np.linspace(-1, 1, 81))
    modes = [mode for mode in posterior.modes if mode["weight"] >= 0.001]
    places = [mode["parameters"]["rho"] for mode in modes]
    heights = np.interp(places, np.linspace(-0.9875, 0.9875, 80), np.asarray(bars.heights))
    marks = charts.Marks(
        places, heights, [f"weight {100 * mode['weight']:.3g}%" for mode in modes], tone=charts.TREATED
    )
    return Chart(
        "Selection on unobservables",
        "The posterior of the outcome error's correlation with the selection error, with the modes marked. At zero "
        "there is no selection bias. A positive value means that those who select in have high errors.",
        [Panel([bars, Rule(x=0), marks], "rho", "share of draws", xlim=(-1, 1))],
    )
