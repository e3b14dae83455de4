"""One source on two libraries: NumPy on a CPU, where importing and compiling would be most of the wait, or else JAX.

A function of arrays finds its library by `namespace`, and takes a batch on its leading axes.
"""

import contextlib
import contextvars
import functools
import importlib
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TypeVar

import numpy as np

from jaxroy.numerics.arrays import Array, Numpy, PyTree
from jaxroy.runtime.devices import block_scale, devices, on_cpu
from jaxroy.runtime.precision import float64

State = TypeVar("State")
_CELLS = 2**17  # draws times rows that a CPU takes at once
_CELLS_A_BLOCK = 2**18  # and an accelerator, for each unit of its `block_scale`
_forced = contextvars.ContextVar("forced", default=False)


def namespace(array: Array) -> Numpy:
    return array.__array_namespace__()


def special(array: Array) -> ModuleType:
    """SciPy's special functions, or JAX's."""
    return importlib.import_module("scipy.special" if namespace(array) is np else "jax.scipy.special")


def iterate(step: Callable[[State], tuple[State, Array]], state: State, xp: Numpy, most: int) -> State:
    """Apply `step` until the flag that it returns beside the state says that all is settled, or `most` times."""
    if xp is np:
        for _ in range(most):
            state, settled = step(state)
            if settled:
                break
        return state
    import jax

    def counted(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        return *step(carry[0]), carry[2] + 1

    start = state, xp.asarray(False), xp.asarray(0)
    return jax.lax.while_loop(lambda carry: ~carry[1] & (carry[2] < most), counted, start)[0]


@contextlib.contextmanager
def on_jax() -> Iterator[None]:
    """Compile even on a CPU, as an accelerator would."""
    token = _forced.set(True)
    try:
        yield
    finally:
        _forced.reset(token)


def uses_jax() -> bool:
    return _forced.get() or not on_cpu()


def batch_size(rows: int, count: int) -> int:
    """How many of `count` draws to solve at once."""
    if not uses_jax():
        return max(1, min(count, _CELLS // rows))
    return len(devices()) * max(1, min(count, _CELLS_A_BLOCK * block_scale() // rows))


@contextlib.contextmanager
def batched(function: Callable[..., Array], shared: PyTree) -> Iterator[Callable[..., np.ndarray]]:
    """`function(shared, *batches)` as a function of the batches. JAX compiles it, and shards them over the devices."""
    if not uses_jax():
        yield lambda *batches: np.asarray(function(shared, *batches))
        return
    import jax
    from jax.sharding import Mesh, NamedSharding, PartitionSpec

    mesh = Mesh(np.array(devices()), ("draws",))
    apart, whole = NamedSharding(mesh, PartitionSpec("draws")), NamedSharding(mesh, PartitionSpec())
    with float64():
        held = jax.device_put(shared, whole)
        yield lambda *batches: np.asarray(_compiled(function)(held, *jax.device_put(batches, apart)))


@functools.lru_cache(maxsize=64)
def _compiled(function: Callable[..., Array]) -> Callable[..., Array]:
    import jax

    return jax.jit(function)
