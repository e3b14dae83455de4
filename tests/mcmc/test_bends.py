"""The ridge that is found for a posterior whose model names none."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxroy as jr
from jaxroy.mcmc.adaptation.bends import with_ridge
from jaxroy.mcmc.adaptation.modes import find_modes
from jaxroy.mcmc.adaptation.ridge import laplace_mixture
from jaxroy.mcmc.adaptation.tuning import draw_pilot
from jaxroy.mcmc.problem import Problem


def bananas(x, data):
    """Standard normals, of which the square of one shifts another. Which they are is given by a matrix."""
    return -((x - data @ x**2) ** 2).sum() / 2


def refined(shifts):
    problem = Problem(bananas, jnp.asarray(shifts), np.full((1, 6), 0.1), cost=20)
    return with_ridge(problem, modes := find_modes(problem)), modes


@pytest.mark.parametrize("pairs", [[(0, 4)], [(0, 4), (1, 4), (2, 3)]])
def test_the_coordinates_that_bend_the_others_are_found_and_give_a_good_proposal(pairs):
    shifts = np.zeros((6, 6))
    shifts[*np.transpose(pairs)] = 0.6
    with jr.float64():
        problem, modes = refined(shifts)
        pilot = draw_pilot(problem, laplace_mixture(problem, modes), 4096, np.random.default_rng(0))
    assert set(problem.ridge.argmax(axis=1)) == {source for _, source in pairs}
    assert pilot.efficiency > 0.6


def test_a_normal_posterior_has_none():
    with jr.float64():
        assert refined(np.zeros((6, 6)))[0].ridge is None
