"""Tables with a valid instrument and a known truth, on which the fitted formulas or the errors' law are wrong."""

import numpy as np
import pandas as pd

FORMULAS = "y ~ age + urban", "d ~ age + urban + offer"


def programme(seed, n=1000, *, bend=0.0, targeted=False, closed=False, shown=lambda y: y):
    """`bend` curves the outcome in age. A `targeted` offer goes to the young and the old; a `closed` programme takes
    nobody without one."""
    rng = np.random.default_rng(seed)
    age, urban, taste = rng.uniform(-2, 2, n), rng.integers(2, size=n), rng.standard_normal(n)
    offer = rng.random(n) < (0.2 + 0.15 * age**2 if targeted else 0.5)
    without, within = (0.4 * age - 0.3 * urban + shift + taste > 0 for shift in (-9 if closed else -0.6, 0.6))
    base = 0.6 * age + bend * (age**2 + age * urban) + rng.exponential(1 + 0.2 * urban)
    y0, y1 = shown(base + 0.4 * taste), shown(base + 1 + 0.4 * age - 0.2 * taste)
    d, gain = np.where(offer, within, without), y1 - y0
    table = pd.DataFrame({"y": np.where(d, y1, y0), "d": 1 * d, "age": age, "urban": urban, "offer": 1 * offer})
    table.attrs = {"ate": gain.mean(), "att": gain[d].mean(), "late": gain[within & ~without].mean()}
    for level in (0.25, 0.75):
        table.attrs[f"lqte[{level}]"] = np.ptp(
            np.quantile([y0[within & ~without], y1[within & ~without]], level, axis=1)
        )
    return table


def observed_selection(seed, n=1000):
    """The old are treated, and the outcome bends in age."""
    rng = np.random.default_rng(seed)
    age, urban = rng.uniform(-2, 2, n), rng.integers(2, size=n)
    d, gain = rng.logistic(size=n) < age - 1 + 0.5 * urban, 2 + 0.3 * age
    y = np.exp(0.7 * age) + rng.standard_t(5, n) + d * gain
    table = pd.DataFrame({"y": y, "d": 1 * d, "age": age, "urban": urban})
    table.attrs = {"att": gain[d].mean(), "ate": gain.mean()}
    return table


def workers(seed, n=1000):
    """Wages with a skewed error, seen where `d` is 1."""
    rng = np.random.default_rng(seed)
    (age, offer, taste), urban = rng.standard_normal((3, n)), rng.integers(2, size=n)
    d, mean = 0.3 + 0.4 * age + offer + taste > 0, 2 + 0.4 * age + 0.3 * urban
    y = mean + 0.4 * taste + rng.chisquare(2, n) / 2 - 1
    table = pd.DataFrame({"y": np.where(d, y, np.nan), "d": 1 * d, "age": age, "urban": urban, "offer": offer})
    table.attrs = {"mean": mean.mean()}
    return table
