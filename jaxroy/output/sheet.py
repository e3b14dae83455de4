"""A table for a paper, before it is set in any format."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxroy.data.files.writing import printable
from jaxroy.inference.names import spoken
from jaxroy.inference.wording import capitalised

_NAMES = ["alpha", "beta", "gamma", "delta", "lambda", "nu", "rho", "sigma", "tau", "omega"]
GREEK = dict(zip(_NAMES, "αβγδλνρστω", strict=True))
SYMBOL = re.compile(rf"({'|'.join(GREEK)})(\d*)")
NUMBER = re.compile(r"-?\d[\d,]*(\.\d+)?(e[+-]\d+)?")


class Row(NamedTuple):
    label: str
    cells: list[str]  # one for each fit, or one for each equation of each fit
    marks: Sequence[int | None] = ()  # each cell's note, by its position among the sheet's
    symbol: bool = False  # whether the label is one of our names, such as ate or rho0
    stars: Sequence[int] = ()  # how many each cell has


class Cell(NamedTuple):
    text: str
    span: int = 1
    mark: str = ""
    symbol: bool = False
    stars: str = ""

    @property
    def typeset(self) -> str:
        """The text with Greek letters and minus signs, for the formats that have Unicode."""
        if self.symbol and (greek := SYMBOL.fullmatch(self.text)):
            return GREEK[greek[1]] + greek[2].translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"))
        return self.text.replace("-", "\N{MINUS SIGN}") if self.numeric else self.text

    @property
    def numeric(self) -> bool:
        """Whether it is only numbers: one, an interval, or one with another in parentheses."""
        return all(NUMBER.fullmatch(part) for part in re.split(r", | \(", self.text.strip("()[]")))


class Line(NamedTuple):
    kind: str  # "spanners" or "columns" at the head; then "heading", which is one cell, or "row"
    cells: list[Cell]  # the label first
    above: str = ""  # "rule" or "space"
    indented: bool = False


class Sheet(NamedTuple):
    columns: list[str]  # a heading for each fit
    blocks: list[tuple[str, list[Row]]]  # each with its heading, which may be empty; the last is the foot
    legend: str
    notes: list[str]
    caption: str
    equations: Sequence[Sequence[str]] = ()  # for each fit, the headings of its columns, if it has several
    label: str = ""  # by which a paper refers to it

    @property
    def spans(self) -> list[int]:
        return [len(headings) for headings in self.equations] or [1] * len(self.columns)

    @property
    def width(self) -> int:
        return 1 + sum(self.spans)

    @property
    def footnotes(self) -> list[tuple[str, str]]:
        """Each with its letter."""
        return [(letter(k), capitalised(printable(note).rstrip(".")) + ".") for k, note in enumerate(self.notes)]

    def lines(self) -> Iterator[Line]:
        if any(self.columns) or not self.equations:
            yield Line("spanners" if self.equations else "columns", self._cells(Row("", self.columns)))
        if self.equations:
            yield Line("columns", self._cells(Row("", [name for names in self.equations for name in names])))
        size = 0
        for place, (heading, rows) in enumerate(self.blocks):
            ruled = place in (0, len(self.blocks) - 1) or len(rows[0].cells) != size
            above, size = "rule" if ruled else "space", len(rows[0].cells)
            if heading:
                yield Line("heading", [Cell(printable(heading), self.width)], above)
            for k, row in enumerate(rows):
                yield Line("row", self._cells(row), "" if k or heading else above, bool(heading and row.label))

    def _cells(self, row: Row) -> list[Cell]:
        spans = self.spans if len(row.cells) == len(self.columns) else [1] * len(row.cells)
        marks = ["" if mark is None else letter(mark) for mark in row.marks or [None] * len(spans)]
        label = Cell(printable(spoken(row.label) if row.symbol else row.label), symbol=row.symbol)
        stars = ["*" * count for count in row.stars or [0] * len(spans)]
        parts = zip(map(printable, row.cells), spans, marks, stars, strict=True)
        return [label, *(Cell(text, span, mark, stars=starred) for text, span, mark, starred in parts)]


def letter(place: int) -> str:
    return chr(ord("a") + place % 26) * (1 + place // 26)
