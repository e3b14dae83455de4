import dataclasses
import inspect
import json
import math

import jax
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxroy as jr
from jaxroy.cli import main
from jaxroy.inference import chains
from jaxroy.runtime.devices import on_cpu
from jaxroy.studies import run, store
from jaxroy.studies.charts import CHARTS

SMALL = {"sampler": {"draws": 250}, "quantities": ["ate"]}


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(store, "CHARTS", {})


def test_the_summary_follows_from_the_replications(unbroken):
    assert len(unbroken.summary) == 2 * 5 and len(unbroken.replications) == 2 * 6 * 5
    line = unbroken.summary.query("name == 'ate' and ate == 2").iloc[0]
    rows = unbroken.replications.query("name == 'ate' and ate == 2")
    error = (rows["mean"] - rows["truth"]).to_numpy()
    assert line["truth"] == pytest.approx(2, abs=0.05)
    assert line["bias"] == pytest.approx(error.mean())
    assert line["bias_mcse"] == pytest.approx(error.std(ddof=1) / math.sqrt(6))
    assert line["rmse"] == pytest.approx(math.sqrt(np.mean(error**2)))
    assert line["coverage"] == np.mean((rows["lower"] < rows["truth"]) & (rows["truth"] < rows["upper"]))
    assert line["width"] == pytest.approx((rows["upper"] - rows["lower"]).mean())
    assert (line["converged"], line["replications"], line["failed"], line["missing"]) == (1, 6, 0, 0)
    assert (abs(unbroken.summary["bias"]) < 4 * unbroken.summary["sd"] / math.sqrt(6)).all()


def test_a_replication_can_be_repeated_by_hand_from_its_seed(unbroken):
    row = unbroken.replications.query("name == 'ate'").iloc[-1]
    table = jr.simulate("roy", n=400, ate=row["ate"], seed=row["seed"])
    model, settings = jr.roy(table, **table.attrs["model"]), {"seed": row["seed"], "draws": 250}
    fit = jr.sample(model, **settings) if on_cpu() else jr.sample_many([model], **settings)[0]
    assert row["truth"] == table.attrs["truth"]["ate"]
    assert row["mean"] == pytest.approx(fit.model.results.headline(fit.model, fit.pooled).draws.mean(), abs=1e-6)


def test_other_batches_grids_and_numbers_treated_change_no_bit_and_compile_nothing(config, unbroken, caplog):
    with jax.log_compiles():
        other = jr.study(config, grid={"ate": [2.0]}, replications=4, batch=3)
        jr.study(config, grid={"intercept": [0.5]}, replications=1)
    assert not [record for record in caplog.records if "Compiling" in record.message]
    expected = unbroken.replications.query("ate == 2 and replication < 4").assign(point=0).reset_index(drop=True)
    assert_frame_equal(other.replications, expected, check_exact=True)
    assert unbroken.replications["seed"].nunique() == 12


def test_the_command_writes_its_files_resumes_and_refuses_a_changed_config(
    config, unbroken, tmp_path, monkeypatch, capsys
):
    command, batches, run_batch = ["study", str(config), "--out", str(tmp_path)], [], run.run_batch

    def interrupted(plan, work, device):
        batches.append(work)
        if len(batches) == 3:
            raise KeyboardInterrupt
        return run_batch(plan, work, device)

    monkeypatch.setattr(run, "run_batch", interrupted)
    assert main([*command, "--batch", "2"]) == 130
    (tmp_path / "batches" / "point0-from0.parquet").write_bytes(b"PAR1 cut short by a power failure")
    assert main([*command, "--replications", "7"]) == 2
    assert "differs in replications" in capsys.readouterr().err

    assert main(command) == 0
    assert batches[3:] == [(0, (0, 1, 4, 5)), (1, (0, 1, 2, 3, 4, 5))]
    assert_frame_equal(pd.read_parquet(tmp_path / "replications.parquet"), unbroken.replications, check_exact=True)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "summary.csv")["rmse"], unbroken.summary["rmse"])
    files = {"study.json", "summary.csv", "replications.parquet", *(f"{kind}.png" for kind in CHARTS)}
    assert {path.name for path in tmp_path.iterdir()} == files
    assert json.loads((tmp_path / "study.json").read_text())["finished"]

    monkeypatch.setattr(store, "CHARTS", {})
    assert main(command) == 0 and len(batches) == 5  # a finished study runs nothing again
    assert main([*command, "--replications", "1", "--force"]) == 0
    assert len(pd.read_parquet(tmp_path / "replications.parquet")) == 2 * 5


