"""Simulated data from the Tobit model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_choice, check_count, check_flag, check_number
from jaxroy.models.parts.outcomes.censored import Censored
from jaxroy.models.parts.priors import by_name
from jaxroy.models.parts.survey_design import PLAIN, SurveyDesign, survey_design
from jaxroy.models.parts.weights import weighted_mean
from jaxroy.models.tobit.limits import check_limits
from jaxroy.models.tobit.parameters import ERRORS, Parameters
from jaxroy.models.tobit.predict import draw_outcomes, outcome_law
from jaxroy.numerics.truncated_normal import inverse_mills_ratio

Values = dict[str, np.ndarray | float]  # the true parameters

_REGIONS = ("north", "south")


def simulate(
    *,
    seed: int = 0,
    n: int | None = None,
    periods: int | None = None,
    covariates: int = 2,
    intercept: float = 0.5,
    sigma: float = 1.0,
    threshold: float = 0.0,
    lower: float | None = None,
    upper: float | None = None,
    spread: float = 0.0,
    auxiliary: bool = False,
    sigma_aux: float = 0.5,
    rho: float = 0.5,
    effects: str = "none",
    omega: float = 1.0,
    delta: Sequence[float] | Mapping[str, float] | float = (-0.5, 0.25),
    missing: float = 0.0,
    design: str = "standard",
    informative: float = 1.0,
    clusters: int | None = None,
    shared: float = 0.2,
) -> pd.DataFrame:
    """A table with unit, period, the outcome y, covariates x1, x2, ..., and the unseen outcome `latent`.

    Args:
        n: The number of units: 1,000 by default.
        periods: Observations for each unit. The default is 1, or 4 with unit effects.
        intercept: The latent outcome's, which sets the share censored.
        threshold: If it is positive, censored rows record 0 and the true model estimates it.
        lower: A lower limit, in place of the threshold.
        upper: An upper limit. Given alone, it brings no lower one.
        spread: Moves each row's limits outwards by a uniform amount up to this, as the columns `lower` and `upper`.
        auxiliary: Adds the uncensored outcome w, whose error has SD `sigma_aux` and correlation `rho` with y's.
        effects: "none", "normal" or "frontier", with scale `omega`. A frontier brings w with it, and a column `region`.
        delta: The location of the one-sided effects in each of the two regions.
        missing: The share of the rows after each unit's first that are left out, which unbalances the panel.
        design: "holloway" gives that paper's shape instead (68 households, 3 visits), and reads only n, periods and
            missing.
        informative: How many times likelier the unit with the highest outcome error is to be sampled than that with
            the lowest. Any value but 1 adds the column `weight`, with which the true effects are averaged.
        clusters: Puts the units in this many clusters of unequal size, each with one value of x1.
        shared: The share of each shock's variance that is common to a cluster.
    """
    rng = np.random.default_rng(seed)
    paper = check_choice("design", design, ("standard", "holloway")) == "holloway"
    check_choice("effects", effects, ("none", "normal", "frontier"))
    n = check_count("n", (68 if paper else 1000) if n is None else n, 2)
    periods = check_count("periods", (3 if paper else 1 if effects == "none" else 4) if periods is None else periods)
    if not 0 <= check_number("missing", missing) < 1:
        raise InputError(f"missing must be at least 0 and below 1, not {missing!r}.")
    survey = SurveyDesign(n) if paper else survey_design(n, informative, clusters, shared)
    unit, period = np.divmod(np.arange(survey.pool * periods), periods)
    kept = (period == 0) | (rng.random(len(unit)) >= missing)
    unit, period = unit[kept], period[kept]
    if paper:
        return _holloway(unit, period, rng)

    k = check_count("covariates", covariates, 0)
    x = pd.DataFrame(rng.standard_normal((len(unit), k)), columns=[f"x{j + 1}" for j in range(k)])
    x.iloc[:, :1] = survey.by_cluster(x.to_numpy()[:, :1], unit)
    slopes, right = np.resize([1.0, -0.5], k) / np.sqrt(max(k / 2, 1)), " + ".join(x) or "1"
    table, x = x.copy(), x.assign(Intercept=1.0)[["Intercept", *x]]
    beta, designs = np.append(check_number("intercept", intercept), slopes), {"beta": x}
    p: Values = {
        "beta": beta,
        "sigma": check_number("sigma", sigma, 0),
        "threshold": check_number("threshold", threshold),
    }
    model: dict[str, Any] = {"outcome": f"y ~ {right}", "threshold": "estimate" if threshold > 0 else p["threshold"]}
    for name, limit, side in (("lower", lower, -1), ("upper", upper, 1)):
        if limit is not None:
            model[name] = check_number(name, limit)
            if check_number("spread", spread, -1e-12):
                table[name], model[name] = limit + side * spread * rng.random(len(table)), name
    if check_flag("auxiliary", auxiliary) or effects == "frontier":
        p |= {"sigma_aux": check_number("sigma_aux", sigma_aux, 0), "rho": check_number("rho", rho, -1, 1)}
        p["beta_aux"], designs["beta_aux"], model["auxiliary"] = np.append(1.0, slopes / 2), x, f"w ~ {right}"
    if effects != "none":
        p["omega"], model["unit"] = check_number("omega", omega, 0), "unit"
    if effects == "frontier":
        table["region"], model["frontier"] = np.array(_REGIONS)[unit % 2], "~ 0 + region"
        designs["delta"] = pd.DataFrame(np.eye(2)[unit % 2], columns=[f"region[{name}]" for name in _REGIONS])
        p["delta"] = np.nan_to_num(by_name("delta", delta, _REGIONS))
        if k:  # as in the paper, the frontier has no constant
            p["beta_aux"], designs["beta_aux"], model["auxiliary"] = slopes / 2, x.iloc[:, 1:], f"w ~ 0 + {right}"
    table.insert(0, "period", period + 1)
    table.insert(0, "unit", unit + 1)
    return _finish(table, unit, designs, p, model, ("y", "w"), rng, survey)


def _holloway(unit: np.ndarray, period: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """The paper's variables and equations. Its data are not public, so the values are only plausible ones."""
    n = unit.max() + 1
    households = {
        "crossbred": rng.poisson(0.9, n),
        "local": 1 + rng.poisson(1.5, n),
        "extension": rng.poisson(2.0, n),
        "minutes": np.rint(rng.gamma(4.0, 10.0, n)),
        "education": rng.poisson(rng.gamma(1.0, 2.0, n)),
    }
    f = pd.DataFrame(households).iloc[unit].reset_index(drop=True)
    for herd in ("crossbred", "local"):  # cows come into milk and go dry between visits
        f[herd] = np.maximum(f[herd] + rng.choice([-1, 0, 1], len(f), p=[0.15, 0.7, 0.15]), 0)
    r = pd.DataFrame({"ilukura": 1 - unit % 2, "mirti": unit % 2})
    x = pd.concat([f, r], axis=1)
    beta, beta_aux = np.array([1.8, 0.6, 0.35, -0.04, 0.2, -1.5, -2.5]), np.array([3.0, 1.5, 0.3, 0.02, 0.15])
    p: Values = {"beta": beta, "sigma": 1.6, "threshold": 1.0, "beta_aux": beta_aux, "sigma_aux": 0.8, "rho": 0.5}
    p |= {"delta": np.array([-0.8, -1.4]), "omega": 1.0}
    model = {"outcome": f"sales ~ 0 + {' + '.join(x)}", "auxiliary": f"production ~ 0 + {' + '.join(f)}"}
    model |= {"threshold": "estimate", "unit": "household", "frontier": "~ 0 + ilukura + mirti"}
    table = pd.concat([pd.DataFrame({"household": unit + 1, "visit": period + 1}), x], axis=1)
    return _finish(table, unit, {"beta": x, "beta_aux": f, "delta": r}, p, model, ("sales", "production"), rng)


