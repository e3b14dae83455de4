"""Rough estimates by least squares, for the default prior, the quadrature and the samplers' starts."""

import itertools

import numpy as np

from jaxroy.models.panel_roy.coordinates import join, zeta_from
from jaxroy.models.panel_roy.levels import intercept_sd
from jaxroy.models.panel_roy.parameters import Data, Estimates, Units
from jaxroy.models.parts.linear import least_squares
from jaxroy.models.parts.selection.checks import arm_scales, refuse_exact_fit
from jaxroy.models.parts.selection.equation import expected_shock, probit_start

_REACH = 0.7  # of the starts' correlations, as a share of the ball's radius
_LONE_PERIODS = 8


def by_least_squares(units: Units, weights: np.ndarray) -> Estimates:
    e, squares, df = np.zeros(units.y.shape), np.zeros(2), np.zeros(2)
    for arm, x in enumerate((units.x0, units.x1)):
        cells = units.seen & (units.treated == arm)[:, None]
        coefficients, squares[arm], df[arm] = least_squares(x[cells], units.y[cells], weights[cells.nonzero()[0]])
        e[cells] = units.y[cells] - x[cells] @ coefficients
    total = arm_scales(squares, df)
    refuse_exact_fit(total, 1e-6)
    size, count = units.w.shape[2], units.seen.sum(axis=1)
    if not size:
        return Estimates(total, total, 0.0, 0.0)

    basis, lengths, _ = np.linalg.svd(units.w, full_matrices=False)
    basis = basis * (lengths > 1e-9 * lengths.max())[:, None]
    columns = np.concatenate([units.y[..., None], units.x0, units.x1], axis=2)
    columns -= basis @ (basis.swapaxes(1, 2) @ columns)
    for arm in (0, 1):
        own = columns[units.treated == arm].reshape(-1, columns.shape[2])
        _, squares[arm], spare = least_squares(
            own[:, 1:], own[:, 0], weights[units.treated == arm].repeat(columns.shape[1])
        )
        df[arm] = np.maximum(count - size, 0)[units.treated == arm].sum() - (len(own) - spare)
    within = np.minimum(arm_scales(squares, df), total)
    refuse_exact_fit(within, 1e-6, "With the random effects, the outcome formula fits", "varies within units")
    between = np.mean((total**2 - within**2)[units.treated.astype(int)]) / size
    reach = np.linalg.norm(np.einsum("ntq,nt->nq", basis, e), axis=1) / np.sqrt(1 + (lengths**2).sum(axis=1))
    return Estimates(
        total, within, max(between, 0.02 * total.min() ** 2), reach.max() / max(1.48 * np.median(reach), 1e-9)
    )


def starts(data: Data, known: Estimates) -> np.ndarray:
    """Regressions that correct for a grid of common correlations, and for each sign of one in a single period."""
    units, periods = data.units, data.periods
    z, treated = np.asarray(units.z), np.asarray(units.treated)
    gamma = probit_start(z, treated, data.weights)
    shock = expected_shock(z @ gamma, treated)
    sigma = known.within * np.exp(-data.errors.at(data.errors.start(1)).heaviness)

    def regression(arm: int) -> np.ndarray:
        """Coefficients for y, and for the selection shock in each period alone."""
        own, prior = units.treated == arm, (data.prior.beta0, data.prior.beta1)[arm]
        roots, variance = np.sqrt(data.weights[own]), known.total[arm] ** 2
        x, y = (units.x0, units.x1)[arm][own] * roots[:, None, None], units.y[own] * roots[:, None]
        flat = x.reshape(-1, x.shape[2])
        shift = flat.T @ y.ravel() / variance + prior.precision @ prior.mean
        by_shock = np.einsum("ntk,n->kt", x, shock[own] * roots) / variance
        return np.linalg.solve(flat.T @ flat / variance + prior.precision, np.column_stack([shift, by_shock]))

    common = [np.full(periods, share / periods**0.5) for share in ((0, -_REACH, _REACH) if data.correlations else (0,))]
    pairs = list(itertools.product(common, common))
    if data.confounding and data.free > 1:
        chosen = np.unique(np.linspace(0, periods - 1, _LONE_PERIODS).round().astype(int))
        pairs += [(sign * lone, sign * lone) for lone in _REACH * np.eye(periods)[chosen] for sign in (-1, 1)]
    rho, level = np.array(pairs), None
    root = np.tile(np.sqrt(known.between) * np.eye(data.effects), (len(rho), 1, 1))
    omega = sigma[:, None] * rho
    if data.level is not None:  # it takes over the common correlations
        level = (np.arange(len(rho)) < len(common) ** 2)[:, None] * rho[..., 0] * periods**0.5
        rho[: len(common) ** 2] = 0.0
        omega = sigma[:, None] * rho + intercept_sd(root[0], data) * level[..., None]
    fits = regression(0), regression(1)
    betas = [fit[:, 0] - omega[:, arm] @ fit[:, 1:].T for arm, fit in enumerate(fits)]
    zeta = zeta_from(np.log(sigma)[:, None] + 0 * rho, rho, level, root, data)
    beta = np.hstack([*betas, np.tile(gamma, (len(rho), 1))])
    return np.asarray(join(beta, zeta, root, data.errors.start(len(rho)), data, np))
