"""What a difference-in-differences fit shows in plots. Each has one picture of cohorts, and of units only if asked."""

from collections.abc import Iterator

import numpy as np

from jaxroy.data.errors import InputError, nearest
from jaxroy.data.panel import label
from jaxroy.models import charts
from jaxroy.models.charts import Chart, Estimates, Layer, NothingToShow, Panel, Rule
from jaxroy.models.groups import Grouping
from jaxroy.models.parts.figures import Posterior, percent, ribbon, spread, stack, thin
from jaxroy.models.spec import Effect
from jaxroy.models.twfe.results import violation as bounds
from jaxroy.models.twfe.results.cells import Cells, Views
from jaxroy.models.twfe.results.event_study import Window, event_effects, read_window, simultaneous_band
from jaxroy.models.twfe.results.info import TwfeModel
from jaxroy.models.twfe.results.subgroups import are_few, treated_groups
from jaxroy.models.wording import count

_MOST_PANELS, _MOST_PATHS = 12, 6
_ANONYMOUS = 3  # rows in a mean: with fewer, one of them could work out another's outcome


def event(
    posterior: Posterior,
    *,
    reference: object = None,
    window: object = None,
    balanced: bool = False,
    by: Grouping | None = None,
) -> Chart:
    model, table, level = posterior.model, _views(posterior, reference).pictured, posterior.level
    span = read_window(model, window, balanced)
    x, draws = _known(event_effects(table, span))
    times, table = np.array(x, dtype=int), span.of(table)
    layers = [
        Rule(y=0),
        Rule(x=-0.5),
        *(_path(times, draws, level) if by is None else _paths(posterior, by, reference, span)),
    ]
    fixed = np.setdiff1d(span.times(table)[table.reference], times)
    layers += [charts.Marks(fixed, 0 * fixed, name="reference", tone=charts.MUTED)] * bool(len(fixed))
    ticks = _event_ticks(model, table, np.union1d(times, fixed), span.ends)
    return Chart(
        "Event study",
        f"The average effect at each time since adoption, with {percent(level)} intervals."
        + " The shaded band holds the whole path at once with that probability." * (by is None)
        + f" {model.info.estimator.leads}"
        + " Every point is of the same cohorts." * span.balanced
        + " Pooling draws the points on each side towards their mean." * model.info.estimator.pooled
        + " Every point is measured from the mean of the periods before adoption." * (not table.rebased.all())
        + " An end marked ≤ or ≥ averages all the times beyond it." * any(text[0] in "≤≥" for text in ticks.values()),
        [Panel(layers, "periods since adoption", _axis(model), xticks=ticks)],
    )


def _path(times: np.ndarray, draws: np.ndarray, level: float) -> Iterator[Layer]:
    band = simultaneous_band(draws, level)
    for side, name, tone in ((times < 0, "before adoption", charts.UNTREATED), (times >= 0, "after", charts.TREATED)):
        if side.any():
            edges = np.repeat(times[side], 2) + np.tile([-0.5, 0.5], side.sum())
            called = "simultaneous band" if tone == charts.TREATED else ""
            yield charts.Band(edges, *np.repeat(band[:, side], 2, axis=1), name=called, tone=charts.MUTED)
            yield Estimates(times[side], *spread(draws[:, side], level), name=name, tone=tone)


def _paths(posterior: Posterior, by: Grouping, reference: object, span: Window) -> Iterator[Layer]:
    model, groups = posterior.model, treated_groups(posterior.model, by)
    if not model.info.estimator.subgroups or not are_few(model, groups):
        raise NothingToShow("Event studies by group need a dozen groups at most, and a design that is no regression.")
    found = model.info.estimator.subgroups(model, posterior.draws, posterior.rng, list(groups.values()), reference)
    for tone, (name, views) in enumerate(zip(groups, found, strict=True), 1):
        x, draws = _known(event_effects(views.pictured, span))
        yield Estimates(np.array(x, dtype=int), *spread(draws, posterior.level), name=name, tone=tone)


def violation(
    posterior: Posterior,
    *,
    violation: object = None,
    window: object = None,
    smoothness: object = None,
    bound: str = "att",
    balanced: bool = False,
) -> Chart:
    """Of relative magnitudes, unless only `smoothness` is given. The default sizes reach beyond the breakdown value."""
    model, views = posterior.model, _views(posterior)
    restriction, sizes = next(iter(bounds.read_restrictions(violation, smoothness)), (bounds.relative_magnitudes, None))
    drift = bounds.measure_drift(model, views, read_window(model, window, balanced), bound)
    return bounds.chart(restriction(drift), sizes, posterior.level, _axis(model))


