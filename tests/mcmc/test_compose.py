"""Sweeps of blocks, and what they report."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxroy.inference.convergence import check_kernels
from jaxroy.mcmc import methods
from jaxroy.mcmc.compose import (
    MetropolisInfo,
    compose,
    kernel_step_with_info,
    random_walk_with_info,
    reporting,
    sweep_stats,
)
from jaxroy.mcmc.driver import SamplerError, run_chains

pytestmark = pytest.mark.usefixtures("x64")


def normal(x):
    return -(x**2).sum() / 2


def plain(key, state, data):
    return jax.tree.map(lambda x: x + 1, state)


def paired(key, state, data):
    return plain(key, state, data), MetropolisInfo(np.array([True, False]))


@reporting
def walk(key, state, data):
    return random_walk_with_info(key, normal, state, 2.0, steps=2)


@pytest.mark.parametrize("state", [0.0, (0.0, 0.0), ((0.0, 0.0), 0.0), {"a": 0.0}, MetropolisInfo(0.0)])
def test_a_sweep_tells_a_state_from_a_state_with_an_info(state):
    sweep = compose(plain, paired, reporting(paired), compose(paired), idle=lambda key, state, data: (state, None))
    expected = jax.tree.map(lambda x: x + 4, state)
    new, info = sweep.step(jax.random.key(0), state, None)
    assert new == expected == sweep(jax.random.key(0), state, None)
    assert sweep_stats(info) == {f"acceptance_rate_{name}": 0.5 for name in ("paired", "paired_2", "sweep_paired")}


def test_a_reporting_block_called_plainly_returns_the_state_alone():
    key = jax.random.key(0)
    assert walk.__name__ == "walk"
    assert jax.jit(walk)(key, 0.5, None) == pytest.approx(random_walk_with_info(key, normal, 0.5, 2.0, steps=2)[0])


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (lambda key, state, data: state.nu, "failed with AttributeError"),
        (lambda key, state, data: None, "returned no state"),
        (lambda key, state, data: jnp.zeros(3), r"changed the shape of state from \(\) to \(3,\)"),
    ],
)
def test_a_fault_names_its_block(block, message):
    with pytest.raises(SamplerError, match=f"^The block culprit {message}"):
        jax.jit(compose(plain, compose(culprit=block)))(jax.random.key(0), 0.0, None)


def test_gibbs_records_each_blocks_acceptance_and_divergences_and_they_are_reported():
    def leap(key, state, data):
        return kernel_step_with_info(key, blackjax.hmc(normal, 50.0, np.ones(1), 3), state)

    blocks = methods.Gibbs(lambda key, position, data: position, compose(walk, leap), lambda state, data: state)
    stats = run_chains(methods.gibbs_from(blocks, (), np.zeros((2, 1)), np.random.default_rng(0)), 0, 2000, 50).stats
    assert set(stats) == {"acceptance_rate_walk", "acceptance_rate_leap", "diverging_leap", "diverging"}
    assert stats["acceptance_rate_walk"].mean() == pytest.approx(2 / np.pi * np.arctan(2 / 2.0), abs=0.02)
    diverged, stuck = (found.warning for found in check_kernels(stats))
    assert diverged.startswith("100% of the trajectories diverged in the block leap")
    assert stuck.startswith("The block leap accepted 0.0%")
