"""A formula's factors on a table: numbers, categories or a basis, and how many columns they make."""

import ast
import inspect
import itertools
import math
import re
from collections.abc import Mapping, MutableMapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxroy.data.columns import as_numbers, clean, holds_numbers, is_text, lookalikes
from jaxroy.data.errors import InputError, Note, listing, name_rows, shown
from jaxroy.data.formulas import expression
from jaxroy.data.formulas.formula import as_term
from jaxroy.data.limits import LARGEST, MOST_DEGREE, MOST_DESIGN_COLUMNS, MOST_KNOTS, check_memory
from jaxroy.data.numerals import NUMBER_LIKE
from jaxroy.data.panel import label

State = MutableMapping[Any, Any]  # by factor: its fitted levels (None for numbers); by call: its knots or centre

_COPIES = 12  # of a design matrix at the peak of building a model, in which it is made orthonormal and split by arm


class Value(NamedTuple):
    columns: Any  # as formulaic takes them
    width: int  # beside a constant
    categorical: bool = False


def evaluate(name: str, node: Any, table: pd.DataFrame, state: State, notes: list[str]) -> Value:
    """The first evaluation fills `state`, and later ones encode new data by it."""
    function = expression.called(node)
    if function in expression.BASES:
        return _basis(name, node, table, state)
    values = expression.value(node.args[0] if function == "C" else node, table, state)
    if not isinstance(values, pd.Series):
        values = pd.Series(check_finite(values, name, table.index), table.index, name=name)
        if function == "C" and isinstance(node.args[0], ast.Compare | ast.BoolOp):
            values = values.astype(bool)
    if name not in state:
        categorical = function == "C" or _is_categorical(values)
        state[name] = _levels(name, values, notes) if categorical else None
    if state[name] is None:
        return Value(check_finite(as_numbers(values), name, table.index), 1)
    columns: Any = pd.Series(pd.Categorical.from_codes(_codes(values, state[name]), state[name]))
    if function == "C" and (len(node.args) > 1 or node.keywords):
        columns = _with_contrasts(name, columns, *expression.settings(node), notes)
    return Value(columns, max(len(state[name]) - 1, 1), True)


def count_columns(terms: Any, values: Mapping[str, Value]) -> int:
    """The design's width, or some count past the limit. A term brings each subset of its categorical factors."""
    spanned: dict[frozenset[str], int] = {}
    total = 0
    for term in terms:
        names = [factor.expr for factor in term.factors if factor.expr in values]
        for choice in itertools.product(*([name, None] if values[name].categorical else [name] for name in names)):
            if (key := frozenset(filter(None, choice))) not in spanned:
                spanned[key] = math.prod(values[name].width for name in key)
                total += spanned[key]
        if total > MOST_DESIGN_COLUMNS:
            break
    return total


def check_width(role: str, rows: int, width: int, values: Mapping[str, Value]) -> None:
    widest = max(values, key=lambda name: values[name].width, default=None)
    remedy = "Use fewer terms or interactions."
    if widest and values[widest].categorical and values[widest].width >= 20:
        remedy = f"{widest} has {values[widest].width + 1:,} levels: if it is an ID column, leave it out."
    if width > MOST_DESIGN_COLUMNS:
        raise InputError(
            f"The {role} formula makes {width:,} columns or more; the limit is {MOST_DESIGN_COLUMNS:,}. {remedy}"
        )
    check_memory(f"The {role} design of {rows:,} rows and {width:,} columns", 8 * _COPIES * rows * width, remedy)


def check_finite(values: np.ndarray, name: str, index: pd.Index) -> np.ndarray:
    values = np.broadcast_to(values, len(index))
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"{name} is infinite or undefined in {name_rows(index[bad])}, as the log of zero or of a negative number "
            "would be. Drop those rows, or transform the column another way."
        )
    if (huge := np.abs(values) > LARGEST).any():
        raise InputError(
            f"{name} is {values[huge][0]:.3g} in {name_rows(index[huge])}, past the limit of {LARGEST:g}. "
            "Rescale it, or if that is a code for a missing value, leave the cell empty."
        )
    return values


def _is_categorical(column: pd.Series) -> bool:
    if column.dtype.kind in "biuf":
        return False
    remedy = f" If its values are categories, write C({as_term(str(column.name))})."
    if column.dtype.kind == "M" or holds_numbers(column):
        as_numbers(column, remedy=remedy)  # which names the cells in the way
        return False
    return True


