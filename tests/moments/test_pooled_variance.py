"""The correction that leans on the usual errors, for the mean of a few clusters of one row each."""

import numpy as np
import pytest

from jaxroy.moments.few_clusters import Influential, pooled_variance, with_tails


def variance_of_mean(errors):
    count, residuals = len(errors), (errors - errors.mean())[:, None]
    share, codes = np.full((count, 1, 1), 1 / count), np.arange(count)
    clusters = Influential(codes, share, share, residuals, np.ones((count, 1, 1)), 0 * codes)
    found = pooled_variance(residuals / count, [clusters], np.array([np.inf]), 30.0)
    return (found.scores**2).sum() + found.unseen.item(), found.df.item()


@pytest.mark.parametrize(("count", "least", "most"), [(1, 30, 30), (2, 12, 16), (50, 45, 60)])
def test_it_is_unbiased_and_pools_the_degrees_of_freedom(count, least, most):
    variances, df = np.transpose([*map(variance_of_mean, np.random.default_rng(0).normal(size=(1500, count)))])
    assert variances.mean() * count == pytest.approx(1, abs=0.03)
    assert least <= df[0].round(6) <= most


def test_each_column_has_its_own_tails_and_their_sum_has_lighter_ones():
    rng, headline = np.random.default_rng(0), np.append(np.full(20, 0.05), 0)
    draws = with_tails(rng.normal(size=(40_000, 21)), headline, np.array([5.0] * 20 + [1e6, 100.0]), rng)
    ends = np.quantile(np.abs([draws[:, 0], draws[:, -1], draws @ headline * 20**0.5]), 0.95, axis=1)
    np.testing.assert_allclose(ends, [2.57, 1.96, 1.98], rtol=0.03)
