"""The one chain driver: warm-up, thinning, chains vmapped and spread over devices, a chunk of draws at a time."""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxroy.mcmc.problem import Mode
from jaxroy.numerics.arrays import PyTree
from jaxroy.runtime.devices import cores, devices, on_cpu
from jaxroy.runtime.programs import jit, program
from jaxroy.runtime.stacks import signature
from jaxroy.runtime.threads import side_by_side

Stats = dict[str, Array]  # about one transition, or with leading axes about many
_NOT_AVERAGED = ("energy",)  # stats that describe a draw, and not the transitions that led to it


class Clock(NamedTuple):
    """Where a chunk stands in the run. All four are traced, so no run length compiles anything new."""

    start: int  # transitions made before this chunk
    count: int  # type: ignore[assignment]  # draws to keep from it
    thin: int  # transitions for each kept draw
    warmup: int  # transitions in the whole warm-up


class Chains(NamedTuple):
    """Draws with chains on the first axis and draws on the second."""

    positions: np.ndarray
    stats: dict[str, np.ndarray]


# (a key for each chain, their states, shared arguments, clock, buffer length) -> (states, a buffer of draws)
Advance = Callable[[Array, PyTree, PyTree, Clock, int], tuple[PyTree, Chains]]


@dataclass(frozen=True)
class Sampler:
    """A tuned kernel and its chains' starting states: all that the driver needs."""

    name: str
    advance: Advance  # pure, and the same object for every data set, so that its program is reused
    arguments: PyTree  # the data and the tuning, as a pytree
    states: PyTree  # a pytree whose leaves have the chains first
    warmup: int  # the default number of warm-up transitions
    stride: int = 1  # transitions for each draw, before the user's thinning
    length: int = 250  # draws in a chunk
    modes: tuple[Mode, ...] = ()
    weighs_modes: bool = False  # whether the chains move between the modes
    facts: dict[str, float] = field(default_factory=dict)  # about the tuning, for the record of the run
    review: Callable[[Chains], "Sampler | None"] | None = None  # a safer sampler, if the draws call for one
    advice: str = "Try another method."  # what to tell the user if a draw is not finite
    restore: Callable[[np.ndarray], np.ndarray] | None = None  # from rows of its own coordinates to the model's
    size: int | None = None  # how many of a position's coordinates to keep, if the rest are padding

    def kept(self, buffers: Chains, clock: Clock) -> Chains:
        """What a chunk's buffers hold of the run."""
        draws = jax.tree.map(lambda leaf: leaf[:, : clock.count], buffers)
        return draws if self.size is None else draws._replace(positions=draws.positions[..., : self.size])


# (sampler, seed, clocks, starting states) -> the states and the draws after each clock
Chunks = Callable[[Sampler, int, list[Clock], PyTree], Iterator[tuple[PyTree, Chains]]]


class SamplerError(RuntimeError):
    """A chain left the support of the posterior, or a block of a sweep failed."""


@functools.cache
def stepwise(
    step: Callable[..., tuple[PyTree, Stats]], position: Callable[[PyTree, PyTree], PyTree], in_turn: bool = False
) -> Advance:
    """An `Advance` from one chain's transition `step(key, state, arguments, iteration, warmup) -> (state, stats)`.

    A thinned draw gets the mean of each statistic over its transitions, but its own energy. With `in_turn`, a
    core's chains are not vmapped, so none waits for another's longer transition.
    """

    def advance(keys: Array, states: PyTree, arguments: PyTree, clock: Clock, length: int) -> tuple[PyTree, Chains]:
        def run_chain(key: Array, state: PyTree) -> tuple[PyTree, Chains]:
            @functools.partial(jax.jit, inline=True)  # so that its shapes and the loop share one trace
            def transition(state: PyTree, iteration: Array) -> tuple[PyTree, Stats]:
                return step(jax.random.fold_in(key, iteration), state, arguments, iteration, clock.warmup)

            shapes = jax.eval_shape(transition, state, jnp.asarray(clock.start, int))[1]
            blank = jax.tree.map(lambda _: jnp.zeros(()), shapes)

            def keep(draw: Array, carry: tuple[PyTree, Chains]) -> tuple[PyTree, Chains]:
                def skip(offset: Array, inner: tuple[PyTree, Stats]) -> tuple[PyTree, Stats]:
                    state, stats = transition(inner[0], jnp.asarray(clock.start + draw * clock.thin + offset, int))
                    means = {name: inner[1][name] + stats[name] / clock.thin for name in stats}
                    return state, means | {name: stats[name] for name in _NOT_AVERAGED if name in stats}

                state, stats = jax.lax.fori_loop(0, clock.thin, skip, (carry[0], blank))
                kept = Chains(position(state, arguments), stats)
                return state, jax.tree.map(lambda buffer, value: buffer.at[draw].set(value), carry[1], kept)

            first = Chains(jax.eval_shape(position, state, arguments), blank)
            buffers = jax.tree.map(lambda value: jnp.zeros((length, *value.shape)), first)
            return jax.lax.fori_loop(0, clock.count, keep, (state, buffers))

        if in_turn and on_cpu():
            return jax.lax.map(lambda chain: run_chain(*chain), (keys, states))
        return jax.vmap(run_chain)(keys, states)

    return advance


