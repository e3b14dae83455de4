"""`table`: estimates for a paper, with several fits side by side."""

import dataclasses
import inspect
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxroy.analysis import tables
from jaxroy.data.errors import InputError
from jaxroy.data.files.writing import check_path, whole, write_text
from jaxroy.data.options import check_choice, check_count, check_flag, check_number
from jaxroy.inference import wording
from jaxroy.inference.fit import Fit, named_fits
from jaxroy.inference.names import by_stem, match, split_name
from jaxroy.models.charts import NothingToShow
from jaxroy.models.parts.figures import percent
from jaxroy.models.spec import Effect
from jaxroy.models.vocabulary import EQUATIONS, UNTABULATED, expected_grid, may_be_zero, tabulated_groups
from jaxroy.output import markup, office
from jaxroy.output.footer import footer
from jaxroy.output.sheet import Row, Sheet
from jaxroy.output.typesetting import Typesetter
from jaxroy.runtime.precision import float64_if_jax

_TEXTS = {"markdown": markup.markdown, "latex": markup.latex, "html": markup.html}
_FILES = {"word": office.word, "excel": office.excel}
_SUFFIXES = {".md": "markdown", ".tex": "latex", ".html": "html", ".htm": "html", ".docx": "word", ".xlsx": "excel"}
_NOT_WRITTEN = (".doc", ".rtf", ".odt", ".xls", ".ods", ".pdf", ".png")
_Body = list[tuple[str, list[Row]]]
_MOST_ROWS = 30  # under one name, unless it is asked for
_STARS = (0.1, 0.05, 0.01)
_NUMBERED = re.compile(r"[<>=\u2264\u2265 ]*(-?\d+(?:\.\d+)?)\D*")  # such as -3, <=-3 and 4+


