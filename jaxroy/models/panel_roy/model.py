"""The panel model's constructor: from a long table and formulas to checked arrays, a prior and named parameters."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.data.binary import as_binary
from jaxroy.data.errors import InputError, listing, shown
from jaxroy.data.files.read import read_table
from jaxroy.data.formulas.design import Design, build_design, numeric_response, require_terms, response
from jaxroy.data.formulas.formula import Equation, parse
from jaxroy.data.options import check_choice, check_count, check_name, check_nu
from jaxroy.data.panel import Coding, carry_baseline, code_panel, unit_values
from jaxroy.data.survey import Survey, check_survey
from jaxroy.data.table import RowCount, complete_rows, select_columns
from jaxroy.models.density import Density
from jaxroy.models.findings import announce, noted, warnings_of
from jaxroy.models.panel_roy import coordinates, effects, equations, figures, predict, samplers, simulate, tuned
from jaxroy.models.panel_roy.estimates import by_least_squares
from jaxroy.models.panel_roy.padding import pad
from jaxroy.models.panel_roy.parameters import Data, Estimates, Info, PanelModel, Units
from jaxroy.models.panel_roy.prior import build_prior
from jaxroy.models.panel_roy.ties import frozen_period, within_units
from jaxroy.models.parts import selection_checks as checks
from jaxroy.models.parts.data_checks import check_extremes, check_survey_design
from jaxroy.models.parts.errors import choose_errors
from jaxroy.models.parts.estimator_choice import Estimator, choose_estimator
from jaxroy.models.parts.first_stage import choice_facts
from jaxroy.models.parts.instrument import against_instrument
from jaxroy.models.parts.linear import Basis, spans_constant, whiten
from jaxroy.models.parts.selection import outcome_log_unit, parse_equations
from jaxroy.models.spec import Draws, Family, Kind, Model, Results, old

_MOST_CELLS = 5e8  # units times periods times columns
_MOST_PERIODS = 1000
_MOST_FREE_PERIODS = 100
_MOST_EFFECTS = 12
_MOST_NODES = 1024
_SPLIT = "the data fix what rho and rho_level do together, as the effects need; their split rests largely on the prior"


def panel_roy(
    data: Any,
    outcome: str | Sequence[str],
    selection: str,
    *,
    unit: str,
    time: str,
    random: str | Sequence[str] | None = "1",
    covariance: str = "unrestricted",
    nu: float | str = "estimate",
    confounding: bool | str = True,
    prior: str | Mapping[str, Any] | None = None,
    nodes: int | None = None,
    errors: str = "joint",
    ties: str = "auto",
    encoding: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    robust: bool | None = None,
) -> PanelModel:
    """The panel Roy model: a treatment taken once at baseline, and outcomes in the periods that follow.

    Args:
        data: A pandas or Polars data frame, or a file's path, with a row for each unit and period that is observed.
        outcome: A formula such as "y ~ x", or a pair of them: untreated, then treated.
        selection: The treatment's formula. Its columns must be constant within a unit, or recorded in one row of it.
        unit: The column that names the units.
        time: The column that names the periods.
        random: The terms with a random effect for each unit, such as "1 + x"; "0" for none. Fewer than the periods.
        covariance: "unrestricted" gives each arm a scale and a correlation in each period; "restricted" one of each.
        nu: The errors' degrees of freedom: "estimate", a number above 1, or inf for normal errors.
        confounding: What may be correlated with the selection error. True: each period's error. "level": the unit's
            random intercept. "both": both of those. False: nothing.
        prior: "chib_jacobi", "chib_jacobi_earnings", or a table with any of beta, log_sigma, rho and rho_level (or
            beta0, beta1 and so on, for one arm), gamma, D and nu.
        nodes: Quadrature nodes for a unit's mixing weight under t errors. The default suits the panel.
        errors: "joint" is the paper's law. "two-step" is Heckman's control function, which assumes only the means.
        ties: For a yes-or-no, counted or piled outcome, "auto" takes the two-step model; "keep" fits what was asked.
        encoding: A text file's encoding, such as "cp1252", if the detected one is wrong.
        weights: A column of sampling weights, on any scale, and constant within a unit. A zero drops the row.
        cluster: A column that names groups of units whose errors may be correlated.
        robust: Whether the draws are adjusted to the sandwich covariance. Weights or clusters imply it.
    """
    confounding, keep = _check_confounding(confounding), check_choice("ties", ties, ("auto", "keep")) == "keep"
    errors = choose_estimator(errors, nu, None, None, {}).errors
    restricted = check_choice("covariance", covariance, ("unrestricted", "restricted")) == "restricted"
    unit, time = check_name("unit", unit), check_name("time", time)
    nodes = None if nodes is None else check_count("nodes", nodes, 3, _MOST_NODES)
    sampling = check_survey(weights, cluster, robust)

    notes: list[str] = []
    source = read_table(data, encoding=encoding)
    formulas = (*parse_equations(outcome, selection), _random_terms(random))
    needed = [unit, time, *(name for formula in formulas for name in formula.columns)]
    optional = [name for name in sampling.columns if name not in needed]  # their gaps are refused, not dropped
    table = carry_baseline(select_columns(source, needed + optional), unit, [*formulas[2].columns, *optional], notes)
    table, counts = sampling.drop_weightless(*complete_rows(table, notes, optional), notes)
    survey, (who, when) = sampling.read(table, notes), code_panel(table, unit, time, notes)
    by_unit = survey.by_unit(who, table.index)
    notes += list(warnings_of(check_survey_design(by_unit, "unit")))
    info, units = _arrays(formulas, table, counts, who, when, by_unit.weights, restricted, notes)

    name, cells = formulas[0].response_name, np.where(units.seen, units.y, np.nan)
    arms = [cells[units.treated == arm] for arm in (0, 1)]
    if errors == "joint":
        by_row = checks.ties_by_arm(info.y, np.asarray(units.treated)[info.units.codes], name)
        estimator, tied = checks.allow_for_ties(within_units(by_row, arms, name), Estimator(errors, nu, None), keep)
        errors, notes = errors if estimator.likelihood else "two-step", [*notes, *warnings_of([tied])]
    if not restricted and (clause := frozen_period(arms, name, info.periods.labels)):
        restricted = not keep
        notes.append(f'{clause}. {"The model has" if restricted else "Use"} covariance="restricted" instead.')
    info = _check_design(info, units, bool(confounding), restricted, by_unit, notes)

    two_step = errors == "two-step"
    laws, nu_prior, record = build_prior(prior, info, units, by_unit.weights, restricted, two_step, confounding)
    inner = Data(
        units=units,
        weights=by_unit.weights,
        errors=choose_errors(math.inf if two_step else nu, nu_prior),
        prior=laws,
        log_scale=np.log(np.float64(info.scale)),
        confounding=confounding in (True, "both"),
        level=_level(info) if isinstance(confounding, str) else None,  # type: ignore[arg-type]
        restricted=restricted,
        two_step=two_step,
        balanced=bool(units.seen.all()),
        nodes=1 if two_step else _nodes(nodes, check_nu(nu), units, info.estimates),
    )

    options: dict[str, Any] = {"outcome": outcome, "selection": selection, "unit": unit, "time": time, "random": random}
    options |= {"covariance": "restricted" if restricted else "unrestricted", "nu": nu, "confounding": confounding}
    options |= {"prior": prior, "nodes": nodes, "errors": errors, "ties": ties, "encoding": encoding}
    unused = {"rho0": not inner.confounding, "rho1": not inner.confounding, "nu": not inner.errors.size}
    dims, coords = _dimensions(inner, info)
    announce(notes)
    return Model(
        kind="panel_roy",
        family=FAMILY,
        results=RESULTS,
        options=options | vars(sampling),
        table=table,
        rows=counts,
        data=inner,
        info=info,
        prior={key: value for key, value in record.items() if not unused.get(key)},
        dims=dims,
        coords=coords,
        findings=tuple(noted(notes)),
        notes={name: _SPLIT for name in dims if name.startswith("rho") and confounding == "both"},
        measure="two-step quasi-likelihood" if two_step else "density",
        source=source,
        survey=survey,
    )


def _check_confounding(value: object) -> bool | str:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not isinstance(value, str) or value not in ("level", "both"):
        raise InputError(f'confounding must be true, false, "level" or "both", not {shown(value)}.')
    return value


def _level(info: Info) -> np.ndarray:
    """The combination of the samplers' random effects that is the random intercept, in SDs of the outcome."""
    if not info.has_level:
        raise InputError('Selection on the level needs a random intercept. Give random="1", or terms such as "1 + x".')
    return info.bases[3].matrix[0] / info.scale


