"""Fits saved in format 1, which kept no effects: each gives again those that it reported.

The two-step quasi-likelihood is gone. Its parameters were the normal likelihood's, and so were its mean effects.
"""

import dataclasses
import math
import warnings
from collections.abc import Iterator

import numpy as np

from jaxroy.data.errors import InputError, JaxroyWarning
from jaxroy.models import family_of
from jaxroy.models.charts import Description
from jaxroy.models.groups import Grouping
from jaxroy.models.panel_roy.control_figures import followed
from jaxroy.models.parts.selection.checks import NO_WHOLE_LAW
from jaxroy.models.rebuilding import rebuilt
from jaxroy.models.spec import Draws, Effect, Family, Lacks, Model

_GONE = "This fit is of the two-step quasi-likelihood, which jaxroy no longer has. For this, fit the model again."


def from_format1(stored: Model, draws: Draws) -> tuple[Model, Draws]:
    if stored.options.get("errors", "joint") == "joint":
        return rebuilt(stored, errors="joint"), draws
    options = stored.options | {"errors": "joint", "nu": math.inf, "ties": "keep", "prior": None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxroyWarning)
        model = family_of(stored.kind).construct(stored.table, **options)
    if any(tuple(labels) != model.coords.get(axis) for axis, labels in stored.coords.items()):
        raise InputError("it would differ in its terms.")
    results = dataclasses.replace(
        model.results,
        effects=_mean_effects,
        predict=Lacks("predictor", _GONE),
        replicate=Lacks("simulator", _GONE),
        figures={name: model.results.figures[name] for name in ("periods", "overlap")},
        describe=_describe,
    )
    model = dataclasses.replace(model, options=model.options | stored.options, prior=stored.prior, rows=stored.rows)
    family, measure = Family.lacking(_GONE), "two-step quasi-likelihood"
    return dataclasses.replace(model, family=family, results=results, measure=measure), draws


def _mean_effects(
    model: Model, draws: Draws, rng: np.random.Generator, *, by: Grouping | None = None, qte: object = None
) -> Iterator[Effect]:
    from jaxroy.models.panel_roy.effects import LEVELS, effects  # which imports JAX

    yield from effects(model, draws, rng, by=by, qte=())
    for label in model.info.periods.labels if qte is None else ():
        yield from (Effect(f"qte[{label},{q:g}]", np.full(len(draws["gamma"]), np.nan), NO_WHOLE_LAW) for q in LEVELS)


def _describe(model: Model) -> Description:
    from jaxroy.models.panel_roy.figures import describe  # likewise

    words = "The choice is a probit, and only the outcome's mean is modelled, with Heckman's control function."
    return describe(model)._replace(model=f"{followed(model)} {words}")
