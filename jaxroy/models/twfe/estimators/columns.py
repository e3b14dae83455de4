"""The regressors: fixed effects, a baseline covariate's coefficient in each period, any effects, and the covariates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxroy.data.errors import InputError, listing
from jaxroy.data.formulas.design import Design
from jaxroy.data.limits import MOST_DESIGN_COLUMNS
from jaxroy.models.findings import Finding
from jaxroy.models.twfe.design.levels import Term, members
from jaxroy.models.twfe.design.panel import Panel
from jaxroy.models.twfe.results.info import Places
from jaxroy.moments.fixed_effects import unit_columns
from jaxroy.numerics.indicators import indicators, scale_rows

_STEADY = 1e-6  # of a covariate's range: what it may vary by within a unit, as rounding does


class Columns(NamedTuple):
    """They are in the order above. Of a collinear set the last is left out, so no covariate displaces an effect."""

    basis: np.ndarray  # a unit's own regressors, by period
    units: int
    levels: tuple[int, ...]  # of each absorbed term
    baseline: np.ndarray  # positions in the formula's design, of the covariates that never change within a unit
    effects: int
    varying: np.ndarray  # and of those that do
    centre: np.ndarray  # what is taken from each of the design's columns. An indicator stays as it is, and sparse
    scale: np.ndarray  # and what it is then divided by

    @property
    def own(self) -> int:
        return len(self.basis) * self.units

    @property
    def fixed(self) -> int:
        return self.own + sum(self.levels)

    @property
    def first_effect(self) -> int:
        return self.fixed + len(self.baseline) * (self.basis.shape[1] - 1)

    def matrix(self, places: Places, slots: np.ndarray) -> sparse.csr_array:
        """`slots` has each row's position among the effects."""
        parts = [unit_columns(self.basis, places.period, places.unit, self.units)]
        parts += [indicators(codes, count) for codes, count in zip(places.levels.T, self.levels, strict=True)]
        if len(self.baseline):  # measured from the first period
            later = indicators(places.period, self.basis.shape[1])[:, 1:]
            parts += [scale_rows(later, self._standard(places, column)) for column in self.baseline]
        parts += [indicators(slots, self.effects)] if self.effects else []
        parts += [sparse.csr_array(self._standard(places, column)[:, None]) for column in self.varying]
        return sparse.hstack(parts, format="csr")

    def slopes(self, design: Design, periods: Sequence[str], time: str) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The covariates' places among the columns, their scales and their names: first the varying ones."""
        by_period = [f"{design.names[k]}:{time}={period}" for k in self.baseline for period in periods[1:]]
        first = self.first_effect + self.effects
        places = np.append(first + np.arange(len(self.varying)), np.arange(self.fixed, self.first_effect))
        scales = self.scale[np.append(self.varying, np.repeat(self.baseline, len(periods) - 1))]
        return places, scales, [*(design.names[k] for k in self.varying), *by_period]

    def _standard(self, places: Places, column: int) -> np.ndarray:
        return np.asarray((places.x[:, column] - self.centre[column]) / self.scale[column])


def lay_out_columns(
    design: Design, panel: Panel, terms: Sequence[Term], trends: bool, effects: int, by_period: bool = True
) -> Columns:
    """Without `by_period` the baseline covariates are left out."""
    x, ranges = design.matrix, np.ptp(design.matrix, axis=0)
    by_unit, binary = x[members(panel.units.codes)], (x == x * x).all(axis=0)
    steady = np.abs(x - by_unit[panel.units.codes]).max(axis=0) <= _STEADY * ranges
    baseline = _without_treated_groups(np.flatnonzero(steady & (ranges > 0) & by_period), by_unit, design.names, panel)
    if (count := len(baseline) * (panel.shape[0] - 1)) > MOST_DESIGN_COLUMNS:
        raise InputError(
            f"{listing([design.names[k] for k in baseline])} never change within a unit, so each gets a coefficient in "
            f"each period, and that makes {count:,}; the most is {MOST_DESIGN_COLUMNS:,}. For a factor, use "
            'absorb="group:time" in its place.'
        )
    centre, scale = x.mean(axis=0) * ~binary, np.where(binary | (ranges == 0), 1.0, x.std(axis=0))
    levels, varying = tuple(len(term.keys) for term in terms), np.flatnonzero(~steady)
    return Columns(panel.unit_basis(1 + trends), panel.shape[1], levels, baseline, effects, varying, centre, scale)


def say_baseline(columns: Columns, design: Design, unit: str) -> list[Finding]:
    if not len(columns.baseline):
        return []
    names, one = listing([design.names[k] for k in columns.baseline]), len(columns.baseline) == 1
    result = f"{names} {'is' if one else 'are'} constant within {unit}, so each period has its own coefficient"
    message = f"{result}. Trends then need to be parallel only among units that are alike in {'it' if one else 'them'}."
    return [Finding("Baseline covariates", "handled", result, warning=message)]


def _without_treated_groups(steady: np.ndarray, by_unit: np.ndarray, names: Sequence[str], panel: Panel) -> np.ndarray:
    """A term that says who adopts, as a treated group's indicator or C(state) does, would absorb the effect itself."""
    adopts = np.bincount(panel.units.codes, panel.adoption.treated) > 0
    terms = np.array([names[column].partition("[")[0] for column in steady])
    for term in np.unique(terms) if not adopts.all() else ():
        x = np.column_stack([np.ones(len(adopts)), by_unit[:, steady[terms == term]]])
        if np.abs(x @ np.linalg.lstsq(x, adopts, rcond=None)[0] - adopts).max() < _STEADY:
            steady, terms = steady[terms != term], terms[terms != term]
    return steady
