"""What the engine needs to sample the Tobit model."""

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.mcmc.methods import Gibbs
from jaxroy.mcmc.problem import Problem
from jaxroy.models.parts.weights import NO_WEIGHTED_SWEEP
from jaxroy.models.tobit.coordinates import pack, sections
from jaxroy.models.tobit.parameters import TobitModel
from jaxroy.models.tobit.quadrature import NODES


def problem(model: TobitModel) -> Problem:
    """Given omega, and the height of any frontier, the posterior is nearly normal, so they are the ridge."""
    data, log_density = model.data, model.family.log_density
    starts, place = _starts(model), sections(data)
    if data.units is None:
        return Problem(log_density, data, starts, cost=float(data.layout.censored + 50), pad=model.family.pad)
    axes = np.eye(starts.shape[1])
    ridge = axes[place["omega"]]
    if data.frontier:
        ridge = np.vstack([ridge, data.rows.f.mean(axis=0) @ axes[place["beta_aux"]] / data.estimates.omega])
    cost = float(NODES * data.layout.censored + 5 * len(data.weights))
    return Problem(log_density, data, starts, ridge=ridge, spacing=0.25, cost=cost, pad=model.family.pad)


def gibbs(model: TobitModel) -> Gibbs:
    if model.survey.weighted:
        raise InputError(NO_WEIGHTED_SWEEP)
    from jaxroy.models.tobit.blocks import GIBBS  # NumPyro is slow to import

    return GIBBS


def _starts(model: TobitModel) -> np.ndarray:
    """The quick estimates. With a frontier, also a wider law of the effects that the bound cuts deeply."""
    data, p = model.data, model.info.start
    points = [p]
    if data.frontier:
        points.append(p._replace(omega=2 * p.omega, delta=p.delta + 2 * p.omega * data.units.r.mean(axis=0)))
    starts = np.stack([pack(point, data, np) for point in points])
    if data.estimates_threshold:
        starts[:, sections(data)["threshold"]] = 0.0
    return starts
