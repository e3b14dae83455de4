"""Simulated data from the panel model. The defaults are the design of section 3.1 of Chib and Jacobi."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_count, check_levels, check_nu, check_number
from jaxroy.models.parts.priors import by_name, positive_definite
from jaxroy.models.parts.survey_design import survey_design

if TYPE_CHECKING:
    from jaxroy.models.panel_roy.parameters import Values

ByArm = float | Sequence[float | Sequence[float]]

_BETA = np.array([[2.0, 3.0, 1.5], [3.0, 4.0, 2.0]])
_TERMS = ("Intercept", "v1", "v2")


def simulate(
    *,
    seed: int = 0,
    n: int = 1000,
    periods: int = 4,
    nu: float = 10.0,
    sigma: ByArm = 1.5**0.5,
    rho: ByArm | None = None,
    rho_level: float | Sequence[float] | None = None,
    random: int = 2,
    d: ArrayLike | None = None,
    instrument: float | Sequence[float] = 1.5,
    missing: float = 0.0,
    period: int | None = None,
    qte: float | Sequence[float] | None = None,
    informative: float = 1.0,
    clusters: int | None = None,
    shared: float = 0.2,
) -> pd.DataFrame:
    """A long table with id, t, y, d, the covariates v1, v2 and v1_base, the instrument z, and the outcomes y0 and y1.

    Args:
        n: Units.
        sigma: The error scale: a number, or a pair by arm whose entries are numbers or lists by period.
        rho: The correlations with the selection error, likewise. The default is 0.8 / sqrt(periods), the paper's 0.4.
        rho_level: The random intercept's correlation with it, or a pair by arm. With this, the default rho is 0.
        random: How many of the intercept, v1 and v2 have a random effect.
        d: Their covariance matrix, or its diagonal. The default is the first variances of 1.5, 1 and 0.5.
        instrument: The coefficient of z in the selection equation. A list adds the instruments z2, z3 and so on.
        missing: The share of the rows after the first period that are dropped at random.
        period: Keep only this period of the same panel, with a cross-section model for it.
        qte: Levels at which to add the true quantile effects.
        informative: How many times likelier the unit with the highest outcome error is to be sampled than that with
            the lowest. Any value but 1 adds the column `weight`, with which the true effects are averaged.
        clusters: Puts the units in this many clusters of unequal size, each with one value of each instrument.
        shared: The share of each shock's variance that is common to a cluster.
    """
    import jax  # here, since every fit reads this module for the names of the settings, and a plain one needs no JAX

    from jaxroy.models.panel_roy import true_effects
    from jaxroy.models.panel_roy.parameters import Values
    from jaxroy.models.panel_roy.predict import draw_noise, potential_outcomes
    from jaxroy.models.parts.errors import known_law

    rng, law = np.random.default_rng(seed), known_law(nu)
    degrees = check_nu(nu) or math.inf
    n, periods, random = check_count("n", n, 2), check_count("periods", periods), check_count("random", random, 0)
    if random > min(3, periods - 1):
        raise InputError(f"With {periods} periods, random can be at most {min(3, periods - 1)}, not {random}.")
    if period is not None and check_count("period", period) > periods:
        raise InputError(f"period must lie between 1 and {periods}, not {period}.")
    sigmas = _by_arm("sigma", sigma, periods, 0)
    rhos = _by_arm("rho", 0.8 / math.sqrt(periods) * (rho_level is None) if rho is None else rho, periods, -1)
    level = None if rho_level is None else _by_arm("rho_level", rho_level, 1, -1)[:, 0]
    if level is not None and not random:
        raise InputError("rho_level needs a random intercept, so random must be at least 1.")
    if ((rhos**2).sum(axis=1) + (0 if level is None else level**2)).max() >= 1:
        raise InputError("An arm's squared correlations must sum to less than 1 over the periods. Make rho smaller.")
    covariance = positive_definite("d", [1.5, 1.0, 0.5][:random] if d is None else d, random)
    strengths = [check_number("instrument", item) for item in np.ravel(np.array(instrument, object))]
    instruments = [f"z{k + 1 if k else ''}" for k in range(len(strengths))]
    gamma = np.array([-1.0, 0.6, 1.0, *strengths])
    v = jax.tree.map(lambda part: part[None], Values((_BETA[0], _BETA[1]), gamma, sigmas, rhos, covariance, law, level))

    survey = survey_design(n, informative, clusters, shared)
    who, when = np.divmod(np.arange((n := survey.pool) * periods), periods)
    v1 = 1 + 0.5 * when + math.sqrt(0.8) * rng.standard_normal(len(who))
    z = np.column_stack([np.ones(n), v1[::periods], rng.random(n) < 0.5, rng.standard_normal((n, len(strengths)))])[who]
    z[:, 3:] = survey.by_cluster(z[:, 3:], who)
    x, noise = np.column_stack([z[:, 0], v1, z[:, 2]]), draw_noise(v, n, rng)
    noise = noise._replace(normals=survey.share(noise.normals, rng))
    drawn = potential_outcomes(v, noise, (x, x, z, x[:, :random]), who, when)
    y0, y1, treated = (values[0] for values in drawn.values())
    columns = {"id": who + 1, "t": when + 1, "y": np.where(treated, y1, y0), "d": treated.astype(int), "v1": v1}
    columns |= {"v2": z[:, 2].astype(int), "v1_base": z[:, 1], **dict(zip(instruments, z.T[3:], strict=True))}
    kept = (when == 0) | (rng.random(len(who)) >= check_number("missing", missing, -1e-12, 1))
    sampled, design = survey.sample(np.where(treated, y1 - x @ _BETA[1], y0 - x @ _BETA[0]), who, rng)
    kept &= sampled & (period is None or when == period - 1)
    table = pd.DataFrame(columns | {"y0": y0, "y1": y1})[sampled].assign(**design)[kept[sampled]].reset_index(drop=True)

    choice = ["v1_base", "v2", *instruments]
    truth = _true_parameters(v, ["Intercept", *choice], period) | {"nu": degrees}
    rows = true_effects.PeriodCovariates(
        x[kept], x[kept, :random], np.asarray(table.get("weight", np.ones(len(table))))
    )
    truth |= true_effects.given_sample(v, rows, z[kept], when[kept], treated[kept], check_levels("qte", qte))
    model = {
        "outcome": "y ~ v1 + v2",
        "selection": f"d ~ {' + '.join(choice)}",
        "unit": "id",
        "time": "t",
        "nu": degrees,
    }
    model["random"] = " + ".join(["1", *_TERMS[1:random]]) if random and period is None else "0"
    model["covariance"] = "restricted" if "sigma0" in truth else "unrestricted"
    if level is not None and period is None:
        model["confounding"] = "both" if rhos.any() else "level"
        truth |= {"rho_level0": level[0], "rho_level1": level[1]}
    table.attrs = {"truth": {name: float(value) for name, value in truth.items()}, "model": model | survey.options}
    return table


def _by_arm(name: str, value: ByArm, periods: int, above: float) -> np.ndarray:
    arms = value if isinstance(value, list | tuple | np.ndarray) else [value, value]
    if len(arms) != 2:
        raise InputError(f"{name} must be a number, or a pair by arm whose entries are numbers or lists by period.")
    return np.stack([by_name(name, arm, [f"period {t + 1}" for t in range(periods)], above) for arm in arms])


def _true_parameters(v: "Values", choice: list[str], period: int | None) -> dict[str, float]:
    """Under the names of both the unrestricted model and, where it holds, the restricted one."""
    truth = {f"beta{arm}[{term}]": _BETA[arm, k] for arm in (0, 1) for k, term in enumerate(_TERMS)}
    truth |= {f"gamma[{term}]": value for term, value in zip(choice, v.gamma[0], strict=True)}
    truth |= {f"D[{_TERMS[i]},{_TERMS[j]}]": value for (i, j), value in np.ndenumerate(v.d[0])}
    constant = not (np.ptp(v.sigma, axis=2).any() or np.ptp(v.rho, axis=2).any())
    for name, by_period in ((f"{key}{arm}", getattr(v, key)[0, arm]) for key in ("sigma", "rho") for arm in (0, 1)):
        truth |= {f"{name}[{t + 1}]": value for t, value in enumerate(by_period)}
        truth |= {name: by_period[(period or 1) - 1]} if constant or period else {}
    return truth
