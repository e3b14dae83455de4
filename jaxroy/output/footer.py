"""The foot of a table for a paper: what a referee looks for, and what a column of means would hide."""

from collections.abc import Sequence

from jaxroy.inference.fit import Fit
from jaxroy.inference.wording import SurveyOutline
from jaxroy.models.findings import doubts
from jaxroy.models.wording import decimals, number
from jaxroy.output.sheet import Row, letter


def footer(fits: Sequence[Fit], notes: dict[str, int]) -> list[Row]:
    """A note for each failed check is added to `notes`."""
    facts = [_two_stage(fit) | _own_facts(fit) for fit in fits]
    names = dict.fromkeys(name for found in facts for name in found)
    rows = [Row(name, [found.get(name, "") for found in facts]) for name in names]
    if len({fit.estimator for fit in fits}) > 1:
        rows.insert(0, Row("Estimator", [fit.estimator for fit in fits]))
    rows.append(Row("Observations", [f"{fit.model.rows.used:,}" for fit in fits]))
    rows += _survey_rows([fit.survey for fit in fits])
    marks = [
        sorted(notes.setdefault(f"failed check: {doubt}", len(notes)) for doubt in doubts(fit.findings)) for fit in fits
    ]
    rows += [Row("Failed checks", [", ".join(map(letter, each)) or "none" for each in marks])] * any(marks)
    modes = [max(1, sum(mode["weight"] >= 0.01 for mode in fit.modes)) for fit in fits]
    if max(modes) > 1:
        rows.append(Row("Posterior modes", [str(count) for count in modes]))
    if not all(fit.converged for fit in fits):
        rows.append(
            Row("Chains converged", ["" if fit.independent else "yes" if fit.converged else "NO" for fit in fits])
        )
    return rows


def _own_facts(fit: Fit) -> dict[str, str]:
    facts = fit.model.results.facts
    return facts(fit.model, fit.pooled) if facts else {}


def _two_stage(fit: Fit) -> dict[str, str]:
    if not fit.iv:
        return {}
    estimate, se, model, sd = (number(value, decimals(10 * fit.iv.se, fit.iv.estimate)) for value in fit.iv)
    return {"2SLS (SE)": f"{estimate} ({se})", "Its value in the model": f"{model} ({sd})"}


def _survey_rows(surveys: list[SurveyOutline]) -> list[Row]:
    rows = []
    if any(survey.weights for survey in surveys):
        rows.append(Row("Weights", [survey.weights or "none" for survey in surveys]))
    if any(survey.strata for survey in surveys):
        rows.append(Row("Strata", [survey.strata or "none" for survey in surveys]))
    if any(survey.robust for survey in surveys):
        rows.append(Row("Uncertainty", [_uncertainty(survey) for survey in surveys]))
    clusters = [survey.counted_clusters if survey.robust and survey.cluster else "" for survey in surveys]
    return rows + [Row("Clusters", clusters)] * any(clusters)


def _uncertainty(survey: SurveyOutline) -> str:
    if not survey.robust:
        return "model-based"
    return f"clustered by {survey.cluster}" if survey.cluster else "robust"
