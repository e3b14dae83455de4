"""The folder that `jaxroy fit` writes."""

import json
import time
from pathlib import Path
from typing import Any

import pandas as pd

from jaxroy.analysis.tables import effects, summary
from jaxroy.data.errors import InputError
from jaxroy.data.files.writing import check_path, read_estimates, write_csv, write_json
from jaxroy.inference.fit import Fit
from jaxroy.output.folder import RUN_FILES, check_replaceable, replacing
from jaxroy.output.record import public, run_record
from jaxroy.output.report import report as report_fit
from jaxroy.output.report import write_report
from jaxroy.output.saving import format2, read, rows_to_keep
from jaxroy.output.saving.rows import without_rows
from jaxroy.output.saving.stored import StoredFit


def write_run(
    fit: Fit, folder: Path, config: dict[str, Any], seconds: dict[str, float], report: bool = True, data: bool = False
) -> pd.DataFrame:
    """Write the run's files and return its effects. An earlier run stays whole until this one is."""
    began, asked = time.perf_counter(), config.get("effects", {})
    with replacing(folder, RUN_FILES) as new:
        stored = without_rows(fit, asked)
        format2.write(stored, rows_to_keep(fit) if data else None, new / "posterior.nc")
        write_csv(summary(fit), new / "summary.csv")
        table = effects(stored, **public(asked)) if _has_effects(stored, asked) else effects(fit, **asked)
        write_csv(table, new / "effects.csv")
        tabulated = time.perf_counter()
        record = run_record(fit, config) | {"seconds": {**seconds, **fit.seconds, "results": tabulated - began}}
        if report:
            write_report(stored, new / "report.html", record, table, public(asked))
            record["seconds"]["report"] = time.perf_counter() - tabulated
        write_json(record, new / "run.json")
    return table


def _has_effects(stored: StoredFit, asked: dict[str, Any]) -> bool:
    """Whether they need not be worked out a second time."""
    return len(stored.kept.effects) > bool(asked.keys() & stored.kept.effect_options.keys())


def report_run(source: Path, target: Path | None = None, force: bool = False) -> Path:
    """The report of a run's folder, with the effects that its config asked for, or of a saved fit."""
    fit = read(check_path(source))[0]
    target = target or (source / "report.html" if source.is_dir() else source.with_suffix(".html"))
    target = target / "report.html" if target.is_dir() else target
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, so its name must end in .html, unlike {target}.")
    check_replaceable(target, force, "a report", lambda content: b'id="verdict"' in content)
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
