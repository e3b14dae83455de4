"""Posteriors of every shape, against the exact answer or a long run of NumPyro's NUTS."""

import dataclasses
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jaxroy as jr
from tests.checks import LIMIT, disagreement
from tests.models.custom.examples import WAGES, assert_moments, wage_moments

slow = pytest.mark.slow


@pytest.fixture
def cases(monkeypatch):
    monkeypatch.syspath_prepend(Path(jr.__file__).parents[1] / "scripts")
    from benchmarks import custom

    return custom


def schools_exactly(y, se):
    """The moments and the evidence, by quadrature in tau: given it, all is normal."""
    tau = 5 * np.tan(np.pi / 2 * (np.arange(4000) + 0.5) / 4000)[:, None]  # equally likely under its prior
    variance = se**2 + tau**2
    precision = (1 / variance).sum(axis=1, keepdims=True) + 1 / 25
    mu, shrink = (y / variance).sum(axis=1, keepdims=True) / precision, se**2 / variance
    heights = (
        stats.norm(mu, variance**0.5).logpdf(y).sum(axis=1, keepdims=True) - mu**2 / 50 - np.log(25 * precision) / 2
    )
    weights = special.softmax(heights[:, 0])

    def moments(mean, variance):
        return weights @ mean, np.sqrt(weights @ (variance + mean**2) - (weights @ mean) ** 2)

    theta = moments(shrink * mu + (1 - shrink) * y, shrink * tau**2 + shrink**2 / precision)
    exact = {"mu": moments(mu, 1 / precision), "tau": moments(tau, 0), "theta": theta}
    return exact, special.logsumexp(heights) - np.log(len(tau))


@slow
@pytest.mark.parametrize("centred", [True, False])
def test_eight_schools(cases, centred):
    fit = jr.sample(jr.from_numpyro(cases.schools, *cases.SCHOOLS, centred))
    exact, log_evidence = schools_exactly(*cases.SCHOOLS)
    assert_moments(fit, exact)
    value, error = jr.evidence(fit)
    assert abs(value - log_evidence) < LIMIT * error < 0.1
    assert ("non-centred" in fit.sampler["kernel"]) == centred
    assert fit.sampler["importance_efficiency"] > 0.8 and jr.summary(fit)["ess_tail"].min() > 2500


@slow
def test_a_funnel_that_cannot_be_rewritten_says_that_it_diverged(cases):
    def log_density(p, data):
        prior = dist.Normal(0, 5).log_prob(p["mu"]) + dist.HalfCauchy(5).log_prob(p["tau"])
        effects = dist.Normal(p["mu"], p["tau"]).log_prob(p["theta"])
        return prior + (effects + dist.Normal(p["theta"], data[1]).log_prob(data[0])).sum()

    start = {"mu": 0.0, "tau": 1.0, "theta": np.zeros(8)}
    fit = jr.sample(jr.custom(log_density, cases.SCHOOLS, start=start, constraints={"tau": dist.constraints.positive}))
    assert fit.sampler["kernel"] == "NUTS" and any("diverged" in note for note in fit.warnings)
    assert abs(fit.draws["mu"].mean() - schools_exactly(*cases.SCHOOLS)[0]["mu"][0]) < 1.5


@slow
@pytest.mark.parametrize("name", ["custom_logistic", "custom_hierarchical"])
def test_a_long_run_of_numpyro_agrees(cases, name):
    fit = jr.sample(model := cases.CASES[name].model())
    with jr.float64():
        run = numpyro.infer.MCMC(
            cases.CASES[name].numpyro(model), num_warmup=1000, num_samples=16_000, progress_bar=False
        )
        run.run(jax.random.key(0))
        draws = {
            name: np.reshape(value, (4, 4000, *value.shape[1:]))
            for name, value in jax.device_get(run.get_samples()).items()
        }
    theirs = dataclasses.replace(fit, draws=draws, settings=fit.settings | {"draws": 4000})
    limit = stats.norm.isf(0.002 / len(jr.summary(fit)))  # of two moments each
    assert fit.converged and disagreement(fit, theirs)[0] < max(LIMIT, limit)


def two_humps(p, data):
    return jax.nn.logsumexp(data["log_weights"] + dist.Normal(data["means"], data["sds"]).log_prob(p["x"]))


@pytest.mark.parametrize(
    ("means", "sds", "start"),
    [([-4, 4], [0.5, 0.5], 0.0), ([0, 20], [1, 1], 0.0), ([-3e4, 5e4], [1e3, 4e3], 1.0), ([1e-3, 3e-3], [1e-4] * 2, 0)],
)
def test_two_modes_are_found_from_one_start_and_weighed(means, sds, start):
    weights, means, sds = np.array([0.3, 0.7]), np.array(means, float), np.array(sds, float)
    fit = jr.sample(
        jr.custom(two_humps, {"log_weights": np.log(weights), "means": means, "sds": sds}, start={"x": start})
    )
    mean = weights @ means
    assert_moments(fit, {"x": (mean, np.sqrt(weights @ (sds**2 + means**2) - mean**2))})
    assert [mode["weight"] for mode in fit.modes] == pytest.approx([0.7, 0.3], abs=0.04)
    assert "2 modes" in fit.warnings[0]


def test_a_mode_that_no_search_would_find_comes_from_a_second_start():
    data = {"log_weights": np.log([0.5, 0.5]), "means": np.array([0.0, 1e4]), "sds": np.ones(2)}
    assert len(jr.sample(jr.custom(two_humps, data, start=[{"x": 1.0}, {"x": 9e3}])).modes) == 2


