"""CSV and its relatives."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxroy.data import numerals
from jaxroy.data.columns import merges_codes, unclear_mark
from jaxroy.data.errors import InputError, shown
from jaxroy.data.files.decoding import to_utf8
from jaxroy.data.files.layout import LAST_ROWS, TOP_ROWS, assemble, find_header, footer_rows
from jaxroy.data.files.packing import pieces
from jaxroy.data.limits import MOST_FILE_COLUMNS, check_bytes, check_shape
from jaxroy.runtime.threads import on_each_core

_DELIMITERS = "\t;|,"  # a tie goes to the first: commas also appear inside numbers
_CELL_BYTES = 16  # besides four copies of its text: its place in a column, and its number
_QUOTED = rb'"(?:[^"]++|"")*+"'


def read_delimited(path: Path, notes: list[str], encoding: str | None) -> pd.DataFrame:
    name = path.name
    _check_size(path)
    raw = to_utf8(b"".join(pieces(path)), name, notes, encoding).rstrip(b"\n\x1a")
    lines = [line.decode() for line in itertools.islice(io.BytesIO(raw), TOP_ROWS)]
    delimiter, top, ends = _split_top(lines, name)
    header = find_header(top, name)
    names = _names(top[header], top[header + 1 :], lines[ends[header] :])
    check_shape(name, 0, len(names))
    raw = raw[sum(len(line.encode()) for line in lines[: ends[header]]) :]
    if not raw.removeprefix(codecs.BOM_UTF8):
        return pd.DataFrame()
    columns = _split(raw, delimiter, len(names), header + 1, name)
    del raw
    rows = np.arange(len(columns[0])) + header + 2
    check_shape(name, len(rows))
    last = list(zip(*(column[-LAST_ROWS:].to_pylist() for column in columns), strict=True))
    rows = rows[: len(rows) - footer_rows(last, rows[-LAST_ROWS:].tolist(), name, notes)]
    columns = on_each_core(lambda column: numerals.trimmed(column[: len(rows)]), columns)
    return assemble(names, list(_typed(columns, names, rows, delimiter)), rows)


def _check_size(path: Path) -> None:
    size = feeds = returns = cells = 0
    for piece in pieces(path):
        size, feeds, returns = size + len(piece), feeds + _count(piece, "\n"), returns + _count(piece, "\r")
        check_shape(path.name, max(feeds, returns) - TOP_ROWS)
        if size > (1 + max(feeds, returns)) * 100 * MOST_FILE_COLUMNS:
            raise InputError(f"{path.name} is not a table: its lines run to millions of characters.")
        cells += max(_count(piece, mark) for mark in _DELIMITERS + " ")
        check_bytes(path.name, size, 4 + _CELL_BYTES * cells / max(size, 1))
    if max(feeds, returns) > TOP_ROWS:  # the allowance for a title is only what the top of this file could need
        top = next(pieces(path)).splitlines()[:TOP_ROWS]
        shapes = Counter(len(re.findall(rb"[,;\t|]", line)) for line in top)
        check_shape(path.name, max(feeds, returns) - 1 - (len(top) - shapes.most_common(1)[0][1]))


def _count(piece: bytes, mark: str) -> int:
    return piece.count(ord(mark)) if ord(mark) in piece else 0  # looking is ten times as quick as counting


def _split_top(lines: list[str], name: str) -> tuple[str, list[list[str]], list[int]]:
    """The delimiter that gives the most rows one width, those rows, and the line on which each ends."""
    stated = re.fullmatch(r'"?sep=(.)"?[,;\t]*\s*', lines[0]) if lines else None
    best: tuple[int, str, list[list[str]], list[int]] | None = None
    for delimiter in stated[1] if stated and stated[1] in _DELIMITERS else _DELIMITERS + " ":
        if delimiter == " " and best and best[0]:
            break
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows: list[list[str]] = []
        ends = []
        try:
            for row in reader:
                rows.append([] if (stated and not rows) or (row and _is_comment(row, rows)) else row)
                ends.append(reader.line_num)
        except csv.Error:
            pass  # a field of over 128 kB: the wrong delimiter, or a fault that the full reading names
        widths = Counter(len(row) for row in rows if len(row) > 1)
        score = max(widths.values(), default=0)
        score = score if score > sum(len(row) == 1 for row in rows) or delimiter != " " else 0
        if best is None or score > best[0] or (not best[0] and delimiter == ","):
            best = (score, delimiter, rows, ends)
    if best is None or (lines and not best[2]):
        raise InputError(f"{name} is not a table: its first line cannot be split into columns.")
    return best[1:]


def _is_comment(row: list[str], above: list[list[str]]) -> bool:
    return row[0].startswith("# ") and not row[0].startswith("# of") and not any(above)


def _names(header: list[str], below: list[list[str]], lines: list[str]) -> list[str]:
    """The header, made as wide as rows that end in a delimiter or, as R writes them, begin with a row name."""
    widths = Counter(len(row) for row in below if len(row) > 1)
    width = widths.most_common(1)[0][0] if widths else len(header)
    if width < len(header) and not any(cell.strip() for cell in header[width:]):
        return header[:width]
    if width > len(header) and not any(cell.strip() for row in below for cell in row[len(header) :]):
        return header + [""] * (width - len(header))
    if width == len(header) + 1 and all(line.startswith('"') for line in lines):
        return ["", *header]
    return header


def _split(body: bytes, delimiter: str, width: int, above: int, name: str) -> list[pa.ChunkedArray]:
    """The columns as text. `above` counts the file's rows before `body`."""
    mark = re.escape(delimiter).encode()
    if delimiter == " " or f'{delimiter} "'.encode() in body:  # Arrow takes no quotation after a space
        body = re.sub(rb"(?<![^\n%b])(?: *+(%b)| +)" % (mark, _QUOTED), rb"\1", body)
    uneven: dict[int, list[str]] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        uneven[row.number] = cells = next(csv.reader([row.text[:100_000]], delimiter=delimiter), [])
        return "error" if _is_misshapen(cells, width) else "skip"

    names = [str(i) for i in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 23),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        table = None
    if table is None or len(table) + len(uneven) <= body.count(b"\n") or body.count(b'"', body.rfind(b"\n") + 1) % 2:
        _check_quotes(body, mark, above, name)
    if table is None and not any(_is_misshapen(cells, width) for cells in uneven.values()):
        raise InputError(f"{name} is not a table: its rows run to millions of characters.")
    if not uneven:
        return table.columns
    even = np.setdiff1d(np.arange(len(table or ()) + len(uneven)) + 1, list(uneven), assume_unique=True)
    filled = (pc.not_equal(column, "").to_numpy() for column in (table.columns if table else ()))
    last = max((even[flags].max(initial=0) for flags in filled), default=0)
    for number, cells in uneven.items():  # a row of one cell is a footnote, unless more of the table follows it
        if _is_misshapen(cells, width) or (len(cells) == 1 and cells[0].strip() and number < last):
            raise _uneven(name, above + number, cells, width, delimiter)
    padded = pa.table(list(zip(*((cells + [""] * width)[:width] for cells in uneven.values()), strict=True)), names)
    return pa.concat_tables([table, padded]).take(np.argsort(np.append(even, list(uneven)))).columns


