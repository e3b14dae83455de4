import dataclasses
import html
import json
import os
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.cli import main
from jaxroy.data.files.writing import read_estimates, write_csv
from jaxroy.inference.predictive_check import with_predictive_check
from jaxroy.models import FAMILIES
from jaxroy.models.findings import Finding
from jaxroy.output.plots.generic import CHARTS
from jaxroy.output.report import page, provenance
from jaxroy.output.run import write_run
from tests.results.awkward import JAPANESE, MARKUP, OUTCOME, cut_short, on_other_data, relabelled


def words(markup):
    return " ".join(html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", "", markup, flags=re.S)).split())


def part(text, name):
    return re.search(rf'<section id="{name}">.*?</section>', text, re.S)[0]


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a report's time."""
    monkeypatch.setattr(page, "panels_as_svg", lambda chart, prefix: [])


@pytest.fixture(scope="module")
def run(roy_fit, roy_table, tmp_path_factory):
    """A folder as `jaxroy fit` leaves it, for a config that groups by a column which the model does not use."""
    folder = tmp_path_factory.mktemp("private")
    table = roy_table.assign(site=["north", "south"] * 200)
    table.to_csv(folder / "pupils.csv", index=False)
    config = {"data": str(folder / "pupils.csv"), "effects": {"by": "site", "level": 0.9}}
    write_run(on_other_data(roy_fit, table), folder, config, {"model": 0.5})
    return folder


@pytest.fixture(scope="module")
def text(run):
    return (run / "report.html").read_text(encoding="utf-8")


@pytest.mark.portable
def test_the_page_opens_with_the_effect_then_the_worries_then_the_rest(run, text):
    ate = pd.read_csv(run / "effects.csv", index_col="name").loc["ate"]
    assert words(re.search("<main>.*?</h1>", text, re.S)[0]) == (
        f"The average effect of d on y is {ate['mean']:.3f}, with a 90% credible interval of {ate['lower']:.3f} to "
        f"{ate['upper']:.3f}."
    )
    sections = ["verdict", "worries", "figures", "checks", "effects", "parameters", "priors", "reproduce"]
    assert re.findall(r'<section id="(\w+)"', text) == sections
    figures = re.findall(r'<figure id="figure-(\w+)"', text)
    assert figures[-5:] == ["posterior", "coefficients", "ppc", "trace", "rank"]
    assert {"correlations", "overlap", "mte", "weights", "outcomes", "quantiles"} <= set(figures[:-5])


def test_the_page_holds_every_row_and_prior(run, text):
    for name, file in (("effects", "effects.csv"), ("parameters", "summary.csv")):
        shown = re.findall(r'<th scope="row">([^<\s]+)', part(text, name))
        assert set(pd.read_csv(run / file)["name"]) <= set(shown)
    assert re.findall("<dt>(.*?)</dt>", part(text, "priors")) == list(
        json.loads((run / "run.json").read_text())["priors"]
    )


def test_the_page_is_small_and_stands_alone(run, text):
    ids = re.findall(r' id="([^"]*)"', text)
    references = re.findall(r'(?:href|src)="([^"]*)"', text) + re.findall(r"url\(([^)]*)\)", text)
    assert len(ids) == len(set(ids))
    assert {target for target in references if not target.startswith("data:")} <= {f"#{name}" for name in ids}
    assert "<script" not in text and "http" not in text.replace("http-equiv", "") and run.name not in text
    assert len(text) < 400_000


def test_the_script_on_the_page_repeats_the_run(run, text, monkeypatch):
    monkeypatch.chdir(run)
    names = {}
    exec(html.unescape(re.search("<pre><code>(.*?)</code>", text, re.S)[1]), names)
    saved = read_estimates(run / "effects.csv")
    pd.testing.assert_frame_equal(names["effects"][["mean", "lower"]], saved[["mean", "lower"]], rtol=1e-6)


def test_the_script_of_a_simulation_simulates(roy_fit):
    config = {"simulate": {"n": 400}, "model": {"kind": "roy", **roy_fit.model.options}, "sampler": roy_fit.settings}
    assert "data = jr.simulate('roy', n=400)" in provenance.script(config)


def test_the_command_writes_the_same_page_again(run, text, tmp_path, no_figures):
    assert main(["report", str(run), "--out", str(tmp_path)]) == 0
    again = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.sub(r", report [\d.]+", "", again) == re.sub("<svg.*?</svg>", "", text, flags=re.S)


def test_the_command_takes_a_saved_fit_and_explains_what_it_cannot_take(run, tmp_path, capsys, no_figures):
    shutil.copy(run / "posterior.nc", tmp_path)
    assert main(["report", str(tmp_path / "posterior.nc")]) == 0 and (tmp_path / "posterior.html").is_file()
    assert main(["report", str(tmp_path), "--out", str(tmp_path / "posterior.nc")]) == 2
    assert main(["report", str(tmp_path / "absent")]) == 2
    shutil.copy(run / "effects.csv", tmp_path)
    (tmp_path / "run.json").write_text("[1]")
    assert main(["report", str(tmp_path)]) == 2 and not (tmp_path / "report.html").exists()
    assert re.search("must end in .html.*no saved fit.*is damaged", capsys.readouterr().err, re.S)


def test_a_run_without_a_report_removes_the_old_one_and_needs_no_matplotlib(roy_fit, tmp_path, monkeypatch):
    (tmp_path / "report.html").write_text("of an earlier run")
    monkeypatch.setitem(sys.modules, page.__name__, None)  # so that importing it fails
    write_run(roy_fit, tmp_path, {}, {}, report=False)
    assert sorted(os.listdir(tmp_path)) == ["effects.csv", "posterior.nc", "run.json", "summary.csv"]
    code = "import sys, jaxroy.output.run, jaxroy.models.roy; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_fit_of_one_draw_gets_a_page_that_says_not_to_use_it(roy_fit, tmp_path):
    text = words(jr.report(cut_short(roy_fit, 1, 1), tmp_path).read_text(encoding="utf-8"))
    assert text.index("did not converge") < text.index("What should worry you")
    assert "could not be drawn" not in text and not re.search(r"\bnan\b", text)


def test_long_tables_are_cut(roy_fit, tmp_path, no_figures):
    text = jr.report(cut_short(roy_fit, 2, 20), tmp_path, units="all").read_text(encoding="utf-8")
    assert text.count(">ate[") == 100 and "(400 rows)" in text and "These are the first 100" in text


def test_a_failed_predictive_check_is_among_the_worries(roy_fit, roy_table, tmp_path, no_figures):
    fit = with_predictive_check(on_other_data(roy_fit, roy_table.assign(y=roy_table.y + 2)))
    text = jr.report(fit, tmp_path).read_text(encoding="utf-8")
    assert part(text, "worries").count("fails the predictive check") == 1
    assert "misses the data" in part(text, "verdict") and "Posterior predictive check" in part(text, "checks")


def test_a_figure_that_fails_is_reported_and_the_page_survives(roy_fit, tmp_path, monkeypatch, no_figures):
    monkeypatch.setitem(CHARTS, "ppc", lambda fit, level: 1 / 0)
    with pytest.warns(jr.JaxroyWarning, match="ppc figure"):
        text = jr.report(dataclasses.replace(roy_fit, findings=()), tmp_path / "a" / "b.html").read_text("utf-8")
    assert "The ppc figure could not be drawn" in part(text, "worries") and "figure-trace" in text


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAMILIES)
def test_each_family_goes_from_a_stata_file_to_a_page_a_table_and_its_plots(kind, tmp_path):
    table = jr.simulate(kind, n=100)
    table.to_stata(tmp_path / "data.dta", write_index=False)
    fit = jr.sample(getattr(jr, kind)(tmp_path / "data.dta", **table.attrs["model"]), chains=2, draws=100)
    text = jr.report(fit, tmp_path).read_text(encoding="utf-8")
    drawn = set(re.findall(r'<figure id="figure-(\w+)"', text))
    assert "could not be drawn" not in text and not re.search(r"\bnan\b", words(text))
    assert {"posterior", *["trace", "rank"] * (not fit.independent)} <= drawn and drawn & set(fit.model.results.figures)
    assert all(jr.plot(fit, name).axes[0].has_data() for name in ("effects", "coefficients"))
    assert "Observations" in jr.table(fit)


