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
from jaxroy.data.options import check_arguments
from jaxroy.models import FAMILIES, family_of
from jaxroy.models.spec import Draws, Model

# By option and its value: the parameter that it adds, and the option's value in a model that went without.
_AUTOMATIC = {
    ("nu", "estimate"): ("nu", math.inf),
    ("errors", "ar1"): ("ar", "independent"),
    ("scale", "unit"): ("sigma_unit", "common"),
}
_BEFORE = {"ties": "keep", "family": "linear"}  # what a fit had, if it was saved before the option existed


def from_format1(stored: Model, draws: Draws) -> tuple[Model, Draws]:
    """A model and draws that give the effects which a file of format 1 reported."""
    if stored.kind not in FAMILIES:
        from jaxroy.models.custom.family import LOADED

        return dataclasses.replace(stored, family=LOADED[0], results=LOADED[1]), draws
    return family_of(stored.kind).from_format1(stored, draws) or (rebuilt(stored), draws)


def rebuilt(stored: Model, **changes: object) -> Model:
    """The model of a file of format 1, from its rows, options and prior, with `changes` to its options."""
    takes = inspect.signature(family_of(stored.kind).construct).parameters
    before = {key: value for key, value in _BEFORE.items() if key in takes and key not in stored.options}
    stored = dataclasses.replace(stored, options=stored.options | before | changes)
    return as_fitted(stored, constructed(stored, stored.table))


def constructed(stored: Model, data: object, **changes: object) -> Model:
    """What the constructor now makes of `data`, under the saved options."""
    construct, options = family_of(stored.kind).construct, stored.options | changes
    check_arguments(f"jr.{stored.kind}", options, construct, skip=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxroyWarning)
        return construct(data, **options)


def as_fitted(stored: Model, model: Model) -> Model:
    """`model` under the saved prior. Raises InputError if it has other rows, parameters or labels than `stored`."""
    if stored.prior and "prior" in stored.options and _difference(stored, model, tolerance=0):
        with contextlib.suppress(InputError):  # as when the prior names a term that is gone, which is said below
            data = stored.table if model.source is None else model.source
            model = constructed(stored, data, **_pinned(stored, stored.options))
    if difference := _difference(stored, model, tolerance=1e-6):
        raise InputError(difference)
    return dataclasses.replace(model, options=model.options | stored.options, prior=stored.prior, rows=stored.rows)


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
