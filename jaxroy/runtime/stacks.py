"""One program over a stack of data sets: vmapped, which fills an accelerator, and sharded over the devices.

The height of a stack depends only on the shape of its members, and spare slots are idle. So the program is the same
however many there are, and no result depends on its neighbours.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxroy.runtime.devices import devices
from jaxroy.runtime.mappings import make_room
from jaxroy.runtime.programs import jit

TALLEST_STACK = 32  # on each device
_STACK_BYTES = 2**26
_SPLIT = PartitionSpec("stack")


def signature(tree: Any) -> Hashable:
    """Arguments with one signature share one compiled program."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((x.shape, x.dtype) for x in map(jax.typeof, leaves))


def in_stacks(shapes: Mapping[int, Hashable], arrays: Mapping[int, Any]) -> Iterator[tuple[list[int], int]]:
    """The places that go in each stack, which have one shape, and its height."""
    groups: dict[Hashable, list[int]] = {}
    for place, shape in shapes.items():
        groups.setdefault(shape, []).append(place)
    for places in groups.values():
        size = sum(8 * np.size(leaf) for leaf in jax.tree.leaves(arrays[places[0]]))
        height = len(devices()) * int(np.clip(_STACK_BYTES // size, 1, TALLEST_STACK))
        yield from ((places[start : start + height], height) for start in range(0, len(places), height))


def stack(trees: Sequence[Any], height: int) -> Any:
    """The pytrees along a new first axis, with copies of the last in the spare slots."""
    trees = jax.device_get(trees)  # all at once: a card is slow to answer for one small array after another
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees, *[trees[-1]] * (height - len(trees)))


def to_devices(stacked: Any) -> Any:
    """Each device's share of a stack, copied there once for many calls."""
    return jax.device_put(stacked, NamedSharding(_mesh(tuple(devices())), _SPLIT))


def over_stack(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` with one more leading axis on all its arguments and results, compiled once for each shape."""
    make_room()
    return _over_stack(function, tuple(devices()))


@functools.cache
def _over_stack(function: Callable[..., Any], targets: tuple[jax.Device, ...]) -> Callable[..., Any]:
    if len(targets) == 1:
        return jit(jax.vmap(function))
    return jit(
        jax.shard_map(jax.vmap(function), mesh=_mesh(targets), in_specs=_SPLIT, out_specs=_SPLIT, check_vma=False)
    )


def _mesh(targets: tuple[jax.Device, ...]) -> Mesh:
    return Mesh(np.array(targets), ("stack",))
