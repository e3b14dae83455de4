"""Draws from the model: each row's outcome with and without treatment, replicates of the data, and the prior."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxroy.models.parts.errors import ErrorLaw, by_row
from jaxroy.models.parts.priors import HalfCauchy
from jaxroy.models.spec import Draws, row_blocks
from jaxroy.models.twfe.hierarchical.coordinates import law_of, name_parameters
from jaxroy.models.twfe.hierarchical.parameters import Data, HierarchicalModel, Parameters
from jaxroy.models.twfe.results.cells import all_effects
from jaxroy.models.twfe.results.info import Places, observed, place
from jaxroy.models.twfe.simulate import accumulate


def predict(
    model: HierarchicalModel, draws: Draws, table: pd.DataFrame | None, rng: np.random.Generator | None
) -> Iterator[tuple[pd.Index, Draws]]:
    """y0, the path had the unit never been treated; y1, the path as it was treated; and their difference, `effect`.

    What the data do not identify is NaN. Predictive draws add one error, with its serial correlation, to both paths.
    """
    places, index = (model.info.places, model.table.index) if table is None else (place(model, table), table.index)
    effects, seed = all_effects(model, draws), None if rng is None else int(rng.integers(2**62))
    for rows in row_blocks(len(index), len(effects)):
        found = paths(model, draws, effects, places.take(rows))
        if seed is not None:
            errors = predictive_errors(model, draws, places.take(rows), seed)
            found |= {name: found[name] + errors for name in ("y0", "y1")}
        yield index[rows], found


def paths(model: HierarchicalModel, draws: Draws, effects: np.ndarray, places: Places) -> Draws:
    """The expected y0, y1 and effect, draws by rows."""
    (y0, effect), (slot, modelled) = means(model, draws, effects, places), _slots(model, places)
    identified = np.append(model.info.within.identified, True)[slot]
    parts = {"y0": (y0, identified), "y1": (y0 + effect, modelled), "effect": (effect, identified & modelled)}
    return {name: np.where(known, values, np.nan) for name, (values, known) in parts.items()}


def means(model: HierarchicalModel, draws: Draws, effects: np.ndarray, places: Places) -> tuple[np.ndarray, np.ndarray]:
    """The expected untreated outcome and the effect, draws by rows. `effects` is from `all_effects`."""
    info = model.info
    period, unit, x = places[:3]
    if "alpha" in draws:
        start, stop = model.data.free
        periods = np.pad(draws.get("lambda", effects[:, :0]), ((0, 0), (start, info.panel.shape[0] - stop)))
        y0 = draws["alpha"][:, unit] + periods[:, period]
    else:
        y0 = np.tile(info.offsets[0][period] + info.offsets[1][unit], (len(effects), 1))
    if "trend" in draws:
        y0 += draws["trend"][:, unit] * (info.panel.steps[period] - info.panel.steps[-1] / 2)
    for slots, codes in zip(info.levels.slots if info.levels else (), places.levels.T, strict=True):
        level = slots[codes]
        y0 += np.take(draws["absorbed"], level, axis=1, mode="clip") * (level < draws["absorbed"].shape[1])
    if "beta" in draws:
        y0 += draws["beta"] @ (x - info.x_mean)[:, info.within.kept].T
    slot = _slots(model, places)[0]
    return y0, np.take(effects, slot, axis=1, mode="clip") * (slot < effects.shape[1])


def replicate(model: HierarchicalModel, draws: Draws, rng: np.random.Generator) -> Draws:
    """New outcomes for the same units, periods and adoption."""
    places, panel = model.info.places, model.info.panel
    y0, effect = means(model, draws, all_effects(model, draws), places)
    seen = np.asarray(model.data.counts.grid) > 0
    errors = draw_errors(seen, panel.steps, *_error_law(model, draws, slice(None)), rng)
    return dict.fromkeys(observed(model), y0 + effect + errors[:, places.period, places.unit])


def draw_errors(
    seen: np.ndarray, steps: np.ndarray, sigma: np.ndarray, ar: np.ndarray, law: ErrorLaw, rng: np.random.Generator
) -> np.ndarray:
    """Errors by draws, periods and units. `sigma` is by draws and units; `ar` and `law` are by draws."""
    return accumulate(by_row(by_row(law)).draw(rng, (len(ar), *seen.shape)), seen, steps, sigma, ar[:, None])


def draw_prior(model: HierarchicalModel, count: int, rng: np.random.Generator) -> Draws:
    return name_parameters(model, draw_inner_prior(model.data, count, rng))


def draw_inner_prior(data: Data, count: int, rng: np.random.Generator) -> Parameters:
    prior, (pools, size), units = data.prior, data.pools.shape, data.y.shape[1]
    standard = prior.coefficients.draw(count, rng)
    pool_sd, top = prior.pool_sd.draw((count, pools), rng), prior.sigma.draw((count, 1), rng)
    df, shape = prior.scale_df, (count, units)
    ratios = HalfCauchy(1.0).draw(shape, rng) if df is None else np.sqrt(df / rng.chisquare(df, shape))
    return Parameters(
        coefficients=standard[:, :size] * data.spreads(pool_sd) + standard[:, size:] @ data.pools,
        pool_mean=standard[:, size:],
        pool_sd=pool_sd,
        sigma0=top[:, 0] if data.unit_scales else None,
        ar=None if data.lags is None else 2 * rng.beta(prior.ar[0], prior.ar[1], count) - 1,
        nu=data.errors.draw_prior(count, rng),
        units=prior.unit_sd[:, None] * rng.standard_normal((count, len(data.basis), units)),
        sigma=top * ratios if data.unit_scales else top,
        absorbed=None
        if data.absorbed is None
        else data.absorbed.sd * rng.standard_normal((count, data.absorbed.count)),
    )


def _slots(model: HierarchicalModel, places: Places) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position among the effects (past the last for none), and whether the fit says what acts on it."""
    events = model.info.events
    slot = events.slot_of(places.unit, places.period, places.treated)
    return slot, events.reference[events.cohort[places.unit], places.period] | (slot < len(events.labels))


def _error_law(model: HierarchicalModel, draws: Draws, units: slice) -> tuple[np.ndarray, np.ndarray, ErrorLaw]:
    sigma = draws["sigma_unit"][:, units] if model.data.unit_scales else draws["sigma"][:, None]
    return sigma, draws.get("ar", np.zeros(len(sigma))), law_of(model, draws)


def predictive_errors(model: HierarchicalModel, draws: Draws, places: Places, seed: int) -> np.ndarray:
    """A unit's whole path comes from a generator of its own, so it is one path however its rows fall into blocks."""
    steps, errors = model.info.panel.steps, np.empty((len(draws["effect"]), len(places.unit)))
    for unit in np.unique(places.unit):
        law, rng = _error_law(model, draws, slice(unit, unit + 1)), np.random.default_rng([seed, unit])
        path = draw_errors(np.ones((len(steps), 1), dtype=bool), steps, *law, rng)
        errors[:, places.unit == unit] = path[:, places.period[places.unit == unit], 0]
    return errors
