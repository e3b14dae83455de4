"""The panel model's constructor. The plain call assumes the instrument and the means, and a likelihood has a name."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxroy.data.errors import InputError, shown
from jaxroy.data.files.read import read_table
from jaxroy.data.formulas.formula import Equation, parse
from jaxroy.data.options import check_choice, check_count, check_flag, check_name
from jaxroy.data.panel import carry_baseline
from jaxroy.data.survey import check_survey
from jaxroy.data.table import complete_rows, select_columns
from jaxroy.models.findings import announce, noted
from jaxroy.models.panel_roy import control_effects
from jaxroy.models.panel_roy.control_functions import PRIOR_KEYS, with_control_functions
from jaxroy.models.panel_roy.format1 import from_format1
from jaxroy.models.panel_roy.sample import check_panel, read_panel
from jaxroy.models.panel_roy.simulate import simulate
from jaxroy.models.panel_roy.ties import allow_for_ties
from jaxroy.models.parts.selection.covariate_columns import instrument_names
from jaxroy.models.parts.selection.equation import parse_equations
from jaxroy.models.parts.selection.estimator_choice import (
    choose_estimator,
    not_inherited,
    require_instrument,
    robust_survey,
)
from jaxroy.models.spec import Kind, Model
from jaxroy.runtime.threads import serial_blas

_MOST_NODES = 1024


@serial_blas()
def panel_roy(
    data: Any,
    outcome: str | Sequence[str],
    selection: str,
    *,
    unit: str,
    time: str,
    confounding: bool | str = True,
    errors: str = "auto",
    flexible: bool = True,
    degree: int | None = None,
    random: str | Sequence[str] | None = "auto",
    covariance: str | None = None,
    nu: float | str | None = None,
    prior: str | Mapping[str, Any] | None = None,
    nodes: int | None = None,
    ties: str = "auto",
    encoding: str | None = None,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    robust: bool | None = None,
) -> Model:
    """The panel Roy model: a treatment taken once at baseline, and outcomes in the periods that follow.

    Args:
        data: A pandas or Polars data frame, or a file's path, with a row for each unit and period that is observed.
        outcome: A formula such as "y ~ x", or a pair of them: untreated, then treated.
        selection: The treatment's formula, with an instrument. Its columns must be constant within a unit, or
            recorded in one row of it.
        unit: The column that names the units.
        time: The column that names the periods.
        confounding: False assumes that the covariates account for all selection. In the likelihood, true lets each
            period's error be correlated with the choice; "level" the unit's random intercept; and "both" both.
        errors: "auto" assumes only the instrument and the means, unless an argument below names the likelihood.
            "joint" is that likelihood, Chib and Jacobi's. "two-step" is the control function of degree 1.
        flexible: Whether the plain call adds shrunk curves and interactions of the covariates to the formulas.
        degree: Of the plain call's control functions, from 1 to 5. The default is 2.
        random: The likelihood's terms with a random effect, such as "1 + x"; "0" for none. "auto" is an intercept.
        covariance: The likelihood's. "unrestricted", its default, gives each arm a scale and a correlation in each
            period; "restricted" one of each.
        nu: The likelihood's degrees of freedom: "estimate" (its default), a number above 1, or inf for normal errors.
        prior: A table with any of beta (or beta0 and beta1) and gamma. The likelihood also takes log_sigma, rho,
            rho_level, D and nu, or "chib_jacobi" or "chib_jacobi_earnings".
        nodes: The likelihood's quadrature nodes for a unit's mixing weight. The default suits the panel.
        ties: For a yes-or-no, counted or piled outcome the t likelihood gives way to the plain call, unless "keep".
        encoding: A text file's encoding, such as "cp1252", if the detected one is wrong.
        weights: A column of sampling weights, on any scale, and constant within a unit. A zero drops the row.
        cluster: A column that names groups of units whose errors may be correlated. The plain call's default is unit.
        strata: A column that names the strata of the sampling design.
        robust: Whether the likelihood's draws are adjusted to the sandwich covariance. Weights or clusters imply it.
    """
    confounding, keep = _check_confounding(confounding), check_choice("ties", ties, ("auto", "keep")) == "keep"
    covariance = None if covariance is None else check_choice("covariance", covariance, ("unrestricted", "restricted"))
    nodes = None if nodes is None else check_count("nodes", nodes, 3, _MOST_NODES)
    naming = {"random": not isinstance(random, str) or random != "auto", "covariance": covariance is not None}
    naming |= {f'confounding="{confounding}"': isinstance(confounding, str), "nodes": bool(nodes), 'ties="keep"': keep}
    named = choose_estimator(errors, nu, degree, prior, naming)
    unit, time = check_name("unit", unit), check_name("time", time)
    sampling, formulas = check_survey(weights, cluster, robust, strata), parse_equations(outcome, selection)
    random_terms = _random_terms(random if naming["random"] else "1")

    notes: list[str] = []
    source = read_table(data, encoding=encoding)
    needed = [unit, time, *(name for formula in (*formulas, random_terms) for name in formula.columns)]
    optional = [name for name in sampling.columns if name not in needed]  # their gaps are refused, not dropped
    table = carry_baseline(select_columns(source, needed + optional), unit, [*formulas[2].columns, *optional], notes)
    table, counts = sampling.drop_weightless(*complete_rows(table, notes, optional), notes)
    survey, panel = sampling.read(table, notes), read_panel(formulas, table, counts, unit, time, notes)
    if errors == "auto" and confounding and not named.likelihood:
        require_instrument(instrument_names(panel.designs, table))
    estimator, covariance, tied = allow_for_ties(panel, named, covariance, keep)
    if named.likelihood and not estimator.likelihood:
        prior = {key: prior[key] for key in PRIOR_KEYS if key in prior} if isinstance(prior, Mapping) else None
    survey = survey if estimator.likelihood else robust_survey(survey)
    panel, findings = check_panel(panel, survey, table.index, bool(confounding), estimator.likelihood)

    options: dict[str, Any] = {"outcome": outcome, "selection": selection, "unit": unit, "time": time}
    options |= {"confounding": confounding, **estimator._asdict(), "flexible": check_flag("flexible", flexible)}
    options |= {"random": random, "covariance": covariance, "prior": prior, "nodes": nodes, "ties": ties}
    options |= {"encoding": encoding, **vars(sampling)}
    model: Model = Model("panel_roy", options, table, counts, None, panel, {}, {}, {}, source=source, survey=survey)
    if estimator.likelihood:
        from jaxroy.models.panel_roy.likelihood import with_likelihood  # which imports JAX

        model = with_likelihood(model, random_terms, notes)
    else:
        model = with_control_functions(model)
    model = replace(model, findings=(*noted(notes), *tied, *findings, *model.findings))
    announce(model.findings)
    return model


def _check_confounding(value: object) -> bool | str:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not isinstance(value, str) or value not in ("level", "both"):
        raise InputError(f'confounding must be true, false, "level" or "both", not {shown(value)}.')
    return value


def _random_terms(random: object) -> Equation:
    if random is None or (isinstance(random, list | tuple) and all(isinstance(term, str) for term in random)):
        random = " + ".join(["0", *(random or ())])
    if not isinstance(random, str) or "|" in random:
        raise InputError(f'random must list terms, as "1" or "1 + x" do, or be "0" for none; not {random!r}.')
    return parse("random", random if "~" in random else f"~ {random.strip() or 0}", response=False)


KIND = Kind(
    construct=panel_roy,
    simulate=simulate,
    effects=control_effects.effects,
    from_format1=from_format1,
    not_inherited=lambda options: (*names, "confounding") if (names := not_inherited(options)) else (),
)
