#!/usr/bin/env python
"""Coverage of the panel model's ATE and ATT when units select on their level, and how often a fit says so.

python scripts/panel_levels.py [REPLICATIONS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.stats import norm

import jaxroy as jr

UNITS, PERIODS = 600, 4
DESIGNS = {  # the level's correlation with the choice, its SD among the treated, and each period's correlation
    "none": (0.0, 1.0, 0.0),
    "errors": (0.0, 1.0, 0.35),
    "mild": (0.4, 1.0, 0.0),
    "level": (0.6, 1.0, 0.0),
    "unequal": (0.6, 1.5, 0.0),
}
NORMAL = {"covariance": "restricted", "nu": "inf"}
MODELS = {
    "plain": {},
    "errors": NORMAL,
    "level": NORMAL | {"confounding": "level"},
    "both": NORMAL | {"confounding": "both"},
}
CELLS = [(design, "plain") for design in DESIGNS] + [
    (design, "errors") for design in ("none", "errors", "mild", "level")
]
CELLS += [("level", "level"), ("level", "both"), ("unequal", "level")]


def generate(seed: int, level: float, stretch: float, rho: float) -> tuple[pd.DataFrame, dict[str, float]]:
    rng = np.random.default_rng(seed)
    u, z, x, own = rng.standard_normal((4, UNITS))
    index, b = 0.3 * x + 0.8 * z, level * u + np.sqrt(1 - level**2) * own
    d, unit = index + u > 0, np.repeat(np.arange(UNITS), PERIODS)
    e = rho * u[:, None] + rng.standard_normal((UNITS, PERIODS)) @ np.linalg.cholesky(np.eye(PERIODS) - rho**2).T
    y = (0.5 * x + np.where(d, 1 + stretch * b, b))[:, None] + 0.7 * e
    table = pd.DataFrame({"id": unit, "t": np.tile(np.arange(PERIODS), UNITS), "y": y.ravel()})
    shock = np.mean(norm.pdf(index[d]) / norm.cdf(index[d]))
    return table.assign(d=d[unit], x=x[unit], z=z[unit]), {"ate": 1.0, "att": 1 + (stretch - 1) * level * shock}


def score(seed: int, design: str, name: str) -> dict[str, float]:
    table, truth = generate(seed, *DESIGNS[design])
    options = {"unit": "id", "time": "t"} | MODELS[name]
    fit = jr.sample(jr.panel_roy(table, "y ~ x", "d ~ x + z", **options), chains=2, draws=400, seed=seed)
    found = jr.effects(fit, qte=[])
    row = {"bias": found["mean"]["ate"] - 1, "sd": found["sd"]["ate"]}
    row |= {f"{key} covers": found["lower"][key] < value < found["upper"][key] for key, value in truth.items()}
    return row | {"warns": any(one.check == "Selection on the level" and one.troubled for one in fit.findings)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", jr.JaxroyWarning)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    means = {cell: pd.DataFrame([score(2000 + seed, *cell) for seed in range(count)]).mean() for cell in CELLS}
    print(pd.DataFrame(means).T.round(3).to_string())
