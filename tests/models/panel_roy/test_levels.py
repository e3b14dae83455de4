"""Selection on a unit's level: the likelihood against brute force, the prior, the effects, and the check for it."""

import math

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxroy as jr
from jaxroy.models.panel_roy import equations, tuned
from jaxroy.models.panel_roy.checks import check_level
from jaxroy.models.panel_roy.coordinates import unpack
from jaxroy.output.plots.building import build_chart
from tests.checks import LIMIT, assert_agree, assert_recovers
from tests.models import contract

slow = pytest.mark.slow
D = [[1.5, 0.5], [0.5, 1.0]]
BOTH = {"rho": ([0.3, -0.2, 0.4], [0.1, 0.3, 0.2]), "rho_level": (0.6, -0.5), "periods": 3, "d": D}


def point_fit(table, draws=4, **options):
    """A fit whose every draw is the truth."""
    model, truth = jr.panel_roy(table, **table.attrs["model"] | options), table.attrs["truth"]
    shapes = {name: [len(model.coords[dim]) for dim in dims] for name, dims in model.dims.items()}
    point = {name: np.reshape([truth[entry] for entry in model.names(name)], shapes[name]) for name in shapes}
    stacked = {name: np.broadcast_to(value, (1, draws, *value.shape)) for name, value in point.items()}
    return jr.Fit(model, stacked, {}, {"seed": 0, "chains": 1, "draws": draws}, {}, (), (), True, {})


def brute_force(table, nu):
    """By Simpson's rule over the selection shock and the log weight, given both of which the outcomes are normal."""
    total, d = 0.0, np.array(D)
    logs, steps = np.linspace(-9, 3, 241) if nu < math.inf else np.zeros(1), np.linspace(0, 1, 401)
    for _, rows in table.groupby("id"):
        arm, x = rows.d.iloc[0], np.column_stack([np.ones(len(rows)), rows.v1, rows.v2])
        e, w = rows.y.to_numpy() - x @ [[2, 3, 1.5], [3, 4, 2]][arm], x[:, :2]
        a, rho = np.append(1, rows[["v1_base", "v2", "z"]].iloc[0]) @ [-1, 0.6, 1, 1.5], np.array(BOTH["rho"][arm])
        given = []
        for weight in np.exp(logs):
            cut = np.clip(-a * weight**0.5, -12, 12)
            u = cut + steps * (12 * (2 * arm - 1) - cut)
            slope = (1.5 / weight) ** 0.5 * rho[rows.t - 1] + BOTH["rho_level"][arm] * w @ d[0] / d[0, 0] ** 0.5
            law = stats.multivariate_normal(cov=1.5 / weight * np.eye(len(e)) + w @ d @ w.T - np.outer(slope, slope))
            given.append(abs(integrate.simpson(stats.norm.pdf(u) * law.pdf(e - np.outer(u, slope)), dx=u[1] - u[0])))
        if nu < math.inf:
            given = [
                integrate.simpson(given * stats.gamma.pdf(np.exp(logs), nu / 2, scale=2 / nu) * np.exp(logs), x=logs)
            ]
        total += math.log(given[0])
    return total


@pytest.mark.parametrize(("nu", "tolerance"), [(math.inf, 1e-6), pytest.param(4.0, 1e-3, marks=slow)])
def test_the_likelihood_equals_a_brute_force_integral(nu, tolerance):
    table = jr.simulate("panel_roy", n=30, missing=0.3, nu=nu, seed=1, **BOTH)
    found = jr.log_likelihood(jr.panel_roy(table, **table.attrs["model"]), table.attrs["truth"])
    assert found == pytest.approx(brute_force(table, nu), abs=tolerance)


SMALL = jr.simulate("panel_roy", n=20, missing=0.2, seed=1, **BOTH)


