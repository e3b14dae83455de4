"""The covariance of contrasts of the imputation's residuals: under a working law of the errors, and by cluster.

The clustered one is Borusyak, Jaravel and Spiess's (2024), whose treated rows' residuals are measured from their cell's
mean. Residuals show too little of the errors, and none at all in a cell of one cluster. What they would miss under the
working law is found by simulation, and added.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxroy.models.spec import row_blocks
from jaxroy.models.twfe.fixed_effects import indicators
from jaxroy.models.twfe.imputation.layout import bridge, spread_over
from jaxroy.models.twfe.imputation.least_squares import LeastSquares
from jaxroy.moments.few_clusters import t_scales

_PRIOR_ROWS = 4.0  # the weight of the common variance in each unit's own
_SIMULATED = 2**24  # rows times panels, within the limits below
_PANELS, _FEW_PANELS, _MANY_ROWS = (200, 1000), 50, 2000
_MOST_DF = 1e6
_NOTHING = 1e-6  # a share of a variance


class Estimates(NamedTuple):
    """contrasts' r, for the residuals r of `fit`."""

    fit: LeastSquares
    contrasts: sparse.csr_array
    cells: np.ndarray  # by row: the group whose mean is no part of its error, or their number for none
    cell_contrasts: sparse.csr_array  # which give those means
    headline: np.ndarray  # the combination of the estimates whose degrees of freedom are wanted

    def of(self, values: np.ndarray) -> np.ndarray:
        return self.contrasts.T @ self.fit.residuals(values)

    def errors(self, values: np.ndarray) -> np.ndarray:
        """What these outcomes show of their errors."""
        residuals = self.fit.residuals(values)
        return residuals - indicators(self.cells, self.cell_contrasts.shape[1]) @ (self.cell_contrasts.T @ residuals)

    def influence(self) -> np.ndarray:
        """Each row's weight in the headline."""
        direct = self.contrasts @ self.headline
        return direct - self.fit.weighted.T @ (self.fit.inverse @ (self.fit.design.T @ direct))


