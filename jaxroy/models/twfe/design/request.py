"""The constructor's arguments, checked: the design, and which estimator they name."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxroy.data.errors import InputError
from jaxroy.data.formulas.formula import Equation
from jaxroy.data.survey import SurveyOptions

Terms = tuple[tuple[str, ...], ...]  # of absorbed effects, each as the columns that it crosses

REGRESSIONS = ("static", "dynamic", "saturated")  # the designs whose effects are coefficients, and have a likelihood
# What states least squares, beside the defaults.
_LEAST_SQUARES = {"errors": "independent", "scale": "common", "nu": math.inf}
_FLAT_PRIORS, _COEFFICIENT_PRIORS = ("wide", "flat"), ("beta", "effect", "width")
PRIOR_KEYS = (*_COEFFICIENT_PRIORS, "pooling", "pool_sd", "sigma", "sigma_unit", "ar", "nu", "alpha", "lambda", "trend")


@dataclass(frozen=True, kw_only=True)
class Request:
    equation: Equation
    unit: str
    time: str
    treatment: str | None
    cohort: str | None
    effect: str
    trends: bool
    absorb: Terms
    repeated: bool
    poisson: bool
    offset: Equation | None
    reference: str | tuple[int, ...]
    window: tuple[int, int] | None
    sampling: SurveyOptions
    options: dict[str, Any]  # as the model records them
    never: bool = False  # whether the never treated alone are controls
    anticipation: int = 0
    dose: str | None = None  # `treatment` then names the derived column that says whether it has changed
    derived: tuple[str, ...] = ()  # further columns that the table keeps

    def __post_init__(self) -> None:
        if self.treatment is None and self.cohort is None:
            raise InputError(
                "Say who is treated: treatment names a yes-or-no column, cohort the first treated period, or dose a "
                "treatment with several levels."
            )
        given = [name.lower() for name in (self.unit, self.time, self.treatment, self.cohort) if name]
        if len(set(given)) < len(given):
            raise InputError("unit, time, treatment and cohort must name different columns.")

    @property
    def columns(self) -> list[str]:
        """Those of the formula, the absorbed effects, the offset and the dose."""
        absorbed = (name for term in self.absorb for name in term)
        return [*self.equation.columns, *absorbed, *(self.offset.columns if self.offset else ()), *self.derived]

    @property
    def holds_out(self) -> bool:
        """Whether its regression is of the untreated rows alone."""
        return self.effect not in REGRESSIONS

    @property
    def reversible(self) -> bool:
        """Whether the treatment may switch off, or reach only some rows of a unit and period."""
        return self.effect in ("imputed", "static")


def likelihood_arguments(settings: Mapping[str, Any], prior: object) -> dict[str, bool]:
    """The arguments that name the likelihood, as they would be written, and whether each also states least squares.

    `settings` has errors, scale, nu, ties and fixed_effects, or False for those that were left alone.
    """
    named = {f"{key}={_written(value)}": value == _LEAST_SQUARES.get(key) for key, value in settings.items() if value}
    if isinstance(prior, Mapping):
        keys = [key for key in prior if key not in _COEFFICIENT_PRIORS]
        return named | {f"prior.{key}": key == "pooling" and prior[key] == "none" for key in keys}
    return named | ({} if prior is None or str(prior).lower() in _FLAT_PRIORS else {f"prior={_written(prior)}": False})


def _written(value: object) -> str:
    return f'"{value}"' if isinstance(value, str) else f"{value:g}" if isinstance(value, float) else repr(value)
