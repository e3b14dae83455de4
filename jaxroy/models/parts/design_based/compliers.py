"""The outcomes of those whom an instrument moves (Imbens and Angrist, 1994; Abadie, 2002), as ratios of its contrasts.

A treatment that is as good as random is its own instrument, and moves everyone.
"""

from typing import NamedTuple

import numpy as np

from jaxroy.models.parts.design_based.doubly_robust import Slope, TwoGroups
from jaxroy.moments.influence import Influence, linear_draws
from jaxroy.runtime.row_blocks import joined, stack_of_blocks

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
    outcomes = joined(y, progress, y * (progress == 0), progress > 0)
    influence, shares, loadings = design.contrasts(outcomes, weights)
    return Compliers(influence.without_rows(), shares, loadings)


class Distributions:
    """Of the compliers' y_0 and y_1, from the `loadings` of their contrast.

    Each estimate is made monotone by sorting (Chernozhukov et al., 2010).
    """

    def __init__(
        self, design: TwoGroups | Slope, y: np.ndarray, treated: np.ndarray, weights: np.ndarray, loadings: np.ndarray
    ) -> None:
        self.design, self.y, self.arms, self.weights = design, y, (~treated, treated), weights
        self.laws: list[tuple[np.ndarray, np.ndarray, float]] = []  # the values, the cdf, and the whole mass
        self._errors: dict[bytes, tuple[Influence, np.ndarray]] = {}  # by levels: they take passes over the rows
        for arm in self.arms:
            values, places = np.unique(y[arm & (weights > 0)], return_inverse=True)
            masses = np.bincount(places, loadings[arm & (weights > 0)])
            self.laws.append((values, np.sort(masses.cumsum() / masses.sum(), stable=True), masses.sum()))

    def quantiles(self, levels: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """2 by draws by levels.

        A draw inverts the estimated distribution at the level less that distribution's error there (Woodruff, 1952),
        so it needs no density, and ties do no harm.
        """
        influence, shares = self._errors_at(levels)
        errors = shares @ (linear_draws(influence, count, rng) - influence.estimate).reshape(count, len(shares), -1)
        return np.array(
            [
                values[_place(cdf, np.clip(levels - own, 1e-9, 1 - 1e-9))]
                for (values, cdf, _), own in zip(self.laws, np.split(errors, 2, axis=1), strict=True)
            ]
        )

    def _errors_at(self, levels: np.ndarray) -> tuple[Influence, np.ndarray]:
        def outcomes(rows: slice) -> np.ndarray:
            parts = [
                ((self.y[rows] <= values[at]) - cdf[at]) * (arm[rows] / mass)
                for arm, (values, cdf, mass), at in zip(self.arms, self.laws, places, strict=True)
            ]
            return np.vstack(parts).T

        if (key := levels.tobytes()) not in self._errors:
            places = [_place(cdf, levels[:, None]) for _, cdf, _ in self.laws]
            influence, shares, _ = self.design.contrasts(stack_of_blocks(outcomes, len(self.y)), self.weights)
            self._errors[key] = influence.without_rows(), shares
        return self._errors[key]


def _place(cdf: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return np.minimum(np.searchsorted(cdf, levels), len(cdf) - 1)
