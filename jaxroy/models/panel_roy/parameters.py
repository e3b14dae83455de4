"""The panel model's data and parameters. Compiled code sees outcomes standardised and designs orthonormal."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxroy.models.panel_roy.sample import Panel
from jaxroy.models.parts.errors import ErrorLaw, Errors, Shape
from jaxroy.models.parts.linear import Basis
from jaxroy.models.parts.priors import InverseWishart, Normal
from jaxroy.models.spec import Model
from jaxroy.numerics.arrays import Array, Scalar


class Parameters(NamedTuple):
    beta0: Array
    beta1: Array
    gamma: Array
    log_sigma: Array  # by arm and period
    rho: Array
    slack: Array  # by arm: 1 - sum(rho^2) - rho_level^2, free of cancellation
    root: Array  # the lower Cholesky factor of D
    nu: Shape
    rho_level: Array | None = None  # by arm: the random intercept's correlation with the selection error, if any


class Values(NamedTuple):
    """Draws in the user's units, with the same axes whatever the model's options."""

    beta: tuple[np.ndarray, np.ndarray]
    gamma: np.ndarray
    sigma: np.ndarray  # by draw, arm and period
    rho: np.ndarray
    d: np.ndarray
    law: ErrorLaw
    rho_level: np.ndarray | None = None  # by draw and arm

    @property
    def lasting(self) -> np.ndarray:
        """By draw, arm and random effect: its covariance with the selection shock, through the random intercept."""
        if self.rho_level is None:
            return np.zeros((len(self.d), 2, self.d.shape[1]))
        return self.rho_level[..., None] * self.d[:, :1] / np.sqrt(self.d[:, :1, :1])


class Prior(NamedTuple):
    beta0: Normal
    beta1: Normal
    gamma: Normal
    log_sigma0: Normal
    log_sigma1: Normal
    rho0: Normal  # its constant allows for the truncation
    rho1: Normal
    d: InverseWishart | None
    d_constant: Scalar  # its log normaliser
    rho_level: tuple[Normal, ...] = ()  # by arm. With both kinds of correlation, rho's constant allows for their ball


class Units(NamedTuple):
    """Units on the first axis and periods on the second. A period that a unit lacks holds zeros, as does padding."""

    y: Array
    seen: Array
    x0: Array
    x1: Array
    w: Array
    z: Array
    treated: Array

    def take(self, places: Array) -> Self:
        return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[places], self)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["units", "weights", "errors", "prior", "log_scale", "level"],
    meta_fields=["confounding", "restricted", "balanced", "nodes"],
)
@dataclass(frozen=True)
class Data:
    units: Units
    weights: Array  # of the units
    errors: Errors
    prior: Prior
    log_scale: Scalar  # the log of the SD that the outcome was divided by
    confounding: bool  # whether the periods' errors are correlated with the selection error
    restricted: bool
    balanced: bool
    nodes: int  # of the integral over a unit's mixing weight
    level: Array = None  # type: ignore[assignment]  # with selection on the random intercept, which is level @ b

    def take(self, places: np.ndarray, weights: np.ndarray) -> Self:
        return dataclasses.replace(self, units=jax.tree.map(lambda leaf: leaf[places], self.units), weights=weights)

    @property
    def periods(self) -> int:
        return self.units.y.shape[1]

    @property
    def effects(self) -> int:
        """The number of random effects."""
        return self.units.w.shape[2]

    @property
    def free(self) -> int:
        """The number of scales, and of correlations, that an arm has."""
        return 1 if self.restricted else self.periods

    @property
    def correlations(self) -> int:
        """The number that an arm has with the selection error."""
        return self.free * self.confounding + (self.level is not None)


class Estimates(NamedTuple):
    """By least squares, for the default prior, the quadrature and the samplers' starts."""

    total: np.ndarray  # by arm: the SD of the pooled regression's residuals
    within: np.ndarray  # by arm: that of what the random effects' columns leave of them
    between: float  # the variance of each random effect, if they were alike and independent
    farthest: float  # how far out the most extreme unit's random effects lie, in robust SDs


@dataclass(frozen=True, kw_only=True)
class Info(Panel):
    bases: tuple[Basis, ...]  # of each design
    scale: float
    estimates: Estimates

    @property
    def has_level(self) -> bool:
        """Whether the units have a random intercept, which is then their first random effect."""
        return self.designs[3].names[:1] == ("Intercept",)


PanelModel = Model[Data, Info]