def _levels(name: str, column: pd.Series, notes: list[str]) -> pd.Index:
    count = column.nunique()
    if count > MOST_DESIGN_COLUMNS or (count > 20 and count > 0.9 * len(column)):
        raise InputError(
            f"{name} has {count:,} levels in {len(column):,} rows, and each would get a column of its own (the limit "
            f"is {MOST_DESIGN_COLUMNS:,}, and well below the rows). If it is an ID column, leave it out of the formula."
        )
    levels = pd.Index(column.unique().tolist(), dtype=object if is_text(column) else None).sort_values()
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = column.cat.categories
        if len(unused := declared[~declared.isin(levels)]):
            notes.append(Note(f"Dropped the unused levels of {column.name}.", f"They are {listing(unused)}."))
        levels = declared[declared.isin(levels)]
    if levels.dtype.kind == "f":
        as_codes = np.nan_to_num(levels.to_numpy()).clip(-1e15, 1e15).astype("int64")
        check_finite(column.to_numpy(dtype=float), name, column.index)
        # C(year) is labelled 1981, not 1981.0
        levels = (
            pd.Index(as_codes) if (as_codes == levels).all() else pd.Index([float(label(x)) for x in levels.tolist()])
        )
    elif levels.dtype.kind not in "biu":
        levels = pd.Index([label(level) for level in levels], dtype=object)
    if count == 1:
        notes.append(Note(f"Dropped {name}, which is constant.", f"It is {shown(levels[0])} in every row used."))
    if is_text(column) and holds_numbers(column):
        words = [level for level in levels if not re.match(NUMBER_LIKE, level[:40])]
        if 0 < (odd := column.isin(words).to_numpy()).sum() <= 2:
            remark = f"{name} has a word among its numbers, in hardly any rows. If that is a slip, correct it."
            notes.append(Note(remark, f"It is {shown(words[0])}, in {name_rows(column.index[odd])}."))
    if alike := lookalikes(levels):
        notes.append(f"{name} has the separate levels {alike}. If they mean the same, spell them alike.")
    return levels


def _codes(column: pd.Series, levels: pd.Index) -> np.ndarray:
    """Positions among the levels. 1, 1.0 and '1' are one level, as new data may come from another kind of file."""
    codes, seen = pd.factorize(column)
    places = {label(level): place for place, level in enumerate(levels.tolist())}
    found = [places.get(label(item), -1) for item in seen.tolist()]
    if -1 in found:
        keys = [_key(level) for level in levels.tolist()]
        places = {key: place for place, key in enumerate(keys) if keys.count(key) == 1}
        for position in (position for position, place in enumerate(found) if place < 0):
            found[position] = places.get(_key(seen[position]), -1)
            if found[position] < 0:
                raise InputError(
                    f"{column.name} has the level {shown(seen[position])} in "
                    f"{name_rows(column.index[codes == position])} of the new data, which the fit has not seen. "
                    f"Its levels are {listing(levels, 12)}."
                )
    return np.array(found, dtype=int)[codes]


def _key(level: Any) -> str:
    read = clean(pd.Series([level])).tolist()[0]
    return label(int(read) if isinstance(read, bool) else read)


def _with_contrasts(
    name: str, column: pd.Series, arguments: list[Any], keywords: dict[str, Any], notes: list[str]
) -> Any:
    marked: Any = TRANSFORMS["C"]
    given = inspect.signature(marked).bind(column, *arguments, **keywords).arguments
    levels = column.cat.categories
    known = {label(level): level for level in levels.tolist()}
    if (order := given.pop("levels", None)) is not None:
        order = [label(level) for level in order]
        if left_out := [level for level in known if level not in order]:
            raise InputError(f"The levels listed in {name} leave out {listing(left_out)}. List them all.")
        if absent := [shown(level) for level in order if level not in known]:
            notes.append(f"{name} lists {listing(absent)}, which no row used has. That is left out.")
        given["data"] = column.cat.reorder_categories(
            [known[level] for level in dict.fromkeys(order) if level in known]
        )
    contrasts = given.get("contrasts")
    if isinstance(base := getattr(contrasts, "base", None), str | int | float):
        if label(base) not in known:
            raise InputError(f"The base {shown(base)} of {name} is not among its levels: {listing(levels, 12)}.")
        contrasts.base = known[label(base)]  # type: ignore[union-attr]
    return marked(**given)


def _basis(name: str, node: Any, table: pd.DataFrame, state: State) -> Value:
    transform: Any = TRANSFORMS[str(expression.called(node))]
    arguments, keywords = expression.settings(node)
    x = check_finite(expression.numbers(expression.value(node.args[0], table, state)), name, table.index)
    bound = inspect.signature(transform).bind(x, *arguments, **keywords)
    bound.apply_defaults()
    given = bound.arguments
    degree, size = given.get("degree", 3), given.get("df") or len(given.get("knots") or ())
    if not (isinstance(degree, int) and isinstance(size, int) and 0 <= degree <= MOST_DEGREE and size <= MOST_KNOTS):
        raise InputError(
            f"{name} needs whole numbers, within the limits of {MOST_DEGREE} for a degree and {MOST_KNOTS} for df."
        )
    check_memory(f"{name} on {len(x):,} rows", 8 * _COPIES * len(x) * (size + degree), "Use fewer columns.")
    if node not in state and "raw" in given and not given["raw"] and not 0 < degree < len(np.unique(x)):
        raise InputError(f"The degree of {name} must be at least 1, and less than its number of distinct values.")
    columns = transform(x.copy(), *arguments, **keywords, _state=state.setdefault(node, {}))
    return Value(columns, len(columns) if isinstance(columns, dict) else columns.shape[1])