def cohorts(posterior: Posterior) -> Chart:
    table, names = _views(posterior).averaged, posterior.model.info.events.names
    if len(names) < 2:
        raise NothingToShow("Every treated unit adopts in the same period.")
    return _averages(posterior, table, table.cohort, names, "cohort", "period of adoption")


def periods(posterior: Posterior) -> Chart:
    table, model = _views(posterior).averaged, posterior.model
    return _averages(posterior, table, table.period, model.info.panel.periods.labels, "period", model.options["time"])


def cells(posterior: Posterior, *, reference: object = None) -> Chart:
    table, model = _views(posterior, reference).pictured, posterior.model
    names, sizes = model.info.events.names, np.bincount(model.info.events.cohort)
    if model.options["effect"] == "dynamic" or len(names) < 2:
        raise NothingToShow('Only effect="imputed" or "saturated", with several cohorts, has a path for each.')
    shown = table.identified & ~table.reference
    present, panels = np.unique(table.cohort[shown]), []
    for cohort in np.sort(present[np.argsort(-sizes[present], kind="stable")[:_MOST_PANELS]]):
        own = shown & (table.cohort == cohort)
        times = np.unique(table.time[own])
        draws = np.column_stack([table.average("", own & (table.time == time)).draws for time in times])
        layers = [Rule(y=0), Rule(x=-0.5), Estimates(times, *spread(draws, posterior.level))]
        title = f"{names[cohort]} ({count(int(sizes[cohort]), 'unit')})"
        limits = table.time.min() - 0.7, table.time.max() + 0.7
        panels.append(Panel(layers, "periods since adoption", "effect", title, _whole(table.time), limits))
    return Chart(
        "Each cohort's event study",
        f"The effect on {_outcome(model)} of each cohort at each time since adoption, with "
        f"{percent(posterior.level)} intervals."
        + (f" Only the {len(panels)} largest cohorts are shown." if len(panels) < len(present) else ""),
        panels,
        share_y=True,
    )


def counterfactual(posterior: Posterior, *, units: object = None) -> Chart:
    """The mean paths of the six largest cohorts, or those of the `units` that are named."""
    model, panels = posterior.model, []
    panel, draws = model.info.panel, thin(posterior.draws, 1000)
    if model.info.mean_dose and _views(posterior).averaged.outcome is None:
        raise NothingToShow("Some doses rise and others fall, so a cohort has no one path without them.")
    ticks = dict(zip(panel.steps.tolist(), panel.periods.labels, strict=True))
    groups = _cohort_rows(model) if units is None else _unit_rows(model, units)
    for title, rows in groups.items():
        seen, period = np.unique(panel.periods.codes[rows], return_inverse=True)
        weights = model.survey.weights[rows] / np.bincount(period, model.survey.weights[rows])[period]
        y, treated = (np.bincount(period, weights * values[rows]) for values in (model.info.y, panel.adoption.treated))
        if units is None:
            y0 = _without_effects(posterior._replace(draws=draws), rows[0], seen, y, treated)
        else:
            blocks = model.results.predict(model, draws, model.table.iloc[rows], None)
            y0 = np.hstack([np.asarray(found["y0"]) for _, found in blocks]) @ (np.eye(len(seen))[period].T * weights).T
        x = panel.steps[seen]
        layers = [
            *(Rule(x=step + panel.adoption.anticipation - 0.5) for step in x[treated > 0][:1]),
            ribbon(x, y0, posterior.level, "if never treated", charts.UNTREATED),
            charts.Curve(x, y, name="observed", tone=charts.TREATED),
        ]
        panels.append(Panel(layers, model.options["time"], _outcome(model), title, ticks))
    return Chart(
        "Counterfactual paths",
        f"The {'mean ' * (units is None)}outcome as observed, and as expected without treatment, with a "
        f"{percent(posterior.level)} band. Treatment starts at the upright line. The two should agree before it.",
        panels,
        private=units is not None
        or min(np.bincount(panel.periods.codes[rows]).max() for rows in groups.values()) < _ANONYMOUS,
    )


def _cohort_rows(model: TwfeModel) -> dict[str, np.ndarray]:
    """By a title for each cohort. Where only some rows of a unit are ever treated, those are the ones shown."""
    panel = model.info.panel
    start, treated = panel.adoption.start, np.bincount(panel.units.codes, panel.adoption.treated) > 0
    starts, sizes = np.unique(start[treated], return_counts=True)
    largest, shown = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_PATHS]), model.info.eligible
    return {
        f"adopted in {panel.adoption.names[starts[k]]} ({count(int(sizes[k]), 'unit')})": np.flatnonzero(
            (start[panel.units.codes] == starts[k]) & shown
        )
        for k in largest
    }


