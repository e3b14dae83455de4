"""A saved fit's model, built again as it was fitted and not as today's defaults would have it."""

import contextlib
import dataclasses
import inspect
import math
import warnings
from typing import Any

import numpy as np

from jaxroy.data.errors import InputError, JaxroyWarning, listing
from jaxroy.data.files.writing import plain
from jaxroy.models import family_of
from jaxroy.models.spec import Model

# By option and its value: the parameter that it adds, and the option's value in a model that went without.
_AUTOMATIC = {
    ("nu", "estimate"): ("nu", math.inf),
    ("errors", "ar1"): ("ar", "independent"),
    ("scale", "unit"): ("sigma_unit", "common"),
}
_BEFORE = {"ties": "keep", "family": "linear"}  # what a fit had, if it was saved before the option existed


def rebuilt(stored: Model, **changes: object) -> Model:
    """The model from the rows, options and prior of `stored`, with `changes` to its options.

    Raises InputError if this version would give it other rows, parameters, labels or priors.
    """
    takes = inspect.signature(family_of(stored.kind).construct).parameters
    before = {key: value for key, value in _BEFORE.items() if key in takes and key not in stored.options}
    options = stored.options | before | changes
    try:
        model = _construct(stored, options)
        if _difference(stored, model, tolerance=0) and stored.prior:
            with contextlib.suppress(InputError):  # as when the prior names a term that is gone, which is said below
                model = _construct(stored, _pinned(stored, options))
    except TypeError as error:  # an option that this version lacks
        raise InputError(str(error)) from None
    if difference := _difference(stored, model, tolerance=1e-6):
        raise InputError(difference)
    return dataclasses.replace(model, options=model.options | options, prior=stored.prior, rows=stored.rows)


def _construct(stored: Model, options: dict[str, Any]) -> Model:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxroyWarning)
        return family_of(stored.kind).construct(stored.table, **options)


def _pinned(stored: Model, options: dict[str, Any]) -> dict[str, Any]:
    """The options with nothing left to a default: the recorded prior, and the choices that the draws show."""
    given = options["prior"] if isinstance(options["prior"], dict) else {}
    prior = {key: _as_argument(key, law, given.get(key, given.get(key[:-1]))) for key, law in stored.prior.items()}
    pinned: dict[str, Any] = options | {"prior": prior}
    for (option, value), (parameter, without) in _AUTOMATIC.items():
        if options.get(option) == value and parameter not in stored.dims:
            pinned[option] = without
    return pinned | ({"ties": "keep"} if "ties" in options else {})


def _as_argument(key: str, law: Any, given: Any) -> Any:
    """An entry of `model.prior` as the constructor takes it. `given` is what the user wrote for it (beta for beta0)."""
    if not isinstance(law, dict):
        return law
    settings = {name: value for name, value in law.items() if name not in ("distribution", "correlation")}
    if "cov" in law:
        del settings["sd"]
    elif "correlation" in law:  # of the terms that the user gave no SD
        own = given.get("sd", {}) if given else {}
        settings["sd"] = {term: sd for term, sd in law["sd"].items() if term in own}
        settings["default_sd"] = {term: sd for term, sd in law["sd"].items() if term not in own}
    elif "df" in law and "scale" in law:
        settings["scale"] = np.add(law["scale"], np.transpose(law["scale"])) / 2
    elif key in ("lambda", "trend"):
        del settings["mean"]  # always zero
    return settings or "half-cauchy"


def _difference(stored: Model, model: Model, tolerance: float) -> str:
    """Default SDs follow the design's columns, so a prior that cannot be matched shows that a column has changed."""
    if len(model.table) != len(stored.table):
        return f"it would use {len(model.table):,} of the fit's {len(stored.table):,} rows."
    for what, old, new in (("parameters", stored.dims, model.dims), ("labels", stored.coords, model.coords)):
        if changed := [name for name in {**old, **new} if plain(old.get(name)) != plain(new.get(name))]:
            return f"it would differ in its {what} ({listing(changed)})."
    prior = plain(model.prior)
    if changed := [
        key for key in {**stored.prior, **prior} if not _same(stored.prior.get(key), prior.get(key), tolerance)
    ]:
        return f"it would differ in the terms or the prior of {listing(changed)}."
    return ""


def _same(old: Any, new: Any, tolerance: float) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        return all(_same(old[key], new.get(key), tolerance) for key in old)
    if isinstance(old, float | list) and isinstance(new, float | list) and np.shape(old) == np.shape(new):
        return np.allclose(old, new, rtol=tolerance, atol=tolerance**2 * np.abs(old).max())
    return old == new
