"""Adaptive importance sampling by EM steps on a mixture (Cappe et al., 2008), until it is good or stops improving."""

from typing import NamedTuple

import numpy as np

from jaxroy.mcmc import mixture as mix
from jaxroy.mcmc.adaptation.modes import MANY
from jaxroy.mcmc.adaptation.ridge import laplace_mixture
from jaxroy.mcmc.mixture import Mixture
from jaxroy.mcmc.problem import Mode, Problem
from jaxroy.numerics.arrays import Array, Numpy, PyTree, Scalar
from jaxroy.numerics.linear_algebra import eigh
from jaxroy.runtime.threads import serial_blas

GOOD = 0.45  # an importance efficiency beyond which more tuning costs more than it saves
EVIDENT = 0.8  # one that even a glance shows to be good
_HOPELESS = 0.03  # one from which, in many dimensions, no refit recovers
# A small sample's posterior has long tails, and a refit then costs little: up to this cost times parameters, only a
# first proposal that is nearly exact goes without one.
_CHEAP, _NEARLY_EXACT = 1e4, 0.92
REFITS = 8  # at most


class Pilot(NamedTuple):
    """A proposal and a weighted sample from it."""

    proposal: Mixture
    points: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    log_weights: np.ndarray  # against the proposal that the points came from, before any widening
    efficiency: float  # effective sample size over sample size
    refits: int = 0  # how many it took to get there: a sign of tails that a pilot may not have seen


class Tuned(NamedTuple):
    modes: tuple[Mode, ...]
    pilot: Pilot


