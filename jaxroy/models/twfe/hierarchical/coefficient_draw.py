"""The joint draw of the fixed effects, the covariates' coefficients, the treatment effects and their pools."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxroy.mcmc.compose import MetropolisInfo
from jaxroy.models.parts.positions import end_to_end
from jaxroy.models.parts.priors import HalfCauchy
from jaxroy.models.twfe.hierarchical import iterative, regression
from jaxroy.models.twfe.hierarchical.conditionals import half_cauchy_update
from jaxroy.models.twfe.hierarchical.parameters import Data, Guide, Parameters
from jaxroy.models.twfe.hierarchical.tuned import difference, unexplained
from jaxroy.numerics.arrays import Array
from jaxroy.numerics.linear_algebra import one_by_one

Normals = dict[str, Array]

_SMALL_PANEL = 20_000  # pairs of a unit and a period
_SCALE_STRIDE = 1.0
_ROUNDING = 1e-13  # keeps the precision positive definite when one unit's scale is a millionth of the others'


class System(NamedTuple):
    """The normal posterior of the standardised coefficients and the pools' means, without the unit effects."""

    law: regression.Weighted
    gram: Array
    shift: Array
    root: Array  # of its precision
    centre: Array  # root' times its mean
    draw_absorbed: Callable[[Array, Array], Array] | None  # from normals, given the coefficients


class Quadratic(NamedTuple):
    """The coefficients' log-likelihood b'c - c'Q c / 2, by its products with rows of directions."""

    law: regression.Weighted
    shift: Array  # b
    times_gram: Callable[[Array], Array]
    times_unpooled: Callable[[Array], Array]  # by the covariance of the periods' effects and the slopes, or about that


def deal(noise: Array, shapes: dict[str, tuple[int, ...]]) -> Normals:
    """One vector, cut into arrays of these shapes."""
    places = end_to_end({name: math.prod(shape) for name, shape in shapes.items()})
    return {name: noise[places[name]].reshape(shape) for name, shape in shapes.items()}


def noise_shapes(data: Data) -> dict[str, tuple[int, ...]]:
    """The shapes of the normals that `draw` takes."""
    pools, size = data.pools.shape
    shapes = {"coefficients": (size + pools,), "members": (size,), "pools": (6, pools), "escape": (3,)}
    shapes |= {} if data.absorbed is None else {"absorbed": (data.absorbed.normals,)}
    units = len(data.basis), data.y.shape[1]
    return shapes | {"units": units} | ({} if data.guide is None else {"rows": data.y.shape, "unit_priors": units})


def draw(
    normals: Normals, p: Parameters, data: Data, reflection: float = 0.0
) -> tuple[Parameters, MetropolisInfo | None]:
    """All coefficients and the pools' means at once, then the pools' SDs, and last any absorbed effects and the units'.

    The draw is made in units of the pools' SDs, so that it stays well conditioned when one is near zero.
    """
    size, info, draw_absorbed = len(p.coefficients), None, None
    if data.guide is not None:
        quadratic = _by_rows(regression.weigh(p, data), data, data.guide)
        standard = iterative.draw_standard(normals, p, quadratic.law, data, data.guide.covariance)
    else:
        escapes = data.half_cauchy and data.y.size <= _SMALL_PANEL and data.absorbed is None
        if p.sigma0 is not None and escapes:
            p, system, info = _move_one_scale(normals["escape"], p, HalfCauchy(p.sigma0), data)
        else:
            system = _solve(p, data)
        quadratic, draw_absorbed = _by_matrix(system, size - data.effects), system.draw_absorbed
        standard = solve_triangular(system.root, system.centre + normals["coefficients"], lower=True, trans="T")
    standard, pool_mean = jnp.split(standard, [size])
    p = p._replace(coefficients=standard * data.spreads(p.pool_sd) + pool_mean @ data.pools, pool_mean=pool_mean)
    if len(data.pools):
        p = _pool_sds(normals, p, data.pools * standard, quadratic, data, reflection)
    if draw_absorbed is not None:
        p = p._replace(absorbed=draw_absorbed(normals["absorbed"], p.coefficients))
    rest = unexplained(p.coefficients, data, p.absorbed)
    return p._replace(units=regression.unit_effects(normals["units"], rest, quadratic.law, data)), info


def _by_matrix(system: System, unpooled: int) -> Quadratic:
    root = system.root[:unpooled, :unpooled]
    return Quadratic(
        system.law, system.shift, lambda rows: rows @ system.gram, lambda rows: cho_solve((root, True), rows.T).T
    )


def _by_rows(law: regression.Weighted, data: Data, guide: Guide) -> Quadratic:
    shift = regression.shift_of(difference(data.y, law.carry, data.lags), law, data)
    times_gram = jax.vmap(lambda row: iterative.times_gram(row, law, data))
    return Quadratic(law, shift, times_gram, lambda rows: rows @ guide.unpooled)


