import errno
import functools
import json
import os
import pathlib
import re
import subprocess
import sys

import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.cli import config as configs
from jaxroy.cli import main
from jaxroy.inference import predictive_check

PLAIN = '[model]\nkind = "roy"\noutcome = "y ~ x1 + x2"\nselection = "d ~ x1 + x2 + z"\n'
MODEL = PLAIN + "nu = inf\n"
COLUMNS = ["name", "mean", "sd", "lower", "median", "upper", "mcse", "ess_bulk", "ess_tail", "r_hat", "inefficiency"]


@pytest.fixture
def fit(roy_table, tmp_path):
    extra = roy_table.head(2).assign(x1=None)
    pd.concat([roy_table, extra]).to_csv(tmp_path / "data.csv", index=False)

    def run(*flags, config=MODEL, out="out"):
        (tmp_path / "model.toml").write_text(f'data = "data.csv"\n{config}')
        return main(["fit", str(tmp_path / "model.toml"), "--out", str(tmp_path / out), "--no-report", *flags])

    return run


@pytest.mark.portable
def test_fit_writes_its_files(fit, tmp_path, capsys):
    assert fit() == 0
    out = tmp_path / "out"
    summary, effects = (pd.read_csv(out / f"{name}.csv") for name in ("summary", "effects"))
    assert list(summary.columns[:11]) == list(effects.columns[:11]) == COLUMNS
    assert {"ate", "att", "atu", "late", "mte[0.5]", "qte[0.25]"} <= set(effects.name)
    assert summary["mean"].tolist() == pytest.approx(jr.summary(jr.load(out))["mean"].tolist())
    record = json.loads((out / "run.json").read_text(), parse_constant=pytest.fail)
    assert (record["rows"]["used"], record["rows"]["dropped"]) == (400, 2)
    assert record["config"]["sampler"]["draws"] == 1000 and record["priors"]["phi"]["df"] == 3
    printed = capsys.readouterr()
    assert "ate" in printed.out and record["warnings"][0] in printed.err


def test_a_finished_run_is_replaced_only_by_force(fit, capsys):
    fit = functools.partial(fit, config=PLAIN)
    assert [fit(), fit()] == [0, 2]
    assert "--force" in capsys.readouterr().err
    assert fit("--force") == 0


@pytest.mark.parametrize("name", ["posterior.nc", "summary.csv", "effects.csv", "report.html"])
def test_a_file_that_no_run_wrote_is_spared(name, fit, tmp_path, capsys):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("mine")
    assert fit(config=PLAIN) == 2 and f"holds {name}" in capsys.readouterr().err
    assert contents(tmp_path / "out") == {name: b"mine"}


def test_a_run_that_was_killed_while_its_files_moved_in_is_finished(fit, tmp_path):
    (tmp_path / "out/.new.partial").mkdir(parents=True)
    for name in ("posterior.nc", ".new.partial/run.json"):
        (tmp_path / "out" / name).write_text("half")
    assert fit(config=PLAIN) == 0 and jr.load(tmp_path / "out").model.rows.used == 400


def test_a_forced_run_keeps_permissions_and_links(fit, tmp_path):
    out, paper = tmp_path / "out", tmp_path / "paper.csv"
    assert fit(config=PLAIN) == 0
    (out / "posterior.nc").chmod(0o600)
    (out / "effects.csv").rename(paper).write_text("stale")
    os.symlink(paper, out / "effects.csv")
    assert fit("--force", config=PLAIN) == 0
    assert (out / "posterior.nc").stat().st_mode & 0o777 == 0o600
    assert (out / "effects.csv").is_symlink() and paper.read_text().startswith("name,mean")


def test_the_rows_are_kept_only_on_request(fit, tmp_path):
    assert fit(config=PLAIN) == fit("--keep-data", config=PLAIN, out="whole") == 0
    assert jr.load(tmp_path / "out").model.table.empty and len(jr.predict(jr.load(tmp_path / "whole"), draws=5)) == 400


