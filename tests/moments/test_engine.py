"""The second engine, against closed forms and brute force."""

from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
from scipy.special import stdtrit

import jaxroy as jr
from jaxroy.data.survey import Survey
from jaxroy.models.parts.design_based import control_fit
from jaxroy.models.parts.participation import two_part
from jaxroy.moments import backend, influence
from jaxroy.moments.bootstrap import bootstrap_draws
from jaxroy.moments.equations import Moments, Ridge
from jaxroy.moments.few_clusters import leverage, t_scales
from jaxroy.moments.influence import linear_draws, linearise


class Observed(NamedTuple):
    y: np.ndarray
    x: np.ndarray


def least_squares(beta, data):
    return (data.y - beta @ data.x.T)[..., None] * data.x


def poisson(beta, data):
    return (data.y - backend.namespace(beta).exp(beta @ data.x.T))[..., None] * data.x


def counts(n=600, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.standard_normal(n)])
    return Observed(1.0 * rng.poisson(np.exp(x @ [0.5, 0.3]) * rng.gamma(2, 0.5, n)), x)


def treated_clusters(treated, clusters=30, seed=0):
    rng = np.random.default_rng(seed)
    codes = np.repeat(np.arange(clusters), rng.integers(2, 9, clusters))
    return np.column_stack([np.ones(len(codes)), codes < treated, rng.standard_normal(len(codes))]), codes


def bell_mccaffrey(x, codes, y, direction):
    """Their equations as they stand, with matrices of rows by rows."""
    bread = np.linalg.inv(x.T @ x)
    residual_maker, columns = np.eye(len(x)) - x @ bread @ x.T, []
    for own in (codes == g for g in np.unique(codes)):
        values, axes = np.linalg.eigh(residual_maker[np.ix_(own, own)])
        columns.append(residual_maker[:, own] @ (axes / np.sqrt(values)) @ axes.T @ x[own] @ bread @ direction)
    eigenvalues = np.linalg.eigvalsh(np.array(columns) @ np.array(columns).T)
    return ((np.array(columns) @ y) ** 2).sum(), eigenvalues.sum() ** 2 / (eigenvalues**2).sum()


def corrected(x, codes, y, direction):
    found, along = leverage(x, codes, np.ones(len(x))), np.linalg.solve(x.T @ x, direction)
    scores = found.members @ (x * (y - x @ np.linalg.lstsq(x, y)[0])[:, None])
    return ((found.correct(scores) @ along) ** 2).sum(), found.degrees_of_freedom(along)


@pytest.mark.parametrize("treated", [2, 3, 6, 15])
def test_the_correction_is_bell_and_mccaffreys(treated):
    x, codes = treated_clusters(treated)
    arguments = x, codes, np.random.default_rng(1).standard_normal(len(x)), np.array([0.0, 1, 0])
    np.testing.assert_allclose(corrected(*arguments), bell_mccaffrey(*arguments), rtol=0.01)


def test_two_noisy_treated_clusters_are_covered():
    (x, codes), rng, direction, covered = treated_clusters(2), np.random.default_rng(2), np.array([0.0, 1, 0]), []
    for _ in range(600):
        y = (rng.standard_normal(len(x)) + 0.5 * rng.standard_normal(30)[codes]) * (1 + 4 * x[:, 1])
        variance, df = corrected(x, codes, y, direction)
        covered.append(abs(np.linalg.lstsq(x, y)[0][1]) < stdtrit(df, 0.975) * np.sqrt(variance))
    assert 0.93 <= np.mean(covered) <= 0.98


def test_a_lone_treated_cluster_keeps_the_variance_of_its_rows():
    x, codes = treated_clusters(1)
    found, along = leverage(x[:, :2], codes, np.ones(len(x))), np.linalg.solve(x[:, :2].T @ x[:, :2], [0.0, 1])
    assert along @ found.unseen() @ along == pytest.approx(1 / np.sum(codes == 0))
    assert 20 < found.degrees_of_freedom(along) <= 29


@pytest.mark.parametrize("clustered", [False, True])
def test_influence_gives_the_sandwich_whether_or_not_the_rows_are_taken_in_blocks(clustered, monkeypatch):
    import statsmodels.api as sm

    data, codes = counts(6000), np.arange(6000) // 20
    options = {"cov_type": "cluster", "cov_kwds": {"groups": codes}} if clustered else {"cov_type": "HC1"}
    outside = sm.GLM(data.y, data.x, sm.families.Poisson()).fit(**options)
    for block in (2**15, 2000):
        monkeypatch.setattr(influence, "BLOCK", block)
        monkeypatch.setattr("jaxroy.moments.equations.BLOCK", block)
        monkeypatch.setattr("jaxroy.runtime.row_blocks._ROWS", block)
        monkeypatch.setattr("jaxroy.runtime.row_blocks._RUN", 2 * block)
        found = linearise(Moments(poisson), data, Survey(np.ones(6000), codes if clustered else None), np.zeros(2))
        np.testing.assert_allclose(found.estimate, outside.params, rtol=1e-6)
        np.testing.assert_allclose(np.sqrt(np.diag(found.covariance)), outside.bse, rtol=0.01)


