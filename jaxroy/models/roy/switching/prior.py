"""The prior: defaults that scale with the data, or the user's."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import betaln

from jaxroy.models.parts import priors
from jaxroy.models.parts.outcomes.law import OutcomeLaw
from jaxroy.models.parts.priors import Gamma, Record
from jaxroy.models.roy.sample import Info
from jaxroy.models.roy.switching.coordinates import name_parameters
from jaxroy.models.roy.switching.parameters import Parameters, Prior, SwitchingModel, SwitchingOutcomes
from jaxroy.models.spec import Draws
from jaxroy.numerics.arrays import Scalar


def build_prior(
    prior: object,
    terms: Mapping[str, Sequence[str]],
    info: Info,
    rows: SwitchingOutcomes,
    outcome: OutcomeLaw,
    sd: Scalar,
    confounding: bool,
) -> tuple[Prior, Gamma, dict[str, Record]]:
    """The prior in the samplers' units, that of nu - 1, and the record of all in the user's units.

    `terms` names the entries of each beta and of gamma. `sd` is the residual SD of a fit that ignores selection.
    """
    spec = priors.read_prior(prior, list(dict.fromkeys(["beta", *terms, *["sigma"] * outcome.scaled, "rho", "nu"])), {})
    seen, laws, record = ~np.isnan(info.y), [], {}
    level = outcome.level(float(np.average(rows.y[seen], weights=rows.weight[seen])))
    centres = [*(level * x[x.any(axis=1)].mean(axis=0) for x in rows.x), 0.0]  # the coefficients of a constant
    for (name, labels), basis, centre in zip(terms.items(), info.bases, centres, strict=True):
        key = name if name in spec else name.rstrip("01")
        law, record[name] = priors.normal_prior(key, spec.get(key), labels, basis, centre)
        laws.append(law)
    rate = 1 / float(sd * info.scale) if outcome.continuous else 2.0
    scale = priors.positive_settings("sigma", spec.get("sigma"), shape=2.0, rate=rate)
    sigma = Gamma(np.float64(scale["shape"]), np.float64(scale["rate"] * info.scale))
    shapes = priors.positive_settings("rho", spec.get("rho"), a=2.0, b=2.0)
    a, b = shapes.values()
    constant = outcome.scaled * sigma.log_constant() - confounding * (betaln(a, b) + (a + b - 1) * math.log(2))
    record |= {"sigma": {"distribution": "gamma", **scale}} if outcome.scaled else {}
    record |= {"rho": {"distribution": "beta on (-1, 1)", **shapes}} if confounding else {}
    nu, record["nu"] = priors.nu_prior(spec.get("nu"))
    return Prior(tuple(laws[:-1]), laws[-1], sigma, np.array([a, b]), len(rows.x) * constant), nu, record


def draw_prior(model: SwitchingModel, count: int, rng: np.random.Generator) -> Draws:
    """`name_parameters` leaves out what the model lacks."""
    prior, shape = model.data.prior, (count, len(model.data.rows.x))
    beta, gamma = tuple(law.draw(count, rng) for law in prior.beta), prior.gamma.draw(count, rng)
    sigma, rho = (
        rng.gamma(prior.sigma.shape, 1 / prior.sigma.rate, shape),
        2 * rng.beta(prior.rho[0], prior.rho[1], shape) - 1,
    )
    return name_parameters(model, Parameters(beta, gamma, sigma, rho, model.data.errors.draw_prior(count, rng)))
