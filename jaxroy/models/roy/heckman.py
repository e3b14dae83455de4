"""The constructor of Heckman's model, in which only the selected show an outcome."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.data.binary import as_binary
from jaxroy.data.errors import InputError, listing
from jaxroy.data.files.read import read_table
from jaxroy.data.formulas.design import Design, build_design, require_terms, response
from jaxroy.data.formulas.formula import Equation, parse
from jaxroy.data.options import check_choice, check_flag
from jaxroy.data.survey import SurveyOptions, check_survey
from jaxroy.data.table import RowCount, complete_rows, select_columns
from jaxroy.models.findings import noted
from jaxroy.models.parts.data_checks import check_extremes, check_survey_design
from jaxroy.models.parts.linear import whiten
from jaxroy.models.parts.selection import checks
from jaxroy.models.parts.selection.covariate_columns import instrument_names
from jaxroy.models.parts.selection.estimator_choice import (
    choose_estimator,
    not_inherited,
    require_instrument,
    robust_survey,
)
from jaxroy.models.roy import estimators, results, selection_bias
from jaxroy.models.roy.format1 import from_format1
from jaxroy.models.roy.sample import Info, Sample
from jaxroy.models.roy.simulate import simulate_heckman
from jaxroy.models.spec import Kind, Model
from jaxroy.runtime.threads import serial_blas

_COMMON, _RARE = 0.2, 0.01  # a code's least share of the unselected, and its greatest of the selected


@serial_blas()
def heckman(
    data: Any,
    outcome: str,
    selection: str,
    *,
    nu: float | str | None = None,
    family: str = "auto",
    prior: Mapping[str, Any] | None = None,
    confounding: bool = True,
    errors: str = "auto",
    degree: int | None = None,
    flexible: bool = True,
    ties: str = "auto",
    encoding: str | None = None,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    robust: bool | None = None,
) -> Model:
    """Heckman's sample-selection model: an outcome that is seen only where a selection equation is positive.

    The plain call assumes only the instrument and the mean. It fits a likelihood when an argument names one.

    Args:
        data: A pandas or Polars data frame, or a file's path.
        outcome: A formula such as "y ~ x". Its own columns may be missing in the rows that are not selected.
        selection: The formula for who is selected, which should hold an instrument that the outcome's does not.
        nu: Names the likelihood, by its errors' degrees of freedom: "estimate", a number above 1, or inf for normal.
        family: "probit" or "poisson" names that likelihood. Under one, "auto" is probit for a yes-or-no outcome.
        prior: A table with any of beta, gamma, sigma, rho and nu. The last three name the likelihood.
        confounding: False assumes that the selection formula's terms account for all selection.
        errors: "joint" is the likelihood. "semiparametric" is the plain call's control functions, and "two-step" is
            Heckman's, of degree 1. "auto" is the first if an argument names it, or else the second.
        degree: Of the control functions' polynomial in the selection error, 1 to 5. The default is 2.
        flexible: Whether the plain call allows for curves and interactions of the covariates, beyond the formulas.
        ties: For a counted or piled outcome the t likelihood gives way to the plain call, unless this is "keep".
        encoding: A text file's encoding, such as "cp1252", if the detected one is wrong.
        weights: A column of sampling weights, on any scale. A row of weight zero is dropped.
        cluster: A column that names groups of rows whose errors may be correlated; "a:b" crosses two, and a list of
            two clusters both ways.
        strata: A column that names the strata within which the sample was drawn.
        robust: Whether a likelihood's draws are adjusted to the sandwich covariance. Weights or clusters imply it.
    """
    confounding, keep = check_flag("confounding", confounding), check_choice("ties", ties, ("auto", "keep")) == "keep"
    naming = {f'family="{family}"': family in ("probit", "poisson"), 'ties="keep"': keep}
    named, flexible = choose_estimator(errors, nu, degree, prior, naming), check_flag("flexible", flexible)
    sampling = check_survey(weights, cluster, robust, strata)
    notes: list[str] = []
    source = read_table(data, encoding=encoding)
    equation, choice = parse("outcome", outcome), parse("selection", selection)
    if choice.response_name in equation.term_columns or set(equation.response_columns) & set(choice.term_columns):
        raise InputError("Neither response may be among the other formula's terms: rho is what links the two.")
    table, counts, seen = _used_rows(source, equation, choice, sampling, notes)
    survey, name, y = sampling.read(table, notes), equation.response_name, np.full(len(table), np.nan)
    family = "linear" if keep and family == "auto" else family
    y[seen], family, estimator = estimators.read_outcome(equation, table[seen], named, family, "", notes)
    chosen = build_design(choice, table, notes)
    design = _outcome_design(equation, chosen, table, seen, notes)
    require_terms((design, chosen))
    info = Info((design, design, chosen), "selected", y, seen, np.ones(len(y), dtype=bool))
    if errors == "auto" and confounding and not named.likelihood:
        require_instrument(instrument_names(info.designs, table), "the outcome's own slopes from selection bias")

    shown = dataclasses.replace(design, matrix=design.matrix[seen])
    findings = [*noted(notes), *check_survey_design(survey), *check_extremes(y[seen], name, [shown], table.index[seen])]
    if named.likelihood and family == "linear":
        estimator, tied = checks.allow_for_ties(checks.ties_by_arm(y[seen], seen[seen], name), named, keep)
        findings.append(tied)
    (z, basis), likelihood = whiten(chosen.matrix), estimator.likelihood
    if confounding:
        sampled = survey if likelihood else robust_survey(survey)
        findings.append(checks.instrument_finding(z, info.covariates(), seen, sampled, likelihood))
    findings.append(checks.overlap_finding(z, basis, chosen.names, seen, likelihood, "selection"))
    findings += checks.one_arm_findings(shown.matrix, design.names, "selected", "the mean")

    options = {"outcome": outcome, "selection": selection, **estimator._asdict(), "flexible": flexible, "prior": prior}
    options |= {"family": family, "confounding": confounding, "ties": ties, "encoding": encoding, **vars(sampling)}
    sample = Sample("heckman", options, source, table, counts, survey, info, findings)
    return estimators.build(sample, results.HECKMAN, named)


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
        remedy = "and the selection formula's columns must be known in both"
        if weightless := counts.reasons.get("zero weight"):
            remedy = (
                f"but {weightless:,} rows were dropped for a weight of zero in {sampling.weights}. Use a weight that "
                "everyone in the sample has, and not one for those with an outcome"
            )
        raise InputError(
            f"{'Every' if seen.any() else 'No'} row used is selected, according to {choice.response_name}. The model "
            f"needs rows with an outcome and rows without, {remedy}."
        )
    return table, counts, seen


def _outcome_design(
    equation: Equation, chosen: Design, table: pd.DataFrame, seen: np.ndarray, notes: list[str]
) -> Design:
    """On all the rows, with NaN where an unselected one lacks a covariate. The response is not read there."""
    known = table[list(equation.term_columns)].notna().all(axis=1).to_numpy()
    own = [name for name in equation.term_columns if name not in chosen.equation.term_columns]
    for name in own:
        if (coded := _coded_as_absent(table[name], seen)).any():
            known = known & ~coded
            notes.append(
                f"{name} has one value in {coded.sum():,} unselected rows that the selected lack, so it is taken to "
                "be unknown there."
            )
    terms = {name: node for name, node in equation.expressions.items() if name != equation.response_name}
    right_side = dataclasses.replace(equation, expressions=terms)
    try:
        design = build_design(right_side, table[known], notes)
    except InputError:  # as from the log of a zero. If that is among the selected too, it is raised again
        design, known = build_design(right_side, table[seen], notes), seen
        notes.append("The outcome formula has no value in some unselected rows, so its terms are unknown in them all.")
    matrix = np.full((len(table), len(design.names)), np.nan)
    matrix[known] = design.matrix
    for place, name in enumerate(design.names):  # what the selection formula shares is known in every row
        if name in chosen.names and np.allclose(chosen.matrix[known, chosen.names.index(name)], matrix[known, place]):
            matrix[:, place] = chosen.matrix[:, chosen.names.index(name)]
    return dataclasses.replace(design, equation=equation, matrix=matrix)


def _coded_as_absent(column: pd.Series, seen: np.ndarray) -> np.ndarray:
    """The unselected rows with a value that stands for none, as hours of 0 do, or an occupation of 0."""
    counts = column[~seen].value_counts()
    if counts.empty or counts.iloc[0] < max(5, _COMMON * np.sum(~seen)):
        return np.zeros(len(seen), dtype=bool)
    holds = column.eq(counts.index[0]).fillna(False).to_numpy(bool)
    return holds & ~seen & (holds[seen].mean() <= _RARE)


KIND = Kind(
    construct=heckman,
    simulate=simulate_heckman,
    effects=selection_bias.effects,
    from_format1=from_format1,
    not_inherited=not_inherited,
)
