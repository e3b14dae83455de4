"""The engine on targets whose answers are known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxroy.mcmc import driver, methods
from jaxroy.mcmc.adaptation.modes import find_modes
from jaxroy.mcmc.adaptation.variational import recentred
from jaxroy.mcmc.diagnostics import effective_size
from jaxroy.mcmc.driver import Chains, run_chains
from jaxroy.mcmc.evidence import bridge, log_evidence
from jaxroy.mcmc.problem import Problem
from jaxroy.runtime.batching import sum_rows

pytestmark = pytest.mark.usefixtures("x64")


def bent_pair(x, data):
    """x0 is 0.8 N(-1, 0.2^2) + 0.2 N(1.5, 0.3^2), and x1 given it N(x0^2, 0.1^2). The integral is e^3."""
    normal = jax.scipy.stats.norm.logpdf
    first = jnp.logaddexp(jnp.log(0.8) + normal(x[0], -1, 0.2), jnp.log(0.2) + normal(x[0], 1.5, 0.3))
    return 3 + first + normal(x[1], x[0] ** 2, 0.1)


def problem():
    return Problem(bent_pair, (), np.array([[-2.0, 3.0], [-0.5, 0.0], [2.0, 3.0]]), np.array([[1.0, 0.0]]), 0.15)


def test_every_mode_is_found_and_weighed():
    modes = find_modes(problem())
    np.testing.assert_allclose([mode.position for mode in modes], [[-1, 1], [1.5, 2.25]], atol=0.02)
    np.testing.assert_allclose([mode.weight for mode in modes], [0.8, 0.2], atol=0.01)


def log_gammas(x, data):
    return jnp.sum(5 * x - jnp.exp(x))


def test_a_variational_normal_moves_from_the_mode_to_the_mean():
    """The log of a Gamma(5) variate has its mode at 1.609 and its mean at 1.506."""
    skewed = Problem(log_gammas, (), np.ones((1, 90)))
    (mode,) = find_modes(skewed)
    mean, covariance = recentred(skewed, mode)
    assert (mode.position.mean(), mean.mean()) == pytest.approx((1.609, 1.506), abs=0.015)
    assert np.diag(covariance).mean() == pytest.approx(0.221, abs=0.02)


@pytest.mark.parametrize("poor", [False, True], ids=["independence", "fallback"])
def test_auto_crosses_between_modes_in_proportion(poor):
    sampler = methods.auto(problem(), 4, np.random.default_rng(0))
    if poor:
        stuck = Chains(np.zeros((4, 100, 2)), {})
        sampler = sampler.review(stuck).review(stuck)
        assert "NUTS" in sampler.name
    x, stats = run_chains(sampler, 0, 2000)
    assert set(stats) == {"acceptance_rate", *(("diverging", "energy", "n_steps") if poor else ())}
    for values, mean in ((x[..., 0] > 0.1) * 1.0, 0.2), (x[..., 1], 0.8 * 1.04 + 0.2 * 2.34):
        assert effective_size(values) > 1000
        assert abs(values.mean() - mean) < 4 * values.std() / np.sqrt(effective_size(values))


def test_thinning_keeps_every_kth_draw_of_the_same_chain():
    sampler = methods.auto(problem(), 4, np.random.default_rng(0))
    every = run_chains(sampler, 0, 900).positions
    np.testing.assert_array_equal(run_chains(sampler, 0, 300, thin=3).positions, every[:, 2::3])


def test_chains_that_are_vmapped_as_on_an_accelerator_have_the_same_draws(monkeypatch):
    sampler = methods.auto(problem(), 4, np.random.default_rng(0))
    in_turn = run_chains(sampler, 0, 100, thin=2).positions
    monkeypatch.setattr(driver, "on_cpu", lambda: False)
    chunk = jax.jit(functools.partial(driver.advance_chains, sampler.advance, sampler.length))
    _, abreast = chunk(driver.chain_keys(0, 4), sampler.states, sampler.arguments, *driver.schedule(sampler, 100, 0, 2))
    np.testing.assert_allclose(abreast.positions[:, :100], in_turn, atol=1e-12)


def test_the_evidence_is_the_known_integral():
    value, error = log_evidence(problem(), np.zeros((4, 10, 2)), effective_size, np.random.default_rng(0))
    assert abs(value - 3) < 4 * error < 0.03


def test_the_bridge_is_unbiased_and_its_error_is_its_spread():
    rng = np.random.default_rng(0)  # the target is e^2 N(2, 1), and the proposal N(0, 1), so the log ratio is 2 x
    pairs = [bridge(2 * rng.normal(0, 1, 2000), 2 * rng.normal(2, 1, (4, 250)), effective_size) for _ in range(200)]
    values, errors = np.transpose(pairs)
    assert abs(values.mean() - 2) < 4 * values.std() / np.sqrt(200)
    assert errors.mean() == pytest.approx(values.std(), rel=0.2)


@pytest.mark.parametrize("count", [0, 5, 8, 19])
def test_a_sum_in_blocks_equals_the_plain_sum_and_so_does_its_gradient(count):
    rows = np.arange(19.0)
    value, slope = blocked_sum(0.3, rows, count)
    assert value == pytest.approx(np.sin(0.3 * rows[:count]).sum())
    assert slope == pytest.approx((rows * np.cos(0.3 * rows))[:count].sum())


@jax.jit
@jax.value_and_grad
def blocked_sum(a, rows, count):
    return sum_rows(lambda a, rows: jnp.sin(a * rows), a, rows, 8, count)
