"""From the draws of the untreated model to those of the effects, the placebo leads and the drifts."""

from collections.abc import Iterator

import numpy as np

from jaxroy.models.groups import subgroups
from jaxroy.models.parts.errors.moments import qualified
from jaxroy.models.spec import Draws, Effect, Robustness, Spread
from jaxroy.models.twfe.coordinates import law_of
from jaxroy.models.twfe.imputation.counterfactual import Counterfactuals, seed_of
from jaxroy.models.twfe.imputation.layout import ImputedModel
from jaxroy.models.twfe.imputation.least_squares import LeastSquares
from jaxroy.models.twfe.imputation.sandwich import Estimates, Sandwich
from jaxroy.moments.few_clusters import t_scales
from jaxroy.runtime.threads import serial_blas

_LEAST_DRAWS = 50  # for a posterior SD that is worth comparing


@serial_blas()
def constrain(model: ImputedModel, positions: np.ndarray) -> Draws:
    """A robust fit's placebos are robust from the start, since the check of pre-trends reads the draws as sampled."""
    info, inner = model.info, model.info.untreated
    draws = inner.family.constrain(inner, positions)
    draws["effect"] = Counterfactuals(model, draws).averages(info.cells, info.cell_count)
    cells, rng = _cell_means(model, draws), np.random.default_rng(seed_of(draws))
    sandwich = Sandwich(cells, model.survey.robust, rng)
    if "lead" in model.dims:
        draws |= _placebos(model, sandwich, len(positions))
    if "stretch" in model.dims:
        draws["stretch"] = _stretch(draws["effect"] @ cells.headline, sandwich, rng)
        draws["effect"] = _stretched(draws["effect"], draws["stretch"])
    return {name: draws[name] for name in model.dims}


def _stretch(att: np.ndarray, sandwich: Sandwich, rng: np.random.Generator) -> np.ndarray:
    """By draw, a factor that gives att a t's tails and at least the SD of least squares.

    t errors and the units' scales promise a gain that panels whose shocks outlast AR(1) may not deliver.
    """
    if len(att) < _LEAST_DRAWS or not (found := sandwich.untreated_sd()):
        return np.ones(len(att))
    return max(found[0] / att.std(), 1.0) * t_scales(found[1], len(att), rng)