def _solve(p: Parameters, data: Data) -> System:
    law, pools = regression.weigh(p, data), data.pools
    gram, shift, draw_absorbed = regression.normal_equations(law, data)
    units, beside = jnp.append(data.spreads(p.pool_sd), jnp.ones(len(pools))), pools @ gram
    precision = jnp.block([[gram, beside.T], [beside, beside @ pools.T]]) * jnp.outer(units, units)
    pull = jnp.append(shift, pools @ shift) * units + data.prior.precision @ data.prior.coefficients.mean
    root, centre = one_by_one(_factor)(precision + data.prior.precision, pull)
    return System(law, gram, shift, root, centre, draw_absorbed)


def _factor(precision: Array, pull: Array) -> tuple[Array, Array]:
    root = jax.lax.linalg.cholesky((1 + _ROUNDING * jnp.eye(len(pull))) * precision, symmetrize_input=False)
    return root, solve_triangular(root, pull, lower=True)


def _move_one_scale(
    normals: Array, p: Parameters, prior: HalfCauchy, data: Data
) -> tuple[Parameters, System, MetropolisInfo]:
    """A Metropolis step for one unit's half-Cauchy scale, with every coefficient integrated out.

    Among few units, the period effects and a cohort's cells can follow the quietest unit closely. Its scale then
    shrinks and holds them there, and updating them in turn hardly frees either. The unit is chosen in proportion to
    its precision, which the acceptance ratio allows for.
    """
    pick, threshold = jax.lax.erf(normals[:2] / math.sqrt(2)) / 2 + 0.5
    shares = jnp.cumsum(p.sigma**-2)
    chosen = jnp.arange(len(shares)) == jnp.sum(shares[:-1] < pick * shares[-1])

    def score(shift: Array) -> tuple[Array, Array, System]:
        sigma = p.sigma * jnp.where(chosen, jnp.exp(shift), 1.0)
        system, own = _solve(p._replace(sigma=sigma), data), chosen @ sigma
        total = regression.log_marginal(data.y, system.law, data) - shift * (data.counts.grid.sum(axis=0) @ chosen)
        total += (system.centre**2 / 2 - jnp.log(jnp.diagonal(system.root))).sum()
        return total + prior.log_prob(own) + shift - jnp.log(((own / sigma) ** 2).sum()), sigma, system

    totals, *both = jax.vmap(score)(jnp.array([0.0, _SCALE_STRIDE]) * normals[2])
    accept = jnp.log(threshold) < totals[1] - totals[0]
    sigma, system = jax.tree.map(lambda pair: jnp.where(accept, pair[1], pair[0]), both)
    return p._replace(sigma=sigma), system, MetropolisInfo(accept)


def _pool_sds(
    normals: Normals, p: Parameters, standard: Array, quadratic: Quadratic, data: Data, reflection: float
) -> Parameters:
    """Yu and Meng's (2011) interweaving: each SD given its effects, and again given their standardised deviations.

    The first mixes when the data decide the effects, and the second when the SD is near zero. There it is a regression
    coefficient, whose Cauchy prior is normal given a precision; `reflection` overrelaxes that draw (Adler, 1981).
    """
    noise, scale = normals["pools"], data.prior.pool_sd.scale
    chi_squared = data.pools @ normals["members"] ** 2 + noise[2] ** 2
    sd = half_cauchy_update(noise[:2], chi_squared, (standard**2).sum(axis=1) * p.pool_sd**2, p.pool_sd, scale)
    directions = standard * (p.pool_sd / sd)[:, None]
    prior = (noise[3:5] ** 2).sum(axis=0) / (scale**2 + sd**2)
    pulled, shift, unpooled = quadratic.times_gram(directions), quadratic.shift, len(p.coefficients) - data.effects
    if unpooled:  # the period effects and the slopes follow along their regression on the effects
        precision, spare = data.prior.precision[:unpooled, :unpooled], (0, data.effects)
        following = quadratic.times_unpooled(pulled[:, :unpooled])
        directions = jnp.concatenate([-following, directions[:, unpooled:]], axis=1)
        pulled = quadratic.times_gram(directions) - jnp.pad(following @ precision, ((0, 0), spare))
        shift += jnp.pad(precision @ data.prior.coefficients.mean[:unpooled], spare)
    curvature, slope = pulled @ directions.T, directions @ shift - pulled @ p.coefficients
    changes = []
    for pool in range(len(sd)):
        precision = curvature[pool, pool] + prior[pool]
        to_mean = (slope[pool] - prior[pool] * sd[pool]) / precision
        changes.append((1 + reflection) * to_mean + math.sqrt(1 - reflection**2) * noise[5, pool] / jnp.sqrt(precision))
        slope -= curvature[pool] * changes[-1]
    change = jnp.stack(changes)
    return p._replace(coefficients=p.coefficients + change @ directions, pool_sd=jnp.abs(sd + change))
