"""What `family`, `common` and `jr.heckman` make of their input."""

import math

import numpy as np
import pytest

import jaxroy as jr
from tests.data.samples import assert_same_arrays, warned

EQUATIONS = "y ~ x1 + x2", "d ~ x1 + x2 + z"


@pytest.fixture(scope="module")
def binary(roy_table):
    return roy_table.assign(y=1 * (roy_table.y > 1.5))


@pytest.mark.parametrize("construct", [jr.roy, jr.heckman])
def test_a_yes_or_no_outcome_gets_the_probit_and_is_told_so(binary, construct):
    model = construct(binary, *EQUATIONS, errors="joint")
    assert warned(model, "yes-or-no", 'family="probit"') and model.options["family"] == "probit"
    assert not any(name.startswith(("sigma", "nu")) for name in model.dims)
    assert construct(binary, *EQUATIONS, family="probit").warnings == ()
    for coded in (binary.y > 0, binary.y.map({0: "No", 1: "yes"})):
        assert_same_arrays(model, construct(binary.assign(y=coded), *EQUATIONS, nu=math.inf))
    for options in ({}, {"family": "linear", "nu": math.inf}, {"errors": "two-step"}, {"ties": "keep"}):
        assert construct(binary, *EQUATIONS, **options).options["family"] == "linear"


def test_a_common_equation_has_the_treatment_as_its_last_term(roy_table):
    model = jr.roy(roy_table, *EQUATIONS, common=True, errors="joint")
    assert list(model.dims) == ["beta", "gamma", "sigma", "rho", "nu"] and model.names("beta")[-1] == "beta[d]"
    piled = jr.roy(roy_table.assign(y=roy_table.y.clip(lower=1)), *EQUATIONS, common=True, errors="joint")
    assert piled.options["errors"] == "semiparametric" and piled.means_only


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"family": "logit"}, "family cannot be 'logit'"),
        ({}, {"family": "probit"}, "probit outcome y must be 0/1"),
        ({"y": 1}, {"family": "probit"}, "never varies"),
        ({}, {"family": "poisson"}, "must be a whole number"),
        ({"y": np.arange(400) - 1}, {"family": "poisson"}, "it is -1 in row 0"),
        ({"y": np.arange(400)}, {"family": "poisson", "nu": 5}, "no count has a mean"),
        ({}, {"family": "probit", "errors": "two-step"}, 'is for family="linear"'),
        ({}, {"family": "probit", "prior": "miyawaki"}, "omega or phi"),
        ({"c": np.arange(400) % 2}, {"common": True, "complete": "c", "nu": 5}, "needs an equation for each arm"),
        ({}, {"common": True, "outcome": ("y ~ x1", "y ~ x2")}, "must be one formula"),
        ({"c": lambda table: 2 * table.d}, {"common": True, "outcome": "y ~ c"}, "determine the treatment"),
        ({}, {"common": True, "prior": {"phi": {"df": 5}}}, "no key 'phi'"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(roy_table, changes, options, message):
    with pytest.raises(jr.InputError, match=message):
        jr.roy(roy_table.assign(**changes), **{"outcome": EQUATIONS[0], "selection": EQUATIONS[1]} | options)


def test_separation_and_underdispersion_are_named(binary):
    assert warned(
        jr.roy(binary.assign(y=binary.y | binary.d), *EQUATIONS, family="probit"),
        "y among the treated is predicted perfectly",
    )
    counts = binary.assign(y=np.random.default_rng(0).binomial(4, 0.5, 400))
    assert warned(jr.heckman(counts, *EQUATIONS, family="poisson"), "no more than a Poisson count")


@pytest.mark.parametrize("filler", [np.nan, 0.0, -9.0])
def test_an_unselected_outcome_is_never_read(roy_table, filler):
    wages = roy_table.assign(wage=np.exp(roy_table.y).where(roy_table.d == 1, filler))
    model = jr.heckman(wages, "log(wage) ~ x1 + x2", EQUATIONS[1], nu=5)
    assert model.rows.used == 400 and model.warnings == ()
    assert_same_arrays(model, jr.heckman(roy_table, *EQUATIONS, nu=5))


def test_only_the_selected_need_the_outcomes_own_covariates(roy_table):
    table = roy_table.assign(x2=roy_table.x2.where(roy_table.d == 1))
    table.loc[table.index[table.d == 1][:3], "y"] = np.nan
    model = jr.heckman(table, EQUATIONS[0], "d ~ x1 + z", nu=5)
    assert model.rows.used == 397 and model.warnings == ("Dropped 3 selected rows with missing values (y: 3).",)
    with pytest.raises(jr.InputError, match="lack a covariate"):
        model.results.replicate(model, {}, None)
    with pytest.raises(jr.InputError, match="Every row used is selected"):
        jr.heckman(table, *EQUATIONS)


def test_heckman_warns_without_an_instrument_and_has_no_sweep(roy_table):
    model = jr.heckman(roy_table, "y ~ x1", "d ~ x1", nu=5)
    assert warned(model, "no excluded instrument")
    with pytest.raises(jr.InputError, match="No Gibbs sweep"):
        jr.sample(model, method="gibbs")
