"""The index arrays by which compiled code walks the panel."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxroy.numerics.arrays import Array, Scalar
from jaxroy.numerics.gamma_quantiles import GammaQuantiles, gamma_quantiles
from jaxroy.numerics.sums import sum_by

_MANY_COHORTS = 64  # beyond which sums by cohort are cheaper scattered than as products


class Lags(NamedTuple):
    """How each row follows its unit's row before. Where units lack only their last rows, one column stands for all."""

    previous: Array  # that row's period
    following: Array  # the next row's period; where there is none the first's, whose coefficient on the past is zero
    gap: Array  # the position in `spans` of the distance to the previous row
    spans: Array  # 0 stands for no previous row


class Cohorts(NamedTuple):
    """Units of one cohort share their indicators of periods and effects, so their cross-products are summed first."""

    slot: Array  # cohorts by periods: the position of the effect, or the number of effects where there is none
    of_unit: Array
    membership: Array  # units by cohorts, 0 or 1; or with many cohorts, each unit's
    blocks: Array  # the units in rows of equal length, each of one cohort, padded with the number of units
    block_membership: Array  # cohorts by blocks, or each block's

    def sum_units(self, values: Array) -> Array:
        """From the units on the last axis to the cohorts."""
        if self.membership.ndim == 2:
            return values @ self.membership
        return jnp.moveaxis(sum_by(jnp.moveaxis(values, -1, 0), self.membership, len(self.slot)), 0, -1)

    def sum_blocks(self, values: Array) -> Array:
        """From the blocks on the first axis to the cohorts."""
        if self.membership.ndim == 2:
            return jnp.tensordot(self.block_membership, values, 1)
        return sum_by(values, self.block_membership, len(self.slot))


class Counts(NamedTuple):
    """Sums of the rows' weights."""

    grid: Array  # by periods and units
    total: Scalar
    by_span: Array
    scale_law: GammaQuantiles  # for each scale, its shape is half of (rows + the prior's degrees of freedom)


def count_rows(
    rows: Array, weights: Array, shape: tuple[int, ...], lags: Lags | None, unit_scales: bool, df: Scalar | None
) -> Counts:
    grid = np.bincount(np.ravel_multi_index(tuple(rows), shape), weights, np.prod(shape)).reshape(shape)
    by_span = np.bincount(np.broadcast_to(lags.gap, shape).flat, grid.flat, len(lags.spans)) if lags else np.zeros(0)
    degrees = grid.sum(axis=0) + (df or 1) if unit_scales else np.array([grid.sum() + 1])
    return Counts(grid, grid.sum(), by_span, gamma_quantiles(degrees / 2, np))


def link_rows(seen: np.ndarray, steps: np.ndarray) -> Lags:
    count, everywhere = len(seen), (seen[1:] <= seen[:-1]).all()  # the rows after a unit's last have no weight
    present = np.ones((count, 1), dtype=bool) if everywhere else seen > 0
    own, edge = np.arange(count)[:, None], np.ones((1, present.shape[1]), dtype=int)
    previous = np.vstack([-edge, np.maximum.accumulate(np.where(present, own, -1))[:-1]])
    following = np.vstack([np.minimum.accumulate(np.where(present, own, count)[::-1])[::-1][1:], count * edge])
    linked = present & (previous >= 0)
    spans, gap = np.unique(np.where(linked, steps[:, None] - steps[previous], 0), return_inverse=True)
    gap = gap.reshape(present.shape)
    size = len(spans) if everywhere else -(-len(spans) // 8) * 8  # so that another pattern of gaps has the same shape
    return Lags(
        previous=np.where(linked, previous, own).astype(np.int32),
        following=np.where(present & (following < count), following, present.argmax(axis=0)).astype(np.int32),
        gap=gap.astype(np.int32),
        spans=np.pad(spans, (0, size - len(spans))).astype(int),
    )


def group_units(of_unit: np.ndarray, slot: np.ndarray) -> Cohorts:
    """Twice as many blocks as cohorts hold the units whatever the cohorts' sizes, which so do not change the shapes."""
    count, cohorts = len(of_unit), len(slot)
    length = -(-count // cohorts)
    blocks, owners = np.full((2 * cohorts - 1, length), count, dtype=np.int32), np.full(2 * cohorts - 1, cohorts)
    filled = 0
    for cohort in range(cohorts):
        members = np.flatnonzero(of_unit == cohort)
        needed = -(-len(members) // length)
        blocks[filled : filled + needed].flat[: len(members)] = members
        owners[filled : filled + needed] = cohort
        filled += needed
    membership = of_unit
    if cohorts <= _MANY_COHORTS:
        membership, owners = np.eye(cohorts)[membership], np.eye(cohorts, cohorts + 1)[:, owners]
    return Cohorts(slot.astype(np.int32), of_unit.astype(np.int32), membership, blocks, owners)
