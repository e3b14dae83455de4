"""A user's own model gets the whole library."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxroy as jr
from tests.checks import LIMIT, compilations
from tests.models.custom.examples import WAGES, assert_moments, wage_moments, wages


def test_a_mean_of_50000_beside_a_rate_of_a_thousandth(wage_fit):
    assert_moments(wage_fit, wage_moments(WAGES))
    assert not wage_fit.warnings and wage_fit.sampler["kernel"] == "independence Metropolis"
    assert list(jr.summary(wage_fit).index) == ["mu", "rate", "one", "wait"]
    assert wage_fit.modes[0]["parameters"]["mu"] == pytest.approx(wage_moments(WAGES)["mu"][0], rel=1e-3)
    np.testing.assert_allclose(wage_fit.draws["wait"], 1 / wage_fit.draws["rate"])


def test_the_evidence_is_the_integral(wage_fit):
    exact = stats.multivariate_normal(np.zeros(40), 8_000**2 * np.eye(40) + 1e10).logpdf(WAGES["pay"])
    exact += special.gammaln(41) - 41 * np.log(1 + WAGES["wait"].sum())
    value, error = jr.evidence(wage_fit)
    assert abs(value - exact) < LIMIT * error < 0.05
    assert jr.compare({"a": wage_fit, "b": wage_fit})["probability"].tolist() == pytest.approx([0.5, 0.5])


def test_other_data_of_the_same_shape_compile_nothing(wage_fit):
    other = {"pay": WAGES["pay"] * -100, "wait": WAGES["wait"] * 1e4}
    with compilations() as seen:
        fit = jr.sample(wages(other))
    assert not seen
    assert_moments(fit, wage_moments(other))


def test_the_sites_give_the_posterior_and_the_pointwise_terms(site_fit):
    y, precision = site_fit.model.results.observed(site_fit.model)["y"], 30 / 4 + 1 / 9
    assert_moments(site_fit, {"mu": (y.sum() / 4 / precision, precision**-0.5)})
    assert list(jr.effects(site_fit).index) == ["twice.mu"]
    rest = precision - 1 / 4
    left_out = stats.norm((y.sum() - y) / 4 / rest, np.sqrt(4 + 1 / rest)).logpdf(y)
    exported = jr.to_arviz(site_fit, posterior_predictive=False)
    terms = exported.log_likelihood["y"].to_numpy()
    np.testing.assert_allclose(terms, stats.norm(site_fit.draws["mu"][..., None], 2).logpdf(y))
    loo = jr.loo(site_fit)
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(left_out.sum(), abs=0.1)
    assert jr.posterior_predictive(site_fit, draws=40)["y"].std() == pytest.approx(2, rel=0.1)
    assert jr.sensitivity(site_fit).loc["twice.mu", "prior_share"] < 0.05


def test_a_saved_fit_loads_as_draws_and_tables(wage_fit, tmp_path):
    jr.save(wage_fit, tmp_path / "fit.nc")
    loaded = jr.load(tmp_path / "fit.nc")
    for table in (jr.summary, jr.effects):
        pd.testing.assert_frame_equal(table(loaded), table(wage_fit))
    assert repr(loaded) == repr(wage_fit) and "mu" in jr.to_arviz(loaded).posterior
    for needs_code in (jr.evidence, jr.loo, lambda fit: jr.sample(fit.model)):
        with pytest.raises(jr.InputError, match="saved fit does not hold"):
            needs_code(loaded)
    page = jr.report(loaded, tmp_path / "report.html").read_text()
    assert "wage_density" in page and "could not be drawn" not in page


def test_a_log_density_alone_says_what_needs_sites(wage_fit):
    for function in (jr.loo, jr.sensitivity, jr.posterior_predictive):
        with pytest.raises(jr.InputError, match="from_numpyro"):
            function(wage_fit)
    assert "rate" in jr.to_arviz(wage_fit).posterior


def test_a_changed_global_is_not_served_an_old_program():
    centre = np.zeros(1)

    def log_density(p, data):
        return -jnp.sum((p["a"] - centre) ** 2)

    first = jr.custom(log_density, None, start={"a": 1.0})
    centre = np.full(1, 5.0)
    second = jr.custom(log_density, None, start={"a": 1.0})
    assert jax.tree.structure(first.data) != jax.tree.structure(second.data)


@pytest.mark.parametrize("kind", [*jr.FAMILIES, "custom"])
def test_the_log_density_pickles_with_its_precision(kind, wage_model):
    table = None if kind == "custom" else jr.simulate(kind, n=60)
    model = wage_model if table is None else getattr(jr, kind)(table, **table.attrs["model"])
    density, start = jr.log_density(model)
    copy = pickle.loads(pickle.dumps(density))
    assert copy.function.__name__ == density.function.__name__
    assert jax.tree.structure(copy.data) == jax.tree.structure(density.data)
    for old, new in zip(jax.tree.leaves(density.data), jax.tree.leaves(copy.data), strict=True):
        np.testing.assert_array_equal(new, old, strict=True)
    with pytest.raises(jr.InputError, match="float64"):
        jax.grad(copy)(start)


def test_the_log_density_computes_in_double_precision_wherever_it_is_called(wage_model):
    density, position = pickle.loads(pickle.dumps(jr.log_density(wage_model)))[0], np.array([50_000.001, -7.0])
    exact = stats.norm(position[0], 8_000).logpdf(WAGES["pay"]).sum() + stats.norm(0, 1e5).logpdf(position[0])
    exact += 41 * position[1] - np.exp(position[1]) * (1 + WAGES["wait"].sum())
    assert float(density(position)) == pytest.approx(exact, rel=1e-13)
