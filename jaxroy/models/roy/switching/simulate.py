"""Simulated data, under any outcome law."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxroy.data.options import check_choice, check_number
from jaxroy.models.parts.design_based.control_functions import Form, suffixes
from jaxroy.models.parts.errors import known_law
from jaxroy.models.parts.outcomes import OUTCOMES, discrete_nu
from jaxroy.models.parts.priors import by_name
from jaxroy.models.parts.survey_design import SurveyDesign
from jaxroy.models.roy.likelihood import mean_outcomes as means
from jaxroy.models.roy.likelihood.mean_outcomes import Draw, Units
from jaxroy.models.roy.likelihood.replicates import draw_errors, draw_outcomes
from jaxroy.models.roy.switching.parameters import Parameters
from jaxroy.runtime.precision import float64


@float64()
def simulate(
    rng: np.random.Generator,
    form: Form,
    family: str,
    survey: SurveyDesign,
    choices: tuple[pd.DataFrame, np.ndarray, np.ndarray],
    shift: float,
    sigma: float | Sequence[float],
    rho: float | Sequence[float],
    nu: float,
) -> pd.DataFrame:
    """A table with y, d, the covariates, z, y0 and y1. `choices` is from `simulated_choices`.

    `shift` is the gap between the arms' latent intercepts. The table's
    true values are the parameters, and the mean outcomes: y0 and y1, and y0[d=0], ..., y1[d=1].
    """
    outcome, ends = OUTCOMES[check_choice("family", family, OUTCOMES)], suffixes(form)
    law = known_law(nu if outcome.continuous else discrete_nu(family, nu))
    table, slopes, gamma = choices
    terms, z = ["Intercept", *table.columns], np.column_stack([np.ones(len(table)), table])
    x0 = x1 = z[:, :-1]
    base = (1.0 if outcome.continuous else 0.0) - (0.0 if outcome.scaled else shift / 2)
    beta = [np.append(base, 0.5 * slopes), np.append(base + shift, 0.8 * slopes)][: len(ends)]
    if form == "common":
        beta, (x0, x1) = [np.append(beta[0], shift)], (np.column_stack([x0, np.full(len(z), arm)]) for arm in (0, 1))
    scales = by_name("sigma", sigma, [f"sigma{end}" for end in ends], 0) ** outcome.scaled
    correlations = by_name("rho", rho, [f"rho{end}" for end in ends], -1)
    check_number("rho", correlations.max(), -1, 1)
    p = Parameters(tuple(own[None] for own in beta), gamma[None], scales[None], correlations[None], None)
    draw = Draw(p, type(law)(None if law.nu is None else law.nu[None]), outcome)  # type: ignore[call-arg]

    units, (u, e) = Units(x0, x1, z, z[:, 0]), draw_errors(draw, len(z), rng, survey)
    y0, y1, treated = (value[0] for value in draw_outcomes(draw, units, (u, e), rng))
    kept, columns = survey.sample(np.where(treated, e[-1, 0], e[0, 0]), np.arange(len(z)), rng)
    table = pd.DataFrame({"y": np.where(treated, y1, y0), "d": treated.astype(int), **table, "y0": y0, "y1": y1})
    table = table[kept].reset_index(drop=True).assign(**columns)

    truth = {f"gamma[{term}]": value for term, value in zip(terms, gamma, strict=True)} | {"nu": law.nu or np.inf}
    for end, own, scale, correlation in zip(ends, beta, scales, correlations, strict=True):
        truth |= {f"beta{end}[{term}]": value for term, value in zip([*terms[:-1], "d"], own, strict=False)}
        truth |= {f"rho{end}": correlation} | ({f"sigma{end}": scale} if outcome.scaled else {})
    truth |= _mean_outcomes(draw, units._replace(side=2.0 * treated - 1).take(kept), columns.get("weight", z[kept, 0]))
    model = {"outcome": f"y ~ {' + '.join(terms[1:-1]) or 1}", "selection": f"d ~ {' + '.join(terms[1:])}"}
    table.attrs = {
        "truth": {name: float(value) for name, value in truth.items()},
        "model": model | {"nu": float(truth["nu"]), "family": family} | survey.options,
    }
    return table


def _mean_outcomes(draw: Draw, units: Units, weights: np.ndarray) -> dict[str, float]:
    found = dict(zip(("y0", "y1"), means.average(means.overall, draw, units, weights)[:, 0], strict=True))
    for arm in (0, 1):
        if (own := units.side == 2 * arm - 1).any():
            y0, y1 = means.average(means.chosen, draw, units.take(own), weights[own])[:, 0]
            found |= {f"y0[d={arm}]": y0, f"y1[d={arm}]": y1}
    return found
