"""The check of a model of the effects against imputation by least squares, which assumes nothing of them."""

from typing import NamedTuple

import numpy as np

from jaxroy.models.findings import Finding
from jaxroy.models.twfe.design.checks import IMPUTE, check_neighbours
from jaxroy.models.twfe.design.levels import read_terms
from jaxroy.models.twfe.design.panel import Panel
from jaxroy.models.twfe.estimators.columns import lay_out_columns
from jaxroy.models.twfe.estimators.imputation import impute
from jaxroy.models.twfe.estimators.regression import Regression, solve
from jaxroy.models.twfe.estimators.shocks import variogram
from jaxroy.models.twfe.hierarchical.parameters import HierarchicalModel
from jaxroy.models.twfe.results.info import Places
from jaxroy.moments.fixed_effects import FixedEffects

AGAINST_IMPUTATION = "Imputation"
_APART = 2.5  # standard errors of the gap
# Were the model efficient, the gap's variance would be the difference of the two variances (Hausman, 1978). It has this
# share of imputation's besides: little in the static design, and more where leads are estimated too.
_UNSHARED = 0.15, 0.5
_USUAL_SQUARE = 1.1  # of a unit's standardised effect, if all are equal, since its noise is only estimated
_VARYING, _LEAST_UNITS = 1.5, 10  # standard errors, among at least so many treated units


class Imputation(NamedTuple):
    att: float
    sd: float
    residuals: np.ndarray  # of the untreated rows, by periods and units
    variation: float  # of the units' effects, in standard errors


def imputation_of(model: HierarchicalModel) -> Imputation | None:
    """With the model's regressors, if any treated row can be imputed. Its SD comes from the untreated rows alone."""
    info, panel, weights = model.info, model.info.panel, model.survey.weights
    terms, treated = info.terms or read_terms((), model.table, panel, model.options["time"]), panel.adoption.treated
    columns = lay_out_columns(info.design, panel, terms, model.options["trends"], 0, by_period=False)
    design = columns.matrix(Places.of(panel, info.design.matrix, terms), treated)
    regression = Regression(design, info.y, np.zeros(len(treated)), weights * ~treated, poisson=False)
    solver = FixedEffects(design, regression.weights)
    known, df = treated & solver.spans(columns.first_effect), np.sum(~treated) - solver.kept.sum()
    if not known.any() or df < 2:
        return None
    found = solve(regression, solver)
    linear = impute(regression, found, weights, 1 - known, np.zeros(1, dtype=bool), np.arange(0))[0]
    errors, contrast = info.y - found.mean, panel.on_grid(linear.weights * (linear.columns @ linear.loadings[:, 0]))
    inflation = (np.sum(~treated) - solver.kept[: columns.own].sum()) / df
    sd = float(np.sqrt(max(inflation * (_covariance(errors, panel) @ contrast * contrast).sum(), 0.0)))
    return Imputation(
        float(linear.estimates[0]), sd, panel.on_grid(errors * ~treated), _variation(errors, known, panel)
    )


def _covariance(errors: np.ndarray, panel: Panel) -> np.ndarray:
    """Of a unit's errors, for contrasts that sum to zero, from its untreated rows."""
    calm = ~panel.adoption.treated
    return -variogram(panel.units.codes[calm], panel.periods.codes[calm], errors[calm], panel.steps) / 2


def _variation(errors: np.ndarray, imputed: np.ndarray, panel: Panel) -> float:
    """How far the units' own effects vary beyond their noise, in standard errors.

    A unit's noise is judged by its changes while its treatment stays put, and shrunk towards the median unit's.
    """
    untreated = ~panel.adoption.treated
    after, before, errors = (panel.on_grid(rows) for rows in (imputed, untreated, errors))
    steady, own = after[1:] * after[:-1] + before[1:] * before[:-1], after.any(axis=0) & before.any(axis=0)
    sums, counts = (np.diff(errors, axis=0) ** 2 * steady).sum(axis=0), steady.sum(axis=0)
    if own.sum() < _LEAST_UNITS or not counts.any() or not (usual := np.median(sums[counts > 0] / counts[counts > 0])):
        return 0.0
    scales = np.sqrt((sums + 2 * usual) / (counts + 2))
    covariance = _covariance((errors / scales)[panel.periods.codes, panel.units.codes], panel)
    contrast = after[:, own] / after[:, own].sum(axis=0) - before[:, own] / before[:, own].sum(axis=0)
    effects, noise = (contrast * errors[:, own]).sum(axis=0), (covariance @ contrast * contrast).sum(axis=0)
    squares = np.minimum((effects - np.median(effects)) ** 2 / np.maximum(noise * scales[own] ** 2, 1e-300), 9.0)
    return float((squares.mean() - _USUAL_SQUARE) * np.sqrt(len(squares) / 3))


def cross_check(model: HierarchicalModel, att: np.ndarray, widening: float) -> list[Finding]:
    """`att` is as sampled, and `widening` the factor by which the sandwich then widens it."""
    if not len(model.data.basis):  # the demeaned recipe has its own finding
        return []
    if (found := imputation_of(model)) is None:
        message = "The fit could not be checked against imputation: the untreated rows predict no treated row."
        return [Finding(AGAINST_IMPUTATION, "unchecked", "No treated row can be imputed", warning=message)]
    shared = check_neighbours(found.residuals, model.options["unit"]) if model.survey.clusters is None else []
    gap_sd = widening * np.sqrt(abs(found.sd**2 - att.var()) + _UNSHARED[bool(model.data.effects)] * found.sd**2)
    gap = abs(att.mean() - found.att)  # once the effects are known to vary, it need only be large enough to matter
    figures = {"estimate": found.att, "sd": found.sd * widening}
    beside = f"least squares on the untreated rows gives {found.att:.3g} (SD {found.sd * widening:.2g})"
    if gap <= _APART * gap_sd and (found.variation <= _VARYING or gap <= widening * att.std()):
        return [
            Finding(AGAINST_IMPUTATION, "passed", f"The effect is like imputation's: {beside}", figures=figures),
            *shared,
        ]
    message = (
        f"The fit disagrees with imputation: att is {att.mean():.3g}, and {beside}. The effects probably vary, so that "
        f"att is a typical effect and not their mean; or the trends were not parallel. {IMPUTE}: it gives the mean "
        "effect however the effects vary."
    )
    return [
        Finding(AGAINST_IMPUTATION, "warning", "The effect disagrees with imputation", IMPUTE, message, figures),
        *shared,
    ]
