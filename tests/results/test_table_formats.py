"""Word, Excel and HTML are read back by other libraries, and must hold what the Markdown does."""

import dataclasses
import math
import re
from pathlib import Path
from xml.etree import ElementTree

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxroy as jr
from jaxroy.models.findings import Finding
from tests.results.test_publication import grid

RISKY = '=HYPERLINK("x") <b>&'
OPTIONS = {"equations": "columns", "digits": 2, "qte": [], "labels": {"x1": RISKY}, "caption": "Wages & schooling"}


@pytest.fixture(scope="module")
def expected(roy_fit):
    """The row of x1, with a column for each equation, and the ATE."""
    means = pd.concat([jr.summary(roy_fit), jr.effects(roy_fit)])["mean"].round(2)
    return means[["gamma[x1]", "beta0[x1]", "beta1[x1]"]].tolist(), means["ate"]


def printed(values):
    return [f"{value:.2f}".replace("-", "\N{MINUS SIGN}") for value in values]


def test_equations_stand_as_columns_each_with_its_own_parameters(roy_fit):
    rows, means = grid(jr.table(roy_fit, equations="columns", digits=3)), jr.summary(roy_fit)["mean"]
    by_label = {row[0]: row[1:] for row in rows}
    assert rows[0] == ["", "Selection", "Untreated", "Treated"]
    assert [row[0] for row in rows[2:15:2]] == ["Intercept", "x1", "x2", "z", "sigma", "rho", "*Whole model*"]
    assert by_label["z"] == [f"{means['gamma[z]']:.3f}", "", ""]
    assert by_label["rho"] == ["", f"{means['rho0']:.3f}", f"{means['rho1']:.3f}"]
    latex = jr.table({"A": roy_fit, "B": roy_fit}, "latex", equations="columns", names=["beta0", "beta1", "ate"])
    assert r"\cmidrule(lr){2-3} \cmidrule(lr){4-5}" in latex and latex.count(r"\multicolumn{2}{c}{400}") == 2


def test_word(roy_fit, expected, tmp_path):
    text = jr.table(roy_fit, path=tmp_path / "t.docx", **OPTIONS)
    document = docx.Document(tmp_path / "t.docx")
    rows = {row.cells[0].text: [cell.text for cell in row.cells[1:]] for row in document.tables[0].rows}
    assert rows[RISKY] == printed(expected[0]) and rows["ATE"] == printed([expected[1]] * 3) and "ρ" in rows
    caption, notes = (paragraph.text for paragraph in document.paragraphs)
    assert caption == "Wages & schooling" and notes.startswith("Posterior means") and "aAmong those" in notes
    assert text == jr.table(roy_fit, **OPTIONS)


def test_excel_holds_numbers_and_no_formulas(roy_fit, expected, tmp_path):
    jr.table(roy_fit, path=tmp_path / "T.XLSX", **OPTIONS)
    page = openpyxl.load_workbook(tmp_path / "T.XLSX").active
    rows = {row[0].value: row for row in page.iter_rows()}
    assert [cell.value for cell in rows[RISKY][1:]] == expected[0] and rows[RISKY][0].data_type == "s"
    assert rows["ATE"][1].value == expected[1] and rows["Observations"][1].value == 400
    sd = page.cell(rows["ATE"][0].row + 1, 2)
    assert sd.value == round(jr.effects(roy_fit).at["ate", "sd"], 2) and sd.number_format == '"("#,##0.00")"'
    assert rows["LATE"][1].number_format.endswith('" (a)"') and any(str(key).startswith("(a) Among") for key in rows)


def test_html(roy_fit, expected, tmp_path):
    text = jr.table(roy_fit, path=tmp_path / "t.html", **OPTIONS)
    assert text.isascii() and text == (tmp_path / "t.html").read_text() == jr.table(roy_fit, "html", **OPTIONS)
    root = ElementTree.fromstring(text)
    assert {sum(int(cell.get("colspan", 1)) for cell in row) for row in root.iter("tr")} == {4}
    assert [RISKY, *printed(expected[0])] in [[cell.text for cell in row] for row in root.iter("tr")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "word"}, r"needs a path that ends in \.docx"),
        ({"format": "latex", "path": "t.xlsx"}, r"needs a path that ends in \.tex"),
        ({"path": "t.pdf"}, "cannot be written as .pdf"),
        ({"equations": "columns", "names": "ate"}, "needs coefficients"),
        ({"equations": "wide"}, "equations cannot be"),
    ],
)
def test_mistakes_get_a_message(roy_fit, options, message):
    with pytest.raises(jr.InputError, match=message):
        jr.table(roy_fit, **options)


