"""Effects against simulated potential outcomes, and whole fits through every function that takes one."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from tests.checks import LIMIT, assert_agree, assert_recovers

slow = pytest.mark.slow
STUDIES = Path(__file__).parents[3] / "configs" / "studies"


@pytest.mark.parametrize(
    ("family", "common", "nu"),
    [
        ("probit", False, math.inf),
        pytest.param("poisson", False, math.inf, marks=slow),
        pytest.param("probit", True, 5.0, marks=slow),
        pytest.param("linear", True, 5.0, marks=slow),
    ],
)
def test_effects_are_means_of_simulated_potential_outcomes(x64, family, common, nu):
    table = jr.simulate(
        "roy", n=40, covariates=1, sigma=(0.5, 0.7), rho=(0.6, -0.5), family=family, common=common, nu=nu
    )
    model, truth, rng = jr.roy(table, **table.attrs["model"]), table.attrs["truth"], np.random.default_rng(0)
    p = {name: np.squeeze([truth[entry] for entry in model.names(name)]) for name in model.dims}
    options = {"expected": True, "policy": {"z": "I(z + 0.5)"}, "change": (-1, 1), "mte": 0.2, "units": 3}
    found = {
        e.name: e.draws[0] for e in model.results.effects(model, {k: v[None] for k, v in p.items()}, rng, **options)
    }

    shape = 20_000, len(table)
    root = np.sqrt(rng.chisquare(nu, shape) / nu) if nu < math.inf else 1.0
    u, noise = rng.standard_normal((2, *shape)) / root
    outcomes = []
    for arm in (0, 1):
        end = "" if common else arm
        beta, rho = p[f"beta{end}"], p[f"rho{end}"]
        latent = beta[0] + beta[1] * table.x1.to_numpy() + common * arm * beta[-1]
        latent = latent + p.get(f"sigma{end}", 1) * (rho * u + np.sqrt(1 - rho**2) * noise)
        outcomes.append({"linear": latent, "probit": 1.0 * (latent > 0), "poisson": np.exp(latent)}[family])
    gain, d, z = outcomes[1] - outcomes[0], table.d.to_numpy(), table.z.to_numpy()

    def takes(z):
        return p["gamma"][0] + p["gamma"][1] * table.x1.to_numpy() + p["gamma"][2] * z + u > 0

    def given_choice(values, arm):
        return np.mean(np.average(values, axis=0, weights=takes(z) == d)[d == arm])

    expected = {
        "ate": gain.mean(),
        "ate[3]": gain[:, 3].mean(),
        "att": given_choice(gain, 1),
        "atu": given_choice(gain, 0),
        "late": gain[takes(1) & ~takes(-1)].mean(),
        "prte": gain[takes(z + 0.5) & ~takes(z)].mean(),
        "mte[0.2]": gain[np.abs(u - np.quantile(u, 0.8)) < 0.1].mean(),
        **{f"y{j}[d={arm}]": given_choice(outcomes[j], arm) for j in (0, 1) for arm in (0, 1)},
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=0.012 * max(1, gain.std()) ** 1.5)
    assert [found[name] for name in ("ate", "att", "atu")] == pytest.approx([truth["ate"], truth["att"], truth["atu"]])


def assert_everything_works(fit, folder):
    model, effects = fit.model, jr.effects(fit)
    jr.save(fit, folder / "fit.nc")
    pd.testing.assert_frame_equal(jr.effects(jr.load(folder / "fit.nc", data=model.table)), effects)
    means, drawn = jr.predict(fit, draws=64), jr.predict(fit, kind="predictive", draws=400)
    name = means.columns[0]
    assert drawn[name].mean() == pytest.approx(means[name].mean(), rel=0.05, abs=0.02)
    pd.testing.assert_frame_equal(jr.predict(fit, model.table, draws=64), means)
    replicates = jr.posterior_predictive(fit, draws=50)
    assert float(replicates.y.mean()) == pytest.approx(np.nanmean(model.info.y), abs=0.25 * np.nanstd(model.info.y))
    assert "Observations" in jr.table(fit, equations="columns")


def test_a_heckman_fit_removes_the_selection_bias(tmp_path):
    table = jr.simulate("heckman", n=400, rho=0.7)
    fit, truth = jr.sample(jr.heckman(table, **table.attrs["model"])), table.attrs["truth"]
    assert fit.converged and fit.warnings == ()
    assert_recovers(fit, truth)
    effects = jr.effects(fit)
    for name in ("mean", "mean[selected]", "mean[unselected]"):
        assert abs(effects.loc[name, "mean"] - truth[name]) < LIMIT * effects.loc[name, "sd"]
    assert effects.loc["selection_bias", "lower"] > 0 and table.y.mean() > effects.loc["mean", "upper"]
    assert_everything_works(fit, tmp_path)


@slow
@pytest.mark.parametrize(
    ("kind", "design"),
    [
        ("heckman", {"nu": 5.0}),
        ("heckman", {"family": "probit"}),
        ("roy", {"common": True}),
        ("roy", {"family": "probit"}),
        ("roy", {"family": "poisson", "common": True}),
    ],
    ids=str,
)
def test_auto_agrees_with_nuts_and_every_result_works(kind, design, tmp_path):
    table = jr.simulate(kind, n=400, **design)
    model = getattr(jr, kind)(table, **table.attrs["model"] | ({"nu": "estimate"} if "nu" in design else {}))
    fit = jr.sample(model)
    assert_agree(fit, jr.sample(model, method="nuts", warmup=200, draws=500))
    assert_recovers(fit, table.attrs["truth"])
    assert_everything_works(fit, tmp_path)
    elpd = jr.loo(fit)["elpd_loo"]
    assert elpd - 40 < jr.evidence(fit)["log_marginal_likelihood"] < elpd
    assert "could not be drawn" not in jr.report(fit, tmp_path).read_text(encoding="utf-8")


@slow
@pytest.mark.parametrize(("kind", "design"), [("heckman", {}), ("roy", {"family": "probit"})], ids=str)
def test_weights_and_clusters_widen_the_intervals_about_the_truth(kind, design):
    table = jr.simulate(kind, n=400, informative=5, clusters=40, shared=0.4, **design)
    fit = jr.sample(getattr(jr, kind)(table, **table.attrs["model"]))
    assert_recovers(fit, table.attrs["truth"])
    assert max(spread.ratio for spread in fit.spreads.values()) > 1.3


@slow
@pytest.mark.parametrize("name", ["probit", "poisson", "common"])
def test_each_variant_is_calibrated(name):
    result = jr.study(STUDIES / f"sbc_{name}.toml")
    assert not any("not uniform" in message for message in result.warnings)
