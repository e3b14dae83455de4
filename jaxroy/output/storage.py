"""`posterior.nc`: a netCDF-4 file that ArviZ opens, and from which `load` rebuilds the fit. It holds no pickles.

Format 1. The groups `posterior` and `sample_stats` follow ArviZ's conventions. The group `constant_data` holds the rows
and columns used. The root's attribute `jaxroy_format` is the version, and `jaxroy` is JSON with everything else.
A robust fit's `posterior` holds its adjusted draws, and `unadjusted_posterior` the chains as they were sampled.
"""

import dataclasses
import io
import json
import os
from typing import Any

import h5netcdf
import h5py
import numpy as np
import pandas as pd

import jaxroy
from jaxroy.data.errors import InputError
from jaxroy.data.files.writing import check_path, plain, whole
from jaxroy.data.survey import Survey, SurveyOptions
from jaxroy.data.table import RowCount
from jaxroy.inference.fit import Fit, by_chain, check_fit
from jaxroy.models.findings import AGAINST_2SLS, Finding, announce, noted
from jaxroy.models.spec import Spread
from jaxroy.output.column_codec import decode, encode
from jaxroy.output.stored import StoredFit, StoredModel, rebuild

FORMAT = 1
AXES = ("chain", "draw")
_RECORD = ("settings", "sampler", "modes", "converged", "seconds")
_SURVEY = ("robust", "weight_column", "cluster_column")
_UNADJUSTED = "unadjusted_posterior"
_DETAILED = {"unit", "period", "unidentified_cell", "level"}  # the dimensions that a summary leaves out unless asked

