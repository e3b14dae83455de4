"""`geweke`: whether a Gibbs sweep leaves unchanged the law that it should (Geweke, 2004)."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_choice, check_count
from jaxroy.inference.sampling import check_settings, run_sampler
from jaxroy.mcmc.compose import Block, blocks_of, run_block, step_of
from jaxroy.mcmc.diagnostics import effective_size
from jaxroy.mcmc.methods import Gibbs
from jaxroy.models import custom
from jaxroy.models.findings import announce
from jaxroy.models.joint_law import JointLaw, by_position, joint_law_of
from jaxroy.models.spec import Model, check_model
from jaxroy.models.sweeps import with_blocks
from jaxroy.numerics.arrays import Array, PyTree
from jaxroy.runtime.batching import map_draws
from jaxroy.runtime.precision import float64

_CHAINS = 4
_SWEEPS = 2  # on each data set, so that a fault in a sweep's last latent draw reaches a parameter
_LOST = 0.005  # the share of the replicates that a vague prior may push beyond the range of a float


@float64()
def geweke(
    model: Model,
    *,
    blocks: Mapping[str, Block] | Sequence[Block] | None = None,
    against: str = "auto",
    replicates: int = 2000,
    steps: int = 5,
    seed: int = 0,
) -> pd.DataFrame:
    """z-scores for the change that a sweep makes in the centre and the spread of each parameter's law.

    For a right sweep they are standard normal, so one beyond 4 shows a fault. A sweep that does not move passes too.

    Args:
        blocks: The sweep, as `sample` takes it. The default is the model's own.
        against: "prior" draws parameters from the prior, and alternates the sweep with fresh data. "posterior", for a
            model of your own, starts from the engine's draws and keeps the data. "auto" is the first, if possible.
        replicates: Independent runs. A fault's score grows as their square root.
        steps: The length of each run, in pairs of sweeps.
    """
    gibbs = (chosen := with_blocks(check_model("geweke", model), blocks)).family.gibbs(chosen)
    if not blocks_of(gibbs.sweep):
        raise InputError("This model has no Gibbs sweep to test. Give one as blocks=.")
    count = _CHAINS * -(-check_count("replicates", replicates, 100, 10**6) // _CHAINS)
    rng = np.random.default_rng(check_count("seed", seed, 0))
    steps, against = check_count("steps", steps), check_choice("against", against, ("auto", "prior", "posterior"))
    law = None if against == "posterior" else joint_law_of(model, count, rng)
    if law is None and (against == "prior" or model.kind != custom.KIND):
        if against == "posterior":
            raise InputError('This sweep has latent variables, which a fit does not keep. Use against="prior".')
        advice = ' Use against="posterior".' * (model.kind == custom.KIND)
        raise InputError(f"This model's parameters and data cannot be simulated from its prior.{advice}")
    used, law = "prior" if law else "posterior", law or _posterior_law(model, gibbs, count, seed)
    before, after, rises = _run(model, gibbs, law, steps, rng.integers(2**31, size=count))
    scores: dict[tuple[str, str], float] = {}
    with np.errstate(all="ignore"):
        first, last = law.name(before), law.name(after)
        for name in (name for name in model.dims if name in first and name not in model.detail):
            pairs = np.stack([first[name], last[name]]).reshape(2, count, -1)
            for entry, pair in zip(model.names(name), np.moveaxis(pairs, 2, 0), strict=True):
                old, new = _bounded(pair)
                scores |= {(entry, "centre"): _score(new - old), (entry, "spread"): _score(new**2 - old**2)}
        if law.has_density:
            scores["log_density", "centre"] = _score(rises)
    table = pd.Series(scores, name="z").rename_axis(["name", "moment"]).to_frame()
    table.attrs["against"] = used
    return table


def _posterior_law(model: Model, gibbs: Gibbs, count: int, seed: int) -> JointLaw:
    settings = check_settings(model, {"seed": seed, "chains": _CHAINS, "draws": count // _CHAINS, "thin": 3})
    if not (fit := run_sampler(model, settings, False)).converged:
        announce(["The engine's draws did not converge, so a right sweep may fail this test."], stacklevel=5)
    positions = model.family.unconstrain(model, fit.pooled)
    states = map_draws(lambda position, data: gibbs.start(jax.random.key(0), position, data), positions, model.data)
    return JointLaw(states, model.data, lambda key, state, data: (state, data), *by_position(model), has_density=True)


def _run(model: Model, gibbs: Gibbs, law: JointLaw, steps: int, seeds: np.ndarray) -> PyTree:
    """Each replicate's first and last record, and what its sweeps added to the log-density."""
    sweep = step_of(gibbs.sweep)

    def height(state: PyTree, data: PyTree) -> Array:
        return model.family.log_density(gibbs.position(state, data), data) if law.has_density else jnp.zeros(())

    def replicate(start: tuple[Array, PyTree], original: PyTree) -> PyTree:
        def step(state: PyTree, keys: jax.Array) -> tuple[PyTree, Array]:
            state, data = law.regenerate(keys[0], state, original)
            seen = gibbs.block_data(data) if gibbs.block_data else data
            new = jax.lax.scan(lambda old, key: (run_block("sweep", sweep, key, old, seen)[0], None), state, keys[1:])[
                0
            ]
            return new, height(new, data) - height(state, data)

        last, rises = jax.lax.scan(step, start[1], jax.random.split(jax.random.key(start[0]), (steps, 1 + _SWEEPS)))
        return law.record(start[1]), law.record(last), rises.sum()

    size = sum(np.size(leaf) for leaf in jax.tree.leaves(law.data))
    return map_draws(
        replicate, (seeds, law.states), law.data, batch=int(np.clip(2**20 // (1 + size), 4, 250)), in_turn=True
    )


def _bounded(pair: np.ndarray) -> np.ndarray:
    """The values on a scale on which heavy tails do no harm. It is smooth, so that small moves count for their size."""
    finite = pair[np.isfinite(pair)]
    low, middle, high = np.quantile(finite, [0.25, 0.5, 0.75]) if finite.size else np.zeros(3)
    width = max(high - low, 1e-6 * abs(middle)) or 1.0
    return np.where(np.isfinite(pair), np.arctan((pair - middle) / width), np.nan)


def _score(changes: np.ndarray) -> float:
    """The mean change over its standard error: infinite where the sweep leaves the support."""
    if (lost := ~np.isfinite(changes)).mean() > _LOST:
        return np.inf
    changes = np.where(lost, 0.0, changes)
    size = min(len(changes), effective_size(changes.reshape(_CHAINS, -1)))
    return float(changes.mean() * np.sqrt(size) / (changes.std() + 1e-7))
