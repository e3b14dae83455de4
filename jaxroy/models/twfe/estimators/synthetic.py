"""Synthetic difference-in-differences (Arkhangelsky et al., 2021), a cohort at a time, from the units that never adopt.

Donors are weighted to move as the cohort did before it adopted, and earlier periods to stand for the donors' later
ones. A ridge regression on the donors' paths then corrects for what the weights leave unmatched, as when the cohort
lies at the edge of them (Ben-Michael, Feller and Rothstein, 2021).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.models.findings import DATA, Finding
from jaxroy.models.twfe.design.panel import Dropped, Panel, named
from jaxroy.models.twfe.estimators.comparisons import Comparison
from jaxroy.numerics.simplex import simplex_weights

FIT = "Fit before adoption"
_RIDGES = 10.0 ** np.arange(-1, 4.1, 0.25)  # in units of the donors' number times the variance of their changes
_TIE_BREAK = 1e-4
_DOUBTED, _LEAST_FIT = 0.6, 0.15  # the bias's SD as a share of its bound; and an R^2 below which it means little
_POOR_FIT = 2.0  # the cohort's gaps before adoption, over those that its noise explains


class Match(NamedTuple):
    """One cohort's synthetic control."""

    donors: np.ndarray  # their weights
    periods: np.ndarray  # those of the earlier periods
    corrected: np.ndarray  # the donors' weights with the correction, which may be negative
    gaps: np.ndarray  # by period: the estimates
    contrasts: np.ndarray  # periods by periods: each one's outcome, less what the earlier others predict of it
    leverage: np.ndarray  # of each donor in that prediction
    doubts: np.ndarray  # by period: the SD of the bias that noise in the paths may leave


def match(path: np.ndarray, pool: np.ndarray, sizes: np.ndarray, first: int, treated: float) -> Match:
    """`path` is the mean outcome of so many `treated` units, and `pool` has the donors', by periods and donors."""
    (length, count), before, sizes = pool.shape, pool[:first], sizes / sizes.mean()
    noise = max(np.diff(before if first > 1 else pool, axis=0).var(), 1e-12 * pool.var(), 1e-200)
    shapes, wanted = before - before.mean(axis=0), path[:first] - path[:first].mean()
    donors = simplex_weights(shapes, wanted, np.sqrt(treated * (length - first)) * noise * first / sizes)

    roots = np.sqrt(sizes)[:, None]
    spread = roots * (pool.T - sizes @ pool.T / count)
    both = np.column_stack([spread[:, :first], spread[:, first:].mean(axis=1)])
    reduced = np.asarray(np.linalg.qr(both, mode="r"))
    periods = simplex_weights(reduced[:, :-1], reduced[:, -1], np.full(first, _TIE_BREAK * noise * count))
    contrasts = np.eye(length) - np.pad(periods, (0, length - first))
    gaps = contrasts @ (path - pool @ donors)

    axes, values, turns = np.linalg.svd(spread[:, :first] - spread[:, :first].mean(axis=1, keepdims=True), False)
    left, unmatched = spread @ contrasts[first:].T, wanted - shapes @ donors
    ridge = _best_ridge(axes, values, left.mean(axis=1), noise * count * _RIDGES)
    inverse = (turns.T * (values / (values**2 + ridge))) @ axes.T  # earlier periods by donors
    contrasts[first:, :first] -= (inverse @ left).T
    gaps[first:] -= unmatched @ inverse @ left
    contrasts[:first, :first] = _left_out(turns, values, ridge)
    leverage = axes**2 @ (values**2 / (values**2 + ridge))
    corrected, doubts = donors + roots[:, 0] * (unmatched @ inverse), _doubts(path, pool, first, gaps, contrasts)
    return Match(donors, periods, corrected, gaps, contrasts, leverage, doubts)


