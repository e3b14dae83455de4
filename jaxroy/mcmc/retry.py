"""Running samplers again, with safer ones, for as long as their draws call for that."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxroy.mcmc.driver import Chains, Sampler, check_finite
from jaxroy.mcmc.problem import Mode


def run_with_retries(
    samplers: Sequence[Sampler],
    run: Callable[[dict[int, Sampler]], Iterable[Chains | Exception]],
    guard: Callable[[int], contextlib.AbstractContextManager[object]] = contextlib.nullcontext,
) -> dict[int, tuple[Sampler, Chains]]:
    """The last sampler of each run and its draws, by the run's place in `samplers`, and in that order.

    `run` is given the runs that are still open. One whose fault is swallowed by `guard(place)` is left out.
    A safer sampler works in the coordinates of the one that it replaces, unless it says otherwise.
    """
    waiting, finished = dict(enumerate(samplers)), {}
    while waiting:
        running, waiting = waiting, {}
        for (place, sampler), draws in zip(running.items(), run(running), strict=True):
            with guard(place):
                if isinstance(draws, Exception):
                    raise draws
                check_finite(sampler, draws)
                if sampler.review and (safer := sampler.review(draws)):
                    waiting[place] = dataclasses.replace(safer, restore=safer.restore or sampler.restore)
                else:
                    finished[place] = _restored(sampler, draws)
    return dict(sorted(finished.items()))


def _restored(sampler: Sampler, draws: Chains) -> tuple[Sampler, Chains]:
    """The draws and the modes in the model's coordinates."""
    if (restore := sampler.restore) is None:
        return sampler, draws

    def moved(mode: Mode) -> Mode:
        root, step = np.linalg.cholesky(mode.covariance), 1e-3
        position, *near = restore(np.vstack([mode.position, mode.position + step * root.T]))
        image = (np.array(near) - position).T / step
        height = mode.log_density + np.linalg.slogdet(root)[1] - np.linalg.slogdet(image)[1]
        return Mode(position, height, image @ image.T, mode.weight)

    shape = draws.positions.shape
    positions = restore(draws.positions.reshape(-1, shape[2])).reshape(*shape[:2], -1)
    return dataclasses.replace(sampler, modes=tuple(map(moved, sampler.modes))), draws._replace(positions=positions)
