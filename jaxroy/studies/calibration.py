"""Simulation-based calibration: with parameters drawn from the prior, their ranks among the draws are uniform."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr

from jaxroy.data.errors import InputError, listing
from jaxroy.data.files.writing import plain
from jaxroy.inference.identity import differences
from jaxroy.models import family_of
from jaxroy.models.spec import Draws, Model

RANKS = 100  # a rank runs from 0 to 99
LIKELIHOOD = "log_likelihood"  # its rank exposes a sampler that ignores the data, which the parameters' ranks cannot
_SIMULATIONS = 20_000


def redraw(
    model: Model,
    rng: np.random.Generator,
    table: pd.DataFrame | None = None,
    build: Callable[[pd.DataFrame], Any] | None = None,
) -> tuple[Model, Draws]:
    """The model with its responses simulated at one draw from its prior, and that draw.

    A model that the user's function made needs that function, as `build`, and the table that it was given.
    """
    if model.equations:
        raise InputError(f"Calibration draws the truth from a prior. {model.equations.no_likelihood}")
    family, table = model.family, model.table if table is None else table
    build = build or functools.partial(family_of(model.kind).construct, **model.options)
    drawn = family.draw_prior(model, 1, rng)
    responses = {name: values[0] for name, values in model.results.replicate(model, drawn, rng).items()}
    if absent := [name for name in responses if name not in table]:
        raise InputError(f"Calibration redraws the response, so {absent[0]} must be a column, not an expression.")
    fresh = build(table.assign(**responses))
    if moved := differences(plain(model.prior), plain(fresh.prior)):
        keys = list(dict.fromkeys(key.partition(".")[0] for key in moved))
        raise InputError(
            f"Calibration needs priors that do not depend on the data. State in full: {listing(keys, 12)}."
        )
    return fresh, drawn


def true_values(model: Model, drawn: Draws) -> dict[str, float]:
    """The parameters and the headline effect. The log-likelihood's value waits until programs may be compiled."""
    truth = {
        entry: float(value)
        for name in model.dims
        for entry, value in zip(model.names(name), drawn[name].ravel(), strict=True)
    }
    effect = model.results.headline(model, drawn)
    return truth | {effect.name: float(effect.draws[0]), LIKELIHOOD: np.nan}


def log_likelihoods(model: Model, draws: Draws) -> np.ndarray:
    from jaxroy.runtime.batching import map_draws

    family = model.family
    terms = np.arange(len(family.observations(model)))
    return map_draws(
        family.pointwise, family.unconstrain(model, draws), model.data, terms, batch=4, in_turn=model.in_turn
    ).sum(axis=1)


def spaced(count: int) -> np.ndarray:
    """The draws that a rank is taken among: few and far apart, so that they are nearly independent."""
    kept = min(count, RANKS - 1)
    return np.arange(kept) * count // kept


def rank(draws: np.ndarray, truth: float, rng: np.random.Generator) -> float:
    """The truth's place among the draws on a scale of 0 to 99, with ties broken at random."""
    some = draws[spaced(len(draws))]
    place = np.sum(some < truth) + rng.random() * (np.sum(some == truth) + 1)
    return float(np.floor(RANKS * place / (len(some) + 1))) if np.isfinite(some).all() else np.nan


def cumulative_counts(ranks: np.ndarray) -> np.ndarray:
    """How many ranks lie below 1, 2, ..., 99."""
    return np.bincount(ranks.astype(int), minlength=RANKS).cumsum()[:-1]


def uniformity(ranks: np.ndarray) -> float:
    """The p-value of the ranks' most surprising cumulative count, against the same statistic of uniform ranks."""
    tails, null = _null(len(ranks))
    least = tails[np.arange(RANKS - 1), cumulative_counts(ranks)].min()
    return float((1 + np.searchsorted(null, least, side="right")) / (1 + len(null)))


def uniform_band(count: int, chance: float) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on the cumulative counts, which `count` uniform ranks break anywhere with at most this chance."""
    tails, null = _null(count)
    inside = tails >= null[int(chance * len(null))]
    return inside.argmax(axis=1), count - inside[:, ::-1].argmax(axis=1)


@functools.lru_cache(maxsize=16)
def _null(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The smaller binomial tail of each count at each cut, and the sorted least tails of simulated uniform ranks."""
    below = bdtr(np.arange(count + 1), count, np.arange(1, RANKS)[:, None] / RANKS)
    tails = np.minimum(below, below[::-1, ::-1])
    counts = np.random.default_rng(0).multinomial(count, np.full(RANKS, 1 / RANKS), _SIMULATIONS).cumsum(axis=1)
    return tails, np.sort(tails[np.arange(RANKS - 1), counts[:, :-1]].min(axis=1))