def _doubts(path: np.ndarray, pool: np.ndarray, first: int, gaps: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """A match on noisy paths adjusts the plain difference too little (Ferman and Pinto, 2021).

    The reverse regression would adjust it 1 / R^2 times as much, and the truth lies between the two.
    """
    plain = np.eye(len(path))[first:] - (np.arange(len(path)) < first) / first
    left, whole = ((each.mean(axis=0) @ pool).var() for each in (contrasts[first:], plain))
    fit = max(1 - left / max(whole, 1e-300), 0)
    adjustments = plain @ (path - pool.mean(axis=1)) - gaps[first:]
    return np.pad(_DOUBTED * adjustments * (1 - fit) / max(fit, _LEAST_FIT), (first, 0))


def _best_ridge(axes: np.ndarray, values: np.ndarray, target: np.ndarray, ridges: np.ndarray) -> float:
    """By generalised cross-validation over the donors."""
    kept = values**2 / (values**2 + ridges[:, None])
    misfits = ((target - (kept * (target @ axes)) @ axes.T) ** 2).sum(axis=1)
    return float(ridges[np.argmin(misfits / np.maximum(len(target) - 1 - kept.sum(axis=1), 1e-9) ** 2)])


def _left_out(turns: np.ndarray, values: np.ndarray, ridge: float) -> np.ndarray:
    """Each earlier period less the ridge prediction of it from the others, which is what a gap there is set against."""
    size = turns.shape[1]
    precision = np.eye(size) - 1 / size - (turns.T * (values**2 / (values**2 + ridge))) @ turns
    return np.asarray(precision / np.maximum(np.diag(precision), 1e-12)[:, None])


class Synthetic(NamedTuple):
    """A whole panel. `y` is net of the covariates."""

    panel: Panel
    y: np.ndarray
    weights: np.ndarray

    def matches(self, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, Match]]:
        """By cohort: the outcomes by periods and units, its units' shares, which units are donors, and the match."""
        panel, adoption = self.panel, self.panel.adoption
        grid = panel.cell_sums(self.weights * self.y) / (totals := panel.cell_sums(self.weights))
        sizes, donors = totals.mean(axis=0), adoption.first == panel.shape[0]
        chosen = (np.bincount(panel.units.codes, wanted & adoption.treated) > 0) & ~donors
        for start in np.unique(adoption.start[chosen]):
            shares = sizes * (own := chosen & (adoption.start == start)) / sizes[own].sum()
            first, treated = int(adoption.first[own][0]), 1 / (shares @ shares)
            yield grid, shares, donors, match(grid @ shares, grid[:, donors], sizes[donors], first, treated)

    def __call__(self, wanted: np.ndarray) -> Iterator[Comparison]:
        units, periods = self.panel.units.codes, self.panel.periods.codes
        within = self.weights / self.panel.cell_sums(self.weights)[periods, units]
        for grid, shares, donors, found in self.matches(wanted):
            signed, inflation = shares.copy(), np.ones(len(shares))
            signed[donors], inflation[donors] = -found.corrected, 1 / (1 - found.leverage)
            mine, used = shares[units] > 0, np.flatnonzero(signed[units])
            centred = grid - np.where(donors, grid[:, donors].mean(axis=1)[:, None], (grid @ shares)[:, None])
            for period, contrast in enumerate(found.contrasts):
                own = np.flatnonzero(mine & (periods == period))
                rest = used[(contrast[periods[used]] != 0) & ~(mine[used] & (periods[used] == period))]
                rows = np.append(own, rest)
                loadings = signed[units[rows]] * contrast[periods[rows]] * within[rows]
                scores = loadings * inflation[units[rows]] * centred[periods[rows], units[rows]]
                yield Comparison(
                    own, own[:0], float(found.gaps[period]), rows, loadings, scores, doubt=found.doubts[period]
                )

    def donor_table(self) -> pd.DataFrame:
        panel, columns = self.panel, {}
        for _, shares, donors, found in self.matches(np.ones(len(self.y), dtype=bool)):
            columns[panel.adoption.names[panel.adoption.start[shares.argmax()]]] = found
            labels = np.array(panel.units.labels, dtype=object)[donors]
        table = pd.DataFrame({name: found.donors for name, found in columns.items()}, labels)
        table.attrs["periods"] = {
            name: dict(zip(panel.periods.labels, found.periods.tolist(), strict=False))
            for name, found in columns.items()
        }
        return table.iloc[np.argsort(-table.sum(axis=1).to_numpy(), kind="stable")]

    def check_fit(self) -> list[Finding]:
        """A cohort that no mix of donors follows is further from its synthetic path than its units' noise explains."""
        worst, panel = 0.0, self.panel
        for grid, shares, donors, found in self.matches(np.ones(len(self.y), dtype=bool)):
            if (first := len(found.periods)) > 2:
                pool, contrasts = grid[:, donors], found.contrasts[:first]
                usual = (contrasts @ pool).var(axis=1).mean() * (shares @ shares + found.corrected @ found.corrected)
                left = contrasts @ (grid @ shares - pool @ found.corrected)
                worst = max(worst, float(np.sqrt(np.mean(left**2) / max(usual, 1e-300))))
        if panel.adoption.first.min() <= 2:
            message = "A cohort has fewer than three earlier periods, which is too few to choose its donors by."
            return [Finding(FIT, "warning", "Too few periods to match on", "Use the plain call", message)]
        result = f"Before adoption, the gap to the synthetic path is at most {worst:.1f} times what noise explains"
        if worst <= _POOR_FIT:
            return [Finding(FIT, "passed", result, figures={"ratio": worst})]
        message = f"{result}, so no mix of the donors moves as the treated do. See the counterfactual plot."
        return [
            Finding(FIT, "warning", "The donors fit poorly", "Add donors like the treated", message, {"ratio": worst})
        ]


def incomplete_units(panel: Panel, unit: str) -> Dropped | None:
    gappy = (panel.cell_sums(np.ones(len(panel.slots))) == 0).any(axis=0)
    donors = panel.adoption.first == panel.shape[0]
    if (donors & ~gappy).sum() < 2 or (gappy | donors).all():
        raise InputError(
            'effect="synthetic" needs a treated unit and two or more that never adopt, each seen in every period. '
            'Keep the periods that most units have, or use effect="imputed", which takes any panel.'
        )
    if not gappy.any():
        return None
    result = (
        f"Dropped {gappy.sum():,} units that are not seen in every period, {(gappy & ~donors).sum():,} of them treated"
    )
    message, private = (
        f"{result}: a synthetic control needs whole paths.",
        f"They are {unit} {named(panel.units, gappy)}.",
    )
    return Dropped(gappy[panel.units.codes], "gaps", Finding(DATA, "handled", result, warning=message, private=private))
