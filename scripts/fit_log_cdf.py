#!/usr/bin/env python
"""Print the coefficients of the rational function in jaxroy/mcmc/normal.py.

SciPy's AAA algorithm chooses the support points of a barycentric form. Lawson's reweighted least squares then evens
out its errors, and exact arithmetic expands it into powers.
"""

import warnings
from fractions import Fraction

import numpy as np
from numpy.polynomial import polynomial
from scipy.interpolate import AAA
from scipy.special import log_ndtr

DEGREE, LOWEST, HIGHEST = 19, -1e7, 7.0
GROWTH = np.array([Fraction(29, 20), Fraction(-3, 10), Fraction(1, 20)])  # log Phi over this quadratic is bounded


def main() -> None:
    x = np.concatenate([np.linspace(HIGHEST + 0.02, -10, 1500), -np.geomspace(10.01, -LOWEST, 1500)])
    t = 1 / (12 - x)  # this keeps the degree, and brings the far tail near
    growth = polynomial.polyval(x, GROWTH.astype(float))
    target = log_ndtr(x) / growth
    with warnings.catch_warnings(action="ignore"):  # that it stopped at max_terms
        first = AAA(t[::2], target[::2], max_terms=DEGREE + 1, rtol=0, clean_up=False)
    support, t, target, growth = first.support_points, t[1::2], target[1::2], growth[1::2]
    cauchy, sizes = 1 / (t[:, None] - support), np.maximum(1 / growth, -target)
    weights, below, best = np.ones(len(t)), np.abs(cauchy @ first.weights), (np.inf, None, None)
    for turn in range(40):
        rows = np.hstack([cauchy, -target[:, None] * cauchy]) * (np.sqrt(weights) / (below * sizes))[:, None]
        lengths = np.linalg.norm(rows, axis=0)
        top, bottom = np.split(np.linalg.svd(rows / lengths, full_matrices=False)[2][-1] / lengths, 2)
        below = np.abs(cauchy @ bottom)
        errors = np.abs(cauchy @ top / (cauchy @ bottom) - target) / sizes
        best = min(best, (errors.max(), top, bottom), key=lambda fit: fit[0])
        weights *= (errors / errors.max() + 1e-3) ** (0.5 * (turn > 3))
        weights /= weights.max()

    factors = [np.array([1 - 12 * Fraction(point), Fraction(point)]) for point in support]  # (t - point) (12 - x)

    def expand(coefficients: np.ndarray) -> np.ndarray:
        total, product = np.array([Fraction(0)]), np.array([Fraction(1)])
        for coefficient, factor in zip(coefficients, factors, strict=True):
            total = polynomial.polyadd(polynomial.polymul(total, factor), Fraction(coefficient) * product)
            product = polynomial.polymul(product, factor)
        return total

    numerator, denominator = polynomial.polymul(expand(best[1]), GROWTH), expand(best[2])
    print(f"# The largest error is {best[0]:.1e} of max(1, |log Phi|).")
    print("_NUMERATOR =", tuple(float(value / denominator[0]) for value in numerator))
    print("_DENOMINATOR =", tuple(float(value / denominator[0]) for value in denominator))


if __name__ == "__main__":
    main()
