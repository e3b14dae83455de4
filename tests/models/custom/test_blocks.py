"""The user's own Gibbs blocks, and Geweke's test of them."""

import math

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxroy as jr
from jaxroy.mcmc.compose import kernel_step_with_info
from jaxroy.mcmc.driver import SamplerError
from jaxroy.models import FAMILIES
from jaxroy.models.joint_law import joint_law_of
from jaxroy.models.spec import Lacks
from tests.checks import LIMIT, assert_agree
from tests.models.custom.examples import WAGES, assert_moments, wage_density, wage_moments, wages

slow = pytest.mark.slow


def worst(model, **options):
    return jr.geweke(model, **options)["z"].abs().max()


def draw_mu(key, p, data):
    precision = len(data["pay"]) / 8_000**2 + 1e-10
    return p | {"mu": data["pay"].sum() / 8_000**2 / precision + jax.random.normal(key) / precision**0.5}


def draw_rate(key, p, data, jacobian=1):
    kernel = blackjax.mala(lambda log: wage_density(p | {"rate": jnp.exp(log)}, data) + jacobian * log, 0.02)
    log_rate, info = kernel_step_with_info(key, kernel, jnp.log(p["rate"]))
    return p | {"rate": jnp.exp(log_rate)}, info


def test_a_sweep_with_a_blackjax_kernel_ends_in_an_ordinary_fit():
    model = wages(WAGES, blocks={"mu": draw_mu, "rate": draw_rate})
    assert jr.blocks(model) == {"mu": draw_mu, "rate": draw_rate}
    fit = jr.sample(model, method="gibbs")
    assert_moments(fit, wage_moments(WAGES))
    assert 0.5 < fit.stats["acceptance_rate_rate"].mean() < 1


@slow
def test_a_forgotten_jacobian_fails_against_the_posterior(wage_model, wage_fit):
    table = jr.geweke(wage_model, blocks=[draw_mu, lambda *given: draw_rate(*given, jacobian=0)], replicates=4000)
    assert table.attrs["against"] == "posterior"
    assert table.loc[("rate", "centre"), "z"] < -LIMIT and table.loc["mu", "z"].abs().max() < LIMIT


@pytest.mark.parametrize(("widening", "right"), [pytest.param(1.0, True, marks=slow), (1.2, False)])
def test_a_numpyro_model_is_tested_against_its_prior(site_model, widening, right):
    def block(key, p, data):
        precision = len(data["y"]) / 4 + 1 / 9
        return {"mu": data["y"].sum() / 4 / precision + widening * jax.random.normal(key) / precision**0.5}

    table = jr.geweke(site_model, blocks=[block])
    assert table.attrs["against"] == "prior" and (table["z"].abs().max() < LIMIT) == right


@slow
def test_a_prior_that_reads_the_responses_cannot_be_simulated():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(y.mean()))), obs=y)

    with pytest.raises(jr.InputError, match='Use against="posterior"'):
        jr.geweke(jr.from_numpyro(model, np.arange(3.0)), blocks=[lambda key, p, data: p], against="prior")


def test_faulty_sweeps_are_refused(wage_model):
    for call in (jr.geweke, lambda model: jr.sample(model, method="gibbs")):
        with pytest.raises(jr.InputError, match="no Gibbs sweep"):
            call(wage_model)
    for options, message in [({"blocks": {}}, "empty"), ({"blocks": [draw_mu], "method": "nuts"}, "gibbs")]:
        with pytest.raises(jr.InputError, match=message):
            jr.sample(wage_model, **options)
    with pytest.raises(SamplerError, match="block half must return the whole state"):
        jr.sample(wage_model, blocks={"half": lambda key, p, data: {"mu": p["mu"]}})


def family_model(kind, design=None, **options):
    table = jr.simulate(kind, **{"n": 8 if kind == "twfe" else 100} | (design or {}))
    return getattr(jr, kind)(table, **table.attrs["model"] | options)


@pytest.mark.parametrize("kind", ["roy", "panel_roy", "tobit", "twfe"])
def test_a_family_names_its_blocks(kind):
    assert "draw_coefficients" in jr.blocks(family_model(kind))


def test_a_family_that_builds_its_own_samplers_runs_the_blocks_given():
    with pytest.raises(SamplerError, match="block mine failed with ZeroDivisionError"):
        jr.sample(family_model("twfe"), blocks={"mine": lambda key, state, data: 1 / 0})


@slow
@pytest.mark.parametrize(
    ("kind", "design", "options"),
    [
        ("roy", {}, {"nu": math.inf}),
        ("roy", {"incomplete": 0.3}, {"nu": "estimate"}),
        ("panel_roy", {}, {}),
        ("tobit", {}, {}),
        ("tobit", {"effects": "frontier", "threshold": 0.3}, {}),
        ("twfe", {}, {}),
    ],
)
def test_a_family_passes_under_its_default_prior_and_fails_with_a_wrong_block(kind, design, options):
    model = family_model(kind, design, **options)
    sweep = jr.blocks(model)

    def too_timid(key, state, data):
        """The mean of two draws has the right centre and half the variance."""
        pair = (sweep["draw_coefficients"](part, state, data) for part in jax.random.split(key))
        return jax.tree.map(lambda first, second: (first + second) / 2, *pair)

    assert worst(model) < LIMIT < worst(model, blocks=sweep | {"draw_coefficients": too_timid})


@slow
def test_the_same_blocks_give_the_same_draws_and_an_added_one_the_same_posterior():
    model = family_model("tobit")
    sweep, plain = jr.blocks(model), jr.sample(model, method="gibbs")
    np.testing.assert_array_equal(jr.sample(model, blocks=sweep).draws["beta"], plain.draws["beta"])
    longer = jr.sample(model, method="gibbs", blocks=sweep | {"again": sweep["draw_coefficients"]})
    assert longer.model is model and not np.array_equal(longer.draws["beta"], plain.draws["beta"])
    assert_agree(plain, longer)


@pytest.mark.parametrize("kind", FAMILIES)
def test_every_likelihood_with_a_sweep_has_a_joint_law(kind, x64):
    table = jr.simulate(kind, n=60, **{"errors": "cragg"} if kind == "hurdle" else {})
    model = getattr(jr, kind)(table, **table.attrs["model"])
    if isinstance(model.family.gibbs, Lacks):
        with pytest.raises(jr.InputError, match="sweep"):
            jr.geweke(model)
    else:
        law = joint_law_of(model, 3, np.random.default_rng(0))
        assert {len(leaf) for leaf in jax.tree.leaves(law.states)} == {3}
