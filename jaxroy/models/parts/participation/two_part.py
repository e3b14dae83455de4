"""The two-part model of the means (Duan and others, 1983; Mullahy, 1998), for the second engine.

    P(y > 0) = Phi(z'gamma),    E[y | y > 0] = exp(x'beta).

The first is a probit, and the second a gamma regression's estimating equation, which holds whatever the amounts' law.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxroy.data.errors import listing
from jaxroy.data.formulas.design import Design, independent_columns
from jaxroy.data.survey import Survey
from jaxroy.models.findings import Finding
from jaxroy.models.parts.design_based.control_functions import mean_shock
from jaxroy.models.parts.linear import Basis, least_squares, spans_constant, whiten
from jaxroy.models.parts.weights import weighted_mean
from jaxroy.moments.backend import namespace
from jaxroy.moments.equations import Moments, Ridge
from jaxroy.moments.influence import Influence, linear_draws, linearise
from jaxroy.moments.survey_designs import under_design
from jaxroy.numerics.arrays import Array

ENOUGH_ROWS, SEPARATION = "Enough rows", "Separation"
_PRIOR_SD = 2.5  # of a coefficient on orthonormal columns, which only keeps it finite where the data do not
_OWN_DF = 16  # coefficients of each part that have degrees of freedom of their own; the rest take the least
_SPARE_ROWS = 10  # beyond one for each coefficient


class Decisions(NamedTuple):
    z: Array  # the two designs, orthonormal
    x: Array
    y: Array  # the amount, in units of its mean; zero for those who stay out


def residuals(parameters: Array, data: Decisions) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """For each part, by row: its score in its own index, and minus that score's slope."""
    xp, takes_part, size = namespace(parameters), data.y > 0, data.z.shape[1]
    index = parameters[..., :size] @ data.z.T
    shock = mean_shock(index, xp.where(takes_part, 1.0, -1.0))
    ratio = data.y * xp.exp(-(parameters[..., size:] @ data.x.T) * takes_part)
    return (shock, shock * (shock + index)), (ratio - takes_part, ratio)


def equations(parameters: Array, data: Decisions) -> Array:
    (whether, _), (how_much, _) = residuals(parameters, data)
    return namespace(parameters).concat([whether[..., None] * data.z, how_much[..., None] * data.x], axis=-1)


def jacobian(parameters: Array, weights: Array, data: Decisions) -> Array:
    xp, ((_, whether), (_, how_much)) = namespace(parameters), residuals(parameters, data)
    first = (data.z.T * (weights * whether)[..., None, :]) @ data.z
    second = (data.x.T * (weights * how_much)[..., None, :]) @ data.x
    apart = xp.zeros((*first.shape[:-1], second.shape[-1]))
    return -xp.concat([xp.concat([first, apart], axis=-1), xp.concat([apart.mT, second], axis=-1)], axis=-2)


MOMENTS = Moments(equations, jacobian=jacobian)


class TwoPart(NamedTuple):
    """The model on some rows, with its designs in the user's units."""

    z: np.ndarray
    x: np.ndarray
    y: np.ndarray
    survey: Survey

    def standardised(self) -> tuple[Decisions, Basis, Basis]:
        takes_part = self.y > 0
        mean = float(weighted_mean(self.y[takes_part], self.survey.weights[takes_part]))
        unit = mean if spans_constant(self.x) else 1.0
        (z, gamma), (x, beta) = whiten(self.z), whiten(self.x, np.log(unit))
        return Decisions(z, x, self.y / unit), gamma, beta

    def influence(self, data: Decisions) -> Influence:
        """From least squares on the amounts' logs, which lie below their mean's: Newton's method is safe there."""
        takes_part, size = self.y > 0, self.z.shape[1]
        rough = least_squares(data.x[takes_part], np.log(data.y[takes_part]), self.survey.weights[takes_part])[0]
        start = np.append(np.zeros(size), rough)
        ridge = Ridge(start, np.eye(len(start)) / _PRIOR_SD**2)
        first = np.append(np.arange(size), np.arange(len(rough))) < _OWN_DF

        def influence_of(survey: Survey) -> Influence:
            found = linearise(MOMENTS, data, survey, start, ridge, lambda points: points[:, first], each_df=True)
            df = np.full(len(start), np.min(found.df))
            df[first] = found.df
            return found._replace(df=df)

        return under_design(self.survey, influence_of)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws by coefficients: gamma, and then beta."""
        data, gamma, beta = self.standardised()
        whether, how_much = np.hsplit(linear_draws(self.influence(data), count, rng), [self.z.shape[1]])
        return np.hstack([gamma.to_user(whether), beta.to_user(how_much)])


def check_enough_rows(design: Design, rows: np.ndarray, thing: str) -> Iterator[Finding]:
    """Whether these rows, each a `thing`, are enough for the design's coefficients, and tell its terms apart."""
    count, size = int(rows.sum()), len(design.names)
    counted = f"{count:,} {thing}{'s' * (count > 1)} for {size:,} coefficient{'s' * (size > 1)}"
    if count - size < max(_SPARE_ROWS, size / 4):
        message = f"Only {counted}: too few, so the answer rests on the prior. Use fewer terms or more data."
        yield Finding(ENOUGH_ROWS, "warning", f"Only {counted}", "Use fewer terms", message)
    else:
        yield Finding(ENOUGH_ROWS, "passed", counted)
    if count < size:
        yield Finding(SEPARATION, "unchecked", f"There are too few {thing}s to tell")
    elif lost := np.delete(design.names, independent_columns(design.matrix[rows])).tolist():
        result = f"In the {count:,} {thing}s, {listing(lost)} is constant or collinear with earlier terms"
        message = (
            f"{result}. The other rows may bound a coefficient on one side only (separation), so its size can rest on "
            "the prior."
        )
        yield Finding(SEPARATION, "warning", result, "Coarsen that term, or leave it out", message)
    else:
        yield Finding(SEPARATION, "passed", f"Every term varies among the {thing}s")
