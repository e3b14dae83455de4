"""Curves and products of the covariates, beyond a formula's own terms.

A control function is a curve in the covariates, so it takes up any curve that the formula lacks. These terms do that
in its place. They are orthogonal to the formula's, whose coefficients keep their meaning, and are shrunk towards
zero, so that many covariates or a small arm do no harm. Each comes scaled by its prior SD, in residual SDs.
"""

from typing import NamedTuple

import numpy as np

from jaxroy.models.parts.linear import Basis, least_squares, whitening
from jaxroy.numerics.order import quantiles
from jaxroy.runtime.row_blocks import Beside, joined, stack_of_blocks, sum_of_blocks, times

_LINE, _CURVE, _PRODUCT = 0.5, (0.25, 0.12, 0.08, 0.06), 0.25  # prior SDs: a square, and then a spline's terms
_ALL_PRODUCTS = 0.6  # the most that the products' prior SDs come to together
_KNOTS = (0.05, 0.275, 0.5, 0.725, 0.95)  # Harrell's (2015) quantiles
_REACH = 4.0  # SDs, beyond which a covariate's curves and products stay level
_MOST_TERMS, _FEWEST_TERMS, _MOST_CELLS = 80, 16, 24_000_000
_RANKED = 2000  # rows that show whether two columns are in the same order


class Curve(NamedTuple):
    covariate: int
    knots: np.ndarray
    mixing: np.ndarray  # from `_powers` to orthogonal terms


class Expansion(NamedTuple):
    """The recipe for the added terms, so that new rows get the same ones."""

    centre: np.ndarray  # by covariate
    scale: np.ndarray
    lines: np.ndarray  # the covariates that some formula lacks
    curves: tuple[Curve, ...]
    pairs: np.ndarray  # products by 2

    def at(self, covariates: np.ndarray) -> np.ndarray:
        return stack_of_blocks(lambda rows: self._at(covariates[rows]), len(covariates))

    def _at(self, covariates: np.ndarray) -> np.ndarray:
        standard = (covariates - self.centre) / self.scale
        near = np.clip(standard, -_REACH, _REACH)
        curves = [times(_powers(near[:, curve.covariate], curve.knots), curve.mixing) for curve in self.curves]
        size = min(_PRODUCT, _ALL_PRODUCTS / np.sqrt(max(len(self.pairs), 1)))
        products = size * near[:, self.pairs[:, 0]] * near[:, self.pairs[:, 1]]
        return joined(_LINE * standard[:, self.lines], *curves, products)


def no_expansion(count: int) -> Expansion:
    return Expansion(np.zeros(count), np.ones(count), np.arange(0), (), np.zeros((0, 2), dtype=int))


