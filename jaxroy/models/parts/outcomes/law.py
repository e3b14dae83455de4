"""What an outcome law supplies to a selection model."""

from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxroy.data.formulas.formula import Equation
from jaxroy.models.parts.errors import ErrorLaw
from jaxroy.numerics.arrays import Array, Scalar


class Latent(NamedTuple):
    """By row: the latent outcome mean + sigma e, and the choice z'gamma + u > 0 that it made, with corr(e, u) = rho.

    For a row that chose otherwise, `choice` and `rho` have their signs reversed.
    """

    mean: Array
    sigma: Scalar
    rho: Scalar
    choice: Array  # z'gamma


class Rough(NamedTuple):
    """A quick fit that ignores selection, on the latent outcome's scale."""

    coefficients: np.ndarray
    sd: float
    doubt: str = ""  # what it finds amiss, as a sentence that the outcome's name begins


class OutcomeLaw(Protocol):
    """It has no state, and is a pytree without leaves."""

    @property
    def continuous(self) -> bool:
        """Whether its likelihood is a density, of an outcome that may be centred and scaled."""

    @property
    def scaled(self) -> bool:
        """Whether sigma is a parameter. If not, it is 1."""

    def log_prob(self, y: Array, latent: Latent, law: ErrorLaw) -> Array:
        """Of the outcome and the choice together."""

    def observe(self, latent: Array, rng: np.random.Generator) -> np.ndarray:
        """The outcomes that these latent ones give."""

    def read(self, equation: Equation, table: pd.DataFrame) -> np.ndarray:
        """The equation's left side as numbers, if this law could have given them."""

    def level(self, mean: float) -> float:
        """Roughly the latent mean that gives this mean outcome."""

    def rough(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Rough:
        """`x` is well scaled."""

    # The mean outcome, from which every effect is built.
    def mean(self, latent: Latent, law: ErrorLaw) -> Array:
        """E[y]."""

    def partial_mean(self, latent: Latent, law: ErrorLaw) -> Array:
        """E[y; z'gamma + u > 0]."""

    def mean_given(self, latent: Latent, u: Array, law: ErrorLaw) -> Array:
        """E[y | u]."""
