import dataclasses
import io
import math
import re
import tracemalloc
import warnings

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import jaxroy as jr
from jaxroy.inference.predictive_check import misfit
from jaxroy.models import charts
from jaxroy.models.parts.errors import StudentT
from jaxroy.models.parts.selection.figures import mixture_density
from jaxroy.output.plots.building import build_chart
from jaxroy.output.plots.drawing import draw
from jaxroy.output.plots.lettering import shorten
from tests.results.awkward import JAPANESE, MARKUP, OUTCOME, on_other_data, relabelled


def layers(fit, kind, shape, level=0.95, **options):
    chart = build_chart(fit, kind, level, options)
    return [layer for panel in chart.panels for layer in panel.layers if isinstance(layer, shape)]


def texts(figure):
    return {text.get_text() for text in figure.findobj(Text)}


@pytest.mark.portable
def test_a_plot_is_a_figure_that_saves_and_leaves_the_settings_alone(roy_fit, tmp_path):
    before = dict(dict.items(mpl.rcParams))  # its own items() would choose a backend
    figure = jr.plot(roy_fit, "mte")
    figure.savefig(tmp_path / "mte.pdf")
    assert isinstance(figure, Figure) and "95%" in figure.caption
    assert (tmp_path / "mte.pdf").read_bytes().startswith(b"%PDF")
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert dict(dict.items(mpl.rcParams)) == before
    assert "Marginal treatment effect" in texts(figure) - texts(jr.plot(roy_fit, "mte", title=False))


def test_the_intervals_drawn_are_those_of_the_tables(roy_fit):
    axes = jr.plot(roy_fit, "effects", names=["att", "ate"], level=0.8).axes[0]
    table = jr.effects(roy_fit, level=0.8).loc[["att", "ate"]]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["att", "ate"]
    np.testing.assert_allclose(np.array(axes.collections[0].get_segments())[..., 0], table[["lower", "upper"]])
    np.testing.assert_allclose(axes.lines[-1].get_xdata(), table["median"])

    untreated, treated, selection = layers(roy_fit, "coefficients", charts.Intervals)
    assert (untreated.name, treated.name, selection.labels) == ("beta0", "beta1", ["x1", "x2", "z"])
    np.testing.assert_allclose(treated.upper, jr.summary(roy_fit).loc[["beta1[x1]", "beta1[x2]"], "upper"])


@pytest.mark.parametrize("nu", [math.inf, 4.0, "estimate"])
def test_the_mte_curve_passes_through_the_tables_values(roy_fit, roy_table, nu):
    model = jr.roy(roy_table, "y ~ x1 + x2", "d ~ x1 + x2 + z", nu=nu)
    degrees = {"nu": np.random.default_rng(0).uniform(3, 9, roy_fit.shape)} if nu == "estimate" else {}
    fit = dataclasses.replace(roy_fit, model=model, draws=roy_fit.draws | degrees)
    curve, p = layers(fit, "mte", charts.Curve)[0], fit.pooled
    slope = p["sigma1"] * p["rho1"] - p["sigma0"] * p["rho0"]
    shock = stats.t.ppf(1 - curve.x[:, None], p.get("nu", nu))
    expected = np.median(model.results.headline(model, p).draws + slope * shock, axis=1)
    np.testing.assert_allclose(curve.y, expected, atol=1e-6)


def test_the_densities_of_the_outcomes_differ_by_the_average_effect(roy_fit):
    curves = layers(roy_fit, "outcomes", charts.Curve)
    np.testing.assert_allclose([np.trapezoid(curve.y, curve.x) for curve in curves], 1, atol=0.002)
    untreated, treated = (np.trapezoid(curve.x * curve.y, curve.x) for curve in curves)
    ate = jr.effects(roy_fit).loc["ate"]
    assert treated - untreated == pytest.approx(ate["mean"], abs=4 * ate["sd"] / math.sqrt(200))


