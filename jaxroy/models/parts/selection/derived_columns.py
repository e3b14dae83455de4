"""Columns that were computed from another before the table was saved, such as dist's square, and must move with it."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

Shape = Callable[[pd.DataFrame], np.ndarray]
_ROUNDING = 1e-3  # of a derived column, as a share of its SD
_TRIED = 2000  # rows


def with_derived_columns(
    table: pd.DataFrame, values: Mapping[str, object], instruments: Sequence[str]
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The table with those values; the other instruments that follow them; and those that should, but cannot.

    A power, a log or a product with another column follows. Any other function, such as a threshold, is only noticed.
    """
    new, following, staying = table.assign(**values), [], []
    some = table.iloc[:: -(-len(table) // _TRIED)]
    numeric = [name for name in table if table[name].dtype.kind in "iufb"]
    parents = [name for name in values if name in numeric and new[name].dtype.kind in "iufb"]
    for child in (name for name in instruments if name in numeric and name not in values):
        target = some[child].to_numpy(float)
        shapes = (shape for parent in parents for shape in _shapes(some, parent, [n for n in numeric if n != child]))
        with np.errstate(all="ignore"):
            if found := next(((shape, line) for shape in shapes if (line := _line(shape(some), target))), None):
                shape, (intercept, slope) = found
                new[child] = intercept + slope * shape(new)
                following.append(child)
            elif any(_is_function(target, some[parent].to_numpy(float)) for parent in parents):
                staying.append(child)
    return new, following, staying


def _shapes(table: pd.DataFrame, parent: str, others: Sequence[str]) -> Iterator[Shape]:
    def of(function: Callable[[np.ndarray], np.ndarray]) -> Shape:
        return lambda rows: function(rows[parent].to_numpy(float))

    def times(other: str) -> Shape:
        return lambda rows: rows[parent].to_numpy(float) * rows[other].to_numpy(float)

    if table[parent].nunique() > 2:
        centre = table[parent].mean()
        yield from (of(np.polynomial.Polynomial.basis(power)) for power in (2, 3, 4))
        yield from map(of, (np.sqrt, np.reciprocal, np.log, np.log1p))
        yield of(lambda x: (x - centre) ** 2)
    yield from (times(other) for other in others if other != parent)


def _line(x: np.ndarray, y: np.ndarray) -> tuple[float, float] | None:
    """The intercept and slope, if y is a line in x but for rounding."""
    if not np.isfinite(x).all() or not np.ptp(x) or not np.ptp(y):
        return None
    slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
    return (y.mean() - slope * x.mean(), slope) if (y - slope * x).std() < _ROUNDING * y.std() else None


def _is_function(y: np.ndarray, x: np.ndarray) -> bool:
    """Whether y changes smoothly, or seldom, in the order of x. An unrelated column changes by its own spread."""
    return len(np.unique(x)) > 2 and len(y) > 50 and np.mean(np.diff(y[np.argsort(x)]) ** 2) < 0.02 * y.var()
