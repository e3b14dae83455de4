"""Reading format 1, which held the rows used and bare warnings, and no effects: those come from the model's code.

The group `constant_data` has a variable for the index and for each column, and the record's `columns` describes them.
"""

import dataclasses
from typing import Any

import h5py
import numpy as np
import pandas as pd

from jaxroy.data.errors import ForbiddenFormula
from jaxroy.data.survey import Survey, SurveyOptions
from jaxroy.data.table import RowCount
from jaxroy.inference.fit import Fit, by_chain
from jaxroy.models.findings import AGAINST_2SLS, CONVERGENCE, Finding, announce
from jaxroy.models.rebuilding import from_format1
from jaxroy.models.spec import Model, TwoStage
from jaxroy.models.vocabulary import DETAILED_DIMENSIONS
from jaxroy.models.wording import beside_2sls
from jaxroy.output.saving import netcdf
from jaxroy.output.saving.format1_columns import decode
from jaxroy.output.saving.stored import refusing

_UNKNOWN = Finding(
    "Other checks", "unchecked", "This file is of format 1, which kept warnings but not checks", "Refit for a verdict"
)


def read(file: h5py.File, record: dict[str, Any]) -> Fit:
    draws = {name: value[()] for name, value in file["posterior"].items() if value.ndim > 1}
    stored = _model(file, record, list(draws))
    fit = Fit(stored, draws, findings=_findings(record), **netcdf.read_run(file, record))
    sampled = netcdf.read_draws(file, netcdf.UNADJUSTED, draws)
    try:
        model, pooled = from_format1(stored, fit.pooled)
    except ForbiddenFormula:  # jaxroy did not write this file
        raise
    except ValueError as error:
        reason = (
            "This version of jaxroy cannot build the saved fit's model as it was fitted. Its draws and summary are "
            f"intact, but effects, predictions and evidence need a new fit. The reason: {error}"
        )
        announce([reason], stacklevel=5)
        findings = (*fit.findings, dataclasses.replace(_UNKNOWN, warning=reason))
        return dataclasses.replace(fit, model=refusing(stored, reason), findings=findings, sampled=sampled)
    model = dataclasses.replace(model, findings=stored.findings)
    draws = by_chain({name: pooled[name] for name in model.dims}, fit.shape)
    sampled = sampled and {name: sampled.get(name, value) for name, value in draws.items()}
    return dataclasses.replace(fit, model=model, draws=draws, sampled=sampled)


def _model(file: h5py.File, record: dict[str, Any], parameters: list[str]) -> Model:
    index, *columns = (
        decode(_values(file[f"constant_data/column{i}"]), about) for i, about in enumerate(record["columns"])
    )
    table = pd.DataFrame({column.name: pd.Series(column, dtype=column.dtype) for column in columns}).set_axis(index)
    posterior = file["posterior"]
    dims = {name: tuple(axis[0].name.rpartition("/")[2] for axis in posterior[name].dims)[2:] for name in parameters}
    return Model(
        kind=record["kind"],
        options=record["options"],
        table=table,
        rows=RowCount(**record["rows"]),
        data=None,
        info=None,
        prior=record["prior"],
        dims=dims,
        coords={dim: tuple(_values(posterior[dim])) for axes in dims.values() for dim in axes},
        findings=tuple(dataclasses.replace(_UNKNOWN, warning=text) for text in record["model_warnings"]),
        notes=record.get("notes", {}),
        detail=frozenset(name for name, axes in dims.items() if DETAILED_DIMENSIONS.intersection(axes)),
        survey=_survey(table, **record.get("survey", {})),
    )


def _findings(record: dict[str, Any]) -> tuple[Finding, ...]:
    """The file does not say which checks ran, so none has passed."""
    findings = [*(dataclasses.replace(_UNKNOWN, warning=text) for text in record["warnings"]), _UNKNOWN]
    if not record["converged"]:
        findings.append(Finding(CONVERGENCE, "failed", "The chains did not converge", "Raise draws or thin"))
    if iv := record.get("iv"):
        findings.append(Finding(AGAINST_2SLS, "unchecked", beside_2sls(TwoStage(**iv)), figures=iv))
    return tuple(findings)


def _survey(
    table: pd.DataFrame, robust: bool = False, weight_column: str | None = None, cluster_column: str | None = None
) -> Survey:
    """For a model that cannot be built again, whose tables must still say how it was fitted."""
    return SurveyOptions(weight_column, cluster_column if cluster_column in table else None, robust).read(table, [])


def _values(variable: h5py.Dataset) -> np.ndarray:
    return (variable.asstr() if h5py.check_string_dtype(variable.dtype) else variable)[()]
