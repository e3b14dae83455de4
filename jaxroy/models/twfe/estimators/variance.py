"""From estimates that are linear in the rows' errors to their draws. The correction is `moments.few_clusters`'."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxroy.data.errors import InputError
from jaxroy.data.survey import Survey
from jaxroy.models.twfe.design.levels import Term, combine, members, unseen_share
from jaxroy.models.twfe.design.panel import Panel
from jaxroy.models.twfe.estimators.own_effects import without_own_effects
from jaxroy.models.twfe.estimators.regression import Linear
from jaxroy.models.twfe.estimators.shocks import Parts, Shocks, find_parts, measure_shocks
from jaxroy.moments.few_clusters import Influential, batches, pooled_variance, with_tails
from jaxroy.moments.influence import Influence, balanced_normals
from jaxroy.moments.survey_designs import under_design
from jaxroy.numerics.indicators import membership, scale_rows
from jaxroy.numerics.symmetric import covariance_factor

_SLIGHT = 0.01  # a cluster with no more than this share of any cohort in any period needs no correction
_ALONE = 0.8  # of its cell: a part with more is too near the cell's mean to show its error
_MOST_PARTS = 600  # of a cluster, beyond which absorbed levels do not part it further


class Grouping(NamedTuple):
    """What is known of the rows, beside their clusters."""

    panel: Panel
    kinds: np.ndarray  # their cohorts. Rows that a treatment never reaches are a kind of their own
    terms: tuple[Term, ...]  # of the fixed effects but the units'
    own_effects: bool  # whether a treated series' mean residual is its change since before, less its cohort's


class Estimates(NamedTuple):
    values: np.ndarray
    covariance: np.ndarray
    headline: np.ndarray  # each one's weight in att
    df: np.ndarray  # of each, and last of att

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws by estimates, whose mean is the estimate."""
        normal = balanced_normals(count, len(self.values), rng) @ covariance_factor(self.covariance)
        moves = with_tails(normal, self.headline, self.df, rng)
        return self.values + moves - (moves.mean(axis=0) if count > 1 else 0)


