"""A hurdle model's rows and designs, from a table and two formulas. Both of its estimators start here."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxroy.data.binary import as_binary
from jaxroy.data.errors import InputError, listing, name_rows
from jaxroy.data.formulas.design import Design, build_design, numeric_response, require_terms, response
from jaxroy.data.formulas.formula import Equation, parse
from jaxroy.data.survey import SurveyOptions
from jaxroy.data.table import RowCount, complete_rows, select_columns
from jaxroy.models.hurdle.amounts import Amount
from jaxroy.models.parts.linear import Basis
from jaxroy.models.parts.participation.slopes import Means
from jaxroy.models.spec import Draws, Model
from jaxroy.numerics.arrays import PyTree


@dataclass(frozen=True)
class Info:
    whether: Design  # of participation, and of the amount; each on all the rows
    how_much: Design
    y: np.ndarray
    amount: Amount
    bases: tuple[Basis, ...] = ()  # of a likelihood's gamma and beta, and the unit of its sigma
    scale: float = 1.0

    @property
    def outcome(self) -> str:
        return self.how_much.equation.response_name


HurdleModel = Model[PyTree, Info]


def means_of(model: HurdleModel) -> Means:
    info, linearised = model.info, model.equations is not None
    designs = info.whether.matrix, info.how_much.matrix
    return Means(*designs, info.y > 0, model.survey.weights, info.amount.mean, linearised)


def side_by_side(draws: Draws) -> np.ndarray:
    """As `Means` takes them."""
    return np.column_stack([draws[name] for name in ("gamma", "beta", "sigma") if name in draws])


def parse_parts(outcome: object, participation: object) -> tuple[Equation, Equation]:
    """Of whether, and of how much. The first may have a left side: the outcome, or who takes part."""
    how_much = parse("outcome", outcome)
    if participation is None:
        return how_much, how_much
    two_sided = isinstance(participation, str) and "~" in participation and not participation.lstrip().startswith("~")
    whether = parse("participation", participation, response=two_sided)
    if own := [name for name in how_much.response_columns if name in whether.term_columns]:
        raise InputError(f"Leave the outcome {listing(own)} out of the participation formula's terms.")
    if _indicator(whether, how_much) in how_much.term_columns:
        raise InputError(f"Leave {whether.response_name} out of the outcome formula: all who have an amount take part.")
    return whether, how_much


def read_rows(
    source: pd.DataFrame, whether: Equation, how_much: Equation, sampling: SurveyOptions, notes: list[str]
) -> tuple[pd.DataFrame, RowCount]:
    """The complete rows. Where a column says who takes part, an empty amount is zero for the others."""
    needed = [*how_much.columns, *whether.columns]
    optional = [name for name in sampling.columns if name not in needed]  # their gaps are refused, not dropped
    table, name = select_columns(source, needed + optional), how_much.response_name
    if _indicator(whether, how_much) and name in table and table[name].dtype.kind == "f":
        asked = table[list(whether.response_columns)].notna().all(axis=1).to_numpy()
        stays_out = np.zeros(len(table), bool)
        stays_out[asked] = ~as_binary(response(whether, table[asked]), "participation indicator")
        table[name] = np.where(stays_out & table[name].isna(), 0.0, table[name])
    return sampling.drop_weightless(*complete_rows(table, notes, optional), notes)


def read_info(
    whether: Equation, how_much: Equation, table: pd.DataFrame, counts: RowCount, amount: Amount, notes: list[str]
) -> Info:
    y = numeric_response(how_much, table)
    _check_amounts(y, how_much.response_name, table.index, counts)
    indicator = _indicator(whether, how_much)
    if indicator and (odd := as_binary(response(whether, table), "participation indicator") != (y > 0)).any():
        raise InputError(
            f"{indicator} must be yes exactly where {how_much.response_name} is positive, but is not in "
            f"{name_rows(table.index[odd])}. Correct those rows, or start the participation formula at its ~."
        )
    second = build_design(how_much, table, notes)
    first = second if whether is how_much else build_design(whether, table, notes)
    require_terms((first, second))
    return Info(first, second, y, amount)


def _indicator(whether: Equation, how_much: Equation) -> str | None:
    """The participation formula's left side, unless it is the outcome itself."""
    named = whether.response is not None and whether.response_name != how_much.response_name
    return whether.response_name if named else None


def _check_amounts(y: np.ndarray, name: str, index: pd.Index, counts: RowCount) -> None:
    if (y < 0).any():
        raise InputError(
            f"{name} is negative in {name_rows(index[y < 0])}. A hurdle model needs zero for those who stay out and a "
            "positive amount for the others. Give it in levels, and leave a code for a missing value empty."
        )
    if (y > 0).all():
        lost = counts.reasons and (
            f" Rows were dropped for missing values of {listing(list(counts.reasons))}: the terms must be known for "
            'everyone, and an empty amount is zero only if a column says so, as in participation="sold ~ x".'
        )
        raise InputError(
            f"{name} is never zero in the rows used, so there is no hurdle. If those who stay out record another "
            f"value, subtract it, as in I(y - 1).{lost or ''}"
        )
    if np.ptp(y[y > 0]) == 0:
        raise InputError(f"{name} has only one positive value. A hurdle model needs amounts, not a yes-or-no outcome.")
