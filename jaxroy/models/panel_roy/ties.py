"""Ties in a panel's outcome. `arms` holds each arm's outcomes by unit and period, with NaN where none is seen."""

from collections.abc import Sequence

import numpy as np

from jaxroy.data.outcomes import find_ties
from jaxroy.models.findings import Finding
from jaxroy.models.panel_roy.sample import Panel
from jaxroy.models.parts.selection import checks as selection_checks
from jaxroy.models.parts.selection.checks import Collapse
from jaxroy.models.parts.selection.estimator_choice import Estimator

_ARMS = ("untreated", "treated")
_STEADY = 0.1  # the share of an arm's units with an unchanging outcome that rounding does not explain


def allow_for_ties(
    panel: Panel, named: Estimator, covariance: str | None, keep: bool
) -> tuple[Estimator, str | None, list[Finding]]:
    """The estimator and the covariance to fit, in place of those that the call named; and the findings."""
    name = panel.designs[0].equation.response_name
    if not named.likelihood:
        if (ties := find_ties(panel.y, name)) is None or ties.kind != "binary":
            return named, covariance, []
        remark = f"{ties.clause}. The effects are changes in its mean, which is kept within that range."
        return named, covariance, [Finding("Ties", "handled", "Only the outcome's mean is modelled", warning=remark)]
    cells = np.full((len(panel.treated), len(panel.periods.labels)), np.nan)
    cells[panel.units.codes, panel.periods.codes] = panel.y
    arms, by_row = (
        [cells[panel.treated == arm] for arm in (0, 1)],
        selection_checks.ties_by_arm(panel.y, panel.treated_rows, name),
    )
    estimator, tied = selection_checks.allow_for_ties(within_units(by_row, arms, name), named, keep)
    if not estimator.likelihood:
        return estimator, covariance, [tied]
    if covariance == "restricted" or not (clause := frozen_period(arms, name, panel.periods.labels)):
        return estimator, covariance or "unrestricted", [tied]
    advice = f'{"Use" if keep else "The model has"} covariance="restricted" instead'
    frozen = Finding("Ties", "warning" if keep else "handled", clause, advice * keep, f"{clause}. {advice}.")
    return estimator, "unrestricted" if keep else "restricted", [tied, frozen]


def within_units(by_row: Collapse, arms: Sequence[np.ndarray], name: str) -> Collapse:
    """The ties among rows, or else units whose outcome never changes. A mixing weight is a unit's, so units set nu."""
    clause = by_row.clause
    for state, cells in zip(_ARMS, arms, strict=True):
        steady, followed = np.sum(_repeats(cells) > 0), np.sum((~np.isnan(cells)).sum(axis=1) > 1)
        if not clause and steady >= 5 and (steady > _STEADY * followed or _collapsing_nu(cells) > 0.5):
            clause = (
                f"{name} has ties: it has the same value in every period for {steady / followed:.0%} of the {state}"
            )
    return Collapse(clause, 2 * max(map(_collapsing_nu, arms)) if clause else 0.0)  # twice, as near ties do harm too


def _repeats(cells: np.ndarray) -> np.ndarray:
    """For each unit whose outcome never changes, its periods after the first; for the others, zero."""
    return (np.nanmax(cells, axis=1) == np.nanmin(cells, axis=1)) * ((~np.isnan(cells)).sum(axis=1) - 1)


def _collapsing_nu(cells: np.ndarray) -> float:
    """As sigma vanishes, a row that is fitted exactly gains 1 / sigma, and a unit with any other row loses sigma^nu."""
    seen = ~np.isnan(cells)
    distinct, counts = np.unique(cells[seen], return_counts=True)
    on_pile = (~seen | (cells == distinct[counts.argmax()])).all(axis=1)
    gains = np.where(on_pile, seen.sum(axis=1), _repeats(cells))
    return gains.sum() / max(np.sum(gains == 0), 1)


def frozen_period(arms: Sequence[np.ndarray], name: str, labels: Sequence[str]) -> str:
    """A period in which an arm's outcome is one value, or repeats the period before, for all of its units."""
    for state, cells in zip(_ARMS, arms, strict=True):
        for what, columns in (("has the same value", cells), ("has not changed", np.diff(cells, prepend=np.nan))):
            for label, column in zip(labels, columns.T, strict=True):
                present = column[~np.isnan(column)]
                if len(present) >= 3 and np.ptp(present) == 0:
                    return f"In period {label}, {name} {what} for all the {state}, so its scale there would vanish"
    return ""
