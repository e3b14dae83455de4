"""A study's folder. Each finished batch is a Parquet file, written whole, until the end joins them into one."""

import contextlib
import json
import shutil
from pathlib import Path
from typing import Any

import pandas as pd

from jaxroy.data.errors import InputError, listing
from jaxroy.data.files.writing import plain, whole, write_csv, write_json
from jaxroy.inference.identity import differences
from jaxroy.output.folder import replacing
from jaxroy.studies.charts import CHARTS
from jaxroy.studies.columns import REPLICATIONS
from jaxroy.studies.results import Study

FORMAT = 1
_RECORD, _BATCHES = "study.json", "batches"
_REPLACEMENT = ".replacement"  # where a study runs until it can take the place of another


def open_study(folder: Path, identity: dict[str, Any], force: bool) -> tuple[Path, list[pd.DataFrame]]:
    """Where this study's batches go, and its rows so far. Another study is refused, or with `force` left till last."""
    if (folder / "run.json").exists():
        raise InputError(f"{folder} holds a fit. Choose another folder for the study.")
    identity = plain({"format": FORMAT, **identity})
    if problem := _other_study(folder, identity):
        if not force:
            raise InputError(f"{folder} holds {problem}. Choose another folder, or replace them with --force.")
        folder /= _REPLACEMENT
        if _other_study(folder, identity):
            shutil.rmtree(folder)
    if not (folder / _RECORD).exists():
        write_json(identity | {"finished": False}, folder / _RECORD)
    return folder, _read_rows(folder)


def _other_study(folder: Path, identity: dict[str, Any]) -> str:
    """What the folder holds that is not of this study; empty if there is nothing."""
    if not (folder / _RECORD).exists():
        return "results with no study.json to say what made them" if _results(folder) else ""
    try:
        old = json.loads((folder / _RECORD).read_text(encoding="utf-8"))
        changed = differences({key: old[key] for key in identity}, identity)
    except (OSError, KeyError, TypeError, ValueError):
        changed = ["its study.json, which is damaged"]
    causes = [key.removeprefix("config.") for key in changed if key != "tables"] or ["its simulated tables"]
    return f"a study that differs in {listing(causes)}" if changed else ""


def save_batch(folder: Path, rows: pd.DataFrame) -> None:
    name = f"point{rows['point'].iloc[0]}-from{rows['replication'].iloc[0]}.parquet"
    with whole(folder / _BATCHES / name) as scratch:
        rows.to_parquet(scratch, index=False)


def save_study(folder: Path, working: Path, study: Study, identity: dict[str, Any]) -> None:
    """The tables and the plots, all together. study.json, which says that the study is finished, goes last."""
    from jaxroy.output.plots.drawing import draw

    charts = {
        f"{kind}.png" if page == 1 else f"{kind}-{page}.png": chart
        for kind in CHARTS
        for page, chart in enumerate(study.charts(kind), start=1)
    }
    old = [path.name for path in _results(folder) if path.parent == folder]
    with replacing(folder, [*dict.fromkeys([*old, "replications.parquet", "summary.csv", *charts]), _RECORD]) as new:
        study.replications.to_parquet(new / "replications.parquet", index=False)
        write_csv(study.summary, new / "summary.csv", index=False)
        for name, chart in charts.items():
            draw(chart).savefig(new / name, dpi=150)
        write_json({"format": FORMAT, **identity, "finished": True, "warnings": study.warnings}, new / _RECORD)
        if working != folder:
            _remove_batches(folder)  # the other study's, which must never stand beside this one's record
    _remove_batches(folder)
    shutil.rmtree(folder / _REPLACEMENT, ignore_errors=True)


def _remove_batches(folder: Path) -> None:
    for path in (*folder.glob(f"{_BATCHES}/point*.parquet"), *folder.glob(f"{_BATCHES}/.*.partial")):
        path.unlink()
    with contextlib.suppress(OSError):
        (folder / _BATCHES).rmdir()


def _results(folder: Path) -> list[Path]:
    plots = [f"{kind}{page}.png" for kind in CHARTS for page in ("", "-[0-9]*")]
    patterns = ("replications.parquet", f"{_BATCHES}/point*.parquet", "summary.csv", *plots)
    return [path for pattern in patterns for path in sorted(folder.glob(pattern))]


def _read_rows(folder: Path) -> list[pd.DataFrame]:
    """Each replication once. A file that a crash has damaged is skipped, so that its replications run again."""
    tables, seen = [], set()
    for path in (path for path in _results(folder) if path.suffix == ".parquet"):
        try:
            rows = pd.read_parquet(path)[list(REPLICATIONS)].astype(REPLICATIONS)
        except (OSError, KeyError, ValueError):
            continue
        keys = list(zip(rows["point"], rows["replication"], strict=True))
        tables.append(rows[[key not in seen for key in keys]])
        seen.update(keys)
    return tables
