"""Taking the rows out of a fit, and giving them back."""

import dataclasses
import inspect
import io
import itertools
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxroy.analysis.percentages import in_logs
from jaxroy.analysis.tables import effect_draws
from jaxroy.data.errors import ForbiddenFormula, InputError, first_line
from jaxroy.data.files.writing import plain
from jaxroy.inference.fit import Fit
from jaxroy.inference.wording import describe
from jaxroy.models import FAMILIES
from jaxroy.models.findings import announce
from jaxroy.models.parts.figures import percent
from jaxroy.models.rebuilding import as_fitted, constructed
from jaxroy.models.spec import Draws, Lacks, Model
from jaxroy.output.plots import gallery
from jaxroy.output.record import public
from jaxroy.output.saving.fingerprint import Fingerprint, identify, seal, unseal
from jaxroy.output.saving.stored import Kept, KeptChart, KeptEffects, StoredFit, answering_from, without_defaults
from jaxroy.runtime.precision import float64_if_jax

_LEVELS = (0.95, 0.9)  # of the charts that are kept
_MOST_ASKED = 2000  # rows of effects under a run's own options. More, as for every unit, stay in its CSV file alone


@float64_if_jax()
def without_rows(fit: Fit, asked: Mapping[str, Any] | None = None) -> StoredFit:
    """The fit as a file holds it. `asked` has options of `jr.effects`, whose results are kept beside the default's."""
    if isinstance(fit, StoredFit):
        return fit
    model, asked, results = fit.model, asked or {}, fit.model.results
    fingerprint, key = identify(model.table)
    hidden = model.detail if model.kind in FAMILIES else frozenset()  # a model of one's own could not be restored
    effects = [] if isinstance(results.effects, Lacks) else _effects(fit, asked)
    sides = [fit] if fit.sampled is None else [fit, fit.unadjusted]
    figures = {kind: _options_of(results.figures.get(kind), 1) for kind in gallery.kept_kinds(fit)}
    kept = Kept(
        description=describe(model),
        survey=fit.survey,
        facts=results.facts(model, fit.pooled) if results.facts else {},
        log_ratios=in_logs(model),
        log_unit=1.0 if isinstance(results.log_unit, Lacks) else results.log_unit(model),
        headlines=[results.headline(model, side.pooled) for side in sides] if effects else [],
        effects=effects,
        effect_options=_options_of(results.effects, 3),
        charts=_charts(fit, figures, asked),
        chart_options=figures,
        fingerprint=fingerprint,
        sealed=seal(_packed(fit, hidden), key) if hidden else b"",
    )

    def shown(by_name: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in by_name.items() if name not in hidden}

    dims = shown(model.dims)
    coords = {dim: model.coords[dim] for axes in dims.values() for dim in axes}
    findings = tuple(dataclasses.replace(found, private="") for found in fit.findings)
    bare = dataclasses.replace(model, dims=dims, coords=coords, findings=findings[: len(model.findings)])
    fields = _fields(fit, model=answering_from(kept, bare), draws=shown(fit.draws), findings=findings)
    return StoredFit(**fields, sampled=shown(fit.sampled) if fit.sampled else None, kept=kept)


def with_rows(fit: StoredFit, data: object) -> Fit:
    """The whole fit again, if `data` has the rows that were fitted."""
    model, key = model_of_same_rows(fit.model, data, fit.kept.fingerprint)
    stored, draws, sampled = fit.model, fit.draws, fit.sampled
    if fit.kept.sealed:
        with np.load(io.BytesIO(unseal(fit.kept.sealed, key)), allow_pickle=False) as hidden:
            names = json.loads(hidden["names"].tobytes())
            stored = dataclasses.replace(stored, dims=_tuples(names["dims"]), coords=_tuples(names["coords"]))
            draws = draws | _unpacked(hidden, "draws")
            sampled = sampled and sampled | _unpacked(hidden, "sampled")
    try:
        model = as_fitted(dataclasses.replace(stored, table=model.table), model)
    except InputError as error:
        raise InputError(f"These are the fit's rows, but they no longer give its model: {error}") from None
    model = dataclasses.replace(model, findings=stored.findings)
    fields = _fields(fit, model=model, draws={name: draws[name] for name in model.dims})
    return Fit(**fields, sampled={name: sampled[name] for name in model.dims} if sampled else None)


