"""Laplace approximations on a lattice along the ridge, flooded from the modes with the heaviest piece's edge first."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxroy.mcmc.adaptation.compiled.modes import Modes
from jaxroy.mcmc.adaptation.compiled.newton import Target, choose, climb
from jaxroy.mcmc.adaptation.ridge import BENDING, DEPTH, WIDENINGS, WINDOW, margin
from jaxroy.mcmc.mixture import Mixture, capacity, mixture

_TOLERANCE, _STEPS = 0.5, 8


class Flood(NamedTuple):
    """The nodes visited so far, in arrays of fixed capacity."""

    nodes: Array
    masses: Array  # logs; -inf where there is no piece
    means: Array
    covariances: Array
    unvisited: Array  # nodes by moves: whether the move leads to a node that is not among them
    visited: Array  # how many


def laplace_mixture(target: Target, modes: Modes, ridge: Array, spacing: Array) -> tuple[Mixture, Array]:
    """The pieces, and whether they found room. Where the posterior is too narrow to bend, they are the modes."""
    size = modes.position.shape[1]
    room, serious = capacity(size), modes.weight > jnp.exp(-DEPTH) * modes.weight[0]
    variances = jnp.einsum("ri,kij,rj->kr", ridge, modes.covariance, ridge)
    sd = jnp.sqrt(jnp.where(serious[:, None], variances, 0.0).max(axis=0))
    lattice = ridge * ((sd > BENDING * spacing) / jnp.maximum(spacing, sd))[:, None]

    def fits(flood: Flood) -> Array:
        return (flood.visited > 0) & (flood.visited < len(flood.nodes)) & (_heavy(flood).sum() <= 1.25 * room)

    def wider(state: tuple[Flood, Array]) -> tuple[Flood, Array]:
        return _flood(target, modes, serious.sum(), lattice / jnp.array(WIDENINGS)[state[1]], empty), state[1] + 1

    places = 3 * room if len(ridge) else len(serious) + 1  # the light nodes around the pieces take some too
    empty = Flood(
        jnp.zeros((places, len(ridge))),
        jnp.full(places, -jnp.inf),
        jnp.zeros((places, size)),
        jnp.tile(jnp.eye(size), (places, 1, 1)),
        jnp.zeros((places, 2 * len(ridge)), bool),
        jnp.array(0),
    )
    flood = lax.while_loop(lambda state: ~fits(state[0]) & (state[1] < len(WIDENINGS)), wider, (empty, jnp.array(0)))[0]
    kept = jnp.argsort(-flood.masses)[jnp.arange(room)]
    masses = jnp.where(_heavy(flood)[kept] & (jnp.arange(room) < places), flood.masses[kept], -jnp.inf)
    return mixture(masses, flood.means[kept], margin(size) * flood.covariances[kept]), fits(flood)


def _heavy(flood: Flood) -> Array:
    return flood.masses > flood.masses.max() - DEPTH


def _flood(target: Target, modes: Modes, seeds: Array, lattice: Array, empty: Flood) -> Flood:
    """The first `seeds` modes' nodes, and then one neighbour at a time. A row of zeros in `lattice` does not bend."""
    origin, bends = modes.position[0], lattice.any(axis=1)
    moves = jnp.vstack([jnp.eye(len(lattice)), -jnp.eye(len(lattice))])

    def edge(flood: Flood) -> Array:
        return flood.unvisited & _heavy(flood)[:, None]

    def going(flood: Flood) -> Array:
        return (flood.visited < len(flood.nodes)) & ((flood.visited < seeds) | edge(flood).any())

    def visit(flood: Flood) -> Flood:
        start = modes.position[flood.visited]
        node = jnp.rint(lattice @ (start - origin))
        if len(lattice):
            parent = jnp.where(edge(flood).any(axis=1), flood.masses, -jnp.inf).argmax()
            move = moves[flood.unvisited[parent].argmax()]
            guess = flood.means[parent] + flood.covariances[parent] @ (move @ lattice) / WINDOW**2
            start, node = choose(flood.visited < seeds, (start, node), (guess, flood.nodes[parent] + move))

        def windowed(position: Array) -> Array:
            return target(position) - ((lattice @ (position - origin) - node) ** 2).sum() / (2 * WINDOW**2)

        def seen(place: Array) -> Array:
            return ((flood.nodes == place).all(axis=1) & (jnp.arange(len(flood.nodes)) < flood.visited)).any()

        peak = climb(windowed, start, _TOLERANCE, _STEPS, flood.masses.max() - DEPTH)
        mass = jnp.where(seen(node) & bends.any(), -jnp.inf, peak.value + jnp.minimum(peak.gain, 1.0) + peak.log_volume)
        mean = peak.position + peak.step / jnp.sqrt(jnp.maximum(peak.gain, 1.0))
        flood = flood._replace(unvisited=flood.unvisited & (flood.nodes[:, None] + moves != node).any(axis=2))
        new = node, mass, mean, peak.covariance, jnp.tile(bends, 2) & ~jax.vmap(seen)(node + moves)
        arrays = (array.at[flood.visited].set(value) for array, value in zip(flood[:-1], new, strict=True))
        return Flood._make([*arrays, flood.visited + 1])

    return lax.while_loop(going, visit, empty)
