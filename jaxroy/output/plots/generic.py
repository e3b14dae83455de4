"""The charts that every family has: estimates, the chains, and the fit to the data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxroy.analysis.tables import effect_draws, parameter_draws
from jaxroy.data.errors import InputError
from jaxroy.inference.fit import Fit
from jaxroy.inference.names import by_stem, choose, split_name, spoken
from jaxroy.inference.wording import describe
from jaxroy.mcmc.diagnostics import diagnose
from jaxroy.models import charts
from jaxroy.models.charts import Chart, Curve, Intervals, NothingToShow, Panel, Rule
from jaxroy.models.parts.figures import evenly, histogram, percent, spread, stack
from jaxroy.models.spec import Effect, Model
from jaxroy.models.vocabulary import without_arm
from jaxroy.output.plots.predictive import predictive_check

_MOST_ROWS, _MOST_PANELS, _MOST_CHAINS = 30, 12, 8
_RANK_BINS = 20


def posterior(fit: Fit, level: float) -> Chart:
    effect = fit.model.results.headline(fit.model, fit.pooled)
    if not np.isfinite(effect.draws).all():
        raise NothingToShow(f"These data do not identify {effect.name}.")
    lower, median, upper = spread(effect.draws, level)
    bars = histogram(effect.draws)
    layers = [
        charts.Span(lower, upper, name=f"{percent(level)} interval"),
        bars,
        Rule(x=median, name="median", tone=charts.TREATED),
    ]
    return Chart(
        describe(fit.model).headline,
        f"The posterior draws of {spoken(effect.name)}. Two humps, or a long tail, would make a mean and an "
        "interval a poor summary.",
        [Panel(layers, spoken(effect.name), "share of the draws")],
    )


def effects(fit: Fit, level: float, *, names: Any = None, **options: Any) -> Chart:
    """`options` are the family's own for `jr.effects`."""
    found = [entry for entry in choose(effect_draws(fit, **options), names) if np.isfinite(entry.draws).all()]
    if not found:
        raise NothingToShow("These data identify none of those effects.")
    return _forest(fit, "Effects", {stem: {"": group} for stem, group in _grouped(found).items()}, level)


def coefficients(fit: Fit, level: float, *, names: Any = None) -> Chart:
    """By default the slopes, or every parameter of a model that has none."""
    found = choose(parameter_draws(fit, names is not None), (slopes(fit.model) or None) if names is None else names)
    panels: dict[str, dict[str, list[Effect]]] = {}
    for stem, group in _grouped(found).items():
        panels.setdefault(without_arm(stem), {})[stem] = group  # the arms' versions of a parameter share a panel
    return _forest(fit, "Coefficients", panels, level)


def slopes(model: Model) -> list[str]:
    """The coefficients on the formulas' terms, less the intercepts, whose size would hide the rest."""
    shown = {name: dims for name, dims in model.dims.items() if name not in model.detail}
    regressions = [name for name, dims in shown.items() if len(dims) == 1 and "term" in dims[0]]
    return [entry for name in regressions for entry in model.names(name) if split_name(entry)[1] != "Intercept"]


def trace(fit: Fit, level: float, *, names: Any = None) -> Chart:
    steps = evenly(fit.shape[1], 250)
    panels = [
        Panel(
            [Curve(steps + 1, chain[steps], tone=k, faint=True) for k, chain in enumerate(draws[:_MOST_CHAINS])],
            "draw",
            title=name,
        )
        for name, draws in _chains(fit, names).items()
    ]
    caption = f"{_which(fit, names)} Chains that have converged wander over the same range, with no drift."
    caption += f" {len(steps)} evenly spaced draws of each are shown." * (len(steps) < fit.shape[1])
    return Chart("Traces", caption, panels)