def test_estimates_come_back_from_a_csv_file_as_they_went(roy_fit, tmp_path):
    table = jr.summary(roy_fit)[:2].assign(sd=[0.1 + 0.2, None], note=["=1+1", ""])
    table.index = pd.Index(["NA", "-x"], name="name")
    write_csv(table, tmp_path / "table.csv")
    assert "'=1+1" in (tmp_path / "table.csv").read_text()
    found = read_estimates(tmp_path / "table.csv")
    pd.testing.assert_frame_equal(found, table[found.columns], check_exact=True)


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        (pytest.fail if os.environ.get("JAXROY_REQUIRE_ALL") else pytest.skip)("chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture(scope="module")
def awkward_page(roy_fit, roy_table, tmp_path_factory):
    return jr.report(relabelled(roy_fit, roy_table), tmp_path_factory.mktemp("page"))


MEASURE_FIGURES = """() => [...document.querySelectorAll('svg')].map(svg => {
    const box = svg.getBoundingClientRect(), scale = box.width / svg.viewBox.baseVal.width;
    const texts = [...svg.querySelectorAll('text')];
    const outside = r => r.left < box.left - 2 || r.right > box.right + 2
        || r.top < box.top - 2 || r.bottom > box.bottom + 2;
    return {
        right: box.right,
        smallest: scale * Math.min(...texts.map(text => parseFloat(getComputedStyle(text).fontSize))),
        clipped: texts.filter(text => outside(text.getBoundingClientRect())).map(text => text.textContent),
        texts: texts.map(text => text.textContent),
    };
})"""


@pytest.mark.parametrize("width", [1366, 375])
def test_the_page_in_a_browser_with_no_network(browser, awkward_page, width):
    with browser.new_context(viewport={"width": width, "height": 700}, offline=True) as context:
        tab, requests, complaints = context.new_page(), [], []
        tab.on("request", lambda request: requests.append(request.url))
        tab.on("console", lambda message: complaints.append(message.text))
        tab.goto(awkward_page.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [awkward_page.as_uri()] and not complaints
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        assert tab.locator("figure svg").first.bounding_box()["y"] < 700  # on the first screen
        assert tab.locator("header a[href='#worries']").bounding_box()["y"] < 700

        assert OUTCOME in tab.inner_text("h1") and f"beta1[{MARKUP}]" in tab.inner_text("#parameters")
        assert "<script>" in tab.inner_text("#worries") and tab.locator("script, #x").count() == 0
        figures = tab.evaluate(MEASURE_FIGURES)
        assert len(figures) >= 15 and all(figure["right"] <= width for figure in figures)
        assert min(figure["smallest"] for figure in figures) >= 8
        assert [text for figure in figures for text in figure["clipped"]] == []
        assert {OUTCOME, MARKUP, JAPANESE} <= {text for figure in figures for text in figure["texts"]}


def test_the_main_figure_leads_unless_a_check_failed(roy_fit, tmp_path, no_figures):
    failed = Finding("Convergence", "failed", "The chains did not converge")
    for findings, leads in ((roy_fit.findings, True), ((failed,), False)):
        text = jr.report(dataclasses.replace(roy_fit, findings=findings), tmp_path).read_text("utf-8")
        assert (text.index("<figure") < text.index('id="verdict"')) == leads and text.count("Figure 1.") == 1
