"""The one correction for few clusters, which every robust interval uses (CR2; Bell and McCaffrey, 2002).

An estimate is pulled towards each cluster by that cluster's leverage L_g, its share of the information, so the
clusters' scores s_g are too small. In coordinates that make the information the identity, the corrected scores are

    d_g = (I - L_g)^-1/2 s_g.

The sum of their squares is an unbiased variance if the rows are independent. It is also noisy, and the degrees of
freedom say how noisy. They count the correlation that fitting puts between the d_g: two treated clusters have scores
that sum to zero, and so one degree of freedom and not two.

One degree of freedom makes an interval six times as wide as need be, and one treated cluster has none. So where a
model can say how the clusters' errors usually vary, as a panel's can, `pooled_variance` leans on that law (Conley and
Taber, 2011): not at all for a cluster without leverage, and wholly for one that alone decides an estimate.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtri, stdtrit

from jaxroy.numerics.indicators import membership

_SLIGHT_LEVERAGE, _MOST_LEVERAGE = 0.1, 0.9
_OUTLYING = 4.0  # a squared score counts towards the information up to this many times the mean
_PLENTY = 500  # degrees of freedom, beyond which the cross terms change nothing
_LEAST_DF = 4.0  # with fewer, a t has no stable variance
_BLOCK = 2**17  # numbers that are held at once, unless one cluster has more
_TINY = np.finfo(float).tiny
_LEVELS = (np.arange(200) + 0.5) / 200


class _Heavy(NamedTuple):
    """Equally large clusters whose leverage is more than slight, with those matrices' eigenvectors and eigenvalues."""

    clusters: np.ndarray
    axes: np.ndarray
    leverages: np.ndarray


@dataclass(frozen=True)
class Leverage:
    """Each cluster's share of the information. Scores and directions go in and come out in the caller's coordinates."""

    rows: np.ndarray  # whitened: a cluster's outer products sum to its leverage
    clusters: np.ndarray  # of each row
    members: csr_array  # clusters by rows
    root: np.ndarray  # of the information, which is root @ root.T
    inverse: np.ndarray
    typical: np.ndarray  # by cluster: its score's variance over its information, which a weight raises
    heavy: tuple[_Heavy, ...]

    def correct(self, scores: np.ndarray) -> np.ndarray:
        """The d_g, clusters by parameters."""
        return self._inflate(scores @ self.inverse.T) @ self.root.T

    def unseen(self) -> np.ndarray:
        """The scores' covariance that the d_g cannot show, were a row's variance its information.

        What one cluster alone determines, such as its own dummy, leaves no score to inflate.
        """
        found = np.zeros((self.rows.shape[1],) * 2)
        for clusters, axes, leverages in self.heavy:
            shares = np.maximum(1 - (1 - leverages) / (1 - _MOST_LEVERAGE), 0) * self.typical[clusters, None]
            found += np.tensordot(axes * shares[..., None], axes, ((0, 1), (0, 1)))
        return self.root @ found @ self.root.T

    def degrees_of_freedom(self, direction: np.ndarray, excess: float = 1.0) -> float:
        """Of the variance of `direction @ score`. `excess` is that variance over what independent rows would give.

        An excess may come from noisier rows, and grow with a cluster's information, or from a shock to each cluster,
        and grow with its square (Imbens and Kolesar, 2016). Half is put down to each.
        """
        along, most = direction @ self.root, max(len(self.typical) - 1, 1)
        information = self.members @ (self.rows @ along) ** 2 + 1e-50
        shocks = max(excess - 1, 0.0) / 2
        noise = (1 + shocks) * self.typical / (self.typical @ information)
        noise = noise + shocks * information / (information @ information)
        variances = noise * information
        if (apart := variances.sum() ** 2 / (variances @ variances)) > _PLENTY:
            return float(min(apart, most))
        # With a_g = (I - L_g)^-1/2 direction and b_g = L_g a_g, the terms a_g's_g have the covariance
        # diag(noise_g a_g'b_g) + b_g'(sum_k noise_k L_k - noise_g - noise_h) b_h: a diagonal plus left @ right.T.
        a = self._inflate(np.broadcast_to(along, (len(noise), len(along))))
        b = self._times(a)
        overall = (self.rows.T * noise[self.clusters]) @ self.rows
        left, right = np.hstack([b @ overall - noise[:, None] * b, -b]), np.hstack([b, noise[:, None] * b])
        diagonal, own = noise * np.vecdot(a, b), np.vecdot(left, right)
        product = right.T @ left if len(a) > left.shape[1] else left @ right.T
        squares = diagonal @ diagonal + 2 * diagonal @ own + (product * product.T).sum()
        seen = diagonal.sum() + own.sum()
        unseen = max(variances.sum() - seen, 0.0)  # which is put at the level of all the other clusters
        return float(np.clip((seen + unseen) ** 2 / (squares + unseen**2 / most), 1, most))

    def excess(self, direction: np.ndarray, corrected: np.ndarray) -> float:
        """For `degrees_of_freedom`, where the scores are on the scale of the information, as a likelihood's are."""
        independent = self.typical @ (self.members @ (self.rows @ (direction @ self.root)) ** 2)
        return float(((corrected @ direction) ** 2).sum() / max(independent, 1e-300))

    def _times(self, vectors: np.ndarray) -> np.ndarray:
        """L_g times each cluster's own vector."""
        return self.members @ (np.vecdot(self.rows, vectors[self.clusters])[:, None] * self.rows)

    def _inflate(self, vectors: np.ndarray) -> np.ndarray:
        """(I - L_g)^-1/2 times each cluster's own vector, to first order where the leverage is slight."""
        found = vectors + self._times(vectors) / 2
        for clusters, axes, leverages in self.heavy:
            gains = (1 - np.minimum(leverages, _MOST_LEVERAGE)) ** -0.5 - 1
            along = gains * np.vecdot(axes, vectors[clusters, None])
            found[clusters] = vectors[clusters] + (along[:, None] @ axes)[:, 0]
        return found


