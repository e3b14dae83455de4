"""An outcome that is seen as it is."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxroy.data.formulas.design import numeric_response
from jaxroy.data.formulas.formula import Equation
from jaxroy.models.parts.errors import ErrorLaw
from jaxroy.models.parts.linear import least_squares
from jaxroy.models.parts.outcomes.law import Latent, Rough
from jaxroy.numerics.arrays import Array


@jax.tree_util.register_static
@dataclass(frozen=True)
class Linear:
    continuous = scaled = True

    def log_prob(self, y: Array, latent: Latent, law: ErrorLaw) -> Array:
        """The outcome's density, times the chance of the choice given the outcome."""
        mean, sigma, rho, index = latent
        e = (y - mean) / sigma
        rest = law.given(e**2, 1, scale=jnp.sqrt(1 - rho**2))  # u - rho e
        return law.distribution(mean, sigma).log_prob(y) + rest.log_cdf(index + rho * e)

    def observe(self, latent: Array, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(latent)

    def read(self, equation: Equation, table: pd.DataFrame) -> np.ndarray:
        return numeric_response(equation, table)

    def level(self, mean: float) -> float:
        return mean

    def rough(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Rough:
        coefficients, squares, df = least_squares(x, y, weights)
        return Rough(coefficients, np.sqrt(squares / df) if df >= 2 else 1.0)

    def mean(self, latent: Latent, law: ErrorLaw) -> Array:
        return latent.mean

    def partial_mean(self, latent: Latent, law: ErrorLaw) -> Array:
        mean, sigma, rho, index = latent
        return mean * jnp.exp(law.log_cdf(index)) + sigma * rho * jnp.exp(law.log_partial_mean(index))

    def mean_given(self, latent: Latent, u: Array, law: ErrorLaw) -> Array:
        return latent.mean + latent.sigma * latent.rho * u