def _clusters(model: PanelModel) -> np.ndarray | None:
    return model.survey.by_unit(model.info.units, model.table.index).clusters


def _dimensions(data: Data, info: Info) -> tuple[dict[str, tuple[str, ...]], dict[str, tuple[str, ...]]]:
    """Each parameter's dimensions, and each dimension's labels."""
    dims: dict[str, tuple[str, ...]] = {"beta0": ("term0",), "beta1": ("term1",), "gamma": ("selection_term",)}
    coords = {term: design.names for (term,), design in zip(dims.values(), info.designs, strict=False)}
    for name in ("sigma0", "sigma1", *("rho0", "rho1") * data.confounding):
        dims[name] = () if data.restricted else ("time",)
    if data.level is not None:
        dims |= {"rho_level0": (), "rho_level1": ()}
    if not data.restricted:
        coords["time"] = info.periods.labels
    if data.effects:
        dims["D"] = "random_term", "random_term2"
        coords |= dict.fromkeys(dims["D"], info.designs[3].names)
    return dims | ({"nu": ()} if data.errors.size else {}), coords


def _random_terms(random: object) -> Equation:
    if random is None or (isinstance(random, list | tuple) and all(isinstance(term, str) for term in random)):
        random = " + ".join(["0", *(random or ())])
    if not isinstance(random, str) or "|" in random:
        raise InputError(f'random must list terms, as "1" or "1 + x" do, or be "0" for none; not {random!r}.')
    return parse("random", random if "~" in random else f"~ {random.strip() or 0}", response=False)


