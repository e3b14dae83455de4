"""What the report says, gathered for its template."""

from typing import Any, NamedTuple

import jinja2
import markupsafe
import pandas as pd

from jaxroy.analysis import tables
from jaxroy.data.errors import listing
from jaxroy.data.files.writing import printable
from jaxroy.inference import wording
from jaxroy.inference.fit import Fit
from jaxroy.inference.names import by_stem, split_name
from jaxroy.models.charts import Chart
from jaxroy.models.findings import announce, by_check, doubts
from jaxroy.models.wording import count, number
from jaxroy.output.plots import gallery
from jaxroy.output.report import provenance
from jaxroy.output.report.svg import panels_as_svg

_MOST_ROWS, _FOLDED_ROWS = 100, 25  # under one name


class Figure(NamedTuple):
    kind: str
    chart: Chart
    panels: list[str]


def render(
    fit: Fit, record: dict[str, Any], effects: pd.DataFrame, summary: pd.DataFrame, level: float, asked: dict[str, Any]
) -> str:
    about = wording.describe(fit.model)
    figures, failures = _figures(fit, level, asked)
    announce(failures)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxroy.output.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if isinstance(value, markupsafe.Markup) else printable(value),
    )
    environment.filters |= {"counted": count, "sentence": wording.capitalised}
    return environment.get_template("page.html").render(
        fit=fit,
        about=about,
        headline=wording.headline(fit.model, fit.pooled, level),
        verdict=by_check(fit.findings),
        doubts=doubts(fit.findings),
        worries=list(dict.fromkeys([*fit.warnings, *_effect_worries(effects), *failures])),
        results=[figure for figure in figures if figure.kind not in gallery.CHECKS],
        checks=[figure for figure in figures if figure.kind in gallery.CHECKS],
        effects=_table(effects, about.terms),
        parameters=_table(summary, about.terms),
        mixing=None if fit.independent else _mixing(summary if fit.sampled is None else tables.summary(fit.unadjusted)),
        modes=[mode for mode in fit.modes if mode["weight"] >= 0.001],
        formulas=provenance.formulas(fit.model.options),
        priors=provenance.priors(fit.model.prior, about.terms),
        script=provenance.script(record["config"]).splitlines(),
        facts=provenance.facts(fit, record),
    )


def _figures(fit: Fit, level: float, asked: dict[str, Any]) -> tuple[list[Figure], list[str]]:
    """Those that can be drawn, and what went wrong with any others."""
    figures, failures = [], []
    for kind, (chart, reason, failed) in gallery.attempts(fit, level, asked):
        failures += [reason] * failed
        try:
            figures += [Figure(kind, chart, panels_as_svg(chart, kind))] if chart else []
        except (ArithmeticError, LookupError, ValueError) as error:
            failures.append(gallery.failure(kind, error))
    return figures, failures


def _effect_worries(effects: pd.DataFrame) -> list[str]:
    unknown = effects.index[effects["median"].isna()]
    return [f"These data do not identify {listing(unknown)}."] if len(unknown) else []


def _table(table: pd.DataFrame, terms: dict[str, str]) -> dict[str, Any]:
    """Rows in groups by name, with their notes numbered. Long groups are folded, and very long ones cut."""
    notes: dict[str, int] = {}
    groups = []
    table = table[~table.index.duplicated()]
    for stem, names in by_stem(table.index).items():
        rows = []
        for name, row in zip(names, table.loc[names[:_MOST_ROWS]].to_dict("records"), strict=False):
            mark = notes.setdefault(row["note"], len(notes) + 1) if row["note"] else None
            meaning = "" if stem else _meaning(split_name(name)[0], terms)
            rows.append({"name": name, "meaning": meaning, "mark": mark, **wording.cells(row)})
        folded = bool(stem) and len(names) > _FOLDED_ROWS
        groups.append(
            {"stem": stem, "meaning": _meaning(stem, terms), "rows": rows, "size": len(names), "folded": folded}
        )
    return {"groups": groups, "notes": list(notes)}


def _meaning(stem: str, terms: dict[str, str]) -> str:
    if stem not in terms and stem.endswith("_percent"):
        return f"{stem.removesuffix('_percent')} in percent"
    return terms.get(stem, "")


def _mixing(summary: pd.DataFrame) -> dict[str, str]:
    ess = summary[["ess_bulk", "ess_tail"]].min(axis=None)
    return {"r_hat": number(summary["r_hat"].max(), 3), "ess": number(ess, 0)}
