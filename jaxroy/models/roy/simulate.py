"""The simulators. Where a table follows a likelihood, its attrs["model"] names that through nu."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_choice, check_count, check_flag, check_number
from jaxroy.models.parts.design_based.control_functions import Form
from jaxroy.models.parts.selection.equation import simulated_choices
from jaxroy.models.parts.survey_design import survey_design
from jaxroy.models.roy import simulate_designs


def simulate_roy(
    *,
    seed: int = 0,
    n: int = 1000,
    covariates: int = 2,
    ate: float = 1.0,
    instrument: float = 1.0,
    intercept: float = 0.0,
    sigma: Sequence[float] = (1.0, 1.0),
    rho: Sequence[float] = (0.3, -0.4),
    rho01: float | None = None,
    nu: float = math.inf,
    incomplete: float = 0.0,
    progress: Sequence[float] = (1.0, 1.0),
    design: str = "standard",
    informative: float = 1.0,
    clusters: int | None = None,
    shared: float = 0.2,
    family: str = "linear",
    common: bool = False,
    skew: float = 0.0,
    heteroskedastic: float = 0.0,
    curve: float = 0.0,
    known_progress: bool = False,
    alternatives: int = 2,
    periods: int | None = None,
) -> pd.DataFrame:
    """A table with id, y, d, complete, covariates x1, x2, ..., the instrument z, and the potential outcomes y0 and y1.

    Args:
        ate: The gap between the arms' intercepts, which for a linear outcome is the population ATE.
        instrument: The coefficient of z in the selection equation.
        intercept: That equation's intercept, which sets the share treated.
        sigma: Each arm's error scale.
        rho: Each arm's correlation with the selection error.
        rho01: corr(e0, e1). The default leaves them uncorrelated given the selection error.
        incomplete: The share of the treated whose treatment is unfinished.
        progress: The two shapes of the Beta law of their progress.
        design: "miyawaki" gives that paper's shape (247 units, 5 complete and 7 incomplete) and estimates instead.
        informative: How many times likelier the unit with the highest outcome error is to be sampled than that with
            the lowest. Any value but 1 adds the column `weight`, with which the true effects are averaged.
        clusters: Puts the units in this many clusters of unequal size, each with one value of z.
        shared: The share of each shock's variance that is common to a cluster.
        family: "probit" or "poisson" passes the latent outcomes through that law.
        common: Whether the arms share their slopes and their error, which has the first `sigma` and `rho`.
        skew: The skewness of each outcome's noise given the selection error, which then has a gamma law.
        heteroskedastic: The slope in x1 of the log of that noise's SD.
        curve: Adds curve (u^2 - 1) to the treated outcome, which bends the MTE.
        known_progress: Adds the column `progress`, with the shares that `incomplete` leaves.
        alternatives: Above 2, d is a choice among so many. It takes n, ate, instrument and the survey's settings.
        periods: Makes it a panel of n households, whose choice changes. It takes ate and instrument.
    """
    rng, n = np.random.default_rng(seed), check_count("n", n, 2, 10_000_000)
    sizes = check_number("ate", ate), check_number("instrument", instrument)
    if periods is not None:
        return simulate_designs.households(rng, n, periods, *sizes)
    if alternatives != 2:
        return simulate_designs.among_several(
            rng, survey_design(n, informative, clusters, shared), alternatives, *sizes
        )
    from jaxroy.models.parts.errors import known_law
    from jaxroy.models.roy.linear import simulate as linear
    from jaxroy.models.roy.switching import simulate as switching

    law, linear_arms = known_law(nu), not check_flag("common", common) and family == "linear"
    if not linear_arms and (
        incomplete or skew or heteroskedastic or curve or design != "standard" or rho01 is not None
    ):
        raise InputError(
            'incomplete, skew, heteroskedastic, curve, design and rho01 are for family="linear" without common=True.'
        )
    if check_choice("design", design, ("standard", "miyawaki")) == "miyawaki":
        return linear.miyawaki(rng, law)
    share = check_number("incomplete", incomplete, -1e-12, 1 + 1e-12)
    survey = survey_design(n, informative, clusters, shared)
    choices = simulated_choices(rng, survey, covariates, intercept, instrument)
    if linear_arms:
        errors, shapes = (sigma, rho, rho01), (skew, heteroskedastic, curve)
        table = linear.simulate(rng, law, survey, choices, ate, errors, shapes, share, progress)
        return simulate_designs.with_known_progress(table) if check_flag("known_progress", known_progress) else table
    sigma, rho = (np.ravel(pair)[:1].tolist() if common else pair for pair in (sigma, rho))
    form: Form = "common" if common else "separate"
    table = switching.simulate(rng, form, family, survey, choices, ate, sigma, rho, nu)
    truth, arms = table.attrs["truth"], (("att", 1), ("atu", 0))
    truth["ate"] = truth.pop("y1") - truth.pop("y0")
    truth |= {name: truth[f"y1[d={d}]"] - truth[f"y0[d={d}]"] for name, d in arms if f"y0[d={d}]" in truth}
    table.attrs["model"]["common"] = common
    table.insert(0, "id", np.arange(1, len(table) + 1))
    return table


def simulate_heckman(
    *,
    seed: int = 0,
    n: int = 1000,
    covariates: int = 2,
    instrument: float = 1.0,
    intercept: float = 0.3,
    sigma: float = 1.0,
    rho: float = 0.5,
    nu: float = math.inf,
    family: str = "linear",
    informative: float = 1.0,
    clusters: int | None = None,
    shared: float = 0.2,
) -> pd.DataFrame:
    """A table with y, which is missing where d is 0, covariates x1, x2, ..., the instrument z, and y_all, which is not.

    The settings are those of the Roy model's simulator, with one `sigma` and one `rho`.
    """
    from jaxroy.models.roy.switching import simulate as switching

    rng = np.random.default_rng(seed)
    survey = survey_design(check_count("n", n, 2, 10_000_000), informative, clusters, shared)
    choices = simulated_choices(rng, survey, covariates, intercept, instrument)
    table = switching.simulate(rng, "selected", family, survey, choices, 0.0, sigma, rho, nu)
    table = table.assign(y=table.y.where(table.d == 1)).drop(columns="y0").rename(columns={"y1": "y_all"})
    truth, names = table.attrs["truth"], {"y1": "mean", "y1[d=1]": "mean[selected]", "y1[d=0]": "mean[unselected]"}
    table.attrs["truth"] = {names.get(name, name): value for name, value in truth.items() if name[:2] != "y0"}
    return table
