"""`save` and `load`: a fit as one netCDF-4 file, which ArviZ opens too. It holds no pickles.

The root's attribute `jaxroy_format` is the version of the layout, and `jaxroy` is JSON with all that is not an array.
"""

import dataclasses
import json
import os
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from jaxroy.data.errors import ForbiddenFormula, InputError
from jaxroy.data.files.writing import check_path
from jaxroy.data.options import check_flag
from jaxroy.inference.fit import Fit, check_fit
from jaxroy.models.findings import announce
from jaxroy.output.record import FORMAT
from jaxroy.output.saving import format1, format2
from jaxroy.output.saving.fingerprint import identify
from jaxroy.output.saving.rows import model_of_same_rows, with_rows, without_rows
from jaxroy.output.saving.stored import StoredFit


def save(fit: Fit, path: str | os.PathLike[str], data: bool = False) -> None:
    """Write the fit's draws, checks, effects and charts to one netCDF file. It holds no person's row or id.

    Args:
        data: Whether to add the rows and columns that were used, so that the file loads as a whole fit.
    """
    fit, target = check_fit(fit), check_path(path)
    table = rows_to_keep(fit) if check_flag("data", data) else None
    format2.write(without_rows(fit), table, target)


def rows_to_keep(fit: Fit) -> pd.DataFrame | None:
    if isinstance(fit, StoredFit) and fit.kept.fingerprint.columns and fit.model.table.empty:
        raise InputError("This fit was loaded without its data, so it has none to save. Use jr.load(path, data=...).")
    return None if fit.model.table.empty else fit.model.table


def load(path: str | os.PathLike[str], data: object = None) -> Fit:
    """A saved fit, from its file or from the folder that `jaxroy fit` wrote. Its tables and plots need no data.

    Args:
        data: The table or the file that was fitted. It restores what needs the rows, such as predictions, further
            options of the effects, and results for single units. Other rows are refused.
    """
    fit, table = read(check_path(path))
    if not isinstance(fit, StoredFit):  # of format 1, which has its rows: `data` can only add other columns
        if data is None:
            return fit
        source = model_of_same_rows(fit.model, data, identify(fit.model.table)[0])[0].source
        return dataclasses.replace(fit, model=dataclasses.replace(fit.model, source=source))
    if data is not None:
        return with_rows(fit, data)
    try:
        return fit if table is None else with_rows(fit, table)
    except ForbiddenFormula:
        raise
    except InputError as error:
        announce([f"The saved fit has its tables and plots, but anything more needs a new fit. {error}"])
        return dataclasses.replace(fit, model=dataclasses.replace(fit.model, table=table))


def read(path: Path) -> tuple[Fit, pd.DataFrame | None]:
    """The fit as the file has it, and beside it any rows that were kept."""
    path = path / "posterior.nc" if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"There is no saved fit at {path}.")
    try:
        with h5py.File(path, "r") as file:
            if (version := int(np.ravel(file.attrs["jaxroy_format"])[0])) > FORMAT:
                raise InputError(f"{path} has format {version}, from a newer jaxroy. Upgrade jaxroy to read it.")
            record = json.loads(file.attrs["jaxroy"])
            return (format1.read(file, record), None) if version == 1 else format2.read(file, record)
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is not a fit saved by jaxroy, or it is damaged ({error}).") from None
