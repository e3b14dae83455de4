"""The parts, and what they make cheap: a new error law, a new outcome law and a new model, each outside the package."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxroy as jr
from jaxroy.data.table import RowCount
from jaxroy.mcmc.problem import Problem
from jaxroy.models.density import Density
from jaxroy.models.parts import transforms
from jaxroy.models.parts.errors import Known, Normal, StudentT
from jaxroy.models.parts.outcomes.law import Latent
from jaxroy.models.parts.outcomes.linear import Linear
from jaxroy.models.parts.selection.policy import mte_weights
from jaxroy.models.spec import Family
from tests.checks import LIMIT
from tests.models.contract import near_the_start, quickly

FREE = np.array([-1.3, 0.02, 0.4])


@pytest.mark.parametrize(
    "transform",
    [
        transforms.Affine(0.3, np.array(-0.7), np.array([True, True, False])),
        transforms.Positive(1.0),
        transforms.Correlation(),
        transforms.TailIndex(4.0),
    ],
    ids=lambda transform: type(transform).__name__,
)
def test_a_transform_has_its_inverse_and_its_jacobian(x64, transform):
    np.testing.assert_allclose(transform.inverse(transform.forward(FREE, np), np), FREE, rtol=1e-9)
    slopes = (transform.forward(FREE + 1e-6, np) - transform.forward(FREE - 1e-6, np)) / 2e-6
    assert quickly(transform.log_jacobian)(FREE) == pytest.approx(np.log(np.abs(slopes)).sum(), abs=1e-6)


@pytest.mark.parametrize(("law", "exact"), [(Normal(), stats.norm()), (StudentT(np.array(3.5)), stats.t(3.5))])
def test_a_law_is_the_same_in_numpyro_in_compiled_code_and_in_numpy(x64, law, exact):
    @quickly
    def compiled(law, x):
        plain = law.distribution(1.0, 2.0)
        logs = plain.log_prob(1 + 2 * x) + math.log(2), law.log_radial(x**2), plain.log_cdf(1 + 2 * x), law.log_cdf(x)
        return jnp.exp(jnp.stack([*logs, law.log_partial_mean(x)]))

    partial = [exact.expect(lb=-a) for a in FREE]
    np.testing.assert_allclose(compiled(law, FREE), [*[exact.pdf(FREE)] * 2, *[exact.cdf(FREE)] * 2, partial], 1e-7)
    np.testing.assert_allclose([law.pdf(FREE), law.partial_mean(FREE)], [exact.pdf(FREE), partial], 1e-7)
    np.testing.assert_allclose(law.quantile(law.cdf(FREE)), FREE, 1e-7)
    rng = np.random.default_rng(0)
    assert stats.kstest(rng.standard_normal(4000) / np.sqrt(law.draw_weights(rng, (4000,))), exact.cdf).pvalue > 1e-3


class Wide(NamedTuple):
    """A law that no family has heard of: normal errors of scale `nu`."""

    nu: float

    @property
    def heaviness(self):
        return np.zeros(())

    def distribution(self, loc=0.0, scale=1.0):
        return Normal().distribution(loc, self.nu * scale)

    def given(self, squares, dimension, scale=1.0):
        return self.distribution(0.0, scale)


class Logged(NamedTuple):
    """An outcome law that no family has heard of: the exponential of the latent outcome."""

    def log_prob(self, y, latent, law):
        return Linear().log_prob(jnp.log(y), latent, law) - jnp.log(y)


def test_a_new_error_law_and_a_new_outcome_law_change_no_family(x64):
    model = jr.roy(jr.simulate("roy", n=20, covariates=0), "y ~ 1", "d ~ z", nu=math.inf)
    density, data = model.family.density, model.data
    p = density.unpack(near_the_start(model, 0), data, np)
    rows = data.rows._replace(y=np.exp(data.rows.y))
    changed = dataclasses.replace(data, rows=rows, errors=Known(Wide(2.0)), outcome=Logged())
    halved = p._replace(sigma=p.sigma / 2, gamma=2 * p.gamma, nu=2.0)
    log_likelihood = quickly(density.log_likelihood)
    assert log_likelihood(halved, changed) == pytest.approx(log_likelihood(p, data) - data.rows.y.sum())


class Sample(NamedTuple):
    """Heckman's model, from parts: y = beta + sigma e is seen where gamma z + u > 0."""

    y: np.ndarray
    seen: np.ndarray
    z: np.ndarray
    weights: np.ndarray


MAPS = {"sigma": transforms.Positive(), "rho": transforms.Correlation()}
NAMES = ("beta", "gamma", *MAPS)


def unpack(position, data, xp=jnp):
    free = dict(zip(NAMES, position.T, strict=True))
    return free | {name: transform.forward(free[name], xp) for name, transform in MAPS.items()}


def terms(p, data, places):
    y, seen, z, _ = (jnp.asarray(column)[places] for column in data)
    chosen = Linear().log_prob(y, Latent(p["beta"], p["sigma"], p["rho"], p["gamma"] * z), Normal())
    return jnp.where(seen, chosen, Normal().log_cdf(-p["gamma"] * z))


HECKMAN = Family(
    density=Density(
        unpack,
        log_jacobian=lambda position, data: sum(MAPS[name].log_jacobian(position[NAMES.index(name)]) for name in MAPS),
        log_prior=lambda p, data: sum(Normal().distribution(0.0, 5.0).log_prob(p[name]) for name in NAMES[:3]),
        terms=terms,
    ),
    constrain=lambda model, positions: unpack(positions, model.data, np),
    unconstrain=lambda model, p: np.column_stack([p["beta"], p["gamma"], np.log(p["sigma"]), np.arctanh(p["rho"])]),
    problem=lambda model: Problem(model.family.log_density, model.data, np.zeros((1, 4))),
)


def test_a_new_model_supplies_four_things_and_gets_a_whole_fit():
    z, u, noise = np.random.default_rng(0).standard_normal((3, 600))
    table = pd.DataFrame({"y": np.where(z + u > 0, 1 + 0.6 * u + 0.8 * noise, 0), "seen": z + u > 0, "z": z})
    data = Sample(*(table[name].to_numpy() for name in table), np.ones(600))
    model = jr.Model(
        "heckman", {}, table, RowCount(600, 600), data, None, {}, dict.fromkeys(NAMES, ()), {}, family=HECKMAN
    )
    fit = jr.sample(model)
    summary = jr.summary(fit)
    assert fit.converged and np.all(np.abs(summary["mean"] - [1, 1, 1, 0.6]) < LIMIT * summary["sd"])
    assert list(jr.effects(fit).index) == ["beta"] and "heckman fit of 600 rows" in repr(fit)
    with pytest.raises(jr.InputError, match="no Gibbs sweep"):
        jr.sample(model, method="gibbs")
    with jr.float64():  # the scores are the gradient, observation by observation
        position, density = np.full(4, 0.3), HECKMAN.density
        scores = quickly(density.scores)(position, data, np.arange(600))
        slope = quickly(jax.grad(lambda position: density.log_likelihood(unpack(position, data), data)))(position)
    np.testing.assert_allclose(np.sum(np.asarray(scores), axis=0), slope)


def test_the_weights_on_the_mte_are_the_share_that_moves_at_each_resistance():
    before, after, weights = np.array([0.0, 0.25, 0.5]), np.array([0.5, 1.0, 0.625]), np.array([1.0, 2.0, 4.0])
    moving = np.array([1, 1 + 2, 2 + 4 / 2, 2])
    np.testing.assert_allclose(mte_weights(before, after, weights, np.linspace(0, 1, 5)), moving / moving.mean())
