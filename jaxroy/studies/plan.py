"""A study's plan: all that its results depend on, checked once."""

import hashlib
import inspect
import itertools
import json
import math
import os
import re
import tokenize
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.files.writing import plain
from jaxroy.data.options import check_arguments, check_count, check_flag, check_keys, check_name, check_number
from jaxroy.models import FAMILIES, family_of
from jaxroy.studies.columns import RESERVED

KEYS = ("simulate", "grid", "models", "replications", "seed", "sampler", "effects", "quantities", "calibrate", "level")
_SAMPLER_KEYS = ("chains", "draws", "warmup", "thin", "method")
_MOST_REPLICATIONS = 1_000_000
_FOLDERS = re.compile(r"""(?<![\w)\]])(?:[A-Za-z]:|~|\.\.?)?[/\\]+(?:[^\s/\\'"][^/\\'"\n]*[/\\]+)+""")


@dataclass(frozen=True)
class Candidate:
    """One of the models that are fitted to every simulated table."""

    name: str
    kind: str | Callable[..., Any] | None  # a family, the user's function of a table, or None for the generator's
    options: dict[str, Any]  # for its constructor, on top of the generating model's if the kinds agree
    by: str | None  # a column: one fit for each of its values
    sampler: dict[str, Any]
    effects: dict[str, Any]


@dataclass(frozen=True)
class Plan:
    generator: str | Callable[..., Any]  # a family's name, or the user's function
    design: dict[str, Any]  # its settings that every grid point shares
    points: tuple[dict[str, Any], ...]
    models: tuple[Candidate, ...]
    replications: int
    seed: int
    quantities: tuple[str, ...] | None
    calibrate: bool
    level: float

    def seed_of(self, point: int, replication: int) -> int:
        """It depends on the point's settings, not on its place, so a larger grid repeats a smaller one's results."""
        text = json.dumps([self.seed, plain(self.points[point]), replication], sort_keys=True)
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4], "big")

    def wants(self, name: str) -> bool:
        return self.quantities is None or name in self.quantities or name.partition("[")[0] in self.quantities

    def describe(self, point: int) -> str:
        return ", ".join(f"{key} = {without_folders(value)}" for key, value in self.points[point].items())

    def record(self) -> dict[str, Any]:
        """The plan as JSON."""
        source = {"kind": self.generator} if isinstance(self.generator, str) else _describe_function(self.generator)
        models = {
            model.name: {key: value for key, value in vars(model).items() if key != "name"} for model in self.models
        }
        for settings in (settings for settings in models.values() if callable(settings["kind"])):
            settings["kind"] = _describe_function(settings["kind"])
        rest = {key: getattr(self, key) for key in ("replications", "seed", "quantities", "calibrate", "level")}
        return without_folders({"simulate": source | self.design, "grid": self.points, "models": models, **rest})


