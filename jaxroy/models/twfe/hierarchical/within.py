"""Least squares with the unit effects swept out: what the data identify, and where the chains start."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jaxroy.data.formulas.design import independent_columns
from jaxroy.models.twfe.design.events import Events
from jaxroy.models.twfe.design.panel import Panel
from jaxroy.models.twfe.results.cells import UNIDENTIFIED
from jaxroy.moments.fixed_effects import FixedEffects, unit_columns
from jaxroy.numerics.indicators import indicators

_NULL = 1e-10  # an eigenvalue of the scaled cross-products below this is zero
_ABSORBED = 1e-8  # a covariate is absorbed if less than this share of its length is left


@dataclass(frozen=True)
class Within:
    """Arrays of periods by units are zero where there is no row."""

    kept: np.ndarray  # the covariates that the fixed effects, the treatment and earlier covariates do not span
    null: np.ndarray  # effects by the directions along which they can move without changing the fit
    period: np.ndarray  # estimates: the shortest ones, where they are not unique
    beta: np.ndarray
    effect: np.ndarray
    units: np.ndarray
    information: np.ndarray  # about each effect given the others, if the errors had variance 1
    residuals: np.ndarray
    df: int
    absorbed: np.ndarray

    @property
    def identified(self) -> np.ndarray:
        return np.linalg.norm(self.null, axis=1) < UNIDENTIFIED


def fit_within(
    y: np.ndarray,
    x: np.ndarray,
    rounding: np.ndarray,
    panel: Panel,
    basis: np.ndarray,
    free: slice,
    events: Events,
    absorbed: FixedEffects | None = None,
) -> Within:
    """`basis` holds a unit's own regressors by period, and `free` the periods that have an effect.

    `rounding` is the length that each covariate's rounding errors may have, which is no variation. `absorbed` has
    the units' columns and further ones, which are swept out with them.
    """
    seen, treated = panel.on_grid(np.ones(len(panel.units.codes))), panel.on_grid(panel.adoption.treated)
    period, unit = np.nonzero(seen) if absorbed is None else (panel.periods.codes, panel.units.codes)
    periods = len(range(len(seen))[free])
    slots = events.slot[events.cohort[unit], period]
    effects = indicators(slots, len(events.labels)) if events.labels else sparse.csr_array(treated[period, unit, None])
    dummies = sparse.hstack([indicators(period, len(seen))[:, free], effects], format="csr")
    own, inverse = _unit_regressors(basis, seen, period, unit) if absorbed is None else (absorbed.columns, absorbed)
    swept = np.minimum(seen.sum(axis=0), len(basis)).sum() if absorbed is None else absorbed.kept.sum()

    overlap = own.T @ dummies
    gram = (dummies.T @ dummies).toarray() - overlap.T @ (inverse @ overlap)
    sizes = np.sqrt(np.maximum(dummies.sum(axis=0), 1))
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    ranked, vectors = values > _NULL, vectors / sizes[:, None]

    def sweep(columns: np.ndarray) -> np.ndarray:
        return columns - own @ (inverse @ (own.T @ columns))

    columns = np.column_stack([*x[:, period, unit], y[period, unit]])
    slopes = (vectors[:, ranked] / values[ranked]) @ (vectors[:, ranked].T @ (dummies.T @ sweep(columns)))
    rest = sweep(columns - dummies @ slopes)
    lengths = np.linalg.norm(rest[:, :-1], axis=0)
    varying = np.flatnonzero(lengths > rounding + _ABSORBED * np.linalg.norm(columns[:, :-1], axis=0))
    kept = varying[independent_columns(rest[:, varying])]
    beta = np.linalg.lstsq(rest[:, kept] / lengths[kept], rest[:, -1], rcond=None)[0] / lengths[kept]
    estimates = slopes[:, -1] - slopes[:, kept] @ beta
    levels = inverse @ (own.T @ (columns[:, -1] - columns[:, kept] @ beta - dummies @ estimates))
    levels, further = np.split(levels, [seen.shape[1] * len(basis)])
    residuals = np.zeros(seen.shape)
    residuals[period, unit] = rest[:, -1] - rest[:, kept] @ beta
    null = np.linalg.qr(vectors[:, ~ranked])[0] if not ranked.all() else vectors[:, :0]
    return Within(
        kept=kept,
        null=null[periods:],
        period=estimates[:periods],
        beta=beta,
        effect=estimates[periods:],
        units=levels.reshape(seen.shape[1], len(basis)).T,
        information=np.maximum(np.diag(gram)[periods:], 0),
        residuals=residuals,
        df=int(len(period) - swept - ranked.sum() - len(kept)),
        absorbed=further,
    )


def _unit_regressors(
    basis: np.ndarray, seen: np.ndarray, period: np.ndarray, unit: np.ndarray
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Z, whose columns are the units' intercepts and trends, and the pseudo-inverse of the block-diagonal Z'Z."""
    size, count = len(basis), seen.shape[1]
    if not size:
        return sparse.csr_array((len(period), 0)), sparse.csr_array((0, 0))
    own = unit_columns(basis, period, unit, count)
    blocks = np.linalg.pinv(np.einsum("at,bt,ti->iab", basis, basis, seen), rcond=1e-12, hermitian=True)
    return own, sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
