"""The likelihood and the prior against outside figures and brute-force integrals."""

import math

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxroy as jr
from jaxroy.models.roy.linear.prior import beta_rule

PARAMETERS = {"beta0": [0.8, 0.4], "beta1": [2.1, 0.9], "gamma": [0.2, 0.3, 0.9], "sigma0": 0.9, "sigma1": 1.3}
PARAMETERS |= {"rho0": 0.5, "rho1": -0.6, "rho01": 0.1, "nu": 3.5}


def test_the_log_likelihood_at_the_estimates_of_sampleselection(card):
    terms = "exper + expersq + black + smsa + south"
    estimates = {
        "beta0": [6.025757631, 0.04620726494, -0.001775322571, -0.2838618717, 0.1949072836, -0.2071551781],
        "beta1": [5.895647424, 0.09686251211, -0.002289361976, -0.1060238108, 0.1323830919, -0.09937299546],
        "gamma": [2.474936379, -0.4043871061, 0.009738034746, -0.5960330752, 0.2817509082, 0.03235599588, 0.2108108821],
    }
    estimates |= {"sigma0": 0.3889833594, "sigma1": 0.4171272101, "rho0": 0.3157724326, "rho1": -0.4815403893}
    model = jr.roy(card, f"lwage ~ {terms}", f"college ~ {terms} + nearc4", nu=math.inf)
    assert jr.log_likelihood(model, estimates) == pytest.approx(-2903.765708, abs=2e-6)


def brute_force(row, incomplete, nu):
    """One row's likelihood from SciPy's multivariate laws, with no formula of ours."""
    q = PARAMETERS
    mean = [np.dot(q["beta0"], [1, row.x1]), np.dot(q["beta1"], [1, row.x1]), np.dot(q["gamma"], [1, row.x1, row.z])]
    scales = np.array([q["sigma0"], q["sigma1"], 1])
    omega = np.outer(scales, scales) * [
        [1, q["rho01"], q["rho0"]],
        [q["rho01"], 1, q["rho1"]],
        [q["rho0"], q["rho1"], 1],
    ]

    def law(mean, scale):
        return stats.multivariate_normal(mean, scale) if nu == math.inf else stats.multivariate_t(mean, scale, nu)

    def density(ratio):
        mix = np.array([[1 - ratio, ratio, 0], [0, 0, 1]])
        return (
            law(mix @ mean, mix @ omega @ mix.T).pdf(np.column_stack([0 * half + row.y, (2 * row.d - 1) * half])) @ dx
        )

    t, weights = np.polynomial.legendre.leggauss(60)
    half, dx = (1 + t) / (1 - t), 2 * weights / (1 - t) ** 2  # a rule for (0, inf)
    if row.d == 0 or row.complete == 1:
        return density(row.d)
    if incomplete == "progress":
        return integrate.quad(lambda ratio: density(ratio) * stats.beta.pdf(ratio, 2, 3), 0, 1)[0]
    below, above, index = np.meshgrid(half, half, half)
    points = (np.stack([row.y - side * below, row.y + side * above, index], axis=-1) for side in (1, -1))
    return sum(law(mean, omega).pdf(grid) @ dx @ dx @ dx for grid in points)


@pytest.mark.parametrize("incomplete", ["progress", "bracket"])
@pytest.mark.parametrize("nu", [math.inf, 3.5])
def test_every_kind_of_row_equals_its_integral(x64, incomplete, nu):
    table = jr.simulate("roy", n=12, covariates=1, incomplete=0.5, intercept=0.6, seed=3)
    assert set(zip(table.d, table.complete, strict=True)) == {(0, 0), (1, 0), (1, 1)}
    prior = {"progress": {"a": 2, "b": 3}}
    model = jr.roy(table, "y ~ x1", "d ~ x1 + z", nu=nu, complete="complete", incomplete=incomplete, prior=prior)
    family, expected = model.family, np.log([brute_force(row, incomplete, nu) for row in table.itertuples()])
    position = family.unconstrain(model, {name: np.array([PARAMETERS[name]]) for name in model.dims})[0]

    def both(position, data):
        total = family.log_density(position, data) - family.log_prior(position, data)
        return family.pointwise(position, data, np.arange(12)), total

    terms, total = jax.jit(both)(position, model.data)
    np.testing.assert_allclose(terms, expected, atol=2e-5)
    assert float(total) == pytest.approx(float(terms.sum()), abs=1e-9)


