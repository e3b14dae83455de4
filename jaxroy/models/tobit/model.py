"""The Tobit model's constructor: from a table and formulas to checked arrays, a prior and named parameters."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.files.read import read_table
from jaxroy.data.formulas.design import Design, build_design, independent_columns, numeric_response, require_terms
from jaxroy.data.formulas.formula import Equation, parse
from jaxroy.data.options import check_name
from jaxroy.data.outcomes import log_unit
from jaxroy.data.panel import Coding, code, unit_values
from jaxroy.data.survey import check_survey
from jaxroy.data.table import complete_rows, select_columns
from jaxroy.models.density import Density
from jaxroy.models.findings import Finding, announce, noted
from jaxroy.models.parts.data_checks import check_extremes, check_survey_design
from jaxroy.models.parts.linear import spans_constant, whiten
from jaxroy.models.parts.participation.two_part import check_enough_rows
from jaxroy.models.parts.weights import weighted_sd
from jaxroy.models.spec import Family, Kind, Model, Results
from jaxroy.models.tobit import (
    censoring,
    checks,
    coordinates,
    effects,
    estimates,
    figures,
    predict,
    samplers,
    simulate,
    tuned,
)
from jaxroy.models.tobit import prior as priors
from jaxroy.models.tobit.equations import log_prior
from jaxroy.models.tobit.format1 import from_format1
from jaxroy.models.tobit.limits import Limits, check_limits
from jaxroy.models.tobit.padding import pad
from jaxroy.models.tobit.parameters import ABSENT, Data, Estimates, Info, Observations, TobitModel, lay_out
from jaxroy.numerics.arrays import Array
from jaxroy.runtime.threads import serial_blas

_DIMENSIONS = {"beta": "term", "beta_aux": "auxiliary_term", "delta": "frontier_term"}


@serial_blas()
def tobit(
    data: Any,
    outcome: str,
    *,
    auxiliary: str | None = None,
    threshold: float | str = 0,
    lower: float | str | None = None,
    upper: float | str | None = None,
    unit: str | None = None,
    frontier: str | None = None,
    prior: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    robust: bool | None = None,
) -> TobitModel:
    """A censored regression, from the ordinary Tobit to the distance-to-market model of Holloway, Ehui and Teklu.
    One equation decides both whether and how much. For a corner at zero, as in sales or hours, use the hurdle model.

    Args:
        data: A pandas or Polars data frame, or a file's path.
        outcome: The censored outcome's formula, such as "sales ~ cows + distance".
        auxiliary: The formula of a second outcome that is always seen, and whose error is correlated with the first.
        threshold: The value below which the outcome is censored, or "estimate". Censored rows record 0, or a known
            threshold itself.
        lower: A number or a column, in place of threshold. A row at or below it is censored there, as by Stata's ll().
        upper: Likewise, as by Stata's ul(). Given alone, it brings no lower limit. Infinite or empty means none.
        unit: A column that names the units. Each gets a normal random effect: in the auxiliary equation if there is
            one, and otherwise in the outcome's.
        frontier: A formula of unit covariates, such as "~ 0 + region". The auxiliary equation's unit effects are then
            never positive: a normal with this mean, truncated at zero.
        prior: A table with any of beta, sigma, threshold, beta_aux, delta and omega.
        encoding: The encoding of a text file, such as "cp1252". By default it is detected.
        weights: A column of sampling weights, on any scale, and constant within any unit. A zero drops the row.
        cluster: A column that names groups of rows whose errors may be correlated. Any unit must lie in one.
        strata: A column that names the strata of the sampling design.
        robust: The draws are adjusted to the sandwich covariance, unless this is false: then they are the exact
            posterior's.
    """
    known = (limits := check_limits(threshold, lower, upper)).threshold
    unit = None if unit is None else check_name("unit", unit)
    sampling = check_survey(weights, cluster, True if robust is None else robust, strata)
    options: dict[str, Any] = {"outcome": outcome, "auxiliary": auxiliary}
    options |= {"threshold": "estimate" if known is None else known, "lower": limits.lower, "upper": limits.upper}
    options |= {"unit": unit, "frontier": frontier, "prior": prior, "encoding": encoding} | vars(sampling)
    equations = _equations(outcome, auxiliary, unit, frontier)
    names = ["beta", "sigma", *["threshold"] * (known is None)]
    names += ["beta_aux", "sigma_aux", "rho"] * (auxiliary is not None) + ["delta"] * (frontier is not None)
    names += ["omega"] * (unit is not None)
    spec = priors.read(prior, names)

    notes: list[str] = []
    findings: list[Finding] = []
    source = read_table(data, encoding=encoding)
    needed = [*(name for equation in equations.values() for name in equation.columns), *([unit] if unit else [])]
    optional = [name for name in (*sampling.columns, *limits.columns) if name not in needed]  # their gaps drop no row
    table, counts = complete_rows(select_columns(source, needed + optional), notes, optional)
    table, counts = sampling.drop_weightless(table, counts, notes)
    survey = sampling.read(table, notes)
    info, rows, r = _arrays(equations, table, limits, unit, survey.weights, notes, findings)
    observed = survey if unit is None else survey.by_unit(info.units, table.index)
    findings = [*noted(notes), *findings, *check_survey_design(observed, "row" if unit is None else "unit")]
    smallest = float(next(iter(info.responses.values()))[~rows.below].min())
    ends = priors.threshold_range(spec.get("threshold"), smallest) if known is None else (known, known)
    ceiling = ((min(ends[1], smallest) if known is None else known) - info.centres[0]) / info.scales[0]
    start, rate = estimates.estimate(rows, r, ceiling, survey.weights)
    inner_prior, record = priors.build_prior(spec, info, start, ends)
    if known is None:
        rate = max(0.9 * rate, 0.01 / (ceiling - inner_prior.lower))
    guides = Estimates(start.beta, ceiling, np.float64(rate), start.omega)
    masks: dict[str, Array] = {name: np.ones(len(design.names), bool) for name, design in info.designs.items()}
    layout, units = lay_out(rows, observed.weights, r)
    inner = Data(rows, observed.weights, layout, units, masks, inner_prior, guides, np.log(info.scales), known is None)

    announce(findings)
    return Model(
        kind="tobit",
        options=options,
        table=table,
        rows=counts,
        data=inner,
        info=dataclasses.replace(info, start=start),
        prior=record,
        dims={name: (_DIMENSIONS[name],) if name in _DIMENSIONS else () for name in names},
        coords={_DIMENSIONS[name]: design.names for name, design in info.designs.items()},
        findings=tuple(findings),
        measure=f"probabilities for {layout.censored} censored rows",
        source=source,
        family=FAMILY,
        results=RESULTS,
        survey=survey,
    )


def _observations(model: TobitModel) -> pd.Index:
    """The likelihood's independent terms: the units if they have effects, and otherwise the rows."""
    units = model.info.units
    return model.table.index if units is None else units.values.rename(model.options["unit"])


