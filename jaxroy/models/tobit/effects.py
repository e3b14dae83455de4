"""The Tobit model's effects: marginal effects, and the distance to market (tau - z) / beta_k of a censored row."""

import functools
import weakref
from collections.abc import Callable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_flag
from jaxroy.data.panel import label
from jaxroy.models.averages import average_rows
from jaxroy.models.groups import subgroups
from jaxroy.models.parts.outcomes.censored import NEVER
from jaxroy.models.parts.participation.covariates import Covariates, Move, Terms, choose_terms
from jaxroy.models.parts.participation.distances import Labels, distance, labelled_places, latent_slope
from jaxroy.models.parts.weights import weighted_mean
from jaxroy.models.spec import Draws, Effect
from jaxroy.models.tobit import latent
from jaxroy.models.tobit.coordinates import inner_parameters, user_parameters
from jaxroy.models.tobit.parameters import ABSENT, ERRORS, Parameters, TobitModel, log_normal_cdf
from jaxroy.models.tobit.tuned import residuals
from jaxroy.models.tobit.two_part import mean_outcome, two_part_effects, two_part_of
from jaxroy.numerics.arrays import Array, Numpy, PyTree, Scalar
from jaxroy.numerics.normal import mills, normal_log_cdf

_FIRST_TERMS = weakref.WeakKeyDictionary[TobitModel, dict[str, Move]]()  # which every fit asks for several times
_SMALL = 2**22  # draws times rows below which NumPy is done before a program would have compiled


def effects(
    model: TobitModel,
    draws: Draws,
    rng: np.random.Generator,
    *,
    terms: Terms = None,
    discrete: bool = False,
    by: str | pd.Series | Sequence[str | pd.Series] | None = None,
    rows: Labels = None,
    units: Labels = None,
    unit_effects: bool = False,
) -> Iterator[Effect]:
    """marginal[term], participation[term] and distance[term]; with an upper limit, at_upper[term]; on request more.

    If rows are censored from below, the two-part model's slopes follow, as marginal_two_part[term] and so on.

    Args:
        terms: The terms or variables of the outcome's formula to report. The default is all but the intercept.
        discrete: For a term that is 0 or 1, report the change from 0 to 1 in place of the derivative.
        by: A column, or a series on the table's index: adds all these within each of its values.
        rows: Labels of censored rows, or "all": adds each one's distances, as distance[term,row=label].
        units: Units with a censored row, or "all": adds the mean over those rows, as distance[term,unit=label].
        unit_effects: Adds each unit's effect, as unit_effect[label].
    """
    chosen, discrete = chosen_moves(model, terms), check_flag("discrete", discrete)
    if model.info.units is None and (check_flag("unit_effects", unit_effects) or units is not None):
        raise InputError("This model has no units. Give unit to jr.tobit, or ask for rows.")
    if not model.info.limits.from_below and (rows is not None or units is not None):
        raise InputError("This model has no lower limit, so no row has a distance to market.")
    censored = model.data.rows.below
    groups = [("", np.arange(len(model.table)))]
    groups += [] if by is None else [(f",{name}", places) for name, places in subgroups(model, by)]
    shortfalls = mean_shortfalls(model, draws, [places for _, places in groups], rng)
    for (suffix, places), shortfall in zip(groups, shortfalls, strict=True):
        yield from marginal_effects(model, draws, chosen, places, suffix, discrete)
        if model.info.limits.from_below:
            yield from distances(model, draws, chosen, places[censored[places]], shortfall, suffix)
    if rival := two_part_of(model, np.arange(len(model.table))):
        parameters = rival.draw(len(draws["sigma"]), rng)
        for suffix, places in groups:
            yield from two_part_effects(model, rival, parameters, chosen, places, suffix, discrete)
    if rows is not None:
        places = labelled_places("rows", rows, model.table.index, censored, "is not censored from below")
        for place, shortfall in row_shortfalls(model, draws, places, rng):
            name = label(model.table.index[[place]].tolist()[0])
            yield from distances(model, draws, chosen, np.array([place]), shortfall, f",row={name}")
    if units is not None:
        for name, places, shortfall in _unit_shortfalls(model, draws, units, rng):
            yield from distances(model, draws, chosen, places, shortfall, f",unit={name}")
    if check_flag("unit_effects", unit_effects):
        for block in latent.blocks(model, draws, rng):
            for unit, values in zip(block.units, block.effects.T, strict=True):
                yield Effect(f"unit_effect[{model.info.units.labels[unit]}]", values, in_outcome_units=False)


