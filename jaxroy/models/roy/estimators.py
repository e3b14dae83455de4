"""From a constructor's options to its estimator. A likelihood's modules, and JAX, load only when one is named."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxroy.data.binary import as_binary
from jaxroy.data.errors import InputError
from jaxroy.data.formulas.design import numeric_response, response
from jaxroy.data.formulas.formula import Equation
from jaxroy.data.options import check_choice
from jaxroy.models.findings import announce
from jaxroy.models.parts.selection.estimator_choice import Estimator
from jaxroy.models.roy import control_functions
from jaxroy.models.roy.sample import Sample
from jaxroy.models.spec import Model, Results


def read_outcome(
    equation: Equation, table: pd.DataFrame, named: Estimator, family: str, obstacle: str, notes: list[str]
) -> tuple[np.ndarray, str, Estimator]:
    """The outcome, its family and its errors. `obstacle` is an option in force that only a linear outcome takes."""
    if named.likelihood:
        from jaxroy.models.parts.outcomes import OUTCOMES, choose_family, discrete_nu

        family = choose_family(family, equation, table, obstacle, notes)
        nu = named.nu if family == "linear" else discrete_nu(family, named.nu or "estimate")
        return OUTCOMES[family].read(equation, table), family, named._replace(nu=nu)
    if check_choice("family", family, ("auto", "linear", "probit", "poisson")) not in ("auto", "linear"):
        raise InputError(f'errors="{named.errors}" is for family="linear", not "{family}". Leave one of them out.')
    try:
        return numeric_response(equation, table), "linear", named
    except InputError as refusal:  # it may be yes or no, in words
        try:
            y = as_binary(response(equation, table)).astype(float)
        except InputError:
            raise refusal from None
        if not np.ptp(y):
            raise
        return y, "linear", named


def build(sample: Sample, results: Results, named: Estimator) -> Model:
    """`named` is what the call asked for, which ties in the outcome may have overruled."""
    options, info = sample.options, sample.info
    model: Model
    if options["errors"] != "joint":
        if named.likelihood:
            given = options["prior"] if isinstance(options["prior"], Mapping) else {}
            options["prior"] = {key: given[key] for key in control_functions.prior_keys(info) if key in given} or None
        model = control_functions.build(sample, results)
    elif info.form == "separate" and options["family"] == "linear":
        from jaxroy.models.roy.linear import model as linear

        model = linear.build(sample, results)
    else:
        from jaxroy.models.roy.switching import model as switching

        model = switching.build(sample, results)
    announce(model.findings, stacklevel=4)
    return model
