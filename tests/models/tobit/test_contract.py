"""Weights, padding and masks, and the tuned likelihood against the plain one."""

import dataclasses

import numpy as np
import pytest

import jaxroy as jr
from jaxroy.models.tobit import equations
from tests.models import contract


def model(**design):
    table = jr.simulate("tobit", n=16, periods=3, missing=0.3, covariates=1, seed=3, **design)
    return jr.tobit(table, **table.attrs["model"])


@pytest.mark.parametrize(
    ("design", "tolerance"),
    [
        ({"auxiliary": True, "threshold": 0.3}, 1e-8),
        # The tuned integral leaves out 1e-7 of each unit's mass.
        pytest.param({"effects": "frontier"}, 1e-6, marks=pytest.mark.slow),
        pytest.param({"effects": "normal"}, 1e-6, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_likelihood_is_a_weighted_sum_of_the_plain_terms(x64, design, tolerance):
    tuned = model(**design)
    density = dataclasses.replace(tuned.family.density, terms=equations.terms)
    plain = dataclasses.replace(tuned, family=dataclasses.replace(tuned.family, density=density))
    contract.assert_tuned_is_the_weighted_sum_of_the_plain_terms(plain, tolerance)
    arguments = contract.near_the_start(tuned, 0), tuned.data, np.array([9, 2, 5, 0])
    expected = contract.quickly(density.pointwise)(*arguments)
    np.testing.assert_allclose(contract.quickly(tuned.family.pointwise)(*arguments), expected, atol=tolerance)


@pytest.mark.parametrize(
    "design",
    [{"auxiliary": True, "threshold": 0.3}, pytest.param({"effects": "frontier"}, marks=pytest.mark.slow)],
    ids=str,
)
@pytest.mark.cpu
def test_padding_changes_nothing(x64, design):
    contract.assert_padding_changes_nothing(model(**design))
