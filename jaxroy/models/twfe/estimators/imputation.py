"""Imputation (Borusyak, Jaravel and Spiess, 2024): each cell's treated rows against what the untreated rows predict.

For a Poisson outcome that is the log of their total over its prediction (Wooldridge, 2023). The leads are the
coefficients that their cells would have, all together, among the untreated rows, after one Newton step. So each is
measured against the units that do not adopt, and a drift that the adopters share is seen in full.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxroy.models.twfe.design.panel import Panel
from jaxroy.models.twfe.estimators.regression import Linear, Regression, Solution, loadings_of
from jaxroy.numerics.indicators import indicators, membership, scale_rows

TRACE = 1e-9  # of the mean outcome: stands for the untreated counts of a unit with none, so it is predicted none
_NONE = 1e3 * TRACE  # a mean below this is of such traces alone
_SPANNED = 1e-8  # a direction is in the design if less than this share of its sum of squares is left
_SLIGHT = 1e-6


class Imputed(NamedTuple):
    """By cell, leads and lags alike."""

    null: np.ndarray  # the directions in which the cells are not identified
    anchoring: np.ndarray  # lags by leads: what a lead adds to a lag once the regression has the leads in it
    observed: np.ndarray  # the weighted total of the outcome, and of its prediction
    expected: np.ndarray


def discounts(panel: Panel, never: bool) -> np.ndarray:
    """By row. Where the `never` treated alone are controls, an adopter's earlier rows have next to no weight.

    They then fix its own effect, and nothing that it shares with others.
    """
    return np.where(never & ~panel.never & ~panel.adoption.treated, _SLIGHT, 1.0)


def impute(
    regression: Regression,
    found: Solution,
    weights: np.ndarray,
    cells: np.ndarray,
    lead: np.ndarray,
    slopes: np.ndarray,
) -> tuple[Linear, Imputed]:
    """The cells' effects, and then the coefficients at the places `slopes`.

    The regression is of the untreated rows, and `weights` are of all. `cells` has each row's position in `lead`, which
    says whether that cell comes before adoption; or its length, for a row in none.
    """
    fitted, count, y = regression.weights > 0, len(lead), regression.y
    given = weights * (fitted | (cells < count))
    discounted = np.where(fitted, regression.weights / weights, 1.0)
    weights = given * discounted
    total, observed, expected = (np.bincount(cells, weights * values, count + 1)[:-1] for values in (1, y, found.mean))
    if regression.poisson:
        least = _NONE * y.mean() * total
        known = (expected > least) & (lead | (observed > least))
        ratios = np.where(expected > least, observed / np.maximum(expected, 1e-300), 1.0)
        lags, centres = np.log(np.where(known, ratios, 1.0)), found.mean * np.append(ratios, 1.0)[cells]
        observed, expected = observed * known, expected * (expected > least)
    else:
        known, lags = total > 0, (observed - expected) / np.maximum(total, 1e-300)
        centres = found.mean + np.append(lags, 0.0)[cells]
    centres = np.where(fitted, found.mean, centres)
    scale = centres if regression.poisson else 1.0
    information, gaps = weights * scale, y - centres

    members, sizes = indicators(cells, count), np.bincount(cells, information, count + 1)[:-1]
    products = (membership(cells, count + 1, information) @ regression.design)[:count]
    follow = found.solver @ products.T  # how the fit would follow a shift of each cell
    crossed, inverse = products @ follow, np.diag(known / np.where(known, sizes, 1.0))
    leads, unknown = np.flatnonzero(lead & known), np.eye(count)[:, ~known]
    inverse[np.ix_(leads, leads)], null = _invert(np.diag(sizes[leads]) - crossed[np.ix_(leads, leads)], sizes[leads])
    steps = lead * (inverse @ (members.T @ (weights * gaps)))

    # The untreated rows' residuals are those of the fit with the leads, so that a drift does not pass for noise.
    residuals = gaps - fitted * scale * (members @ steps - regression.design @ (follow @ steps))
    columns = sparse.hstack(
        [scale_rows(regression.design, fitted * discounted), scale_rows(members, discounted)], "csr"
    )
    columns.eliminate_zeros()
    linear = Linear(
        estimates=np.append(np.where(lead, steps, lags), found.coefficients[slopes]),
        columns=columns,
        loadings=np.block([[follow @ -inverse, loadings_of(found, slopes)], [inverse, np.zeros((count, len(slopes)))]]),
        weights=given,
        information=given * scale,
        residuals=residuals,
        gaps=gaps,
    )
    anchoring = (inverse @ crossed)[np.ix_(~lead, lead)]
    return linear, Imputed(np.hstack([unknown, np.eye(count)[:, leads] @ null]), anchoring, observed, expected)


def _invert(gram: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A generalised inverse, and an orthonormal basis of the null space."""
    roots = np.sqrt(sizes)[:, None]
    values, axes = np.linalg.eigh(gram / (roots * roots.T))
    seen, axes = values > _SPANNED, axes / roots
    return (axes[:, seen] / values[seen]) @ axes[:, seen].T, np.linalg.qr(axes[:, ~seen])[0]