@pytest.mark.parametrize("design", [{}, {"robust": True}, {"weights": "w"}, {"weights": "w", "cluster": "g"}])
def test_the_first_stage_f_is_that_of_least_squares(roy_table, design):
    table = roy_table.assign(w=np.exp(roy_table.x1 / 2), g=np.arange(400) % 40)
    model = jr.roy(table, "y ~ x1", "d ~ x1 + x2 + z", nu=math.inf, **design)
    errors = {"cov_type": "HC1"} if design else {}
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": table.g}} if "cluster" in design else errors
    first = smf.wls("d ~ x1 + x2 + z", table.astype(float), weights=table.w if "weights" in design else 1.0)
    untreated = table.query("d == 0").astype(float)
    errors0 = errors | {"cov_kwds": {"groups": pd.factorize(untreated.g)[0]}} if "cluster" in design else errors
    second = smf.wls("y ~ x1 + x2 + z", untreated, weights=untreated.w if "weights" in design else 1.0)
    falsified = second.fit(**errors0).f_test("x2 = 0, z = 0")
    assert model.results.facts(model, {}) == {
        "Falsification F (p)": f"{falsified.fvalue:.2f} ({falsified.pvalue:.3f})",
        "First-stage F": f"{first.fit(**errors).f_test('x2 = 0, z = 0').fvalue:.1f}",
        "Untreated observations": str(400 - table.d.sum()),
        "Treated observations": str(table.d.sum()),
    }


def test_an_instrument_that_is_weak_only_between_clusters_is_called_weak():
    rng, village = np.random.default_rng(3), np.arange(2000) // 50
    z, shock = rng.normal(size=(2, 40))[:, village]
    table = pd.DataFrame({"y": rng.normal(size=2000), "z": z, "g": village})
    table["d"] = 0.4 * z + 2 * shock + rng.normal(size=2000) > 0
    plain, clustered = (" ".join(jr.roy(table, "y ~ 1", "d ~ z", cluster=g).warnings) for g in (None, "g"))
    assert "weak" not in plain and "instruments are weak" in clustered


def test_a_fact_that_the_model_explains_is_in_the_legend(roy_fit):
    about = roy_fit.model.results.describe(roy_fit.model)
    results = dataclasses.replace(
        roy_fit.model.results,
        facts=lambda model, draws: {"Villages": "12"},
        describe=lambda model: about._replace(terms={"Villages": "villages are counted at baseline"}),
    )
    text = jr.table(dataclasses.replace(roy_fit, model=dataclasses.replace(roy_fit.model, results=results)))
    assert ["Villages", "12"] in grid(text) and "Villages are counted at baseline." in text


def test_each_failed_check_has_a_note_and_reaches_the_headline(roy_fit, roy_table, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxroy.output.report.page._figures", lambda *arguments: ([], []))
    findings = (
        Finding("Instruments", "warning", "There is no instrument. Add one"),
        Finding("Overlap", "unchecked", "It could not be measured"),
        Finding("Convergence", "failed", "The chains did not converge"),
    )
    doubtful = dataclasses.replace(roy_fit, findings=findings, converged=False)
    text = jr.table([roy_fit, doubtful], names="ate")
    assert ["Failed checks", "none", "a, b"] in grid(text) and "Failed" not in jr.table(roy_fit)
    assert "(a) Failed check: the chains did not converge. (b) Failed check: there is no instrument." in text
    headline = re.search("<h1>.*</h1>", jr.report(doubtful, tmp_path).read_text("utf-8"), re.DOTALL)[0]
    assert " ".join(re.sub("<.*?>", "", headline).split()).startswith(
        "The average effect of d on y is in doubt: the chains did not converge, and there is no instrument. The fit"
    )


def test_an_option_goes_to_the_fits_that_have_it(roy_fit):
    stored = jr.load(Path(__file__).parent / "formats/1-twfe.nc")
    rows = {
        row[0]: row[1:] for row in grid(jr.table([roy_fit, stored], names=["mte", "event"], mte=0.3, window=[-2, 0]))
    }
    assert rows["0.3"][0] and rows["0"][1] and not {"0.5", "1"} & set(rows)
    with pytest.raises(jr.InputError, match="windw"):
        jr.table([roy_fit, stored], windw=[-2, 0])


def test_bounds_are_shown_as_intervals_and_2sls_at_the_foot(roy_fit):
    stored = jr.load(Path(__file__).parent / "formats/1-twfe.nc")
    bounds = jr.effects(stored, violation=1).loc["att[M=1]"]
    assert ["", f"[{bounds['lower']:.2f}, {bounds['upper']:.2f}]"] in grid(jr.table(stored, violation=1, digits=2))
    assert ["2SLS (SE)", f"{roy_fit.iv.estimate:.2f} ({roy_fit.iv.se:.2f})"] in grid(jr.table(roy_fit, names="ate"))
