"""From the user's frame to the table that a model uses: its columns, cleaned, on the rows where all are present."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.data.columns import FEW_CODES, clean, is_duration, is_text
from jaxroy.data.errors import InputError, listing, nearest
from jaxroy.data.files.decoding import REMEDY
from jaxroy.data.files.read import NOTES, read_table
from jaxroy.data.formulas import comparisons, expression
from jaxroy.data.formulas.formula import parse

TEXT_CODES = "jaxroy_text_codes"  # the key in a table's attrs for the columns of a few whole numbers that came as text


class Crossed(str):
    """The name of a grouping. Unless a column has that name, a:b (or Stata's a#b) numbers the pairs of a and b."""


@dataclass(frozen=True)
class RowCount:
    """How many rows came, and why some were left out: missing values by column, or a model's own reason."""

    given: int
    used: int
    reasons: dict[str, int] = field(default_factory=dict)


def select_columns(data: Any, names: Iterable[str], keep_text: Collection[str] = ()) -> pd.DataFrame:
    """The named columns under the names asked for, as floats, integers, booleans, dates, text or categories.

    Text in the columns of `keep_text` is not read as numbers: new data may have the code 1.10 without the code 1.1.
    """
    frame = read_table(data)
    notes, columns, codes = list(frame.attrs.get(NOTES, ())), {}, []
    for name, given in find_columns(frame, names, notes).items():
        columns[name] = clean(given, keep_text=name in keep_text)
        if is_text(given) and columns[name].dtype.kind == "i" and 2 < columns[name].nunique() <= FEW_CODES:
            codes += [name] * isinstance(given.iloc[0], str)
        if columns[name].dtype.kind == "f" and is_duration(given):
            notes.append(f"{name} holds durations, which are counted in days.")
    index = frame.index.to_flat_index()
    table = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))
    table.index = index.rename(None) if index.name in columns else index
    table.attrs = {key: value for key, value in ((NOTES, tuple(notes)), (TEXT_CODES, codes)) if value}
    return table


def find_columns(frame: pd.DataFrame, names: Iterable[str], notes: list[str]) -> dict[str, pd.Series]:
    """Columns or levels of the index, as they were given. A name such as I(dose > 0) is worked out, if none has it."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    headers = [str(header).strip() for header in (*frame.columns, *levels)]
    frame = pd.DataFrame(frame, copy=False)  # without its attrs, which pandas would copy for each column
    folded, width, columns = [_fold(header) for header in headers], frame.shape[1], {}
    for name in dict.fromkeys(names):
        given: pd.Series | pd.Index
        if name.startswith("I(") and _fold(name) not in folded:
            given = _computed(frame, name, notes)
        elif isinstance(name, Crossed) and re.search(r".[:#].", name) and _fold(name) not in folded:
            parts = select_columns(frame, [part.strip(" `") for part in re.split("[:#]", name)])
            given = parts.groupby(list(parts), observed=True).ngroup()
        elif (position := _position(name, headers, folded, notes)) < width:
            given = frame.iloc[:, position]
        else:
            given = frame.index.get_level_values(levels[position - width])
        columns[str(name)] = pd.Series(given.array, name=str(name), copy=False)
    return columns


def complete_rows(table: pd.DataFrame, notes: list[str], optional: Iterable[str] = ()) -> tuple[pd.DataFrame, RowCount]:
    """Drop every row that lacks a value outside the `optional` columns, and say so in `notes`."""
    notes += table.attrs.pop(NOTES, ())
    missing = table.drop(columns=list(optional)).isna()
    counts = {str(name): int(count) for name, count in missing.sum().items() if count}
    kept = table[~missing.any(axis=1).to_numpy()] if counts else table
    by_column = ", ".join(f"{name}: {count:,}" for name, count in counts.items())
    if not len(table):
        raise InputError("The table is empty: it has no rows.")
    if empty := [name for name, count in counts.items() if count == len(table)]:
        raise InputError(f"{listing(empty)} is missing in every row. Fill it in, or leave it out of the model.")
    if not len(kept):
        raise InputError(f"No row has all the columns used (missing in {by_column}). Leave out the sparsest.")
    if counts:
        notes.append(f"Dropped {len(table) - len(kept):,} of {len(table):,} rows with missing values ({by_column}).")
        kept = kept.copy(deep=False)
        for name in (name for name in table if is_text(table[name])):  # its only words may have been in those rows
            kept[name] = clean(kept[name]).array
    return kept, RowCount(len(table), len(kept), counts)


def _computed(frame: pd.DataFrame, text: str, notes: list[str]) -> pd.Series:
    """An expression's value, which is missing where any of its columns is."""
    equation = parse("column", f"{text} ~ 1")
    node, inputs = equation.expressions[equation.response_name], select_columns(frame, equation.response_columns)
    present, values = inputs.notna().all(axis=1).to_numpy(), np.full(len(inputs), np.nan)
    with expression.evaluating("column", text):
        notes += comparisons.review(node, inputs[present])
        values[present] = expression.numbers(expression.value(node, inputs[present], {}))
    return pd.Series(values)


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _position(name: str, headers: list[str], folded: list[str], notes: list[str]) -> int:
    """The header that is exactly `name`, or else the only one that differs in letter case, spacing or width."""
    key = _fold(name)
    found = [i for i, header in enumerate(headers) if header == name]
    found = found or [i for i, header in enumerate(folded) if header == key]
    if not found:
        guessed = [note for note in notes if note.endswith(REMEDY) and not name.isascii()]
        raise InputError(" ".join([f"The data have no column {name[:200]!r}.", nearest(name, headers), *guessed]))
    if len(found) > 1:
        raise InputError(
            f"{name!r} matches {len(found)} columns of the data ({listing([headers[i] for i in found])}). "
            "Rename all but one."
        )
    return found[0]