def without_folders(value: Any) -> Any:
    """A setting or a message as JSON, with each file named without its folder, since people publish their studies."""
    if isinstance(value, os.PathLike):
        return os.path.basename(value)
    if isinstance(value, Mapping):
        return {str(key): without_folders(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_folders(item) for item in value]
    if isinstance(value, pd.DataFrame | pd.Series):
        return hashlib.sha256(pd.util.hash_pandas_object(value).to_numpy().tobytes()).hexdigest()
    if isinstance(value, str):
        return (
            os.path.basename(value.rstrip("/")) if "/" in value and os.path.exists(value) else _FOLDERS.sub("", value)
        )
    return plain(value)


def make_plan(given: Mapping[str, Any]) -> Plan:
    """From the keys of a config, which are also the arguments of `study`."""
    given = check_keys("The study", given, KEYS)
    generator, design = _generator(given.get("simulate"))
    replications = check_count("replications", given.get("replications", 100))
    points = _points(given.get("grid", {}), replications)
    for point in points:
        _check_design(generator, design | point)
    models = given.get("models", {generator if isinstance(generator, str) else "model": {}})
    if isinstance(models, Mapping):
        models = {name: {"kind": one} if callable(one) else one for name, one in models.items()}
    if not isinstance(models, Mapping) or not models or not all(isinstance(one, Mapping) for one in models.values()):
        raise InputError("models needs a table of settings under each model's name, as in [models.normal] nu = inf.")
    return Plan(
        generator=generator,
        design=design,
        points=points,
        models=tuple(_candidate(str(name), settings, given) for name, settings in models.items()),
        replications=replications,
        seed=check_count("seed", given.get("seed", 0), 0),
        quantities=_quantities(given.get("quantities")),
        calibrate=check_flag("calibrate", given.get("calibrate", False)),
        level=check_number("level", given.get("level", 0.95), 0, 1),
    )


def _generator(simulate: Any) -> tuple[Any, dict[str, Any]]:
    design = dict(simulate) if isinstance(simulate, Mapping) else {"kind": simulate}
    generator = design.pop("kind", None)
    if generator is None:
        raise InputError(f"The study needs a [simulate] table with the key 'kind': one of {', '.join(FAMILIES)}.")
    if not callable(generator):
        family_of(generator)
    return generator, design


def _check_design(generator: Any, design: dict[str, Any]) -> None:
    if "seed" in design:
        raise InputError("Each replication gets a seed of its own. Set the study's seed, above every [table], instead.")
    if isinstance(generator, str):
        check_arguments(f"The {generator} design", design, family_of(generator).simulate)
        return
    try:
        inspect.signature(generator).bind(seed=0, **design)
    except TypeError as error:
        names = ", ".join(["seed", *map(str, design)])
        raise InputError(f"The generator must take the keyword arguments {names} ({error}).") from None


def _points(grid: Any, replications: int) -> tuple[dict[str, Any], ...]:
    """Every combination of a table of lists, or the tables of a list as they stand."""
    if isinstance(grid, Mapping):
        axes = {key: values.tolist() if hasattr(values, "tolist") else values for key, values in grid.items()}
        for key, values in axes.items():
            if not isinstance(values, list | tuple | range) or not values:
                raise InputError(f"grid.{key} must be a list of the values to try, not {values!r}.")
        count = math.prod(map(len, axes.values()))
        tables: Any = (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))
    elif isinstance(grid, list | tuple) and grid and all(isinstance(point, Mapping) for point in grid):
        count, tables = len(grid), map(dict, grid)
    else:
        raise InputError(f"grid must be a table of lists, such as n = [500, 1000], or a list of tables, not {grid!r}.")
    if count * replications > _MOST_REPLICATIONS:
        raise InputError(f"The study has {count * replications:,} replications; the limit is {_MOST_REPLICATIONS:,}.")
    points, seen = tuple(tables), set()
    for point in points:
        if taken := [key for key in point if key in RESERVED]:
            raise InputError(f"The grid cannot vary {taken[0]!r}, which is also the name of a column of the results.")
        try:
            text = json.dumps(point, sort_keys=True, default=lambda value: value.tolist())
        except (AttributeError, TypeError):
            raise InputError(f"The grid may hold only numbers, text, and lists of them, not {point!r}.") from None
        if text in seen:
            raise InputError(f"The grid has the point {text} twice.")
        seen.add(text)
    return points


def _candidate(name: str, settings: Mapping[str, Any], given: Mapping[str, Any]) -> Candidate:
    options = dict(settings)
    kind, by = options.pop("kind", None), options.pop("by", None)
    if kind is not None and not callable(kind):
        family_of(kind)
    sampler = check_keys("[sampler]", given.get("sampler", {}), _SAMPLER_KEYS)
    sampler |= check_keys(f"[models.{name}.sampler]", options.pop("sampler", {}), _SAMPLER_KEYS)
    shared, own = given.get("effects", {}), options.pop("effects", {})
    if not isinstance(shared, Mapping) or not isinstance(own, Mapping):
        raise InputError("effects must be a table of the options of jr.effects.")
    if callable(kind):
        try:
            inspect.signature(kind).bind(None, **options)
        except TypeError as error:
            raise InputError(
                f"The function of the model {name!r} must take a table and its settings ({error})."
            ) from None
    return Candidate(name, kind, options, None if by is None else check_name("by", by), sampler, {**shared, **own})


def _quantities(names: Any) -> tuple[str, ...] | None:
    if names is None:
        return None
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
        raise InputError(f'quantities must be a list of names, such as ["ate", "beta0"], not {names!r}.')
    return tuple(names)


def _describe_function(function: Callable[..., Any]) -> dict[str, Any]:
    function = getattr(function, "func", function)
    try:
        source = hashlib.sha256(inspect.getsource(function).encode()).hexdigest()
    except (OSError, TypeError, SyntaxError, tokenize.TokenError):  # no file, or one that is not the source
        source = None  # the tables that it generates are still compared
    return {"function": getattr(function, "__qualname__", type(function).__name__), "source": source}
