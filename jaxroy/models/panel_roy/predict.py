"""Draws from the panel model: potential outcomes for new rows, replicates of the data, and the prior's parameters."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.columns import is_text
from jaxroy.data.formulas.design import encode
from jaxroy.data.table import select_columns
from jaxroy.models.panel_roy.coordinates import name_parameters, values
from jaxroy.models.panel_roy.levels import expected_level_shock
from jaxroy.models.panel_roy.parameters import Data, PanelModel, Parameters, Values
from jaxroy.models.panel_roy.prior import side_by_side
from jaxroy.models.panel_roy.sample import observed, periods_of
from jaxroy.models.parts.errors import by_row
from jaxroy.models.parts.selection.equation import expected_shocks, propensity_of
from jaxroy.models.parts.truncated_prior import draw_truncated
from jaxroy.models.spec import Draws, Predictions, row_blocks
from jaxroy.runtime.batching import map_draws


def predict(
    model: PanelModel, draws: Draws, table: pd.DataFrame | None, rng: np.random.Generator | None
) -> Predictions:
    """y0, y1 and the propensity of a new unit with each row's covariates.

    Means come with their difference, `effect`. Predictive draws come with `treated`, and the rows of one unit share
    their random effects, mixing weight and selection error.
    """
    v, info = values(model, draws), model.info
    index = (model.table if table is None else table).index
    designs = _matrices(model, table, rng is not None)
    if rng is not None:
        who, when = (info.units.codes, info.periods.codes) if table is None else _places(model, table)
        seed = int(rng.integers(2**63))
    for rows in row_blocks(len(index), len(v.gamma)):
        x0, x1, z, _ = block = [design[rows] for design in designs]
        propensity = map_draws(propensity_of, (v.gamma @ z.T, v.law), batch=256)
        if rng is None:
            y0, y1 = v.beta[0] @ x0.T, v.beta[1] @ x1.T
            yield index[rows], {"y0": y0, "y1": y1, "effect": y1 - y0, "propensity": propensity}
            continue
        # A unit has a stream of its own, so that its rows agree wherever they fall among the blocks.
        present, local = np.unique(who[rows], return_inverse=True)
        streams = [draw_noise(v, 1, np.random.default_rng([seed, unit])) for unit in present]
        noise = Noise(*(np.concatenate(part, axis=-1) for part in zip(*streams, strict=True)))
        drawn = potential_outcomes(v, noise, block, local, when[rows])
        yield index[rows], drawn | {"propensity": propensity}


class Noise(NamedTuple):
    normals: np.ndarray  # by draw, variable and unit
    weights: np.ndarray  # lambda, by draw and unit


def draw_noise(v: Values, units: int, rng: np.random.Generator) -> Noise:
    count, _, periods = v.sigma.shape
    normals = rng.standard_normal((count, 1 + 2 * periods + v.d.shape[1], units))
    return Noise(normals, by_row(v.law).draw_weights(rng, (count, units)))


def potential_outcomes(
    v: Values, noise: Noise, designs: Sequence[np.ndarray], who: np.ndarray, when: np.ndarray
) -> Draws:
    """y0, y1 and `treated`, by draw and row. The data say nothing of corr(e_0, e_1); here it is nil given u. Both
    arms have the same random effects, but for the part of them that moves with u.
    """
    (count, _, periods), (x0, x1, z, w), spread = v.sigma.shape, designs, 1 / np.sqrt(noise.weights)
    u, own = noise.normals[:, 0], noise.normals[:, 1 : 1 + 2 * periods].reshape(count, 2, periods, -1)
    b, index = np.linalg.cholesky(v.d) @ noise.normals[:, 1 + 2 * periods :], v.gamma @ z.T
    treated, rho = index + (u * spread)[:, who] > 0, v.rho[..., None]
    shared = np.einsum("dqr,rq->dr", b[:, :, who], w)[:, None]
    level = 0.0 if v.rho_level is None else v.rho_level[..., None]
    first = 0.0 if v.rho_level is None else noise.normals[:, None, 1 + 2 * periods]  # behind the random intercept
    shrink = 1 / (1 + np.sqrt(1 - (rho**2).sum(axis=2) - level**2))  # I - shrink r r' is a root of I - r r'
    pull = u[:, None] - shrink * ((rho * own).sum(axis=2) + level * first)
    standard = ((own + rho * pull[:, :, None]) * spread[:, None, None])[:, :, when, who]
    shared = shared if v.rho_level is None else shared + v.lasting @ w.T * pull[..., who]
    e = v.sigma[:, :, when] * standard + shared
    return {"y0": v.beta[0] @ x0.T + e[:, 0], "y1": v.beta[1] @ x1.T + e[:, 1], "treated": treated}


def observations(model: PanelModel) -> pd.Index:
    """The likelihood has a term for each unit."""
    return model.info.units.values.rename(model.options["unit"])


def expected_outcomes(model: PanelModel, draws: Draws, rows: slice) -> np.ndarray:
    """E[y | d], draws by rows."""
    v, (first, second, choice, random) = values(model, draws), model.info.designs
    (present, who), when = np.unique(model.info.units.codes[rows], return_inverse=True), model.info.periods.codes[rows]
    treated = np.asarray(model.data.units.treated, dtype=bool)[present]
    index, arm = v.gamma @ choice.matrix[present].T, treated[who].astype(int)
    mean = np.where(treated[who], v.beta[1] @ second.matrix[rows].T, v.beta[0] @ first.matrix[rows].T)
    if v.rho_level is not None:
        level_shock = expected_level_shock(index, treated, by_row(v.law))[:, who]
        mean += (v.lasting[:, arm] * random.matrix[rows]).sum(axis=2) * level_shock
    return mean + (v.sigma * v.rho)[:, arm, when] * expected_shocks(index, treated, v.law)[:, who]


def replicate(model: PanelModel, draws: Draws, rng: np.random.Generator) -> Draws:
    """New random effects, treatments and outcomes, in the periods that each unit has."""
    v, who, when = values(model, draws), model.info.units, model.info.periods
    noise, designs = draw_noise(v, len(who.labels), rng), _matrices(model, None, True)
    y0, y1, treated = potential_outcomes(v, noise, designs, who.codes, when.codes).values()
    return dict(zip(observed(model), (np.where(treated, y1, y0), treated.astype(int)), strict=True))


def draw_prior(model: PanelModel, count: int, rng: np.random.Generator) -> Draws:
    data = model.data
    prior = data.prior
    beta0, beta1, gamma = (law.draw(count, rng) for law in (prior.beta0, prior.beta1, prior.gamma))
    log_sigma = np.stack([law.draw(count, rng) for law in (prior.log_sigma0, prior.log_sigma1)], axis=1)
    rho, level = _draw_correlations(data, count, rng)
    root = np.zeros((count, 0, 0)) if prior.d is None else np.linalg.cholesky(prior.d.draw(count, rng))
    slack, nu = np.full((count, 2), np.nan), data.errors.draw_prior(count, rng)  # the slack has no name
    return name_parameters(model, Parameters(beta0, beta1, gamma, log_sigma, rho, slack, root, nu, level))


def _draw_correlations(data: Data, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray | None]:
    laws, squeeze = [data.prior.rho0, data.prior.rho1], math.sqrt(data.free / data.periods)
    if data.level is not None and not data.confounding:
        laws, squeeze = list(data.prior.rho_level), 1.0
    elif data.level is not None:
        laws = [side_by_side(rho, level, squeeze) for rho, level in zip(laws, data.prior.rho_level, strict=True)]
    drawn = np.stack([draw_truncated(law, squeeze, count, rng) for law in laws], axis=1)
    return drawn[..., : data.free], None if data.level is None else drawn[..., -1] / squeeze


def _matrices(model: PanelModel, table: pd.DataFrame | None, with_effects: bool) -> tuple[np.ndarray, ...]:
    """The four designs, with a row for each of the table's."""
    first, second, choice, random = model.info.designs
    if table is None:
        return first.matrix, second.matrix, choice.matrix[model.info.units.codes], random.matrix
    w = encode(random, table) if with_effects and random.names else np.zeros((len(table), 0))
    return encode(first, table), encode(second, table), encode(choice, table), w


def _places(model: PanelModel, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The unit and the period of each new row. Without the unit column, each row is a unit of its own."""
    unit, time = model.options["unit"], model.options["time"]
    named = unit.lower() in (str(header).strip().lower() for header in table.columns)
    if model.data.restricted and not named:
        return np.arange(len(table)), np.zeros(len(table), int)
    columns = select_columns(table, [time, unit] if named else [time], keep_text=[unit] * is_text(model.table[unit]))
    when = periods_of(model, columns[time], table.index)
    who = pd.factorize(columns[unit])[0] if named else np.full(len(table), -1)
    return np.where(who < 0, len(table) + np.arange(len(table)), who), when
