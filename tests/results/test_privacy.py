"""People email reports and publish run folders: by default none holds a person's row or id, or a folder's name."""

import html
import os
import re

import h5py
import numpy as np
import pandas as pd
import pytest

import jaxroy as jr
from jaxroy.data.files.writing import write_csv, write_text
from jaxroy.output.report import page
from jaxroy.output.run import write_run

CHOICE, PANEL = ("y ~ x1", "d ~ x1 + z"), {"unit": "unit", "time": "time", "cohort": "cohort"}
OUTLIER = 4321.125
slow = pytest.mark.slow


def people(kind, id_column="id", **design):
    """Named rows, units and clusters, with a missing value and an outlier for the warnings to point at."""
    table = jr.simulate(kind, seed=2, **design)
    codes = pd.factorize(table[id_column])[0] if id_column in table else np.arange(len(table))
    table[id_column] = pd.Categorical([f"SECRET{code:04d}" for code in codes])
    table["village"] = [f"SECRETV{code % 12}" for code in codes]
    table.index = pd.CategoricalIndex([f"SECRETROW{k}" for k in range(len(table))])
    table.loc[table.index[table.y > 0][0], "y"] = OUTLIER
    table.iloc[3, table.columns.get_loc("v1" if "v1" in table else "x1")] = np.nan
    return table


def panel_roy():
    table = people("panel_roy", n=150, periods=2, random=1)
    return jr.panel_roy(table, "y ~ v1", "d ~ z", unit="id", time="t", cluster="village")


def unfinished():
    return jr.roy(people("roy", n=150, incomplete=0.2), *CHOICE, complete="complete", id="id", nu=np.inf)


MODELS = {
    "roy": lambda: jr.roy(people("roy", n=300), *CHOICE, id="id", cluster="village"),
    "heckman": lambda: jr.heckman(people("heckman", n=300), *CHOICE, cluster="village"),
    "panel_roy": panel_roy,
    "twfe": lambda: jr.twfe(people("twfe", "unit", n=24, periods=5), "y ~ x1", **PANEL, cluster="village"),
    "twfe-ar1": lambda: jr.twfe(
        people("twfe", "unit", n=24, periods=5), "y ~ x1", **PANEL, effect="dynamic", errors="ar1"
    ),
    "roy-unfinished": unfinished,
    "tobit-panel": lambda: jr.tobit(people("tobit", "unit", n=40, effects="normal"), "y ~ x1", unit="unit"),
}
SLOW = ("roy-unfinished", "tobit-panel")


@pytest.fixture(autouse=True)
def charts_as_text(monkeypatch):
    """Quicker than drawing them, and every label shows."""
    monkeypatch.setattr(page, "panels_as_svg", lambda chart, prefix: [html.escape(repr(chart))])


@pytest.mark.parametrize("name", [pytest.param(name, marks=slow if name in SLOW else ()) for name in MODELS])
def test_a_run_holds_no_id_value_or_folder_and_the_data_restore_it(name, tmp_path):
    fit = jr.sample(MODELS[name](), chains=2, draws=25)
    write_run(fit, tmp_path, {"data": "/home/SECRET/wave1.dta"}, {})
    jr.report(fit, tmp_path / "direct.html")
    jr.table(fit, path=tmp_path / "table.tex")
    for path in tmp_path.iterdir():
        content = path.read_bytes()
        assert not re.findall(rb".{0,60}(?:SECRET|4,?321\.1).{0,20}", content, re.S), path.name
        assert np.float64(OUTLIER).tobytes() not in content
        assert b"could not be drawn" not in content
    assert "wave1.dta" in (tmp_path / "run.json").read_text() and "SECRET" not in repr(fit)
    with h5py.File(tmp_path / "posterior.nc") as file:
        assert not fit.model.detail & set(file["posterior"])
    content = (tmp_path / "posterior.nc").read_bytes()
    assert not any(
        fit.draws[name].ravel()[-1].tobytes() in content
        for name in fit.model.detail
        if fit.draws[name].ravel()[-1:].any()
    )

    bare, whole = jr.load(tmp_path), jr.load(tmp_path, data=fit.model.source)
    for loaded in (bare, whole):
        pd.testing.assert_frame_equal(jr.effects(loaded), jr.effects(fit))
        assert jr.table(loaded) == jr.table(fit) and repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(jr.summary(whole, detail=True), jr.summary(fit, detail=True))
    if fit.model.detail:
        with pytest.raises(jr.InputError, match="data="):
            jr.summary(bare, detail=True)


