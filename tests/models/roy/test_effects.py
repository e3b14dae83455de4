"""Effects and predictions at known parameters, against simulated potential outcomes."""

import math

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr

COPIES = 4000  # of each of 500 rows, which puts the brute-force errors near 0.002


def point_fit(table, draws=4, **options):
    """A fit whose every draw is the truth."""
    model = jr.roy(table, **table.attrs["model"] | options)
    truth = {name: np.array([table.attrs["truth"][entry] for entry in model.names(name)]) for name in model.dims}
    stacked = {name: np.tile(value, (1, draws, 1) if model.dims[name] else (1, draws)) for name, value in truth.items()}
    return jr.Fit(model, stacked, {}, {"seed": 0, "chains": 1, "draws": draws}, {}, (), (), True, {})


@pytest.fixture(scope="module", params=[math.inf, 4.0], ids=["normal", "t4"])
def world(request):
    nu, rng = request.param, np.random.default_rng(0)
    table = jr.simulate("roy", n=500, covariates=1, nu=nu, sigma=(0.7, 1.2), rho=(0.6, -0.5), rho01=0.1, incomplete=0.1)
    table["old"] = table.x1 > 0.3
    omega = np.outer([0.7, 1.2, 1], [0.7, 1.2, 1]) * [[1, 0.1, 0.6], [0.1, 1, -0.5], [0.6, -0.5, 1]]
    errors = rng.multivariate_normal(np.zeros(3), omega, (COPIES, 500))
    if nu < math.inf:
        errors /= np.sqrt(rng.chisquare(nu, (COPIES, 500, 1)) / nu)
    x, z = table.x1.to_numpy(), table.z.to_numpy()
    y0, y1, u = 1 + 0.5 * x + errors[..., 0], 2 + 0.8 * x + errors[..., 1], errors[..., 2]
    return table, point_fit(table), y0, y1, u, 0.4 * x + z


def test_every_effect_equals_its_brute_force_value(world):
    table, fit, y0, y1, u, index = world
    found = jr.effects(fit, change=(-0.5, 1.0), by="old", units=[7], gains=True, progress=False, percent="log")["mean"]
    gain, treated, base = y1 - y0, table.d.to_numpy() == 1, index - table.z.to_numpy()
    as_observed = (index + u > 0) == treated
    typical = as_observed.sum(axis=0) > 0
    given_arm = (gain * as_observed).sum(axis=0) / np.maximum(as_observed.sum(axis=0), 1)
    expected = {
        "ate": gain.mean(),
        "att": given_arm[treated & typical].mean(),
        "atu": given_arm[~treated & typical].mean(),
        "late": gain[(base - 0.5 + u <= 0) & (base + 1 + u > 0)].mean(),
        "ate[old=True]": gain[:, table.old].mean(),
        "att[old=False]": given_arm[treated & ~table.old].mean(),
        "share_gaining": (gain > 0).mean(),
    }
    for level in (0.1, 0.25, 0.5, 0.9):
        low, high = np.quantile(u, [1 - level - 0.02, 1 - level + 0.02])
        expected[f"mte[{level}]"] = gain[(u > low) & (u < high)].mean()
        expected[f"qte[{level}]"] = np.quantile(y1, level) - np.quantile(y0, level)
    for name, value in expected.items():
        assert found[name] == pytest.approx(value, abs=0.03 if name.startswith("mte") else 0.012), name
    assert found["ate[7]"] == pytest.approx(1 + 0.3 * table.x1[6])
    assert found["ate_percent"] == pytest.approx(100 * math.expm1(found["ate"]))
    assert found["att"] == pytest.approx(table.attrs["truth"]["att"])
    assert "share_gaining_percent" not in found


def test_what_the_data_cannot_say_is_labelled(world):
    notes = jr.effects(world[1], gains=True, mte=[0.5, 0.9999], qte=[], progress=False).note
    assert "corr(y0, y1)" in notes["share_gaining"] and "extrapolated" in notes["mte[0.9999]"]
    assert notes["ate"] == notes["mte[0.5]"] == ""


def test_predictions_are_the_potential_outcomes_and_the_propensity(world):
    table, fit, y0, y1, u, index = world
    new = table[["x1", "z"]].iloc[:3].set_axis(["a", "b", "c"])
    means = jr.predict(fit, new)
    assert list(means.index) == ["a", "b", "c"]
    np.testing.assert_allclose(means[["y0", "y1"]], np.array([1, 2]) + np.outer(new.x1, [0.5, 0.8]))
    np.testing.assert_allclose(means.propensity, (index + u > 0).mean(axis=0)[:3], atol=0.03)
    draws = jr.predict(point_fit(table, 20_000), new, kind="draws").sel(row="a")
    simulated = pd.DataFrame({"y0": y0[:, 0], "y1": y1[:, 0], "treated": index[0] + u[:, 0] > 0})
    ours = draws[["y0", "y1", "treated"]].to_pandas()[["y0", "y1", "treated"]]
    np.testing.assert_allclose(ours.corr("spearman"), simulated.corr("spearman"), atol=0.06)
    np.testing.assert_allclose(
        ours[["y0", "y1"]].quantile([0.1, 0.9]), simulated[["y0", "y1"]].quantile([0.1, 0.9]), atol=0.15
    )


def test_averages_over_many_rows_stay_exact():
    table = jr.simulate("roy", n=30_000, covariates=1, seed=2)
    assert jr.effects(point_fit(table), mte=[], qte=[])["mean"]["atu"] == pytest.approx(table.attrs["truth"]["atu"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instrument": "x1"}, "instrument cannot be 'x1'"),
        ({"change": 1}, "two different values"),
        ({"qte": [1.5]}, "qte must be"),
        ({"by": "x11"}, "Did you mean 'x1'"),
        ({"by": "x1"}, "groups"),
        ({"units": [9999]}, "no unit '9999'"),
        ({"unit": 3}, "Did you mean 'units'"),
    ],
)
def test_bad_options_are_named(roy_fit, options, message):
    with pytest.raises(jr.InputError, match=message):
        jr.effects(roy_fit, **options)
