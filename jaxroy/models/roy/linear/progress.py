"""Each incomplete unit's progress ratio r = (y - y_0) / (y_1 - y_0), drawn afresh for every posterior draw."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import betaincinv

from jaxroy.models.parts.errors.tuned import tuned_law
from jaxroy.models.roy.likelihood.outcomes import UNIDENTIFIED
from jaxroy.models.roy.linear.coordinates import unconstrain, unpack
from jaxroy.models.roy.linear.parameters import Data, RoyModel, Rule
from jaxroy.models.roy.linear.tuned import log_progress_by_node
from jaxroy.models.roy.sample import unit_labels
from jaxroy.models.spec import Draws, Effect
from jaxroy.numerics.arrays import Array
from jaxroy.runtime.batching import map_draws

_UNITS = 16  # drawn together
_BRACKET_STEPS = 8


def progress_effects(model: RoyModel, draws: Draws, rng: np.random.Generator) -> Iterator[Effect]:
    data = model.data
    positions = unconstrain(model, draws)
    incomplete = np.flatnonzero(~data.rows.complete)
    for start in range(0, len(incomplete), _UNITS):
        places = incomplete[start : start + _UNITS]
        keys = rng.integers(2**32, size=(len(positions), 2), dtype=np.uint32)
        if data.incomplete == "bracket":
            ratios = map_draws(_bracket_ratios, (positions, keys), data, np.resize(places, _UNITS))
        else:
            # Cells of equal prior probability: choose one by its likelihood, then a point in it by the prior.
            a, b = model.prior["progress"]["a"], model.prior["progress"]["b"]
            cells = 4 * len(data.rule.ratios)
            centres = betaincinv(a, b, (np.arange(cells) + 0.5) / cells)
            chosen = map_draws(_progress_cells, (positions, keys), data, np.resize(places, _UNITS), centres)
            ratios = betaincinv(a, b, (chosen + rng.random(chosen.shape)) / cells)
        for name, ratio in zip(unit_labels(model, places), ratios.T, strict=False):
            yield Effect(f"progress[{name}]", ratio, UNIDENTIFIED, in_outcome_units=False)


def _progress_cells(draw: tuple[Array, jax.Array], data: Data, places: Array, centres: Array) -> Array:
    p = unpack(draw[0], data)
    law, rule = tuned_law(data.errors.at(p.nu)), Rule(centres, 0 * centres)
    key = jax.random.wrap_key_data(draw[1], impl="threefry2x32")
    mass = jax.nn.softmax(log_progress_by_node(p, law, data.rows.take(places), rule), axis=0).cumsum(axis=0)
    return (mass[:-1] < jax.random.uniform(key, places.shape)).sum(axis=0)


def _bracket_ratios(draw: tuple[Array, jax.Array], data: Data, places: Array) -> Array:
    """A short chain on each row's latent vector and mixing weight, whose particle move forgets its start at once."""
    from jaxroy.models.roy import blocks
    from jaxroy.models.roy.linear.orthants import draw_bracketed

    key = jax.random.wrap_key_data(draw[1], impl="threefry2x32")
    state, rows = blocks.start(key, draw[0], data), data.rows.take(places)
    omega, mean = blocks.covariance(state), blocks.means(unpack(draw[0], data), rows)

    def step(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        latent_key, kappa_key = jax.random.split(jax.random.fold_in(key, turn))
        latent = draw_bracketed(latent_key, carry[0], mean, omega, carry[1], rows.y)
        distance = (((latent - mean) @ jnp.linalg.inv(omega)) * (latent - mean)).sum(axis=1)
        return latent, data.errors.at(state.nu).redraw_weights(kappa_key, distance, 3)

    rising = jnp.sign(mean[:, 1] - mean[:, 0] + 1e-12) * 1e-3
    first = jnp.stack([rows.y - rising, rows.y + rising, jnp.maximum(mean[:, 2], 1e-3)], axis=1)
    latent = jax.lax.fori_loop(0, _BRACKET_STEPS, step, (first, jnp.ones(len(places))))[0]
    return (rows.y - latent[:, 0]) / (latent[:, 1] - latent[:, 0])