def _arrays(
    formulas: Sequence[Equation],
    table: pd.DataFrame,
    counts: RowCount,
    who: Coding,
    when: Coding,
    weights: np.ndarray,
    restricted: bool,
    notes: list[str],
) -> tuple[Info, Units]:
    treated = unit_values(as_binary(response(formulas[2], table)), formulas[2].response_name, who, table.index)
    checks.check_arms(treated, formulas[2].response_name, "unit", counts)
    for name in formulas[2].term_columns:
        unit_values(pd.factorize(table[name])[0], f"The selection covariate {name}", who, table.index)
    y = numeric_response(formulas[0], table)
    first = build_design(formulas[0], table, notes)
    second = first if formulas[0] is formulas[1] else build_design(formulas[1], table, notes)
    baseline = table.iloc[np.unique(who.codes, return_index=True)[1]]
    designs = first, second, build_design(formulas[2], baseline, notes), _random_design(formulas[3], table, notes)
    _check_shape(designs, counts, who, when, restricted)
    notes += list(warnings_of(check_extremes(y, formulas[0].response_name, designs, table.index)))
    notes += list(
        warnings_of(check_extremes(treated.astype(float), formulas[2].response_name, designs[2:3], baseline.index))
    )

    order = np.lexsort((when.codes, who.codes))  # so that the order of the rows changes no digit
    centre = float(y[order].mean()) if spans_constant(first.matrix) and spans_constant(second.matrix) else 0.0
    scale = float(y[order].std())

    def spread(values: np.ndarray) -> np.ndarray:
        cells = np.zeros((len(who.labels), len(when.labels), *values.shape[1:]), values.dtype)
        cells[who.codes[order], when.codes[order]] = values
        return cells

    def columns(design: Design, centre: float) -> tuple[np.ndarray, Basis]:
        if not design.names:
            return spread(design.matrix), Basis(np.zeros(0), np.eye(0), np.eye(0))
        matrix, basis = whiten(design.matrix[order], centre, scale)
        return spread(matrix), basis

    x0, basis0 = columns(first, centre)
    x1, basis1 = (x0, basis0) if second is first else columns(second, centre)
    (w, random_basis), (z, basis) = columns(designs[3], 0.0), whiten(designs[2].matrix)
    units = Units(spread((y[order] - centre) / scale), spread(np.ones(len(y), bool)), x0, x1, w, z, treated)
    known = by_least_squares(units, weights)
    return Info(designs, (basis0, basis1, basis, random_basis), y, scale, who, when, known), units


def _random_design(equation: Equation, table: pd.DataFrame, notes: list[str]) -> Design:
    if len(equation.terms):
        return build_design(equation, table, notes)
    return Design(equation, np.zeros((len(table), 0)), (), None, np.arange(0))


