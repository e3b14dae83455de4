"""Between the samplers' positions and the parameters. With `xp=np`, for many draws at once.

The coordinates are the logs of the scales and of nu, and atanh of ar. A pooled effect is measured from its rough
posterior given its pool, which frees it of the funnel with the pool's SD, whether the data or the pool decide it.
"""

import jax.numpy as jnp
import numpy as np

from jaxroy.models.parts.errors import ErrorLaw, Shape
from jaxroy.models.parts.positions import end_to_end
from jaxroy.models.parts.transforms import Correlation, Positive
from jaxroy.models.spec import Draws, row_blocks
from jaxroy.models.twfe.hierarchical.parameters import Data, HierarchicalInfo, HierarchicalModel, Parameters
from jaxroy.models.twfe.results.cells import all_effects
from jaxroy.numerics.arrays import Array, Numpy, Scalar

SCALE, CORRELATION = Positive(), Correlation()
_MANY_UNITS = 5000


def sections(data: Data) -> dict[str, slice]:
    """Where each part lies in a position. Parts that the model lacks are empty."""
    (pools, coefficients), units = data.pools.shape, data.y.shape[1]
    sizes = {"coefficients": coefficients, "pool_mean": pools, "pool_sd": pools, "sigma0": int(data.unit_scales)}
    sizes |= {"ar": int(data.lags is not None), "nu": data.errors.size, "units": len(data.basis) * units}
    sizes["absorbed"] = 0 if data.absorbed is None else data.absorbed.count
    return end_to_end(sizes | {"sigma": units if data.unit_scales else 1})


def unpack(position: Array, data: Data, xp: Numpy = jnp) -> Parameters:
    free = {name: position[..., section] for name, section in sections(data).items()}
    pool_sd = SCALE.forward(free["pool_sd"], xp)
    centre, spread = _given_pools(free["pool_mean"], pool_sd, data)
    return Parameters(
        coefficients=centre + spread * free["coefficients"],
        pool_mean=free["pool_mean"],
        pool_sd=pool_sd,
        sigma0=SCALE.forward(free["sigma0"][..., 0], xp) if data.unit_scales else None,
        ar=None if data.lags is None else CORRELATION.forward(free["ar"][..., 0], xp),
        nu=data.errors.unpack(free["nu"], xp),
        units=free["units"].reshape(*position.shape[:-1], len(data.basis), data.y.shape[1]),
        sigma=SCALE.forward(free["sigma"], xp),
        absorbed=None if data.absorbed is None else free["absorbed"],
    )


def pack(p: Parameters, data: Data, xp: Numpy = jnp) -> Array:
    centre, spread = _given_pools(p.pool_mean, p.pool_sd, data)
    parts = [(p.coefficients - centre) / spread, p.pool_mean, SCALE.inverse(p.pool_sd, xp)]
    parts += [] if p.sigma0 is None else [SCALE.inverse(p.sigma0[..., None], xp)]
    parts += [] if p.ar is None else [CORRELATION.inverse(p.ar[..., None], xp)]
    units = p.units.reshape(*p.sigma.shape[:-1], len(data.basis) * data.y.shape[1])
    fixed = [units] if p.absorbed is None else [units, p.absorbed]
    return xp.concatenate([*parts, *data.errors.pack(p.nu, xp), *fixed, SCALE.inverse(p.sigma, xp)], axis=-1)


def log_jacobian(position: Array, data: Data) -> Scalar:
    """Of `unpack`, and then of the map from the units' scales to their variances, if the prior is about those."""
    p, free = unpack(position, data), {name: position[section] for name, section in sections(data).items()}
    total = jnp.log(_given_pools(p.pool_mean, p.pool_sd, data)[1]).sum()
    total += sum(SCALE.log_jacobian(free[name]) for name in ("pool_sd", "sigma0", "sigma"))
    total += CORRELATION.log_jacobian(free["ar"]) + data.errors.log_jacobian(free["nu"])
    variances = data.unit_scales and not data.half_cauchy
    return total + (free["sigma"] + np.log(2)).sum() if variances else total


def _given_pools(pool_mean: Array, pool_sd: Array, data: Data) -> tuple[Array, Array]:
    """Roughly each coefficient's posterior mean and SD; 0 and 1 if it has no pool."""
    spread = data.spreads(pool_sd)
    weight = 1 / (1 + spread**2 * data.information)
    return weight * (pool_mean @ data.pools) + (1 - weight) * data.guess, spread * weight**0.5


