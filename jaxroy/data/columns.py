"""One column, whatever it came from, as numbers, booleans, dates, categories or text."""

import contextlib
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxroy.data import numerals
from jaxroy.data.dates import readings
from jaxroy.data.errors import InputError, listing, name_rows, shown

_EXACT = 2**53  # a whole number below this survives as a float
_DURATIONS = ("timedelta", "timedelta64")
FEW_CODES = 20  # more distinct values than this are measurements, not the codes of categories


def clean(column: pd.Series, keep_text: bool = False) -> pd.Series:
    """Text that is all numbers, all true/false or all dates becomes that, and durations become days.

    Cleaning twice changes nothing. Codes that would merge as numbers, such as 1.1 and 1.10, stay text.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _clean_categories(column)
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if column.dtype.kind == "M" and isinstance(column.dtype, pd.ArrowDtype):
        dates = pa.array(column).to_pandas(date_as_object=False)
        return pd.Series(dates.array, index=column.index, name=column.name)
    if column.dtype.kind == "M":
        return column
    if is_duration(column):
        return pd.to_timedelta(column.astype(object)) / pd.Timedelta(days=1)
    if column.dtype.kind in "biuf":
        if column.dtype in (np.float64, np.int64, np.bool):
            return column
        gaps = column.isna().any()
        largest = max(int(column.max()), -int(column.min()) - 1) if column.dtype.kind in "iu" and column.count() else 0
        if column.dtype.kind == "f" or (gaps and largest < _EXACT):
            return column.astype(float)
        if not gaps:
            return column.astype(bool if column.dtype.kind == "b" else "int64" if largest < 2**63 else "uint64")
    codes, text = _distinct(column)
    large = numerals.share_matching(text, r"^-?\d{16,}$") > 0 and numerals.share_matching(text, r"^-?\d+$") == 1
    cells = _cells(text) if (keep_text and is_text(column)) or (large and (codes < 0).any()) else _interpret(text)
    return pd.Series(_spread(cells, codes), index=column.index, name=column.name)


def is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in "biufM" and not isinstance(column.dtype, pd.CategoricalDtype)


def is_duration(column: pd.Series) -> bool:
    return column.dtype.kind == "m" or (column.dtype == object and pd.api.types.infer_dtype(column) in _DURATIONS)


def is_single(values: np.ndarray) -> bool:
    """Whether floats were rounded to single precision, as Stata's are by default. Their values show it in any file."""
    with np.errstate(all="ignore"):
        if not all(np.array_equal(part, part.astype("float32"), equal_nan=True) for part in (values[:50], values)):
            return False
        return bool(((values % 0.0625 > 0) | (np.abs(values) > 2**24)).any())


def as_displayed(column: pd.Series) -> pd.Series:
    """A single-precision column as the decimals that it stands for: 0.1, and not 0.100000001."""
    if column.dtype.kind != "f" or not is_single(values := column.to_numpy()):
        return column
    decimals = pa.array(values.astype("float32")).cast(pa.string()).cast(pa.float64()).to_numpy()
    return column.where(values == np.floor(values), decimals)


