"""From a checked panel to the arrays of compiled code, with the record that leads back to the user's units."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.columns import is_single
from jaxroy.data.errors import InputError, listing
from jaxroy.data.formulas.design import build_design, numeric_response
from jaxroy.data.formulas.formula import Equation
from jaxroy.data.survey import Survey
from jaxroy.models.findings import warnings_of
from jaxroy.models.parts.data_checks import check_extremes
from jaxroy.models.parts.errors import choose_errors
from jaxroy.models.parts.linear import whiten
from jaxroy.models.parts.priors import Record
from jaxroy.models.twfe import absorbed, cautions, grid, ties
from jaxroy.models.twfe.events import Events
from jaxroy.models.twfe.levels import read_levels
from jaxroy.models.twfe.parameters import Data, Info
from jaxroy.models.twfe.prior import AKIYA, Scales, Terms, build_prior
from jaxroy.models.twfe.rows import Panel
from jaxroy.models.twfe.within import fit_within

_MOST_NUMBERS = 200_000_000
_SINGLE = 2.0**-23  # twice the most that single precision is off by


class Settings(NamedTuple):
    serial: bool
    unit_scales: bool
    nu: float | None  # None to estimate it
    keep_ties: bool
    trends: bool
    demeaned: bool
    prior: object
    means_only: bool = False  # whether normal errors stand in for those of a tied or weighted outcome
    absorb: tuple[tuple[str, ...], ...] = ()  # further fixed effects, each as the columns that it crosses
    time: str = ""  # the periods' column, for those


def build_arrays(
    equation: Equation,
    table: pd.DataFrame,
    panel: Panel,
    events: Events,
    survey: Survey,
    asked: Settings,
    notes: list[str],
) -> tuple[Data, Info, Record, Settings]:
    """With the prior's record, and the settings that these data allow."""
    y, design = numeric_response(equation, table), build_design(equation, table, notes)
    if math.prod(panel.shape) * len(design.names) > _MOST_NUMBERS:
        raise InputError(
            f"{len(design.names):,} design columns are too many for a panel of this size. Leave the unit and the time "
            "out of the formula: their effects are always included."
        )
    notes += list(warnings_of(check_extremes(y, equation.response_name, [design], table.index)))
    seen, values, x = panel.on_grid(np.ones(len(y))), panel.on_grid(y), panel.on_grid(design.matrix)
    present, x_mean = seen > 0, x.sum(axis=(1, 2)) / len(y)
    x = (x - x_mean[:, None, None]) * seen * (np.ptp(design.matrix, axis=0) > 0)[:, None, None]
    unit_means = values.sum(axis=0) / seen.sum(axis=0)
    period_means = ((values - unit_means) * seen).sum(axis=1) / seen.sum(axis=1)
    demeaned = (values - unit_means - period_means[:, None]) * seen
    scales = Scales(float(values[present].mean()), float(values[present].std()), float(demeaned[present].std()))

    joint, trends, static = not asked.demeaned, asked.trends, not events.labels
    basis, free = grid.unit_basis(panel.steps, joint + trends), (1, len(seen) - trends) if joint else (0, 0)
    levels = read_levels(asked.absorb, table, panel, asked.time, basis, notes) if asked.absorb else None
    levels, free = (levels, (0, 0)) if levels and levels.labels else (None, free)
    standard = ((values - scales.mean) * seen if joint else demeaned) / scales.sd
    rounding = np.array([_SINGLE * np.linalg.norm(column) * is_single(column) for column in design.matrix.T])
    within = fit_within(standard, x, rounding, panel, basis, slice(*free), events, levels.effects if levels else None)
    treated = bool(panel.adoption.treated.any())
    notes += cautions.identification_warnings(within, events, trends, bool(levels), treated)
    names = tuple(design.names[column] for column in within.kept)
    notes += cautions.spanned_warnings(design.names, names)
    x, x_basis = x[within.kept], None
    if names:
        columns, x_basis = whiten(x[:, present].T, 0.0, scales.sd)
        x[:, present] = columns.T

    lead = np.zeros(1, dtype=bool) if static else events.lead
    terms = Terms(free[1] - free[0], names, x_basis, lead, static, len(basis), int(panel.steps[-1]), bool(levels))
    built = build_prior(asked.prior, terms, scales, {} if joint else AKIYA)
    unpooled = terms.periods + len(names)
    pools = np.pad(np.array(list(built.pools.values()), dtype=float).reshape(-1, len(lead)), ((0, 0), (unpooled, 0)))
    trusted = within.identified * bool(built.pools) / ((within.residuals**2).sum() / within.df)
    offsets = (0 * period_means, 0 * unit_means + built.centre) if joint else (period_means, unit_means)
    asked = _for_weights(asked, str(survey.weight_column), notes) if survey.weighted else asked
    allowed = _allowed(asked, y, equation.response_name, panel, len(basis), notes)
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
    info = Info(
        panel, events, design, x_mean, x_basis, within, tuple(built.pools), y, offsets, built.centre, scales.sd, levels
    )
    unused = {"sigma_unit": not data.unit_scales, "ar": not lags, "nu": not data.errors.size}
    return data, info, {key: value for key, value in built.record.items() if not unused.get(key)}, allowed


def _for_weights(asked: Settings, name: str, notes: list[str]) -> Settings:
    """A unit's own scale, and t errors, would weigh the rows again, and can collapse onto a heavy unit."""
    if asked.unit_scales or asked.nu != math.inf:
        notes.append(
            f"With the unequal weights in {name} the model has normal errors and one scale ({ties.MEANS}), so that it "
            "estimates the weighted mean of the effects. t errors or a scale for each unit would change those weights."
        )
    return asked._replace(unit_scales=False, nu=math.inf, means_only=True)


def _allowed(asked: Settings, y: np.ndarray, name: str, panel: Panel, unit_terms: int, notes: list[str]) -> Settings:
    """The errors as asked, unless these data rule that out."""
    if asked.serial and np.bincount(panel.units.codes).max() < unit_terms + 2:
        asked = asked._replace(serial=False)
        notes.append(
            f"No unit has more than {unit_terms + 1} rows, so serial correlation cannot be told from the scale, "
            'and does no harm. The model has errors="independent".'
        )
    if asked.unit_scales and (twins := ties.twin_units(y, panel)):
        asked = asked._replace(unit_scales=False)
        notes.append(
            f"The outcomes of units {listing(twins)} move in exact step, so their own scales would collapse to zero. "
            'The model has scale="common". If they are copies of one unit, keep only one.'
        )
    found = ties.find_panel_ties(y, name, panel)
    if found and (asked.unit_scales or asked.nu != math.inf):
        danger = f"{found.clause}. With such ties, t errors or a scale for each unit can pull the effect to zero"
        if asked.keep_ties:
            notes.append(f'{danger}. ties="keep" fits the model as asked; for the effect on the mean use {ties.MEANS}.')
        elif asked.nu and found.tolerated_by(asked.nu):
            asked = asked._replace(unit_scales=False)
            notes.append(f"{danger}. The model keeps your nu, with one scale; for the mean effect use {ties.MEANS}.")
        else:
            asked = asked._replace(unit_scales=False, nu=math.inf)
            notes.append(
                f"{danger}, so the model has normal errors and one scale ({ties.MEANS}). It estimates the effect on "
                'the mean, and its intervals are approximate. ties="keep" fits the model as asked.'
            )
        if y.min() == 0 and len(np.unique(y)) > 2:
            notes[-1] += ' For an effect in proportion, on a count or an amount with zeros, use family="poisson".'
    return asked._replace(means_only=asked.means_only or (bool(found) and asked.nu == math.inf))