@serial_blas()
def tune_proposal(problem: Problem, modes: tuple[Mode, ...], rng: np.random.Generator) -> Pilot:
    """The best proposal found. Each is judged on a fresh sample, so that overfitting cannot flatter it."""
    glance, first, later = (int(np.clip(work / problem.cost, least, most)) // 32 * 32 for work, least, most in _PILOTS)
    proposal, size = laplace_mixture(problem, modes), len(modes[0].position)
    best = latest = draw_pilot(problem, proposal, glance, rng)
    if best.efficiency < EVIDENT and first > glance:
        best = latest = draw_pilot(problem, proposal, first, rng)
    stalled = 0
    for refit in range(REFITS if size <= MANY else 2 * (best.efficiency > _HOPELESS)):
        if best.efficiency >= (GOOD if refit else first_goal(problem, size)) or stalled == 2:
            break
        latest = draw_pilot(problem, _refit(latest), later, rng)
        progress, wins = judge(latest.efficiency, best.efficiency)
        stalled = 0 if progress else stalled + 1
        if wins:
            best = latest._replace(refits=refit + 1)
    return finished(best)


def first_goal(problem: Problem, size: int) -> float:
    """The efficiency with which a first proposal needs no refit."""
    return _NEARLY_EXACT if problem.cost * size < _CHEAP else GOOD


def judge(latest: Scalar, best: Scalar) -> tuple[PyTree, PyTree]:
    """From efficiencies: whether a refit made progress, and whether it wins. It saw more, so it wins near ties."""
    return latest > 1.15 * best, latest > 0.8 * best


def finished(best: Pilot) -> Pilot:
    return best._replace(proposal=_widened(best.proposal)) if best.refits and best.points.shape[1] <= MANY else best


# Work, and the fewest and most points, of a glance, of the first full sample and of the later ones.
_PILOTS = ((2e7, 64, 256), (3e6, 256, 1024), (6e6, 1024, 2048))


def _widened(proposal: Mixture) -> Mixture:
    """A posterior that needed a refit has tails that no pilot has seen, where a chain would stick. Cover them."""
    kept = np.argsort(-proposal.log_weights)[: mix.capacity(proposal.means.shape[1]) - 1]
    mean, covariance = mix.moments(proposal)
    return mix.mixture(
        np.append(proposal.log_weights[kept], np.log(0.4)),
        np.vstack([proposal.means[kept], mean]),
        np.vstack([1.2 * mix.covariances(proposal)[kept], 1.3 * covariance[None]]),
    )


def efficiency(log_weights: Array, xp: Numpy = np) -> Scalar:
    weights = xp.exp(log_weights - log_weights.max())
    return weights.sum() ** 2 / (weights**2).sum() / len(weights)


def draw_pilot(problem: Problem, proposal: Mixture, count: int, rng: np.random.Generator) -> Pilot:
    points = mix.draw(proposal, count, rng)
    values, gradients = problem.gradients(points)
    log_weights = values - mix.log_density(proposal, points)
    return Pilot(proposal, points, values, gradients, log_weights, float(efficiency(log_weights)))


def _refit(pilot: Pilot) -> Mixture:
    """Two EM steps towards the posterior, with new components where the weights are largest."""
    power = 1.0
    while power > 0.01 and efficiency(power * pilot.log_weights) < 0.05:  # aim part of the way when weights collapse
        power *= 0.8
    weights = np.exp(power * (pilot.log_weights - pilot.log_weights.max()))
    weights /= weights.sum()
    old_score = _score(pilot.proposal, pilot.points)[1]
    score = power * pilot.gradients + (1 - power) * old_score
    proposal = _with_new_components(pilot.proposal, pilot.points, weights)
    for _ in range(2):
        proposal = _em_step(proposal, pilot.points, weights, score)
    return proposal


def _with_new_components(proposal: Mixture, points: np.ndarray, weights: np.ndarray) -> Mixture:
    heavy = [i for i in np.argsort(-weights)[:4] if weights[i] > 6 / len(weights)]
    heavy = heavy[: max(0, mix.capacity(points.shape[1]) - len(proposal.means))]
    if not heavy:
        return proposal
    parents = (proposal.log_heights[:, None] - mix.distances(proposal, points[heavy]) / 2).argmax(axis=0)
    covariances = mix.covariances(proposal)
    return mix.mixture(
        np.append(proposal.log_weights, np.log(np.maximum(weights[heavy], 0.02))),
        np.vstack([proposal.means, excess_means(proposal, parents, points[heavy])]),
        np.vstack([covariances, covariances[parents]]),
    )


def excess_means(proposal: Mixture, parents: Array, points: Array, xp: Numpy = np) -> Array:
    """A typical point lies sqrt(size) SDs from its component; only the excess over that says where mass is missing."""
    gaps = points - proposal.means[parents]
    squares = (xp.einsum("kij,kj->ki", proposal.whiteners[parents], gaps) ** 2).sum(axis=1)
    return proposal.means[parents] + gaps * xp.sqrt(xp.clip(1 - points.shape[1] / squares, 0.1, 1))[:, None]


def _score(proposal: Mixture, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each component's responsibility for each point, and the gradient of the log density of the normal part."""
    heights = proposal.log_heights[:, None] - mix.distances(proposal, points) / 2
    shares = np.exp(np.maximum(heights - mix.log_sum(heights), -700.0))
    score = np.zeros_like(points)
    for share, mean, whitener in zip(shares, proposal.means, proposal.whiteners, strict=True):
        near = np.flatnonzero(share > 1e-4)
        score[near] -= share[near, None] * ((points[near] - mean) @ (whitener.T @ whitener))
    return shares, score


def _em_step(proposal: Mixture, points: np.ndarray, weights: np.ndarray, score: np.ndarray) -> Mixture:
    shares, own_score = _score(proposal, points)
    means, covariances = proposal.means.copy(), mix.covariances(proposal)
    masses = shares @ weights
    for k in range(len(means)):
        near = np.flatnonzero(shares[k] * weights > 1e-3 * masses[k] / len(weights))
        if len(near) >= 5:
            w = shares[k, near] * weights[near] / masses[k]
            means[k], covariances[k] = em_move(proposal, k, points[near], w, score[near] - own_score[near])
    return mix.mixture(np.log(0.8 * masses + 0.2 * np.exp(proposal.log_weights)), means, covariances)


def em_move(
    proposal: Mixture, k: int | Array, points: Array, w: Array, score_gaps: Array, xp: Numpy = np
) -> tuple[Array, Array]:
    """Component k's mean and covariance, moved towards the points' weighted moments as far as their noise justifies.

    By Stein's identity the gap between the target's score and the mixture's estimates the same moments, with no noise
    at all when the two agree. It serves as a control variate, which matters in many dimensions.
    """
    root, z = proposal.roots[k], (points - proposal.means[k]) @ proposal.whiteners[k].T
    control = score_gaps @ root - z
    blend = xp.clip(-(w**2 @ (z * control).sum(axis=1)) / (w**2 @ (control**2).sum(axis=1) + 1e-300), 0, 1)
    residual = z + blend * control
    noise = w**2 * (residual**2).sum(axis=1)
    shift = _shrunk(w @ residual, noise.sum(), xp)
    product = (w * residual.T) @ z
    change = _shrunk((product + product.T) / 2 - (1 - blend) * xp.eye(len(root)), noise @ (z**2).sum(axis=1) / 2, xp)
    values, vectors = eigh(change - xp.outer(shift, shift))
    stretched = root @ vectors * xp.sqrt(xp.clip(1 + values, 0.5, 4.0))
    return proposal.means[k] + root @ shift / xp.maximum(1.0, xp.linalg.norm(shift) / 3), stretched @ stretched.T


def _shrunk(estimate: Array, noise: Scalar, xp: Numpy) -> Array:
    """James-Stein shrinkage of an estimate whose entries have total variance `noise`."""
    return estimate * xp.maximum(0.0, 1 - noise / ((estimate**2).sum() + 1e-300))
