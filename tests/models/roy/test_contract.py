"""Weights, padding and masks, and the tuned likelihood against the plain one."""

import dataclasses
import math

import numpy as np
import pytest

import jaxroy as jr
from jaxroy.models.roy.linear import equations
from tests.models import contract


def model(**options):
    table = jr.simulate("roy", n=30, covariates=1, incomplete=0.4, seed=3)
    return jr.roy(table, "y ~ x1", "d ~ x1 + z", errors="joint", **options)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"complete": "complete"}, marks=pytest.mark.slow),
        {},
        {"nu": math.inf},
        pytest.param({"nu": 4, "complete": "complete", "incomplete": "bracket"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_likelihood_is_a_weighted_sum_of_the_plain_terms(x64, options):
    tuned = model(**options)
    density = dataclasses.replace(tuned.family.density, terms=equations.terms)
    plain = dataclasses.replace(tuned, family=dataclasses.replace(tuned.family, density=density))
    contract.assert_tuned_is_the_weighted_sum_of_the_plain_terms(plain)
    arguments = contract.near_the_start(tuned, 0), tuned.data, np.arange(len(tuned.table))[::-1]
    expected = contract.quickly(density.pointwise)(*arguments)
    np.testing.assert_allclose(contract.quickly(tuned.family.pointwise)(*arguments), expected, atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"nu": math.inf, "complete": "complete"},
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"nu": 4, "complete": "complete", "incomplete": "bracket"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.cpu
def test_padding_changes_nothing(x64, options):
    contract.assert_padding_changes_nothing(model(**options))
