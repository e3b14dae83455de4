"""Between the samplers' positions and the panel model's parameters. With `xp=np`, for many draws at once.

A position holds the coefficients; each arm's zeta, which is its free log scales and then the coordinates of its
correlations (see `levels`); those of D; and log(nu - 1). Where nu is estimated it holds log sigma + 1 / nu, since
heavier tails go with a smaller scale.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxroy.models.panel_roy import levels
from jaxroy.models.panel_roy.parameters import Data, PanelModel, Parameters, Values
from jaxroy.models.parts.errors import Shape
from jaxroy.models.parts.positions import end_to_end
from jaxroy.models.parts.transforms import CovarianceRoot, UnitBall
from jaxroy.models.spec import Draws
from jaxroy.numerics.arrays import Array, Numpy, Scalar

_COEFFICIENTS = ("beta0", "beta1", "gamma")


def sections(data: Data) -> dict[str, slice]:
    """Where each part lies in a position. Parts that the model lacks are empty."""
    sizes = {name: len(getattr(data.prior, name).mean) for name in _COEFFICIENTS}
    sizes |= {"zeta": 2 * (data.free + data.correlations), "d": math.comb(data.effects + 1, 2)}
    return end_to_end(sizes | {"nu": data.errors.size})


def split(position: Array, data: Data, xp: Numpy = jnp) -> tuple[Array, Array, Array, Shape]:
    """The coefficients end to end, zeta, the root of D, and nu: the blocks of the Gibbs sampler."""
    part = sections(data)
    nu = data.errors.unpack(position[..., part["nu"]], xp)
    zeta = position[..., part["zeta"]].reshape(*position.shape[:-1], 2, -1) - _scale_shift(nu, data)
    root = CovarianceRoot(data.effects).forward(position[..., part["d"]], xp)
    return position[..., : part["gamma"].stop], zeta, root, nu


def join(beta: Array, zeta: Array, root: Array, nu: Shape, data: Data, xp: Numpy = jnp) -> Array:
    """The inverse of `split`."""
    shifted = (zeta + _scale_shift(nu, data)).reshape(*beta.shape[:-1], -1)
    parts = [beta, shifted, CovarianceRoot(data.effects).inverse(root, xp), *data.errors.pack(nu, xp)]
    return xp.concatenate(parts, axis=-1)


def _scale_shift(nu: Shape, data: Data) -> Scalar:
    is_scale = np.arange(data.free + data.correlations) < data.free
    return is_scale * data.errors.at(nu).heaviness[..., None, None] if data.errors.size else 0.0


def assemble(beta: Array, zeta: Array, root: Array, nu: Shape, data: Data, xp: Numpy = jnp) -> Parameters:
    beta0, beta1, gamma = (beta[..., sections(data)[name]] for name in _COEFFICIENTS)
    log_sigma = xp.broadcast_to(zeta[..., : data.free], (*zeta.shape[:-1], data.periods))
    if data.level is not None:
        rho, level, slack = levels.forward(zeta[..., data.free :], log_sigma, root, data, xp)
        return Parameters(beta0, beta1, gamma, log_sigma, rho, slack, root, nu, level)
    rho, slack = xp.zeros(log_sigma.shape), xp.ones(zeta.shape[:-1])
    if data.confounding:
        ball, free = UnitBall(data.periods, data.free), zeta[..., data.free :]
        rho, slack = ball.forward(free, xp), ball.slack(free, xp)
    return Parameters(beta0, beta1, gamma, log_sigma, rho, slack, root, nu)


def zeta_from(
    log_sigma: np.ndarray, rho: np.ndarray, rho_level: np.ndarray | None, root: np.ndarray, data: Data
) -> np.ndarray:
    if rho_level is not None:
        correlations = [levels.inverse(rho, rho_level, log_sigma, root, data)]
    else:
        correlations = [UnitBall(data.periods, data.free).inverse(rho, np)] if data.confounding else []
    return np.concatenate([log_sigma[..., : data.free], *correlations], axis=-1)


def unpack(position: Array, data: Data, xp: Numpy = jnp) -> Parameters:
    return assemble(*split(position, data, xp), data, xp)


def log_jacobian(position: Array, data: Data) -> Scalar:
    free = {name: position[section] for name, section in sections(data).items()}
    total = CovarianceRoot(data.effects).log_jacobian(free["d"]) + data.errors.log_jacobian(free["nu"])
    return total + log_jacobian_of_zeta(free["zeta"].reshape(2, -1), data).sum()


def log_jacobian_of_zeta(zeta: Array, data: Data) -> Array:
    """By arm."""
    if not data.correlations:
        return jnp.zeros(2)
    ball = UnitBall(data.periods, data.free)
    of_arm = ball.log_jacobian if data.level is None else lambda free: levels.log_jacobian(free, data)
    return jax.vmap(of_arm)(zeta[:, data.free :])


def constrain(model: PanelModel, positions: np.ndarray) -> Draws:
    return name_parameters(model, unpack(positions, model.data, np))


def unconstrain(model: PanelModel, draws: Draws) -> np.ndarray:
    v, bases = values(model, draws), model.info.bases
    beta = np.hstack([basis.to_inner(draws[name]) for name, basis in zip(_COEFFICIENTS, bases, strict=False)])
    root = np.linalg.cholesky(bases[3].inverse @ v.d @ bases[3].inverse.T)
    zeta = zeta_from(np.log(v.sigma / model.info.scale), v.rho, v.rho_level, root, model.data)
    return np.asarray(join(beta, zeta, root, v.law.nu, model.data, np))


def name_parameters(model: PanelModel, p: Parameters) -> Draws:
    """Many draws of the inner parameters, in the user's units."""
    bases = model.info.bases
    named = {name: basis.to_user(getattr(p, name)) for name, basis in zip(_COEFFICIENTS, bases, strict=False)}
    root = bases[3].matrix @ p.root
    named |= {"D": np.einsum("nik,njk->nij", root, root), "nu": p.nu}
    period = 0 if model.data.restricted else slice(None)
    for arm in (0, 1):
        named[f"sigma{arm}"] = np.exp(p.log_sigma[:, arm, period]) * model.info.scale
        named[f"rho{arm}"] = np.asarray(p.rho[:, arm, period])
        if p.rho_level is not None:
            named[f"rho_level{arm}"] = np.asarray(p.rho_level[:, arm])
    return {name: named[name] for name in model.dims}


def values(model: PanelModel, draws: Draws) -> Values:
    errors, count = model.data.errors, len(draws["gamma"])

    def by_arm(name: str) -> np.ndarray:
        arms = [draws.get(f"{name}{arm}", np.zeros(count)).reshape(count, -1) for arm in (0, 1)]
        return np.broadcast_to(np.stack(arms, axis=1), (count, 2, model.data.periods))

    d, law = draws.get("D", np.zeros((count, 0, 0))), errors.at(errors.by_draw(draws))
    level = np.column_stack([draws["rho_level0"], draws["rho_level1"]]) if "rho_level0" in draws else None
    return Values((draws["beta0"], draws["beta1"]), draws["gamma"], by_arm("sigma"), by_arm("rho"), d, law, level)
