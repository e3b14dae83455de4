"""Format 2, which holds a fit's results and, only if that is asked for, its rows.

The groups `posterior`, `sample_stats` and, for a robust fit, `unadjusted_posterior` follow ArviZ's conventions, and
`effects` has the draws of the default effects in the same way. `jaxroy` has what only jaxroy reads: the other arrays of
draws, to which the record refers by position; the sealed draws for single units; and any rows, as a Parquet file.
"""

import dataclasses
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

import jaxroy
from jaxroy.data.table import RowCount
from jaxroy.inference.wording import SurveyOutline
from jaxroy.models import charts
from jaxroy.models.findings import Finding
from jaxroy.models.spec import Effect, Equations, Lacks, Model
from jaxroy.output.record import FORMAT
from jaxroy.output.saving import netcdf, parquet
from jaxroy.output.saving.fingerprint import Fingerprint
from jaxroy.output.saving.stored import Kept, KeptChart, KeptEffects, StoredFit, answering_from

_MODEL = ("kind", "options", "prior", "notes", "measure")  # the fields that go into JSON as they are
_KEPT = ("facts", "log_ratios", "log_unit", "effect_options", "chart_options")
_LAYERS = {layer.__name__: layer for layer in charts.Layer.__subclasses__()}


def write(fit: StoredFit, table: pd.DataFrame | None, path: Path) -> None:
    model, kept, groups = fit.model, fit.kept, netcdf.sampled_groups(fit)
    default = kept.effects[0].effects if kept.effects else []
    arrays = _Arrays([effect.draws for effect in default])
    record = {name: getattr(fit, name) for name in netcdf.RUN} | {name: getattr(model, name) for name in _MODEL}
    record |= {name: getattr(kept, name) for name in _KEPT}
    record |= {name: getattr(kept, name)._asdict() for name in ("description", "survey", "fingerprint")}
    record |= {
        "version": jaxroy.__version__,
        "rows": dataclasses.asdict(model.rows),
        "dims": model.dims,
        "coords": model.coords,
        "detail": sorted(model.detail),
        "equations": model.equations and {"name": model.equations.name, "likelihood": model.equations.likelihood},
        "findings": [vars(found) for found in fit.findings],
        "model_findings": len(model.findings),
        "spreads": {name: spread._asdict() for name, spread in fit.spreads.items()},
        "headlines": [arrays.describe(effect) for effect in kept.headlines],
        "effects": [[options, [arrays.describe(effect) for effect in effects]] for options, effects in kept.effects],
        "charts": [each._asdict() | {"chart": _describe_chart(each.chart)} for each in kept.charts],
    }
    draws = np.array(arrays.found, float).T.reshape(*fit.shape, len(arrays.found))
    counts = {axis: groups["posterior"][axis] for axis in netcdf.AXES}
    names = np.array([effect.name for effect in default], dtype=object)
    axes = (*netcdf.AXES, "effect")
    groups["effects"] = counts | {"effect": (("effect",), names), "effects": (axes, draws[..., : len(names)])}
    groups["jaxroy"] = {"arrays": ((*netcdf.AXES, "array"), draws[..., len(names) :])}
    files = {"sealed": kept.sealed, "rows": b"" if table is None else parquet.encode(table)}
    groups["jaxroy"] |= {
        name: ((f"{name}_byte",), np.frombuffer(file, np.uint8)) for name, file in files.items() if file
    }
    netcdf.write(path, FORMAT, record, groups)


