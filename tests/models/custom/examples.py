"""Models with exact answers, which the tests share so that they share their programs."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxroy as jr
from jaxroy.mcmc.diagnostics import effective_size
from tests.checks import LIMIT

_rng = np.random.default_rng(0)
WAGES = {"pay": _rng.normal(50_000, 8_000, 40), "wait": _rng.exponential(1000, 40)}


def wage_density(p, data):
    """A normal mean near 50,000 and an exponential rate near 0.001, both with conjugate priors."""
    mean = dist.Normal(p["mu"], 8_000.0).log_prob(data["pay"]).sum() + dist.Normal(0.0, 1e5).log_prob(p["mu"])
    return mean + (jnp.log(p["rate"]) - p["rate"] * data["wait"]).sum() - p["rate"]


def wage_derived(p, data):
    return {"wait": 1 / p["rate"], "one": 1.0}


def wages(data, **options):
    options = {"start": {"mu": 0, "rate": 1.0}, "derived": wage_derived} | options
    return jr.custom(wage_density, data, constraints={"rate": dist.constraints.positive}, **options)


def wage_moments(data):
    """The exact posterior means and SDs."""
    size, precision = len(data["pay"]), len(data["pay"]) / 8_000**2 + 1e-10
    rate = 1 + data["wait"].sum()
    mu = data["pay"].sum() / 8_000**2 / precision, precision**-0.5
    return {"mu": mu, "rate": ((size + 1) / rate, (size + 1) ** 0.5 / rate)}


def normal_sites(y):
    mu = numpyro.sample("mu", dist.Normal(0.0, 3.0))
    numpyro.deterministic("twice/mu", 2 * mu)
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(mu, 2.0), obs=y)


def assert_moments(fit, exact):
    """By name, the mean and the SD of each entry, within Monte Carlo error."""
    assert fit.converged, fit.warnings
    for name, moments in exact.items():
        draws = np.moveaxis(fit.draws[name].reshape(*fit.shape, -1), 2, 0)
        for values, mean, sd in zip(draws, *(np.ravel(part) for part in moments), strict=True):
            for sample, target in ((values, mean), ((values - mean) ** 2, sd**2)):
                assert abs(sample.mean() - target) < LIMIT * sample.std() / effective_size(sample) ** 0.5, name
