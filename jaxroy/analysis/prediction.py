"""Predictions for new rows, and replicates of the data."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.files.read import read_table
from jaxroy.data.limits import check_memory
from jaxroy.data.options import check_choice, check_count, check_number
from jaxroy.inference.fit import Fit, check_fit
from jaxroy.models.spec import Draws, Model, row_blocks
from jaxroy.numerics.arrays import Array
from jaxroy.runtime.precision import float64_if_jax

if TYPE_CHECKING:
    import xarray as xr


@float64_if_jax()
def predict(
    fit: Fit,
    new_data: Any = None,
    *,
    kind: str = "mean",
    level: float = 0.95,
    draws: int | None = None,
    seed: int | None = None,
) -> "pd.DataFrame | xr.Dataset":
    """The family's predictions for `new_data`, or for the fitted rows.

    Args:
        kind: "mean" gives a table with each expected value and its interval (`y0`, `y0_lower`, `y0_upper`, ...).
            "predictive" gives the same table for the outcomes themselves, errors included. "draws" gives those
            predictive draws, as an xarray dataset of draws by rows.
        draws: How many posterior draws to use, evenly spaced. The default is all.
    """
    rng = seeded(check_fit(fit), seed)
    check_choice("kind", kind, ("mean", "predictive", "draws"))
    tail = (1 - check_number("level", level, 0, 1)) / 2
    table = None if new_data is None else read_table(new_data, fit.model.options.get("encoding"))
    if table is not None and not len(table):
        raise InputError("The new data have no rows.")
    blocks = fit.model.results.predict(fit.model, some_draws(fit, draws), table, None if kind == "mean" else rng)
    if kind != "draws":
        return pd.concat([pd.DataFrame(_intervals(values, tail), index=index) for index, values in blocks])
    first = next(blocks := iter(blocks))
    _check_room(
        first[1], fit.model.rows.used if table is None else len(table), 'or use kind="predictive" for intervals'
    )
    indices, parts = zip(*itertools.chain([first], blocks), strict=True)
    return _dataset(
        {name: np.hstack([part[name] for part in parts]) for name in parts[0]}, indices[0].append(list(indices[1:]))
    )


def posterior_predictive(fit: Fit, *, draws: int | None = 200, seed: int | None = None) -> "xr.Dataset":
    """The responses simulated afresh for the fitted rows, once for each of `draws` posterior draws."""
    model = check_fit(fit).model
    chosen, rng = some_draws(fit, draws), seeded(fit, seed)
    one = next(iter(chosen.values()))
    _check_room(dict.fromkeys(model.results.observed(model), one), model.rows.used, 'or use jr.plot(fit, "ppc")')
    return _dataset(replicate_blocks(model, chosen, rng), model.table.index)


@float64_if_jax()
def replicate_blocks(model: Model, draws: Draws, rng: np.random.Generator) -> Draws:
    """The family's replicates, a few draws at a time, so that its scratch arrays stay small."""
    parts = [
        model.results.replicate(model, {name: value[block] for name, value in draws.items()}, rng)
        for block in row_blocks(len(next(iter(draws.values()))), max(1, len(model.table)))
    ]
    return {name: np.vstack([part[name] for part in parts]) for name in parts[0]}


def seeded(fit: Fit, seed: int | None) -> np.random.Generator:
    return fit.generator(None if seed is None else check_count("seed", seed, 0))


def some_draws(fit: Fit, count: int | None) -> Draws:
    """At most `count` of the pooled draws, evenly spaced."""
    total = fit.shape[0] * fit.shape[1]
    count = total if count is None else min(total, check_count("draws", count))
    return {name: value[np.arange(count) * total // count] for name, value in fit.pooled.items()}


def _check_room(values: Mapping[str, Array], rows: int, instead: str) -> None:
    """For each of `values`, with the draws on its first axis, on all the rows. Joining the blocks takes a copy."""
    count = max(map(len, values.values()), default=0)
    what = f"{count:,} draws for each of {rows:,} rows"
    check_memory(what, 2.2 * 8 * count * rows * len(values), f"Lower draws, take fewer rows at a time, {instead}.")


def _intervals(values: Mapping[str, Array], tail: float) -> dict[str, np.ndarray]:
    columns = {}
    for name, draws in values.items():
        ordered = np.sort(np.ascontiguousarray(draws.T, dtype=float), axis=1)
        columns[name] = ordered.mean(axis=1)
        for end, level in (("lower", tail), ("upper", 1 - tail)):
            below, share = divmod(level * (len(draws) - 1), 1)
            above = min(int(below) + 1, len(draws) - 1)
            columns[f"{name}_{end}"] = (1 - share) * ordered[:, int(below)] + share * ordered[:, above]
    return columns


def _dataset(values: Draws, index: pd.Index) -> "xr.Dataset":
    import xarray as xr

    rows = np.asarray(index.to_flat_index())
    return xr.Dataset({name: (("draw", "row"), value) for name, value in values.items()}, coords={"row": rows})
