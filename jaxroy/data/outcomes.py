"""What a column's values say before any model sees them: its ties, and the base of a log."""

import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.formulas.formula import Equation

_FEW_VALUES = 10
_PILE, _PILE_AT_LIMIT = 0.1, 0.05  # shares of the rows that hold one value


class Ties(NamedTuple):
    """The value that most rows share, and a clause that says so, such as "y is a yes-or-no outcome"."""

    kind: Literal["binary", "discrete", "pile"]
    value: float
    share: float
    clause: str


def find_ties(values: np.ndarray, name: str, rows: str = "rows") -> Ties | None:
    """Ties that no continuous law would make; rounding alone is not among them. `rows` is what to call the entries."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(values) < 3:
        return None
    shares, at_limit = counts / len(values), np.isin(np.arange(len(counts)), [0, len(counts) - 1])
    piled = ((shares > _PILE) & (counts >= 5)) | (at_limit & (shares >= _PILE_AT_LIMIT) & (counts >= 8))
    top = int(np.where(piled | ~piled.any(), counts, 0).argmax())
    value, share = float(distinct[top]) + 0.0, float(shares[top])
    held = f"{share:.0%} of the {rows} {'are zeros' if value == 0 else f'have the same value, {value:g}'}"
    if len(distinct) == 2:
        clause = f"{name} is a yes-or-no outcome, with only the two values {distinct[0]:g} and {distinct[1]:g}"
        return Ties("binary", value, share, clause if rows == "rows" else f"{clause} in the {rows}")
    if not piled.any():
        return None
    if 1 < len(distinct) <= _FEW_VALUES:
        return Ties("discrete", value, share, f"{name} is discrete, with {len(distinct)} distinct values, and {held}")
    return Ties("pile", value, share, f"{name} has many ties: {held}")


def log_unit(equation: Equation, table: pd.DataFrame, y: np.ndarray) -> float:
    """The natural logs in one unit of the outcome `y`: 2.30 for log10(wage), and 0.01 for I(100 * log(wage)).

    It is 1 where the formula does not show a base, as when the column is a log already.
    """
    columns = table[list(equation.response_columns)]
    logged = re.search(r"\b(log\d*|ln)\(", equation.response_name)
    if logged and all(dtype.kind in "iuf" for dtype in columns.dtypes) and (columns > 0).all(axis=None):
        logs = np.log(columns.to_numpy(float))
        logs, centred = logs - logs.mean(axis=0), y - y.mean()
        slopes = np.linalg.lstsq(logs, centred, rcond=None)[0]
        if np.abs(logs @ slopes - centred).max() < 1e-6 * y.std():
            return round(float(1 / np.abs(slopes).max()), 10)
    base = re.search(r"\blog(10|2)\(", equation.response_name)
    return float(np.log(int(base[1]))) if base else 1.0
