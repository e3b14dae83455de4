"""Which rows are censored, and what the censoring leaves the data unable to say."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxroy.data.errors import InputError, name_rows
from jaxroy.data.outcomes import find_ties
from jaxroy.models.findings import Finding
from jaxroy.models.tobit.limits import LIMITS, Limits

_TIES = "Ties"
_NEIGHBOURS = 5
_FEW_VALUES = 10
_COARSEST = 0.02  # SDs of the outcome: a wider gap from a limit is not put down to rounding


class Censoring(NamedTuple):
    y: np.ndarray  # as recorded: a value beyond `lower` or `upper` counts as the limit itself
    below: np.ndarray
    above: np.ndarray
    floor: float  # what a row under the threshold records: zero, or the known threshold itself
    findings: list[Finding]


def find_censored(y: np.ndarray, limits: Limits, ends: np.ndarray, name: str, index: pd.Index) -> Censoring:
    """`ends` is `limits.by_row`."""
    (lower, upper), floor, findings = ends.T, 0.0, list[Finding]()
    above = _at_or_above(y, upper, name, "upper", findings)
    if limits.by_threshold:
        below, edge, floor = _under_threshold(y, limits, name, index, findings)
    else:
        below = edge = _at_or_above(-y, -lower, name, "lower", findings)
        y = np.where(below, lower, y)
    y, seen = np.where(above, upper, y), ~(below | above)
    if (edge | above).all():
        raise InputError(f"{name} is never between its limits: every row is censored. Check lower and upper.")
    if seen.sum() > 2 and np.ptp(y[seen]) == 0:
        clause = f"{name} is {y[seen][0]:g} in every uncensored row"
        if not (below.any() and above.any()):
            raise InputError(f"{clause}. A Tobit needs amounts, not a yes-or-no outcome.")
        message = (
            f"{clause}, so sigma rests on the shares at the two limits. If that value stands for a range, the "
            "coefficients' scale is approximate: read the marginal effects, and compare an ordered model."
        )
        findings.append(Finding(_TIES, "warning", clause, "Read the marginal effects", message))
    if seen.all():
        result = f"No row of {name} is censored, so this is a linear regression"
        message = f"{result}{', with no distance to market' * limits.from_below}."
        findings.append(Finding(LIMITS, "warning", result, "Check the limits", message))
    findings += _check_piles(y[~(edge | above)], name, limits)
    findings.append(Finding(LIMITS, "passed", f"{np.sum(~seen):,} of {len(y):,} rows are censored"))
    findings.append(Finding(_TIES, "passed", "No value is shared by too many uncensored rows"))
    return Censoring(y, below, above, floor, findings)


def _at_or_above(y: np.ndarray, limit: np.ndarray, name: str, side: str, findings: list[Finding]) -> np.ndarray:
    """Also the rows that fall just short of their limit because it, or the outcome, was rounded.

    Rounding moves all the rows of one limit alike, so it cannot be the cause where any of them reaches it. It shows
    as a pile within half of some decimal place, far denser than the rows in the next.
    """
    reached = (y >= limit) | _is_at(y, limit)
    gaps = np.where(np.isin(limit, limit[reached]), np.inf, limit - y)
    half_places = 0.5 * 10.0 ** (np.floor(np.log10(2 * _COARSEST * y.std())) + np.arange(-9, 2))
    within = np.searchsorted(np.sort(gaps[gaps <= half_places[-1]]), half_places, side="right")
    best = int(np.argmax(within[:-1] - np.diff(within)))
    if within[best] < max(5, 2 * np.diff(within)[best]):
        return reached
    result = (
        f"{name} is within {half_places[best]:g} of its {side} limit in {within[best]:,} rows, as if rounded, and "
        "they count as censored"
    )
    findings.append(Finding(LIMITS, "handled", result, warning=f"{result}."))
    return reached | (gaps <= half_places[best])


def _is_at(y: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
    return np.isclose(y, limit, rtol=1e-7, atol=0)  # a limit such as log(5) may be in single precision


def _under_threshold(
    y: np.ndarray, limits: Limits, name: str, index: pd.Index, findings: list[Finding]
) -> tuple[np.ndarray, np.ndarray, float]:
    """The censored rows; those and the rows at the threshold; and the value that the first record."""
    at_limit = _is_at(y, limit := limits.threshold or 0.0)
    floor = 0.0 if limit > 0 and ((y == 0).any() or not at_limit.any()) else limit
    censored = at_limit if floor == limit else y == 0
    if (below := (y < limit) & ~censored & ~at_limit).any():
        where = f"{name_rows(index[below])} (the lowest is {y[below].min():g})"
        remedy = f"To censor those rows too, as Stata's ll({limit:.10g}) does, {limits.advice(lower=limit)}"
        if _piled(np.unique(y, return_counts=True)[1], 0):
            remedy += f". If censored rows record {y.min():g}, give lower={y.min():.10g} instead"
        if limits.threshold is None:
            raise InputError(
                f"{name} is negative in {where}. An estimated threshold needs censored rows recorded as 0 and positive "
                f"values elsewhere. {remedy}."
            )
        raise InputError(f"{name} is below the threshold {limit:g} in {where}. {remedy}.")
    if (censored | at_limit).all():
        raise InputError(f"{name} is never above the threshold {limit:g}: every row is censored. Check the threshold.")
    if (ties := int((at_limit & ~censored).sum())) > 1:
        result = f"Zeros of {name} are taken as censored, and {ties:,} values at the threshold {limit:g} as observed"
        advice = f"If they are censored too, {limits.advice(lower=limit)}"
        findings.append(Finding(LIMITS, "warning", result, advice, f"{result}. {advice}."))
    return censored, censored | at_limit, floor


def check_auxiliary_ties(w: np.ndarray, name: str) -> Iterator[Finding]:
    if ties := find_ties(w, name):
        advice = "Compare a fit without auxiliary (and frontier)"
        message = (
            f"{ties.clause}. The auxiliary outcome is taken as continuous and never censored, so rho, and through it "
            f"the other estimates, can be biased. {advice}."
        )
        yield Finding(_TIES, "warning", ties.clause, advice, message)


def _check_piles(seen: np.ndarray, name: str, limits: Limits) -> Iterator[Finding]:
    """Ties among the uncensored outcomes, which the model takes as exact and continuous."""
    values, counts = np.unique(seen, return_counts=True)
    if len(values) == 1:
        return
    ties, last = find_ties(seen, name, "uncensored rows"), len(values) - 1
    if _piled(counts, last):
        result, advice = f"{name} is piled at its maximum, {values[-1]:g}", limits.advice(upper=values[-1])
        message = (
            f"{result}, in {counts[-1]:,} rows, which are taken as exact. If that is an upper limit (top-coding), the "
            f"coefficients and sigma are biased towards zero; to censor those rows, {advice}."
        )
        yield Finding(_TIES, "warning", result, f"If that is a limit, {advice}", message)
    counted = ties is not None and values[0] == 1 and not np.any(values % 1)
    if _piled(counts, 0) and not counted:
        result, advice = f"{name} is piled at its uncensored minimum, {values[0]:g}", limits.advice(lower=values[0])
        message = (
            f"{result}, in {counts[0]:,} rows, which are taken as exact. If that is a lower limit, the coefficients "
            f"and sigma are biased; to censor those rows, {advice}."
        )
        yield Finding(_TIES, "warning", result, f"If that is a limit, {advice}", message)
    if ties is None:
        return
    place = int(np.searchsorted(values, ties.value))
    rival = "jr.hurdle, which assumes only the means" if limits.from_below else "a Poisson or an ordered model"
    if len(values) <= _FEW_VALUES or not _piled(counts, place) or (counted and place == 0):
        message = (
            f"{ties.clause}. A Tobit takes a count or a few-valued outcome as continuous, so its coefficients are "
            f"approximate. Read the marginal effects, and compare {rival}."
        )
        yield Finding(_TIES, "warning", ties.clause, f"Compare {rival}", message)
    elif 0 < place < last:
        advice = "If it is a default or an imputed value, leave those cells empty"
        message = (
            f"{ties.clause}. The model takes this pile as exact values, which pulls the coefficients and sigma towards "
            f"zero. {advice}."
        )
        yield Finding(_TIES, "warning", ties.clause, advice, message)


def _piled(counts: np.ndarray, place: int) -> bool:
    """Whether one of the sorted distinct values is far more common than its neighbours."""
    near = np.concatenate([counts[max(place - _NEIGHBOURS, 0) : place], counts[place + 1 : place + 1 + _NEIGHBOURS]])
    most = near.max(initial=1)
    return bool(counts[place] >= max(5, counts.sum() / 200) and counts[place] > 1.5 * most + 3 * np.sqrt(most))
