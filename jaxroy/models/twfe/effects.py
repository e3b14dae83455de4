"""Treatment effects: averages of the cells of cohorts by periods, in proportion to their rows' weights."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_flag, check_number
from jaxroy.models.groups import subgroups
from jaxroy.models.parts.errors import Normal
from jaxroy.models.parts.errors.moments import qualified, tail_warnings
from jaxroy.models.spec import Draws, Effect
from jaxroy.models.twfe.cells import Cells
from jaxroy.models.twfe.coordinates import all_effects, law_of
from jaxroy.models.twfe.events import NO_REFERENCE, PRE, check_reference, check_window, sum_by_cell
from jaxroy.models.twfe.imputation import estimates
from jaxroy.models.twfe.imputation.layout import is_imputed
from jaxroy.models.twfe.means.parameters import is_means
from jaxroy.models.twfe.means.subgroups import subgroup_effects
from jaxroy.models.twfe.parameters import TwfeModel
from jaxroy.models.twfe.ties import COLLAPSE, MEANS
from jaxroy.models.twfe.violation import bounded_effects, check_sizes, measure_drift
from jaxroy.models.twfe.within import UNIDENTIFIED

_COLLAPSED = 1e-6  # a scale, over the typical residual of least squares
_TINY = np.finfo(float).tiny


def effects(
    model: TwfeModel,
    draws: Draws,
    rng: np.random.Generator,
    *,
    reference: object = None,
    window: object = None,
    bands: bool | float = False,
    cells: bool = True,
    by: object = None,
    units: bool = False,
    violation: object = None,
) -> Iterator[Effect]:
    """att, and beyond the static design event[l], pretrend, pretrend_slope, cohort[g], period[t] and cell[g,l].

    Args:
        reference: Measure the effects from this event time, or from the mean of a list of them, or of all ("pre").
        window: A first and a last event time. Those beyond are averaged into the nearer end.
        bands: A level, or true for 95%: adds band_lower and band_upper, which cover every event[l] at once.
        cells: Whether to report the cells of the saturated or the imputed design.
        by: A column, or a series on the table's index: adds att within each of its values.
        units: Whether to add unit[i], each treated unit's own effect. It needs the imputed design.
        violation: Sizes such as [0.5, 1, 2]: adds att[M=0.5] and so on, if later changes in the gap to parallel trends
            are at most M times the largest earlier one, and breakdown, the M at which the interval reaches zero.
    """
    level = 0.95 * bands if isinstance(bands, bool) else check_number("bands", bands, 0, 1)
    window, cells = check_window(window), check_flag("cells", cells)
    if check_flag("units", units) and not is_imputed(model):
        raise InputError('Only effect="imputed" gives each unit an effect of its own, and only in a linear panel.')
    if not model.info.events.labels:
        if reference is not None or window is not None or level or by is not None or violation is not None:
            raise InputError('The static design has one effect. Refit with effect="imputed" for more.')
        yield headline(model, draws)
        return
    events = model.info.events
    saturated, table = model.options["effect"] != "dynamic", lay_out_cells(model, draws, reference)
    after, note = table.time >= 0, "" if saturated else "differs from the others only in its mix of event times"
    yield table.average("att", after, _att_note(model))
    if violation is not None:
        sizes = check_sizes(violation)
        yield from bounded_effects(measure_drift(model, table), sizes)
    by_time = event_effects(table, window or check_window(model.options["window"]))
    yield from _with_bands(by_time, level) if level else by_time
    yield from pretrend(table)
    for cohort in np.unique(table.cohort[after]):
        yield table.average(f"cohort[{events.names[cohort]}]", after & (table.cohort == cohort), note)
    if is_imputed(model) and len(np.unique(table.slot[after])) < after.sum():
        note = "the event times beyond the model's window share their mean effect"
    for period in np.unique(table.period[after]):
        yield table.average(
            f"period[{model.info.panel.periods.labels[period]}]", after & (table.period == period), note
        )
    if saturated and cells:
        for cohort, time in np.unique(np.stack([table.cohort, table.time])[:, ~table.reference], axis=1).T:
            yield table.average(f"cell[{events.names[cohort]},{time}]", (table.cohort == cohort) & (table.time == time))
    if by is not None and is_means(model) and model.info.imputed:
        yield from subgroup_effects(model, len(table.effects), rng, by)
    elif by is not None:
        imputed = estimates.subgroup_effects(model, draws, rng, by) if is_imputed(model) else None
        yield from imputed or _subgroup_effects(model, table, by)
    if units and is_imputed(model):
        yield from estimates.unit_effects(model, draws)


def headline(model: TwfeModel, draws: Draws) -> Effect:
    if not model.info.events.labels:
        rows = int(model.info.panel.adoption.treated.sum())
        att = Effect("att", draws["effect"], _att_note(model), columns={"rows": rows}, needs="mean")
        return qualified(att, law_of(model, draws))
    table = lay_out_cells(model, draws)
    return table.average("att", table.time >= 0, _att_note(model))


def _att_note(model: TwfeModel) -> str:
    """What it averages."""
    design, poisson = model.options["effect"], model.options["family"] == "poisson"
    if design == "imputed":
        return "the log of the treated rows' total over its prediction" * poisson
    typical = model.data.unit_scales or not isinstance(model.data.errors.at(None), Normal)
    note = {
        "static": "one effect for all treated rows: if effects vary, it averages them by precision and not equally",
        "dynamic": "averages the event times' effects over the treated rows; each weighs its rows by precision",
        "saturated": "averages the cells' effects over the treated rows"
        + "; each is its units' typical effect, and not their plain mean" * bool(typical),
    }[design]
    return "a log ratio; " * poisson + note


def att_shares(model: TwfeModel) -> np.ndarray:
    """Each effect's share in att."""
    events, identified = model.info.events, model.info.within.identified
    if not model.data.effects:  # with no treated row, the coefficient before the padding stands in for att
        lone = model.info.panel.adoption.treated.any() or model.data.pools.shape[1] == 1
        return np.ones(1) if lone else np.array([1.0, 0.0])
    totals = np.bincount(events.slot.ravel(), events.weight.ravel(), len(identified))[: len(identified)]
    totals *= identified & ~events.lead
    return totals / totals.sum()