def _is_misshapen(cells: list[str], width: int) -> bool:
    """Whether a row of another width than the header has cells too many or too few that matter."""
    return len(cells) > 1 and any(cell.strip() for cell in (cells if len(cells) < width else cells[width:]))


def _check_quotes(body: bytes, mark: bytes, above: int, name: str) -> None:
    """Arrow lets an open quotation swallow the rows below it."""
    sound = next(re.finditer(rb'(?:(?:%b *|(?!")[^\n%b]*+)(?:[\n%b]|\Z))*+' % (_QUOTED, mark, mark), body))[0]
    if len(sound) < len(body):
        row = above + 1 + re.sub(_QUOTED, b"", sound).count(b"\n")
        raise InputError(
            f'Row {row} of {name} has a quotation mark (") that is not closed at the end of its cell. Close the '
            'quotation, and write "" for a mark inside a cell.'
        )


def _uneven(name: str, number: int, row: list[str], width: int, delimiter: str) -> InputError:
    remedy = f"Put quotes around any value with {delimiter!r} in it" if len(row) > width else "Complete or remove it"
    return InputError(
        f"In {name}, row {number} has {len(row)} cell{'s' * (len(row) != 1)} but the header has {width}: "
        f"{shown(delimiter.join(row))}. {remedy}."
    )


def _typed(columns: list[pa.Array], names: list[str], rows: np.ndarray, delimiter: str) -> Iterator[pd.Series]:
    """Numbers where a column has nothing else. Where 1,234 is unclear in its column, the other columns decide."""
    samples = [column.drop_null()[:1000] for column in columns]
    numeric = [
        numerals.share_matching(pc.utf8_normalize(sample, "NFKC"), r"^\P{L}*([eE].?\d+)?.?$") for sample in samples
    ]
    marks = [_own_mark(*pair) if share > 0.5 else None for *pair, share in zip(columns, samples, numeric, strict=True)]
    seen = set(marks) - {None}
    usual = seen.pop() if len(seen) == 1 else "." if delimiter == "," else None
    for position, (name, share, own) in enumerate(zip(names, numeric, marks, strict=True)):
        column, columns[position] = columns[position], None  # each column of text is freed once it is read
        mark = own or usual
        if share > 0.5 and mark is None and delimiter == ";":
            unclear = pc.and_(numerals.ambiguous(column), pc.fill_null(pc.match_substring(column, "."), False))
            if pc.any(unclear).as_py():
                where = rows[unclear.to_numpy(zero_copy_only=False)]
                raise InputError(unclear_mark(name, column.filter(unclear)[0].as_py(), where))
        if share > 0.5 and mark is None and not pc.any(pc.match_substring(column, ",")).as_py():
            mark = "."
        if mark and (numbers := numerals.to_numbers(column, mark)) is not None:
            codes = mark == "." and len(samples[position].unique()) < 500  # few enough values to be categories
            column = column if codes and merges_codes(column, numbers) else numbers
        elif mark and share > 0.5 and (mark == "," or pc.any(pc.match_substring(column, ",")).as_py()):
            column = pc.coalesce(numerals.standard(column, mark), column)  # so that only the stray cells stand out
        yield column.to_pandas()


def _own_mark(column: pa.Array, sample: pa.Array) -> str | None:
    if mark := numerals.decimal_mark(sample):
        return mark
    marked = pc.or_(pc.match_substring(column, "."), pc.match_substring(column, ","))
    return numerals.decimal_mark(column.filter(marked))
