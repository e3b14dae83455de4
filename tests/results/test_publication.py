import dataclasses
import math
import re
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxroy as jr
from jaxroy.analysis import tables
from jaxroy.inference import wording
from jaxroy.models.spec import Effect
from jaxroy.models.wording import decimals, number
from jaxroy.output import markup
from tests.results.awkward import JAPANESE, OUTCOME, cut_short, relabelled


def grid(markdown):
    lines = [line for line in markdown.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]


@pytest.fixture(scope="module")
def unconfounded(roy_fit, roy_table):
    model = jr.roy(roy_table, "y ~ x1 + x2", "d ~ x1 + x2 + z", nu=math.inf, confounding=False)
    return dataclasses.replace(roy_fit, model=model, draws={name: roy_fit.draws[name] for name in model.dims})


@pytest.fixture(scope="module")
def awkward(roy_fit, roy_table):
    return relabelled(roy_fit, roy_table)


def test_fits_stand_side_by_side_with_gaps_for_what_one_lacks(roy_fit, unconfounded):
    rows = grid(jr.table({"Roy": roy_fit, "No selection": unconfounded}, names=["ate", "rho1"], digits=3))
    ate, rho1 = jr.effects(roy_fit).loc["ate"], jr.summary(roy_fit).loc["rho1"]
    assert rows[0] == ["", "Roy", "No selection"]
    assert rows[2:6] == [
        ["ATE", *[f"{ate['mean']:.3f}"] * 2],
        ["", *[f"({ate['sd']:.3f})"] * 2],
        ["rho1", f"{rho1['mean']:.3f}", ""],
        ["", f"({rho1['sd']:.3f})", ""],
    ]
    assert rows[-1] == ["Observations", "400", "400"]


def test_the_default_table_has_the_average_effects_and_every_parameter(roy_fit):
    labels = [row[0] for row in grid(jr.table(roy_fit, labels={"x1": "Age", "gamma": "Selection"})) if row[0]]
    assert labels[1:5] == ["ATE", "ATT", "ATU", "LATE"] and labels.count("Age") == 3
    assert {"*Selection*", "z", "sigma0", "rho1"} <= set(labels)


def test_long_groups_are_left_out_unless_asked_for_and_long_meanings_go_under_the_table(roy_fit, monkeypatch):
    many = [Effect(f"late[{k}]", np.linspace(0, k + 1, 4000)) for k in range(31)]
    monkeypatch.setattr(tables, "effect_draws", lambda fit, **options: many)
    assert "Not shown: 31 rows of late." in jr.table(roy_fit) and "*late*" not in jr.table(roy_fit)
    asked = jr.table(roy_fit, names="late")
    assert grid(asked)[2] == ["*late*", ""] and ["30", "15.5"] in grid(asked) and "late: the average" in asked


def test_latex_goes_to_a_tex_file_with_intervals(roy_fit, tmp_path):
    options = {"names": "rho1", "uncertainty": "interval", "level": 0.9, "digits": 2, "caption": "50% more"}
    text = jr.table([roy_fit], path=tmp_path / "table.tex", **options)
    rho1 = jr.summary(roy_fit, level=0.9).loc["rho1"]
    assert text == (tmp_path / "table.tex").read_text() and r"\caption{50\% more}" in text
    assert rf"$\rho_{{1}}$ & $-${-rho1['mean']:.2f} \\" in text and f"[$-${-rho1['lower']:.2f}, " in text
    assert r"90\% intervals" in text


def test_a_table_says_what_its_means_would_hide(roy_fit, monkeypatch):
    ratio = Effect("distance[x]", np.linspace(1, 3, 4000), has_mean=False)
    monkeypatch.setattr(
        tables, "effect_draws", lambda fit, **options: [ratio, Effect("late", np.full(4000, np.nan), "no one moves")]
    )
    fit = dataclasses.replace(roy_fit, converged=False, modes=({"weight": 0.6}, {"weight": 0.4}))
    text = jr.table(fit, names=["distance", "late"], digits=2)
    assert {("x", "2.00 (a)"), ("", "[1.05, 2.95]"), ("LATE", "n/a (b)")} <= set(map(tuple, grid(text)))
    assert grid(text)[-2:] == [["Posterior modes", "2"], ["Chains converged", "NO"]]
    assert "(a) The median and the 95% interval" in text and "(b) No one moves." in text