def leverage(
    design: np.ndarray,
    clusters: np.ndarray,
    weights: np.ndarray,
    prior: np.ndarray | None = None,
    count: int | None = None,
) -> Leverage:
    """From rows whose weighted outer products are their information, such as a regression's design.

    `clusters` has each row's code, below `count`, and `prior` is any information that belongs to no cluster.
    """
    members = membership(clusters, count or clusters.max() + 1)
    rows = design * np.sqrt(weights)[:, None]
    root, inverse = _roots(rows.T @ rows + (0 if prior is None else prior))
    rows = rows @ inverse.T
    heavy, chosen = [], np.flatnonzero((members @ np.vecdot(rows, rows) > _SLIGHT_LEVERAGE)[clusters])
    for batch in batches(clusters[chosen], rows.shape[1]):
        _, singular, axes = np.linalg.svd(rows[chosen[batch]], full_matrices=False)
        heavy.append(_Heavy(clusters[chosen[batch[:, 0]]], axes, singular**2))
    typical = (members @ weights**2 + 1e-300) / (members @ weights + 1e-300)
    return Leverage(rows, clusters, members, root, inverse, typical, tuple(heavy))


def leverage_of_scores(
    scores: np.ndarray, clusters: np.ndarray, weights: np.ndarray, prior: np.ndarray, count: int | None = None
) -> Leverage:
    """Information is measured by the observations' scores, and no one of them may claim much of it.

    That serves any estimator, and in a weakly identified direction a cluster's own curvature is mostly noise.
    """
    white = scores @ _roots((scores.T * weights) @ scores + prior)[1].T
    return leverage(scores * caps(white, weights), clusters, weights, prior, count)


