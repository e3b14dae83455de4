"""Each row's mean with and without treatment, and outcomes about those means.

A fit keeps no draws of the fixed effects. Their noise is drawn here a unit at a time, from seeds that the draws fix.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxroy.data.formulas.design import numeric_values
from jaxroy.data.table import select_columns
from jaxroy.models.spec import Draws, row_blocks
from jaxroy.models.twfe.estimators.parameters import RegressionModel, gather
from jaxroy.models.twfe.results.info import Places, observed, place
from jaxroy.moments.influence import balanced_normals
from jaxroy.numerics.symmetric import covariance_factor


def predict(
    model: RegressionModel, draws: Draws, table: pd.DataFrame | None, rng: np.random.Generator | None
) -> Iterator[tuple[pd.Index, Draws]]:
    """y0, y1 and their difference, in the outcome's own units. Predictive draws are independent across rows."""
    places, offset, index = model.info.places, model.info.regression.offset, model.table.index
    if table is not None:
        places, offset, index = place(model, table), np.zeros(len(table)), table.index
        if equation := model.info.offset:
            offset = numeric_values(equation, select_columns(table, equation.columns))
    effects = gather(model, draws)
    for rows in row_blocks(len(index), len(effects)):
        yield index[rows], paths(model, draws, effects, places.take(rows), offset[rows], rng)


def replicate(model: RegressionModel, draws: Draws, rng: np.random.Generator) -> Draws:
    found = paths(model, draws, gather(model, draws), model.info.places, model.info.regression.offset, rng)
    return dict.fromkeys(observed(model), np.nan_to_num(found["y1"]))


def _forecast_errors(model: RegressionModel, effects: np.ndarray, places: Places) -> np.ndarray:
    """Draws by treated rows of a linear panel: a row's error, less what its unit's untreated rows tell of it."""
    info, (parts, shocks) = model.info, model.info.unit_shocks
    found = np.empty((len(effects), len(places.unit)))
    for unit in np.unique(places.unit):
        own, chosen = np.arange(*np.searchsorted(parts.series, [unit, unit + 1])), places.unit == unit
        errors = _normals(effects, unit, len(own)) @ covariance_factor(shocks.of(parts, own))
        basis, weights = info.columns.basis[:, parts.period[own]], info.regression.weights[parts.row[own]]
        errors -= errors @ (weights * basis).T @ np.linalg.pinv((weights * basis) @ basis.T) @ basis
        found[:, chosen] = errors[:, np.searchsorted(parts.period[own], places.period[chosen]).clip(max=len(own) - 1)]
    return found


def paths(
    model: RegressionModel,
    draws: Draws,
    effects: np.ndarray,
    places: Places,
    offset: np.ndarray,
    rng: np.random.Generator | None,
) -> Draws:
    info, count = model.info, effects.shape[1]
    slots = info.events.slot_of(places.unit, places.period, places.treated)
    known = np.append(info.identified, not info.events.labels)[slots]
    if info.events.labels:
        known |= info.events.reference[info.events.cohort[places.unit], places.period]
    if info.imputed:
        slots, known = np.where(places.treated, slots, count), known | ~places.treated
    effect = np.pad(effects, ((0, 0), (0, 1)))[:, slots]
    matrix = info.columns.matrix(places, slots)
    untreated = fitted = matrix @ info.solution.coefficients + offset
    if info.imputed:
        fitted = untreated + np.append(model.data.estimates.values[:count], 0.0)[slots]
    exact = places.treated & known & bool(info.estimator.units)  # imputed rows of a panel, whose y1 is their outcome
    noise = _noise(model, draws, effects, places, matrix[:, info.slopes].toarray(), ~exact)
    y0, y1 = fitted + noise - effect, fitted + noise
    if exact.any():
        y0[:, exact] = untreated[exact] + noise[:, exact] + _forecast_errors(model, effects, places.take(exact))
        y1[:, exact] = fitted[exact] + _own_gaps(model, places.take(exact))
    if info.regression.poisson:
        y0, y1 = np.exp(y0), np.exp(y1)
        if info.imputed:  # a cell of zeros has no ratio, but it has a prediction
            known = known | (empty := np.append(info.imputed.expected > 0, False)[slots] & ~known)
            y1[:, empty] = 0
    found = {"y0": np.where(known, y0, np.nan), "y1": y1, "effect": np.where(known, y1 - y0, np.nan)}
    if rng is None:
        return found
    return found | {name: np.where(exact, found[name], _outcomes(model, found[name], rng)) for name in ("y0", "y1")}


def _own_gaps(model: RegressionModel, places: Places) -> np.ndarray:
    """The residuals of these rows from their cells, or zero for a row that was not fitted."""
    panel, wanted = model.info.panel, places.unit * model.info.panel.shape[0] + places.period
    parts = model.info.unit_shocks[0]  # in order of unit and period
    slots = panel.units.codes[parts.row] * panel.shape[0] + parts.period
    at = np.searchsorted(slots, wanted).clip(max=len(slots) - 1)
    return np.where(slots[at] == wanted, model.info.residuals.gaps[parts.row[at]], 0.0)


def _noise(
    model: RegressionModel, draws: Draws, effects: np.ndarray, places: Places, x: np.ndarray, by_unit: np.ndarray
) -> np.ndarray:
    """Of the fitted means: that of the slopes, of each period's effect given the rest, and `by_unit` of each unit's."""
    info, found = model.info, np.zeros((len(effects), len(places.unit)))
    information = info.information
    variances = info.dispersion * (information > 1e-6 * information.mean()) / np.maximum(information, 1e-300)
    terms, periods = len(info.columns.basis), info.columns.fixed - info.panel.shape[0] + places.period
    for rows, columns in ((by_unit, terms * places.unit[by_unit]), (slice(None), periods)):
        distinct, at = np.unique(columns, return_inverse=True)
        normals = np.array([_normals(effects, -1 - k, 1)[:, 0] for k in distinct]).reshape(-1, len(effects)).T
        bias = info.regression.poisson * variances[distinct] / 2
        found[:, rows] += (normals * np.sqrt(variances[distinct]) - bias)[:, at]
    if len(info.slopes):  # a unit's effect takes up the mean of its covariates
        moves = draws["beta"] * info.slope_scales - info.solution.coefficients[info.slopes]
        found += moves @ (x - info.unit_means[places.unit]).T
    return found


def _normals(effects: np.ndarray, key: int, size: int) -> np.ndarray:
    """Random numbers that follow from the draws are the same in every table of a fit, and after it is saved."""
    rng = np.random.default_rng([int(effects[0, -1:].view(np.uint64)[0]), int(key) % 2**64])
    return balanced_normals(len(effects), size, rng)


def _outcomes(model: RegressionModel, means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Normal; or negative binomial, with a variance of the dispersion times the mean, if that is above 1."""
    dispersion = model.info.dispersion
    if not model.info.regression.poisson:
        return means + np.sqrt(dispersion) * rng.standard_normal(means.shape)
    rates, excess = np.nan_to_num(means), max(dispersion - 1, 1e-9)
    return rng.poisson(rng.gamma(rates / excess, excess)) + 0 * means
