"""Groups of arrays in a netCDF-4 file, laid out as ArviZ expects them."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from jaxroy.data.files.writing import plain, printable, whole
from jaxroy.inference.fit import Fit
from jaxroy.models.spec import Draws, Spread

AXES = ("chain", "draw")
UNADJUSTED = "unadjusted_posterior"
RUN = ("settings", "sampler", "modes", "converged", "seconds")  # the fields of a fit that go into JSON as they are

Group = dict[str, tuple[tuple[str, ...], np.ndarray]]  # variables by name, with their dimensions


def sampled_groups(fit: Fit) -> dict[str, Group]:
    model = fit.model
    counts: Group = {axis: ((axis,), np.arange(size)) for axis, size in zip(AXES, fit.shape, strict=True)}
    labels: Group = {dim: ((dim,), np.array(values, dtype=object)) for dim, values in model.coords.items()}
    groups = {
        group: counts | labels | {name: ((*AXES, *model.dims[name]), value) for name, value in draws.items()}
        for group, draws in (("posterior", fit.draws), (UNADJUSTED, fit.sampled))
        if draws is not None
    }
    stats: Group = {name: (AXES, value > 0 if name == "diverging" else value) for name, value in fit.stats.items()}
    return groups | ({"sample_stats": counts | stats} if stats else {})


def write(path: Path, version: int, record: Mapping[str, Any], groups: Mapping[str, Group]) -> None:
    image = io.BytesIO()  # HDF5 cannot recover from a failed write to a disk, and takes the process down with it
    with h5netcdf.File(image, "w") as file:
        file.attrs["jaxroy_format"] = version
        file.attrs["jaxroy"] = json.dumps(plain(record))
        for name, variables in groups.items():
            _write_group(file.create_group(name), variables)
    with whole(path) as scratch:
        scratch.write_bytes(image.getbuffer())


def _write_group(group: h5netcdf.Group, variables: Group) -> None:
    group.dimensions = {
        printable(dim): size
        for dims, values in variables.values()
        for dim, size in zip(dims, values.shape, strict=True)
    }
    for name, (dims, values) in variables.items():
        if values.dtype == object:  # netCDF's text cannot hold every character, so the JSON has the exact labels
            values = np.array([printable(label) for label in values], dtype=object)
        dtype = h5py.string_dtype() if values.dtype == object else "int8" if values.dtype == bool else values.dtype
        data = values.astype(dtype, copy=False)
        variable = group.create_variable(printable(name), tuple(map(printable, dims)), dtype, data=data)
        if values.dtype == bool:
            variable.attrs["dtype"] = "bool"  # xarray's convention, since netCDF has no booleans


def read_draws(file: h5py.File, group: str, names: Mapping[str, object]) -> Draws | None:
    return {name: file[group][printable(name)][()] for name in names} if group in file else None


def read_run(file: h5py.File, record: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a fit that every format holds alike."""
    fields = {name: tuple(record[name]) if isinstance(record[name], list) else record[name] for name in RUN}
    stats = {name: value[()].astype(float) for name, value in file.get("sample_stats", {}).items() if value.ndim == 2}
    spreads = {
        name: Spread(*np.array([*pair.values()], float).tolist()) for name, pair in record.get("spreads", {}).items()
    }
    return fields | {"stats": stats, "spreads": spreads}
