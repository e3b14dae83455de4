"""Imputation's cells as the results want them, and its effects for groups of rows and for single units."""

from collections.abc import Iterator

import numpy as np

from jaxroy.models.groups import Grouping, subgroups
from jaxroy.models.spec import Draws, Effect
from jaxroy.models.twfe.design.events import PRE
from jaxroy.models.twfe.estimators import predict, variance
from jaxroy.models.twfe.estimators.imputation import Imputed, impute
from jaxroy.models.twfe.estimators.parameters import RegressionModel, gather
from jaxroy.models.twfe.results.cells import OPEN, Cells, Views, in_totals, lay_out_cells
from jaxroy.models.twfe.results.info import Estimator


def estimator(poisson: bool, repeated: bool) -> Estimator:
    return Estimator(
        title="Imputation",
        method="imputation",
        assumes="no model of the effects: it is fitted to the untreated rows, and predicts the others",
        note="the log of the treated rows' total over its prediction" * poisson,
        views=views,
        subgroups=subgroup_effects,
        units=None if poisson or repeated else unit_effects,
    )


def views(model: RegressionModel, draws: Draws, reference: object) -> Views:
    """The lags are measured from all the periods before adoption, so by default the leads are too (Roth, 2024)."""
    info, effects, lead = model.info, gather(model, draws), model.info.events.lead
    imputed, reference = _imputed(model), model.options["reference"] if reference is None else reference

    def cells(values: np.ndarray, null: np.ndarray, reference: object) -> Cells:
        table = lay_out_cells(model, draws, values, null, reference)
        return in_totals(table, imputed.observed, imputed.expected) if info.regression.poisson else table

    averaged = cells(effects, info.null, None)
    anchoring = np.eye(len(lead))
    anchoring[np.ix_(~lead, lead)] = imputed.anchoring
    anchored = effects @ anchoring.T, anchoring @ info.null
    if reference is not None:
        return Views(averaged, cells(*anchored, reference), cells(*anchored, None))
    before = averaged.time < 0
    pictured = cells(effects, info.null, PRE) if before.any() else averaged
    pictured = pictured._replace(rebased=before, identified=np.where(before, pictured.identified, averaged.identified))
    return Views(averaged, pictured, cells(*anchored, None))


def subgroup_effects(model: RegressionModel, draws: Draws, rng: np.random.Generator, by: Grouping) -> Iterator[Effect]:
    """att within each group, from draws of its own. The residuals are from the group's part of each cell."""
    info, count, poisson = model.info, len(draws["effect"]), model.info.regression.poisson
    for name, rows in subgroups(model, by):
        if not len(rows := rows[info.panel.adoption.treated[rows]]):
            continue
        used, own = np.unique(info.slots[rows], return_inverse=True)
        cells, weights = np.full(len(info.slots), len(used)), model.survey.weights
        cells[rows] = own
        linear, imputed = impute(info.regression, info.solution, weights, cells, used < 0, used[:0])
        if not (shares := imputed.observed if poisson else np.bincount(own, weights[rows])).any():
            yield Effect(f"att[{name}]", np.full(count, np.nan), OPEN, columns={"rows": 0})
            continue
        found = variance.estimate(linear, shares / shares.sum(), info.grouping, model.survey, info.dispersion)
        att, baseline = found.draw(count, rng) @ found.headline, None
        if poisson:
            att += np.log(shares.sum() / imputed.expected.sum()) - found.values @ found.headline
        else:
            baseline = imputed.observed.sum() / shares.sum() - att
        yield Effect(f"att[{name}]", att, columns={"rows": len(rows)}, baseline=baseline)


def unit_effects(model: RegressionModel, draws: Draws, rng: np.random.Generator) -> Iterator[Effect]:
    """No sandwich sees one unit's variance, so it is that of the usual errors."""
    info, effects, places = model.info, gather(model, draws), model.info.places
    treated = np.flatnonzero(places.treated)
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
