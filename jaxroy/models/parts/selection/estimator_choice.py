"""Which estimator a selection model gets: a likelihood only when the call names one."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_choice, check_count, check_nu
from jaxroy.data.survey import Survey

NAMING = 'errors="joint"'
PLAIN_CALL = "Use the plain call, which assumes only the instrument and the means"
_ON_THE_MEANS = ("beta", "beta0", "beta1", "gamma", "progress")  # the priors that need no likelihood


class Estimator(NamedTuple):
    """As a model's options record it."""

    errors: str  # "joint" is the likelihood
    nu: float | str | None
    degree: int | None  # of the control functions

    @property
    def likelihood(self) -> bool:
        return self.errors == "joint"


DEFAULT = Estimator("semiparametric", None, 2)


def choose_estimator(
    errors: object, nu: float | str | None, degree: object, prior: object, others: Mapping[str, bool]
) -> Estimator:
    """`others` are this model's further arguments that only a likelihood has, as written, and whether each is given."""
    errors = check_choice("errors", errors, ("auto", "joint", "semiparametric", "two-step"))
    fixed = None if nu is None else check_nu(nu)
    if errors == "auto":
        on_errors = isinstance(prior, str) or isinstance(prior, Mapping) and bool(set(prior) - set(_ON_THE_MEANS))
        named = {"nu": nu is not None, "this prior": on_errors, **others}
        naming = next((argument for argument, given in named.items() if given), "")
        errors = "joint" if naming else DEFAULT.errors
    else:
        naming = NAMING
    if errors == "joint":
        if degree is not None:
            raise InputError(f"degree is of the control functions, and {naming} names a likelihood. Leave one out.")
        return Estimator(errors, "estimate" if nu is None else nu, None)
    if fixed not in (None, math.inf):
        raise InputError(f'errors="{errors}" has no degrees of freedom. Leave nu out, or use errors="joint".')
    if errors == "two-step":
        if degree not in (None, 1):
            raise InputError('errors="two-step" is the control function of degree 1. Leave errors or degree out.')
        return Estimator(errors, None, 1)
    return Estimator(errors, None, DEFAULT.degree if degree is None else check_count("degree", degree, 1, 5))


def not_inherited(options: Mapping[str, object]) -> tuple[str, ...]:
    return () if options.get("errors", "joint") == "joint" else ("nu", "family", "random", "covariance", "nodes")


def require_instrument(instruments: Sequence[str], what: str = "the effect from selection bias") -> None:
    """For the plain call with confounding."""
    if not instruments:
        raise InputError(
            "The selection formula has no instrument: each of its columns is also in the outcome formula, so nothing "
            f"in the data tells {what}. Add an instrument, or take one of two ways on: confounding=False assumes that "
            f"the covariates account for all selection, and {NAMING} lets the assumed shape of the errors decide, "
            "which is fragile."
        )


def robust_survey(survey: Survey) -> Survey:
    """Estimating equations have no other kind of interval."""
    if not survey.robust and (survey.weight_column or survey.cluster_column or not survey.simple):
        raise InputError(
            "Without a likelihood the intervals always allow for weights and clusters. Leave robust out, or use "
            f"{NAMING}."
        )
    return dataclasses.replace(survey, robust=True)