def rank(fit: Fit, level: float, *, names: Any = None) -> Chart:
    edges, panels = np.linspace(0, 1, _RANK_BINS + 1), []
    for name, draws in _chains(fit, names).items():
        ordered = np.sort(draws, axis=None)
        ranks = (np.searchsorted(ordered, draws) + np.searchsorted(ordered, draws, "right")) / (2 * draws.size)
        shares = [np.histogram(chain, edges)[0] / len(chain) for chain in ranks[:_MOST_CHAINS]]
        layers = [Curve((edges[1:] + edges[:-1]) / 2, share, tone=k, faint=True) for k, share in enumerate(shares)]
        top = max(2 / _RANK_BINS, 1.05 * np.max(shares))
        panels.append(Panel([Rule(y=1 / _RANK_BINS), *layers], "rank among all draws", "share", name, ylim=(0, top)))
    caption = (
        f"{_which(fit, names)} When the chains agree, each has a twentieth of its draws in every bin of the ranks."
    )
    return Chart("Ranks", caption, panels)


def _grouped(found: list[Effect]) -> dict[str, list[Effect]]:
    by_name = {entry.name: entry for entry in found}
    return {stem: [by_name[name] for name in names] for stem, names in by_stem(by_name).items()}


def _forest(fit: Fit, title: str, groups: dict[str, dict[str, list[Effect]]], level: float) -> Chart:
    """A panel for each group, with a layer for each of its members."""
    panels, left_out = [], sum(len(entries) for members in groups.values() for entries in members.values())
    for stem, members in list(groups.items())[:_MOST_PANELS]:
        layers: list[charts.Layer] = [Rule(x=0)]
        for tone, (name, entries) in enumerate(members.items(), len(members) > 1):
            labels = stack(shown := entries[:_MOST_ROWS])[0]
            lower, median, upper = np.transpose([entry.spread((1 - level) / 2) for entry in shown])
            layers.append(Intervals(labels, lower, median, upper, name=name * (len(members) > 1), tone=tone))
            left_out -= len(labels)
        panels.append(Panel(layers, title=" and ".join(members) or stem))
    rest = f" {left_out:,} more are not drawn." if left_out else ""
    terms = describe(fit.model).terms
    key = "".join(
        f" {name}: {terms[name]}."
        for stem, members in groups.items()
        for name in [*filter(None, members)] or [stem]
        if name in terms
    )
    return Chart(title, f"Posterior medians and {percent(level)} intervals, each in its own units.{key}{rest}", panels)


def _chains(fit: Fit, names: Any) -> dict[str, np.ndarray]:
    """Chains by draws of the named quantities; by default the headline effect and the three that mix worst."""
    fit = fit.unadjusted
    found = [fit.model.results.headline(fit.model, fit.pooled), *parameter_draws(fit, names is not None)]
    found = [entry for entry in choose(found, names) if np.isfinite(entry.draws).all()]
    if names is None:
        found[1:] = sorted(found[1:], key=lambda entry: _mixing(entry.draws.reshape(1, *fit.shape)))[:3]
    elif len(found) > _MOST_PANELS:
        raise InputError(f"names picks {len(found):,} quantities, and a figure holds {_MOST_PANELS}. Name fewer.")
    return {entry.name: np.reshape(entry.draws, fit.shape) for entry in found}


def _mixing(draws: np.ndarray) -> float:
    measures = diagnose(draws)
    return float(np.nan_to_num(np.minimum(measures["ess_bulk"], measures["ess_tail"]))[0])


def _which(fit: Fit, names: Any) -> str:
    chains = "each chain" if fit.shape[0] <= _MOST_CHAINS else f"each of the first {_MOST_CHAINS} chains"
    subject = ", for the headline effect and the parameters with the fewest effective draws" if names is None else ""
    return f"A line for {chains}{subject}."


CHARTS: dict[str, Callable[..., Chart]] = {
    "effects": effects,
    "posterior": posterior,
    "coefficients": coefficients,
    "ppc": predictive_check,
    "trace": trace,
    "rank": rank,
}
