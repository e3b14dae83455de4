"""Strata, crossed and two-way clusters reach every model's intervals, or are refused."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxroy as jr
from tests.checks import assert_covers

DESIGNS = {"stratified": {"strata": "stratum", "cluster": "psu"}, "two-way": {"cluster": ["village", "trader"]}}
PANEL = {"unit": "unit", "time": "year"}
# Each model's arguments, and a row of its tables with the true value. x + e has a variance of 2.
MODELS = {
    "roy": ({"outcome": "y ~ x", "selection": "d ~ x + z"}, "ate", 1.0),
    "heckman": ({"outcome": "seen ~ x", "selection": "d ~ x + z"}, "mean", 1.5),
    "tobit": ({"outcome": "sold ~ x"}, "beta[Intercept]", 0.5),
    "hurdle": ({"outcome": "sold ~ x"}, "gamma[Intercept]", 0.5),
    "panel_roy": ({"outcome": "y ~ x", "selection": "d ~ z", **PANEL}, "ate[1]", 1.0),
    "twfe": ({"outcome": "change ~ 1", "treatment": "post", **PANEL}, "att", 1.0),
}
LIKELIHOODS = {"roy": {"nu": math.inf}, "heckman": {"nu": math.inf}, "panel_roy": {"nu": math.inf}}
LIKELIHOODS |= {"hurdle": {"errors": "cragg"}}


def survey(design, seed, periods=1):
    """900 people. The 30 strata are the same in every sample, and differ in their levels and effects."""
    rng, unit = np.random.default_rng(seed), np.arange(900)
    groups = {"stratum": unit // 30, "psu": unit // 15 % 2, "village": unit // 30, "trader": unit % 30}
    apart = stats.norm.ppf((groups["stratum"] + 0.5) / 30)
    apart /= apart.std()

    def shock(fixed=False):
        """With a variance of 1, of which half is shared."""
        if design == "two-way":
            shared = (rng.normal(size=30)[unit // 30] + rng.normal(size=30)[unit % 30]) / 2**0.5
        else:
            shared = rng.normal(size=60)[unit // 15]
            shared = 0.9 * apart + 0.19**0.5 * shared if fixed else shared
        return (shared + rng.normal(size=900)) / 2**0.5

    z, u, tables = shock(), rng.normal(size=900), []
    d, gain = (z + u > 0).astype(int), 1 + (design == "stratified") * apart
    for year in range(1, periods + 1):
        x, e, post = shock(), shock(fixed=True), d * (year == periods)
        y = 0.5 + x + e + 0.5 * u + d * gain
        columns = {"x": x, "z": z, "d": d, "post": post, "y": y, "seen": np.where(d, y, np.nan)}
        columns |= {"sold": np.maximum(0.5 + x + e, 0), "change": u + e + post * gain}
        tables.append(pd.DataFrame({"unit": unit, "year": year, **groups, **columns}))
    return pd.concat(tables, ignore_index=True)


def row(kind, design, seed, **options):
    arguments, name, _ = MODELS[kind]
    model = getattr(jr, kind)(survey(design, seed, 1 + ("unit" in arguments)), **arguments, **options)
    fit = jr.sample(model, seed=seed)
    return (jr.summary if name.partition("[")[0] in model.dims else jr.effects)(fit).loc[name]


def cases():
    yield from (pytest.param(kind, {}, id=kind) for kind in MODELS)
    for kind, naming in LIKELIHOODS.items():
        yield pytest.param(kind, naming, id=f"{kind} likelihood", marks=pytest.mark.slow)


def test_every_model_is_here():
    assert set(MODELS) == set(jr.FAMILIES)


@pytest.mark.parametrize(("kind", "naming"), list(cases()))
def test_strata_narrow_an_interval_and_a_second_clustering_widens_it(kind, naming):
    crossed, stratified = (
        row(kind, "stratified", 0, **naming, **options)["sd"]
        for options in ({"cluster": "stratum:psu"}, DESIGNS["stratified"])
    )
    assert stratified < 0.99 * crossed
    one, other, both, neither = (
        row(kind, "two-way", 0, **naming, cluster=ways)["sd"]
        for ways in ("village", "trader", ["village", "trader"], "unit")
    )
    gain = 1.03 if min(one, other) > neither else 1.0  # a sample may show nothing shared in one of the two ways
    assert gain * max(one, other) < both < 1.1 * math.hypot(one, other)


def test_a_likelihood_that_cannot_allow_for_a_design_refuses_it():
    for design, options in DESIGNS.items():
        with pytest.raises(jr.InputError, match="strata|two-way"):
            jr.twfe(survey(design, 0, 3), **MODELS["twfe"][0], **options, errors="ar1")


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", MODELS)
def test_intervals_cover(kind, design):
    rows, truth = pd.DataFrame([row(kind, design, seed, **DESIGNS[design]) for seed in range(200)]), MODELS[kind][2]
    covered = (rows["lower"] < truth) & (truth < rows["upper"])
    spread = rows["mean"].std()
    print(kind, design, covered.mean(), (rows["mean"].mean() - truth) / spread, rows["sd"].mean() / spread)
    assert_covers(covered)
    assert abs(rows["mean"].mean() - truth) < 3 * rows["mean"].sem()
