"""The check of a selection model against its instrument."""

import math

import numpy as np
import pytest

import jaxroy as jr
from jaxroy.models.findings import warnings_of
from jaxroy.models.spec import TwoStage


def check_instrument(model, draws, rng):
    """The figures, and the warnings of the check that gave them."""
    for check in model.results.checks[::-1]:
        findings = list(check(model, draws, rng))
        if measured := [found.figures for found in findings if found.check == "Against 2SLS"]:
            return TwoStage(**measured[0]), list(warnings_of(findings))
    return None, []


def at_truth(table, spread=0.0, shift=0.0, **options):
    """The check of draws about a table's own parameters, with the effect moved by `shift`."""
    model, rng = jr.roy(table, **table.attrs["model"] | options), np.random.default_rng(0)
    truth = {"sigma0": 1.0, "sigma1": 1.0, "rho0": 0.3, "rho1": -0.4} | table.attrs["truth"]
    draws = {name: np.tile([truth[entry] for entry in model.names(name)], (200, 1)) for name in model.dims}
    draws["beta1"][:, 0] += shift + spread * rng.standard_normal(200)
    with jr.float64():
        return check_instrument(model, {name: v if model.dims[name] else v[:, 0] for name, v in draws.items()}, rng)


@pytest.mark.parametrize("design", [{}, {"informative": 5, "clusters": 30}])
def test_2sls_and_its_standard_error_are_the_textbook_ones(design):
    table = jr.simulate("roy", covariates=1, **design).assign(one=1.0)
    x, z = table[["d", "one", "x1"]].to_numpy(), table[["z", "one", "x1"]].mul(table.get("weight", 1), axis=0)
    beta = np.linalg.solve(z.T @ x, z.T @ table.y)
    scores = z.mul(table.y - x @ beta, axis=0).groupby(table.get("cluster", table.id)).sum()
    se = np.linalg.norm(np.linalg.solve(z.T @ x, scores.T)[0]) * math.sqrt(len(scores) / (len(scores) - 1))
    assert at_truth(table)[0][:2] == pytest.approx((beta[0], se))


@pytest.mark.parametrize("design", [{"nu": 4}, {"incomplete": 0.5}])
def test_the_true_model_gives_what_2sls_estimates(design):
    found, _ = at_truth(jr.simulate("roy", n=100_000, rho=(0.8, -0.8), intercept=1, **design))
    assert abs(found.estimate - found.model) < 2.5 * found.se < 0.1 < abs(found.model - 1)


@pytest.mark.parametrize("design", [{"nu": math.inf}, {"nu": 5, "rho_level": 0.8}])
def test_the_panel_model_is_checked_with_its_units_as_clusters(design):
    table = jr.simulate("panel_roy", n=4000, **design)
    model, truth = jr.panel_roy(table, **table.attrs["model"]), table.attrs["truth"]
    shapes = {name: [len(model.coords[dim]) for dim in dims] for name, dims in model.dims.items()}
    draws = {name: np.reshape([truth[n] for n in model.names(name)], (1, *shape)) for name, shape in shapes.items()}
    with jr.float64():
        found, _ = check_instrument(model, draws, np.random.default_rng(0))
        units = jr.panel_roy(table, **table.attrs["model"], cluster=model.options["unit"])
        assert check_instrument(units, draws, np.random.default_rng(0))[0] == pytest.approx(found)
    assert abs(found.estimate - found.model) < 2.5 * found.se


@pytest.mark.parametrize(
    ("design", "options", "words"),
    [
        ({}, {"shift": 0.4}, ("disagrees with its instrument", "plain call")),
        ({}, {"shift": 0.4, "confounding": False}, ("disagrees", "confounding=True")),
        ({}, {"spread": 0.02}, ("much narrower", "plain call")),
        ({"curve": 0.5}, {}, ("MTE may be curved: the treated", "plain call")),
        ({"clusters": 40}, {"cluster": None}, ("one of the 40 values of z", "cluster=")),
    ],
)
def test_each_fault_is_named_with_its_remedy(design, options, words):
    _, warnings = at_truth(jr.simulate("roy", n=2000, **design), **{"spread": 0.07} | options)
    assert any(all(word in warning for word in words) for warning in warnings)


@pytest.mark.parametrize("design", [{}, {"rho": (0.9, -0.9), "nu": 5}, {"clusters": 40}])
def test_a_true_model_is_not_called_curved_or_grouped(design):
    found = [at_truth(jr.simulate("roy", n=2000, seed=seed, **design))[1] for seed in range(20)]
    assert sum("curved" in warning or "groups" in warning for warnings in found for warning in warnings) <= 3


def test_a_fit_shows_and_keeps_the_comparison(roy_fit, tmp_path):
    jr.save(roy_fit, tmp_path / "fit.nc")
    assert jr.load(tmp_path / "fit.nc").iv == roy_fit.iv and "2SLS" in repr(roy_fit)
    assert jr.checks(roy_fit).state[["Against 2SLS", "Shape of the MTE"]].tolist() == ["passed", "passed"]


def test_without_an_instrument_there_is_nothing_to_compare():
    assert at_truth(jr.simulate("roy"), selection="d ~ x1 + x2") == (None, [])
