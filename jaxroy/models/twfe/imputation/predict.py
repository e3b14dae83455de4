"""Each row's outcome with and without treatment, and replicates of the untreated rows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxroy.models.spec import Draws, row_blocks
from jaxroy.models.twfe.imputation.counterfactual import Counterfactuals, expected
from jaxroy.models.twfe.imputation.estimates import untreated_draws
from jaxroy.models.twfe.imputation.layout import ImputedModel
from jaxroy.models.twfe.predict import Places, place, predictive_errors


def predict(
    model: ImputedModel, draws: Draws, table: pd.DataFrame | None, rng: np.random.Generator | None
) -> Iterator[tuple[pd.Index, Draws]]:
    places, index = (fitted_places(model), model.table.index) if table is None else (place(model, table), table.index)
    source, seed = Counterfactuals(model, draws), None if rng is None else int(rng.integers(2**62))
    for rows in row_blocks(len(index), len(draws["alpha"])):
        yield index[rows], paths(source, places.take(rows), seed)


def fitted_places(model: ImputedModel) -> Places:
    return model.info.layout.places.take(np.argsort(model.info.layout.order))


def paths(source: Counterfactuals, places: Places, seed: int | None = None) -> Draws:
    """On a treated row y1 is the outcome, and y0 the imputed one with its error. Elsewhere both are the model's mean.

    New covariates shift both, and a `seed` gives the other rows errors too. A row after adoption that was not seen has
    only y0.
    """
    model, draws, info = source.model, source.draws, source.model.info
    layout, periods = info.layout, info.panel.shape[0]
    keys, wanted = (at.unit * periods + at.period for at in (layout.places, places))
    rows = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    seen = keys[rows] == wanted
    treated, imputed = np.where(seen, layout.places.treated[rows], places.treated), seen & info.imputed[rows]
    y0 = expected(model, draws, places)
    effect = np.broadcast_to(np.where(treated, np.nan, 0.0), y0.shape).copy()
    if imputed.any():
        found, effects = source.effects(np.unique(places.unit[imputed]))
        effect[:, imputed] = effects[np.searchsorted(found, fitted := rows[imputed])].T
        y0[:, imputed] += layout.y[fitted] - effect[:, imputed] - expected(model, draws, layout.places.take(fitted))
    y0[:, seen & treated & ~imputed] = np.nan
    if seed is not None:
        y0[:, ~imputed] += predictive_errors(info.untreated, draws, places.take(~imputed), seed)
    return {"y0": y0, "y1": y0 + effect, "effect": effect}


def replicate(model: ImputedModel, draws: Draws, rng: np.random.Generator) -> Draws:
    """New outcomes for the untreated rows. Nothing is assumed of the treated rows, which keep theirs."""
    inner = model.info.untreated
    ((name, fresh),) = inner.results.replicate(inner, untreated_draws(model, draws), rng).items()
    outcomes = np.tile(model.info.y, (len(fresh), 1))
    outcomes[:, ~model.info.panel.adoption.treated] = fresh
    return {name: outcomes}
