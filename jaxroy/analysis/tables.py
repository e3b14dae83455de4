"""The tables of parameters and of effects."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.data.options import check_arguments, check_flag, check_number
from jaxroy.inference.fit import Fit, check_fit
from jaxroy.mcmc.diagnostics import diagnose
from jaxroy.models.spec import Effect, Lacks
from jaxroy.runtime.precision import float64_if_jax


def summary(fit: Fit, *, level: float = 0.95, detail: bool = False) -> pd.DataFrame:
    """The parameters' posterior, with a central interval at `level`. `detail` adds those with a value for each unit."""
    return tabulate(parameter_draws(check_fit(fit), check_flag("detail", detail)), fit.shape, level)


@float64_if_jax()
def effects(fit: Fit, *, level: float = 0.95, percent: bool = False, **options: Any) -> pd.DataFrame:
    """The treatment effects. The other options are on the family's page of the manual.

    Args:
        level: The probability of the central interval.
        percent: For a log outcome, adds 100 (exp(effect) - 1) for each effect, as ate_percent and so on.
            A formula such as log10(y) or I(100 * log(y)) sets the base.
    """
    found = effect_draws(check_fit(fit), **options)
    if check_flag("percent", percent):
        found = _with_percentages(found, fit.model.results.log_unit(fit.model))
    return tabulate(found, fit.shape, level)


def parameter_draws(fit: Fit, detail: bool = False) -> Iterator[Effect]:
    model = fit.model
    for name, value in fit.pooled.items():
        if detail or name not in model.detail:
            for entry, draws in zip(model.names(name), value.reshape(len(value), -1).T, strict=True):
                yield Effect(entry, draws, model.notes.get(name, ""))


def effect_draws(fit: Fit, **options: Any) -> Iterable[Effect]:
    """The family's effects, draw by draw. They are computed lazily, so consume them inside `float64`."""
    if isinstance(compute := fit.model.results.effects, Lacks):
        compute()
    options = check_arguments(f"effects of a {fit.model.kind} fit", options, compute, skip=3)
    return compute(fit.model, fit.pooled, fit.generator(), **options)


def tabulate(quantities: Iterable[Effect], shape: tuple[int, int], level: float = 0.95) -> pd.DataFrame:
    """One row a quantity, a few at a time."""
    tail = (1 - check_number("level", level, 0, 1)) / 2
    remaining, size = iter(quantities), max(1, 2**19 // (shape[0] * shape[1]))
    blocks = iter(lambda: list(itertools.islice(remaining, size)), [])
    parts = [_summarise(block, shape, tail) for block in blocks]
    return pd.concat(parts) if parts else _summarise([Effect("", np.zeros(shape).ravel())], shape, tail).iloc[:0]


def _summarise(block: list[Effect], shape: tuple[int, int], tail: float) -> pd.DataFrame:
    draws = np.stack([np.asarray(effect.draws, dtype=float) for effect in block])
    known = np.isfinite(draws).all(axis=1)
    draws[~known] = 0.0
    lower, median, upper = np.quantile(draws, [tail, 0.5, 1 - tail], axis=1)
    sd = draws.std(axis=1, ddof=1) if draws.shape[1] > 1 else np.nan
    columns = {"mean": draws.mean(axis=1), "sd": sd, "lower": lower, "median": median, "upper": upper}
    columns |= diagnose(draws.reshape(len(block), *shape)) | {"p_positive": (draws > 0).mean(axis=1)}
    index = pd.Index([effect.name for effect in block], name="name")
    table = pd.DataFrame(columns, index=index)
    for place, effect in enumerate(block):
        if effect.threshold:
            table.iloc[place] = pd.Series(effect.spread(tail)[0], ["mean", "lower", "median", "upper"]).reindex(
                table.columns
            )
        elif effect.bounds is not None:
            values = [*effect.spread(tail), np.mean(effect.bounds[0] > 0)]
            table.iloc[place, table.columns.get_indexer(pd.Index(["lower", "median", "upper", "p_positive"]))] = values
    table.loc[~known] = np.nan
    table.loc[[not effect.has_mean for effect in block], ["mean", "sd", "mcse"]] = np.nan
    extra = pd.DataFrame([{"note": effect.note, **effect.columns} for effect in block], index=index)
    return pd.concat([table, extra], axis=1)


def _with_percentages(quantities: Iterable[Effect], log_unit: float) -> Iterator[Effect]:
    for effect in quantities:
        yield effect
        if effect.in_outcome_units:
            stem, bracket, rest = effect.name.partition("[")
            with np.errstate(over="ignore"):
                percent = 100 * np.expm1(log_unit * effect.draws)
                bounds = None if effect.bounds is None else 100 * np.expm1(log_unit * effect.bounds)
            name = f"{stem}_percent{bracket}{rest}"
            yield dataclasses.replace(effect, name=name, draws=percent, columns={}, bounds=bounds)
