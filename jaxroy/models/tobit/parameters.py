"""The Tobit model's data and parameters. Compiled code sees outcomes standardised and designs orthonormal."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxroy.data.formulas.design import Design
from jaxroy.data.panel import Coding
from jaxroy.models.parts import errors
from jaxroy.models.parts.linear import Basis
from jaxroy.models.parts.priors import InverseWishart, Normal
from jaxroy.models.spec import Model
from jaxroy.models.tobit.limits import Limits
from jaxroy.numerics.arrays import Array, Numpy, Scalar
from jaxroy.numerics.normal import normal_log_cdf
from jaxroy.numerics.tall_qr import triangle

ERRORS = errors.Normal()
ABSENT: Any = None  # a part that this variant of the model lacks, and that nothing then reads


class Parameters(NamedTuple):
    """In the order of a position."""

    beta: Array
    sigma: Array
    threshold: Array
    beta_aux: Array = ABSENT
    sigma_aux: Array = ABSENT
    rho: Array = ABSENT
    delta: Array = ABSENT
    omega: Array = ABSENT

    @property
    def latent_sd(self) -> Array:
        """Of the latent outcome given the covariates, which includes the unit effect if that enters it."""
        return np.hypot(self.sigma, self.omega) if self.omega is not None and self.rho is None else self.sigma


class Prior(NamedTuple):
    beta: Normal
    sigma: InverseWishart  # of the errors' covariance matrix, which is 1 by 1 without an auxiliary equation
    sigma_constant: Scalar  # its log normaliser, which would be slow to compile
    lower: Scalar  # the ends of the threshold's uniform law; both are the threshold if it is known
    upper: Scalar
    beta_aux: Normal = ABSENT
    delta: Normal = ABSENT
    omega: Scalar = ABSENT  # the scale of a half-normal


class Observations(NamedTuple):
    y: Array  # where censored, the row's entry of `limits`: zero if the threshold alone censors it
    censored: Array
    x: Array
    w: Array = ABSENT  # the auxiliary outcome, and its design
    f: Array = ABSENT
    unit: Array = ABSENT
    limits: Array = ABSENT  # with `lower` or `upper`: the first less the threshold, and the second
    above: Array = ABSENT  # with `upper`: the censored rows that are at it

    @property
    def below(self) -> Array:
        return self.censored if self.above is None else self.censored & ~self.above

    @property
    def columns(self) -> np.ndarray:
        """[y, x, w, f], of which every residual is a linear combination."""
        return np.column_stack([part for part in (self.y, self.x, self.w, self.f) if part is not None])


class CensoredByUnit(NamedTuple):
    """Where each unit's censored rows lie in `SortedRows.columns`. Units are ranked by their number, most first."""

    order: Array  # the unit of each rank
    rank: Array  # the rank of each unit
    start: Array  # by rank
    length: Array
    unit: Array  # of each row of the layout
    above: Array = ABSENT  # likewise


class Units(NamedTuple):
    r: Array  # the design of the one-sided effects' location, if there is a frontier
    rows: Array  # each unit's number of rows, and of uncensored ones
    seen: Array
    sums: Array  # its sums of the columns over the same
    seen_sums: Array

    def take(self, places: np.ndarray) -> Self:
        return jax.tree.map(lambda leaf: leaf[places], self)


class SortedRows(NamedTuple):
    """The rows as the tuned likelihood reads them."""

    columns: Array  # with the censored rows first
    weights: Array  # of those rows
    above: Array
    places: Array  # where each row of the table went
    censored: Scalar  # how many they are; traced, so that it compiles nothing new
    counts: Array  # the weight of all the rows, and of the uncensored ones
    roots: Array  # triangular factors of the weighted cross-products of the same
    groups: CensoredByUnit