def model_of_same_rows(stored: Model, data: object, expected: Fingerprint) -> tuple[Model, bytes]:
    """The model that `data` gives under the saved options, and the key of its rows."""
    if stored.kind not in FAMILIES:
        raise InputError("A saved fit holds no code, so data cannot restore a model of your own. Leave data out.")
    try:
        model = constructed(stored, data)
    except ForbiddenFormula:  # jaxroy did not write this file
        raise
    except InputError as error:
        raise InputError(f"The saved fit's model cannot be built from these data. {error}") from None
    fingerprint, key = identify(model.table)
    if difference := expected.difference(fingerprint):
        raise InputError(f"These are not the rows that were fitted: {difference}. Give the table or file that was.")
    return model, key


def _fields(fit: Fit, **changes: object) -> dict[str, Any]:
    """All but `sampled`, for a fit of the other class."""
    return {item.name: getattr(fit, item.name) for item in dataclasses.fields(Fit) if item.name != "sampled"} | changes


def _options_of(function: Callable[..., object] | None, skip: int) -> dict[str, Any]:
    parameters = list(inspect.signature(function).parameters.values())[skip:] if function else []
    return {item.name: plain(item.default) for item in parameters if item.default is not item.empty}


def _effects(fit: Fit, asked: Mapping[str, Any]) -> list[KeptEffects]:
    try:
        kept = [KeptEffects({}, list(effect_draws(fit)))]
    except (ArithmeticError, LookupError, MemoryError, ValueError) as error:  # which must not cost the draws
        announce([f"The fit is saved without its effects, which could not be worked out: {first_line(error)}."])
        return []
    defaults = _options_of(fit.model.results.effects, 3)
    own = {key: value for key, value in asked.items() if key in defaults}
    if options := without_defaults(public(own), defaults):
        effects = list(itertools.islice(effect_draws(fit, **own), _MOST_ASKED + 1))
        kept += [KeptEffects(options, effects)] * (len(effects) <= _MOST_ASKED)
    return kept


def _charts(fit: Fit, figures: dict[str, dict[str, Any]], asked: Mapping[str, Any]) -> list[KeptChart]:
    kept: list[KeptChart] = []
    for kind, defaults in figures.items():
        plain_calls: list[tuple[float, dict[str, Any]]] = [(level, {}) for level in _LEVELS]
        for level, own in (*plain_calls, (asked.get("level", _LEVELS[0]), gallery.options_for(fit, kind, asked))):
            call = kind, level, without_defaults(public(own), defaults)
            if any(call == chart[:3] for chart in kept):
                continue
            same = [chart for chart in kept if (chart.kind, chart.options) == call[::2]]
            if same and same[0].chart and percent(same[0].level) not in same[0].chart.caption:  # it has no interval
                kept.append(same[0]._replace(level=level))
            else:
                kept.append(KeptChart(*call, *gallery.attempt(fit, kind, level, own)[:2]))
    return kept


def _packed(fit: Fit, hidden: frozenset[str]) -> bytes:
    names = json.dumps({"dims": fit.model.dims, "coords": fit.model.coords}).encode()
    groups = {"draws": fit.draws, "sampled": fit.sampled or {}}
    arrays: dict[str, Any] = {
        f"{group}:{name}": value for group, draws in groups.items() for name, value in draws.items() if name in hidden
    }
    np.savez(file := io.BytesIO(), names=np.frombuffer(names, np.uint8), **arrays)
    return file.getvalue()


def _unpacked(arrays: Mapping[str, np.ndarray], group: str) -> Draws:
    return {key.partition(":")[2]: arrays[key] for key in arrays if key.startswith(f"{group}:")}


def _tuples(lists: Mapping[str, list[str]]) -> dict[str, tuple[str, ...]]:
    return {name: tuple(values) for name, values in lists.items()}
