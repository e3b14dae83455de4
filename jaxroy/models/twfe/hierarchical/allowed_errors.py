"""The errors as asked, unless these data rule that out."""

import math
from typing import NamedTuple

import numpy as np

from jaxroy.data.errors import listing
from jaxroy.data.survey import Survey
from jaxroy.models.findings import Finding
from jaxroy.models.twfe.design.panel import Panel
from jaxroy.models.twfe.hierarchical.ties import MEANS, TIES, find_panel_ties, twin_units

_ERRORS = "Errors"


class Errors(NamedTuple):
    serial: bool
    unit_scales: bool
    nu: float | None  # None to estimate it
    keep_ties: bool
    means_only: bool = False  # whether normal errors stand in for those of a tied or weighted outcome

    @property
    def plain(self) -> bool:
        """Whether they weigh no row by its residual."""
        return not self.unit_scales and self.nu == math.inf


def allow(
    asked: Errors, y: np.ndarray, name: str, panel: Panel, survey: Survey, unit_terms: int, findings: list[Finding]
) -> Errors:
    if survey.weighted:  # a unit's own scale, and t errors, would weigh the rows again
        message = (
            f"With the unequal weights in {survey.weight_column} the model has normal errors and one scale ({MEANS}), "
            "so that it estimates the weighted mean of the effects. t errors or a scale for each unit would change "
            "those weights."
        )
        if not asked.plain:
            findings.append(Finding(_ERRORS, "handled", "Normal, with one scale, for the weights", warning=message))
        asked = asked._replace(unit_scales=False, nu=math.inf, means_only=True)
    if asked.serial and np.bincount(panel.units.codes).max() < unit_terms + 2:
        asked, result = asked._replace(serial=False), f"No unit has more than {unit_terms + 1} rows"
        message = (
            f"{result}, so serial correlation cannot be told from the scale, and does no harm. The model has "
            'errors="independent".'
        )
        findings.append(Finding(_ERRORS, "handled", f"{result}, so they are independent", warning=message))
    if asked.unit_scales and (twins := twin_units(y, panel)):
        asked, result = asked._replace(unit_scales=False), f"The outcomes of {len(twins):,} units move in exact step"
        message = (
            f'{result}, so their own scales would collapse to zero. The model has scale="common". If they are copies '
            "of one unit, keep only one."
        )
        findings.append(Finding(_ERRORS, "handled", result, warning=message, private=f"They are {listing(twins)}."))
    return _for_ties(asked, y, name, panel, findings)


def _for_ties(asked: Errors, y: np.ndarray, name: str, panel: Panel, findings: list[Finding]) -> Errors:
    if not (found := find_panel_ties(y, name, panel)):
        findings.append(Finding(TIES, "passed", "No value is shared by too many outcomes"))
        return asked
    danger = f"{found.clause}. With such ties, t errors or a scale for each unit can pull the effect to zero"
    counts = y.min() == 0 and len(np.unique(y)) > 2
    instead = ' For an effect in proportion, on a count or an amount with zeros, use family="poisson".' * bool(counts)
    result, advice = "Many outcomes share a value", "Use the plain call"
    if asked.plain:
        findings.append(Finding(TIES, "handled", f"{result}, and the model is of their mean"))
    elif asked.keep_ties:
        message = f'{danger}. ties="keep" fits the model as asked; for the effect on the mean use {MEANS}.{instead}'
        findings.append(Finding(TIES, "warning", result, advice, message))
    elif asked.nu and found.tolerated_by(asked.nu):
        asked = asked._replace(unit_scales=False)
        message = f"{danger}. The model keeps your nu, with one scale; for the mean effect use {MEANS}.{instead}"
        findings.append(Finding(TIES, "warning", result, advice, message))
    else:
        asked = asked._replace(unit_scales=False, nu=math.inf)
        message = (
            f"{danger}, so the model has normal errors and one scale ({MEANS}). It estimates the effect on the mean, "
            f'and its intervals are approximate. ties="keep" fits the model as asked.{instead}'
        )
        findings.append(Finding(TIES, "handled", f"{result}, and the model was changed for them", warning=message))
    return asked._replace(means_only=asked.means_only or asked.nu == math.inf)
