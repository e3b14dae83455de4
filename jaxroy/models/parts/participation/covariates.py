"""How the design changes with one covariate, which may enter several columns: squared, in a spline, in interactions."""

import ast
import contextlib
import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.columns import as_numbers
from jaxroy.data.errors import InputError, listing
from jaxroy.data.formulas import expression
from jaxroy.data.formulas.design import Design, encode
from jaxroy.data.options import check_choice
from jaxroy.data.panel import label
from jaxroy.models.parts.weights import weighted_sd

Terms = str | Iterable[str] | None

_STEP = 1e-6  # of a finite difference, as a share of the covariate's size or SD
_MOST_SEARCHED = 100  # columns, for products among them
_STEEP = 100.0  # SDs of a column for one SD of the covariate; a steeper difference may have crossed a jump


class Move(NamedTuple):
    """What one more unit of a covariate does to some columns of the design. Arrays are rows by those columns."""

    columns: np.ndarray
    change: np.ndarray
    base: np.ndarray | None  # for a covariate that is 0 or 1, the columns where it is 0
    sd: float  # the covariate's
    note: str = ""
    alone: bool = False  # whether one column moves by one, so that its coefficient is the slope
    quantity: np.ndarray | None = None  # the covariate's values, if one can have more or less of it

    @property
    def note_of_change(self) -> str:
        return "; ".join(filter(None, ["the change from 0 to 1", self.note]))

    def at_zero_and_one(self, matrix: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`matrix` holds the design's rows at `places`. It stays as it is for a covariate that is not 0 or 1."""
        low, high = matrix.copy(), matrix.copy()
        if self.base is not None:
            low[:, self.columns], high[:, self.columns] = self.base[places], self.base[places] + self.change[places]
        return low, high


class Covariates:
    """The names that effects are reported under, in formula order, and the move that each stands for.

    A variable, or a level of a factor, moves every column that is computed from it. Any other column moves alone.
    """

    def __init__(self, design: Design, table: pd.DataFrame, weights: np.ndarray) -> None:
        self.design, self.table, self.weights = design, table[list(design.equation.term_columns)], weights
        self.whole = dataclasses.replace(design, kept=np.arange(len(design.spec.column_names)))
        self.spans = {
            tuple(factor.expr for factor in term.factors if factor.expr in design.equation.expressions): span
            for term, span in design.spec.term_indices.items()
        }
        self.factors = [next(key for key, span in self.spans.items() if place in span) for place in design.kept]
        self.reads = [set().union(*map(self._variables, factors)) for factors in self.factors]
        self.moves: dict[str, Move] = {}
        self.sources = dict(zip(design.names, self.reads, strict=True))  # the variables behind each name
        places = {name: float(k) for k, name in enumerate(design.names)}
        for variable in self.table:
            if len(columns := self._columns({variable})):
                found = self._total_moves(variable, columns)
                self.moves |= found
                self.sources |= {name: {variable} for name in found}
                place = columns[0] + (0.5 if len(columns) == 1 else -0.5)  # a lone log(x) stays ahead of x
                places = dict.fromkeys(found, place) | places
        self.names = sorted(places, key=places.__getitem__)
        self.reported = [name for name in self.names if name != "Intercept"] or self.names

    def move(self, name: str) -> Move:
        if name in self.moves:
            return self.moves[name]
        k, matrix = self.design.names.index(name), self.design.matrix
        levels = np.flatnonzero(np.isin(self.design.kept, self.spans[self.factors[k]]))
        change = np.broadcast_to(1.0 * (levels == k), (len(matrix), len(levels)))
        base = np.broadcast_to(0.0, change.shape) if _is_dummy(matrix[:, k]) else None
        held, values = self.held_fixed(name), matrix[:, k]
        note = f"holds {listing(held, 3)} fixed" if held else self._product_note(k)
        sd = weighted_sd(values, self.weights) if np.ptp(values) else 1.0
        coded = any(self.design.state.get(factor) is not None for factor in self.factors[k])
        derived = held or coded or k in (product for *_, product in self._hidden_products)
        return Move(levels, change, base, sd, note, alone=True, quantity=None if derived else _as_quantity(values))

    def held_fixed(self, name: str) -> list[str]:
        """The columns that share a variable with this one and do not move with it. A factor's levels do not count."""
        if name in self.moves:
            return []
        k, names = self.design.names.index(name), self.design.names
        levels = len(self.factors[k]) == 1 and self.design.state.get(self.factors[k][0]) is not None
        others = [j for j in self._columns(self.reads[k]) if j != k]
        return [names[j] for j in others if not (levels and self.factors[j] == self.factors[k])]

    def _variables(self, factor: str) -> set[str]:
        return set(expression.check(self.design.equation.expressions[factor]))

    def _columns(self, variables: set[str]) -> np.ndarray:
        return np.flatnonzero([bool(variables & read) for read in self.reads])

    def _encode(self, variable: str, values: object, columns: np.ndarray) -> np.ndarray:
        return encode(self.design, self.table.assign(**{variable: values}))[:, columns]

    def _total_moves(self, variable: str, columns: np.ndarray) -> dict[str, Move]:
        """The moves that come from changing the variable in the table, where they differ from a column's own."""
        if all(self.factors[k] == (variable,) for k in columns):
            return {}
        factors = [
            f for f in dict.fromkeys(f for k in columns for f in self.factors[k]) if variable in self._variables(f)
        ]
        categories = [factor for factor in factors if self._is_category_of(factor, variable)]
        if categories:
            return self._level_moves(categories[0], variable, columns)
        moves = {}
        with contextlib.suppress(InputError):  # text or categories, which have no slope
            moves = self._numeric_move(variable, as_numbers(self.table[variable]), columns)
        if (
            not moves
            and len(factors) == 1
            and self._variables(factors[0]) == {variable}
            and tuple(factors) in self.spans
        ):
            return self._level_moves(factors[0], variable, columns)  # such as I(educ > 12)
        return moves

    def _is_category_of(self, factor: str, variable: str) -> bool:
        node = self.design.equation.expressions[factor]
        inner = node.args[0] if isinstance(node, ast.Call) and expression.called(node) == "C" else node
        return self.design.state.get(factor) is not None and expression.dotted(inner) == variable

    def _level_moves(self, factor: str, variable: str, columns: np.ndarray) -> dict[str, Move]:
        """Each level against the base. Where the factor has no dummies with a base, the first level serves."""
        if all(self.factors[k] == (factor,) for k in columns):
            return {}
        values, span = self.table[variable], list(self.spans.get((factor,), ()))
        dummies = encode(self.whole, self.table)[:, span]
        if span and _is_dummy(dummies) and dummies.sum(axis=1).min() == 0:
            names = [str(self.design.spec.column_names[place]) for place in span]
            levels = {name: values.iloc[dummy.argmax()] for name, dummy in zip(names, dummies.T, strict=True)}
            levels = {name: level for name, level in levels.items() if name in self.design.names}
            first, members = values.iloc[dummies.sum(axis=1).argmin()], dict(zip(names, dummies.T, strict=True))
        elif self._is_category_of(factor, variable):
            first, *others = values.drop_duplicates().sort_values().tolist()
            levels = {f"{variable}[T.{label(level)}]": level for level in others}
            members = {name: np.asarray(values == level, float) for name, level in levels.items()}
        else:
            return {}
        base = self._encode(variable, first, columns)
        return {
            name: Move(
                columns, self._encode(variable, level, columns) - base, base, weighted_sd(members[name], self.weights)
            )
            for name, level in levels.items()
        }

    def _numeric_move(self, variable: str, x: np.ndarray, columns: np.ndarray) -> dict[str, Move]:
        """Differences on each side of x that leave x itself out, so that a jump there, as in I(x > 0), adds nothing."""
        if _is_dummy(x):
            base = self._encode(variable, 0.0, columns)
            return {
                variable: Move(columns, self._encode(variable, 1.0, columns) - base, base, weighted_sd(x, self.weights))
            }
        if np.ptp(x) == 0:
            return {}
        step = _STEP * np.clip(np.abs(x), 1e-4 * x.std(), x.std())
        # A spline is undefined outside the data's range, so at its ends both differences lie on the inner side.
        centre = x + 3 * step * (1.0 * (x - 2 * step < x.min()) - (x + 2 * step > x.max()))
        points = [centre + count * step for count in (-2, -1, 1, 2)]
        values = [self._encode(variable, point, columns) for point in points]
        left, right = ((values[i + 1] - values[i]) / (points[i + 1] - points[i])[:, None] for i in (0, 2))
        steep = _STEEP * self.design.matrix[:, columns].std(axis=0) / x.std()
        broken = np.abs(left - right) > np.maximum(steep, 0.1 * np.abs(left + right))
        slope = np.where(broken, np.where(np.abs(left) < np.abs(right), left, right), (left + right) / 2)
        infinite = broken & (np.abs(slope) > steep)
        slope[infinite] = 0.0
        count = infinite.any(axis=1).sum()
        note = f"leaves out the infinite slope of a term in {count:,} rows" if count else ""
        move = Move(columns, slope, None, weighted_sd(x, self.weights), note, quantity=_as_quantity(x))
        return {variable: move} if slope.any() else {}

    def _product_note(self, k: int) -> str:
        names = self.design.names
        for first, second, product in self._hidden_products:
            if first == k:
                term = f"I({names[k]}**2)" if second == k else f"{names[k]}:{names[second]}"
                return f"holds {names[product]} fixed; for the total slope, write {term} in its place"
        return ""

    @functools.cached_property
    def _hidden_products(self) -> list[tuple[int, int, int]]:
        """Two columns and a third that is their product, though the formula does not say so, as expersq is."""
        matrix, found = self.design.matrix, []
        for k in range(matrix.shape[1] if matrix.shape[1] <= _MOST_SEARCHED else 0):
            some = matrix[np.argpartition(np.abs(matrix[:, k]), -min(16, len(matrix)))[-16:]]
            close = np.isclose((some[:, [k]] * some)[:, :, None], some[:, None, :], rtol=1e-5, atol=0).all(axis=0)
            for j, product in np.argwhere(close):
                if product not in (j, k) and np.allclose(matrix[:, k] * matrix[:, j], matrix[:, product], 1e-5, 0):
                    found.append((k, int(j), int(product)))
        return found


def choose_terms(terms: Terms, reported: Sequence[str], known: Sequence[str]) -> list[str]:
    """The `terms` option of a table or a plot as names. The default is those that are `reported`."""
    given = reported if terms is None else terms
    if not (names := list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]):
        raise InputError("terms must name at least one term of the formula.")
    return [check_choice("terms", name, known) for name in names]


def _as_quantity(values: np.ndarray) -> np.ndarray | None:
    """Two values are two kinds, however they are coded."""
    return values if np.any((values > values.min()) & (values < values.max())) else None


def _is_dummy(values: np.ndarray) -> bool:
    return bool(np.all((values == 0) | (values == 1)) and np.ptp(values) > 0)
