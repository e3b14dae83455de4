"""The checks of a hurdle model: of its rows, and then of its draws."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from jaxroy.data.survey import Survey
from jaxroy.models.findings import Finding
from jaxroy.models.hurdle.sample import HurdleModel, Info, means_of, side_by_side
from jaxroy.models.hurdle.terms import BothParts
from jaxroy.models.parts.data_checks import check_extremes, check_survey_design
from jaxroy.models.parts.figures import evenly, thin
from jaxroy.models.parts.linear import least_squares
from jaxroy.models.parts.participation.slopes import log_link
from jaxroy.models.parts.participation.two_part import SEPARATION, TwoPart, check_enough_rows, residuals
from jaxroy.models.spec import Draws

_LINKS, _AGAINST = "Shape of the means", "Against the two-part model"
_LEVEL = 0.002  # of each test
_SURE = 6.0  # an index beyond which a probit leaves no doubt
_FEWEST_ROWS, _MOST_TERMS, _AVERAGED_ROWS, _DRAWS = 30, 12, 2000, 200


def check_sample(info: Info, survey: Survey, index: pd.Index) -> Iterator[Finding]:
    takes_part = info.y > 0
    yield from check_survey_design(survey)
    yield from check_extremes(info.y, info.outcome, (info.whether, info.how_much), index)
    yield from check_enough_rows(info.how_much, takes_part, "participant")
    if info.whether is not info.how_much:
        yield from check_enough_rows(info.whether, takes_part, "participant")
    yield from check_enough_rows(info.whether, ~takes_part, "non-participant")


def check_separation(model: HurdleModel, draws: Draws, rng: np.random.Generator) -> Iterator[Finding]:
    """By the terms together. `check_sample` has looked at each one alone."""
    index, takes_part = model.info.whether.matrix @ draws["gamma"].mean(axis=0), model.info.y > 0
    if np.ptp(index) > _SURE and np.mean((index > 0) != takes_part) < 0.005:
        result, advice = "The terms all but decide who takes part", "Check that none is computed from the outcome"
        message = f"{result} (separation), so the size of their coefficients rests on the prior. {advice}."
        yield Finding(SEPARATION, "warning", result, advice, message)


def check_links(model: HurdleModel, draws: Draws, rng: np.random.Generator) -> Iterator[Finding]:
    """A robust score test of the square of each part's index (Pregibon, 1980)."""
    info, survey = model.info, model.survey
    data, *bases = TwoPart(info.whether.matrix, info.how_much.matrix, info.y, survey).standardised()
    centres = [basis.to_inner(draws[name].mean(axis=0)) for name, basis in zip(draws, bases, strict=True)]
    (whether, curvature), (how_much, _) = residuals(np.concatenate(centres), data)
    parts = (
        ("The chance of taking part", "participation", data.z, whether, curvature),
        ("The mean amount", "outcome", data.x, how_much, 1.0 * (info.y > 0)),
    )
    for (subject, formula, design, scores, information), centre in zip(parts, centres, strict=True):
        squares = (design @ centre) ** 2
        rest = squares - design @ least_squares(design, squares, information * survey.weights)[0]
        terms = survey.weights * rest * scores
        totals = terms if survey.clusters is None else np.bincount(survey.clusters, terms)
        if np.abs(rest * information).max() < 1e-6:
            yield Finding(_LINKS, "passed", f"{subject} is free in each group of rows")
        elif np.count_nonzero(terms) < _FEWEST_ROWS:
            yield Finding(_LINKS, "unchecked", f"{subject} has too few rows for a test")
        elif (z := abs(totals.sum()) / np.linalg.norm(totals)) < -stdtrit(len(totals) - 1, _LEVEL / 2):
            yield Finding(_LINKS, "passed", f"{subject} shows no curve that its formula lacks")
        else:
            result = f"{subject} bends more than its formula allows"
            advice = f"Add squares or splines to the {formula} formula, and compare"
            message = f"{result} (z = {z:.1f}). Average slopes often survive that, but predictions do not. {advice}."
            yield Finding(_LINKS, "warning", result, advice, message)


def check_against_the_means(model: HurdleModel, draws: Draws, rng: np.random.Generator) -> Iterator[Finding]:
    """A likelihood's marginal effects, against those of the model that assumes only the means."""
    means, terms = means_of(model), BothParts(model).leading(_MOST_TERMS)[0]
    if means.takes_part.sum() < _FEWEST_ROWS + means.x.shape[1]:
        yield Finding(_AGAINST, "unchecked", "Too few take part for a comparison")
        return
    places, moves = evenly(len(means.z), _AVERAGED_ROWS), list(terms.values())
    own = means.slopes(side_by_side(thin(draws, _DRAWS)), moves, places)[0]
    rival = TwoPart(means.z, means.x, model.info.y, model.survey).draw(4 * _DRAWS, rng)
    plain = means._replace(mean_amount=log_link, linearised=True).slopes(rival, moves, places)[0]
    gaps = np.abs(own.mean(axis=1) - plain.mean(axis=1)) / np.maximum(plain.std(axis=1), 1e-300)
    if gaps[worst := int(gaps.argmax())] < -ndtri(_LEVEL / 2):
        yield Finding(_AGAINST, "passed", "The means alone give like marginal effects")
        return
    result = "The marginal effects depend on the amount's assumed law"
    message = (
        f"{result}: that of {list(terms)[worst]} is {own[worst].mean():.3g} here, and {plain[worst].mean():.3g} (SD "
        f"{plain[worst].std():.2g}) from the means alone. Leave errors and prior out for those."
    )
    yield Finding(_AGAINST, "warning", result, "Compare with the plain call", message)
