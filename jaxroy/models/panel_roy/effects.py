"""The panel model's treatment effects (section 2.6 of Chib and Jacobi).

A unit's gain in period t is x_t'(beta_1 - beta_0) + (omega_1t - omega_0t) u + noise. With selection on the level, the
arms' random effects differ in their covariance with u, which adds a like term. Averages run over the rows that the
sample has, each with its unit's weight.
"""

import itertools
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from jaxroy.data.options import check_flag
from jaxroy.models.averages import average_rows
from jaxroy.models.groups import Grouping, subgroups
from jaxroy.models.panel_roy import marginals
from jaxroy.models.panel_roy.coordinates import values
from jaxroy.models.panel_roy.levels import expected_level_shock, mean_shock
from jaxroy.models.panel_roy.parameters import PanelModel, Values
from jaxroy.models.parts.errors import ErrorLaw, Normal, typical
from jaxroy.models.parts.errors.moments import qualified
from jaxroy.models.parts.selection.checks import extrapolated
from jaxroy.models.parts.selection.equation import expected_shock, inverse_mills, outcome_log_unit
from jaxroy.models.parts.selection.policy import check_scores
from jaxroy.models.parts.weights import spaced, weighted_mean
from jaxroy.models.spec import Draws, Effect
from jaxroy.numerics.arrays import Array

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_AT_BOUND = "rho is near its bound, so selection on the level would go uncorrected: compare the plain call"
_NO_MEAN = "does not exist: under t errors exp(y) has an infinite mean. Use the quantile effects, or nu=inf"


def effects(
    model: PanelModel,
    draws: Draws,
    rng: np.random.Generator,
    *,
    by: Grouping | None = None,
    qte: Sequence[float] | float = LEVELS,
    original_scale: bool = False,
) -> Iterator[Effect]:
    """ate, att and atu, overall and by period; qte[time,q]; and on request more.

    Args:
        by: A column, or a series on the table's index: adds the three averages within each of its values.
        qte: The levels of the quantile effects.
        original_scale: For an outcome that is a log, adds the effects on its original scale, as ate_original and so on.
    """
    v, levels, original = values(model, draws), check_scores("qte", qte), check_flag("original_scale", original_scale)
    groups = [] if by is None else list(subgroups(model, by))
    overall, by_period = averages(model, v, np.arange(len(model.table)))
    labels = model.info.periods.labels
    found = itertools.chain(
        (_average(name, value, _bound_note(model, v)) for name, value in overall.items()),
        (
            _average(f"{name}[{label}]", value[:, t])
            for name, value in by_period.items()
            for t, label in enumerate(labels)
        ),
        _original_means(model, v) if original else (),
        _quantiles(model, v, levels, original) if len(levels) else (),
        (
            _average(f"{name}[{group}]", value)
            for group, rows in groups
            for name, value in averages(model, v, rows)[0].items()
        ),
    )
    yield from (_qualified(model, v, effect) for effect in found)


def headline(model: PanelModel, draws: Draws) -> Effect:
    v = values(model, draws)
    return _qualified(model, v, _average("ate", _mean_gain(model, v, model.survey.weights)))


def key_effects(model: PanelModel, draws: Draws) -> Draws:
    """The ATE, and roughly the ATT: the mean shock is that of 64 treated rows, under the draws' typical law."""
    v, info, weights = values(model, draws), model.info, model.survey.weights
    treated = weights * model.data.units.treated[info.units.codes]
    some = np.flatnonzero(treated)[spaced(weights[treated > 0], 64)]
    index = v.gamma @ info.designs[2].matrix[info.units.codes[some]].T
    selected = np.diff(v.sigma * v.rho, axis=1)[:, 0] @ np.bincount(info.periods.codes, treated) / treated.sum()
    selected *= expected_shock(index, np.True_, typical(v.law)).mean(axis=1)
    if v.rho_level is not None:
        lasting = np.diff(v.lasting, axis=1)[:, 0] @ weighted_mean(info.designs[3].matrix, treated)
        selected += lasting * expected_level_shock(index, np.True_, typical(v.law)).mean(axis=1)
    return {"ate": _mean_gain(model, v, weights), "att": _mean_gain(model, v, treated) + selected}


def _mean_gain(model: PanelModel, v: Values, weights: np.ndarray) -> np.ndarray:
    x0, x1 = (weighted_mean(design.matrix, weights) for design in model.info.designs[:2])
    return v.beta[1] @ x1 - v.beta[0] @ x0


def _qualified(model: PanelModel, v: Values, effect: Effect) -> Effect:
    return qualified(extrapolated(effect, model.info.identified), v.law)


def _bound_note(model: PanelModel, v: Values) -> str:
    """Whether an arm's common correlation often takes over 80% of the room that its contrasts leave in the ball."""
    if model.data.level is not None or not model.info.has_level or model.means_only:
        return ""
    common = model.data.periods * v.rho.mean(axis=2) ** 2
    room = 1 - (v.rho**2).sum(axis=2) + common
    return _AT_BOUND * bool(np.mean(common > 0.8**2 * room, axis=0).max() > 1 / 3)