def batchwise(step: Callable[..., tuple[PyTree, PyTree, PyTree]]) -> Advance:
    """An `Advance` from one chain's batch of transitions, which gives the position and the stats after each.

    It is `step(key, state, arguments, transitions, abreast) -> (state, positions, stats)`. On an accelerator the chains
    are vmapped, and run `abreast`. One chain's batch already fills a core, so there they take turns, which traces
    sooner. A thinned draw gets the stats of its own transition.
    """

    def advance(keys: Array, states: PyTree, arguments: PyTree, clock: Clock, length: int) -> tuple[PyTree, Chains]:
        abreast = 1 if on_cpu() else len(keys)

        def run_chain(chain: tuple[Array, PyTree]) -> tuple[PyTree, Chains]:
            state, positions, stats = step(*chain, arguments, length, abreast)
            return state, Chains(positions, stats)

        @functools.partial(jax.jit, inline=True)  # so that its shapes and the loop share one trace
        def transitions(states: PyTree, iteration: Array) -> tuple[PyTree, Chains]:
            # Threefry gives unrelated streams for consecutive keys, and a sum compiles sooner than `fold_in`.
            chains = jax.random.wrap_key_data(jax.random.key_data(keys) + iteration, impl="threefry2x32"), states
            return jax.vmap(run_chain)(chains) if abreast > 1 else jax.lax.map(run_chain, chains)

        def run_batch(batch: Array, carry: tuple[PyTree, Chains]) -> tuple[PyTree, Chains]:
            states, draws = transitions(carry[0], jnp.asarray(clock.start + batch * length, jnp.uint32))
            # Draw j of the chunk is transition (j + 1) * thin - 1, which may or may not fall in this batch.
            places = (jnp.arange(length) + 1) * clock.thin - 1 - batch * length
            here, places = (places >= 0) & (places < length), jnp.clip(places, 0, length - 1)

            def keep(buffer: Array, values: Array) -> Array:
                return jnp.where(here.reshape(-1, *[1] * (values.ndim - 2)), values[:, places], buffer)

            return states, jax.tree.map(keep, carry[1], draws)

        shapes = jax.eval_shape(transitions, states, jnp.zeros((), jnp.uint32))[1]
        buffers = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), shapes)
        return jax.lax.fori_loop(0, (clock.count * clock.thin + length - 1) // length, run_batch, (states, buffers))

    return advance


def shape_of(sampler: Sampler) -> Hashable:
    """Samplers of one shape share one compiled program."""
    return sampler.advance, sampler.length, signature((sampler.arguments, sampler.states))


def chain_keys(seed: int, chains: int) -> np.ndarray:
    """Raw key data for each chain. A chain's key does not depend on how many others there are."""
    return np.stack([np.random.SeedSequence(seed, spawn_key=(1, chain)).generate_state(2) for chain in range(chains)])


def schedule(sampler: Sampler, draws: int, warmup: int | None, thin: int) -> list[Clock]:
    """The chunks of a run. Those that start before `warmup` are discarded."""
    warmup = sampler.warmup if warmup is None else warmup
    length, every = sampler.length, thin * sampler.stride
    early = [Clock(done, min(length, warmup - done), 1, warmup) for done in range(0, warmup, length)]
    return early + [
        Clock(warmup + done * every, min(length, draws - done), every, warmup) for done in range(0, draws, length)
    ]


def advance_chains(
    advance: Advance, length: int, keys: Array, states: PyTree, arguments: PyTree, clock: Clock
) -> PyTree:
    """One chunk of all the chains on one device: the pure function that is compiled."""
    return advance(jax.random.wrap_key_data(keys, impl="threefry2x32"), states, arguments, clock, length)


def _program(advance: Advance, length: int, targets: tuple[jax.Device, ...]) -> Callable[..., PyTree]:
    return program(advance_chains, advance, length) if len(targets) == 1 else _sharded(advance, length, targets)


@functools.cache
def _sharded(advance: Advance, length: int, targets: tuple[jax.Device, ...]) -> Callable[..., PyTree]:
    local = functools.partial(advance_chains, advance, length)
    split, whole = PartitionSpec("chain"), PartitionSpec()
    mesh = Mesh(np.array(targets), ("chain",))
    return jit(jax.shard_map(local, mesh=mesh, in_specs=(split, split, whole, whole), out_specs=split, check_vma=False))


def chunk_calls(sampler: Sampler, seed: int, states: PyTree) -> tuple[PyTree, list[tuple[np.ndarray, PyTree]]]:
    """The program of a chunk, and the keys and states for each of its calls, which the cores share."""
    chains = len(jax.tree.leaves(states)[0])
    targets, keys = tuple(devices()[:chains]), chain_keys(seed, chains)
    width = len(targets) * -(-chains // (len(targets) * cores()))
    if chains % width and len(targets) == 1:  # calls of two widths would compile twice
        width = 1
    groups = np.arange(chains + -chains % width).reshape(-1, width) % chains  # spare copies fill the last device
    calls = [jax.tree.map(lambda leaf, own=group: np.asarray(leaf)[own], (keys, states)) for group in groups]
    return _program(sampler.advance, sampler.length, targets), calls


def run_chunks(sampler: Sampler, seed: int, clocks: list[Clock], states: PyTree) -> Iterator[tuple[PyTree, Chains]]:
    """The states and the draws after each chunk, as NumPy arrays. The run can restart from any of those states."""
    chains, arguments = len(jax.tree.leaves(states)[0]), jax.device_put(sampler.arguments)
    compiled, calls = chunk_calls(sampler, seed, states)
    for clock in clocks:
        parts = side_by_side(lambda call, clock=clock: compiled(*call, arguments, clock), calls)  # type: ignore[misc]
        calls = [(call[0], part[0]) for call, part in zip(calls, parts, strict=True)]
        states, buffers = jax.tree.map(lambda *pieces: np.concatenate(pieces)[:chains], *parts)
        yield states, check_finite(sampler, sampler.kept(buffers, clock))


def check_finite(sampler: Sampler, draws: Chains) -> Chains:
    if not np.isfinite(draws.positions).all():
        raise SamplerError(f"The {sampler.name} sampler reached a value that is not finite. {sampler.advice}")
    return draws


def join(chunks: Sequence[Chains]) -> Chains:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *chunks)


def run_chains(
    sampler: Sampler,
    seed: int,
    draws: int,
    warmup: int | None = None,
    thin: int = 1,
    progress: bool = False,
    chunks: Chunks = run_chunks,
) -> Chains:
    """Run the sampler from its starting states, and return the kept draws. A checkpoint supplies its own `chunks`."""
    from tqdm import tqdm

    clocks = schedule(sampler, draws, warmup, thin)
    kept: PyTree = None
    filled = 0
    with tqdm(total=sum(clock.count * clock.thin for clock in clocks), desc=sampler.name, disable=not progress) as bar:
        for clock, (_, chunk) in zip(clocks, chunks(sampler, seed, clocks, sampler.states), strict=True):
            if clock.start >= clock.warmup:
                if kept is None:
                    kept = jax.tree.map(lambda leaf: np.empty((len(leaf), draws, *leaf.shape[2:]), leaf.dtype), chunk)
                for buffer, part in zip(jax.tree.leaves(kept), jax.tree.leaves(chunk), strict=True):
                    buffer[:, filled : filled + clock.count] = part
                filled += clock.count
            bar.update(clock.count * clock.thin)
    return kept
