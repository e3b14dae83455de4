"""Rows in blocks that are each of one arm, so that a block has one outcome equation, one sigma and one rho."""

from typing import NamedTuple

import numpy as np

from jaxroy.numerics.arrays import Array
from jaxroy.numerics.padding import row_block


class ArmBlocks(NamedTuple):
    """Their number and length depend only on the number of rows."""

    treated: np.ndarray  # by block
    places: np.ndarray  # by block and row
    real: np.ndarray  # likewise: false where a repeat fills the block
    used: np.int64  # how many blocks hold a real row


def arm_blocks(untreated: Array, treated: Array) -> ArmBlocks:
    """From a flag on each row for each arm. A row in neither is left out."""
    length, arms = row_block(len(treated)), (np.flatnonzero(untreated), np.flatnonzero(treated))
    count, (first, second) = -(-len(treated) // length) + 1, (-(-len(own) // length) for own in arms)
    sizes = first * length, (count - first) * length
    places = np.concatenate([np.resize(own, size) for own, size in zip(arms, sizes, strict=True)])
    real = np.concatenate([np.arange(size) < len(own) for own, size in zip(arms, sizes, strict=True)])
    shape = count, length
    return ArmBlocks(np.arange(count) >= first, places.reshape(shape), real.reshape(shape), np.int64(first + second))
