"""The plain call's intervals cover, and are no wider than they need be, where a likelihood or a formula is wrong."""

import functools

import numpy as np
import pytest

import jaxroy as jr
from tests.checks import assert_covers
from tests.models.roy.generators import FORMULAS, observed_selection, programme, workers

slow = pytest.mark.slow


def replications(construct, generate, count=110, **effects):
    """By effect: each replication's draws less its truth."""
    found = {}
    for seed in range(count):
        table, rng = generate(seed), np.random.default_rng(seed)
        model = construct(table)
        for effect in model.results.effects(model, model.equations.draw(model, 400, rng), rng, **effects):
            if effect.name in table.attrs:
                found.setdefault(effect.name, []).append(effect.draws - table.attrs[effect.name])
    return {name: np.array(errors) for name, errors in found.items()}


def covered(errors):
    return np.prod(np.quantile(errors, [0.025, 0.975], axis=1), axis=0) <= 0


def assert_covers_with_room(errors):
    """The prior leaves an extrapolated effect room for shapes that these data do not have, but not without limit."""
    assert covered(errors).mean() >= 0.92
    assert 0.9 < errors.std(axis=1).mean() / errors.mean(axis=1).std() < 2.2


@pytest.mark.parametrize(
    "design",
    [
        {"bend": 0.4, "targeted": True},
        pytest.param({}, marks=slow),
        pytest.param({"shown": lambda y: 1.0 * (y > 1.2)}, marks=slow, id="yes-or-no"),
        pytest.param({"shown": lambda y: np.floor(np.maximum(y, 0))}, marks=slow, id="count"),
    ],
    ids=str,
)
def test_with_an_instrument(design):
    errors = replications(lambda table: jr.roy(table, *FORMULAS), functools.partial(programme, **design), mte=[])
    for name in ["late", *["lqte[0.25]", "lqte[0.75]"] * ("shown" not in design)]:
        assert_covers(covered(errors[name]))
    assert_covers_with_room(errors["ate"])
    assert_covers_with_room(errors["att"])


@slow
def test_under_one_sided_take_up():
    generate = functools.partial(programme, bend=0.4, targeted=True, closed=True)
    errors = replications(lambda table: jr.roy(table, *FORMULAS), generate, mte=[], lqte=[])
    assert_covers(covered(errors["att"]))
    assert_covers(covered(errors["late"]))


def test_without_confounding():
    errors = replications(
        lambda table: jr.roy(table, FORMULAS[0], "d ~ age + urban", confounding=False), observed_selection, mte=[]
    )
    assert_covers(covered(errors["att"]))
    assert_covers(covered(errors["ate"]))


def test_a_selected_sample():
    assert_covers_with_room(replications(lambda table: jr.heckman(table, *FORMULAS), workers)["mean"])


@slow
@pytest.mark.parametrize("clusters", [12, 40])
def test_with_an_instrument_set_for_whole_clusters(clusters):
    def generate(seed):
        table = jr.simulate("roy", n=1000, covariates=1, clusters=clusters, rho=(0.3, 0.3), seed=seed)
        table.attrs = {"late": 1.0, "ate": table.attrs["truth"]["ate"]}
        return table

    errors = replications(
        lambda t: jr.roy(t, "y ~ x1", "d ~ x1 + z", cluster="cluster"), generate, 200, mte=[], lqte=[]
    )
    assert_covers(covered(errors["late"]))
    assert_covers_with_room(errors["ate"])
