"""Sampling weights, clusters and strata: from a constructor's arguments and its table to checked arrays.

A constructor calls `check_survey`, selects the `columns` of the result with its own but does not drop rows for them,
and calls `drop_weightless` and then `read` on the rows that are otherwise complete.
"""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from jaxroy.data.columns import as_numbers, lookalikes
from jaxroy.data.errors import InputError, Note, name_rows
from jaxroy.data.options import check_flag, check_name
from jaxroy.data.panel import Coding, code
from jaxroy.data.table import Crossed, RowCount

_WEIGHT_BITS = 32  # relative weights are rounded to these, so that a rescaled column gives the very same numbers


@dataclass(frozen=True, eq=False)
class Survey:
    """How the rows of a table were sampled; or its units, after `by_unit`."""

    weights: np.ndarray  # with a mean of 1
    clusters: np.ndarray | None = None  # codes from 0, all in use; None if each observation stands alone
    robust: bool = False  # whether a fit's draws are adjusted to the sandwich covariance
    weight_column: str | None = None
    cluster_column: str | None = None
    # `moments.survey_designs.under_design` allows for the rest. Each is codes from 0, and at most one is given.
    second_clusters: np.ndarray | None = None  # of two-way clustering; `clusters` is then the way that has fewer
    second_column: str | None = None
    strata: np.ndarray | None = None  # each cluster lies in one
    strata_column: str | None = None

    @property
    def simple(self) -> bool:
        """Whether it has at most one clustering, and no strata."""
        return self.second_clusters is None and self.strata is None

    @property
    def weighted(self) -> bool:
        """Whether the weights differ."""
        return bool((self.weights != 1).any())

    @property
    def shares(self) -> np.ndarray:
        """Each cluster's share of the weight."""
        totals = self.weights if self.clusters is None else np.bincount(self.clusters, self.weights)
        return totals / totals.sum()

    def take(self, places: np.ndarray) -> Self:
        """The survey of some of the observations, given as positions or as a mask, with codes from 0 again."""

        def recoded(codes: np.ndarray | None) -> np.ndarray | None:
            return None if codes is None else np.unique(codes[places], return_inverse=True)[1]

        return dataclasses.replace(
            self,
            weights=_relative(self.weights[places]),
            clusters=recoded(self.clusters),
            second_clusters=recoded(self.second_clusters),
            strata=recoded(self.strata),
        )

    def by_unit(self, units: Coding, index: pd.Index, *, weights_may_vary: bool = False) -> Self:
        """The survey of the units, each of which must lie in one cluster. A unit's weight is the mean of its rows'."""
        first = np.unique(units.codes, return_index=True)[1]

        def refuse_changes(values: np.ndarray, name: str | None, remedy: str) -> None:
            if (changed := values != values[first][units.codes]).any():
                unit = units.labels[units.codes[changed.argmax()]]
                raise InputError(f"{name} changes within unit {unit} ({name_rows(index[changed])}). {remedy}")

        if self.strata is not None:
            refuse_changes(self.strata, self.strata_column, "Give each unit the stratum that it was sampled from.")
        for clusters, name in ((self.clusters, self.cluster_column), (self.second_clusters, self.second_column)):
            if clusters is not None:
                remedy = "A unit must lie in one cluster: give it its first one throughout, or use coarser clusters."
                refuse_changes(clusters, name, remedy)
        if not weights_may_vary:
            remedy = "This model weighs whole units: give each one weight, such as its first or its longitudinal one."
            refuse_changes(self.weights, self.weight_column, remedy)
        means = np.bincount(units.codes, self.weights) / np.bincount(units.codes)
        return dataclasses.replace(self.take(first), weights=_relative(means))


