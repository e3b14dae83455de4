"""A study's charts. Each kind is a list of pages, since a grid can have more points than one figure can show."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from jaxroy.models.charts import MUTED, TREATED, Band, Chart, Curve, Intervals, Layer, Panel, Rule
from jaxroy.models.parts.figures import percent
from jaxroy.studies.calibration import RANKS, cumulative_counts, uniform_band, uniformity
from jaxroy.studies.plan import Plan

SUSPECT = 0.01  # the chance that a sound calibration study raises an alarm
_PANELS, _ROWS = 6, 60  # to a page, and bars to a panel
_MEASURES = {
    "bias": ("Bias", "Estimate less truth, on average"),
    "rmse": ("Root mean squared error", "RMSE"),
    "coverage": ("Coverage", "Share of the intervals that hold the truth"),
}


def _measure(column: str, plan: Plan, summary: pd.DataFrame, replications: pd.DataFrame) -> list[Chart]:
    title, axis = _MEASURES[column]
    title += f" of the {percent(plan.level)} intervals" if column == "coverage" else ""
    caption = "Bars are 95% Monte Carlo intervals, which shrink as replications are added."
    summary = summary[summary[column].notna()]
    names, step, charts = list(dict.fromkeys(summary["name"])), max(1, _ROWS // len(plan.models)), []
    for start in range(0, len(names), step):
        panels = []
        for point, rows in summary[summary["name"].isin(names[start : start + step])].groupby("point"):
            layers: list[Layer] = [Rule(x=plan.level if column == "coverage" else 0.0, tone=MUTED)]
            for tone, model in enumerate(plan.models):
                if len(own := rows[rows["model"] == model.name]):
                    lower, upper = _interval(column, own)
                    name = model.name if len(plan.models) > 1 else ""
                    layers.append(
                        Intervals(list(own["name"]), lower, own[column].to_numpy(), upper, name=name, tone=tone)
                    )
            panels.append(Panel(layers, xlabel=axis, title=plan.describe(point)))
        charts += _pages(title, caption, panels, 4)
    return charts


def _interval(column: str, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    value, error, count = (rows[name].to_numpy(float) for name in (column, f"{column}_mcse", "replications"))
    if column != "coverage":
        return value - 1.96 * np.nan_to_num(error), value + 1.96 * np.nan_to_num(error)
    lower, upper = betaincinv(value * count + 0.5, (1 - value) * count + 0.5, [[0.025], [0.975]])  # Jeffreys's
    return np.minimum(lower, value), np.maximum(upper, value)


def _ranks(plan: Plan, summary: pd.DataFrame, replications: pd.DataFrame) -> list[Chart]:
    """A line for each quantity, with the least uniform one picked out."""
    cuts, panels = np.arange(1, RANKS) / RANKS, []
    for (point, model), rows in replications[replications["rank"].notna()].groupby(["point", "model"], sort=False):
        ranks = {name: group.to_numpy() for name, group in rows.groupby("name", sort=False)["rank"]}
        worst, count = min(ranks, key=lambda name: uniformity(ranks[name])), min(map(len, ranks.values()))
        lines = {name: cumulative_counts(values) / len(values) - cuts for name, values in ranks.items()}
        lower, upper = uniform_band(count, SUSPECT / len(ranks))
        layers: list[Layer] = [Band(cuts, lower / count - cuts, upper / count - cuts)]
        layers += [Curve(cuts, line, tone=MUTED) for name, line in lines.items() if name != worst]
        layers.append(Curve(cuts, lines[worst], name="the least uniform", tone=TREATED))
        title = ", ".join(filter(None, [model, plan.describe(point)])) + f": {worst}"
        panels.append(Panel(layers, "Rank of the truth among the draws", "Cumulative share less uniform", title))
    caption = (
        f"Each line is one quantity. Uniform ranks keep all the lines in the band {percent(1 - SUSPECT)} of the time."
    )
    if not plan.calibrate:
        caption += " The truth is fixed here, not drawn from the prior, so even an exact sampler may leave it."
    return _pages("Calibration ranks", caption, panels, _PANELS)


def _pages(title: str, caption: str, panels: list[Panel], each: int) -> list[Chart]:
    return [Chart(title, caption, panels[start : start + each]) for start in range(0, len(panels), each)]


CHARTS: dict[str, Callable[[Plan, pd.DataFrame, pd.DataFrame], list[Chart]]] = {
    **{column: functools.partial(_measure, column) for column in _MEASURES},
    "ranks": _ranks,
}
