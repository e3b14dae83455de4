"""From a constructor's checked table and designs to the arrays, the prior and the named parameters."""

import dataclasses

import numpy as np

from jaxroy.models.density import Density
from jaxroy.models.parts.errors import choose_errors
from jaxroy.models.parts.linear import spans_constant, whiten
from jaxroy.models.parts.outcomes.linear import Linear
from jaxroy.models.parts.selection.estimator_choice import PLAIN_CALL
from jaxroy.models.parts.transforms import TailIndex
from jaxroy.models.roy.likelihood.checks import with_likelihood
from jaxroy.models.roy.likelihood.outcomes import latent_outcomes
from jaxroy.models.roy.linear import coordinates, equations, samplers, tuned
from jaxroy.models.roy.linear.estimates import two_step_estimates
from jaxroy.models.roy.linear.padding import pad
from jaxroy.models.roy.linear.parameters import ArmOutcomes, Data, RoyModel, lay_out
from jaxroy.models.roy.linear.prior import build_prior, progress_rule
from jaxroy.models.roy.sample import Info, Sample, observations
from jaxroy.models.spec import Family, Results

FAMILY = Family(
    density=Density(
        coordinates.unpack, coordinates.log_jacobian, equations.log_prior, tuned.terms, tuned.log_likelihood
    ),
    constrain=coordinates.constrain,
    unconstrain=coordinates.unconstrain,
    problem=samplers.problem,
    pad=pad,
    observations=observations,
    gibbs=samplers.gibbs,
    draw_prior=samplers.draw_prior,
    fewer_assumptions=PLAIN_CALL,
)


def build(sample: Sample, results: Results) -> RoyModel:
    (info, rows), options = _arrays(sample.info, sample.survey.weights), sample.options
    confounding, kind = options["confounding"], None if info.complete.all() else options["incomplete"]
    laws, nu_prior, record = build_prior(options["prior"], info, rows)
    data = Data(
        rows=rows,
        masks=tuple(np.ones(len(design.names), dtype=bool) for design in info.designs),
        layout=lay_out(rows),
        rule=progress_rule(rows, record["progress"], options["nodes"]),
        errors=choose_errors(options["nu"], nu_prior, transform=TailIndex(np.sqrt(rows.weight.sum()) / 1.5)),
        outcome=Linear(),
        prior=laws,
        estimates=two_step_estimates(rows, laws),
        log_scale=np.log(np.float64(info.scale)),
        confounding=confounding,
        incomplete=kind,
    )
    unused = {"omega": not confounding, "nu": not data.errors.size, "progress": kind != "progress"}
    scalars = ["sigma0", "sigma1", *["rho0", "rho1"] * confounding, *["rho01"] * bool(kind), *["nu"] * data.errors.size]
    terms = ("term0", "term1", "selection_term")
    return sample.model(
        family=FAMILY,
        results=with_likelihood(results, True, samplers.check_quadrature),
        data=data,
        info=info,
        prior={key: value for key, value in record.items() if not unused.get(key)},
        dims={"beta0": terms[:1], "beta1": terms[1:2], "gamma": terms[2:], **dict.fromkeys(scalars, ())},
        coords={term: design.names for term, design in zip(terms, info.designs, strict=True)},
        notes={"rho01": "seen only through the incomplete rows: it rests largely on the prior"} if kind else {},
        measure=f"bracket probabilities for {np.sum(~info.complete)} rows" if kind == "bracket" else "density",
    )


def _arrays(info: Info, weights: np.ndarray) -> tuple[Info, ArmOutcomes]:
    first, second, choice = info.matrices
    centre = float(info.y.mean()) if spans_constant(first) and spans_constant(second) else 0.0
    scale = float(info.y.std())
    x0, basis0 = whiten(first, centre, scale)
    x1, basis1 = (x0, basis0) if second is first else whiten(second, centre, scale)
    z, basis = whiten(choice)
    rows = ArmOutcomes((info.y - centre) / scale, info.treated, info.complete, x0, x1, z, weights)
    own = dataclasses.replace(info, outcomes=latent_outcomes, bases=(basis0, basis1, basis), centre=centre, scale=scale)
    return own, rows
