"""What a selected sample reports, under any estimator: the mean outcome with and without selection."""

from collections.abc import Iterator

import numpy as np

from jaxroy.models.groups import Grouping, subgroups
from jaxroy.models.roy.sample import Outcomes, outcomes_of
from jaxroy.models.spec import Draws, Effect, Model


def effects(model: Model, draws: Draws, rng: np.random.Generator, *, by: Grouping | None = None) -> Iterator[Effect]:
    """selection_bias; the mean outcome of all rows, of the selected and of the others; and lambda.

    Args:
        by: A column, or a series on the table's index: adds the mean outcome within each of its values.
    """
    outcomes = outcomes_of(model, draws)
    means = outcomes.averages(None, rng)
    yield _bias(model, outcomes)
    for name, average in (("mean", "ate"), ("mean[selected]", "att"), ("mean[unselected]", "atu")):
        yield _mean(outcomes, name, means[average][1], average != "ate")
    if model.options["confounding"] and model.options["family"] == "linear":
        loading = draws["sigma"] * draws["rho"] if "rho" in draws else draws["omega"][:, 0]
        yield Effect("lambda", loading, in_outcome_units=False)
    for group, rows in () if by is None else subgroups(model, by):
        yield _mean(outcomes, f"mean[{group}]", outcomes.averages(rows, rng)["ate"][1], False)


def headline_name(model: Model) -> str:
    return "mean" if model.equations and model.data.estimands else "selection_bias"


def headline(model: Model, draws: Draws) -> Effect:
    outcomes = outcomes_of(model, draws)
    if headline_name(model) == "mean":
        return _mean(outcomes, "mean", outcomes.averages(None, None)["ate"][1], False)
    return _bias(model, outcomes)


def _bias(model: Model, outcomes: Outcomes) -> Effect:
    rows = np.flatnonzero(model.info.treated)
    bias = (outcomes.chosen(rows)[1] - outcomes.overall(rows)[1]) * model.options["confounding"]
    return outcomes.qualified(Effect("selection_bias", bias, needs="tail mean"))


def _mean(outcomes: Outcomes, name: str, values: np.ndarray, given_choice: bool) -> Effect:
    if np.isnan(values).all():
        return Effect(name, values, "some unselected rows lack a covariate of the outcome", in_outcome_units=False)
    return outcomes.qualified(
        Effect(name, values, in_outcome_units=False, needs="tail mean" if given_choice else "mean")
    )
