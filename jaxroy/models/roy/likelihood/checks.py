"""What a likelihood's draws show to be amiss, and its answer against the design's."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.models.findings import Finding
from jaxroy.models.parts.design_based.control_functions import Form
from jaxroy.models.parts.design_based.control_means import arm_means, overall_means
from jaxroy.models.parts.design_based.fit import fit_design
from jaxroy.models.parts.errors.moments import tail_finding
from jaxroy.models.parts.figures import thin
from jaxroy.models.parts.selection.against_2sls import against_instrument
from jaxroy.models.parts.selection.checks import edge_findings
from jaxroy.models.parts.selection.covariate_columns import instrument_names
from jaxroy.models.parts.selection.estimator_choice import PLAIN_CALL
from jaxroy.models.roy.likelihood.outcomes import key_effects, latent_outcomes
from jaxroy.models.roy.likelihood.replicates import replicate
from jaxroy.models.roy.sample import expected_progress
from jaxroy.models.spec import Check, Draws, Lacks, Model, Results
from jaxroy.models.wording import decimals, number

AGAINST_THE_DESIGN = "Against the design"
_DISAGREES, _FEWEST_ROWS = 2.8, 50  # standard errors; and rows of each arm


def with_likelihood(results: Results, known: bool = True, *own: Check) -> Results:
    """`known` says whether every row has the outcome's covariates."""
    unknown = Lacks("simulator", "Some unselected rows lack a covariate of the outcome, so theirs cannot be simulated.")
    checks = (correlations_and_tails, *own, against_the_design)
    return dataclasses.replace(
        results, key_effects=key_effects, replicate=replicate if known else unknown, checks=checks
    )


def correlations_and_tails(model: Model, draws: Draws, rng: np.random.Generator) -> Iterator[Finding]:
    for name in ("rho", "rho0", "rho1"):
        yield from edge_findings(name, draws[name]) if name in draws else ()
    if model.data.outcome.continuous and (errors := model.data.errors).at(errors.start(1)).nu is not None:
        yield tail_finding(errors.at(errors.by_draw(draws)))


def against_the_design(model: Model, draws: Draws, rng: np.random.Generator) -> Iterator[Finding]:
    """Against 2SLS where there are compliers; and otherwise against the plain call, if that has an answer."""
    selected, confounding = model.info.form == "selected", model.options["confounding"]
    if not selected:
        yield from against_instrument(_shown, model, draws, rng)
    if confounding if not selected else not (confounding and instrument_names(model.info.designs, model.table)):
        return
    name = "selection_bias" if selected else "att"
    try:
        plain = _plain_answer(model, rng) if np.bincount(model.info.treated).min() >= _FEWEST_ROWS else None
    except InputError:
        plain = None
    if plain is None:
        yield Finding(AGAINST_THE_DESIGN, "unchecked", "An arm is too small for the plain call to be a test")
        return
    found = key_effects(model, thin(draws, 128))
    own = found.get(name, found.get("ate", plain))
    mean, sd, estimate, se = (
        number(value, decimals(10 * plain.std(), plain.mean()))
        for value in (own.mean(), own.std(), plain.mean(), plain.std())
    )
    result = f"For {name} the plain call gives {estimate} (SD {se}) where the likelihood gives {mean} (SD {sd})"
    if abs(own.mean() - plain.mean()) > _DISAGREES * np.sqrt(max(abs(plain.var() - own.var()), plain.var() / 2)):
        message = f"The model disagrees with the design. {result}. It rests on its assumed shapes. {PLAIN_CALL}."
        yield Finding(AGAINST_THE_DESIGN, "failed", result, PLAIN_CALL, message)
    else:
        yield Finding(AGAINST_THE_DESIGN, "passed", result)


def _shown(model: Model, draws: Draws, rows: slice) -> np.ndarray:
    return latent_outcomes(model, draws).shown(rows)


def _plain_answer(model: Model, rng: np.random.Generator) -> np.ndarray:
    """Draws of the selection bias, by the control function that joint normality implies; or of att."""
    info, progress = model.info, expected_progress(model.info, model.prior)
    settings = {"confounding": model.options["confounding"], "degree": 1, "flexible": info.form != "selected"}
    form: Form = "separate" if info.form == "common" else info.form
    fit = fit_design(info.y, progress, info.designs, model.table, model.survey, form=form, **settings)
    draws = fit.draw(400, rng)
    if info.form != "selected":
        return np.diff(fit.identified(draws)["att"], axis=0)[0]
    p, terms, weights = fit.control.coefficients(draws), fit.control.terms, model.survey.weights * info.treated
    return arm_means(p, terms, info.treated, weights)[1] - overall_means(p, terms, weights)[1]