def expand(covariates: np.ndarray, responses: np.ndarray, lines: np.ndarray) -> Expansion:
    """Where there is no room for all the terms, those of the covariates that best predict `responses` come first."""
    rows, count = covariates.shape
    if not count:
        return no_expansion(0)
    low, high = covariates.min(axis=0), covariates.max(axis=0)
    two_valued = ((covariates == low) | (covariates == high)).all(axis=0)
    centre, scale = covariates.mean(axis=0), np.where(two_valued, (high - low) / 2, covariates.std(axis=0))
    near = np.clip((covariates - centre) / scale, -_REACH, _REACH)
    slopes = (least_squares(near, (column - column.mean()) / max(column.std(), 1e-300))[0] for column in responses.T)
    importance = 0.05 + near.std(axis=0) * sum(map(np.abs, slopes))
    parents = _without_monotone_repeats(covariates, two_valued)

    pairs = parents[np.column_stack(np.triu_indices(len(parents), 1))]
    gram = (dummies := 1.0 * (covariates[:, two_valued] > low[two_valued])).T @ dummies
    together = np.ones((count, count), dtype=bool)
    together[np.ix_(two_valued, two_valued)] = gram > 0  # two levels of one factor have no product
    pairs = pairs[together[pairs[:, 0], pairs[:, 1]]]
    bending = parents[~two_valued[parents]]
    claims = np.outer(importance[bending], _CURVE) * 2, _PRODUCT * np.sqrt(importance[pairs].prod(axis=1))
    room = int(np.clip(min(rows // 10, _MOST_CELLS // rows), _FEWEST_TERMS, _MOST_TERMS))
    least = np.sort(np.append(*claims))[::-1][:room].min(initial=np.inf)
    counts = (claims[0] >= least).sum(axis=1)
    curves = tuple(_curve(j, near[:, j], kept) for j, kept in zip(bending, counts, strict=True) if kept)
    return Expansion(centre, scale, np.flatnonzero(lines), curves, pairs[claims[1] >= least][:room])


def _without_monotone_repeats(covariates: np.ndarray, two_valued: np.ndarray) -> np.ndarray:
    """A column that keeps the order of an earlier one, such as a positive one's square, adds no curve of its own."""
    some = covariates[:: -(-len(covariates) // _RANKED)]
    first: dict[int | bytes, int] = {}
    for place, column in enumerate(some.T):
        first.setdefault(place if two_valued[place] else np.unique(column, return_inverse=True)[1].tobytes(), place)
    return np.array(list(first.values()))


def _powers(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """A line, a square, and the natural cubic spline's terms (Hastie, Tibshirani and Friedman, 2009, section 5.2.1)."""
    beyond = np.maximum(values - knots[:, None], 0)
    cubes = beyond * beyond * beyond
    slopes = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1])[:, None]
    return np.vstack([np.ones(len(values)), values, values**2, slopes[:-1] - slopes[-1:]]).T


def _curve(covariate: int, values: np.ndarray, count: int) -> Curve:
    """Gram and Schmidt's process, which passes over what a column with few values cannot tell apart."""
    knots = np.unique(quantiles(values, np.array(_KNOTS)))
    gram = sum_of_blocks(lambda rows: (powers := _powers(values[rows], knots)).T @ powers, len(values)) / len(values)
    found = np.zeros((len(gram), 0))
    for unit in np.eye(len(gram)):
        rest = unit - found @ (found.T @ gram @ unit)
        if (variance := rest @ gram @ rest) > 1e-8 * (unit @ gram @ unit):
            found = np.column_stack([found, rest / np.sqrt(variance)])
    terms = found[:, 2 : 2 + count]
    return Curve(covariate, knots, terms * _CURVE[: terms.shape[1]])


class Widening(NamedTuple):
    """From a formula's columns and the added terms to orthonormal columns, followed by terms orthogonal to those."""

    basis: Basis
    projection: np.ndarray  # of the added terms on the orthonormal columns
    rotation: np.ndarray  # which drops what the formula has already, and keeps the prior

    @property
    def own(self) -> int:
        return len(self.projection)

    @property
    def width(self) -> int:
        return self.own + self.rotation.shape[1]

    def at(self, formula: np.ndarray, added: np.ndarray | Beside) -> np.ndarray:
        spanned = self.projection @ self.rotation

        def wide(rows: slice) -> np.ndarray:
            own = times(formula[rows], self.basis.matrix)
            return joined(own, times(added[rows], self.rotation) - times(own, spanned))

        return stack_of_blocks(wide, len(formula))


def widening(formula: np.ndarray, added: np.ndarray | Beside, weights: np.ndarray) -> Widening:
    """Rows in which the formula has NaN are passed over."""
    if not (known := ~np.isnan(formula).any(axis=1)).all():
        formula, added, weights = formula[known], added[known], weights[known]
    basis, own = whitening(formula), formula.shape[1]

    def products(rows: slice) -> np.ndarray:
        columns = joined(times(formula[rows], basis.matrix), added[rows])
        columns *= np.sqrt(weights[rows, None])
        return columns.T @ columns

    gram = sum_of_blocks(products, len(formula))
    projection = np.linalg.solve(gram[:own, :own], gram[:own, own:])
    values, axes = np.linalg.eigh(gram[own:, own:] - gram[own:, :own] @ projection)
    axes = axes[:, values > 1e-7 * weights.sum()]
    return Widening(basis, projection, axes * np.sign(np.cos(np.arange(len(axes))) @ axes))