def headline(model: TobitModel, draws: Draws) -> Effect:
    """The first covariate's marginal effect on the recorded outcome."""
    if model not in _FIRST_TERMS:
        _FIRST_TERMS[model] = leading_terms(model, 1)[0]
    return next(marginal_effects(model, draws, _FIRST_TERMS[model], np.arange(len(model.table))))


def chosen_moves(model: TobitModel, terms: Terms) -> dict[str, Move]:
    covariates = Covariates(model.info.designs["beta"], model.table, model.survey.weights)
    return {term: covariates.move(term) for term in choose_terms(terms, covariates.reported, covariates.names)}


def leading_terms(model: TobitModel, most: int) -> tuple[dict[str, Move], int]:
    """The first of the terms that hold nothing related fixed, and how many there are."""
    covariates = Covariates(model.info.designs["beta"], model.table, model.survey.weights)
    names = [name for name in covariates.reported if not covariates.held_fixed(name)] or covariates.reported
    return {name: covariates.move(name) for name in names[:most]}, len(names)


def marginal_effects(
    model: TobitModel,
    draws: Draws,
    terms: dict[str, Move],
    places: np.ndarray,
    suffix: str = "",
    discrete: bool = False,
) -> Iterator[Effect]:
    """Averages over the rows at `places` of the slopes of E[y], P(uncensored) and P(z >= upper).

    Any unit effect is averaged out, and the limits stay where they are.
    """
    p, x = user_parameters(model, draws), model.info.designs["beta"].matrix[places]
    average = functools.partial(_averages, model, p, places)
    shared, found = functools.cache(lambda: average(_slopes, x)), {}
    for term, move in terms.items():
        if discrete and move.base is not None:
            low, high = move.at_zero_and_one(x, places)
            found[term] = average(_levels, high) - average(_levels, low), move.note_of_change
        elif move.alone:
            found[term] = shared() * latent_slope(draws["beta"], move, places, model.survey.weights), move.note
        else:
            found[term] = average(_slopes, x, move), move.note
    for k, kind in enumerate(("marginal", "participation", *["at_upper"] * (model.info.limits.upper is not None))):
        baseline = mean_outcome(model, places) if kind == "marginal" else None
        for term, (values, note) in found.items():
            name = f"{kind}[{term}{suffix}]"
            yield Effect(name, values[k], note, in_outcome_units=kind == "marginal", baseline=baseline)


def distances(
    model: TobitModel, draws: Draws, terms: dict[str, Move], places: np.ndarray, shortfall: np.ndarray, suffix: str = ""
) -> Iterator[Effect]:
    """The shortfall of the censored rows at `places`, in units of each quantity."""
    for term, move in terms.items():
        if move.quantity is not None or not model.info.quantities_only:
            yield distance(f"distance[{term}{suffix}]", shortfall, draws["beta"], move, places, model.survey.weights)


