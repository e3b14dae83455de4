"""The constructor of the two-way fixed effects model, and its family."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.files.read import read_table
from jaxroy.data.formulas.formula import Equation, parse
from jaxroy.data.options import check_choice, check_flag, check_name, check_nu
from jaxroy.data.outcomes import log_unit
from jaxroy.data.survey import Survey, check_survey
from jaxroy.data.table import RowCount
from jaxroy.models.density import Density
from jaxroy.models.findings import announce, noted, warnings_of
from jaxroy.models.parts.data_checks import check_survey_design
from jaxroy.models.spec import Family, Kind, Model, Results, old
from jaxroy.models.twfe import (
    cautions,
    coordinates,
    effects,
    equations,
    events,
    evidence,
    figures,
    predict,
    samplers,
    simulate,
    tuned,
)
from jaxroy.models.twfe.arrays import Settings, build_arrays
from jaxroy.models.twfe.imputation.model import imputed
from jaxroy.models.twfe.levels import check_absorb
from jaxroy.models.twfe.means.model import Request, of_the_mean
from jaxroy.models.twfe.parameters import Data, Info, TwfeModel
from jaxroy.models.twfe.robust import robustify
from jaxroy.models.twfe.rows import Panel, usable_rows

_DETAIL = frozenset({"unidentified_effect", "lambda", "alpha", "trend", "sigma_unit", "absorbed"})
_UNADJUSTED = ("pool_sd", "sigma", "sigma0", "sigma_unit", "ar", "nu")


def twfe(
    data: object,
    outcome: str,
    *,
    unit: str,
    time: str,
    treatment: str | None = None,
    cohort: str | None = None,
    effect: str = "static",
    errors: str = "ar1",
    scale: str = "unit",
    nu: float | str = "estimate",
    fixed_effects: str = "joint",
    trends: bool = False,
    absorb: str | Sequence[str] | None = None,
    repeated: bool = False,
    family: str = "linear",
    offset: str | None = None,
    prior: str | Mapping[str, object] | None = None,
    reference: int | Sequence[int] | str | None = None,
    window: Sequence[int] | None = None,
    ties: str = "auto",
    encoding: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    robust: bool | None = None,
) -> TwfeModel:
    """Two-way fixed effects: the outcome is a unit's effect, a period's, covariates, a treatment effect and an error.

    Args:
        data: A pandas or Polars data frame, or a file's path, with a row for each unit and period.
        outcome: A formula such as "y ~ x", or "y ~ 1". The fixed effects and the treatment are added to it.
        unit: The column that names the units.
        time: The column of periods: numbers, dates or labels.
        treatment: A yes-or-no column that says whether the row is treated, or a comparison such as "I(dose > 0)".
        cohort: Or a column with each unit's first treated period: missing, 0, inf or a later date if there is none.
        effect: "imputed" fits the untreated rows and predicts the others, so the effects may vary in any way. Or
            "static" for one effect, "dynamic" for one at each event time, or "saturated" for one for each cohort too.
        errors: "ar1" or "independent".
        scale: "unit" for a scale of the errors for each unit, or "common".
        nu: The errors' degrees of freedom: "estimate", a positive number, or inf for normal errors.
        fixed_effects: "joint" estimates them with the rest. "demeaned" is the biased recipe of Akiya's (2025) draft.
        trends: Whether each unit has a linear trend of its own.
        absorb: Further fixed effects: a column, columns crossed as in "region:year", or a list of those.
        repeated: Whether the data are repeated cross-sections, with any number of rows for a unit and period. A unit is
            then a group, such as a state, and the intervals are clustered by it unless errors is "independent".
        family: "linear", or "poisson" for counts and other outcomes that are never negative. Its effects are log
            ratios, and its intervals are clustered by unit. With it or `repeated`, scale, nu and ties do nothing.
        offset: For "poisson", what is added to the log of the mean: a column, or an expression such as "log(pop)".
        prior: "wide" (no pooling), "akiya", or a table with any of beta, effect, pooling, pool_sd, sigma,
            sigma_unit, ar, nu, alpha, lambda, trend and width.
        reference: The event time whose effect is zero, a list of them, or "pre" for all before adoption. The default
            is -1, or "pre" with unit trends.
        window: A first and a last event time. Those beyond share the effect at the nearer end.
        ties: Where many outcomes or their changes are identical, "auto" takes normal errors and a common scale, which
            estimate the effect on the mean. "keep" fits the model as asked. Both warn. The imputed design does the
            same where the errors are skewed.
        encoding: A text file's encoding, if it is not found by itself.
        weights: A column of sampling or population weights, on any scale. A row of weight zero is dropped. Unequal
            weights take normal errors and a common scale, which estimate the weighted mean of the effects.
        cluster: A column that names groups of units whose errors may be correlated, such as the states of counties.
        robust: Whether the draws are adjusted to the sandwich covariance, by unit unless `cluster` is given. Weights
            or clusters imply it.
    """
    options: dict[str, object] = {"outcome": outcome, "unit": unit, "time": time, "treatment": treatment}
    options |= {"cohort": cohort, "effect": effect, "errors": errors, "scale": scale, "nu": nu}
    options |= {"fixed_effects": fixed_effects, "trends": trends, "prior": prior, "reference": reference}
    options |= {"window": window, "ties": ties, "encoding": encoding, "absorb": absorb}
    options |= {"repeated": repeated, "family": family, "offset": offset}
    options |= vars(sampling := check_survey(weights, cluster, robust))
    static = check_choice("effect", effect, ("static", "dynamic", "saturated", "imputed")) == "static"
    demeaned = check_choice("fixed_effects", fixed_effects, ("joint", "demeaned")) == "demeaned"
    asked = Settings(
        serial=check_choice("errors", errors, ("ar1", "independent")) == "ar1" and not demeaned,
        unit_scales=check_choice("scale", scale, ("unit", "common")) == "unit",
        nu=check_nu(nu, above=0.0),
        keep_ties=check_choice("ties", ties, ("auto", "keep")) == "keep",
        trends=check_flag("trends", trends),
        demeaned=demeaned,
        prior=prior,
        absorb=check_absorb(absorb),
        time=time,
    )
    poisson, repeated = (
        check_choice("family", family, ("linear", "poisson")) == "poisson",
        check_flag("repeated", repeated),
    )
    if offset is not None and not poisson:
        raise InputError('offset needs family="poisson". In a linear model, subtract it from the outcome.')
    if demeaned and trends:
        raise InputError('Unit trends need fixed_effects="joint".')
    if demeaned and (asked.absorb or repeated or poisson):
        what = "absorb" if asked.absorb else "repeated" if repeated else 'family="poisson"'
        raise InputError(f'{what} needs fixed_effects="joint".')
    if effect == "imputed" and (demeaned or reference is not None):
        raise InputError('effect="imputed" needs fixed_effects="joint".' if demeaned else events.NO_REFERENCE)
    if static and (reference is not None or window is not None):
        raise InputError('reference and window are about event time, so they need effect="dynamic" or "saturated".')
    default = () if demeaned else events.PRE if trends else (-1,)
    anchors, ends = default if reference is None else events.check_reference(reference), events.check_window(window)
    names = _column_names(unit, time, treatment, cohort)
    equation = parse("outcome", f"{outcome} ~ 1" if isinstance(outcome, str) and "~" not in outcome else outcome)

    notes = [cautions.DEMEANED] if demeaned else []
    source = read_table(data, encoding=encoding)
    columns = [*equation.columns, *(name for term in asked.absorb for name in term)]
    shift = None if offset is None else parse("offset", f"{check_name('offset', offset)} ~ 1")
    columns += shift.columns if shift else ()

    def usable(rows: pd.DataFrame, notes: list[str]) -> tuple[pd.DataFrame, RowCount, Panel]:
        return usable_rows(rows, columns, names, sampling, static, notes, effect == "imputed", repeated)

    def lay_out(panel: Panel, weights: np.ndarray, notes: list[str]) -> events.Events:
        if static:
            return events.no_events(panel)
        return events.lay_out_events(
            panel, weights, effect != "dynamic", () if effect == "imputed" else anchors, ends, notes
        )

    if repeated or poisson:
        request = Request(equation, shift, poisson, repeated, asked, sampling, options, usable, lay_out)
        model: Model = of_the_mean(source, request, notes)
        notes += cautions.adoption_warnings(model.info.panel, effect)
    else:
        table, counts, panel = usable(source, notes)
        survey = sampling.read(table, notes)
        of_units = survey.by_unit(panel.units, table.index, weights_may_vary=True)
        bind = partial(_bind, equation, options, counts)
        if effect == "imputed":
            model = imputed(bind, table, panel, survey, sampling, asked, ends, notes)
        else:
            model = bind(table, panel, lay_out(panel, survey.weights, notes), survey, asked, notes)
        notes += cautions.adoption_warnings(panel, effect) + list(warnings_of(check_survey_design(of_units, "unit")))
        notes += cautions.cluster_warnings(panel, model.info.events, of_units) if model.survey.robust else []
    announce(notes)
    remarks = {"unidentified_effect": "not identified by the data: it rests on the prior"}
    remarks |= {
        name: "its interval is not robust" for name in _UNADJUSTED if model.survey.robust and name in model.dims
    }
    return replace(model, findings=tuple(noted(notes)), notes=remarks, source=source)


def _bind(
    equation: Equation,
    options: dict[str, object],
    counts: RowCount,
    table: pd.DataFrame,
    panel: Panel,
    layout: events.Events,
    survey: Survey,
    asked: Settings,
    notes: list[str],
) -> TwfeModel:
    """The model of these rows, whose options record the errors that they allow."""
    inner, info, record, built = build_arrays(equation, table, panel, layout, survey, asked, notes)
    errors = {"scale": "unit" if built.unit_scales else "common"} | ({"nu": built.nu} if built.nu != asked.nu else {})
    dims, coords = _dimensions(inner, info)
    measure = "density of the demeaned outcome" if asked.demeaned else "density"
    return Model(
        kind="twfe",
        options=options | errors,
        table=table,
        rows=counts,
        data=inner,
        info=info,
        prior=record,
        dims=dims,
        coords=coords,
        detail=_DETAIL & dims.keys(),
        measure="normal quasi-likelihood" if built.means_only else measure,
        family=FAMILY,
        results=RESULTS,
        survey=survey,
    )


def _column_names(unit: str, time: str, treatment: str | None, cohort: str | None) -> dict[str, str | None]:
    if treatment is None and cohort is None:
        raise InputError("Say who is treated: treatment names a yes-or-no column, or cohort the first treated period.")
    names: dict[str, str | None] = {"unit": check_name("unit", unit), "time": check_name("time", time)}
    for role, name in (("treatment", treatment), ("cohort", cohort)):
        names[role] = None if name is None else check_name(role, name)
    given = [name.lower() for name in names.values() if name]
    if len(set(given)) < len(given):
        raise InputError("unit, time, treatment and cohort must name different columns.")
    return names


def _dimensions(data: Data, info: Info) -> tuple[dict[str, tuple[str, ...]], dict[str, tuple[str, ...]]]:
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
)
RESULTS = Results(
    headline=effects.headline,
    effects=effects.effects,
    log_unit=lambda model: log_unit(model.info.design.equation, model.table, model.info.y),
    predict=predict.predict,
    observed=predict.observed,
    replicate=predict.replicate,
    figures=figures.FIGURES,
    describe=figures.describe,
    facts=figures.facts,
    checks=(old(effects.check),),
)
KIND = Kind(
    construct=twfe,
    simulate=simulate.simulate,
    recommended={"effect": "imputed"},
    effects=effects.effects,
)
