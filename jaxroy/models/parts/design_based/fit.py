"""The plain call's estimator of a selection model: it assumes the instrument and the means.

What the design identifies is estimated doubly robustly, with no model of the choice: the compliers' effect; `att` or
`atu` where take-up is one-sided; and every average without confounding. The control functions extrapolate to the rest.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.formulas.design import Design
from jaxroy.data.survey import Survey
from jaxroy.models.parts.design_based import control_means
from jaxroy.models.parts.design_based.compliers import Compliers, Distributions, compliers
from jaxroy.models.parts.design_based.control_fit import ADDED, ControlFunctions, fit_control_functions
from jaxroy.models.parts.design_based.control_functions import Form
from jaxroy.models.parts.design_based.doubly_robust import Controls, Slope, TwoGroups, controls, slope, two_groups
from jaxroy.models.parts.design_based.flexible import expand
from jaxroy.models.parts.selection.covariate_columns import Columns, instrument_names, sort_columns
from jaxroy.models.parts.selection.take_up import offer_of, one_sided
from jaxroy.models.spec import Draws

IDENTIFIED = "identified"  # the parameter that holds the doubly robust E[y_0] and E[y_1], by estimand
_FEWEST = 2  # rows of each group, in a subgroup that is to have a contrast of its own
_TIED = 0.02  # a share of the rows at the outcome's least or greatest value, which is then taken for a bound


class Bounds(NamedTuple):
    lower: float
    upper: float

    def clip(self, means: np.ndarray) -> np.ndarray:
        return np.clip(means, self.lower, self.upper)


def outcome_bounds(y: np.ndarray) -> Bounds:
    """Those of a share; or else the extremes that many rows hold, as a count's or a wage's zero; or else none."""
    y = y[~np.isnan(y)]
    low, high, many = float(y.min()), float(y.max()), max(5, _TIED * len(y))
    if np.isin(y, (low, high)).all():
        return Bounds(low, high)
    share = 0 <= low < 0.1 and 0.9 < high <= 1
    lower = low if (y == low).sum() >= many else 0.0 if share else -np.inf
    return Bounds(lower, high if (y == high).sum() >= many else 1.0 if share else np.inf)


@dataclass(frozen=True, eq=False)
class DesignFit:
    y: np.ndarray  # 0 where it is not seen
    progress: np.ndarray  # each row's expected share of y_1
    survey: Survey
    instruments: tuple[str, ...]  # empty without confounding
    estimands: tuple[str, ...]  # those that the design identifies, the headline first
    bounds: Bounds
    control: ControlFunctions
    design: TwoGroups | Slope | None  # None for a selected sample with confounding, which has no compliers' contrast
    compliers: Compliers | None

    @functools.cached_property
    def treated(self) -> np.ndarray:
        return self.progress > 0

    @property
    def offered(self) -> bool:
        """Whether there is one instrument, with two values."""
        return bool(self.instruments) and isinstance(self.design, TwoGroups)

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return self.control.dims | ({IDENTIFIED: ("estimand", "potential_outcome")} if self.estimands else {})

    @property
    def coords(self) -> dict[str, tuple[str, ...]]:
        own = {"estimand": self.estimands, "potential_outcome": ("y0", "y1")}
        return self.control.coords | (own if self.estimands else {})

    @property
    def detail(self) -> frozenset[str]:
        return frozenset({ADDED, IDENTIFIED} & set(self.dims))

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        draws = self.control.draw(count, rng)
        return draws | ({IDENTIFIED: self._drawn(self.compliers, count, rng)} if self.compliers else {})

    def means(
        self, draws: Draws, rows: np.ndarray | None = None, rng: np.random.Generator | None = None
    ) -> dict[str, np.ndarray]:
        """E[y_0] and E[y_1], 2 by draws, for ate, att, atu and any late. NaN where the rows have no such unit.

        Some `rows` alone have contrasts of their own, which need `rng`.
        """
        weights, count = self.weights_of(rows), len(draws["gamma"])
        p, found = self.control.coefficients(draws), self.identified(draws, rows, rng)
        shares = np.bincount(self.treated, weights, 2) / weights.sum()
        for name, arm in (("atu", 0), ("att", 1)):
            if not shares[arm]:
                found[name] = np.full((2, count), np.nan)
            elif name not in found:
                totals = self._all_totals[arm] if rows is None else self._totals(weights, arm)
                found[name] = self.bounds.clip(np.array(totals.at(p)))
        parts = [share * found[name] for share, name in zip(shares, ("atu", "att"), strict=True) if share]
        found["ate"] = np.sum(parts, axis=0)
        return found

    def identified(
        self, draws: Draws, rows: np.ndarray | None = None, rng: np.random.Generator | None = None
    ) -> dict[str, np.ndarray]:
        """Those of `means` that are doubly robust."""
        if self.design is None:
            return {}
        values, weights = draws[IDENTIFIED], self.weights_of(rows)
        if rows is not None:
            groups = [self.treated, *([self.design.group] if isinstance(self.design, TwoGroups) else [])]
            if rng is None or min(np.bincount(group[rows], minlength=2).min() for group in groups) < _FEWEST:
                return {}
            values = self._drawn(compliers(self.design, self.y, self.progress, weights), len(values), rng)
        return dict(zip(self.estimands, np.moveaxis(values, 0, -1), strict=True))

    def complier_quantiles(
        self, levels: np.ndarray, count: int, rng: np.random.Generator, rows: np.ndarray | None = None
    ) -> np.ndarray:
        """Of y_0 and y_1: 2 by draws by levels. NaN if some treatment is incomplete, or there are no compliers."""
        if self.design is None or not self.instruments or not np.isin(self.progress, (0, 1)).all():
            return np.full((2, count, len(levels)), np.nan)
        found = self._all_distributions if rows is None else self._distributions(rows)
        return found.quantiles(levels, count, rng)

    def weights_of(self, rows: np.ndarray | None) -> np.ndarray:
        """The survey's, and zero outside those rows."""
        weights = self.survey.weights
        return weights if rows is None else weights * np.bincount(np.arange(len(weights))[rows], minlength=len(weights))

    @functools.cached_property
    def _all_totals(self) -> list[control_means.Totals]:
        return [self._totals(self.survey.weights, arm) for arm in (0, 1)]

    def _totals(self, weights: np.ndarray, arm: int) -> control_means.Totals:
        own = weights * (self.treated == arm)
        return self.control.totals(self.treated, own / own.sum())

    @functools.cached_property
    def _all_distributions(self) -> Distributions:
        return self._distributions(None)

    def _distributions(self, rows: np.ndarray | None) -> Distributions:
        assert self.design and self.compliers
        weights = self.weights_of(rows)
        found = self.compliers if rows is None else compliers(self.design, self.y, self.progress, weights)
        return Distributions(self.design, self.y, self.treated, weights, found.loadings)

    def _drawn(self, found: Compliers, count: int, rng: np.random.Generator) -> np.ndarray:
        """Compliers' outcomes are seen, so their means lie within the outcomes' range, however weak the instrument."""
        means, slack = (
            found.draw(count, rng, self.estimands),
            np.ptp(self.y) * (1 / self.progress[self.treated].min() - 1),
        )
        if self.instruments:
            means = np.clip(means, self.y.min() - slack, self.y.max() + slack)
        return self.bounds.clip(means)


