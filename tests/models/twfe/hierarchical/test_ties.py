"""Outcomes with exact ties, or with a value that dwarfs the rest."""

import math

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.mcmc.driver import Chains, SamplerError, check_finite
from tests.checks import LIMIT, assert_covers
from tests.models.twfe.panels import hierarchical

PERIODS, UNITS = 11, 50  # castle's shape
TREATED = (np.arange(PERIODS)[:, None] >= 5) & (np.arange(UNITS) < 25)
KINDS = ["binary", "counts", "zeros", "sticky", "constant controls", "common raises"]


def tied(kind, seed=0):
    """A panel, and its treated rows' mean effect."""
    rng = np.random.default_rng(seed)
    level, noise, chance = rng.normal(size=UNITS), rng.normal(size=TREATED.shape), rng.random(TREATED.shape)
    counts, more = rng.poisson(np.exp(0.4 * level), TREATED.shape), rng.poisson(0.5, TREATED.shape)
    raises = rng.normal(size=(PERIODS, 1))

    def outcome(d):
        steps = (chance > 0.6) * (noise / 2 + np.diff(d, axis=0, prepend=0))
        return {
            "binary": 1.0 * (chance < 0.3 + 0.1 * level + 0.2 * d),
            "counts": counts + d * more,
            "zeros": (chance > 0.35) * (5 + level / 2 + noise + d),
            "sticky": level + steps.cumsum(axis=0),
            "constant controls": level + TREATED[-1] * noise + d,
            "common raises": level + (raises + steps).cumsum(axis=0),
        }[kind]

    y, (time, unit) = outcome(1 * TREATED), np.indices(TREATED.shape).reshape(2, -1)
    table = pd.DataFrame({"unit": unit, "time": time, "y": y.ravel(), "d": TREATED.ravel()})
    return table, (y - outcome(0 * TREATED))[TREATED].mean()


def build(table, outcome="y ~ 1", **options):
    return hierarchical(table, outcome, unit="unit", time="time", treatment="d", **options)


@pytest.mark.parametrize("kind", KINDS)
def test_a_tied_outcome_gets_the_model_of_means_and_its_effect(kind):
    table, truth = tied(kind)
    with pytest.warns(jr.JaxroyWarning, match="ties.*so the model has normal errors"):
        model = build(table.sample(frac=1, random_state=0))
    assert (model.options["nu"], model.options["scale"]) == (math.inf, "common")
    again = hierarchical(model.table, **model.options)
    assert (again.dims, again.measure) == (model.dims, "normal quasi-likelihood")
    effect = jr.sample(model, draws=200).draws["effect"]
    assert abs(effect.mean() - truth) < LIMIT * effect.std()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS[:4])
def test_the_model_of_means_is_centred_and_covers(kind):
    errors, covered = [], []
    for seed in range(120):
        table, truth = tied(kind, seed)
        effect = jr.sample(build(table), draws=200, seed=seed).draws["effect"]
        errors.append(effect.mean() - truth)
        covered.append(np.quantile(effect, 0.025) < truth < np.quantile(effect, 0.975))
    print(f"{kind}: bias {np.mean(errors):.3f}, SD {np.std(errors):.3f}, {sum(covered)} of 120 covered")
    assert abs(np.mean(errors)) < LIMIT * np.std(errors) / math.sqrt(120)
    assert_covers(covered)


def test_a_fixed_nu_is_kept_unless_it_would_collapse_and_keep_changes_nothing():
    table = tied("zeros")[0]
    for options, nu, scale in [({"nu": 4}, 4, "common"), ({"nu": 0.5}, math.inf, "common")]:
        with pytest.warns(jr.JaxroyWarning, match="zeros.*nu=inf"):
            model = build(table, **options)
        assert (model.options["nu"], model.options["scale"]) == (nu, scale)
    with pytest.warns(jr.JaxroyWarning, match="zeros.*nu=inf"):
        assert {"nu", "sigma_unit"} <= build(table, ties="keep").dims.keys()
    assert not build(table, nu=math.inf, scale="common").warnings


def test_rounding_alone_changes_nothing(castle):
    assert not build(jr.simulate("twfe", cohorts=1).round(1)).warnings
    assert not hierarchical(
        castle, "l_homicide ~ 1", unit="sid", time="year", cohort="cohort", effect="saturated"
    ).warnings


def test_a_collapse_is_blamed_on_ties():
    model = build(tied("sticky")[0], ties="keep", scale="common")
    sampler = model.family.sampler(model, "auto", 1, np.random.default_rng(0))
    with pytest.raises(SamplerError, match="ties.*nu=inf"):
        check_finite(sampler, Chains(np.array([np.nan]), {}))
    draws = model.family.constrain(model, model.family.problem(model).starts)
    assert not any(finding.troubled for finding in model.results.checks[0](model, draws, None))
    collapsed = next(model.results.checks[0](model, draws | {"sigma": np.array([1e-9])}, None))
    assert collapsed.state == "failed" and "ties" in collapsed.warning


def test_a_value_that_dwarfs_the_rest_is_named_with_its_row():
    table = jr.simulate("twfe", cohorts=1)
    for column in ("y", "x1"):
        with pytest.warns(jr.JaxroyWarning, match=f"{column} is 99999 in row 17"):
            build(table.assign(**{column: table[column].mask(table.index == 17, 99999)}), "y ~ x1")
    with pytest.raises(jr.InputError, match="in row 17"):
        build(table.assign(y=table.y.mask(table.index == 17, 1e12)))
