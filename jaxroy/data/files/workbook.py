"""Spreadsheets: xlsx, xls, xlsb and ods."""

import io
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from python_calamine import (
    CalamineSheet,
    CalamineWorkbook,
    MergedCellsNotSupported,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from jaxroy.data.errors import InputError, listing, name_rows, nearest
from jaxroy.data.files.cells import Unreadable
from jaxroy.data.files.layout import LAST_ROWS, TOP_ROWS, assemble, find_header, footer_rows
from jaxroy.data.limits import check_bytes, check_memory

_Span = tuple[int, int, int, int]  # top, left, bottom and right
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d{1,9})"[^>]{0,200}(?<!/)>')
_ODS_TAG = re.compile(rb"<table:(?:covered-)?table-(row|cell)(?=[\s/>])([^>]*)>")
_CELL_BYTES = 96  # in the parser's grid and then in Python's lists, filled or not
_HARMLESS_CELLS, _MOST_CELLS = 20_000_000, 200_000_000
_UNCALCULATED, _MERGED = "#UNCALCULATED!", "#MERGED!"  # marks of our own, in the form of a spreadsheet's errors
_ERROR = re.compile(r"#[A-Z][A-Z/_0]+[!?]|#GETTING_DATA|Err:\d{3}")
_FAULTS = {
    _UNCALCULATED: "formulas that were never calculated in {}. Open the file in a spreadsheet program and save it.",
    _MERGED: "merged cells in {}. Unmerge them, and fill in each.",
}


def read_workbook(path: Path, notes: list[str], encoding: str | None, sheet: str | None = None) -> pd.DataFrame:
    """The named sheet, or the first visible one that holds a table with numbers."""
    try:
        book = CalamineWorkbook.from_filelike(_with_faults_as_text(path))
    except PasswordError:
        raise InputError(f"{path.name} is protected by a password. Save a copy without one.") from None
    if sheet is not None and sheet not in book.sheet_names:
        raise InputError(f"{path.name} has no sheet {sheet!r}. {nearest(sheet, book.sheet_names)}")
    kind = (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible)
    names = [sheet] if sheet else [about.name for about in book.sheets_metadata if (about.typ, about.visible) == kind]
    sheets = (_open_sheet(book, name) for name in names)
    tables = [(grid, merges) for grid, merges in sheets if grid.height and (len(names) == 1 or _is_table(grid))]
    if not tables:
        raise InputError(f"{path.name} has no sheet with a table of numbers.")
    grid, merges = tables[0]
    if others := [other.name for other, _ in tables[1:]]:
        notes.append(
            f"Read the sheet {grid.name} of {path.name}, and not {listing(others)}. To choose another, write "
            f"{path.name}#{others[0]}."
        )
    frame = _frame(grid, merges, path.name, notes)
    if path.suffix.lower() in (".xls", ".xlsb") and (gaps := list(frame.columns[frame.isna().any()])):
        notes.append(
            f"{path.name} has cells in {listing(gaps)} that are empty or hold errors such as #DIV/0!. Both were read "
            "as missing. To have any errors named, save it as .xlsx."
        )
    return frame


def _open_sheet(book: CalamineWorkbook, name: str) -> tuple[CalamineSheet, list[_Span]]:
    """The sheet, and its merged ranges. An ods file gives none, so `_mark_ods` marks their cells instead."""
    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
    except MergedCellsNotSupported:
        return book.get_sheet_by_name(name, load_merged_cells=False), []
    return sheet, [(*start, *end) for start, end in sheet.merged_cell_ranges]


def _is_table(grid: CalamineSheet) -> bool:
    rows = grid.to_python(nrows=TOP_ROWS)
    return grid.width > 1 and sum(any(re.match(r"-?\d", str(cell)) for cell in row) for row in rows) > 2


def _frame(sheet: CalamineSheet, merges: list[_Span], name: str, notes: list[str]) -> pd.DataFrame:
    grid = np.array(sheet.to_python(skip_empty_area=False), dtype=object)
    merges = [span for span in merges if (np.array(span[:2]) < grid.shape).all()]
    for top, left, bottom, right in merges:  # a value belongs to each row that it spans, but to one column only
        grid[top : bottom + 1, left : right + 1] = [[grid[top, left]] + [_MERGED] * len(grid[0, left + 1 : right + 1])]
    header = find_header([_texts(row) for row in grid[:TOP_ROWS]], name)
    header = max((bottom for top, _, bottom, _ in merges if top <= header <= bottom < top + 3), default=header)
    names, body = _texts(grid[header]), grid[header + 1 :]
    rows = np.arange(len(body)) + header + 2
    count = len(body) - footer_rows([_texts(row) for row in body[-LAST_ROWS:]], list(rows[-LAST_ROWS:]), name, notes)
    return assemble(names, [_column(*pair, rows) for pair in zip(names, body[:count].T, strict=True)], rows[:count])


