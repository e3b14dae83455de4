"""The model of an estimator that compares cohorts with controls: doubly robust, synthetic, or by changes in a dose."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.models.findings import DATA, Finding
from jaxroy.models.parts.data_checks import check_extremes
from jaxroy.models.spec import Draws, Equations, Lacks, Model
from jaxroy.models.twfe.design import checks
from jaxroy.models.twfe.design.doses import read_doses
from jaxroy.models.twfe.design.events import of_cells
from jaxroy.models.twfe.design.panel import Sample, drop
from jaxroy.models.twfe.design.request import Request
from jaxroy.models.twfe.estimators import comparisons, parameters, synthetic, variance
from jaxroy.models.twfe.estimators.clustering import choose_clusters
from jaxroy.models.twfe.estimators.comparisons import Compare, Comparison
from jaxroy.models.twfe.estimators.doses import compare_by_dose
from jaxroy.models.twfe.estimators.doubly_robust import Changes
from jaxroy.models.twfe.estimators.fitting import Fitted, fit_sample
from jaxroy.models.twfe.estimators.parameters import Posterior
from jaxroy.models.twfe.estimators.regression import Linear, dispersion
from jaxroy.models.twfe.results.cells import Views, lay_out_cells
from jaxroy.models.twfe.results.info import Estimator, Info, of_rows
from jaxroy.models.twfe.results.shared import RESULTS

_UNSUPPORTED = 0.1  # a share of the treated rows


class _Words(NamedTuple):
    title: str
    method: str
    assumes: str


_WORDS = {
    "doubly_robust": _Words(
        "Doubly robust difference-in-differences",
        "doubly robust comparisons",
        "each cohort's change since its last untreated period is compared with that of controls like it",
    ),
    "dose": _Words(
        "Difference-in-differences in a dose",
        "comparisons of units whose dose changes with those whose dose has not",
        "a unit whose dose changes is compared with those that still have the same first dose",
    ),
    "synthetic": _Words(
        "Synthetic difference-in-differences",
        "synthetic difference-in-differences",
        "each cohort is compared with a mix of donors that moved as it did before it adopted",
    ),
}


@dataclass(frozen=True, kw_only=True)
class ComparisonInfo(Info):
    compare: Compare
    errors: Linear
    grouping: variance.Grouping
    dispersion: float
    anchored_null: np.ndarray | None  # if the fit also has its effects against the never treated alone
    rising: bool  # whether no effect counts with its sign reversed


ComparisonModel = Model[Posterior, ComparisonInfo]


def comparison_model(sample: Sample, request: Request) -> ComparisonModel:
    fitted, design = _fit(sample, request), "dose" if request.dose else request.effect
    sample, y, panel, weights = fitted.sample, fitted.y, fitted.sample.panel, fitted.survey.weights
    survey, about_clusters = choose_clusters(fitted.survey, sample, request)
    compare, everyone = _comparer(fitted, request), np.ones(len(y), dtype=bool)
    found = comparisons.collect(compare(everyone))
    if not panel.in_force[shown := _rows_shown(found, len(y))].any():
        raise InputError(
            "The effect is not identified: no treated row has controls that are seen in the same two periods."
        )
    reference = () if design == "synthetic" else (-1 - request.anticipation,)
    events, slots = of_cells(panel, shown, y, weights, request, reference)

    size, anchored = len(events.labels), _against_never(compare)
    places, others = _places(found, slots), comparisons.collect(anchored(shown)) if anchored else []
    beside, count = _places(others, slots), size * (1 + bool(anchored))
    explained = compare.explained if isinstance(compare, Changes) else 0.0
    errors = comparisons.row_errors(panel, y - fitted.solution.mean - explained, weights)
    checks.refuse_exact_fit(1, errors.residuals / y.std())
    both = np.append(np.where(places < size, places, count), size + beside)
    linear = comparisons.average(found + others, both, count, errors)
    shares = np.bincount(slots, weights * panel.in_force, size + 1)[:-1]
    cohorts = np.unique(panel.adoption.start, return_inverse=True)[1]
    grouping = variance.Grouping(panel, cohorts[panel.units.codes], fitted.terms, own_effects=False)
    noise = dispersion(fitted.regression, fitted.solution)
    estimates = variance.estimate(linear, shares / shares.sum(), grouping, survey, noise)
    posterior = Posterior(estimates, np.append(np.where(events.lead, "lead", "effect"), ["anchored"] * (count - size)))

    counted, words = shown & panel.in_force, _WORDS[design]
    change = np.abs(read_doses(sample, request).change) if request.dose else None
    if change is not None and not change[counted].any():
        raise InputError(f"{request.dose} is back at its first value in every row that has controls.")
    info = ComparisonInfo(
        estimator=Estimator(*words, "", views, subgroup_views),
        panel=panel,
        events=events,
        design=fitted.design,
        y=y,
        null=np.zeros((size, 0)),
        positions=sample.positions,
        later=sample.later_adopters,
        mean_dose=None if change is None else float(np.average(change, weights=weights * counted)),
        compare=compare,
        errors=errors,
        grouping=grouping,
        dispersion=noise,
        anchored_null=np.eye(size)[:, ~np.isin(np.arange(size), beside)] if anchored else None,
        rising=not isinstance(compare, Changes) or bool((compare.signs >= 0).all()),
    )
    lacking = Lacks("predictor", 'This estimator compares cohorts, and predicts no row. effect="imputed" does.')
    results = dataclasses.replace(RESULTS, predict=lacking, replicate=lacking)
    if design == "synthetic":
        leads = "The weights are chosen to bring the points before adoption near zero, so they test nothing."
        info = dataclasses.replace(info, estimator=info.estimator._replace(leads=leads, parallel=False))
        results = dataclasses.replace(results, checks=(), donors=_donors)
    dims, coords = posterior.dimensions(events.labels, events.labels * bool(anchored))
    return Model(
        kind="twfe",
        options=request.options,
        table=sample.table,
        rows=sample.counts,
        data=posterior,
        info=info,
        prior={},
        dims=dims,
        coords=coords,
        equations=Equations(words.method, parameters.draw),
        results=results,
        findings=(*sample.findings, *_check(fitted, info, request, found, shown), *about_clusters),
        detail=frozenset(dims.keys() - {"effect"}),
        survey=survey,
    )


def _fit(sample: Sample, request: Request) -> Fitted:
    """The regression of the untreated rows, whose residuals show how the errors usually vary."""
    fitted = fit_sample(sample, request)
    while request.effect == "synthetic" and (gaps := synthetic.incomplete_units(fitted.sample.panel, request.unit)):
        fitted = fit_sample(drop(fitted.sample, gaps, request), request)
    return fitted


def _comparer(fitted: Fitted, request: Request) -> Compare:
    panel, columns, weights = fitted.sample.panel, fitted.columns, fitted.survey.weights
    if request.effect == "synthetic":
        slopes = slice(columns.fixed, None)
        explained = fitted.regression.design[:, slopes] @ fitted.solution.coefficients[slopes]
        return synthetic.Synthetic(panel, fitted.y - explained, weights)
    covariates, ones = fitted.design.matrix[:, np.append(columns.baseline, columns.varying)], np.ones(panel.shape[1])
    changes = Changes(
        panel, fitted.y, covariates, weights, request.repeated, request.never, 0 * ones.astype(int), ones, 0 * weights
    )
    return (
        compare_by_dose(changes, read_doses(fitted.sample, request), fitted.y - fitted.solution.mean)
        if request.dose
        else changes
    )


def _against_never(compare: Compare) -> Compare | None:
    """Tests and bounds need leads and lags against the same controls, which later adopters are not."""
    if not isinstance(compare, Changes) or compare.never:
        return None
    adoption = compare.panel.adoption
    return compare._replace(never=True) if np.ptp(adoption.start[adoption.first < compare.panel.shape[0]]) else None


def _rows_shown(found: list[Comparison], count: int) -> np.ndarray:
    shown = np.zeros(count, dtype=bool)
    for comparison in found:
        shown[comparison.own] = shown[comparison.reference] = True
    return shown


def _places(found: list[Comparison], slots: np.ndarray) -> np.ndarray:
    return slots[[comparison.own[0] for comparison in found]]


def _check(
    fitted: Fitted, info: ComparisonInfo, request: Request, found: list[Comparison], shown: np.ndarray
) -> Iterator[Finding]:
    panel, design, weights = info.panel, info.design, info.errors.weights
    yield from check_extremes(info.y, request.equation.response_name, [design], fitted.sample.table.index)
    kept = np.append(fitted.columns.baseline, fitted.columns.varying)
    yield from checks.spanned_terms(design.names, [design.names[k] for k in kept])
    yield Finding(checks.DESIGN, "passed", "No treated row serves as a control")
    if lost := int((panel.in_force & ~shown).sum()):
        result = f"{lost:,} of the {panel.in_force.sum():,} treated rows have no comparison, and are left out"
        need = "the unit's row just before it adopts, and controls in both periods" + " with its first dose" * bool(
            request.dose
        )
        yield Finding(DATA, "handled", result, warning=f"{result}. Each needs {need}.")
    if isinstance(info.compare, synthetic.Synthetic):
        yield from info.compare.check_fit()
        return
    if len(kept):
        counted = weights * panel.in_force
        sizes = [counted[each.own].sum() for each in found]
        yield _overlap(float(np.average([each.unsupported for each in found], weights=sizes)))
    if not (request.sampling.cluster or request.repeated):
        yield from checks.check_neighbours(panel.on_grid(info.errors.residuals * ~panel.adoption.treated), request.unit)


def _overlap(share: float) -> Finding:
    if share <= _UNSUPPORTED:
        return Finding(
            "Overlap", "passed", "Controls are seen at the covariates of most treated rows", figures={"outside": share}
        )
    result = f"{share:.0%} of the treated rows have covariates at which controls are almost never seen"
    advice, message = "Use fewer covariates, or drop those units", f"{result}. The regression extrapolates to them."
    return Finding("Overlap", "warning", result, advice, message, {"outside": share})


def views(model: ComparisonModel, draws: Draws, reference: object) -> Views:
    info, reference = model.info, model.options["reference"] if reference is None else reference
    found = _views(model, draws, parameters.gather(model, draws), info.null, reference)
    if info.anchored_null is not None:
        return found._replace(anchored=lay_out_cells(model, draws, draws["anchored"], info.anchored_null))
    return found._replace(anchored=found.averaged if info.estimator.parallel else None)


def _views(model: ComparisonModel, draws: Draws, effects: np.ndarray, null: np.ndarray, reference: object) -> Views:
    """A new reference moves the event study, and leaves att as it is."""
    tables = [
        lay_out_cells(model, draws, effects, null, each) for each in (None, reference)[: 1 + (reference is not None)]
    ]
    tables = [table if model.info.rising else table._replace(outcome=None) for table in tables]
    return Views(tables[0], tables[-1], None)


def subgroup_views(
    model: ComparisonModel, draws: Draws, rng: np.random.Generator, groups: list[np.ndarray], reference: object
) -> list[Views]:
    """Each group's part of a cohort is compared afresh."""
    info, panel, size, rows = model.info, model.info.panel, len(model.info.events.labels), len(model.info.y)
    slots, count = (
        info.events.slot_of(panel.units.codes, panel.periods.codes, panel.adoption.treated),
        size * len(groups),
    )
    parts = [comparisons.collect(info.compare(np.bincount(own, minlength=rows) > 0)) for own in groups]
    places, shown = [_places(part, slots) for part in parts], [_rows_shown(part, rows) for part in parts]
    if not all(panel.in_force[own].any() for own in shown):
        raise InputError(
            "Some group's treated rows have no comparison. Use coarser groups, which stay the same in time."
        )
    errors = comparisons.within_groups(info.errors, panel, groups)
    apart = np.concatenate([np.where(own < size, own + k * size, count) for k, own in enumerate(places)])
    linear = comparisons.average([each for part in parts for each in part], apart, count, errors)
    shares = np.array([np.bincount(slots, info.errors.weights * panel.in_force * own, size + 1)[:-1] for own in shown])
    shares = shares / shares.sum(axis=1, keepdims=True)
    effects = variance.draw_together(
        linear, shares, info.grouping, model.survey, info.dispersion, len(draws["effect"]), rng
    )
    reference = model.options["reference"] if reference is None else reference
    return [
        _views(of_rows(model, np.flatnonzero(own)), draws, values, info.null, reference)
        for own, values in zip(shown, np.split(effects, len(groups), axis=1), strict=True)
    ]


def _donors(model: Model) -> pd.DataFrame:
    return model.info.compare.donor_table().rename_axis(index=model.options["unit"], columns="cohort")
