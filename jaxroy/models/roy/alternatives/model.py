"""From the rows of a choice among several to its model, and what is doubtful about it."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.data.columns import lookalikes
from jaxroy.data.errors import InputError, listing, shown
from jaxroy.data.formulas.design import response
from jaxroy.data.formulas.formula import Equation
from jaxroy.data.panel import code, label
from jaxroy.data.survey import Survey, SurveyOptions
from jaxroy.data.table import RowCount
from jaxroy.models.findings import Finding, announce, noted
from jaxroy.models.parts.data_checks import WIDTHS, check_extremes, check_survey_design
from jaxroy.models.parts.design_based.control_fit import ADDED
from jaxroy.models.parts.design_based.fit import IDENTIFIED
from jaxroy.models.parts.linear import whiten
from jaxroy.models.parts.selection import checks
from jaxroy.models.parts.selection.covariate_columns import instrument_names, sort_columns
from jaxroy.models.parts.selection.equation import beyond_support
from jaxroy.models.parts.selection.estimator_choice import DEFAULT, robust_survey
from jaxroy.models.roy.alternatives.fit import AlternativesFit, fit_alternatives
from jaxroy.models.roy.alternatives.results import RESULTS, Choice, ChoiceModel, chances_of
from jaxroy.models.roy.estimators import read_outcome
from jaxroy.models.roy.households import steadied
from jaxroy.models.roy.rows import read_designs
from jaxroy.models.spec import Draws, Equations, Model

_MOST_ALTERNATIVES, _FEWEST_ROWS, _UNSUPPORTED = 16, 5, 0.2


def refuse_unused(options: Mapping[str, Any], formulas: Sequence[Equation]) -> None:
    unused = {name: options[name] for name in ("complete", "progress", "common", "prior")}
    unused |= {"a likelihood": options["errors"] == "joint", "a formula for each arm": formulas[0] is not formulas[1]}
    unused["degree"] = options["degree"] not in (None, DEFAULT.degree)
    if given := [name for name, value in unused.items() if value]:
        raise InputError(f"A choice among several, which base asks for, cannot take {listing(given)}.")


def build(
    source: pd.DataFrame,
    table: pd.DataFrame,
    counts: RowCount,
    formulas: Sequence[Equation],
    sampling: SurveyOptions,
    options: dict[str, Any],
    notes: list[str],
) -> ChoiceModel:
    confounding, survey = options["confounding"], robust_survey(sampling.read(table, notes))
    labels, chosen = _read_choice(response(formulas[2], table), options["base"])
    y = read_outcome(formulas[0], table, DEFAULT, options["family"], "", notes)[0]
    table, designs = read_designs(table, formulas, options["mundlak"], confounding, notes)
    instruments = instrument_names(designs, table) if confounding else []
    if confounding and not instruments:
        raise InputError(
            "The selection formula has no instrument: each of its columns is also in the outcome formula. Add one for "
            "each alternative but the base, or pass confounding=False if the covariates account for all selection."
        )
    columns = sort_columns(designs, instruments)
    steady = steadied(y, table, options, survey.weights)
    fit = fit_alternatives(steady, chosen, designs, columns, survey, confounding, options["flexible"])
    x, _, z = (whiten(design.matrix)[0] for design in designs)
    strengths = dict(_strengths(z, x, chosen, labels, survey)) if confounding else {}
    findings = [
        *noted(notes),
        *check_survey_design(survey),
        *check_extremes(y, formulas[0].response_name, designs, table.index),
    ]
    for name, rows in zip(labels, chosen.T > 0, strict=True):
        findings += checks.one_arm_findings(designs[0].matrix[rows], designs[0].names, f"rows that chose {name}")
    findings += [*strengths.values(), *_check(fit, labels, int(columns.excluded.sum()) if confounding else None)]

    added = sum(
        wide.width - wide.own
        for wide in [fit.recipe.outcome, *[fit.recipe.outcome, fit.recipe.choice] * len(labels[1:])]
    )
    dims: dict[str, tuple[str, ...]] = {"beta": ("alternative", "term"), "gamma": ("rival", "selection_term")}
    dims |= {"omega": ("alternative", "choice")} if confounding else {IDENTIFIED: ("alternative", "choice")}
    coords = {"alternative": labels, "choice": labels, "rival": labels[1:], "term": designs[0].names}
    coords |= {"selection_term": designs[2].names}
    if added:
        dims[ADDED], coords["added_term"] = ("added_term",), tuple(str(k + 1) for k in range(added))
    name = "a multinomial logit with Dubin-McFadden terms" if confounding else "doubly robust weighting of each pair"
    model = Model(
        kind="roy",
        options=options | {"base": labels[0]},
        table=table,
        rows=counts,
        data=fit,
        info=Choice(designs, y, labels, {key: found.figures["F"] for key, found in strengths.items() if found.figures}),
        prior={},
        dims=dims,
        coords=coords,
        equations=Equations(name, _draw),
        results=RESULTS,
        findings=tuple(findings),
        detail=frozenset({ADDED, IDENTIFIED} & set(dims)),
        source=source,
        survey=survey,
    )
    announce(model.findings, stacklevel=4)
    return model


def _draw(model: Model, count: int, rng: np.random.Generator) -> Draws:
    return model.data.draw(count, rng)


def _read_choice(column: pd.Series, base: object) -> tuple[tuple[str, ...], np.ndarray]:
    """The alternatives with the base first, and each row's indicator of them."""
    coding, name = code(column), column.name
    if not 2 <= len(coding.labels) <= _MOST_ALTERNATIVES:
        raise InputError(
            f"{name} has {len(coding.labels):,} values. A choice is among 2 to {_MOST_ALTERNATIVES} alternatives."
        )
    if coding.values.dtype.kind == "O" and (alike := lookalikes(coding.values)):
        raise InputError(f"{name} has alternatives that differ only in case or spacing: {alike}. Spell them alike.")
    if (first := label(base)) not in coding.labels:
        raise InputError(f"base is {shown(first)}, and the alternatives in {name} are {listing(coding.labels, 16)}.")
    order = sorted(range(len(coding.labels)), key=lambda place: coding.labels[place] != first)
    labels, chosen = tuple(coding.labels[place] for place in order), 1.0 * (coding.codes[:, None] == order)
    if rare := [text for text, size in zip(labels, chosen.sum(axis=0), strict=True) if size < _FEWEST_ROWS]:
        raise InputError(
            f"Fewer than {_FEWEST_ROWS} rows chose {listing(rare)} in {name}. Correct or drop them, or merge them with "
            "a like alternative."
        )
    return labels, chosen


