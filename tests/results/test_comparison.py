"""Evidence, Bayes factors, loo, predictive draws and prior sensitivity."""

import dataclasses
import math

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray

import jaxroy as jr
from jaxroy.runtime.batching import map_draws


def refit(table, **options):
    return jr.sample(jr.roy(table, "y ~ x1 + x2", "d ~ x1 + x2 + z", nu=math.inf, **options))


@pytest.mark.slow
def test_the_stated_error_of_the_evidence_is_its_spread_over_seeds(roy_fit):
    values, errors = np.transpose([jr.evidence(roy_fit, seed=seed) for seed in range(16)])
    assert 0.55 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.5  # a chi's 99% range on 15 degrees of freedom


def test_a_bayes_factor_equals_the_savage_dickey_ratio(roy_table, roy_fit):
    """Pinning one coefficient by a tight prior: the factor is the posterior density there over the prior's."""
    wide = refit(roy_table, prior={"gamma": {"sd": 3.0}})
    z = wide.pooled["gamma"][:, 3]
    pinned = refit(roy_table, prior={"gamma": {"mean": [0, 0, 0, z.mean()], "sd": [3.0, 3.0, 3.0, 0.001]}})
    table = jr.compare({"wide": wide, "pinned": pinned}, prior={"wide": 3, "pinned": 1})
    factor = z.std() / 3 * np.exp(-(z.mean() ** 2) / 18)
    assert list(table.index) == ["pinned", "wide"]
    assert table.bayes_factor["wide"] == pytest.approx(factor, rel=0.06)
    assert table.probability["wide"] == pytest.approx(3 * factor / (1 + 3 * factor), rel=0.06)


def test_fits_of_different_data_are_not_compared(roy_table, roy_fit):
    def stand_in(table, outcome="y ~ x1", **options):
        return dataclasses.replace(roy_fit, model=jr.roy(table, outcome, "d ~ z", nu=math.inf, **options))

    half = roy_table.assign(complete=np.arange(400) % 2)
    progress, bracket = (stand_in(half, complete="complete", incomplete=kind) for kind in ("progress", "bracket"))
    for first, second, message in [
        (roy_fit, stand_in(roy_table[1:]), "different rows"),
        (stand_in(roy_table[:-1]), stand_in(roy_table[1:]), "different rows"),
        (roy_fit, stand_in(roy_table, "exp(y) ~ x1"), "different outcomes"),
        (progress, bracket, "bracket"),
    ]:
        with pytest.raises(jr.InputError, match=message):
            jr.compare({"a": first, "b": second})


@pytest.mark.portable
def test_loo_in_blocks_is_arvizs_on_the_whole_matrix(roy_fit, x64):
    model = roy_fit.model
    fit = jr.sample(model, draws=3000)  # enough draws that the rows come in two blocks
    found = jr.loo(fit)
    terms = map_draws(model.family.pointwise, model.family.unconstrain(model, fit.pooled), model.data, np.arange(400))
    data = jr.to_arviz(fit, log_likelihood=False, posterior_predictive=False)
    likelihood = xarray.Dataset({"y": (("chain", "draw", "row"), terms.reshape(4, 3000, 400))})
    if old := arviz.__version__.startswith("0."):
        data.add_groups(log_likelihood=likelihood)
    else:
        data["log_likelihood"] = likelihood
    expected = arviz.loo(data, pointwise=True)
    for name in ("elpd_loo", "p_loo", "se") if old else ("elpd", "p", "se"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), abs=0.01)
    assert found.pareto_k.size == 400


def test_replicates_look_like_the_data(roy_fit, roy_table):
    replicates = jr.posterior_predictive(roy_fit)
    assert dict(replicates.sizes) == {"draw": 200, "row": 400}
    for name, statistic in (("y", np.mean), ("y", np.std), ("d", np.mean)):
        low, high = np.quantile(statistic(replicates[name].values, axis=1), [0.05, 0.95])
        assert low < statistic(roy_table[name].to_numpy()) < high


def test_sensitivity_flags_the_effects_that_rest_on_the_prior(roy_table, roy_fit):
    assert not jr.sensitivity(roy_fit).rests_on_prior.any()
    table = jr.sensitivity(refit(roy_table.assign(x2=(roy_table.x2 + 3) * (1 - roy_table.d))))
    assert table.rests_on_prior["ate"] and table.rests_on_prior["atu"] and not table.rests_on_prior["att"]
    assert table.prior_share["ate"] == pytest.approx(1, abs=0.25)


def test_sensitivity_scales_the_stated_prior_and_not_the_jacobian(roy_fit):
    """Under priors that are flat where the posterior lies, only Phi's is left: IG(1, s^2 / 2) on each variance."""
    flat = {"mean": 0, "sd": 1e6}
    fit = refit(roy_fit.model.table, prior={"beta": flat, "gamma": flat, "omega": flat})
    p, scales = fit.pooled, np.diag(fit.model.prior["phi"]["scale"])
    noise = np.stack([p[f"sigma{arm}"] ** 2 * (1 - p[f"rho{arm}"] ** 2) for arm in (0, 1)], axis=1)
    log_prior = -(2 * np.log(noise) + scales / 2 / noise).sum(axis=1)
    expected = np.cov(p["sigma0"], log_prior, ddof=0)[0, 1] / p["sigma0"].std()
    assert jr.sensitivity(fit, parameters=True).loc["sigma0", "shift"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", [-1, 1.5, "1", True, [1]])
@pytest.mark.parametrize("function", ["predict", "posterior_predictive", "evidence", "to_arviz"])
def test_a_bad_seed_is_refused(function, seed, roy_fit):
    with pytest.raises(jr.InputError, match="seed must be a whole number"):
        getattr(jr, function)(roy_fit, seed=seed)


def test_loo_scores_rows_that_are_all_but_certain():
    x, e = np.random.default_rng(0).normal(size=(2, 300))
    table = pd.DataFrame({"y": np.maximum(6 * x + e, 0), "x": x})
    found = jr.loo(jr.sample(jr.tobit(table, "y ~ x", robust=False), chains=2, draws=500))
    scores, certain = np.asarray(found["loo_i"] if hasattr(found, "loo_i") else found.elpd_i), x < -1
    assert np.abs(scores[certain]).max() < 1e-4 and not np.asarray(found.pareto_k)[certain].any()
    assert np.isfinite(np.asarray(found.pareto_k)).all() and not found.warning


def test_draws_for_more_rows_than_memory_holds_are_refused(roy_fit, roy_table, monkeypatch):
    monkeypatch.setattr("jaxroy.data.limits.memory", lambda: 8e9)
    many = roy_table.iloc[np.arange(200_000) % 400].reset_index(drop=True)
    with pytest.raises(jr.InputError, match="4,000 draws for each of 200,000 rows.*Lower draws"):
        jr.predict(roy_fit, many, kind="draws")
    assert dict(jr.predict(roy_fit, many, kind="draws", draws=2).sizes) == {"draw": 2, "row": 200_000}


def test_what_needs_a_likelihood_says_how_to_name_one(roy_table):
    fit = jr.sample(jr.roy(roy_table, "y ~ x1", "d ~ x1 + z"), draws=50)
    for function in (jr.evidence, jr.loo, lambda fit: jr.compare({"a": fit, "b": fit})):
        with pytest.raises(jr.InputError, match='errors="joint"'):
            function(fit)
