"""Regression coefficients inside the samplers: on orthonormal columns and a standardised outcome.

A change of the user's units, or a year beside its square, then changes nothing that a sampler sees.
"""

from typing import NamedTuple

import numpy as np

from jaxroy.numerics.arrays import Array
from jaxroy.numerics.tall_qr import invert, qr, triangle


class Basis(NamedTuple):
    """The user's coefficients are `offset + matrix @ inner`."""

    offset: np.ndarray
    matrix: np.ndarray
    inverse: np.ndarray

    def to_user(self, inner: Array) -> np.ndarray:
        return self.offset + np.asarray(inner) @ self.matrix.T

    def to_inner(self, user: Array) -> np.ndarray:
        return (np.asarray(user) - self.offset) @ self.inverse.T


def whiten(design: np.ndarray, centre: float = 0.0, scale: float = 1.0) -> tuple[np.ndarray, Basis]:
    """Columns Q with Q'Q = n I, and the basis for which `design @ user = centre + scale * Q @ inner`.

    A `centre` other than zero needs a design that spans the constant.
    """
    q, r = qr(design)
    q *= np.sign(np.diag(r)) * np.sqrt(len(design))
    _, matrix, inverse = _basis(r, len(design))
    return q, Basis(centre * matrix @ q.mean(axis=0), scale * matrix, inverse / scale)


def whitening(design: np.ndarray) -> Basis:
    """The basis of `whiten`, without the cost of its columns."""
    return _basis(triangle(design), len(design))


def _basis(r: np.ndarray, rows: int) -> Basis:
    r = np.sign(np.diag(r))[:, None] * r / np.sqrt(rows)
    return Basis(np.zeros(len(r)), invert(r), r)


def spans_constant(design: np.ndarray) -> bool:
    if design.shape[1] == 0:
        return False
    if (np.ptp(design, axis=0) == 0).any():
        return True
    return bool(abs((whiten(design)[0].mean(axis=0) ** 2).sum() - 1) < 1e-10)


def least_squares(design: Array, outcome: Array, weights: Array | None = None) -> tuple[np.ndarray, float, int]:
    """The shortest best coefficients on well-scaled columns, the residual sum of squares and its degrees of freedom."""
    if weights is not None and len(weights):
        roots = np.sqrt(weights / weights.mean())
        design, outcome = design * roots[:, None], outcome * roots
    coefficients, _, rank, _ = np.linalg.lstsq(design.T @ design, design.T @ outcome, rcond=1e-11)
    return coefficients, float(((outcome - design @ coefficients) ** 2).sum()), len(outcome) - int(rank)
