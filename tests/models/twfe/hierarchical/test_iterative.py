"""The iterative draw of a long event study's coefficients, against the factorisation that it saves."""

import dataclasses
import math

import jax
import numpy as np
import pytest

import jaxroy as jr
from jaxroy.models.twfe.hierarchical import coefficient_draw, iterative, regression
from jaxroy.models.twfe.hierarchical.coordinates import unpack
from tests.checks import assert_agree
from tests.models.twfe.panels import hierarchical

KEYS = {"unit": "unit", "time": "time", "cohort": "cohort"}
PRIOR = {"beta": {"mean": 0.3, "sd": 0.2}, "effect": {"mean": 0.4, "sd": 0.7}, "alpha": {"mean": 1, "sd": 0.6}}


@pytest.mark.parametrize(
    ("missing", "options"),
    [
        (0.15, {"effect": "saturated", "trends": True, "reference": [-1, -2]}),
        (0.0, {"effect": "dynamic", "errors": "independent", "weights": "w"}),
    ],
)
def test_a_draw_has_the_conditionals_mean_and_covariance(x64, missing, options):
    """It is linear in its normals, so both are found exactly. The guide is from other parameters."""
    rng = np.random.default_rng(0)
    table = jr.simulate("twfe", n=9, periods=7, cohorts=2, covariates=2, missing=missing, seed=3)
    table = table.assign(w=rng.uniform(0.2, 3, len(table)), x2=table.x1 + table.x2)
    model = hierarchical(table, "y ~ x1 + x2", **KEYS, prior=PRIOR | {"pooling": "separate"}, **options)
    start = model.family.problem(model).starts[0]
    data = dataclasses.replace(model.data, guide=iterative.guide(unpack(start, model.data, np), model.data))
    p = unpack(start + 0.7 * rng.standard_normal(len(start)), data, np)
    p = p._replace(kappa=rng.gamma(2, 0.5, data.y.shape)) if data.errors.size else p
    shapes = coefficient_draw.noise_shapes(data)

    @jax.jit
    def both(p, data):
        def draw(noise):
            law = regression.weigh(p, data)
            return iterative.draw_standard(coefficient_draw.deal(noise, shapes), p, law, data, data.guide.covariance)

        count = sum(map(math.prod, shapes.values()))
        system = coefficient_draw._solve(p, data)
        return jax.lax.map(draw, np.eye(count + 1, count, k=-1)), system.root, system.centre

    draws, root, centre = map(np.asarray, both(p, data))
    np.testing.assert_allclose(root.T @ draws[0], centre, atol=1e-3)
    moves = (draws[1:] - draws[0]) @ root
    np.testing.assert_allclose(moves.T @ moves, np.eye(len(root)), atol=5e-3)


def test_only_long_event_studies_iterate():
    def pays(periods, **options):
        return iterative.pays(hierarchical(jr.simulate("twfe", n=50, periods=periods), "y ~ 1", **KEYS, **options).data)

    assert pays(100, effect="saturated")
    assert not pays(10, effect="saturated")
    assert not pays(100, effect="saturated", prior="akiya")


@pytest.mark.slow
@pytest.mark.parametrize("world", [{"nu": 3, "missing": 0.1}, {"ar": 0.95, "growth": 0.2}])
def test_whole_fits_agree(monkeypatch, world):
    table = jr.simulate("twfe", n=24, periods=40, cohorts=3, seed=2, **world)
    model = hierarchical(table, "y ~ x1", **KEYS, effect="saturated")
    assert iterative.pays(model.data)
    iterated = jr.sample(model, draws=2000)
    monkeypatch.setattr(iterative, "pays", lambda data: False)
    assert_agree(iterated, jr.sample(model, draws=2000, seed=1))
