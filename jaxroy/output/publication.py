"""`table`: estimates for a paper, with several fits side by side."""

import inspect
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from jaxroy.analysis import tables
from jaxroy.data.errors import InputError
from jaxroy.data.files.writing import check_path, whole, write_text
from jaxroy.data.options import check_choice, check_count
from jaxroy.inference import wording
from jaxroy.inference.fit import Fit, check_fit
from jaxroy.inference.names import by_stem, match, split_name
from jaxroy.models.parts.figures import percent
from jaxroy.models.wording import decimals
from jaxroy.output import markup, office
from jaxroy.output.footer import NO_SELECTION, NO_SELECTION_LEGEND, footer
from jaxroy.output.sheet import Row, Sheet

_TEXTS = {"markdown": markup.markdown, "latex": markup.latex, "html": markup.html}
_FILES = {"word": office.word, "excel": office.excel}
_SUFFIXES = {".md": "markdown", ".tex": "latex", ".html": "html", ".htm": "html", ".docx": "word", ".xlsx": "excel"}
_NOT_WRITTEN = (".doc", ".rtf", ".odt", ".xls", ".ods", ".pdf", ".png")
_MOST_ROWS = 30  # under one name, unless it is asked for
_LONGEST_HEADING = 45
_HEADINGS = {  # what a paper calls these groups, and below these rows
    "event": "Periods since adoption",
    "cohort": "By period of adoption",
    "period": "By calendar period",
    "mte": "Marginal effect, by propensity score",
    "qte": "Effect on a quantile",
    "y0": "Expected outcome if untreated",
    "y1": "Expected outcome if treated",
    "marginal": "Average marginal effects",
    "att": "ATT",
    "omega": "Selection terms, by degree",
}
_LABELS = {
    "ar": "AR(1) coefficient",
    "breakdown": "Breakdown value of M",
    "prte": "PRTE",
    "selection_bias": "Selection bias",
    "pretrend": "Mean gap before adoption",
    "pretrend_slope": "Trend in that gap",
    **{f"{name}_percent": f"{name.upper()}, in percent" for name in ("ate", "att", "atu", "late")},
}
# In the order of their columns: an equation's coefficients, its heading, and its other parameters by their row.
_EQUATIONS: dict[str, tuple[str, dict[str, str]]] = {
    "gamma": ("Selection", {}),
    "beta": ("Outcome", {"sigma": "sigma", "rho": "rho"}),
    "beta0": ("Untreated", {name: f"{name}0" for name in ("sigma", "rho", "rho_level", "omega")}),
    "beta1": ("Treated", {name: f"{name}1" for name in ("sigma", "rho", "rho_level", "omega")}),
    "beta_aux": ("Auxiliary", {"sigma": "sigma_aux"}),
    "delta": ("Frontier", {}),
}