def _average(name: str, draws: np.ndarray, note: str = "") -> Effect:
    note = "no unit of this arm is seen here" if np.isnan(draws).all() else note
    return Effect(name, draws, note, needs="mean" if name.startswith("ate") else "tail mean")


def period_rows(model: PanelModel, arm: int, period: int) -> marginals.PeriodCovariates:
    """The rows of one period, with this arm's covariates."""
    rows = model.info.periods.codes == period
    x, w = (model.info.designs[k].matrix[rows] for k in (arm, 3))
    return marginals.PeriodCovariates(x, w, model.survey.weights[rows])


def quantiles_by_arm(model: PanelModel, v: Values, period: int, levels: np.ndarray) -> np.ndarray:
    """By arm, draw and level."""
    return np.stack([marginals.quantiles(v, arm, period, period_rows(model, arm, period), levels) for arm in (0, 1)])


def _quantiles(model: PanelModel, v: Values, levels: np.ndarray, original: bool) -> Iterator[Effect]:
    unit = outcome_log_unit(model)
    for period, label in enumerate(model.info.periods.labels):
        for level, (q0, q1) in zip(levels, quantiles_by_arm(model, v, period, levels).transpose(2, 0, 1), strict=True):
            yield Effect(f"qte[{label},{level:g}]", q1 - q0)
            if original:
                with np.errstate(over="ignore", invalid="ignore"):
                    gap = np.exp(unit * q1) - np.exp(unit * q0)
                yield Effect(f"qte_original[{label},{level:g}]", gap, in_outcome_units=False)


def averages(model: PanelModel, v: Values, rows: np.ndarray) -> tuple[Draws, Draws]:
    """The three averages over `rows`: overall, and by draw and period."""
    info, units = model.info, model.data.units
    omega, lasting = v.sigma * v.rho, np.diff(v.lasting, axis=1)[:, 0]
    overall, by_period = {}, {}
    for name, side in (("ate", 0), ("att", 1), ("atu", -1)):
        own = rows[units.treated[info.units.codes[rows]] == (side > 0)] if side else rows
        who, when, weights = info.units.codes[own], info.periods.codes[own], model.survey.weights[own]
        sums = [np.zeros((model.data.periods, len(design.names))) for design in info.designs[:2]]
        for total, design in zip(sums, info.designs, strict=False):
            np.add.at(total, when, design.matrix[own] * weights[:, None])
        gain = v.beta[1] @ sums[1].T - v.beta[0] @ sums[0].T
        if side and len(own) and model.data.correlations:
            seen, (present, first) = np.zeros(units.seen.shape), np.unique(who, return_index=True)
            seen[who, when] = 1.0
            w = np.zeros((*seen.shape, 0 if v.rho_level is None else model.data.effects))
            w[who, when] = info.designs[3].matrix[own, : w.shape[2]]
            inputs = side * info.designs[2].matrix[present], seen[present], w[present]
            shocks = average_rows(_shocks, (v.gamma, v.law, lasting[:, : w.shape[2]]), inputs, weights[first])
            gain += side * weights[first].sum() * ((omega[:, 1] - omega[:, 0]) * shocks[0] + shocks[1])
        counts = np.bincount(when, weights, minlength=model.data.periods)
        with np.errstate(invalid="ignore"):
            overall[name], by_period[name] = gain.sum(axis=1) / counts.sum(), gain / counts
    return overall, by_period


def _shocks(draw: tuple[Array, ErrorLaw, Array], units: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """In the periods that each unit has: the means of u and of the gap between its arms' levels, given u > -a."""
    (gamma, law, lasting), (z, seen, w) = draw, units
    return inverse_mills((gamma, law), z)[:, None] * seen, mean_shock(z @ gamma, law)[:, None] * (w @ lasting)


def _original_means(model: PanelModel, v: Values) -> Iterator[Effect]:
    periods, unit, weights = model.info.periods, outcome_log_unit(model), model.survey.weights
    gains = np.full((len(periods.labels), len(v.gamma)), np.nan)
    note = "" if isinstance(v.law, Normal) else _NO_MEAN
    for period in () if note else range(len(gains)):
        rows = tuple(model.info.designs[k].matrix[periods.codes == period] for k in (0, 1, 3))
        in_natural_logs = unit * v.beta[0], unit * v.beta[1], unit * v.sigma[..., period], unit**2 * v.d
        gains[period] = average_rows(_lognormal_gain, in_natural_logs, rows, weights[periods.codes == period])
    yield Effect(
        "ate_original", weighted_mean(gains, np.bincount(periods.codes, weights)), note, in_outcome_units=False
    )
    for label, gain in zip(periods.labels, gains, strict=True):
        yield Effect(f"ate_original[{label}]", gain, note, in_outcome_units=False)


def _lognormal_gain(draw: tuple[Array, ...], rows: tuple[Array, ...]) -> Array:
    (beta0, beta1, sigma, d), (x0, x1, w) = draw, rows
    shared = ((w @ d) * w).sum(axis=1)
    return jnp.exp(x1 @ beta1 + (shared + sigma[1] ** 2) / 2) - jnp.exp(x0 @ beta0 + (shared + sigma[0] ** 2) / 2)