def _texts(row: np.ndarray) -> list[str]:
    return [f"{cell:.15g}" if isinstance(cell, float) else "" if cell == _MERGED else str(cell) for cell in row]


def _column(title: str, cells: np.ndarray, rows: np.ndarray) -> pd.Series:
    words = [cell for cell in pd.unique(cells) if isinstance(cell, str)]
    if error := next(filter(_ERROR.fullmatch, words), None):
        fault = _FAULTS.get(error, f"the error {error} in {{}}. Correct those cells, or leave them empty.")
        found = np.flatnonzero(cells == error)
        cells[found] = Unreadable(f"{title} has {fault.format(name_rows(list(rows[found])))}")
    for blank in (word for word in words if not word.strip()):
        cells[cells == blank] = None
    return pd.Series(cells).infer_objects()


def _with_faults_as_text(path: Path) -> io.BytesIO:
    """calamine gives an error, a formula without a value or an ods file's merged cell as an empty cell."""
    if not zipfile.is_zipfile(path):
        return io.BytesIO(path.read_bytes())
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(copy := io.BytesIO(), "w") as marked:
        check_bytes(path.name, sum(member.file_size for member in archive.infolist()), 4)
        stale = "xl/workbook.xml" in archive.namelist() and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        for member in archive.namelist():
            content = archive.read(member)
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
                _check_span(path.name, *_xlsx_span(content))
                content = _mark_xlsx(content, stale)
            elif member == "content.xml":
                content = _mark_ods(content)
                for sheet in content.split(b"</table:table>"):
                    _check_span(path.name, *_ods_span(sheet))
            marked.writestr(member, content)
    copy.seek(0)
    return copy


def _mark_xlsx(xml: bytes, stale: bool) -> bytes:
    """In a `stale` workbook, which asks to be calculated on opening, 0 too stands for no value."""
    formula = rb"<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*</(?:\w+:)?f>)"
    no_value = rb"<(?:\w+:)?v(?: ?/>|>%b</(?:\w+:)?v>)" % (b"0?" if stale else b"")
    cell = rb'<(\w+:|)c (?=[^>]*?\b(r="\w+"))(?:[^>]*>%b|(?![^>]*t="str")[^>]*>%b%b)(?=</)' % (
        formula,
        formula,
        no_value,
    )
    xml = re.sub(cell, rb'<\1c \2 t="str"><\1v>%b</\1v>' % _UNCALCULATED.encode(), xml)
    return xml.replace(b' t="e"', b' t="str"')


def _mark_ods(xml: bytes) -> bytes:
    covered = rb'<table:covered-table-cell\1 office:value-type="string" office:string-value="%b"/>' % _MERGED.encode()
    xml = re.sub(rb"<table:covered-table-cell\b([^>]*)/>", covered, xml)
    return xml.replace(b' office:string-value=""', b"")  # which hides the text of an error


def _xlsx_span(xml: bytes) -> tuple[int, int, int]:
    """The rows and the columns out to the last filled cell, and how many cells are filled."""
    heights, filled = {b"A": 0}, 0
    for cell in _FILLED_CELL.finditer(xml):
        heights[cell[1]], filled = int(cell[2]), filled + 1
    last = max(heights, key=lambda column: (len(column), column))
    return max(heights.values()), sum(26**power * (letter - 64) for power, letter in enumerate(last[::-1])), filled


def _ods_span(xml: bytes) -> tuple[int, int, int]:
    """The same of one sheet of an ods file, whose rows and cells have no address but may be repeated."""
    height = width = filled = rows = columns = 0
    for kind, attributes in (tag.groups() for tag in _ODS_TAG.finditer(xml)):
        repeats = re.search(rb'-repeated="(\d{1,18})"', attributes)
        count = int(repeats[1]) if repeats else 1
        if kind == b"row":
            rows, columns = rows + count, 0
        else:
            columns += count
            if b"value-type" in attributes:
                height, width, filled = rows, max(width, columns), filled + 1
    return height, width, filled


def _check_span(name: str, height: int, width: int, filled: int) -> None:
    """The parser fills a grid out to the last cell, so one cell in a far corner could ask for terabytes."""
    what = f"A sheet of {name}, which reaches to row {height:,} and column {width:,},"
    remedy = "Clear any stray cells outside the table, or save it as CSV."
    if height * width > _MOST_CELLS:
        raise InputError(f"{what} spans more than the limit of {_MOST_CELLS:,} cells. {remedy}")
    if height * width > max(_HARMLESS_CELLS, 1000 * filled):
        raise InputError(f"{what} is nearly all empty. {remedy}")
    check_memory(what, height * width * _CELL_BYTES, remedy)
