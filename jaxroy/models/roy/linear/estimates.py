"""Two-step estimates in NumPy, which shape the samplers' coordinates and start the search for modes."""

import itertools

import numpy as np

from jaxroy.models.parts.selection.equation import expected_shock, index_stretch, probit_start
from jaxroy.models.roy.linear.coordinates import pack
from jaxroy.models.roy.linear.parameters import ArmOutcomes, Data, Estimates, Parameters, Prior
from jaxroy.models.roy.linear.prior import residual_scales


def two_step_estimates(rows: ArmOutcomes, prior: Prior) -> Estimates:
    """A probit, and in each arm the regression of y - omega E[u | d] on x, which is linear in omega."""
    z, treated = np.asarray(rows.z), np.asarray(rows.treated)
    gamma = probit_start(z, treated, rows.weight)
    index, sd = z @ gamma, residual_scales(rows)
    shock = expected_shock(index, treated)
    lines, informed, shrinkage = [], np.zeros(2), np.zeros(2)
    for arm, (x, law) in enumerate(((rows.x0, prior.beta0), (rows.x1, prior.beta1))):
        seen = (rows.treated == arm) & rows.complete
        own = x[seen] * rows.weight[seen, None] / sd[arm] ** 2
        gram = own.T @ x[seen]
        covariance = np.linalg.inv(gram + law.precision)
        lines.append(np.stack([rows.y[seen] @ own + law.precision @ law.mean, -shock[seen] @ own]) @ covariance)
        informed[arm] = (covariance * gram).sum() / len(gram)
        shrinkage[arm] = np.mean((shock * (shock + index))[rows.treated == arm])
    return Estimates((lines[0], lines[1]), sd, informed, shrinkage, gamma, index_stretch(index))


def starts(data: Data) -> np.ndarray:
    """For each pair of correlations on a grid, the estimates that correct for such selection. The first has none."""
    known = data.estimates
    rho = np.array(list(itertools.product((0.0, -0.7, 0.7) if data.confounding else (0.0,), repeat=2)))
    sigma = known.sd / np.sqrt(1 - rho**2 * known.shrinkage)
    beta0, beta1 = (
        line[0] + np.outer(omega, line[1]) for line, omega in zip(known.lines, (sigma * rho).T, strict=True)
    )
    nu = data.errors.start(len(rho))
    narrowing = np.exp(-data.errors.at(nu).heaviness)[..., None]
    gamma = np.tile(known.gamma, (len(rho), 1))
    return np.asarray(pack(Parameters(beta0, beta1, gamma, narrowing * sigma, rho, np.zeros(len(rho)), nu), data, np))
