"""Findings: the verdict, the warnings and a table's notes that are written from them."""

import ast
import dataclasses
import inspect
import math
import re
from pathlib import Path

import numpy as np
import pytest

import jaxroy as jr
from jaxroy.inference.convergence import check_kernels, check_modes, convergence
from jaxroy.models.findings import Finding, announce, by_check, doubts

NOISE = np.random.default_rng(0).normal(size=400)


def states(findings):
    return {finding.check: finding.state for finding in by_check(findings)}


def test_a_sound_fit_passes_the_checks_that_ran_and_no_others(roy_fit):
    table = jr.checks(roy_fit)
    assert list(table.columns) == ["state", "result", "advice"] and table.index.is_unique
    assert set(table.state[["Convergence", "One mode", "Interval widths", "Predictive check"]]) == {"passed"}
    assert table.state["Clusters"] == "unchecked" and "cluster=" in table.advice["Clusters"]
    assert jr.checks(dataclasses.replace(roy_fit, findings=())).empty


def test_a_check_has_its_gravest_state_and_the_gravest_check_comes_first(roy_fit):
    findings = (
        Finding("Overlap", "passed", "Both arms are seen"),
        Finding("Clusters", "handled", "By village"),
        Finding("Clusters", "warning", "There are few clusters: 6", "Add some", "Only 6."),
        Finding("Clusters", "warning", "One dominates", "Drop it", "One holds half."),
        Finding("Convergence", "failed", "R-hat is large"),
    )
    fit = dataclasses.replace(roy_fit, findings=findings)
    assert jr.checks(fit).reset_index().to_numpy().tolist() == [
        ["Convergence", "failed", "R-hat is large", ""],
        ["Clusters", "warning", "There are few clusters: 6. One dominates", "Add some"],
        ["Overlap", "passed", "Both arms are seen", ""],
    ]
    assert fit.warnings == ("Only 6.", "One holds half.")
    assert doubts(findings) == ["R-hat is large", "there are few clusters"]


def test_the_private_part_of_a_finding_is_announced_and_in_no_warning_of_the_fit(roy_table):
    table = roy_table.assign(y=np.append(NOISE[1:], 999)).set_axis([f"P{k}" for k in range(400)])
    with pytest.warns(jr.JaxroyWarning, match="999 in row P399"):
        model = jr.roy(table, "y ~ x1", "d ~ x1 + z", nu=math.inf)
    assert "dwarfs" in " ".join(model.warnings) and "P399" not in " ".join(model.warnings)
    with pytest.warns(jr.JaxroyWarning, match=r"^a \[2Jb$"):
        announce(["a\x1b[2Jb"])


@pytest.mark.parametrize(
    ("columns", "options", "check", "state"),
    [
        ({"y": np.append(NOISE[1:], 999)}, {}, "Extreme values", "warning"),
        ({"g": np.arange(400) % 9}, {"cluster": "g"}, "Clusters", "warning"),
        ({"g": np.arange(400) % 40}, {"cluster": "g"}, "Clusters", "handled"),
        ({"g": np.maximum(np.arange(400), 200)}, {"cluster": "g"}, "Clusters", "warning"),
        ({"w": np.exp(2 * NOISE)}, {"weights": "w"}, "Weights", "warning"),
        ({"w": np.exp(NOISE / 3)}, {"weights": "w"}, "Weights", "handled"),
        ({"w": np.exp(NOISE / 3)}, {"weights": "w", "robust": False}, "Interval widths", "warning"),
    ],
)
def test_each_check_of_the_rows_has_its_state(roy_table, columns, options, check, state):
    model = jr.roy(roy_table.assign(**columns), "y ~ x1", "d ~ x1 + z", nu=math.inf, **options)
    assert states(model.findings)[check] == state


def test_each_check_of_the_chains_has_its_state(roy_fit):
    def chains_apart(gap):
        sigma = np.random.default_rng(0).normal(size=roy_fit.shape) + gap * np.arange(4)[:, None]
        return convergence(roy_fit.model, roy_fit.draws | {"sigma0": sigma}, {})[1]

    modes = ({"weight": 0.5, "effect_name": "ate", "effect": 1.0},) * 2
    assert states(chains_apart(1)) == {"Convergence": "failed"}
    assert states(chains_apart(0.16)) == states(check_kernels({"diverging": np.ones(3)})) == {"Convergence": "warning"}
    assert states(check_modes(modes, True)) == states(check_modes(modes, False)) == {"One mode": "warning"}


@pytest.mark.parametrize(("gap", "told"), [(0.0, False), (0.16, True), (1.0, True)])
def test_one_divergence_is_named_only_beside_slow_mixing(roy_fit, gap, told):
    rng = np.random.default_rng(0)
    draws = {name: rng.normal(size=(4, 1000, *value.shape[2:])) for name, value in roy_fit.draws.items()}
    draws["sigma0"] += gap * np.arange(4)[:, None]
    notes = convergence(roy_fit.model, draws, {"diverging": np.arange(4000) == 0})[1]
    assert any(note.warning.startswith("0.025% of the trajectories diverged") for note in notes) == told


@pytest.mark.parametrize("layer", ["inference", "analysis", "output", "cli"])
def test_the_shared_layers_name_no_model_option_or_parameter(layer):
    """They may read the options that every model has. What is particular to one comes through its `Results`."""
    options = [set(inspect.signature(jr.family_of(kind).construct).parameters) for kind in jr.FAMILIES]
    shared = set.intersection(*options)
    parameters = r"(beta|gamma|rho|omega|sigma)[\w|]*|nu|ar|ate|att|atu|late|mte|pretrend|event"
    for path in (Path(jr.__file__).parent / layer).rglob("*.py"):
        if path.name == "sheet.py":  # which spells the Greek alphabet
            continue
        source = path.read_text()
        texts = {node.value for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Constant)}
        assert [text for text in texts if text in jr.FAMILIES or re.fullmatch(parameters, str(text))] == [], path
        read = re.findall(r'\.options(?:\.get\(|\[)"(\w+)"|"(\w+)" (?:not )?in [\w.]+\.options', source)
        assert {first or second for first, second in read} <= shared, path
