"""What a design cannot deliver, whichever estimator it gets."""

from collections.abc import Sequence

import numpy as np

from jaxroy.data.errors import InputError, listing
from jaxroy.data.survey import Survey
from jaxroy.models.findings import Finding, noted
from jaxroy.models.parts.data_checks import CLUSTERS
from jaxroy.models.twfe.design.events import Events
from jaxroy.models.twfe.design.panel import Panel, named
from jaxroy.models.twfe.design.request import Request

DESIGN = "Design"
IMPUTE = 'Use the plain call, whose effect is "imputed"'
_FEW_ON_A_SIDE = 5
_ALIKE, _SURELY = 0.1, 3.5  # a correlation of neighbours, and its standard errors


def check_adoption(panel: Panel, request: Request) -> list[Finding]:
    adoption, effect, found = panel.adoption, request.effect, []
    always = np.bincount(panel.units.codes, ~adoption.treated) == 0
    cohorts = len(np.unique(adoption.start[(adoption.first < panel.shape[0]) & ~always]))
    if cohorts > 1 and effect in ("static", "dynamic"):
        varying = "between cohorts or with time since adoption" if effect == "static" else "between cohorts"
        message = (
            f'Adoption is staggered over {cohorts} cohorts, so effect="{effect}" is biased if effects vary {varying}. '
            'effect="imputed" is not, nor is effect="saturated".'
        )
        found.append(Finding(DESIGN, "warning", "Staggered adoption can bias this design", IMPUTE, message))
    if always.any():
        result = "Always-treated units serve as controls"
        message = f"{result}, which is right only if the effect is constant over time."
        private = f"They are {request.unit} {named(panel.units, always)}."
        found.append(Finding(DESIGN, "warning", result, IMPUTE, message, private=private))
    # Repeated rows may be treated in part, which is no switch.
    if (
        adoption.switched_off.any()
        and not np.isin(panel.slots[adoption.switched_off], panel.slots[adoption.treated]).all()
    ):
        result = "The treatment switches off in some units"
        found.append(Finding(DESIGN, "handled", result, warning=f"{result}. The effect is taken to end when it does."))
    return found or [Finding(DESIGN, "passed", "No treated row serves as a control")]


def spanned_terms(terms: Sequence[str], kept: Sequence[str]) -> list[Finding]:
    spanned = [name for name in terms if name not in (*kept, "Intercept")]
    note = f"Dropped {listing(spanned)}: collinear with the fixed effects, the treatment or earlier terms."
    return noted([note] * bool(spanned))


def check_sides(panel: Panel, clusters: np.ndarray, survey: Survey) -> list[Finding]:
    """Whether enough clusters change treatment, and serve as controls, to show their own variance. They are by row."""
    treated = np.bincount(panel.units.codes, panel.adoption.treated)
    switches = (treated > 0) & (treated < np.bincount(panel.units.codes))
    compares = treated < treated.max() if np.ptp(treated) else np.ones(len(treated), dtype=bool)
    things = f"clusters of {survey.cluster_column}" if survey.cluster_column else "units"
    for units, role in ((switches, "change treatment"), (compares, "serve as controls")):
        if (few := np.count_nonzero(np.bincount(clusters[units[panel.units.codes]]))) < _FEW_ON_A_SIDE:
            result = f"Few {things} {role}: {few} of {clusters.max() + 1:,}"
            message = (
                f"{result}. What they cannot show of their own variance is judged from their earlier periods and from "
                "the others, so the intervals hold if their shocks are not of another kind."
            )
            return [Finding(CLUSTERS, "warning", result, "Take coverage as approximate", message)]
    return []


def check_neighbours(residuals: np.ndarray, unit: str) -> list[Finding]:
    """Whether each unit's residuals, by periods and units, are like the next unit's, as a state's counties' may be."""
    paths = residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-9 * np.abs(residuals).max() + 1e-300)
    products = (paths[:, 1:] * paths[:, :-1]).sum(axis=0)
    if products.mean() <= _ALIKE or products.sum() <= _SURELY * np.linalg.norm(products):
        return []
    message = (
        f"Neighbouring values of {unit} share shocks: their untreated residuals have a correlation of "
        f"{products.mean():.2f}, which the intervals ignore. Refit with cluster= for their groups, such as states."
    )
    return [Finding(CLUSTERS, "warning", "Neighbouring units share shocks", "Refit with cluster=", message)]


def check_identified(identified: np.ndarray, events: Events, request: Request) -> list[Finding]:
    """Refuse a regression that identifies no effect of treatment, and name the effects that it leaves open."""
    if not (identified[~events.lead] if events.labels else identified).any():
        remedy = (
            'Unit trends need two or more untreated reference periods, as with reference="pre".'
            if request.trends
            else "It needs units that change their treatment in a period when others do not."
        )
        if request.absorb:
            remedy += " With absorb, those others must share their levels: state:year absorbs a law of the state."
        raise InputError(f"The effect is not identified: the fixed effects absorb the treatment. {remedy}")
    if identified.all():
        return []
    result = f"The data do not identify {np.sum(~identified):,} of the {len(identified):,} effects"
    message = (
        f"{result} ({listing([f'[{events.labels[k]}]' for k in np.flatnonzero(~identified)])}): no untreated unit "
        "links them to their reference. They are flagged, and left out of every average."
    )
    return [Finding(DESIGN, "handled", result, warning=message)]


def refuse_exact_fit(df: int, residuals: np.ndarray) -> None:
    """The residuals are in units of the outcome's SD."""
    if df < 1 or np.abs(residuals).max() < 1e-9:
        raise InputError(
            "The fixed effects, the treatment and the covariates fit the outcome exactly, which leaves no error to "
            "model. Check that the outcome varies within units and is not among its own terms, or use fewer effects."
        )
