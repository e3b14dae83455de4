"""A table's estimates as rows of text, under the user's own labels."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from jaxroy.inference import wording
from jaxroy.inference.names import split_name
from jaxroy.models.parts.figures import percent
from jaxroy.models.vocabulary import HEADINGS, LABELS
from jaxroy.models.wording import decimals
from jaxroy.output.sheet import Row

_LONGEST_HEADING = 45
_LEVEL = re.compile(r"(?:C\((?P<coded>.+?)(?:,.*)?\)|(?P<column>.+?))\[(?:[TSDH]\.)?(?P<level>.*)\]")
_FACTORS = re.compile(r"(?:`[^`]*`|\[[^\]]*\]|\([^)]*\)|[^:])+")  # of an interaction: what stands between its colons
_COLUMN = re.compile(r"`[^`]*`|[^\W\d][\w.]*+(?!\()")


@dataclass
class Typesetter:
    """It also gathers what must be said under the table."""

    labels: Mapping[str, str]
    terms: Mapping[str, str]
    uncertainty: str
    level: float
    digits: int | None
    legend: list[str]
    notes: dict[str, int] = field(default_factory=dict)

    def heading(self, stem: str) -> str:
        """A group's meaning, unless that would widen the table: then it is added to the legend."""
        if stem in self.labels or stem in HEADINGS or stem not in self.terms:
            return self.labels.get(stem, HEADINGS.get(stem, stem))
        if len(self.terms[stem]) > _LONGEST_HEADING:
            self.legend.append(f"{stem}: {self.terms[stem]}.")
            return stem
        return f"{wording.capitalised(self.terms[stem])} ({stem})"

    def rows(self, name: str, entries: Sequence[pd.Series | None]) -> tuple[Row, Row]:
        """A quantity's estimates and, under them, their uncertainty. An entry is None where a fit lacks it."""
        known, digits = [entry for entry in entries if entry is not None and pd.notna(entry["median"])], self.digits
        if digits is None:
            digits = max((decimals(2 * (e["upper"] - e["lower"]), e["median"]) for e in known), default=0)
        cells = [("", "", None, 0) if entry is None else self._cell(entry, digits) for entry in entries]
        above, below, marks, stars = map(list, zip(*cells, strict=True))
        term = split_name(name)[1]
        label = self.labels.get(name, labelled(term, self.labels) if term else LABELS.get(name))
        return Row(name if label is None else label, above, marks, label is None, stars), Row("", below)

    def _cell(self, entry: pd.Series, digits: int) -> tuple[str, str, int | None, int]:
        text, remarks = wording.cells(entry, digits), [entry["note"]]
        if text["median"] and not text["mean"]:
            remarks.append(f"the median and the {percent(self.level)} interval, since the mean does not exist")
        below = f"[{text['lower']}, {text['upper']}]" if text["sd"] or entry["lower"] < entry["upper"] else ""
        if self.uncertainty == "sd" and entry["bounded"]:  # bounds show only in an interval
            self.legend.append(f"Brackets hold {percent(self.level)} intervals.")
        elif self.uncertainty == "sd" and text["sd"]:
            below = f"({text['sd']})"
        remark = "; ".join(filter(None, remarks))
        mark = self.notes.setdefault(remark, len(self.notes)) if remark else None
        return text["mean"] or text["median"] or "n/a", below, mark, int(entry["stars"])


def labelled(term: str, labels: Mapping[str, str]) -> str:
    """A term with the labels of its columns: "Race: b" for race[T.b], and likewise interactions and subgroups."""
    if term in labels:
        return labels[term]
    factors = _FACTORS.findall(term)
    named = [_labelled_factor(factor, labels) for factor in factors]
    return term if named == factors else " \N{MULTIPLICATION SIGN} ".join(named)


def _labelled_factor(factor: str, labels: Mapping[str, str]) -> str:
    if factor in labels:
        return labels[factor]
    if found := _LEVEL.fullmatch(factor):
        column = (found["coded"] or found["column"]).strip("`")
        return f"{labels[column]}: {found['level']}" if column in labels else factor
    column, equals, value = factor.partition("=")
    if equals and column in labels:
        return f"{labels[column]} = {value}"
    return _COLUMN.sub(lambda found: labels.get(found[0].strip("`"), found[0]), factor)