def check(model: TwfeModel, draws: Draws) -> list[str]:
    """Warnings if a scale has collapsed, if the tails are too heavy for a mean, or if the leads are far from zero."""
    smallest = draws["sigma_unit"].min(axis=1) if model.data.unit_scales else draws["sigma"]
    residual = np.median(np.abs(model.info.within.residuals[tuple(model.data.rows)])) * model.info.scale
    if np.quantile(smallest, 0.25) < _COLLAPSED * residual:
        return [f"The errors' scale has collapsed, so do not report these results. {COLLAPSE}"]
    return tail_warnings(law_of(model, draws), MEANS) + drift_warnings(model, draws)


def drift_warnings(model: TwfeModel, draws: Draws) -> list[str]:
    notes = []
    for summary in pretrend(lay_out_cells(model, draws)) if model.info.events.labels else ():
        lower, upper = np.quantile(summary.draws, [0.005, 0.995])
        if len(summary.draws) >= 100 and (lower > 0 or upper < 0):
            notes.append(
                f"The treated units were already drifting from the others before adoption ({summary.name} has the 99% "
                f"interval {lower:.3g} to {upper:.3g}), so parallel trends is doubtful. Compare with trends=True."
            )
    return notes[-1:]


def lay_out_cells(model: TwfeModel, draws: Draws, reference: object = None) -> Cells:
    events = model.info.events
    cohort, period = np.nonzero(events.rows[: len(events.names)])
    grids = events.time, events.rows, events.weight, events.reference, events.slot
    time, rows, weight, fixed, slot = (grid[cohort, period] for grid in grids)
    base, anchored = np.zeros((len(events.names), len(events.labels) + 1)), np.ones(len(events.names), dtype=bool)
    if reference is not None:
        if model.options["effect"] == "imputed":
            raise InputError(NO_REFERENCE)
        times = check_reference(reference)
        chosen = time < 0 if times == PRE else np.isin(time, times)
        if not chosen.any():
            raise InputError(f"No row is at the reference {reference!r}. Event time runs from {time.min()}.")
        np.add.at(base, (cohort[chosen], slot[chosen]), weight[chosen])
        base = base if model.options["effect"] == "saturated" else np.tile(base.sum(axis=0), (len(base), 1))
        anchored, base = base.sum(axis=1) > 0, base / np.maximum(base.sum(axis=1, keepdims=True), _TINY)
        fixed = chosen & (base[cohort, slot] == 1)
    null = np.pad(model.info.within.null, ((0, 1), (0, 0)))
    identified = anchored[cohort] & (np.linalg.norm(null[slot] - (base @ null)[cohort], axis=1) < UNIDENTIFIED)
    found, drifts = estimates.by_cell(model, draws) if is_imputed(model) else (all_effects(model, draws), None)
    values, law = np.asfortranarray(np.pad(found, ((0, 0), (0, 1)))), law_of(model, draws)
    table = Cells(cohort, period, time, rows, weight, fixed, identified, slot, base, values, law, drifts)
    if not (is_means(model) and (imputed := model.info.imputed)):
        return table
    table = table._replace(drifts={name: draws["drift"][:, k] for k, name in enumerate(model.info.drifts)})
    if not model.info.regression.poisson:
        return table
    share = weight / np.bincount(slot, weight)[slot]  # a window puts several periods in one slot
    observed, expected, after = imputed.observed[slot] * share, imputed.expected[slot] * share, time >= 0
    weight, identified = np.where(after, observed, weight), np.where(after, expected > 0, identified)
    return table._replace(weight=weight, identified=identified, expected=expected)


