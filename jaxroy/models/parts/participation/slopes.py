"""Average slopes where E[y] is a probit's chance of taking part, times the mean amount of those who do.

Parameters are draws by entries: gamma, then beta, and last sigma if the amount's law has one.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxroy.models.parts.participation.covariates import Move
from jaxroy.models.parts.weights import spaced
from jaxroy.models.spec import row_blocks

# (x'beta, draws by rows; sigma, draws by one or none) -> E[y | y > 0], and its slope in x'beta
MeanAmount = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
Sums = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # (parameters, places, shares) -> draws first

KINDS = ("marginal", "participation", "amount")
_SAMPLED_ROWS = {True: 16384, False: 2048}  # by whether the averages are linearised
_STEP = 1e-4  # in posterior SDs


class Moves(NamedTuple):
    """What one more unit of a covariate does to each part's design; None where it is not in that part."""

    whether: Move | None
    how_much: Move | None

    @property
    def either(self) -> Move:
        return next(move for move in (self.how_much, self.whether) if move is not None)

    @property
    def binary(self) -> bool:
        return all(move.base is not None for move in self if move is not None)


def log_link(index: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = np.exp(index)
    return mean, mean


class Means(NamedTuple):
    """The two parts on a sample's rows."""

    z: np.ndarray
    x: np.ndarray
    takes_part: np.ndarray
    weights: np.ndarray
    mean_amount: MeanAmount = log_link
    linearised: bool = True  # as the draws of the model of the means are: an average's are then the delta method's

    def split(self, parameters: np.ndarray) -> list[np.ndarray]:
        return np.hsplit(parameters, np.cumsum([self.z.shape[1], self.x.shape[1]]))

    def slopes(
        self, parameters: np.ndarray, terms: Sequence[Moves], places: np.ndarray, discrete: bool = False
    ) -> np.ndarray:
        """By kind, term and draw. The amount's is averaged over those who take part, and the others over all."""

        def sums(points: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
            (gamma, beta, sigma), (everyone, sellers) = self.split(points), shares
            index, (amount, rise) = gamma @ self.z[rows].T, self.mean_amount(beta @ self.x[rows].T, sigma)
            density = np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi) * everyone
            by_whether = _Along(np.stack([density * amount, density]), gamma, rows)
            by_how_much = _Along(np.stack([ndtr(index) * rise * everyone, rise * sellers]), beta, rows)
            found = np.empty((len(KINDS), len(terms), len(points)))
            for k, moves in enumerate(terms):
                if discrete and moves.binary:
                    found[:, k] = self._change(points, moves, rows, shares)
                else:
                    whether, how_much = by_whether.total(moves.whether), by_how_much.total(moves.how_much)
                    found[:, k] = whether[0] + how_much[0], whether[1], how_much[1]
            return np.moveaxis(found, 2, 0)

        weights = self.weights[places] * np.stack([np.ones(len(places)), self.takes_part[places]])
        found = np.moveaxis(self.average(sums, parameters, places, weights), 0, 2)
        found[2] += 0 if weights[1].any() else np.nan
        return found

    def _change(self, points: np.ndarray, moves: Moves, rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """From 0 to 1, by kind and draw."""
        (gamma, beta, sigma), (everyone, sellers), levels = self.split(points), shares, []
        z, x = (
            move.at_zero_and_one(design[rows], rows) if move else [design[rows]] * 2
            for move, design in zip(moves, (self.z, self.x), strict=True)
        )
        for value in (0, 1):
            chance, amount = ndtr(gamma @ z[value].T), self.mean_amount(beta @ x[value].T, sigma)[0]
            levels.append([(chance * amount) @ everyone, chance @ everyone, amount @ sellers])
        return np.subtract(levels[1], levels[0])

    def average(self, sums: Sums, parameters: np.ndarray, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`sums` over the rows at `places`, with each row of `weights` made into shares.

        It is exact at the draws' mean. In a long table, each draw's departure from that is found on some of the rows.
        """
        shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        centre, most, some = parameters.mean(axis=0), _SAMPLED_ROWS[self.linearised], (places, shares)
        if len(places) > most:
            chances = shares.sum(axis=0) / shares.sum()
            chosen = spaced(chances, most, np.random.default_rng(0).random(most))
            some = places[chosen], shares[:, chosen] / chances[chosen] / most
        if self.linearised:
            sizes = np.maximum(parameters.std(axis=0), 1e-300) * np.sqrt(len(parameters))
            scores, lengths, axes = np.linalg.svd((parameters - centre) / sizes, full_matrices=False)
            step = _STEP / np.sqrt(len(parameters))
            near = _by_blocks(sums, centre + step * np.vstack([0 * centre, lengths[:, None] * axes * sizes]), *some)
            departures = np.tensordot(scores, near[1:] - near[0], 1) / step
        else:
            near = _by_blocks(sums, np.vstack([centre, parameters]), *some)
            departures = near[1:] - near[0]
        return departures + (_by_blocks(sums, centre[None], places, shares) if len(places) > most else near[0])


class _Along:
    """Sums over some rows of weighted slopes in one part's index (by kind, draw and row), along any move."""

    def __init__(self, slopes: np.ndarray, coefficients: np.ndarray, rows: np.ndarray) -> None:
        self.slopes, self.sums, self.coefficients, self.rows = slopes, slopes.sum(axis=2), coefficients, rows

    def total(self, move: Move | None) -> np.ndarray:
        if move is None:
            return np.zeros_like(self.sums)
        if move.alone:
            return self.sums * (self.coefficients[:, move.columns] @ move.change[0])
        return np.vecdot(self.slopes @ move.change[self.rows], self.coefficients[:, move.columns])


def _by_blocks(sums: Sums, points: np.ndarray, places: np.ndarray, shares: np.ndarray) -> np.ndarray:
    blocks = row_blocks(len(places), 4 * len(points))
    return np.asarray(sum(sums(points, places[block], shares[:, block]) for block in blocks))
