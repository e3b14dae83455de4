"""The clustered sandwich of the shared coefficients: those of the periods, the covariates and the effects.

The bread allows for the way that t errors and a unit's scale give way to the residuals. The meat is
`moments.few_clusters`', for which the usual errors are the model's own, scaled to the size of the clusters' scores.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxroy.models.twfe.hierarchical.linearisation import Linearised
from jaxroy.models.twfe.hierarchical.parameters import Data, Parameters
from jaxroy.moments.few_clusters import Influential, batches, pooled_variance

_LEAST_CURVATURE = 0.3  # over that with the scales and the mixing weights known
_SLIGHT = 0.02  # the size of a cluster's leverage that needs no correction
_BORROWED = 0.02  # of a cluster's leverage counts as seen as the model expects, in case its residuals can show nothing
_ROUNDING = 1e-12


class Bread(NamedTuple):
    """Coordinates z, with coefficients = z @ basis.T, in which least squares with the prior has precision I."""

    basis: np.ndarray
    inverse: np.ndarray
    curvature: np.ndarray  # the posterior's precision, which is diagonal too
    prior: np.ndarray  # the prior's precision


class Sandwich(NamedTuple):
    covariance: np.ndarray
    df: np.ndarray


def find_bread(rows: Linearised, p: Parameters) -> Bread:
    """Mixing weights and a unit's scale give way to its residuals, so the curvature is below that of least squares."""
    data, periods = rows.data, len(rows.data.y)
    prior = prior_precision(p, data)
    gram, lost = prior.copy(), np.zeros_like(prior)
    for units, design, _ in rows.blocks():
        gram += _gram(design)
        design, residuals, lightness = design[:, :periods], rows.residuals[units, :periods], rows.lightness[units]
        if (lightness < 1).any():
            lost += _gram(design * np.sqrt(2 * (1 - lightness))[..., None])
        if p.sigma0 is not None:
            from_prior = 0.5 if (df := data.prior.scale_df) is None else df * (p.sigma0 / p.sigma[units]) ** 2
            held = (residuals**2 * lightness).sum(axis=1) + from_prior
            lost += _gram(((residuals * lightness)[:, None] @ design)[:, 0] * np.sqrt(2 / held)[:, None])
    sizes = np.sqrt(np.diag(gram))
    root = sizes[:, None] * np.linalg.cholesky(gram / np.outer(sizes, sizes) + _ROUNDING * np.eye(len(gram)))
    basis = np.linalg.inv(root).T
    shares, axes = np.linalg.eigh(basis.T @ lost @ basis)
    basis = basis @ axes
    return Bread(basis, (root @ axes).T, np.maximum(1 - shares, _LEAST_CURVATURE), basis.T @ prior @ basis)


def find_sandwich(rows: Linearised, bread: Bread, clusters: np.ndarray, wanted: np.ndarray, tails: float) -> Sandwich:
    """Of the combinations of the coefficients in the rows of `wanted`. `clusters` is by unit.

    A cluster's noise is its squared score over what the model expects, in all directions. Its usual errors are the
    model's, times the mean of that noise and all the clusters' (but at least 1), times `tails`.
    """
    directions, count = (wanted @ bread.basis / bread.curvature).T, clusters.max() + 1
    scores, observed, expected = np.empty((count, len(wanted))), np.empty(count), np.empty(count)
    large = []
    for own, design, residuals in _by_cluster(rows, bread, clusters):
        plain, leverage = (residuals[:, None] @ design)[:, 0], design @ design.mT
        trace, size = np.trace(leverage, axis1=1, axis2=2), np.einsum("gij,gij->g", leverage, leverage)
        scores[own], borrowed = plain @ directions, _BORROWED * trace + _ROUNDING
        observed[own], expected[own] = (plain**2).sum(axis=1) + borrowed, trace - size + borrowed
        if (chosen := size > _SLIGHT**2).any():
            large.append((own[chosen], design[chosen] @ directions, leverage[chosen], residuals[chosen]))
    noise = tails * (observed / expected + max(observed.sum() / expected.sum(), 1.0)) / 2
    influential = (
        Influential(own, contrasts, leverage, left, noise[own, None, None] * np.eye(left.shape[1]), sources=own)
        for own, contrasts, leverage, left in large
    )
    noise_df = np.full(count, 4.0 * max(len(rows.data.y) - 1, 1))  # half of it is measured, in as many directions
    found = pooled_variance(scores, influential, noise_df, np.inf)
    return Sandwich(found.scores.T @ found.scores + found.unseen + directions.T @ bread.prior @ directions, found.df)


def prior_precision(p: Parameters, data: Data) -> np.ndarray:
    """Of the coefficients, given the pools' SDs and with the pools' means integrated out."""
    pools, size = data.pools.shape
    precision = np.asarray(data.prior.precision)
    if not pools:
        return precision
    pooled = data.pools.any(axis=0)
    members = data.pools / p.pool_sd[:, None] ** 2
    total = precision[:size, :size] * ~pooled + np.diag(members.sum(axis=0))
    return np.asarray(total - members.T @ (members / (members.sum(axis=1) + np.diag(precision)[size:])[:, None]))


def _by_cluster(rows: Linearised, bread: Bread, clusters: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Some clusters, their designs in the bread's coordinates, and their residuals: rotated to few rows, if long."""
    size = len(bread.basis)
    for members in batches(clusters, len(rows.data.y) * size):
        design = (rows.design(units := members.ravel())[0].reshape(-1, size) @ bread.basis).reshape(
            len(members), -1, size
        )
        residuals = rows.residuals[units].reshape(len(members), -1)
        if design.shape[1] > 2 * size:
            both = np.asarray(np.linalg.qr(np.concatenate([design, residuals[..., None]], axis=2), mode="r"))[:, :size]
            design, residuals = both[..., :-1], both[..., -1]
        yield clusters[members[:, 0]], design, residuals


def _gram(rows: np.ndarray) -> np.ndarray:
    rows = rows.reshape(-1, rows.shape[-1])
    return rows.T @ rows
