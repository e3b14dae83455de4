"""Absorbed fixed effects inside the samplers: integrated out of the regression, and drawn given its coefficients.

The largest term's levels fall into blocks that no unit links, such as one state's years. So they are eliminated a
small block at a time, and the other terms' levels after them in one dense step.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxroy.data.errors import InputError
from jaxroy.models.twfe.design.events import Events
from jaxroy.models.twfe.design.panel import Panel
from jaxroy.models.twfe.hierarchical.levels import Levels
from jaxroy.numerics.arrays import Array, Scalar
from jaxroy.numerics.linear_algebra import one_by_one
from jaxroy.numerics.sums import sum_by, sum_by_pairs

_MOST_NUMBERS = 30_000_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Absorbed:
    """With these, a cohort of `Data.cohorts` is the units that also share every level."""

    level: Array  # terms by cohorts by periods: the position of the effect, or their number where there is none
    place: Array  # of each of the first term's effects, when they are laid out in blocks of equal length
    sd: Scalar  # of their prior, about zero
    blocks: tuple[int, int] = field(metadata={"static": True})  # the number of those, and their length
    count: int = field(metadata={"static": True})

    @property
    def normals(self) -> int:
        """How many a draw takes: padding has its own."""
        return self.blocks[0] * self.blocks[1] + self.count - len(self.place)

    def by_cohort(self, effects: Array) -> Array:
        """Their sum, by periods and cohorts."""
        return jnp.append(effects, 0.0)[self.level].sum(axis=0).T


def lay_out(levels: Levels, panel: Panel, events: Events, sd: float) -> tuple[Absorbed, Events]:
    """With the events, their cohorts split so that each one's units share every level."""
    count, codes, traits = len(levels.labels), levels.codes, [events.cohort[None]]
    used = [k for k, own in enumerate(codes) if (own < count).any()]
    for term in (levels.terms[k] for k in used):
        for column in term.keys.codes:
            path = panel.on_grid(column[term.of_row] + 1.0)
            if ((path > 0) & (path != path.max(axis=1, keepdims=True))).any():  # it is not decided by the period
                traits.append(np.where(path > 0, path, path.max(axis=0)))
    _, member, cohort = np.unique(np.vstack(traits), axis=1, return_index=True, return_inverse=True)
    if len(member) * panel.shape[0] ** 2 > _MOST_NUMBERS:
        raise InputError(
            f"absorb splits the units into {len(member):,} kinds, which is too many for {panel.shape[0]:,} periods. "
            "Use coarser terms, or longer periods."
        )
    level = np.full((len(used), len(member), panel.shape[0]), count, dtype=np.int32)
    level[:, cohort.ravel()[panel.units.codes], panel.periods.codes] = codes[used]
    free = levels.slots[used[0]] < count
    block = np.unique(levels.blocks[free], return_inverse=True)[1] if used[0] == 0 else np.zeros(free.sum(), dtype=int)
    sizes = np.bincount(block)
    place = block * sizes.max() + np.argsort(np.argsort(block, kind="stable")) - (sizes.cumsum() - sizes)[block]
    absorbed = Absorbed(level, place.astype(np.int32), np.float64(sd), (len(sizes), int(sizes.max())), count)
    return absorbed, dataclasses.replace(events, cohort=cohort.ravel(), slot=events.slot[events.cohort[member]])


def eliminate(
    absorbed: Absorbed, squares: Array, products: Array, slot: Array, effects: int
) -> tuple[Array, Callable[[Array, Array], Array]]:
    """What the absorbed effects explain of the cross-products of x, the events' indicators and y, in that order; and a
    draw of them from standard normals, given the coefficients.

    By cohort, `squares` has the precision of the periods and `products` their products with x and y. `slot` places
    the events.
    """
    (blocks, length), first = absorbed.blocks, len(absorbed.place)
    size, rest = blocks * length, absorbed.count - first
    own, others = jnp.append(absorbed.place, size)[jnp.minimum(absorbed.level[0], first)], absorbed.level[1:] - first

    pairs = partial(sum_by_pairs, squares)

    def beside(rows: Array, count: int) -> Array:
        """These levels against the other terms' levels, x, the events and y."""
        dense = sum_by(products, rows, count)
        levels = sum((pairs(rows, other, (count, rest)) for other in others), jnp.zeros((count, rest)))
        return jnp.hstack([levels, dense[:, :-1], pairs(rows, slot, (count, effects)), dense[:, -1:]])

    def whitener(precision: Array) -> Array:
        return one_by_one(_inverse_root)(precision + jnp.eye(len(precision)) / absorbed.sd**2)

    within = pairs(own, jnp.where(own < size, own % length, length), (size, length))
    inverse = jax.vmap(whitener)(within.reshape(blocks, length, length))
    half = (inverse @ beside(own, size).reshape(blocks, length, -1)).reshape(size, -1)
    explained = half.T @ half
    if rest:
        left = sum(beside(other, rest) for other in others) - explained[:rest]
        rest_inverse = whitener(left[:, :rest])
        rest_half = rest_inverse @ left[:, rest:]
        explained = explained[rest:, rest:] + rest_half.T @ rest_half

    def draw(normals: Array, coefficients: Array) -> Array:
        given, later = jnp.append(-coefficients, 1.0), normals[size:]
        if rest:
            later = (rest_half @ given + later) @ rest_inverse
        centre = (half @ jnp.append(-later, given) + normals[:size]).reshape(blocks, 1, length)
        return jnp.append((centre @ inverse).ravel()[absorbed.place], later)

    return explained, draw


def _inverse_root(precision: Array) -> Array:
    root = jax.lax.linalg.cholesky(jnp.asarray(precision), symmetrize_input=False)
    return solve_triangular(root, jnp.eye(len(root)), lower=True)
