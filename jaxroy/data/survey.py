"""Sampling weights and clusters: from a constructor's arguments and its table to checked arrays.

A constructor calls `check_survey`, selects the `columns` of the result with its own but does not drop rows for them,
and calls `drop_weightless` and then `read` on the rows that are otherwise complete.
"""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from jaxroy.data.columns import as_numbers, lookalikes
from jaxroy.data.errors import InputError, name_rows
from jaxroy.data.options import check_flag, check_name
from jaxroy.data.panel import Coding, code
from jaxroy.data.table import RowCount

_WEIGHT_BITS = 32  # relative weights are rounded to these, so that a rescaled column gives the very same numbers


@dataclass(frozen=True, eq=False)
class Survey:
    """How the rows of a table were sampled; or its units, after `by_unit`."""

    weights: np.ndarray  # with a mean of 1
    clusters: np.ndarray | None = None  # codes from 0, all in use; None if each observation stands alone
    robust: bool = False  # whether a fit's draws are adjusted to the sandwich covariance
    weight_column: str | None = None
    cluster_column: str | None = None

    @property
    def weighted(self) -> bool:
        """Whether the weights differ."""
        return bool((self.weights != 1).any())

    @property
    def shares(self) -> np.ndarray:
        """Each cluster's share of the weight."""
        totals = self.weights if self.clusters is None else np.bincount(self.clusters, self.weights)
        return totals / totals.sum()

    def by_unit(self, units: Coding, index: pd.Index, *, weights_may_vary: bool = False) -> Self:
        """The survey of the units, each of which must lie in one cluster. A unit's weight is the mean of its rows'."""
        first = np.unique(units.codes, return_index=True)[1]

        def refuse_changes(values: np.ndarray, name: str | None, remedy: str) -> None:
            if (changed := values != values[first][units.codes]).any():
                unit = units.labels[units.codes[changed.argmax()]]
                raise InputError(f"{name} changes within unit {unit} ({name_rows(index[changed])}). {remedy}")

        if self.clusters is not None:
            remedy = "A unit must lie in one cluster: give it its first one throughout, or use coarser clusters."
            refuse_changes(self.clusters, self.cluster_column, remedy)
        if not weights_may_vary:
            remedy = "This model weighs whole units: give each one weight, such as its first or its longitudinal one."
            refuse_changes(self.weights, self.weight_column, remedy)
        means = np.bincount(units.codes, self.weights) / np.bincount(units.codes)
        clusters = None if self.clusters is None else self.clusters[first]
        return dataclasses.replace(self, weights=_relative(means), clusters=clusters)


@dataclass(frozen=True)
class SurveyOptions:
    """A constructor's `weights`, `cluster` and `robust`. `vars` of it belongs in the model's options."""

    weights: str | None = None
    cluster: str | None = None
    robust: bool | None = None

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.weights, self.cluster) if name]

    def drop_weightless(self, table: pd.DataFrame, counts: RowCount, notes: list[str]) -> tuple[pd.DataFrame, RowCount]:
        """The table without its rows of weight zero, which `notes` and the counts record."""
        if not self.weights or not (dropped := int((zero := self.given_weights(table) == 0).sum())):
            return table, counts
        if zero.all():
            raise InputError(f"Every weight in {self.weights} is zero, which leaves no row to fit.")
        notes.append(f"Dropped {dropped:,} of {len(table):,} rows whose weight in {self.weights} is zero.")
        return table[~zero], RowCount(counts.given, len(table) - dropped, {**counts.reasons, "zero weight": dropped})

    def read(self, table: pd.DataFrame, notes: list[str]) -> Survey:
        """The survey of the rows that the model uses, in their final order."""
        weights = _relative(self.given_weights(table)) if self.weights else np.ones(len(table))
        robust = bool(self.columns) if self.robust is None else self.robust
        return Survey(weights, self._clusters(table, notes), robust, self.weights, self.cluster)

    def given_weights(self, table: pd.DataFrame) -> np.ndarray:
        weights = as_numbers(table[self.weights], f"The weights column {self.weights}")
        for fault, rows in (("missing", np.isnan(weights)), ("infinite", np.isinf(weights)), ("negative", weights < 0)):
            if rows.any():
                raise InputError(
                    f"The weight {self.weights} is {fault} in {name_rows(table.index[rows])}. Correct those weights, "
                    "or set them to zero, which drops the rows."
                )
        return weights

    def _clusters(self, table: pd.DataFrame, notes: list[str]) -> np.ndarray | None:
        if not self.cluster:
            return None
        if (missing := table[self.cluster].isna().to_numpy()).any():
            raise InputError(
                f"The cluster {self.cluster} is missing in {name_rows(table.index[missing])}. Give every row its "
                "cluster, or drop those rows."
            )
        clusters = code(table[self.cluster])
        if len(clusters.labels) < 2:
            raise InputError(
                f"{self.cluster} has one value in the rows used, and one cluster says nothing of the variation between "
                "clusters. Cluster at a finer level, or leave cluster out."
            )
        if clusters.values.dtype.kind == "O" and (alike := lookalikes(clusters.values)):
            notes.append(f"{self.cluster} has the separate clusters {alike}. If they are one, spell them alike.")
        return clusters.codes


def check_survey(weights: object = None, cluster: object = None, robust: object = None) -> SurveyOptions:
    return SurveyOptions(
        None if weights is None else check_name("weights", weights),
        None if cluster is None else check_name("cluster", cluster),
        None if robust is None else check_flag("robust", robust),
    )


def _relative(weights: np.ndarray) -> np.ndarray:
    fractions, exponents = np.frexp(weights / weights.max())
    rounded = np.ldexp(np.rint(np.ldexp(fractions, _WEIGHT_BITS)), exponents - _WEIGHT_BITS)
    return rounded / rounded.mean()
