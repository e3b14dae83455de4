"""The variation of the effects between units, which is no error of this sample's own mean effect.

A treated series' mean residual is its error, and how far its own effect lies from its cohort's. Borusyak, Jaravel and
Spiess count all of it as error. Here, what a cohort's residuals show beyond the noise that its changes before and
after adoption lead one to expect counts for half: it is probably effects, but may be shocks that last.
"""

import numpy as np
from scipy import sparse

from jaxroy.models.twfe.design.levels import members
from jaxroy.models.twfe.estimators.regression import Linear
from jaxroy.models.twfe.estimators.shocks import Parts, Shocks

_COUNTED = 0.5


def without_own_effects(linear: Linear, treated: np.ndarray, parts: Parts, shocks: Shocks) -> Linear:
    """With each treated series' mean residual shortened. The residuals are imputation's, without unit trends."""
    information, after = np.bincount(parts.of_row, linear.information), treated[parts.row]
    series, kind = parts.series, parts.kind[members(parts.series)]
    later, earlier = (np.bincount(series, information * side) for side in (after, ~after))
    totals = np.bincount(series, np.bincount(parts.of_row, linear.weights * linear.residuals) * after)
    usable = (later > 0) & (earlier > 0) & (np.bincount(series, ~after) > 1)

    contrast = shocks.sizes * information * np.where(after, 1, -(later / np.maximum(earlier, 1e-300))[series])
    contrasts = sparse.csr_array((contrast, (series, parts.period)), (len(kind), len(shocks.covariance)))[usable]
    noise = np.zeros(len(kind))
    noise[usable] = contrasts.multiply(contrasts @ shocks.covariance).sum(axis=1) * shocks.scales[kind[usable]]
    observed, expected, squares = (np.bincount(kind, values * usable) for values in (totals**2, noise, noise**2))
    excess = np.maximum(observed - expected - np.sqrt(2 * squares), 0)  # beyond one standard error of chance
    cut = 1 - np.sqrt(1 - (1 - _COUNTED) * excess / np.maximum(observed, 1e-300))

    means = (usable * cut[kind] * totals / np.maximum(later, 1e-300))[series[parts.of_row]]
    scale = linear.information / np.maximum(linear.weights, 1e-300)
    return linear._replace(residuals=linear.residuals - treated * scale * means)
