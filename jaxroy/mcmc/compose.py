"""Gibbs blocks, and their composition with BlackJAX kernels.

A block is a pure function `(key, state, data) -> state` that leaves the posterior invariant. One with a Metropolis step
returns `(state, info)` instead, and the fit then records the info's `acceptance_rate` and `is_divergent`:

    @reporting
    def draw_nu(key, state, data):
        log_nu, info = random_walk_with_info(key, conditional, jnp.log(state.nu), scale=0.3)
        return state._replace(nu=jnp.exp(log_nu)), info

    sweep = compose(draw_coefficients, draw_nu)
    state = sweep(key, state, data)
    state, info = sweep.step(key, state, data)  # info["draw_nu"].acceptance_rate
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxroy.mcmc.driver import SamplerError
from jaxroy.numerics.arrays import Array, Key, PyTree, Scalar

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

State = TypeVar("State")
Block = Callable[[Key, PyTree, PyTree], PyTree]  # returns a state, or a state and an info
Step = Callable[[Key, State, PyTree], tuple[State, PyTree]]


class MetropolisInfo(NamedTuple):
    """The info of a Metropolis step that is written by hand."""

    acceptance_rate: Scalar  # the chance of accepting, or whether it did; an array of them is averaged


class ReportingBlock(Generic[State]):
    """A block whose call returns the state alone, and whose `step` returns `(state, info)`."""

    def __init__(self, step: Step[State], blocks: dict[str, Block] | None = None) -> None:
        functools.update_wrapper(self, step)
        self.step, self.blocks = step, blocks  # those that it is composed of, by name

    def __call__(self, key: Key, state: State, data: PyTree) -> State:
        return self.step(key, state, data)[0]


def reporting(step: Step[State]) -> ReportingBlock[State]:
    """Decorates `(key, state, data) -> (state, info)`. The info is None where the block had nothing to do."""
    return ReportingBlock(step)


def compose(*blocks: Block, **named: Block) -> ReportingBlock:
    """The block that runs `blocks` and then `named` in order, each with its own key.

    Its `step` returns the state and a dict of the infos, by the name of each block that gave one. A name is the
    function's own or its keyword, numbered if it repeats. It also labels the block in a profile and in a fault.
    """
    steps: dict[str, Block] = {}
    for stem, block in [
        *((getattr(block, "__name__", "block").strip("<>"), block) for block in blocks),
        *named.items(),
    ]:
        name = next(name for name in (stem, *(f"{stem}_{k + 2}" for k in range(len(steps)))) if name not in steps)
        steps[name] = block
    listed = tuple((name, step_of(block)) for name, block in steps.items())

    def sweep(key: Key, state: PyTree, data: PyTree) -> tuple[PyTree, dict[str, PyTree]]:
        infos = {}
        for (name, step), block_key in zip(listed, jax.random.split(key, len(listed)), strict=True):
            state, infos[name] = run_block(name, step, block_key, state, data)
        return state, {name: info for name, info in infos.items() if info is not None}

    return ReportingBlock(sweep, steps)


def blocks_of(sweep: Block) -> dict[str, Block]:
    """The blocks that `compose` was given, by name. Any other function is a sweep of one."""
    own = sweep.blocks if isinstance(sweep, ReportingBlock) else None
    return blocks_of(compose(sweep)) if own is None else own


def step_of(block: Block) -> Block:
    """The form of a block that keeps its info, if it has any."""
    return block.step if isinstance(block, ReportingBlock) else block


def run_block(name: str, step: Block, key: Key, state: State, data: PyTree) -> tuple[State, PyTree]:
    """The new state, and the info or None. A fault is raised under the block's name."""
    try:
        with jax.named_scope(name):
            result = step(key, state, data)
    except SamplerError:  # from a block within this one, which it names
        raise
    except Exception as error:
        raise SamplerError(f"The block {name} failed with {type(error).__name__}: {error}") from error
    structure: object = jax.tree.structure(state)
    paired = type(result) is tuple and (type(state) is not tuple or structure == jax.tree.structure(result[0]))
    new, info = result if paired else (result, None)
    if new is None:
        raise SamplerError(f"The block {name} returned no state.")
    if isinstance(state, dict) and (not isinstance(new, dict) or new.keys() != state.keys()):
        raise SamplerError(f"The block {name} must return the whole state: a dict of {', '.join(map(str, state))}.")
    if hasattr(state, "_fields") and type(new) is not type(state):
        raise SamplerError(f"The block {name} must return the whole state, as state._replace(...) does.")
    shapes = {path: jnp.shape(leaf) for path, leaf in jax.tree.leaves_with_path(state)}
    for path, leaf in jax.tree.leaves_with_path(new):
        if (shape := jnp.shape(leaf)) != shapes.get(path, shape):
            where = jax.tree_util.keystr(path)
            raise SamplerError(f"The block {name} changed the shape of state{where} from {shapes[path]} to {shape}.")
    return new, info


def sweep_stats(info: PyTree) -> dict[str, jax.Array]:
    """What a fit records of a sweep: `acceptance_rate_<block>`, `diverging_<block>`, and `diverging` for any block."""
    stats = {}
    for path, value in jax.tree.leaves_with_path(info):
        block = [jax.tree_util.keystr((entry,), simple=True) for entry in path]
        if (field := block.pop() if block else None) == "acceptance_rate":
            stats["_".join([field, *block])] = jnp.nan_to_num(jnp.asarray(value, float)).mean()
        elif field == "is_divergent":
            stats["_".join(["diverging", *block])] = jnp.any(value)
            stats["diverging"] = jnp.any(value) | stats.get("diverging", False)
    return stats


def kernel_step_with_info(
    key: Key, algorithm: "SamplingAlgorithm", position: State, steps: int = 1
) -> tuple[State, PyTree]:
    """`position` after `steps` transitions of a BlackJAX algorithm on a conditional, and their infos, stacked.

    The algorithm is initialised afresh, since the other blocks have changed that density since it last ran.
    """
    keys = jax.random.split(key, steps)
    state, info = jax.lax.scan(lambda state, key: algorithm.step(key, state), algorithm.init(position), keys)
    return state.position, info


def kernel_step(key: Key, algorithm: "SamplingAlgorithm", position: State, steps: int = 1) -> State:
    """`kernel_step_with_info`, for the position alone."""
    return kernel_step_with_info(key, algorithm, position, steps)[0]


def random_walk_with_info(
    key: Key, log_density: Callable[[jax.Array], Array], position: Scalar, scale: Scalar, steps: int = 1
) -> tuple[jax.Array, PyTree]:
    """Random-walk Metropolis steps, and their infos. `scale` may depend on anything but `position`."""
    import blackjax  # slow to import, and the default fit never needs it

    def jump(jump_key: Key, current: Array) -> jax.Array:
        return jax.random.normal(jump_key, current.shape) * scale

    return kernel_step_with_info(
        key, blackjax.additive_step_random_walk(log_density, jump), jnp.asarray(position), steps
    )
