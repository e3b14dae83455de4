"""Setting a table for Word and for Excel, with the rules of a journal: none upright."""

import io
import math
from typing import TYPE_CHECKING

from jaxroy.data.files.writing import printable
from jaxroy.output.sheet import NUMBER, Cell, Line, Sheet

if TYPE_CHECKING:
    from docx.table import _Cell
    from docx.text.paragraph import Paragraph

_FONT = "Times New Roman"
_PAGE = 6.5  # inches between the margins


def word(sheet: Sheet) -> bytes:
    import docx
    from docx.enum.table import WD_TABLE_ALIGNMENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.shared import Inches, Pt

    document, lines = docx.Document(), list(sheet.lines())
    document.core_properties.author = document.core_properties.comments = ""
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(1)
    widths = [0.075 * letters + 0.2 for letters in _letters(sheet, lines)]
    shrink = min(1.0, _PAGE / sum(widths))
    style = document.styles["Normal"]
    style.font.name, style.font.size = _FONT, Pt(max(7, round(10 * shrink)))
    style.paragraph_format.space_after, style.paragraph_format.line_spacing = Pt(1), 1
    if sheet.caption:
        title = document.add_paragraph()
        title.add_run(printable(sheet.caption)).bold = True
        title.alignment, title.paragraph_format.space_after = WD_ALIGN_PARAGRAPH.CENTER, Pt(6)
    table = document.add_table(0, sheet.width)
    table.alignment, table.autofit = WD_TABLE_ALIGNMENT.CENTER, False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Inches(width * shrink)
    for place, line in enumerate(lines):
        row = table.add_row()
        if line.kind in ("spanners", "columns"):  # repeated on each page
            row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
        boxes, start = row.cells, 0
        for cell in line.cells:
            box = boxes[start].merge(boxes[start + cell.span - 1]) if cell.span > 1 else boxes[start]
            text = box.paragraphs[0]
            _add_run(text, cell.typeset, italic=line.kind == "heading")
            _add_run(text, cell.stars + cell.mark, raised=True)
            text.alignment = WD_ALIGN_PARAGRAPH.CENTER if start else WD_ALIGN_PARAGRAPH.LEFT
            text.paragraph_format.left_indent = Pt(9 * (line.indented and not start))
            text.paragraph_format.space_before = Pt(5 if line.above == "space" else 2 * bool(line.above or not place))
            _add_rules(box, *_rules(lines, place, start))
            start += cell.span
    notes = document.add_paragraph()
    notes.paragraph_format.space_before = Pt(4)
    margin = Inches((_PAGE - max(4.0, sum(widths) * shrink)) / 2)
    notes.paragraph_format.left_indent = notes.paragraph_format.right_indent = margin
    _add_run(notes, printable(sheet.legend))
    for mark, note in sheet.footnotes:
        _add_run(notes, f" {mark}", raised=True)
        _add_run(notes, note)
    for run in notes.runs:
        run.font.size = Pt(min(9, style.font.size.pt))
    document.save(file := io.BytesIO())
    return file.getvalue()


def excel(sheet: Sheet) -> bytes:
    """Estimates are numbers, formatted to look as in print. No text is ever taken for a formula or a link."""
    import xlsxwriter

    file, lines = io.BytesIO(), list(sheet.lines())
    letters = [size + 3 for size in _letters(sheet, lines)]
    with xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        page, top = book.add_worksheet("Table"), bool(sheet.caption)

        def put(row: int, column: int, cell: Cell, look: dict[str, object], estimate: bool = False) -> None:
            value, pattern = _as_number(cell) if estimate else (None, "")
            style = book.add_format({"font_name": _FONT, "num_format": pattern or "General", **look})
            if cell.span > 1:
                page.merge_range(row, column, row, column + cell.span - 1, "", style)
            if value is None:
                page.write_string(row, column, cell.typeset + cell.stars + (cell.mark and f" ({cell.mark})"), style)
            else:
                page.write_number(row, column, value, style)

        if sheet.caption:
            put(0, 0, Cell(printable(sheet.caption)), {"bold": True})
        for place, line in enumerate(lines):
            start = 0
            for cell in line.cells:
                look: dict[str, object] = dict(
                    zip(("top", "bottom"), map(int, _rules(lines, place, start)), strict=True)
                )
                look |= {"align": "center"} if start else {"indent": int(line.indented)}
                look |= {"italic": line.kind == "heading"}
                put(top + place, start, cell, look, line.kind == "row" and start > 0)
                start += cell.span
        notes = [printable(sheet.legend), *(f"({mark}) {note}" for mark, note in sheet.footnotes)]
        for row, note in enumerate(notes, top + len(lines)):
            put(row, 0, Cell(note, sheet.width), {"font_size": 9, "text_wrap": True, "valign": "top"})
            page.set_row(row, 1 + 12 * math.ceil(len(note) / (1.2 * sum(letters))))
        for column, size in enumerate(letters):
            page.set_column(column, column, size)
        page.hide_gridlines(2)
        page.fit_to_pages(1, 0)
    return file.getvalue()


def _letters(sheet: Sheet, lines: list[Line]) -> list[float]:
    """How many letters each column must hold."""
    sizes = [14.0] + [9.0] * (sheet.width - 1)
    for line in lines:
        needs = [
            (len(cell.text) + len(cell.stars + cell.mark)) / cell.span for cell in line.cells for _ in range(cell.span)
        ]
        needs[0] += 2 * line.indented
        sizes = [min(45.0, max(pair)) for pair in zip(sizes, needs, strict=True)]
    return sizes


def _rules(lines: list[Line], place: int, column: int) -> tuple[bool, bool]:
    """Whether a cell has a rule above it, and one below."""
    line = lines[place]
    return not place or line.above == "rule", place == len(lines) - 1 or line.kind == "spanners" and column > 0


def _as_number(cell: Cell) -> tuple[float | None, str]:
    """The value of a cell that holds one number, and the format that prints it as the text does."""
    if not (found := NUMBER.fullmatch(cell.text.strip("()"))):
        return None, ""
    digits = ("0" if found[2] else "#,##0") + "." * bool(found[1]) + "0" * len((found[1] or ".")[1:])
    pattern = digits + "E+00" * bool(found[2])
    pattern = f'"("{pattern}")"' if cell.text.startswith("(") else pattern
    return float(found[0].replace(",", "")), pattern + (cell.stars and f'"{cell.stars}"') + (
        cell.mark and f'" ({cell.mark})"'
    )


def _add_run(paragraph: "Paragraph", text: str, italic: bool = False, raised: bool = False) -> None:
    if text:
        font = paragraph.add_run(text).font
        font.italic, font.superscript = italic or None, raised or None


def _add_rules(box: "_Cell", top: bool, bottom: bool) -> None:
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    sides = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in ["top"] * top + ["bottom"] * bottom)
    if sides:
        box._tc.get_or_add_tcPr().append(parse_xml(f"<w:tcBorders {nsdecls('w')}>{sides}</w:tcBorders>"))
