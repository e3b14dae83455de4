"""`simulate`: a table with known effects, from any kind of model."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxroy.data.limits import check_memory, check_shape
from jaxroy.data.options import check_arguments, check_count
from jaxroy.models import family_of

_SIZES = ("n", "periods", "people")  # the settings whose product is the number of rows
_COLUMNS, _COPIES = 12, 4  # besides the covariates; and of the table, while it is made
_POOL = 4  # times as many rows are drawn for an informative sample


def simulate(kind: str = "roy", *, seed: int = 0, **design: Any) -> pd.DataFrame:
    """A table simulated from a family's model; the settings of `design` are in the manual's API reference.

    `table.attrs["truth"]` holds the true parameters and effects, and `table.attrs["model"]` the arguments of the
    model that generated it: `jr.roy(table, **table.attrs["model"])`.
    """
    generate = family_of(kind).simulate
    _check_size(generate, check_arguments(f"The {kind} design", design, generate))
    return generate(**design, seed=check_count("seed", seed, 0))


def _check_size(generate: Callable[..., pd.DataFrame], design: Mapping[str, Any]) -> None:
    given = {name: parameter.default for name, parameter in inspect.signature(generate).parameters.items()} | {**design}
    sizes = {name: check_count(name, given[name], 0) for name in _SIZES if given.get(name) is not None}
    rows, what = math.prod(sizes.values()), f"The simulated table ({' times '.join(sizes)})"
    check_shape(what, rows)
    cells = rows * (_COLUMNS + check_count("covariates", given.get("covariates", 0), 0))
    pool = 1 if given.get("informative", 1) == 1 else _POOL
    check_memory(what, 8 * _COPIES * cells * pool, "Simulate fewer rows or covariates.")
