"""Weights and padding, and the tuned likelihood against the plain one."""

import dataclasses
import math

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from scipy.stats import norm

import jaxroy as jr
from jaxroy.models.parts import priors
from jaxroy.models.twfe.hierarchical import grid
from jaxroy.models.twfe.hierarchical.coordinates import sections, unpack
from tests.models import contract
from tests.models.twfe.panels import hierarchical


def model(missing=0.15, **options):
    table = jr.simulate("twfe", n=6, periods=6, cohorts=2, missing=missing, seed=4)
    return hierarchical(table, "y ~ x1", unit="unit", time="time", cohort="cohort", **options)


def log_likelihood(model, p, data):
    return float(contract.quickly(model.family.density.log_likelihood)(p, data))


@pytest.mark.parametrize(
    "options",
    [
        {"effect": "saturated"},
        {"errors": "independent", "scale": "common", "nu": math.inf, "trends": True},
        pytest.param({"missing": 0.0, "effect": "dynamic", "nu": 0.7}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_likelihood_is_a_weighted_sum_of_the_plain_terms(x64, options):
    contract.assert_tuned_is_the_weighted_sum_of_the_plain_terms(model(**options))


def test_a_weight_of_two_on_a_units_rows_is_a_repeated_unit(x64):
    plain = model(ties="keep")
    table, draws = plain.table, plain.family.constrain(plain, (position := contract.near_the_start(plain, 0))[None])
    own = (table.unit == 2).to_numpy()
    longer = hierarchical(pd.concat([table, table[own].assign(unit=7)], ignore_index=True), **plain.options)
    p = {name: value[0] for name, value in draws.items()}
    p["alpha"] = np.append(p["alpha"], p["alpha"][1]) + p["beta"][0] * (longer.table.x1.mean() - table.x1.mean())
    p["sigma"] = 0.4  # twin units get a common scale
    inner = unpack(position, plain.data, np)._replace(sigma=np.full(6, 0.4 / plain.info.scale))
    weighted = log_likelihood(plain, inner, plain.data.take(np.arange(len(table)), 1.0 + own))
    assert weighted == pytest.approx(jr.log_likelihood(longer, p), rel=1e-10)


def test_padded_units_and_periods_change_no_likelihood_and_no_count(x64):
    plain = model(missing=0.0, effect="saturated")
    data, p = plain.data, unpack(contract.near_the_start(plain, 0), plain.data, np)

    def wider(array, *widths, **how):
        return np.pad(array, [(0, 0)] * (array.ndim - len(widths)) + [(0, width) for width in widths], **how)

    cohorts = data.cohorts._replace(slot=wider(data.cohorts.slot, 2), of_unit=wider(data.cohorts.of_unit, 3))
    lags = grid.link_rows(wider(data.counts.grid, 2, 3), np.arange(8))
    padded = dataclasses.replace(
        data, y=wider(data.y, 2, 3), x=wider(data.x, 2, 3), basis=wider(data.basis, 2), lags=lags, cohorts=cohorts
    ).take(np.arange(36), data.weights)
    spare = p._replace(units=wider(p.units, 3, constant_values=0.7), sigma=wider(p.sigma, 3, constant_values=1.3))
    assert log_likelihood(plain, spare, padded) == pytest.approx(log_likelihood(plain, p, data), rel=1e-12)
    assert padded.counts.total == data.counts.total
    np.testing.assert_array_equal(np.trim_zeros(padded.counts.by_span), data.counts.by_span)


def test_a_padded_covariate_changes_nothing(x64):
    data = (plain := model()).data
    law = data.prior.coefficients
    widened = dataclasses.replace(
        data,
        x=np.pad(data.x, ((0, 1), (0, 0), (0, 0))),
        pools=np.pad(data.pools, ((0, 0), (0, 1))),
        guess=np.append(data.guess, 0.0),
        information=np.append(data.information, 0.0),
        prior=data.prior._replace(coefficients=priors.normal(np.append(law.mean, 0), block_diag(law.whitener, 1))),
    )
    position, log_density = contract.near_the_start(plain, 0), contract.quickly(plain.family.log_density)
    wider = np.insert(position, sections(data)["coefficients"].stop, 0.7)
    expected = log_density(position, data) + norm.logpdf(0.7)
    np.testing.assert_allclose(log_density(wider, widened), expected, rtol=1e-10)
