"""Many models at once, and studies with the user's own models and rival estimators."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from tests.checks import assert_agree
from tests.models.custom.examples import WAGES, assert_moments, normal_sites, wage_moments, wages


def test_each_model_gets_its_own_fit_and_a_bad_one_spoils_no_other(wage_model, wage_fit):
    other = {"pay": WAGES["pay"] / 2, "wait": WAGES["wait"] * 3}
    given = dataclasses.replace(wage_model.data.given, arrays=[a * np.nan for a in wage_model.data.given.arrays])
    bad = dataclasses.replace(wage_model, data=dataclasses.replace(wage_model.data, given=given))
    with pytest.warns(jr.JaxroyWarning, match="Model 1 has no fit"):
        first, error, last = jr.sample_many([wage_model, bad, wages(other)])
    assert isinstance(error, FloatingPointError) and last.settings["seed"] == 2
    np.testing.assert_allclose(first.draws["mu"], wage_fit.draws["mu"])
    assert_moments(last, wage_moments(other))
    with pytest.warns(jr.JaxroyWarning, match="Model 0: The chains did not converge"):
        jr.sample_many([wage_model], draws=10)


@pytest.mark.cpu
def test_fits_side_by_side_are_those_of_a_loop(roy_table, roy_fit):
    models = [jr.roy(roy_table.iloc[skip:], **roy_fit.model.options) for skip in (0, 50, 100)]
    for seed, (model, fit) in enumerate(zip(models, jr.sample_many(models), strict=True)):
        np.testing.assert_allclose(fit.draws["beta1"], jr.sample(model, seed=seed).draws["beta1"], atol=1e-9)


def test_sample_many_checks_its_arguments(wage_model):
    assert jr.sample_many([]) == []
    for models, options, message in [
        (wage_model, {}, "list of models"),
        ([wage_model, 3], {}, "Place 1"),
        ([wage_model], {"draws": 0}, "draws"),
        ([wage_model], {"stacked": "yes"}, "stacked"),
    ]:
        with pytest.raises(jr.InputError, match=message):
            jr.sample_many(models, **options)


@pytest.mark.slow
def test_models_of_every_family_and_shape_go_together():
    tables = [(kind, jr.simulate(kind, n=40 if kind == "twfe" else 300)) for kind in jr.FAMILIES]
    models = [getattr(jr, kind)(table, **table.attrs["model"]) for kind, table in tables]
    for model, fit in zip(models, jr.sample_many(models, seed=5), strict=True):
        assert_agree(jr.sample(model), fit)


def generate(*, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"pay": rng.normal(5e4, 8e3, 40), "wait": rng.exponential(1e3, 40)}), {"mu": 5e4}


def bayes(table):
    return wages({name: table[name] for name in table})


def mean(table, shift=0.0):
    table["pay"] += shift
    return pd.DataFrame({"estimate": [table["pay"].mean()], "se": [8e3 / 40**0.5]}, index=["mu"])


def test_rivals_are_scored_beside_models_on_the_same_replications(wage_fit):
    models = {"shifted": {"kind": mean, "shift": 1e4}, "bayes": bayes, "mean": mean}
    models["point"] = lambda table: {"mu": table["pay"].mean(), "other": (0, -1, 1)}
    study = jr.study(generate, models=models, replications=6)
    summary, rows = study.summary.set_index("model"), study.replications.set_index("model")
    assert study.converged and not study.warnings and list(summary.index) == list(models)
    for column in ("mean", "lower", "upper"):  # the prior is all but flat
        np.testing.assert_allclose(rows.loc["bayes", column], rows.loc["mean", column], atol=300)
    assert summary.loc["shifted", "bias"] == pytest.approx(summary.loc["mean", "bias"] + 1e4)
    assert summary.loc["shifted", "coverage"] == 0 and np.isnan(summary.loc["point", "coverage"])
    assert summary.loc["point", "rmse"] == summary.loc["mean", "rmse"]
    assert [layer.name for layer in study.charts("coverage")[0].panels[0].layers[1:]] == list(models)[:3]


def test_a_rival_that_fails_is_counted_and_a_changed_one_is_not_resumed(tmp_path):
    def fragile(table):
        if table["pay"].mean() > 5e4:
            raise ArithmeticError("too high")
        return {"mu": (table["pay"].mean(), 0, 1e6)}

    study = jr.study(generate, models={"rival": fragile}, replications=12, out=tmp_path)
    assert 0 < study.summary["failed"][0] < 12 and "too high" in study.warnings[0]
    with pytest.raises(jr.InputError, match="differs in models.rival.kind"):
        jr.study(generate, models={"rival": mean}, replications=12, out=tmp_path)


@pytest.mark.parametrize(
    ("rival", "message"),
    [
        (lambda table: 3.0, "gave a float"),
        (lambda table: {"mu": (1.0, 2.0)}, "for mu cannot be read"),
        (lambda table: {"mu": (1.0, 2.0, 0.0)}, "ends before it begins"),
        (lambda table: {"mean": 1.0}, "reports mean, and none"),
        (lambda: {}, "must take a table"),
    ],
)
def test_a_rival_that_cannot_be_scored_is_refused_at_once(rival, message):
    with pytest.raises(jr.InputError, match=message):
        jr.study(generate, models={"rival": rival})


@pytest.mark.slow
def test_a_numpyro_model_is_calibrated():
    models = {"own": lambda table: jr.from_numpyro(normal_sites, table["y"])}
    study = jr.study(lambda *, seed: pd.DataFrame({"y": np.zeros(30)}), models=models, calibrate=True, replications=60)
    assert not study.warnings and {"mu", "log_likelihood"} <= set(study.summary["name"])
    assert study.summary["rank_p"].min() > 1e-3
