"""Exact ties in a panel's outcome, on which t errors and the units' own scales collapse."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.outcomes import find_ties
from jaxroy.models.twfe.design.panel import Panel

_REPEATS = 0.2  # in simulated panels the default model went wrong once about 0.3 of the rows or changes were tied
TIES = "Ties"
MEANS = 'nu=inf, scale="common"'
COLLAPSE = (
    "The likely cause is ties: where many outcomes, or many of their changes, are identical, the scale of t errors or "
    f"of a unit shrinks to zero. Use {MEANS}."
)


class PanelTies(NamedTuple):
    share: float  # roughly, of the errors that can be zero at once
    clause: str

    def tolerated_by(self, nu: float) -> bool:
        """Whether the scale of t errors stays well clear of its collapse, at a share of nu / (nu + 1)."""
        return nu < math.inf and self.share < 0.75 * nu / (nu + 1)


def find_panel_ties(y: np.ndarray, name: str, panel: Panel) -> PanelTies | None:
    """Ties among all the rows, among a unit's rows, among all the changes, or among a period's changes."""
    order = np.lexsort((panel.periods.codes, panel.units.codes))
    follows = np.diff(panel.units.codes[order]) == 0
    changes, periods = np.diff(y[order])[follows], panel.periods.codes[order][1:][follows]
    if changes.any():  # equal changes from different levels differ in their last digits
        digits = 6 - math.ceil(math.log10(np.quantile(np.abs(changes[changes != 0]), 0.9)))
        changes = changes.round(digits)
    found = [PanelTies(pile.share, pile.clause)] if (pile := find_ties(y, name)) else []
    if pile := find_ties(changes, name):
        same = "are zeros" if pile.value == 0 else f"have the same value, {pile.value:g}"
        found.append(PanelTies(pile.share, f"{name} has many ties: {pile.share:.0%} of its changes over time {same}"))
    for values, groups, what in (
        (y, panel.units.codes, "the rows repeat their unit's commonest value"),
        (changes, periods, "the changes repeat their period's commonest change"),
    ):
        if (share := _repeated_share(values, groups)) > _REPEATS:
            found.append(PanelTies(share, f"{name} has many ties: {share:.0%} of {what}"))
    return PanelTies(max(ties.share for ties in found), found[0].clause) if found else None


def _repeated_share(values: np.ndarray, groups: np.ndarray) -> float:
    """The share of the values that equal their group's commonest, leaving out the one in each group that must."""
    commonest = pd.Series(values).groupby(groups).value_counts().groupby(level=0).max()
    repeats = int(commonest.sum()) - len(commonest)
    return repeats / (len(values) - len(commonest)) if repeats >= 3 else 0.0


def twin_units(y: np.ndarray, panel: Panel) -> list[str]:
    """Units whose outcomes move in exact step over three or more periods: their own scales would collapse to zero."""
    seen, y = panel.on_grid(np.ones(len(y))), panel.on_grid((y - y.mean()) / y.std())
    long = np.flatnonzero(seen.sum(axis=0) >= 3)
    paths = np.where(seen > 0, np.round(y - y.sum(axis=0) / seen.sum(axis=0), 10) + 0.0, np.inf)[:, long]
    _, kinds, counts = np.unique(paths, axis=1, return_inverse=True, return_counts=True)
    if not len(long) or counts.max() < 2:
        return []
    return [panel.units.labels[unit] for unit in long[kinds.ravel() == counts.argmax()]]
