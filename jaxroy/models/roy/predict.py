"""Predictions for new rows or the fitted ones, under any estimator."""

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.formulas.design import encode
from jaxroy.models.roy.households import with_fitted_means
from jaxroy.models.roy.sample import observations, outcomes_of
from jaxroy.models.spec import Draws, Model, Predictions, row_blocks


def predict(model: Model, draws: Draws, table: pd.DataFrame | None, rng: np.random.Generator | None) -> Predictions:
    """y0, y1 and the propensity. Means come with their difference, `effect`; predictive draws with `treated`.

    A selected sample has y, and `y_selected`, its mean if selected; or in predictive draws, `selected`.
    """
    if rng is not None and model.equations:
        raise InputError(f'{model.equations.no_likelihood} Or use kind="mean".')
    outcomes, selected = outcomes_of(model, draws), model.info.form == "selected"
    index = observations(model) if table is None else table.index
    table = None if table is None else with_fitted_means(model, table)
    matrices = model.info.matrices if table is None else [encode(design, table) for design in model.info.designs]
    if rng is not None:
        from jaxroy.models.roy.likelihood.replicates import outcome_drawer

        draw_outcomes = outcome_drawer(model, draws, rng)
    for rows in row_blocks(len(index), len(draws["gamma"])):
        some = [matrix[rows] for matrix in matrices]
        if rng is not None:
            y0, y1, treated = draw_outcomes(some)
            found = {"y": y1, "selected": treated} if selected else {"y0": y0, "y1": y1, "treated": treated}
            yield index[rows], found | outcomes.by_row(some, ["propensity"])
        elif selected:
            means = outcomes.by_row(some, ["y1", "y1|d", "propensity"]).values()
            yield index[rows], dict(zip(("y", "y_selected", "propensity"), means, strict=True))
        else:
            y0, y1, propensity = outcomes.by_row(some, ["y0", "y1", "propensity"]).values()
            yield index[rows], {"y0": y0, "y1": y1, "effect": y1 - y0, "propensity": propensity}