def _without_effects(posterior: Posterior, row: int, seen: np.ndarray, y: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Draws by the periods `seen`: the mean outcome of this row's cohort, less the effect on its treated `share`."""
    model = posterior.model
    if model.info.events.labels:
        table = _views(posterior).pictured
        own = table.cohort == model.info.events.cohort[model.info.panel.units.codes[row]]
        effect = np.column_stack([table.average("", own & (table.period == period)).draws for period in seen])
        share = np.where(np.isin(seen, table.period[own & table.before]), 1.0, share)
    else:
        effect = posterior.draws["effect"][:, None]
    effect = np.where(share > 0, share * effect, 0.0)
    return y * np.exp(-effect) if model.options.get("family") == "poisson" else y - effect


FIGURES = {
    "event": event,
    "cohorts": cohorts,
    "periods": periods,
    "cells": cells,
    "violation": violation,
    "counterfactual": counterfactual,
}


def _views(posterior: Posterior, reference: object = None) -> Views:
    if not posterior.model.info.events.labels:
        raise NothingToShow('The static design has one effect. Refit with effect="imputed".')
    return posterior.model.info.estimator.views(posterior.model, posterior.draws, reference)


def _known(found: list[Effect]) -> tuple[list[str], np.ndarray]:
    if not (known := [effect for effect in found if np.isfinite(effect.draws[0])]):
        raise NothingToShow("The data identify none of these effects.")
    return stack(known)


def _averages(
    posterior: Posterior, table: Cells, keys: np.ndarray, names: tuple[str, ...], thing: str, axis: str
) -> Chart:
    after = table.time >= 0
    labels, draws = _known([table.average(f"[{names[key]}]", after & (keys == key)) for key in np.unique(keys[after])])
    x, att = np.arange(len(labels)), np.median(table.average("att", after).draws)
    layers = [
        Rule(y=0),
        charts.Curve([-0.5, len(x) - 0.5], [att, att], name="overall (ATT)", tone=charts.TREATED),
        Estimates(x, *spread(draws, posterior.level), name=f"by {thing}"),
    ]
    return Chart(
        f"Effects by {thing}",
        f"The average effect over each {thing}'s treated rows, with {percent(posterior.level)} intervals. They "
        "differ partly because their rows have been treated for different lengths of time.",
        [Panel(layers, axis, _axis(posterior.model), xticks=dict(enumerate(labels)))],
    )


def _unit_rows(model: TwfeModel, units: object) -> dict[str, np.ndarray]:
    panel = model.info.panel
    wanted = [label(unit) for unit in np.ravel(np.array(units, dtype=object))]
    if not 0 < len(wanted) <= _MOST_PANELS:
        raise InputError(f"units must name from 1 to {_MOST_PANELS} units.")
    if unknown := [name for name in wanted if name not in panel.units.labels]:
        raise InputError(f"The fit has no unit {unknown[0]!r}. {nearest(unknown[0], panel.units.labels)}")
    codes = {name: panel.units.labels.index(name) for name in wanted}
    return {f"{model.options['unit']} {name}": np.flatnonzero(panel.units.codes == k) for name, k in codes.items()}


def _event_ticks(model: TwfeModel, table: Cells, shown: np.ndarray, ends: tuple[int, int] | None) -> dict[float, str]:
    """An end that stands for the times beyond it too is marked."""
    panel, ticks = model.info.panel, _whole(shown)
    times = panel.steps[table.period] - np.unique(panel.adoption.start)[table.cohort] + table.onset
    if ends and times.min() < ends[0] == shown.min():
        ticks[ends[0]] = f"≤{ticks[ends[0]]}"
    if ends and times.max() > ends[1] == shown.max():
        ticks[ends[1]] = f"≥{ticks[ends[1]]}"
    return ticks


def _whole(times: np.ndarray) -> dict[float, str]:
    return {time: str(time).replace("-", "\N{MINUS SIGN}") for time in range(times.min(), times.max() + 1)}


def _outcome(model: TwfeModel) -> str:
    return model.info.design.equation.response_name


def _axis(model: TwfeModel) -> str:
    return f"effect on {'log mean ' * (model.options.get('family') == 'poisson')}{_outcome(model)}"
