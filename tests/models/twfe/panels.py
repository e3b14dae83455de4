"""Panels with known effects, and what the tests of every estimator share."""

import functools

import numpy as np
import pandas as pd

import jaxroy as jr

KEYS = {"unit": "unit", "time": "time", "cohort": "cohort"}
RATIO = 0.3  # the log ratio in `counts`
hierarchical = functools.partial(jr.twfe, errors="ar1")


def said(result, phrase):
    return any(phrase in warning for warning in result.warnings)


def fit(table, outcome="y ~ 1", **options):
    return jr.sample(jr.twfe(table, outcome, **(KEYS if "treatment" not in options else {}) | options))


def adopters(seed, treated=20, controls=20, periods=8, dates=(5,), noisier=1.0, drift=0.0, effect=1.0):
    """AR(1) errors, whose SD is `noisier` times as large for the units that adopt, which also drift."""
    rng = np.random.default_rng(seed)
    table = frame(rng, treated + controls, periods, dates, treated)
    adopts = table.cohort > 0
    noise = np.where(adopts, noisier, 1.0) * table.shock + drift * adopts * table.time
    return table.assign(y=np.sin(table.unit) + np.cos(table.time) + effect * table.d + noise)


def frame(rng, units, periods, dates, treated=None):
    """Units, by default half of which adopt, with AR(1) shocks."""
    shocks = rng.normal(size=(periods, units))
    for period in range(1, periods):
        shocks[period] = 0.7 * shocks[period - 1] + 0.714 * shocks[period]
    time, unit = np.indices(shocks.shape).reshape(2, -1)
    cohort = np.where(unit < (treated or units // 2), np.array(dates)[unit % len(dates)], 0)
    table = pd.DataFrame({"unit": unit, "time": time + 1, "cohort": cohort, "shock": shocks.ravel()})
    return table.assign(d=1 * ((cohort > 0) & (table.time >= cohort)))


def counts(seed=0, units=40, rate=3.0, dates=(4, 6), noise=0.4):
    """Overdispersed, serially correlated, and of unequal exposure."""
    rng = np.random.default_rng(seed)
    table = frame(rng, units, 8, dates)
    table = table.assign(pop=rng.lognormal(0, 0.8, units)[table.unit], x=rng.normal(size=len(table)))
    index = 0.05 * table.time + 0.2 * table.x + RATIO * table.d + noise * table.shock
    return table.assign(y=rng.poisson(rate * table["pop"] * np.exp(index)))


def people(seed=0, units=20, size=12, dates=(3, 5)):
    """The effect is 1 for women and 0 for men, and each unit has a shock in each period."""
    rng = np.random.default_rng(seed)
    cells = frame(rng, units, 6, dates)
    table = cells.loc[cells.index.repeat(1 + rng.poisson(size * rng.uniform(0.3, 1.7, units)[cells.unit]))]
    table = table.reset_index(drop=True).assign(woman=rng.integers(2, size=len(table)))
    table["x"] = rng.normal(size=len(table)) + table.d
    noise = 0.2 * table.shock + rng.normal(size=len(table))
    return table.assign(y=0.1 * (table.unit + table.time) + 0.5 * table.x + table.d * table.woman + noise)


def dense(table, *columns):
    return np.hstack([table[list(columns)], *(pd.get_dummies(table[key]) for key in ("unit", "time"))]).astype(float)
