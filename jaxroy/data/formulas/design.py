"""Design matrices and responses from formulas, and the same encoding of new data."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from scipy.linalg import solve_triangular

from jaxroy.data.columns import as_numbers, clean, holds_numbers, is_single, is_text
from jaxroy.data.errors import InputError, listing, name_rows
from jaxroy.data.formulas import comparisons, expression
from jaxroy.data.formulas.factors import State, Value, check_finite, check_width, count_columns, evaluate
from jaxroy.data.formulas.formula import Equation, as_term
from jaxroy.data.limits import LARGEST
from jaxroy.data.table import TEXT_CODES, select_columns
from jaxroy.numerics import tall_qr

# A column is redundant when the part of it outside the earlier columns is less than this share of its length, or of
# its spread about its mean. The second catches identities stored in single precision, as Stata stores them.
_OF_LENGTH, _OF_SPREAD = 1e-9, 1e-6


@dataclass(frozen=True)
class Design:
    """The right side of an equation on the fitted rows, without redundant columns."""

    equation: Equation
    matrix: np.ndarray
    names: tuple[str, ...]
    spec: ModelSpec  # formulaic's record of the columns
    kept: np.ndarray  # positions of the columns above among formulaic's
    state: State = field(default_factory=dict)  # the fitted levels, knots and centres
    codes: tuple[str, ...] = ()  # the columns that are text, though they look like numbers


def build_design(equation: Equation, table: pd.DataFrame, notes: list[str]) -> Design:
    """Columns that repeat earlier ones are dropped in formula order, with a line in `notes`."""
    state: State = {}
    used, remarks = _used(table, equation.columns), list(equation.remarks)
    for name, node in equation.expressions.items():
        with expression.evaluating(equation.role, name):
            remarks += comparisons.review(node, used)
    spec = ModelSpec(equation.terms, na_action="ignore", output="pandas")
    matrix, spec = _materialise(equation, spec, used, state, remarks)
    names = [str(name) for name in spec.column_names]
    for name, largest in zip(names, np.maximum(matrix.max(axis=0), -matrix.min(axis=0)), strict=True):
        _check_scale(name, largest)
    kept = independent_columns(matrix)
    kept = np.setdiff1d(kept, _identities_but_for_rounding(matrix, kept, [name in used for name in names]))
    if dropped := [names[i] for i in np.setdiff1d(np.arange(len(names)), kept)]:
        cause = "constant, or collinear with earlier terms" if len(kept) < len(table) else "there are too few rows"
        remarks.append(f"Dropped {listing(dropped, 10)} from the {equation.role} equation: {cause}.")
        matrix = matrix[:, kept]
    codes = tuple(name for name in equation.term_columns if is_text(used[name]) and holds_numbers(used[name]))
    remarks += [
        f"{name} holds numbers stored as text, and is used as a number. "
        f"If they are categories, write C({as_term(name)})."
        for name in (*table.attrs.get(TEXT_CODES, ()), *codes)
        if name in names
    ]
    remarks += [
        f"Outside I(), {parent}/{child} means {parent} + {parent}:{child}. For their ratio, write I({parent}/{child})."
        for parent, child in equation.nested
        if parent in names and f"{parent}:{child}" in names and (parent not in used or used[parent].nunique() > 2)
    ]
    notes += [remark for remark in dict.fromkeys(remarks) if remark not in notes]
    return Design(equation, matrix, tuple(names[i] for i in kept), spec, kept, state, codes)


def require_terms(designs: Iterable[Design]) -> None:
    for design in designs:
        if not design.names:
            raise InputError(f"The {design.equation.role} formula has no terms. For a constant alone, write ~ 1.")


def encode(design: Design, data: Any) -> np.ndarray:
    """The design's columns for new data, with the fitted levels, knots and centres."""
    table = select_columns(data, design.equation.term_columns, keep_text=design.codes)
    for name in table:
        if (missing := table[name].isna().to_numpy()).any():
            raise InputError(
                f"{name} is missing in {name_rows(table.index[missing])} of the new data. Fill or drop them."
            )
    return _materialise(design.equation, design.spec, table, design.state, [])[0][:, design.kept]


def response(equation: Equation, table: pd.DataFrame) -> pd.Series:
    """The left side as it stands: a column, or the value of an expression."""
    name = equation.response_name
    with expression.evaluating(equation.role, name):
        values = expression.value(equation.expressions[name], _used(table, equation.response_columns), {})
    if isinstance(values, pd.Series):
        return values
    return pd.Series(check_finite(values, name, table.index), index=table.index, name=name, copy=True)


def numeric_values(equation: Equation, table: pd.DataFrame, role: str = "offset") -> np.ndarray:
    """The left side as finite numbers."""
    column = response(equation, table)
    return check_finite(as_numbers(column, f"The {role} {column.name}"), str(column.name), table.index).copy()