def _stretched(values: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    deviations = stretch[:, None] * (values - values.mean(axis=0))
    return values.mean(axis=0) + deviations - deviations.mean(axis=0)


def by_cell(model: ImputedModel, draws: Draws) -> tuple[np.ndarray, Draws]:
    """The leads and the effects in the order of the events, and the drifts by name."""
    lead, drifts = model.info.events.lead, model.info.placebos.drifts
    values = np.empty((len(draws["effect"]), len(lead)))
    values[:, lead], values[:, ~lead] = draws.get("lead", 0.0), draws["effect"]
    return values, {name: draws["drift"][:, place] for place, name in enumerate(drifts)}


def untreated_draws(model: ImputedModel, draws: Draws) -> Draws:
    """Those of the untreated model, whose coefficient of padding follows its prior."""
    inner, prior = model.info.untreated, model.info.untreated.prior["effect"]
    padding = np.random.default_rng(seed_of(draws)).normal(prior["mean"], prior["sd"], len(draws["alpha"]))
    return {name: draws[name] for name in inner.dims} | {"effect": padding, "unidentified_effect": padding[:, None]}


@serial_blas()
def robustify(model: ImputedModel, draws: Draws, rng: np.random.Generator) -> Robustness:
    """A plain fit is checked on its untreated rows, since effects that vary would pass for noise in the others."""
    inner, cells, count = model.info.untreated, _cell_means(model, draws), len(draws["effect"])
    sandwich = Sandwich(cells, model.survey.robust, rng)
    sampled = np.std(draws["effect"] @ cells.headline) if count >= _LEAST_DRAWS else None
    if not model.survey.robust:
        found = sandwich.untreated_sd()
        return Robustness(draws, {"att": Spread(float(found[0] / sampled), found[1])} if found and sampled else {})
    deviations, df = sandwich.deviations(cells, count)
    spreads = {"att": Spread(float(np.std(deviations @ cells.headline) / sampled), df)} if sampled else {}
    moved = inner.family.robustify(inner, untreated_draws(model, draws), rng).draws if inner.family.robustify else {}
    moved |= {"effect": draws["effect"].mean(axis=0) + deviations}
    return Robustness({name: moved.get(name, values) for name, values in draws.items()}, spreads)


def subgroup_effects(model: ImputedModel, draws: Draws, rng: np.random.Generator, by: object) -> Iterator[Effect]:
    """att within each group. A robust fit measures the residuals from the mean of their group's part of the cell."""
    info, names = model.info, list[str]()
    position, groups = np.argsort(info.layout.order), np.full(len(info.cells), -1)
    for name, places in subgroups(model, by):
        if len(rows := position[places][info.imputed[position[places]]]):
            groups[rows] = len(names)
            names.append(name)
    groups[groups < 0] = len(names)
    means = Counterfactuals(model, draws).averages(groups, len(names))
    if model.survey.robust:
        cells = _cell_means(model, draws)
        kinds, parts = np.unique(groups * (info.cell_count + 1) + info.cells, return_inverse=True)
        shares = np.bincount(groups, info.layout.weights)[:-1] / info.layout.weights[info.imputed].sum()
        fit, sandwich = cells.fit, Sandwich(cells, True, rng)
        wanted = Estimates(fit, fit.effects(groups, len(names)), parts, fit.effects(parts, len(kinds) - 1), shares)
        means = means.mean(axis=0) + sandwich.deviations(wanted, len(means))[0]
    elif "stretch" in draws:
        means = _stretched(means, draws["stretch"])
    for name, values, rows in zip(names, means.T, np.bincount(groups), strict=False):
        yield _mean_effect(model, draws, f"att[{name}]", values, rows)


def unit_effects(model: ImputedModel, draws: Draws) -> Iterator[Effect]:
    """Each unit's mean effect. No sandwich sees one unit's variance, so it is the model's in a robust fit too."""
    info = model.info
    for rows, effects in Counterfactuals(model, draws).blocks():
        unit, known = info.layout.places.unit[rows], info.imputed[rows]
        for code in np.unique(unit):
            own = known & (unit == code)
            values = np.average(effects[own], axis=0, weights=info.layout.weights[rows[own]])
            yield _mean_effect(model, draws, f"unit[{info.panel.units.labels[code]}]", values, own.sum())


def _mean_effect(model: ImputedModel, draws: Draws, name: str, values: np.ndarray, rows: int) -> Effect:
    return qualified(Effect(name, values, columns={"rows": int(rows)}, needs="mean"), law_of(model, draws))


def _cell_means(model: ImputedModel, draws: Draws) -> Estimates:
    """The effects by least squares, at the posterior mean of the AR coefficient."""
    info = model.info
    fit = LeastSquares(info.layout, float(draws["ar"].mean()) if "ar" in draws else 0.0)
    contrasts, weights = fit.effects(info.cells, info.cell_count), np.bincount(info.cells, info.layout.weights)[:-1]
    return Estimates(fit, contrasts, info.cells, contrasts, weights / weights.sum())


def _placebos(model: ImputedModel, sandwich: Sandwich, count: int) -> Draws:
    layout, (contrasts, _, leads), size = model.info.layout, model.info.placebos, len(model.coords["lead_cell"])
    headline = np.eye(contrasts.shape[1])[-1]
    placebos = Estimates(LeastSquares(layout), contrasts, leads, layout.averaging(leads, size), headline)
    values = placebos.of(layout.y) + sandwich.deviations(placebos, count)[0]
    found = {"lead": values[:, :size], "drift": values[:, size:]}
    return {name: part for name, part in found.items() if name in model.dims}
