"""Simulated data from the Roy model with a linear outcome."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_number
from jaxroy.models.parts.errors import ErrorLaw
from jaxroy.models.parts.outcomes.linear import Linear
from jaxroy.models.parts.priors import by_name
from jaxroy.models.parts.selection.equation import expected_shock
from jaxroy.models.parts.survey_design import PLAIN, SurveyDesign
from jaxroy.models.parts.weights import weighted_mean
from jaxroy.models.roy.likelihood.mean_outcomes import Draw
from jaxroy.models.roy.likelihood.replicates import draw_errors
from jaxroy.models.roy.linear.non_normal_errors import NORMAL, NonNormal, check_non_normal
from jaxroy.models.roy.linear.parameters import Parameters
from jaxroy.models.roy.switching import parameters as switching


def simulate(
    rng: np.random.Generator,
    law: ErrorLaw,
    survey: SurveyDesign,
    choices: tuple[pd.DataFrame, np.ndarray, np.ndarray],
    ate: float,
    errors: tuple[Sequence[float], Sequence[float], float | None],
    shapes: tuple[float, float, float],
    share: float,
    progress: Sequence[float],
) -> pd.DataFrame:
    """`errors` are sigma, rho and rho01; `shapes` are skew, heteroskedastic and curve; `share` is the incomplete."""
    table, slopes, gamma = choices
    k, beta0, beta1 = len(slopes), np.append(1.0, 0.5 * slopes), np.append(1 + ate, 0.8 * slopes)
    p = _parameters(beta0, beta1, gamma, *errors)
    non_normal = check_non_normal(*shapes, law, k)
    table = _outcomes(table, k, p, law, rng, survey, non_normal)
    finished = rng.random(len(table)) >= share
    a, b = by_name("progress", progress, ("a", "b"), 0)
    return _finish(table, k, p, law, finished, rng.beta(a, b, len(table)), share > 0, survey, non_normal)


def _parameters(beta0: Any, beta1: Any, gamma: Any, sigma: Any, rho: Any, rho01: float | None) -> Parameters:
    sigma, rho = by_name("sigma", sigma, ("sigma0", "sigma1"), 0), by_name("rho", rho, ("rho0", "rho1"), -1)
    check_number("rho", rho.max(), -1, 1)
    reach = np.sqrt((1 - rho**2).prod())
    given = rho.prod() if rho01 is None else check_number("rho01", rho01, rho.prod() - reach, rho.prod() + reach)
    parts = (np.array([part], dtype=float) for part in (beta0, beta1, gamma, sigma, rho, (given - rho.prod()) / reach))
    return Parameters(*parts, None)  # type: ignore[call-arg]


def _outcomes(
    table: pd.DataFrame,
    k: int,
    p: Parameters,
    law: ErrorLaw,
    rng: np.random.Generator,
    survey: SurveyDesign = PLAIN,
    non_normal: NonNormal = NORMAL,
) -> pd.DataFrame:
    """The sampled rows with y0, y1 and d. The first `k` columns enter every equation, and the rest only selection."""
    z = np.column_stack([np.ones(len(table)), table])
    draw = Draw(switching.Parameters((p.beta0, p.beta1), p.gamma, p.sigma, p.rho, None), law, Linear())
    (u,), ((e0,), (e1,)) = draw_errors(draw, len(table), rng, survey, np.asarray(p.partial))
    e0, e1 = non_normal.apply(e0, e1, u, z[:, 1], p)
    x, treated = z[:, : k + 1], z @ p.gamma[0] + u > 0
    table = table.assign(y0=x @ p.beta0[0] + e0, y1=x @ p.beta1[0] + e1, d=treated.astype(int))
    kept, columns = survey.sample(np.where(treated, e1, e0), np.arange(len(table)), rng)
    return table[kept].reset_index(drop=True).assign(**columns)


def _finish(
    table: pd.DataFrame,
    k: int,
    p: Parameters,
    law: ErrorLaw,
    finished: np.ndarray,
    ratio: np.ndarray,
    incomplete: bool,
    survey: SurveyDesign = PLAIN,
    non_normal: NonNormal = NORMAL,
) -> pd.DataFrame:
    terms = list(table.columns[: len(p.gamma[0]) - 1])
    treated = table.d.to_numpy() == 1
    y = table.y0 + treated * np.where(finished, 1.0, ratio) * (table.y1 - table.y0)
    z = table[terms].assign(Intercept=1.0)[["Intercept", *terms]]
    truth = _truth(z, k, treated, np.asarray(table.get("weight", z.Intercept)), p, law, non_normal)
    table = table.assign(id=np.arange(1, len(table) + 1), y=y, complete=(treated & finished).astype(int))
    table = table[["id", "y", "d", "complete", *terms, "y0", "y1", *survey.options.values()]]
    model = {"outcome": f"y ~ {' + '.join(terms[:k]) or 1}", "selection": f"d ~ {' + '.join(terms)}", "nu": truth["nu"]}
    model |= survey.options | ({"complete": "complete", "id": "id"} if incomplete else {})
    table.attrs = {"truth": truth, "model": model}
    return table


def _truth(
    design: pd.DataFrame,
    k: int,
    treated: np.ndarray,
    weights: np.ndarray,
    p: Parameters,
    law: ErrorLaw,
    non_normal: NonNormal,
) -> dict[str, float]:
    """The parameters, and the average effects given this sample's covariates, treatments and weights."""
    z, names, nu = design.to_numpy(float), design.columns, law.nu or math.inf
    shock = expected_shock(z @ p.gamma[0], treated, law)
    gain = z[:, : k + 1] @ (p.beta1[0] - p.beta0[0])
    selected = gain + (p.omega[0, 1] - p.omega[0, 0] - non_normal.curve * (z @ p.gamma[0])) * shock
    truth = {
        f"{key}[{name}]": value for key in p._fields[:3] for name, value in zip(names, getattr(p, key)[0], strict=False)
    }
    truth |= {f"{key}{arm}": getattr(p, key)[0, arm] for key in ("sigma", "rho") for arm in (0, 1)}
    truth |= {"rho01": p.rho01[0], "nu": nu, "ate": weighted_mean(gain, weights)}
    arms = ("att", treated), ("atu", ~treated)
    truth |= {name: weighted_mean(selected, weights * arm) for name, arm in arms if arm.any()}
    truth = truth if non_normal == NORMAL else non_normal.truth(truth, p)
    return {name: float(value) for name, value in truth.items()}


def miyawaki(rng: np.random.Generator, law: ErrorLaw) -> pd.DataFrame:
    """Cities with the estimates of the paper's Tables 1 and 2, drawn again until exactly 12 are treated."""
    p = _parameters([-4.89, -0.010], [0.93, -0.043], [-1.84, -0.022, 0.18, 0.97], (0.8, 1.0), (-0.17, -0.28), None)
    for _ in range(100_000):
        columns = {
            "distance": rng.gamma(1.5, 15, 247),
            "debt": rng.standard_normal(247),
            "commuting": rng.standard_normal(247),
        }
        table = _outcomes(pd.DataFrame(columns), 1, p, law, rng)
        if table.d.sum() == 12:
            table = _finish(table, 1, p, law, table.d.cumsum().to_numpy() <= 5, rng.random(247), True)
            table.attrs["model"]["prior"] = "miyawaki"
            return table
    raise InputError(f"With nu = {law.nu:g}, this design does not give 12 treated units. Use a larger nu.")