def numeric_response(equation: Equation, table: pd.DataFrame) -> np.ndarray:
    """The left side as finite numbers that vary."""
    values, name = numeric_values(equation, table, "outcome"), equation.response_name
    if np.ptp(values) == 0:
        raise InputError(f"The outcome {name} is {values[0]:g} in every row: there is nothing to explain.")
    _check_scale(name, np.abs(values).max())
    return values


def independent_columns(matrix: np.ndarray) -> np.ndarray:
    """Positions of the columns that are not linear combinations of those before them."""
    if matrix.size == 0:
        return np.arange(0)
    largest = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    scaled = matrix / np.where(largest > 0, largest, 1.0)
    small = tall_qr.triangle(scaled)
    lengths = np.linalg.norm(small, axis=0)
    spreads = np.sqrt(np.maximum(lengths**2 - scaled.sum(axis=0) ** 2 / len(matrix), 0))
    least = np.maximum(_OF_LENGTH * lengths, _OF_SPREAD * spreads)
    # Up to the first redundant column, the triangle's diagonal has the answer.
    first = int(np.append(np.abs(np.diag(small)) <= least[: len(small)], True).argmax())
    kept, rests = list(range(first)), small[first:, first:].T.copy()
    basis = np.zeros((len(small) - first, len(small) - first))
    for position, rest in enumerate(rests, first):
        found = basis[: len(kept) - first]
        for _ in range(2):  # the second pass removes the first one's rounding error
            rest = rest - (found @ rest) @ found
        if (length := np.linalg.norm(rest)) > least[position] and len(kept) < len(small):
            basis[len(kept) - first] = rest / length
            kept.append(position)
    return np.array(kept, dtype=int)


def _identities_but_for_rounding(matrix: np.ndarray, columns: np.ndarray, stored: list[bool]) -> list[int]:
    """Those of the columns that differ from a combination of the earlier ones only by single precision's error.

    Only stored columns and dummies take part: a computed square shares its column's error, and adds none.
    """
    rounded = [column for column in columns if stored[column] and is_single(matrix[:, column])]
    if not rounded:
        return []
    positions = [column for column in columns if stored[column] or np.isin(matrix[:, column], (0, 1)).all()]
    single = np.isin(positions, rounded)
    triangle = tall_qr.triangle(matrix[:, positions])
    kept, errors = np.arange(len(positions)), 2.0**-24 * np.linalg.norm(triangle, axis=0) * single
    # A column of the inverse combines the columns so far into a residual of length 1.
    while (within := errors[kept] @ np.abs(solve_triangular(triangle, np.eye(len(kept)))) >= 1).any():
        triangle = tall_qr.triangle(np.delete(triangle, within.argmax(), axis=1))
        kept = np.delete(kept, within.argmax())
    return np.delete(positions, kept).tolist()


def _used(table: pd.DataFrame, names: tuple[str, ...]) -> pd.DataFrame:
    """Text is read again on these rows alone, as it will be when a saved fit is loaded."""
    columns = {name: table[name] for name in names}
    cleaned = {name: (clean(column) if is_text(column) else column).array for name, column in columns.items()}
    return pd.DataFrame(cleaned, index=table.index, copy=False)


def _materialise(
    equation: Equation, spec: ModelSpec, table: pd.DataFrame, state: State, notes: list[str]
) -> tuple[np.ndarray, ModelSpec]:
    values: dict[str, Value] = {}
    width = 0
    for name in dict.fromkeys(factor.expr for term in equation.terms for factor in term.factors):
        if name in equation.expressions:
            with expression.evaluating(equation.role, name):
                values[name] = evaluate(name, equation.expressions[name], table, state, notes)
            width += values[name].width
            check_width(equation.role, len(table), width, {name: values[name]})
    check_width(equation.role, len(table), count_columns(equation.terms, values), values)
    with expression.evaluating(equation.role, "the terms"):
        rows = pd.DataFrame(index=pd.RangeIndex(len(table)))
        built = spec.get_model_matrix(rows, context={name: value.columns for name, value in values.items()})
        matrix = np.array(built, dtype=float, order="F")
    if not -LARGEST < matrix.min(initial=0) <= matrix.max(initial=0) < LARGEST:
        for name, column in zip(built.model_spec.column_names, matrix.T, strict=True):
            check_finite(column, name, table.index)
    return matrix, built.model_spec


def _check_scale(name: str, largest: float) -> None:
    if 0 < largest < 1 / LARGEST:
        raise InputError(f"{name} is never larger than {largest:.3g}, below the limit of {1 / LARGEST:g}. Rescale it.")
