"""A model in words, for printing and the report; and the facts at the foot of a table."""

import numpy as np

from jaxroy.models.charts import Description
from jaxroy.models.parts.linear import whiten
from jaxroy.models.parts.selection.equation import response_names
from jaxroy.models.parts.selection.figures import MOVE_TERMS, SHARED_TERMS
from jaxroy.models.parts.selection.first_stage import choice_facts, falsification, no_selection
from jaxroy.models.roy import effects, selection_bias
from jaxroy.models.spec import Draws, Model

_TERMS = {
    **SHARED_TERMS,
    **MOVE_TERMS,
    "beta": "coefficients of the outcome",
    "sigma": "the scale of the outcome's error",
    "rho": "the correlation of the outcome's error with the selection error",
    "rho01": "the correlation of the two outcomes' errors",
    "omega": "an outcome's loading on the selection error, or its coefficients on that error's Hermite polynomials",
    "phi": "the scale matrix of the outcome errors given the selection error",
    "mte": "the effect on those who are indifferent to treatment at this propensity score",
    "qte": "the difference between this quantile of the treated and of the untreated outcome",
    "progress": "how far an incomplete unit has come from its untreated to its treated outcome",
    "selection_bias": "how far the selected rows' mean outcome exceeds what their covariates alone would give",
    "mean": "the mean outcome, seen or not",
    "lambda": "the coefficient of the inverse Mills ratio",
}
_TITLES = {  # by family: with an equation for each arm, and with one for both
    "linear": ("Roy model", "Endogenous treatment model"),
    "probit": ("Switching probit", "Bivariate probit"),
    "poisson": ("Switching Poisson model", "Poisson model with an endogenous treatment"),
}
_LINKS = {
    "probit": " The outcome is 1 where its equation is positive.",
    "poisson": " The outcome is a Poisson count, and its equation gives the log of the rate.",
}
_WHOM = {"late": ", among the compliers,", "att": ", among the treated,", "atu": ", among the untreated,"}


def describe(model: Model) -> Description:
    (outcome, choice), form, family = response_names(model.info.designs), model.info.form, model.options["family"]
    equations = {
        "separate": f"Each arm has its own equation for {outcome}, and a third decides {choice}",
        "common": f"One equation gives {outcome}, shifted by {choice}, and a second decides {choice}",
        "selected": f"One equation gives {outcome}, seen only where a second sets {choice}",
    }[form]
    assumed = _of_the_means(model) if model.equations else f"; their errors are jointly {model.data.errors.name}."
    selection = (
        "Selection may depend on unobserved determinants of the outcome."
        if model.options["confounding"]
        else "Selection is assumed to be unrelated to the outcome, given the covariates."
    )
    if name := model.options.get("mundlak"):
        selection += f" Each equation has the means of its terms by {name}, which take up lasting differences."
    words = f"{equations}{assumed}{_LINKS.get(family, '')} {selection}"
    if form == "selected":
        what = "The mean" if selection_bias.headline_name(model) == "mean" else "The selection bias in the mean"
        return Description("Heckman selection model", f"{what} of {outcome}", words, _TERMS)
    what = f"the probability of {outcome}" if family == "probit" else outcome
    headline = f"The average effect{_WHOM.get(effects.headline_name(model), '')} of {choice} on {what}"
    return Description(_TITLES[family][form == "common"], headline, words, _TERMS)


def _of_the_means(model: Model) -> str:
    fit, parts = model.data, [". Only the means are modelled"]
    parts += [", with shrunk curves and interactions of the covariates." if model.options["flexible"] else "."]
    if fit.estimands:
        known = " and ".join(fit.estimands) if fit.instruments else "Each average"
        parts += [f" {known} {'are' if ' and ' in known else 'is'} doubly robust."]
    if degree := fit.control.degree:
        which = "The other effects extrapolate" if fit.estimands else "The effects extrapolate"
        parts += [f" {which} through a probit, along a polynomial of degree {degree} in its error."]
    return "".join(parts)


def facts(model: Model, draws: Draws) -> dict[str, str]:
    info = model.info
    z, covariates = whiten(info.matrices[2])[0], info.covariates()
    found = no_selection(draws) | choice_facts(z, covariates, info.treated, model.survey)
    if info.form == "selected":
        names = {"Untreated observations": "Unselected observations", "Treated observations": "Selected observations"}
        return {names.get(name, name): text for name, text in found.items()}
    if model.options["confounding"]:
        found = falsification(z, covariates, info.y, ~info.treated, model.survey) | found
    return found | ({} if info.complete.all() else {"Treated, but incomplete": f"{np.sum(~info.complete):,}"})
