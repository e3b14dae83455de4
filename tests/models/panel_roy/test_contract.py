"""Weights and padding, and the tuned likelihood against the plain one."""

import dataclasses
import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxroy as jr
from jaxroy.models.panel_roy import blocks, equations, tuned
from jaxroy.models.panel_roy.coordinates import unpack
from jaxroy.models.parts.errors import Known, StudentT
from tests.models import contract

TABLE = jr.simulate("panel_roy", n=20, periods=3, missing=0.2, seed=1)


def model(**options):
    return jr.panel_roy(TABLE, "y ~ v1", "d ~ z", unit="id", time="t", errors="joint", **options)


def test_the_likelihood_is_a_weighted_sum_of_its_terms(x64):
    contract.assert_tuned_is_the_weighted_sum_of_the_plain_terms(model())


@pytest.mark.parametrize(
    "options",
    [
        {"nu": math.inf},
        *(pytest.param(own, marks=pytest.mark.slow) for own in ({"random": "1 + v1", "nodes": 64}, {"random": "0"})),
    ],
    ids=str,
)
def test_the_tuned_terms_are_the_plain_ones(x64, options):
    built, places = model(**options), np.arange(20)

    @contract.quickly
    def both(position, data):
        def total(position, terms):
            values = terms(unpack(position, data), data, places)
            return values.sum(), values

        return [jax.grad(total, has_aux=True)(position, terms) for terms in (tuned.terms, equations.terms)]

    @settings(max_examples=5)
    @given(st.integers(0, 10_000))
    def check(seed):
        for found, expected in zip(*both(contract.near_the_start(built, seed), built.data), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)

    check()


def test_a_law_without_tuning_is_served_by_the_plain_equations(x64, monkeypatch):
    built = model(nu=math.inf)
    position, log_density = contract.near_the_start(built, 0), built.family.log_density
    expected = float(contract.quickly(log_density)(position, built.data))
    monkeypatch.setattr(tuned, "has_tuning", lambda law: False)
    nearly_normal = dataclasses.replace(built.data, errors=Known(StudentT(np.float64(1e7))))
    assert float(contract.quickly(log_density)(position, nearly_normal)) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"nu": math.inf},
        pytest.param({"confounding": "both"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.cpu
def test_padding_changes_nothing(x64, options):
    contract.assert_padding_changes_nothing(model(**options))


def test_units_of_padding_do_not_enter_the_conditionals(x64):
    built = model(nu=math.inf)

    @contract.quickly
    def laws(data):
        state = blocks.start(None, contract.near_the_start(built, 0), data)
        state = state._replace(b=state.b + data.units.y[:, 0])
        return *blocks.coefficients_law(state, data), *blocks.d_law(data.prior.d, state, data)

    padded = built.data.take(np.arange(25) % 20, 1.0 * (np.arange(25) < 20))
    for found, expected in zip(laws(padded), laws(built.data), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)
