"""The Roy model's data and parameters. Compiled code sees outcomes standardised and designs orthonormal."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxroy.data.formulas.design import independent_columns
from jaxroy.models.parts.errors import Errors, Shape
from jaxroy.models.parts.outcomes.law import OutcomeLaw
from jaxroy.models.parts.priors import InverseWishart, Normal
from jaxroy.models.roy.likelihood.arm_blocks import arm_blocks
from jaxroy.models.roy.sample import Info
from jaxroy.models.spec import Model
from jaxroy.numerics.arrays import Array, Count, Scalar
from jaxroy.numerics.tall_qr import qr


class Parameters(NamedTuple):
    """Arm 0 comes first in `sigma` and `rho`."""

    beta0: Array
    beta1: Array
    gamma: Array
    sigma: Array
    rho: Array
    partial: Array  # corr(e0, e1 | u), the correlation in Phi; zero where no row is incomplete
    nu: Shape

    @property
    def omega(self) -> Array:
        return self.sigma * self.rho

    @property
    def rho01(self) -> Array:
        rho0, rho1 = self.rho[..., 0], self.rho[..., 1]
        return rho0 * rho1 + self.partial * ((1 - rho0**2) * (1 - rho1**2)) ** 0.5

    def mixed(self, ratio: Array) -> tuple[Array, Array]:
        """The scale of (1 - r) e_0 + r e_1, and its correlation with u."""
        first, second = (1 - ratio) * self.sigma[0], ratio * self.sigma[1]
        scale = jnp.sqrt(first**2 + second**2 + 2 * first * second * self.rho01)
        return scale, (first * self.rho[0] + second * self.rho[1]) / scale


class Prior(NamedTuple):
    beta0: Normal
    beta1: Normal
    gamma: Normal
    omega: Normal
    phi: InverseWishart
    phi_constant: Scalar  # its log normaliser, or that of its diagonal where no row is incomplete


class ArmOutcomes(NamedTuple):
    y: Array
    treated: Array
    complete: Array  # false only for the treated whose treatment is unfinished
    x0: Array
    x1: Array
    z: Array
    weight: Array

    def take(self, places: Array) -> Self:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[places], self)


class Rule(NamedTuple):
    """Quadrature for the progress ratio under its Beta prior."""

    ratios: Array
    log_weights: Array


class Estimates(NamedTuple):
    """Two-step estimates, which make the posterior nearly normal in the samplers' coordinates without changing it."""

    lines: tuple[Array, Array]  # for each arm, beta at omega = 0 and its slope in omega
    sd: Array  # by arm, like the next two: of the residuals
    informed: Array  # the share of beta's precision that comes from the data
    shrinkage: Array  # var(e | d) = sigma^2 (1 - rho^2 shrinkage)
    gamma: Array
    stretch: Scalar  # the slope of log |gamma| in 1 / nu


class Layout(NamedTuple):
    """The rows as the tuned likelihood reads them: within an arm, e and m are linear in y and the designs' columns."""

    treated: Array  # by block of complete rows
    columns: Array  # by block, column and row: y and a basis of the designs' joint span
    weights: Array | None  # by block and row, unless each is 0 or 1: a row of weight 0 is left blank
    used: Count  # how many blocks are not all blank
    gram: Array  # by arm, the columns' weighted cross-products
    loadings: tuple[Array, ...]  # x0, x1 and z as combinations of y and that basis
    counts: Array  # the weight of the complete rows in each arm
    unfinished: Array  # the places of the incomplete rows, padded to the length of the table
    unfinished_count: Count


def lay_out(rows: ArmOutcomes) -> Layout:
    designs, weight = (rows.x0, rows.x1, rows.z), np.asarray(rows.weight)
    distinct = np.hstack(designs[1:] if rows.x0 is rows.x1 else designs)
    basis = qr(distinct[:, independent_columns(distinct)])[0] * np.sqrt(len(distinct))
    loadings = tuple(np.pad(basis.T @ design / len(basis), ((1, 0), (0, 0))) for design in designs)
    members = np.stack([~rows.treated, rows.treated & rows.complete]) & (weight > 0)
    blocks, columns = arm_blocks(*members), np.column_stack([rows.y, basis])
    plain, unfinished = np.isin(weight, (0, 1)).all(), np.flatnonzero(~rows.complete)
    return Layout(
        treated=blocks.treated,
        columns=np.multiply(columns[blocks.places].swapaxes(1, 2), blocks.real[:, None], order="C"),
        weights=None if plain else weight[blocks.places] * blocks.real,
        used=blocks.used,
        gram=np.stack([(columns[own].T * weight[own]) @ columns[own] for own in members]),
        loadings=loadings,
        counts=members @ weight,
        unfinished=np.resize(unfinished, len(weight)),
        unfinished_count=np.int64(len(unfinished)),
    )


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["rows", "masks", "layout", "rule", "errors", "outcome", "prior", "estimates", "log_scale"],
    meta_fields=["confounding", "incomplete"],
)
@dataclass(frozen=True)
class Data:
    rows: ArmOutcomes
    masks: tuple[Array, ...]  # of the columns of x0, x1 and z: false for padding
    layout: Layout
    rule: Rule
    errors: Errors
    outcome: OutcomeLaw
    prior: Prior
    estimates: Estimates
    log_scale: Scalar  # the log of the SD that the outcome was divided by
    confounding: bool
    incomplete: str | None  # "progress" or "bracket", if any row is incomplete

    @property
    def weights(self) -> Array:
        return self.rows.weight

    def take(self, places: np.ndarray, weights: np.ndarray) -> Self:
        rows = jax.tree.map(lambda leaf: leaf[places], self.rows)._replace(weight=weights)
        return dataclasses.replace(self, rows=rows, layout=lay_out(rows))


RoyModel = Model[Data, Info]
