"""A panel's rows, units, periods and designs, with the checks of them. Both estimators start here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.data.binary import as_binary
from jaxroy.data.errors import InputError, listing, name_rows
from jaxroy.data.formulas.design import Design, build_design, numeric_response, require_terms, response
from jaxroy.data.formulas.formula import Equation
from jaxroy.data.panel import Coding, code_panel, label, unit_values
from jaxroy.data.survey import Survey
from jaxroy.data.table import RowCount
from jaxroy.models.findings import Finding
from jaxroy.models.parts.data_checks import check_extremes, check_survey_design
from jaxroy.models.parts.design_based.checks import balance_table
from jaxroy.models.parts.design_based.fit import DesignFit, fit_design
from jaxroy.models.parts.linear import whiten
from jaxroy.models.parts.selection import checks
from jaxroy.models.parts.selection.equation import response_names
from jaxroy.models.parts.selection.first_stage import choice_facts, no_selection
from jaxroy.models.spec import Draws, Model
from jaxroy.numerics.indicators import by_cluster

_MOST_PERIODS = 1000
_ARMS = ("untreated", "treated")


@dataclass(frozen=True, kw_only=True)
class Panel:
    designs: tuple[Design, ...]  # of arm 0, arm 1, selection (a row for each unit), and a likelihood's random effects
    y: np.ndarray
    treated: np.ndarray  # by unit
    units: Coding
    periods: Coding
    identified: str = ""  # under one-sided take-up, the one average that the instrument identifies: "att" or "atu"

    @property
    def treated_rows(self) -> np.ndarray:
        return self.treated[self.units.codes]

    @property
    def row_designs(self) -> tuple[Design, Design, Design]:
        """The first three, each with a row for each of the table's."""
        first, second, choice = self.designs[:3]
        return first, second, replace(choice, matrix=choice.matrix[self.units.codes])

    def mean_covariates(self) -> np.ndarray:
        """A selection term is no instrument if the outcome has it, so the two are compared by the units' means."""
        first, second, who = *self.designs[:2], self.units.codes
        columns = np.hstack([whiten(design.matrix)[0] for design in ((first,) if first is second else (first, second))])
        return by_cluster(columns, 1 / np.bincount(who)[who], who, len(self.treated))


def read_panel(
    formulas: Sequence[Equation], table: pd.DataFrame, counts: RowCount, unit: str, time: str, notes: list[str]
) -> Panel:
    (who, when), choice = code_panel(table, unit, time, notes), formulas[2]
    if len(when.labels) > _MOST_PERIODS:
        raise InputError(
            f"A panel of {len(when.labels):,} periods is too large: the most is {_MOST_PERIODS:,}. Check that {time} "
            "counts the periods since baseline."
        )
    first_rows, by_row = np.unique(who.codes, return_index=True)[1], as_binary(response(choice, table))
    if (changed := by_row != by_row[first_rows][who.codes]).any():
        where = f"unit {who.labels[who.codes[changed.argmax()]]} ({name_rows(table.index[changed])})"
        raise InputError(
            f"{choice.response_name} must be constant within a unit, but changes within {where}. For a treatment that "
            f'changes, use jr.roy(..., mundlak="{unit}"), or jr.twfe if there is no instrument.'
        )
    checks.check_arms(by_row[first_rows], choice.response_name, "unit", counts)
    for name in choice.term_columns:
        unit_values(pd.factorize(table[name])[0], f"The selection covariate {name}", who, table.index)
    y, first = numeric_response(formulas[0], table), build_design(formulas[0], table, notes)
    second = first if formulas[0] is formulas[1] else build_design(formulas[1], table, notes)
    require_terms(designs := (first, second, build_design(choice, table.iloc[first_rows], notes)))
    return Panel(designs=designs, y=y, treated=by_row[first_rows], units=who, periods=when)


def check_panel(
    panel: Panel, survey: Survey, index: pd.Index, confounding: bool, likelihood: bool
) -> tuple[Panel, list[Finding]]:
    """The panel with what its instrument identifies, and the findings."""
    (outcome, treatment), choice = response_names(panel.designs), panel.designs[2]
    by_unit, baseline = survey.by_unit(panel.units, index), index[np.unique(panel.units.codes, return_index=True)[1]]
    findings = [*check_survey_design(by_unit, "unit"), *check_extremes(panel.y, outcome, panel.designs[:2], index)]
    findings += [*check_extremes(1.0 * panel.treated, treatment, [choice], baseline), *_check_arms(panel)]
    identified, found = checks.identification_findings(
        choice, *whiten(choice.matrix), panel.mean_covariates(), panel.treated, confounding, by_unit, likelihood
    )
    return replace(panel, identified=identified), findings + found


def _check_arms(panel: Panel) -> Iterator[Finding]:
    for arm, (who, design) in enumerate(zip(_ARMS, panel.designs, strict=False)):
        own = panel.treated_rows == arm
        yield from checks.one_arm_findings(design.matrix[own], design.names, who)
        if empty := np.delete(panel.periods.labels, np.unique(panel.periods.codes[own])).tolist():
            result = f"No {who} unit is seen in {listing(empty)}"
            message = f"{result}, so that arm's outcome there is extrapolated, and may rest on the prior."
            yield Finding("Periods", "warning", result, "Drop those periods", message)
        else:
            yield Finding("Periods", "passed", f"{who.capitalize()} units are seen in every period")


def fit_pooled(panel: Panel, table: pd.DataFrame, survey: Survey, **settings: Any) -> DesignFit:
    """The cross-section's estimator on all the rows, with the settings of `fit_design`. A unit chooses once."""
    shares = 1 / np.bincount(panel.units.codes)[panel.units.codes]
    treated = 1.0 * panel.treated_rows
    return fit_design(panel.y, treated, panel.row_designs, table, survey, choice_shares=shares, **settings)


def periods_of(model: Model, column: pd.Series, index: pd.Index) -> np.ndarray:
    """The fitted period of each row of new data, from their time column."""
    (codes, periods), known = pd.factorize(column, use_na_sentinel=False), model.info.periods.labels
    when = pd.Index(known).get_indexer([label(period) for period in periods.tolist()])[codes]
    if (unknown := when < 0).any():
        raise InputError(
            f"{column.name} is {label(column[unknown].tolist()[0])} in {name_rows(index[unknown])} of the new data, "
            f"but the model was fitted only for {listing(known, 12)}."
        )
    return np.asarray(when)


def observed(model: Model) -> Draws:
    return dict(zip(response_names(model.info.designs), (model.info.y, 1 * model.info.treated_rows), strict=True))


def facts(model: Model, draws: Draws) -> dict[str, str]:
    panel, survey = model.info, model.survey.by_unit(model.info.units, model.table.index)
    found = choice_facts(whiten(panel.designs[2].matrix)[0], panel.mean_covariates(), panel.treated, survey, "units")
    return no_selection(draws) | found | {"Periods": f"{len(panel.periods.labels):,}"}


def balance(model: Model) -> pd.DataFrame:
    settings = {"confounding": bool(model.options["confounding"]), "flexible": model.options["flexible"]}
    return balance_table(model.info.row_designs, model.table, model.info.treated_rows, model.survey, **settings)
