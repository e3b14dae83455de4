"""A choice among several, households' panels, known progress, and what an adoption paper prints."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jaxroy as jr
from jaxroy.models.roy.alternatives import equations
from jaxroy.moments.equations import jacobian
from jaxroy.output.plots import gallery

pytestmark = pytest.mark.filterwarnings("ignore::jaxroy.JaxroyWarning")
THREE, PANEL = jr.simulate("roy", n=3000, alternatives=3), jr.simulate("roy", n=1500, periods=3)


def fitted(table, **options):
    return jr.sample(jr.roy(table, **table.attrs["model"] | options), chains=1)


@pytest.fixture(scope="module")
def three():
    return fitted(THREE)


def test_the_tastes_are_the_gumbel_means_given_the_choice():
    index, tastes = np.array([[0.0, 0.7, -0.5]]), np.random.default_rng(0).gumbel(size=(400_000, 3)) - np.euler_gamma
    for k in range(3):
        expected = tastes[(index + tastes).argmax(axis=1) == k].mean(axis=0)
        np.testing.assert_allclose(equations.tastes(index, np.eye(3)[[k]])[0], expected, atol=0.015)


def test_the_jacobian_is_the_numerical_one_where_the_residuals_vanish(three):
    fit, weights = three.model.data, np.ones(len(THREE))
    _, theta, columns = equations._regression(fit.influence.estimate, fit.data)
    at = fit.influence.estimate, weights, fit.data._replace(y=np.vecdot(columns, fit.data.chosen @ theta))
    numerical = jacobian(equations.TWO_STEPS._replace(jacobian=None), *at)
    np.testing.assert_allclose(jacobian(equations.TWO_STEPS, *at), numerical, atol=1e-3)


def test_without_added_terms_the_choice_is_statsmodels_logit():
    found = jr.summary(fitted(THREE, flexible=False)).filter(like="gamma", axis=0)
    outside = sm.MNLogit(THREE.d.map({"none": 0, "a": 1, "b": 2}), sm.add_constant(THREE[["x1", "za", "zb"]])).fit(
        disp=0
    )
    np.testing.assert_allclose(found["mean"], outside.params.T.to_numpy().ravel(), atol=0.002)
    np.testing.assert_allclose(found["sd"], outside.bse.T.to_numpy().ravel(), rtol=0.12)


def test_the_base_and_the_units_change_no_conclusion(three):
    moved = fitted(THREE.assign(y=50 + 1e3 * THREE.y, d=THREE.d.map({"none": 0, "a": 1, "b": 2})), base=1)
    found, expected = jr.effects(moved)["mean"], jr.effects(three)["mean"]
    assert found["ate[0]"] == pytest.approx(-1e3 * expected["ate[a]"], rel=0.01)
    assert found["atu[0]"] == pytest.approx(-1e3 * expected["att[a]"], rel=0.01)


def random_given_x(seed):
    """The outcomes bend in x, which the formulas do not say."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=1500)
    d = (np.outer(x, [0, 0.7, -0.5]) + rng.gumbel(size=(1500, 3))).argmax(axis=1)
    table = pd.DataFrame({"x": x, "d": d, "y": 0.5 * x**2 + d * (1 + 0.3 * x) + rng.normal(size=1500)})
    truth = {f"att[{k}]": k * (1 + 0.3 * x[d == k].mean()) for k in (1, 2)} | {"ate[2]": 2 + 0.6 * x.mean()}
    table.attrs = {"truth": truth, "model": {"outcome": "y ~ x", "selection": "d ~ x", "base": 0, "confounding": False}}
    return table


