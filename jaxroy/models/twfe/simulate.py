"""Simulated panels with staggered adoption."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_choice, check_count, check_nu, check_number
from jaxroy.models.parts.survey_design import survey_design

_AT_LEAST_ZERO = -1e-300


def simulate(
    *,
    seed: int = 0,
    n: int = 60,
    periods: int = 10,
    cohorts: int = 3,
    never: float = 0.4,
    covariates: int = 1,
    effect: float = 1.0,
    growth: float = 0.2,
    cohort_gap: float = 0.0,
    pretrend: float = 0.0,
    trends: float = 0.0,
    sigma: float = 0.5,
    spread: float = 0.3,
    ar: float = 0.5,
    nu: float = math.inf,
    missing: float = 0.0,
    informative: float = 1.0,
    clusters: int | None = None,
    shared: float = 0.2,
    people: int = 1,
    family: str = "linear",
    winners: float = 1.0,
    skew: float = 0.0,
    duration: int | None = None,
    anticipation: int = 0,
    baseline: float = 0.0,
    factor: float = 0.0,
    doses: int | None = None,
) -> pd.DataFrame:
    """A table with unit, time (from 1), cohort (0 for never), d, y, x1, x2, ..., and the untreated outcome y0.

    Args:
        n: Units.
        cohorts: Dates of adoption, evenly spaced, with equal shares of the units that adopt.
        never: The share of the units that never do.
        effect: The first cohort's effect in the period of adoption.
        growth: What each further period of treatment adds to it.
        cohort_gap: What each later cohort adds to it.
        pretrend: A drift in each period of the units that adopt, which breaks parallel trends.
        trends: The SD of the units' own trends.
        sigma: The median scale of the errors' innovations.
        spread: The SD of the logs of the units' scales.
        missing: The share of the rows that are left out at random.
        informative: How many times likelier the unit whose errors most flatter the effect is to be sampled than that
            whose errors least do. Any value but 1 adds the column `weight`, with which the true effects are averaged.
        clusters: Puts the units in this many clusters of unequal size, whose units adopt together.
        shared: The share of the errors' variance that is common to a cluster in each period.
        winners: The chance that a unit gains at all. Those that do gain so much more that the mean stays.
        skew: The skewness of the units' innovations, which are then gamma.
        duration: The periods after which the treatment switches off.
        anticipation: The periods before adoption that already have half of `effect`.
        baseline: Adds `size`, which is larger among adopters and never changes. Each unit of it adds this trend.
        factor: The SD of the steps of a wandering factor, on which adopters load more, so no trends are parallel.
        doses: Adds `dose`, from 0 to this. It rises or falls at adoption, and the effects are of each unit of it.
        people: Above 1, repeated cross-sections with this many rows for each unit and period, each with noise of SD 1.
        family: "poisson" draws counts, whose log mean is the linear outcome. The effects are then log ratios.
    """
    rng = np.random.default_rng(seed)
    if (degrees := check_nu(nu, above=0.0)) is None:
        raise InputError('To simulate, nu must be a number or inf, and not "estimate".')
    n, periods, k = check_count("n", n, 2), check_count("periods", periods, 2), check_count("covariates", covariates, 0)
    survey = survey_design(n, informative, clusters, shared)
    n, groups = survey.pool, clusters or survey.pool
    group = np.arange(n) if survey.clusters is None else rng.permutation(groups)[survey.clusters]
    adopters = groups - round(groups * check_number("never", never, _AT_LEAST_ZERO, 1))
    if check_count("cohorts", cohorts) > min(periods - 1, adopters):
        things = "clusters" if clusters else "units"
        raise InputError(f"{cohorts} cohorts need more periods than that, and at least as many {things} that adopt.")
    dates = 1 + np.arange(1, cohorts + 1) * periods // (cohorts + 1)
    order = group * cohorts // adopters
    cohort = np.where(order < cohorts, dates[np.minimum(order, cohorts - 1)], 0)
    time = np.arange(1, periods + 1)[:, None]
    treated = (cohort > 0) & (time >= cohort)
    if duration is not None:
        treated &= time < cohort + check_count("duration", duration)
    gain = check_number("effect", effect) + check_number("growth", growth) * (time - cohort)
    gain = treated * (gain + check_number("cohort_gap", cohort_gap) * order)

    level = rng.standard_normal(n) + (cohort > 0)
    slope = check_number("trends", trends, _AT_LEAST_ZERO) * rng.standard_normal(n)
    slope += check_number("pretrend", pretrend) * (cohort > 0)
    x, beta = rng.standard_normal((k, periods, n)) + level / 2, 0.5 * np.resize([1.0, -1.0], k)
    scales = np.exp(check_number("spread", spread, _AT_LEAST_ZERO) * rng.standard_normal((1, n)))
    scales, memory = check_number("sigma", sigma, 0) * scales, np.array([check_number("ar", ar, -1, 1)])
    seen = rng.random((periods, n)) >= check_number("missing", missing, _AT_LEAST_ZERO, 1)
    if check_number("skew", skew):
        if degrees != math.inf:
            raise InputError("skew gives gamma errors, so it cannot be combined with nu.")
        shocks = rng.gamma(4 / skew**2, skew**2 / 4, (1, periods, n)) - 1
        errors = accumulate(2 / skew * shocks, seen, time[:, 0], scales, memory)[0]
    else:
        errors = accumulate(_innovations(degrees, seen.shape, rng), seen, time[:, 0], scales, memory)[0]
    if clusters:
        always = np.ones((periods, groups), dtype=bool)
        common = accumulate(_innovations(degrees, always.shape, rng), always, time[:, 0], np.ones((1, 1)), memory)[0]
        errors = np.sqrt(1 - shared) * errors + np.sqrt(shared) * scales * common[:, group]
    shocks = 0.3 * rng.standard_normal((periods, 1)).cumsum(axis=0)
    y0 = level + shocks + slope * time + np.tensordot(beta, x, 1) + errors
    if winners != 1:
        gain = gain * (rng.random(n) < check_number("winners", winners, 0, 1)) / winners
    more = _further_designs(rng, time, cohort, treated, baseline, factor, doses)
    early = (cohort > 0) & (time < cohort) & (time >= cohort - check_count("anticipation", anticipation, 0))
    y0, gain = y0 + more.drift, gain * more.change + early * effect / 2

    names = [f"x{j + 1}" for j in range(k)]
    grids = {"unit": np.arange(1, n + 1), "time": time, "cohort": cohort, "d": treated.astype(int), "y": y0 + gain}
    grids |= {**dict(zip(names, x, strict=True)), "y0": y0, **more.columns}
    contrast = (treated - treated.mean(axis=0)) - (treated - treated.mean(axis=0)).mean(axis=1, keepdims=True)
    kept, columns = survey.sample((errors * contrast).sum(axis=0), np.arange(n), rng)
    grids = {name: np.broadcast_to(values, seen.shape)[:, kept] for name, values in grids.items()} | columns
    gain, seen = (gain * np.sign(more.change))[:, kept], seen[:, kept]
    change = np.abs(more.change)[:, kept].T[seen.T]
    table = pd.DataFrame({name: np.broadcast_to(values, seen.shape).T[seen.T] for name, values in grids.items()})
    poisson = check_choice("family", family, ("linear", "poisson")) == "poisson"
    truth = {f"beta[{name}]": value for name, value in zip(names, beta, strict=True)} | {"ar": ar, "nu": degrees}
    truth |= ({} if spread else {"sigma": sigma}) | _true_effects(table, gain.T[seen.T])
    model: dict[str, object] = {
        "outcome": f"y ~ {' + '.join(names + ['size'] * bool(baseline)) or 1}",
        "unit": "unit",
        "time": "time",
    }
    model |= {"dose": "dose"} if doses else {"cohort": "cohort"} if duration is None else {"treatment": "d"}
    model |= {"anticipation": anticipation} if anticipation else {}
    if doses:
        truth["att_per_dose"] = truth["att"] / np.average(change, weights=table.d * table.get("weight", 1.0))
    if check_count("people", people) > 1 or poisson:
        table, model = _observed(table, people, poisson, rng), model | {"repeated": people > 1, "family": family}
    if winners != 1 or people > 1 or any((duration, poisson, anticipation, baseline, factor, doses)):  # no likelihood
        truth = {name: value for name, value in truth.items() if name not in ("ar", "nu", "sigma")}
        model["effect"] = "doubly_robust" if baseline or doses else "synthetic" if factor else "imputed"
    else:
        model |= {"effect": "saturated" if growth or cohort_gap else "static", "errors": "ar1" if ar else "independent"}
        model |= {"scale": "unit" if spread else "common", "nu": degrees}
    table.attrs = {
        "truth": {name: float(value) for name, value in truth.items()},
        "model": model | {"trends": bool(trends), **survey.options},
    }
    return table


class _Further(NamedTuple):
    drift: np.ndarray  # of the untreated outcome, by periods and units
    change: np.ndarray  # in the dose, likewise; 1 without doses
    columns: dict[str, np.ndarray]


def _further_designs(
    rng: np.random.Generator,
    time: np.ndarray,
    cohort: np.ndarray,
    treated: np.ndarray,
    baseline: float,
    factor: float,
    doses: int | None,
) -> _Further:
    drift, change, columns = np.zeros(treated.shape), np.ones(treated.shape), {}
    if check_number("baseline", baseline):
        columns["size"] = rng.standard_normal(len(cohort)) + 0.7 * (cohort > 0)
        drift += baseline * columns["size"] * time
    if check_number("factor", factor, _AT_LEAST_ZERO):
        path = factor * (rng.standard_normal(time.shape) + 1 / 3).cumsum(axis=0)
        drift += path * (rng.standard_normal(len(cohort)) + (cohort > 0))
    if doses is not None:
        first = rng.integers(check_count("doses", doses, 1, 1000) + 1, size=len(cohort))
        later = (first + rng.integers(1, doses + 1, len(cohort))) % (doses + 1)
        columns["dose"], change = np.where(treated, later, first), change * (later - first)
        drift += 0.1 * first * time
    return _Further(drift, change, columns)


def accumulate(
    errors: np.ndarray, seen: np.ndarray, steps: np.ndarray, sigma: np.ndarray, ar: np.ndarray
) -> np.ndarray:
    """Turn standard innovations, by draws, periods and units, into AR(1) errors, in place."""
    last, when = np.zeros((len(ar), seen.shape[1])), np.full(seen.shape[1], -1)
    for period, (present, step) in enumerate(zip(seen, steps, strict=True)):
        carry = np.where(when < 0, 0.0, ar ** (step - when))
        errors[:, period] = carry * last + sigma * np.sqrt((1 - carry**2) / (1 - ar**2)) * errors[:, period]
        last, when = np.where(present, errors[:, period], last), np.where(present, step, when)
    return errors


def _innovations(nu: float, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((1, *shape)) if nu == math.inf else rng.standard_t(nu, (1, *shape))


def _observed(cells: pd.DataFrame, people: int, poisson: bool, rng: np.random.Generator) -> pd.DataFrame:
    """Rows whose mean, or its log, is their cell's outcome."""
    table = cells.loc[cells.index.repeat(people)].reset_index(drop=True)
    if poisson:
        return table.assign(y=rng.poisson(np.exp(table.y)), y0=np.exp(table.y0))
    noise = rng.standard_normal(len(table))
    return table.assign(y=table.y + noise, y0=table.y0 + noise)


def _true_effects(table: pd.DataFrame, gain: np.ndarray) -> dict[str, float]:
    weight = table.get("weight", 1.0)
    rows = table.assign(total=gain * weight, weight=weight, event=table.time - table.cohort)[table.cohort > 0]
    after, shown = rows[rows.d == 1], rows[(rows.event < -1) | (rows.d == 1)]
    truth = {"att": after.total.sum() / after.weight.sum()}
    for name, part, key in (("event", shown, "event"), ("cohort", after, "cohort"), ("period", after, "time")):
        truth |= {f"{name}[{value}]": mean for value, mean in _means(part, [key]).items()}
    cells = _means(shown, ["cohort", "event"])
    return truth | {f"cell[{cohort},{event}]": mean for (cohort, event), mean in zip(cells.index, cells, strict=True)}


def _means(rows: pd.DataFrame, keys: list[str]) -> pd.Series:
    sums = rows.groupby(keys)[["total", "weight"]].sum()
    return sums.total / sums.weight
