"""The plain call's model: the cross-section's estimator on the pooled rows, clustered by unit.

Selection may then act on a unit's whole residual, its lasting level included. A unit chooses once, so each of its rows
has a share of one choice in the probit.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError
from jaxroy.data.formulas.design import Design, encode, independent_columns
from jaxroy.data.table import select_columns
from jaxroy.models.findings import Finding
from jaxroy.models.panel_roy import control_effects, control_figures, sample
from jaxroy.models.panel_roy.sample import Panel
from jaxroy.models.parts.design_based.checks import design_findings
from jaxroy.models.parts.design_based.control_means import row_means
from jaxroy.models.parts.design_based.fit import DesignFit
from jaxroy.models.parts.priors import read_prior
from jaxroy.models.parts.selection.against_2sls import controls_against_instrument
from jaxroy.models.parts.selection.equation import outcome_log_unit
from jaxroy.models.parts.selection.estimator_choice import NAMING
from jaxroy.models.spec import Draws, Equations, Lacks, Model, Predictions, Results, row_blocks

PRIOR_KEYS = ("beta", "beta0", "beta1", "gamma", "omega")
_MOST_LEVELS = 200


def with_control_functions(model: Model) -> Model[DesignFit, Panel]:
    panel, options, survey = model.info, model.options, model.survey
    if options["flexible"] and len(panel.y) < len(panel.treated) * len(panel.periods.labels):
        first, second, choice = panel.designs
        levelled = _with_period_levels(first, model)
        panel = replace(
            panel, designs=(levelled, levelled if second is first else _with_period_levels(second, model), choice)
        )
    if survey.clusters is None:
        survey = replace(survey, clusters=panel.units.codes, cluster_column=options["unit"])
    settings = {name: options[name] for name in ("flexible", "degree")}
    settings |= {"confounding": bool(options["confounding"]), "prior": read_prior(options["prior"], PRIOR_KEYS, {})}
    fit = sample.fit_pooled(panel, model.table, survey, **settings)
    names = ["doubly robust weighting"] * bool(fit.estimands)
    names += [f"control functions of degree {fit.control.degree}"] * bool(fit.control.degree)
    equations = Equations(" with ".join(names), _draw, NAMING)
    return replace(
        model,
        data=fit,
        info=panel,
        prior=fit.control.prior,
        dims=fit.dims,
        coords=fit.coords,
        detail=fit.detail,
        equations=equations,
        results=replace(RESULTS, replicate=Lacks("simulator", equations.no_likelihood)),
        findings=tuple(design_findings(fit, panel.row_designs)),
        survey=survey,
    )


def _with_period_levels(design: Design, model: Model[None, Panel]) -> Design:
    """Where units come and go, the arms may be seen in different periods, so each period needs a level of its own."""
    periods, time, size = model.info.periods, model.options["time"], len(design.names)
    if len(periods.labels) > _MOST_LEVELS:
        raise InputError(
            f"An unbalanced panel of {len(periods.labels):,} periods is too large: each gets a level, and the most is "
            f"{_MOST_LEVELS}. Check that {time} counts the periods since baseline, or give flexible=False and a trend."
        )
    order = np.roll(np.arange(len(periods.labels)), -1)  # the first period is the base, if there is a constant
    kept = independent_columns(np.hstack([design.matrix, periods.codes[:, None] == order])) - size
    added = order[kept[kept >= 0]]
    names = design.names + tuple(f"{time}={periods.labels[period]}" for period in added)
    return replace(design, matrix=np.hstack([design.matrix, periods.codes[:, None] == added]), names=names)


def _encode(design: Design, model: Model[DesignFit, Panel], table: pd.DataFrame) -> np.ndarray:
    """With any levels of `_with_period_levels`."""
    own, time = encode(design, table), model.options["time"]
    if not (levels := design.names[own.shape[1] :]):
        return own
    when = sample.periods_of(model, select_columns(table, [time])[time], table.index)
    return np.hstack([own, np.array([f"{time}={label}" for label in model.info.periods.labels])[when, None] == levels])


def _draw(model: Model[DesignFit, Panel], count: int, rng: np.random.Generator) -> Draws:
    return model.data.draw(count, rng)


def _predict(
    model: Model[DesignFit, Panel], draws: Draws, table: pd.DataFrame | None, rng: np.random.Generator | None
) -> Predictions:
    """The mean of y0 and of y1, their difference, and the propensity, of a new unit with each row's covariates."""
    if rng is not None and model.equations:
        raise InputError(model.equations.no_likelihood)
    fit, index, p = model.data, (model.table if table is None else table).index, model.data.control.coefficients(draws)
    matrices = [design.matrix if table is None else _encode(design, model, table) for design in model.info.row_designs]
    for rows in row_blocks(len(index), len(p.gamma)):
        found = row_means(p, fit.control.recipe.terms([part[rows] for part in matrices]), np.ones(len(index[rows])))
        y0, y1 = fit.bounds.clip(found["y0"]), fit.bounds.clip(found["y1"])
        yield index[rows], {"y0": y0, "y1": y1, "effect": y1 - y0, "propensity": found["propensity"]}


def _against_instrument(model: Model[DesignFit, Panel], draws: Draws, rng: np.random.Generator) -> list[Finding]:
    """Clustering by unit is no choice of the user's, so the check still looks for shocks that units share."""
    own = model.survey if model.options["cluster"] else replace(model.survey, cluster_column=None)
    return list(controls_against_instrument(replace(model, survey=own), draws, rng))


RESULTS = Results(
    headline=control_effects.headline,
    effects=control_effects.effects,
    log_unit=outcome_log_unit,
    checks=(_against_instrument,),
    predict=_predict,
    observed=sample.observed,
    balance=sample.balance,
    figures=control_figures.FIGURES,
    describe=control_figures.describe,
    facts=sample.facts,
)
