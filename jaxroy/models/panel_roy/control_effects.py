"""The plain call's effects: over all the rows from the pooled fit, and in each period from that period's rows alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.data.formulas.design import Design, independent_columns
from jaxroy.data.options import check_flag
from jaxroy.models.groups import Grouping, subgroups
from jaxroy.models.panel_roy.sample import Panel
from jaxroy.models.parts.design_based.checks import with_support
from jaxroy.models.parts.design_based.fit import DesignFit, fit_design
from jaxroy.models.parts.selection.checks import NO_WHOLE_LAW, extrapolated
from jaxroy.models.parts.selection.policy import check_scores
from jaxroy.models.spec import Draws, Effect, Model

Levels = Sequence[float] | float

_LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)
_AVERAGES = ("ate", "att", "atu", "late")
_FEWEST = 5  # units of each arm, in a period that is to have effects of its own


def effects(
    model: Model[DesignFit, Panel],
    draws: Draws,
    rng: np.random.Generator,
    *,
    by: Grouping | None = None,
    lqte: Levels | None = None,
    qte: Levels | None = None,
    original_scale: bool = False,
) -> Iterator[Effect]:
    """ate, att, atu and any late, overall and by period; quantile effects; and on request more.

    Args:
        by: A column, or a series on the table's index: adds the averages within each of its values.
        lqte: The levels of the compliers' quantile effects over all the rows, which the plain call gives.
        qte: The levels of each period's quantile effects over everyone, which need the likelihood.
        original_scale: For an outcome that is a log, adds the effects on its original scale, as ate_original and so on.
            It needs the likelihood.
    """
    fit, count, labels = model.data, len(draws["gamma"]), model.info.periods.labels
    local, groups = _local_levels(fit, lqte), [] if by is None else list(subgroups(model, by))
    lacking = [f"qte[{label},{level:g}]" for label in labels for level in check_scores("qte", qte)]
    lacking += ["ate_original"] * check_flag("original_scale", original_scale)

    yield from _averages(model, fit, fit.means(draws), "")
    by_period = period_effects(model, count, rng)
    yield from (effect for name in _AVERAGES for effect in by_period.get(name, ()))
    if len(local):
        for level, (q0, q1) in zip(local, np.moveaxis(fit.complier_quantiles(local, count, rng), -1, 0), strict=True):
            yield Effect(f"lqte[{level:g}]", q1 - q0)
    yield from (Effect(name, np.full(count, np.nan), NO_WHOLE_LAW) for name in lacking)
    for group, rows in groups:
        yield from _averages(model, fit, fit.means(draws, rows, rng), f"[{group}]", rows)


def headline_name(fit: DesignFit) -> str:
    """What the design identifies; without an instrument, the ATE."""
    return next(iter(fit.estimands), "ate")


def headline(model: Model[DesignFit, Panel], draws: Draws) -> Effect:
    fit, name = model.data, headline_name(model.data)
    means = fit.identified(draws) if fit.estimands else fit.means(draws)
    return next(_averages(model, fit, {name: means[name]}, ""))


def period_effects(model: Model[DesignFit, Panel], count: int, rng: np.random.Generator) -> dict[str, list[Effect]]:
    """By estimand. Selection and the covariates may work differently in each period, so none borrows from another."""
    found = {name: list[Effect]() for name in _AVERAGES if name != "late" or name in model.data.estimands}
    for period, label in enumerate(model.info.periods.labels):
        try:
            fit = _cross_section(model, np.flatnonzero(model.info.periods.codes == period))
            own = list(_averages(model, fit, fit.means(fit.draw(count, rng)), f"[{label}]"))
        except InputError as refusal:
            own = [Effect(f"{name}[{label}]", np.full(count, np.nan), f"not reported. {refusal}") for name in found]
        for series, effect in zip(found.values(), own, strict=True):
            series.append(effect)
    return found


def _cross_section(model: Model[DesignFit, Panel], rows: np.ndarray) -> DesignFit:
    panel, options, table = model.info, model.options, model.table.iloc[rows]
    y, treated, survey = panel.y[rows], panel.treated[panel.units.codes[rows]], model.survey.take(rows)
    if np.bincount(treated, minlength=2).min() < _FEWEST:
        raise InputError(f"This period has fewer than {_FEWEST} units of an arm")
    if not np.ptp(y):
        raise InputError("The outcome does not vary in this period")
    if any(table[name].nunique() < 2 for name in model.data.instruments):
        raise InputError("An instrument does not vary in this period")
    if not options["cluster"]:
        survey = replace(survey, clusters=None, cluster_column=None)
    elif len(survey.shares) < 2:
        raise InputError("This period has only one cluster")
    first = _on_rows(panel.designs[0], rows)
    second = first if panel.designs[1] is panel.designs[0] else _on_rows(panel.designs[1], rows)
    designs = first, second, _on_rows(panel.designs[2], panel.units.codes[rows])
    settings = {
        "confounding": bool(options["confounding"]),
        "flexible": options["flexible"],
        "degree": options["degree"],
    }
    return fit_design(y, 1.0 * treated, designs, table, survey, **settings)


def _on_rows(design: Design, rows: np.ndarray) -> Design:
    """Without the columns that these rows cannot tell apart, such as a trend's."""
    kept = independent_columns(matrix := design.matrix[rows])
    names, own = tuple(design.names[k] for k in kept), kept[kept < len(design.kept)]
    return replace(design, matrix=matrix[:, kept], names=names, kept=design.kept[own])


def _averages(
    model: Model[DesignFit, Panel], fit: DesignFit, means: Draws, suffix: str, rows: np.ndarray | None = None
) -> Iterator[Effect]:
    """From draws of E[y_0] and E[y_1], by estimand. `fit` is the model's pooled one, or one period's."""
    choosers = np.unique(model.info.units.codes, return_index=True)[1] if fit is model.data else slice(None)
    for name in (name for name in _AVERAGES if name in means):
        y0, y1 = means[name]
        effect = Effect(name + suffix, y1 - y0, baseline=y0)
        if np.isnan(y0).all():
            yield replace(effect, note="no unit of this arm is seen here")
        elif name == "late":
            weighing = "" if fit.offered else ", weighted as 2SLS weighs them"
            yield replace(
                effect, note=f"among those whose treatment changes with {' and '.join(fit.instruments)}{weighing}"
            )
        else:
            yield (
                extrapolated(effect, model.info.identified)
                if model.info.identified
                else with_support(fit, effect, rows, choosers)
            )


def _local_levels(fit: DesignFit, lqte: Levels | None) -> np.ndarray:
    """By default the usual ones, where there are compliers and their quantiles mean something."""
    if lqte is None:
        return np.array(_LEVELS if fit.instruments and not np.isin(fit.y, fit.bounds).all() else ())
    if len(levels := check_scores("lqte", lqte)) and not fit.instruments:
        raise InputError("lqte is the effect on the compliers, so it needs an instrument, and confounding.")
    return levels
