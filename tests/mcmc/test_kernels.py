"""The mixture, the independence kernel under BlackJAX's own tools, and the warm-up."""

import subprocess
import sys

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from scipy import stats

from jaxroy.mcmc import mixture
from jaxroy.mcmc.adaptation import windows
from jaxroy.mcmc.diagnostics import effective_size
from jaxroy.mcmc.kernels import independence

pytestmark = pytest.mark.usefixtures("x64")
WEIGHTS, MEANS = np.array([0.3, 0.7]), np.array([[-4.0, 0.0], [4.0, 1.0]])
COVARIANCES = np.array([[[1.0, 0.5], [0.5, 2.0]], [[0.5, -0.2], [-0.2, 1.0]]])
PROPOSAL = mixture.mixture(np.log(WEIGHTS), MEANS, COVARIANCES)


def two_modes(x):
    """0.6 N((-4, 0), I / 4) + 0.4 N((4, 0), I / 4)."""
    return jnp.logaddexp(np.log(0.6) - 2 * (x[0] + 4) ** 2, np.log(0.4) - 2 * (x[0] - 4) ** 2) - 2 * x[1] ** 2


def assert_two_modes(x):
    for values, mean in ((x[None, :, 0] > 0) * 1.0, 0.4), (x[None, :, 1] ** 2, 0.25):
        assert effective_size(values) > 200
        assert abs(values.mean() - mean) < 4 * values.std() / np.sqrt(effective_size(values))


def test_the_mixtures_density_is_scipys_in_numpy_in_jax_and_whitened():
    points = np.random.default_rng(0).normal(0, 8, (50, 2))
    expected = sum(
        weight * (0.92 * stats.multivariate_normal(*law).pdf(points) + 0.08 * stats.multivariate_t(*law, 4).pdf(points))
        for weight, *law in zip(WEIGHTS, MEANS, COVARIANCES, strict=True)
    )
    np.testing.assert_allclose(mixture.log_density(PROPOSAL, points), np.log(expected))
    np.testing.assert_allclose(jax.jit(mixture.log_density)(mixture.pad(PROPOSAL), points), np.log(expected))
    centre, root = np.array([1.0, -2.0]), np.array([[2.0, 0.0], [0.7, 3.0]])
    whitened = mixture.log_density(mixture.whiten(PROPOSAL, centre, root), np.linalg.solve(root, (points - centre).T).T)
    np.testing.assert_allclose(whitened, np.log(6 * expected))


@pytest.mark.parametrize(("size", "width"), [(3, 20), (13, 40), (14, 40), (40, 40), (130, 0)])
def test_a_mixture_is_the_same_among_spare_coordinates(size, width):
    rng = np.random.default_rng(0)
    covariances = stats.wishart(size + 9, np.eye(size)).rvs(2, rng)
    proposal = mixture.mixture(np.log([0.3, 0.7]), rng.standard_normal((2, size)), covariances)
    normals, uniforms = rng.standard_normal((50, width or size)), rng.random((50, mixture.UNIFORMS))
    points = mixture.transform(proposal, normals[:, :size], uniforms)
    wide = jax.jit(mixture.transform)(padded := mixture.pad(proposal, width), normals, uniforms)
    np.testing.assert_allclose(wide, np.pad(points, ((0, 0), (0, normals.shape[1] - size))), atol=1e-9)
    np.testing.assert_allclose(jax.jit(mixture.log_density)(padded, wide), mixture.log_density(proposal, points))


def test_the_mixtures_draws_have_its_law_in_numpy_and_in_jax():
    rng, line = np.random.default_rng(0), np.array([1.0, 2.0])
    noise = rng.standard_normal((40_000, 2)), rng.random((40_000, mixture.UNIFORMS))
    points = mixture.transform(PROPOSAL, *noise)
    np.testing.assert_allclose(jax.jit(mixture.transform)(mixture.pad(PROPOSAL), *noise), points, atol=1e-10)

    def cdf(x):
        z = (x[:, None] - MEANS @ line) / np.sqrt(line @ COVARIANCES @ line)
        return (0.92 * stats.norm.cdf(z) + 0.08 * stats.t.cdf(z, 4)) @ WEIGHTS

    assert stats.kstest(points @ line, cdf).pvalue > 1e-3


@pytest.mark.parametrize("transitions", [1, 50])
def test_blackjax_runs_the_independence_sampler(transitions):
    algorithm = independence.as_top_level_api(two_modes, PROPOSAL, transitions)
    _, (states, info) = run_inference_algorithm(
        jax.random.key(0), algorithm, 10_000 // transitions, initial_position=MEANS[0]
    )
    path = np.asarray(info.positions).reshape(-1, 2)
    assert_two_modes(path)
    np.testing.assert_array_equal(states.position, path[transitions - 1 :: transitions])
    np.testing.assert_array_equal(np.ravel(info.is_accepted)[1:], np.diff(path[:, 0]) != 0)
    assert np.mean(info.acceptance_rate) == pytest.approx(float(np.mean(info.is_accepted)), abs=0.02)


def test_jumps_alternate_with_blackjaxs_nuts_and_carry_it_between_modes():
    nuts = blackjax.nuts(two_modes, 0.3, np.ones(2))
    jumps = independence.as_top_level_api(two_modes, PROPOSAL)

    def step(position, key):
        jump_key, key = jax.random.split(key)
        position = jumps.step(jump_key, jumps.init(position))[0].position
        return (nuts.step(key, nuts.init(position))[0].position,) * 2

    assert_two_modes(np.asarray(jax.lax.scan(step, MEANS[0], jax.random.split(jax.random.key(0), 5000))[1]))


@pytest.mark.parametrize("outside", [np.nan, np.inf, -np.inf])
def test_a_proposal_whose_density_is_not_finite_is_rejected(outside):
    info = step_on_the_left(outside)
    assert np.all(info.positions[:, 0] < 0) and 0 < info.acceptance_rate < 0.3


@jax.jit
def step_on_the_left(outside):
    algorithm = independence.as_top_level_api(lambda x: jnp.where(x[0] < 0, two_modes(x), outside), PROPOSAL, 200)
    return algorithm.step(jax.random.key(0), algorithm.init(MEANS[0]))[1]


def test_the_warmup_learns_the_variances_and_the_step_size_and_then_stops():
    draws = np.random.default_rng(0).standard_normal((1100, 2)) * [0.5, 3.0]

    @jax.jit
    def run(warmup, length):
        def update(iteration, state):
            acceptance = jnp.exp(-windows.step_size(state, iteration < warmup))
            return windows.update(state, jnp.asarray(draws)[iteration], acceptance, iteration, warmup)

        state = jax.lax.fori_loop(0, length, update, windows.init(2))
        return windows.step_size(state, False), state.inverse_mass

    step_size, variances = run(1000, 1000)
    assert np.exp(-step_size) == pytest.approx(0.87, abs=0.01)
    np.testing.assert_allclose(variances, draws[450:800].var(axis=0), rtol=0.02)
    np.testing.assert_equal(*jax.device_get((run(1000, 1100), (step_size, variances))))
    assert run(0, 50)[0] == pytest.approx(0.5 / 2**0.25)


def test_the_default_sampler_imports_neither_blackjax_nor_numpyro():
    code = "import sys, jaxroy.mcmc.methods; sys.exit('blackjax' in sys.modules or 'numpyro' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