@slow
def test_the_two_mode_benchmark_against_a_grid(cases):
    (y,), theta, sigma = cases.squares(), np.linspace(-3, 3, 3001)[:, None], np.linspace(0.4, 2.5, 400)
    squares = (y**2).sum() - 2 * theta**2 * y.sum() + len(y) * theta**4
    heights = -squares / (2 * sigma**2) - len(y) * np.log(sigma) - sigma**2 / 8 - (theta - 1) ** 2 / 18
    weights = special.softmax(heights)
    means = {"theta": (weights * theta).sum(), "sigma": (weights * sigma).sum()}
    exact = {
        name: (mean, (weights * (grid - mean) ** 2).sum() ** 0.5)
        for (name, mean), grid in zip(means.items(), (theta, sigma), strict=True)
    }
    assert_moments(jr.sample(cases.CASES["custom_two_modes"].model()), exact)


def supports():
    numpyro.sample("shares", dist.Dirichlet(np.array([2.0, 3.0, 5.0])))
    numpyro.sample("root", dist.LKJCholesky(3, 2.0))
    numpyro.sample("below", dist.Uniform(0, numpyro.sample("top", dist.Uniform(1, 2))))


def supports_density(p, data):
    shares, root = dist.Dirichlet(np.array([2.0, 3.0, 5.0])), dist.LKJCholesky(3, 2.0)
    return shares.log_prob(p["shares"]) + root.log_prob(p["root"])


@slow
@pytest.mark.parametrize("sites", [True, False])
def test_supports_of_any_shape(sites, tmp_path):
    kinds = {"shares": dist.constraints.simplex, "root": dist.constraints.corr_cholesky}
    stated = functools.partial(jr.custom, start={"shares": np.ones(3) / 3, "root": np.eye(3)}, constraints=kinds)
    fit = jr.sample(jr.from_numpyro(supports) if sites else stated(supports_density, None))
    law = stats.dirichlet([2, 3, 5])
    fit.draws["correlation"] = fit.draws["root"][..., 1:, 0]
    exact = {"shares": (law.mean(), law.var() ** 0.5), "correlation": (np.zeros(2), np.full(2, 6**-0.5))}
    assert_moments(fit, exact | ({"below": (0.75, (7 / 9 - 0.75**2) ** 0.5)} if sites else {}))
    del fit.draws["correlation"]
    value, error = jr.evidence(fit)
    assert abs(value) < LIMIT * error < 0.1 and not fit.warnings
    jr.save(fit, tmp_path / "fit.nc")
    assert jr.summary(jr.load(tmp_path / "fit.nc")).loc["root[0,0]", "mean"] == 1
    assert "could not be drawn" not in jr.report(fit, tmp_path / "report.html").read_text()


@slow
def test_latent_sites_inside_a_scan():
    def walk(y):
        def step(level, seen):
            level = numpyro.sample("level", dist.LogNormal(jnp.log(level)))
            numpyro.sample("y", dist.Normal(jnp.log(level)), obs=seen)
            return level, numpyro.deterministic("log_level", jnp.log(level))

        scan(step, 1.0, y)

    y, times = np.array([0.5, 1.5, 0.0, -1.0, 2.0]), np.arange(1, 6)
    prior = np.minimum.outer(times, times)
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.eye(5))
    fit = jr.sample(jr.from_numpyro(walk, y))
    assert_moments(fit, {"log_level": (covariance @ y, np.diag(covariance) ** 0.5)})
    assert jr.evidence(fit).iloc[0] == pytest.approx(
        stats.multivariate_normal(cov=prior + np.eye(5)).logpdf(y), abs=0.02
    )
    noise = jr.posterior_predictive(fit, draws=None)["y"].to_numpy() - fit.pooled["log_level"]
    np.testing.assert_allclose(np.cov(noise.T), np.eye(5), atol=0.1)


@slow
def test_a_density_that_factors_a_matrix_is_not_batched():
    def process(x, y):
        covariance = jnp.exp(-((x[:, None] - x) ** 2)) + numpyro.sample("noise", dist.LogNormal()) * jnp.eye(len(x))
        numpyro.sample("y", dist.MultivariateNormal(0.0, covariance), obs=y)

    x, y, logs = np.linspace(0, 5, 40), np.random.default_rng(0).standard_normal(40), np.linspace(-3, 3, 300)
    laws = (stats.multivariate_normal(cov=np.exp(-((x[:, None] - x) ** 2)) + np.exp(log) * np.eye(40)) for log in logs)
    weights = special.softmax([law.logpdf(y) for law in laws] - logs**2 / 2)
    mean, model = weights @ np.exp(logs), jr.from_numpyro(process, x, y)
    assert model.in_turn
    assert_moments(fit := jr.sample(model), {"noise": (mean, np.sqrt(weights @ np.exp(2 * logs) - mean**2))})
    assert jr.to_arviz(fit).log_likelihood["observed"].shape == (4, 1000, 1)


@slow
def test_plain_nuts_finds_the_scales_too(wage_model):
    assert_moments(jr.sample(wage_model, method="nuts"), wage_moments(WAGES))


@slow
@pytest.mark.parametrize("size", [3, 600])
def test_a_kink_or_a_great_size_falls_to_nuts_in_any_units(size):
    scales = np.logspace(-3, 3, size)
    start, law = {"x": scales / 2}, dist.Laplace if size == 3 else dist.Normal
    model = jr.custom(lambda p, data: law(5 * data, data).log_prob(p["x"]).sum(), scales, start=start)
    fit = jr.sample(model)
    assert fit.converged and fit.sampler["kernel"] == "NUTS"
    z = (fit.pooled["x"] - 5 * scales) / scales / jnp.sqrt(law().variance).item()
    assert np.abs(z.mean(axis=0)).max() < 0.15 and np.abs(z.std(axis=0) - 1).max() < 0.15
