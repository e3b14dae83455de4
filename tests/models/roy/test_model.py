"""The constructor: its options, priors and warnings. Nothing here compiles."""

import numpy as np
import pytest

import jaxroy as jr


def warnings_of(table, outcome="y ~ x1 + x2", selection="d ~ x1 + x2 + z", **options):
    return " ".join(jr.roy(table, outcome, selection, **{"errors": "joint"} | options).warnings)


def test_sound_data_give_no_warning(roy_table):
    assert warnings_of(roy_table) == ""


def test_a_missing_or_weak_instrument(roy_table):
    assert "no excluded instrument" in warnings_of(roy_table, selection="d ~ x1 + I(2 * x2)")
    assert "weak" in warnings_of(jr.simulate("roy", n=400, instrument=0.05))
    assert warnings_of(roy_table, selection="d ~ x1", confounding=False) == ""


def test_separation_names_its_columns(roy_table):
    table = roy_table.assign(rich=(roy_table.z > 1) & (roy_table.d == 1), w=roy_table.d * 9 - roy_table.x1 * 5)
    assert "separation: rich" in warnings_of(table, selection="d ~ x1 + z + rich")
    assert "separation: x1, w" in warnings_of(table, selection="d ~ x1 + z + w")


def test_little_overlap():
    assert "little overlap" in warnings_of(jr.simulate("roy", n=2000, instrument=5))


def test_a_column_that_varies_in_one_arm(roy_table):
    message = warnings_of(roy_table.assign(x2=roy_table.x2 * roy_table.d))
    assert "Among the untreated, x2" in message and "prior" in message


def test_each_arm_may_have_its_own_formula(roy_table):
    model = jr.roy(roy_table, ("y ~ x1", "y ~ 0 + x1 + x2"), "d ~ z", nu=5, confounding=False)
    names = [entry for name in model.dims for entry in model.names(name)]
    assert " ".join(names) == "beta0[Intercept] beta0[x1] beta1[x1] beta1[x2] gamma[Intercept] gamma[z] sigma0 sigma1"


def test_a_prior_is_stated_in_the_users_units(roy_table):
    table = roy_table.assign(y=100 * roy_table.y + 5, x1=roy_table.x1 / 50 + 3)
    prior = {"beta1": {"mean": {"x1": 40.0}, "sd": {"x1": 2.0}}, "gamma": {"cov": [1, 4, 9]}, "omega": {"sd": [3, 5]}}
    model = jr.roy(table, "y ~ x1 + x2", "d ~ x1 + z", prior=prior)
    draws = model.family.draw_prior(model, 40_000, np.random.default_rng(0))
    for name in ("beta0", "beta1", "gamma"):
        mean, sd = (np.array(list(model.prior[name][key].values())) for key in ("mean", "sd"))
        assert np.all(np.abs(draws[name].mean(axis=0) - mean) < 0.02 * sd)
        np.testing.assert_allclose(draws[name].std(axis=0), sd, rtol=0.02)
    assert (model.prior["beta1"]["mean"]["x1"], model.prior["beta1"]["sd"]["x1"]) == (40, 2)
    assert model.prior["beta1"]["sd"]["x2"] == model.prior["beta0"]["sd"]["x2"]
    assert np.std(draws["sigma1"] * draws["rho1"]) == pytest.approx(5, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nu": 1}, "above 1"),
        ({"nodes": 10**9}, "at most 1,024"),
        ({"incomplete": "brackets"}, "Did you mean 'bracket'"),
        ({"prior": {"gama": {}}}, "Did you mean 'gamma'"),
        ({"prior": {"beta": {"sd": -1}}}, "above 0"),
        ({"prior": {"beta": {"mean": [1, 2]}}}, "needs 3 numbers"),
        ({"prior": {"phi": {"scale": [[1, 2], [2, 1]]}}}, "positive definite"),
        ({"outcome": "y ~ d + x1"}, "Leave the treatment d out"),
        ({"outcome": ("y ~ x1", "y0 ~ x1")}, "same outcome"),
        ({"outcome": "y ~ y0 + y1"}, "exactly"),
        ({"selection": "I(z > 99) ~ x1"}, "No row used is treated"),
        ({"selection": "d ~ z + I(y > 0)"}, "Leave the outcome y out"),
        ({"errors": "two-step", "nu": 5}, "no degrees of freedom"),
        ({"id": "d"}, "name each row once"),
    ],
)
def test_bad_arguments_are_named(roy_table, options, message):
    with pytest.raises(jr.InputError, match=message):
        warnings_of(roy_table, **options)
