"""Setting a table in LaTeX, Markdown or HTML, with the user's labels kept as text."""

import itertools
import re
from html import escape

from jaxroy.data.files.writing import printable
from jaxroy.output.sheet import SYMBOL, Cell, Line, Sheet
from jaxroy.output.sheet import Row as Row

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the \\ that ends a row, [ and * would be read as its arguments
    "]": "{]}",
    "*": "{*}",
}
_MARKDOWN = {**{sign: "\\" + sign for sign in "\\`*_[]|$~"}, "&": "&amp;", "<": "&lt;", ">": "&gt;"}
_RULE = "1px solid"


def latex(sheet: Sheet) -> str:
    lines = [rf"\begin{{tabular}}{{l{'c' * (sheet.width - 1)}}}", r"\toprule"]
    for line in sheet.lines():
        lines += {"rule": [r"\midrule"], "space": [r"\addlinespace"], "": []}[line.above]
        if line.kind == "heading":
            lines.append(rf"\multicolumn{{{sheet.width}}}{{l}}{{\emph{{{_tex(line.cells[0].text)}}}}} \\")
            continue
        lines.append(r"\quad " * line.indented + " & ".join(map(_tex_cell, line.cells)) + r" \\")
        if line.kind == "spanners":
            ends = itertools.accumulate(cell.span for cell in line.cells)
            lines.append(" ".join(rf"\cmidrule(lr){{{last + 1}-{end}}}" for last, end in itertools.pairwise(ends)))
    notes = [_tex(sheet.legend), *(f"$^{{{mark}}}${_tex(note)}" for mark, note in sheet.footnotes)]
    lines += [r"\bottomrule", r"\end{tabular}", r"\par\smallskip\noindent"]
    lines += [r"\begin{minipage}{\linewidth}\footnotesize", *notes, r"\end{minipage}"]
    if sheet.caption:
        label = rf"\label{{tab:{re.sub('[^A-Za-z0-9_.-]', '-', sheet.label)}}}" * bool(sheet.label)
        caption = rf"\caption{{{_tex(sheet.caption)}}}{label}\smallskip"
        lines = [r"\begin{table}[htbp]", r"\centering", caption, *lines, r"\end{table}"]
    return "\n".join(lines) + "\n"


def markdown(sheet: Sheet) -> str:
    """Markdown has one row of headings and no spans, so what belongs to a whole fit stands in its first column."""
    grid: list[list[str]] = []
    for line in sheet.lines():
        texts = [text for cell in line.cells for text in (_md_cell(cell, line), *[""] * (cell.span - 1))]
        if line.kind == "row" and line.above and grid[1:]:
            grid.append([""] * sheet.width)
        if line.kind == "columns" and grid:
            texts = [": ".join(filter(None, pair)) for pair in zip(grid.pop(), texts, strict=True)]
        grid.append(texts)
    sizes = [max(3, *map(len, column)) for column in zip(*grid, strict=True)]
    grid.insert(1, [":".ljust(sizes[0], "-"), *(":".rjust(size, "-") for size in sizes[1:])])
    lines = ["| " + " | ".join([row[0].ljust(sizes[0]), *map(str.rjust, row[1:], sizes[1:])]) + " |" for row in grid]
    notes = [_md(sheet.legend), *(f"({mark}) {_md(note)}" for mark, note in sheet.footnotes)]
    return "\n".join([f"**{_md(sheet.caption)}**", ""] * bool(sheet.caption) + [*lines, "", " ".join(notes)]) + "\n"


def html(sheet: Sheet) -> str:
    """One element, in ASCII and with its styles inline, so that it opens alone and can be pasted into any page."""
    parts: dict[str, list[str]] = {"thead": [], "tbody": []}
    for line in sheet.lines():
        cells = "".join(_html_cell(cell, line, place) for place, cell in enumerate(line.cells))
        parts["tbody" if line.kind in ("heading", "row") else "thead"].append(f"<tr>{cells}</tr>")
    notes = [escape(printable(sheet.legend)), *(f"<sup>{mark}</sup>{escape(note)}" for mark, note in sheet.footnotes)]
    parts["tfoot"] = [
        f'<tr><td colspan="{sheet.width}" style="border-top:{_RULE};padding-top:.4em;font-size:.85em">'
        f'<div style="width:0;min-width:100%">{" ".join(notes)}</div></td></tr>'
    ]
    lines = [f'<table style="border-collapse:collapse;border-top:{_RULE};min-width:min(26em,100%)">']
    lines += [f'<caption style="padding:.4em">{escape(printable(sheet.caption))}</caption>'] * bool(sheet.caption)
    lines += [text for tag, rows in parts.items() for text in (f"<{tag}>", *rows, f"</{tag}>")]
    return "\n".join([*lines, "</table>\n"]).encode("ascii", "xmlcharrefreplace").decode()


def _html_cell(cell: Cell, line: Line, place: int) -> str:
    top, left = ".7" if line.above == "space" else ".3" if line.above else ".1", "1.7" if line.indented else ".7"
    styles = [f"padding:{top}em .7em .1em {'.7' if place else left}em;font-weight:normal"]
    styles.append("text-align:center;white-space:nowrap" if place else "text-align:left")
    styles += [f"border-top:{_RULE}"] * (line.above == "rule") + ["font-style:italic"] * (line.kind == "heading")
    raised = cell.stars + cell.mark
    text = escape(cell.typeset) + (raised and f'<sup style="display:inline-block;width:0;line-height:0">{raised}</sup>')
    if line.kind == "spanners" and place:
        text = f'<div style="border-bottom:{_RULE}">{text}</div>'
    tag = "td" if not cell.text or place and line.kind == "row" else "th"
    span = f' colspan="{cell.span}"' * (cell.span > 1)
    return f'<{tag}{span} style="{";".join(styles)}">{text}</{tag}>'


def _tex(text: str) -> str:
    return printable(text).translate(str.maketrans(_LATEX))


def _tex_cell(cell: Cell) -> str:
    if cell.symbol and (greek := SYMBOL.fullmatch(cell.text)):
        text = f"$\\{greek[1]}" + (f"_{{{greek[2]}}}$" if greek[2] else "$")
    elif cell.numeric:
        text = re.sub(r"e([+-]\d+)", lambda found: rf"$\times 10^{{{int(found[1])}}}$", cell.text)
        text = re.sub(r"(?<!\{)-", "$-$", text)
    else:
        text = _tex(cell.text)
    text += (raised := cell.stars + cell.mark) and rf"\rlap{{$^{{{raised}}}$}}"
    return rf"\multicolumn{{{cell.span}}}{{c}}{{{text}}}" if cell.span > 1 else text


def _md(text: str) -> str:
    return printable(text).strip().translate(str.maketrans(_MARKDOWN))


def _md_cell(cell: Cell, line: Line) -> str:
    text = cell.text if cell.numeric else _md(cell.text)
    return f"*{text}*" if line.kind == "heading" else text + _md(cell.stars) + (cell.mark and f" ({cell.mark})")
