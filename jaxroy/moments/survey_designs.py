"""Strata and two-way clusters, for any estimator that can find its clusters' influences under one clustering."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxroy.data.survey import Survey, crossed
from jaxroy.moments.influence import Influence
from jaxroy.numerics.indicators import membership
from jaxroy.numerics.symmetric import matrix_function

_SMALL_STRATUM = 20  # clusters, beyond which a coefficient of the stratum's own hardly ties their scores together
_OWN_COEFFICIENT = 0.9  # a stratum's share of the variance in some direction


def under_design(survey: Survey, influence_of: Callable[[Survey], Influence]) -> Influence:
    """The influence under the whole design. `influence_of` gets surveys with one clustering and no strata.

    Where such a survey has clusters, the influence's `corrected` must have a row for each.
    """

    def clustered_by(clusters: np.ndarray | None) -> Influence:
        return influence_of(dataclasses.replace(survey, clusters=clusters, second_clusters=None, strata=None))

    if survey.strata is not None:
        clusters = np.arange(len(survey.strata)) if survey.clusters is None else survey.clusters
        return _stratified(clustered_by(clusters), survey.strata[np.unique(clusters, return_index=True)[1]])
    if survey.clusters is not None and survey.second_clusters is not None:
        cells = crossed(survey.clusters, survey.second_clusters)
        both = clustered_by(cells if cells.max() + 1 < len(cells) else None)
        return _two_way(clustered_by(survey.clusters), clustered_by(survey.second_clusters), both)
    return influence_of(survey)


def _stratified(influence: Influence, strata: np.ndarray) -> Influence:
    """Clusters vary only within their strata: sum_h n_h / (n_h - 1) sum_g (d_g - mean_h)(d_g - mean_h)'.

    Two kinds of stratum are left about the overall mean, which errs on the wide side: one with a single cluster, and a
    small one with a coefficient of its own, whose fit makes its clusters' influences alike. Where the clusters are
    hardly more than the parameters, every small stratum looks like that.
    """
    scores, sizes = influence.corrected, np.bincount(strata)
    members = membership(strata, len(sizes))
    white, centred = _whiten(scores)[0], sizes > 1
    for stratum in np.flatnonzero((members @ np.vecdot(white, white) > _OWN_COEFFICIENT) & (sizes < _SMALL_STRATUM)):
        centred[stratum] &= np.linalg.norm(white[strata == stratum], 2) ** 2 < _OWN_COEFFICIENT
    means = (members @ scores) * (centred / sizes)[:, None]
    gains = np.sqrt(sizes / (sizes - centred))
    corrected = (scores - means[strata]) * gains[strata, None]
    return influence._replace(corrected=corrected, df=np.minimum(influence.df, len(strata) - centred.sum()))


def _two_way(first: Influence, second: Influence, both: Influence) -> Influence:
    """V = V_first + V_second - V_both (Cameron, Gelbach and Miller, 2011), but never less than either of the first two.

    That floor keeps the difference positive. The work is done in coordinates that make V_first + V_second the identity.
    """
    white, root, inverse = _whiten(np.vstack([first.corrected, second.corrected]))
    own, overlap = white[: len(first.corrected)], both.corrected @ inverse
    larger = matrix_function(own.T @ own, lambda shares: np.maximum(shares, 1 - shares))
    beyond = matrix_function(np.eye(len(root)) - overlap.T @ overlap - larger, lambda values: np.maximum(values, 0))
    corrected = matrix_function(larger + beyond, np.sqrt) @ root
    df = np.minimum(first.df, second.df)
    if np.ndim(df):  # by parameter, so a clustering that adds little to its variance takes little from its df
        one, other, whole = ((part**2).sum(axis=0) for part in (first.corrected, second.corrected, corrected))
        df = np.maximum(df, whole**2 / np.maximum(one**2 / first.df + other**2 / second.df, 1e-300))
    return first._replace(corrected=corrected, df=df, unseen=first.unseen + second.unseen, raw=None)


def _whiten(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Orthonormal columns W, a root R with W @ R the factor, and its inverse. The columns may be of any sizes."""
    sizes = np.linalg.norm(factor, axis=0)
    sizes[sizes == 0] = 1e-150
    white, lengths, axes = np.linalg.svd(factor / sizes, full_matrices=False)
    kept = lengths > 1e-7
    lengths, axes = lengths[kept, None], axes[kept] * (sizes > 1e-150)
    return white[:, kept], lengths * axes * sizes, (axes / lengths / sizes).T
