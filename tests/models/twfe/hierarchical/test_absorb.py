"""Further fixed effects, against the same model with a dummy for each level."""

import math
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.models.twfe.hierarchical import grid, regression
from jaxroy.models.twfe.hierarchical.coordinates import unpack
from jaxroy.models.twfe.hierarchical.equations import error
from tests.models import contract
from tests.models.twfe.panels import hierarchical

KEYS = {"unit": "unit", "time": "time", "cohort": "cohort"}
LEAST_SQUARES = {"errors": "independent", "scale": "common", "nu": math.inf, "prior": "wide"}
TERMS = ["region:time", "sector:time", "job"]


def panel(n=36, periods=5, missing=0.1, seed=2):
    """Regions and sectors have shocks of their own, and units change jobs."""
    table = jr.simulate("twfe", n=n, periods=periods, cohorts=2, growth=0.0, missing=missing, seed=seed)
    rng = np.random.default_rng(seed)
    table = table.assign(region="r" + (table.unit % 3).astype(str), sector=table.unit // 3 % 2)
    table["job"] = rng.integers(3, size=len(table))
    shocks = rng.normal(size=(3, periods + 1))
    return table.assign(y=table.y + shocks[table.unit % 3, table.time] + 0.3 * table.sector * table.time + table.job)


def dummies(table, terms):
    keys = [table[term.split(":")].astype(str).agg("/".join, axis=1) for term in terms]
    return np.hstack([pd.get_dummies(key).to_numpy(float) for key in keys])


@pytest.mark.parametrize("many_cohorts", [pytest.param(64, marks=pytest.mark.slow), 0])
def test_elimination_gives_the_dense_conditional_of_the_levels(x64, monkeypatch, many_cohorts):
    monkeypatch.setattr(grid, "_MANY_COHORTS", many_cohorts)
    model = hierarchical(panel(), "y ~ x1", **KEYS, effect="saturated", absorb=TERMS, nu=math.inf)
    data, p = model.data, unpack(contract.near_the_start(model, 0), model.data, np)
    sizes = np.cumsum([len(p.coefficients), len(p.absorbed)])

    @contract.quickly
    def both(p, data):
        def at(flat):
            coefficients, absorbed, units = jax.numpy.split(flat, sizes)
            return p._replace(coefficients=coefficients, absorbed=absorbed, units=units[None])

        def log_density(flat):
            priors = (at(flat).absorbed ** 2).sum() / data.absorbed.sd**2 + (
                at(flat).units ** 2
            ).sum() / data.prior.unit_sd[0] ** 2
            return model.family.density.log_likelihood(at(flat), data) - priors / 2

        zero = np.zeros(sizes[1] + p.units.size)
        gram, shift, draw = regression.normal_equations(regression.weigh(p, data), data)
        draws = jax.vmap(draw, (0, None))(np.eye(data.absorbed.normals + 1)[:, 1:], p.coefficients)
        return -jax.hessian(log_density)(zero), jax.grad(log_density)(zero), gram, shift, draws

    precision, pull, gram, shift, draws = map(np.asarray, both(p, data))
    own, rest, count = slice(sizes[0]), slice(sizes[0], None), len(p.absorbed)
    inverse, beside = np.linalg.inv(precision[rest, rest]), precision[own, rest]
    np.testing.assert_allclose(gram, precision[own, own] - beside @ inverse @ beside.T, atol=1e-6)
    np.testing.assert_allclose(shift, pull[own] - beside @ inverse @ pull[rest], atol=1e-6)
    np.testing.assert_allclose(draws[0], (inverse @ (pull[rest] - p.coefficients @ beside))[:count], atol=1e-6)
    np.testing.assert_allclose((draws - draws[0]).T @ (draws - draws[0]), inverse[:count, :count], atol=1e-8)
    assert np.isfinite(error(p, jax.device_put(data), *data.rows)).all()


@pytest.mark.slow
def test_the_tuned_likelihood_has_the_levels_of_the_plain_one(x64):
    contract.assert_tuned_is_the_weighted_sum_of_the_plain_terms(hierarchical(panel(), "y ~ x1", **KEYS, absorb=TERMS))


@pytest.fixture(scope="module")
def fit():
    return jr.sample(hierarchical(panel(), "y ~ x1", **KEYS, absorb=TERMS, robust=True, **LEAST_SQUARES), chains=2)


def test_the_fit_is_least_squares_with_dummies(fit):
    table = panel()
    x = np.column_stack([table.d, table.x1, dummies(table, ["unit", *TERMS])])
    weights = np.linalg.pinv(x, rcond=1e-10)
    residuals = table.y - x @ (weights @ table.y)
    plain = math.sqrt(residuals @ residuals / (len(x) - np.linalg.matrix_rank(x)) * weights[0] @ weights[0])
    clustered = np.linalg.norm(np.bincount(table.unit, weights[0] * residuals))
    assert fit.draws["effect"].mean() == pytest.approx(weights[0] @ table.y, abs=0.1 * plain)
    assert fit.sampled["effect"].std() == pytest.approx(plain, rel=0.06)
    assert 1.05 < fit.draws["effect"].std() / clustered < 1.45  # which has no correction for leverage
    np.testing.assert_allclose(jr.predict(fit).y1, table.y - residuals, atol=0.05)


def test_new_rows_get_their_levels_and_a_saved_fit_is_the_same(fit, tmp_path):
    new = panel().iloc[::-7]
    jr.save(fit, tmp_path / "fit.nc", data=True)
    pd.testing.assert_frame_equal(jr.predict(jr.load(tmp_path / "fit.nc"), new), jr.predict(fit).loc[new.index])
    assert "absorbed[region=r1:time=3]" in jr.summary(fit, detail=True).index.difference(jr.summary(fit).index)
    with pytest.raises(jr.InputError, match="no fixed effect for job=7"):
        jr.predict(fit, new.assign(job=7))


def test_terms_are_written_in_any_dialect():
    labels = [
        hierarchical(panel(), "y", **KEYS, absorb=absorb).coords["level"]
        for absorb in (TERMS, "region^time + sector#time + job", ["job", "region:time + sector:time", "time"])
    ]
    assert labels[0] == labels[1] == labels[2]
    assert any(
        "Absorbing region changes nothing" in note
        for note in hierarchical(panel(), "y", **KEYS, absorb="region").warnings
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"absorb": 3}, "absorb must name columns"),
        ({"absorb": ""}, "absorb must name columns"),
        ({"absorb": "regoin:time"}, "region"),
        ({"absorb": "cohort:time"}, "absorbs a law of the state"),
        ({"absorb": "job", "fixed_effects": "demeaned"}, "absorb needs"),
    ],
)
def test_bad_terms_are_refused(options, message):
    with pytest.raises(jr.InputError, match=message):
        hierarchical(panel(), "y", **KEYS, **options)


def test_a_fit_with_absorbed_effects_can_be_pickled(fit):
    assert jr.summary(pickle.loads(pickle.dumps(fit))).equals(jr.summary(fit))
