"""Many problems tuned at once: those of one shape are stacked, and two programs take them to their proposals."""

import contextlib
import functools
import operator
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxroy.mcmc import mixture
from jaxroy.mcmc.adaptation.compiled import modes, ridge, tuning
from jaxroy.mcmc.adaptation.compiled.newton import Target
from jaxroy.mcmc.adaptation.modes import MANY
from jaxroy.mcmc.adaptation.tuning import Pilot, Tuned, finished, first_goal
from jaxroy.mcmc.problem import LogDensity, Mode, Problem
from jaxroy.numerics.arrays import Array, PyTree, Scalar
from jaxroy.runtime.stacks import in_stacks, over_stack, signature, stack

_DEAREST = 1e5  # a problem's cost, beyond which it fills a device by itself
_TRUSTED = 0.1  # an importance efficiency, below which the tuner of single fits gets its turn
_STARTS = 8  # their number is rounded up to a multiple of this, so that it compiles little


class Task(NamedTuple):
    """A problem as arrays."""

    data: PyTree
    order: Array | None  # which coordinate, of a position with a zero appended, each of the padded model's is
    starts: Array
    depth: Scalar
    ridge: Array
    spacing: Array
    first_goal: Scalar
    key: Array


def search(log_density: LogDensity, task: Task) -> modes.Modes:
    return modes.find_modes(_target(log_density, task), jnp.asarray(task.starts), task.depth)


def tune(log_density: LogDensity, task: Task) -> tuple[modes.Modes, tuning.Pilot, jax.Array]:
    """From the starts to the modes, a proposal with its pilot sample, and whether they can be relied on."""
    target, found = _target(log_density, task), search(log_density, task)
    proposal, whole = ridge.laplace_mixture(target, found, jnp.asarray(task.ridge), jnp.asarray(task.spacing))
    key = jax.random.wrap_key_data(jnp.asarray(task.key), impl="threefry2x32")
    pilot = tuning.tune_proposal(key, target, proposal, task.first_goal)
    return found, pilot, whole & (found.weight[0] > 0) & (pilot.efficiency > _TRUSTED)


def suits(problem: Problem) -> bool:
    return problem.starts.shape[-1] <= MANY and problem.cost <= _DEAREST and not problem.in_turn


def tune_together(problems: Mapping[int, Problem], seeds: Mapping[int, int]) -> dict[int, Tuned]:
    """By place, those that suit and succeed. The others are left to `methods.auto`, which can say what is wrong."""
    problems = {place: problem for place, problem in problems.items() if suits(problem)}
    rough = {place: problem for place, problem in problems.items() if problem.refine is not None}
    for place, found in _run(search, rough, seeds).items():
        if (refine := rough[place].refine) is not None and (first := _modes(found)):
            problems[place] = refine(rough[place], first)
    return {
        place: Tuned(_modes(found), finished(_pilot(pilot)))
        for place, (found, pilot, sound) in _run(tune, problems, seeds).items()
        if sound
    }


def task_of(problem: Problem, seed: int) -> Task:
    padded, starts = problem.pad(problem.data), np.atleast_2d(problem.starts)
    size, order = starts.shape[1], None
    if padded.places is not None:
        order = np.full(padded.size, size)
        order[padded.places] = np.arange(size)
    directions = np.zeros((0, size)) if problem.ridge is None else problem.ridge
    spare = -len(starts) % _STARTS if problem.refine is not None else 0
    return Task(
        padded.data,
        order,
        np.vstack([starts, np.full((spare, size), np.nan)]),  # a climb ends at once where nothing is finite
        np.float64(problem.depth),
        directions,
        np.broadcast_to(problem.spacing, len(directions)).astype(float),
        np.float64(first_goal(problem, size)),
        np.random.SeedSequence(seed, spawn_key=(0, 0)).generate_state(2),
    )


@functools.cache
def stage(function: Callable[[LogDensity, Task], PyTree], log_density: LogDensity) -> Callable[[Task], PyTree]:
    """The same object for every data set, so that its program is reused."""
    return functools.partial(function, log_density)


def _run(
    function: Callable[[LogDensity, Task], PyTree], problems: Mapping[int, Problem], seeds: Mapping[int, int]
) -> dict[int, PyTree]:
    tasks = {place: task_of(problem, seeds[place]) for place, problem in problems.items()}
    shapes: dict[int, Hashable] = {place: (problems[place].log_density, signature(tasks[place])) for place in tasks}
    results: dict[int, PyTree] = {}
    for places, height in in_stacks(shapes, tasks):
        program = over_stack(stage(function, problems[places[0]].log_density))
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # a stack may lack the memory that each alone has
            found = jax.device_get(program(stack([tasks[place] for place in places], height)))
            results |= {place: jax.tree.map(operator.itemgetter(slot), found) for slot, place in enumerate(places)}
    return results


def _target(log_density: LogDensity, task: Task) -> Target:
    return lambda x: log_density(x if task.order is None else jnp.append(x, 0.0)[task.order], task.data)


def _modes(found: PyTree) -> tuple[Mode, ...]:
    rows = zip(*found, strict=True)
    return tuple(Mode(x, float(value), covariance, float(w)) for x, value, covariance, w in rows if w > 0)


def _pilot(found: PyTree) -> Pilot:
    parts = found.proposal.log_weights, found.proposal.means, mixture.covariances(found.proposal)
    proposal = mixture.mixture(*(part[: found.proposal.used] for part in parts))
    return Pilot._make([proposal, *found[1:-2], float(found.efficiency), int(found.refits)])