def test_labels_are_escaped(awkward):
    latex, markdown = (jr.table({OUTCOME: awkward}, format, names="beta1") for format in ("latex", "markdown"))
    assert r"\textless{}b id=x\textgreater{}R\&D\textbar{}5\%\#\textasciitilde{}\textasciicircum{} &" in latex
    assert r"pay\_\$\_in\_\$" in latex and r"pay\_\$\_in\_\$" in markdown and JAPANESE in latex
    assert r"&lt;b id=x&gt;R&amp;D\|5%#\~^" in markdown and {len(row) for row in grid(markdown)} == {2}


@given(st.text("\\{}$&#^_%~[]*|<>`\n\r\x00 a", max_size=12))
def test_no_label_changes_the_shape_of_a_table(label):
    sheet = markup.Sheet([label], [(label, [markup.Row(label, ["1"], [0])])], "", [label], label)
    plain = markup.Sheet(["a"], [(label and "a", [markup.Row("a", ["1"], [0])])], "", ["a"], label and "a")

    def skeleton(text):
        text = re.sub(r"\\text\w+\{\}|\\[&%$#_{}]|\{[\[\]*]\}", "", text)
        return re.sub(r"[^\\{}$&#^_%~\[\]*\n]", "", text)

    assert skeleton(markup.latex(sheet)) == skeleton(markup.latex(plain))
    assert {len(row) for row in grid(markup.markdown(sheet))} == {2} and "<" not in markup.markdown(sheet)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex with booktabs")
def test_latex_compiles(roy_fit, awkward, tmp_path):
    jr.table({"[a]": roy_fit, OUTCOME: awkward}, labels={JAPANESE: "*\\{"}, caption="#1", path=tmp_path / "table.tex")
    paper = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    (tmp_path / "paper.tex").write_text(paper)
    subprocess.run(["pdflatex", "-halt-on-error", "-interaction=batchmode", "paper.tex"], cwd=tmp_path, check=True)
    assert (tmp_path / "paper.pdf").is_file()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "tex"}, "Did you mean 'latex'"),
        ({"names": ["ate", "beta2"]}, "There is no 'beta2'"),
        ({"uncertainty": "se"}, "uncertainty cannot be"),
        ({"labels": ["Age"]}, "labels must be a dict"),
        ({"path": 3}, "path must name a file"),
        ({"fits": []}, "at least one fit"),
        ({"fits": ["runs/card"]}, "Expected a fit"),
    ],
)
def test_mistakes_get_a_message(roy_fit, options, message):
    with pytest.raises(jr.InputError, match=message):
        jr.table(**{"fits": roy_fit} | options)


@pytest.mark.parametrize(
    ("value", "width", "text"),
    [
        (0.24912, 0.51, "0.249"),
        (-0.0001, 0.51, "0.000"),
        (1234567.8, 90000, "1,234,568"),
        (2.345678e-7, 1e-7, "2.35e-07"),
        (3.2e12, 1e12, "3.20e+12"),
        (5.0, 0, "5.00"),
        (math.nan, math.nan, ""),
    ],
)
def test_digits_follow_the_width_of_the_interval(value, width, text):
    assert number(value, decimals(width, value)) == text


def test_a_fit_prints_its_effect_and_its_warnings(roy_fit, awkward):
    ate = jr.effects(roy_fit).loc["ate"]
    assert f"is {ate['mean']:.3f} (ATE; 95% interval {ate['lower']:.3f} to {ate['upper']:.3f})" in repr(roy_fit)
    assert "1 chain of 5 draws, NOT converged" in repr(cut_short(roy_fit, 1, 5))
    assert "warning: <script>" in repr(awkward)
    assert "&lt;script&gt;" in awkward._repr_html_() and "<script" not in awkward._repr_html_()


def test_the_terminal_table_is_short_and_keeps_the_notes(roy_fit):
    lines = wording.terminal_table(jr.effects(cut_short(roy_fit, 2, 20), units="all")).splitlines()
    assert sum(line.startswith("ate[") for line in lines) == 5 and "and 395 more rows of ate[...]" in lines
    assert lines[4].startswith("late") and lines[4].endswith("(1)")
    assert any(line.startswith("(1) among those whose treatment changes") for line in lines)
