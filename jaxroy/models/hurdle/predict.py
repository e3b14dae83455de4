"""Predictions of the hurdle model for any rows, and replicates of the data."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxroy.data.errors import InputError
from jaxroy.data.formulas.design import encode
from jaxroy.models.hurdle.sample import HurdleModel
from jaxroy.models.spec import Draws, Predictions, row_blocks


def predict(
    model: HurdleModel, draws: Draws, table: pd.DataFrame | None, rng: np.random.Generator | None
) -> Predictions:
    """The outcome, participation, and the amount if the row were to take part."""
    if rng is not None and model.equations:
        raise InputError(model.equations.no_likelihood)
    index, designs = (model.table if table is None else table).index, (model.info.whether, model.info.how_much)
    z, x = (design.matrix if table is None else encode(design, table) for design in designs)
    for rows in row_blocks(len(index), len(draws["beta"])):
        yield index[rows], outcomes(model, draws, z[rows], x[rows], rng)


def outcomes(
    model: HurdleModel, draws: Draws, z: np.ndarray, x: np.ndarray, rng: np.random.Generator | None = None
) -> Draws:
    """By draw and row: their means, or with `rng` their values."""
    whether, how_much, law = draws["gamma"] @ z.T, draws["beta"] @ x.T, model.info.amount
    sigma = draws.get("sigma", np.zeros(len(how_much)))[:, None]
    if rng is None or law.at_score is None:
        chance, amount = ndtr(whether), law.mean(how_much, sigma)[0]
    else:
        chance = whether + rng.standard_normal(whether.shape) > 0
        amount = law.at_score(how_much, sigma, rng.standard_normal(how_much.shape))
    return {"outcome": chance * amount, "participation": chance, "amount": amount}


def observed(model: HurdleModel) -> Draws:
    return {model.info.outcome: model.info.y}


def replicate(model: HurdleModel, draws: Draws, rng: np.random.Generator) -> Draws:
    info = model.info
    return {info.outcome: outcomes(model, draws, info.whether.matrix, info.how_much.matrix, rng)["outcome"]}