@dataclass(frozen=True)
class SurveyOptions:
    """A constructor's `weights`, `cluster`, `robust` and `strata`. `vars` of it belongs in the model's options."""

    weights: str | None = None
    cluster: str | list[str] | None = None  # a list is of the two ways
    robust: bool | None = None
    strata: str | None = None

    @property
    def ways(self) -> list[str]:
        return [self.cluster] if isinstance(self.cluster, str) else self.cluster or []

    @property
    def columns(self) -> list[str]:
        groupings = [Crossed(name) for name in (*self.ways, self.strata) if name]
        return [self.weights, *groupings] if self.weights else [*groupings]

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
        survey = Survey(weights, None, robust, self.weights)
        ways = sorted(((_groups(table, way, "cluster", notes), way) for way in self.ways), key=lambda way: way[0].max())
        if ways:
            survey = dataclasses.replace(survey, clusters=ways[0][0], cluster_column=ways[0][1])
        if len(ways) == 2 and crossed(ways[0][0], ways[1][0]).max() > ways[1][0].max():
            survey = dataclasses.replace(survey, second_clusters=ways[1][0], second_column=ways[1][1])
        elif len(ways) == 2:
            notes.append(f"Each {ways[1][1]} lies in one {ways[0][1]}, so clustering by {ways[0][1]} allows for both.")
        if self.strata:
            survey = _with_strata(survey, _groups(table, self.strata, "stratum", notes), self.strata, notes)
        if survey.clusters is not None and not survey.clusters.any():
            raise InputError(
                f"{survey.cluster_column} has one value in the rows used, and one cluster says nothing of the "
                "variation between clusters. Cluster at a finer level, or leave cluster out."
            )
        return survey

    def given_weights(self, table: pd.DataFrame) -> np.ndarray:
        weights = as_numbers(table[self.weights], f"The weights column {self.weights}")
        for fault, rows in (("missing", np.isnan(weights)), ("infinite", np.isinf(weights)), ("negative", weights < 0)):
            if rows.any():
                raise InputError(
                    f"The weight {self.weights} is {fault} in {name_rows(table.index[rows])}. Correct those weights, "
                    "or set them to zero, which drops the rows."
                )
        return weights


def check_survey(
    weights: object = None, cluster: object = None, robust: object = None, strata: object = None
) -> SurveyOptions:
    listed = cluster if isinstance(cluster, list | tuple) else [] if cluster is None else [cluster]
    ways = list(dict.fromkeys(check_name("cluster", way) for way in listed))
    if len(ways) > 2:
        raise InputError(
            f"cluster takes one column, or a list of two for two-way clustering, and not {len(ways)}. For one cluster "
            f'to each combination, write cluster="{":".join(ways)}".'
        )
    if len(ways) == 2 and strata is not None:
        raise InputError(
            "strata are of one sampling design, and two-way clusters lie across them. Leave strata out, which errs on "
            "the wide side, or cluster one way."
        )
    return SurveyOptions(
        None if weights is None else check_name("weights", weights),
        ways if len(ways) == 2 else next(iter(ways), None),
        None if robust is None else check_flag("robust", robust),
        None if strata is None else check_name("strata", strata),
    )


def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Codes from 0 for the pairs of codes that occur."""
    return np.unique(first * (int(second.max()) + 1) + second, return_inverse=True)[1]


def _groups(table: pd.DataFrame, name: str, noun: str, notes: list[str]) -> np.ndarray:
    if (missing := table[name].isna().to_numpy()).any():
        raise InputError(
            f"The {noun} {name} is missing in {name_rows(table.index[missing])}. Give every row its {noun}, or drop "
            "those rows."
        )
    groups = code(table[name])
    if groups.values.dtype.kind == "O" and (alike := lookalikes(groups.values)):
        remark = f"{name} has labels that differ only in case or spacing. If they are one {noun}, spell them alike."
        notes.append(Note(remark, f"They are {alike}."))
    return groups.codes


def _with_strata(survey: Survey, strata: np.ndarray, name: str, notes: list[str]) -> Survey:
    """As in Stata's svyset, a cluster's number counts within its stratum."""
    clusters = np.arange(len(strata)) if survey.clusters is None else crossed(strata, survey.clusters)
    if survey.clusters is not None and clusters.max() > survey.clusters.max():
        notes.append(
            f"The values of {survey.cluster_column} recur in several strata of {name}, so they are taken to be "
            f"numbered within each, which makes {clusters.max() + 1:,} clusters."
        )
        survey = dataclasses.replace(survey, clusters=clusters)
    sizes = np.bincount(strata[np.unique(clusters, return_index=True)[1]])
    if lonely := int((sizes == 1).sum()):
        notes.append(
            f"{lonely:,} of the {len(sizes):,} strata of {name} have only one {survey.cluster_column or 'row'}. Each "
            "is compared with the whole sample, which errs on the wide side. To avoid that, merge it with a like one."
        )
    return dataclasses.replace(survey, strata=strata, strata_column=name)


def _relative(weights: np.ndarray) -> np.ndarray:
    fractions, exponents = np.frexp(weights / weights.max())
    rounded = np.ldexp(np.rint(np.ldexp(fractions, _WEIGHT_BITS)), exponents - _WEIGHT_BITS)
    return rounded / rounded.mean()
