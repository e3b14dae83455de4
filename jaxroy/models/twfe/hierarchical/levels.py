"""The absorbed effects as the hierarchical model's parameters: which levels are free, and which are fixed at zero."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jaxroy.models.findings import Finding
from jaxroy.models.twfe.design.levels import Term, find_blocks, idle_terms
from jaxroy.models.twfe.design.panel import Panel
from jaxroy.moments.fixed_effects import FixedEffects, unit_columns
from jaxroy.numerics.indicators import indicators


@dataclass(frozen=True)
class Levels:
    """A level that the units' effects and earlier levels span is fixed at zero."""

    terms: tuple[Term, ...]
    slots: tuple[np.ndarray, ...]  # by term: each level's position among `labels`; their number if it is fixed
    labels: tuple[str, ...]
    blocks: np.ndarray  # of each level of the first term. No unit has rows in two
    effects: FixedEffects  # least squares on the units' own columns, and then one for each label

    @property
    def codes(self) -> np.ndarray:
        """Terms by rows: positions among `labels`."""
        return np.stack([slots[term.of_row] for term, slots in zip(self.terms, self.slots, strict=True)])


def free_levels(terms: Sequence[Term], panel: Panel, basis: np.ndarray, findings: list[Finding]) -> Levels:
    """`basis` holds a unit's own regressors by period."""
    starts, blocks = np.cumsum([0, *(len(term.keys) for term in terms)]), find_blocks(terms, panel)
    own = unit_columns(basis, panel.periods.codes, panel.units.codes, panel.shape[1])
    every = indicators(np.stack([term.of_row for term in terms]) + starts[:-1, None], starts[-1])
    # The last of a redundant set is the one that goes. So each term is reversed, and its first levels are fixed.
    order = np.concatenate([np.arange(start, stop)[::-1] for start, stop in zip(starts, starts[1:], strict=False)])
    own_kept, kept = np.split(FixedEffects(sparse.hstack([own, every[:, order]], format="csr")).kept, [own.shape[1]])
    kept = kept[order]
    findings += idle_terms(terms, kept)
    slots, free = (np.split(part, starts[1:-1]) for part in (np.where(kept, kept.cumsum() - 1, kept.sum()), kept))
    labels = [term.label(key) for term, chosen in zip(terms, free, strict=True) for key in term.keys[chosen]]
    effects = FixedEffects(sparse.hstack([own, every[:, kept]], format="csr"), kept=np.append(own_kept, kept[kept]))
    return Levels(tuple(terms), tuple(slots), tuple(labels), blocks, effects)