def small(**options):
    return jr.panel_roy(SMALL, "y ~ v1", "d ~ z", unit="id", time="t", **options)


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"confounding": "both", "random": "1 + v1", "nodes": 64},
        {"confounding": "level", "random": "1 + v1", "nu": math.inf},
        {"confounding": "both", "covariance": "restricted", "nu": math.inf},
    ],
    ids=str,
)
def test_the_tuned_terms_are_the_plain_ones(x64, options):
    model, places = small(**options), np.arange(20)

    @contract.quickly
    def both(position, data):
        def total(position, terms):
            return (each := terms(unpack(position, data), data, places)).sum(), each

        return [jax.grad(total, has_aux=True)(position, terms) for terms in (tuned.terms, equations.terms)]

    for seed in range(5):
        for found, expected in zip(*both(contract.near_the_start(model, seed, 0.4), model.data), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


@slow
def test_the_likelihood_is_a_weighted_sum_of_its_terms(x64):
    contract.assert_tuned_is_the_weighted_sum_of_the_plain_terms(small(confounding="level"))


@pytest.mark.parametrize(
    ("confounding", "covariance"), [("level", "restricted"), ("both", "restricted"), ("both", "unrestricted")]
)
def test_the_prior_is_normalised_and_the_jacobian_is_that_of_finite_differences(x64, confounding, covariance):
    prior = {"rho_level": {"mean": 0.3, "sd": 0.5}}
    options = {"covariance": covariance, "nu": math.inf, "random": "1 + v1"}
    model, plain = small(confounding=confounding, prior=prior, **options), small(confounding=False, **options)
    family, rng = model.family, np.random.default_rng(3)
    drawn = family.draw_prior(model, 4000, rng)
    point = {name: value[:1] for name, value in drawn.items()}
    position, names = family.unconstrain(model, point), [name for name in model.dims if name.startswith("rho")]
    for name, value in family.constrain(model, position).items():
        np.testing.assert_allclose(value, point[name], rtol=1e-8)

    def log_volume(model):
        at, named = model.family.unconstrain(model, {name: point[name] for name in model.dims}), []
        for side in (1, -1):
            moved = model.family.constrain(model, at + side * 1e-6 * np.eye(at.size))
            moved["D"] = moved["D"][:, *np.tril_indices(2)]
            named.append(np.hstack([value.reshape(at.size, -1) for value in moved.values()]))
        volume = np.linalg.slogdet((named[0] - named[1]) / 2e-6)[1]
        return float(contract.quickly(model.family.log_prior)(at[0], model.data)) - volume

    level, rho = rng.normal(0.3, 0.5, 10**6), rng.standard_normal((10**6, model.data.free)) * (confounding == "both")
    inside = level**2 + 3 * (rho**2).mean(axis=1) < 1
    laws = {name: stats.norm(0.3, 0.5) if "level" in name else stats.norm for name in names}
    expected = sum(law.logpdf(point[name]).sum() for name, law in laws.items()) - 2 * np.log(inside.mean())
    assert log_volume(model) - log_volume(plain) == pytest.approx(expected, abs=0.02)
    assert stats.ks_2samp(drawn["rho_level1"], level[inside]).pvalue > 1e-3


@pytest.mark.parametrize("nu", [math.inf, 4.0])
def test_effects_and_predictive_draws_allow_for_the_level(nu):
    table = jr.simulate("panel_roy", n=60, nu=nu, missing=0.3, seed=2, **BOTH)
    table["k"] = 1.0 + table.id % 3
    fit, rng, copies = point_fit(table, weights="k"), np.random.default_rng(0), 40_000
    x, gamma = np.column_stack([np.ones(len(table)), table.v1, table.v2]), [-1, 0.6, 1, 1.5]
    index = np.column_stack([x[:, 0], table[["v1_base", "v2", "z"]]]) @ gamma
    shock, spread = (
        rng.standard_normal((copies, 1)),
        1 if nu == math.inf else (nu / rng.chisquare(nu, (copies, 1))) ** 0.5,
    )
    omega = 1.5**0.5 * np.diff(BOTH["rho"], axis=0)[0][table.t - 1]
    gain = x @ [1, 1, 0.5] + shock * (omega * spread - 1.1 * x[:, :2] @ D[0] / 1.5**0.5)
    chosen = (index + shock * spread > 0) == (table.d == 1).to_numpy()
    given = pd.Series((gain * chosen).sum(axis=0) / chosen.sum(axis=0))
    found = jr.effects(fit, qte=[])["mean"]
    for name, rows in (("att", table.d == 1), ("atu", table.d == 0), ("att[2]", (table.d == 1) & (table.t == 2))):
        assert found[name] == pytest.approx(np.average(given[rows], weights=table.k[rows]), abs=0.03)
    assert jr.effects(point_fit(table), qte=[])["mean"]["atu"] == pytest.approx(table.attrs["truth"]["atu"])

    row = np.abs(index).argmin()
    draws = jr.predict(point_fit(table, copies), table.iloc[[row]], kind="draws").squeeze()
    y0, y1, treated = (draws[name].to_numpy().ravel() for name in ("y0", "y1", "treated"))
    assert np.mean((y1 - y0)[treated == table.d[row]]) == pytest.approx(given[row], abs=0.1)
    if nu == math.inf:
        assert [y0.var(), y1.var()] == pytest.approx(2 * [1.5 + x[row, :2] @ D @ x[row, :2]], rel=0.03)


def test_the_check_passes_the_truth_and_finds_what_was_left_out():
    table = jr.simulate("panel_roy", n=1000, random=1, rho_level=(0.6, 0.6), nu=math.inf)
    table.attrs["truth"] |= {"rho0": 0.0, "rho1": 0.0}
    right = point_fit(table)
    table.attrs["truth"]["beta1[Intercept]"] += 0.6  # what a fit that ignores selection makes of it
    wrong = point_fit(table, confounding=True)
    (handled,), (warned,) = (check_level(fit.model, fit.pooled, fit.generator()) for fit in (right, wrong))
    assert (handled.state, warned.state) == ("handled", "warning")
    assert 'confounding="both"' in warned.warning and "plain call" in warned.advice
    assert not jr.effects(wrong, qte=[]).note["ate"]
    table.attrs["truth"]["rho0"] = 0.45
    assert "plain call" in jr.effects(point_fit(table, confounding=True), qte=[]).note["ate"]


@slow
@pytest.mark.parametrize(("confounding", "rho"), [("level", 0.0), ("both", 0.2)])
def test_the_samplers_agree_recover_the_truth_and_are_saved(confounding, rho, tmp_path):
    table = jr.simulate("panel_roy", n=300, periods=3, random=1, rho=rho, rho_level=(0.6, -0.3), nu=math.inf)
    model = jr.panel_roy(table, **table.attrs["model"])
    assert model.options["confounding"] == confounding
    fit = jr.sample(model)
    assert_agree(fit, jr.sample(model, method="nuts", draws=500))
    assert_recovers(fit, table.attrs["truth"])
    effects = jr.effects(fit, qte=[])
    for name in ("ate", "att", "atu"):
        assert abs(effects["mean"][name] - table.attrs["truth"][name]) < LIMIT * effects["sd"][name]
    jr.save(fit, tmp_path / "fit.nc", data=True)
    pd.testing.assert_frame_equal(jr.effects(jr.load(tmp_path / "fit.nc"), qte=[]), effects)
    assert len(build_chart(fit, "correlations", 0.95, {}).panels) == (3 if rho else 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confounding": "levels"}, 'true, false, "level" or "both"'),
        ({"confounding": "level", "random": "0 + v1"}, "needs a random intercept"),
        ({"confounding": "both", "random": "0"}, "needs a random intercept"),
        ({"prior": {"rho_level": {"sd": 0.2}}}, "has no effect without"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(jr.InputError, match=message):
        small(**options)


def test_the_lack_of_a_sweep_is_said():
    with pytest.raises(jr.InputError, match="No Gibbs sweep is written for selection on the level"):
        jr.sample(small(confounding="level"), method="gibbs")
