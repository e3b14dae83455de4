"""Effects in percent: 100 (exp(effect) - 1) if the outcome is a log, and otherwise a share of its mean untreated."""

import dataclasses
import re
from collections.abc import Iterable, Iterator

import numpy as np

from jaxroy.data.errors import InputError
from jaxroy.data.options import check_choice, check_flag
from jaxroy.models.spec import Effect, Lacks, Model

_LOG_FORMULA = re.compile(r"\b(log\w*|ln|a(rc)?sinh)\(")
# As in log_wage, wageLn, l_wage and lwage. No English word starts with an l and a consonant.
_LOG_NAME = re.compile(r"(?<![a-zA-Z])(?i:log|ln|ihs)|[a-z](Log|Ln)|(?i:log|ln)$|^(?i:l[^aeiouy0-9])")
_LARGEST_LOG = 50.0
_CLEAR_OF_ZERO = 5.0  # in SDs of the counterfactual mean. Nearer than this, the ratio's own mean is unstable
_IF_A_LOG = 'If the outcome is a log, pass percent="log".'


def check_percent(model: Model, percent: object) -> str:
    """What `percent` asks for: "log", "share" or nothing."""
    if isinstance(percent, str):
        return check_choice("percent", percent, ("log", "share"))
    if not check_flag("percent", percent):
        return ""
    if (logged := in_logs(model)) is None:
        raise InputError(
            'percent=True cannot tell whether the outcome is a log. If it is, pass percent="log". If it is in levels, '
            'pass percent="share", for the effect as a share of the mean outcome without the treatment.'
        )
    return "log" if logged else "share"


def in_logs(model: Model) -> bool | None:
    """Whether the outcome is a log, by its formula or else by its name and values. None if those leave a doubt."""
    if model.results.log_ratios is not None:
        return model.results.log_ratios
    if isinstance(model.results.observed, Lacks) or not (responses := model.results.observed(model)):
        return None
    name, given = next(iter(responses.items()))
    if _LOG_FORMULA.search(name):
        return True
    values = np.asarray(given, dtype=float)
    values = values[~np.isnan(values)]
    if (values % 1 == 0).all():
        return False
    small = np.abs(values).max() < _LARGEST_LOG
    if _LOG_NAME.search(name):
        return True if small else None
    return None if small and name[:1] in "lL" else False  # lemp is a log, and land is not


def with_percentages(effects: Iterable[Effect], model: Model, reading: str) -> Iterator[Effect]:
    """Each effect, followed by its percentage if it has one."""
    unit = model.results.log_unit(model) if reading == "log" else 1.0
    wanted = given = False
    for effect in effects:
        yield effect
        wanted |= effect.in_outcome_units
        restated = _from_logs(effect, unit) if reading == "log" else _as_share(effect)
        if restated:
            given |= bool(np.isfinite(restated.draws).all())
            stem, bracket, rest = effect.name.partition("[")
            yield dataclasses.replace(restated, name=f"{stem}_percent{bracket}{rest}", columns={}, baseline=None)
    if wanted and not given and reading == "share":
        raise InputError(
            "For an outcome in levels, percent gives each effect as a share of the mean outcome without the treatment, "
            f"and this fit has no such mean that is clearly above zero. Leave percent out. {_IF_A_LOG}"
        )


def _from_logs(effect: Effect, unit: float) -> Effect | None:
    if not effect.in_outcome_units:
        return None
    if np.isfinite(effect.draws).all() and abs(unit * np.median(effect.draws)) > _LARGEST_LOG:
        raise InputError(f"{effect.name} is far too large to be a difference in logs. Is the outcome in levels?")
    with np.errstate(over="ignore"):
        bounds = None if effect.bounds is None else 100 * np.expm1(unit * effect.bounds)
        draws = 100 * np.expm1(unit * effect.draws)
    return dataclasses.replace(effect, draws=draws, bounds=bounds, note=_joined(effect.note, "100 (exp(effect) - 1)"))


def _as_share(effect: Effect) -> Effect | None:
    if effect.baseline is None:
        return None
    baseline = np.asarray(effect.baseline, dtype=float)
    if not np.quantile(baseline, 0.025) > 0:
        note = "the mean outcome without the treatment is not clearly above zero"
        return Effect(effect.name, np.full(len(effect.draws), np.nan), note)
    return dataclasses.replace(
        effect,
        draws=100 * effect.draws / baseline,
        bounds=None if effect.bounds is None else 100 * effect.bounds / baseline,
        has_mean=effect.has_mean and bool(baseline.mean() > _CLEAR_OF_ZERO * baseline.std()),
        note=_joined(effect.note, "a share of the mean outcome without the treatment"),
    )


def _joined(*notes: str) -> str:
    return "; ".join(filter(None, notes))
