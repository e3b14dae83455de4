"""What the rest of the library needs of a user's model, whichever way it was written."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.table import RowCount
from jaxroy.mcmc import any_units
from jaxroy.mcmc.adaptation.scales import ModeSearch, search_modes
from jaxroy.mcmc.compose import Block, blocks_of, compose
from jaxroy.mcmc.diagnostics import effective_size
from jaxroy.mcmc.driver import Sampler
from jaxroy.mcmc.methods import Gibbs
from jaxroy.mcmc.problem import Problem
from jaxroy.models.charts import Description
from jaxroy.models.custom import KIND
from jaxroy.models.custom.statement import (
    Data,
    Evaluation,
    Statement,
    Values,
    log_density,
    map_over,
    position_of,
    values_at,
)
from jaxroy.models.spec import Draws, Effect, Family, Lacks, Model, Results
from jaxroy.models.sweeps import sweep_from
from jaxroy.numerics.arrays import Array, Key, PyTree
from jaxroy.runtime.precision import float64

_NO_CODE = (
    "A saved fit holds no code, so a model of your own loads as draws and tables alone. Sample it again for this."
)
_NO_TERMS = Lacks(
    "likelihood", "This needs the prior and each observation apart: use jr.from_numpyro, with obs= sites."
)


class Info(NamedTuple):
    starts: np.ndarray
    cost: float
    labels: dict[str, str]  # each value's name in the tables
    kept_starts: int = 0  # how many of the starts are the user's own
    blocks: dict[str, Block] = {}
    uncentred: Statement | None = None  # the same model in coordinates that may have no funnel
    responses: Draws = {}


OwnModel = Model[Data, Info]


def bind(
    data: Data,
    info: Info,
    shapes: Evaluation,
    rows: int,
    options: dict[str, str],
    functions: tuple[Family, Results],
    prior: dict[str, str],
) -> OwnModel:
    """The model. Its table holds none of the user's data, and so neither does a saved fit."""
    if not data.size:
        raise InputError("The model has no parameter to sample.")
    if len(set(info.labels.values())) < len(info.labels):
        raise InputError(f"Two of the names {', '.join(info.labels)} differ only in a / or a _. Rename one.")
    sizes = {label: shapes.values[name].shape for name, label in info.labels.items() if shapes.values[name].size}
    dims = {label: tuple(f"{label}_dim_{axis}" for axis in range(len(shape))) for label, shape in sizes.items()}
    coords = {
        dim: tuple(map(str, range(size))) for label in dims for dim, size in zip(dims[label], sizes[label], strict=True)
    }
    parameters = {info.labels[name] for name, _ in data.shapes}
    recorded = options | {"derived": [label for label in dims if label not in parameters]}
    table = pd.DataFrame({"observation": np.arange(rows)}, None if data.counted is None else np.asarray(data.counted))
    return Model(
        KIND,
        recorded,
        table,
        RowCount(rows, rows),
        data,
        info,
        prior,
        dims,
        coords,
        family=functions[0],
        results=functions[1],
        in_turn=data.factors,
    )


def label_of(name: str) -> str:
    """A name that netCDF can hold beside the axes of the draws."""
    return f"{name}_" if name in ("chain", "draw", "row") else name.replace("/", ".")


def function_name(function: object) -> str:
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)


@float64()
def constrain(model: OwnModel, positions: np.ndarray) -> Draws:
    values = map_over(values_at, positions, model.data, batch=4 * _batch(model.info))
    return {label: values[name].astype(float) for name, label in model.info.labels.items() if label in model.dims}


@float64()
def unconstrain(model: OwnModel, draws: Draws) -> np.ndarray:
    return map_over(position_of, parameters_in(model, draws), model.data, batch=4 * _batch(model.info))


def parameters_in(model: OwnModel, draws: Draws) -> Draws:
    """The draws of the parameters alone, under the names that the user's function knows."""
    return {name: draws[model.info.labels[name]] for name, _ in model.data.shapes}


def problem(model: OwnModel) -> Problem:
    return problem_of(model.data, model.info)


def problem_of(data: Data, info: Info) -> Problem:
    return Problem(
        log_density,
        data,
        info.starts,
        cost=info.cost,
        batch=_batch(info),
        kept_starts=info.kept_starts,
        in_turn=data.factors,
    )


