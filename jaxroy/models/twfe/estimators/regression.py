"""Least squares and Poisson pseudo-likelihood (Gourieroux, Monfort and Trognon, 1984) on a sparse design."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxroy.data.errors import InputError
from jaxroy.moments.fixed_effects import FixedEffects

_MOST_STEPS, _SETTLED, _LONGEST_STEP = 100, 1e-6, 3.0
_FALLING = -0.05  # a step in a zero's log mean, when the other rows have settled


class Regression(NamedTuple):
    design: sparse.csr_array
    y: np.ndarray
    offset: np.ndarray
    weights: np.ndarray  # zero for a row that is not fitted
    poisson: bool


class Solution(NamedTuple):
    coefficients: np.ndarray
    mean: np.ndarray  # of every row
    solver: FixedEffects  # weighted by the rows' information
    separated: np.ndarray  # the zeros whose mean the coefficients can drive to zero, at no cost to the other rows


class Linear(NamedTuple):
    """Estimates whose errors are `(columns @ loadings).T @ (weights * errors)`, to first order."""

    estimates: np.ndarray
    columns: sparse.csr_array
    loadings: np.ndarray
    weights: np.ndarray
    information: np.ndarray  # by row: its weight, times its mean if it is Poisson
    residuals: np.ndarray
    gaps: np.ndarray  # the residuals with the leads left in, which show an adopter's own noise before it adopts
    beyond: sparse.csr_array | None = None  # what each row adds to its columns' errors, if they are not quite linear
    doubt: np.ndarray | None = None  # by column: what a bias of one SD, which no residual shows, would add to it


def solve(regression: Regression, solver: FixedEffects) -> Solution:
    """By iteratively reweighted least squares. `solver` is that of the design with the rows' own weights."""
    design, y, offset, weights, poisson = regression
    if not poisson:
        coefficients = solver.slopes(y)
        coefficients += solver.slopes(y - design @ coefficients)  # which repairs the rounding
        return Solution(coefficients, design @ coefficients, solver, np.zeros(len(y), dtype=bool))
    fitted, level = weights > 0, np.exp(offset) * y.sum() / np.exp(offset).sum()
    coefficients = solver.slopes(np.log((y + level / 10) / 1.1) - offset)
    for _ in range(_MOST_STEPS):
        mean = np.exp(design @ coefficients + offset)
        solver = FixedEffects(design, weights * mean, solver.kept)
        step = solver @ (design.T @ (weights * (y - mean)))
        moves = design @ step * fitted
        coefficients = coefficients + step / max(moves.max() / _LONGEST_STEP, 1.0)
        if np.abs(moves[y > 0]).max() < _SETTLED and moves.max() < _SETTLED:
            return Solution(coefficients, np.exp(design @ coefficients + offset), solver, moves < _FALLING)
    raise InputError(
        "The Poisson fit does not settle. Look for extreme outcomes or covariates, or use fewer effects and no trends."
    )


def loadings_of(found: Solution, wanted: np.ndarray) -> np.ndarray:
    """Those of some of the regression's own coefficients."""
    chosen = np.zeros((len(found.coefficients), len(wanted)))
    chosen[wanted, np.arange(len(wanted))] = 1
    return found.solver @ chosen


def dispersion(regression: Regression, found: Solution) -> float:
    """A fitted row's variance, over its mean if it is Poisson."""
    weights, rows = regression.weights, np.count_nonzero(regression.weights)
    information = weights @ found.mean if regression.poisson else weights.sum()
    return float(
        weights @ (regression.y - found.mean) ** 2 / information * rows / max(rows - found.solver.kept.sum(), 1)
    )