def _check_shape(designs: Sequence[Design], counts: RowCount, who: Coding, when: Coding, restricted: bool) -> None:
    require_terms(designs[:3])
    periods, longest, terms = len(when.labels), np.bincount(who.codes).max(), designs[3].names
    cells = len(who.labels) * periods * sum(len(design.names) for design in designs)
    if periods > (_MOST_PERIODS if restricted else _MOST_FREE_PERIODS) or cells > _MOST_CELLS:
        raise InputError(
            f"{len(who.labels):,} units by {periods:,} periods is too large: the most is {_MOST_FREE_PERIODS} periods "
            f'({_MOST_PERIODS:,} with covariance="restricted"), and {_MOST_CELLS:.0e} units times periods times terms. '
            "Check that time counts the periods since baseline."
        )
    if len(terms) >= longest or len(terms) > _MOST_EFFECTS:
        lost = counts.reasons and f" Rows were dropped for missing values of {listing(list(counts.reasons))}."
        raise InputError(
            f"random has {len(terms)} terms ({listing(terms)}), and no unit has more than {longest} periods. There "
            f'must be fewer random effects than periods, and at most {_MOST_EFFECTS}: drop some, or write random="0".'
            + (lost or "")
        )


def _check_design(
    info: Info, units: Units, confounding: bool, restricted: bool, survey: Survey, notes: list[str]
) -> Info:
    """Add the design's warnings to `notes`, and to `info` what its instrument identifies."""
    for arm, design in enumerate(info.designs[:2]):
        own = units.treated == arm
        notes += warnings_of(
            checks.one_arm_findings(design.matrix[own[info.units.codes]], design.names, ("untreated", "treated")[arm])
        )
        empty = [label for label, seen in zip(info.periods.labels, units.seen[own].T, strict=True) if not seen.any()]
        if empty:
            rests = "" if restricted else " Its scale and correlation there rest on the prior."
            notes.append(
                f"No {('untreated', 'treated')[arm]} unit is seen in {listing(empty)}, so that arm's outcome there "
                f"is extrapolated.{rests}"
            )
    z, treated = np.asarray(units.z), np.asarray(units.treated)
    identified, warnings = checks.identification_findings(
        info.designs[2], z, info.bases[2], _mean_covariates(units), treated, confounding, survey
    )
    notes += warnings_of(warnings)
    return dataclasses.replace(info, identified=identified)


def _mean_covariates(units: Units) -> np.ndarray:
    """A selection term is no instrument if the outcome has it, so the two are compared by the units' means."""
    return np.concatenate([units.x0, units.x1], axis=2).sum(axis=1) / units.seen.sum(axis=1)[:, None]


def _facts(model: PanelModel, draws: Draws) -> dict[str, str]:
    units, survey = model.data.units, model.survey.by_unit(model.info.units, model.table.index)
    found = choice_facts(units.z, _mean_covariates(units), units.treated, survey, "units")
    return found | {"Periods": f"{model.data.periods:,}"}


def _nodes(asked: int | None, nu: float | None, units: Units, known: Estimates) -> int:
    """More nodes where the integrand is more skewed, and the trapezoid rule where it may have a second peak."""
    if nu == math.inf or not units.w.shape[2]:
        return 1
    if asked is not None:
        return asked
    df = (5 if nu is None else nu) + max(units.seen.sum(axis=1).min() - units.w.shape[2], 0)
    return (
        samplers.WIDE_NODES if known.farthest > 6 else 6 if df >= 10 and nu else 8 if df >= 7 else 12 if df >= 4 else 16
    )


FAMILY = Family(
    density=Density(
        coordinates.unpack, coordinates.log_jacobian, equations.log_prior, tuned.terms, tuned.log_likelihood
    ),
    constrain=coordinates.constrain,
    unconstrain=coordinates.unconstrain,
    problem=samplers.problem,
    pad=pad,
    observations=predict.observations,
    clusters=_clusters,
    gibbs=samplers.gibbs,
    draw_prior=predict.draw_prior,
    evidence={"chib": samplers.chib_evidence},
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
    facts=_facts,
    checks=(
        old(samplers.check),
        partial(against_instrument, predict.expected_outcomes),
    ),
)
KIND = Kind(
    construct=panel_roy,
    simulate=simulate.simulate,
    effects=effects.effects,
)
