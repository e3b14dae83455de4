"""A study's folder. Each finished batch is a Parquet file, written whole, until the end joins them into one."""

import contextlib
import json
from pathlib import Path
from typing import Any

import pandas as pd

from jaxroy.data.errors import InputError, listing
from jaxroy.data.files.writing import plain, whole, write_csv, write_json
from jaxroy.inference.identity import differences
from jaxroy.studies.charts import CHARTS
from jaxroy.studies.columns import REPLICATIONS
from jaxroy.studies.results import Study

FORMAT = 1
_BATCHES = "batches"


def open_study(folder: Path, identity: dict[str, Any], force: bool) -> list[pd.DataFrame]:
    """The rows that the folder holds already. Another study's are refused, or with `force` removed."""
    record, identity = folder / "study.json", plain({"format": FORMAT, **identity})
    if (folder / "run.json").exists():
        raise InputError(f"{folder} holds a fit. Choose another folder for the study.")
    if record.exists():
        try:
            old = json.loads(record.read_text(encoding="utf-8"))
            changed = differences({key: old[key] for key in identity}, identity)
        except (OSError, KeyError, TypeError, ValueError):
            changed = ["its study.json, which is damaged"]
        causes = [key.removeprefix("config.") for key in changed if key != "tables"] or ["its simulated tables"]
        problem = f"a study that differs in {listing(causes)}" if changed else None
    else:
        problem = "results with no study.json to say what made them" if _results(folder) else None
    if problem and not force:
        raise InputError(f"{folder} holds {problem}. Choose another folder, or replace them with --force.")
    if problem:
        for path in _results(folder):
            path.unlink()
    if problem or not record.exists():
        write_json(identity | {"finished": False}, record)
    return _read_rows(folder)


def save_batch(folder: Path, rows: pd.DataFrame) -> None:
    name = f"point{rows['point'].iloc[0]}-from{rows['replication'].iloc[0]}.parquet"
    with whole(folder / _BATCHES / name) as scratch:
        rows.to_parquet(scratch, index=False)


def save_study(folder: Path, study: Study, identity: dict[str, Any]) -> None:
    """The tables and the plots; study.json, which says that the study is finished, goes last."""
    from jaxroy.output.plots.drawing import draw

    with whole(folder / "replications.parquet") as scratch:
        study.replications.to_parquet(scratch, index=False)
    write_csv(study.summary, folder / "summary.csv", index=False)
    for kind in CHARTS:
        for page, chart in enumerate(study.charts(kind), start=1):
            with whole(folder / (f"{kind}.png" if page == 1 else f"{kind}-{page}.png")) as scratch:
                draw(chart).savefig(scratch, format="png", dpi=150)
    write_json({"format": FORMAT, **identity, "finished": True, "warnings": study.warnings}, folder / "study.json")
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
