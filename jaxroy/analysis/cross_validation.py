"""Leave-one-out cross-validation by ArviZ, fed a block of observations at a time."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from jaxroy.data.errors import InputError, listing
from jaxroy.data.panel import code
from jaxroy.inference.fit import Fit, check_fit
from jaxroy.inference.robust.terms import Terms
from jaxroy.mcmc.diagnostics import effective_size
from jaxroy.models.findings import announce
from jaxroy.models.spec import Model
from jaxroy.runtime.precision import float64

_FLAT, _MILD = 1e-3, 1.0  # ranges of an observation's log-likelihood over the draws


def loo(fit: Fit) -> Any:
    """Pareto-smoothed leave-one-out cross-validation over the rows or units, as ArviZ's pointwise `ELPDData`.

    With clusters it leaves out one cluster at a time, and with weights it scores the weighted log-likelihood.
    """
    import arviz
    import xarray

    model = check_fit(fit).model
    if fit.shape[0] * fit.shape[1] < 100:
        raise InputError("loo needs a fit with at least 100 draws.")
    labels, positions = held_out(model), model.family.unconstrain(model, fit.unadjusted.pooled)
    old = arviz.__version__.startswith("0.")
    elpd, penalty, terms = ("elpd_loo", "p_loo", "loo_i") if old else ("elpd", "p", "elpd_i")
    some = positions.reshape(*fit.shape, -1)[..., :: max(1, positions.shape[1] // 32)]
    efficiency = min(1.0, np.mean([effective_size(draws) for draws in np.moveaxis(some, 2, 0)]) / len(positions))
    parts = [_leave_out(block.reshape(*fit.shape, -1), efficiency, terms) for block in log_likelihood_blocks(fit)]
    pointwise, shapes, penalties = np.hstack([values for values, _ in parts])
    result = parts[-1][1]
    coords = {"observation": np.asarray(labels.to_flat_index())}
    unreliable = shapes > result.good_k
    whole = {
        elpd: pointwise.sum(),
        "se": np.sqrt(len(labels) * pointwise.var(ddof=0 if old else 1)),
        penalty: penalties.sum(),
        "n_data_points": len(labels),
        "warning": bool(unreliable.any()),
        terms: xarray.DataArray(pointwise, coords, name=terms),
        "pareto_k": xarray.DataArray(shapes, coords, name="pareto_k"),
    }
    if unreliable.any():
        announce(
            [
                f"Leaving out {listing(labels[unreliable])} changes the posterior too much for loo to be reliable "
                f"(Pareto k above {result.good_k:.2f})."
            ]
        )
    if old:
        return type(result)(data=[whole.get(name, value) for name, value in result.items()], index=result.index)
    return dataclasses.replace(result, **whole, log_weights=None)


def _leave_out(block: np.ndarray, efficiency: float, terms: str) -> tuple[np.ndarray, Any]:
    """Each observation's score, Pareto k and penalty, from chains by draws by observations; and ArviZ's own result.

    One that is all but certain has weights that hardly vary. They need no smoothing, and have no tail to measure.
    """
    import arviz
    import xarray

    count, span = block.shape[0] * block.shape[1], np.ptp(block, axis=(0, 1))
    stand_in = np.random.default_rng(0).normal(0, 0.1, (*block.shape[:2], 1))  # ArviZ refuses a constant
    values = np.where(span < _FLAT, stand_in, block)
    groups: Any = {"log_likelihood": xarray.Dataset({"y": (("chain", "draw", "row"), values)})}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ would warn of each block; one warning for all follows
        old = arviz.__version__.startswith("0.")
        container = arviz.InferenceData(**groups) if old else xarray.DataTree.from_dict(groups)
        result: Any = arviz.loo(container, pointwise=True, reff=efficiency)
    scores, shapes = np.array(getattr(result, terms)).ravel(), np.array(result.pareto_k).ravel()
    even = (span < _FLAT) | (span < _MILD) & ~(shapes <= result.good_k)
    scores[even], shapes[even] = (np.log(count) - logsumexp(-block, axis=(0, 1)))[even], 0.0
    return np.stack([scores, shapes, logsumexp(block, axis=(0, 1)) - np.log(count) - scores]), result


def held_out(model: Model) -> pd.Index:
    """The labels of what is left out in turn: the clusters, or else the observations."""
    observations, clusters = model.family.observations(model), model.family.clusters(model)
    if clusters is None:
        return observations
    count, column = int(clusters.max()) + 1, model.survey.cluster_column
    labels = code(model.table[column]).values if column in model.table else pd.RangeIndex(count)
    return labels if len(labels) == count else pd.RangeIndex(count)  # strata may have split them


def log_likelihood_blocks(fit: Fit) -> Iterator[np.ndarray]:
    """The weighted log-likelihood of each of `held_out`, in blocks: the draws as sampled by those."""
    blocks = Terms(fit.model).by_cluster(fit.model.family.unconstrain(fit.model, fit.unadjusted.pooled))
    while (block := float64()(next)(blocks, None)) is not None:  # so that the caller's precision is left alone
        yield block
