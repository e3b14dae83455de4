"""The rows that a fit used, as a Parquet file."""

import contextlib
import io

import numpy as np
import pandas as pd

_LEVELS = "levels"  # by categorical column: the first row of each level, and whether they are ordered


def encode(table: pd.DataFrame) -> bytes:
    """A category that no row has may be the id of someone who was left out, so only an ordered scale keeps those."""
    index = table.index.to_frame(index=False, allow_duplicates=True)
    levels = [
        _storable(_decoded(level)).rename(name)
        for (_, level), name in zip(index.items(), table.index.names, strict=True)
    ]
    stored = pd.DataFrame({name: _storable(column.reset_index(drop=True)) for name, column in table.items()})
    first_rows = {}
    for name, column in stored.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.inferred_type != "string":
            codes, rows = np.unique(column.cat.codes, return_index=True)  # Parquet has categories of text alone
            first_rows[name] = [rows[codes >= 0].tolist(), bool(column.cat.ordered)]
            stored[name] = _storable(_decoded(column))
    stored = stored.set_axis(pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0]))
    stored.attrs = {_LEVELS: first_rows}
    return stored.to_parquet()


def decode(content: bytes) -> pd.DataFrame:
    table = pd.read_parquet(io.BytesIO(content))
    for name, (rows, ordered) in table.attrs.pop(_LEVELS, {}).items():
        table[name] = pd.Categorical(table[name], table[name].array[rows], ordered)
    return table


def _decoded(column: pd.Series) -> pd.Series:
    return column.astype(object).infer_objects() if isinstance(column.dtype, pd.CategoricalDtype) else column


def _storable(column: pd.Series) -> pd.Series:
    """Values that Parquet does not give back, such as tuples or a mixture of numbers and text, become their labels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column if column.cat.ordered else column.cat.remove_unused_categories()
    if column.dtype.kind in "biuf":
        return column
    with contextlib.suppress(ValueError, TypeError, NotImplementedError, OverflowError):
        back = pd.read_parquet(io.BytesIO(column.to_frame("column").to_parquet()))["column"]
        if back.dropna().tolist() == column.dropna().tolist() and not isinstance(back.iloc[0], np.ndarray):
            return column
    labels = [str(value).encode(errors="backslashreplace").decode() for value in column]
    return pd.Series(labels, dtype=object).where(column.notna())
