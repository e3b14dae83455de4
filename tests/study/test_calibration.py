import dataclasses
from pathlib import Path

import numpy as np
import pytest

import jaxroy as jr
from jaxroy.inference import chains
from jaxroy.models import FAMILIES
from jaxroy.studies.calibration import RANKS, cumulative_counts, rank, uniform_band, uniformity

STUDIES = Path(__file__).parents[2] / "configs" / "studies"
PRIOR = {
    "beta": {"mean": 0, "sd": 1},
    "gamma": {"mean": {"Intercept": 0, "x1": 0, "x2": 0, "z": 1}, "sd": 0.3},
    "omega": {"mean": 0, "sd": 0.3},
    "phi": {"df": 12, "scale": 10},
}


@pytest.mark.parametrize("draws", [3, 99, 1000])
def test_ranks_are_uniform_for_any_number_of_draws_and_with_ties(draws):
    rng = np.random.default_rng(0)
    ranks = np.array([rank(row[1:], row[0], rng) for row in rng.poisson(2, (2000, draws + 1))])
    assert (ranks.min(), ranks.max()) == (0, RANKS - 1)
    assert uniformity(ranks) > 0.001


def test_the_test_of_uniformity_has_its_size_its_power_and_its_band():
    rng = np.random.default_rng(0)
    samples = rng.integers(RANKS, size=(2000, 100))
    p = np.array([uniformity(ranks) for ranks in samples])
    assert np.mean(p < 0.05) == pytest.approx(0.05, abs=0.015)
    lower, upper = uniform_band(100, 0.05)
    counts = np.array([cumulative_counts(ranks) for ranks in samples])
    assert np.mean(((counts < lower) | (counts > upper)).any(axis=1) != (p < 0.05)) < 0.002
    for shift, scale in ((0.6, 1.0), (0.0, 0.5)):  # a biased posterior, and an overconfident one
        wrong = [rank(shift + scale * rng.standard_normal(99), rng.standard_normal(), rng) for _ in range(100)]
        assert uniformity(np.array(wrong)) < 0.001


def calibrate(replications):
    return jr.study(
        {"kind": "roy", "n": 400},
        models={"roy": {"prior": PRIOR}},
        calibrate=True,
        replications=replications,
        sampler={"draws": 250},
    )


@pytest.mark.slow
def test_the_roy_sampler_is_calibrated():
    result = calibrate(32)
    assert {"ate", "rho1", "beta0[x1]", "log_likelihood"} <= set(result.summary["name"])
    assert result.replications.query("name == 'ate'")["truth"].std() > 0.5  # the truth comes from the prior
    assert result.summary["rank_p"].min() > 0.01 / len(result.summary)
    assert not any("not uniform" in message for message in result.warnings)


def test_a_sampler_that_ignores_the_data_is_caught_by_the_likelihoods_rank(monkeypatch):
    def from_the_prior(model, settings, *rest, assemble=chains.assemble):
        drawn = model.family.draw_prior(model, 1000, np.random.default_rng(settings["seed"]))
        draws = {name: value.reshape(4, 250, *value.shape[1:]) for name, value in drawn.items()}
        return dataclasses.replace(assemble(model, settings, *rest), draws=draws)

    monkeypatch.setattr(chains, "assemble", from_the_prior)
    with pytest.warns(jr.JaxroyWarning, match="ranks of log_likelihood are not uniform"):
        calibrate(8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAMILIES)
def test_each_family_is_calibrated(kind):
    result = jr.study(STUDIES / f"sbc_{kind}.toml")
    assert result.converged
    assert not any("not uniform" in message for message in result.warnings)
