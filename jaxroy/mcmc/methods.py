"""The three methods, each turning a problem into a sampler for the driver."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxroy.mcmc import mixture
from jaxroy.mcmc.adaptation.modes import MANY, draw_near_modes, find_modes
from jaxroy.mcmc.adaptation.tuning import Pilot, Tuned, tune_proposal
from jaxroy.mcmc.background_compilation import compile_soon
from jaxroy.mcmc.compose import Block, run_block, step_of, sweep_stats
from jaxroy.mcmc.driver import Advance, Chains, Sampler, Stats, batchwise, stepwise
from jaxroy.mcmc.kernels import independence
from jaxroy.mcmc.mixture import Mixture
from jaxroy.mcmc.problem import LogDensity, Mode, Problem
from jaxroy.numerics.arrays import PyTree
from jaxroy.numerics.padding import with_zeros
from jaxroy.runtime.devices import block_scale, on_cpu
from jaxroy.runtime.programs import program

_POOR = 0.04  # below this importance efficiency, gradients buy an effective draw more cheaply than proposals do
_POOR_WITH_MANY = 0.3  # in many dimensions the weights have long tails, and that happens sooner
_CHEAP = 2e3  # a cost at which a second step a draw adds more to the effective draws than to the whole fit's time
_LEAST_STEPS = 1.8  # unless steps are dear, since tuning and the checks are then half of a fit's time
_STICKY, _STUCK = 0.3, 1.0  # times stuck that show mass which the proposal misses and its pilot sample did not see


class Gibbs(NamedTuple):
    """A model's Gibbs sampler: module-level, jittable functions."""

    start: Callable[[Array, Array, PyTree], PyTree]  # (key, position, data) -> a state with its latent variables
    sweep: Block  # usually from `compose`, whose blocks' acceptance rates and divergences the fit records
    position: Callable[[PyTree, PyTree], Array]  # (state, data) -> the vector to record
    block_data: Callable[[PyTree], PyTree] | None = None  # what the blocks see of the data, if not all
    in_turn: bool = False  # as in `stepwise`


def auto(
    problem: Problem, chains: int, rng: np.random.Generator, fallback: Callable[[], Sampler] | None = None
) -> Sampler:
    """Independence Metropolis from a mixture over every mode and ridge.

    If the mixture is poor, it is composed with NUTS, or else gives way to the `fallback`.
    """
    if (size := problem.starts.shape[-1]) <= MANY:
        standard = mixture.single(np.zeros(size), np.eye(size))
        compile_soon(_independence(problem, standard, np.zeros((chains, size)), np.zeros(chains)))
    if problem.refine is not None:
        problem = problem.refine(problem, find_modes(problem))
    modes = find_modes(problem)
    return auto_from(problem, Tuned(modes, tune_proposal(problem, modes, rng)), chains, rng, fallback)


def auto_from(
    problem: Problem, tuned: Tuned, chains: int, rng: np.random.Generator, fallback: Callable[[], Sampler] | None = None
) -> Sampler:
    """`auto`, once its proposal has been found."""
    modes, pilot = tuned
    weights = np.exp(pilot.log_weights - pilot.log_weights.max())
    chosen = rng.choice(len(weights), chains, p=weights / weights.sum())
    starts = pilot.points[chosen]
    facts = {"components": len(pilot.proposal.means), "importance_efficiency": pilot.efficiency}
    safer = fallback or functools.partial(_jumping_nuts, problem, modes, pilot, starts, facts)
    if pilot.efficiency < (_POOR if pilot.points.shape[1] <= MANY else _POOR_WITH_MANY):
        return safer()
    ample = pilot.efficiency > (0.7 if problem.dear else 0.95) and problem.cost > _CHEAP  # for one step a draw
    steps = max(1.45 + min(pilot.refits, 3), 0 if problem.dear else _LEAST_STEPS)  # a draw, at an efficiency of 1
    sampler = dataclasses.replace(
        _independence(problem, pilot.proposal, starts, pilot.values[chosen]),
        stride=1 if ample else math.ceil(steps / pilot.efficiency),
        modes=modes,
        weighs_modes=True,
        facts=facts,
    )
    # If the chains stick, the same chains run on for longer; if they still do, gradients take over.
    longer = dataclasses.replace(sampler, stride=4 * sampler.stride, review=_unless_moving(_STUCK, safer))
    review = longer.review if sampler.stride > 16 else _unless_moving(_STICKY, lambda: longer)
    return dataclasses.replace(sampler, review=review)


