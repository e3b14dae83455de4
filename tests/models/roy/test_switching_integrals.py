"""The bivariate normal cdf and Terza's integral, against brute force far into the tails."""

import jax
import numpy as np
from scipy import special, stats

from jaxroy.numerics.bivariate_normal import bivariate_cdf, bivariate_log_cdf
from jaxroy.numerics.lognormal_poisson import log_integral
from tests.models.contract import quickly

COUNT = 300


def log_of_integral(log_height, low, high):
    """Of a log-concave function: the range is narrowed to its mass, and then covered by 1,280 Gaussian nodes."""
    for _ in range(3):
        grid, step = np.linspace(low, high, 101), (high - low) / 100
        heights = log_height(grid)
        inside = np.where(heights > heights.max(axis=0) - 40, grid, np.nan)
        low, high = (
            np.maximum(low, np.nanmin(inside, axis=0) - step),
            np.minimum(high, np.nanmax(inside, axis=0) + step),
        )
    nodes, weights = np.polynomial.legendre.leggauss(16)
    places = ((np.arange(80)[:, None] + (nodes + 1) / 2) / 80).reshape(-1, 1)
    heights = log_height(low + (high - low) * places)
    return special.logsumexp(heights, b=np.tile(weights, 80)[:, None] / 160, axis=0) + np.log(high - low)


def assert_matches(function, exact, arguments, tolerance):
    """In value, and in the slope along each argument."""
    value, slopes = quickly(lambda *each: (lambda y, back: (y, back(1 + 0 * y)))(*jax.vjp(function, *each)))(*arguments)
    np.testing.assert_allclose(value, exact(*arguments), atol=tolerance, rtol=1e-8)
    for place, slope in enumerate(slopes):
        ends = [exact(*(x + step * (k == place) for k, x in enumerate(arguments))) for step in (-1e-6, 1e-6)]
        np.testing.assert_allclose(slope, (ends[1] - ends[0]) / 2e-6, atol=1e-4, rtol=1e-4)


def test_the_bivariate_normal_cdf(x64):
    rng = np.random.default_rng(0)
    h, k = rng.standard_normal((2, COUNT)) * np.resize([1, 3, 8], COUNT)
    rho, side = np.tanh(rng.uniform(-3, 3, COUNT)), rng.choice([-1.0, 1.0], COUNT)
    k[:40], rho[-3:] = h[:40] * rng.choice([-1, 1], 40), 0.0  # where the integrand changes its shape

    def exact(h, k, rho):
        def log_height(x):
            return stats.norm.logpdf(x) + special.log_ndtr((k - side * rho * x) / np.sqrt(1 - rho**2))

        return log_of_integral(log_height, np.full(COUNT, -100.0), side * h)

    assert exact(h, k, rho).min() < -1000
    assert_matches(lambda *each: bivariate_log_cdf(*each, side), exact, (h, k, rho), 1e-6)
    np.testing.assert_allclose(quickly(bivariate_cdf)(side * h, k, side * rho), np.exp(exact(h, k, rho)), atol=2e-10)


def test_a_lognormal_count_times_a_probit(x64):
    rng = np.random.default_rng(0)
    mean, index = rng.normal(0.5, 2, (2, COUNT))
    sigma, slope = np.exp(rng.uniform(-4, 0.8, COUNT)), np.sinh(rng.uniform(-3, 3, COUNT))
    y = rng.poisson(np.exp(mean + sigma * rng.standard_normal(COUNT))).astype(float)

    def exact(mean, sigma, index, slope):
        def log_height(e):
            count = y * (mean + sigma * e) - np.exp(mean + sigma * e)
            return count + stats.norm.logpdf(e) + special.log_ndtr(index + slope * e)

        return log_of_integral(log_height, np.full(COUNT, -60.0), np.full(COUNT, 60.0))

    assert y.max() > 500 and y.min() == 0
    assert_matches(lambda *each: log_integral(y, *each), exact, (mean, sigma, index, slope), 1e-5)
