"""What Heckman's model reports: the mean outcome with and without selection, predictions, and charts."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxroy.models import charts
from jaxroy.models.charts import Chart, Description
from jaxroy.models.groups import Grouping, subgroups
from jaxroy.models.parts.errors.moments import qualified
from jaxroy.models.parts.figures import Posterior, histogram
from jaxroy.models.parts.selection import response_names
from jaxroy.models.parts.weights import spaced
from jaxroy.models.spec import Draws, Effect, Predictions, row_blocks
from jaxroy.models.switching import figures, means
from jaxroy.models.switching.means import Draw
from jaxroy.models.switching.parameters import SwitchingModel
from jaxroy.models.switching.predict import draw_of, draw_outcomes, row_means, units_of

TERMS = figures.TERMS | {
    "selection_bias": "how far the selected rows' mean outcome exceeds what their covariates alone would give",
    "mean": "the mean outcome, seen or not",
    "lambda": "sigma times rho, the coefficient of the inverse Mills ratio",
}


def effects(
    model: SwitchingModel, draws: Draws, rng: np.random.Generator, *, by: Grouping | None = None
) -> Iterator[Effect]:
    """selection_bias; the mean outcome of all rows, of the selected and of the others; and lambda.

    Args:
        by: A column, or a series on the table's index: adds the mean outcome within each of its values.
    """
    draw, rows, seen = draw_of(model, draws), np.arange(len(model.table)), np.asarray(model.data.rows.treated)
    yield headline(model, draws)
    yield _mean(model, draw, "mean", rows, False)
    yield _mean(model, draw, "mean[selected]", rows[seen], True)
    yield _mean(model, draw, "mean[unselected]", rows[~seen], True)
    if model.data.outcome.continuous and model.data.confounding:
        yield Effect("lambda", draws["sigma"] * draws["rho"], in_outcome_units=False)
    for group, members in () if by is None else subgroups(model, by):
        yield _mean(model, draw, f"mean[{group}]", members, False)


def headline(model: SwitchingModel, draws: Draws) -> Effect:
    draw, rows, linear = draw_of(model, draws), np.flatnonzero(model.data.rows.treated), model.data.outcome.continuous
    bias = means.average(means.bias, draw, units_of(model).take(rows), model.survey.weights[rows])
    return qualified(
        Effect("selection_bias", bias, in_outcome_units=linear, needs="tail mean" if linear else ""), draw.law
    )


def key_effects(model: SwitchingModel, draws: Draws) -> Draws:
    """Roughly, over 256 of the selected rows: the bias, and the mean that their covariates give."""
    draw, rows = draw_of(model, draws), spaced(model.survey.weights * model.data.rows.treated, 256)
    bias, mean = (
        means.average(terms, draw, units_of(model).take(rows), np.ones(256)) for terms in (means.bias, means.overall)
    )
    return {"mean": mean[1]} | ({"selection_bias": bias} if model.data.confounding else {})


def _mean(model: SwitchingModel, draw: Draw, name: str, rows: np.ndarray, given_choice: bool) -> Effect:
    units = units_of(model).take(rows)
    if np.isnan(units.x1).any():
        note = "some unselected rows lack a covariate of the outcome"
        return Effect(name, np.full(len(draw.p.gamma), np.nan), note, in_outcome_units=False)
    value = means.average(means.chosen if given_choice else means.overall, draw, units, model.survey.weights[rows])[1]
    effect = Effect(name, value, in_outcome_units=False, needs="tail mean" if given_choice else "mean")
    return qualified(effect, draw.law) if model.data.outcome.continuous else effect


def predict(
    model: SwitchingModel, draws: Draws, table: pd.DataFrame | None, rng: np.random.Generator | None
) -> Predictions:
    """y and the propensity. Means come with `y_selected`, the mean if selected; predictive draws with `selected`."""
    draw, units, index = draw_of(model, draws), units_of(model, table), (model.table if table is None else table).index
    units, unknown = units._replace(side=np.ones(len(index))), np.isnan(units.x1.sum(axis=1))
    for rows in row_blocks(len(index), len(draw.p.gamma)):
        if rng is None:
            found = row_means(draw, units.take(rows), "y1", "shown", "propensity")
            yield index[rows], dict(zip(("y", "y_selected", "propensity"), found.values(), strict=True))
        else:
            _, y, selected = draw_outcomes(draw, means.Units(*map(np.nan_to_num, units.take(rows)[:4])), rng)
            found = row_means(draw, units.take(rows), "propensity")
            yield index[rows], {"y": np.where(unknown[rows], np.nan, y), "selected": selected, **found}


def describe(model: SwitchingModel) -> Description:
    outcome, selection = response_names(model.info.designs)
    return Description(
        "Heckman selection model",
        f"The selection bias in the mean of {outcome}",
        f"One equation gives {outcome}, seen only where a second sets {selection}; {figures.assumptions(model)}",
        TERMS,
    )


def overlap(posterior: Posterior) -> Chart:
    model, score, edges = posterior.model, figures.scores(posterior), np.linspace(0, 1, 41)
    seen, weights = np.asarray(model.data.rows.treated), model.survey.weights
    layers = [
        histogram(score[rows], edges, f"{name} ({rows.sum():,})", tone, weights[rows])
        for rows, name, tone in ((~seen, "unselected", charts.UNTREATED), (seen, "selected", charts.TREATED))
    ]
    return Chart(
        "Chances of selection",
        "The probability of selection at the posterior mean. Rows that are almost sure to be selected show the outcome "
        "without bias. If there are few, its mean is extrapolated through the model.",
        [charts.Panel(layers, "probability of selection", "share of the group's rows", xlim=(0, 1))],
    )


FIGURES = {"correlations": figures.correlations, "overlap": overlap}
