"""Cragg's (1971) likelihoods. Compiled code sees the amount standardised and the designs orthonormal.

    P(y > 0) = Phi(z'gamma),

and given y > 0 either y is N(x'beta, sigma^2), truncated at zero, or log y is N(x'beta, sigma^2). The first is the
Tobit where gamma = beta / sigma.

A position holds gamma, beta and log sigma. A skewed amount sends the truncated normal towards an exponential law,
along a ridge on which beta / sigma^2 stays put. So there beta is measured in a unit that grows with sigma^2.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxroy.models.parts.positions import end_to_end
from jaxroy.models.parts.priors import InverseWishart, Normal
from jaxroy.models.parts.transforms import Affine
from jaxroy.numerics.arrays import Array, Numpy, Scalar
from jaxroy.numerics.normal import LOG_ROOT_2PI, normal_log_cdf


class Parameters(NamedTuple):
    gamma: Array
    beta: Array
    sigma: Array


class Prior(NamedTuple):
    gamma: Normal
    beta: Normal
    sigma: InverseWishart  # of its square, as the Tobit's is
    sigma_constant: Scalar  # its log normaliser, which would be slow to compile


class Observations(NamedTuple):
    z: Array
    x: Array
    takes_part: Array
    amount: Array  # or its log; zero for those who stay out
    log_unit: Array  # the log of the outcome's slope in `amount`


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["rows", "weights", "prior", "centre", "mask"],
    meta_fields=["truncated"],
)
@dataclass(frozen=True)
class Data:
    rows: Observations
    weights: Array
    prior: Prior
    centre: Array  # beta by least squares, from which a position measures it
    mask: Array  # of beta: false for padding
    truncated: bool

    def take(self, places: np.ndarray, weights: np.ndarray) -> Self:
        return dataclasses.replace(self, rows=jax.tree.map(lambda leaf: leaf[places], self.rows), weights=weights)


def terms(p: Parameters, data: Data, places: Array) -> Array:
    """The log-likelihood of each of these rows, in the outcome's own units."""
    rows = jax.tree.map(lambda leaf: jnp.asarray(leaf)[places], data.rows)
    whether = normal_log_cdf(jnp.where(rows.takes_part, 1.0, -1.0) * (p.gamma @ rows.z.T))
    return whether + log_amounts(p.beta, p.sigma, rows, data.truncated)


def log_amounts(beta: Array, sigma: Array, rows: Observations, truncated: bool) -> Array:
    index = beta @ rows.x.T
    normal = -(((rows.amount - index) / sigma) ** 2) / 2 - jnp.log(sigma) - LOG_ROOT_2PI - rows.log_unit
    return jnp.where(rows.takes_part, normal - normal_log_cdf(index / sigma) if truncated else normal, 0.0)


def log_prior(p: Parameters, data: Data) -> Scalar:
    """Of the coefficients and sigma^2."""
    prior = data.prior
    of_variance = prior.sigma.log_kernel_of_diagonal(p.sigma**2) + prior.sigma_constant
    return prior.gamma.log_prob(p.gamma) + prior.beta.log_prob(p.beta) + of_variance


def sections(data: Data) -> dict[str, slice]:
    return end_to_end({"gamma": data.rows.z.shape[1], "beta": data.rows.x.shape[1], "sigma": 1})


def unpack(position: Array, data: Data, xp: Numpy = jnp) -> Parameters:
    """With `xp=np`, for many draws at once."""
    gamma, beta, _ = (position[..., part] for part in sections(data).values())
    sigma = xp.exp(position[..., -1])
    return Parameters(gamma, _of_beta(sigma, data, xp).forward(beta, xp), sigma)


def pack(p: Parameters, data: Data, xp: Numpy = jnp) -> Array:
    free = p.gamma, _of_beta(p.sigma, data, xp).inverse(p.beta, xp), xp.log(p.sigma)[..., None]
    return xp.concatenate(free, axis=-1)


def log_jacobian(position: Array, data: Data) -> Scalar:
    """Of the map to the coefficients and sigma^2."""
    return _of_beta(jnp.exp(position[-1]), data, jnp).log_jacobian(position) + math.log(2) + 2 * position[-1]


def _of_beta(sigma: Array, data: Data, xp: Numpy) -> Affine:
    return Affine(data.centre, xp.log1p(sigma**2) if data.truncated else xp.log(sigma), data.mask)
