"""Where the table lies on a sheet or in a text file: below any title, and above any totals or footnotes."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError, Note, name_rows, shown
from jaxroy.data.numerals import MISSING, NUMBER_LIKE

TOP_ROWS = 200  # the header is looked for among these
LAST_ROWS = 20  # and totals and footnotes among these
_NUMBER = re.compile(NUMBER_LIKE)
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|average|mean|合計|総計|計|平均):?", re.IGNORECASE)


def find_header(rows: Sequence[Sequence[str]], name: str) -> int:
    """The position of the row of column names: the wide row with the most distinct words, above the numbers."""
    filled = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    counts = sorted(len(cells) for cells in filled if cells)
    if not counts:
        raise InputError(f"{name} is empty.")
    full = counts[len(counts) * 3 // 4]
    words: dict[int, int] = {}
    for position, cells in enumerate(filled):
        if len(cells) <= full / 2:
            continue
        text = [cell for cell in cells if len(cell) > 40 or not _NUMBER.match(cell)]
        data = len(text) < len(cells) and len(cells) >= full
        if not (data and words):
            words[position] = len(set(text).difference(MISSING))
        if data:
            break
    header = max(words, key=words.__getitem__)
    if not words[header]:
        raise InputError(f"{name} has no header: {name_rows([header + 1])} holds no names. Add a row of column names.")
    return header


def assemble(names: Sequence[str], columns: Sequence[pd.Series], rows: np.ndarray) -> pd.DataFrame:
    """A frame indexed by the file's own row numbers, without its empty rows and its nameless empty columns."""
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(pd.Index(rows))
    present = frame.notna().to_numpy()
    kept = [i for i, name in enumerate(names) if name.strip() or present[:, i].any()]
    frame = frame.iloc[:, kept].set_axis([names[i].strip() or f"column{i + 1}" for i in kept], axis=1)
    return frame if present.any(axis=1).all() else frame[present.any(axis=1)]


def footer_rows(last: Sequence[Sequence[str]], numbers: Sequence[int], name: str, notes: list[str]) -> int:
    """How many of a table's last rows are blank, notes or totals. Those with something in them go in `notes`."""
    count = 0
    filled = [[cell.strip() for cell in row if cell.strip()] for row in last]
    for cells, row, number in zip(filled[::-1], last[::-1], numbers[::-1], strict=True):
        if cells:
            once = sum(cells[0] in other for other in filled) == 1
            note = len(cells) == 1 and len(row) > 2 and not _NUMBER.match(cells[0][:40])
            if not (note or (once and _TOTAL.fullmatch(cells[0]))):
                break
            if cells[0].strip("`\x1a"):
                remark = f"Left out row {number} of {name} as a total or a footnote."
                notes.append(Note(remark, f"It begins {shown(cells[0])}."))
        count += 1
    return count