class Sandwich:
    """The working law is normal and AR(1), with a scale for each unit and a shock for each cluster and period.

    `att` sets the sizes of the two: the untreated rows' scores for it, by unit and by cluster, are as the law expects.
    """

    def __init__(self, att: Estimates, robust: bool, rng: np.random.Generator) -> None:
        self.fit, self.layout, self.robust, self.rng = att.fit, att.fit.layout, robust, rng
        unit, untreated = self.layout.places.unit, ~self.layout.places.treated
        self.residuals, self.influence = self.fit.residuals(self.layout.y), att.influence()
        squares = np.bincount(unit, (self.fit.innovations @ self.residuals) ** 2)
        df = np.maximum(np.bincount(unit, untreated) - self.layout.unit_terms, 0)
        df = df * max(untreated.sum() - self.fit.inverse.kept.sum(), 1) / df.sum()
        self.common = squares.sum() / df.sum()
        self.scales, self.shock = np.sqrt((squares + _PRIOR_ROWS * self.common) / (df + _PRIOR_ROWS)), 0.0
        self.by_unit, self.by_cluster = (
            spread_over(codes, codes.max() + 1, self.influence * untreated).T for codes in (unit, self.layout.clusters)
        )
        step, self.before = self.layout.step, self.layout.neighbours(unit >= 0)[0]
        self.carry, _, self.sd = bridge(self.fit.ar, step - step[self.before], np.zeros(1))
        self.by_period = [np.flatnonzero(step == now) for now in np.unique(step)]
        if robust:
            self._calibrate()

    def untreated_sd(self) -> tuple[float, float] | None:
        """The SD of att under the working law, scaled to the untreated rows' scores; and its degrees of freedom.

        Unlike the clustered SD, it does not take effects that vary for noise.
        """
        if not (expected := self._expected(1.0, 0.0)[0]):
            return None
        loadings, squares = self.influence.copy(), (self.by_unit @ self.residuals) ** 2
        for rows in reversed(self.by_period):
            loadings[self.before[rows]] += self.carry[rows] * loadings[rows]
        sd = np.linalg.norm(loadings * self.sd * self.scales[self.layout.places.unit])
        df = 3 * squares.sum() ** 2 / max(squares @ squares, np.finfo(float).tiny)
        return float(sd * np.sqrt(squares.sum() / expected)), max(float(df), 1.0)

    def _calibrate(self) -> None:
        seen, own = self._squared_scores(self.residuals), self._expected(1.0, 0.0)
        if own[0] and len(self.scales) > self.by_cluster.shape[0]:
            shared = self._expected(0.0, np.sqrt(self.common))
            beyond_seen, beyond_shared = (pair[1] - pair[0] * own[1] / own[0] for pair in (seen, shared))
            if beyond_shared > _NOTHING * own[0]:
                size = np.clip(beyond_seen / beyond_shared, 0, seen[0] / shared[0])
                self.shock, seen = np.sqrt(size * self.common), seen - size * shared
        self.scales *= np.sqrt(max(seen[0] / own[0], 0.0)) if own[0] else 1.0

    def _squared_scores(self, residuals: np.ndarray) -> np.ndarray:
        return np.array([np.sum((scores @ residuals) ** 2) for scores in (self.by_unit, self.by_cluster)])

    def _expected(self, own: float, shock: float) -> np.ndarray:
        """The mean of the squared scores; zero where they can show nothing, as with one control unit."""
        count = _FEW_PANELS * (1 if len(self.residuals) > _MANY_ROWS else 4)
        parts = [self._squared_scores(self.fit.residuals(errors)) for errors in self._panels(count, own, shock)]
        means = np.sum(parts, axis=0) / count
        return means * (means > _NOTHING * self.common * (self.influence @ self.influence))

    def deviations(self, estimates: Estimates, count: int) -> tuple[np.ndarray, float]:
        """Draws by estimates of their errors, with Satterthwaite's degrees of freedom for the headline."""
        panels = int(np.clip(_SIMULATED // len(self.layout.y), *_PANELS))
        covariance, df = (self._clustered if self.robust else self._working)(estimates, panels)
        values, axes = np.linalg.eigh(covariance)
        normals = self.rng.standard_normal((count, len(values)))
        normals *= t_scales(df, count, self.rng)[:, None] if self.robust else 1.0
        return (normals - normals.mean(axis=0)) @ (axes * np.sqrt(np.maximum(values, 0))).T, df

    def _working(self, estimates: Estimates, panels: int) -> tuple[np.ndarray, float]:
        simulated = np.hstack([estimates.of(errors) for errors in self._panels(panels, 1.0, self.shock)])
        return simulated @ simulated.T / panels, np.inf

    def _clustered(self, estimates: Estimates, panels: int) -> tuple[np.ndarray, float]:
        fit, contrasts, clusters = estimates.fit, estimates.contrasts, self.layout.clusters
        by_cluster, along = (
            spread_over(clusters, clusters.max() + 1, values).T
            for values in (estimates.errors(self.layout.y), estimates.influence())
        )
        through_fit = (by_cluster @ fit.weighted.T) @ (fit.inverse @ (fit.design.T @ contrasts))
        scores = (by_cluster @ contrasts).toarray() - through_fit
        unseen, totals = np.zeros((scores.shape[1],) * 2), []
        for errors in self._panels(panels, 1.0, self.shock):
            shown = estimates.errors(errors)
            signs = self.rng.choice([-1.0, 1.0], (len(scores), errors.shape[1]))[clusters]
            whole, part = estimates.of(signs * errors), estimates.of(signs * shown)
            unseen += (whole @ whole.T - part @ part.T) / panels
            totals.append([((sums @ shown) ** 2).sum(axis=0) for sums in (along, self.by_cluster)])
        seen, noise = np.hstack(totals)
        added = max(estimates.headline @ unseen @ estimates.headline, 0.0)
        variances = seen + added * (noise / noise.mean() if noise.mean() > _NOTHING * added else 1.0)
        df = 2 * variances.mean() ** 2 / variances.var() if variances.var() else _MOST_DF
        return scores.T @ scores + unseen, float(np.clip(df, 1.0, _MOST_DF))

    def _panels(self, count: int, own: float, shock: float) -> Iterator[np.ndarray]:
        """Errors by rows and panels, a few panels at a time. `own` multiplies the units' scales."""
        layout, unit, steps = self.layout, self.layout.places.unit, np.unique(self.layout.step)
        shock_carry, _, shock_sd = bridge(self.fit.ar, np.diff(steps, prepend=steps[0]), np.zeros(1))
        for block in row_blocks(count, len(unit)):
            width = len(range(count)[block])
            errors = (own * self.scales[unit] * self.sd)[:, None] * self.rng.standard_normal((len(unit), width))
            for rows in self.by_period if self.fit.ar else ():
                errors[rows] += self.carry[rows, None] * errors[self.before[rows]]
            common = np.zeros((self.by_cluster.shape[0], width))
            for now, rows in enumerate(self.by_period if shock else ()):
                common = shock_carry[now] * common + shock * shock_sd[now] * self.rng.standard_normal(common.shape)
                errors[rows] += common[layout.clusters[rows]]
            yield errors
