"""Runs on many data sets at once: samplers of one shape are stacked, and advance a chunk at a time."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence

import jax

from jaxroy.mcmc.driver import Advance, Chains, Clock, Sampler, advance_chains, chain_keys, join, schedule, shape_of
from jaxroy.numerics.arrays import PyTree
from jaxroy.runtime.stacks import in_stacks, over_stack, stack, to_devices


def run_stacked(
    samplers: Sequence[Sampler],
    seeds: Sequence[int],
    draws: int,
    warmup: int | None = None,
    thin: int = 1,
) -> list[Chains | Exception]:
    """Each sampler's kept draws, as from `run_chains`, but unchecked: one that is not finite spoils only its own run.

    A program that cannot be traced, as when a block is faulty, leaves its error in the places of its own runs.
    """
    shapes = {place: shape_of(sampler) for place, sampler in enumerate(samplers)}
    results: dict[int, Chains | Exception] = {}
    for places, height in in_stacks(shapes, {i: (samplers[i].arguments, samplers[i].states) for i in shapes}):
        runs = [(samplers[i], seeds[i], schedule(samplers[i], draws, warmup, thin)) for i in places]
        try:
            results |= zip(places, _run_stack(runs, height), strict=True)
        except Exception as error:
            results |= dict.fromkeys(places, error)
    return [results[place] for place in range(len(samplers))]


def stacked_program(advance: Advance, length: int) -> Callable[..., PyTree]:
    """`advance_chains` with one more leading axis on its keys, states, arguments and clock."""
    return over_stack(_chunk(advance, length))


@functools.cache
def _chunk(advance: Advance, length: int) -> Callable[..., PyTree]:
    return functools.partial(advance_chains, advance, length)


def _run_stack(runs: list[tuple[Sampler, int, list[Clock]]], height: int) -> list[Chains]:
    samplers, seeds, schedules = zip(*runs, strict=True)
    program = stacked_program(samplers[0].advance, samplers[0].length)
    chains = len(jax.tree.leaves(samplers[0].states)[0])
    keys = stack([chain_keys(seed, chains) for seed in seeds], height)
    arguments = to_devices(stack([sampler.arguments for sampler in samplers], height))
    states = stack([sampler.states for sampler in samplers], height)
    kept: list[list[Chains]] = [[] for _ in runs]
    for clocks in itertools.zip_longest(*schedules, *[()] * (height - len(runs)), fillvalue=Clock(0, 0, 1, 0)):
        states, buffers = jax.device_get(program(keys, states, arguments, stack(clocks, height)))
        for slot, clock in enumerate(clocks):
            if clock.count and clock.start >= clock.warmup:
                kept[slot].append(samplers[slot].kept(jax.tree.map(operator.itemgetter(slot), buffers), clock))
    return [join(chunks) for chunks in kept]