def test_a_plain_fit_imports_no_jax_and_speaks_of_no_chains(fit, tmp_path):
    fit(config=PLAIN)
    code = """import sys, jaxroy as jr
from jaxroy.cli import main
assert main(["fit", "model.toml", "--out", "again"]) == 0
fit = jr.load("again", data="data.csv")
print(fit, jr.table(fit), jr.checks(fit).to_string())
jr.save(fit, "fit.nc", data=True)
sys.exit("jax" in sys.modules)"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    page = re.sub("<pre>.*</pre>|<style>.*</style>", "", (tmp_path / "again/report.html").read_text(), flags=re.S)
    assert "Estimator: " in done.stdout and "Estimator: " in page
    assert not re.findall(
        r"(?i)chain|converge|r.hat|\bess\b|figure-trace|figure-rank", done.stdout + done.stderr + page
    )


def test_unconverged_results_are_written_with_code_3(fit, tmp_path):
    assert fit(config=MODEL + "[sampler]\ndraws = 10") == 3
    assert "did not converge" in (tmp_path / "out" / "run.json").read_text()


def test_bad_input_gets_one_line_and_code_2(fit, tmp_path, capsys):
    assert fit(config=MODEL.replace("x2 + z", "x2 + zz")) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert "'zz'" in message and "Did you mean 'z'" in message
    assert not (tmp_path / "out").exists()


def test_compare_ranks_runs(fit, tmp_path):
    assert fit() == fit(config=MODEL + "prior = {gamma = {sd = 1000}}", out="vague") == 0
    assert main(["compare", str(tmp_path / "vague"), str(tmp_path / "out"), "--out", str(tmp_path / "table.csv")]) == 0
    table = pd.read_csv(tmp_path / "table.csv")
    assert table.name.tolist() == ["out", "vague"] and table.probability[0] > 0.999
    runs, data = ["compare", str(tmp_path / "vague"), str(tmp_path / "out")], tmp_path / "moved.csv"
    before = (tmp_path / "data.csv").rename(data).read_bytes()
    assert main(runs) == main([*runs, "--data", str(data), "--out", str(data)]) == 2 and data.read_bytes() == before
    assert main([*runs, "--data", str(data), "--out", str(tmp_path / "table.csv")]) == 0


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "checkpoint"}


def test_a_run_that_finishes_while_another_starts_is_not_overwritten(fit, tmp_path, monkeypatch, capsys):
    def overtaken(config, build=configs.build_model):
        (tmp_path / "out").mkdir()
        (tmp_path / "out" / "run.json").write_text("{}")
        return build(config)

    monkeypatch.setattr(configs, "build_model", overtaken)
    assert fit() == 2 and "holds a finished run" in capsys.readouterr().err
    assert contents(tmp_path / "out") == {"run.json": b"{}"}


def test_a_forced_run_that_cannot_be_written_loses_neither_run(fit, tmp_path, monkeypatch, capsys):
    out, other, replace = tmp_path / "out", MODEL + "[sampler]\nseed = 1", pathlib.Path.replace
    assert fit() == 0
    (out / "report.html").write_text("the first run's")
    before = contents(out)
    for name, moving_in in (("posterior.nc", False), ("run.json", False), ("effects.csv", True)):

        def full(source, target, name=name, moving_in=moving_in):
            if target.name == name and (target.parent == out) == moving_in and source.parent.name != "old":
                raise OSError(errno.ENOSPC, "No space left on device", str(source))
            return replace(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(pathlib.Path, "replace", full)
            assert fit("--force", config=other) == 2
        assert f"Cannot write {out / name}: No space left on device. The draws are kept" in capsys.readouterr().err
        assert contents(out) == before
    assert fit("--force", config=other) == 0 and "Resuming" in capsys.readouterr().err
    assert jr.load(out).settings["seed"] == 1
    assert {path.name for path in out.iterdir()} == before.keys() - {"report.html"}


def test_a_failed_predictive_check_is_told_once_everywhere(fit, roy_table, tmp_path, capsys):
    lumpy = roy_table.assign(y=roy_table.y / 4 + 3 * (roy_table.index % 2))
    lumpy.to_csv(tmp_path / "data.csv", index=False)
    fit()
    saved = jr.load(tmp_path / "out", data=tmp_path / "data.csv")
    assert saved.warnings.count(worry := predictive_check.misfit(saved)) == 1 and "predictive check" in worry
    assert capsys.readouterr().err.count(worry) == (tmp_path / "out" / "run.json").read_text().count(worry) == 1
    with pytest.warns(jr.JaxroyWarning) as caught:
        assert jr.sample(saved.model).warnings.count(worry) == 1
    assert [str(warning.message) for warning in caught].count(worry) == 1


@pytest.mark.parametrize(
    ("kind", "effects", "message"),
    [
        ("roy", "mte = [1.5]", "mte"),
        ("tobit", "by = []", "by"),
        ("panel_roy", 'by = "nowhere"', "no column 'nowhere'"),
        ("tobit", 'rows = ["nobody"]', "'nobody'"),
        ("twfe", "bands = 2", "bands"),
    ],
)
def test_a_bad_effects_value_is_found_before_sampling(kind, effects, message, tmp_path, capsys):
    options = jr.simulate(kind).attrs["model"]
    model = "".join(f"{key} = {json.dumps(value)}\n" for key, value in options.items() if isinstance(value, str))
    (tmp_path / "model.toml").write_text(f'[simulate]\n[model]\nkind = "{kind}"\n{model}[effects]\n{effects}')
    assert main(["fit", str(tmp_path / "model.toml"), "--out", str(tmp_path / "out")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "[effects]" in line and message in line and not (tmp_path / "out").exists()
