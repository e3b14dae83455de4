"""The tables of parameters and of effects."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.analysis.percentages import check_percent, with_percentages
from jaxroy.data.errors import InputError
from jaxroy.data.options import check_arguments, check_flag, check_number
from jaxroy.inference.fit import Fit, check_fit
from jaxroy.models.findings import by_check
from jaxroy.models.spec import Effect, Lacks
from jaxroy.numerics.order import quantiles
from jaxroy.runtime.precision import float64_if_jax
from jaxroy.runtime.threads import serial_blas


def summary(fit: Fit, *, level: float = 0.95, detail: bool = False) -> pd.DataFrame:
    """The parameters' posterior, with a central interval at `level`. `detail` adds those with a value for each unit."""
    if check_fit(fit).model.detail - fit.draws.keys() and detail is True:
        raise InputError("The parameters of single units need the data. Load the fit with jr.load(path, data=...).")
    return tabulate(parameter_draws(fit, check_flag("detail", detail)), fit.shape, level, fit.independent)


@float64_if_jax()
def effects(fit: Fit, *, level: float = 0.95, percent: bool | str = False, **options: Any) -> pd.DataFrame:
    """The treatment effects. The other options are on the model's page of the manual.

    Args:
        level: The probability of the central interval.
        percent: Adds each effect in percent, as ate_percent and so on. "log" is 100 (exp(effect) - 1), for a log
            outcome, and "share" a share of the mean outcome without the treatment. True goes by the outcome's name.
    """
    return tabulate(effect_draws(check_fit(fit), percent=percent, **options), fit.shape, level, fit.independent)


def checks(fit: Fit) -> pd.DataFrame:
    """The verdict: a row for each check that applies to the fit, gravest first, with its `result` and `advice`.

    Its `state` is "failed", "warning", "unchecked", "handled" (the estimator allows for it) or "passed".
    """
    rows = [(found.check, found.state, found.result, found.advice) for found in by_check(check_fit(fit).findings)]
    return pd.DataFrame(rows, columns=["check", "state", "result", "advice"]).set_index("check")


def parameter_draws(fit: Fit, detail: bool = False) -> Iterator[Effect]:
    model = fit.model
    for name, value in fit.pooled.items():
        if detail or name not in model.detail:
            for entry, draws in zip(model.names(name), value.reshape(len(value), -1).T, strict=True):
                yield Effect(entry, draws, model.notes.get(name, ""))


def effect_draws(fit: Fit, *, percent: bool | str = False, **options: Any) -> Iterable[Effect]:
    """The model's effects, draw by draw. They are computed lazily, so consume them inside `float64_if_jax`."""
    if isinstance(compute := fit.model.results.effects, Lacks):
        compute()
    reading = check_percent(fit.model, percent)
    options = check_arguments(f"effects of a {fit.model.kind} fit", options, compute, skip=3)
    found = compute(fit.model, fit.pooled, fit.generator(), **options)
    return with_percentages(found, fit.model, reading) if reading else found


@serial_blas()
def tabulate(
    quantities: Iterable[Effect], shape: tuple[int, int], level: float = 0.95, independent: bool = False
) -> pd.DataFrame:
    """One row a quantity, a few at a time."""
    tail = (1 - check_number("level", level, 0, 1)) / 2
    remaining, count = iter(quantities), shape[0] * shape[1]
    chains = None if independent else shape
    blocks = iter(lambda: list(itertools.islice(remaining, max(1, 2**19 // count))), [])
    parts = [_summarise(block, chains, tail) for block in blocks]
    return pd.concat(parts) if parts else _summarise([Effect("", np.zeros(count))], chains, tail).iloc[:0]


def _summarise(block: list[Effect], chains: tuple[int, int] | None, tail: float) -> pd.DataFrame:
    draws = np.stack([np.asarray(effect.draws, dtype=float) for effect in block])
    known = np.isfinite(draws).all(axis=1)
    draws[~known] = 0.0
    lower, median, upper = quantiles(draws, np.array([tail, 0.5, 1 - tail]))
    sd = draws.std(axis=1, ddof=1) if draws.shape[1] > 1 else np.nan
    columns = {"mean": draws.mean(axis=1), "sd": sd, "lower": lower, "median": median, "upper": upper}
    columns |= _precision(draws, sd, chains) | {"p_positive": (draws > 0).mean(axis=1)}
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
    if not known.all():
        table.loc[~known] = np.nan
    if any(meanless := [not effect.has_mean for effect in block]):
        table.loc[meanless, ["mean", "sd", "mcse"]] = np.nan
    extra = pd.DataFrame([{"note": effect.note, **effect.columns} for effect in block], index=index)
    return pd.concat([table, extra], axis=1)


def _precision(draws: np.ndarray, sd: np.ndarray | float, chains: tuple[int, int] | None) -> dict[str, Any]:
    """How well the draws measure each quantity. Of independent draws that is known without looking."""
    if chains is None:
        count = float(draws.shape[1])
        return {"mcse": sd / count**0.5, "ess_bulk": count, "ess_tail": count, "r_hat": 1.0, "inefficiency": 1.0}
    from jaxroy.mcmc.diagnostics import diagnose

    return diagnose(draws.reshape(len(draws), *chains))
