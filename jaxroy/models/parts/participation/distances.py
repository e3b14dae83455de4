"""The distance to market: how much more of a quantity would bring those who stay out to take part.

It is the shortfall of their latent index over that index's slope (Holloway, Ehui and Teklu, 2008).
"""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError, nearest
from jaxroy.data.panel import label
from jaxroy.models.charts import MUTED, Chart, Curve, Estimates, Layer, NothingToShow, Panel, Rule
from jaxroy.models.parts.figures import Posterior, percent, spread
from jaxroy.models.parts.participation.covariates import Move
from jaxroy.models.parts.participation.figures import first_terms, numbered
from jaxroy.models.parts.weights import equal_groups, weighted_mean
from jaxroy.models.spec import Effect
from jaxroy.numerics.arrays import Array

Labels = Hashable | Iterable[Hashable]

_DOUBTFUL = 0.025
_MOST_GROUPS, _FEWEST_ROWS = 10, 10  # in a chart, which must show no one row's distance
_OUTSIDE = "leads outside the range seen in the data, so read it as a scale"


def latent_slope(coefficients: np.ndarray, move: Move, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The slope of the index, by draw, averaged over the rows at `places`."""
    change = move.change[0] if move.alone else weighted_mean(move.change[places], weights[places])
    return coefficients[:, move.columns] @ change


def distance(
    name: str, shortfall: np.ndarray, coefficients: np.ndarray, move: Move, places: np.ndarray, weights: np.ndarray
) -> Effect:
    """Of the rows at `places`. The ratio has no mean, so the paper's conditional one comes beside it."""
    if not len(places):
        return Effect(name, np.nan * shortfall, "every row takes part", has_mean=False, in_outcome_units=False)
    slope = latent_slope(coefficients, move, places, weights)
    slope = np.where(slope == 0, np.nan, slope)
    least, most = _room(move, places, weights)
    middle = np.median(shortfall / slope)
    notes = (
        _OUTSIDE * bool(middle < least or middle > most),
        "the slope's sign is in doubt, so the distance has no bound" * _sign_in_doubt(slope),
        "the slope is zero here" * bool(np.isnan(slope).all()),
        "along the total slope at these rows' own values, as if it stayed the same" * (not move.alone),
        move.note,
    )
    columns = {"conditional_mean": shortfall.mean() / slope.mean()}
    note = "; ".join(filter(None, notes))
    return Effect(name, shortfall / slope, note, has_mean=False, in_outcome_units=False, columns=columns)


def _room(move: Move, places: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """How far the rows' mean of a quantity can fall, and rise, within the data's range."""
    if move.quantity is None:
        return -np.inf, np.inf
    mean = weighted_mean(move.quantity[places], weights[places])
    return float(move.quantity.min() - mean), float(move.quantity.max() - mean)


def _sign_in_doubt(slope: np.ndarray) -> bool:
    return bool(_DOUBTFUL < np.mean(slope > 0) < 1 - _DOUBTFUL)


def labelled_places(option: str, given: Labels, labels: pd.Index, eligible: Array, fault: str) -> np.ndarray:
    """The positions of the rows or units that the user named, or of "all" that are eligible."""
    if isinstance(given, str) and given == "all":
        return np.flatnonzero(eligible)
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    names, asked = pd.Index([label(value) for value in labels.tolist()]), [label(item) for item in listed]
    for name in asked:
        if name not in names:
            raise InputError(f"{option} has {name!r}, which is not among the fit's. {nearest(name, names[:1000])}")
        if not np.any(eligible[names.get_loc(name)]):
            raise InputError(f"{option} has {name!r}, which {fault}: it is in the market already.")
    return np.flatnonzero(names.isin(asked) & eligible)


def groups_by_shortfall(places: np.ndarray, shortfall: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """The rows at `places` in groups of equal weight, nearest first. Fewer groups are made until none is small."""
    for count in range(min(_MOST_GROUPS, len(places) // _FEWEST_ROWS), 0, -1):
        groups = equal_groups(shortfall[places], weights[places], count)
        if min(map(len, groups)) >= _FEWEST_ROWS:
            return [places[group] for group in groups]
    raise NothingToShow('Too few rows stay out for a chart. For each one\'s distance, use jr.effects(fit, rows="all").')


def distance_chart(
    shortfalls: np.ndarray,
    groups: Sequence[np.ndarray],
    coefficients: np.ndarray,
    terms: dict[str, Move],
    posterior: Posterior,
) -> Chart:
    """`shortfalls` is groups by draws. A quantity whose slope may be zero has no bounded distance, and no panel."""
    weights, everyone = posterior.model.survey.weights, np.concatenate(groups)
    quantities = {term: move for term, move in terms.items() if move.quantity is not None}
    slopes = {term: latent_slope(coefficients, move, everyone, weights) for term, move in quantities.items()}
    sure = {term: move for term, move in quantities.items() if slopes[term].all() and not _sign_in_doubt(slopes[term])}
    if not sure:
        raise NothingToShow("No quantity among these terms surely moves the chance of taking part.")
    (shown, rest), place, panels = first_terms(sure, len(sure)), np.arange(1, len(groups) + 1), []
    for term, move in shown.items():
        own = np.array([latent_slope(coefficients, move, rows, weights) for rows in groups])
        found = spread((shortfalls / np.where(own == 0, np.nan, own)).T, posterior.level)
        side = int(np.median(slopes[term]) > 0)
        edge = [_room(move, rows, weights)[side] for rows in groups]
        layers: list[Layer] = [Rule(y=0), Estimates(place, *found, name="distance")]
        layers.append(Curve(place, edge, name="edge of the data", tone=MUTED))
        panels.append(Panel(layers, "group, nearest first", "change needed", term, xticks=numbered(len(groups))))
    left_out = " Quantities whose slope may be zero are left out." * (len(sure) < len(quantities))
    return Chart(
        "Distance to market",
        f"The change in one quantity that would bring those who stay out to take part, in {len(groups)} equal groups "
        f"by their fitted chance: medians and {percent(posterior.level)} intervals. Beyond the grey line it leads "
        f"outside the range seen in the data.{left_out}{rest}",
        panels,
    )
