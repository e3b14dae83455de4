"""The integral over a unit's effect: log of the integral of phi(u) prod_t Phi(a_t + b_t u) for u below a cut.

b_t is the unit's b, or -b in a row that is censored from above.
The integrand is log-concave, and its curvature lies between 1 and 1 + T b^2. The first bound gives an interval that
holds all but 1e-7 of the mass, and the second the number of Gauss-Legendre panels that resolves it. So the rule adapts
to each draw, and a large unit effect or a strong correlation costs time, not accuracy.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from jaxroy.models.tobit.parameters import CensoredByUnit
from jaxroy.numerics.arrays import Array, PyTree, Scalar
from jaxroy.numerics.logarithm import log
from jaxroy.numerics.normal import LOG_ROOT_2PI, mills, normal_log_cdf
from jaxroy.runtime.devices import on_cpu

NODES = 20
_DEPTH = 15.0  # the interval ends where the integrand has fallen by this many log units
_REACH = 15.0  # one panel spans at most this many of the integrand's narrowest SDs
_MOST_PANELS = 64


@jax.custom_jvp
def log_integrals(a: Array, b: Array, cut: Array, groups: CensoredByUnit) -> Array:
    """One value a unit. `a` is by row of the layout; `b` and `cut`, which may be infinite, are by unit."""
    return _integrate(a, b, cut, groups, slopes=False)[0]


@log_integrals.defjvp
def _log_integrals_jvp(
    primals: tuple[Array, Array, Array, CensoredByUnit], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """The derivatives are expectations under the integrand, so nothing is differentiated through the loops."""
    value, by_a, by_b, by_cut = _integrate(*primals, slopes=True)
    change = jax.ops.segment_sum(by_a * tangents[0], primals[3].unit, len(value))
    return value, change + by_b * tangents[1] + by_cut * tangents[2]


def _integrate(a: Array, b: Array, cut: Array, groups: CensoredByUnit, slopes: bool) -> tuple[Array, ...]:
    """Blocks of units with like numbers of censored rows, so that an unbalanced panel needs no padding."""
    size = len(b)
    block = (16 if size <= 512 else 64) if on_cpu() else min(size, 4096)
    a, order = jnp.asarray(a), jnp.asarray(groups.order)
    ranked = [jnp.pad(part, (0, -size % block)) for part in (groups.start, groups.length, b[order], cut[order])]

    def add_block(index: Array, carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        start, count, slope, limit = (jax.lax.dynamic_slice_in_dim(part, index * block, block) for part in ranked)
        found, by_a = _integrate_block(a, groups.above, start, count, slope, limit, carry[1])
        return jax.lax.dynamic_update_slice_in_dim(carry[0], found, index * block, axis=1), by_a

    blank = jnp.zeros((4 if slopes else 1, len(ranked[0]))), jnp.zeros_like(a) if slopes else None
    found, by_a = jax.lax.fori_loop(0, (jnp.sum(groups.length > 0) + block - 1) // block, add_block, blank)
    found, integrated = found[:, groups.rank], jnp.asarray(groups.length)[groups.rank] > 0
    finite = jnp.minimum(cut, 40.0)
    plain = normal_log_cdf(finite)
    value = jnp.where(integrated, found[0], plain)
    if not slopes:
        return (value,)
    by_cut = jnp.where(integrated, found[3], mills(finite, plain))
    return value, by_a / jnp.where(integrated, found[1], 1.0)[groups.unit], found[2], by_cut


def _integrate_block(
    a: Array, above: Array | None, start: Array, count: Array, b: Array, cut: Array, by_a: Array | None
) -> tuple[Array, PyTree]:
    """The log integrals; with `by_a`, also their masses and derivatives, and each row's derivative times the mass."""

    def over_rows(step: Callable[..., PyTree], u: Array, initial: PyTree) -> PyTree:
        def visit(t: Array, carry: PyTree) -> PyTree:
            places = jnp.minimum(start + t, len(a) - 1)
            side = 1.0 if above is None else jnp.where(jnp.asarray(above)[places], -1.0, 1.0)
            return step(carry, a[places] + side * b * u, t < count, places, side)

        return jax.lax.fori_loop(0, count[0], visit, initial)

    top, low, high = _interval(over_rows, b, cut)
    sharpness = jnp.where(count > 0, (high - low) * jnp.sqrt(1 + count * b**2), 0.0).max()
    panels = jnp.clip(jnp.ceil(jnp.nan_to_num(sharpness) / _REACH), 1, _MOST_PANELS).astype(int)
    width = (high - low) / panels
    nodes, weights = (part[:, None] / 2 for part in np.polynomial.legendre.leggauss(NODES))

    def add_panel(panel: Array, carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        u = low + width * (panel + 0.5 + nodes)
        height = over_rows(lambda total, x, live, *_: total + jnp.where(live, normal_log_cdf(x), 0.0), u, -(u**2) / 2)
        mass = jnp.where(panel < panels, weights * jnp.exp(height - top), 0.0)
        if by_a is None:
            return carry[0] + mass.sum(axis=0), None

        def add_row(inner: tuple[Array, jax.Array], x: Array, live: Array, places: Array, side: Scalar) -> PyTree:
            pull = jnp.where(live, mass * mills(x, normal_log_cdf(x)), 0.0)
            return inner[0] + side * pull, inner[1].at[places].add(pull.sum(axis=0))

        pull, rows = over_rows(add_row, u, (jnp.zeros_like(u), carry[1]))
        # The integrand's value at the cut is the integral of its derivative.
        return carry[0] + jnp.stack([mass, u * pull, b * pull - u * mass]).sum(axis=1), rows

    blank = jnp.zeros((1 if by_a is None else 3, len(b)))
    totals, by_a = jax.lax.fori_loop(0, _largest(panels), add_panel, (blank, by_a))
    value = (top + log(totals[0] * width) - LOG_ROOT_2PI)[None]
    return value if by_a is None else jnp.concatenate([value, totals[:1], totals[1:] / totals[0]]), by_a


def _interval(over_rows: Callable[..., PyTree], b: Array, cut: Array) -> tuple[Array, Array, Array]:
    """The log integrand near its peak, found by Newton's method, and the ends of the interval."""

    def add_row(totals: Array, x: Array, live: Array, _: Array, side: Scalar) -> Array:
        log_cdf = normal_log_cdf(x)
        ratio = mills(x, log_cdf)
        bend = b**2 * jnp.clip(ratio * (ratio + x), 0, 1)
        return totals + jnp.where(live, jnp.stack([log_cdf, side * b * ratio, bend, bend * (side * b > 0)]), 0)

    def climb(carry: PyTree) -> PyTree:
        u = carry[0]
        shape = over_rows(add_row, u, jnp.stack([-(u**2) / 2, -u, jnp.ones_like(u), jnp.zeros_like(u)]))
        return jnp.minimum(u + shape[1] / shape[2], cut), u, shape, carry[3] + 1

    def far(carry: tuple[Array, ...]) -> Array:
        new, u, shape, turns = carry
        return (turns == 0) | ((turns < 40) & jnp.any(jnp.abs(new - u) * shape[2] > 1))

    first = jnp.minimum(cut, 0.0)
    start = first, first, jnp.ones((4, len(b))), jnp.zeros(())
    _, u, (top, slope, bend, rising), _ = jax.lax.while_loop(far, climb, start)
    # On the side where a cdf falls its curvature only grows; on the other it stays above 0.
    left, right = 1 + rising, jnp.maximum(bend - rising, 1.0)
    low = u - 2 * _DEPTH / (jnp.sqrt(slope**2 + 2 * _DEPTH * left) + slope)
    return top, low, jnp.minimum(u + (jnp.sqrt(slope**2 + 2 * _DEPTH * right) + slope) / right, cut)


@custom_vmap
def _largest(count: Array) -> Array:
    """`count`; under `vmap`, the batch's largest. A loop of one length for all need not copy its state at each turn."""
    return count


@_largest.def_vmap
def _largest_of_batch(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return _largest(count.max()), False
