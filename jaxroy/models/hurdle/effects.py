"""The hurdle model's effects: average slopes of the outcome and of its two parts, and the distance to market."""

from collections.abc import Iterator

import numpy as np

from jaxroy.data.options import check_flag
from jaxroy.data.panel import label
from jaxroy.models.groups import Grouping, subgroups
from jaxroy.models.hurdle.sample import HurdleModel, means_of, side_by_side
from jaxroy.models.hurdle.terms import BothParts
from jaxroy.models.parts.participation.covariates import Move, Terms
from jaxroy.models.parts.participation.distances import Labels, distance, labelled_places
from jaxroy.models.parts.participation.slopes import KINDS, Moves
from jaxroy.models.spec import Draws, Effect
from jaxroy.numerics.truncated_normal import inverse_mills_ratio, normal_below


def effects(
    model: HurdleModel,
    draws: Draws,
    rng: np.random.Generator,
    *,
    terms: Terms = None,
    discrete: bool = False,
    by: Grouping | None = None,
    rows: Labels = None,
) -> Iterator[Effect]:
    """marginal[term], participation[term], amount[term] and, for a quantity, distance[term].

    Args:
        terms: The terms or variables of either formula to report. The default is all but the intercept.
        discrete: For a term that is 0 or 1, report the change from 0 to 1 in place of the derivative.
        by: A column, or a series on the table's index: adds the four within each of its values.
        rows: Labels of rows that stay out, or "all": adds each one's distances, as distance[term,row=label].
    """
    chosen, discrete = BothParts(model).chosen(terms), check_flag("discrete", discrete)
    along, stays_out = quantities(chosen), model.info.y == 0
    groups = [("", np.arange(len(model.table)))]
    groups += [] if by is None else [(f",{name}", places) for name, places in subgroups(model, by)]
    singles = () if rows is None else labelled_places("rows", rows, model.table.index, stays_out, "has an amount")

    def distances(suffix: str, shortfall: np.ndarray, places: np.ndarray) -> Iterator[Effect]:
        for term, move in along.items():
            yield distance(f"distance[{term}{suffix}]", shortfall, draws["gamma"], move, places, model.survey.weights)

    for suffix, places in groups:
        yield from slopes(model, draws, chosen, places, suffix, discrete)
        outside = places[stays_out[places]]
        yield from distances(suffix, mean_shortfall(model, draws, outside), outside)
    for place in singles:
        index = draws["gamma"] @ model.info.whether.matrix[place]
        name = label(model.table.index[[place]].tolist()[0])
        yield from distances(f",row={name}", -index - normal_below(-index, rng), np.array([place]))


def headline(model: HurdleModel, draws: Draws) -> Effect:
    """The first covariate's marginal effect on the outcome, zeros included."""
    return next(slopes(model, draws, BothParts(model).leading(1)[0], np.arange(len(model.table))))


def slopes(
    model: HurdleModel,
    draws: Draws,
    terms: dict[str, Moves],
    places: np.ndarray,
    suffix: str = "",
    discrete: bool = False,
) -> Iterator[Effect]:
    """Over the rows at `places`. A term has no row for a part that it is not in."""
    found = means_of(model).slopes(side_by_side(draws), list(terms.values()), places, discrete)
    y, weights = model.info.y[places], model.survey.weights[places]
    baselines = y @ weights / weights.sum(), None, y @ weights / max((y > 0) @ weights, 1e-300)
    for k, kind in enumerate(KINDS):
        for (term, moves), values in zip(terms.items(), found[k], strict=True):
            if (move := (moves.either, *moves)[k]) is not None:
                note = move.note_of_change if discrete and moves.binary else move.note
                note = "no row here takes part" if np.isnan(values).all() else note
                name, baseline = f"{kind}[{term}{suffix}]", baselines[k]
                yield Effect(name, values, note, in_outcome_units=baseline is not None, baseline=baseline)


def quantities(terms: dict[str, Moves]) -> dict[str, Move]:
    """The moves of the participation index along which a distance means something."""
    return {term: move for term, (move, _) in terms.items() if move is not None and move.quantity is not None}


def mean_shortfall(model: HurdleModel, draws: Draws, places: np.ndarray) -> np.ndarray:
    """By draw: how far the probit's latent index lies below zero, on average over these rows that stay out."""
    means = means_of(model)

    def sums(gamma: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
        gap = -gamma @ means.z[rows].T
        return (gap + inverse_mills_ratio(gap)) @ shares[0]

    if not len(places):
        return np.full(len(draws["gamma"]), np.nan)
    return means.average(sums, draws["gamma"], places, means.weights[None, places])