def test_mixture_density_matches_scipy():
    grid, points, weights = np.linspace(-3, 3, 7), np.array([[-1.0, 2.0]]), np.array([0.3, 0.7])
    found = mixture_density(grid, points, weights, np.array([0.5]), StudentT(np.array([3.0])))
    np.testing.assert_allclose(found[0], stats.t.pdf(grid[:, None], 3, points[0], 0.5) @ weights)


def test_each_mode_is_marked_with_its_weight(roy_fit):
    modes = [(0.9, 0.7, 0.18), (0.0999, -0.1, 0.47), (0.0001, 0.0, 9.0)]
    records = tuple(
        {"weight": weight, "effect_name": "ate", "effect": effect, "parameters": {"rho0": rho0, "rho1": -0.8}}
        for weight, rho0, effect in modes
    )
    marks = layers(dataclasses.replace(roy_fit, modes=records), "correlations", charts.Marks)
    assert [mark.x for mark in marks] == [[0.7], [-0.1]] and marks[0].tone != marks[1].tone
    assert [mark.name for mark in marks] == ["mode of weight 90%: ate 0.18", "mode of weight 9.99%: ate 0.47"]


def test_progress_ratios_are_drawn_for_a_bounded_number_of_units(roy_fit):
    table = jr.simulate("roy", n=400, seed=1, incomplete=0.5)
    fit = on_other_data(roy_fit, table, complete="complete", id="id")
    fit = dataclasses.replace(fit, draws=fit.draws | {"rho01": fit.draws["rho0"] * fit.draws["rho1"]})
    (ratios,) = layers(fit, "progress", charts.Intervals)
    incomplete = table.id[(table.d == 1) & (table.complete == 0)]
    assert set(ratios.labels) == set(incomplete[:32].astype(str))
    assert (ratios.lower >= 0).all() and (ratios.upper <= 1).all() and (np.diff(ratios.median) <= 0).all()


def test_a_stuck_chain_is_picked_out_by_traces_and_ranks(roy_fit):
    stuck = roy_fit.draws["sigma1"] + np.array([5, 0, 0, 0])[:, None]
    fit = dataclasses.replace(roy_fit, draws=roy_fit.draws | {"sigma1": stuck})
    assert [panel.title for panel in build_chart(fit, "trace", 0.95, {}).panels][:2] == ["ate", "sigma1"]
    first = layers(fit, "rank", charts.Curve, names="sigma1")[0]
    np.testing.assert_allclose(first.y, [0] * 15 + [0.2] * 5, atol=0.01)


def test_the_predictive_check_tells_a_good_fit_from_a_bad_one(roy_fit, roy_table):
    def share_outside(fit):
        pairs = zip(layers(fit, "ppc", charts.Histogram), layers(fit, "ppc", charts.Curve), strict=True)
        return np.mean([(seen.heights < band.lower) | (seen.heights > band.upper) for seen, band in pairs])

    shifted = on_other_data(roy_fit, roy_table.assign(y=roy_table.y + 2 * roy_table.d))
    assert share_outside(roy_fit) < 0.1 and share_outside(shifted) > 0.25
    assert not misfit(roy_fit)
    assert re.findall(r"for (y \(.*?\))", misfit(shifted)) == ["y (d = 1)"]


def test_memory_does_not_grow_with_draws_times_rows(roy_fit):
    fit = on_other_data(roy_fit, jr.simulate("roy", n=100_000))  # draws by rows would take 3.2 GB
    tracemalloc.start()
    try:
        found = [build_chart(fit, kind, 0.95, {}) for kind in ("overlap", "mte", "outcomes", "quantiles", "ppc")]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6
    parts = [
        part for chart in found for panel in chart.panels for layer in panel.layers for part in vars(layer).values()
    ]
    assert max(map(np.size, parts)) < 200