def _clusters(model: TobitModel) -> np.ndarray | None:
    units = model.info.units
    return (model.survey if units is None else model.survey.by_unit(units, model.table.index)).clusters


def _log_unit(model: TobitModel) -> float:
    return log_unit(model.info.designs["beta"].equation, model.table, next(iter(model.info.responses.values())))


def _equations(outcome: str, auxiliary: str | None, unit: str | None, frontier: str | None) -> dict[str, Equation]:
    equations = {"beta": parse("outcome", outcome)}
    if auxiliary is not None:
        equations["beta_aux"] = parse("auxiliary", auxiliary)
        name = equations["beta"].response_name
        if name == equations["beta_aux"].response_name or name in equations["beta_aux"].term_columns:
            raise InputError(f"Leave the censored outcome {name} out of the auxiliary formula.")
    if frontier is not None:
        if unit is None or auxiliary is None:
            raise InputError(
                "frontier describes the unit effects of the auxiliary equation, so it needs "
                f"{'unit, the column that names the units' if unit is None else 'an auxiliary formula'}."
            )
        equations["delta"] = parse("frontier", frontier, response=False)
    return equations


def _arrays(
    equations: dict[str, Equation],
    table: pd.DataFrame,
    limits: Limits,
    unit: str | None,
    weights: np.ndarray,
    notes: list[str],
    findings: list[Finding],
) -> tuple[Info, Observations, Array]:
    """The standardised rows, and the frontier's design by unit."""
    name, y = equations["beta"].response_name, numeric_response(equations["beta"], table)
    ends = limits.by_row(table)
    y, below, above, floor, found = censoring.find_censored(y, limits, ends, name, table.index)
    findings += [*limits.check_gaps(table), *found]
    censored = below | above
    designs = {key: build_design(equation, table, notes) for key, equation in equations.items()}
    require_terms(designs.values())
    findings += check_extremes(y, name, designs.values(), table.index)
    findings += check_enough_rows(designs["beta"], ~censored, "uncensored row")
    units = ABSENT if unit is None else _units(table[unit], findings)

    responses, bases = {name: y}, {}
    bounded = np.where(below, (limits.threshold or 0.0) + ends[:, 0], y)
    centre, scale = _standard(designs["beta"], *estimates.latent_moments(bounded, below, above, weights))
    x, bases["beta"] = whiten(designs["beta"].matrix, centre, scale)
    inner = (ends - [0.0, centre]) / scale
    rows = Observations(
        np.where(below, inner[:, 0], (y - centre) / scale),
        censored,
        x,
        unit=units.codes if units else ABSENT,
        limits=inner if limits.given else ABSENT,
        above=ABSENT if limits.upper is None else above,
    )
    if not (below.any() and above.any() and np.ptp(y[~censored]) == 0):  # then the censored rows hold sigma up
        _check_noise(x[~censored], rows.y[~censored], equations["beta"])
    standards, r = [(centre, scale)], ABSENT
    if "beta_aux" in designs:
        other = equations["beta_aux"].response_name
        w = responses[other] = numeric_response(equations["beta_aux"], table)
        findings += [*check_extremes(w, other, [], table.index), *censoring.check_auxiliary_ties(w, other)]
        centre, scale = _standard(designs["beta_aux"], np.average(w, weights=weights), weighted_sd(w, weights))
        f, bases["beta_aux"] = whiten(designs["beta_aux"].matrix, centre, scale)
        rows = rows._replace(w=(w - centre) / scale, f=f)
        standards.append((centre, scale))
        _check_noise(f, rows.w, equations["beta_aux"])
        _check_noise_within_units(rows, other)
    if units is not None and "delta" in designs:
        terms = zip(designs["delta"].matrix.T, designs["delta"].names, strict=True)
        by_unit = [unit_values(column, f"The frontier term {term}", units, table.index) for column, term in terms]
        r, bases["delta"] = whiten(np.column_stack(by_unit), 0.0, scale)
    centres, scales = np.array(standards).T
    return Info(designs, bases, responses, centres, scales, floor, limits, ends, units), rows, r


