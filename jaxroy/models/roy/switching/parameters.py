"""The data and parameters. Compiled code sees designs orthonormal, and a continuous outcome standardised.

There are one or two outcome equations. The untreated follow the first and the treated the last, so an arm's is `-arm`.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxroy.models.parts.design_based.control_functions import Form
from jaxroy.models.parts.errors import Errors, Shape
from jaxroy.models.parts.outcomes.law import Latent, OutcomeLaw
from jaxroy.models.parts.priors import Gamma, Normal
from jaxroy.models.roy.likelihood.arm_blocks import arm_blocks
from jaxroy.models.roy.sample import Info
from jaxroy.models.spec import Model
from jaxroy.numerics.arrays import Array, Scalar


class Parameters(NamedTuple):
    """`beta`, and the last axis of `sigma` and `rho`, are by equation."""

    beta: tuple[Array, ...]
    gamma: Array
    sigma: Array
    rho: Array
    nu: Shape

    def latent(self, arm: int, x: Array, index: Array, side: Scalar = 1.0) -> Latent:
        """That arm's latent outcome in one draw, with the choice of treatment; or where `side` is -1, of none."""
        return Latent(self.beta[-arm] @ x.T, self.sigma[-arm], side * self.rho[-arm], side * index)


class Prior(NamedTuple):
    beta: tuple[Normal, ...]
    gamma: Normal
    sigma: Gamma
    rho: Array  # the two shapes of the Beta law of (1 + rho) / 2
    constant: Scalar  # the log normalisers of those last two, for the parameters that the model has


class SwitchingOutcomes(NamedTuple):
    y: Array  # 0 where it is not seen
    treated: Array
    x: tuple[Array, ...]  # by equation
    z: Array
    weight: Array


class Blocks(NamedTuple):
    """The rows as the tuned likelihood reads them: in blocks that are each of one arm, and so have one rho."""

    treated: Array  # by block
    y: Array  # by block and row, like the weights
    x: Array  # by block, column and row, like z: the arm's own design, padded to the wider one's columns
    z: Array
    weight: Array


def in_blocks(rows: SwitchingOutcomes) -> Blocks:
    blocks = arm_blocks(~rows.treated, rows.treated)
    width = max(x.shape[1] for x in rows.x)
    x0, x1 = (np.pad(rows.x[-arm], ((0, 0), (0, width - rows.x[-arm].shape[1]))) for arm in (0, 1))
    designs = np.where(rows.treated[:, None], x1, x0), rows.z
    x, z = (design[blocks.places].swapaxes(1, 2).copy() for design in designs)
    return Blocks(blocks.treated, rows.y[blocks.places], x, z, rows.weight[blocks.places] * blocks.real)


class Estimates(NamedTuple):
    """Quick estimates, which make the posterior nearly normal in the samplers' coordinates without changing it."""

    beta: tuple[Array, ...]  # by equation, like the next three: ignoring selection
    sd: Array
    bias: tuple[Array, ...]  # of that beta, for each unit of sigma rho
    shrinkage: Array  # the residual variance is sigma^2 (1 - rho^2 shrinkage)
    gamma: Array
    stretch: Scalar  # the slope of log |gamma| in 1 / nu
    knee: Scalar  # of a count's `ExcessScale`


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["rows", "blocks", "masks", "errors", "outcome", "prior", "estimates", "log_scale"],
    meta_fields=["form", "confounding"],
)
@dataclass(frozen=True)
class Data:
    rows: SwitchingOutcomes
    blocks: Blocks
    masks: tuple[Array, ...]  # of the columns of each x and then of z: false for padding
    errors: Errors
    outcome: OutcomeLaw
    prior: Prior
    estimates: Estimates
    log_scale: Scalar  # the log of the SD that the outcome was divided by
    form: Form
    confounding: bool

    @property
    def weights(self) -> Array:
        return self.rows.weight

    def take(self, places: np.ndarray, weights: np.ndarray) -> Self:
        rows = jax.tree.map(lambda leaf: leaf[places], self.rows)._replace(weight=weights)
        return dataclasses.replace(self, rows=rows, blocks=in_blocks(rows))


SwitchingModel = Model[Data, Info]
