"""The strength of the instruments, and the other facts about a choice that a paper's table reports."""

import re

import numpy as np
from scipy.special import fdtrc

from jaxroy.data.survey import Survey
from jaxroy.models.spec import Draws
from jaxroy.numerics.arrays import Array
from jaxroy.runtime.row_blocks import joined, times

NO_SELECTION = "No selection, p"
NO_SELECTION_LEGEND = (
    "No selection means that the outcomes' errors are unrelated to the choice; p is the posterior probability "
    "outside the credible ellipse through that point."
)
FALSIFICATION = "Falsification F (p)"
FALSIFICATION_LEGEND = (
    "The falsification test is of the instruments in a regression of the untreated rows' outcome. Selection alone can "
    "make it reject, so it does not show that an instrument is invalid"
)


def falsification(
    z: np.ndarray, covariates: np.ndarray, y: np.ndarray, rows: np.ndarray, survey: Survey
) -> dict[str, str]:
    """Di Falco, Veronesi and Yesuf's (2011), on these `rows`, for `Results.facts`."""
    survey, z, covariates = survey.take(rows), z[rows], covariates[rows]
    if (
        not np.ptp(y[rows])
        or (f := first_stage_f(z, covariates, y[rows] / y[rows].std(), survey)) is None
        or np.isnan(f)
    ):
        return {}
    whole, own = (_orthonormal(columns).shape[1] for columns in (np.hstack([covariates, z]), covariates))
    df = len(z) - whole if survey.clusters is None or not survey.robust else survey.clusters.max()
    return {FALSIFICATION: f"{f:,.2f} ({fdtrc(whole - own, df, f):.3f})"} if df > 0 else {}


def first_stage_f(z: Array, covariates: Array, treated: Array, survey: Survey | None = None) -> float | None:
    """The F statistic of the columns of `z` that `covariates` lacks, in a linear regression of the treatment on both.

    None if there is no such column, and NaN with too few clusters to test them. Under a robust survey it is Wald's,
    with the sandwich of Stata's `vce(robust)` or `vce(cluster)`. Both sets of columns must be well scaled.
    """
    root = np.sqrt(survey.weights if survey else np.ones(len(z)))[:, None]
    included = _orthonormal(root * np.asarray(covariates))
    rest = root * joined(np.asarray(treated), np.asarray(z))
    rest -= times(included, included.T @ rest)
    excluded = _orthonormal(rest[:, 1:])
    rows, count = excluded.shape
    if not count:
        return None
    slopes, df = excluded.T @ rest[:, 0], max(1, rows - included.shape[1] - count)
    residuals = rest[:, 0] - excluded @ slopes
    if not (survey and survey.robust):
        return float(slopes @ slopes / count / max(residuals @ residuals / df, 1e-300))
    scores = excluded * residuals[:, None]
    if survey.clusters is not None:
        scores = np.column_stack([np.bincount(survey.clusters, column) for column in scores.T])
    if len(scores) <= count:
        return np.nan
    variance = scores.T @ scores * len(scores) / (len(scores) - 1) * (rows - 1) / df
    return float(slopes @ np.linalg.solve(variance + 1e-20 * np.eye(count), slopes) / count)


def choice_facts(
    z: Array, covariates: Array, treated: Array, survey: Survey, things: str = "observations"
) -> dict[str, str]:
    """For `Results.facts`. `things` names what chooses, and `survey` is theirs."""
    f, chosen = first_stage_f(z, covariates, treated, survey), int(np.sum(treated))
    return {
        "First-stage F": "no instrument" if f is None else "n/a" if np.isnan(f) else f"{f:,.1f}",
        f"Untreated {things}": f"{len(treated) - chosen:,}",
        f"Treated {things}": f"{chosen:,}",
    }


def no_selection(draws: Draws) -> dict[str, str]:
    """The share of the draws of the selection parameters that lie further from their mean than zero does.

    It is the contour probability of Box and Tiao (1973), on ellipses. In a normal posterior it is Wald's p-value.
    """
    found = [value for name, value in draws.items() if re.fullmatch(r"(rho(_level)?|omega)[01]?", name)]
    if not found or len(found[0]) < 100:
        return {}
    values = np.column_stack(found)
    points = np.vstack([0 * values[0], values]) - values.mean(axis=0)
    distances = np.sum(points @ np.linalg.pinv(np.atleast_2d(np.cov(values.T))) * points, axis=1)
    share, places = np.mean(distances[1:] >= distances[0]), 3 if len(values) >= 1000 else 2
    return {NO_SELECTION: f"{share:.{places}f}" if share >= 10**-places else f"< {10**-places}"}


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of their span, less the directions that are rounding error beside columns of unit variance."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-10 * len(columns)
    return times(columns, vectors[:, kept] / np.sqrt(values[kept]))
