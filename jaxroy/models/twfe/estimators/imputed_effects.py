"""Imputation's cells as the results want them, and its effects for groups of rows and for single units."""

from collections.abc import Iterator

import numpy as np

from jaxroy.models.spec import Draws, Effect
from jaxroy.models.twfe.design.events import PRE
from jaxroy.models.twfe.estimators import predict, variance
from jaxroy.models.twfe.estimators.imputation import Imputed, impute
from jaxroy.models.twfe.estimators.parameters import RegressionModel, gather
from jaxroy.models.twfe.results.cells import Cells, Views, in_totals, lay_out_cells
from jaxroy.models.twfe.results.info import Estimator, of_rows


def estimator(poisson: bool, repeated: bool) -> Estimator:
    return Estimator(
        title="Imputation",
        method="imputation",
        assumes="no model of the effects: it is fitted to the untreated rows, and predicts the others",
        note="the log of the treated rows' total over its prediction" * poisson,
        views=views,
        subgroups=subgroup_views,
        units=None if poisson or repeated else unit_effects,
    )


def views(model: RegressionModel, draws: Draws, reference: object) -> Views:
    effects, imputed = gather(model, draws), _imputed(model)
    return _views(model, draws, effects, imputed, _anchored(effects, imputed, model.info.events.lead), reference)


def subgroup_views(
    model: RegressionModel, draws: Draws, rng: np.random.Generator, groups: list[np.ndarray], reference: object
) -> list[Views]:
    """Each cell is parted among the groups, and the residuals are from a group's own part."""
    info, weights, size = model.info, model.survey.weights, len(model.info.events.labels)
    cells, lead = np.full(len(weights), size * len(groups)), np.tile(info.events.lead, len(groups))
    for place, rows in enumerate(rows[info.slots[rows] < size] for rows in groups):
        cells[rows] = place * size + info.slots[rows]
    linear, imputed = impute(info.regression, info.solution, weights, cells, lead, np.arange(0))
    shares = np.bincount(cells, weights * info.panel.in_force, len(lead) + 1)[:-1]
    shares = (imputed.observed * (shares > 0) if info.regression.poisson else shares).reshape(len(groups), size)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    count = len(draws["effect"])
    effects = variance.draw_together(linear, shares, info.grouping, model.survey, info.dispersion, count, rng)
    (values, null), found = _anchored(effects, imputed, lead), []
    shown = (info.slots < size) | (
        info.eligible & (info.panel.periods.codes < info.panel.adoption.first[info.panel.units.codes])
    )
    for rows, own in zip(groups, np.arange(len(lead)).reshape(shares.shape), strict=True):
        part = imputed._replace(null=imputed.null[own], observed=imputed.observed[own], expected=imputed.expected[own])
        anchored = values[:, own], null[own]
        found.append(_views(of_rows(model, rows[shown[rows]]), draws, effects[:, own], part, anchored, reference))
    return found


def _anchored(effects: np.ndarray, imputed: Imputed, lead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The effects as they are once the regression has the leads in it, and their null directions."""
    anchoring = np.eye(len(lead))
    anchoring[np.ix_(~lead, lead)] = imputed.anchoring
    return effects @ anchoring.T, anchoring @ imputed.null


def _views(
    model: RegressionModel,
    draws: Draws,
    effects: np.ndarray,
    imputed: Imputed,
    anchored: tuple[np.ndarray, np.ndarray],
    reference: object,
) -> Views:
    """The lags are measured from all the periods before adoption, so by default the leads are too (Roth, 2024)."""

    def cells(values: np.ndarray, null: np.ndarray, reference: object) -> Cells:
        table = lay_out_cells(model, draws, values, null, reference)
        return in_totals(table, imputed.observed, imputed.expected) if model.info.regression.poisson else table

    averaged, reference = (
        cells(effects, imputed.null, None),
        model.options["reference"] if reference is None else reference,
    )
    if reference is not None and averaged.before.any():
        return Views(averaged, cells(*anchored, reference), cells(*anchored, None))
    before = averaged.before
    pictured = cells(effects, imputed.null, PRE) if before.any() else averaged
    pictured = pictured._replace(rebased=before, identified=np.where(before, pictured.identified, averaged.identified))
    return Views(averaged, pictured, cells(*anchored, None))


def unit_effects(model: RegressionModel, draws: Draws, rng: np.random.Generator) -> Iterator[Effect]:
    """No sandwich sees one unit's variance, so it is that of the usual errors."""
    info, effects, places = model.info, gather(model, draws), model.info.places
    treated = np.flatnonzero(info.panel.in_force)
    treated = treated[np.argsort(places.unit[treated], kind="stable")]
    for rows in np.split(treated, np.flatnonzero(np.diff(places.unit[treated])) + 1):
        own = predict.paths(model, draws, effects, places.take(rows), info.regression.offset[rows], None)["effect"]
        weights = model.survey.weights[rows]
        name = f"unit[{info.panel.units.labels[places.unit[rows[0]]]}]"
        yield Effect(name, own @ weights / weights.sum(), columns={"rows": len(rows)})


def _imputed(model: RegressionModel) -> Imputed:
    if model.info.imputed is None:
        raise TypeError("These are the results of imputation alone.")
    return model.info.imputed