def _standard(design: Design, mean: float, sd: float) -> tuple[float, float]:
    """An outcome's centre and scale. Without a constant it cannot be centred, so the scale covers its level too."""
    return (mean, sd) if spans_constant(design.matrix) else (0.0, float(np.hypot(mean, sd)))


def _units(column: pd.Series, findings: list[Finding]) -> Coding:
    units = code(column)
    if len(units.labels) < 2:
        raise InputError(f"The unit column {column.name} has only one value. Unit effects need several units.")
    if len(units.labels) == len(column):
        result = f"No value of {column.name} has more than one row"
        message = f"{result}, so only the prior and the assumed shapes separate the unit effects from the errors."
        findings.append(Finding("Unit effects", "warning", result, "Leave unit out", message))
    else:
        findings.append(Finding("Unit effects", "passed", "Units have several rows, which tells them from the errors"))
    return units


def _check_noise(design: Array, outcome: Array, equation: Equation) -> None:
    """With no more rows than terms a perfect fit is no surprise, and the prior has to serve."""
    kept = independent_columns(np.column_stack([design, outcome]))
    if len(kept) < len(outcome) and design.shape[1] not in kept:
        raise InputError(
            f"The {equation.role} formula fits {equation.response_name} exactly wherever it is seen, which leaves it "
            "no error. Remove the term that it was computed from."
        )


def _check_noise_within_units(rows: Observations, name: str) -> None:
    within = None if rows.unit is None else estimates.within_sd(rows.f, rows.w, rows.unit)
    if within is not None and within < 1e-9:
        raise InputError(
            f"The auxiliary outcome {name} does not vary within units, given its terms, so the unit effects would "
            "fit it exactly. Leave unit out."
        )


FAMILY = Family(
    density=Density(coordinates.unpack, coordinates.log_jacobian, log_prior, tuned.terms, tuned.log_likelihood),
    constrain=coordinates.constrain,
    unconstrain=coordinates.unconstrain,
    problem=samplers.problem,
    pad=pad,
    observations=_observations,
    clusters=_clusters,
    gibbs=samplers.gibbs,
    draw_prior=predict.draw_prior,
    keeps_as_sampled=("threshold",),
    fewer_assumptions="Transform the outcome; or for a corner at zero, use jr.hurdle",
)
RESULTS = Results(
    headline=effects.headline,
    effects=effects.effects,
    log_unit=_log_unit,
    predict=predict.predict,
    observed=predict.observed,
    replicate=predict.replicate,
    figures=figures.FIGURES,
    describe=figures.describe,
    facts=figures.facts,
    checks=(checks.check_one_decision, checks.check_correlation, checks.check_frontier),
)
KIND = Kind(
    construct=tobit,
    simulate=simulate.simulate,
    effects=effects.effects,
    from_format1=from_format1,
)