def event_effects(table: Cells, window: tuple[int, int] | None) -> list[Effect]:
    time = table.time if window is None else np.clip(table.time, *window)
    notes = {} if window is None else {window[0]: "this event time and all before", window[1]: "this and all after"}
    found = [
        table.average(f"event[{when}]", (time == when) & ~table.reference, notes.get(when, ""))
        for when in np.unique(time[~table.reference])
    ]
    if table.drifts is not None and time.min() == -1 > table.time.min():
        note = "all the held-out leads together are zero by construction: see pretrend, or widen the window"
        found[0] = dataclasses.replace(found[0], draws=np.full(len(table.effects), np.nan), note=note)
    return found


def pretrend(table: Cells) -> Iterator[Effect]:
    """The mean of the leads, and their least-squares slope in event time within cohorts, the references included."""
    before = (table.time < 0) & table.identified
    if table.drifts is not None:
        rows = {"rows": int(table.rows[before].sum())}
        yield from (Effect(name, values, columns=rows) for name, values in table.drifts.items())
        return
    if not (before & ~table.reference).any():
        return
    yield table.average("pretrend", before & ~table.reference)
    weights = table.weight * before
    centres = np.bincount(table.cohort, weights * table.time) / np.maximum(np.bincount(table.cohort, weights), _TINY)
    centred = weights * (table.time - centres[table.cohort])
    if len(np.unique(np.stack([table.cohort, table.time])[:, before], axis=1).T) > len(np.unique(table.cohort[before])):
        slope = table.combine(centred / (centred @ table.time))
        yield Effect("pretrend_slope", slope, columns={"rows": int(table.rows[before].sum())})


def simultaneous_band(draws: np.ndarray, level: float) -> np.ndarray:
    """Lower and upper ends that hold every column at once in a share `level` of the draws.

    They are pointwise intervals at one common level, raised until they do (Montiel Olea and Plagborg-Moller, 2019).
    """
    order = np.argsort(draws, axis=0)
    ranks = np.argsort(order, axis=0)
    depth = int(np.quantile(np.minimum(ranks, len(draws) - 1 - ranks).min(axis=1), 1 - level, method="lower"))
    return np.take_along_axis(draws, order[[depth, -1 - depth]], axis=0)


def _with_bands(found: list[Effect], level: float) -> Iterator[Effect]:
    known = [effect for effect in found if np.isfinite(effect.draws[0])]
    ends = list(simultaneous_band(np.column_stack([effect.draws for effect in known]), level).T) if known else []
    columns = {e.name: {"band_lower": low, "band_upper": high} for e, (low, high) in zip(known, ends, strict=True)}
    return (dataclasses.replace(effect, columns=effect.columns | columns.get(effect.name, {})) for effect in found)


def _subgroup_effects(model: TwfeModel, table: Cells, by: object) -> Iterator[Effect]:
    events, (period, unit) = model.info.events, model.data.rows
    for name, places in subgroups(model, by):
        sums = sum_by_cell(events.cohort[unit[places]], period[places], model.survey.weights[places], events.rows.shape)
        rows, weight = (total[table.cohort, table.period] for total in sums)
        if rows[table.time >= 0].any():
            own = table._replace(rows=rows, weight=weight)
            yield own.average(f"att[{name}]", table.time >= 0, "differs from att only in its mix of cells")
