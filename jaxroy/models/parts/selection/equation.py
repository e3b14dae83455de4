"""The selection equation d = 1[z'gamma + u > 0] that the Roy models share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import erfcx, expit

from jaxroy.data.errors import InputError, listing
from jaxroy.data.formulas.design import Design
from jaxroy.data.formulas.formula import Equation, parse
from jaxroy.data.options import check_count, check_number
from jaxroy.data.outcomes import log_unit
from jaxroy.models.parts.survey_design import SurveyDesign
from jaxroy.models.spec import Model
from jaxroy.moments.backend import namespace
from jaxroy.numerics.arrays import Array, Scalar
from jaxroy.runtime.row_blocks import cross_products

if TYPE_CHECKING:
    from jaxroy.models.parts.errors import ErrorLaw

_LOGIT_SCALE = 1.65  # logit coefficients over probit ones
_MOST_STRETCH = 1.25
_KNOTS = 48
_ENOUGH = 5


def parse_equations(outcome: object, selection: object) -> tuple[Equation, Equation, Equation]:
    if isinstance(outcome, list | tuple):
        if len(outcome) != 2:
            raise InputError("outcome must be one formula, or a pair: the untreated arm's, then the treated arm's.")
        first, second = parse("untreated outcome", outcome[0]), parse("treated outcome", outcome[1])
        if first.response_name != second.response_name:
            raise InputError(f"Both arms need the same outcome, not {first.response_name} and {second.response_name}.")
    else:
        first = second = parse("outcome", outcome)
    choice = parse("selection", selection)
    if choice.response_name in (*first.term_columns, *second.term_columns):
        raise InputError(
            f"Leave the treatment {choice.response_name} out of the outcome formula: each arm has its own equation, "
            "or with common=True its own intercept."
        )
    if first.response_columns and set(first.response_columns) <= set(choice.term_columns):
        raise InputError(
            f"Leave the outcome {listing(first.response_columns)} out of the selection formula: it follows the choice, "
            "so it is no instrument. The model lets the choice depend on it through rho."
        )
    return first, second, choice


def response_names(designs: Sequence[Design]) -> tuple[str, str]:
    """Of the outcome and the treatment, from the designs of the two arms and of selection."""
    return designs[0].equation.response_name, designs[2].equation.response_name


def outcome_log_unit(model: Model) -> float:
    return log_unit(model.info.designs[0].equation, model.table, model.info.y)


def inverse_mills(draw: tuple[Array, "ErrorLaw"], z: Array) -> Array:
    """E[u | u > -a], for a draw of gamma and of the errors' law."""
    a, law = z @ draw[0], draw[1]
    return namespace(a).exp(law.log_partial_mean(a) - law.log_cdf(a))


def propensity_of(draw: tuple[Array, "ErrorLaw"]) -> Array:
    return namespace(draw[0]).exp(draw[1].log_cdf(draw[0]))


def probit_start(z: np.ndarray, treated: np.ndarray, weights: Scalar = 1.0) -> np.ndarray:
    """Rough probit coefficients on orthonormal columns, finite even under separation."""
    return logit(z, treated, (2.5 * _LOGIT_SCALE) ** -2, weights)[0] / _LOGIT_SCALE


def index_stretch(index: np.ndarray) -> Scalar:
    """The slope of log |gamma| in 1 / nu, from a probit's index."""
    # The t quantile that matches a normal one, a, is about a (1 + (1 + a^2) / (4 nu)). Rows count by their information.
    weights = index**2 * np.exp(-(index**2) / 2) + 1e-300
    return np.minimum((1 + np.average(index**2, weights=weights)) / 4, _MOST_STRETCH)


def expected_shock(index: Array, treated: Array | np.bool, law: "ErrorLaw | None" = None) -> np.ndarray:
    """E[u | d], in NumPy. The default law is the normal."""
    side = np.where(treated, 1.0, -1.0)
    if law is None:
        return side * np.sqrt(2 / np.pi) / erfcx(-side * index / np.sqrt(2))
    own = np.maximum(side * index, -35.0)  # further out, a normal tail underflows
    return side * (law.partial_mean(own) / law.cdf(own) + own - side * index)


def simulated_choices(
    rng: np.random.Generator, survey: SurveyDesign, covariates: int, intercept: float, instrument: float
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Standard normal x1, x2, ... and z; slopes of length 1 for the x's; and gamma."""
    k = check_count("covariates", covariates, 0, 2000)
    table = pd.DataFrame(rng.standard_normal((survey.pool, k + 1)), columns=[*(f"x{j + 1}" for j in range(k)), "z"])
    table["z"] = survey.by_cluster(table.z.to_numpy())
    slopes = np.resize([1.0, -1.0], k) / np.sqrt(max(k, 1))
    gamma = np.array([check_number("intercept", intercept), *(0.4 * slopes), check_number("instrument", instrument)])
    return table, slopes, gamma


def expected_shocks(index: Array, treated: Array, law: "ErrorLaw") -> np.ndarray:
    """E[u | d], draws by rows, with a law for each draw. It is interpolated, since a t's cdf is slow."""
    from jaxroy.models.parts.errors import by_row

    side = np.where(treated, 1.0, -1.0)
    own = np.clip(side * index, -35.0, 35.0)
    knots = np.sinh(np.linspace(np.arcsinh(own.min()), np.arcsinh(own.max() + 1e-6), _KNOTS))
    values = expected_shock(np.tile(knots, (len(index), 1)), np.True_, by_row(law))
    return side * np.stack([np.interp(row, knots, curve) for row, curve in zip(own, values, strict=True)])


def common_support(score: np.ndarray, treated: Array) -> tuple[float, float]:
    """The range of propensity scores with enough of both arms: 5 of each reach its ends, or a tenth of an arm."""
    ends = []
    for own in (score[treated], score[~treated]):
        few = max(min(_ENOUGH, len(own) // 10) - 1, 0)
        ends.append(np.partition(own, (few, -1 - few))[[few, -1 - few]])
    return max(ends[0][0], ends[1][0]), min(ends[0][1], ends[1][1])


def beyond_support(score: np.ndarray, ones: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The rows that lie beyond enough of the other group, and would need five each of them."""
    (low, high), share = common_support(score, ones), np.average(ones, weights=weights)
    return np.where(ones, score > max(high, 1 - (1 - share) / 5), score < min(low, share / 5))


def logit(z: np.ndarray, treated: np.ndarray, penalty: float, weights: Scalar = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Penalised logit coefficients by Newton's method, and its last step."""
    coefficients, ridge = np.zeros(z.shape[1]), np.eye(z.shape[1])
    for _ in range(20):
        p = expit(z @ coefficients)
        curvature = cross_products(z, weights * p * (1 - p)) + (penalty + 1e-12) * ridge
        step = np.linalg.solve(curvature, z.T @ (weights * (treated - p)) - penalty * coefficients)
        coefficients = coefficients + step
        if np.abs(step).max() < 1e-5:
            break
    return coefficients, step
