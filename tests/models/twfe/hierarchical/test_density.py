"""The log-density and the collapsed regression, against dense linear algebra and SciPy."""

import math

import jax
import numpy as np
import pytest
from scipy import stats

import jaxroy as jr
from jaxroy.models.twfe.hierarchical import coefficient_draw, regression, tuned
from jaxroy.models.twfe.hierarchical.coordinates import unpack
from tests.models.contract import quickly
from tests.models.twfe.panels import hierarchical


@pytest.fixture(scope="module")
def gappy():
    table = jr.simulate("twfe", n=7, periods=9, cohorts=2, missing=0.15, seed=4)
    return table[table.time != 8].sample(frac=1, random_state=0)


def build(table, **options):
    return hierarchical(table, "y ~ x1", unit="unit", time="time", cohort="cohort", **options)


def some_point(model, seed=0):
    position = model.family.problem(model).starts
    position = position + 0.2 * np.random.default_rng(seed).standard_normal(position.shape)
    return position[0], {name: value[0] for name, value in model.family.constrain(model, position).items()}


def errors_by_hand(model, table, p):
    effect = table.d * p["effect"]
    mean = p["alpha"][table.unit - 1] + p["beta"][0] * (table.x1 - table.x1.mean()) + effect
    return (
        table.y - mean - table.time.map({1: 0, **dict(zip(map(int, model.coords["period"]), p["lambda"], strict=True))})
    )


def test_normal_errors_with_gaps_have_the_stationary_ar1_likelihood(gappy):
    model = build(gappy, nu=math.inf)
    p = some_point(model)[1] | {"ar": -0.6}
    expected = 0.0
    for unit, rows in gappy.assign(e=errors_by_hand(model, gappy, p)).groupby("unit"):
        correlation = p["ar"] ** np.abs(rows.time.to_numpy() - rows.time.to_numpy()[:, None])
        covariance = correlation * p["sigma_unit"][unit - 1] ** 2 / (1 - p["ar"] ** 2)
        expected += stats.multivariate_normal(cov=covariance).logpdf(rows.e)
    assert jr.log_likelihood(model, p) == pytest.approx(expected, abs=1e-8)


def test_independent_errors_have_scipys_t_likelihood_even_below_one_degree_of_freedom(gappy):
    model = build(gappy, errors="independent", scale="common", nu=0.7)
    p = some_point(model)[1]
    expected = stats.t(0.7, scale=p["sigma"]).logpdf(errors_by_hand(model, gappy, p)).sum()
    assert jr.log_likelihood(model, p) == pytest.approx(expected, abs=1e-8)


def test_the_density_is_the_likelihood_times_the_recorded_prior_and_the_jacobian(x64, gappy):
    prior = {"beta": {"mean": 0.2, "sd": 3}, "ar": {"a": 2, "b": 3}}
    model = build(gappy, effect="saturated", trends=True, reference=[-1, -2], prior=prior)
    (position, p), law, family = some_point(model), model.prior, model.family
    pool = [0 if "-" in cell else 1 for cell in model.coords["cell"]]

    def stated(p):
        parts = [
            stats.norm(0.2, 3).logpdf(p["beta"]),
            stats.norm(p["pool_mean"][pool], p["pool_sd"][pool]).logpdf(p["effect"]),
            stats.norm(0, law["effect"]["sd"]).logpdf(p["pool_mean"]),
            stats.halfcauchy(scale=law["pool_sd"]["scale"]).logpdf(p["pool_sd"]),
            stats.halfcauchy(scale=law["sigma"]["scale"]).logpdf(p["sigma0"]),
            stats.invgamma(2, scale=2 * p["sigma0"] ** 2).logpdf(p["sigma_unit"] ** 2),
            stats.beta(2, 3, -1, 2).logpdf(p["ar"]),
            stats.expon(scale=10).logpdf(p["nu"]),
            *(stats.norm(law[name]["mean"], law[name]["sd"]).logpdf(p[name]) for name in ("lambda", "alpha", "trend")),
        ]
        return sum(np.sum(part) for part in parts)

    steps = 1e-6 * np.eye(len(position))
    ends = [family.constrain(model, position + s) for s in (steps, -steps)]
    up, down = (np.column_stack(list((end | {"sigma_unit": end["sigma_unit"] ** 2}).values())) for end in ends)
    expected = stated(p) + np.linalg.slogdet((up - down) / 2e-6)[1]
    assert quickly(family.log_prior)(position, model.data) == pytest.approx(expected, abs=1e-5)
    assert quickly(family.log_density)(position, model.data) == pytest.approx(expected + jr.log_likelihood(model, p))

    other, q = some_point(model, seed=1)  # the prior alone has no Jacobian, but for a constant from the units
    at = quickly(family.density.log_prior_at)
    assert at(position, model.data) - at(other, model.data) == pytest.approx(stated(p) - stated(q))
    np.testing.assert_allclose(
        family.unconstrain(model, family.constrain(model, position[None]))[0], position, atol=1e-9
    )


@pytest.mark.parametrize("balanced", [False, True])
def test_the_collapsed_normal_equations_are_the_schur_complement_of_the_dense_ones(x64, gappy, balanced):
    table = jr.simulate("twfe", n=7, periods=6, cohorts=2).query("time != 2") if balanced else gappy
    model = build(table, effect="dynamic", trends=not balanced, prior={"width": 0.5})
    data, p = model.data, jax.device_get(unpack(some_point(model)[0], model.data, np))
    size = len(p.coefficients)

    def whitened(flat):
        innovation, precision = tuned.innovations(
            p._replace(coefficients=flat[:size], units=flat[size:].reshape(p.units.shape)), data
        )
        return (data.counts.grid * innovation * precision**0.5).ravel()

    points = np.vstack([np.zeros(size + p.units.size), np.eye(size + p.units.size)])
    y, *others = np.asarray(quickly(jax.vmap(whitened))(points))
    x, z = np.split((y - others).T, [size], axis=1)
    outside = np.eye(len(y)) - z @ np.linalg.solve(z.T @ z + np.diag(np.repeat(data.prior.unit_sd**-2, 7)), z.T)
    gram, shift, _ = quickly(lambda p, data: regression.normal_equations(regression.weigh(p, data), data))(p, data)
    np.testing.assert_allclose(gram, x.T @ outside @ x, atol=1e-8)
    np.testing.assert_allclose(shift, x.T @ outside @ y, atol=1e-8)


def test_the_joint_draw_survives_a_scale_that_has_all_but_vanished(x64):
    model = build(jr.simulate("twfe", n=7, periods=6, cohorts=2), effect="saturated", errors="independent", nu=math.inf)
    p = unpack(some_point(model)[0], model.data, np)
    normals = {name: np.full(shape, 0.5) for name, shape in coefficient_draw.noise_shapes(model.data).items()}
    draw = quickly(coefficient_draw.draw)
    for tiny in np.geomspace(1e-9, 1e-6, 12):
        state = p._replace(sigma=np.append(tiny, p.sigma[1:]), pool_sd=np.array([25.0, 5.0]))
        assert all(np.isfinite(part).all() for part in jax.tree.leaves(draw(normals, state, model.data)[0]))