def _independence(problem: Problem, proposal: Mixture, positions: np.ndarray, values: np.ndarray) -> Sampler:
    batch = 1 if problem.in_turn and on_cpu() else problem.batch * max(1, block_scale() // 4)
    data, places, width = problem.padded.data, problem.padded.places, problem.padded.size
    # A chain's position has the real coordinates first, and `order` takes it to the padded model's.
    order = None if places is None else np.argsort(np.append(places, np.setdiff1d(np.arange(width), places)))
    return Sampler(
        name="independence Metropolis",
        advance=_independence_batches(problem.log_density, batch),
        arguments=(data, order, mixture.pad(proposal, width)),
        states=independence.IndependenceState(with_zeros(positions, None, width or None), values),
        warmup=0,  # the starts are resampled from the pilot, so they already follow the posterior
        size=positions.shape[1],
    )


@functools.cache
def _independence_batches(log_density: LogDensity, batch: int) -> Advance:
    def step(
        key: Array, state: independence.IndependenceState, arguments: PyTree, length: int, abreast: int
    ) -> tuple[independence.IndependenceState, PyTree, Stats]:
        data, order, proposal = arguments
        kernel = independence.build_kernel(length, max(1, batch // abreast))
        state, info = kernel(key, state, lambda x: log_density(x if order is None else x[order], data), proposal)
        return state, info.positions, {"acceptance_rate": info.is_accepted}

    return batchwise(step)


def _unless_moving(limit: float, remedy: Callable[[], Sampler]) -> Callable[[Chains], Sampler | None]:
    return lambda draws: remedy() if _stuck_time(draws.positions) > limit else None


def _stuck_time(positions: np.ndarray) -> float:
    """What runs of eight or more equal draws add to an inefficiency factor. A sound proposal leaves almost none."""
    moved = np.ones(positions.shape[:2], dtype=bool)
    moved[:, 1:] = (positions[:, 1:] != positions[:, :-1]).any(axis=2)
    runs = np.diff(np.append(np.flatnonzero(moved), moved.size))
    return float((runs[runs >= 8] ** 2).sum() / runs.sum())


def nuts(problem: Problem, chains: int, rng: np.random.Generator) -> Sampler:
    """NUTS, whitened by the curvature at the heaviest mode."""
    modes = find_modes(problem)
    root = np.linalg.cholesky(modes[0].covariance)
    return nuts_from(problem, modes[0].position, root, draw_near_modes(modes, chains, rng), modes=modes)


def nuts_from(
    problem: Problem,
    centre: np.ndarray,
    root: np.ndarray,
    positions: np.ndarray,
    proposal: Mixture | None = None,
    in_turn: bool = False,
    **fields: Any,
) -> Sampler:
    """NUTS from given starts, whitened by `root`: a lower Cholesky factor, or a vector of SDs.

    With a `proposal`, an independence move precedes each trajectory. `fields` override those of the `Sampler`.
    """
    from jaxroy.mcmc.kernels import nuts as kernel  # BlackJAX is slow to import, and most runs never need it

    if proposal is not None:
        proposal = mixture.pad(mixture.whiten(proposal, centre, root))
    arguments = kernel.NutsArguments(problem.device_data, centre, root, proposal)
    states = kernel.start(problem, arguments, positions)
    return Sampler(
        advance=kernel.nuts(problem.log_density, in_turn or problem.in_turn),
        arguments=arguments,
        states=states,
        **{"name": "NUTS", "warmup": 500, **fields},
    )


def gibbs(problem: Problem, blocks: Gibbs, chains: int, rng: np.random.Generator) -> Sampler:
    """The model's own sweep, started near the modes."""
    modes = find_modes(problem)
    return gibbs_from(blocks, problem.device_data, draw_near_modes(modes, chains, rng), rng, modes=modes)


def gibbs_from(blocks: Gibbs, data: PyTree, positions: np.ndarray, rng: np.random.Generator, **fields: Any) -> Sampler:
    """The model's own sweep from given starts. `fields` override those of the `Sampler`."""
    keys = rng.integers(2**32, size=(len(positions), 2), dtype=np.uint32)
    states = program(_start_chains, blocks.start)(keys, positions, data)
    return Sampler(
        advance=_sweeps(blocks), arguments=data, states=states, **{"name": "Gibbs", "warmup": 1000, **fields}
    )


def _jumping_nuts(
    problem: Problem, modes: tuple[Mode, ...], pilot: Pilot, positions: np.ndarray, facts: dict[str, float]
) -> Sampler:
    centre, covariance = mixture.moments(pilot.proposal)
    return nuts_from(
        problem,
        centre,
        np.linalg.cholesky(covariance),
        positions,
        pilot.proposal,
        name="NUTS with independence jumps",
        warmup=250,
        modes=modes,
        weighs_modes=True,
        facts=facts,
    )


def _start_chains(
    start: Callable[[Array, Array, PyTree], PyTree], keys: Array, positions: Array, data: PyTree
) -> PyTree:
    return jax.vmap(start, in_axes=(0, 0, None))(jax.random.wrap_key_data(keys, impl="threefry2x32"), positions, data)


@functools.cache
def _sweeps(blocks: Gibbs) -> Advance:
    sweep = step_of(blocks.sweep)

    def step(key: Array, state: PyTree, data: PyTree, iteration: Array, warmup: int) -> tuple[PyTree, Stats]:
        state, info = run_block("sweep", sweep, key, state, blocks.block_data(data) if blocks.block_data else data)
        return state, sweep_stats(info)

    return stepwise(step, blocks.position, blocks.in_turn)
