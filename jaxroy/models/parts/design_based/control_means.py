"""Mean outcomes under the control functions, by draw.

The draws are linear in the data's errors, so a mean over the rows is expanded about the probit's estimate to the same
order. That costs one pass over the rows, however many the draws.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxroy.models.parts.design_based.control_functions import controls, hermite, modified
from jaxroy.models.parts.weights import weighted_mean
from jaxroy.runtime.row_blocks import sum_of_blocks


class Terms(NamedTuple):
    """By row: the columns of each outcome and of the probit, with the added terms; and the modifiers of omega."""

    x0: np.ndarray
    x1: np.ndarray
    z: np.ndarray
    modifiers: np.ndarray


class Coefficients(NamedTuple):
    """Draws by those columns, in the outcome's units. omega is by modifier and, fastest, by degree."""

    beta0: np.ndarray
    beta1: np.ndarray
    omega0: np.ndarray
    omega1: np.ndarray
    gamma: np.ndarray
    estimate: np.ndarray  # of gamma
    degree: int


def overall_means(p: Coefficients, terms: Terms, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """E[y_0] and E[y_1]. Here and below, a weight of zero leaves a row out."""
    shares = weights / weights.sum()
    return p.beta0 @ _total(terms.x0, shares), p.beta1 @ _total(terms.x1, shares)


class Totals(NamedTuple):
    """Sums over some rows, of which every draw's sums of E[y_0 | d] and E[y_1 | d] are made."""

    x0: np.ndarray
    x1: np.ndarray
    controls: np.ndarray  # at the probit's estimate, and below that their slopes in gamma

    def at(self, p: Coefficients) -> tuple[np.ndarray, np.ndarray]:
        shifts = self.controls[0] + (p.gamma - p.estimate) @ self.controls[1:]
        return p.beta0 @ self.x0 + np.vecdot(p.omega0, shifts), p.beta1 @ self.x1 + np.vecdot(p.omega1, shifts)


def arm_means(
    p: Coefficients, terms: Terms, treated: np.ndarray | np.bool, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """E[y_0 | d] and E[y_1 | d]."""
    return arm_totals(p.estimate, p.degree, terms, treated, weights / weights.sum()).at(p)


def arm_totals(
    gamma: np.ndarray, degree: int, terms: Terms, treated: np.ndarray | np.bool, shares: np.ndarray
) -> Totals:
    """`gamma` is the probit's estimate, and the shares may be of either sign."""
    sides = np.broadcast_to(np.where(treated, 1.0, -1.0), shares.shape)

    def level_and_slopes(rows: slice) -> np.ndarray:
        z, own = terms.z[rows], shares[rows]
        values, slopes = (modified(part, terms.modifiers[rows]) for part in controls(z @ gamma, sides[rows], degree))
        return np.vstack([own @ values, z.T @ (slopes * own[:, None])])

    return Totals(_total(terms.x0, shares), _total(terms.x1, shares), sum_of_blocks(level_and_slopes, len(shares)))


def marginal_means(
    p: Coefficients, terms: Terms, weights: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """E[y_0 | u] and E[y_1 | u] of those who are indifferent at each propensity score: draws by scores."""
    shapes = modified(hermite(ndtri(1 - scores), p.degree + 1)[:, 1:], weighted_mean(terms.modifiers, weights))
    y0, y1 = overall_means(p, terms, weights)
    return y0[:, None] + p.omega0 @ shapes.T, y1[:, None] + p.omega1 @ shapes.T


def flows(p: Coefficients, terms: Terms, moved: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """When z becomes `moved`: E[gain; moved] and P(moved); then both, negative if the row leaves treatment."""
    designs = terms.z, moved
    before, after = indices = [z @ p.estimate for z in designs]
    coefficients = np.hstack([-p.beta0, p.beta1, p.omega1 - p.omega0])

    def flow(signs: np.ndarray | float) -> list[np.ndarray]:
        total = np.zeros((len(p.gamma), coefficients.shape[1] + 1))
        for way, z, index in zip((-1, 1), designs, indices, strict=True):
            partial = hermite(-index, p.degree + 1) * (np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi))[:, None]
            shares, chance = way * signs * weights / weights.sum(), ndtr(index)
            lines = terms.x0, terms.x1, np.ones((len(z), 1))
            values = [(shares * chance) @ x for x in lines]
            slopes = [z.T @ (x * (shares * partial[:, 0])[:, None]) for x in lines]
            values.insert(2, shares @ modified(partial[:, :-1], terms.modifiers))
            slopes.insert(2, z.T @ (shares[:, None] * modified(partial[:, 1:], terms.modifiers)))
            total += np.concatenate(values) + (p.gamma - p.estimate) @ np.hstack(slopes)
        return [np.vecdot(coefficients, total[:, :-1]), total[:, -1]]

    ways = np.sign(after - before)
    gross = flow(ways)
    if ways.min() >= 0:  # where all move one way, the net flow is the gross one, with no rounding between them
        return gross + gross
    return gross + ([-part for part in gross] if ways.max() <= 0 else flow(1.0))


def row_means(p: Coefficients, terms: Terms, treated: np.ndarray) -> dict[str, np.ndarray]:
    """Draws by rows: E[y_0] and E[y_1], the same given the row's choice, and its chance of treatment."""
    y0, y1, index = p.beta0 @ terms.x0.T, p.beta1 @ terms.x1.T, terms.z @ p.estimate
    values, slopes = (
        modified(part, terms.modifiers) for part in controls(index, np.where(treated, 1.0, -1.0), p.degree)
    )
    moves = (p.gamma - p.estimate) @ terms.z.T
    shift0, shift1 = (omega @ values.T + moves * (omega @ slopes.T) for omega in (p.omega0, p.omega1))
    return {"y0": y0, "y1": y1, "y0|d": y0 + shift0, "y1|d": y1 + shift1, "propensity": ndtr(index + moves)}


def _total(columns: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """NaN only if a row that counts has one."""
    total = shares @ columns
    return shares[shares != 0] @ columns[shares != 0] if np.isnan(total).any() else total
