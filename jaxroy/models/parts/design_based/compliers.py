"""The outcomes of those whom an instrument moves (Imbens and Angrist, 1994; Abadie, 2002), as ratios of its contrasts.

A treatment that is as good as random is its own instrument, and moves everyone.
"""

from typing import NamedTuple

import numpy as np

from jaxroy.models.parts.design_based.doubly_robust import Slope, TwoGroups
from jaxroy.moments.influence import Influence, linear_draws

POPULATIONS = {"atu": 0, "att": 1}  # the compliers in each group of a one-sided design; "late" is of all


class Compliers(NamedTuple):
    """The contrasts of the outcome, the progress, the untreated's outcome and the treatment."""

    influence: Influence
    shares: np.ndarray
    loadings: np.ndarray  # by row, of any outcome's contrast

    def draw(self, count: int, rng: np.random.Generator, estimands: tuple[str, ...]) -> np.ndarray:
        """E[y_0] and E[y_1]: draws by estimands by 2. A draw is a ratio: a weak instrument shows as long tails."""
        contrasts = linear_draws(self.influence, count, rng).reshape(count, len(self.shares), -1)
        chosen = [
            contrasts[:, POPULATIONS[name]] if name in POPULATIONS else self.shares @ contrasts for name in estimands
        ]
        outcome, progress, untreated, treatment = np.moveaxis(np.stack(chosen, axis=1), -1, 0)
        return np.stack([-untreated / treatment, outcome / progress - untreated / treatment], axis=-1)


def compliers(design: TwoGroups | Slope, y: np.ndarray, progress: np.ndarray, weights: np.ndarray) -> Compliers:
    """`progress` is each row's expected share of y_1. `weights` are zero outside the rows wanted."""
    influence, shares, loadings = design.contrasts(
        np.column_stack([y, progress, y * (progress == 0), progress > 0]), weights
    )
    without_rows = np.zeros((0, len(influence.estimate)))
    return Compliers(Influence(influence.estimate, without_rows, influence.df, influence.covariance), shares, loadings)


def complier_quantiles(
    design: TwoGroups | Slope,
    y: np.ndarray,
    treated: np.ndarray,
    weights: np.ndarray,
    loadings: np.ndarray,
    levels: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Of y_0 and y_1: 2 by draws by levels.

    A draw inverts the estimated distribution at the level less that distribution's error there (Woodruff, 1952), so
    it needs no density, and ties do no harm. The estimate is made monotone by sorting (Chernozhukov et al., 2010).
    """
    laws, outcomes = [], []
    for arm in (~treated, treated):
        values, places = np.unique(y[arm & (weights > 0)], return_inverse=True)
        masses = np.bincount(places, loadings[arm & (weights > 0)])
        cdf = np.sort(masses.cumsum() / masses.sum())
        at = np.minimum(np.searchsorted(cdf, levels), len(values) - 1)
        laws.append((values, cdf))
        outcomes.append(arm[:, None] * ((y[:, None] <= values[at]) - cdf[at]) / masses.sum())
    influence, shares, _ = design.contrasts(np.hstack(outcomes), weights)
    errors = shares @ (linear_draws(influence, count, rng) - influence.estimate).reshape(count, len(shares), -1)
    return np.array(
        [
            values[np.minimum(np.searchsorted(cdf, np.clip(levels - own, 1e-9, 1 - 1e-9)), len(values) - 1)]
            for (values, cdf), own in zip(laws, np.split(errors, 2, axis=1), strict=True)
        ]
    )
