"""Several fits in one figure."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxroy.analysis.tables import effect_draws
from jaxroy.data.errors import InputError
from jaxroy.data.options import check_choice, check_number
from jaxroy.inference.fit import Fit
from jaxroy.inference.names import choose, spoken
from jaxroy.models.charts import Chart, Estimates, Intervals, Layer, Panel, Rule
from jaxroy.models.parts.figures import percent
from jaxroy.models.vocabulary import PATH_CHARTS
from jaxroy.output.plots.building import build_chart
from jaxroy.runtime.precision import float64_if_jax

_MOST_PATHS, _MOST_PANELS = 7, 12


@float64_if_jax()
def overlay(fits: Mapping[str, Fit], kind: str, level: float, options: dict[str, Any]) -> Chart:
    """The effects, in a panel each with a row for each fit; or a chart of points along an axis, in a colour each."""
    if check_choice("For several fits, kind", kind, ("effects", *PATH_CHARTS)) == "effects":
        return _effects(fits, check_number("level", level, 0, 1), **options)
    if len(fits) > _MOST_PATHS or options.get("by") is not None:
        raise InputError(f"One figure holds the paths of {_MOST_PATHS} fits at most, and none of their groups'.")
    charts = {name: build_chart(fit, kind, level, options) for name, fit in fits.items()}
    first = (chart := next(iter(charts.values()))).panels[0]
    layers: list[Layer] = [layer for layer in first.layers if isinstance(layer, Rule)]
    ticks: dict[float, str] = {}
    for tone, (name, panel) in enumerate(((name, each.panels[0]) for name, each in charts.items()), 1):
        parts = [np.array([e.x, e.lower, e.median, e.upper]) for e in panel.layers if isinstance(e, Estimates)]
        layers.append(Estimates(*np.hstack(parts), name=name, tone=tone))
        ticks |= panel.xticks
    caption = f"Each fit's estimates, with {percent(level)} intervals. A time with no point is that fit's reference."
    return Chart(chart.title, caption, [dataclasses.replace(first, layers=layers, xticks=dict(sorted(ticks.items())))])


def _effects(fits: Mapping[str, Fit], level: float, names: Any = None, **options: Any) -> Chart:
    """By default those without brackets. A fit that lacks an effect has no row in its panel."""
    found = {title: list(effect_draws(fit, **options)) for title, fit in fits.items()}
    listed = [effect for effects in found.values() for effect in effects]
    wanted = [effect.name for effect in choose(listed, names) if names is not None or "[" not in effect.name]
    panels = []
    for name in wanted[:_MOST_PANELS]:
        own = {title: e for title, effects in found.items() for e in effects if e.name == name}
        if rows := {title: e.spread((1 - level) / 2) for title, e in own.items() if np.isfinite(e.draws).all()}:
            panels.append(
                Panel([Rule(x=0), Intervals(list(rows), *np.transpose([*rows.values()]))], title=spoken(name))
            )
    if not panels:
        raise InputError("These fits share no such effect. Say which to show, with names=.")
    return Chart("Effects", f"Each fit's posterior median and {percent(level)} interval.", panels)
