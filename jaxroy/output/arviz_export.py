"""`to_arviz`: a fit in ArviZ's container, with the groups that its checks and comparisons need."""

from typing import Any

import numpy as np

from jaxroy.analysis.cross_validation import held_out, log_likelihood_blocks
from jaxroy.analysis.prediction import replicate_blocks, seeded
from jaxroy.data.errors import InputError
from jaxroy.data.limits import memory
from jaxroy.data.options import check_flag
from jaxroy.inference.fit import Fit, check_fit
from jaxroy.models.findings import announce
from jaxroy.models.spec import Lacks
from jaxroy.output.saving.netcdf import AXES, Group, sampled_groups

_ORDINARY = 1e9  # the most bytes that a group of draws by rows takes unasked


def to_arviz(
    fit: Fit, *, log_likelihood: bool | None = None, posterior_predictive: bool | None = None, seed: int | None = None
) -> Any:
    """The fit as ArviZ's own container: `InferenceData` under ArviZ 0.x, and an xarray `DataTree` under 1.x.

    Args:
        log_likelihood: Whether to add that group, for `az.loo` and `az.compare`. It has a number for each draw and
            observation, so the default adds it if it takes at most 1 GB, and otherwise warns. Its terms are those of
            `jr.loo`: weighted, summed by cluster, and at a robust fit's draws as they were sampled.
        posterior_predictive: The same, for `az.plot_ppc`.
        seed: Of the predictive draws. The default is the fit's own.
    """
    import arviz
    import xarray

    model, rng, groups = check_fit(fit).model, seeded(fit, seed), sampled_groups(fit)
    scored = not isinstance(model.family.pointwise, Lacks) or bool(log_likelihood)
    if scored or posterior_predictive or model.equations and not isinstance(model.results.observed, Lacks):
        observed, labels = model.results.observed(model), held_out(model) if scored else model.table.index
        names = {name: f"{name}_" if name in (*AXES, "row", "unit", "cluster") else name for name in observed}
        counts, rows = {axis: groups["posterior"][axis] for axis in AXES}, len(model.table)
        groups["observed_data"] = {names[name]: (("row",), values) for name, values in observed.items()}
        if scored and _wanted("log_likelihood", log_likelihood, fit, len(labels), "jr.loo(fit)"):
            terms = np.hstack(list(log_likelihood_blocks(fit))).reshape(*fit.shape, -1)
            axis = "cluster" if model.options.get("cluster") else "row" if len(labels) == rows else "unit"
            units: Group = {} if axis == "row" else {axis: ((axis,), np.asarray(labels.to_flat_index()))}
            outcome = next(iter(names.values()), "observed")
            groups["log_likelihood"] = counts | units | {outcome: ((*AXES, axis), terms)}
        if posterior_predictive is None and isinstance(model.results.replicate, Lacks):
            posterior_predictive = False
        if _wanted("posterior_predictive", posterior_predictive, fit, rows * len(names), 'jr.plot(fit, "ppc")'):
            groups["posterior_predictive"] = counts | {
                names[name]: ((*AXES, "row"), values.reshape(*fit.shape, -1))
                for name, values in replicate_blocks(model, fit.pooled, rng).items()
            }
    datasets: dict[str, Any] = {name: xarray.Dataset(variables) for name, variables in groups.items() if variables}
    return (
        arviz.InferenceData(**datasets) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(datasets)
    )


def _wanted(group: str, asked: bool | None, fit: Fit, columns: int, instead: str) -> bool:
    """Whether to build a group of draws by `columns`. While its blocks are joined, it is in memory twice."""
    if asked is not None and not check_flag(group, asked):
        return False
    size, limit = 8 * fit.shape[0] * fit.shape[1] * columns, memory()
    facts, remedy = f"The group {group} would take {size / 1e9:,.1f} GB", f"{group}=False and use {instead}"
    if asked and 2 * size > limit:
        raise InputError(f"{facts}, too much for this machine. Pass {remedy}, which needs little memory.")
    if asked or size <= min(_ORDINARY, limit / 8):
        return True
    choice = f"{group}=True to have it, or " if 2 * size <= limit else ""
    announce([f"{facts}, so it is left out. Pass {choice}{remedy}."], stacklevel=4)
    return False
