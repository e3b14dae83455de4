"""Whole fits: the paper's design, the agreement of the methods and of the evidences, and real data."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxroy as jr
from jaxroy.cli.config import build_model, read_config
from tests.checks import LIMIT, assert_agree, assert_recovers, compilations

ROOT = Path(__file__).parents[3]
TABLE_1 = [0.10, 0.05, 0.14, 0.13, 0.06, 0.15]  # the SDs of beta at n = 1000, restricted


def small_fit(method="auto", draws=1000, **options):
    design = {"n": 100, "periods": 3, "random": 1, "rho": (0.3, -0.2), "d": 0.7, "instrument": 0.7}
    table = jr.simulate("panel_roy", **design, nu=5, missing=0.1, seed=4)
    return jr.sample(jr.panel_roy(table, **table.attrs["model"] | options), method=method, draws=draws)


def assert_evidences_agree(fit):
    default, chib = jr.evidence(fit), jr.evidence(fit, method="chib")
    assert chib.mcse < 0.25
    gap = default.log_marginal_likelihood - chib.log_marginal_likelihood
    assert abs(gap) < LIMIT * math.hypot(default.mcse, chib.mcse)


@pytest.mark.slow
def test_the_papers_design_is_recovered_with_the_papers_precision(paper_fit, paper_table):
    truth = paper_table.attrs["truth"]
    assert paper_fit.converged
    assert_recovers(paper_fit, truth)
    np.testing.assert_allclose(jr.summary(paper_fit).sd[:6], TABLE_1, rtol=0.2)
    found = jr.effects(paper_fit)
    assert {"ate", "att", "ate[1]", "qte[4,0.25]"} <= set(found.index)
    for name in found.index.intersection(list(truth)):
        assert abs(found.loc[name, "mean"] - truth[name]) < LIMIT * found.loc[name, "sd"], name


def test_a_posterior_piled_on_the_edge_converges_warns_and_compiles_nothing(paper_fit):
    table = jr.simulate("panel_roy", rho=(0.499, -0.499), seed=1)
    with compilations() as compiled:
        fit = jr.sample(jr.panel_roy(table, **table.attrs["model"]))
    summary = jr.summary(fit)
    assert not compiled
    assert summary.r_hat.max() < 1.01
    assert summary.ess_tail.min() > 1000
    assert 0.475 < fit.draws["rho0"].max() < 0.5
    assert any("piled" in warning for warning in fit.warnings)


def test_loo_leaves_out_whole_units(paper_fit):
    found = jr.loo(paper_fit)
    assert found.pareto_k.shape == (1000,)
    assert 12 < (found.p if hasattr(found, "p") else found.p_loo) < 21  # of 17 parameters


def test_a_fit_survives_saving(paper_fit, tmp_path):
    jr.save(paper_fit, tmp_path / "fit.nc", data=True)
    assert jr.effects(jr.load(tmp_path / "fit.nc"), qte=[]).equals(jr.effects(paper_fit, qte=[]))


@pytest.mark.parametrize("kind", ["periods", "correlations", "overlap", "quantiles", "outcomes"])
def test_each_figure_is_drawn(paper_fit, kind):
    assert len(jr.plot(paper_fit, kind).axes) == (4 if kind in ("quantiles", "outcomes") else 1)


@pytest.mark.slow
def test_the_methods_and_the_evidences_agree_under_normal_errors():
    fit = small_fit(nu=math.inf)
    assert_agree(fit, small_fit("gibbs", 1500, nu=math.inf), small_fit("nuts", nu=math.inf))
    assert_evidences_agree(fit)


@pytest.mark.slow
def test_the_methods_and_the_evidences_agree_with_nu_estimated_and_an_unrestricted_covariance():
    options = {"nu": "estimate", "covariance": "unrestricted"}
    fit = small_fit(**options)
    assert_agree(fit, small_fit("gibbs", 2500, **options), small_fit("nuts", **options))
    assert_evidences_agree(fit)


@pytest.mark.slow
def test_too_few_nodes_are_reported():
    table = jr.simulate("panel_roy", n=300, periods=2, random=1, nu=1.5, sigma=0.3)
    fit = jr.sample(jr.panel_roy(table, **table.attrs["model"], nodes=3), draws=100)
    assert any("Refit with nodes=48" in warning for warning in fit.warnings)


@pytest.mark.slow
def test_wagepan_converges():
    fit = jr.sample(build_model(read_config(ROOT / "configs" / "wagepan.toml")))
    assert jr.summary(fit).r_hat.max() < 1.01
    assert jr.effects(fit, qte=[]).loc["ate", "mean"] == pytest.approx(0.115, abs=0.01)  # as in the manual


@pytest.mark.slow
def test_the_comparison_of_eight_models_favours_the_true_one():
    script = ROOT / "scripts" / "compare_panel_models.py"
    output = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True).stdout
    assert "The data favour model 6, which is the true model." in output
