"""One replication before it is sampled: its simulated table, and the models and true values that come from it."""

import functools
import math
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError, nearest
from jaxroy.data.files.read import read_table
from jaxroy.data.options import check_arguments
from jaxroy.data.panel import label
from jaxroy.inference.sampling import check_settings
from jaxroy.models import family_of
from jaxroy.models.simulation import simulate
from jaxroy.models.spec import Draws, Model
from jaxroy.runtime.precision import float64_if_jax
from jaxroy.studies.calibration import redraw, true_values
from jaxroy.studies.plan import Candidate, Plan
from jaxroy.studies.rivals import Rival, read_estimates


class Simulated(NamedTuple):
    seed: int
    table: pd.DataFrame
    truth: dict[str, float]
    kind: str | None  # of the generating model, and its constructor's arguments
    options: dict[str, Any]


class Case(NamedTuple):
    """One fit to be made."""

    model: Model
    settings: dict[str, Any]
    truth: dict[str, float]  # of the quantities to score, as this fit names them
    part: str | None  # the value of the `by` column
    drawn: Draws | None  # in a calibration study, the parameters behind the data


def generate(plan: Plan, point: int, replication: int) -> Simulated:
    seed, named = plan.seed_of(point, replication), isinstance(plan.generator, str)
    function = functools.partial(simulate, plan.generator) if isinstance(plan.generator, str) else plan.generator
    made = function(seed=seed, **(plan.design | plan.points[point]))
    table, truth = made if isinstance(made, tuple) and len(made) == 2 else (made, None)
    about = getattr(table, "attrs", {})
    truth = about.get("truth", {} if plan.calibrate else None) if truth is None else truth
    if not isinstance(truth, Mapping) or not all(isinstance(value, numbers.Real) for value in truth.values()):
        raise InputError('The generator must return a table and its true values by name, as in: table, {"ate": 1.0}.')
    options = dict(about.get("model", {}))
    kind = options.pop("kind", plan.generator if named else None)
    table = read_table(table).copy(deep=False)
    table.attrs = {}  # pandas would copy them at every step
    finite = {str(name): float(value) for name, value in truth.items() if math.isfinite(value)}
    return Simulated(seed, table, finite, kind, options)


def make_cases(plan: Plan, candidate: Candidate, data: Simulated) -> list[Case | Rival]:
    build = _builder(candidate, data)
    rng = np.random.default_rng(np.random.SeedSequence(data.seed, spawn_key=(3,)))
    cases: list[Case | Rival] = []
    for part, table in _parts(data.table, candidate.by).items():
        model, drawn = build(table), None
        if not isinstance(model, Model):
            if plan.calibrate:
                raise InputError(f"Calibration draws the truth from a prior, and {candidate.name!r} is not a model.")
            estimates = read_estimates(model, plan.level)
            truth = data.truth if part is None else _truth_of_part((), data.truth, part)
            cases.append(Rival(estimates, _wanted(plan, truth, part, ()), part))
            continue
        check_arguments(f"effects of a {model.kind} fit", candidate.effects, model.results.effects, 3)
        if plan.calibrate:
            with float64_if_jax():
                model, drawn = redraw(model, rng, *((table, build) if callable(candidate.kind) else ()))
                truth = true_values(model, drawn)
        else:
            truth = data.truth if part is None else _truth_of_part(model.dims, data.truth, part)
        truth = _wanted(plan, truth, part, model.detail if plan.quantities is None else ())
        cases.append(Case(model, check_settings(model, candidate.sampler | {"seed": data.seed}), truth, part, drawn))
    return cases


def _builder(candidate: Candidate, data: Simulated) -> Callable[[pd.DataFrame], object]:
    """From a table to a model, or to a rival's estimates. The user's function gets a copy, which it may change."""
    kind = candidate.kind or data.kind
    if kind is None:
        raise InputError(f"The model {candidate.name!r} needs the key 'kind', as the generator does not name a model.")
    if not isinstance(kind, str) and callable(kind):
        return lambda table: kind(table.copy(), **candidate.options)
    construct = family_of(kind).construct
    inherited, left_out = data.options if data.kind in (kind, None) else {}, family_of(kind).not_inherited
    options = {key: inherited[key] for key in inherited if key not in left_out(candidate.options)} | candidate.options
    check_arguments(f"[models.{candidate.name}]", options, construct, 1)
    return functools.partial(construct, **options)


def _wanted(plan: Plan, truth: dict[str, float], part: str | None, hidden: Collection[str]) -> dict[str, float]:
    return {
        name: value
        for name, value in truth.items()
        if plan.wants(name_in_part(name, part)) and name.partition("[")[0] not in hidden
    }


def name_in_part(name: str, part: str | None) -> str:
    """In the fit to period 2, ate is ate[2] and beta0[x] is beta0[2,x]."""
    stem, bracket, rest = name.partition("[")
    return name if part is None else f"{stem}[{part},{rest}" if bracket else f"{stem}[{part}]"


def _parts(table: pd.DataFrame, by: str | None) -> dict[str | None, pd.DataFrame]:
    if by is None:
        return {None: table}
    if by not in table:
        raise InputError(f"The simulated table has no column {by!r}. {nearest(by, table.columns)}")
    return {label(value): rows for value, rows in table.groupby(by, observed=True)}


def _truth_of_part(parameters: Collection[str], truth: dict[str, float], part: str) -> dict[str, float]:
    """The values labelled with this part. A parameter that has none takes the whole design's; an effect does not."""
    found = {name: value for name, value in truth.items() if name.partition("[")[0] in parameters}
    for name, value in truth.items():
        stem, _, rest = name.partition("[")
        if rest == f"{part}]" or rest.startswith(f"{part},"):
            found[stem if rest == f"{part}]" else f"{stem}[{rest[len(part) + 1 :]}"] = value
    return found
