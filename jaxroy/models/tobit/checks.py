"""The checks of a Tobit's posterior."""

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from jaxroy.models.findings import Finding
from jaxroy.models.parts.figures import evenly, thin
from jaxroy.models.parts.linear import spans_constant
from jaxroy.models.parts.participation.slopes import Means, Moves
from jaxroy.models.parts.weights import weighted_mean
from jaxroy.models.spec import Draws
from jaxroy.models.tobit.effects import leading_terms, marginal_effects
from jaxroy.models.tobit.parameters import TobitModel
from jaxroy.models.tobit.two_part import two_part_of

_ONE_DECISION, _FRONTIER = "One decision", "Frontier"
_LEVEL = 0.005  # over all the terms
_LEAST_SHARE = 0.35  # of the probit's variance, that its gap from the Tobit is taken to have
_MOST_TERMS, _MOST_ROWS, _FEWEST_ROWS, _AVERAGED_ROWS, _DRAWS = 12, 20_000, 20, 500, 200


def check_one_decision(model: TobitModel, draws: Draws, rng: np.random.Generator) -> Iterator[Finding]:
    """A Tobit implies a probit for taking part, so the two must agree on that chance's slopes (Ruud, 1984)."""
    if not model.data.rows.below.any():
        return
    places, terms = evenly(len(model.table), _MOST_ROWS), leading_terms(model, _MOST_TERMS)[0]
    rival = two_part_of(model, places)
    if rival is None or np.bincount(rival.y > 0).min() < _FEWEST_ROWS + rival.z.shape[1]:
        yield Finding(_ONE_DECISION, "unchecked", "A probit needs a lower limit in every row, and rows on both sides")
        return
    some = evenly(len(places), _AVERAGED_ROWS)
    moves = [move._replace(change=move.change if move.alone else move.change[places]) for move in terms.values()]
    means = Means(rival.z, rival.x, rival.y > 0, rival.survey.weights)
    probit = means.slopes(rival.draw(4 * _DRAWS, rng), [Moves(move, None) for move in moves], some)[1]
    found = [effect.draws for effect in marginal_effects(model, thin(draws, _DRAWS), terms, places[some])]
    tobit = np.reshape(found, (-1, len(terms), len(found[0])))[1:].sum(axis=0)  # with any at_upper
    share = _LEAST_SHARE if model.data.units is None else 1.0  # with few units, neither variance is sure enough
    variance = np.maximum(probit.var(axis=1) - tobit.var(axis=1), share * probit.var(axis=1))
    gaps = np.abs(probit.mean(axis=1) - tobit.mean(axis=1)) / np.sqrt(np.maximum(variance, 1e-300))
    if gaps[worst := int(gaps.argmax())] < -stdtrit(len(rival.survey.shares) - 1, _LEVEL / 2 / len(terms)):
        yield Finding(_ONE_DECISION, "passed", "A probit alone gives like slopes for the chance of taking part")
        return
    result = "Whether and how much seem to be two decisions"
    message = (
        f"{result}: one more unit of {list(terms)[worst]} moves the chance of taking part by {tobit[worst].mean():.2g} "
        f"in this Tobit, and by {probit[worst].mean():.2g} (SD {probit[worst].std():.2g}) in a probit alone. Report "
        "the two-part slopes, which the table of effects has, or use jr.hurdle."
    )
    yield Finding(_ONE_DECISION, "warning", result, "Use jr.hurdle", message, {"z": float(gaps[worst])})


def check_correlation(model: TobitModel, draws: Draws, rng: np.random.Generator) -> Iterator[Finding]:
    if "rho" not in draws:
        return
    if (share := np.mean(np.abs(draws["rho"]) > 0.98)) <= 0.25:
        yield Finding("Correlation", "passed", "rho is clear of its bounds")
        return
    result, advice = "rho is piled near the edge of its range", "Check that neither is computed from the other"
    message = f"{result} ({share:.0%} of the draws lie within 2% of it): one outcome all but determines the other."
    yield Finding("Correlation", "warning", result, advice, f"{message} {advice}.")


def check_frontier(model: TobitModel, draws: Draws, rng: np.random.Generator) -> Iterator[Finding]:
    """How many SDs the effects' location lies above the bound decides what the data can tell apart."""
    if not model.data.frontier:
        return
    designs = model.info.designs
    height = np.median(draws["delta"] @ weighted_mean(designs["delta"].matrix, model.survey.weights) / draws["omega"])
    if height > 2:
        result = "The unit effects crowd against the frontier"
        message = (
            f"{result}, where their law is nearly exponential: only delta / omega^2 is well determined, and each "
            "alone leans on its prior. Check that the auxiliary equation can lie above the data; it may need a "
            "constant."
        )
        yield Finding(_FRONTIER, "warning", result, "Give the auxiliary equation a constant", message)
    elif height < -2 and spans_constant(designs["beta_aux"].matrix):
        result = "Hardly any unit is near the frontier"
        message = (
            f"{result}, so only the prior separates the auxiliary equation's constant from the level of delta. Remove "
            "the constant (0 + ...), or leave frontier out for normal unit effects."
        )
        yield Finding(_FRONTIER, "warning", result, "Remove the auxiliary equation's constant", message)
    else:
        yield Finding(_FRONTIER, "passed", "The data place the frontier")
