"""NumPyro's masks, scales, factors, improper priors and scans."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import stats

import jaxroy as jr

Y = np.random.default_rng(0).normal(1, 1, 12)


def mean_of(y, keep=True, weights=1.0, prior="normal"):
    flat = {"improper": dist.ImproperUniform(dist.constraints.real, (), ()), "masked": dist.Normal().mask(False)}
    mu = numpyro.sample("mu", flat.get(prior, dist.Normal(0, 5)))
    with numpyro.plate("rows", len(y)), handlers.mask(mask=keep), handlers.scale(scale=weights):
        numpyro.sample("y", dist.Normal(mu, 1), obs=y)


def plain(y, factor):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    if factor:
        numpyro.factor("pull", -(mu**2))
    numpyro.sample("y", dist.Normal(mu, 1), obs=y)


def test_masked_rows_are_no_observations():
    keep = np.arange(12) % 3 > 0
    model = jr.from_numpyro(mean_of, Y, keep)
    assert model.family.observations(model).tolist() == np.flatnonzero(keep).tolist() and model.rows.used == 8
    with jr.float64():
        terms = model.family.pointwise(jnp.array([0.5]), model.data, jnp.arange(8))
    np.testing.assert_allclose(terms, stats.norm.logpdf(Y[keep], 0.5))


def test_other_rows_or_weights_are_other_data_and_a_hidden_value_is_not():
    first, ones = np.arange(12) < 6, np.ones(12)
    cases = [(Y, first, ones), (np.where(first, Y, 9), first, ones), (Y, ~first, ones), (Y, first, ones / 2)]
    measures = [jr.from_numpyro(mean_of, *case).measure for case in cases]
    assert measures[0] == measures[1] and len(set(measures)) == 3


@pytest.mark.parametrize("prior", ["improper", "masked"])
def test_an_improper_prior_has_no_evidence(prior):
    assert "prior of mu is improper" in jr.from_numpyro(mean_of, Y, prior=prior).family.no_evidence


def test_a_prior_with_a_factor_is_not_drawn_without_it():
    rng = np.random.default_rng(0)
    simple, pulled = (jr.from_numpyro(plain, Y, factor) for factor in (False, True))
    assert simple.family.draw_prior(simple, 400, rng)["mu"].std() == pytest.approx(5, rel=0.15)
    assert not simple.family.no_evidence
    with pytest.raises(jr.InputError, match="would ignore pull"):
        pulled.family.draw_prior(pulled, 1, rng)


@pytest.mark.parametrize("steps", [3, 4])
def test_a_truncated_site_in_a_plate_in_a_scan(steps):
    """Each step has a bound of its own. With as many steps as entries, a misplaced one would raise no error."""
    lows, means = np.arange(steps) / 2, np.array([0.0, 1.0, 2.0])

    def model():
        def step(carry, low):
            with numpyro.plate("units", 3):
                numpyro.sample("z", dist.TruncatedNormal(means, 1.0, low=low))
            return carry, None

        scan(step, 0.0, jnp.asarray(lows))

    built = jr.from_numpyro(model)
    free = np.linspace(-1, 1, 3 * steps)
    z = lows[:, None] + np.exp(free.reshape(steps, 3))
    expected = stats.truncnorm.logpdf(z, lows[:, None] - means, np.inf, means).sum() + free.sum()
    assert jr.log_density(built)[0](free) == pytest.approx(expected)
    np.testing.assert_allclose(built.family.constrain(built, free[None])["z"][0], z)