def test_labels_are_literal(roy_fit, roy_table):
    fit = relabelled(roy_fit, roy_table)
    for kind, labels in {"coefficients": {MARKUP, JAPANESE}, "outcomes": {OUTCOME}}.items():
        figure = jr.plot(fit, kind)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # on a machine with no Japanese font
            figure.savefig(io.BytesIO(), format="png", dpi=50)  # as mathematics, the outcome's name would not parse
        assert labels <= texts(figure)


def test_every_kind_of_layer_keeps_its_text():
    x, y, odd = np.arange(3), np.ones(3), "_$^$"
    shapes = [
        charts.Band(x, y - 2, y + 2, name=f"{odd}1"),
        charts.Estimates(x, y - 1, y, y + 1, name=f"{odd}2"),
        charts.Marks([1], [1], [f"{odd}3"]),
    ]
    panel = charts.Panel(shapes, f"{odd}4", f"{odd}5", f"{odd}6", xticks={0: f"{odd}7", 2: "a\x00b"})
    figure = draw(charts.Chart(f"{odd}8", "", [panel]))
    figure.savefig(io.BytesIO(), format="svg")
    assert {*(f"{odd}{k}" for k in range(1, 9)), "a b"} <= texts(figure)


def test_letters_come_from_another_font_or_get_a_warning():
    def titled(letter):
        return draw(charts.Chart(letter, "", [charts.Panel([charts.Rule(y=0)])]))

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        titled("\N{CIRCLED LATIN CAPITAL LETTER A}").savefig(io.BytesIO(), dpi=30)  # in Matplotlib's STIX fonts only
    with pytest.warns(jr.JaxroyWarning, match="No font"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(mpl.font_manager.fontManager, "ttflist", [])
        titled("年")


def test_long_labels_keep_both_ends():
    assert shorten("C(region)[T.North Atlantic coast]", 21) == "C(region)[…tic coast]"
    assert shorten("年" * 30, 21) == "年年年年年…年年年年年"


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("overlaps", {}, "Did you mean 'overlap'"),
        ("progress", {}, "No unit of this fit has an incomplete treatment"),
        ("mte", {"level": 95}, "level must be"),
        ("trace", {"name": "rho0"}, "Did you mean 'names'"),
        ("trace", {"names": "rho3"}, "There is no 'rho3'"),
        ("trace", {"names": 3}, "names must be"),
        ("effects", {"qtes": [0.5]}, "Did you mean 'qte'"),
    ],
)
def test_mistakes_get_a_message(roy_fit, kind, options, message):
    with pytest.raises(jr.InputError, match=message):
        jr.plot(roy_fit, kind, **options)


def test_the_predictive_check_rarely_fires_on_data_from_the_model(roy_fit, roy_table):
    fresh = jr.posterior_predictive(roy_fit, draws=200, seed=1)
    tables = (roy_table.assign(y=y, d=d) for y, d in zip(fresh.y.values, fresh.d.values, strict=True))
    assert sum(bool(misfit(on_other_data(roy_fit, table))) for table in tables) <= 10


@pytest.mark.parametrize("mean", [0.7, 4, 300])
def test_the_bins_of_a_count_hold_whole_numbers(roy_fit, roy_table, mean):
    counts = np.random.default_rng(0).poisson(mean, 400)
    model = jr.roy(roy_table.assign(y=counts), "y ~ x1 + x2", "d ~ x1 + x2 + z", nu=math.inf, ties="keep")
    bars = build_chart(dataclasses.replace(roy_fit, model=model), "ppc", 0.95, {}).panels[0].layers[0]
    assert (bars.edges % 1 == 0.5).all() and len(set(np.diff(bars.edges))) == 1
    untreated = counts[roy_table.d == 0]
    np.testing.assert_allclose(bars.heights, np.histogram(untreated, bars.edges)[0] / len(untreated))
    assert (bars.edges[1] - bars.edges[0] == 1) == (mean < 300)