def constrain(model: HierarchicalModel, positions: np.ndarray) -> Draws:
    """With thousands of units, their own parameters are kept in single precision, which halves the fit's memory."""
    if model.info.panel.shape[1] <= _MANY_UNITS:
        return name_parameters(model, unpack(positions, model.data, np))
    named: Draws = {}
    for rows in row_blocks(len(positions), positions.shape[1]):
        for name, values in name_parameters(model, unpack(positions[rows], model.data, np)).items():
            if name not in named:
                dtype = np.float32 if model.dims[name] == ("unit",) else float
                named[name] = np.empty((len(positions), *values.shape[1:]), dtype)
            named[name][rows] = values
    return named


def name_parameters(model: HierarchicalModel, p: Parameters) -> Draws:
    """Many draws of the inner parameters, in the user's units. `p.sigma` is rescaled in place, to save its memory."""
    info = model.info
    sigma = np.asarray(p.sigma)
    sigma *= info.scale
    named: dict[str, Shape] = {
        **name_coefficients(model, np.asarray(p.coefficients)),
        "pool_mean": p.pool_mean * info.scale,
        "pool_sd": p.pool_sd * info.scale,
        "sigma": sigma[:, 0],
        "sigma0": None if p.sigma0 is None else p.sigma0 * info.scale,
        "ar": p.ar,
        "nu": p.nu,
        "sigma_unit": sigma,
        "absorbed": None if p.absorbed is None else p.absorbed * info.scale,
    }
    for values, (name, origin, unit) in zip(p.units.swapaxes(0, 1), unit_maps(info), strict=False):
        named[name] = values * unit
        named[name] += origin
    return {name: np.asarray(named[name]) for name in model.dims}


def name_coefficients(model: HierarchicalModel, coefficients: np.ndarray) -> Draws:
    info, identified = model.info, model.info.within.identified
    period, beta, _ = map(np.asarray, model.data.split(coefficients))
    beta, effect = beta[:, : len(info.covariates)], coefficients[:, -len(identified) :]
    named = {
        "beta": beta if info.basis is None else info.basis.to_user(beta),
        "effect": (effect[:, identified] if info.events.labels else effect[:, 0]) * info.scale,
        "unidentified_effect": effect[:, ~identified] * info.scale,
        "lambda": period * info.scale,
    }
    return {name: values for name, values in named.items() if name in model.dims}


def inner_coefficients(model: HierarchicalModel, draws: Draws) -> np.ndarray:
    info, empty = model.info, np.zeros((len(draws["effect"]), 0))
    beta = empty if info.basis is None else info.basis.to_inner(draws["beta"])
    return np.hstack([draws.get("lambda", empty) / info.scale, beta, all_effects(model, draws) / info.scale])


def law_of(model: HierarchicalModel, draws: Draws) -> ErrorLaw:
    """The errors' law, by draw."""
    return model.data.errors.at(model.data.errors.by_draw(draws))


def unconstrain(model: HierarchicalModel, draws: Draws) -> np.ndarray:
    return np.asarray(pack(inner_parameters(model, draws), model.data, np))


def inner_parameters(model: HierarchicalModel, draws: Draws) -> Parameters:
    info = model.info
    count, scale = len(draws["effect"]), info.scale
    empty = np.zeros((count, 0))
    units = np.zeros((count, len(model.data.basis), info.panel.shape[1]))
    for values, (name, origin, unit) in zip(units.swapaxes(0, 1), unit_maps(info), strict=False):
        values[:] = (draws[name] - origin) / unit
    return Parameters(
        coefficients=inner_coefficients(model, draws),
        pool_mean=draws.get("pool_mean", empty) / scale,
        pool_sd=draws.get("pool_sd", empty) / scale,
        sigma0=draws["sigma0"] / scale if model.data.unit_scales else None,
        ar=draws.get("ar"),
        nu=model.data.errors.by_draw(draws),
        units=units,
        sigma=(draws["sigma_unit"] if model.data.unit_scales else draws["sigma"][:, None]) / scale,
        absorbed=draws["absorbed"] / scale if "absorbed" in draws else None,
    )


def unit_maps(info: HierarchicalInfo) -> list[tuple[str, float, float]]:
    """The origin and the unit of the inner intercepts, and of the trends, which the user sees per step."""
    return [("alpha", info.centre, info.scale), ("trend", 0.0, info.scale / info.panel.steps[-1])]
