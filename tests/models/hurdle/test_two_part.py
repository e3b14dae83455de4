"""The plain call: against direct calculations, on untidy inputs, and over replications."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxroy as jr
from jaxroy.analysis.tables import effect_draws
from jaxroy.models.charts import NothingToShow
from jaxroy.models.parts.figures import Posterior
from tests.checks import assert_covers


@pytest.fixture(scope="module")
def farms():
    table = jr.simulate("hurdle", n=1500, errors="gamma", seed=1)
    rng = np.random.default_rng(0)
    return table.assign(radio=rng.integers(2, size=1500), region=rng.choice(list("abc"), 1500), land=np.exp(table.x2))


def fitted(table, *formulas, **options):
    return jr.sample(jr.hurdle(table, *formulas, **options), chains=1, draws=2000)


def states(fit, check):
    return {finding.state for finding in fit.findings if finding.check == check}


def test_it_is_a_probit_and_a_gamma_regression(farms):
    weights = np.random.default_rng(1).uniform(0.5, 2, len(farms))
    fit = fitted(farms.assign(w=weights), "y ~ x1 + x2", weights="w")
    x, y = np.column_stack([np.ones(len(farms)), farms.x1, farms.x2]), farms.y.to_numpy()
    side, sold = np.where(y > 0, 1, -1), weights * (y > 0)
    gamma = optimize.minimize(lambda g: -weights @ stats.norm.logcdf(side * (x @ g)), np.zeros(3)).x
    beta = optimize.minimize(lambda b: sold @ (y * np.exp(-x @ b) + x @ b), np.zeros(3)).x
    np.testing.assert_allclose(jr.summary(fit)["mean"], [*gamma, *beta], atol=2e-3)
    bread = np.linalg.inv((x.T * sold * y * np.exp(-x @ beta)) @ x)
    scores = x * (sold * (y * np.exp(-x @ beta) - 1))[:, None]
    sandwich = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    np.testing.assert_allclose(fit.pooled["beta"].std(axis=0), sandwich, rtol=0.07)
    assert "two-part model" in repr(fit)


def test_slopes_are_those_of_the_predictions_through_both_parts(farms):
    fit = fitted(farms, "y ~ x1 + I(x1**2) + log(land) + radio", "~ x1*radio + land + region")
    found, sold = jr.effects(fit, discrete=True), farms.y > 0

    def changes(name, low, high):
        gap = jr.predict(fit, farms.assign(**{name: high})) - jr.predict(fit, farms.assign(**{name: low}))
        return [gap.outcome.mean(), gap.participation.mean(), gap.amount[sold].mean()]

    for name in ("x1", "land"):
        expected = np.divide(changes(name, farms[name] - 1e-5, farms[name] + 1e-5), 2e-5)
        rows = found.loc[[f"{kind}[{name}]" for kind in ("marginal", "participation", "amount")]]
        assert np.abs((rows["mean"] - expected) / rows.sd).max() < 0.15
    rows = found.loc[[f"{kind}[radio]" for kind in ("marginal", "participation", "amount")]]
    assert np.abs((rows["mean"] - changes("radio", 0, 1)) / rows.sd).max() < 0.15
    assert found.note["marginal[log(land)]"] == "holds land fixed"
    assert "amount[region[T.b]]" not in found.index and "marginal[region[T.b]]" in found.index


def test_distances_are_for_quantities_and_say_when_they_leave_the_data(farms):
    rng = np.random.default_rng(2)
    table = farms.assign(sex=farms.radio + 1, square=farms.x2**2, visits=rng.integers(3, size=len(farms)))
    table["y"] *= rng.random(len(table)) < 0.8 + 0.1 * table.visits
    fit = fitted(table, "y ~ x1 + x2 + square + sex + region + visits")
    found = jr.effects(fit, rows=table.index[table.y == 0][0]).filter(like="distance", axis=0)
    assert [name for name in found.index if "row=" not in name] == [f"distance[{x}]" for x in ("x1", "x2", "visits")]
    assert "outside the range" in found.note["distance[visits]"] and not found.note["distance[x1]"]
    index = (fit.model.info.whether.matrix @ fit.pooled["gamma"].mean(axis=0))[table.y == 0]
    shortfall = -stats.truncnorm.mean(-np.inf, -index, loc=index).mean()
    assert found.conditional_mean["distance[x1]"] == pytest.approx(shortfall / fit.pooled["gamma"][:, 1].mean())


def test_units_change_nothing_and_groups_average_to_the_whole(farms):
    plain = jr.effects(fitted(farms, "y ~ x1 + x2"), terms="x1", by="radio")
    scaled = jr.effects(fitted(farms.assign(y=farms.y * 1e7, x2=2000 + farms.x2 / 1e3), "y ~ x1 + x2"), terms="x1")
    for column in ("mean", "sd"):
        assert scaled[column]["marginal[x1]"] == pytest.approx(1e7 * plain[column]["marginal[x1]"], rel=1e-3)
    halves = plain["mean"][["marginal[x1,radio=0]", "marginal[x1,radio=1]"]]
    assert np.average(halves, weights=np.bincount(farms.radio)) == pytest.approx(plain["mean"]["marginal[x1]"])


def test_an_empty_amount_is_zero_where_a_column_says_who_takes_part(farms):
    asked = farms.assign(sold=np.where(farms.y > 0, "yes", "no"), y=farms.y.where(farms.y > 0))
    expected = jr.summary(fitted(farms, "y ~ x1", "~ x2"))
    pd.testing.assert_frame_equal(jr.summary(fitted(asked, "y ~ x1", "sold ~ x2")), expected)
    pd.testing.assert_frame_equal(jr.summary(fitted(farms, "y ~ x1", "y ~ x2")), expected)
    with pytest.raises(jr.InputError, match=r"never zero.*sold ~ x"):
        jr.hurdle(asked, "y ~ x1")


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["x1 ~ x2"], {}, "x1 is negative"),
        (["land ~ x1"], {}, "never zero"),
        (["radio ~ x1"], {}, "yes-or-no"),
        (["y ~ x1", "radio ~ x1"], {}, "exactly where y is positive"),
        (["y ~ x1", "~ x1 + y"], {}, "Leave the outcome y out"),
        (["y ~ x1"], {"robust": False}, "always robust"),
        (["y ~ x1"], {"errors": "joint"}, "cragg"),
    ],
)
def test_bad_input_gets_a_message(farms, arguments, options, message):
    with pytest.raises(jr.InputError, match=message):
        jr.hurdle(farms, *arguments, **options)


def test_what_needs_a_likelihood_says_how_to_name_one(farms):
    fit = fitted(farms, "y ~ x1")
    for ask in (jr.evidence, jr.loo, jr.posterior_predictive, lambda fit: jr.predict(fit, kind="predictive")):
        with pytest.raises(jr.InputError, match='errors="cragg"'):
            ask(fit)
    assert jr.hurdle(farms, "y ~ x1", prior={"gamma": {"sd": 1}}).options["errors"] == "cragg"


def test_the_checks_pass_on_sound_data_and_warn_on_others(farms):
    sound = fitted(farms, "y ~ x1 + x2")
    assert not sound.warnings and states(sound, "Shape of the means") == states(sound, "Separation") == {"passed"}
    with pytest.warns(jr.JaxroyWarning, match="mean amount bends"):
        fitted(farms.assign(y=farms.y * np.exp(0.25 * farms.x1**2)), "y ~ x1 + x2")
    remote = (farms.y == 0) & (farms.x1 > 1.5)
    with pytest.warns(jr.JaxroyWarning, match="remote is constant"):
        found = jr.effects(fitted(farms.assign(remote=1 * remote), "y ~ x1 + x2 + remote"), terms="x2")
    assert found.sd["marginal[x2]"] < 1.5 * jr.effects(sound).sd["marginal[x2]"]
    with pytest.warns(jr.JaxroyWarning, match="all but decide"):
        fitted(farms.assign(y=farms.land * (farms.x1 + farms.x2 > 0)), "y ~ x1", "~ x1 + x2")


def test_charts_show_groups_and_never_a_row(farms):
    fit = pickle.loads(pickle.dumps(fitted(farms, "y ~ x1 + x2 + radio")))
    posterior, figures = Posterior(fit.model, fit.pooled, (), 0.9, fit.generator()), fit.model.results.figures
    charts = {kind: make(posterior) for kind, make in figures.items()}
    assert [panel.title for panel in charts["distances"].panels] == ["x1", "x2"]
    assert np.all(np.diff(charts["distances"].panels[1].layers[1].median) > 0)
    for panel in charts["participation"].panels:
        predicted, seen = panel.layers
        assert len(seen.y) == 10 and np.mean((predicted.lower < seen.y) & (seen.y < predicted.upper)) >= 0.7
    with pytest.raises(NothingToShow):
        figures["distances"](posterior, terms="radio")


def test_a_plain_fit_imports_no_jax():
    code = "import sys, jaxroy as jr; jr.effects(jr.sample(jr.hurdle(jr.simulate('hurdle'), 'y ~ x1')))\n"
    done = subprocess.run([sys.executable, "-c", code + "print('jax' in sys.modules)"], capture_output=True, text=True)
    assert done.stdout == "False\n", done.stderr


@pytest.mark.parametrize(
    "design", [{}, pytest.param({"clusters": 30, "informative": 3}, marks=pytest.mark.slow)], ids=str
)
def test_intervals_cover_and_are_no_wider_than_they_need_be(design):
    rows = []
    for seed in range(120):
        table = jr.simulate("hurdle", n=600, errors="gamma", seed=seed, **design)
        fit = jr.sample(jr.hurdle(table, **table.attrs["model"]), chains=1, draws=400, seed=seed)
        for effect in effect_draws(fit, terms="x1"):
            errors = effect.draws - table.attrs["truth"][effect.name]
            rows.append((effect.name, errors.mean(), errors.std(), 0.025 < np.mean(errors > 0) < 0.975))
    for name, own in pd.DataFrame(rows, columns=["name", "error", "sd", "covered"]).groupby("name"):
        assert_covers(own.covered)
        if not name.startswith("distance"):
            assert abs(own.error.mean()) < 3 * own.error.sem() and own.sd.mean() < 1.3 * own.error.std(), name