class Estimates(NamedTuple):
    """Quick estimates that make the posterior nearly normal in the samplers' coordinates, without changing it."""

    beta: Array
    ceiling: Scalar  # the highest threshold that the prior and the data allow
    rate: Scalar  # the slope of the log-likelihood in the threshold
    omega: Scalar


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["rows", "weights", "layout", "units", "masks", "prior", "estimates", "log_scales"],
    meta_fields=["estimates_threshold"],
)
@dataclass(frozen=True)
class Data:
    rows: Observations
    weights: Array  # of the units if they have effects, and otherwise of the rows
    layout: SortedRows
    units: Units  # absent without unit effects
    masks: dict[str, Array]  # by coefficient, of its design's columns: false for padding
    prior: Prior
    estimates: Estimates
    log_scales: Array  # the logs of what the two outcomes were divided by
    estimates_threshold: bool

    @property
    def auxiliary(self) -> bool:
        return "beta_aux" in self.masks

    @property
    def frontier(self) -> bool:
        return "delta" in self.masks

    @property
    def row_weights(self) -> Array:
        return self.weights if self.units is None else self.weights[self.rows.unit]

    def take(self, places: np.ndarray, weights: np.ndarray) -> Self:
        owner, chosen = ABSENT, places
        if self.units is not None:
            counts = np.bincount(self.rows.unit)
            owner, ranks = runs((np.cumsum(counts) - counts)[places], counts[places])
            chosen = np.argsort(self.rows.unit, kind="stable")[ranks]
        rows = jax.tree.map(lambda leaf: leaf[chosen], self.rows)._replace(unit=owner)
        layout, units = lay_out(rows, weights, self.units.r[places] if self.frontier else ABSENT)
        return dataclasses.replace(self, rows=rows, weights=weights, layout=layout, units=units)


@dataclass(frozen=True)
class Info:
    designs: dict[str, Design]  # by their coefficients: beta, and any of beta_aux and delta; each on all the rows
    bases: dict[str, Basis]
    responses: dict[str, np.ndarray]  # as recorded, by name
    centres: np.ndarray  # of the outcome, then of any auxiliary outcome; the last equation holds the unit effects
    scales: np.ndarray
    floor: float  # what a row under the threshold records
    limits: Limits
    ends: np.ndarray  # `limits.by_row` of the table
    units: Coding  # absent without unit effects
    start: Parameters = ABSENT  # near the posterior mode, in the samplers' units
    quantities_only: bool = True  # false for a file of format 1, which reported a distance along every term


TobitModel = Model[Data, Info]


def lay_out(rows: Observations, weights: np.ndarray, r: Array) -> tuple[SortedRows, Units]:
    """The sorted rows and the sufficient statistics."""
    columns, seen = rows.columns, ~rows.censored
    order, groups, units = np.argsort(seen, kind="stable"), ABSENT, ABSENT
    if rows.unit is not None:
        totals, counts = np.bincount(rows.unit), np.bincount(rows.unit[rows.censored], minlength=len(weights))
        ranked = np.argsort(-counts, kind="stable")
        rank = np.argsort(ranked)
        order, weights = np.lexsort((rank[rows.unit], seen)), weights[rows.unit]
        groups = CensoredByUnit(
            ranked, rank, np.cumsum(counts[ranked]) - counts[ranked], counts[ranked], rows.unit[order]
        )
        sums = (unit_sums(part, rows.unit) for part in (columns, columns * seen[:, None]))
        units = Units(r, totals.astype(float), (totals - counts).astype(float), *sums)
    weighted, sizes = columns * np.sqrt(weights)[:, None], np.array([weights.sum(), weights[seen].sum()])
    roots = np.stack([_root(weighted), _root(weighted[seen])])
    above = ABSENT if rows.above is None else rows.above[order]
    groups = groups and groups._replace(above=above)
    return SortedRows(
        columns[order], weights[order], above, np.argsort(order), np.sum(~seen), sizes, roots, groups
    ), units


def margin(threshold: Scalar, residual: Array, above: Array, xp: Numpy = jnp) -> Array:
    """How far a censored row's mean lies beyond its limit, from y less that mean."""
    return threshold + residual if above is None else xp.where(above, -residual, threshold + residual)


def runs(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Several runs of integers end to end: the run that each belongs to, and the integers."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (starts - np.cumsum(counts) + counts)[owner]


def unit_sums(matrix: Array, unit: Array) -> np.ndarray:
    return np.column_stack([np.bincount(unit, column) for column in matrix.T])


def log_normal_cdf(x: Array, xp: Numpy = jnp) -> Array:
    return scipy.special.log_ndtr(x) if xp is np else normal_log_cdf(x)


def _root(matrix: np.ndarray) -> np.ndarray:
    root = triangle(matrix)
    return np.pad(root, ((0, matrix.shape[1] - len(root)), (0, 0)))
