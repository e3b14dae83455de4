"""The data and parameters as compiled code sees them: a standardised outcome on a grid of periods by units."""

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxroy.models.parts.errors import Errors, Shape
from jaxroy.models.parts.linear import Basis
from jaxroy.models.parts.priors import HalfCauchy, Normal
from jaxroy.models.spec import Model
from jaxroy.models.twfe.hierarchical.absorbed import Absorbed
from jaxroy.models.twfe.hierarchical.grid import Cohorts, Counts, Lags, count_rows
from jaxroy.models.twfe.hierarchical.levels import Levels
from jaxroy.models.twfe.hierarchical.within import Within
from jaxroy.models.twfe.results.info import Info
from jaxroy.numerics.arrays import Array, Scalar


class Parameters(NamedTuple):
    """Parts that the model lacks are None."""

    coefficients: Array  # of the periods that have an effect, of `x`, and of the events, in that order
    pool_mean: Array
    pool_sd: Array
    sigma0: Array | None
    ar: Array | None
    nu: Shape
    units: Array  # intercepts and trends, by units
    sigma: Array  # the innovations' scale, for each unit or once for all
    kappa: Array | None = None  # inside a sweep, each row's mixing weight, unless the errors are normal
    absorbed: Array | None = None  # the further fixed effects, among which the periods' then are


class Prior(NamedTuple):
    coefficients: Normal  # with each pooled effect as (effect - mean) / SD, and then the pools' means
    precision: Array  # that normal's, which would be slow to form in each sweep
    unit_sd: Array  # of each unit's intercept and trend, about zero
    pool_sd: HalfCauchy
    sigma: HalfCauchy  # of sigma0, or of the common sigma
    scale_df: Scalar | None  # of the scaled inverse chi-squared prior of the units' variances; None for half-Cauchy SDs
    ar: Array  # the two shapes of the beta prior of (1 + ar) / 2


class Guide(NamedTuple):
    """Rough covariances that shorten an iterative draw of the standardised coefficients and the pools' means."""

    covariance: Array
    unpooled: Array  # of the periods' effects and the slopes, given the rest


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    """An observation is a row, and its weight multiplies its log density given its unit's earlier rows.

    So under AR(1) errors a row of weight zero still predicts its successor. A unit of padding has no rows, and its
    effect and scale follow their prior; a covariate of padding is zero, with a standard normal coefficient.
    """

    y: Array  # periods by units, like each of `x`; zero where there is no row
    x: Array  # the covariates, orthonormal, and in the static design the treatment
    basis: Array  # a unit's own regressors by period: none, the constant, or that and the time
    rows: Array  # the period and the unit of each observation
    weights: Array
    counts: Counts
    lags: Lags | None  # None for independent errors
    cohorts: Cohorts
    pools: Array  # pools by coefficients, 0 or 1
    errors: Errors
    prior: Prior
    guess: Array  # a rough estimate of each pooled coefficient and its precision, which only shape the position
    information: Array
    log_scale: Scalar  # the log of the SD that the outcome was divided by
    free: tuple[int, int] = field(metadata={"static": True})  # the start and stop of the periods that have an effect
    effects: int = field(metadata={"static": True})  # the coefficients of indicators of events
    unit_scales: bool = field(metadata={"static": True})
    absorbed: Absorbed | None = None
    columns: Scalar | None = None  # how many of `x` are real, where the rest are padding
    guide: Guide | None = None  # with it, the coefficients are drawn without a factorisation

    @property
    def half_cauchy(self) -> bool:
        """Whether the units have half-Cauchy scales, as in Akiya's draft."""
        return self.unit_scales and self.prior.scale_df is None

    def take(self, places: np.ndarray, weights: np.ndarray) -> Self:
        rows = self.rows[:, places]
        counts = count_rows(rows, weights, self.y.shape, self.lags, self.unit_scales, self.prior.scale_df)
        return dataclasses.replace(self, rows=rows, weights=weights, counts=counts)

    def split(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """Those of the periods, of `x`, and of the indicators of events."""
        periods = self.free[1] - self.free[0]
        dense = periods + len(self.x)
        return coefficients[..., :periods], coefficients[..., periods:dense], coefficients[..., dense:]

    def spreads(self, pool_sd: Array) -> Array:
        """For each coefficient, its pool's SD; 1 if it has no pool."""
        return pool_sd @ self.pools + (1 - self.pools.sum(axis=0))


@dataclass(frozen=True, kw_only=True)
class HierarchicalInfo(Info):
    x_mean: np.ndarray  # of the design's columns; the unit effects are levels at these values
    basis: Basis | None  # of the covariates that are kept
    within: Within  # least squares, on the standardised outcome
    pools: tuple[str, ...]
    offsets: tuple[np.ndarray, np.ndarray]  # by period and by unit: what was taken from the outcome before scaling
    centre: float  # the part of the units' offsets that belongs to their effects
    scale: float
    levels: Levels | None = None  # of the absorbed effects


HierarchicalModel = Model[Data, HierarchicalInfo]