def mean_shortfalls(
    model: TobitModel, draws: Draws, groups: Sequence[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Groups by draws: the mean over a group's censored rows of E[tau - z], given the draw and what the row shows."""
    rows, weights = model.data.rows, model.survey.weights
    members = [places[rows.below[places]] for places in groups]
    means = np.zeros((len(groups), len(draws["sigma"])))
    if model.data.units is None and means.shape[1] * rows.censored.sum() > _SMALL:
        p, matrix = inner_parameters(model, draws), rows.columns
        e = residuals(p, np)
        standardised = p.threshold / e.sd[:, 0], e.outcome / e.sd
        for mean, places in zip(means, members, strict=True):
            if len(places):
                average = average_rows(_shortfall, standardised, matrix[places], weights[places])
                mean += model.info.scales[0] * e.sd[:, 0] * average
    elif rows.below.any():
        totals = np.array([[weights[places].sum() or 1.0] for places in members])
        for block in latent.blocks(model, draws, rng):
            shares = np.array([np.isin(block.rows, places) for places in members]) * weights[block.rows] / totals
            means += shares @ block.expected_shortfall().T
    means[[not len(places) for places in members]] = np.nan
    return means


def row_shortfalls(
    model: TobitModel, draws: Draws, places: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[int, np.ndarray]]:
    """Each censored row among `places`, and draws of its own tau - z."""
    data = model.data
    wanted = places if data.units is None else np.unique(data.rows.unit[places])
    for block in latent.blocks(model, draws, rng, wanted):
        kept = np.isin(block.rows, places)
        yield from zip(block.rows[kept], block.draw_shortfall(rng).T[kept], strict=True)


def _unit_shortfalls(
    model: TobitModel, draws: Draws, units: Labels, rng: np.random.Generator
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    data, coding = model.data, model.info.units
    eligible = np.bincount(data.rows.unit, data.rows.below) > 0
    wanted = labelled_places("units", units, coding.values, eligible, "has no censored row at the lower limit")
    for block in latent.blocks(model, draws, rng, wanted):
        shortfall, owner = block.draw_shortfall(rng), data.rows.unit[block.rows]
        for unit in block.units:
            own = (owner == unit) & data.rows.below[block.rows]
            yield coding.labels[unit], block.rows[own], shortfall[:, own].mean(axis=1)


def _averages(
    model: TobitModel,
    p: Parameters,
    places: np.ndarray,
    terms: Callable[..., PyTree],
    x: Array,
    move: Move | None = None,
) -> np.ndarray:
    """Three by draws: the rows' means of `_levels` or `_slopes`. A move brings the slopes of their latent outcomes."""
    (lower, upper), weights, tau = model.info.ends[places].T, model.survey.weights[places], p.threshold[:, None]
    draws = p.beta, p.latent_sd[:, None], tau, tau - model.info.floor, move and p.beta[:, move.columns]
    rows = x, lower, ABSENT if model.info.limits.upper is None else upper, move and move.change[places]
    if len(tau) * len(x) <= _SMALL:
        return np.array([weighted_mean(part.T, weights) for part in terms(draws, rows, np)])
    return np.array(average_rows(terms, draws, rows, weights))


def _tails(draw: tuple[Array, ...], rows: tuple[Array, ...], xp: Numpy) -> Iterator[tuple[Scalar, Scalar, Scalar]]:
    """For the lower limit and the upper: h, the mean's distance beyond it in SDs, with Phi(h) and phi(h)."""
    (beta, sd, threshold, *_), (x, lower, upper, _) = draw, rows
    mean = beta @ x.T
    for gap in (threshold + lower - mean, *([] if upper is None else [mean - upper])):
        h = xp.maximum(gap / sd, NEVER)
        yield h, xp.exp(log_normal_cdf(h, xp)), xp.exp(ERRORS.log_radial(h**2))
    if upper is None:
        yield 0.0, 0.0, 0.0


def _levels(draw: tuple[Array, ...], rows: tuple[Array, ...], xp: Numpy = jnp) -> tuple[Scalar, ...]:
    """E[y], P(uncensored) and P(z >= upper)."""
    (beta, sd, _, jump, _), ((low, below, at_low), (high, above, at_high)) = draw, _tails(draw, rows, xp)
    mean = beta @ rows[0].T + sd * (low * below + at_low - high * above - at_high) - jump * below
    return mean, 1 - below - above, above + 0 * mean


def _slopes(draw: tuple[Array, ...], rows: tuple[Array, ...], xp: Numpy = jnp) -> tuple[Array, ...]:
    """Of those three in the latent mean, or along a move."""
    (_, sd, _, jump, moved), ((_, below, at_low), (_, above, at_high)) = draw, _tails(draw, rows, xp)
    terms = 1 - below - above + jump * at_low / sd, (at_low - at_high) / sd, (at_high + 0 * at_low) / sd
    return terms if moved is None else tuple(term * (moved @ rows[3].T) for term in terms)


def _shortfall(draw: tuple[Array, Array], matrix: Array) -> Array:
    index = draw[0] + matrix @ draw[1]
    return index + mills(index, normal_log_cdf(index))
