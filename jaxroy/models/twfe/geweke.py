"""The two-way model's joint law, for Geweke's test of a sweep. Each unit has parameters, so all are kept."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxroy.models.joint_law import JointLaw, by_position
from jaxroy.models.twfe.hierarchical.parameters import Data, HierarchicalModel, Parameters
from jaxroy.models.twfe.hierarchical.predict import draw_inner_prior
from jaxroy.models.twfe.hierarchical.tuned import row_terms, unexplained
from jaxroy.numerics import variates
from jaxroy.numerics.arrays import Key


def joint_law(model: HierarchicalModel, count: int, rng: np.random.Generator) -> JointLaw:
    states = draw_inner_prior(model.data, count, rng)
    if states.nu is not None:
        states = states._replace(kappa=np.broadcast_to(1.0, (count, *model.data.y.shape)))
    return JointLaw(states, model.data, regenerate, *by_position(model), has_density=True)


def regenerate(key: Key, state: Parameters, data: Data) -> tuple[Parameters, Data]:
    keys, shape = jax.random.split(key), data.y.shape
    kappa = None if state.nu is None else variates.gamma(keys[0], state.nu / 2, jnp.full(shape, state.nu / 2))
    carry, tightness = row_terms(state.ar, data.lags)
    shocks = state.sigma * jax.random.normal(keys[1], shape) / jnp.sqrt(tightness * (1 if kappa is None else kappa))
    errors = shocks
    if data.lags is not None:
        previous, units = jnp.broadcast_to(data.lags.previous, shape), np.arange(shape[1])
        errors = jax.lax.fori_loop(0, shape[0], lambda _, e: shocks + carry * e[previous, units], shocks)
    mean = data.y - unexplained(state.coefficients, data, state.absorbed) + data.basis.T @ state.units
    return state._replace(kappa=kappa), dataclasses.replace(data, y=mean + errors)
