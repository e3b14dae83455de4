"""The cells of cohorts by periods, of which every effect is an average."""

from typing import NamedTuple

import numpy as np

from jaxroy.models.parts.errors import ErrorLaw
from jaxroy.models.parts.errors.moments import qualified
from jaxroy.models.spec import Draws, Effect

OPEN = "not identified by the data"


class Cells(NamedTuple):
    """The pairs of a cohort that adopts and a period, where there are rows. The references are among them."""

    cohort: np.ndarray
    period: np.ndarray
    time: np.ndarray
    rows: np.ndarray
    weight: np.ndarray
    reference: np.ndarray
    identified: np.ndarray
    slot: np.ndarray  # the cell is this effect (or zero, past the last) ...
    base: np.ndarray  # ... less this row of weights on the effects for its cohort
    effects: np.ndarray  # draws by effects, and a last column of zeros
    law: ErrorLaw  # by draw
    drifts: Draws | None = None  # pretrend and its slope, where they are estimated apart from the leads
    expected: np.ndarray | None = None  # where an effect is the log of `weight`, the outcome's total, over this

    def combine(self, weights: np.ndarray) -> np.ndarray:
        """Draws of a weighted sum of the cells."""
        total = np.bincount(self.slot, weights, self.effects.shape[1])
        total -= np.bincount(self.cohort, weights, len(self.base)) @ self.base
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
        if self.expected is not None and (self.time[known] >= 0).all():  # the log of the ratio of the totals
            totals, expected = weights[weights > 0], self.expected[weights > 0]
            mean += (
                np.log(totals.sum() / self.expected[known].sum()) - totals @ np.log(totals / expected) / totals.sum()
            )
        return qualified(Effect(name, mean, note, columns={"rows": rows}, needs="mean"), self.law)
