"""The plain call: the instrument and the means, on panels that break the likelihood."""

import math
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxroy as jr
from jaxroy.output.plots.building import build_chart
from tests.checks import LIMIT, assert_covers


def workers(seed, n=600, periods=3, offer=False, one_sided=False, leaving=0.0, confounded=1.0):
    """They select on a skewed lasting level, and on a gain that grows. The outcome bends in x, and trends upwards.

    With `leaving`, the treated lose that share of their later rows. The truths are of the rows that remain.
    """
    rng, t = np.random.default_rng(seed), np.arange(periods)
    x, z, u, other = rng.normal(size=(4, n, 1))
    z = 1.0 * (z > 0) if offer else z

    def takes(z):
        return (0.4 * x + 1.2 * z - 0.6 * offer + u > 0) & ((z > 0) | (not one_sided))

    shock, d = confounded * u + (1 - confounded) * other, takes(z)
    y0 = 0.5 * x + 0.3 * x**2 + t + 0.7 * shock + rng.exponential(size=(n, 1)) + 0.5 * rng.normal(size=(n, periods))
    gain = 1 + 0.3 * t + 0.4 * (t - 1) * shock
    columns = {"id": np.arange(n)[:, None], "t": 2001 + t, "y": y0 + d * gain, "d": 1 * d, "x": x, "z": z}
    columns |= {"gain": gain, "complier": takes(1.0) & ~takes(0.0)}
    table = pd.DataFrame({name: np.broadcast_to(values, y0.shape).ravel() for name, values in columns.items()})
    return table[(table.t == 2001) | (rng.random(len(table)) >= leaving * table.d)]


def truths(table):
    members = {"ate": table.d >= 0, "att": table.d == 1, "atu": table.d == 0, "late": table.complier}
    found = {name: table.gain[rows].mean() for name, rows in members.items()}
    return found | {
        f"{name}[{t}]": table.gain[rows & (table.t == t)].mean() for name, rows in members.items() for t in set(table.t)
    }


def fitted(table, outcome="y ~ x", selection="d ~ x + z", draws=1000, **options):
    return jr.sample(jr.panel_roy(table, outcome, selection, unit="id", time="t", **options), chains=1, draws=draws)


def assert_near(found, truth, names, widest):
    rows = found.loc[names]
    assert ((rows["mean"] - [truth[name] for name in names]).abs() < LIMIT * rows.sd).all(), rows
    assert rows.sd.max() < widest, rows


def test_intervals_cover_and_are_no_wider_than_they_need_be():
    rows = []
    for seed in range(120):
        truth, fit = truths(table := workers(seed, offer=True)), fitted(table, draws=400)
        for name, (y0, y1) in fit.model.data.means(fit.pooled).items():
            errors = y1 - y0 - truth[name]
            rows.append(
                (name, np.median(errors), stats.iqr(errors, scale="normal"), 0.025 < np.mean(errors > 0) < 0.975)
            )
    found = pd.DataFrame(rows, columns=["name", "error", "sd", "covered"]).groupby("name")
    late = found.get_group("late")
    assert_covers(late.covered)
    assert abs(late.error.mean()) < 3 * late.error.sem() and late.sd.mean() < 1.2 * late.error.std()
    for name in ("ate", "att", "atu"):  # these extrapolate, and the prior's width is part of theirs
        own = found.get_group(name)
        assert own.covered.mean() > 0.9 and own.sd.mean() < 2.2 * own.error.std(), name


def test_each_period_has_its_own_selection():
    table = workers(0, n=8000)
    found, truth = jr.effects(fitted(table)), truths(table)
    assert_near(found, truth, [f"{name}[{t}]" for name in ("ate", "att", "atu") for t in (2001, 2002, 2003)], 0.15)
    gaps = [found["mean"][f"att[{t}]"] - found["mean"][f"atu[{t}]"] for t in (2001, 2003)]
    assert gaps[0] < -0.2 and gaps[1] > 0.2


def test_the_treated_leaving_early_does_not_pass_for_an_effect():
    """The outcome rises by 1 a period, and the formula has no trend."""
    table = workers(1, n=6000, offer=True, leaving=0.6, confounded=0.0)
    fit = fitted(table)
    assert_near(jr.effects(fit), truths(table), ["late"], 0.11)
    assert fit.model.coords["term0"] == ("Intercept", "x", "t=2002", "t=2003")
    pd.testing.assert_frame_equal(jr.predict(fit, table[:9]), jr.predict(fit)[:9])
    assert fitted(table, "y ~ x + C(t)").model.coords["term0"][-1] == "C(t)[T.2003]"


def test_the_headline_is_what_the_design_identifies():
    for options, settings, name in (
        ({"offer": True}, {}, "late"),
        ({"offer": True, "one_sided": True}, {}, "att"),
        ({"confounded": 0.0}, {"selection": "d ~ x", "confounding": False}, "att"),
    ):
        fit = fitted(table := workers(2, n=3000, **options), **settings)
        found, headline = jr.effects(fit), fit.model.results.headline(fit.model, fit.pooled)
        assert headline.name == name and headline.draws.mean() == pytest.approx(found["mean"][name])
        assert_near(found, truths(table), [name, f"{name}[2003]"], 0.16)
        assert ("one-sided" in found.note["ate"]) == ("one_sided" in options)
    assert jr.balance(fit).after.abs().max() < 0.1 < jr.balance(fit).before.abs().max()


