"""Between the samplers' positions and the parameters. With `xp=np`, for many draws at once.

The data fix well what a fit that ignores selection would find: its coefficients and its residual SD. Those are the
coordinates, with atanh rho, so the posterior stays nearly normal as rho moves. Heavier tails go with a smaller sigma
and a longer gamma.
"""

import jax.numpy as jnp
import numpy as np

from jaxroy.models.parts.design_based.control_functions import suffixes
from jaxroy.models.parts.errors import Shape
from jaxroy.models.parts.positions import end_to_end
from jaxroy.models.parts.transforms import Affine, Correlation, ExcessScale, Positive, Transform
from jaxroy.models.roy.switching.parameters import Data, Parameters, SwitchingModel
from jaxroy.models.spec import Draws
from jaxroy.numerics.arrays import Array, Numpy, Scalar

CORRELATION = Correlation()


def sections(data: Data) -> dict[str, slice]:
    """Where each part lies in a position, the coefficients first. Parts that the model lacks are empty."""
    count, names = len(data.rows.x), [f"beta{suffix}" for suffix in suffixes(data.form)]
    sizes = dict(zip((*names, "gamma"), map(len, data.masks), strict=True))
    sizes |= {"sigma": count * data.outcome.scaled, "rho": count * data.confounding, "nu": data.errors.size}
    return end_to_end(sizes)


def unpack(position: Array, data: Data, xp: Numpy = jnp) -> Parameters:
    *coefficients, free_sigma, free_rho, free_nu = (position[..., section] for section in sections(data).values())
    nu, zero = data.errors.unpack(free_nu, xp), xp.zeros((*position.shape[:-1], len(data.rows.x)))
    rho = CORRELATION.forward(free_rho, xp) if data.confounding else zero
    sigma = zero + 1
    if data.outcome.scaled:
        sigma = scale_of(data).forward(free_sigma, xp) * xp.exp(-_log_residual_share(rho, nu, data, xp))
    maps = _coefficients(sigma, rho, nu, data, xp)
    *beta, gamma = (transform.forward(free, xp) for transform, free in zip(maps, coefficients, strict=True))
    return Parameters(tuple(beta), gamma, sigma, rho, nu)


def pack(p: Parameters, data: Data, xp: Numpy = jnp) -> Array:
    maps = _coefficients(p.sigma, p.rho, p.nu, data, xp)
    parts = [transform.inverse(value, xp) for transform, value in zip(maps, (*p.beta, p.gamma), strict=True)]
    if data.outcome.scaled:
        parts.append(scale_of(data).inverse(p.sigma * xp.exp(_log_residual_share(p.rho, p.nu, data, xp)), xp))
    parts += [CORRELATION.inverse(p.rho, xp)] if data.confounding else []
    return xp.concatenate(parts + data.errors.pack(p.nu, xp), axis=-1)


def log_jacobian(position: Array, data: Data) -> Scalar:
    p, place = unpack(position, data), sections(data)
    total = sum(transform.log_jacobian(position) for transform in _coefficients(p.sigma, p.rho, p.nu, data, jnp))
    total += CORRELATION.log_jacobian(position[place["rho"]]) + data.errors.log_jacobian(position[place["nu"]])
    if data.outcome.scaled:
        total += scale_of(data).log_jacobian(position[place["sigma"]])
        total -= _log_residual_share(p.rho, p.nu, data, jnp).sum()
    return total


def scale_of(data: Data) -> Transform:
    """To the residual SD."""
    return Positive() if data.outcome.continuous else ExcessScale(data.estimates.knee)


def _log_residual_share(rho: Array, nu: Shape, data: Data, xp: Numpy) -> Array:
    """By equation, the log of the residual SD of a fit that ignores selection, over sigma."""
    return xp.log1p(-data.estimates.shrinkage * rho**2) / 2 + data.errors.at(nu).heaviness[..., None]


def _coefficients(sigma: Array, rho: Array, nu: Shape, data: Data, xp: Numpy) -> list[Affine]:
    known, omega = data.estimates, sigma * rho
    log_units = 0 * rho if data.outcome.scaled else _log_residual_share(rho, nu, data, xp)  # a probit's unit is that SD
    maps = [Affine(-omega[..., j, None] * bias, log_units[..., j], data.masks[j]) for j, bias in enumerate(known.bias)]
    return [*maps, Affine(0.0, known.stretch * data.errors.at(nu).heaviness, data.masks[-1])]


def constrain(model: SwitchingModel, positions: np.ndarray) -> Draws:
    return name_parameters(model, unpack(positions, model.data, np))


def unconstrain(model: SwitchingModel, draws: Draws) -> np.ndarray:
    p = user_parameters(model, draws)
    *beta, gamma = (basis.to_inner(user) for basis, user in zip(model.info.bases, (*p.beta, p.gamma), strict=True))
    return np.asarray(pack(Parameters(tuple(beta), gamma, p.sigma / model.info.scale, p.rho, p.nu), model.data, np))


def name_parameters(model: SwitchingModel, p: Parameters) -> Draws:
    """Many draws of the inner parameters, in the user's units."""
    named = {"gamma": model.info.bases[-1].to_user(p.gamma), "nu": p.nu}
    for j, suffix in enumerate(suffixes(model.info.form)):
        named[f"beta{suffix}"] = model.info.bases[j].to_user(p.beta[j])
        named |= {f"sigma{suffix}": p.sigma[:, j] * model.info.scale, f"rho{suffix}": p.rho[:, j]}
    return {name: np.asarray(named[name]) for name in model.dims}


def user_parameters(model: SwitchingModel, draws: Draws) -> Parameters:
    """Named draws as `Parameters`, still in the user's units."""
    ends, zero = suffixes(model.info.form), np.zeros(len(draws["gamma"]))
    sigma = np.column_stack([draws.get(f"sigma{end}", zero + 1) for end in ends])
    rho = np.column_stack([draws.get(f"rho{end}", zero) for end in ends])
    beta = tuple(draws[f"beta{end}"] for end in ends)
    return Parameters(beta, draws["gamma"], sigma, rho, model.data.errors.by_draw(draws))
