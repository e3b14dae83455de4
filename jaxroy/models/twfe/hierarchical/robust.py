"""Every fit's check of att against the sandwich, and a robust fit's draws with the sandwich covariance."""

from dataclasses import replace

import jax
import numpy as np

from jaxroy.models.findings import Finding
from jaxroy.models.spec import Draws, Robustness, Spread, row_blocks
from jaxroy.models.twfe.design.levels import unseen_share
from jaxroy.models.twfe.hierarchical import coordinates
from jaxroy.models.twfe.hierarchical.cross_check import AGAINST_IMPUTATION, cross_check
from jaxroy.models.twfe.hierarchical.linearisation import Linearised, linearise, sweep_absorbed
from jaxroy.models.twfe.hierarchical.parameters import HierarchicalModel, Parameters
from jaxroy.models.twfe.hierarchical.sandwich import Bread, find_bread, find_sandwich
from jaxroy.models.twfe.hierarchical.without_pools import is_unpooled, lone_row_variance, refit, without_pools
from jaxroy.moments.few_clusters import with_tails
from jaxroy.runtime.threads import serial_blas

_TYPICAL_DRAWS = 200
_LEAST_DRAWS = 50  # for a posterior SD that is worth comparing


def row_clusters(model: HierarchicalModel) -> np.ndarray:
    return model.info.panel.units.codes if model.survey.clusters is None else model.survey.clusters


@serial_blas()
def robustify(model: HierarchicalModel, draws: Draws, rng: np.random.Generator) -> Robustness:
    """The errors' parameters and the pools' SDs are held at typical values, and their draws are left as they are."""
    data, robust, shares = model.data, model.survey.robust, att_shares(model)
    coefficients = coordinates.inner_coefficients(model, draws)
    p = _typical(model, draws)._replace(coefficients=coefficients.mean(axis=0))
    if unpooled := len(data.pools) > 0 and is_unpooled(model.options, robust):
        p = refit(p, data := without_pools(model))
    clusters = np.empty(data.y.shape[1], dtype=int)
    clusters[data.rows[1]] = row_clusters(model)
    bread = find_bread(rows := sweep_absorbed(linearise(p, data, np.asarray(data.counts.grid))), p)
    headline = np.pad(shares, (len(p.coefficients) - len(shares), 0))
    wanted = np.vstack([np.eye(len(headline)), headline]) if robust else headline[None]
    found = find_sandwich(
        _restored(model, rows), bread, clusters, wanted, lone_row_variance(p, data) if unpooled else 1.0
    )
    spreads, att = {}, coefficients @ headline
    findings = [Finding(AGAINST_IMPUTATION, "unchecked", "There are too few draws", "Raise draws")]
    if len(att) >= _LEAST_DRAWS and att.var() > 0:
        ratio = float(np.sqrt(found.covariance[-1, -1] / att.var()))
        spreads["att"] = Spread(ratio, float(1 / (1 / found.df[-1] + 2 / len(att))))
        findings = cross_check(model, att * model.info.scale, max(ratio, 1.0) if robust else 1.0)
    if not robust:
        return Robustness(draws, spreads, tuple(findings))
    before = coefficients - p.coefficients
    plain = rng.standard_normal(before.shape) / np.sqrt(bread.curvature) @ bread.basis.T if unpooled else before
    after = with_tails(plain @ _stretch(bread, found.covariance[:-1, :-1]), headline, found.df, rng)
    moved = coordinates.name_coefficients(model, np.asarray(p.coefficients) + after)
    if len(pools := model.data.pools):
        moved["pool_mean"] = draws["pool_mean"] + model.info.scale * (after - before) @ (pools.T / pools.sum(axis=1))
    if rows.absorbed is not None:
        moved["absorbed"] = draws["absorbed"] - model.info.scale * (after - before) @ rows.absorbed[:-1].T
    moved |= _unit_effects(model, draws, p, rows, before, after, rng)
    return Robustness(draws | moved, spreads, tuple(findings))


def att_shares(model: HierarchicalModel) -> np.ndarray:
    """Each effect's share in att."""
    events, identified = model.info.events, model.info.identified
    if not events.labels:
        return np.ones(1)
    totals = np.bincount(events.slot.ravel(), events.weight.ravel(), len(identified))[: len(identified)]
    totals *= identified & ~events.lead
    return totals / totals.sum()


def _restored(model: HierarchicalModel, rows: Linearised) -> Linearised:
    """The residuals, scaled up for the leverage of the absorbed effects. With pairs of units that is one half."""
    if model.info.levels is None:
        return rows
    (period, unit), residuals = model.data.rows, rows.residuals.copy()
    hidden = unseen_share(model.info.terms, rows.root[unit, period] ** 2, row_clusters(model))
    residuals[unit, period] /= np.sqrt(1 - hidden)
    return replace(rows, residuals=residuals)


def _typical(model: HierarchicalModel, draws: Draws) -> Parameters:
    """Means of evenly spaced draws: of a scale's precision, and medians where the tails may be heavy."""
    step = -(-len(draws["effect"]) // _TYPICAL_DRAWS)
    p = coordinates.inner_parameters(model, {name: values[::step] for name, values in draws.items()})
    nothing = np.zeros(1)  # for the long parts, which need no median
    short = p._replace(units=nothing, sigma=nothing, coefficients=nothing)
    heavy = jax.tree.map(lambda values: np.median(values, axis=0), short)
    return heavy._replace(units=p.units.mean(axis=0), sigma=np.mean(p.sigma.astype(float) ** -2, axis=0) ** -0.5)


def _stretch(bread: Bread, covariance: np.ndarray) -> np.ndarray:
    """The map from the posterior's deviations to the sandwich's. It is symmetric where the posterior is standard."""
    root = np.sqrt(bread.curvature)
    values, axes = np.linalg.eigh(bread.inverse @ covariance @ bread.inverse.T * np.outer(root, root))
    return (bread.inverse.T * root) @ (axes * np.sqrt(np.maximum(values, 0))) @ axes.T @ (bread.basis / root).T


def _unit_effects(
    model: HierarchicalModel,
    draws: Draws,
    p: Parameters,
    fitted: Linearised,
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
    rows, shift = linearise(p, data, grid * (grid > 0).sum(axis=0) / grid.sum(axis=0)), after - before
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
