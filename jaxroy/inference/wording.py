"""Estimates as text, for the terminal, the report and tables for papers."""

import textwrap
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxroy.data.files.writing import printable
from jaxroy.data.survey import Survey
from jaxroy.inference.names import by_stem, spoken
from jaxroy.models.charts import Description
from jaxroy.models.parts.figures import percent, spread
from jaxroy.models.spec import Draws, Model
from jaxroy.models.wording import decimals, number
from jaxroy.runtime.precision import float64_if_jax

_STATISTICS = ("mean", "sd", "lower", "median", "upper")
_MANY_ROWS, _FIRST_ROWS = 25, 5


class Headline(NamedTuple):
    """The one effect to quote, in the parts of a sentence."""

    name: str
    subject: str
    estimate: str  # empty if the data do not identify it
    statistic: str  # "mean", or "median" where there is none
    interval: str
    level: str
    positive: str  # the probability that it is
    note: str

    def __str__(self) -> str:
        if not self.estimate:
            return f"{self.subject} is not identified by these data."
        doubt = f" {capitalised(self.note)}." if self.note else ""
        return f"{self.subject} is {self.estimate} ({self.name}; {self.level} interval {self.interval}).{doubt}"


class SurveyOutline(NamedTuple):
    """What a reader is told of a fit's weights, clusters and strata. It prints as a clause, empty for a plain fit."""

    weights: str | None
    effective_rows: float
    cluster: str | None
    clusters: int | None
    robust: bool
    strata: str | None = None
    second_clusters: int | None = None  # of two-way clustering

    @classmethod
    def of(cls, survey: Survey) -> Self:
        effective = len(survey.weights) / float((survey.weights**2).mean()) if len(survey.weights) else 0.0
        clusters = None if survey.clusters is None else len(survey.shares)
        second = None if survey.second_clusters is None else int(survey.second_clusters.max()) + 1
        cluster = " and ".join(filter(None, [survey.cluster_column, survey.second_column])) or None
        return cls(survey.weight_column, effective, cluster, clusters, survey.robust, survey.strata_column, second)

    @property
    def counted_clusters(self) -> str:
        return " and ".join(f"{count:,}" for count in (self.clusters, self.second_clusters) if count)

    def __str__(self) -> str:
        parts = [f"weighted by {self.weights}"] if self.weights else []
        if self.robust:
            clusters = f" to {self.counted_clusters} clusters of {self.cluster}" if self.cluster else " (sandwich)"
            parts.append(f"intervals robust{clusters}" + (f", within strata of {self.strata}" if self.strata else ""))
        return "; ".join(parts)


def describe(model: Model) -> Description:
    own = model.results.describe
    return own(model) if own else Description(f"{model.kind} model", "The headline effect", "", {})


@float64_if_jax()
def headline(model: Model, draws: Draws, level: float = 0.95) -> Headline:
    effect = model.results.headline(model, draws)
    values = np.asarray(effect.draws, dtype=float)
    lower, median, upper = spread(values, level)
    statistic, centre = ("mean", values.mean()) if effect.has_mean else ("median", median)
    estimate, low, high = (number(value, decimals(upper - lower, centre)) for value in (centre, lower, upper))
    share = np.mean(values > 0)
    positive = "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"
    subject = describe(model).headline
    return Headline(
        spoken(effect.name), subject, estimate, statistic, f"{low} to {high}", percent(level), positive, effect.note
    )


def cells(row: Any, places: int | None = None) -> dict[str, str]:
    """A row of `summary` or `effects` as text, with its estimates to a common precision."""
    places = decimals(row["upper"] - row["lower"], row["median"]) if places is None else places
    shown = {name: number(row[name], places) for name in _STATISTICS}
    ess = np.minimum(row["ess_bulk"], row["ess_tail"])
    return shown | {"p_positive": number(row["p_positive"], 2), "ess": number(ess, 0), "r_hat": number(row["r_hat"], 3)}


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def paragraph(text: str, first: str = "", rest: str = "  ") -> str:
    return textwrap.fill(printable(text), 100, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False)


def terminal_table(table: pd.DataFrame, chains: bool = True) -> str:
    """A table of effects or parameters as aligned text, with its notes. A name with many rows shows its first few."""
    cut = {
        stem: names[_FIRST_ROWS:] for stem, names in by_stem(table.index).items() if stem and len(names) > _MANY_ROWS
    }
    shown = table[~table.index.isin([name for names in cut.values() for name in names])]
    notes = {note: mark for mark, note in enumerate(dict.fromkeys(filter(None, shown["note"])), 1)}
    rows = [cells(row) | {"note": f"({notes[row['note']]})" if row["note"] else ""} for _, row in shown.iterrows()]
    columns = [*_STATISTICS, *("ess", "r_hat") * chains, "note"]
    text = pd.DataFrame(rows, index=[printable(name) for name in shown.index], columns=columns)
    with pd.option_context("display.unicode.east_asian_width", True):
        lines = text.rename(columns={"note": ""}).to_string().splitlines()
    lines += [f"and {len(names):,} more rows of {stem}[...]" for stem, names in cut.items()]
    return "\n".join([*map(str.rstrip, lines), *(paragraph(note, f"({mark}) ") for note, mark in notes.items())])