def sampler(model: OwnModel, method: str, chains: int, rng: np.random.Generator) -> Sampler:
    if method == "gibbs":
        sweep = model.family.gibbs(model)
        if not blocks_of(sweep.sweep):
            raise InputError('This model has no Gibbs sweep. Give one as blocks=, or use method="auto" or "nuts".')
        return any_units.gibbs(target := problem(model), search_modes(target), sweep, chains, rng)
    chosen, found = _in_best_coordinates(model)
    tuned = (any_units.auto if method == "auto" else any_units.nuts)(problem(chosen), found, chains, rng)
    return tuned if chosen is model else _restoring(tuned, chosen, model)


def gibbs(model: OwnModel) -> Gibbs:
    """The state is the parameters in natural units, and the blocks see the data as the user gave them."""
    return Gibbs(
        _start,
        sweep_from(model.info.blocks) if model.info.blocks else compose(),
        position_of,
        _block_data,
        in_turn=True,
    )


def evidence(model: OwnModel, draws: Draws, rng: np.random.Generator) -> tuple[float, float]:
    chosen, found = _in_best_coordinates(model)
    shape = next(iter(draws.values())).shape[:2]
    positions = unconstrain(chosen, {name: value.reshape(-1, *value.shape[2:]) for name, value in draws.items()})
    return any_units.log_evidence(problem(chosen), found, positions.reshape(*shape, -1), effective_size, rng)


def headline(model: Model, draws: Draws) -> Effect:
    """The first derived quantity that is one number, or else the first parameter."""
    name = next((name for name in model.options["derived"] if not model.dims[name]), next(iter(model.dims)))
    return next(_entries(model, draws, name))


def effects(model: Model, draws: Draws, rng: np.random.Generator) -> Iterator[Effect]:
    """The derived quantities, or the parameters if there are none."""
    for name in model.options["derived"] or model.dims:
        yield from _entries(model, draws, name)


def describe(model: Model) -> Description:
    name = headline(model, {name: np.zeros((1, len(model.names(name)))) for name in model.dims}).name
    return Description("Your own model", f"The quantity {name}", f"It is stated by {model.options['function']}.", {})


FAMILY = Family(
    log_density=log_density,
    constrain=constrain,
    unconstrain=unconstrain,
    problem=problem,
    sampler=sampler,
    gibbs=gibbs,
    evidence={"auto": evidence},
    has_constants=True,
    **dict.fromkeys(  # type: ignore[arg-type]
        ("log_prior", "pointwise", "draw_prior"), _NO_TERMS
    ),
)
RESULTS = Results(
    replicate=_NO_TERMS,
    key_effects=lambda model, draws: {},
    headline=headline,
    effects=effects,
    describe=describe,
)
LOADED = (
    Family.lacking(_NO_CODE),
    dataclasses.replace(Results.lacking(_NO_CODE), headline=headline, effects=effects, describe=describe),
)


def _batch(info: Info) -> int:
    return 128 if info.cost < 300 else 32 if info.cost < 5e4 else 8


def _in_best_coordinates(model: OwnModel) -> tuple[OwnModel, ModeSearch]:
    """The model in the coordinates to work in. A funnel has no mode, and its non-centred form may have one."""
    found = search_modes(problem(model))
    if found.modes or model.info.uncentred is None:
        return model, found
    other = dataclasses.replace(model, data=dataclasses.replace(model.data, statement=model.info.uncentred))
    starts = unconstrain(other, constrain(model, np.vstack([found.heaviest.position, model.info.starts])))
    other = dataclasses.replace(other, info=model.info._replace(starts=starts))
    second = search_modes(problem(other))
    return (other, second) if second.modes else (model, found)


def _restoring(tuned: Sampler, source: OwnModel, target: OwnModel) -> Sampler:
    """The sampler, and any that replaces it, with its draws in the coordinates of `target`."""

    def restore(positions: np.ndarray) -> np.ndarray:
        return unconstrain(target, constrain(source, tuned.restore(positions) if tuned.restore else positions))

    def review(draws: PyTree) -> Sampler | None:
        safer = tuned.review(draws) if tuned.review else None
        return safer and _restoring(dataclasses.replace(safer, restore=safer.restore or tuned.restore), source, target)

    return dataclasses.replace(tuned, name=f"{tuned.name}, non-centred", restore=restore, review=review)


def _start(key: Key, position: Array, data: Data) -> Values:
    values = values_at(position, data)
    return {name: jnp.asarray(values[name], float) for name, _ in data.shapes}


def _block_data(data: Data) -> PyTree:
    return data.statement.data_of(data.given.tree)


def _entries(model: Model, draws: Draws, name: str) -> Iterator[Effect]:
    return map(Effect, model.names(name), draws[name].reshape(len(draws[name]), -1).T)
