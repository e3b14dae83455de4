#!/usr/bin/env python
"""How often do laws that never existed seem to change homicide? (Bertrand, Duflo and Mullainathan, 2004.)

    python scripts/placebo.py [--laws 400] [--effect synthetic] [--errors ar1]

Each placebo gives 12 of castle's 29 never-treated states a law, with dates in the proportions of the real ones, and
asks whether the 95% interval of the ATT excludes zero. Trustworthy intervals do so about 5% of the time. With no
options it makes the plain call.
"""

import argparse
import warnings
from typing import Any

import numpy as np
from scipy.stats import binomtest

import jaxroy as jr

DATES = [2006, *[2007] * 7, 2008, 2008, 2009, 2010]


def rejections(laws: int, seed: int = 0, draws: int = 250, **options: Any) -> int:
    castle, rng, count = jr.example("castle"), np.random.default_rng(seed), 0
    untreated = castle[castle.cohort == 0]
    for law in range(laws):
        dates = dict(zip(rng.choice(untreated.sid.unique(), len(DATES), replace=False), DATES, strict=True))
        table = untreated.assign(cohort=untreated.sid.map(dates))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jr.JaxroyWarning)
            model = jr.twfe(table, "l_homicide ~ 1", unit="sid", time="year", cohort="cohort", **options)
            fit = jr.sample(model, seed=law, draws=draws, progress=False)
        lower, upper = np.quantile(model.results.headline(model, fit.pooled).draws, [0.025, 0.975])
        count += bool(lower > 0 or upper < 0)
    return count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--laws", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=250, help="in each of four chains")
    for option in ("effect", "errors", "scale", "prior", "cluster"):
        parser.add_argument(f"--{option}", default=argparse.SUPPRESS, help="as in jr.twfe")
    arguments = parser.parse_args()
    count, laws = rejections(**vars(arguments)), arguments.laws
    low, high = binomtest(count, laws).proportion_ci()
    print(f"{count} of {laws} placebo laws exclude zero: {count / laws:.1%} (95% interval {low:.1%} to {high:.1%})")


if __name__ == "__main__":
    main()
