"""The methods and the evidence for a posterior whose coordinates may be in any units, given a search for its modes."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jaxroy.mcmc import evidence, methods, mixture
from jaxroy.mcmc.adaptation.bends import with_ridge
from jaxroy.mcmc.adaptation.modes import MANY
from jaxroy.mcmc.adaptation.scales import Frame, ModeSearch, Place, frame_of, framed
from jaxroy.mcmc.driver import Sampler, run_chains
from jaxroy.mcmc.problem import Mode, Problem
from jaxroy.runtime.threads import serial_blas

_STAGES, _STAGE = 8, 60  # the most pilot runs of NUTS, and the transitions of the warm-up and of the draws of each
_SETTLED = 3.0  # the factor within which a pilot run's SDs must match those that it was whitened by
_IMPROPER = "The posterior may be improper: give every parameter a proper prior."
_SERIOUS = 1e-3  # the share of the posterior that makes a second mode worth jumping to


def auto(problem: Problem, found: ModeSearch, chains: int, rng: np.random.Generator) -> Sampler:
    """`methods.auto` in the frame of the modes. NUTS takes over if there are none, or if one alone misleads."""
    if not found.modes:
        return nuts(problem, found, chains, rng)
    frame = frame_of(found.modes)
    alone = _modes(found)[0].weight > 1 - _SERIOUS
    safer = functools.partial(nuts, problem, found, chains, rng) if alone else None
    standard = dataclasses.replace(_from_modes(problem, found, frame), refine=with_ridge)
    sampler = methods.auto(standard, chains, rng, safer)
    return sampler if sampler.restore else dataclasses.replace(sampler, restore=functools.partial(_unframe, frame))


def nuts(problem: Problem, found: ModeSearch, chains: int, rng: np.random.Generator) -> Sampler:
    """NUTS, whitened by short runs of its own, since the curvature at one point may say little of the whole."""
    problem, (centre, _, root) = framed(problem), found.heaviest
    positions = _starts(problem, found, chains, rng)
    if root.ndim == 2 and len(root) > MANY:
        root = np.linalg.norm(root, axis=1)
    for _ in range(_STAGES):
        pilot = methods.nuts_from(problem, centre, root, positions, in_turn=True, advice=_IMPROPER)
        draws = run_chains(pilot, int(rng.integers(2**31)), _STAGE, warmup=_STAGE).positions
        centre, positions = draws.mean(axis=(0, 1)), draws[:, -1]
        root, change = _whitened_again(root, (draws - draws.mean(axis=1, keepdims=True)).reshape(-1, len(centre)))
        if change < _SETTLED:
            break
    return methods.nuts_from(
        problem,
        centre,
        root,
        positions,
        in_turn=True,
        warmup=300,
        modes=_modes(found),
        restore=np.asarray,
        advice=_IMPROPER,
    )


def gibbs(problem: Problem, found: ModeSearch, blocks: methods.Gibbs, chains: int, rng: np.random.Generator) -> Sampler:
    starts = _starts(framed(problem), found, chains, rng)
    return methods.gibbs_from(blocks, problem.device_data, starts, rng, modes=_modes(found))


def log_evidence(
    problem: Problem,
    found: ModeSearch,
    positions: np.ndarray,
    effective_size: Callable[[np.ndarray], float],
    rng: np.random.Generator,
) -> tuple[float, float]:
    """As `evidence.log_evidence`. Where there is no mode, the proposal starts from the draws' own means and SDs."""
    if found.modes:
        frame, proposal = frame_of(found.modes), None
        problem = _from_modes(problem, found, frame)
    else:
        frame = Frame(positions.mean(axis=(0, 1)), positions.std(axis=(0, 1)))
        problem, proposal = framed(problem, frame), mixture.single(0 * frame.centre, np.eye(len(frame.centre)))
    return evidence.log_evidence(problem, (positions - frame.centre) / frame.scale, effective_size, rng, proposal)


def _from_modes(problem: Problem, found: ModeSearch, frame: Frame) -> Problem:
    return framed(dataclasses.replace(problem, starts=np.stack([mode.position for mode in found.modes])), frame)


def _unframe(frame: Frame, positions: np.ndarray) -> np.ndarray:
    return frame.centre + frame.scale * positions


def _modes(found: ModeSearch) -> tuple[Mode, ...]:
    weights = np.exp([mode.log_mass - found.heaviest.log_mass for mode in found.modes])
    return tuple(
        Mode(position, log_mass - np.linalg.slogdet(root)[1], root @ root.T, weight)
        for (position, log_mass, root), weight in zip(found.modes, weights / weights.sum(), strict=True)
    )


def _starts(problem: Problem, found: ModeSearch, chains: int, rng: np.random.Generator) -> np.ndarray:
    """Every mode with 1% of the best one's mass gets a chain, so that R-hat shows when chains cannot cross."""

    def near(place: Place) -> np.ndarray:
        noise = rng.standard_normal(len(place.position))
        move = place.root @ noise if place.root.ndim == 2 else place.root * noise
        points = place.position + np.append(0.5 ** np.arange(15), 0.0)[:, None] * move
        values = problem.gradients(points)[0]
        return points[np.argmax(values > values[-1] - 10 - len(noise))]

    serious = [mode for mode in found.modes if mode.log_mass > found.heaviest.log_mass + np.log(0.01)]
    return np.stack([near(serious[k] if k < len(serious) else found.heaviest) for k in range(chains)])


@serial_blas()
def _whitened_again(root: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, float]:
    """A root for the covariance of these centred draws, and the largest factor by which it changes an SD."""
    whitened = gaps / root if root.ndim == 1 else np.linalg.solve(root, gaps.T).T
    sds = np.maximum(whitened.std(axis=0), 1e-3)
    change = float(np.maximum(sds, 1 / sds).max())
    if root.ndim == 1:
        return root * sds, change
    doubt = 4 * len(root)  # in draws: the weight on no correlation beyond what `root` has already
    covariance = (whitened.T @ whitened + doubt * np.diag(sds**2)) / (len(gaps) + doubt)
    return root @ np.linalg.cholesky(covariance), change