def draw_together(
    linear: Linear,
    headlines: np.ndarray,
    grouping: Grouping,
    survey: Survey,
    dispersion: float,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draws by estimates, which come in equal blocks, each with its own att and a row of `headlines` for it."""
    sums, size = block_diag(*headlines).T, headlines.size
    wide = linear._replace(
        estimates=np.append(linear.estimates, linear.estimates @ sums),
        loadings=np.hstack([linear.loadings, linear.loadings @ sums]),
    )
    found = estimate(wide, headlines.ravel() / len(headlines), grouping, survey, dispersion)
    normal = balanced_normals(count, size, rng) @ covariance_factor(found.covariance[:size, :size])
    blocks = zip(np.arange(size).reshape(headlines.shape), headlines, found.df[size:-1], strict=True)
    moves = np.hstack(
        [with_tails(normal[:, own], shares, np.append(found.df[own], df), rng) for own, shares, df in blocks]
    )
    return np.asarray(linear.estimates + moves - (moves.mean(axis=0) if count > 1 else 0))


def estimate(linear: Linear, headline: np.ndarray, grouping: Grouping, survey: Survey, dispersion: float) -> Estimates:
    """With the survey's clusters. If it is not robust, the rows are independent, with this `dispersion`."""
    headline = np.pad(headline, (0, len(linear.estimates) - len(headline)))
    if not survey.robust:
        return Estimates(linear.estimates, dispersion * _information(linear), headline, np.full(len(headline) + 1, 1e6))
    main = main_clusters(survey, grouping.panel)

    def influence_of(one_way: Survey) -> Influence:
        clusters = np.arange(len(linear.weights)) if one_way.clusters is None else one_way.clusters
        return _influence(linear, headline, grouping, clusters, pool=survey.second_clusters is None or clusters is main)

    found = under_design(survey, influence_of)
    bias = 0 * linear.estimates if linear.doubt is None else linear.doubt @ linear.loadings
    return Estimates(
        linear.estimates, found.covariance[:-1, :-1] + np.outer(bias, bias), headline, np.asarray(found.df)
    )


def main_clusters(survey: Survey, panel: Panel) -> np.ndarray | None:
    """Of two ways of clustering, the one that follows the units through time."""
    second, units = survey.second_clusters, panel.units.codes
    if second is None or survey.clusters is None or holds_units(survey.clusters, units):
        return survey.clusters
    return second if holds_units(second, units) else survey.clusters


def holds_units(groups: np.ndarray, units: np.ndarray) -> bool:
    return bool((groups[members(units)][units] == groups).all())


def find_shocks(linear: Linear, grouping: Grouping, owners: np.ndarray) -> tuple[Parts, Shocks]:
    """The usual law of the errors of these owners of rows: the clusters, or the units."""
    panel, splits = grouping.panel, [term.of_row for term in grouping.terms[:-1] if term.by_period]
    parts = find_parts(owners, grouping.kinds, panel.periods.codes, combine(*splits) if splits else None)
    if splits and np.bincount(owners[parts.row]).max() > _MOST_PARTS:
        parts = find_parts(owners, grouping.kinds, panel.periods.codes)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(parts.of_row, values)

    information, treated = np.maximum(total(linear.information), 1e-300), total(panel.adoption.treated) > 0
    cells, sums = combine(parts.kind, parts.period), total(linear.weights * linear.gaps)
    share = information / np.bincount(cells, information)[cells]
    alone = (
        share > _ALONE
    )  # the others are measured from their cell's mean, so that no drift or effect passes for noise
    hidden = np.maximum(share * ~alone, unseen_share(grouping.terms, linear.information, parts.of_row)[parts.row])
    means = (sums - ~alone * share * np.bincount(cells, sums)[cells]) / information / np.sqrt(1 - hidden)
    means[(alone & treated) | (information < 1e-6 * information.mean())] = np.nan
    if not np.abs(np.nan_to_num(means)).max() > 1e-9 * np.abs(linear.gaps * linear.weights).sum() / information.sum():
        raise InputError(
            "The clusters are too few to show any variation in the effect: the fixed effects and the treatment fit "
            "each one exactly. Cluster at a finer level, or leave cluster out."
        )
    floored = np.maximum(information, 1e-6 * information.mean())
    smallness = np.stack([np.maximum(total(linear.weights * linear.information) / floored, 1e-12), np.ones(len(means))])
    return parts, measure_shocks(parts, means, treated, smallness / floored, panel.steps)


def _influence(linear: Linear, headline: np.ndarray, grouping: Grouping, clusters: np.ndarray, pool: bool) -> Influence:
    """Of the estimates and then of att. The periods' effects hide a share of each residual, which is put back."""
    count, kept = clusters.max() + 1, np.sqrt(1 - unseen_share(grouping.terms, linear.information, clusters))
    cells = combine(grouping.kinds, grouping.panel.periods.codes)
    pieces = combine(clusters, cells)
    large = np.bincount(pieces, linear.information)[pieces] > _SLIGHT * np.bincount(cells, linear.information)[cells]
    usual = find_shocks(linear, grouping, clusters) if pool and (large.any() or grouping.own_effects) else None
    if usual and grouping.own_effects:
        linear = without_own_effects(linear, grouping.panel.adoption.treated, *usual)
    totals = membership(clusters, count, linear.weights * linear.residuals / kept) @ linear.columns
    if linear.beyond is not None:
        totals += membership(clusters, count, 1 / kept) @ linear.beyond
    scores = _with_headline(totals @ linear.loadings, headline)
    if usual and large.any():
        parts, shocks = usual
        chosen = np.flatnonzero((np.bincount(clusters, large) > 0)[clusters[parts.row]])
        influential = _influential(linear, headline, parts, shocks, chosen, clusters, kept)
        controls = np.flatnonzero(np.bincount(grouping.kinds, grouping.panel.adoption.treated) == 0).tolist()
        found = pooled_variance(scores, influential, shocks.scale_df, shocks.df, controls)
    else:
        found = pooled_variance(scores, (), np.zeros(0), np.inf)
    return Influence(np.append(linear.estimates, headline @ linear.estimates), found.scores, found.df, found.unseen)


def _influential(
    linear: Linear,
    headline: np.ndarray,
    parts: Parts,
    shocks: Shocks,
    chosen: np.ndarray,
    clusters: np.ndarray,
    kept: np.ndarray,
) -> Iterator[Influential]:
    """The clusters of the `chosen` parts. A row is a part's mean error, times the root of its information."""
    roots = np.sqrt(np.maximum(np.bincount(parts.of_row, linear.information), 1e-300))
    residuals = np.bincount(parts.of_row, linear.weights * linear.residuals / kept) / roots
    sums = membership(parts.of_row, len(roots), linear.information / roots[parts.of_row])
    design, whitener = sums @ linear.columns, _whitener(_information(linear))
    for batch in batches(clusters[parts.row[chosen]], len(headline)):
        own = chosen[batch]
        contrasts = (design[own.ravel()] @ linear.loadings).reshape(*own.shape, -1)
        white = contrasts @ whitener / kept[parts.row[own], None]
        yield Influential(
            clusters=clusters[parts.row[own[:, 0]]],
            contrasts=_with_headline(contrasts, headline),
            leverage=white @ white.mT,
            residuals=residuals[own],
            usual=shocks.of(parts, own) * roots[own][..., None] * roots[own][:, None],
            sources=parts.kind[own[:, 0]],
        )


def _with_headline(values: np.ndarray, headline: np.ndarray) -> np.ndarray:
    return np.concatenate([values, (values @ headline)[..., None]], axis=-1)


def _information(linear: Linear) -> np.ndarray:
    """The estimates' covariance, if each row's score had the variance of its information."""
    gram = scale_rows(linear.columns, linear.information).T @ linear.columns
    return np.asarray(linear.loadings.T @ (gram @ linear.loadings))


def _whitener(covariance: np.ndarray) -> np.ndarray:
    """Columns that combine the estimates into independent ones of variance 1."""
    variances = np.diag(covariance)
    sizes = np.where(variances > 1e-200, 1 / np.sqrt(np.maximum(variances, 1e-200)), 0)[:, None]
    values, axes = np.linalg.eigh(covariance * sizes * sizes.T)
    return np.asarray((sizes * axes)[:, values > 1e-10] / np.sqrt(values[values > 1e-10]))
