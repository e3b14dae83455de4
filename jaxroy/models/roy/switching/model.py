"""From a constructor's checked table and designs to a `Model`."""

import dataclasses

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.models.density import Density
from jaxroy.models.findings import Finding
from jaxroy.models.parts.design_based.control_functions import Form, suffixes
from jaxroy.models.parts.errors import choose_errors
from jaxroy.models.parts.linear import least_squares, spans_constant, whiten
from jaxroy.models.parts.outcomes import OUTCOMES
from jaxroy.models.parts.outcomes.law import OutcomeLaw
from jaxroy.models.parts.selection.equation import expected_shock, index_stretch, probit_start
from jaxroy.models.parts.selection.estimator_choice import PLAIN_CALL
from jaxroy.models.parts.transforms import TailIndex
from jaxroy.models.roy.likelihood.checks import with_likelihood
from jaxroy.models.roy.likelihood.outcomes import latent_outcomes
from jaxroy.models.roy.sample import Info, Sample, observations
from jaxroy.models.roy.switching import coordinates, equations, samplers, tuned
from jaxroy.models.roy.switching.padding import pad
from jaxroy.models.roy.switching.parameters import Data, Estimates, SwitchingModel, SwitchingOutcomes, in_blocks
from jaxroy.models.roy.switching.prior import build_prior, draw_prior
from jaxroy.models.spec import Family, Lacks, Results

NO_SWEEP = 'No Gibbs sweep is written for heckman, common=True, probit or Poisson. Use method="auto" or "nuts".'

FAMILY = Family(
    density=Density(
        coordinates.unpack, coordinates.log_jacobian, equations.log_prior, tuned.terms, tuned.log_likelihood
    ),
    constrain=coordinates.constrain,
    unconstrain=coordinates.unconstrain,
    problem=samplers.problem,
    pad=pad,
    observations=observations,
    gibbs=Lacks("Gibbs sweep", NO_SWEEP),
    draw_prior=draw_prior,
    fewer_assumptions=PLAIN_CALL,
)


def build(sample: Sample, results: Results) -> SwitchingModel:
    options, form, findings = sample.options, sample.info.form, list(sample.findings)
    outcome, designs = OUTCOMES[options["family"]], sample.info.designs
    ends, confounding, choice = suffixes(form), options["confounding"], designs[2]
    shift = (choice.equation.response_name,) * (form == "common")
    terms = {f"beta{end}": design.names + shift for end, design in zip(ends, designs, strict=False)}
    terms["gamma"] = choice.names
    info, rows = _arrays(sample.info, outcome, sample.survey.weights)
    estimates = _quick_estimates(rows, form, outcome, designs[0].equation.response_name, findings)
    prior, nu_prior, record = build_prior(options["prior"], terms, info, rows, outcome, estimates.sd[0], confounding)
    data = Data(
        rows=rows,
        blocks=in_blocks(rows),
        masks=tuple(np.ones(len(names), dtype=bool) for names in terms.values()),
        errors=choose_errors(options["nu"], nu_prior, transform=TailIndex(np.sqrt(rows.weight.sum()) / 1.5)),
        outcome=outcome,
        prior=prior,
        estimates=estimates,
        log_scale=np.log(np.float64(info.scale)),
        form=form,
        confounding=confounding,
    )
    axes = [*(f"term{end}" for end in ends), "selection_term"]
    scalars = [name + end for name, has in (("sigma", outcome.scaled), ("rho", confounding)) if has for end in ends]
    return sample.model(
        family=FAMILY,
        results=with_likelihood(results, not np.isnan(designs[0].matrix).any()),
        data=data,
        info=info,
        prior={key: law for key, law in record.items() if key != "nu" or data.errors.size},
        dims={name: (axis,) for name, axis in zip(terms, axes, strict=True)}
        | dict.fromkeys([*scalars, *["nu"] * data.errors.size], ()),
        coords=dict(zip(axes, terms.values(), strict=True)),
        findings=tuple(findings),
        measure="density" if outcome.continuous else "probability",
    )


def _arrays(info: Info, outcome: OutcomeLaw, weights: np.ndarray) -> tuple[Info, SwitchingOutcomes]:
    matrices, y = info.matrices[: len(suffixes(info.form))], info.y
    if info.form == "common":
        matrices = [np.column_stack([matrices[0], info.treated])]
    known = ~np.isnan(matrices[0]).any(axis=1)
    centred = outcome.continuous and all(spans_constant(matrix[known]) for matrix in matrices)
    centre, scale = float(np.nanmean(y)) if centred else 0.0, float(np.nanstd(y)) if outcome.continuous else 1.0
    x, bases = tuple(np.zeros(matrix.shape) for matrix in matrices), []
    for inner, matrix in zip(x, matrices, strict=True):
        inner[known], basis = whiten(matrix[known], centre, scale)
        bases.append(basis)
    z, basis = whiten(info.matrices[2])
    rows = SwitchingOutcomes(np.nan_to_num((y - centre) / scale), info.treated, x, z, weights)
    return dataclasses.replace(info, outcomes=latent_outcomes, bases=(*bases, basis), scale=scale), rows


def _quick_estimates(
    rows: SwitchingOutcomes, form: Form, outcome: OutcomeLaw, name: str, findings: list[Finding]
) -> Estimates:
    """A probit for the choice; and for each equation a fit that ignores it, and the regression of E[u | d] on x."""
    y, treated, z, weight = map(np.asarray, (rows.y, rows.treated, rows.z, rows.weight))
    gamma = probit_start(z, treated, weight)
    index = z @ gamma
    shock, found = expected_shock(index, treated), []
    members = {
        "separate": {" among the untreated": ~treated, " among the treated": treated},
        "common": {"": treated | ~treated},
        "selected": {"": treated},
    }
    for design, (where, own) in zip(rows.x, members[form].items(), strict=True):
        x = np.asarray(design)[own]
        beta, sd, doubt = outcome.rough(x, y[own], weight[own])
        if sd < 1e-7:
            raise InputError(f"The outcome formula fits {name} exactly, which leaves no error to model.")
        if doubt:
            message = f"{name}{where} {doubt}"
            findings.append(Finding("Outcome", "warning", message.split(". ")[0], PLAIN_CALL, message))
        bias, squares, _ = least_squares(x, shock[own], weight[own])
        found.append((beta, sd, bias, np.mean((shock * (shock + index))[own]) - squares / own.sum()))
    betas, sds, biases, shrinkage = zip(*found, strict=True)
    knee = np.sqrt(weight.sum()) / 3
    return Estimates(betas, np.array(sds), biases, np.clip(shrinkage, 0, 0.9), gamma, index_stretch(index), knee)