def test_two_step_is_heckmans_on_the_units_means():
    table = workers(3, n=3000)
    units = table.groupby("id").mean()
    pooled = jr.summary(fitted(table, errors="two-step", flexible=False, draws=4000))
    alone = jr.summary(jr.sample(jr.roy(units, "y ~ x", "d ~ x + z", errors="two-step", flexible=False)))
    assert list(pooled.index) == list(alone.index)
    assert ((pooled["mean"] - alone["mean"]).abs() < 0.1 * alone.sd).all()
    np.testing.assert_allclose(pooled.sd, alone.sd, rtol=0.08)


def test_weights_count_as_repeats_and_clusters_widen():
    table = workers(4, n=1500, offer=True).assign(k=lambda rows: 1 + (rows.x > 0) * 2)
    copies = pd.concat([table, *(table[table.k > 1].assign(id=lambda rows, j=j: rows.id + j * 1500) for j in (1, 2))])
    weighted, repeated = (jr.effects(fit).loc["late"] for fit in (fitted(table, weights="k"), fitted(copies)))
    assert weighted["mean"] == pytest.approx(repeated["mean"], abs=0.15 * weighted.sd)
    clustered = jr.effects(fitted(copies.assign(family=copies.id % 1500), cluster="family")).loc["late"]
    assert clustered.sd == pytest.approx(weighted.sd, rel=0.12) and clustered.sd > 1.3 * repeated.sd


def test_a_yes_or_no_outcome_keeps_its_effects_in_range():
    table = workers(5, n=300, offer=True)
    found = jr.effects(fitted(table.assign(y=1 * (table.y > 3))))
    assert found.lower.min() >= -1 and found.upper.max() <= 1 and "lqte[0.5]" not in found.index


def test_a_thin_period_is_left_empty_with_the_reason():
    table = workers(6)
    found = jr.effects(fitted(table[(table.t < 2003) | (table.d == 0) | (table.id < 4)]), by="d")
    assert np.isnan(found["mean"]["ate[2003]"]) and "fewer than 5 units" in found.note["ate[2003]"]
    assert np.isfinite(found["mean"][["ate", "ate[2002]", "att[d=1]"]]).all()


@pytest.mark.parametrize(
    "naming",
    [
        {"errors": "joint"},
        {"nu": math.inf},
        {"covariance": "restricted"},
        {"confounding": "both"},
        {"random": "1"},
        {"ties": "keep"},
        {"prior": "chib_jacobi"},
        {"prior": {"rho": {"sd": 0.5}}},
    ],
    ids=str,
)
def test_what_only_the_likelihood_has_names_it(naming):
    assert jr.panel_roy(workers(7, n=80), "y ~ x", "d ~ x + z", unit="id", time="t", **naming).equations is None


def test_what_the_plain_call_cannot_do_says_how_to_go_on():
    table = workers(8, n=300)
    with pytest.raises(jr.InputError, match=r'confounding=False.*errors="joint"'):
        fitted(table, selection="d ~ x")
    fit = fitted(table, prior={"gamma": {"sd": 2}})
    for ask in (jr.evidence, jr.loo, jr.posterior_predictive, lambda fit: jr.predict(fit, kind="draws")):
        with pytest.raises(jr.InputError, match='errors="joint"'):
            ask(fit)
    assert 'errors="joint"' in jr.effects(fit, qte=0.5).note["qte[2001,0.5]"]


def test_a_fit_is_pickled_saved_and_plotted(tmp_path):
    fit = fitted(table := workers(9, n=300, leaving=0.2))
    expected = jr.effects(fit)
    jr.save(fit, tmp_path / "fit.nc")
    for other in (
        pickle.loads(pickle.dumps(fit)),
        jr.load(tmp_path / "fit.nc"),
        jr.load(tmp_path / "fit.nc", data=table),
    ):
        pd.testing.assert_frame_equal(jr.effects(other), expected)
    layers = build_chart(fit, "periods", 0.95, {}).panels[0].layers
    assert [layer.name for layer in layers[1:]] == ["LATE", "ATE"]
    np.testing.assert_allclose(layers[1].median, expected["median"].filter(like="late["), atol=0.03)
    assert "clustered by id" in jr.table(fit)


def test_a_plain_fit_imports_no_jax(tmp_path):
    workers(0, n=100).to_csv(tmp_path / "panel.csv")
    code = "import sys, jaxroy as jr; model = jr.panel_roy(sys.argv[1], 'y ~ x', 'd ~ x + z', unit='id', time='t')\n"
    code += "jr.effects(jr.sample(model)); print('jax' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "panel.csv"], capture_output=True, text=True)
    assert done.stdout == "False\n", done.stderr
