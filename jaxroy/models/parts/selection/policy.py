"""Changes to the selection equation's columns: an instrument's, which defines the LATE, and a policy's.

This serves any model whose `info.designs` are those of arm 0, arm 1 and selection. The model supplies each row's chance
of treatment and the gains of those who move. The policy-relevant effect is Heckman and Vytlacil's (2001).
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from os import PathLike
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError, listing, nearest, shown
from jaxroy.data.files.read import read_table
from jaxroy.data.formulas.design import encode
from jaxroy.data.options import check_choice, check_levels
from jaxroy.data.table import select_columns
from jaxroy.models.groups import on_fitted_rows
from jaxroy.models.parts.selection.covariate_columns import instrument_names
from jaxroy.models.parts.selection.derived_columns import with_derived_columns
from jaxroy.models.parts.selection.equation import common_support
from jaxroy.models.parts.weights import nearest_quantiles
from jaxroy.models.spec import Effect, Model
from jaxroy.numerics.arrays import Scalar

Policy: TypeAlias = Mapping[str, Any] | pd.DataFrame | str | PathLike[str]
_MOST_LEVELS = 1000


class Move(NamedTuple):
    """The selection design on the fitted rows, before a change and after it."""

    before: np.ndarray
    after: np.ndarray
    what: str  # the change, as it follows "when"

    @property
    def idle(self) -> bool:
        return np.allclose(self.before, self.after, rtol=1e-12, atol=0)


def instruments(model: Model) -> list[str]:
    """The columns of the selection formula that the outcome's lacks."""
    return instrument_names(model.info.designs, model.table)


def instrument_move(model: Model, instrument: str | None = None, change: Sequence[Any] | None = None) -> Move | None:
    """An instrument from one value to another in every row. None if the model has none, and none was asked for."""
    if not (excluded := instruments(model)):
        if instrument is None and change is None:
            return None
        raise InputError("The LATE needs an instrument: a column of the selection formula that the outcome's lacks.")
    name = check_choice("instrument", excluded[0] if instrument is None else instrument, excluded)
    if change is None:
        change = _default_change(model.table[name], model.survey.weights)
    elif not isinstance(change, list | tuple) or len(change) != 2 or change[0] == change[1]:
        raise InputError(f"change must be two different values of the instrument, such as (0, 1), not {change!r}.")
    tables = (with_derived_columns(model.table, {name: value}, excluded)[0] for value in change)
    before, after = (encode(model.info.designs[2], table) for table in tables)
    start, end = (f"{value:.6g}" if isinstance(value, float) else value for value in change)
    return Move(before, after, f"{name} goes from {start} to {end}")


def _default_change(column: pd.Series, weights: np.ndarray) -> tuple[Any, Any]:
    if column.dtype.kind in "iuf":
        low, high = nearest_quantiles(column.to_numpy(), weights, np.array([0.25, 0.75])).tolist()
        if low < high:
            return low, high
    values = column.drop_duplicates().sort_values().tolist()
    return values[0], values[-1]


def policy_move(model: Model, policy: Policy) -> Move:
    """From the rows as they are to the rows under the policy, which may change only instruments."""
    choice, allowed = model.info.designs[2], instruments(model)
    if isinstance(policy, Mapping):
        given = {name: _new_values(model, name, value) for name, value in policy.items()}
        described = {name: f"is {value!s}" for name, value in policy.items() if np.isscalar(value)}
    elif isinstance(policy, str | PathLike) or hasattr(policy, "columns"):
        table, described = read_table(policy), {}
        table = select_columns(table, [name for name in choice.equation.term_columns if name in table], choice.codes)
        table = _aligned(model, table, labelled=isinstance(policy, pd.DataFrame))
        given = {name: table[name].array for name in table}
    else:
        raise InputError(f'policy must be new values by column, such as {{"z": 1}}, or a table, not {shown(policy)}.')
    if not given:
        raise InputError(f"The policy has no column of the selection formula. It can change {_changeable(allowed)}.")
    new, following, staying = with_derived_columns(model.table, given, allowed)
    changed = [name for name in given if (new[name].to_numpy() != model.table[name].to_numpy()).any()]
    if covariates := [name for name in changed if name not in allowed]:
        raise InputError(
            f"The policy changes {listing(covariates)}, which is not an instrument. A policy may act only through the "
            f"choice, so it can change {_changeable(allowed)}."
        )
    what = " and ".join(f"{name} {described.get(name, 'is as given')}" for name in changed or given)
    what += f", with {listing(following)} in step" * bool(following)
    what += f", while {listing(staying)} stays as it is, though it seems to be derived from that" * bool(staying)
    return Move(choice.matrix, encode(choice, new), what)


def _changeable(allowed: list[str]) -> str:
    return listing(allowed) if allowed else "nothing in this model, which has no instrument"


