"""Robust intervals are meant to hold whatever the effects are, so they do not lean on the default prior's pools.

Pooling pulls an effect that lies apart, such as the last lag of one that grows, towards the others. No sandwich shows
that bias. So the effects are moved back to where their own rows put them, unless the user asked for the pools.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxroy.models.twfe.hierarchical.linearisation import linearise, sweep_absorbed
from jaxroy.models.twfe.hierarchical.parameters import Data, HierarchicalModel, Parameters
from jaxroy.models.twfe.hierarchical.sandwich import prior_precision

_STEPS = 4  # of reweighted least squares; under normal errors one is exact


def is_unpooled(options: Mapping[str, object], robust: bool) -> bool:
    """Whether, if its chains pool the effects, its reported draws do not."""
    prior = options["prior"] or {}
    by_default = isinstance(prior, Mapping) and not {"pooling", "pool_sd"} & set(prior)
    return robust and by_default and options["fixed_effects"] == "joint"


def without_pools(model: HierarchicalModel) -> Data:
    """Each effect gets the prior of its pool's mean. One that the data do not identify stays in its pool."""
    data, size = model.data, model.data.pools.shape[1]
    freed = size - data.effects + np.flatnonzero(model.info.within.identified)
    pools, precision, mean = (
        np.array(data.pools),
        np.array(data.prior.precision),
        np.array(data.prior.coefficients.mean),
    )
    pools[:, freed], precision[freed, freed], mean[freed] = 0, precision[-1, -1], mean[-1]
    prior = data.prior._replace(precision=precision, coefficients=data.prior.coefficients._replace(mean=mean))
    return replace(data, pools=pools, prior=prior)


def lone_row_variance(p: Parameters, data: Data) -> float:
    """For a row that alone decides an effect: the variance that gives its 95% interval, over that by its curvature."""
    heaviness = float(data.errors.at(p.nu).heaviness)
    return (1 + heaviness) * float(stdtrit(1 / heaviness, 0.975) / ndtri(0.975)) ** 2 if heaviness else 1.0


def refit(p: Parameters, data: Data) -> Parameters:
    """The coefficients and the fixed effects at their mode, given the errors' parameters in `p`."""
    prior, pooled = prior_precision(p, data), data.pools.any(axis=0)
    prior_mean = np.where(pooled, data.prior.coefficients.mean[-1], data.prior.coefficients.mean[: data.pools.shape[1]])
    for _ in range(_STEPS if data.errors.at(p.nu).heaviness else 1):
        rows = sweep_absorbed(linearise(p, data, np.asarray(data.counts.grid)))
        gram, score, slopes = rows.normal_equations()
        step = np.linalg.solve(gram + prior, score + prior @ (prior_mean - p.coefficients))
        p = p._replace(coefficients=p.coefficients + step, units=(rows.levels - slopes @ step).T)
        if rows.absorbed is not None and p.absorbed is not None:
            p = p._replace(absorbed=p.absorbed - rows.absorbed[:-1] @ step)
    return p
