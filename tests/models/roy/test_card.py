"""Card's data against the exact posterior, found by importance sampling that shares no code with jaxroy."""

import functools
import math

import numpy as np
import pytest

import jaxroy as jr

TEXTBOOK, BIMODAL = "exper + expersq + black + smsa + south", "age + black + smsa66 + south66"
EXACT = {  # means and SDs of the ATE, rho0 and rho1, and the log marginal likelihood
    (TEXTBOOK, math.inf): ([0.249, 0.280, -0.290], [0.131, 0.215, 0.271], -3000.36),
    (BIMODAL, math.inf): ([0.205, 0.654, -0.792], [0.097, 0.235, 0.041], -3456.31),
    (BIMODAL, 5): ([0.218, 0.446, -0.648], [0.059, 0.140, 0.077], -3473.20),
}
cases = pytest.mark.parametrize(
    ("terms", "nu"),
    [(TEXTBOOK, math.inf), (BIMODAL, math.inf), pytest.param(BIMODAL, 5, marks=pytest.mark.slow)],
    ids=["textbook", "bimodal", "t5"],
)


@functools.cache
def fit(terms, nu, seed):
    return jr.sample(jr.roy(jr.example("card"), f"lwage ~ {terms}", f"college ~ {terms} + nearc4", nu=nu), seed=seed)


@cases
def test_the_posterior_is_exact_for_five_seeds(terms, nu):
    means, sds, _ = EXACT[terms, nu]
    for seed in range(5):
        found = fit(terms, nu, seed)
        draws = found.pooled
        values = np.array([found.model.results.headline(found.model, draws).draws, draws["rho0"], draws["rho1"]])
        assert found.converged
        assert np.all(np.abs(values.mean(axis=1) - means) < 0.15 * np.array(sds))
        np.testing.assert_allclose(values.std(axis=1), sds, rtol=0.1)


@cases
def test_the_evidence_is_exact(terms, nu):
    found = jr.evidence(fit(terms, nu, 0))
    assert found.log_marginal_likelihood == pytest.approx(EXACT[terms, nu][2], abs=0.05)
    assert found.mcse < 0.02


def test_both_modes_are_reported_with_their_weights_and_effects():
    found = fit(BIMODAL, math.inf, 0)
    higher, lower = found.modes
    assert higher["effect"] == pytest.approx(0.17, abs=0.03)  # the two maxima of the likelihood
    assert lower["effect"] == pytest.approx(0.50, abs=0.05)
    warning, narrow = found.warnings[:2]
    assert "much narrower than the instrument" in narrow
    assert f"2 modes: weight {higher['weight']:.0%} with ATE {higher['effect']:.3g}" in warning


@pytest.mark.slow
def test_the_config_with_unfinished_college_converges(tmp_path):
    from jaxroy.cli import main

    assert main(["fit", "configs/card_incomplete.toml", "--out", str(tmp_path), "--no-report"]) == 0
