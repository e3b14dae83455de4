"""Comparisons in a formula: of numbers, dates and labels; and the ones that may not mean what they seem to."""

import ast
import operator
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxroy.data.calendars import calendars
from jaxroy.data.columns import as_displayed, as_numbers, clean, holds_numbers, is_text
from jaxroy.data.dates import readings
from jaxroy.data.errors import InputError, Note, listing, name_rows, nearest, shown
from jaxroy.data.panel import label

Operand: TypeAlias = pd.Series | np.ndarray | float | str
Test = Callable[[Any, Any], Any]

TESTS: dict[type, Test] = {
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge},
}
_MIRRORED: dict[Test, Test] = {
    operator.lt: operator.gt,
    operator.gt: operator.lt,
    operator.le: operator.ge,
    operator.ge: operator.le,
}
_ORDERS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def dotted(node: ast.AST) -> str | None:
    """A name, which as in R may have dots in it."""
    if isinstance(node, ast.Attribute) and not node.attr.startswith("_"):
        return (owner := dotted(node.value)) and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def numbers(operand: Operand) -> np.ndarray:
    """All arithmetic is in floats, so that integers cannot wrap round and 9**9**9 takes no time."""
    if isinstance(operand, str):
        raise InputError(f"A formula cannot do arithmetic on the text {shown(operand)}. Put names in `backticks`.")
    return as_numbers(operand) if isinstance(operand, pd.Series) else np.asarray(operand, dtype=float)


def compare(test: Test, left: Operand, right: Operand, state: MutableMapping[Any, Any]) -> np.ndarray:
    """1 or 0, and NaN where a side is undefined. Text is read as the cells beside it were: '1981' as a number."""
    if isinstance(left, str | int | float):
        left, right, test = right, left, _MIRRORED.get(test, test)
    equality = test in (operator.eq, operator.ne)
    if isinstance(left, pd.Series):
        if isinstance(right, str) and not equality and (left.dtype.kind == "O" or ("order", left.name) in state):
            return np.asarray(test(*_ranks(left, right, state)), dtype=float)
        if isinstance(right, str) and left.dtype.kind == "M":
            return np.asarray(test(left, _date(right, left)), dtype=float)
        if left.dtype.kind == "O" and isinstance(right, str):
            return np.asarray(test(_labels(left), right), dtype=float)
        if left.dtype.kind == "O" and isinstance(right, int | float) and equality:
            return np.asarray(test(_readable(left), right), dtype=float)
        if left.dtype.kind in "iu" and isinstance(right, int):  # exactly, past 2^53 too
            return np.asarray(test(left.to_numpy(), right), dtype=float)
        if isinstance(right, pd.Series) and _are_labels(left) and _are_labels(right):
            return np.asarray(test(_labels(left), _labels(right)) if equality else test(left, right), dtype=float)
    if isinstance(right, str):
        if (number := _as_number(right)) is None and equality and isinstance(left, pd.Series):
            return np.full(len(left), float(test is operator.ne))  # new data may lack the words that the fit had
        right = right if number is None else number
    left, right = numbers(left), numbers(right)
    return np.where(np.isnan(left) | np.isnan(right), np.nan, test(left, right))


def review(tree: ast.AST, table: pd.DataFrame) -> list[str]:
    """Refuse or remark on the doubtful comparisons of an expression. This is for the fitted rows, not for new data."""
    notes = []
    for node in (node for node in ast.walk(tree) if isinstance(node, ast.Compare)):
        text, kinds = ast.unparse(node)[:200], {type(op) for op in node.ops}
        if len(node.ops) > 1 and not (kinds <= {ast.Lt, ast.LtE} or kinds <= {ast.Gt, ast.GtE}):
            notes.append(
                f"{text} holds where each of its comparisons does, which is not how Stata reads it. "
                "To compare the result of one, bracket it."
            )
        for left, op, right in zip([node.left, *node.comparators], node.ops, node.comparators, strict=False):
            for side, other in ((left, right), (right, left)):
                if (name := dotted(side)) is not None:
                    notes += _remarks(text, table[name], type(op), other, table)
    return notes


