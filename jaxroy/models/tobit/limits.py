"""The limits at which the outcome is censored: a threshold, or `lower` and `upper`, which may differ between rows."""

import numbers
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.columns import as_numbers
from jaxroy.data.errors import InputError, name_rows, shown
from jaxroy.data.options import check_name
from jaxroy.data.table import select_columns
from jaxroy.models.findings import Finding

LIMITS = "Limits"
Limit = float | str | None  # a number, or a column


class Limits(NamedTuple):
    """A row is censored below at the threshold plus its entry of `by_row`. Only one of those two is ever in use."""

    threshold: float | None  # None if it is estimated; 0 if it is not in use
    lower: Limit
    upper: Limit

    @property
    def by_threshold(self) -> bool:
        """As in Stata, an upper limit alone brings no lower one: the default threshold gives way."""
        return self.lower is None and (self.upper is None or self.threshold != 0)

    @property
    def from_below(self) -> bool:
        return self.by_threshold or self.lower is not None

    @property
    def given(self) -> dict[str, float | str]:
        return {name: limit for name, limit in (("lower", self.lower), ("upper", self.upper)) if limit is not None}

    @property
    def columns(self) -> list[str]:
        return [limit for limit in self.given.values() if isinstance(limit, str)]

    def by_row(self, table: pd.DataFrame) -> np.ndarray:
        """Rows by (lower, upper), infinite where there is no limit, as in an empty cell."""
        ends, columns = np.tile([0.0 if self.by_threshold else -np.inf, np.inf], (len(table), 1)), self.columns
        table = select_columns(table, columns) if columns else table
        for end, limit in zip(ends.T, (self.lower, self.upper), strict=True):
            if limit is not None:
                values = as_numbers(table[limit], f"The limit {limit}") if isinstance(limit, str) else limit
                np.copyto(end, values, where=~np.isnan(values))
        if (crossed := ends[:, 1] <= ends[:, 0] + (self.threshold or 0.0)).any():
            where = f", but does not in {name_rows(table.index[crossed])}" * bool(columns)
            raise InputError(f"upper must exceed {'the threshold' if self.by_threshold else 'lower'}{where}.")
        return ends

    def check_gaps(self, table: pd.DataFrame) -> Iterator[Finding]:
        for name, limit in self.given.items():
            if isinstance(limit, str) and (count := table[limit].isna().sum()):
                result = f"{limit} is missing in {count:,} rows, which are taken to have no {name} limit"
                yield Finding(LIMITS, "handled", result, warning=f"{result}.")

    def advice(self, **changed: float) -> str:
        """The arguments that would censor at these limits too."""
        kept: dict[str, float | str] = self.given | changed
        if self.by_threshold and "lower" not in kept:
            kept = {"threshold": self.threshold or "estimate"} | kept if self.threshold != 0 else {"lower": 0} | kept
        words = (f'{key}="{x}"' if isinstance(x, str) else f"{key}={x:.10g}" for key, x in sorted(kept.items()))
        return f"give {', '.join(words)}" + " in place of threshold" * ("lower" in kept and self.threshold != 0)


def check_limits(threshold: object, lower: object, upper: object) -> Limits:
    """An infinite limit is none, as in R. So lower=-inf also takes the default threshold away."""
    if isinstance(threshold, float) and threshold == -np.inf:
        threshold, lower = 0, threshold if lower is None else lower
    estimated = isinstance(threshold, str) and threshold == "estimate"
    known = None if estimated else _finite("threshold", threshold, '"estimate"')
    if lower is not None and known != 0:
        raise InputError("Give lower or threshold, not both: each sets the limit below.")
    limits = Limits(known, _limit("lower", lower, -np.inf), _limit("upper", upper, np.inf))
    if lower is not None and not limits.given:
        raise InputError("With no lower limit a Tobit needs an upper one. Give upper, or leave lower out for 0.")
    return limits


def _limit(name: str, value: object, none: float) -> Limit:
    if value is None or (isinstance(value, float | np.floating) and value == none):
        return None
    return check_name(name, value) if isinstance(value, str) else _finite(name, value, "a column's name")


def _finite(name: str, value: object, otherwise: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise InputError(f"{name} must be a finite number or {otherwise}, not {shown(value)}.")
    return float(value)