@pytest.fixture(scope="module")
def choices():
    return jr.sample(MODELS["roy"](), chains=2, draws=25)


def test_a_report_quotes_no_table_column_or_folder_among_its_options(choices, tmp_path):
    table = choices.model.source.dropna()
    moved = table.assign(z=table.z + 1)
    (tmp_path / "SECRET").mkdir()
    moved.to_csv(file := tmp_path / "SECRET/policy.csv")
    fit = jr.sample(jr.roy(table, *CHOICE), chains=2, draws=25)
    for options in ({"policy": moved}, {"policy": {"z": moved.z}}, {"policy": file}, {"policy": str(file)}):
        text = html.unescape(jr.report(fit, tmp_path, **options).read_text())
        assert (
            "prte" in text and "SECRET" not in text and f"{moved.z.iloc[0]:.4f}"[:-1] not in text.partition("<pre>")[2]
        )
    assert "policy='policy.csv'" in text


def test_single_units_appear_when_they_are_asked_for(choices, tmp_path):
    assert "SECRET0007" in jr.report(choices, tmp_path, units=["SECRET0007"]).read_text()


def test_kept_rows_hold_no_one_who_was_left_out(tmp_path):
    table = people("roy", n=300)
    jr.save(jr.sample(jr.roy(table[:200], *CHOICE, id="id"), draws=10), tmp_path / "fit.nc", data=True)
    with h5py.File(tmp_path / "fit.nc") as file:
        (tmp_path / "rows.parquet").write_bytes(file["jaxroy/rows"][()].tobytes())
    kept = pd.read_parquet(tmp_path / "rows.parquet")
    assert len(kept) == len(kept["id"].astype("category").cat.categories) == 199
    assert not isinstance(kept.index, pd.CategoricalIndex) and "village" not in kept


def test_control_characters_in_labels_reach_no_file_and_no_terminal(tmp_path):
    table = jr.simulate("roy", n=300, seed=2).assign(group=["a", "b\0c", "d\x1b[2J\x07\x85"] * 100)
    fit = jr.sample(jr.roy(table, "y ~ group", "d ~ group + z"), chains=2, draws=25)
    write_run(fit, tmp_path, {"effects": {"by": "group"}}, {})
    texts = [path.read_text() for path in tmp_path.iterdir() if path.suffix != ".nc"]
    texts += [repr(fit), jr.table(fit, by="group")]
    assert not re.findall("[\0-\x08\x0b-\x1f\x7f-\x9f]", "".join(texts))
    assert jr.summary(jr.load(tmp_path, data=table)).equals(jr.summary(fit))


def test_a_file_that_is_written_again_keeps_its_mode_and_its_links(tmp_path):
    paper, link, twin = (tmp_path / name for name in ("paper.tex", "link.tex", "twin.tex"))
    paper.write_text("stale")
    paper.chmod(0o640)
    os.symlink(paper, link)
    write_text("through the link", link)
    assert link.is_symlink() and paper.read_text() == "through the link" and paper.stat().st_mode & 0o777 == 0o640
    os.link(paper, twin)
    write_csv(pd.DataFrame({"a": [1]}), twin, index=False)
    assert paper.read_text() == "a\n1\n" and sorted(os.listdir(tmp_path)) == ["link.tex", "paper.tex", "twin.tex"]
