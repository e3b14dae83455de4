"""The Gibbs blocks, `(key, state, data) -> state`. The state is `Parameters`.

They are exact for weights of 0 or 1, and for any weights if the errors are normal with a common scale.
"""

import math

import jax
import jax.numpy as jnp

from jaxroy.mcmc.compose import MetropolisInfo, compose, random_walk_with_info, reporting
from jaxroy.mcmc.methods import Gibbs
from jaxroy.models.parts.errors import Normal
from jaxroy.models.twfe.hierarchical import coefficient_draw, conditionals, regression
from jaxroy.models.twfe.hierarchical.coordinates import pack, unpack
from jaxroy.models.twfe.hierarchical.parameters import Data, Parameters
from jaxroy.models.twfe.hierarchical.tuned import unexplained
from jaxroy.numerics.arrays import Array, Key, Scalar

Step = tuple[Parameters, MetropolisInfo | None]


@reporting
def draw_tails(key: Key, state: Parameters, data: Data) -> Step:
    """nu with the weights integrated out; then kappa_it | rest ~ Gamma((nu + 1) / 2, rate = (nu + z_it^2) / 2)."""
    if isinstance(data.errors.at(state.nu), Normal):
        return state, None
    (nu_key, key), info = jax.random.split(key), None
    if data.errors.size:
        line = conditionals.nu_line(state, conditionals.squared_innovations(state, data), data)
        state, info = _walk(nu_key, line, 15 / data.counts.total**0.5)
    kappa = data.errors.at(state.nu).redraw_weights(key, conditionals.squared_innovations(state, data), 1)
    return state._replace(kappa=kappa), info


@reporting
def draw_scales(key: Key, state: Parameters, data: Data) -> Step:
    """sigma_i^2 | rest is inverse gamma given its prior's mixing variable; then sigma0 | the sigma_i."""
    key, top_key = jax.random.split(key)
    normals = jax.random.normal(key, (3, len(state.sigma)))
    state = conditionals.scales(normals, state, conditionals.squared_innovations(state, data), data)
    if state.sigma0 is None:
        return state, None
    return _walk(top_key, conditionals.sigma0_line(state, state.sigma0, data), 3.5 / len(state.sigma) ** 0.5)


@reporting
def draw_ar(key: Key, state: Parameters, data: Data) -> Step:
    """ar with the unit effects integrated out, and then those afresh."""
    if state.ar is None or data.lags is None:
        return state, None
    key, unit_key = jax.random.split(key)
    state, info = _walk(key, conditionals.ar_line(state, state.ar, data.lags, data), 4 / data.counts.total**0.5)
    normals, rest = (
        jax.random.normal(unit_key, state.units.shape),
        unexplained(state.coefficients, data, state.absorbed),
    )
    return state._replace(units=regression.unit_effects(normals, rest, regression.weigh(state, data), data)), info


@reporting
def draw_coefficients(key: Key, state: Parameters, data: Data) -> Step:
    """The fixed effects, the covariates' coefficients, the treatment effects and their pools, together."""
    shapes = coefficient_draw.noise_shapes(data)
    return coefficient_draw.draw(
        coefficient_draw.deal(jax.random.normal(key, (sum(map(math.prod, shapes.values())),)), shapes), state, data
    )


sweep = compose(draw_tails, draw_scales, draw_ar, draw_coefficients)


def start(key: Key, position: Array, data: Data) -> Parameters:
    state = unpack(position, data)
    return state if isinstance(data.errors.at(state.nu), Normal) else state._replace(kappa=jnp.ones(data.y.shape))


def position(state: Parameters, data: Data) -> jax.Array:
    return jnp.asarray(pack(state, data))


def _walk(key: Key, line: conditionals.Line, scale: Scalar) -> Step:
    """Random-walk Metropolis steps along the line, on a scale that is drawn within a factor of three of `scale`."""
    key, scale_key = jax.random.split(key)
    stride = scale * 3 ** jax.random.uniform(scale_key, minval=-1)
    shift, info = random_walk_with_info(key, line.log_density, jnp.zeros(()), stride, steps=4)
    return line.moved(shift), MetropolisInfo(info.acceptance_rate)


GIBBS = Gibbs(start, sweep, position)