def _finish(
    table: pd.DataFrame,
    unit: np.ndarray,
    designs: dict[str, pd.DataFrame],
    true: Values,
    model: dict[str, Any],
    names: tuple[str, str],
    rng: np.random.Generator,
    survey: SurveyDesign = PLAIN,
) -> pd.DataFrame:
    """The sampled rows with their outcomes, the true values and the true model."""
    p = Parameters(**{name: np.array([value], dtype=float) for name, value in true.items()})
    truth = {name: float(value) for name, value in true.items() if name not in designs}
    for key, terms in designs.items():
        truth |= {f"{key}[{term}]": value for term, value in zip(terms, getattr(p, key)[0], strict=True)}
    floor = min(truth["threshold"], 0.0)
    matrices = {key: design.to_numpy(float) for key, design in designs.items()}
    limits = check_limits(model["threshold"], model.get("lower"), model.get("upper"))
    ends = limits.by_row(table)
    drawn, effects = draw_outcomes(p, matrices, unit, outcome_law(p, ends, floor), rng, survey)
    kept, columns = survey.sample(drawn["latent"][0] - matrices["beta"] @ p.beta[0], unit, rng)
    table, designs = table[kept].reset_index(drop=True), {key: design[kept] for key, design in designs.items()}
    values, effects = {name: value[0, kept] for name, value in drawn.items()}, effects[0, kept]
    table.insert(2, names[0], values["outcome"])
    if "auxiliary" in values:
        table.insert(3, names[1], values["auxiliary"])
    table["latent"] = values["latent"]
    if p.omega is not None:
        table["unit_effect"] = effects
    law, weights = outcome_law(p, ends[kept], floor), columns.get("weight", np.ones(len(table)))
    truth |= _true_effects(p, designs, values, effects, law, weights)
    table, model = table.assign(**columns), model | (survey.options or dict[str, Any](robust=False))
    table.attrs = {"truth": {name: float(value) for name, value in truth.items()}, "model": model}
    return table


