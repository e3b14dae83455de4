"""Pilot samples and EM refits of the proposal, in one loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxroy.mcmc import mixture as mix
from jaxroy.mcmc.adaptation.compiled.newton import Target, choose, gradients
from jaxroy.mcmc.adaptation.tuning import GOOD, REFITS, efficiency, em_move, excess_means, judge
from jaxroy.mcmc.mixture import Mixture
from jaxroy.numerics.arrays import Key, Scalar
from jaxroy.numerics.noise import bulk_uniforms, to_normal

_POINTS, _BATCH = 1024, 32
_NEW = 4  # components in one refit, at most


class Pilot(NamedTuple):
    proposal: Mixture
    points: Array
    values: Array
    gradients: Array
    log_weights: Array
    efficiency: Array
    refits: Array


class _Search(NamedTuple):
    best: Pilot
    latest: Pilot
    stalled: Array


def tune_proposal(key: Key, target: Target, proposal: Mixture, first_goal: Scalar) -> Pilot:
    """The best proposal found. One whose efficiency reaches `first_goal` is not refitted at all."""

    def going(search: _Search) -> Array:
        refits = search.latest.refits
        short = search.best.efficiency < jnp.where(refits == 0, first_goal, GOOD)
        return (refits < 0) | (short & (search.stalled < 2) & (refits < REFITS))

    def attempt(search: _Search) -> _Search:
        refits = search.latest.refits + 1
        tried = lax.cond(refits > 0, _refit, lambda pilot: pilot.proposal, search.latest)
        latest = _pilot(jax.random.fold_in(key, refits), target, tried, refits)
        progress, wins = judge(latest.efficiency, search.best.efficiency)
        return _Search(choose(wins, latest, search.best), latest, jnp.where(progress, 0, search.stalled + 1))

    points, values = jnp.zeros((_POINTS, proposal.means.shape[1])), jnp.zeros(_POINTS)
    nothing = Pilot(proposal, points, values, points, values, jnp.zeros(()), jnp.array(-1))
    return lax.while_loop(going, attempt, _Search(nothing, nothing, jnp.array(0))).best


def _pilot(key: Key, target: Target, proposal: Mixture, refits: Array) -> Pilot:
    size = proposal.means.shape[1]
    noise = bulk_uniforms(key, (_POINTS, size + mix.UNIFORMS))
    points = mix.transform(proposal, to_normal(noise[:, :size]), noise[:, size:])
    values, slopes = lax.map(lambda batch: gradients(target, batch), points.reshape(-1, _BATCH, size))
    log_weights = values.ravel() - mix.log_density(proposal, points)
    found = jnp.nan_to_num(efficiency(log_weights, jnp))
    return Pilot(proposal, points, values.ravel(), slopes.reshape(points.shape), log_weights, found, refits)


def _refit(pilot: Pilot) -> Mixture:
    """Two EM steps towards the posterior, or part of the way there if the weights have collapsed."""
    powers = 0.8 ** jnp.arange(22)
    enough = jax.vmap(lambda power: efficiency(power * pilot.log_weights, jnp))(powers) >= 0.05
    power = jnp.where(enough, powers, powers[-1]).max()
    weights = jax.nn.softmax(power * pilot.log_weights)
    score = power * pilot.gradients + (1 - power) * _score(pilot.proposal, pilot.points)[1]
    proposal = _with_new_components(pilot.proposal, pilot.points, weights)
    return lax.fori_loop(0, 2, lambda _, proposal: _em_step(proposal, pilot.points, weights, score), proposal)


def _with_new_components(proposal: Mixture, points: Array, weights: Array) -> Mixture:
    heaviest, heavy = lax.top_k(weights, _NEW)
    parents = _score(proposal, points[heavy])[0].argmax(axis=0)
    places = jnp.where(heaviest > 6 / len(weights), proposal.used + jnp.arange(_NEW), len(proposal.means))
    covariances = mix.covariances(proposal)
    new = (
        jnp.log(jnp.maximum(heaviest, 0.02)),
        excess_means(proposal, parents, points[heavy], jnp),
        covariances[parents],
    )
    old = proposal.log_weights, proposal.means, covariances
    return mix.mixture(*(jnp.asarray(a).at[places].set(b, mode="drop") for a, b in zip(old, new, strict=True)))


def _score(proposal: Mixture, points: Array) -> tuple[Array, Array]:
    """Each component's responsibility for each point, and the gradient of the log density of the normal part."""

    def standard(k: Array) -> Array:
        return (points - proposal.means[k]) @ proposal.whiteners[k].T

    def measure(k: Array, heights: Array) -> Array:
        return heights.at[k].set(proposal.log_heights[k] - (standard(k) ** 2).sum(axis=1) / 2)

    def pull(k: Array, score: Array) -> Array:
        return score - shares[k, :, None] * (standard(k) @ proposal.whiteners[k])

    heights = lax.fori_loop(0, proposal.used, measure, jnp.full((len(proposal.means), len(points)), -jnp.inf))
    shares = jax.nn.softmax(heights, axis=0)
    return shares, lax.fori_loop(0, proposal.used, pull, jnp.zeros_like(points))


def _em_step(proposal: Mixture, points: Array, weights: Array, score: Array) -> Mixture:
    shares, own_score = _score(proposal, points)
    masses = shares @ weights

    def move(k: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
        w = shares[k] * weights / (masses[k] + 1e-300)
        moved = em_move(proposal, k, points, w, score - own_score, jnp)
        moved = choose((w > 1e-3 / len(w)).sum() >= 5, moved, (parts[0][k], parts[1][k]))
        return parts[0].at[k].set(moved[0]), parts[1].at[k].set(moved[1])

    means, covariances = lax.fori_loop(0, proposal.used, move, (proposal.means, mix.covariances(proposal)))
    return mix.mixture(jnp.log(0.8 * masses + 0.2 * jnp.exp(proposal.log_weights)), means, covariances)
