"""The cells of cohorts by periods, of which every effect is an average."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.models.spec import Draws, Effect, Model
from jaxroy.models.twfe.design.events import PRE, check_reference

OPEN = "not identified by the data"
UNIDENTIFIED = 1e-6  # a contrast is unidentified if more than this of it lies in the null space
_TINY = np.finfo(float).tiny
_BY_CELL = (
    "cohort",
    "period",
    "time",
    "rows",
    "weight",
    "outcome",
    "reference",
    "identified",
    "slot",
    "rebased",
    "expected",
)


class Cells(NamedTuple):
    """The pairs of a cohort that adopts and a period, where there are rows. The references are among them."""

    cohort: np.ndarray
    period: np.ndarray
    time: np.ndarray
    rows: np.ndarray
    weight: np.ndarray
    outcome: np.ndarray | None  # the rows' mean, unless the effects are log ratios
    reference: np.ndarray
    identified: np.ndarray
    slot: np.ndarray  # the cell is this effect (or zero, past the last) ...
    base: np.ndarray  # ... less this row of weights on the effects for its cohort ...
    rebased: np.ndarray  # ... if this is true of it
    effects: np.ndarray  # draws by effects, and a last column of zeros
    qualify: Callable[[Effect], Effect]
    expected: np.ndarray | None = None  # where an effect is the log of `weight`, the outcome's total, over this
    onset: int = 0

    @property
    def before(self) -> np.ndarray:
        """The leads and references: before adoption, and before any anticipation of it."""
        return self.time < self.onset

    def take(self, kept: np.ndarray) -> "Cells":
        by_cell = {name: getattr(self, name) for name in _BY_CELL}
        return self._replace(**{name: values[kept] for name, values in by_cell.items() if values is not None})

    def combine(self, weights: np.ndarray) -> np.ndarray:
        """Draws of a weighted sum of the cells."""
        total = np.bincount(self.slot, weights, self.effects.shape[1])
        total -= np.bincount(self.cohort, weights * self.rebased, len(self.base)) @ self.base
        used = np.flatnonzero(total)
        return self.effects[:, used] @ total[used]

    def average(self, name: str, chosen: np.ndarray, note: str = "") -> Effect:
        """The mean over the rows of the chosen cells that are identified."""
        known = chosen & self.identified
        weights, rows = self.weight * known, int(self.rows[known].sum())
        if not weights.any():
            return Effect(name, np.full(len(self.effects), np.nan), OPEN, columns={"rows": 0})
        if left_out := self.rows[chosen].sum() - rows:
            note = "; ".join(filter(None, [note, f"leaves out {left_out:,} rows whose effect is {OPEN}"]))
        mean = self.combine(weights / weights.sum())
        if self.expected is not None and not self.before[known].any():  # the log of the ratio of the totals
            totals, expected = weights[weights > 0], self.expected[weights > 0]
            mean += (
                np.log(totals.sum() / self.expected[known].sum()) - totals @ np.log(totals / expected) / totals.sum()
            )
        baseline = None if self.outcome is None else weights @ self.outcome / weights.sum() - mean
        return self.qualify(Effect(name, mean, note, columns={"rows": rows}, needs="mean", baseline=baseline))


class Views(NamedTuple):
    """The cells for three purposes. In a regression they are one and the same."""

    averaged: Cells  # into att, cohort[g] and period[t]
    pictured: Cells  # as event[l] and cell[g,l]
    anchored: Cells | None  # leads and lags from one reference, against the same controls: for tests and bounds
    drifts: Draws | None = None  # pretrend and its slope, in a saved fit that has those in place of `anchored`


def unqualified(model: Model, draws: Draws) -> Callable[[Effect], Effect]:
    return lambda effect: effect


def all_effects(model: Model, draws: Draws) -> np.ndarray:
    """Draws by effects, whether identified or not, in the order of the events."""
    identified = model.info.identified
    effects = np.empty((len(draws["effect"]), len(identified)))
    effects[:, identified] = draws["effect"].reshape(len(effects), -1)
    effects[:, ~identified] = draws.get("unidentified_effect", 0.0)
    return effects


def regression_views(model: Model, draws: Draws, reference: object) -> Views:
    table = lay_out_cells(model, draws, all_effects(model, draws), model.info.null, reference)
    return Views(table, table, table)


def lay_out_cells(model: Model, draws: Draws, effects: np.ndarray, null: np.ndarray, reference: object = None) -> Cells:
    """From draws of the events' `effects`, and their `null` directions. They may be measured from a new reference."""
    events = model.info.events
    cohort, period = np.nonzero(events.rows[: len(events.names)])
    grids = events.time, events.rows, events.weight, events.reference, events.slot, events.total
    time, rows, weight, fixed, slot, total = (grid[cohort, period] for grid in grids)
    base, anchored = np.zeros((len(events.names), len(events.labels) + 1)), np.ones(len(events.names), dtype=bool)
    if reference is not None:
        times = check_reference(reference, events.onset)
        chosen = time < events.onset if times == PRE else np.isin(time, times)
        if not chosen.any():
            raise InputError(f"No row is at the reference {reference!r}. Event time runs from {time.min()}.")
        np.add.at(base, (cohort[chosen], slot[chosen]), weight[chosen])
        base = np.tile(base.sum(axis=0), (len(base), 1)) if model.options["effect"] == "dynamic" else base
        anchored, base = base.sum(axis=1) > 0, base / np.maximum(base.sum(axis=1, keepdims=True), _TINY)
        fixed = chosen & (base[cohort, slot] == 1)
    null = np.pad(null, ((0, 1), (0, 0)))
    identified = anchored[cohort] & (np.linalg.norm(null[slot] - (base @ null)[cohort], axis=1) < UNIDENTIFIED)
    values = np.zeros((len(effects), effects.shape[1] + 1), order="F")
    values[:, :-1] = effects
    outcome = None if model.options.get("family") == "poisson" else total / weight
    qualify, rebased = model.info.estimator.qualify(model, draws), np.ones(len(time), dtype=bool)
    return Cells(
        cohort,
        period,
        time,
        rows,
        weight,
        outcome,
        fixed,
        identified,
        slot,
        base,
        rebased,
        values,
        qualify,
        None,
        events.onset,
    )


def in_totals(table: Cells, observed: np.ndarray, expected: np.ndarray) -> Cells:
    """Log ratios are averaged as the log of the ratio of their totals, which are by effect."""
    share, after = table.weight / np.bincount(table.slot, table.weight)[table.slot], ~table.before
    observed, expected = (np.append(totals, 0.0)[table.slot] * share for totals in (observed, expected))
    empty = after & (observed == 0) & (expected > 0)  # it has no effect of its own, but counts in the totals
    weight = np.where(after, observed, table.weight)
    return table._replace(weight=weight, identified=table.identified | empty, expected=expected)
