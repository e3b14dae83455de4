"""What the user wrote, as compiled code sees it: a position is the free values of the parameters, end to end."""

import dataclasses
import functools
import hashlib
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.models.custom.given import Given, readings
from jaxroy.numerics.arrays import Array, PyTree, Scalar
from jaxroy.runtime.batching import map_draws

Values = Mapping[str, Array]
T = TypeVar("T")
_FACTORING = r"= (cholesky|triangular_solve|lu|eigh?|svd|qr|geqrf|schur|tridiagonal_solve)\b"  # in the text of a trace


class Evaluation(NamedTuple):
    values: Values  # the parameters in natural units, and what is derived from them
    log_jacobian: Scalar
    log_prior: Scalar  # all of the density that is not in the terms
    terms: Array  # of the log-likelihood; empty where the statement does not tell them apart


class Statement(Protocol):
    """Hashable, since it is a part of the key of each program."""

    def evaluate(self, free: Values, given: PyTree) -> Evaluation: ...

    def invert(self, values: Values, given: PyTree) -> Values:
        """The free values of parameters in natural units."""

    def data_of(self, given: PyTree) -> PyTree:
        """What a Gibbs block takes as its data."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    given: Given
    statement: Statement = field(metadata={"static": True})
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata={"static": True})  # of the free values
    fingerprint: str = field(default="", metadata={"static": True})  # of its trace
    factors: bool = field(default=False, metadata={"static": True})  # whether it factors a matrix
    counted: Array | None = None  # the places of the terms that are observations, where a mask hides some

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)


def split(position: Array, data: Data) -> dict[str, Array]:
    free, start = {}, 0
    for name, shape in data.shapes:
        free[name] = position[start : (start := start + math.prod(shape))].reshape(shape)
    return free


def join(free: Values, data: Data) -> jax.Array:
    return jnp.concatenate([jnp.ravel(free[name]) for name, _ in data.shapes])


def evaluate(position: Array, data: Data) -> Evaluation:
    return data.statement.evaluate(split(position, data), data.given.tree)


def log_density(position: Array, data: Data) -> jax.Array:
    _, log_jacobian, log_prior, terms = evaluate(position, data)
    return jnp.sum(terms) + log_prior + log_jacobian


def values_at(position: Array, data: Data) -> Values:
    return evaluate(position, data).values


def position_of(values: Values, data: Data) -> jax.Array:
    return join(data.statement.invert(values, data.given.tree), data)


def map_over(function: Callable[[PyTree, Data], PyTree], draws: PyTree, data: Data, batch: int) -> PyTree:
    """`map_draws` for a function that runs the user's."""
    return map_draws(function, draws, data, batch=batch, in_turn=data.factors)


def first_reading(tree: PyTree, attempt: Callable[[Given], T]) -> T:
    """`attempt` with the best reading of the user's data that their function can take."""
    errors = []
    for given in readings(tree):
        try:
            return attempt(given)
        except InputError:
            raise
        except Exception as error:
            errors.append(error)
    raise errors[1]  # with plain arrays, it is about the function and not about tracing or pandas


def traced(data: Data) -> tuple[Data, Evaluation, float]:
    """The data with their fingerprint, the shapes of an evaluation, and roughly its cost in cdf evaluations.

    A function may read global variables. With the fingerprint in its key, a program is not reused once they change.
    """
    afresh = functools.partial(evaluate)  # JAX would remember the trace of `evaluate` itself
    trace, shapes = jax.make_jaxpr(afresh, return_shape=True)(np.zeros(data.size), data)
    digest = hashlib.sha256((text := str(trace)).encode())
    for constant in trace.consts:
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    numbers = sum(getattr(result.aval, "size", 1) for step in trace.eqns for result in step.outvars)
    data = dataclasses.replace(data, fingerprint=digest.hexdigest(), factors=bool(re.search(_FACTORING, text)))
    loops = [step.params for step in trace.eqns if step.primitive.name == "scan"]
    return data, shapes, 10 + numbers / 20 + sum(loop["length"] * len(loop["jaxpr"].eqns) for loop in loops) / 2
