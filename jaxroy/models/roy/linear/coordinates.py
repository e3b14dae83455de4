"""Between the samplers' positions and the Roy model's parameters. With `xp=np`, for many draws at once.

The coordinates make the posterior nearly normal. They are atanh of the correlations, and log sigma + 1 / nu, as heavier
tails go with a smaller scale. Each beta is measured from its two-step estimate at that omega, in a unit that grows with
sigma as far as the data decide it; the unit of gamma grows with 1 / nu.
"""

import math

import jax.numpy as jnp
import numpy as np

from jaxroy.models.parts.errors import ErrorLaw, Shape
from jaxroy.models.parts.positions import end_to_end
from jaxroy.models.parts.transforms import Affine, Correlation, Positive
from jaxroy.models.roy.linear.parameters import Data, Parameters, RoyModel
from jaxroy.models.spec import Draws
from jaxroy.numerics.arrays import Array, Numpy, Scalar

SCALE, CORRELATION = Positive(), Correlation()


def sections(data: Data) -> dict[str, slice]:
    """Where each part lies in a position. Parts that the model lacks are empty."""
    sizes = dict(zip(("beta0", "beta1", "gamma"), map(len, data.masks), strict=True))
    sizes |= {"sigma": 2, "rho": 2 * data.confounding, "partial": int(bool(data.incomplete)), "nu": data.errors.size}
    return end_to_end(sizes)


def unpack(position: Array, data: Data, xp: Numpy = jnp) -> Parameters:
    free = {name: position[..., section] for name, section in sections(data).items()}
    nu = data.errors.unpack(free["nu"], xp)
    sigma = SCALE.forward(free["sigma"] - data.errors.at(nu).heaviness[..., None], xp)
    rho = CORRELATION.forward(free["rho"], xp) if data.confounding else 0 * sigma
    partial = CORRELATION.forward(free["partial"][..., 0], xp) if data.incomplete else 0 * sigma[..., 0]
    maps = _coefficients(free["sigma"], sigma * rho, nu, data, xp)
    beta0, beta1, gamma = (transform.forward(free[name], xp) for name, transform in maps.items())
    return Parameters(beta0, beta1, gamma, sigma, rho, partial, nu)


def pack(p: Parameters, data: Data, xp: Numpy = jnp) -> Array:
    free_sigma = SCALE.inverse(p.sigma, xp) + data.errors.at(p.nu).heaviness[..., None]
    maps = _coefficients(free_sigma, p.omega, p.nu, data, xp)
    parts = [*(transform.inverse(getattr(p, name), xp) for name, transform in maps.items()), free_sigma]
    parts += [CORRELATION.inverse(p.rho, xp)] if data.confounding else []
    parts += [CORRELATION.inverse(p.partial[..., None], xp)] if data.incomplete else []
    return xp.concatenate(parts + data.errors.pack(p.nu, xp), axis=-1)


def log_jacobian(position: Array, data: Data) -> Scalar:
    """Of `unpack`, and then of the map from (sigma, rho, partial) to (Phi, omega), which the prior is about."""
    p, free = unpack(position, data), {name: position[section] for name, section in sections(data).items()}
    maps, log_sigma = _coefficients(free["sigma"], p.omega, p.nu, data, jnp), jnp.log(p.sigma)
    total = SCALE.log_jacobian(log_sigma) + data.errors.log_jacobian(free["nu"])
    total += sum(transform.log_jacobian(free[name]) for name, transform in maps.items())
    total += 2 * math.log(2) + log_sigma.sum()  # Phi_jj = sigma_j^2 - omega_j^2
    if data.confounding:  # omega_j = sigma_j rho_j
        total += CORRELATION.log_jacobian(free["rho"]) + log_sigma.sum()
    if data.incomplete:  # Phi_01 = partial sqrt(Phi_00 Phi_11)
        total += CORRELATION.log_jacobian(free["partial"]) + (log_sigma + jnp.log1p(-(p.rho**2)) / 2).sum()
    return total


def _coefficients(free_sigma: Array, omega: Array, nu: Shape, data: Data, xp: Numpy) -> dict[str, Affine]:
    known = data.estimates
    log_units = known.informed * (free_sigma - xp.log(known.sd))
    maps = {
        f"beta{arm}": Affine(line[0] + omega[..., arm, None] * line[1], log_units[..., arm], data.masks[arm])
        for arm, line in enumerate(known.lines)
    }
    return maps | {"gamma": Affine(0.0, known.stretch * data.errors.at(nu).heaviness, data.masks[2])}


def constrain(model: RoyModel, positions: np.ndarray) -> Draws:
    return name_parameters(model, unpack(positions, model.data, np))


def unconstrain(model: RoyModel, draws: Draws) -> np.ndarray:
    p = user_parameters(model, draws)
    beta0, beta1, gamma = (basis.to_inner(user) for basis, user in zip(model.info.bases, p[:3], strict=True))
    inner = p._replace(beta0=beta0, beta1=beta1, gamma=gamma, sigma=p.sigma / model.info.scale)
    return np.asarray(pack(inner, model.data, np))


def name_parameters(model: RoyModel, p: Parameters) -> Draws:
    """Many draws of the inner parameters, in the user's units."""
    beta0, beta1, gamma = (basis.to_user(inner) for basis, inner in zip(model.info.bases, p[:3], strict=True))
    sigma = p.sigma * model.info.scale
    named = {"beta0": beta0, "beta1": beta1, "gamma": gamma, "sigma0": sigma[:, 0], "sigma1": sigma[:, 1]}
    named |= {"rho0": p.rho[:, 0], "rho1": p.rho[:, 1], "rho01": p.rho01, "nu": p.nu}
    return {name: np.asarray(named[name]) for name in model.dims}


def user_parameters(model: RoyModel, draws: Draws) -> Parameters:
    """Named draws as `Parameters`, still in the user's units."""
    zero = np.zeros(len(draws["sigma0"]))
    sigma = np.stack([draws["sigma0"], draws["sigma1"]], axis=1)
    rho = np.stack([draws.get("rho0", zero), draws.get("rho1", zero)], axis=1)
    partial = (draws["rho01"] - rho.prod(axis=1)) / np.sqrt((1 - rho**2).prod(axis=1)) if "rho01" in draws else zero
    return Parameters(
        draws["beta0"], draws["beta1"], draws["gamma"], sigma, rho, partial, model.data.errors.by_draw(draws)
    )


def law_of(model: RoyModel, p: Parameters) -> ErrorLaw:
    return model.data.errors.at(p.nu)