def _new_values(model: Model, name: str, value: Any) -> Any:
    """One value for all, an expression such as "I(z + 1)", a function of the column, or a value for each row."""
    if name not in (columns := model.info.designs[2].equation.term_columns):
        raise InputError(f"policy: the selection formula has no column {shown(name)}. {nearest(str(name), columns)}")
    if isinstance(value, str) and value.startswith("I("):
        return select_columns(model.table, [value])[value].array
    if callable(value):
        try:
            value = value(model.table[name].copy())
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            raise InputError(f"policy: the function for {name} gets that column, and failed on it: {error}") from None
    if not pd.api.types.is_list_like(value):
        return value
    if not hasattr(value, "__len__") or (not isinstance(value, pd.Series) and len(value) > model.rows.given):
        raise InputError(f"policy must give {name} one value, or one for each of the fit's {len(model.table):,} rows.")
    if isinstance(value, Mapping) or np.ndim(value) != 1:
        raise InputError(f"policy must give {name} one value, or one for each row, not {shown(value)}.")
    return _aligned(model, pd.DataFrame({name: value}), labelled=isinstance(value, pd.Series))[name].array


def _aligned(model: Model, table: pd.DataFrame, labelled: bool) -> pd.DataFrame:
    """Rows without labels stand in the order of the fitted table, with or without the rows that it dropped."""
    if not labelled:
        alike = [rows for rows in (model.table, model.source) if rows is not None and len(rows) == len(table)]
        if not alike:
            raise InputError(f"policy has {len(table):,} rows, and the fit has {len(model.table):,}.")
        table = table.set_axis(alike[0].index)
    return on_fitted_rows(model, table, "policy")


def check_scores(name: str, levels: object) -> np.ndarray:
    """The levels of `mte` or of quantile effects, each of which takes a row of the table."""
    if isinstance(levels, Sized) and getattr(levels, "shape", None) != () and len(levels) > _MOST_LEVELS:
        raise InputError(f"{name} has {len(levels):,} levels; the most is {_MOST_LEVELS:,}. Use a coarser grid.")
    return check_levels(name, levels)


def local_effect(move: Move, gain: np.ndarray, moved: np.ndarray) -> Effect:
    """From draws of the sample's means of E[gain; moved] and P(moved), whichever way a unit moves."""
    if move.idle:
        return Effect("late", np.full(len(gain), np.nan), f"nobody moves in this model when {move.what}")
    return Effect("late", gain / moved, f"among those whose treatment changes when {move.what}", needs="tail mean")


def policy_effects(
    model: Model,
    policy: Policy | None,
    flows: Callable[[Move], Iterable[np.ndarray]],
    score_of: Callable[[np.ndarray], np.ndarray],
) -> Iterator[Effect]:
    """`flows` gives draws of E[gain; moved] and P(moved), and then of both with leavers counted as negative.

    `score_of` gives the propensity scores of a selection design.
    """
    if policy is None:
        return
    _, moved, gain, net = flows(move := policy_move(model, policy))
    before, after = score_of(move.before), score_of(move.after)
    support = common_support(before, list(model.results.observed(model).values())[1] > 0)
    extrapolated = share_beyond_support(before, after, support, model.survey.weights)
    notes = [f"per net unit brought into treatment when {move.what}"]
    if extrapolated >= 0.05:
        notes.append(f"extrapolated: {extrapolated:.0%} of those moved are at scores where only one arm is seen")
    if move.idle:
        yield Effect("prte", np.full(len(gain), np.nan), f"nobody moves in this model when {move.what}")
    else:
        # If some leave as others enter, and the net flow may be zero, this is a ratio with no mean.
        cancels = bool(np.quantile(np.abs(net) / moved, 0.01) < 0.1)
        notes += ["nearly as many leave treatment as enter it, so see policy_outcome instead"] * cancels
        yield Effect("prte", gain / net, "; ".join(notes), has_mean=not cancels, needs="tail mean")
    yield Effect("policy_outcome", gain, needs="tail mean")
    yield Effect("policy_takeup", net, in_outcome_units=False)


def share_beyond_support(before: Scalar, after: np.ndarray, support: tuple[float, float], weights: np.ndarray) -> float:
    """Of those who move between these propensity scores, the share outside the scores at which both arms are seen."""
    low, high = support
    inside = np.abs(np.clip(after, low, high) - np.clip(before, low, high))
    return 1 - float(weights @ inside / total) if (total := weights @ np.abs(after - before)) else 0.0


def mte_weights(before: np.ndarray, after: np.ndarray, weights: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The density, in each bin of the resistance to treatment, of the net flow between two propensity scores a row.

    A unit moves if its resistance, which is uniform, lies between its scores (Heckman and Vytlacil, 2005).
    """

    def capped(scores: np.ndarray) -> np.ndarray:
        """The weighted sum of min(score, edge), at each edge."""
        bins = np.searchsorted(edges, scores)
        below, totals = (np.bincount(bins, part, len(edges) + 1).cumsum() for part in (weights, weights * scores))
        return totals[:-1] + edges * (below[-1] - below[:-1])

    reached = (edges[1:] > min(before.min(), after.min())) & (edges[:-1] < max(before.max(), after.max()))
    return reached * np.diff(capped(after) - capped(before)) / np.diff(edges) / (weights @ (after - before))