@float64_if_jax()
def table(
    fits: Any,
    format: str | None = None,
    *,
    names: Any = None,
    labels: Mapping[str, str] | None = None,
    equations: str = "rows",
    layout: str = "fits",
    uncertainty: str = "sd",
    level: float = 0.95,
    digits: int | None = None,
    stars: bool | Sequence[float] = False,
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
        labels: What to print in place of a name, a term or a column (such as "age"), a group's name (such as "beta1")
            or the label of a row at the foot.
        equations: "rows" stacks a fit's equations. "columns" sets them side by side, with a row for each term.
        layout: "expected" gives one selection model's expected outcomes in place of all that: a row for each arm, and a
            column for each potential outcome and for the effect.
        uncertainty: What goes under each estimate: "sd", or "interval" for the central one at `level`.
        level: The probability of the intervals.
        digits: Decimal places. The default suits each row's precision.
        stars: Marks the estimates whose central 90%, 95% and 99% intervals exclude zero. A list such as [0.05, 0.01]
            gives the probabilities outside the intervals.
        caption: A title. In LaTeX it makes the table a float, labelled tab: and the file's name.
        path: A file to write the table to.
        options: Those of `jr.effects`, for every fit that has them.
    """
    target = None if path is None else check_path(path)
    format, columns = _format(format, target), named_fits(fits)
    wide = check_choice("equations", equations, ("rows", "columns")) == "columns"
    check_choice("uncertainty", uncertainty, ("sd", "interval"))
    digits = None if digits is None else check_count("digits", digits, 0)
    if not isinstance(labels := {} if labels is None else labels, Mapping):
        raise InputError(f'labels must be a dict such as {{"exper": "Experience"}}, not {labels!r}.')
    fitted, labels = list(columns.values()), {name: str(text) for name, text in labels.items() if text != ""}

    outside = _star_levels(stars)

    terms = {key: text for fit in reversed(fitted) for key, text in wording.describe(fit.model).terms.items()}
    setter = Typesetter(labels, terms, uncertainty, level, digits, _legend(fitted, uncertainty, level, outside))
    if check_choice("layout", layout, ("fits", "expected")) == "expected":
        titles, headings, body = _expected(_effects(fitted, level, outside, options | {"expected": True}), setter)
    else:
        effects = _effects(fitted, level, outside, options)
        parameters = [_estimates(tables.parameter_draws(fit), fit, level, outside) for fit in fitted]
        headings, body = _by_fit(fitted, effects, parameters, names, set(options), wide, setter)
        titles = [""] if wide and isinstance(fits, Fit) else list(columns)
    legend, label = " ".join(dict.fromkeys(setter.legend)), target.stem if target else ""
    sheet = Sheet(titles, body, legend, list(setter.notes), str(caption or ""), headings, label)

    text = _TEXTS.get(format, markup.markdown)(sheet)
    if target and format in _FILES:
        with whole(target) as scratch:
            scratch.write_bytes(_FILES[format](sheet))
    elif target:
        write_text(text, target)
    return text


def _by_fit(
    fits: list[Fit],
    effects: list[pd.DataFrame],
    parameters: list[pd.DataFrame],
    names: Any,
    options: set[str],
    wide: bool,
    setter: Typesetter,
) -> tuple[list[list[str]], _Body]:
    found = [pd.concat(pair) for pair in zip(effects, parameters, strict=True)]
    if names is None:
        groups = _default_groups(effects, parameters, options, setter.legend)
    else:
        groups = list(by_stem(match(_merged([part.index for part in found]), names)).items())
    headings: list[list[str]] = []
    body: _Body = []
    if wide:
        headings, body, placed = _side_by_side(found, [name for _, members in groups for name in members], setter)
        groups = [(stem, rest) for stem, members in groups if (rest := [n for n in members if n not in placed])]
    for place, (stem, members) in enumerate(groups):
        rows = [row for name in members for row in setter.rows(name, [_entry(part, name) for part in found])]
        body.append((setter.heading(stem) or "Whole model" * (wide and not place), rows))
    foot, terms = footer(fits, setter.notes), setter.terms
    setter.legend += [wording.capitalised(terms[row.label].rstrip(".")) + "." for row in foot if row.label in terms]
    return headings, [*body, ("", [row._replace(label=setter.labels.get(row.label, row.label)) for row in foot])]


def _expected(effects: list[pd.DataFrame], setter: Typesetter) -> tuple[list[str], list[list[str]], _Body]:
    columns, grid = expected_grid(effects[0].index)
    if len(effects) > 1 or not grid:
        raise InputError('layout="expected" is the table of one fit of jr.roy.')
    rows = []
    for title, names in grid.items():
        above, below = setter.rows(title, [_entry(effects[0], name) for name in names])
        rows += [above._replace(symbol=False), below]
    return [setter.labels.get(column, column) for column in columns], [], [("", rows)]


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


def _star_levels(stars: object) -> list[float]:
    """The probability outside the interval of each star, from the first to the last."""
    if not isinstance(stars, list | tuple):
        return list(_STARS) * check_flag("stars", stars)
    return sorted({check_number("stars", value, 0, 0.5) for value in stars}, reverse=True)


def _legend(fits: list[Fit], uncertainty: str, level: float, outside: list[float]) -> list[str]:
    below = "standard deviations in parentheses" if uncertainty == "sd" else f"{percent(level)} intervals in brackets"
    legend = [f"Posterior means, with {below}."]
    if len({fit.estimator for fit in fits}) == 1:
        legend.append(f"Estimator: {fits[0].estimator}.")
    if outside:
        each = ", ".join(f"{'*' * count} {percent(1 - tails)}" for count, tails in enumerate(outside, 1))
        legend.append(f"Stars mark the central intervals that exclude zero: {each}.")
    return legend


def _effects(fits: list[Fit], level: float, outside: list[float], options: dict[str, Any]) -> list[pd.DataFrame]:
    """Each fit is spared the options that only others have, or that its design has no use for while another's has.

    An option that no fit has is left for `effect_draws` to refuse.
    """
    takes = [inspect.signature(fit.model.results.effects).parameters for fit in fits]
    common = {key: value for key, value in options.items() if not any(key in own for own in takes)}
    found, refusals = [], []
    for fit, own in zip(fits, takes, strict=True):
        asked = common | {key: value for key, value in options.items() if key in own}
        try:
            found.append(_estimates(tables.effect_draws(fit, **asked), fit, level, outside))
        except NothingToShow as refusal:
            refusals.append(refusal)
            found.append(_estimates(tables.effect_draws(fit, **common), fit, level, outside))
    if len(refusals) == len(fits):
        raise refusals[0]
    return found


def _estimates(quantities: Iterable[Effect], fit: Fit, level: float, outside: list[float]) -> pd.DataFrame:
    """The usual table, with each row's count of `stars`, and whether it is only `bounded`."""

    def marked() -> Iterator[Effect]:
        for effect in quantities:
            tested = not effect.threshold and may_be_zero(split_name(effect.name)[0])
            intervals = [effect.spread(tails / 2) for tails in outside if tested]
            stars = sum(lower > 0 or upper < 0 for lower, _, upper in intervals)
            yield dataclasses.replace(effect, columns={"stars": stars, "bounded": effect.bounds is not None})

    return tables.tabulate(marked(), fit.shape, level, fit.independent)


def _merged(listed: Sequence[Iterable[str]]) -> list[str]:
    """The names of several fits. A group that each has in the order of its numbers, as event times are, stays so."""
    own = [by_stem(names) for names in listed]
    merged = by_stem(dict.fromkeys(name for groups in own for names in groups.values() for name in names))
    for stem, names in merged.items():
        numbers = {name: float(found[1]) for name in names if (found := _NUMBERED.fullmatch(split_name(name)[1]))}
        runs = [groups.get(stem, []) for groups in own]
        if len(numbers) == len(names) and all(run == sorted(run, key=numbers.__getitem__) for run in runs):
            names.sort(key=numbers.__getitem__)
    return [name for names in merged.values() for name in names]


def _default_groups(
    effects: list[pd.DataFrame], parameters: list[pd.DataFrame], options: set[str], legend: list[str]
) -> list[tuple[str, list[str]]]:
    """The effects without brackets (or the first group if all have them), the usual groups, then the parameters."""
    main = []
    for part in effects:
        own = by_stem(part.index)
        stems = dict.fromkeys(tabulated_groups("" if "" in own else next(iter(own), ""), options))
        main.append([name for stem in stems for name in own.get(stem, [])])
    rest = [
        [name for name in part.index if split_name(name)[0] not in UNTABULATED or "[" not in name]
        for part in parameters
    ]
    shown = set(itertools.chain(*main))
    rest = [[name for name in names if name not in shown] for names in rest]
    groups = [group for section in (main, rest) for group in by_stem(_merged(section)).items()]
    legend += [f"Not shown: {len(rows):,} rows of {stem}." for stem, rows in groups if len(rows) > _MOST_ROWS]
    return [group for group in groups if len(group[1]) <= _MOST_ROWS]


def _entry(part: pd.DataFrame, name: str) -> pd.Series | None:
    return part.loc[[name]].iloc[0] if name in part.index else None


def _side_by_side(
    found: list[pd.DataFrame], names: list[str], setter: Typesetter
) -> tuple[list[list[str]], _Body, set[str]]:
    """Each fit's headings, the blocks that have a column for each equation, and the names that those hold."""
    wanted = by_stem(names)
    stems = [[stem for stem in EQUATIONS if stem in wanted and stem in by_stem(part.index)] for part in found]
    if not all(stems):
        raise InputError(
            'equations="columns" needs coefficients, such as those of an outcome, among the rows of each fit.'
        )
    columns = [(part, stem) for part, own in zip(found, stems, strict=True) for stem in own]
    grid: dict[str, dict[int, str]] = {}  # a row's name, and by column the name of its estimate
    for place, (part, stem) in enumerate(columns):
        rows = {stem: ""} | {parameter: row for row, parameter in EQUATIONS[stem][1].items()}
        for name in (name for name in names if name in part.index):
            parameter, bracket, rest = name.partition("[")
            if parameter in rows:
                grid.setdefault(rows[parameter] + bracket + rest, {})[place] = name
    blocks: dict[str, list[Row]] = {}
    for row in sorted(grid, key=lambda row: not row.startswith("[")):  # the terms come first
        entries = [_entry(part, grid[row].get(place, "")) for place, (part, _) in enumerate(columns)]
        blocks.setdefault(split_name(row)[0] if "[" in row else "", []).extend(setter.rows(row, entries))
    headings = [[setter.labels.get(stem, EQUATIONS[stem][0]) for stem in own] for own in stems]
    placed = {name for row in grid.values() for name in row.values()}
    return headings, [(setter.heading(stem), rows) for stem, rows in blocks.items()], placed
