"""The model of imputation or of a regression design, by least squares or by Poisson pseudo-likelihood."""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from jaxroy.data.formulas.design import numeric_values
from jaxroy.models.findings import Finding, noted
from jaxroy.models.parts.data_checks import check_extremes
from jaxroy.models.spec import Equations, Model
from jaxroy.models.twfe.design import checks
from jaxroy.models.twfe.design.levels import combine, idle_terms
from jaxroy.models.twfe.design.panel import Sample
from jaxroy.models.twfe.design.request import Request
from jaxroy.models.twfe.estimators import counts, imputed_effects, least_squares, parameters, predict, variance
from jaxroy.models.twfe.estimators.clustering import choose_clusters
from jaxroy.models.twfe.estimators.columns import say_baseline
from jaxroy.models.twfe.estimators.fitting import Fitted, fit_sample
from jaxroy.models.twfe.estimators.imputation import impute
from jaxroy.models.twfe.estimators.parameters import Posterior, RegressionInfo, RegressionModel
from jaxroy.models.twfe.estimators.regression import dispersion
from jaxroy.models.twfe.results.cells import UNIDENTIFIED
from jaxroy.models.twfe.results.shared import RESULTS


def regression_model(sample: Sample, request: Request) -> RegressionModel:
    if request.offset:
        counts.refuse_exposure(numeric_values(request.offset, sample.table), request.offset.response_name)
    fitted = fit_sample(sample, request)
    sample, y, design, survey, terms, eligible, events, slots, columns, regression, solution = fitted
    panel, imputing, poisson = sample.panel, request.effect == "imputed", request.poisson
    if imputing and poisson and request.trends:
        counts.refuse_noisy_trends(regression, solution, panel)
    survey, about_clusters = choose_clusters(survey, sample, request)

    places, scales, names = columns.slopes(design, panel.periods.labels, request.time)
    kept, lead = solution.solver.kept[places], events.lead if events.labels else np.zeros(1, dtype=bool)
    places, scales, names = places[kept], scales[kept], [name for name, own in zip(names, kept, strict=True) if own]
    if imputing:
        linear, imputed = impute(regression, solution, survey.weights, slots, lead, places)
        null, estimator = imputed.null, imputed_effects.estimator(poisson, request.repeated)
    else:
        linear, null = least_squares.estimate(regression, solution, columns, slots, lead, places)
        imputed, estimator = None, least_squares.estimator(request.effect)
    linear.estimates[len(lead) :] /= scales
    linear.loadings[:, len(lead) :] /= scales
    identified = np.linalg.norm(null, axis=1) < UNIDENTIFIED
    findings = [] if imputing else checks.check_identified(identified, events, request)
    spare = np.count_nonzero(linear.weights) - solution.solver.kept.sum() - imputing * np.sum(~lead)
    checks.refuse_exact_fit(spare, linear.gaps / y.std())

    shares = np.bincount(slots, survey.weights * panel.in_force, len(lead) + 1)[:-1]
    shares = (imputed.observed * (shares > 0) if imputed and poisson else shares) * identified
    cohorts = np.unique(panel.adoption.start, return_inverse=True)[1]
    kinds = combine(eligible.astype(int), cohorts[panel.units.codes])
    grouping = variance.Grouping(
        panel, kinds, terms, own_effects=imputing and not (request.trends or poisson or request.repeated)
    )
    noise = dispersion(regression, solution)
    estimates = variance.estimate(linear, shares / shares.sum(), grouping, survey, noise)
    reported = np.where(identified, np.where(lead & imputing, "lead", "effect"), "unidentified_effect")
    given, sizes, unit = request.options["prior"], dict(zip(names, scales, strict=True)), 1.0 if poisson else y.std()
    prior, record = parameters.read_prior(given, len(lead) * (not imputing), len(lead), sizes, unit)
    posterior = Posterior(estimates, np.append(reported, ["beta"] * len(names)), prior)

    info = RegressionInfo(
        estimator=estimator,
        panel=panel,
        events=events,
        design=design,
        y=y,
        null=null,
        covariates=tuple(names),
        terms=terms,
        eligible=eligible,
        positions=sample.positions,
        later=sample.later_adopters,
        slots=slots,
        columns=columns,
        regression=regression,
        solution=solution,
        slopes=places,
        slope_scales=scales,
        grouping=grouping,
        residuals=linear._replace(columns=linear.columns[:0], loadings=linear.loadings[:0].copy()),
        dispersion=noise,
        offset=request.offset,
        imputed=imputed,
    )
    dims, coords = posterior.dimensions(events.labels, info.covariates)
    return Model(
        kind="twfe",
        options=request.options,
        table=sample.table,
        rows=sample.counts,
        data=posterior,
        info=info,
        prior=record,
        dims=dims,
        coords=coords,
        equations=_equations(request),
        results=dataclasses.replace(
            RESULTS, predict=predict.predict, replicate=predict.replicate, log_ratios=poisson or None
        ),
        findings=(*sample.findings, *_check(fitted, info, request), *findings, *about_clusters),
        notes={"unidentified_effect": "not identified by the data: its value is arbitrary"},
        detail=frozenset(dims.keys() - {"beta", "effect"}),
        survey=survey,
    )


def _equations(request: Request) -> Equations:
    method = "Poisson pseudo-likelihood" if request.poisson else "least squares"
    name = f"imputation by {method}" if request.effect == "imputed" else f"the {request.effect} design by {method}"
    likelihood = 'errors="ar1"' + ' and effect="saturated"' * (request.effect == "imputed")
    return Equations(name, parameters.draw, "" if request.poisson or request.repeated else likelihood)


def _check(fitted: Fitted, info: RegressionInfo, request: Request) -> Iterator[Finding]:
    columns, design, panel, name = info.columns, info.design, info.panel, request.equation.response_name
    judged, called = (np.log1p(info.y), f"log1p({name})") if request.poisson else (info.y, name)
    yield from check_extremes(judged, called, [design], fitted.sample.table.index)
    yield from idle_terms(info.terms, info.solution.solver.kept[columns.own : columns.fixed])
    yield from say_baseline(columns, design, request.unit)
    yield from checks.spanned_terms(design.names, [*info.covariates, *(design.names[k] for k in columns.baseline)])
    yield from checks.check_adoption(panel, request)
    if request.offset:
        yield from counts.check_offset(info.regression, info.solution, request.offset.response_name)
    if not (request.sampling.cluster or request.repeated):
        calm = info.residuals.residuals * ~panel.adoption.treated
        yield from checks.check_neighbours(panel.on_grid(calm), request.unit)
    if info.imputed and isinstance(prior := request.options["prior"], Mapping) and "effect" in prior:
        yield from noted(['effect="imputed" assumes nothing of the effects, so their prior is not used.'])
