"""The hierarchical model on a panel's usable rows, with its family and its checks."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.data.formulas.design import numeric_response
from jaxroy.data.options import check_nu
from jaxroy.models.density import Density
from jaxroy.models.findings import Finding, noted
from jaxroy.models.parts.data_checks import check_survey_design
from jaxroy.models.parts.errors.moments import qualified, tail_finding
from jaxroy.models.spec import Draws, Effect, Family, Model
from jaxroy.models.twfe.design.checks import DESIGN, IMPUTE, check_adoption, check_sides
from jaxroy.models.twfe.design.events import of_regression
from jaxroy.models.twfe.design.panel import Sample
from jaxroy.models.twfe.design.request import Request
from jaxroy.models.twfe.hierarchical import coordinates, equations, evidence, predict, samplers, ties, tuned
from jaxroy.models.twfe.hierarchical.allowed_errors import Errors, allow
from jaxroy.models.twfe.hierarchical.parameters import Data, HierarchicalInfo, HierarchicalModel
from jaxroy.models.twfe.hierarchical.robust import robustify
from jaxroy.models.twfe.hierarchical.standardise import standardise
from jaxroy.models.twfe.hierarchical.without_pools import is_unpooled
from jaxroy.models.twfe.results import shared
from jaxroy.models.twfe.results.cells import regression_views
from jaxroy.models.twfe.results.info import Estimator
from jaxroy.models.twfe.results.wording import DESIGNS

_DETAIL = frozenset({"unidentified_effect", "lambda", "alpha", "trend", "sigma_unit", "absorbed"})
_UNADJUSTED = ("pool_sd", "sigma", "sigma0", "sigma_unit", "ar", "nu")
_COLLAPSED = 1e-6  # a scale, over the typical residual of least squares
_NEAR_ONE = 0.9
_DEMEANED = Finding(
    DESIGN,
    "warning",
    "Demeaning biases the effect towards zero",
    "Leave fixed_effects out",
    'fixed_effects="demeaned" is the recipe of Akiya\'s (2025) draft, with its priors and independent errors. It '
    "demeans the outcome but not the treatment, which biases the effect towards zero. Report the default instead.",
)


def hierarchical_model(sample: Sample, request: Request) -> HierarchicalModel:
    """Its options record the errors that these rows allow."""
    (table, _, panel), options, notes = sample[:3], request.options, list[str]()
    if (demeaned := options["fixed_effects"] == "demeaned") and (request.trends or request.absorb):
        raise InputError(f'{"Unit trends need" if request.trends else "absorb needs"} fixed_effects="joint".')
    survey, y = request.sampling.read(table, notes), numeric_response(request.equation, table)
    if not survey.simple:
        raise InputError(
            "The hierarchical model takes one clustering, and no strata. For strata or two-way clusters use the plain "
            "call, which names no likelihood."
        )
    of_units = survey.by_unit(panel.units, table.index, weights_may_vary=True)
    events = of_regression(panel, y, survey.weights, request, notes)
    findings = [_DEMEANED] * demeaned + [*sample.findings, *noted(notes)]

    options |= {
        "errors": "ar1" if options["errors"] == "auto" else options["errors"],
        "nu": options["nu"] or "estimate",
    }
    nu, serial = check_nu(options["nu"], above=0.0), options["errors"] == "ar1" and not demeaned
    asked = Errors(serial, options["scale"] != "common", nu, options["ties"] == "keep")
    errors = allow(asked, y, request.equation.response_name, panel, survey, (not demeaned) + request.trends, findings)
    options |= {"scale": "unit" if errors.unit_scales else "common"} | ({"nu": errors.nu} if errors.nu != nu else {})
    estimator = _estimator(request.effect, errors)._replace(pooled=not is_unpooled(options, survey.robust))
    data, info, record = standardise(sample, request, y, events, survey, errors, estimator, findings)

    findings += check_adoption(panel, request) + check_survey_design(of_units, "unit")
    if survey.robust:
        findings += check_sides(panel, panel.units.codes if survey.clusters is None else survey.clusters, survey)
    dims, coords = _dimensions(data, info)
    remarks = {name: "its interval is not robust" for name in _UNADJUSTED if survey.robust and name in dims}
    measure = "density of the demeaned outcome" if demeaned else "density"
    return Model(
        kind="twfe",
        options=options,
        table=table,
        rows=sample.counts,
        data=data,
        info=info,
        prior=record,
        dims=dims,
        coords=coords,
        family=FAMILY,
        results=RESULTS,
        findings=tuple(findings),
        notes={"unidentified_effect": "not identified by the data: it rests on the prior"} | remarks,
        detail=_DETAIL & dims.keys(),
        measure="normal quasi-likelihood" if errors.means_only else measure,
        survey=survey,
    )


def _estimator(effect: str, errors: Errors) -> Estimator:
    law = "normal" if errors.nu == np.inf else "Student-t"
    memory = "AR(1)" if errors.serial else "independent"
    scales = "a scale for each unit" if errors.unit_scales else "one scale"
    note = {
        "static": "one effect for all treated rows: if effects vary, it averages them by precision and not equally",
        "dynamic": "averages the event times' effects over the treated rows; each weighs its rows by precision",
        "saturated": "averages the cells' effects over the treated rows"
        + "; each is its units' typical effect, and not their plain mean" * (not errors.plain),
    }[effect]
    title = "Two-way fixed effects" if effect == "static" else "Event study"
    assumes = f"{DESIGNS[effect]}. Its errors are {law} and {memory}, with {scales}"
    return Estimator(title, f"hierarchical, {effect}", assumes, note, regression_views, qualify=_qualify)


def _qualify(model: HierarchicalModel, draws: Draws) -> Callable[[Effect], Effect]:
    return partial(qualified, law=coordinates.law_of(model, draws))


def _check_errors(model: HierarchicalModel, draws: Draws, rng: np.random.Generator) -> Iterator[Finding]:
    """Has a scale collapsed, are the tails too heavy for a mean, or do errors last as long as effects?"""
    smallest = draws["sigma_unit"].min(axis=1) if model.data.unit_scales else draws["sigma"]
    residual = np.median(np.abs(model.info.within.residuals[tuple(model.data.rows)])) * model.info.scale
    if np.quantile(smallest, 0.25) < _COLLAPSED * residual:
        result = "The errors' scale has collapsed"
        yield Finding(ties.TIES, "failed", result, IMPUTE, f"{result}, so do not report these results. {ties.COLLAPSE}")
    elif model.options["nu"] != np.inf:
        yield tail_finding(coordinates.law_of(model, draws))
    if "ar" in draws and (ar := np.median(draws["ar"])) > _NEAR_ONE:
        result = "The answer rests on an AR coefficient near 1"
        message = (
            f"{result} ({ar:.2f}). The model then reads att from the jump at adoption and from its prior, and takes "
            f"an effect that grows or varies for a lasting error. {IMPUTE}."
        )
        yield Finding("Persistence", "warning", result, IMPUTE, message)
    elif "ar" in draws:
        yield Finding("Persistence", "passed", f"The AR coefficient is at most {_NEAR_ONE}")


def _dimensions(data: Data, info: HierarchicalInfo) -> tuple[dict[str, tuple[str, ...]], dict[str, tuple[str, ...]]]:
    labels, identified = info.events.labels, info.within.identified
    coords = {
        "term": info.covariates,
        "cell": tuple(label for label, known in zip(labels, identified, strict=False) if known),
        "unidentified_cell": tuple(label for label, known in zip(labels, identified, strict=False) if not known),
        "pool": info.pools,
        "period": info.panel.periods.labels[slice(*data.free)],
        "unit": info.panel.units.labels,
        "level": info.levels.labels if info.levels else (),
    }
    wanted: list[tuple[str, tuple[str, ...], bool]] = [
        ("beta", ("term",), True),
        ("effect", ("cell",) if labels else (), True),
        ("pool_mean", ("pool",), True),
        ("pool_sd", ("pool",), True),
        ("sigma0" if data.unit_scales else "sigma", (), True),
        ("ar", (), data.lags is not None),
        ("nu", (), data.errors.size > 0),
        ("unidentified_effect", ("unidentified_cell",), True),
        ("lambda", ("period",), True),
        ("absorbed", ("level",), True),
        ("alpha", ("unit",), len(data.basis) > 0),
        ("trend", ("unit",), len(data.basis) > 1),
        ("sigma_unit", ("unit",), data.unit_scales),
    ]
    dims = {name: axes for name, axes, present in wanted if present and all(coords[axis] for axis in axes)}
    return dims, {axis: coords[axis] for axes in dims.values() for axis in axes}


FAMILY = Family(
    density=Density(
        coordinates.unpack, coordinates.log_jacobian, equations.log_prior, equations.terms, tuned.log_likelihood
    ),
    constrain=coordinates.constrain,
    unconstrain=coordinates.unconstrain,
    problem=samplers.problem,
    sampler=samplers.sampler,
    gibbs=samplers.gibbs,
    robustify=robustify,
    draw_prior=predict.draw_prior,
    evidence={"auto": evidence.bridge_sampling},
    fewer_assumptions="Use the plain call, which assumes only the means",
)
RESULTS = replace(
    shared.RESULTS, predict=predict.predict, replicate=predict.replicate, checks=(_check_errors, *shared.RESULTS.checks)
)
