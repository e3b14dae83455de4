"""Panels in which the choice changes, by Mundlak's (1978) device (Murtazashvili and Wooldridge, 2016).

Every equation gains a household's own mean of each term that varies within it, the instruments' too. Those take up
what lasts about the household, so the effects are told from how its rows differ.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.formulas.design import Design, encode, independent_columns
from jaxroy.data.formulas.formula import Equation, parse
from jaxroy.data.table import RowCount, select_columns
from jaxroy.models.parts.linear import least_squares, whiten
from jaxroy.models.spec import Model
from jaxroy.numerics.indicators import by_cluster

_STEADY = 1e-6  # of a term's range


def changers(
    table: pd.DataFrame, counts: RowCount, name: str, choice: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, RowCount]:
    """The rows of the households whose choice changes. Without an instrument, only they show an effect."""
    kept = (pd.Series(choice).groupby(pd.factorize(table[name])[0]).transform("nunique") > 1).to_numpy()
    if not kept.any():
        raise InputError(
            f"The choice never changes within a value of {name}, and without an instrument only a change tells an "
            "effect from a lasting difference. Leave mundlak out."
        )
    if kept.all():
        return kept, counts
    lost = int((~kept).sum())
    notes.append(
        f"Dropped the {lost:,} rows of the values of {name} whose choice never changes. Without an instrument, the "
        "effects are those on the households that change."
    )
    return kept, RowCount(counts.given, int(kept.sum()), {**counts.reasons, "never changes": lost})


def with_means(
    designs: Sequence[Design], table: pd.DataFrame, name: str, choice: pd.Series | None, notes: list[str]
) -> tuple[pd.DataFrame, list[Equation]]:
    """The table with a column for each mean, and the formulas with those. Any `choice` adds its shares too."""
    if not table[name].duplicated().any():
        raise InputError(f"mundlak names the households of a panel, and each value of {name} has one row.")
    means = _means(_terms(designs, [design.matrix for design in designs], choice), table[name])
    known = np.column_stack([np.ones(len(table)), *(design.matrix for design in designs[:2])])
    kept = independent_columns(np.column_stack([known, *means.values()])) - known.shape[1]
    means = {key: values for place, (key, values) in enumerate(means.items()) if place in kept}
    if not means and choice is None:
        notes.append(f"No term's mean differs between the values of {name}, so mundlak only clusters by it.")
    added = "".join(f" + `{key}`" for key in means)
    formulas = {id(design): parse(design.equation.role, design.equation.text + added) for design in designs}
    return table.assign(**means), [formulas[id(design)] for design in designs]


def steadied(y: np.ndarray, table: pd.DataFrame, options: Mapping[str, Any], weights: np.ndarray) -> np.ndarray:
    """Without an instrument, the outcome less what the means leave of its household's level.

    That is alike in all of a household's rows, so it is noise to a comparison within them. No arm's mean changes.
    """
    if not options.get("mundlak") or options["confounding"]:
        return y
    codes, means = pd.factorize(table[options["mundlak"]])[0], table.filter(regex="^mean of ").to_numpy(float)
    level, x = (
        (np.bincount(codes, weights * y) / np.bincount(codes, weights))[codes],
        whiten(np.c_[np.ones(len(y)), means])[0],
    )
    return np.asarray(y - level + x @ least_squares(x, level, weights)[0])


def with_fitted_means(model: Model, data: pd.DataFrame) -> pd.DataFrame:
    """New rows with their households' means, unless they have those columns. A share of the choice is never new."""
    name, designs = model.options.get("mundlak"), model.info.designs
    wanted = [key for key in designs[-1].equation.term_columns if key.startswith("mean of ") and key not in data]
    if not name or not wanted:
        return data
    blank = data.assign(**dict.fromkeys(wanted, 0.0))
    terms = _terms(designs, [encode(design, blank) for design in designs], None)
    return data.assign(**_means(terms, select_columns(data, [name])[name], every=True))


def _terms(
    designs: Sequence[Design], matrices: Sequence[np.ndarray], choice: pd.Series | None
) -> dict[str, np.ndarray]:
    terms = {
        name: column
        for design, matrix in zip(designs, matrices, strict=True)
        for name, column in zip(design.names, matrix.T, strict=True)
        if "mean of " not in name
    }
    shares = {} if choice is None else pd.get_dummies(choice, drop_first=True, dtype=float)
    return terms | {f"{getattr(choice, 'name', '')}={level}": np.asarray(column) for level, column in shares.items()}


def _means(terms: dict[str, np.ndarray], households: pd.Series, every: bool = False) -> dict[str, np.ndarray]:
    codes, values = pd.factorize(households, use_na_sentinel=False)[0], np.column_stack(list(terms.values()))
    means = by_cluster(values, 1 / np.bincount(codes)[codes], codes, codes.max() + 1)[codes]
    varying = np.abs(values - means).max(axis=0) > _STEADY * np.ptp(values, axis=0) + 1e-12 * np.abs(values).max(axis=0)
    names = (f"mean of {name.replace('`', '')}" for name in terms)
    return {name: column for name, column, own in zip(names, means.T, varying, strict=True) if own or every}
