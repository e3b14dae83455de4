"""From a checked panel to the arrays of compiled code, with the record that leads back to the user's units."""

import math

import numpy as np

from jaxroy.data.columns import is_single
from jaxroy.data.errors import InputError
from jaxroy.data.formulas.design import build_design
from jaxroy.data.survey import Survey
from jaxroy.models.findings import Finding, noted
from jaxroy.models.parts.data_checks import check_extremes
from jaxroy.models.parts.errors import choose_errors
from jaxroy.models.parts.linear import whiten
from jaxroy.models.parts.priors import Record
from jaxroy.models.twfe.design import checks
from jaxroy.models.twfe.design.events import Events
from jaxroy.models.twfe.design.levels import read_terms
from jaxroy.models.twfe.design.panel import Sample
from jaxroy.models.twfe.design.request import Request
from jaxroy.models.twfe.hierarchical import absorbed, grid
from jaxroy.models.twfe.hierarchical.allowed_errors import Errors
from jaxroy.models.twfe.hierarchical.levels import free_levels
from jaxroy.models.twfe.hierarchical.parameters import Data, HierarchicalInfo
from jaxroy.models.twfe.hierarchical.prior import AKIYA, Scales, Terms, build_prior
from jaxroy.models.twfe.hierarchical.within import fit_within
from jaxroy.models.twfe.results.info import Estimator

_MOST_NUMBERS = 200_000_000
_SINGLE = 2.0**-23  # twice the most that single precision is off by


def standardise(
    sample: Sample,
    request: Request,
    y: np.ndarray,
    events: Events,
    survey: Survey,
    allowed: Errors,
    estimator: Estimator,
    findings: list[Finding],
) -> tuple[Data, HierarchicalInfo, Record]:
    """With the prior's record."""
    table, panel, equation, notes = sample.table, sample.panel, request.equation, list[str]()
    design = build_design(equation, table, notes)
    if math.prod(panel.shape) * len(design.names) > _MOST_NUMBERS:
        raise InputError(
            f"{len(design.names):,} design columns are too many for a panel of this size. Leave the unit and the time "
            "out of the formula: their effects are always included."
        )
    findings += noted(notes) + check_extremes(y, equation.response_name, [design], table.index)
    seen, values, x = panel.on_grid(np.ones(len(y))), panel.on_grid(y), panel.on_grid(design.matrix)
    present, x_mean = seen > 0, x.sum(axis=(1, 2)) / len(y)
    x = (x - x_mean[:, None, None]) * seen * (np.ptp(design.matrix, axis=0) > 0)[:, None, None]
    unit_means = values.sum(axis=0) / seen.sum(axis=0)
    period_means = ((values - unit_means) * seen).sum(axis=1) / seen.sum(axis=1)
    demeaned = (values - unit_means - period_means[:, None]) * seen
    scales = Scales(float(values[present].mean()), float(values[present].std()), float(demeaned[present].std()))

    joint, trends, static = request.options["fixed_effects"] == "joint", request.trends, not events.labels
    basis, free = panel.unit_basis(joint + trends), (1, len(seen) - trends) if joint else (0, 0)
    levels = None
    if request.absorb:
        levels = free_levels(read_terms(request.absorb, table, panel, request.time), panel, basis, findings)
    levels, free = (levels, (0, 0)) if levels and levels.labels else (None, free)
    standard = ((values - scales.mean) * seen if joint else demeaned) / scales.sd
    rounding = np.array([_SINGLE * np.linalg.norm(column) * is_single(column) for column in design.matrix.T])
    within = fit_within(standard, x, rounding, panel, basis, slice(*free), events, levels.effects if levels else None)
    findings += checks.check_identified(within.identified, events, request)
    checks.refuse_exact_fit(within.df, within.residuals)
    names = tuple(design.names[column] for column in within.kept)
    findings += checks.spanned_terms(design.names, names)
    x, x_basis = x[within.kept], None
    if names:
        columns, x_basis = whiten(x[:, present].T, 0.0, scales.sd)
        x[:, present] = columns.T

    lead = np.zeros(1, dtype=bool) if static else events.lead
    terms = Terms(free[1] - free[0], names, x_basis, lead, static, len(basis), int(panel.steps[-1]), bool(levels))
    built = build_prior(request.options["prior"], terms, scales, {} if joint else AKIYA)
    unpooled = terms.periods + len(names)
    pools = np.pad(np.array(list(built.pools.values()), dtype=float).reshape(-1, len(lead)), ((0, 0), (unpooled, 0)))
    trusted = within.identified * bool(built.pools) / ((within.residuals**2).sum() / within.df)
    offsets = (0 * period_means, 0 * unit_means + built.centre) if joint else (period_means, unit_means)
    lags = grid.link_rows(seen, panel.steps) if allowed.serial else None
    rows, weights = np.stack([panel.periods.codes, panel.units.codes]).astype(np.int32), survey.weights
    further, kinds = (None, events)
    if levels:
        further, kinds = absorbed.lay_out(levels, panel, events, built.record["lambda"]["sd"] / scales.sd)
    data = Data(
        y=(values - offsets[0][:, None] - offsets[1]) * seen / scales.sd,
        x=np.concatenate([x, panel.on_grid(panel.adoption.treated)[None]]) if static else x,
        basis=basis,
        rows=rows,
        weights=weights,
        counts=grid.count_rows(rows, weights, seen.shape, lags, allowed.unit_scales, built.prior.scale_df),
        lags=lags,
        cohorts=grid.group_units(kinds.cohort, kinds.slot),
        pools=pools,
        errors=choose_errors("estimate" if allowed.nu is None else allowed.nu, built.nu, above=0.0),
        prior=built.prior,
        guess=np.pad(within.effect * (trusted > 0), (unpooled, 0)),
        information=np.pad(within.information * trusted, (unpooled, 0)),
        log_scale=np.log(np.float64(scales.sd)),
        free=free,
        effects=len(events.labels),
        unit_scales=allowed.unit_scales,
        absorbed=further,
    )
    info = HierarchicalInfo(
        estimator=estimator._replace(pooled=estimator.pooled and bool(built.pools)),
        panel=panel,
        events=events,
        design=design,
        y=y,
        null=within.null,
        covariates=names,
        terms=levels.terms if levels else (),
        positions=sample.positions,
        later=sample.later_adopters,
        x_mean=x_mean,
        basis=x_basis,
        within=within,
        pools=tuple(built.pools),
        offsets=offsets,
        centre=built.centre,
        scale=scales.sd,
        levels=levels,
    )
    unused = {"sigma_unit": not data.unit_scales, "ar": not lags, "nu": not data.errors.size}
    return data, info, {key: value for key, value in built.record.items() if not unused.get(key)}