def table(
    fits: Any,
    format: str | None = None,
    *,
    names: Any = None,
    labels: Mapping[str, str] | None = None,
    equations: str = "rows",
    uncertainty: str = "sd",
    level: float = 0.95,
    digits: int | None = None,
    caption: str | None = None,
    path: str | os.PathLike[str] | None = None,
    **options: Any,
) -> str:
    """A table of posterior means with a column for each fit, as text. For Word and Excel the text is Markdown.

    Args:
        fits: A fit, a list of them, or a dict of them by column heading.
        format: "markdown", "latex" (which needs the booktabs package), "html", "word" or "excel". The default follows
            the suffix of `path` (.md, .tex, .html, .docx or .xlsx), and is otherwise Markdown.
        names: The rows, as `jr.effects` and `jr.summary` name them; "beta1" stands for all of beta1[...]. The default
            is the average effects and the parameters.
        labels: What to print in place of a name, a term (such as "age"), a group's name (such as "beta1") or the
            label of a row at the foot.
        equations: "rows" stacks a fit's equations. "columns" sets them side by side, with a row for each term.
        uncertainty: What goes under each estimate: "sd", or "interval" for the central one at `level`.
        level: The probability of the intervals.
        digits: Decimal places. The default suits each row's precision.
        caption: A title. In LaTeX it makes the table a float, labelled tab: and the file's name.
        path: A file to write the table to.
        options: Those of `jr.effects`, for every fit that has them.
    """
    target = None if path is None else check_path(path)
    format, columns = _format(format, target), _columns(fits)
    wide = check_choice("equations", equations, ("rows", "columns")) == "columns"
    check_choice("uncertainty", uncertainty, ("sd", "interval"))
    digits = None if digits is None else check_count("digits", digits, 0)
    if not isinstance(labels := {} if labels is None else labels, Mapping):
        raise InputError(f'labels must be a dict such as {{"exper": "Experience"}}, not {labels!r}.')
    fitted, labels = list(columns.values()), {name: str(text) for name, text in labels.items() if text != ""}

    effects = [tables.effects(fit, level=level, **own) for fit, own in _with_options(fitted, options)]
    parameters = [tables.summary(fit, level=level) for fit in fitted]
    found = [pd.concat(pair) for pair in zip(effects, parameters, strict=True)]
    terms = {key: text for fit in reversed(fitted) for key, text in wording.describe(fit.model).terms.items()}
    below = "standard deviations in parentheses" if uncertainty == "sd" else f"{percent(level)} intervals in brackets"
    setter = _Setter(labels, terms, uncertainty, level, digits, [f"Posterior means, with {below}."])
    if names is None:
        groups = _default_groups(effects, parameters, bool({"by", "violation"} & options.keys()), setter.legend)
    else:
        groups = list(by_stem(match((name for part in found for name in part.index), names)).items())

    headings: list[list[str]] = []
    body: list[tuple[str, list[Row]]] = []
    if wide:
        headings, body, placed = _side_by_side(found, [name for _, members in groups for name in members], setter)
        groups = [(stem, rest) for stem, members in groups if (rest := [n for n in members if n not in placed])]
    for place, (stem, members) in enumerate(groups):
        rows = [row for name in members for row in setter.rows(name, [_entry(part, name) for part in found])]
        body.append((setter.heading(stem) or "Whole model" * (wide and not place), rows))
    if uncertainty == "sd" and any("[M=" in name for _, members in groups for name in members):
        setter.legend.append(f"Brackets hold {percent(level)} intervals.")
    foot = footer(fitted, [part.index for part in effects], setter.notes)
    setter.legend += [NO_SELECTION_LEGEND] * (foot[0].label == NO_SELECTION)
    body.append(("", [row._replace(label=labels.get(row.label, row.label)) for row in foot]))
    titles = [""] if wide and isinstance(fits, Fit) else list(columns)
    legend, label = " ".join(setter.legend), target.stem if target else ""
    sheet = Sheet(titles, body, legend, list(setter.notes), str(caption or ""), headings, label)

    text = _TEXTS.get(format, markup.markdown)(sheet)
    if target and format in _FILES:
        with whole(target) as scratch:
            scratch.write_bytes(_FILES[format](sheet))
    elif target:
        write_text(text, target)
    return text


def _format(asked: str | None, target: Path | None) -> str:
    suffix = target.suffix.lower() if target else ""
    if suffix in _NOT_WRITTEN:
        raise InputError(f"A table cannot be written as {suffix}. End the path in one of {', '.join(_SUFFIXES)}.")
    implied = _SUFFIXES.get(suffix, "markdown")
    format = implied if asked is None else check_choice("format", asked, _TEXTS | _FILES)
    if format != implied and {format, implied} & set(_FILES):
        ending = next(end for end, name in _SUFFIXES.items() if name == format)
        raise InputError(f'format="{format}" needs a path that ends in {ending}.')
    return format


def _columns(fits: Any) -> dict[str, Fit]:
    if not isinstance(fits, Mapping):
        fits = {f"({k})": fit for k, fit in enumerate(fits if isinstance(fits, list | tuple) else [fits], 1)}
    if not fits:
        raise InputError("A table needs at least one fit.")
    return {str(heading): check_fit(fit) for heading, fit in fits.items()}


def _with_options(fits: list[Fit], options: dict[str, Any]) -> Iterator[tuple[Fit, dict[str, Any]]]:
    """Each fit is spared the options that only others have. One that none has is left for `effects` to refuse."""
    takes = [
        () if fit.model.options.get("effect") == "static" else inspect.signature(fit.model.results.effects).parameters
        for fit in fits
    ]
    for fit, own in zip(fits, takes, strict=True):
        yield fit, {key: value for key, value in options.items() if key in own or not any(key in t for t in takes)}


def _default_groups(
    effects: list[pd.DataFrame], parameters: list[pd.DataFrame], split: bool, legend: list[str]
) -> list[tuple[str, list[str]]]:
    """The effects without brackets (or the first group if all have them), any event study, then the parameters.

    `split` adds the averages that have brackets, as for subgroups.
    """
    main: list[Iterable[str]] = []
    for part in effects:
        own = by_stem(part.index)
        main.append(own.get("", next(iter(own.values()), [])))
        main += [own.get(stem, []) for stem in ("y1", "y0", *("ate", "att", "atu") * split, "event")]
    # The coefficients of an event study are its cells, which its effects already average.
    sections = main, [[name for name in part.index if not name.startswith("effect[")] for part in parameters]
    groups = [group for parts in sections for group in by_stem(dict.fromkeys(itertools.chain(*parts))).items()]
    legend += [f"Not shown: {len(rows):,} rows of {stem}." for stem, rows in groups if len(rows) > _MOST_ROWS]
    return [group for group in groups if len(group[1]) <= _MOST_ROWS]


