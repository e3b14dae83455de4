import jax
import numpy as np
import pytest
from scipy import stats

from jaxroy.numerics import variates
from jaxroy.numerics.noise import bulk_uniforms, to_normal
from jaxroy.numerics.order import quantiles

pytestmark = pytest.mark.usefixtures("x64")


def test_truncated_quantiles_match_scipy_from_the_body_to_far_in_the_tail():
    low, level = np.meshgrid([-50.0, -3.0, 0.0, 2.0, 5.9, 6.1, 10.0, 40.0, 300.0], [1e-6, 0.1, 0.5, 0.9, 1 - 1e-6])
    expected = stats.truncnorm.ppf(level, low, np.inf)
    np.testing.assert_allclose(jax.jit(variates.normal_above)(level, low), expected, rtol=1e-7, atol=1e-9)


def test_a_truncated_draw_lies_on_the_side_asked_for():
    above = np.arange(8000) % 2 == 0
    sample = np.asarray(jax.jit(variates.truncated_normal)(jax.random.key(0), np.full(8000, 80.0), 2.0, 0.0, above))
    assert stats.kstest(sample[above], stats.norm(80, 2).cdf).pvalue > 1e-3
    assert stats.kstest(sample[~above], stats.truncnorm(-np.inf, -40, 80, 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("shape", [0.3, 1.0, 2.5, 400.0])
def test_gamma(shape):
    sample = jax.jit(variates.gamma)(jax.random.key(1), shape, np.full(20_000, 3.0))
    assert stats.kstest(sample, stats.gamma(shape, scale=1 / 3).cdf).pvalue > 1e-3


def test_the_conjugate_draws_have_their_moments():
    matrix, shift = np.array([[2.0, 0.8], [0.8, 1.0]]), np.array([1.0, -2.0])

    def both(key):
        return variates.normal_from_precision(key, matrix, shift), variates.inverse_wishart(key, 12.0, matrix)

    normal, wishart = jax.jit(jax.vmap(both))(jax.random.split(jax.random.key(2), 40_000))
    np.testing.assert_allclose(normal.mean(axis=0), np.linalg.solve(matrix, shift), atol=0.025)
    np.testing.assert_allclose(np.cov(normal.T), np.linalg.inv(matrix), atol=0.04)
    np.testing.assert_allclose(wishart.mean(axis=0), stats.invwishart(12, matrix).mean(), rtol=0.02)
    np.testing.assert_allclose(wishart.var(axis=0), stats.invwishart(12, matrix).var(), rtol=0.15)


def test_bulk_uniforms_never_repeat_across_consecutive_keys_and_vmap_changes_nothing():
    keys = jax.random.wrap_key_data(np.uint32([[7, 9]]) + np.uint32([[0], [1], [250]]))
    noise = np.asarray(jax.jit(jax.vmap(lambda key: bulk_uniforms(key, (500, 8))))(keys))
    assert len(np.unique(noise)) == noise.size
    assert stats.kstest(noise.ravel(), "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(noise[0].ravel(), noise[1].ravel())[0, 1]) < 4 / np.sqrt(4000)
    np.testing.assert_array_equal(noise[1], bulk_uniforms(keys[1], (500, 8)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_fast_normals_are_normal_and_finite_at_the_ends(dtype):
    sample = to_normal(bulk_uniforms(jax.random.key(3), (200_000,), dtype))
    assert sample.dtype == dtype and stats.kstest(sample, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(sample[1:], sample[:-1])[0, 1]) < 4 / np.sqrt(len(sample))
    ends = np.array([np.finfo(dtype).eps / 2, 1 - np.finfo(dtype).eps / 2], dtype)
    np.testing.assert_allclose(to_normal(ends), stats.norm.ppf(ends.astype(float)), rtol=1e-3)


@pytest.mark.parametrize("shape", [(1,), (7,), (3, 400)])
def test_quantiles_by_sorting_are_numpys(shape):
    values, levels = np.random.default_rng(0).standard_normal(shape), np.array([0, 0.025, 0.5, 0.9, 1])
    np.testing.assert_allclose(quantiles(values, levels), np.quantile(values, levels, axis=-1), atol=1e-14)
