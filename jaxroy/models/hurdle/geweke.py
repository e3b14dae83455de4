"""The joint law of Cragg's likelihoods, for Geweke's test of a sweep."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxroy.models.hurdle.cragg import inner_parameters
from jaxroy.models.hurdle.equations import Data, Parameters
from jaxroy.models.hurdle.sample import HurdleModel
from jaxroy.models.joint_law import JointLaw, a_few, by_position
from jaxroy.numerics import variates
from jaxroy.numerics.arrays import Key


def joint_law(model: HurdleModel, count: int, rng: np.random.Generator) -> JointLaw:
    states = inner_parameters(model, model.family.draw_prior(model, count, rng))
    return JointLaw(states, a_few(model.data), regenerate, *by_position(model))


def regenerate(key: Key, state: Parameters, data: Data) -> tuple[Parameters, Data]:
    (choice_key, amount_key), rows = jax.random.split(key), data.rows
    takes_part, index = rows.z @ state.gamma + jax.random.normal(choice_key, rows.amount.shape) > 0, rows.x @ state.beta
    if data.truncated:
        amount = variates.truncated_normal(amount_key, index, state.sigma, 0.0, True)
    else:
        amount = index + state.sigma * jax.random.normal(amount_key, index.shape)
    rows = rows._replace(takes_part=takes_part, amount=jnp.where(takes_part, amount, 0.0))
    return state, dataclasses.replace(data, rows=rows)