def _strengths(
    z: np.ndarray, x: np.ndarray, chosen: np.ndarray, labels: Sequence[str], survey: Survey
) -> Iterator[tuple[str, Finding]]:
    for k, name in enumerate(labels[1:], 1):
        rows = chosen[:, 0] + chosen[:, k] > 0
        found = checks.instrument_finding(z[rows], x[rows], chosen[rows, k], survey.take(rows), likelihood=False)
        about = f"For {name} against {labels[0]}, "
        texts = {
            key: about + text[0].lower() + text[1:] for key in ("result", "warning") if (text := getattr(found, key))
        }
        yield name, dataclasses.replace(found, result=texts["result"], warning=texts.get("warning", ""))


def _check(fit: AlternativesFit, labels: Sequence[str], instruments: int | None) -> Iterator[Finding]:
    yield Finding(WIDTHS, "handled", "They assume no variance or shape of the outcomes' errors")
    if instruments is not None and instruments < len(labels) - 1:
        result = f"There are fewer instruments than the {len(labels) - 1} alternatives to the base"
        message = f"{result}, so the effects lean on the logit's curvature and on the prior."
        yield Finding(checks.INSTRUMENTS, "warning", result, "Add one that moves each alternative", message)
    chances, chosen, weights, apart = chances_of(fit), fit.data.chosen > 0, fit.survey.weights, []
    for k, name in enumerate(labels[1:], 1):
        rows = chosen[:, 0] | chosen[:, k]
        score, ones = chances[rows, k] / (chances[rows, k] + chances[rows, 0]), chosen[rows, k]
        apart += [name] * bool(
            np.average(beyond_support(score, ones, weights[rows]), weights=weights[rows] * ones) > _UNSUPPORTED
        )
    if not apart:
        yield Finding(checks.OVERLAP, "passed", "The base is seen at the chances of most who chose each alternative")
        return
    result = f"Those who chose {listing(apart)} overlap little with those who chose {labels[0]}"
    message = f"{result}, so their outcomes under it are extrapolated."
    yield Finding(checks.OVERLAP, "warning", result, "Restrict the sample to where both are seen", message)
