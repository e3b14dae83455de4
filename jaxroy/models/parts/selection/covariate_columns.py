"""Which of a selection model's columns are covariates, and which are the instruments'."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.formulas import expression
from jaxroy.data.formulas.design import Design, independent_columns


def instrument_names(designs: Sequence[Design], table: pd.DataFrame) -> list[str]:
    """The table's columns that the selection formula has and the outcome's lacks."""
    design0, design1, choice = designs[:3]
    covariates = {*design0.equation.term_columns, *design1.equation.term_columns}
    return [name for name in choice.equation.term_columns if name not in covariates and _varies(table[name])]


def _varies(column: pd.Series) -> bool:
    return column.iloc[:100].nunique() > 1 or column.nunique() > 1


class Columns(NamedTuple):
    excluded: np.ndarray  # by column of the selection design: whether an instrument enters it
    places: tuple[tuple[int, int], ...]  # of each covariate: its design, and its column there
    names: tuple[str, ...]
    lacking: np.ndarray  # by covariate: whether some formula goes without it

    def covariates(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        """From the three designs' matrices. They vary apart from a constant and from each other."""
        columns = [matrices[design][:, column] for design, column in self.places]
        return np.array(columns).reshape(len(columns), len(matrices[2])).T


def sort_columns(designs: Sequence[Design], instruments: Sequence[str]) -> Columns:
    """`designs` are those of arm 0, arm 1 and selection. A column that some rows lack is no covariate."""
    excluded = _involving(designs[2], instruments)
    found: dict[str, tuple[int, int]] = {}
    for which, design in enumerate(designs[:3]):
        usable = ~np.isnan(design.matrix).any(axis=0) & ~(excluded if which == 2 else np.False_)
        for column in np.flatnonzero(usable).tolist():
            found.setdefault(design.names[column], (which, column))
    columns = [np.ones(len(designs[2].matrix)), *(designs[which].matrix[:, j] for which, j in found.values())]
    names = tuple(list(found)[place - 1] for place in independent_columns(np.array(columns).T)[1:])
    lacking = np.array([any(name not in design.names for design in designs[:3]) for name in names], dtype=bool)
    return Columns(excluded, tuple(found[name] for name in names), names, lacking)


def _involving(design: Design, columns: Sequence[str]) -> np.ndarray:
    nodes = design.equation.expressions
    found = np.zeros(len(design.spec.column_names), dtype=bool)
    for term, places in design.spec.term_indices.items():
        read = (expression.check(nodes[factor.expr]) for factor in term.factors if factor.expr in nodes)
        found[places] = any(name in columns for names in read for name in names)
    return found[design.kept]
