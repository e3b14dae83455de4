"""Treatment effects: averages of the cells of cohorts by periods, in proportion to their rows' weights."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_flag, check_number
from jaxroy.models.charts import NothingToShow
from jaxroy.models.groups import Grouping
from jaxroy.models.spec import Draws, Effect
from jaxroy.models.twfe.results import pretrends
from jaxroy.models.twfe.results.cells import Cells, Views
from jaxroy.models.twfe.results.event_study import event_effects, read_window, with_bands
from jaxroy.models.twfe.results.info import TwfeModel
from jaxroy.models.twfe.results.subgroups import subgroup_effects
from jaxroy.models.twfe.results.violation import bounded_effects, measure_drift, read_restrictions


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
    smoothness: object = None,
    bound: str = "att",
    balanced: bool = False,
) -> Iterator[Effect]:
    """att, and beyond the static design event[l], pretrend, pretrend_slope, cohort[g], period[t] and cell[g,l].

    Args:
        reference: Measure the effects from this event time, or from the mean of a list of them, or of all ("pre").
            Under imputation that moves event[l] and cell[g,l] alone.
        window: A first and a last event time. Those beyond are averaged into the nearer end.
        bands: A level, or true for 95%: adds band_lower and band_upper, which cover every event[l] at once.
        cells: Whether to report the cells of the saturated or the imputed design.
        by: A column, or a series on the table's index: adds att within each of its values. For up to a dozen,
            it adds each one's event study too, and their differences from the first.
        units: Whether to add unit[i], each treated unit's own effect. It needs the imputed design.
        violation: Sizes such as [0.5, 1, 2]: adds att[M=0.5] and so on, if later changes in the gap to parallel trends
            are at most M times the largest earlier one, and breakdown, the M at which the interval reaches zero.
        smoothness: Sizes in the outcome's units: adds att[smoothness=0.01] and so on, if the gap's slope changes by at
            most that in each period, and breakdown_smoothness. At 0 the gap is a line.
        bound: The effect that those two bound: "att", or one such as "event[0]".
        balanced: Whether event[l] is of the cohorts that are seen throughout `window`, with no binning, so that the
            path is of the same units. It adds their att[balanced].
    """
    level = 0.95 * bands if isinstance(bands, bool) else check_number("bands", bands, 0, 1)
    cells, estimator = check_flag("cells", cells), model.info.estimator
    restrictions = read_restrictions(violation, smoothness)
    if check_flag("units", units) and not estimator.units:
        raise InputError('Only effect="imputed" gives each unit an effect of its own, and only in a linear panel.')
    if not model.info.events.labels:
        if level or restrictions or balanced or any(option is not None for option in (reference, window, by)):
            raise NothingToShow('The static design has one effect. Refit with effect="imputed" for more.')
        yield headline(model, draws)
        return
    views, names = estimator.views(model, draws, reference), model.info.events.names
    table, span = views.averaged, read_window(model, window, balanced)
    after, saturated = table.time >= 0, model.options["effect"] != "dynamic"
    yield from _overall(model, table)
    if table.onset:
        yield table.average("att[with anticipation]", ~table.before, "also over the rows that anticipate the treatment")
    if span.balanced:
        same = span.of(views.pictured)
        yield same.average("att[balanced]", same.time >= 0, "over the window, of the cohorts seen throughout it")
    for restriction, sizes in restrictions:
        yield from bounded_effects(restriction(measure_drift(model, views, span, bound)), sizes)
    by_time = event_effects(views.pictured, span)
    yield from with_bands(by_time, level) if level else by_time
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
        yield from subgroup_effects(model, draws, rng, by, reference, span)
    if units and estimator.units:
        yield from estimator.units(model, draws, rng)


def headline(model: TwfeModel, draws: Draws) -> Effect:
    estimator, treated = model.info.estimator, model.info.panel.adoption.treated
    if model.info.events.labels:
        return next(_overall(model, estimator.views(model, draws, None).averaged))
    outcome = np.average(model.info.y[treated], weights=model.survey.weights[treated])
    baseline = None if model.options.get("family") == "poisson" else outcome - draws["effect"]
    columns = {"rows": int(treated.sum())}
    att = Effect("att", draws["effect"], estimator.note, columns=columns, needs="mean", baseline=baseline)
    return estimator.qualify(model, draws)(att)


def _overall(model: TwfeModel, table: Cells) -> Iterator[Effect]:
    att = table.average("att", table.time >= 0, model.info.estimator.note)
    if dose := model.info.mean_dose:
        note = f"the ATT over the mean change in the dose, {dose:.3g}, so it includes what a dose does in later periods"
        yield dataclasses.replace(att, name="att_per_dose", draws=att.draws / dose, note=note)
    yield att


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
