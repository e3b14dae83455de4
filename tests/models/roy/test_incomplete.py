import math

import numpy as np
import pytest

import jaxroy as jr
from jaxroy.cli.config import build_model, read_config
from jaxroy.models.roy.linear.samplers import check_quadrature
from tests.models.roy.test_effects import point_fit


@pytest.mark.slow
def test_progress_recovers_the_ate_when_most_of_the_treated_are_incomplete():
    table = jr.simulate("roy", n=4000, incomplete=0.6, seed=0)
    fit = jr.sample(jr.roy(table, **table.attrs["model"]), draws=400)
    ate = fit.model.results.headline(fit.model, fit.pooled).draws
    assert fit.converged and ate.std() < 0.1
    assert abs(ate.mean() - table.attrs["truth"]["ate"]) < 3 * ate.std()


@pytest.mark.slow
def test_the_config_of_the_papers_shape_converges_and_reports_what_the_paper_does(pytestconfig):
    config = read_config(pytestconfig.rootpath / "configs/miyawaki.toml")
    fit = jr.sample(build_model(config))
    rows, table = fit.model.data.rows, jr.effects(fit, qte=[], **config["effects"])
    assert (len(rows.y), rows.treated.sum(), np.sum(~rows.complete)) == (247, 12, 7)
    assert fit.converged and fit.model.prior["phi"] == {
        "distribution": "inverse Wishart",
        "df": 10,
        "scale": [[10, 0], [0, 10]],
    }
    assert "prior" in jr.summary(fit).note["rho01"]
    ratios = table[table.index.str.startswith("progress[")]
    assert len(ratios) == 7 and ratios.lower.min() > 0 and ratios.upper.max() < 1
    assert table.lower["ate[1]"] < table["mean"]["ate[1]"] < table.upper["ate[1]"]


@pytest.mark.parametrize(("incomplete", "nu"), [("progress", 4), pytest.param("bracket", 4, marks=pytest.mark.slow)])
def test_a_progress_ratio_equals_its_brute_force_value(incomplete, nu):
    table = jr.simulate("roy", n=30, covariates=0, ate=2, nu=nu, incomplete=0.3, rho01=0.2, seed=1)
    fit = point_fit(table, 4000, incomplete=incomplete, prior={"progress": {"a": 2, "b": 1}})
    found, rng = jr.effects(fit, mte=[], qte=[], progress=True), np.random.default_rng(0)
    omega = [[1, 0.2, 0.3], [0.2, 1, -0.4], [0.3, -0.4, 1]]
    errors = rng.multivariate_normal(np.zeros(3), omega, 2_000_000) / np.sqrt(rng.chisquare(nu, (2_000_000, 1)) / nu)
    y0, y1, drawn = 1 + errors[:, 0], 3 + errors[:, 1], rng.beta(2, 1, len(errors))
    for row in table[(table.d == 1) & (table.complete == 0)].head(3).itertuples():
        ratio = (row.y - y0) / (y1 - y0)
        shown = (ratio > 0) & (ratio < 1) if incomplete == "bracket" else np.abs(y0 + drawn * (y1 - y0) - row.y) < 0.03
        values = (ratio if incomplete == "bracket" else drawn)[shown & (row.z + errors[:, 2] > 0)]
        error = values.std() * np.sqrt(1 / 4000 + 1 / len(values))
        assert found["mean"][f"progress[{row.id}]"] == pytest.approx(values.mean(), abs=4 * error)
        assert found.sd[f"progress[{row.id}]"] == pytest.approx(values.std(), abs=4 * error)


def test_a_bracket_warns_only_when_its_bias_matters():
    def warned(share):
        table = jr.simulate("roy", n=400, incomplete=share)
        return any(
            "bracket" in message for message in jr.roy(table, **table.attrs["model"], incomplete="bracket").warnings
        )

    assert warned(0.3) and not warned(0.02)


def test_too_coarse_a_quadrature_rule_is_reported(x64):
    table = jr.simulate("roy", n=200, ate=40, incomplete=0.5, seed=1)
    for nodes, expected in ((4, True), (None, False)):
        fit = point_fit(table, 32, nodes=nodes)
        draws = fit.pooled | {"sigma0": np.linspace(0.9, 1.1, 32)}
        assert any(finding.troubled for finding in check_quadrature(fit.model, draws, None)) == expected


def test_completion_may_be_missing_for_the_untreated_only():
    table = jr.simulate("roy", n=100, incomplete=0.3).astype({"complete": float})
    table.loc[(table.d == 0) | (table.index == table.index[table.d == 1][0]), "complete"] = math.nan
    model = jr.roy(table, "y ~ x1", "d ~ x1 + z", complete="complete")
    assert (model.rows.used, model.rows.reasons) == (99, {"complete": 1})
