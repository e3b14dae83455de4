"""The record of a run, which run.json and the report both give. It holds no row of the data and no folder's name."""

import os
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

import jaxroy
from jaxroy.data.files.writing import plain
from jaxroy.inference.fit import Fit
from jaxroy.models.findings import by_check
from jaxroy.runtime.devices import device_count, devices, on_cpu

FORMAT = 2  # of run.json and of posterior.nc
WITHHELD = "..."
FILE_KEYS = ("data", "policy")  # whose text, in a config or among the effects' options, is a path
_LONGEST_LIST = 50  # a longer one may have a value for each row
_PACKAGES = ("jax", "jaxlib", "blackjax", "numpyro", "numpy", "pandas", "formulaic")


def run_record(fit: Fit, config: dict[str, Any]) -> dict[str, Any]:
    """What it takes to judge and to repeat a run."""
    model, rows = fit.model, fit.model.rows
    packages = {name: metadata.version(name) for name in _PACKAGES}
    return {
        "format": FORMAT,
        "config": {**public(config), "model": {"kind": model.kind, **model.options}, "sampler": fit.settings},
        "estimator": fit.estimator,
        "priors": model.prior,
        "versions": {"jaxroy": jaxroy.__version__, "python": platform.python_version(), **packages},
        "device": _device(fit),
        "rows": {"given": rows.given, "used": rows.used, "dropped": rows.given - rows.used, "reasons": rows.reasons},
        "survey": fit.survey._asdict(),
        "sampler": fit.sampler,
        "sandwich": {name: spread._asdict() for name, spread in fit.spreads.items()},
        "iv": fit.iv and fit.iv._asdict(),
        "modes": fit.modes,
        "converged": fit.converged,
        "checks": {
            found.check: {"state": found.state, "result": found.result, "advice": found.advice}
            for found in by_check(fit.findings)
        },
        "warnings": fit.warnings,
    }


def _device(fit: Fit) -> dict[str, Any]:
    """Independent draws are the host's work, and asking JAX for its devices would start a card that they never use."""
    if fit.independent:
        return {"platform": "cpu", "kind": "cpu", "count": 1}
    kind = ("cpu", "cpu") if on_cpu() else (devices()[0].platform, devices()[0].device_kind)
    return {"platform": kind[0], "kind": kind[1], "count": device_count()}


def public(value: object, key: str = "") -> Any:
    """Options as JSON, with a file named without its folder, and without whatever may have a value for each row."""
    if isinstance(value, Mapping):
        return {str(name): public(item, str(name)) for name, item in value.items()}
    if isinstance(value, os.PathLike) or key in FILE_KEYS and isinstance(value, str):
        return value if str(value).startswith("example:") else PureWindowsPath(value).name  # splits at either slash
    if isinstance(value, np.ndarray | np.generic):
        return public(value.tolist())
    if isinstance(value, list | tuple | range):
        return [public(item) for item in value] if len(value) <= _LONGEST_LIST else WITHHELD
    return plain(value) if value is None or isinstance(value, str | int | float) else WITHHELD
