"""Weights and clusters in the Roy, panel and Tobit models. Nothing is sampled: the draws lie around a start."""

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.inference.predictive_check import Check
from jaxroy.models import family_of
from jaxroy.models.parts.figures import Posterior

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::jaxroy.JaxroyWarning")]

TOBIT = {"outcome": "y ~ x1*g + I(x1**2) + x2", "robust": None}
CASES = {  # the design, changes to the true model, and the options of the effects
    "roy": ("roy", {"n": 300, "nu": 5}, {}, {"gains": True, "change": (-1, 1)}),
    "tobit": ("tobit", {"n": 300, "auxiliary": True}, TOBIT, {"discrete": True}),
    "tobit units": ("tobit", {"n": 100, "effects": "normal", "missing": 0.3, "omega": 0.3}, TOBIT, {}),
    "panel": ("panel_roy", {"n": 150, "nu": np.inf, "missing": 0.2, "rho": (0.3, -0.3)}, {}, {"original_scale": True}),
}


def build(case, change=lambda table: table, **options):
    """A model of a table whose whole weights `k` depend on the covariates, so that they move every average."""
    kind, design, changes, _ = CASES[case]
    table = jr.simulate(kind, **design)
    arguments, table.attrs = table.attrs["model"] | changes | options, {}
    table["who"] = table["unit" if kind == "tobit" else "id"]
    first = table.groupby("who")["v1" if kind == "panel_roy" else "x1"].transform("first")
    table = table.assign(
        k=1 + 3 * (first > first.median()) + table.who % 2, g=1 * (table.who % 3 == 0), c=table.who % 7
    )
    return family_of(kind).construct(change(table), **arguments)


def repeat(table):
    copies = table.reset_index(drop=True).pipe(lambda rows: rows.loc[rows.index.repeat(rows.k)])
    names = 10 * copies.who + copies.groupby(level=0).cumcount()
    return copies.assign(id=names, unit=names).reset_index(drop=True)


def draws_of(model, count=16):
    start = model.family.problem(model).starts[-1]
    return model.family.constrain(model, start + 0.05 * np.random.default_rng(0).standard_normal((count, len(start))))


def effects_of(model, draws, **options):
    found = model.results.effects(model, draws, np.random.default_rng(0), **options)
    return pd.DataFrame({effect.name: effect.draws for effect in found})


@pytest.mark.parametrize("case", CASES)
def test_whole_weights_give_the_effects_of_repeated_rows(case):
    prior = {"prior": "miyawaki"} if case == "roy" else {}  # share_gaining depends on the prior
    weighted, repeated, plain = build(case, weights="k", **prior), build(case, repeat, **prior), build(case, **prior)
    draws, options = draws_of(weighted, 128), CASES[case][3] | {"by": "g"}
    found, expected, unweighted = (effects_of(model, draws, **options) for model in (weighted, repeated, plain))
    assert list(found) == list(expected)
    for name in found:
        if "two_part" in name:  # drawn afresh, and repeated rows would narrow them
            assert found[name].mean() == pytest.approx(expected[name].mean(), abs=0.05 * found[name].std()), name
            continue
        if name.startswith("distance") and case == "tobit units":  # the unit effects are drawn afresh
            assert (found[name] / expected[name]).mean() == pytest.approx(1, abs=0.02), name
        else:  # quantiles come from groups of rows, which cannot split a heavy one
            error = 0.05 * expected[name].std() * name.startswith("qte")
            np.testing.assert_allclose(found[name], expected[name], 1e-6, error, err_msg=name)
    assert ((found - unweighted).abs().max() > 2e-3).mean() > 0.8
    np.testing.assert_allclose(weighted.results.headline(weighted, draws).draws, found.iloc[:, 0])


def test_the_panels_key_effects_follow_the_reported_ones():
    model = build("panel", weights="k")
    draws = draws_of(model)
    key, reported = (model.results.key_effects(model, draws), effects_of(model, draws, qte=[]))
    for name in ("ate", "att"):
        np.testing.assert_allclose(key[name], reported[name], atol=0.2 * reported[name].std())


def test_the_predictive_check_counts_with_the_weights():
    responses, k = {"y": np.array([[0, 0, 1, 2, 3.0]]), "d": np.array([[1, 0, 1, 1, 0]])}, np.array([1, 2, 3, 1, 5])
    repeated = {name: values.repeat(k, axis=1) for name, values in responses.items()}
    for check in (Check("", "y", 0.0), Check("", "y", 0.0, np.arange(4.0), ("d", 1))):
        np.testing.assert_allclose(check.shares(responses, k / 7), check.shares(repeated, np.ones(k.sum())))