def read(file: h5py.File, record: dict[str, Any]) -> tuple[StoredFit, pd.DataFrame | None]:
    """The fit, and its rows if the file holds them."""
    own = file["jaxroy"]
    draws = np.concatenate([file["effects/effects"][()], own["arrays"][()]], axis=2)
    arrays = np.ascontiguousarray(draws.reshape(draws.shape[0] * draws.shape[1], -1).T)
    kept = Kept(
        **{name: record[name] for name in _KEPT},
        description=charts.Description(**record["description"]),
        survey=SurveyOutline(**record["survey"]),
        fingerprint=Fingerprint(**record["fingerprint"]),
        headlines=[_effect(about, arrays) for about in record["headlines"]],
        effects=[KeptEffects(key, [_effect(about, arrays) for about in rows]) for key, rows in record["effects"]],
        charts=[KeptChart(**about)._replace(chart=_chart(about["chart"])) for about in record["charts"]],
        sealed=own["sealed"][()].tobytes() if "sealed" in own else b"",
    )
    findings = tuple(_finding(about) for about in record["findings"])
    model = Model(
        **{name: record[name] for name in _MODEL},
        table=pd.DataFrame(),
        rows=RowCount(**record["rows"]),
        data=None,
        info=None,
        dims={name: tuple(axes) for name, axes in record["dims"].items()},
        coords={dim: tuple(labels) for dim, labels in record["coords"].items()},
        equations=record["equations"] and Equations(draw=Lacks("estimator"), **record["equations"]),
        findings=findings[: record["model_findings"]],
        detail=frozenset(record["detail"]),
    )
    fields = netcdf.read_run(file, record)
    for name, group in (("draws", "posterior"), ("sampled", netcdf.UNADJUSTED)):
        fields[name] = netcdf.read_draws(file, group, model.dims)
    table = parquet.decode(own["rows"][()].tobytes()) if "rows" in own else None
    return StoredFit(answering_from(kept, model), findings=findings, kept=kept, **fields), table


class _Arrays:
    """The arrays of draws that the effects hold, each of them once."""

    def __init__(self, first: list[np.ndarray]) -> None:
        self.found = first
        self.places = {id(values): place for place, values in enumerate(first)}

    def place(self, values: np.ndarray) -> int:
        if id(values) not in self.places:
            self.places[id(values)] = len(self.found)
            self.found.append(values)
        return self.places[id(values)]

    def describe(self, effect: Effect) -> dict[str, Any]:
        baseline: Any = effect.baseline
        return vars(effect) | {
            "draws": self.place(effect.draws),
            "bounds": None if effect.bounds is None else [self.place(end) for end in effect.bounds],
            "baseline": {"array": self.place(baseline)} if np.ndim(baseline) else baseline,
        }


def _effect(about: dict[str, Any], arrays: np.ndarray) -> Effect:
    bounds, baseline = about["bounds"], about["baseline"]
    found = {
        "draws": arrays[about["draws"]],
        "bounds": bounds and arrays[bounds],
        "baseline": arrays[baseline["array"]] if isinstance(baseline, dict) else baseline,
        "columns": {name: np.nan if value is None else value for name, value in about["columns"].items()},
    }
    return Effect(**about | found)


def _finding(about: dict[str, Any]) -> Finding:
    figures = {name: np.nan if value is None else float(value) for name, value in about["figures"].items()}
    return dataclasses.replace(Finding(**about), figures=figures)


def _describe_chart(chart: charts.Chart | None) -> dict[str, Any] | None:
    return None if chart is None else vars(chart) | {"panels": [_describe_panel(panel) for panel in chart.panels]}


def _describe_panel(panel: charts.Panel) -> dict[str, Any]:
    layers = []
    for layer in panel.layers:
        parts = {name: np.asarray(part) if hasattr(part, "__array__") else part for name, part in vars(layer).items()}
        layers.append([type(layer).__name__, parts])
    return vars(panel) | {"layers": layers, "xticks": list(panel.xticks.items())}


def _chart(about: dict[str, Any] | None) -> charts.Chart | None:
    return None if about is None else dataclasses.replace(charts.Chart(**about), panels=[*map(_panel, about["panels"])])


def _panel(about: dict[str, Any]) -> charts.Panel:
    layers = []
    for kind, parts in about["layers"]:
        numbers = [name for name, part in parts.items() if isinstance(part, list) and name != "labels"]
        layers.append(_LAYERS[kind](**parts | {name: np.array(parts[name], float) for name in numbers}))
    xlim, ylim = (about[name] and tuple(about[name]) for name in ("xlim", "ylim"))
    return dataclasses.replace(charts.Panel(**about), layers=layers, xticks=dict(about["xticks"]), xlim=xlim, ylim=ylim)
