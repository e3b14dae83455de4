"""The rows that a fit used, as a Parquet file."""

import contextlib
import io

import numpy as np
import pandas as pd

_LEVELS = "levels"  # by categorical column: the first row of each level, and whether they are ordered


def encode(table: pd.DataFrame) -> bytes:
    """A category that no row has may be the id of someone who was left out, so only an ordered scale keeps those."""
    index = table.index
    if all(isinstance(key, tuple) and len(key) == len(index[0]) > 1 for key in index):  # a model flattens its index
        index = pd.MultiIndex.from_tuples(index, names=index.names if index.nlevels > 1 else None)
    levels = [_storable(_decoded(pd.Series(index.get_level_values(k)))) for k in range(index.nlevels)]
    stored = pd.DataFrame({name: _storable(column.reset_index(drop=True)) for name, column in table.items()})
    first_rows = {}
    for name, column in stored.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.inferred_type != "string":
            codes, rows = np.unique(column.cat.codes, return_index=True)  # Parquet has categories of text alone
            first_rows[name] = [rows[codes >= 0].tolist(), bool(column.cat.ordered)]
            stored[name] = _storable(_decoded(column))
    stored = stored.set_axis(pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0]))
    stored.index.names = [name if isinstance(name, str) and name not in stored else None for name in index.names]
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
