"""The rows that a Roy model can use, and their designs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.binary import as_binary
from jaxroy.data.columns import as_numbers
from jaxroy.data.errors import InputError, name_rows
from jaxroy.data.formulas.design import Design, build_design, require_terms, response
from jaxroy.data.formulas.formula import Equation
from jaxroy.data.survey import SurveyOptions
from jaxroy.data.table import RowCount, complete_rows, select_columns
from jaxroy.models.parts.selection.checks import check_arms
from jaxroy.models.roy import households

_BEGUN = 1e-9  # the least progress of a treated row


class Roles(NamedTuple):
    """The columns that the constructor's arguments name."""

    complete: str | None
    progress: str | None
    id: str | None
    mundlak: str | None


def read_rows(
    source: pd.DataFrame, formulas: Sequence[Equation], roles: Roles, sampling: SurveyOptions, notes: list[str]
) -> tuple[pd.DataFrame, RowCount]:
    needed = [*(name for equation in formulas for name in equation.columns), *filter(None, (roles.id, roles.mundlak))]
    # Their gaps drop no row here: completion means nothing for the untreated, and a survey's gaps are refused.
    optional = [name for name in (roles.complete, roles.progress, *sampling.columns) if name and name not in needed]
    table, counts = complete_rows(select_columns(source, needed + optional), notes, optional)
    table, counts = sampling.drop_weightless(table, counts, notes)
    for name in filter(None, (roles.complete, roles.progress)):
        if (unknown := read_treatment(formulas[2], table) & table[name].isna().to_numpy()).any():
            notes.append(f"Dropped {unknown.sum():,} treated rows with missing values ({name}: {unknown.sum():,}).")
            table = table[~unknown]
            counts = RowCount(counts.given, len(table), {**counts.reasons, name: int(unknown.sum())})
    if roles.id and (repeated := table[roles.id].duplicated(keep=False).to_numpy()).any():
        raise InputError(
            f"The id column {roles.id} must name each row once, but repeats in {name_rows(table.index[repeated])}."
        )
    return table, counts


def read_treatment(choice: Equation, table: pd.DataFrame) -> np.ndarray:
    column = response(choice, table)
    try:
        return as_binary(column)
    except InputError as error:
        if not 2 < len(sizes := column.value_counts()) <= 16 or sizes.min() < 5 or column.hasnans:
            raise
        base = sizes.index.min() if column.dtype.kind in "iuf" else sizes.index[0]
        raise InputError(
            f"{str(error).partition('. Correct or')[0]}. For a choice among {len(sizes)}, name the alternative to "
            f"compare the others with, as in base={base if column.dtype.kind in 'iuf' else repr(str(base))}."
        ) from None


def read_progress(
    table: pd.DataFrame, choice: Equation, roles: Roles, counts: RowCount
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Who is treated, whose outcome is that of a finished state, and any known share of the way to it."""
    treated, finished = read_treatment(choice, table), np.ones(len(table), dtype=bool)
    check_arms(treated, choice.response_name, counts=counts)
    if roles.complete:
        finished[treated] = as_binary(table[roles.complete][treated], "completion column")
    if not roles.progress:
        return treated, finished, None
    shares = np.nan_to_num(as_numbers(table[roles.progress], f"The progress column {roles.progress}"))
    if (outside := (shares < 0) | (shares > 1)).any():
        raise InputError(
            f"The progress {roles.progress} must be a share from 0 to 1, but is {shares[outside][0]:g} in "
            f'{name_rows(table.index[outside])}. Divide it by the whole course, as in progress="I(years / 4)".'
        )
    if (early := (shares > 0) & ~treated).any():
        raise InputError(
            f"{roles.progress} is above 0 in {name_rows(table.index[early])}, where {choice.response_name} says "
            "untreated. Count as treated all who have begun."
        )
    if not shares.any():
        raise InputError(f"{roles.progress} is 0 in every row, so no one has any of the treatment.")
    return treated, ~treated | (shares == 1), treated * np.maximum(shares, _BEGUN)


def read_designs(
    table: pd.DataFrame, formulas: Sequence[Equation], mundlak: str | None, confounding: bool, notes: list[str]
) -> tuple[pd.DataFrame, tuple[Design, Design, Design]]:
    first = build_design(formulas[0], table, notes)
    second = first if formulas[0] is formulas[1] else build_design(formulas[1], table, notes)
    require_terms(designs := (first, second, build_design(formulas[2], table, notes)))
    if not mundlak:
        return table, designs
    choice = None if confounding else response(formulas[2], table)
    return read_designs(*households.with_means(designs, table, mundlak, choice, notes), None, confounding, notes)
