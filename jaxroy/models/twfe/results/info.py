"""What the results ask of an estimator: the design that it fitted, and how its draws become cells."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.binary import as_binary
from jaxroy.data.columns import is_text
from jaxroy.data.errors import InputError, name_rows
from jaxroy.data.formulas.design import Design, encode
from jaxroy.data.panel import Coding, label
from jaxroy.data.table import select_columns
from jaxroy.models.spec import Draws, Effect, Model
from jaxroy.models.twfe.design.events import Events
from jaxroy.models.twfe.design.levels import Term
from jaxroy.models.twfe.design.panel import Panel
from jaxroy.models.twfe.results.cells import UNIDENTIFIED, Views, unqualified


class Places(NamedTuple):
    """Rows, placed in the fitted panel."""

    period: np.ndarray
    unit: np.ndarray
    x: np.ndarray  # the design's columns
    treated: np.ndarray
    levels: np.ndarray  # rows by `Info.terms`

    def take(self, rows: slice | np.ndarray) -> "Places":
        return Places(*(part[rows] for part in self))

    @classmethod
    def of(cls, panel: Panel, x: np.ndarray, terms: Iterable[Term]) -> "Places":
        levels = np.array([term.of_row for term in terms], dtype=int).reshape(-1, len(x)).T
        return cls(panel.periods.codes, panel.units.codes, x, panel.adoption.treated, levels)


class Estimator(NamedTuple):
    """An estimator, as the results see it. Its functions are a module's own, so that a fit can be pickled."""

    title: str  # "Imputation"
    method: str  # for the foot of a table: "imputation"
    assumes: str  # what follows "The outcome has fixed effects, and" in the report
    note: str  # on att: what it averages
    views: Callable[[Model, Draws, object], Views]  # (model, draws, a reference or None)
    # (model, draws, rng, each group's rows, a reference or None) -> each group's own cells, drawn together.
    # Without it, a group's att is its own mix of the cells.
    subgroups: Callable[[Model, Draws, np.random.Generator, list[np.ndarray], object], list[Views]] | None = None
    units: Callable[[Model, Draws, np.random.Generator], Iterable[Effect]] | None = None  # each unit's own effect
    qualify: Callable[[Model, Draws], Callable[[Effect], Effect]] = unqualified  # for what its errors' law rules out
    pooled: bool = False  # whether a prior draws the effects together
    parallel: bool = True  # whether it assumes parallel trends
    leads: str = "Under parallel trends the points before adoption are zero."


@dataclass(frozen=True, kw_only=True)
class Info:
    """An estimator adds its own fields. Its draws have "effect", by the identified ones among the events' labels."""

    estimator: Estimator
    panel: Panel
    events: Events
    design: Design
    y: np.ndarray
    null: np.ndarray  # effects by the directions along which they can move without changing the fit
    covariates: tuple[str, ...] = ()  # that have a coefficient
    terms: tuple[Term, ...] = ()  # of the absorbed effects
    eligible: np.ndarray | bool = True  # by row: whether its group is one that the treatment reaches
    positions: np.ndarray | slice = field(default_factory=lambda: slice(None))  # of the rows, in the table as given
    later: int = 0  # units that adopt, but have no treated row in use
    mean_dose: float | None = None  # how far a dose lies from its first value, over the treated rows

    @property
    def identified(self) -> np.ndarray:
        return np.linalg.norm(self.null, axis=1) < UNIDENTIFIED

    @property
    def places(self) -> Places:
        """Of the fitted rows."""
        return Places.of(self.panel, self.design.matrix, self.terms)


TwfeModel = Model[object, Info]


def of_rows(model: Model, rows: np.ndarray) -> Model:
    """The model, with cells that hold these rows alone."""
    info = model.info
    events = info.events.of_rows(info.panel.take(rows), info.y[rows], model.survey.weights[rows])
    return replace(model, info=replace(info, events=events))


def observed(model: TwfeModel) -> Draws:
    return {model.info.design.equation.response_name: model.info.y}


def place(model: TwfeModel, data: pd.DataFrame) -> Places:
    """New rows of the fitted units and periods. Adoption is as fitted, unless the treatment is free to change."""
    info = model.info
    unit_name, time_name, treatment = (model.options[role] for role in ("unit", "time", "treatment"))
    table = select_columns(data, [unit_name, time_name], keep_text=[unit_name] * is_text(model.table[unit_name]))
    period, unit = _positions(table[time_name], info.panel.periods), _positions(table[unit_name], info.panel.units)
    treated = period >= info.panel.adoption.first[unit]
    if treatment and (not info.events.labels or info.panel.adoption.switched_off.any()):
        treated = as_binary(select_columns(data, [treatment])[treatment].astype(object).fillna("missing"))
    x = encode(info.design, data) if info.covariates else np.zeros((len(table), len(info.design.names)))
    levels = [period if term.columns == (time_name,) else term.place(data, model.table) for term in info.terms]
    return Places(period, unit, x, treated, np.array(levels, dtype=int).reshape(-1, len(table)).T)


def _positions(column: pd.Series, coding: Coding) -> np.ndarray:
    positions = pd.Index(coding.labels).get_indexer(pd.Index([label(value) for value in column.tolist()]))
    if (unseen := positions < 0).any():
        raise InputError(
            f"The fit has no fixed effect for {column.name} {column[unseen].iloc[0]} "
            f"({name_rows(column.index[unseen])} of the new data). Predict only for the units and periods that it used."
        )
    return positions
