"""The two-part model on a Tobit's rows and terms. It gives whether and how much an equation each."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxroy.data.formulas.design import independent_columns
from jaxroy.models.parts.participation.covariates import Move
from jaxroy.models.parts.participation.slopes import KINDS, Means, Moves
from jaxroy.models.parts.participation.two_part import TwoPart
from jaxroy.models.spec import Effect
from jaxroy.models.tobit.parameters import TobitModel

_WITH_UPPER = "of being above the lower limit, which is participation plus at_upper"


def two_part_of(model: TobitModel, places: np.ndarray) -> TwoPart | None:
    """On the rows at `places`, unless they all lie on one side of the lower limit, or some have none.

    The amount is the excess over what a censored row records. A constant, and a limit that varies, join the terms.
    """
    info, below, survey = model.info, model.data.rows.below[places], model.survey
    lower = info.ends[places, 0]
    if below.all() or not below.any() or np.isinf(lower).any():
        return None
    amount = np.where(below, 0.0, next(iter(info.responses.values()))[places] - info.floor - lower)
    terms, extra = info.designs["beta"].matrix[places], np.column_stack([np.ones(len(places)), lower])
    added = independent_columns(np.hstack([terms, extra])) - terms.shape[1]
    x = np.hstack([terms, extra[:, added[added >= 0]]])
    if survey.clusters is None and info.units:
        survey = dataclasses.replace(survey, clusters=info.units.codes)
    return TwoPart(x, x, amount, survey.take(places))


def two_part_effects(
    model: TobitModel,
    rival: TwoPart,
    parameters: np.ndarray,
    terms: dict[str, Move],
    places: np.ndarray,
    suffix: str = "",
    discrete: bool = False,
) -> Iterator[Effect]:
    """`rival` is of all the rows, and `parameters` are its draws."""
    means = Means(rival.z, rival.x, rival.y > 0, rival.survey.weights)
    slopes = means.slopes(parameters, [Moves(move, move) for move in terms.values()], places, discrete)
    for kind, by_term, baseline in zip(KINDS, slopes, (mean_outcome(model, places), None), strict=False):
        chance = _WITH_UPPER * (kind == "participation" and model.info.limits.upper is not None)
        for (term, move), draws in zip(terms.items(), by_term, strict=True):
            note = move.note_of_change if discrete and move.base is not None else move.note
            name, note = f"{kind}_two_part[{term}{suffix}]", "; ".join(filter(None, [chance, note]))
            yield Effect(name, draws, note, in_outcome_units=kind == "marginal", baseline=baseline)


def mean_outcome(model: TobitModel, places: np.ndarray) -> float:
    return float(np.average(next(iter(model.info.responses.values()))[places], weights=model.survey.weights[places]))
