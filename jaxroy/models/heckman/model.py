"""Heckman's model: the switching model in which only the selected show an outcome."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.data.binary import as_binary
from jaxroy.data.errors import InputError, listing
from jaxroy.data.files.read import read_table
from jaxroy.data.formulas.design import Design, build_design, independent_columns, require_terms, response
from jaxroy.data.formulas.formula import Equation, parse
from jaxroy.data.options import check_choice, check_flag, check_nu
from jaxroy.data.survey import Survey, SurveyOptions, check_survey
from jaxroy.data.table import RowCount, complete_rows, select_columns
from jaxroy.models.findings import announce, warnings_of
from jaxroy.models.heckman import results
from jaxroy.models.heckman.simulate import simulate
from jaxroy.models.parts import selection_checks as checks
from jaxroy.models.parts.data_checks import check_extremes, check_survey_design
from jaxroy.models.parts.linear import whiten
from jaxroy.models.parts.outcomes import OUTCOMES, choose_family, discrete_nu
from jaxroy.models.parts.selection import outcome_log_unit
from jaxroy.models.spec import Kind, Lacks
from jaxroy.models.switching.figures import covariates
from jaxroy.models.switching.model import RESULTS, Sample, build
from jaxroy.models.switching.parameters import SwitchingModel


def heckman(
    data: Any,
    outcome: str,
    selection: str,
    *,
    nu: float | str = "estimate",
    family: str = "auto",
    prior: Mapping[str, Any] | None = None,
    confounding: bool = True,
    errors: str = "joint",
    ties: str = "auto",
    encoding: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    robust: bool | None = None,
) -> SwitchingModel:
    """Heckman's sample-selection model: an outcome that is seen only where a selection equation is positive.

    Args:
        data: A pandas or Polars data frame, or a file's path.
        outcome: A formula such as "y ~ x". Its own columns may be missing in the rows that are not selected.
        selection: The formula for who is selected, which should hold an instrument that the outcome's does not.
        nu: The errors' degrees of freedom: "estimate", a number above 1, or inf for normal errors.
        family: "linear", "probit" or "poisson". "auto" is probit for a yes-or-no outcome, and otherwise linear.
        prior: A table with any of beta, gamma, sigma, rho and nu.
        confounding: False sets the errors' correlation to zero.
        errors: "joint" is jointly Student-t or normal. "two-step" is the control function, which assumes only the mean.
        ties: For a counted or piled outcome, "auto" takes the two-step model, and "keep" what was asked.
        encoding: A text file's encoding, such as "cp1252", if the detected one is wrong.
        weights: A column of sampling weights, on any scale. A row of weight zero is dropped.
        cluster: A column that names groups of rows whose errors may be correlated.
        robust: Whether the draws are adjusted to the sandwich covariance. Weights or clusters imply it.
    """
    confounding, keep = check_flag("confounding", confounding), check_choice("ties", ties, ("auto", "keep")) == "keep"
    errors, sampling = checks.check_errors(errors, check_nu(nu)), check_survey(weights, cluster, robust)
    notes: list[str] = []
    source = read_table(data, encoding=encoding)
    equation, choice = parse("outcome", outcome), parse("selection", selection)
    if choice.response_name in equation.term_columns or set(equation.response_columns) & set(choice.term_columns):
        raise InputError("Neither response may be among the other formula's terms: rho is what links the two.")
    table, counts, seen = _used_rows(source, equation, choice, sampling, notes)
    survey = sampling.read(table, notes)
    notes += list(warnings_of(check_survey_design(survey)))

    obstacle = f'errors="{errors}"' * (errors != "joint")
    family = choose_family("linear" if keep and family == "auto" else family, equation, table[seen], obstacle, notes)
    y = np.full(len(table), np.nan)
    y[seen] = OUTCOMES[family].read(equation, table[seen])
    if family != "linear":
        nu = discrete_nu(family, nu)
    elif errors == "joint":
        errors, nu = checks.allow_for_ties(
            checks.ties_by_arm(y[seen], seen[seen], equation.response_name), nu, keep, notes
        )
    design, z = _outcome_design(equation, table, seen, notes), build_design(choice, table, notes)
    require_terms((design, z))
    notes += list(
        warnings_of(check_extremes(y[seen], equation.response_name, [_of_rows(design, seen)], table.index[seen]))
    )
    notes += _design_warnings(design, z, seen, confounding, survey)

    options = {"outcome": outcome, "selection": selection, "nu": nu, "family": family, "prior": prior}
    options |= {"confounding": confounding, "errors": errors, "ties": ties, "encoding": encoding, **vars(sampling)}
    sample = Sample(source, table, counts, survey, (design, design, z), y, seen)
    model = build(
        "heckman", _PARTLY_KNOWN if np.isnan(design.matrix).any() else _WHOLE, "selected", sample, options, notes
    )
    announce(notes)
    return model


def _used_rows(
    source: pd.DataFrame, equation: Equation, choice: Equation, sampling: SurveyOptions, notes: list[str]
) -> tuple[pd.DataFrame, RowCount, np.ndarray]:
    """The table, its row counts, and who is selected. Only they need the outcome formula's own columns."""
    own = [name for name in dict.fromkeys(equation.columns) if name not in choice.columns]
    optional = [*own, *(name for name in sampling.columns if name not in (*own, *choice.columns))]
    table, counts = complete_rows(select_columns(source, [*choice.columns, *optional]), notes, optional)
    table, counts = sampling.drop_weightless(table, counts, notes)
    seen = as_binary(response(choice, table), "selection indicator")
    gaps = table[own].isna() & seen[:, None]
    if (lost := gaps.any(axis=1).to_numpy()).any():
        reasons = {str(name): int(count) for name, count in gaps.sum().items() if count}
        by_column = ", ".join(f"{name}: {count:,}" for name, count in reasons.items())
        if empty := [name for name, count in reasons.items() if count == seen.sum()]:
            raise InputError(f"{listing(empty)} is missing in every row that is selected. Check which value means yes.")
        notes.append(f"Dropped {lost.sum():,} selected rows with missing values ({by_column}).")
        table, seen = table[~lost], seen[~lost]
        counts = RowCount(counts.given, len(table), counts.reasons | reasons)
    if seen.all() or not seen.any():
        raise InputError(
            f"{'Every' if seen.any() else 'No'} row used is selected, according to {choice.response_name}. The model "
            "needs rows with an outcome and rows without, and the selection formula's columns must be known in both."
        )
    return table, counts, seen


