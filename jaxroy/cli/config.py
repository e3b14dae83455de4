"""A fit's TOML config. Its keys are the arguments of the functions that it calls."""

import collections
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxroy
from jaxroy.analysis.percentages import check_percent
from jaxroy.data.errors import InputError, first_line, listing, nearest, shown
from jaxroy.data.files.packing import local_path
from jaxroy.data.files.toml import read_toml
from jaxroy.data.options import check_number
from jaxroy.models import FAMILIES, family_of
from jaxroy.models.spec import Lacks, Model
from jaxroy.runtime.precision import float64_if_jax

Keys = dict[str, inspect.Parameter]

_TABLES = ("model", "sampler", "effects", "simulate")


def read_config(path: Path) -> dict[str, Any]:
    """The config with every key checked, and its data's path resolved against the config's own folder."""
    config = read_toml(path)
    _check_layout(config)
    if ("data" in config) == ("simulate" in config):
        raise InputError('The config needs either data = "file.csv" (above every [table]) or a [simulate] table.')
    if "data" in config:
        if not isinstance(config["data"], str) or not config["data"].strip():
            raise InputError(f'data must be a path or "example:name", not {shown(config["data"])}.')
        if not config["data"].startswith("example:"):
            config["data"] = str(local_path(config["data"].strip(), path.parent))
    if isinstance(policy := config.get("effects", {}).get("policy"), str):
        config["effects"]["policy"] = str(local_path(policy.strip(), path.parent))
    return config


def build_model(config: dict[str, Any]) -> Model:
    options = dict(config["model"])
    kind = options.pop("kind")
    data = config["data"] if "data" in config else jaxroy.simulate(kind, **config["simulate"])
    return family_of(kind).construct(data, **options)


def check_effects(model: Model, options: dict[str, Any]) -> None:
    """Find a bad value under [effects] before the sampling, by computing the effects of a few made-up draws."""
    options, rng = dict(options), np.random.default_rng(0)
    try:
        check_number("level", options.pop("level", 0.95), 0, 1)
        check_percent(model, options.pop("percent", False))
        if options:
            with float64_if_jax(), np.errstate(all="ignore"):
                if model.equations:
                    draws = model.equations.draw(model, 8, rng)
                elif isinstance(model.family.problem, Lacks):
                    draws = model.family.draw_prior(model, 8, rng)
                else:
                    start = jaxroy.log_density(model)[1]
                    draws = model.family.constrain(model, start + 0.01 * rng.standard_normal((8, len(start))))
                collections.deque(model.results.effects(model, draws, rng, **options), maxlen=0)
    except InputError as error:
        raise InputError(f"[effects] {error}") from None
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"[effects] has a value of {listing(list(options))} that cannot be used: {first_line(error)}."
        ) from None


def functions(kind: str) -> dict[str, list[tuple[Callable[..., Any], int]]]:
    """For each table, the functions that take its keys, each with the number of arguments that come before them."""
    family = family_of(kind)
    return {
        "model": [(family.construct, 1)],
        "sampler": [(jaxroy.sample, 1)],
        "effects": [(jaxroy.effects, 1), (family.effects, 3)],
        "simulate": [(family.simulate, 0)],
    }


def keys_of(function: Callable[..., Any], skip: int) -> Keys:
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    parameters = [parameter for parameter in parameters if parameter.name != "blocks"]  # a config holds no code
    return {parameter.name: parameter for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD}


def _check_layout(config: dict[str, Any]) -> None:
    for table in _TABLES:
        if not isinstance(config.get(table, {}), dict):
            raise InputError(f"{table} must be a table: a line [{table}], with its keys below.")
    if "study" in config:
        raise InputError("This config has a [study] table. Run it with jaxroy study.")
    kind = config.get("model", {}).get("kind")
    known: dict[str, Keys] = {}
    if kind is not None:
        for table, takers in functions(kind).items():
            known[table] = {name: key for taker in takers for name, key in keys_of(*taker).items()}
    for key in config:
        if key not in ("data", *_TABLES):
            raise InputError(f"The config has no key {shown(key)}. {_remedy(key, ['data', *_TABLES], known)}")
    if kind is None:
        alike = [key for key in config.get("model", {}) if nearest(key, ["kind"]).startswith("Did")]
        raise InputError(
            f"The config needs a [model] table with the key 'kind'{f' (not {shown(alike[0])})' if alike else ''}: "
            f"one of {', '.join(FAMILIES)}."
        )
    for table, keys in known.items():
        given, names = config.get(table, {}), [*keys, *["kind"] * (table == "model")]
        for key in given:
            if key not in names:
                raise InputError(f"[{table}] has no key {shown(key)}. {_remedy(key, names, known, kind)}")
        needed = [name for name, key in keys.items() if key.default is key.empty and given.get(name, "") == ""]
        if needed and (table == "model" or table in config):
            raise InputError(f"[{table}] needs a value for {' and '.join(map(repr, needed))}.")


def _remedy(key: str, names: list[str], known: dict[str, Keys], kind: str | None = None) -> str:
    """Where a misplaced key belongs, or else the nearest valid one."""
    if key == "data":
        return "Move it to the top of the file, above every [table]."
    homes = ["model"] if key == "kind" else [table for table in known if key in known[table] and table != "simulate"]
    if homes:
        return f"It belongs under [{homes[0]}]."
    owners = [other for other in FAMILIES if "kind" in names and key in keys_of(family_of(other).construct, 1)]
    return (f"It is an argument of {', '.join(owners)}, not of {kind}. " if owners else "") + nearest(key, names)