def fit_design(
    y: np.ndarray,
    progress: np.ndarray,
    designs: Sequence[Design],
    table: pd.DataFrame,
    survey: Survey,
    *,
    confounding: bool = True,
    flexible: bool = True,
    degree: int = 2,
    form: Form = "separate",
    prior: Mapping[str, Any] | None = None,
    choice_shares: np.ndarray | None = None,
    within: bool = False,
) -> DesignFit:
    """`designs` are those of arm 0, arm 1 and selection, each with a row for each of the table's.

    `y` is NaN where it is unseen. `within` says that the covariates hold households' means of the instruments, given
    which a household that is always offered has no counterpart to weight.
    The other arguments are those of `fit_control_functions`.
    """
    treated, instruments = progress > 0, instrument_names(designs, table) if confounding else []
    columns, seen = sort_columns(designs, instruments), np.where(np.isnan(y), np.nanmean(y), y)
    covariates = columns.covariates([design.matrix for design in designs[:3]])
    expansion = expand(covariates, np.column_stack([seen, treated]), columns.lacking) if flexible else None
    expanded = expansion.at(covariates) if expansion else covariates[:, :0]
    settings: dict[str, Any] = {"form": form, "prior": prior, "choice_shares": choice_shares}
    control = fit_control_functions(
        y, progress, designs, columns, expansion, expanded, survey, degree=degree * confounding, **settings
    )
    shown, bounds = np.nan_to_num(y), outcome_bounds(y)
    if confounding and (form == "selected" or not instruments):
        return DesignFit(shown, progress, survey, tuple(instruments), (), bounds, control, None, None)
    given = controls(covariates, expanded, survey.weights)
    del covariates, expanded
    design, estimands = fit_contrast(designs, table, treated, survey, instruments, columns, given, within)
    found = compliers(design, shown, progress, survey.weights)
    return DesignFit(shown, progress, survey, tuple(instruments), estimands, bounds, control, design, found)


def fit_contrast(
    designs: Sequence[Design],
    table: pd.DataFrame,
    treated: np.ndarray,
    survey: Survey,
    instruments: Sequence[str],
    columns: Columns,
    given: Controls,
    within: bool = False,
) -> tuple[TwoGroups | Slope, tuple[str, ...]]:
    """What is contrasted, and the effects that it identifies, with the headline first."""
    if not instruments:
        return two_groups(treated, given, survey), ("att", "atu")
    if within or len(instruments) > 1 or (offered := offer_of(table[instruments[0]], treated, survey.weights)) is None:
        return slope(designs[2].matrix[:, columns.excluded], treated, given, survey), ("late",)
    return two_groups(offered, given, survey), (*one_sided(offered, treated, survey.weights), "late")
