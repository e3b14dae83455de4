"""What a study leaves in its folder."""

import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.studies import store


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    monkeypatch.setattr(store, "CHARTS", {})


def generator(*, seed, mean=0.0, source=None, frame=None):
    return pd.DataFrame({"y": np.random.default_rng(seed).normal(mean, 1, 20)}), {"mean": mean}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_force_keeps_the_old_study_until_the_new_one_is_whole_and_resumes(tmp_path):
    calls, stop = [], [None]

    def average(table):
        calls.append(None)
        if len(calls) == stop[0]:
            raise KeyboardInterrupt
        return {"mean": table.y.mean()}

    def run(mean, **options):
        calls.clear()
        design = {"kind": generator, "mean": mean}
        return jr.study(design, models={"average": average}, replications=6, batch=2, out=tmp_path, **options)

    run(0.0)
    before, stop[0] = contents(tmp_path), 6  # the trial run, two batches, and one more
    with pytest.raises(KeyboardInterrupt):
        run(5.0, force=True)
    assert contents(tmp_path) == before
    with pytest.raises(jr.InputError, match="differs in simulate.mean"):
        run(5.0)
    assert run(5.0, force=True).summary["replications"].item() == 6 and len(calls) == 3
    assert {path.name for path in tmp_path.iterdir()} == set(before)
    assert pd.read_parquet(tmp_path / "replications.parquet")["truth"].tolist() == [5.0] * 6


def test_no_output_names_a_folder_or_quotes_a_table(tmp_path):
    (secret := tmp_path / "confidential study").mkdir()
    (secret / "a.csv").touch()

    def reader(table, source):
        return {"mean": table.y.mean() if table.y.iloc[0] > 0 else open(secret / "absent.csv")}  # noqa: SIM115

    result = jr.study(
        {"kind": generator, "frame": pd.DataFrame({"name": ["confidential"]})},
        grid={"source": [str(secret / "a.csv"), "C:\\confidential\\b.csv"]},
        models={"reader": {"kind": reader, "source": secret / "a.csv"}},
        replications=6,
        out=tmp_path / "out",
    )
    assert result.summary["source"].tolist() == ["a.csv", "b.csv"] and "'absent.csv'" in result.warnings[0]
    rows = pd.read_parquet(tmp_path / "out/replications.parquet").to_csv()
    for text in (rows, *((tmp_path / "out" / name).read_text() for name in ("study.json", "summary.csv"))):
        assert "confidential" not in text and tmp_path.name not in text
