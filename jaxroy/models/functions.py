"""The public functions of a likelihood that need no fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxroy.data.errors import InputError
from jaxroy.mcmc.problem import LogDensity
from jaxroy.models.spec import Model, check_model
from jaxroy.numerics.arrays import PyTree
from jaxroy.runtime.batching import map_draws
from jaxroy.runtime.precision import float64


@dataclass(frozen=True, eq=False, repr=False)
class BoundDensity:
    """A log-density with its data. It pickles, and it computes in double precision or not at all."""

    function: LogDensity
    data: PyTree

    def __call__(self, position: Array) -> Array:
        if jax.enable_x64.value:
            return self.function(jax.numpy.asarray(position, float), self.data)
        if isinstance(position, jax.core.Tracer):
            raise InputError(
                "JAX is tracing this log-density in float32, which is too coarse for it. Call jit, grad, vmap or your "
                "sampler inside `with jr.float64():`."
            )
        with jax.enable_x64(True):
            return jax.device_get(self(position))  # JAX would round its own array at the next step


@float64()
def log_density(model: Model) -> tuple[Callable[[Array], Array], np.ndarray]:
    """The model's pure log posterior density of an unconstrained vector, and a vector to start from.

    It pickles. Transform it inside `with jr.float64():`. `model.family.constrain(model, positions)` names the draws.
    """
    family = check_model("log_density", model).family
    return BoundDensity(family.log_density, jax.device_get(model.data)), family.problem(model).starts[0]


@float64()
def log_likelihood(model: Model, parameters: Mapping[str, Any]) -> float:
    """The log-likelihood at parameters in the user's units, named as in `summary` or given whole as vectors."""
    given = dict(parameters)
    point = {}
    for name, dims in model.dims.items():
        shape = [len(model.coords[dim]) for dim in dims]
        try:
            value = given[name] if name in given else [given[entry] for entry in model.names(name)]
            point[name] = np.asarray(value, dtype=float).reshape(1, *shape)
        except (KeyError, ValueError):
            raise InputError(f"The parameters need {name}, with the entries {', '.join(model.names(name))}.") from None
    family = model.family
    indices = np.arange(len(family.observations(model)))
    return float(map_draws(family.pointwise, family.unconstrain(model, point), model.data, indices, batch=1).sum())