def _outcome_design(equation: Equation, table: pd.DataFrame, seen: np.ndarray, notes: list[str]) -> Design:
    """On all the rows, with NaN in those that lack a covariate. The response is not read where it is unseen."""
    known = table[list(equation.term_columns)].notna().all(axis=1).to_numpy()
    terms = {name: node for name, node in equation.expressions.items() if name != equation.response_name}
    design = build_design(dataclasses.replace(equation, expressions=terms), table[known], notes)
    matrix = np.full((len(table), len(design.names)), np.nan)
    matrix[known] = design.matrix
    return dataclasses.replace(design, equation=equation, matrix=matrix)


def _of_rows(design: Design, rows: np.ndarray) -> Design:
    return dataclasses.replace(design, matrix=design.matrix[rows])


def _design_warnings(design: Design, choice: Design, seen: np.ndarray, confounding: bool, survey: Survey) -> list[str]:
    (z, basis), x = whiten(choice.matrix), covariates((design, design, choice))
    notes = checks.instrument_warnings(z, x, seen, survey) if confounding else []
    notes += [note.replace("treatment", "selection") for note in checks.overlap_warnings(z, basis, choice.names, seen)]
    if lost := np.delete(design.names, independent_columns(design.matrix[seen])).tolist():
        notes.append(
            f"Among the selected, {listing(lost)} does not vary apart from the other terms: its prior decides."
        )
    return notes


KIND = Kind(construct=heckman, simulate=simulate, effects=results.effects)
_WHOLE = dataclasses.replace(
    RESULTS,
    headline=results.headline,
    key_effects=results.key_effects,
    effects=results.effects,
    log_unit=outcome_log_unit,
    predict=results.predict,
    figures=results.FIGURES,
    describe=results.describe,
)
_PARTLY_KNOWN = dataclasses.replace(
    _WHOLE,
    replicate=Lacks(
        "simulator", "Some unselected rows lack a covariate of the outcome, so theirs cannot be simulated."
    ),
)
