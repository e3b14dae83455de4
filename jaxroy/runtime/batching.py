"""Loops over rows and over draws in blocks, so that memory never grows with draws times rows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxroy.runtime.devices import block_scale, on_cpu
from jaxroy.runtime.programs import program
from jaxroy.runtime.threads import side_by_side


def block_length(rows: int, largest: int) -> int:
    """The length that cuts `rows` into equal blocks of at most `largest` (more on an accelerator)."""
    blocks = -(-rows // (largest * block_scale()))
    return -(-rows // blocks)


def sum_rows(
    terms: Callable[..., Any], parameters: Any, rows: Any, block: int, count: Any = None, fixed: tuple[Any, ...] = ()
) -> Array:
    """The sum of `terms(parameters, block of rows, *fixed)` over the first `count` rows (all by default).

    `rows` is a pytree of arrays that share their first axis. `count` may be traced, so data sets that differ in it
    share one program. The sum is differentiable in `parameters` only, and its gradient is accumulated block by block.
    The terms have the rows on their last axis.
    `terms` must not close over traced values: those go in `fixed`.
    """
    total = len(jax.tree.leaves(rows)[0])
    if count is None and block >= total:
        return terms(parameters, rows, *fixed).sum()
    return _sum_blocks(terms, min(block, total), parameters, (rows, total if count is None else count, fixed))


def _accumulate(terms: Callable[..., Any], block: int, parameters: Any, given: Any, gradient: bool) -> Any:
    rows, count, fixed = given
    last = len(jax.tree.leaves(rows)[0]) - block

    def add(index: Array, total: Any) -> Any:
        start = jnp.minimum(index * block, last)  # the last block slides back, and its repeated rows are masked
        places = start + jnp.arange(block)
        wanted = (places >= index * block) & (places < count)
        piece = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, block), rows)

        def masked_sum(parameters: Any) -> Array:
            return jnp.where(wanted, terms(parameters, piece, *fixed), 0.0).sum()

        return jax.tree.map(jnp.add, total, (jax.value_and_grad(masked_sum) if gradient else masked_sum)(parameters))

    zero = (jnp.zeros(()), jax.tree.map(jnp.zeros_like, parameters)) if gradient else jnp.zeros(())
    return jax.lax.fori_loop(0, (count + block - 1) // block, add, zero)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _sum_blocks(terms: Callable[..., Any], block: int, parameters: Any, given: Any) -> Array:
    return _accumulate(terms, block, parameters, given, gradient=False)


@_sum_blocks.defjvp
def _sum_blocks_jvp(terms: Callable[..., Any], block: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, gradient = _accumulate(terms, block, primals[0], primals[1], gradient=True)
    products = jax.tree.map(lambda slope, change: jnp.sum(slope * change), gradient, tangents[0])
    return value, sum(jax.tree.leaves(products), jnp.zeros(()))


def map_draws(function: Callable[..., Any], draws: Any, *shared: Any, batch: int = 32, in_turn: bool = False) -> Any:
    """`function(one draw, *shared)` for every draw, `batch` at a time, as NumPy arrays.

    `draws` is a pytree of arrays that share their first axis. Pass a module-level `function`: it then compiles once
    for each shape of `shared`, whatever the number of draws.

    With `in_turn`, a CPU loops over a batch. A function that factors matrices needs that: jaxlib shares a batch of
    factorisations among its threads and waits for them, so it hangs for good once every thread is in such a wait.
    """
    batch *= max(1, block_scale() // 4)
    draws = jax.tree.map(np.asarray, draws)
    count = len(jax.tree.leaves(draws)[0])
    if not all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(shared)):
        shared = jax.device_put(shared)
    looped = in_turn and on_cpu()
    compiled = program(_loop_batch if looped else _map_batch, function)

    def run(start: int) -> Any:
        places = np.minimum(np.arange(start, start + batch), count - 1)
        some = jax.tree.map(lambda leaf: leaf[places], draws)
        return compiled(some, shared, min(batch, count - start)) if looped else compiled(some, shared)

    if count <= batch:
        return jax.tree.map(lambda leaf: np.array(leaf)[:count], run(0))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *side_by_side(run, range(0, count, batch)))


def _loop_batch(function: Callable[..., Any], draws: Any, shared: tuple[Any, ...], count: Array) -> Any:
    """Of the first `count` draws, and zeros after them."""
    at = jax.jit(lambda place: function(jax.tree.map(lambda leaf: leaf[place], draws), *shared), inline=True)
    length = len(jax.tree.leaves(draws)[0])
    blank = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), jax.eval_shape(at, count))

    def fill(place: Array, found: Any) -> Any:
        return jax.tree.map(lambda whole, leaf: whole.at[place].set(leaf), found, at(place))

    return jax.lax.fori_loop(0, count, fill, blank)


def _map_batch(function: Callable[..., Any], draws: Any, shared: tuple[Any, ...]) -> Any:
    return jax.vmap(lambda draw: function(draw, *shared))(draws)
