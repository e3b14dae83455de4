"""`report`: one self-contained page about a fit."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from jaxroy.analysis.tables import effects, summary
from jaxroy.data.files.writing import check_path, write_text
from jaxroy.inference.fit import Fit, check_fit
from jaxroy.output.record import run_record


def report(fit: Fit, path: str | os.PathLike[str] = "report.html", *, level: float = 0.95, **options: Any) -> Path:
    """Write the fit's report and return its path. A folder gets report.html. `options` are those of `jr.effects`."""
    target = check_path(path)
    record = run_record(check_fit(fit), {"effects": {"level": level, **options}}) | {"seconds": fit.seconds}
    target = target / "report.html" if target.is_dir() else target
    write_report(fit, target, record, effects(fit, level=level, **options), options)
    return target


def write_report(
    fit: Fit, path: Path, record: dict[str, Any], effect_table: pd.DataFrame, asked: dict[str, Any]
) -> None:
    """`record` is the content of run.json. `asked` has the options of `effect_table`, which the figures follow."""
    from jaxroy.output.report.page import render

    level = record["config"].get("effects", {}).get("level", 0.95)
    write_text(render(fit, record, effect_table, summary(fit, level=level), level, asked), path)