@pytest.mark.parametrize("options", [{}, {"complete": "complete"}, {"confounding": False}], ids=str)
def test_the_prior_is_the_stated_one_with_its_jacobian(x64, options):
    table = jr.simulate("roy", n=40, covariates=1, incomplete=0.4, seed=3).assign(y=lambda t: 50 + 7 * t.y)
    model = jr.roy(table, "y ~ x1", "d ~ x1 + z", errors="joint", **options)
    x, z = (np.column_stack([np.ones(40), table[columns]]) for columns in (["x1"], ["x1", "z"]))
    arms = [(table.d == 0), (table.d == 1) & (table.complete == 1 if "complete" in options else True)]
    variances = np.array([np.linalg.lstsq(x[arm], table.y[arm])[1][0] / (arm.sum() - 2) for arm in arms])

    def natural(position):
        q = {name: value[0] for name, value in model.family.constrain(model, position[None]).items()}
        sigma, rho = np.array([q["sigma0"], q["sigma1"]]), np.array([q.get("rho0", 0), q.get("rho1", 0)])
        rest = [
            *(sigma * rho if "rho0" in q else []),
            *([sigma.prod() * (q["rho01"] - rho.prod())] if "rho01" in q else []),
        ]
        return np.array([*q["beta0"], *q["beta1"], *q["gamma"], q["nu"], *(sigma**2 * (1 - rho**2)), *rest])

    position = model.family.problem(model).starts[-1] + 0.1
    v = natural(position)
    beta = stats.multivariate_normal(
        [table.y.mean(), 0], (2.5 * table.y.std(ddof=0)) ** 2 * 40 * np.linalg.inv(x.T @ x)
    )
    expected = beta.logpdf(v[:2]) + beta.logpdf(v[2:4]) + stats.gamma.logpdf(v[7] - 1, 2, scale=10)
    expected += stats.multivariate_normal(np.zeros(3), 2.5**2 * 40 * np.linalg.inv(z.T @ z)).logpdf(v[4:7])
    if "complete" in options:
        expected += stats.invwishart.logpdf([[v[8], v[12]], [v[12], v[9]]], 3, np.diag(variances))
    else:
        expected += stats.invgamma.logpdf(v[8:10], 1, scale=variances / 2).sum()
    if "confounding" not in options:
        expected += stats.norm.logpdf(v[10:12], 0, np.sqrt(variances)).sum()
    stated = jax.jit(model.family.density.log_prior_at)(position, model.data)
    units = (4 + 2 * 2 + 2 * ("confounding" not in options) + 2 * ("complete" in options)) * np.log(table.y.std(ddof=0))
    bases = sum(np.linalg.slogdet(basis.matrix)[1] for basis in model.info.bases) - 4 * np.log(table.y.std(ddof=0))
    assert stated == pytest.approx(expected + units + bases, abs=1e-6)  # a change of units, and no Jacobian
    jacobian = [(natural(position + step) - natural(position - step)) / 2e-6 for step in 1e-6 * np.eye(len(position))]
    expected += np.linalg.slogdet(jacobian)[1]
    assert jax.jit(model.family.log_prior)(position, model.data) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("a", "b"), [(1, 1), (0.5, 0.5), (0.3, 4), (2000, 900)])
def test_the_beta_rule_has_the_beta_moments(a, b):
    nodes, weights = beta_rule(16, a, b)
    np.testing.assert_allclose([weights @ nodes**k for k in range(5)], [stats.beta(a, b).moment(k) for k in range(5)])


def test_the_jitted_density_has_a_gradient_when_the_data_are_an_argument(x64):
    table = jr.simulate("roy", n=12, covariates=1, incomplete=0.5, intercept=0.6, seed=3)
    model = jr.roy(table, "y ~ x1", "d ~ x1 + z", nu=math.inf, complete="complete")
    density, position = jax.jit(model.family.log_density), model.family.problem(model).starts[-1]
    steps = 1e-4 * np.eye(len(position))
    expected = [(density(position + step, model.data) - density(position - step, model.data)) / 2e-4 for step in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(density))(position, model.data), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"nu": 4}, {"complete": "complete"}, {"confounding": False}], ids=str)
def test_positions_and_named_draws_convert_both_ways(options):
    table = jr.simulate("roy", n=40, covariates=1, incomplete=0.4, seed=3)
    model = jr.roy(table, "y ~ x1", "d ~ x1 + z", errors="joint", **options)
    family = model.family
    positions = np.random.default_rng(0).normal(0, 0.5, (50, family.problem(model).starts.shape[1]))
    np.testing.assert_allclose(family.unconstrain(model, family.constrain(model, positions)), positions, atol=1e-8)


@pytest.mark.cpu
def test_the_sum_over_many_blocks_equals_its_terms_with_an_outlier_and_for_any_nu(x64):
    table = jr.simulate("roy", n=4133, covariates=1, nu=3, seed=3)
    table.loc[7, "y"] += 300

    @jax.jit
    def both(position, data):
        total = family.log_density(position, data) - family.log_prior(position, data)
        return total, family.pointwise(position, data, np.arange(len(table))).sum()

    for nu in (1.1, 5, 1e4, 1e9, 1e20):
        model = jr.roy(table, "y ~ x1", "d ~ x1 + z", nu=nu)
        family = model.family
        total, terms = both(family.problem(model).starts[-1], model.data)
        assert float(total) == pytest.approx(float(terms), rel=1e-11)
