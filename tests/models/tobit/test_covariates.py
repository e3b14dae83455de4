"""Effects of a covariate that enters several terms, against differences of the predictions. Nothing here compiles."""

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.models.parts.figures import Posterior
from jaxroy.models.tobit.effects import mean_shortfalls

RNG = np.random.default_rng(0)
TABLE = jr.simulate("tobit", n=150).assign(
    a=RNG.gamma(3, size=150), k=RNG.poisson(2, 150), d=RNG.random(150) < 0.4, g=RNG.choice(["p", "q", "r"], 150)
)


def posterior(terms):
    """A model, and invented draws near its estimates."""
    model = jr.tobit(TABLE, f"y ~ {terms}")
    start = model.family.problem(model).starts[0]
    return model, model.family.constrain(model, start + 0.1 * np.random.default_rng(1).normal(size=(5, len(start))))


def effects(model, draws, **options):
    return {effect.name: effect for effect in model.results.effects(model, draws, RNG, **options)}


def difference(model, draws, high, low):
    (_, high), (_, low) = (next(model.results.predict(model, draws, TABLE.assign(**at), None)) for at in (high, low))
    return {name: high[name] - low[name] for name in high}


@pytest.mark.parametrize(
    "terms",
    [
        "I(a**2) + a",
        "log(a) + I(1 / a)",
        "poly(a, 3)",
        "cr(a, df=4) - 1",
        "a * x1",
        "a * g",
        "a:g + g",
        "scale(a) * d + I(a > 2)",
    ],
)
def test_a_variables_effects_follow_its_total_slope(terms):
    model, draws = posterior(terms)
    found = effects(model, draws, by="d")
    change = difference(model, draws, {"a": TABLE.a + 1e-5}, {"a": TABLE.a - 1e-5})
    for kind, name in (("marginal", "outcome"), ("participation", "participation")):
        slopes = change[name] / 2e-5
        np.testing.assert_allclose(found[f"{kind}[a]"].draws, slopes.mean(axis=1), atol=1e-6)
        np.testing.assert_allclose(found[f"{kind}[a,d=True]"].draws, slopes[:, TABLE.d].mean(axis=1), atol=1e-6)
    column = next(name for name in model.coords["term"][::-1] if "fixed" in found[f"marginal[{name}]"].note)
    assert f"distance[{column}]" not in found
    shortfall = mean_shortfalls(model, draws, [np.arange(len(TABLE))], np.random.default_rng(0))[0]
    slope = change["latent"][:, TABLE.y == 0].mean(axis=1) / 2e-5
    np.testing.assert_allclose(found["distance[a]"].draws, shortfall / slope, rtol=1e-4)
    np.testing.assert_array_equal(model.results.headline(model, draws).draws, found["marginal[a]"].draws)


def test_a_spline_has_a_slope_at_the_ends_of_its_range():
    model, draws = posterior("bs(a, df=5)")
    high, low = (np.clip(TABLE.a + step, TABLE.a.min(), TABLE.a.max()) for step in (1e-6, -1e-6))
    slopes = difference(model, draws, {"a": high}, {"a": low})["outcome"] / (high - low).to_numpy()
    np.testing.assert_allclose(effects(model, draws)["marginal[a]"].draws, slopes.mean(axis=1), atol=1e-5)


@pytest.mark.parametrize(
    ("terms", "name", "high", "low"),
    [
        ("d * x1", "d", {"d": True}, {"d": False}),
        ("C(d) * x1", "C(d)[T.True]", {"d": True}, {"d": False}),
        ("x1 + d:x1", "d", {"d": True}, {"d": False}),
        ("g * x1 + g:d", "g[T.r]", {"g": "r"}, {"g": "p"}),
        ("C(g, Treatment('q')) * x1", "C(g, Treatment('q'))[T.p]", {"g": "p"}, {"g": "q"}),
        ("x1 + x1:g", "g[T.q]", {"g": "q"}, {"g": "p"}),
        ("0 + g + g:x1", "g[T.q]", {"g": "q"}, {"g": "p"}),
        ("I(k > 1) * x1", "I(k > 1)", {"k": 2}, {"k": 0}),
    ],
)
def test_a_discrete_change_carries_its_interactions(terms, name, high, low):
    model, draws = posterior(terms)
    found, change = effects(model, draws, discrete=True), difference(model, draws, high, low)
    np.testing.assert_allclose(found[f"marginal[{name}]"].draws, change["outcome"].mean(axis=1))
    np.testing.assert_allclose(found[f"participation[{name}]"].draws, change["participation"].mean(axis=1))


def test_a_step_adds_nothing_to_a_slope_and_an_infinite_slope_is_named():
    model, draws = posterior("k + I(k > 0) + I(k >= 3) + x1")
    found = effects(model, draws)
    ratio = found["marginal[k]"].draws / found["marginal[x1]"].draws
    np.testing.assert_allclose(ratio, draws["beta"][:, 1] / draws["beta"][:, 4])
    assert f"in {sum(TABLE.k == 0)} rows" in effects(*posterior("k + sqrt(k)"))["marginal[k]"].note


def test_notes_say_what_is_held_fixed_and_plots_show_the_totals():
    model, draws = posterior("a + I(a**2) + g")
    notes = pd.Series({name: effect.note for name, effect in effects(model, draws).items() if "marginal" in name})
    assert notes[notes != ""].to_dict() == {f"marginal{of}[I(a ** 2)]": "holds a fixed" for of in ("", "_two_part")}
    chart = model.results.figures["distances"](Posterior(model, draws | {"beta": np.abs(draws["beta"])}, (), 0.9, RNG))
    assert [panel.title for panel in chart.panels] == ["a"]
    model = jr.tobit(TABLE.assign(square=TABLE.a**2), "y ~ a + square + g")
    assert "holds square fixed; for the total slope, write I(a**2)" in effects(model, draws)["marginal[a]"].note