def lasting_selection(seed):
    """Able households adopt more often, and there is no instrument."""
    rng = np.random.default_rng(seed)
    ability, x = np.repeat(rng.normal(size=400), 4), rng.normal(size=1600)
    d = ability + 0.5 * x + rng.normal(size=1600) > 0
    table = pd.DataFrame({"id": np.arange(1600) // 4, "x": x, "d": d, "y": 2 * ability + x + d + rng.normal(size=1600)})
    model = {"outcome": "y ~ x", "selection": "d ~ x", "mundlak": "id", "confounding": False}
    table.attrs = {"truth": {"att": 1.0}, "model": model}
    return table


DESIGNS = {
    "three": lambda seed: jr.simulate("roy", seed=seed, n=1500, alternatives=3),
    "four, weighted and clustered": lambda seed: jr.simulate(
        "roy", seed=seed, n=3000, alternatives=4, clusters=150, informative=4
    ),
    "three, random given x": random_given_x,
    "households": lambda seed: jr.simulate("roy", seed=seed, n=600, periods=3),
    "households without an instrument": lasting_selection,
    "known progress": lambda seed: jr.simulate("roy", seed=seed, covariates=1, incomplete=0.6, known_progress=True),
}


@pytest.mark.parametrize(
    "design", [name if name == "three" else pytest.param(name, marks=pytest.mark.slow) for name in DESIGNS]
)
def test_every_average_is_covered_without_bias(design):
    rows = []
    for table in map(DESIGNS[design], range(110 if design == "three" else 200)):
        truth = pd.Series(table.attrs["truth"]).filter(regex="^at[te]")
        rows.append(jr.effects(fitted(table)).loc[truth.index].assign(truth=truth))
    for name, own in pd.concat(rows).groupby(level=0):
        covered, errors = (own.lower < own.truth) & (own.truth < own.upper), own["mean"] - own.truth
        print(design, name, f"covered {covered.mean():.1%}, bias {errors.mean():.3f}, SD {own.sd.mean():.3f}")
        assert covered.mean() > 0.9 and 0.85 < own.sd.mean() / errors.std() < 1.6  # a prior widens extrapolations
        assert abs(errors.mean()) < 3.5 * errors.sem()


def test_several_alternatives_reach_the_tables_the_files_and_the_charts(three, tmp_path):
    found = jr.effects(three, expected=True, by=THREE.x1.gt(0), percent="share")["mean"]
    assert found["y[a,d=a]"] == pytest.approx(THREE.y[THREE.d == "a"].mean(), abs=0.01)
    assert found["att[b]"] == pytest.approx(found["y[b,d=b]"] - found["y[none,d=b]"])
    assert found["transitional_heterogeneity[a]"] == pytest.approx(found["att[a]"] - found["atu[a]"])
    assert found["ate[b,x1=True]"] > found["ate[b,x1=False]"] and "att_percent[a]" in found
    assert "Chose b" in jr.table(three, layout="expected") and "First-stage F, a" in jr.table(three)
    predicted = jr.predict(three, THREE)
    assert (predicted.y_a - predicted.y_none).mean() == pytest.approx(found["ate[a]"], abs=0.02)
    assert predicted.p_b.mean() == pytest.approx((THREE.d == "b").mean(), abs=0.005)
    assert not any(each.failed for _, each in gallery.attempts(three, 0.95, {}))
    for fit, table in ((three, THREE), (fitted(random_given_x(0)), random_given_x(0))):
        jr.save(fit, tmp_path / "fit.nc")
        for loaded in (jr.load(tmp_path / "fit.nc"), jr.load(tmp_path / "fit.nc", data=table)):
            pd.testing.assert_frame_equal(jr.effects(loaded), jr.effects(fit))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"base": None}, "For a choice among 3.*base='"),
        ({"base": "nothing"}, "alternatives in d are"),
        ({"errors": "joint"}, "cannot take a likelihood"),
        ({"selection": "d ~ x1"}, "confounding=False"),
        ({"selection": "za ~ x1 + zb"}, "2 to 16 alternatives"),
    ],
    ids=str,
)
def test_what_a_choice_among_several_cannot_take_is_refused(options, message):
    with pytest.raises(jr.InputError, match=message):
        fitted(THREE, **options)


def test_one_instrument_for_two_alternatives_is_warned_of():
    assert any("fewer instruments" in warning for warning in fitted(THREE, selection="d ~ x1 + za").warnings)


def test_households_means_remove_what_lasts(tmp_path):
    found, pooled = fitted(PANEL), fitted(PANEL, mundlak=None)
    own, biased = (jr.effects(each).loc["ate"] for each in (found, pooled))
    assert own.lower < PANEL.attrs["truth"]["ate"] < own.upper < biased.lower
    assert found.model.survey.cluster_column == "household" and "mean of z" in " ".join(found.model.coords["term0"])
    pd.testing.assert_frame_equal(jr.predict(found, PANEL[:30]), jr.predict(found)[:30])
    jr.save(found, tmp_path / "fit.nc", data=True)
    pd.testing.assert_frame_equal(jr.effects(jr.load(tmp_path / "fit.nc"), mte=[0.3]), jr.effects(found, mte=[0.3]))
    with pytest.raises(jr.InputError, match="has one row"):
        fitted(PANEL[PANEL.wave == 1])
    with pytest.raises(jr.InputError, match='mundlak="household"'):
        jr.panel_roy(PANEL, "y ~ x1", "d ~ z", unit="household", time="wave")


def test_without_an_instrument_the_households_that_change_give_the_effect():
    found = fitted(lasting_selection(0))
    assert jr.effects(found)["mean"]["att"] == pytest.approx(1, abs=0.2) and found.model.rows.reasons["never changes"]


def test_known_progress_is_used_and_checked():
    table = jr.simulate("roy", n=8000, ate=4, incomplete=0.8, progress=(1, 4), known_progress=True)
    known, guessed = (
        jr.effects(each).loc["ate"] for each in (fitted(table), fitted(table, progress=None, complete="complete"))
    )
    assert known.lower < 4 < known.upper and guessed.upper < 4
    for changes, message in (
        ({"progress": 4 * table.progress}, "share from 0 to 1"),
        ({"progress": 0.5}, "says untreated"),
    ):
        with pytest.raises(jr.InputError, match=message):
            fitted(table.assign(**changes))
    with pytest.raises(jr.InputError, match="no likelihood"):
        fitted(table, errors="joint")


def test_an_adoption_papers_table(roy_table):
    fit = fitted(roy_table, nu=None)
    found = jr.effects(fit, expected=True)["mean"]
    assert found["base_heterogeneity[y0]"] == pytest.approx(found["y0[d=1]"] - found["y0[d=0]"])
    assert found["transitional_heterogeneity"] == pytest.approx(found["att"] - found["atu"])
    lines = jr.table(fit, layout="expected", digits=2, stars=True, labels={"Treated": "Adopters"}).splitlines()
    adopters = next(line for line in lines if "Adopters" in line).split("|")[2:5]
    assert [float(cell.split()[0].strip("*\\")) for cell in adopters] == found[["y1[d=1]", "y0[d=1]", "att"]].round(
        2
    ).tolist()
    test = smf.ols("y ~ x1 + x2 + z", roy_table[roy_table.d == 0]).fit(cov_type="HC1", use_t=True).f_test("z = 0")
    assert f"{test.fvalue:.2f} ({test.pvalue:.3f})" in jr.table(fit)