Group = dict[str, tuple[tuple[str, ...], np.ndarray]]  # variables by name, with their dimensions


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write the fit, with the rows and columns that it used, to one netCDF file."""
    model, path = check_fit(fit).model, check_path(path)
    columns = [pd.Index(column, dtype=column.dtype, tupleize_cols=False) for _, column in model.table.items()]
    encoded = [encode(column) for column in (model.table.index, *columns)]
    record = {name: getattr(fit, name) for name in _RECORD}
    refusal = model.refusal if isinstance(model, StoredModel) else ""  # whoever loads it may well be able to build it
    record["warnings"] = [message for message in fit.warnings if message != refusal]
    record |= {"version": jaxroy.__version__, "kind": model.kind, "options": model.options, "prior": model.prior}
    record |= {"rows": dataclasses.asdict(model.rows), "model_warnings": model.warnings, "notes": model.notes}
    record["spreads"] = {name: spread._asdict() for name, spread in fit.spreads.items()}
    record["iv"] = fit.iv and fit.iv._asdict()
    record["survey"] = {name: getattr(model.survey, name) for name in _SURVEY}
    record["columns"] = [about for _, about in encoded]
    groups = sampled_groups(fit)
    groups["constant_data"] = {f"column{i}": (("row",), values) for i, (values, _) in enumerate(encoded)}
    image = io.BytesIO()  # HDF5 cannot recover from a failed write to a disk, and takes the process down with it
    with h5netcdf.File(image, "w") as file:
        file.attrs["jaxroy_format"] = FORMAT
        file.attrs["jaxroy"] = json.dumps(plain(record))
        for name, variables in groups.items():
            _write_group(file.create_group(name), variables)
    with whole(path) as scratch:
        scratch.write_bytes(image.getbuffer())


def load(path: str | os.PathLike[str]) -> Fit:
    """A saved fit, under the prior that it had, from its file or from the folder that `jaxroy fit` wrote."""
    path = check_path(path)
    path = path / "posterior.nc" if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"There is no saved fit at {path}.")
    try:
        with h5py.File(path, "r") as file:
            if (version := int(np.ravel(file.attrs["jaxroy_format"])[0])) > FORMAT:
                raise InputError(f"{path} has format {version}, from a newer jaxroy. Upgrade jaxroy to read it.")
            fit = _read(file, json.loads(file.attrs["jaxroy"]))
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a fit saved by jaxroy, or it is damaged ({error}).") from None
    if isinstance(fit, StoredFit):
        announce([fit.model.refusal])
    return fit


def sampled_groups(fit: Fit) -> dict[str, Group]:
    model = fit.model
    counts: Group = {axis: ((axis,), np.arange(size)) for axis, size in zip(AXES, fit.shape, strict=True)}
    labels: Group = {dim: ((dim,), np.array(values, dtype=object)) for dim, values in model.coords.items()}
    groups = {
        group: counts | labels | {name: ((*AXES, *model.dims[name]), value) for name, value in draws.items()}
        for group, draws in (("posterior", fit.draws), (_UNADJUSTED, fit.sampled))
        if draws is not None
    }
    stats: Group = {name: (AXES, value > 0 if name == "diverging" else value) for name, value in fit.stats.items()}
    return groups | ({"sample_stats": counts | stats} if stats else {})


def _write_group(group: h5netcdf.Group, variables: Group) -> None:
    group.dimensions = {
        dim: size for dims, values in variables.values() for dim, size in zip(dims, values.shape, strict=True)
    }
    for name, (dims, values) in variables.items():
        dtype = h5py.string_dtype() if values.dtype == object else "int8" if values.dtype == bool else values.dtype
        variable = group.create_variable(name, dims, dtype, data=values.astype(dtype, copy=False))
        if values.dtype == bool:
            variable.attrs["dtype"] = "bool"  # xarray's convention, since netCDF has no booleans


def _read(file: h5py.File, record: dict[str, Any]) -> Fit:
    index, *columns = (
        decode(_values(file[f"constant_data/column{i}"]), about) for i, about in enumerate(record["columns"])
    )
    table = pd.DataFrame({column.name: pd.Series(column, dtype=column.dtype) for column in columns}).set_axis(index)
    posterior = file["posterior"]
    draws = {name: value[()] for name, value in posterior.items() if value.ndim > 1}
    dims = {name: tuple(axis[0].name.rpartition("/")[2] for axis in posterior[name].dims)[2:] for name in draws}
    stored = StoredModel(
        kind=record["kind"],
        options=record["options"],
        table=table,
        rows=RowCount(**record["rows"]),
        data=None,
        info=None,
        prior=record["prior"],
        dims=dims,
        coords={dim: tuple(_values(posterior[dim])) for axes in dims.values() for dim in axes},
        findings=tuple(noted(record["model_warnings"])),
        notes=record.get("notes", {}),
        detail=frozenset(name for name, axes in dims.items() if _DETAILED.intersection(axes)),
        survey=_survey(table, **record.get("survey", {})),
    )
    stats = {name: value[()].astype(float) for name, value in file.get("sample_stats", {}).items() if value.ndim == 2}
    fields: dict[str, Any] = {
        name: tuple(record[name]) if isinstance(record[name], list) else record[name] for name in _RECORD
    }
    fields["spreads"] = {
        name: Spread(*np.array([*pair.values()], float).tolist()) for name, pair in record.get("spreads", {}).items()
    }
    fields["findings"] = tuple(noted(record["warnings"]))
    if record.get("iv"):
        fields["findings"] += (Finding(AGAINST_2SLS, "unchecked", "", figures=record["iv"]),)
    fit = Fit(stored, draws, stats, **fields)
    model, pooled = rebuild(stored, fit.pooled)
    draws = by_chain({name: pooled[name] for name in model.dims}, fit.shape)
    if _UNADJUSTED in file:
        fields["sampled"] = draws | {name: value[()] for name, value in file[_UNADJUSTED].items() if name in draws}
    if isinstance(model, StoredModel) and model.refusal:
        fields["findings"] += tuple(noted([model.refusal]))
        return StoredFit(model, draws, stats, **fields)
    return Fit(model, draws, stats, **fields)


def _survey(
    table: pd.DataFrame, robust: bool = False, weight_column: str | None = None, cluster_column: str | None = None
) -> Survey:
    """For a model that cannot be built again, whose tables must still say how it was fitted."""
    return SurveyOptions(weight_column, cluster_column if cluster_column in table else None, robust).read(table, [])


def _values(variable: h5py.Dataset) -> np.ndarray:
    return (variable.asstr() if h5py.check_string_dtype(variable.dtype) else variable)[()]
