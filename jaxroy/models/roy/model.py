"""The Roy model's constructor: from a table and formulas to a checked sample, and its estimator."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.data.files.read import read_table
from jaxroy.data.formulas.design import response
from jaxroy.data.options import check_choice, check_count, check_flag, check_name
from jaxroy.data.survey import check_survey
from jaxroy.models.findings import Finding, noted
from jaxroy.models.parts.data_checks import check_extremes, check_survey_design
from jaxroy.models.parts.linear import least_squares, whiten
from jaxroy.models.parts.selection import checks
from jaxroy.models.parts.selection.covariate_columns import instrument_names
from jaxroy.models.parts.selection.equation import parse_equations
from jaxroy.models.parts.selection.estimator_choice import (
    choose_estimator,
    not_inherited,
    require_instrument,
    robust_survey,
)
from jaxroy.models.roy import effects, estimators, households, results
from jaxroy.models.roy.alternatives import model as alternatives
from jaxroy.models.roy.format1 import from_format1
from jaxroy.models.roy.rows import Roles, read_designs, read_progress, read_rows
from jaxroy.models.roy.sample import Info, Sample
from jaxroy.models.roy.simulate import simulate_roy
from jaxroy.models.spec import Kind, Model
from jaxroy.runtime.threads import serial_blas


@serial_blas()
def roy(
    data: Any,
    outcome: str | Sequence[str],
    selection: str,
    *,
    nu: float | str | None = None,
    complete: str | None = None,
    incomplete: str = "progress",
    progress: str | None = None,
    base: object = None,
    mundlak: str | None = None,
    confounding: bool = True,
    id: str | None = None,
    prior: str | Mapping[str, Any] | None = None,
    nodes: int | None = None,
    family: str = "auto",
    common: bool = False,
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
    """The Roy model: an outcome equation for each arm, and a selection equation.

    The plain call assumes only the instrument and the means. It fits a likelihood when an argument names one.

    Args:
        data: A pandas or Polars data frame, or a file's path.
        outcome: A formula such as "y ~ x", or a pair of them: untreated, then treated.
        selection: The treatment's formula, which should hold an instrument that the outcome's does not.
        nu: Names the likelihood, by its errors' degrees of freedom: "estimate", a number above 1, or inf for normal.
        complete: A yes-or-no column that says whether a treated unit's treatment has finished.
        incomplete: How an unfinished unit enters: "progress" (y is part of the way from y0 to y1) or "bracket"
            (y lies between them), which names Miyawaki's (2012) likelihood.
        progress: Or a column with each treated unit's known share of the treatment, from 0 to 1.
        base: For a choice among three or more, the alternative against which the others' effects are measured.
        mundlak: For a panel in which the choice changes, the column that names the households. Every equation gains
            their means of the terms, and the intervals are clustered by them.
        confounding: False assumes that the covariates account for all selection, so no instrument is needed.
        id: A column that names the units in the results. The default is the table's index.
        prior: "miyawaki", or a table with any of beta, beta0, beta1, gamma, omega, phi, nu and progress.
            With common=True, or a probit or Poisson outcome, sigma and rho stand in place of omega and phi.
            The paper's priors, and any on the errors, name the likelihood.
        nodes: The likelihood's quadrature nodes for progress. The default suits the gap between the arms.
        family: "probit" or "poisson" names that likelihood. Under one, "auto" is probit for a yes-or-no outcome.
        common: True gives both arms one outcome equation and one error, and the treatment a coefficient in it.
        errors: "joint" is the likelihood, with jointly Student-t errors. "semiparametric" is the plain call's control
            functions, and "two-step" those of degree 1. "auto" is the first if an argument names it, else the second.
        degree: Of the control functions' polynomials in the selection error, 1 to 5. The default is 2.
        flexible: Whether the plain call allows for curves and interactions of the covariates, beyond the formulas.
        ties: For a discrete or piled outcome the t likelihood gives way to the plain call, unless this is "keep".
        encoding: A text file's encoding, such as "cp1252", if the detected one is wrong.
        weights: A column of sampling weights, on any scale. A row of weight zero is dropped.
        cluster: A column that names groups of rows whose errors may be correlated; "a:b" crosses two, and a list of
            two clusters both ways.
        strata: A column that names the strata within which the sample was drawn.
        robust: Whether a likelihood's draws are adjusted to the sandwich covariance. Weights or clusters imply it.
    """
    confounding, keep = check_flag("confounding", confounding), check_choice("ties", ties, ("auto", "keep")) == "keep"
    common, flexible = check_flag("common", common), check_flag("flexible", flexible)
    bracket = check_choice("incomplete", incomplete, ("progress", "bracket")) == "bracket"
    given = zip(Roles._fields, (complete, progress, id, mundlak), strict=True)
    roles = Roles(*(None if name is None else check_name(role, name) for role, name in given))
    nodes = None if nodes is None else check_count("nodes", nodes, 2, 1024)
    naming = {f'family="{family}"': family in ("probit", "poisson"), 'incomplete="bracket"': bracket}
    named = choose_estimator(errors, nu, degree, prior, naming | {'ties="keep"': keep, "nodes": nodes is not None})
    sampling = check_survey(weights, roles.mundlak if cluster is None else cluster, robust, strata)
    if roles.progress and (roles.complete or named.likelihood):
        raise InputError("Known progress needs no complete column and has no likelihood. Leave those out, or progress.")
    options: dict[str, Any] = {"outcome": outcome, "selection": selection, **named._asdict(), "flexible": flexible}
    options |= {**roles._asdict(), "base": base, "incomplete": incomplete, "confounding": confounding, "prior": prior}
    options |= {
        "nodes": nodes,
        "family": family,
        "common": common,
        "ties": ties,
        "encoding": encoding,
        **vars(sampling),
    }

    notes: list[str] = []
    source = read_table(data, encoding=encoding)
    formulas = parse_equations(outcome, selection)
    if base is not None:
        alternatives.refuse_unused(options, formulas)
    table, counts = read_rows(source, formulas, roles, sampling, notes)
    if roles.mundlak and not confounding:
        kept, counts = households.changers(table, counts, roles.mundlak, response(formulas[2], table).to_numpy(), notes)
        table = table[kept]
    if base is not None:
        return alternatives.build(source, table, counts, formulas, sampling, options, notes)
    treated, finished, shares = read_progress(table, formulas[2], roles, counts)
    survey, unfinished, name = sampling.read(table, notes), not finished.all(), formulas[0].response_name
    if common and formulas[0].text != formulas[1].text:
        raise InputError("With common=True both arms have one equation, so outcome must be one formula.")
    if common and unfinished and named.likelihood:
        raise InputError("An incomplete treatment's likelihood needs an equation for each arm. Leave common=True out.")
    if bracket and unfinished and not named.likelihood:
        raise InputError(
            f'A bracket needs the whole law of the errors. With errors="{errors}", use incomplete="progress".'
        )
    obstacle = _linear_only(prior, common, unfinished, keep and family == "auto")
    y, family, estimator = estimators.read_outcome(formulas[0], table, named, family, obstacle, notes)
    table, designs = read_designs(table, formulas, roles.mundlak, confounding, notes)
    info = Info(designs, "common" if common else "separate", y, treated, finished, progress=shares)
    if errors == "auto" and confounding and not named.likelihood:
        require_instrument(instrument_names(info.designs, table))

    findings = [*noted(notes), *check_survey_design(survey), *check_extremes(y, name, info.designs, table.index)]
    if named.likelihood and family == "linear":
        estimator, tied = checks.allow_for_ties(
            checks.ties_by_arm(y, treated, name), named, keep, bracket and unfinished
        )
        findings.append(tied)
    (z, basis), covariates = whiten(info.matrices[2]), info.covariates()
    if common and least_squares(covariates, 1.0 * treated)[1] < 1e-9 * len(y):
        raise InputError("The outcome formula's terms determine the treatment, so they leave it no effect.")
    design = survey if estimator.likelihood else robust_survey(survey)
    identified, found = checks.identification_findings(
        info.designs[2], z, basis, covariates, treated, confounding, design, estimator.likelihood
    )
    findings += [*_arm_findings(info, bracket), *found]
    del z, covariates

    options |= {**estimator._asdict(), "family": family}
    info = dataclasses.replace(info, identified=identified)
    return estimators.build(Sample("roy", options, source, table, counts, survey, info, findings), results.ROY, named)


def _linear_only(prior: object, common: bool, unfinished: bool, keep: bool) -> str:
    """The option in force that a probit or Poisson outcome cannot take, if any."""
    if not common and (isinstance(prior, str) or isinstance(prior, Mapping) and {"omega", "phi"} & set(prior)):
        return "A prior on omega or phi"
    return "An incomplete treatment" if unfinished else 'ties="keep"' * keep


def _arm_findings(info: Info, bracket: bool) -> Iterator[Finding]:
    for arm, design in enumerate(info.designs[:2] if info.form == "separate" else ()):
        yield from checks.one_arm_findings(
            design.matrix[info.treated == arm], design.names, ("untreated", "treated")[arm]
        )
    if not (share := np.mean(info.complete[info.treated])) and info.progress is None:
        message = "No treated unit is complete, so the size of the effect rests on the assumed progress of the others."
        yield Finding(
            checks.SELECTION, "warning", "No treatment is complete", "Compare other priors on progress", message
        )
    if bracket and share <= 0.9:
        message = (
            f"{1 - share:.0%} of the treated are incomplete, and the bracket likelihood rewards a wide gap between y0 "
            'and y1, so it overstates the effect. Use incomplete="progress" unless you are reproducing Miyawaki (2012).'
        )
        yield Finding(checks.SELECTION, "warning", "Brackets overstate the effect", "Leave incomplete out", message)


KIND = Kind(
    construct=roy,
    simulate=simulate_roy,
    effects=effects.effects,
    from_format1=from_format1,
    not_inherited=not_inherited,
)
