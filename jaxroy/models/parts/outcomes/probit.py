"""A yes-or-no outcome: 1 where the latent outcome is positive. With its choice, a row is an orthant's probability."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.nn import logsumexp
from scipy.special import ndtri

from jaxroy.data.binary import as_binary
from jaxroy.data.errors import InputError
from jaxroy.data.formulas.design import response
from jaxroy.data.formulas.formula import Equation
from jaxroy.models.parts.errors import ErrorLaw
from jaxroy.models.parts.outcomes.law import Latent, Rough
from jaxroy.models.parts.selection.equation import logit, probit_start
from jaxroy.numerics.arrays import Array
from jaxroy.numerics.bivariate_normal import bivariate_cdf, bivariate_log_cdf

_NODES = 16  # over the mixing weight of errors that are not normal
_SEPARATED = (
    "is predicted perfectly by some of its terms, in some or all of the rows. The size of those coefficients comes "
    "from the prior. Coarsen a covariate that does this."
)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Probit:
    continuous, scaled = False, False

    def log_prob(self, y: Array, latent: Latent, law: ErrorLaw) -> Array:
        """Given the errors' mixing weight, a bivariate normal cdf."""
        (mean, _, rho, index), side = latent, 2 * y - 1
        weights, log_chances = law.weight_rule(_NODES, _squared_distance(side * mean, index, side * rho))
        terms = log_chances + bivariate_log_cdf(jnp.sqrt(weights) * mean, jnp.sqrt(weights) * index, rho, side)
        return terms[0] if len(terms) == 1 else logsumexp(terms, axis=0)

    def observe(self, latent: Array, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(latent > 0, dtype=int)

    def read(self, equation: Equation, table: pd.DataFrame) -> np.ndarray:
        y = as_binary(response(equation, table), "probit outcome").astype(float)
        if np.ptp(y) == 0:
            raise InputError(f"The outcome {equation.response_name} never varies: there is nothing to explain.")
        return y

    def level(self, mean: float) -> float:
        return float(ndtri(mean))

    def rough(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Rough:
        separated = np.abs(x @ logit(x, y, 0.0)[1]).max() > 0.05  # Newton's method then never slows down
        return Rough(probit_start(x, y, weights), 1.0, _SEPARATED if separated else "")

    def mean(self, latent: Latent, law: ErrorLaw) -> Array:
        return jnp.exp(law.log_cdf(latent.mean))

    def partial_mean(self, latent: Latent, law: ErrorLaw) -> Array:
        weights, log_chances = law.weight_rule(_NODES)
        given = bivariate_cdf(jnp.sqrt(weights) * latent.mean, jnp.sqrt(weights) * latent.choice, latent.rho)
        return (jnp.exp(log_chances) * given).sum(axis=0)

    def mean_given(self, latent: Latent, u: Array, law: ErrorLaw) -> Array:
        rest = law.given(u**2, 1, scale=jnp.sqrt(1 - latent.rho**2))
        return jnp.exp(rest.log_cdf(latent.mean + latent.rho * u))


def _squared_distance(h: Array, k: Array, rho: Array) -> Array:
    """From the origin to the orthant below (h, k), in the metric of a pair with this correlation."""
    corner = (h**2 - 2 * rho * h * k + k**2) / (1 - rho**2)
    return jnp.where((h < rho * k) & (k < rho * h), corner, jnp.minimum(jnp.minimum(h, k), 0.0) ** 2)
