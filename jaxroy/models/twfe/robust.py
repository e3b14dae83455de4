"""Every fit's check of att against the sandwich, and a robust fit's draws with the sandwich covariance."""

from dataclasses import replace

import jax
import numpy as np

from jaxroy.models.findings import noted
from jaxroy.models.spec import Draws, Robustness, Spread, row_blocks
from jaxroy.models.twfe import coordinates
from jaxroy.models.twfe.cross_check import cross_check
from jaxroy.models.twfe.effects import att_shares
from jaxroy.models.twfe.parameters import Parameters, TwfeModel
from jaxroy.models.twfe.sandwich import Bread, Meat, find_bread, find_meat
from jaxroy.models.twfe.unpooling import is_unpooled, lone_row_variance, refit, without_pools
from jaxroy.models.twfe.whitened import Whitened, sweep_absorbed, whiten
from jaxroy.moments.few_clusters import t_scales
from jaxroy.runtime.threads import serial_blas

_TYPICAL_DRAWS = 200
_LEAST_DRAWS = 50  # for a posterior SD that is worth comparing


def row_clusters(model: TwfeModel) -> np.ndarray:
    return model.info.panel.units.codes if model.survey.clusters is None else model.survey.clusters


@serial_blas()
def robustify(model: TwfeModel, draws: Draws, rng: np.random.Generator) -> Robustness:
    """The errors' parameters and the pools' SDs are held at typical values, and their draws are left as they are."""
    data, robust, shares = model.data, model.survey.robust, att_shares(model)
    coefficients = coordinates.inner_coefficients(model, draws)
    p = _typical(model, draws)._replace(coefficients=coefficients.mean(axis=0))
    if unpooled := is_unpooled(model):
        p = refit(p, data := without_pools(model))
    clusters = np.empty(data.y.shape[1], dtype=int)
    clusters[data.rows[1]] = row_clusters(model)
    bread = find_bread(rows := sweep_absorbed(whiten(p, data, np.asarray(data.counts.grid))), p)
    headline = shares @ bread.basis[-len(shares) :] / bread.curvature
    meat = find_meat(
        _restored(model, rows), bread, clusters, headline, robust, lone_row_variance(p, data) if unpooled else 1.0
    )
    variance = headline @ meat.matrix @ headline if robust else meat.matrix[0, 0]
    spreads = {}
    if len(coefficients) >= _LEAST_DRAWS and (sampled := np.var(coefficients[:, -len(shares) :] @ shares)) > 0:
        spreads["att"] = Spread(float(np.sqrt(variance / sampled)), 1 / (1 / meat.df + 2 / len(coefficients)))
    notes: tuple[str, ...] = ()
    if spreads and model.info.panel.adoption.treated.any():
        att = coefficients[:, -len(shares) :] @ shares * model.info.scale
        notes = cross_check(model, draws, att, max(spreads["att"].ratio, 1.0) if robust else 1.0)
    if not robust:
        return Robustness(draws, spreads, tuple(noted(notes)))
    before = coefficients - p.coefficients
    plain = rng.standard_normal(before.shape) / np.sqrt(bread.curvature) @ bread.basis.T if unpooled else before
    after = plain @ _stretch(bread, meat) * t_scales(meat.df, len(before), rng)[:, None]
    moved = coordinates.name_coefficients(model, p.coefficients + after)
    if len(pools := model.data.pools):
        moved["pool_mean"] = draws["pool_mean"] + model.info.scale * (after - before) @ (pools.T / pools.sum(axis=1))
    if rows.absorbed is not None:
        moved["absorbed"] = draws["absorbed"] - model.info.scale * (after - before) @ rows.absorbed[:-1].T
    return Robustness(
        draws | moved | _unit_effects(model, draws, p, rows, before, after, rng), spreads, tuple(noted(notes))
    )


def _restored(model: TwfeModel, rows: Whitened) -> Whitened:
    """The residuals, scaled up for the leverage of the absorbed effects. With pairs of units that is one half."""
    if model.info.levels is None:
        return rows
    (period, unit), residuals = model.data.rows, rows.residuals.copy()
    residuals[unit, period] /= np.sqrt(
        1 - model.info.levels.unseen_share(rows.root[unit, period] ** 2, row_clusters(model))
    )
    return replace(rows, residuals=residuals)


def _typical(model: TwfeModel, draws: Draws) -> Parameters:
    """Means of evenly spaced draws: of a scale's precision, and medians where the tails may be heavy."""
    step = -(-len(draws["effect"]) // _TYPICAL_DRAWS)
    p = coordinates.inner_parameters(model, {name: values[::step] for name, values in draws.items()})
    nothing = np.zeros(1)  # for the long parts, which need no median
    short = p._replace(units=nothing, sigma=nothing, coefficients=nothing)
    heavy = jax.tree.map(lambda values: np.median(values, axis=0), short)
    return heavy._replace(units=p.units.mean(axis=0), sigma=np.mean(p.sigma.astype(float) ** -2, axis=0) ** -0.5)


def _stretch(bread: Bread, meat: Meat) -> np.ndarray:
    """The map from the posterior's deviations to the sandwich's. It is symmetric where the posterior is standard."""
    root = np.sqrt(bread.curvature)
    values, axes = np.linalg.eigh(meat.matrix / np.outer(root, root))
    return (bread.inverse.T * root) @ (axes * np.sqrt(np.maximum(values, 0))) @ axes.T @ (bread.basis / root).T


def _unit_effects(
    model: TwfeModel,
    draws: Draws,
    p: Parameters,
    fitted: Whitened,
    before: np.ndarray,
    after: np.ndarray,
    rng: np.random.Generator,
) -> Draws:
    """They follow their regression on the shared coefficients, whose deviations have moved from `before` to `after`.

    A weight says how many units one stands for, not how well it is measured. So with weights they are drawn afresh,
    each from its own rows at a mean weight of 1.
    """
    data, grid = model.data, np.asarray(model.data.counts.grid)
    if not (maps := coordinates.unit_maps(model.info)[: len(data.basis)]):
        return {}
    rows, shift = whiten(p, data, grid * (grid > 0).sum(axis=0) / grid.sum(axis=0)), after - before
    rows = replace(rows, absorbed=fitted.absorbed)
    moved = {name: draws[name].copy() for name, _, _ in maps}
    for units in row_blocks(grid.shape[1], max(len(after), len(grid) * after.shape[1])):
        slopes = rows.design(units)[1]
        if model.survey.weighted:
            noise = rng.standard_normal((*slopes.shape[:2], len(after)))
            own = rows.levels[units, :, None] + np.linalg.cholesky(rows.covariance[units]) @ noise
        for term, (name, origin, unit) in enumerate(maps):
            if model.survey.weighted:
                moved[name][:, units] = origin + unit * (own[:, term].T - after @ slopes[:, term].T)
            else:
                moved[name][:, units] -= unit * (shift @ slopes[:, term].T)
    return moved
