"""A count: Poisson, with the latent outcome as the log of its rate (Terza, 1998). The errors must be normal."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln

from jaxroy.data.errors import InputError, name_rows
from jaxroy.data.formulas.design import numeric_response
from jaxroy.data.formulas.formula import Equation
from jaxroy.models.parts.errors import ErrorLaw
from jaxroy.models.parts.linear import least_squares
from jaxroy.models.parts.outcomes.law import Latent, Rough
from jaxroy.numerics.arrays import Array
from jaxroy.numerics.lognormal_poisson import log_integral

_LARGEST = 1e7  # beyond this a count's log probability is lost in rounding
_LEAST_SD = 0.2  # of the quick fit, which only starts the search
_UNDERDISPERSED = (
    "varies no more than a Poisson count (Pearson's dispersion is {:.2f}). The model lets selection act only through "
    "the excess over that, so it will find almost none, whatever the truth. Compare with the plain call."
)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Poisson:
    continuous, scaled = False, True

    def log_prob(self, y: Array, latent: Latent, law: ErrorLaw) -> Array:
        """Given the outcome's error, the count and the choice are independent. That error is integrated out."""
        mean, sigma, rho, index = latent
        rest = jnp.sqrt(1 - rho**2)
        return log_integral(y, mean, sigma, index / rest, rho / rest) - gammaln(y + 1)

    def observe(self, latent: Array, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(rng.poisson(np.exp(np.minimum(latent, 40.0))))

    def read(self, equation: Equation, table: pd.DataFrame) -> np.ndarray:
        y = numeric_response(equation, table)
        if (odd := (y < 0) | (y != np.rint(y)) | (y > _LARGEST)).any():
            raise InputError(
                f'With family="poisson", {equation.response_name} must be a whole number from 0 to {_LARGEST:,.0f}, '
                f'but it is {y[odd][0]:.10g} in {name_rows(table.index[odd][:1])}. Correct it, or use family="linear".'
            )
        return y

    def level(self, mean: float) -> float:
        return float(np.log(mean))

    def rough(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Rough:
        """Poisson regression by Newton's method, with a mild ridge; and sigma from the variance beyond its own."""
        coefficients = least_squares(x, np.log((y + y.mean()) / 2 + 0.01))[0]
        for _ in range(25):
            rate = np.exp(x @ coefficients)
            curvature = (x.T * (weights * rate)) @ x + 0.1 * np.eye(x.shape[1])
            step = np.linalg.solve(curvature, x.T @ (weights * (y - rate)) - 0.1 * coefficients)
            coefficients = coefficients + step / max(1.0, np.abs(x @ step).max())
            if np.abs(step).max() < 1e-4:
                break
        variance = np.log1p(max(weights @ ((y - rate) ** 2 - y) / (weights @ rate**2), _LEAST_SD**2))
        dispersion = np.average((y - rate) ** 2 / rate, weights=weights) * len(y) / max(len(y) - x.shape[1], 1)
        coefficients -= variance / 2 * least_squares(x, np.ones(len(y)))[0]
        return Rough(coefficients, np.sqrt(variance), _UNDERDISPERSED.format(dispersion) if dispersion < 1.05 else "")

    def mean(self, latent: Latent, law: ErrorLaw) -> Array:
        return jnp.exp(latent.mean + latent.sigma**2 / 2)

    def partial_mean(self, latent: Latent, law: ErrorLaw) -> Array:
        return self.mean(latent, law) * jnp.exp(law.log_cdf(latent.choice + latent.sigma * latent.rho))

    def mean_given(self, latent: Latent, u: Array, law: ErrorLaw) -> Array:
        mean, sigma, rho, _ = latent
        return jnp.exp(mean + sigma * rho * u + sigma**2 * (1 - rho**2) / 2)