def test_failures_are_recorded_and_counted(unbroken):
    def generator(*, seed, share):
        table = jr.simulate("roy", n=400, seed=seed)
        if seed % 3 == 0:
            raise ZeroDivisionError("unlucky")
        return table.assign(d=table["d"] * (seed % 3 == 1)), {"ate": table.attrs["truth"]["ate"]}

    model = {"kind": "roy", "outcome": "y ~ x1 + x2", "selection": "d ~ x1 + x2 + z", "nu": math.inf}
    with pytest.warns(jr.JaxroyWarning, match="of 9 replications failed"):
        result = jr.study(generator, grid={"share": [[1, 2]]}, models={"mine": model}, replications=9, **SMALL)
    rows, line = result.replications, result.summary.iloc[0]
    assert list(rows["replication"]) == list(range(9))
    kinds = rows["error"].fillna("none").str.partition(":")[0]
    assert list(kinds) == [("ZeroDivisionError", "none", "InputError")[seed % 3] for seed in rows["seed"]]
    assert kinds.nunique() == 3
    assert (line["failed"], line["replications"]) == ((kinds != "none").sum(), (kinds == "none").sum())
    assert line["converged"] == line["replications"] / 9 and line["share"] == "[1, 2]"


def test_a_study_in_which_everything_fails_says_so(unbroken, tmp_path, capsys):
    (path := tmp_path / "bad.toml").write_text(
        'replications = 1\n[simulate]\nkind = "roy"\nn = 400\n[sampler]\ndraws = 50\n[effects]\nqte = 7'
    )
    assert main(["study", str(path), "--out", str(tmp_path)]) == 3
    assert "qte must be" in capsys.readouterr().err
    assert list(pd.read_csv(tmp_path / "summary.csv")["failed"]) == [1]


def test_a_changed_generator_is_refused(unbroken, tmp_path, no_plots):
    def generator_with(ate):
        def generator(*, seed):
            table = jr.simulate("roy", n=400, seed=seed, ate=ate)
            table.attrs["model"]["kind"] = "roy"
            return table

        return generator

    jr.study(generator_with(1), replications=1, out=tmp_path, **SMALL)
    with pytest.raises(jr.InputError, match="differs in its simulated tables"):
        jr.study(generator_with(2), replications=1, out=tmp_path, **SMALL)


def test_by_fits_each_value_of_a_column_and_labels_its_quantities(unbroken):
    def generator(*, seed):
        parts = [jr.simulate("roy", n=400, seed=seed + t, ate=3 * t).assign(t=t) for t in (1, 2)]
        return pd.concat(parts, ignore_index=True), {"ate": 4.5, "ate[1]": 3, "ate[2]": 6, "beta0[Intercept]": 1}

    model = {"kind": "roy", "outcome": "y ~ x1 + x2", "selection": "d ~ x1 + x2 + z", "nu": math.inf, "by": "t"}
    rows = jr.study(generator, models={"each": model}, replications=1, sampler={"draws": 250}, effects={"qte": []})
    rows = rows.replications.set_index("name")
    assert rows["truth"].to_dict() == {"beta0[1,Intercept]": 1, "ate[1]": 3, "beta0[2,Intercept]": 1, "ate[2]": 6}
    assert (abs(rows["mean"] - rows["truth"]) < 4 * rows["sd"]).all()


@pytest.mark.cpu
def test_draws_that_call_for_a_safer_sampler_get_it(config, unbroken, monkeypatch):
    def doubting(model, settings, tune=chains.tune):
        sampler = tune(model, settings)
        safer = dataclasses.replace(sampler, name="safer", review=None)
        return dataclasses.replace(sampler, review=lambda draws: safer if settings["seed"] % 2 else None)

    monkeypatch.setattr(chains, "tune", doubting)
    rows = jr.study(config, grid={"ate": [0.0]}).replications
    assert list(rows["kernel"] == "safer") == list(rows["seed"] % 2 == 1) and rows["kernel"].nunique() == 2
    assert list(rows["mean"]) == list(unbroken.replications.query("ate == 0")["mean"])


def test_study_stays_a_documented_function_once_its_package_is_imported():
    assert "grid" in inspect.signature(jr.study).parameters
    assert "replications:" in jr.study.__doc__


@pytest.mark.parametrize(
    ("kind", "quantity"),
    [("roy", "ate"), ("heckman", "mean"), ("twfe", "att"), ({"kind": "panel_roy", "n": 200, "rho_level": 0.5}, "ate")],
)
def test_a_model_that_asks_for_the_plain_call_inherits_no_likelihood(kind, quantity):
    found = jr.study(kind, models={"plain": {"errors": "auto"}}, quantities=[quantity], replications=2)
    assert set(found.replications.kernel) == {"independent draws"}
