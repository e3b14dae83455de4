"""The folder that `jaxroy fit` writes."""

import json
import time
from pathlib import Path
from typing import Any

import pandas as pd

from jaxroy.analysis.tables import effects, summary
from jaxroy.data.errors import InputError
from jaxroy.data.files.writing import read_estimates, write_csv, write_json
from jaxroy.inference.fit import Fit
from jaxroy.output.folder import replacing
from jaxroy.output.record import run_record
from jaxroy.output.report import report as report_fit
from jaxroy.output.report import write_report
from jaxroy.output.storage import load, save


def write_run(
    fit: Fit, folder: Path, config: dict[str, Any], seconds: dict[str, float], report: bool = True
) -> pd.DataFrame:
    """Write the run's files and return its effects. An earlier run stays whole until this one is."""
    began = time.perf_counter()
    with replacing(folder, ("posterior.nc", "summary.csv", "effects.csv", "report.html", "run.json")) as new:
        save(fit, new / "posterior.nc")
        write_csv(summary(fit), new / "summary.csv")
        table = effects(fit, **config.get("effects", {}))
        write_csv(table, new / "effects.csv")
        tabulated = time.perf_counter()
        record = run_record(fit, config) | {"seconds": {**seconds, **fit.seconds, "results": tabulated - began}}
        if report:
            write_report(fit, new / "report.html", record, table, config.get("effects", {}))
            record["seconds"]["report"] = time.perf_counter() - tabulated
        write_json(record, new / "run.json")
    return table


def report_run(source: Path, target: Path | None = None) -> Path:
    """The report of a run's folder, with the effects that its config asked for, or of a saved fit."""
    fit = load(source)
    target = target or (source / "report.html" if source.is_dir() else source.with_suffix(".html"))
    target = target / "report.html" if target.is_dir() else target
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, so its name must end in .html, unlike {target}.")
    if not all((source / name).is_file() for name in ("run.json", "effects.csv")):
        return report_fit(fit, target)
    record, table = _read_run(fit, source)
    write_report(fit, target, record, table, record["config"].get("effects", {}))
    return target


def _read_run(fit: Fit, folder: Path) -> tuple[dict[str, Any], pd.DataFrame]:
    """The effects are read and not computed again, since they may use columns that the saved fit does not hold."""
    try:
        saved = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        record = run_record(fit, dict(saved["config"]))
        record |= {"versions": dict(saved["versions"]), "device": record["device"] | dict(saved["device"])}
        record["seconds"] = {phase: float(seconds) for phase, seconds in dict(saved["seconds"]).items()}
        return record, read_estimates(folder / "effects.csv")
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"run.json or effects.csv in {folder} is damaged ({error!r}). For a report without them, name "
            f"{folder / 'posterior.nc'} itself."
        ) from None
