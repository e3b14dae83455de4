"""The Roy model's effects, under any estimator: differences in the mean outcomes, averaged over the rows."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError, nearest
from jaxroy.data.options import check_flag
from jaxroy.data.panel import label
from jaxroy.models.groups import Grouping, subgroups
from jaxroy.models.parts.selection.equation import common_support
from jaxroy.models.parts.selection.policy import Policy, check_scores, instrument_move, local_effect, policy_effects
from jaxroy.models.roy.sample import Outcomes, Places, outcomes_of, unit_labels
from jaxroy.models.spec import Draws, Effect, Model, row_blocks

LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)
Levels = Sequence[float] | float


def effects(
    model: Model,
    draws: Draws,
    rng: np.random.Generator,
    *,
    by: Grouping | None = None,
    units: Any = None,
    instrument: str | None = None,
    change: Sequence[Any] | None = None,
    mte: Levels = LEVELS,
    qte: Levels | None = None,
    lqte: Levels | None = None,
    progress: bool | None = None,
    gains: bool = False,
    expected: bool = False,
    policy: Policy | None = None,
) -> Iterator[Effect]:
    """ate, att, atu, late, mte[p] and quantile effects, and on request more.

    Args:
        by: A column, or a series on the table's index: adds the averages within each of its values.
        units: Ids, or "all": adds each unit's expected effect given its covariates, as ate[id].
        instrument: The excluded column whose change defines the LATE. The default is the first one.
        change: Its two values. The default is its two levels, or its quartiles.
        mte: The propensity scores at which to report the marginal treatment effect.
        qte: The levels of the quantile effects over everyone, which need a likelihood.
        lqte: The levels of the compliers' quantile effects, which the plain call gives.
        progress: Adds each incomplete unit's progress ratio, under its id. It needs a likelihood.
        gains: Adds the share of units that gain from treatment, which the data do not identify.
        expected: Adds the mean of each potential outcome in each arm: y1[d=1], y0[d=1], y1[d=0] and y0[d=0];
            their differences between the arms, base_heterogeneity; and att less atu, transitional_heterogeneity.
        policy: New values of instruments, by column, or a table of them: adds the policy-relevant effect, prte.
            A value is one for all rows, one for each, an expression such as "I(z + 1)", or a function of the column.
    """
    outcomes, cells, scores = outcomes_of(model, draws), check_flag("expected", expected), check_scores("mte", mte)
    whole_law = not model.equations and model.options["family"] == "linear" and model.info.form == "separate"
    levels = check_scores("qte", LEVELS if qte is None and whole_law else qte)
    local_levels = _local_levels(model, lqte, levels)
    groups = () if by is None else subgroups(model, by)
    by_design = instrument is None and change is None and model.equations and "late" in model.data.estimands
    move = None if by_design else instrument_move(model, instrument, change)
    if check_flag("progress", progress or False) and model.equations:
        raise InputError(f"progress=True draws each unit's progress. {model.equations.no_likelihood}")

    means = outcomes.averages(None, rng)
    yield from _averages(outcomes, means, None, "", cells)
    found = []
    if "late" in means and change is None and (instrument is None or model.data.offered):
        found.append(_compliers_effect(model, means["late"]))
    elif move:
        found.append(local_effect(move, *outcomes.flows(move)[:2]))
    found += policy_effects(model, policy, outcomes.flows, outcomes.scores)
    found += _marginal(model, outcomes, scores)
    found += complier_quantile_effects(model, local_levels, len(draws["gamma"]), rng)
    found += outcomes.distributions(levels, check_flag("gains", gains), rng)
    yield from map(outcomes.qualified, found)
    for name, rows in groups:
        yield from _averages(outcomes, means := outcomes.averages(rows, rng), rows, name, cells)
        yield from [difference(f"late[{name}]", means["late"])] if "late" in means else ()
    yield from () if units is None else _unit_effects(model, outcomes, units, len(draws["gamma"]))
    if progress and not model.info.complete.all():
        from jaxroy.models.roy.linear.progress import progress_effects

        yield from progress_effects(model, draws, rng)


def headline_name(model: Model) -> str:
    """What the design identifies; or the ATE, which a likelihood gives."""
    return next(iter(model.data.estimands if model.equations else ()), "ate")


def headline(model: Model, draws: Draws) -> Effect:
    outcomes, name = outcomes_of(model, draws), headline_name(model)
    means = model.data.identified(draws)[name] if name != "ate" else outcomes.overall(None)
    if model.equations and name == "ate":
        means = outcomes.averages(None, None)[name]
    return outcomes.qualified(_compliers_effect(model, means) if name == "late" else difference(name, means))


def difference(name: str, means: np.ndarray, note: str = "") -> Effect:
    """From draws of E[y_0] and E[y_1]."""
    return Effect(
        name, means[1] - means[0], note, needs="mean" if name[:3] == "ate" else "tail mean", baseline=means[0]
    )


def _averages(outcomes: Outcomes, means: Draws, rows: Places, group: str, cells: bool) -> Iterator[Effect]:
    brackets, expected = f"[{group}]" * bool(group), []
    yield outcomes.qualified(difference(f"ate{brackets}", means["ate"]), rows)
    for name, d in (("att", 1), ("atu", 0)):
        note = "the group has no unit in this arm" * bool(np.isnan(means[name]).all())
        yield outcomes.qualified(difference(name + brackets, means[name], note), rows)
        for j in (1, 0):
            cell = f"y{j}[d={d}" + f",{group}" * bool(group) + "]"
            expected.append(Effect(cell, means[name][j], note, in_outcome_units=False, needs="tail mean"))
    gaps, within = means["att"] - means["atu"], f",{group}" * bool(group)
    expected += [Effect(f"base_heterogeneity[y{j}{within}]", gaps[j], needs="tail mean") for j in (1, 0)]
    expected.append(Effect(f"transitional_heterogeneity{brackets}", gaps[1] - gaps[0], needs="tail mean"))
    yield from map(outcomes.qualified, expected * cells)


def _compliers_effect(model: Model, means: np.ndarray) -> Effect:
    names = " and ".join(model.data.instruments)
    note = f"among those whose treatment changes with {names}"
    return difference("late", means, note if model.data.offered else f"{note}, weighted as 2SLS weighs them")


def has_complier_quantiles(model: Model) -> bool:
    return bool(model.equations and model.data.instruments and model.info.complete.all())


def _local_levels(model: Model, lqte: Levels | None, qte: np.ndarray) -> np.ndarray:
    """By default, those of `qte` or the usual ones, where there are compliers and their quantiles mean something."""
    if lqte is None:
        spread_out = has_complier_quantiles(model) and not np.isin(model.info.y, model.data.bounds).all()
        return (qte if len(qte) else np.array(LEVELS)) if spread_out else np.zeros(0)
    if len(levels := check_scores("lqte", lqte)) and not has_complier_quantiles(model):
        raise InputError(
            "lqte needs the plain call, with an instrument and no incomplete treatment. A likelihood gives qte."
        )
    return levels


def complier_quantile_effects(
    model: Model, levels: np.ndarray, count: int, rng: np.random.Generator
) -> Iterator[Effect]:
    for block in row_blocks(len(levels), len(model.table) // 8 + 1):
        quantiles = model.data.complier_quantiles(levels[block], count, rng)
        for level, pair in zip(levels[block], np.moveaxis(quantiles, -1, 0), strict=True):
            yield Effect(f"lqte[{level:g}]", pair[1] - pair[0])


def _marginal(model: Model, outcomes: Outcomes, scores: np.ndarray) -> Iterator[Effect]:
    if not len(scores):
        return
    low, high = common_support(outcomes.scores(), model.info.treated)
    beyond, columns = (
        f"extrapolated: both arms are seen only at scores {low:.2f} to {high:.2f}",
        {"support_lower": low, "support_upper": high},
    )
    if low > high:
        beyond = "extrapolated: at no score are there enough of both arms"
    for score, values in zip(scores, outcomes.marginal(scores).T, strict=True):
        yield Effect(f"mte[{score:g}]", values, beyond * (not low <= score <= high), columns=columns, needs="mean")


def _unit_effects(model: Model, outcomes: Outcomes, wanted: Any, count: int) -> Iterator[Effect]:
    places = {name: place for place, name in enumerate(unit_labels(model, slice(None)))}
    if len(places) < len(model.table):
        raise InputError("The table's index repeats, so units have no names. Build the model with id=<column>.")
    everyone = isinstance(wanted, str) and wanted == "all"
    names = list(places if everyone else map(label, wanted if pd.api.types.is_list_like(wanted) else [wanted]))
    if missing := [name for name in names if name not in places]:
        raise InputError(f"The fit has no unit {missing[0]!r}. {nearest(missing[0], list(places)[:10_000])}")
    for block in row_blocks(len(names), count):
        rows = [places[name] for name in names[block]]
        y0, y1 = outcomes.by_row([matrix[rows] for matrix in model.info.matrices], ("y0", "y1")).values()
        for name, gain in zip(names[block], (y1 - y0).T, strict=True):  # the id must not decide how it is qualified
            yield dataclasses.replace(outcomes.qualified(Effect("unit", gain, needs="mean")), name=f"ate[{name}]")