def caps(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A column of factors that shorten the outlying ones among whitened scores."""
    lengths = np.vecdot(scores, scores)
    return np.maximum(lengths / (_OUTLYING * np.average(lengths, weights=weights)), 1)[:, None] ** -0.5


def _roots(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A root, and its inverse. A direction without information gets a trace of it."""
    sizes = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
    values, axes = np.linalg.eigh(information / np.outer(sizes, sizes))
    roots = np.sqrt(np.maximum(values, 1e-12))
    return sizes[:, None] * axes * roots, (axes / roots).T / sizes


class Influential(NamedTuple):
    """Some clusters whose leverage matters, on the first axis, with equally many rows each."""

    clusters: np.ndarray  # their codes
    contrasts: np.ndarray  # rows by estimates
    leverage: np.ndarray  # rows by rows: the cluster's block of the hat matrix
    residuals: np.ndarray
    usual: np.ndarray  # rows by rows: the covariance that the errors would have, were they like the others'
    sources: np.ndarray  # a code, shared by the clusters whose `usual` has one estimated scale


class Variance(NamedTuple):
    """The covariance is `scores.T @ scores + unseen`."""

    scores: np.ndarray
    unseen: np.ndarray
    df: np.ndarray  # by estimate


def pooled_variance(
    scores: np.ndarray,
    influential: Iterable[Influential],
    source_df: np.ndarray,
    usual_df: float,
    measured: Sequence[int] = (),
) -> Variance:
    """From what each cluster adds to each estimate's error. Those of the `influential` are corrected in place.

    Along a direction of leverage h, a residual over 1 + h has the share (1 - h) / (1 + h)^2 of the error's variance.
    The rest is taken from `usual`: all of it for one treated cluster, 78% for two, 26% for ten and 6% for fifty. The
    sum is unbiased wherever CR2 is. Each estimate has Satterthwaite's degrees of freedom, from the noise in its
    clusters' scores, in each source's scale and in the shape of `usual`, which has `usual_df`. If `usual` was
    `measured` on the clusters of some sources, the noise in their scores is the same noise, and not a second one.
    """
    (count, size), slight = scores.shape, np.ones(len(scores), dtype=bool)
    covariance, borrowed = np.zeros((size, size)), np.zeros((len(source_df), size))
    seen, noise, shared = np.zeros((3, size))
    for batch in influential:
        values, axes = np.linalg.eigh(batch.leverage)
        h, contrasts = np.clip(values, 0, 1)[..., None], axes.mT @ batch.contrasts
        usual, own_share = axes.mT @ batch.usual @ axes, (1 - h) / (1 + h) ** 2
        scores[batch.clusters] -= (contrasts * (axes.mT @ batch.residuals[..., None] * h / (1 + h))).sum(axis=1)
        slight[batch.clusters] = False
        own, unseen = np.sqrt(own_share) * contrasts, np.sqrt(1 - own_share) * contrasts
        filled = usual @ unseen
        covariance += unseen.reshape(-1, size).T @ filled.reshape(-1, size)
        np.add.at(borrowed, batch.sources, (unseen * filled).sum(axis=1))
        expected, squares = (own * (usual @ own)).sum(axis=1), contrasts**2
        left = ((1 - h) * squares).sum(axis=1) / np.maximum(squares.sum(axis=1), _TINY)
        seen += expected.sum(axis=0)
        own_noise = expected / np.sqrt(np.maximum(left, 1 - _MOST_LEVERAGE))  # n equal clusters have n - 1
        noise = np.hypot(noise, np.hypot.reduce(own_noise))  # a root, since the square of a variance may overflow
        shared = np.hypot(shared, np.hypot.reduce(own_noise * np.isin(batch.sources, measured)[:, None]))
    seen += np.einsum("g,gk,gk->k", slight, scores, scores)
    whole = np.maximum(seen + borrowed.sum(axis=0), _TINY)
    noise, borrowed = np.maximum(noise / whole, seen / whole / np.sqrt(max(count - 1, 1))) ** 2, borrowed / whole
    noise += (borrowed**2 / source_df[:, None]).sum(axis=0) + borrowed.sum(axis=0) ** 2 / usual_df
    noise += 2 * shared / whole * borrowed.sum(axis=0) / np.sqrt(usual_df)
    df = np.where(noise > 0, 1 / np.maximum(noise, _TINY), count)
    return Variance(scores, (covariance + covariance.T) / 2, np.maximum(df, 1))


def batches(clusters: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """Positions in `clusters`, as some clusters by their equally many rows. Each row will take `width` numbers."""
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    for size in np.unique(sizes[sizes > 0]):
        members = order[sizes[clusters[order]] == size].reshape(-1, size)
        length = max(1, _BLOCK // (size * width))
        yield from np.split(members, range(length, len(members), length))


def with_tails(moves: np.ndarray, headline: np.ndarray, df: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Normal draws about zero, with a t's tails for each column, and for their sum by `headline`, whose df is last.

    A sum of small cohorts has lighter tails than any of them, so it is put right along its regression on the columns.
    """
    scales, total = t_scales(df, len(moves), rng), moves @ headline
    heavy = scales[:, :-1] * moves
    slopes = total @ moves / max(total @ total, _TINY)
    return heavy + np.outer(scales[:, -1] * total - heavy @ headline, slopes)


def t_scales(df: float | np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Factors that turn normal draws into a t's: draws by the axes of `df`, all large or small in the same draws.

    With very few degrees of freedom they give a lighter t, of the same 95% interval.
    """
    distinct, places = np.unique(_rounded(df), return_inverse=True)
    scales = np.column_stack([_scales_of(each) for each in distinct.tolist()])
    return scales[np.resize(rng.permutation(len(_LEVELS)), count)][:, places.reshape(np.shape(df))]


@functools.lru_cache(maxsize=512)
def _scales_of(df: float) -> np.ndarray:
    shape = max(df, _LEAST_DF)
    return np.sqrt(shape / chdtri(shape, _LEVELS)) * stdtrit(df, 0.975) / stdtrit(shape, 0.975)


def _rounded(df: float | np.ndarray) -> np.ndarray:
    """Many degrees of freedom are rounded to steps of 3%, so that few quantiles are needed."""
    capped = np.minimum(df, 1e6)
    return capped if np.ndim(df) == 0 else 1.03 ** np.round(np.log(capped) / np.log(1.03))
