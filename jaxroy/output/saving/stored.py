"""A fit without its rows, which answers from what was worked out while it had them."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError, listing
from jaxroy.data.files.writing import plain
from jaxroy.inference.fit import Fit
from jaxroy.inference.wording import SurveyOutline
from jaxroy.models import FAMILIES
from jaxroy.models.charts import Chart, Description, NothingToShow
from jaxroy.models.parts.figures import Posterior
from jaxroy.models.spec import Draws, Effect, Equations, Family, Lacks, Model, Results
from jaxroy.output.saving.fingerprint import Fingerprint

_NO_ROWS = (
    "needs the data, which a saved fit does not hold unless it was saved with data=True or --keep-data. Load it with "
    "jr.load(path, data=...), and the table or the file that was fitted."
)
_NO_CODE = "needs the model's own code, which a saved fit does not hold. Build the model and sample it again."


class KeptEffects(NamedTuple):
    options: dict[str, Any]  # those that differ from their defaults
    effects: list[Effect]


class KeptChart(NamedTuple):
    kind: str
    level: float
    options: dict[str, Any]
    chart: Chart | None
    reason: str  # why there is none


@dataclass(frozen=True, eq=False)
class Kept:
    """All that the tables, the charts and the report take from a model's code or its rows."""

    description: Description
    survey: SurveyOutline
    facts: dict[str, str]
    log_ratios: bool | None
    log_unit: float
    headlines: list[Effect]  # as reported, and of a robust fit also as sampled
    effects: list[KeptEffects]
    effect_options: dict[str, Any]  # with their defaults
    charts: list[KeptChart]
    chart_options: dict[str, dict[str, Any]]  # likewise, by kind
    fingerprint: Fingerprint
    sealed: bytes  # the draws and labels of the parameters that have a value for each unit


@dataclass(frozen=True, eq=False, repr=False)
class StoredFit(Fit):
    kept: Kept = field(kw_only=True)

    @property
    def survey(self) -> SurveyOutline:
        return self.kept.survey

    @property
    def unadjusted(self) -> Self:
        if self.sampled is None:
            return self
        kept = dataclasses.replace(self.kept, headlines=self.kept.headlines[1:])
        return dataclasses.replace(super().unadjusted, model=answering_from(kept, self.model), kept=kept)


def answering_from(kept: Kept, model: Model) -> Model:
    """The model's names, options and prior alone, with `kept` as its results."""
    answers = _Answers(kept, _NO_ROWS if model.kind in FAMILIES else _NO_CODE)
    model = refusing(model, f"This {answers.lack}")
    results = dataclasses.replace(
        model.results,
        describe=answers.describe,
        facts=answers.facts,
        log_ratios=kept.log_ratios,
        log_unit=answers.log_unit,
        figures={kind: _Recalled(answers.chart, (kind,), 1, own) for kind, own in kept.chart_options.items()},
    )
    if kept.effects:
        effects = _Recalled(answers.effects, (), 3, kept.effect_options)
        results = dataclasses.replace(results, headline=answers.headline, effects=effects)
    survey: Any = None  # that of no rows
    return dataclasses.replace(model, table=pd.DataFrame(), source=None, survey=survey, results=results)


def refusing(model: Model, reason: str) -> Model:
    """The model with nothing to compute from, so that whatever reaches for its code or its arrays gets the reason."""
    own, absent = model.equations, _Absent(reason)
    equations = own and Equations(own.name, Lacks("estimator", reason), own.likelihood)
    family, results = Family.lacking(reason), Results.lacking(reason)
    return dataclasses.replace(model, family=family, equations=equations, results=results, data=absent, info=absent)


def without_defaults(options: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in plain(options).items() if key not in defaults or value != defaults[key]}


@dataclass(frozen=True)
class _Absent:
    reason: str

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(name) if name.startswith("_") else InputError(self.reason)


@dataclass(frozen=True, eq=False)
class _Answers:
    kept: Kept
    lack: str

    def describe(self, model: Model) -> Description:
        return self.kept.description

    def facts(self, model: Model, draws: Draws) -> dict[str, str]:
        return self.kept.facts

    def log_unit(self, model: Model) -> float:
        return self.kept.log_unit

    def headline(self, model: Model, draws: Draws) -> Effect:
        return self.kept.headlines[0]

    def effects(self, model: Model, draws: Draws, rng: np.random.Generator, options: dict[str, Any]) -> list[Effect]:
        for kept in self.kept.effects:
            if kept.options == options:
                return kept.effects
        raise InputError(f"A table of effects with this choice of {listing(list(options))} {self.lack}")

    def chart(self, kind: str, posterior: Posterior, options: dict[str, Any]) -> Chart:
        for kept in self.kept.charts:
            if kept[:3] == (kind, posterior.level, options):
                if kept.chart is None:
                    raise NothingToShow(kept.reason)
                return kept.chart
        raise InputError(f"The {kind} plot with this choice of {listing(list(options) or ['level'])} {self.lack}")


@dataclass(frozen=True, eq=False)
class _Recalled:
    """Stands for one of the model's functions, and has its options, by which a caller checks and routes its own."""

    answer: Callable[..., Any]
    first: tuple[str, ...]  # the answer's arguments before the caller's
    positional: int
    defaults: dict[str, Any]

    def __call__(self, *arguments: object, **options: object) -> Any:
        return self.answer(*self.first, *arguments, without_defaults(options, self.defaults))

    @property
    def __signature__(self) -> inspect.Signature:
        kinds = inspect.Parameter
        leading = [kinds(f"_{place}", kinds.POSITIONAL_ONLY) for place in range(self.positional)]
        named = [kinds(name, kinds.KEYWORD_ONLY, default=value) for name, value in self.defaults.items()]
        return inspect.Signature([*leading, *named])
