"""Simulated data from the hurdle model."""

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, ndtr

from jaxroy.data.options import check_choice, check_count, check_number
from jaxroy.models.hurdle.amounts import AMOUNTS
from jaxroy.models.parts.survey_design import survey_design
from jaxroy.models.parts.weights import weighted_mean
from jaxroy.numerics.truncated_normal import inverse_mills_ratio


def simulate(
    *,
    seed: int = 0,
    n: int = 1000,
    covariates: int = 2,
    intercept: float = 0.25,
    errors: str = "lognormal",
    sigma: float = 0.75,
    informative: float = 1.0,
    clusters: int | None = None,
    shared: float = 0.2,
) -> pd.DataFrame:
    """A table with the outcome y and covariates x1, x2, .... x1 makes taking part rarer, and the amount larger.

    Args:
        intercept: The probit's, which sets the share that takes part.
        errors: The amount's law: "lognormal", "cragg", or "gamma", for which the true model is the plain call.
        sigma: Its scale; for "gamma", its SD over its mean.
        informative: How many times likelier the row with the highest error is to be sampled than that with the lowest.
            Any value but 1 adds the column `weight`, with which the true effects are averaged.
        clusters: Puts the rows in this many clusters of unequal size, each with one value of x1.
        shared: The share of each shock's variance that is common to a cluster.
    """
    rng, k = np.random.default_rng(seed), check_count("covariates", covariates, 0, 2000)
    named = check_choice("errors", errors, ("gamma", "cragg", "lognormal")) != "gamma"
    law, scale = AMOUNTS[errors if named else "auto"], np.asarray(check_number("sigma", sigma, 0))
    survey, terms = (
        survey_design(check_count("n", n, 2), informative, clusters, shared),
        [f"x{j + 1}" for j in range(k)],
    )
    x = np.column_stack([np.ones(survey.pool), rng.standard_normal((survey.pool, k))])
    x[:, 1:2] = survey.by_cluster(x[:, 1:2])
    shrink = np.sqrt(max(k / 2, 1))
    gamma = np.append(check_number("intercept", intercept), np.resize([-0.4, 0.6], k) / shrink)
    beta = np.append(1.0, np.resize([0.4, 0.2], k) / shrink)
    shock, score = survey.share(rng.standard_normal((2, survey.pool)), rng)
    if law.at_score:
        amount = law.at_score(x @ beta, scale, score)
    else:
        amount = np.exp(x @ beta) * gammaincinv(scale**-2, ndtr(score)) * scale**2
    kept, columns = survey.sample(shock + score, np.arange(survey.pool), rng)
    x, y = x[kept], np.where(x @ gamma + shock > 0, amount, 0.0)[kept]
    table = pd.DataFrame({"y": y, **dict(zip(terms, x.T[1:], strict=True)), **columns})

    weights, index, (mean, rise) = columns.get("weight", np.ones(len(y))), x @ gamma, law.mean(x @ beta, scale)
    density, shortfall = np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi), inverse_mills_ratio(-index) - index
    truth = {"sigma": scale} if named else {}
    for term, whether, how_much in zip(["Intercept", *terms], gamma, beta, strict=True):
        truth |= {f"gamma[{term}]": whether, f"beta[{term}]": how_much}
    for term, whether, how_much in zip(terms, gamma[1:], beta[1:], strict=True):
        by_row = {
            "marginal": (density * whether * mean + ndtr(index) * rise * how_much, weights),
            "participation": (density * whether, weights),
            "amount": (rise * how_much, weights * (y > 0)),
            "distance": (shortfall / whether, weights * (y == 0)),
        }
        truth |= {f"{kind}[{term}]": weighted_mean(*rows) for kind, rows in by_row.items() if rows[1].any()}
    model = {"outcome": f"y ~ {' + '.join(terms) or 1}", **({"errors": errors} if named else {}), **survey.options}
    table.attrs = {"truth": {name: float(value) for name, value in truth.items()}, "model": model}
    return table
