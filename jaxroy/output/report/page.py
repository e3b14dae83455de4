"""What the report says, gathered for its template."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from jaxroy.analysis import tables
from jaxroy.data.errors import listing
from jaxroy.inference import wording
from jaxroy.inference.fit import Fit
from jaxroy.inference.names import by_stem, split_name
from jaxroy.models.charts import Chart, NothingToShow
from jaxroy.models.findings import announce
from jaxroy.models.wording import count, number
from jaxroy.output.plots import build_chart
from jaxroy.output.plots.generic import slopes
from jaxroy.output.report import provenance
from jaxroy.output.report.svg import panels_as_svg
from jaxroy.output.report.verdict import doubts, verdict

_MOST_ROWS, _FOLDED_ROWS = 100, 25  # under one name


class Figure(NamedTuple):
    kind: str
    chart: Chart
    panels: list[str]


def render(fit: Fit, record: dict[str, Any], effects: pd.DataFrame, summary: pd.DataFrame, level: float) -> str:
    about, failures = wording.describe(fit.model), list[str]()
    kinds = ["posterior", *fit.model.results.figures, *["coefficients"] * bool(slopes(fit.model))]
    asked = record["config"].get("effects", {})
    options = {"weights": {key: asked[key] for key in ("instrument", "change", "policy") if key in asked}}
    results = list(_figures(fit, kinds, level, failures, options))
    checks = list(_figures(fit, ["ppc", "trace", "rank"], level, failures, {}))
    announce(failures)
    worries = dict.fromkeys([*fit.warnings, *_effect_worries(effects), *failures])
    findings = verdict(fit, list(worries), effects.index)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxroy.output.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"counted": count, "sentence": wording.capitalised}
    return environment.get_template("page.html").render(
        fit=fit,
        about=about,
        headline=wording.headline(fit.model, fit.pooled, level),
        design=wording.survey(fit.model),
        verdict=findings,
        doubts=doubts(findings),
        worries=list(worries),
        results=results,
        checks=checks,
        effects=_table(effects, about.terms),
        parameters=_table(summary, about.terms),
        mixing=_mixing(summary if fit.sampled is None else tables.summary(fit.unadjusted)),
        modes=[mode for mode in fit.modes if mode["weight"] >= 0.001],
        formulas=provenance.formulas(fit.model.options),
        priors=provenance.priors(fit.model.prior, about.terms),
        script=provenance.script(record["config"]),
        facts=provenance.facts(fit, record),
    )


def _figures(
    fit: Fit, kinds: list[str], level: float, failures: list[str], options: dict[str, dict[str, Any]]
) -> Iterator[Figure]:
    """Degenerate draws can defeat a chart. That must not cost the reader the page that would say what is wrong."""
    for kind in dict.fromkeys(kinds):
        try:
            chart = build_chart(fit, kind, level, options.get(kind, {}))
            yield Figure(kind, chart, panels_as_svg(chart, kind))
        except NothingToShow:
            continue
        except (ArithmeticError, LookupError, ValueError) as error:
            failures.append(f"The {kind} figure could not be drawn ({type(error).__name__}: {error}).")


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
        return f"{stem.removesuffix('_percent')} as a percentage, 100 (exp(effect) - 1)"
    return terms.get(stem, "")


def _mixing(summary: pd.DataFrame) -> dict[str, str]:
    ess = summary[["ess_bulk", "ess_tail"]].min(axis=None)
    return {"r_hat": number(summary["r_hat"].max(), 3), "ess": number(ess, 0)}
