"""The log-density against brute force, written in the user's units from the model's definition."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxroy as jr
from jaxroy.models.tobit import latent
from jaxroy.models.tobit.parameters import CensoredByUnit
from jaxroy.models.tobit.quadrature import log_integrals
from tests.models.contract import quickly

VARIANTS = {
    "random effects": {"effects": "normal", "omega": 4.0},
    "frontier": {"effects": "frontier", "threshold": 0.4, "rho": -0.97},
    "normal": {"effects": "normal", "auxiliary": True, "threshold": -0.3},
}
EACH_VARIANT = pytest.mark.parametrize(
    "variant", ["random effects", "frontier", pytest.param("normal", marks=pytest.mark.slow)]
)


def build(variant, **options):
    table = jr.simulate("tobit", n=21, periods=6, missing=0.5, seed=3, **VARIANTS[variant]).sample(
        frac=1, random_state=0
    )
    model, truth = jr.tobit(table, **table.attrs["model"], **options), table.attrs["truth"]
    point = {name: np.array([truth[entry] for entry in model.names(name)]) for name in model.dims}
    return model, truth, {name: value[None] if model.dims[name] else value for name, value in point.items()}


def unit_integrands(model, truth, point):
    """For each unit, Simpson's nodes in g and the log of each one's weight times p(g) p(the unit's rows | g)."""
    table, designs = model.table, model.info.designs
    linear = {key: design.matrix @ point[key][0] for key, design in designs.items()}
    grid = np.linspace(-9 * truth["omega"], 0 if "delta" in linear else 9 * truth["omega"], 4001)
    weights = np.append(1, np.append(np.resize([4, 2], 3999), 1)) * (grid[1] - grid[0]) / 3
    for unit in np.unique(table.unit):
        rows = (table.unit == unit).to_numpy()
        y, mean, sd = table.y.to_numpy()[rows], linear["beta"][rows] + grid[:, None], truth["sigma"]
        location = linear["delta"][rows][0] if "delta" in linear else 0.0
        logs = np.log(weights) + stats.norm.logpdf(grid, location, truth["omega"])
        logs -= stats.norm.logcdf(0, location, truth["omega"]) if "delta" in linear else 0.0
        if "w" in table:
            error = (table.w.to_numpy()[rows] - linear["beta_aux"][rows] - grid[:, None]) / truth["sigma_aux"]
            logs += stats.norm.logpdf(error).sum(axis=1) - rows.sum() * np.log(truth["sigma_aux"])
            mean, sd = linear["beta"][rows] + truth["rho"] * sd * error, sd * np.sqrt(1 - truth["rho"] ** 2)
        below, seen = stats.norm.logcdf(truth["threshold"], mean, sd), stats.norm.logpdf(y, mean, sd)
        yield grid, logs + np.where(y > truth["threshold"], seen, below).sum(axis=1)


@EACH_VARIANT
def test_each_unit_of_a_shuffled_unbalanced_panel_has_the_brute_force_likelihood(x64, variant):
    model, truth, point = build(variant)
    expected = [special.logsumexp(logs) for _, logs in unit_integrands(model, truth, point)]

    def both(position, data):
        whole = model.family.log_density(position, data) - model.family.log_prior(position, data)
        return model.family.pointwise(position, data, np.arange(21)), whole

    terms, whole = quickly(both)(model.family.unconstrain(model, point)[0], model.data)
    np.testing.assert_allclose(terms, expected, atol=2e-6)
    assert float(whole) == pytest.approx(float(terms.sum()), abs=1e-8)


@pytest.mark.parametrize("variant", VARIANTS)
def test_unit_effects_are_drawn_from_their_brute_force_posterior(variant):
    model, truth, point = build(variant)
    draws = {name: np.repeat(value, 3000, axis=0) for name, value in point.items()}
    effects = np.hstack([block.effects for block in latent.blocks(model, draws, np.random.default_rng(0))])
    for values, (grid, logs) in zip(effects.T, unit_integrands(model, truth, point), strict=True):
        mass = special.softmax(logs)
        assert stats.kstest(np.interp(values, grid, mass.cumsum() - mass / 2), "uniform").pvalue > 1e-4


def test_the_quadrature_and_its_derivatives_hold_at_sharp_edges_and_far_cuts(x64):
    rng, size = np.random.default_rng(0), 160
    count = np.sort(rng.integers(0, 9, size))[::-1]
    unit, start = np.repeat(np.arange(size), count), np.cumsum(count) - count
    b = rng.choice([-1, 1], size) * np.sort(np.exp(rng.uniform(-4, 2.5, size)))
    a = rng.normal(0, 1, len(unit)) + rng.normal(0, 3, size)[unit]
    cut = np.where(rng.random(size) < 0.3, np.inf, rng.normal(0, 4, size))
    groups, change = (
        CensoredByUnit(np.arange(size), np.arange(size), start, count, unit),
        rng.normal(size=len(a) + 2 * size),
    )
    directions = tuple(np.split(change, [len(a), len(a) + size]))

    def brute(a, b, cut):
        nodes, weights = np.polynomial.legendre.leggauss(10)
        for i in range(size):
            top = min(cut[i], 20.0)
            half = (top + 30) / 1000
            u = (np.linspace(-30, top, 501)[:-1, None] + half * (1 + nodes)).ravel()
            logs = stats.norm.logpdf(u) + special.log_ndtr(a[unit == i, None] + b[i] * u).sum(axis=0)
            yield special.logsumexp(logs, b=np.tile(weights, 500) * half)

    def shifted(step):
        return np.array(list(brute(*(part + step * move for part, move in zip((a, b, cut), directions, strict=True)))))

    value, slope = quickly(lambda *x: jax.jvp(lambda *y: log_integrals(*y, groups), x, directions))(a, b, cut)
    np.testing.assert_allclose(value, shifted(0), atol=2e-6)
    np.testing.assert_allclose(slope, (shifted(1e-6) - shifted(-1e-6)) / 2e-6, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("variant", ["random effects", "frontier"])
def test_the_log_prior_is_the_stated_one_and_the_jacobian_that_of_finite_differences(x64, variant):
    scale = [[3.0, 0.5], [0.5, 2.0]] if variant == "frontier" else 3.0
    prior = {"beta": {"mean": 0.2, "sd": 1.5}, "sigma": {"df": 5, "scale": scale}, "omega": {"scale": 1.3}}
    if variant == "frontier":
        prior |= dict.fromkeys(("beta_aux", "delta"), prior["beta"]) | {"threshold": {"lower": 0.1, "upper": 2.0}}
    model, _, point = build(variant, prior=prior)
    position = model.family.unconstrain(model, point)[0]

    def stated(position):
        """The coefficients, omega, the threshold, and the distinct entries of the covariance matrix."""
        p = {name: value[0] for name, value in model.family.constrain(model, position[None]).items()}
        entries = [p["sigma"] ** 2]
        entries += [p["rho"] * p["sigma"] * p["sigma_aux"], p["sigma_aux"] ** 2] if "rho" in p else []
        return np.hstack(
            [p[name] for name in ("beta", "beta_aux", "delta", "omega", "threshold") if name in p] + entries
        )

    def log_stated(position):
        values, k = stated(position), sum(len(labels) for labels in model.coords.values())
        total = stats.norm.logpdf(values[:k], 0.2, 1.5).sum() + stats.halfnorm.logpdf(values[k], scale=1.3)
        if variant == "frontier":
            return total + stats.invwishart.logpdf(values[[[-3, -2], [-2, -1]]], 5, scale) - np.log(1.9)
        return total + stats.invgamma.logpdf(values[-1], 2.5, scale=1.5)

    jacobian = [(stated(position + step) - stated(position - step)) / 2e-6 for step in 1e-6 * np.eye(len(position))]
    found = quickly(model.family.log_prior)(position, model.data)
    assert float(found) == pytest.approx(log_stated(position) + np.linalg.slogdet(jacobian)[1], abs=1e-6)
    log_prior = quickly(model.family.density.log_prior_at)  # in the samplers' units, which add a constant
    rise = log_prior(position + 0.3, model.data) - log_prior(position, model.data)
    assert float(rise) == pytest.approx(log_stated(position + 0.3) - log_stated(position), abs=1e-9)
    for name, value in model.family.constrain(model, position[None]).items():
        np.testing.assert_allclose(value, point[name], rtol=1e-9)