def test_a_weight_of_two_is_the_row_twice_in_one_cluster():
    data, weights = counts(), np.tile([1.0, 2.0], 300)
    twice = np.repeat(np.arange(600), weights.astype(int))
    weighted = linearise(Moments(poisson), data, Survey(weights / 1.5), np.zeros(2))
    repeated = linearise(
        Moments(poisson), Observed(*(a[twice] for a in data)), Survey(np.ones(900), twice), np.zeros(2)
    )
    np.testing.assert_allclose(weighted.estimate, repeated.estimate)
    np.testing.assert_allclose(weighted.covariance, repeated.covariance, rtol=1e-6)


@pytest.mark.parametrize("size", [1, 40])
def test_the_bootstrap_has_the_corrected_spread_and_the_same_draws_on_jax(size):
    data, moments, survey = counts(), Moments(poisson), Survey(np.ones(600), np.arange(600) // size)
    found = linearise(moments, data, survey, np.zeros(2))
    draws = bootstrap_draws(moments, data, survey, found, 1500, np.random.default_rng(0))
    np.testing.assert_allclose(draws.std(0), linear_draws(found, 20000, np.random.default_rng(0)).std(0), rtol=0.08)
    plain = bootstrap_draws(moments, data, survey, found, 100, np.random.default_rng(0))
    with backend.on_jax():
        compiled = bootstrap_draws(moments, data, survey, found, 100, np.random.default_rng(0))
    np.testing.assert_allclose(compiled, plain, atol=1e-8)


@pytest.mark.parametrize("module", [control_fit, two_part])
def test_the_plain_calls_draws_are_the_limit_of_the_bootstrap(module):
    """Their own equations, solved again for each draw, on NumPy and compiled."""
    with mock.patch.object(module, "linearise", wraps=linearise) as spy:
        if module is two_part:
            jr.sample(jr.hurdle(jr.simulate("hurdle", n=1500), "y ~ x1"))
        else:
            jr.roy(jr.simulate("roy", n=1500, covariates=1), "y ~ x1", "d ~ x1 + z", flexible=False)
    moments, data, survey, _, ridge, _ = spy.call_args.args
    found = linearise(*spy.call_args.args)
    arguments = moments._replace(solve=None), data, survey, found
    draws = bootstrap_draws(*arguments, 600, np.random.default_rng(0), ridge)
    sd = np.sqrt(np.diag(found.covariance))
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.12)
    np.testing.assert_allclose((draws.mean(axis=0) - found.estimate) / sd, 0, atol=0.2)
    plain = bootstrap_draws(*arguments, 20, np.random.default_rng(0), ridge)
    with backend.on_jax():
        np.testing.assert_allclose(bootstrap_draws(*arguments, 20, np.random.default_rng(0), ridge), plain, atol=1e-6)


def test_what_the_data_do_not_inform_keeps_its_prior():
    y = np.random.default_rng(0).standard_normal(200)
    data, survey = Observed(y, np.column_stack([np.ones(200), np.zeros(200)])), Survey(np.ones(200))
    moments, ridge, rng = (
        Moments(least_squares),
        Ridge(np.array([0, 3.0]), np.diag([0, 0.25])),
        np.random.default_rng(1),
    )
    found = linearise(moments, data, survey, np.zeros(2), ridge, lambda beta: beta[:, 0])
    for draws in (linear_draws(found, 4000, rng), bootstrap_draws(moments, data, survey, found, 4000, rng, ridge)):
        np.testing.assert_allclose(draws.mean(axis=0), [y.mean(), 3], atol=0.1)
        np.testing.assert_allclose(draws.std(axis=0), [y.std() / 200**0.5, 2], rtol=0.05)


def test_each_quantity_may_have_tails_of_its_own():
    rng, df = np.random.default_rng(0), np.array([2.0, 10.0, np.inf])
    draws = rng.standard_normal((200_000, 3)) * t_scales(df, 200_000, rng)
    np.testing.assert_allclose(np.quantile(draws, 0.975, axis=0), stdtrit(np.minimum(df, 1e6), 0.975), rtol=0.02)
