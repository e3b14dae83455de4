"""The model at its posterior mean as least squares, in NumPy: independent rows, with the unit effects swept out.

Arrays have the units first, and then a row for each period and one for the prior of each of the unit's own effects.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from jaxroy.models.spec import row_blocks
from jaxroy.models.twfe.hierarchical.parameters import Data, Parameters
from jaxroy.models.twfe.hierarchical.tuned import span_terms
from jaxroy.moments.fixed_effects import FixedEffects, unit_columns
from jaxroy.numerics.indicators import indicators, scale_rows


@dataclass(frozen=True)
class Linearised:
    data: Data
    previous: np.ndarray  # the period of each row's predecessor
    carry: np.ndarray  # the coefficient on its error
    root: np.ndarray  # of the row's weight times its precision, given its mixing weight; zero where there is no row
    own: np.ndarray  # the unit's own regressors, on the last axis
    covariance: np.ndarray  # of their coefficients, given the shared ones
    levels: np.ndarray  # and their means
    residuals: np.ndarray
    lightness: np.ndarray  # of each row: 1 / (1 + z^2 / nu), which is 1 for normal errors
    absorbed: np.ndarray | None = None  # the shared coefficients' regression on those effects, and a row of zeros

    def design(self, units: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """These units' rows by the shared coefficients, and the regression on their own that was swept out of them."""
        data, (periods, size) = self.data, (len(self.data.y), self.data.pools.shape[1])
        slot = np.asarray(data.cohorts.slot)[data.cohorts.of_unit[units]]
        x = np.zeros((len(slot), periods, size))
        dummies, covariates, _ = data.split(x)
        dummies[:] = np.eye(periods)[:, slice(*data.free)]
        covariates[:] = data.x[:, :, units].T
        unit, period = np.nonzero(slot < data.effects)
        x[unit, period, size - data.effects + slot[unit, period]] = 1
        if self.absorbed is not None and data.absorbed is not None:
            for level in data.absorbed.level:
                x -= self.absorbed[level[data.cohorts.of_unit[units]]]
        x = _innovations(x, self.previous[units], self.carry[units]) * self.root[units, :, None]
        return _sweep(x, self.own[units], self.covariance[units])

    def blocks(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """A few units at a time, with their `design`."""
        width = 8 * len(self.data.y) * self.data.pools.shape[1]
        return ((units, *self.design(units)) for units in row_blocks(len(self.root), width))

    def normal_equations(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The design's cross-products with itself and with the residuals, and the slopes that were swept out of it."""
        size, slopes = self.data.pools.shape[1], []
        gram, score = np.zeros((size, size)), np.zeros(size)
        for units, design, own in self.blocks():
            design = design.reshape(-1, size)
            gram += design.T @ design
            score += self.residuals[units].ravel() @ design
            slopes.append(own)
        return gram, score, np.concatenate(slopes)


def linearise(p: Parameters, data: Data, weights: np.ndarray) -> Linearised:
    """At one value of the parameters, with `weights` by periods and units."""
    shape, lags = weights.T.shape, data.lags
    previous, carry, precision = np.zeros(shape, dtype=int), np.zeros(shape), np.asarray(p.sigma)[:, None] ** -2.0
    if p.ar is not None and lags is not None:
        by_span, tightness = span_terms(p.ar, lags, np)
        previous, carry = (np.broadcast_to(a.T, shape) for a in (lags.previous, by_span[lags.gap]))
        precision = precision * tightness[lags.gap].T

    period, beta, effects = data.split(p.coefficients)
    rest = data.y.T - np.pad(period, (data.free[0], shape[1] - data.free[1])) - data.x.T @ beta
    rest -= np.append(effects, 0.0)[data.cohorts.slot][data.cohorts.of_unit]
    if p.absorbed is not None and data.absorbed is not None:
        rest -= np.append(p.absorbed, 0.0)[data.absorbed.level].sum(axis=0)[data.cohorts.of_unit]
    basis = np.broadcast_to(data.basis.T, (*shape, len(data.basis)))
    own, rest = np.split(_innovations(np.dstack([basis, rest]), previous, carry), [len(data.basis)], axis=2)
    squares = (rest - own @ p.units.T[:, :, None])[..., 0] ** 2 * precision
    heaviness = float(data.errors.at(p.nu).heaviness)
    lightness = 1 / (1 + heaviness * squares)
    root = np.sqrt(weights.T * precision * (1 + heaviness) * lightness)

    prior = np.tile(np.diag(1 / data.prior.unit_sd), (shape[0], 1, 1))
    own = np.concatenate([own * root[..., None], prior], axis=1)
    covariance = np.linalg.inv(own.mT @ own)
    residuals, levels = _sweep(rest * root[..., None], own, covariance)
    return Linearised(data, previous, carry, root, own, covariance, levels[..., 0], residuals[..., 0], lightness)


def sweep_absorbed(rows: Linearised) -> Linearised:
    """The same, with any absorbed effects swept out of the design too."""
    data, (units, periods) = rows.data, rows.root.shape
    if data.absorbed is None:
        return rows
    unit, period = np.divmod(np.arange(rows.root.size), periods)
    cohort, before = data.cohorts.of_unit[unit], indicators(unit * periods + rows.previous.ravel(), len(unit))
    filter_ = sparse.eye_array(len(unit), format="csr") - scale_rows(before, rows.carry.ravel())
    own = unit_columns(np.asarray(data.basis), period, unit, units)
    fixed = sparse.hstack([own, indicators(data.absorbed.level[:, cohort, period], data.absorbed.count)], format="csr")
    events = indicators(data.cohorts.slot[cohort, period], data.effects)
    shared = sparse.hstack([sparse.csr_array(data.x[:, period, unit].T), events], format="csr")
    slopes = FixedEffects(filter_ @ fixed, rows.root.ravel() ** 2).slopes(filter_ @ shared)
    return replace(rows, absorbed=np.pad(slopes[own.shape[1] :], ((0, 1), (0, 0))))


def _innovations(columns: np.ndarray, previous: np.ndarray, carry: np.ndarray) -> np.ndarray:
    return columns - carry[..., None] * columns[np.arange(len(columns))[:, None], previous] if carry.any() else columns


def _sweep(columns: np.ndarray, own: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Residuals and coefficients of each unit's regression on `own`. The columns are zero in the prior's rows."""
    periods = columns.shape[1]
    slopes = covariance @ (own[:, :periods].mT @ columns)
    residuals = own @ -slopes
    residuals[:, :periods] += columns
    return residuals, slopes
