"""What a constructor reads from its table, and what each estimator must make of its draws."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxroy.data.formulas.design import Design
from jaxroy.data.panel import label
from jaxroy.data.survey import Survey
from jaxroy.data.table import RowCount
from jaxroy.models.findings import Finding
from jaxroy.models.parts.design_based.control_functions import Form
from jaxroy.models.parts.linear import Basis, whiten
from jaxroy.models.parts.selection.equation import response_names
from jaxroy.models.parts.selection.policy import Move
from jaxroy.models.spec import Draws, Effect, Model
from jaxroy.runtime.row_blocks import joined

Places = np.ndarray | None  # some of the fitted rows, or all of them


class Outcomes(Protocol):
    """The mean outcomes under one estimator, by draw. Every effect, prediction and figure is made of these."""

    def overall(self, rows: Places) -> np.ndarray:
        """E[y_0] and E[y_1] given those rows' covariates: 2 by draws."""

    def chosen(self, rows: np.ndarray) -> np.ndarray:
        """The same given their choice too, which is one for all."""

    def averages(self, rows: Places, rng: np.random.Generator | None) -> dict[str, np.ndarray]:
        """The best estimates of such a pair for ate, att and atu; and for late, if that needs no model."""

    def marginal(self, scores: np.ndarray) -> np.ndarray:
        """The mean gain of those who are indifferent at each propensity score: draws by scores."""

    def flows(self, move: Move) -> Sequence[np.ndarray]:
        """E[gain; moved] and P(moved); then both, negative if the row leaves treatment."""

    def scores(self, z: np.ndarray | None = None) -> np.ndarray:
        """Each row's chance of treatment at the mean draw, with its selection design as fitted or as `z`."""

    def by_row(self, matrices: Sequence[np.ndarray], names: Sequence[str]) -> Draws:
        """Of y0, y1, y1|d (if treated) and propensity, draws by rows, from the three designs' columns."""

    def distributions(self, levels: np.ndarray, gains: bool, rng: np.random.Generator) -> Iterator[Effect]:
        """qte at those levels, and share_gaining."""

    def qualified(self, effect: Effect, rows: Places = None) -> Effect:
        """With what its reader should know."""


@dataclass(frozen=True)
class Info:
    designs: tuple[Design, Design, Design]  # of arm 0, arm 1 and selection, without a common equation's treatment
    form: Form
    y: np.ndarray  # NaN where it is not seen, as a row of the outcome's design may be
    treated: np.ndarray
    complete: np.ndarray  # false only for the treated whose treatment is unfinished
    identified: str = ""  # under one-sided take-up, the one average that the instrument identifies: "att" or "atu"
    progress: np.ndarray | None = None  # each row's share of the treatment, if it is known
    # The rest is the estimator's.
    outcomes: Callable[[Model, Draws], Outcomes] = None  # type: ignore[assignment]
    bases: tuple[Basis, ...] = ()  # of each equation, and then of selection
    centre: float = 0.0
    scale: float = 1.0

    @property
    def matrices(self) -> list[np.ndarray]:
        return [design.matrix for design in self.designs]

    def covariates(self) -> np.ndarray:
        """The outcome's columns, well scaled. Where some rows lack one, those that every row has."""
        first, second, _ = self.matrices
        known = (x[:, ~np.isnan(x).any(axis=0)] for x in ([first] if first is second else [first, second]))
        return joined(first[:, :0], *(whiten(x)[0] for x in known if x.size))


class Sample(NamedTuple):
    kind: str
    options: dict[str, Any]  # the constructor's, as it has settled them
    source: pd.DataFrame
    table: pd.DataFrame
    counts: RowCount
    survey: Survey
    info: Info
    findings: list[Finding]

    def model(self, **parts: Any) -> Model:
        """`parts` are the estimator's, and may replace these."""
        shared: dict[str, Any] = {
            "options": self.options,
            "table": self.table,
            "rows": self.counts,
            "findings": tuple(self.findings),
            "source": self.source,
            "survey": self.survey,
        }
        return Model(self.kind, **shared | parts)


def outcomes_of(model: Model, draws: Draws) -> Outcomes:
    return model.info.outcomes(model, draws)


def observed(model: Model) -> Draws:
    return dict(zip(response_names(model.info.designs), (model.info.y, model.info.treated.astype(int)), strict=True))


def observations(model: Model) -> pd.Index:
    """The rows' names: the `id` column, or the table's index."""
    column = model.options.get("id")
    return model.table.index if column is None else pd.Index(model.table[column], name=column)


def unit_labels(model: Model, places: np.ndarray | slice) -> list[str]:
    return [label(value) for value in observations(model)[places].tolist()]


def expected_progress(info: Info, prior: dict[str, Any]) -> np.ndarray:
    """The mean share of y_1 in each row's outcome: 0 or 1, unless its treatment is incomplete."""
    if info.progress is not None:
        return info.progress
    law = prior.get("progress", {"a": 1.0, "b": 1.0})
    return info.treated * np.where(info.complete, 1.0, law["a"] / (law["a"] + law["b"]))