def _true_effects(
    p: Parameters,
    designs: dict[str, pd.DataFrame],
    values: dict[str, np.ndarray],
    effects: np.ndarray,
    law: Censored,
    weights: np.ndarray,
) -> dict[str, float]:
    """Given this sample's covariates and weights; the distances also given who is censored and what each row holds."""
    mean, sd = designs["beta"].to_numpy(float) @ p.beta[0], p.latent_sd[0]
    margin, jump = mean - np.ravel(law.lower), np.ravel(law.jump)[0]
    low, high = (weighted_mean(ERRORS.pdf(gap / sd), weights) / sd for gap in (margin, law.upper - mean))
    slopes = {"marginal": weighted_mean(law.expected(mean, sd, ERRORS)[1][0], weights) + jump * low}
    slopes |= {"participation": low - high} | ({"at_upper": high} if np.isfinite(law.upper).any() else {})
    shift, spread = effects, p.sigma
    if p.rho is not None:
        error = values["auxiliary"] - designs["beta_aux"].to_numpy(float) @ p.beta_aux[0] - effects
        shift, spread = p.rho * p.sigma / p.sigma_aux * error, p.sigma * np.sqrt(1 - p.rho**2)
    censored = ~values["participation"] & ~values["at_upper"]
    index = (-(margin + shift) / spread)[censored]
    shortfalls = spread * (index + inverse_mills_ratio(index))
    truth: dict[str, float] = {}
    for term, beta in zip(designs["beta"], p.beta[0], strict=True):
        if term != "Intercept":
            truth |= {f"{kind}[{term}]": beta * slope for kind, slope in slopes.items()}
            if len(index) and designs["beta"][term].nunique() > 2:
                truth[f"distance[{term}]"] = weighted_mean(shortfalls, weights[censored]) / beta
    return truth
