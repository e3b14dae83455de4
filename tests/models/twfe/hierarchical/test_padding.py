"""Spare units and covariates change no conditional, and save the next specification its compiling."""

import jax
import numpy as np
import pytest

import jaxroy as jr
from jaxroy.models.twfe.hierarchical import coefficient_draw, conditionals, samplers
from jaxroy.models.twfe.hierarchical.coordinates import unpack
from jaxroy.models.twfe.hierarchical.padding import pad
from jaxroy.numerics.padding import Padded
from tests.checks import assert_agree, compilations
from tests.models.contract import quickly
from tests.models.twfe.panels import hierarchical

KEYS = {"unit": "unit", "time": "time", "cohort": "cohort"}
DESIGNS = [
    {"effect": "saturated", "trends": True, "reference": [-1, -2]},
    {"effect": "static", "absorb": "region:time", "scale": "common"},
]


def model_of(options):
    table = jr.simulate("twfe", n=20, periods=7, cohorts=2, covariates=3, missing=0.1, nu=5, seed=3)
    return hierarchical(table.assign(region=table.unit % 3), "y ~ x1 + x2 + x3", **KEYS, **options)


@pytest.mark.parametrize("options", DESIGNS)
@pytest.mark.cpu
def test_the_conditionals_are_the_same(x64, options):
    model, rng = model_of(options), np.random.default_rng(0)
    wide, start = pad(model.data), model.family.problem(model).starts[0]
    assert wide.data.x.shape == (16, 7, 64)
    position = rng.normal(0, 0.3, wide.size)
    position[wide.places] += start

    def conditionals_at(position, data):
        p = unpack(position, data)
        system = coefficient_draw._solve(p, data)
        lines = [conditionals.ar_line(p, p.ar, data.lags, data)]
        lines += [conditionals.nu_line(p, conditionals.squared_innovations(p, data), data)]
        lines += [] if p.sigma0 is None else [conditionals.sigma0_line(p, p.sigma0, data)]
        mean = jax.scipy.linalg.solve_triangular(system.root, system.centre, lower=True, trans="T")
        return [line.log_density(0.3) - line.log_density(0.0) for line in lines], mean, system.root @ system.root.T

    lines, mean, precision = quickly(conditionals_at)(position[wide.places], model.data)
    wide_lines, wide_mean, wide_precision = map(np.asarray, quickly(conditionals_at)(position, wide.data))
    real = wide.places[: len(mean)]
    np.testing.assert_allclose(wide_lines, lines, rtol=1e-8)
    np.testing.assert_allclose(wide_mean[real], mean, atol=1e-7)
    np.testing.assert_allclose(wide_precision[np.ix_(real, real)], precision, atol=1e-7)
    spare = np.delete(np.arange(len(wide_mean)), real)
    np.testing.assert_allclose(wide_precision[spare], np.eye(len(wide_mean))[spare], atol=1e-7)


@pytest.mark.cpu
def test_other_covariates_and_units_compile_nothing(staggered, staggered_fit):
    with compilations() as seen:
        fit = jr.sample(
            hierarchical(staggered[staggered.unit % 5 > 0], "y ~ x1 + I(x1**2)", **KEYS, effect="saturated")
        )
    assert not seen
    assert fit.draws["alpha"].shape[2] == staggered.unit[staggered.unit % 5 > 0].nunique()


@pytest.mark.slow
@pytest.mark.parametrize("options", DESIGNS)
def test_whole_fits_agree(monkeypatch, options):
    padded = jr.sample(model_of(options), draws=4000)
    monkeypatch.setattr(samplers, "pad", Padded)
    assert_agree(padded, jr.sample(model_of(options), draws=4000, seed=1))