def merges_codes(text: pa.Array, numbers: pa.Array) -> bool:
    """Whether reading text as these numbers would join distinct codes, such as 01 and 1, or round a long one."""
    if (pc.max(pc.abs(pc.cast(numbers, pa.float64(), safe=False))).as_py() or 0) >= _EXACT:
        return pa.types.is_floating(numbers.type) and numerals.share_matching(text, r"^-?\d+$") == 1
    if pc.count_distinct(numbers) == pc.count_distinct(text):
        return False
    return numerals.share_matching(text, r"^[\d.eE]+$") == 1 > numerals.share_matching(text, r"^[01](\.0)?$")


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column of text or categories is really one of numbers, with some cells or units in the way."""
    codes, text = _distinct(column)
    if not len(text):
        return False
    many = len(text) > FEW_CODES
    pattern = numerals.NUMBER_LIKE + (r"|^-?\d[\d.,]* ?\D{1,8}$" if many else "") + r"|^-?\d+ days?,? \+?\d+:\d\d"
    like = pc.fill_null(pc.match_substring_regex(pc.utf8_normalize(text, "NFKC"), pattern), False)
    like = like.to_numpy(zero_copy_only=False)
    if not is_text(column):  # declared categories are believed, unless they look like measurements and a slip
        if column.cat.ordered or column.cat.categories.dtype.kind in "biufM" or like.all():
            return False
        if not many and not numerals.share_matching(text, r"^-?\d*[.,]\d+$"):
            return False
    return bool(like.mean() > 0.5 or like[codes[codes >= 0]].mean() >= 0.5)


def as_numbers(column: pd.Series, what: str | None = None, remedy: str = "") -> np.ndarray:
    """Floats, with NaN where a cell is missing. Any other cell gets a message that calls the column `what`."""
    what = what or str(column.name)
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind == "M":
        raise InputError(f"{what} holds dates, where numbers are needed. Make a column of years or days.{remedy}")
    codes, text = _distinct(column)
    mark = _mark(text)
    written = numerals.standard(text, mark or ".")
    if (stray := _rows(pc.and_(written.is_null(), text.is_valid()), codes)).any():
        words = [shown(word) for word in column[stray].unique()[:4]]
        raise InputError(
            f"{what} must hold numbers, but has {', '.join(words[:3])}{', ...' * (len(words) > 3)} in "
            f"{name_rows(column.index[stray])}. Correct those cells, or leave them empty.{remedy}"
        )
    if mark is None:
        unclear = _rows(numerals.ambiguous(text), codes)
        raise InputError(unclear_mark(what, column[unclear].iloc[0], column.index[unclear]))
    return np.append(pc.cast(written, pa.float64()).to_numpy(zero_copy_only=False), np.nan)[codes]


def unclear_mark(what: str, cell: str, rows: Any) -> str:
    return (
        f"{what} has {shown(cell)} ({name_rows(rows)}), and nothing shows whether that mark separates thousands or "
        "decimals. Save the data without thousands separators, and with commas between columns and decimal points."
    )


def lookalikes(levels: pd.Index) -> str | None:
    """The first levels that differ only in letter case, character width, spacing, a final full stop or a final .0."""
    groups: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            key = "".join(unicodedata.normalize("NFKC", level).casefold().split())
            groups.setdefault(re.sub(r"\.+0*$", "", key), []).append(shown(level))
    return next(
        (listing(group) for key, group in groups.items() if len(group) > 1 and (key[1:] or key.isdigit())), None
    )


def _distinct(column: pd.Series) -> tuple[np.ndarray, pa.Array]:
    """Each row's position among the distinct cells (or -1), and those cells as trimmed text (or null)."""
    try:
        codes, values = pd.factorize(column)
        cells = values.array if isinstance(values.dtype, pd.StringDtype) else [_text(value) for value in values]
        text = pa.array(cells, pa.large_string())
    except (TypeError, UnicodeError, pa.ArrowException):
        raise InputError(f"{column.name} must hold one number or one piece of valid text in each cell.") from None
    text = numerals.trimmed(text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text)
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pa.array([cell and unicodedata.normalize("NFC", cell) for cell in text.to_pylist()], text.type)
    return codes, text


def _text(value: Any) -> str:
    if isinstance(value, float | np.floating):  # 1.234 gains a zero, so that it cannot be read as thousands
        written = str(int(value)) if float(value).is_integer() and abs(float(value)) < 1e15 else repr(float(value))
        return written + "0" * (written[-4:-3] == "." and written[-3:].isdigit())
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _mark(text: pa.Array) -> str | None:
    """The decimal mark of a column on its own. 1.234 is taken as it stands, but 1,234 is unclear."""
    commas = pc.match_substring_regex(text, "[,，]")
    if not pc.any(commas).as_py():
        return "."
    return numerals.decimal_mark(text) or (None if pc.any(numerals.ambiguous(text.filter(commas))).as_py() else ".")


def _interpret(text: pa.Array) -> pd.Index:
    if (mark := _mark(text)) and (numbers := numerals.to_numbers(text, mark)) is not None:
        return _cells(text) if merges_codes(text, numbers) else pd.Index(numbers.to_numpy(zero_copy_only=False))
    if not text.null_count and numerals.share_matching(text, r"^(0|[1-9]\d{0,19})$") == 1:
        with contextlib.suppress(pa.ArrowInvalid):
            return pd.Index(text.cast(pa.uint64()).to_numpy())
    if numerals.share_matching(text, "^(?i:true|false)$") == 1:
        truth = pc.equal(pc.utf8_lower(text), "true")
        return pd.Index((pc.cast(truth, pa.float64()) if truth.null_count else truth).to_numpy(zero_copy_only=False))
    cells = text.to_numpy(zero_copy_only=False)
    present = text.is_valid().to_numpy(zero_copy_only=False)
    if len(dates := readings(cells[present].tolist())) == 1:
        return pd.Index(_spread(dates[0], np.where(present, present.cumsum() - 1, -1)))
    return _cells(text)


def _cells(text: pa.Array) -> pd.Index:
    return pd.Index(text.to_numpy(zero_copy_only=False), dtype=object)


def _spread(values: pd.Index, codes: np.ndarray) -> Any:
    """`values[codes]`, and missing where the code is -1."""
    if values.dtype.kind == "M":
        return values.array.take(codes, allow_fill=True)
    cells = values.to_numpy()
    if (codes < 0).any():
        cells = np.append(cells, np.array([None]) if cells.dtype == object else np.nan)
    return cells[codes]


def _rows(flags: pa.Array, codes: np.ndarray) -> np.ndarray:
    return np.append(flags.to_numpy(zero_copy_only=False), False)[codes]


def _clean_categories(column: pd.Series) -> pd.Series:
    levels = column.cat.categories
    if levels.dtype.kind in "biufM":
        return column
    positions, text = _distinct(pd.Series(levels, name=column.name))
    merged, names = pd.factorize(text.to_numpy(zero_copy_only=False)[positions])
    codes = np.append(merged, -1)[column.cat.codes.to_numpy()]
    return pd.Series(pd.Categorical.from_codes(codes, names, column.cat.ordered), column.index, name=column.name)
