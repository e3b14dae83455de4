"""The tuned sweep of `method="auto"`: the Gibbs sampler's steps, overrelaxed, and fed by one vector of normals.

On a small panel each further call of the generator would cost as much as the rest of the sweep. It is written for
normal and t errors, and for the weights that the blocks take.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxroy.mcmc.kernels import overrelaxation
from jaxroy.models.parts.errors import StudentT
from jaxroy.models.twfe.hierarchical import coefficient_draw, conditionals
from jaxroy.models.twfe.hierarchical.coordinates import pack
from jaxroy.models.twfe.hierarchical.parameters import Data, Parameters
from jaxroy.numerics.arrays import Array, Key
from jaxroy.numerics.gamma_quantiles import gamma_quantiles
from jaxroy.numerics.noise import bulk_uniforms, to_normal

LINES = ("nu", "sigma0", "ar")
_REFLECTION = 0.6
_JUMP = 1.5  # the mean length of a move, in lattice steps, that the warm-up aims at


class Chain(NamedTuple):
    parameters: Parameters
    steps: Array  # the lattice's spacing for each of `LINES`
    noise: Array  # the next sweep's normals: drawn inside that sweep, XLA would compute them again for each use


def start(p: Parameters, data: Data, rng: np.random.Generator) -> Chain:
    """Chains at `p`, which has them on its first axis."""
    chains, rows, units = len(p.sigma), data.counts.total, data.counts.grid.any(axis=0).sum()
    steps = np.minimum([6 / math.sqrt(rows), 1.5 / math.sqrt(units), 1.3 / math.sqrt(rows)], 0.7)
    noise = rng.standard_normal((chains, sum(map(math.prod, noise_shapes(data).values()))), np.float32)
    return Chain(p, np.tile(steps, (chains, 1)), noise)


def noise_shapes(data: Data) -> dict[str, tuple[int, ...]]:
    shapes = {"lines": (len(LINES), overrelaxation.NORMALS), "sigma": (3, len(data.counts.scale_law.shape))}
    mixing = {"kappa": data.y.shape} if isinstance(data.errors.at(None), StudentT) else {}
    return coefficient_draw.noise_shapes(data) | shapes | mixing


def sweep(noise: Array, p: Parameters, data: Data, steps: Array) -> tuple[Parameters, Array]:
    """The next state, and how far each of `LINES` moved. What a step integrates out is drawn before its next use."""
    normals = coefficient_draw.deal(noise.astype(float), noise_shapes(data))
    jumps = [jnp.array(_JUMP)] * len(LINES)

    def along(name: str, line: conditionals.Line) -> Parameters:
        place, start = LINES.index(name), overrelaxation.init(0.0)
        end, (jumps[place],) = overrelaxation.transition(normals["lines"][place], start, line.log_density, steps[place])
        return line.moved(end.position)

    squares = conditionals.squared_innovations(p, data)
    if data.errors.size:
        new = along("nu", conditionals.nu_line(p, squares, data))
        p, squares = new, squares * (p.sigma[0] / new.sigma[0]) ** 2
    if "kappa" in normals:
        p = p._replace(kappa=2 * gamma_quantiles((p.nu + 1) / 2).at(normals["kappa"]) / (p.nu + squares))
    p = conditionals.scales(normals["sigma"], p, squares, data)
    if p.sigma0 is not None:
        p = along("sigma0", conditionals.sigma0_line(p, p.sigma0, data))
    if p.ar is not None and data.lags is not None:
        p = along("ar", conditionals.ar_line(p, p.ar, data.lags, data))
    return coefficient_draw.draw(normals, p, data, _REFLECTION)[0]._replace(kappa=None), jnp.stack(jumps)


def step(key: Key, chain: Chain, data: Data, iteration: Array, warmup: Array) -> tuple[Chain, dict[str, Array]]:
    """One sweep. During the warm-up, a lattice widens after long moves and narrows after short ones."""
    p, jumps = sweep(chain.noise, chain.parameters, data, chain.steps)
    noise = to_normal(bulk_uniforms(key, chain.noise.shape, jnp.float32))  # far cheaper, and fine to one in 10^7
    gain = jnp.where(iteration < warmup, 0.4 / jnp.sqrt(iteration + 4.0), 0.0)
    return Chain(p, chain.steps * jnp.exp(gain * (jumps - _JUMP)), noise), {}


def position(chain: Chain, data: Data) -> Array:
    return pack(chain.parameters, data)