def _entry(part: pd.DataFrame, name: str) -> pd.Series | None:
    return part.loc[[name]].iloc[0] if name in part.index else None


@dataclass
class _Setter:
    """Turns estimates into rows of text, and gathers what must be said under the table."""

    labels: Mapping[str, str]
    terms: Mapping[str, str]
    uncertainty: str
    level: float
    digits: int | None
    legend: list[str]
    notes: dict[str, int] = field(default_factory=dict)

    def heading(self, stem: str) -> str:
        """A group's meaning, unless that would widen the table: then it is added to the legend."""
        if stem in self.labels or stem in _HEADINGS or stem not in self.terms:
            return self.labels.get(stem, _HEADINGS.get(stem, stem))
        if len(self.terms[stem]) > _LONGEST_HEADING:
            self.legend.append(f"{stem}: {self.terms[stem]}.")
            return stem
        return f"{wording.capitalised(self.terms[stem])} ({stem})"

    def rows(self, name: str, entries: Sequence[pd.Series | None]) -> tuple[Row, Row]:
        """A quantity's estimates and, under them, their uncertainty."""
        known, digits = [entry for entry in entries if entry is not None and pd.notna(entry["median"])], self.digits
        if digits is None:
            digits = max((decimals(2 * (e["upper"] - e["lower"]), e["median"]) for e in known), default=0)
        above, below, marks = [], [], []
        for entry in entries:
            text = dict.fromkeys(("mean", "sd", "median"), "") if entry is None else wording.cells(entry, digits)
            remarks = [] if entry is None else [entry["note"]]
            ranged = entry is not None and entry["lower"] < entry["upper"]
            if text["median"] and not text["mean"]:
                remarks.append(f"the median and the {percent(self.level)} interval, since the mean does not exist")
            remark = "; ".join(filter(None, remarks))
            above.append(text["mean"] or text["median"] or ("" if entry is None else "n/a"))
            if text["sd"] and self.uncertainty == "sd" and "[M=" not in name:  # bounds show only in an interval
                below.append(f"({text['sd']})")
            else:
                below.append(f"[{text['lower']}, {text['upper']}]" if text["sd"] or ranged else "")
            marks.append(self.notes.setdefault(remark, len(self.notes)) if remark else None)
        term = split_name(name)[1]
        label = self.labels.get(name, self.labels.get(term, term) if term else _LABELS.get(name))
        return Row(name if label is None else label, above, marks, symbol=label is None), Row("", below)


def _side_by_side(
    found: list[pd.DataFrame], names: list[str], setter: _Setter
) -> tuple[list[list[str]], list[tuple[str, list[Row]]], set[str]]:
    """Each fit's headings, the blocks that have a column for each equation, and the names that those hold."""
    wanted = by_stem(names)
    stems = [[stem for stem in _EQUATIONS if stem in wanted and stem in by_stem(part.index)] for part in found]
    if not all(stems):
        raise InputError('equations="columns" needs coefficients, such as beta1 or gamma, among the rows of each fit.')
    columns = [(part, stem) for part, own in zip(found, stems, strict=True) for stem in own]
    grid: dict[str, dict[int, str]] = {}  # a row's name, and by column the name of its estimate
    for place, (part, stem) in enumerate(columns):
        rows = {stem: ""} | {parameter: row for row, parameter in _EQUATIONS[stem][1].items()}
        for name in (name for name in names if name in part.index):
            parameter, bracket, rest = name.partition("[")
            if parameter in rows:
                grid.setdefault(rows[parameter] + bracket + rest, {})[place] = name
    blocks: dict[str, list[Row]] = {}
    for row in sorted(grid, key=lambda row: not row.startswith("[")):  # the terms come first
        entries = [_entry(part, grid[row].get(place, "")) for place, (part, _) in enumerate(columns)]
        blocks.setdefault(split_name(row)[0] if "[" in row else "", []).extend(setter.rows(row, entries))
    headings = [[setter.labels.get(stem, _EQUATIONS[stem][0]) for stem in own] for own in stems]
    placed = {name for row in grid.values() for name in row.values()}
    return headings, [(setter.heading(stem), rows) for stem, rows in blocks.items()], placed
