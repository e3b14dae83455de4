"""The static, dynamic and saturated designs: the effects are coefficients of one regression on every row."""

import numpy as np

from jaxroy.models.twfe.estimators.columns import Columns
from jaxroy.models.twfe.estimators.regression import Linear, Regression, Solution, loadings_of
from jaxroy.models.twfe.results.cells import regression_views
from jaxroy.models.twfe.results.info import Estimator
from jaxroy.models.twfe.results.wording import DESIGNS

_NOTES = {
    "static": "one effect for all treated rows: if effects vary, least squares weighs them unequally",
    "dynamic": "averages the event times' effects over the treated rows",
    "saturated": "",
}


def estimator(effect: str) -> Estimator:
    title = "Two-way fixed effects" if effect == "static" else "Event study"
    assumes = f"{DESIGNS[effect]}. Nothing is assumed of its errors' law"
    return Estimator(title, f"{effect} regression", assumes, _NOTES[effect], regression_views)


def estimate(
    regression: Regression, found: Solution, columns: Columns, slots: np.ndarray, lead: np.ndarray, slopes: np.ndarray
) -> tuple[Linear, np.ndarray]:
    """The effects and then the `slopes`, by their places among the columns; and the effects' null directions."""
    effects = columns.first_effect + np.arange(columns.effects)
    free = np.flatnonzero(~found.solver.kept[effects])
    null = np.eye(len(effects))[:, free]
    if len(free):
        null = np.linalg.qr(null - found.solver.slopes(regression.design[:, effects[free]])[effects])[0]
    wanted, residuals = np.append(effects, slopes), regression.y - found.mean
    leads = np.append(found.coefficients[effects] * lead, 0.0)[slots]
    scale = found.mean if regression.poisson else 1.0
    linear = Linear(
        estimates=found.coefficients[wanted],
        columns=regression.design,
        loadings=loadings_of(found, wanted),
        weights=regression.weights,
        information=regression.weights * scale,
        residuals=residuals,
        gaps=residuals + scale * leads,
    )
    return linear, null