def numbers(chart):
    layers = (layer for panel in chart.panels for layer in panel.layers if layer.name != "predicted")
    fields = ("y", "median", "heights")
    return np.hstack(
        [np.ravel(value) for one in layers for key in fields if (value := getattr(one, key, None)) is not None]
    )


@pytest.mark.parametrize(
    ("case", "kind", "tolerance"),
    [
        *(("roy", kind, 2e-3) for kind in ("overlap", "mte", "outcomes", "quantiles")),
        *(("panel", kind, 0.01) for kind in ("periods", "overlap", "quantiles")),
        ("panel", "outcomes", 1e-3),
        ("tobit", "marginal", 2e-3),  # the two-part slopes are medians of fresh draws
        ("tobit", "participation", 0.04),  # a heavy row is not split between groups
    ],
)
def test_whole_weights_give_the_figures_of_repeated_rows(case, kind, tolerance):
    models = build(case, weights="k"), build(case, repeat), build(case)
    posteriors = (Posterior(model, draws_of(models[0]), (), 0.95, np.random.default_rng(0)) for model in models)
    found, expected, unweighted = (numbers(one.model.results.figures[kind](one)) for one in posteriors)
    np.testing.assert_allclose(found, expected, atol=tolerance)
    assert np.abs(unweighted - expected).max() > 3 * tolerance


def test_the_curve_of_unit_effects_gives_each_unit_its_weight():
    model = build("tobit units", lambda table: table.assign(k=np.where(table.who == 1, 1, 1e-6)), weights="k")
    chart = model.results.figures["unit_effects"](Posterior(model, draws_of(model), (), 0.95, np.random.default_rng(0)))
    assert np.ptp(chart.panels[0].layers[1].y) == 0


def test_the_default_change_of_an_instrument_is_between_its_weighted_quartiles():
    def coarse(table):
        return table.assign(z=(table.z + table.k).round())

    models = build("roy", coarse, weights="k"), build("roy", lambda table: repeat(coarse(table))), build("roy", coarse)
    weighted, repeated, plain = (
        next(one.note for one in model.results.effects(model, draws_of(model), None) if one.name == "late")
        for model in models
    )
    assert weighted == repeated != plain


@pytest.mark.parametrize("case", CASES)
def test_the_scale_of_the_weights_and_rows_of_weight_zero_change_nothing(case):
    def rescale(table):
        return table.assign(k=table.k * (table.who > 4) * 1234.567)

    model, rescaled = build(case, lambda table: table[table.who > 4], weights="k"), build(case, rescale, weights="k")
    assert rescaled.rows.reasons == {"zero weight": rescaled.rows.given - model.rows.used}
    assert rescaled.prior == model.prior and model.survey.robust and model.data.weights.mean() == pytest.approx(1)
    np.testing.assert_array_equal(rescaled.data.weights, model.data.weights)


@pytest.mark.parametrize("case", CASES)
def test_each_observation_has_its_weight_and_cluster_and_the_model_can_be_rebuilt(case):
    first = build(case, lambda table: table.sample(frac=1, random_state=0), weights="k", cluster="c")
    model = jr.family_of(first.kind).construct(first.table, **first.options)
    table = model.table.groupby(model.options["unit"]).first() if model.options.get("unit") else model.table
    table = table.loc[model.family.observations(model)]
    np.testing.assert_allclose(model.data.weights, table.k / table.k.mean())
    np.testing.assert_array_equal(model.family.clusters(model), table.c)
    assert any("few clusters" in warning for warning in model.warnings)


@pytest.mark.parametrize("case", CASES)
def test_gibbs_refuses_unequal_weights_but_takes_zeros_and_ones(case):
    with pytest.raises(jr.InputError, match='unequal weights. Use method="auto"'):
        jr.sample(build(case, weights="k"), method="gibbs")
    model = build(case, lambda table: table.assign(k=1 - table.g), weights="k")
    assert model.family.gibbs(model) is model.family.gibbs(build(case))


@pytest.mark.parametrize("case", list(CASES)[2:])
@pytest.mark.parametrize(("option", "remedy"), [("weights", "weighs whole units"), ("cluster", "lie in one cluster")])
def test_a_unit_has_one_weight_and_one_cluster(case, option, remedy):
    with pytest.raises(jr.InputError, match=f"k changes within unit .*{remedy}"):
        build(case, lambda table: table.assign(k=1 + np.arange(len(table)) % 2), **{option: "k"})


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("option", ["weights", "cluster"])
def test_a_missing_weight_or_cluster_is_refused_and_not_dropped(case, option):
    with pytest.raises(jr.InputError, match="k is missing in row"):
        build(case, lambda table: table.assign(k=table.k.where(table.who != 3)), **{option: "k"})
