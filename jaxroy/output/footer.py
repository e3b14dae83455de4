"""The foot of a table for a paper: what a referee looks for, and what a column of means would hide."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxroy.data.survey import Survey
from jaxroy.inference.fit import Fit
from jaxroy.models.wording import decimals, number
from jaxroy.output.report.verdict import doubts, verdict
from jaxroy.output.sheet import Row, letter

NO_SELECTION = "No selection, p"
NO_SELECTION_LEGEND = (
    "No selection means that the outcomes' errors are unrelated to the choice; p is the posterior probability "
    "outside the credible ellipse through that point."
)


def footer(fits: Sequence[Fit], effects: Sequence[Iterable[str]], notes: dict[str, int]) -> list[Row]:
    """`effects` has the names in each fit's table. A note for each failed check is added to `notes`."""
    own = [fit.model.results.facts(fit.model, fit.pooled) if fit.model.results.facts else {} for fit in fits]
    parts = [*map(no_selection, fits)], [*map(_two_stage, fits)], own
    names = dict.fromkeys(name for part in parts for found in part for name in found)
    facts = [first | second | third for first, second, third in zip(*parts, strict=True)]
    rows = [Row(name, [found.get(name, "") for found in facts]) for name in names]
    rows.append(Row("Observations", [f"{fit.model.rows.used:,}" for fit in fits]))
    surveys = [fit.model.survey for fit in fits]
    if any(survey.weight_column for survey in surveys):
        rows.append(Row("Weights", [survey.weight_column or "none" for survey in surveys]))
    if any(survey.robust for survey in surveys):
        rows.append(Row("Uncertainty", [_uncertainty(survey) for survey in surveys]))
    clusters = [f"{len(survey.shares):,}" if survey.robust and survey.cluster_column else "" for survey in surveys]
    rows += [Row("Clusters", clusters)] * any(clusters)
    failed = [doubts(verdict(fit, fit.warnings, names)) for fit, names in zip(fits, effects, strict=True)]
    marks = [sorted(notes.setdefault(f"failed check: {doubt}", len(notes)) for doubt in each) for each in failed]
    rows += [Row("Failed checks", [", ".join(map(letter, each)) or "none" for each in marks])] * any(marks)
    modes = [max(1, sum(mode["weight"] >= 0.01 for mode in fit.modes)) for fit in fits]
    if max(modes) > 1:
        rows.append(Row("Posterior modes", [str(count) for count in modes]))
    if not all(fit.converged for fit in fits):
        rows.append(Row("Chains converged", ["yes" if fit.converged else "NO" for fit in fits]))
    return rows


def no_selection(fit: Fit) -> dict[str, str]:
    """The share of the draws of the selection parameters that lie further from their mean than zero does.

    It is the contour probability of Box and Tiao (1973), on ellipses. In a normal posterior it is Wald's p-value.
    """
    found = [value for name, value in fit.pooled.items() if re.fullmatch(r"rho(_level)?[01]?|omega[01]", name)]
    if "selection" not in fit.model.options or not found or len(found[0]) < 100:
        return {}
    draws = np.column_stack(found)
    points = np.vstack([0 * draws[0], draws]) - draws.mean(axis=0)
    distances = np.sum(points @ np.linalg.pinv(np.atleast_2d(np.cov(draws.T))) * points, axis=1)
    share, places = np.mean(distances[1:] >= distances[0]), 3 if len(draws) >= 1000 else 2
    return {NO_SELECTION: f"{share:.{places}f}" if share >= 10**-places else f"< {10**-places}"}


def _two_stage(fit: Fit) -> dict[str, str]:
    if not fit.iv:
        return {}
    estimate, se, model, sd = (number(value, decimals(10 * fit.iv.se, fit.iv.estimate)) for value in fit.iv)
    return {"2SLS (SE)": f"{estimate} ({se})", "Its value in the model": f"{model} ({sd})"}


def _uncertainty(survey: Survey) -> str:
    if not survey.robust:
        return "model-based"
    return f"clustered by {survey.cluster_column}" if survey.cluster_column else "robust"
