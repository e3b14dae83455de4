"""The clustered sandwich of the shared coefficients: those of the periods, the covariates and the effects.

A cluster with leverage H leaves only I - H of its errors' variance in its residuals. Bell and McCaffrey (2002) scale
them by (I - H)^-1/2, which does not exist where one cluster decides a coefficient. Here they are scaled by I + H / 2,
its first two terms. That leaves about H^2 of the variance unseen, which is taken from the model.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxroy.models.twfe.parameters import Data, Parameters
from jaxroy.models.twfe.whitened import Whitened

_BLOCK = 2**17  # numbers of the design that are held at once, unless one cluster has more
_LEAST_CURVATURE = 0.3  # over that with the scales and the mixing weights known
_BORROWED = 0.02  # of a cluster's leverage counts as seen as the model expects, in case its residuals can show nothing
_ROUNDING = 1e-12


class Bread(NamedTuple):
    """Coordinates z, with coefficients = z @ basis.T, in which least squares with the prior has precision I."""

    basis: np.ndarray
    inverse: np.ndarray
    curvature: np.ndarray  # the posterior's precision, which is diagonal too
    prior: np.ndarray  # the prior's precision


class Sums(NamedTuple):
    """By cluster, whose rows have the design U, residuals r and H = U U'. For the headline e, p = (I + H / 2) U e."""

    scores: np.ndarray  # U'(I + H / 2) r
    observed: np.ndarray  # |U'r|^2
    expected: np.ndarray  # its mean under the model
    lengths: np.ndarray  # |p|^2
    loadings: np.ndarray  # U'p
    unseen: np.ndarray  # |H U e|^2


class Meat(NamedTuple):
    matrix: np.ndarray
    df: float  # of the headline's variance


def find_bread(rows: Whitened, p: Parameters) -> Bread:
    """Mixing weights and a unit's scale give way to its residuals, so the curvature is below that of least squares."""
    data, periods = rows.data, len(rows.data.y)
    prior = prior_precision(p, data)
    gram, lost = prior.copy(), np.zeros_like(prior)
    for _, members in _batches(np.arange(data.y.shape[1]), data):
        design = rows.design(units := members.ravel())[0]
        gram += _gram(design)
        design, residuals, lightness = design[:, :periods], rows.residuals[units, :periods], rows.lightness[units]
        if (lightness < 1).any():
            lost += _gram(design * np.sqrt(2 * (1 - lightness))[..., None])
        if p.sigma0 is not None:
            df = data.prior.scale_df
            held = (residuals**2 * lightness).sum(axis=1) + (
                0.5 if df is None else df * (p.sigma0 / p.sigma[units]) ** 2
            )
            lost += _gram(((residuals * lightness)[:, None] @ design)[:, 0] * np.sqrt(2 / held)[:, None])
    sizes = np.sqrt(np.diag(gram))
    root = sizes[:, None] * np.linalg.cholesky(gram / np.outer(sizes, sizes) + _ROUNDING * np.eye(len(gram)))
    basis = np.linalg.inv(root).T
    shares, axes = np.linalg.eigh(basis.T @ lost @ basis)
    basis = basis @ axes
    return Bread(basis, (root @ axes).T, np.maximum(1 - shares, _LEAST_CURVATURE), basis.T @ prior @ basis)


def find_meat(
    rows: Whitened, bread: Bread, clusters: np.ndarray, headline: np.ndarray, whole: bool, tails: float = 1.0
) -> Meat:
    """In the bread's coordinates; or unless `whole` along `headline` alone, with the model's degrees of freedom.

    `clusters` is by unit. A cluster's noise is its squared score over what the model expects, in all directions. The
    unseen variance is the model's, times the mean of that noise and all the clusters' (but at least 1), times `tails`.
    """
    size, dimensions = len(headline), max(len(rows.data.y) - 1, 1)
    directions = np.eye(size) if whole else headline[:, None]
    unseen, own_unseen = np.zeros((2, directions.shape[1], directions.shape[1]))
    parts = []
    for count, members in _batches(clusters, rows.data):
        design = (rows.design(units := members.ravel())[0].reshape(-1, size) @ bread.basis).reshape(count, -1, size)
        short = design.shape[1] < size
        levered = (design @ design.mT) @ design if short else design @ (design.mT @ design)
        parts.append(sums := _sums(design, levered, rows.residuals[units].reshape(count, 1, -1), headline))
        levered = levered if whole else levered @ directions
        unseen += _gram(levered)
        own_unseen += _gram(levered * np.sqrt(_noise(sums.observed, sums.expected))[:, None, None])
    sums = Sums(*map(np.concatenate, zip(*parts, strict=True)))
    noise, overall = _noise(sums.observed, sums.expected), float(_noise(sums.observed.sum(), sums.expected.sum()))
    matrix = _gram(sums.scores @ directions) + directions.T @ bread.prior @ directions
    matrix += tails * (own_unseen + max(overall, 1.0) * unseen) / 2
    # Each cluster's noise is measured in about as many directions as there are periods, so it is shrunk.
    measured = min(dimensions, size)  # with absorbed effects, the periods' are not among the coefficients
    levels = (measured * noise + 4 * overall) / (measured + 4) if whole else np.ones(len(noise))
    return Meat(matrix, _degrees_of_freedom(sums, levels, headline @ bread.prior @ headline, dimensions))


def _sums(design: np.ndarray, levered: np.ndarray, residuals: np.ndarray, headline: np.ndarray) -> Sums:
    plain, unseen = (residuals @ design)[:, 0], levered @ headline
    along, leverage = design @ headline + unseen / 2, np.einsum("grk,grk->g", design, design)
    borrowed = _BORROWED * leverage + _ROUNDING
    return Sums(
        scores=plain + (residuals @ levered)[:, 0] / 2,
        observed=(plain**2).sum(axis=1) + borrowed,
        expected=leverage - np.einsum("grk,grk->g", design, levered) + borrowed,
        lengths=(along**2).sum(axis=1),
        loadings=(along[:, None] @ design)[:, 0],
        unseen=(unseen**2).sum(axis=1),
    )


def _noise(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return observed / expected


def _degrees_of_freedom(sums: Sums, levels: np.ndarray, prior: float, dimensions: int) -> float:
    """Satterthwaite's: from the first two moments of the headline's estimated variance, at these levels of noise."""
    loadings, unseen = sums.loadings * np.sqrt(levels)[:, None], levels * sums.unseen
    fitted = (loadings**2).sum(axis=1)
    seen = levels * sums.lengths - fitted
    spread = seen @ seen + (_gram(loadings) ** 2).sum() - fitted @ fitted + unseen @ unseen / dimensions
    return float((seen.sum() + unseen.sum() + prior) ** 2 / (spread + _ROUNDING * prior**2))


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


def _batches(clusters: np.ndarray, data: Data) -> Iterator[tuple[int, np.ndarray]]:
    """Some clusters of one size at a time: their number, and their units by cluster."""
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    for size in np.unique(sizes):
        members = order[sizes[clusters[order]] == size].reshape(-1, size)
        length = max(1, _BLOCK // (size * len(data.y) * data.pools.shape[1]))
        yield from ((len(batch), batch) for batch in np.split(members, range(length, len(members), length)))


def _gram(rows: np.ndarray) -> np.ndarray:
    rows = rows.reshape(-1, rows.shape[-1])
    return rows.T @ rows
