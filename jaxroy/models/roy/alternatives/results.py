"""What is made of a choice among several: each alternative's effects against the base, predictions and charts."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxroy.data.errors import InputError
from jaxroy.data.formulas.design import Design, encode
from jaxroy.data.options import check_flag
from jaxroy.models.charts import Chart, Description, Intervals, Panel, Rule
from jaxroy.models.groups import Grouping, subgroups
from jaxroy.models.parts.figures import Posterior, histogram, percent, spread, stack
from jaxroy.models.parts.linear import whiten
from jaxroy.models.parts.selection.equation import outcome_log_unit, response_names
from jaxroy.models.parts.selection.figures import SHARED_TERMS
from jaxroy.models.parts.selection.first_stage import falsification, no_selection
from jaxroy.models.roy.alternatives.equations import utilities
from jaxroy.models.roy.alternatives.fit import AlternativesFit
from jaxroy.models.roy.households import with_fitted_means
from jaxroy.models.roy.sample import observations
from jaxroy.models.spec import Draws, Effect, Lacks, Model, Predictions, Results, row_blocks

_TERMS = {
    **SHARED_TERMS,
    "att": "the effect of an alternative against the base, on those who chose it",
    "ate": "the effect of an alternative against the base, over all rows",
    "atu": "the effect of an alternative against the base, on those who chose the base",
    "y": "the mean outcome under the first alternative, among those who chose the second",
    "base_heterogeneity": "how far the mean outcome under the base of those who chose this exceeds the base's own",
    "transitional_heterogeneity": "how much more an alternative's choosers gain than the base's would",
    "beta": "coefficients of each alternative's outcome",
    "gamma": "coefficients of the multinomial logit",
    "omega": "the first alternative's outcome's loading on the taste for the second",
}


class Choice(NamedTuple):
    designs: tuple[Design, Design, Design]  # the outcome's, twice, and the choice's
    y: np.ndarray
    labels: tuple[str, ...]  # the base first
    first_stages: dict[str, float]  # by alternative: the instruments' F against the base


ChoiceModel = Model[AlternativesFit, Choice]


def effects(
    model: ChoiceModel, draws: Draws, rng: np.random.Generator, *, by: Grouping | None = None, expected: bool = False
) -> Iterator[Effect]:
    """att[a], ate[a] and atu[a], for each alternative against the base.

    Args:
        by: A column, or a series on the table's index: adds them within each of its values.
        expected: Adds y[a,d=b], the mean outcome under a of those who chose b; and the two heterogeneities.
    """
    fit, labels, means = model.data, model.info.labels, model.data.means(draws)
    yield from _averages(model, means, None, "")
    if check_flag("expected", expected):
        for (k, chosen), (j, outcome) in ((own, other) for own in enumerate(labels) for other in enumerate(labels)):
            yield Effect(f"y[{outcome},d={chosen}]", means[:, j, k], in_outcome_units=False)
        for k, name in enumerate(labels[1:], 1):
            yield Effect(f"base_heterogeneity[{name}]", base := means[:, 0, k] - means[:, 0, 0])
            yield Effect(f"transitional_heterogeneity[{name}]", means[:, k, k] - means[:, k, 0] - base)
    for group, rows in () if by is None else subgroups(model, by):
        yield from _averages(model, fit.means(draws, rows, rng), rows, f",{group}")


def _averages(model: ChoiceModel, means: np.ndarray, rows: np.ndarray | None, group: str) -> Iterator[Effect]:
    sizes = model.data.weights_of(rows) @ model.data.data.chosen
    overall = means[..., sizes > 0] @ sizes[sizes > 0] / sizes.sum()
    for stem in ("att", "ate", "atu"):
        for k, name in enumerate(model.info.labels[1:], 1):
            among = {"att": means[..., k], "ate": overall, "atu": means[..., 0]}[stem]
            note = "the group has no unit with that choice" * bool(np.isnan(among).all())
            yield Effect(f"{stem}[{name}{group}]", among[:, k] - among[:, 0], note, baseline=among[:, 0])


def headline(model: ChoiceModel, draws: Draws) -> Effect:
    return next(_averages(model, model.data.means(draws), None, ""))


def predict(
    model: ChoiceModel, draws: Draws, table: pd.DataFrame | None, rng: np.random.Generator | None
) -> Predictions:
    """y_a, the mean outcome under each alternative given the covariates, and p_a, the chance of choosing it."""
    if rng is not None:
        raise InputError('A choice among several has no likelihood, so it predicts only means. Use kind="mean".')
    fit, labels, index = model.data, model.info.labels, observations(model) if table is None else table.index
    x, z = fit.data.x, fit.data.z
    if table is not None:
        x, z = fit.recipe.terms([encode(design, with_fitted_means(model, table)) for design in model.info.designs])
    gamma, theta = fit.coefficients(draws)
    for rows in row_blocks(len(index), len(gamma) * len(labels)):
        means = fit.bounds.clip(fit.scale * theta[..., : x.shape[1]] @ x[rows].T)
        chances = softmax(np.pad(gamma @ z[rows].T, ((0, 0), (1, 0), (0, 0))), axis=1)
        found = (("y", means), ("p", chances))
        yield index[rows], {f"{what}_{name}": values[:, k] for what, values in found for k, name in enumerate(labels)}


def chances_of(fit: AlternativesFit) -> np.ndarray:
    return np.asarray(softmax(utilities(fit.at_estimate, fit.data.z), axis=1))


def alternatives(posterior: Posterior) -> Chart:
    model = posterior.model
    found, count = list(_averages(model, model.data.means(posterior.draws), None, "")), len(model.info.labels) - 1
    layers = []
    for tone, name in enumerate(("on those who chose it", "over all rows"), 1):
        labels, draws = stack(found[(tone - 1) * count : tone * count])
        layers.append(Intervals(labels, *spread(draws, posterior.level), name=name, tone=tone))
    return Chart(
        "Effects of the alternatives",
        f"Each alternative's effect against {model.info.labels[0]}, with {percent(posterior.level)} intervals.",
        [Panel([Rule(x=0), *layers], f"effect on {response_names(model.info.designs)[0]}")],
    )


def overlap(posterior: Posterior) -> Chart:
    fit, labels, panels = posterior.model.data, posterior.model.info.labels, []
    for k, name in enumerate(labels[1:13], 1):
        score, edges = (chances := chances_of(fit))[:, k] / (chances[:, k] + chances[:, 0]), np.linspace(0, 1, 26)
        arms = [(fit.data.chosen[:, place] > 0, f"chose {labels[place]}") for place in (0, k)]
        layers = [
            histogram(score[rows], edges, who, tone, fit.survey.weights[rows])
            for tone, (rows, who) in enumerate(arms, 1)
        ]
        panels.append(Panel(layers, f"chance of {name}", "share of the rows", xlim=(0, 1)))
    caption = "The chance of each alternative against the base. Where only one is seen, effects are extrapolated."
    return Chart("Overlap of the chances", caption, panels)


def describe(model: ChoiceModel) -> Description:
    (outcome, choice), labels = response_names(model.info.designs), model.info.labels
    selection = (
        "Selection may depend on unobserved tastes, which shift the outcomes linearly (Dubin and McFadden)."
        if model.options["confounding"]
        else "Selection is assumed to be unrelated to the outcomes, given the covariates. Each effect is doubly robust."
    )
    return Description(
        "Multinomial switching regression",
        f"The average effect on {outcome} of {labels[1]} against {labels[0]}, among those who chose it,",
        f"Each alternative has its own equation for {outcome}, and a logit decides {choice}. {selection}",
        _TERMS,
    )


def facts(model: ChoiceModel, draws: Draws) -> dict[str, str]:
    info, chosen, found = model.info, model.data.data.chosen, {}
    if model.options["confounding"]:
        x, _, z = (whiten(design.matrix)[0] for design in info.designs)
        found = no_selection({"omega": draws["omega"].reshape(len(draws["omega"]), -1)})
        found |= falsification(z, x, info.y, chosen[:, 0] > 0, model.survey)
    found |= {f"First-stage F, {name}": f"{f:,.1f}" for name, f in info.first_stages.items()}
    return found | {f"Chose {name}": f"{size:,.0f}" for name, size in zip(info.labels, chosen.sum(axis=0), strict=True)}


def _observed(model: ChoiceModel) -> Draws:
    return {response_names(model.info.designs)[0]: model.info.y}


RESULTS = Results(
    headline=headline,
    effects=effects,
    log_unit=outcome_log_unit,
    predict=predict,
    observed=_observed,
    balance=Lacks("balance table for several alternatives. Fit two of them at a time"),
    figures={"alternatives": alternatives, "overlap": overlap},
    describe=describe,
    facts=facts,
)
