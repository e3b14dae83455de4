"""`custom`: a model from a function that gives its log-density."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxroy.data.errors import InputError, first_line, listing, nearest
from jaxroy.mcmc.adaptation.scales import framed
from jaxroy.mcmc.compose import Block, blocks_of
from jaxroy.models.custom import family
from jaxroy.models.custom.given import Held, missing_values, name_of, with_arrays
from jaxroy.models.custom.statement import Data, Evaluation, Values, first_reading, map_over, position_of, split, traced
from jaxroy.models.spec import Model
from jaxroy.models.sweeps import sweep_from
from jaxroy.numerics.arrays import Array, PyTree, Scalar
from jaxroy.runtime.precision import float64

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint
    from numpyro.distributions.transforms import Transform

Start = dict[str, np.ndarray]
_DISCRETE = "The samplers move only continuous parameters, so sum it out of the density."


@float64()
def custom(
    log_density: Callable[[dict[str, Array], PyTree], Scalar],
    data: PyTree,
    *,
    start: Mapping[str, ArrayLike] | Sequence[Mapping[str, ArrayLike]],
    constraints: Mapping[str, "Constraint"] | None = None,
    blocks: Mapping[str, Block] | Sequence[Block] | None = None,
    derived: Callable[[dict[str, Array], PyTree], Values] | None = None,
) -> Model:
    """A model from its log-density, for `sample` and all that follows it.

    Args:
        log_density: `(p, data)` -> the log of prior times likelihood, written with JAX. `p` is a dict like `start`, in
            natural units, and jaxroy adds the Jacobians. `evidence` needs it with all its constants.
        data: Arrays in dicts, tuples or lists; a data frame, whose columns arrive as arrays; or None.
        start: A value for each parameter, at which the density is finite. A list of such dicts gives several starts.
        constraints: By parameter, its support from `numpyro.distributions.constraints`. The default is the real line.
        blocks: A sweep for `method="gibbs"`: by name, functions `(key, p, data) -> p`.
        derived: `(p, data)` -> a dict of further quantities, which `summary` includes and `effects` lists.
    """
    for name, function in (("log_density", log_density), ("derived", derived or log_density)):
        if not callable(function):
            raise InputError(f"{name} must be a function of (p, data), not a {type(function).__name__}.")
    starts = _starts(start)
    supports = _supports(constraints, starts)
    statement = Function(Held(log_density), Held(derived))
    free = tuple((name, _free_shape(name, value, supports)) for name, value in starts[0].items())
    try:
        bound, shapes, cost = first_reading((data, supports), lambda given: traced(Data(given, statement, free)))
    except InputError:
        raise
    except Exception as error:
        raise InputError(_failure(error, log_density, starts[0], data)) from error
    stacked = {name: np.stack([point[name] for point in starts]).astype(float) for name in starts[0]}
    positions = map_over(position_of, stacked, bound, batch=1)
    labels = {name: family.label_of(name) for name in (*starts[0], *shapes.values)}
    info = family.Info(positions, cost, labels, len(starts), {} if blocks is None else blocks_of(sweep_from(blocks)))
    rows = max((len(leaf) for leaf in jax.tree.leaves(with_arrays(data)) if np.ndim(leaf)), default=0)
    model = family.bind(
        bound, info, shapes, rows, {"function": family.function_name(log_density)}, (family.FAMILY, family.RESULTS), {}
    )
    for point, position in zip(starts, positions, strict=True):
        _check_start(model, point, position, data)
    return model


@dataclass(frozen=True)
class Function:
    """The statement. What it is given is the data and the supports."""

    log_density: Held
    derived: Held

    def evaluate(self, free: Values, given: PyTree) -> Evaluation:
        (data, supports), p = given, dict(free)
        log_jacobian = jnp.zeros(())
        for name, support in supports.items():
            p[name] = (transform := _bijection(support))(free[name])
            log_jacobian += jnp.sum(transform.log_abs_det_jacobian(free[name], p[name]))
        value = _one_number(self.log_density.value(dict(p), data), p, data)
        extra = self.derived.value(dict(p), data) if self.derived.value else {}
        if not isinstance(extra, Mapping) or not all(isinstance(name, str) and name not in p for name in extra):
            raise InputError('derived must return a dict under new names, as in {"ratio": p["a"] / p["b"]}.')
        return Evaluation(
            p | {name: jnp.asarray(part) for name, part in extra.items()}, log_jacobian, value, jnp.zeros(0)
        )

    def invert(self, values: Values, given: PyTree) -> Values:
        return {**values, **{name: _bijection(support).inv(values[name]) for name, support in given[1].items()}}

    def data_of(self, given: PyTree) -> PyTree:
        return given[0]


def _bijection(support: "Constraint") -> "Transform":
    from numpyro.distributions import biject_to  # slow to import, and a model without constraints may not need it

    return biject_to(support)


def _one_number(value: object, p: Values, data: PyTree) -> jax.Array:
    if not isinstance(value, jax.Array | np.ndarray | np.number | float | int):
        raise InputError(
            f"log_density must return one number, not {'None' if value is None else type(value).__name__}."
        )
    if (value := jnp.asarray(value)).size != 1:
        named = [*p.items(), *((name_of(path), leaf) for path, leaf in jax.tree.leaves_with_path(data))]
        alike = [name for name, leaf in named if np.shape(leaf)[:1] == value.shape[:1]]
        raise InputError(
            f"log_density must return one number, but at {_shapes(p)} it has the shape {value.shape}"
            f"{f', like {listing(alike)}' if alike else ''}. Sum each of its terms, as in log_prob(...).sum()."
        )
    if jnp.issubdtype(value.dtype, jnp.floating) and value.dtype != jnp.float64:
        raise InputError(f"log_density returns {value.dtype}, which is too coarse to sample. Remove the cast to it.")
    return value.reshape(())


def _starts(start: object) -> list[Start]:
    points = list(start) if isinstance(start, list | tuple) else [start]
    starts: list[Start] = []
    for point in points or [None]:
        if not isinstance(point, Mapping) or not point or not all(name and isinstance(name, str) for name in point):
            raise InputError(
                'start must give a value for each parameter by name, as in {"mu": 0.0, "beta": [0.0, 0.0]}.'
            )
        starts.append({name: _numbers(name, value) for name, value in point.items()})
        first, last = ({name: value.shape for name, value in starts[k].items()} for k in (0, -1))
        if changed := [name for name in first | last if first.get(name) != last.get(name)]:
            raise InputError(
                f"Every start needs the same parameters in the same shapes, but {listing(changed)} differs."
            )
    return starts


def _numbers(name: str, value: ArrayLike) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        if (values := np.array(value)).dtype.kind in "biuf" and values.size and np.isfinite(values).all():
            return values
    raise InputError(f"The start of {name} must be a finite number or an array of them, not {str(value)[:60]}.")


def _supports(constraints: object, starts: list[Start]) -> dict[str, "Constraint"]:
    if discrete := [name for name, value in starts[0].items() if value.dtype == bool]:
        raise InputError(f"{listing(discrete)} starts as True or False, so it is discrete. {_DISCRETE}")
    if constraints is None:
        return {}
    from numpyro.distributions.constraints import Constraint

    if not isinstance(constraints, Mapping):
        raise InputError('constraints must be a dict by parameter, as in {"sigma": dist.constraints.positive}.')
    for name, support in constraints.items():
        if name not in starts[0]:
            raise InputError(f"constraints names {name!r}, which start does not. {nearest(name, starts[0])}")
        if not isinstance(support, Constraint):
            raise InputError(
                f"The constraint on {name} must come from numpyro.distributions.constraints, such as positive or "
                f"interval(-1, 1), not {support!r}."
            )
        if support.is_discrete:
            raise InputError(f"{name} is discrete ({support}). {_DISCRETE}")
    return dict(constraints)


def _free_shape(name: str, value: np.ndarray, supports: Mapping[str, "Constraint"]) -> tuple[int, ...]:
    if name not in supports:
        return value.shape
    try:
        transform = _bijection(supports[name])
    except NotImplementedError:
        raise InputError(
            f"NumPyro has no map from the real line onto {supports[name]}, the support of {name}."
        ) from None
    with contextlib.suppress(TypeError, ValueError, IndexError, AssertionError):
        free = jax.eval_shape(lambda value: transform.inv(value), value.astype(float))
        if jax.eval_shape(lambda free: transform(free), free).shape == value.shape:
            return free.shape
    raise InputError(f"The start of {name} has the shape {value.shape}, which does not suit {supports[name]}.")


def _failure(error: Exception, log_density: Callable[..., Scalar], start: Start, data: PyTree) -> str:
    """Why the function cannot be traced. If it can be once a whole number stays whole, that parameter is discrete."""
    floats = {name: value.astype(float) for name, value in start.items()}
    whole = [name for name, value in floats.items() if (value == value.round()).all()]

    def runs(integers: list[str]) -> bool:
        with contextlib.suppress(Exception):
            p = floats | {name: start[name].astype(int) for name in integers}
            first_reading(data, lambda given: jax.eval_shape(lambda p, given: log_density(p, given.tree), p, given))
            return True
        return False

    if not runs([]) and runs(whole):
        needed = [name for name in whole if not runs([other for other in whole if other != name])]
        return f"log_density needs {listing(needed or whole)} to be a whole number, so it is discrete. {_DISCRETE}"
    advice = " Write it with jax.numpy, and jnp.where in place of if." * isinstance(error, jax.errors.JAXTypeError)
    return f"The model failed at {_shapes(start)} with {type(error).__name__}: {first_line(error)}.{advice}"


def _check_start(model: family.OwnModel, start: Start, position: np.ndarray, data: PyTree) -> None:
    """Refuse a start from which nothing can climb, and a parameter on which the density has no slope."""
    back = family.constrain(model, position[None])
    for name, free in split(position, model.data).items():
        if not (np.isfinite(free).all() and np.allclose(back[model.info.labels[name]][0], start[name], 1e-5, 1e-6)):
            support = model.data.given.tree[1][name]
            raise InputError(f"The start {_values({name: start[name]})} must lie strictly inside {support}.")
    problem, places = framed(family.problem(model)), split(np.arange(len(position)), model.data)

    def moved(name: str, sizes: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """The values and slopes where this parameter alone has moved."""
        own, points = places[name].ravel(), np.tile(position, (len(sizes), 1))
        points[:, own] += np.outer(sizes, np.linspace(1, 1.3, len(own)) * np.maximum(1.0, np.abs(position[own])))
        values, slopes = problem.gradients(points)
        return np.isfinite(values), slopes[:, own]

    if not np.isfinite(problem.gradients(position[None])[0][0]):
        far = [sign * size for size in (1e-3, 0.3, 0.8, 1.1, 2.3, 11, 1e3, 1e6) for sign in (1, -1)]
        culprits = [name for name in start if moved(name, far)[0].any()]
        gaps = [] if culprits else missing_values(data)
        advice = f"The data have missing or infinite values in {listing(gaps)}." if gaps else _ELSEWHERE
        where = _values({name: start[name] for name in culprits or start})
        raise InputError(f"The log-density or its gradient is not finite at the start, where {where}. {advice}")
    for name in start:
        finite, slopes = moved(name, [sign * size for size in (1e-9, 1e-3, 0.37, 2.3) for sign in (1, -1)])
        if not finite.any():
            raise InputError(f"The log-density is not finite once {name} moves at all, so it is discrete. {_DISCRETE}")
        if slopes.size and not slopes.any() and not _slopes_elsewhere(problem, position, places[name]):
            raise InputError(
                f"The log-density has no slope in {name}. If it is discrete, sum it out; if it is uniform, give it an "
                "interval in constraints; and if it is unused, remove it from start."
            )


_ELSEWHERE = "Start elsewhere, or state the support in constraints."


def _slopes_elsewhere(problem: PyTree, position: np.ndarray, places: Array) -> bool:
    """Whether the slope in these places vanished only because of where the other parameters start."""
    noise = np.random.default_rng(0).standard_normal((8, len(position))) * np.logspace(-6, 0, 8)[:, None]
    return bool(problem.gradients(position + noise)[1][:, np.ravel(places)].any())


def _shapes(p: Values) -> str:
    return listing([f"{name} of shape {value.shape}" if value.ndim else name for name, value in p.items()], 12)


def _values(p: Start) -> str:
    return listing([f"{name} = {np.array2string(value, threshold=6, precision=4)}" for name, value in p.items()], 12)
