"""The control functions' columns: those of the formulas, and the shrunk terms that are added to them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxroy.models.parts.design_based.control_functions import Form
from jaxroy.models.parts.design_based.control_means import Terms
from jaxroy.models.parts.design_based.flexible import Expansion, Widening
from jaxroy.models.parts.selection.covariate_columns import Columns
from jaxroy.runtime.row_blocks import Beside, joined, times

# A control function is nearly a low polynomial in h. These barely shrunk terms leave it to the instruments alone.
_INDEX_CURVES = (2.0, 0.5, 0.1)
_INSTRUMENT_BY_INDEX, _INDEX_REACH = 0.15, 3.0


class Added(NamedTuple):
    to_outcomes: Beside
    to_choice: Beside
    modifiers: np.ndarray  # of omega


class Recipe(NamedTuple):
    """From the three formulas' columns to the equations'."""

    form: Form
    columns: Columns
    expansion: Expansion
    # The two parts of a first probit's index, standardised: h, the covariates', and the instruments'. Each column has
    # the coefficients on a constant, the selection design and the added terms. None if the model has no h.
    indices: np.ndarray | None
    widenings: tuple[Widening, ...] = ()  # of arm 0, arm 1 and selection

    def added(self, z: np.ndarray, expanded: np.ndarray) -> Added:
        if self.indices is None:
            return Added(Beside(expanded), Beside(expanded), np.ones((len(z), 1)))
        constant, of_formula, of_added = np.split(self.indices, [1, 1 + z.shape[1]])
        line, pull = constant.T + of_formula.T @ z.T + of_added.T @ expanded.T
        h = np.clip(line, -_INDEX_REACH, _INDEX_REACH)
        curves = (sd * curve for sd, curve in zip(_INDEX_CURVES, (line, h**2 - 1, h * (h**2 - 3)), strict=True))
        modifiers = joined(np.ones(len(h)), h, h**2 - 1)
        return Added(Beside(expanded, *curves), Beside(expanded, _INSTRUMENT_BY_INDEX * h * pull), modifiers)

    def moved(self, terms: Terms, change: np.ndarray) -> np.ndarray:
        """The probit's columns once the instruments' have changed by this, which leaves the covariates as they are."""
        wide = self.widenings[2]
        moved = times(change, wide.basis.matrix @ np.hstack([np.eye(wide.own), -wide.projection @ wide.rotation]))
        if self.indices is not None:
            pull = change @ self.indices[1 : 1 + change.shape[1], 1]
            moved[:, wide.own :] += np.outer(wide.rotation[-1], _INSTRUMENT_BY_INDEX * terms.modifiers[:, 1] * pull).T
        return moved + terms.z

    def terms(self, matrices: Sequence[np.ndarray], added: Added | None = None) -> Terms:
        x0, x1, z = matrices[:3]
        to_outcomes, to_choice, modifiers = added or self.added(z, self.expansion.at(self.columns.covariates(matrices)))
        if self.form == "common":
            x0, x1 = (np.column_stack([x0, np.full(len(z), arm)]) for arm in (0, 1))
        first = self.widenings[0].at(x0, to_outcomes)
        second = first if x1 is x0 else self.widenings[1].at(x1, to_outcomes)
        return Terms(first, second, self.widenings[2].at(z, to_choice), modifiers)