def _remarks(text: str, column: pd.Series, kind: type, other: ast.AST, table: pd.DataFrame) -> Iterator[str]:
    constants: list[Any] = [node.value for node in getattr(other, "elts", [other]) if isinstance(node, ast.Constant)]
    name, words = column.name, column.dtype.kind == "O" and not holds_numbers(column)
    for constant in constants:
        if isinstance(constant, str) and column.dtype.kind in "biuf" and _as_number(constant) is None:
            seen = listing(np.unique(column).tolist())
            raise InputError(f"{text} compares numbers ({seen}) with the text {shown(constant)}. Use the number.")
        if not isinstance(constant, str) and words and np.isnan(_readable(column)).all():
            labels = [shown(level) for level in _labels(column).unique()[:6]]
            raise InputError(
                f"{text} compares text ({listing(labels)}) with the number {constant}. Write the label in quotes."
            )
        if kind not in _ORDERS and not compare(operator.eq, as_displayed(column), constant, {}).any():
            hint = nearest(constant, _labels(column).unique()[:1000]) if isinstance(constant, str) else ""
            yield Note(f"{name} is never {shown(constant)} in the rows used, though {text} names it.", hint)
    if kind in _ORDERS and column.dtype.kind == "O" and not _is_ordered(column):
        labels, partner = _labels(column).unique().tolist(), dotted(other)
        against = [constant for constant in constants if isinstance(constant, str)]
        if (against and not calendars(list({*labels, *against}))) or (
            words and partner and _are_labels(table[partner])
        ):
            yield Note(
                f"{text} compares text in alphabetical order. For another order, list the labels that count, as in "
                f"{name} in [...], or make it an ordered categorical.",
                f"The order is {listing(sorted(labels), 8)}.",
            )


def _ranks(column: pd.Series, constant: str, state: MutableMapping[Any, Any]) -> tuple[np.ndarray, float | str]:
    """Text and a constant by the fitted column's declared order, or else as periods, or else by the alphabet."""
    codes, labels = pd.factorize(_labels(column))
    if ("order", column.name) not in state:
        ordered = _is_ordered(column)
        state["order", column.name] = ordered, [label(item) for item in (column.cat.categories if ordered else labels)]
    ordered, fitted = state["order", column.name]
    read: Callable[[str], float | str | None] = str
    if ordered:
        if constant not in fitted:
            raise InputError(f"{shown(constant)} is not a category of {column.name}. {nearest(constant, fitted)}")
        read = {level: place for place, level in enumerate(fitted)}.get
    elif found := calendars(list(dict.fromkeys([*fitted, constant]))):
        read = found[0].read
    ranks = [read(item) for item in labels]
    if None in ranks:
        odd = ranks.index(None)
        raise InputError(
            f"{column.name} is {shown(labels[odd])} in {name_rows(column.index[codes == odd])} of the new data, which "
            f"has no place among its fitted levels: {listing(fitted, 12)}."
        )
    return np.array(ranks)[codes], read(constant) or 0.0


def _date(text: str, column: pd.Series) -> pd.Timestamp:
    if len(dates := readings([text])) > 1:
        raise InputError(f"{shown(text)} could be day/month or month/day. In a formula, write it as year-month-day.")
    date = dates[0][0] if dates else pd.Timestamp(text)
    return date if date.tz else date.tz_localize(column.dt.tz)


def _is_ordered(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.cat.ordered)


def _are_labels(column: pd.Series) -> bool:
    return column.dtype.kind not in "biuf" and not (is_text(column) and holds_numbers(column))


def _labels(column: pd.Series) -> pd.Series:
    codes, values = pd.factorize(column)
    return pd.Series(np.array([label(value) for value in values.tolist()], dtype=object)[codes], column.index)


def _readable(column: pd.Series) -> np.ndarray:
    """The cells of text that are numbers, and NaN for the others."""
    codes, values = pd.factorize(column)
    return pd.to_numeric(np.asarray(values, dtype=object), errors="coerce").astype(float)[codes]


def _as_number(text: str) -> float | None:
    read = clean(pd.Series([text]))
    return float(read.iloc[0]) if read.dtype.kind in "biuf" and read.notna().all() else None
