"""The Poisson family's refusals, and the rows that show no ratio."""

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError, name_rows
from jaxroy.models.findings import Finding
from jaxroy.models.twfe.design.panel import Dropped, Panel, named
from jaxroy.models.twfe.estimators.regression import Regression, Solution, dispersion, solve
from jaxroy.moments.fixed_effects import FixedEffects

ZEROS = "Zeros"
_MOST_BIAS = 0.05  # of the log of a prediction, from the noise in its unit's trend
_FAR_BETTER = 10.0  # in deviance, over the dispersion


def check_counts(y: np.ndarray, name: str, panel: Panel, index: pd.Index) -> Dropped | None:
    if (y < 0).any():
        raise InputError(
            f'family="poisson" needs an outcome that is never negative, and {name} goes down to {y.min():g}. '
            "Give the count or the amount itself, and not its log."
        )
    if not y[treated := panel.adoption.treated].any():
        return separated(treated, treated, name, index)
    if not (silent := np.bincount(panel.units.codes, y) == 0).any():
        return None
    result = f"Dropped the units whose {name} is always zero"
    private = f"They are {named(panel.units, silent)}."
    finding = Finding(ZEROS, "handled", result, warning=f"{result}: they show no ratio.", private=private)
    return Dropped(silent[panel.units.codes], "always zero", finding)


def separated(rows: np.ndarray, treated: np.ndarray, name: str, index: pd.Index) -> Dropped:
    if (lost := int((rows & treated).sum())) == treated.sum():
        raise InputError(
            f"{name} is zero in every treated row, or wherever they are compared, so the log ratio is infinite. Use "
            'family="linear" for the difference.'
        )
    result, private = f"Dropped {rows.sum():,} separated rows", f"See {name_rows(index[rows])}."
    message = f"{result}: {name} is zero throughout a period, a cell or a level, whose effect has no finite estimate."
    if not lost:
        return Dropped(rows, "separated", Finding(ZEROS, "handled", result, warning=message, private=private))
    message += f' {lost:,} of them are treated, and leaving out a cell of zeros raises att. effect="imputed" keeps it.'
    result, advice = "Treated cells of zeros are left out", 'Refit with effect="imputed"'
    return Dropped(rows, "separated", Finding(ZEROS, "warning", result, advice, message, private=private))


def refuse_exposure(offset: np.ndarray, name: str) -> None:
    """Logs are neither huge nor all whole numbers."""
    whole = (offset % 1 == 0).all() and offset.min() > 0 and np.ptp(offset) > 0
    if whole or np.ptp(offset) > 50 or np.abs(offset).max() > 100:
        raise InputError(_not_a_log(offset, name))


def check_offset(regression: Regression, found: Solution, name: str) -> list[Finding]:
    """An offset that could be an exposure is taken for one if its log fits far better."""
    offset, weights = regression.offset, regression.weights
    if "log" in name or offset.min() <= 0 or offset.max() < 2 * offset.min():
        return []
    logged = solve(
        regression._replace(offset=np.log(offset)), FixedEffects(regression.design, weights, found.solver.kept)
    )
    rows = weights * regression.y > 0
    gain = 2 * (weights * regression.y)[rows] @ np.log(logged.mean[rows] / found.mean[rows])
    if gain < _FAR_BETTER * dispersion(regression, logged):
        return [Finding("Offset", "passed", f"{name} fits about as well as its log, or better")]
    result, advice = f"{name} looks like an exposure, and not its log", f'Refit with offset="log({name})"'
    return [
        Finding("Offset", "warning", result, advice, f"{result}, which fits far better. {_not_a_log(offset, name)}")
    ]


def refuse_noisy_trends(regression: Regression, found: Solution, panel: Panel) -> None:
    """Imputation extrapolates each unit's trend in logs. Noise of variance v raises the prediction by exp(v / 2)."""
    unit, time, treated = panel.units.codes, panel.steps[panel.periods.codes], panel.adoption.treated
    information = regression.weights * found.mean
    total = np.bincount(unit, information)
    time = time - (np.bincount(unit, information * time) / total)[unit]
    spread = np.maximum(np.bincount(unit, information * time**2), 1e-300)
    weights = np.bincount(unit, regression.weights) / np.bincount(unit, regression.weights > 0)
    variances = dispersion(regression, found) * (weights / spread)[unit] * time**2
    shares = (total / weights)[unit] * treated  # of the treated rows' total, roughly
    if (bias := shares @ variances / shares.sum() / 2) > _MOST_BIAS:
        raise InputError(
            "The counts before adoption are too few to give each unit a trend: extrapolating their noise would lower "
            f"the log ratio by {min(bias, 9):.2f} or more. Leave trends out, let groups of units share one, as with "
            'absorb="region:time", or use family="linear".'
        )


def _not_a_log(offset: np.ndarray, name: str) -> str:
    return (
        f"The offset {name} runs from {offset.min():.2g} to {offset.max():.2g}, and is added to the log of the mean. "
        f'For an exposure such as a population, write offset="log({name})".'
    )
