"""The checks that every model makes of its rows: their weights and clusters, and values that dwarf the rest."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError, listing, name_rows
from jaxroy.data.formulas.design import Design
from jaxroy.data.survey import Survey
from jaxroy.models.findings import Finding

WIDTHS, CLUSTERS = "Interval widths", "Clusters"
_FEW_CLUSTERS = 30
_NUMBERED_WITHIN = 5  # so few may be the sampling units of each stratum, numbered afresh
_DOMINANT_SHARE = 0.2
_EXTREME_LOSS = 4.0  # the factor by which unequal weights shrink the effective sample
_DWARFS = 25.0  # times as far from the median as any other value
_CODE_APART = 2.0  # the same, for a value that looks like a code for missing
_SWAMPS = 1e6  # beyond this the other rows are lost in the rounding of the sums of squares


def check_survey_design(survey: Survey, thing: str = "row") -> list[Finding]:
    """What the intervals allow for, and what makes them doubtful. `thing` is what has a weight: a row, or a unit."""
    named = {"weights": survey.weight_column, "clusters": survey.cluster_column, "strata": survey.strata_column}
    ignored = " and ".join(f"the {what} in {name}" for what, name in named.items() if name and not survey.robust)
    if not ignored:
        strata = [Finding("Strata", "handled", f"By {survey.strata_column}")] * (survey.strata is not None)
        return [*_clusters(survey), *strata, *_weights(survey, thing)]
    message = (
        f"With robust=False the intervals take no account of {ignored}, and may be far too narrow. Leave robust out "
        "before you report them."
    )
    return [Finding(WIDTHS, "warning", "The intervals ignore the survey's design", "Leave robust out", message)]


def _weights(survey: Survey, thing: str) -> Iterator[Finding]:
    if not survey.weight_column:
        return
    count, loss, largest = len(survey.weights), np.mean(survey.weights**2), survey.weights.max()
    if loss < _EXTREME_LOSS and largest < max(10.0, _DOMINANT_SHARE * count / 2):
        yield Finding(
            "Weights", "handled", f"By {survey.weight_column}; the {thing}s count for about {count / loss:,.0f}"
        )
        return
    message = (
        f"The weights in {survey.weight_column} are extreme: the heaviest {thing} has {largest / count:.1%} of the "
        f"total, and the {count:,} {thing}s count for about {count / loss:,.0f}. The intervals have a small-sample "
        "correction, but the estimates lean on a few heavy ones. Check those weights, or trim them."
    )
    yield Finding("Weights", "warning", "A few weights are very heavy", "Trim them, and compare", message)


def _clusters(survey: Survey) -> Iterator[Finding]:
    if survey.clusters is None:
        advice = "Refit with cluster= if the sample came in groups, such as villages or states"
        yield Finding(CLUSTERS, "unchecked", "None is allowed for", advice)
        return
    shares, name = survey.shares, survey.cluster_column
    count, effective = len(shares), 1 / (shares**2).sum()
    yield Finding(CLUSTERS, "handled", f"{count:,} clusters of {name}; the largest holds {shares.max():.1%}")
    if survey.second_column:
        yield Finding(CLUSTERS, "handled", f"Also by {survey.second_column}")
    if shares.max() > max(_DOMINANT_SHARE, 1.5 / count):
        message = (
            f"One cluster dominates: the largest in {name} holds {shares.max():.0%} of the sample, so the {count:,} "
            f"clusters count for about {effective:.0f}. The intervals have a small-sample correction, but the "
            "estimates lean on that cluster. Refit without it to see how much."
        )
        yield Finding(CLUSTERS, "warning", "One cluster dominates", "Refit without it, and compare", message)
    if count < _FEW_CLUSTERS:
        message = (
            f"There are few clusters: {name} has only {count}. The intervals have a small-sample correction, which "
            "widens them, but their coverage is only approximate."
        ) + (
            f' If they are numbered within strata, give strata= too, or write cluster="stratum:{name}".'
            * (count <= _NUMBERED_WITHIN and survey.strata is None)
        )
        yield Finding(CLUSTERS, "warning", "There are few clusters", "Take coverage as approximate", message)


def check_extremes(y: np.ndarray, name: str, designs: Iterable[Design], index: pd.Index) -> list[Finding]:
    """A finding for each set of rows in which the outcome or a term dwarfs the rest, or seems to be a code for missing.

    Designs with other rows than `index` are passed over. An outcome so large that it swamps all others is refused.
    """
    columns = {name: y}
    for design in designs:
        if len(design.matrix) == len(index):
            columns |= zip(design.names, design.matrix.T, strict=True)
    found: dict[bytes, Finding] = {}
    for label, values in columns.items():
        places, ratio = _set_apart(values)
        if not len(places):
            continue
        rest, held = np.delete(values, places), listing([f"{value:.10g}" for value in np.unique(values[places])], 3)
        where = f"{label} is {held} in {name_rows(index[places])}"
        remedy = "If it is an error or a code for a missing value, correct it or leave the cell empty"
        if label == name and ratio > _SWAMPS:
            raise InputError(
                f"{where}, which dwarfs the rest ({rest.min():g} to {rest.max():g}). {remedy}. If it is real, "
                "transform the outcome, as with arcsinh() or log()."
            )
        result = f"A value of {label} dwarfs the rest"
        message = f"{result}, in {len(places):,} row{'s' * (len(places) > 1)}. {remedy}: it can decide the results."
        private = f"{where}, and the rest run from {rest.min():g} to {rest.max():g}."
        found.setdefault(
            places.tobytes(), Finding("Extreme values", "warning", result, "Check it", message, private=private)
        )
    return list(found.values()) or [Finding("Extreme values", "passed", "No value dwarfs the rest")]


def _set_apart(values: np.ndarray) -> tuple[np.ndarray, float]:
    """The places of the values beyond a wide gap, and how many times as far out they lie as the others."""
    if len(values) < 10 or np.all((values == 0) | (values == 1)):
        return np.arange(0), 1.0
    distance = np.abs(values - np.median(values))
    ranked = np.sort(distance[distance > 0])[::-1]
    most = min(len(ranked) // 3, len(values) // 5)  # a gap means nothing unless most of the spread lies inside it
    gaps = np.flatnonzero(ranked[:most] > _DWARFS * ranked[1 : most + 1])
    if len(gaps) and (gaps[-1] < 3 + len(values) // 100 or len(np.unique(ranked[: gaps[-1] + 1])) <= 3):
        return np.flatnonzero(distance >= ranked[gaps[-1]]), float(ranked[0] / ranked[gaps[-1] + 1])
    if re.fullmatch(r"9+[789]", f"{abs(values[distance.argmax()]):.15g}"):
        code = values[distance.argmax()]
        coded = np.isin(values, np.sign(code) * (abs(code) // 10 * 10 + np.array([7, 8, 9])))
        inner = distance[~coded].max()
        if distance[coded].min() > _CODE_APART * inner > 0:
            return np.flatnonzero(coded), float(ranked[0] / inner)
    return np.arange(0), 1.0
