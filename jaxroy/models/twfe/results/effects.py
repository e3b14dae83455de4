"""Treatment effects: averages of the cells of cohorts by periods, in proportion to their rows' weights."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_flag, check_number
from jaxroy.models.charts import NothingToShow
from jaxroy.models.groups import Grouping, subgroups
from jaxroy.models.spec import Draws, Effect
from jaxroy.models.twfe.design.events import check_window, sum_by_cell
from jaxroy.models.twfe.results import pretrends
from jaxroy.models.twfe.results.cells import Cells, Views
from jaxroy.models.twfe.results.info import TwfeModel
from jaxroy.models.twfe.results.violation import bounded_effects, check_sizes, measure_drift


def effects(
    model: TwfeModel,
    draws: Draws,
    rng: np.random.Generator,
    *,
    reference: object = None,
    window: object = None,
    bands: bool | float = False,
    cells: bool = True,
    by: Grouping | None = None,
    units: bool = False,
    violation: object = None,
) -> Iterator[Effect]:
    """att, and beyond the static design event[l], pretrend, pretrend_slope, cohort[g], period[t] and cell[g,l].

    Args:
        reference: Measure the effects from this event time, or from the mean of a list of them, or of all ("pre").
            Under imputation that moves event[l] and cell[g,l] alone.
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
    sizes, estimator = None if violation is None else check_sizes(violation), model.info.estimator
    if check_flag("units", units) and not estimator.units:
        raise InputError('Only effect="imputed" gives each unit an effect of its own, and only in a linear panel.')
    if not model.info.events.labels:
        if reference is not None or window is not None or level or by is not None or violation is not None:
            raise NothingToShow('The static design has one effect. Refit with effect="imputed" for more.')
        yield headline(model, draws)
        return
    views, names = estimator.views(model, draws, reference), model.info.events.names
    table, window = views.averaged, window or check_window(model.options["window"])
    after, saturated = table.time >= 0, model.options["effect"] != "dynamic"
    yield table.average("att", after, estimator.note)
    if sizes:
        yield from bounded_effects(measure_drift(model, views, window), sizes)
    by_time = event_effects(views.pictured, window)
    yield from _with_bands(by_time, level) if level else by_time
    yield from _pretrends(model, views)
    note = "" if saturated else "differs from the others only in its mix of event times"
    for cohort in np.unique(table.cohort[after]):
        yield table.average(f"cohort[{names[cohort]}]", after & (table.cohort == cohort), note)
    if saturated and len(np.unique(table.slot[after])) < after.sum():
        note = "the event times beyond the model's window share their mean effect"
    for period in np.unique(table.period[after]):
        name = f"period[{model.info.panel.periods.labels[period]}]"
        yield table.average(name, after & (table.period == period), note)
    if saturated and cells:
        yield from _cell_effects(views.pictured, names)
    if by is not None:
        yield from estimator.subgroups(model, draws, rng, by) if estimator.subgroups else _mixes(model, table, by)
    if units and estimator.units:
        yield from estimator.units(model, draws, rng)


def headline(model: TwfeModel, draws: Draws) -> Effect:
    estimator, treated = model.info.estimator, model.info.panel.adoption.treated
    if model.info.events.labels:
        table = estimator.views(model, draws, None).averaged
        return table.average("att", table.time >= 0, estimator.note)
    outcome = np.average(model.info.y[treated], weights=model.survey.weights[treated])
    baseline = None if model.options.get("family") == "poisson" else outcome - draws["effect"]
    columns = {"rows": int(treated.sum())}
    att = Effect("att", draws["effect"], estimator.note, columns=columns, needs="mean", baseline=baseline)
    return estimator.qualify(model, draws)(att)


def event_effects(table: Cells, window: tuple[int, int] | None) -> list[Effect]:
    time = table.time if window is None else np.clip(table.time, *window)
    notes = {} if window is None else {window[0]: "this event time and all before", window[1]: "this and all after"}
    found = [
        table.average(f"event[{when}]", (time == when) & ~table.reference, notes.get(when, ""))
        for when in np.unique(time[~table.reference])
    ]
    if time.min() == -1 and (time[~table.reference] < 0).any() and not table.rebased.all():
        note = "measured from their own mean, all the leads together are zero: see pretrend, or widen the window"
        found[0] = dataclasses.replace(found[0], draws=np.full(len(table.effects), np.nan), note=note)
    return found


def _pretrends(model: TwfeModel, views: Views) -> Iterator[Effect]:
    p = pretrends.joint_p(model, views)
    for effect in pretrends.summaries(model, views):
        if effect.name == "pretrend" and p is not None:
            test = f"joint test of the leads, p: {pretrends.written(p, len(effect.draws))}"
            effect = dataclasses.replace(effect, note="; ".join(filter(None, [test, effect.note])))
        yield effect


def _cell_effects(table: Cells, names: tuple[str, ...]) -> Iterator[Effect]:
    for cohort, time in np.unique(np.stack([table.cohort, table.time])[:, ~table.reference], axis=1).T:
        yield table.average(f"cell[{names[cohort]},{time}]", (table.cohort == cohort) & (table.time == time))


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


def _mixes(model: TwfeModel, table: Cells, by: Grouping) -> Iterator[Effect]:
    events, panel = model.info.events, model.info.panel
    for name, places in subgroups(model, by):
        cohort, period = events.cohort[panel.units.codes[places]], panel.periods.codes[places]
        sums = sum_by_cell(cohort, period, model.survey.weights[places], events.rows.shape)
        rows, weight = (total[table.cohort, table.period] for total in sums)
        if rows[table.time >= 0].any():
            own = table._replace(rows=rows, weight=weight, outcome=None)
            yield own.average(f"att[{name}]", table.time >= 0, "differs from att only in its mix of cells")
