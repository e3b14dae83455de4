"""The Roy model's constructor: from a table and formulas to checked arrays, a prior and named parameters."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.data.binary import as_binary
from jaxroy.data.errors import InputError, name_rows
from jaxroy.data.files.read import read_table
from jaxroy.data.formulas.design import build_design, require_terms, response
from jaxroy.data.formulas.formula import Equation
from jaxroy.data.options import check_choice, check_count, check_flag, check_name, check_nu
from jaxroy.data.survey import Survey, SurveyOptions, check_survey
from jaxroy.data.table import RowCount, complete_rows, select_columns
from jaxroy.models.density import Density
from jaxroy.models.findings import announce, noted, warnings_of
from jaxroy.models.parts import selection_checks as checks
from jaxroy.models.parts.data_checks import check_extremes, check_survey_design
from jaxroy.models.parts.errors import choose_errors
from jaxroy.models.parts.instrument import against_instrument
from jaxroy.models.parts.linear import spans_constant, whiten
from jaxroy.models.parts.outcomes import OUTCOMES, choose_family, discrete_nu
from jaxroy.models.parts.outcomes.linear import Linear
from jaxroy.models.parts.outcomes.two_step import TwoStep
from jaxroy.models.parts.selection import outcome_log_unit, parse_equations
from jaxroy.models.parts.transforms import TailIndex
from jaxroy.models.roy import coordinates, effects, equations, figures, predict, samplers, simulate, tuned, variants
from jaxroy.models.roy.estimates import two_step_estimates
from jaxroy.models.roy.padding import pad
from jaxroy.models.roy.parameters import Data, Info, Rows, lay_out
from jaxroy.models.roy.prior import build_prior, progress_rule
from jaxroy.models.roy.semiparametric.model import check_degree, semiparametric
from jaxroy.models.spec import Family, Kind, Model, Results, old
from jaxroy.models.switching import parameters as switching
from jaxroy.models.switching.model import Sample, build


def roy(
    data: Any,
    outcome: str | Sequence[str],
    selection: str,
    *,
    nu: float | str = "estimate",
    complete: str | None = None,
    incomplete: str = "progress",
    confounding: bool = True,
    id: str | None = None,
    prior: str | Mapping[str, Any] | None = None,
    nodes: int | None = None,
    family: str = "auto",
    common: bool = False,
    errors: str = "joint",
    degree: int | None = None,
    ties: str = "auto",
    encoding: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    robust: bool | None = None,
) -> Model[Data | switching.Data, Info | switching.Info]:
    """The Roy model: an outcome equation for each arm and a selection equation, with jointly Student-t errors.

    Args:
        data: A pandas or Polars data frame, or a file's path.
        outcome: A formula such as "y ~ x", or a pair of them: untreated, then treated.
        selection: The treatment's formula, which should hold an instrument that the outcome's does not.
        nu: The errors' degrees of freedom: "estimate", a number above 1, or inf for normal errors.
        complete: A yes-or-no column that says whether a treated unit's treatment has finished.
        incomplete: How an unfinished unit enters: "progress" (y is part of the way from y0 to y1) or "bracket"
            (y lies between them, as in Miyawaki, 2012).
        confounding: False sets both correlations with the selection error to zero.
        id: A column that names the units in the results. The default is the table's index.
        prior: "miyawaki", or a table with any of beta, beta0, beta1, gamma, omega, phi, nu and progress.
            With common=True, or a probit or Poisson outcome, sigma and rho stand in place of omega and phi.
        nodes: Quadrature nodes for the progress ratio. The default suits the gap between the arms.
        family: "linear", "probit" or "poisson". "auto" is probit for a yes-or-no outcome, and otherwise linear.
        common: True gives both arms one outcome equation and one error, and the treatment a coefficient in it.
        errors: "joint" is the law above. "semiparametric" assumes only the means, and lets the MTE curve.
            "two-step" is Heckman's control function, which also assumes only the means, but has no curve.
        degree: Of the semiparametric model's polynomials in the selection error, 1 to 5. The default is 2.
        ties: For a discrete or piled linear outcome, "auto" takes the two-step model, and "keep" what was asked.
        encoding: A text file's encoding, such as "cp1252", if the detected one is wrong.
        weights: A column of sampling weights, on any scale. A row of weight zero is dropped.
        cluster: A column that names groups of rows whose errors may be correlated.
        robust: Whether the draws are adjusted to the sandwich covariance. Weights or clusters imply it.
    """
    confounding, keep = check_flag("confounding", confounding), check_choice("ties", ties, ("auto", "keep")) == "keep"
    common = check_flag("common", common)
    errors = checks.check_errors(errors, check_nu(nu), "semiparametric")
    degree = check_degree(degree, errors)
    check_choice("incomplete", incomplete, ("progress", "bracket"))
    complete = None if complete is None else check_name("complete", complete)
    id = None if id is None else check_name("id", id)
    nodes = None if nodes is None else check_count("nodes", nodes, 2, 1024)
    sampling = check_survey(weights, cluster, robust)

    notes: list[str] = []
    source = read_table(data, encoding=encoding)
    formulas = parse_equations(outcome, selection)
    table, counts, treated, finished = _used_rows(source, formulas, complete, id, sampling, notes)
    survey = sampling.read(table, notes)
    notes += list(warnings_of(check_survey_design(survey)))
    kind, name = None if finished.all() else incomplete, formulas[0].response_name
    obstacle = variants.check_options(family, common, formulas, errors, kind, prior, keep)
    family = choose_family(family, formulas[0], table, obstacle, notes)
    y = OUTCOMES[family].read(formulas[0], table)
    info, rows = _arrays(formulas, table, y, treated, finished, survey.weights, notes)
    if family != "linear":
        nu = discrete_nu(family, nu)
    elif errors == "joint":
        errors, nu = checks.allow_for_ties(
            checks.ties_by_arm(info.y, treated, name), nu, keep, notes, "semiparametric", kind == "bracket"
        )
    elif kind == "bracket":
        raise InputError(
            f'A bracket needs the whole law of the errors. With errors="{errors}", use incomplete="progress".'
        )
    info = _check_design(info, rows, confounding, common, kind, survey, notes)
    options: dict[str, Any] = {"outcome": outcome, "selection": selection, "nu": nu, "complete": complete}
    options |= {"incomplete": incomplete, "confounding": confounding, "id": id, "prior": prior, "nodes": nodes}
    options |= {"family": family, "common": common, "errors": errors, "ties": ties, "encoding": encoding}
    options |= vars(sampling)
    if common or family != "linear":
        sample = Sample(source, table, counts, survey, info.designs, y, treated, info.identified)
        variant = build("roy", variants.FUNCTIONS, "common" if common else "separate", sample, options, notes)
        announce(notes)
        return dataclasses.replace(
            variant, family=dataclasses.replace(variant.family, observations=predict.observations)
        )

    laws, nu_prior, record = build_prior(prior, info, rows)
    knee = np.sqrt(rows.weight.sum()) / 1.5
    inner = Data(
        rows=rows,
        masks=tuple(np.ones(len(design.names), dtype=bool) for design in info.designs),
        layout=lay_out(rows),
        rule=progress_rule(rows, record["progress"], nodes),
        errors=choose_errors(nu if errors == "joint" else math.inf, nu_prior, transform=TailIndex(knee)),
        outcome=Linear() if errors == "joint" else TwoStep(),
        prior=laws,
        estimates=two_step_estimates(rows, laws),
        log_scale=np.log(np.float64(info.scale)),
        confounding=confounding,
        incomplete=kind,
    )

    unused = {"omega": not confounding, "nu": not inner.errors.size, "progress": kind != "progress"}
    scalars = [
        "sigma0",
        "sigma1",
        *["rho0", "rho1"] * confounding,
        *["rho01"] * bool(kind),
        *["nu"] * inner.errors.size,
    ]
    terms = ("term0", "term1", "selection_term")
    measure = f"bracket probabilities for {np.sum(~finished)} rows" if kind == "bracket" else "density"
    model = Model(
        kind="roy",
        family=FAMILY,
        results=RESULTS,
        options=options,
        table=table,
        rows=counts,
        data=inner,
        info=info,
        prior={key: value for key, value in record.items() if not unused.get(key)},
        dims={"beta0": terms[:1], "beta1": terms[1:2], "gamma": terms[2:], **dict.fromkeys(scalars, ())},
        coords={term: design.names for term, design in zip(terms, info.designs, strict=True)},
        findings=tuple(noted(notes)),
        notes={"rho01": "seen only through the incomplete rows: it rests largely on the prior"} if kind else {},
        measure=measure if inner.outcome.whole else "two-step quasi-likelihood",
        source=source,
        survey=survey,
    )
    model = semiparametric(model, degree) if degree else model
    announce(notes)
    return model


def _used_rows(
    source: pd.DataFrame,
    formulas: Sequence[Equation],
    complete: str | None,
    id: str | None,
    sampling: SurveyOptions,
    notes: list[str],
) -> tuple[pd.DataFrame, RowCount, np.ndarray, np.ndarray]:
    """The table, its row counts, who is treated, and whose outcome is that of a finished state."""
    needed = [*(name for equation in formulas for name in equation.columns), *([id] if id else [])]
    # Their gaps drop no row here: completion means nothing for the untreated, and a survey's gaps are refused.
    optional = [name for name in (complete, *sampling.columns) if name and name not in needed]
    table, counts = complete_rows(select_columns(source, needed + optional), notes, optional)
    table, counts = sampling.drop_weightless(table, counts, notes)
    treated = as_binary(response(formulas[2], table))
    finished = np.ones(len(table), dtype=bool)
    if complete:
        if (unknown := treated & table[complete].isna().to_numpy()).any():
            notes.append(f"Dropped {unknown.sum():,} treated rows with missing values ({complete}: {unknown.sum():,}).")
            table, treated, finished = table[~unknown], treated[~unknown], finished[~unknown]
            counts = RowCount(counts.given, len(table), {**counts.reasons, complete: int(unknown.sum())})
        finished[treated] = as_binary(table[complete][treated], "completion column")
    checks.check_arms(treated, formulas[2].response_name, counts=counts)
    if id and (repeated := table[id].duplicated(keep=False).to_numpy()).any():
        raise InputError(
            f"The id column {id} must name each row once, but repeats in {name_rows(table.index[repeated])}."
        )
    return table, counts, treated, finished


def _arrays(
    formulas: Sequence[Equation],
    table: pd.DataFrame,
    y: np.ndarray,
    treated: np.ndarray,
    finished: np.ndarray,
    weights: np.ndarray,
    notes: list[str],
) -> tuple[Info, Rows]:
    shared = formulas[0] is formulas[1]
    design0 = build_design(formulas[0], table, notes)
    design1 = design0 if shared else build_design(formulas[1], table, notes)
    designs = design0, design1, build_design(formulas[2], table, notes)
    require_terms(designs)
    notes += list(warnings_of(check_extremes(y, formulas[0].response_name, designs, table.index)))
    centre = float(y.mean()) if spans_constant(design0.matrix) and spans_constant(design1.matrix) else 0.0
    scale = float(y.std())
    x0, basis0 = whiten(design0.matrix, centre, scale)
    x1, basis1 = (x0, basis0) if shared else whiten(design1.matrix, centre, scale)
    z, basis = whiten(designs[2].matrix)
    info = Info(designs, (basis0, basis1, basis), y, centre, scale)
    return info, Rows((y - centre) / scale, treated, finished, x0, x1, z, weights)


def _check_design(
    info: Info, rows: Rows, confounding: bool, common: bool, kind: str | None, survey: Survey, notes: list[str]
) -> Info:
    """Add the design's warnings to `notes`, and to `info` what its instrument identifies."""
    x0, x1, z, treated = (np.asarray(part) for part in (rows.x0, rows.x1, rows.z, rows.treated))
    for arm, design in enumerate(() if common else info.designs[:2]):
        notes += checks.one_arm_warnings(design.matrix[treated == arm], design.names, arm)
    covariates = x0 if x0 is x1 else np.hstack([x0, x1])
    identified, warnings = checks.identification_warnings(
        info.designs[2], z, info.bases[2], covariates, treated, confounding, survey
    )
    notes += warnings
    if not (share := np.mean(rows.complete[treated])):
        notes.append(
            "No treated unit is complete, so the size of the effect rests on the assumed progress of the others."
        )
    if kind == "bracket" and share <= 0.9:
        notes.append(
            f"{1 - share:.0%} of the treated are incomplete, and the bracket likelihood rewards a wide gap between y0 "
            'and y1, so it overstates the effect. Use incomplete="progress" unless you are reproducing Miyawaki (2012).'
        )
    return dataclasses.replace(info, identified=identified)


FAMILY = Family(
    density=Density(
        coordinates.unpack, coordinates.log_jacobian, equations.log_prior, tuned.terms, tuned.log_likelihood
    ),
    constrain=coordinates.constrain,
    unconstrain=coordinates.unconstrain,
    problem=samplers.problem,
    pad=pad,
    observations=predict.observations,
    gibbs=samplers.gibbs,
    draw_prior=predict.draw_prior,
)
RESULTS = Results(
    headline=effects.headline,
    key_effects=effects.key_effects,
    effects=effects.effects,
    log_unit=outcome_log_unit,
    predict=predict.predict,
    observed=predict.observed,
    replicate=predict.replicate,
    figures=figures.FIGURES,
    describe=figures.describe,
    facts=figures.facts,
    checks=(
        old(samplers.check),
        partial(against_instrument, predict.expected_outcomes),
    ),
)
KIND = Kind(
    construct=roy,
    simulate=simulate.simulate,
    effects=effects.effects,
)
