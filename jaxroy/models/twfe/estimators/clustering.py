"""The clusters of a fit of the means, which by default are its units, and what is doubtful about them."""

import dataclasses

import numpy as np

from jaxroy.data.survey import Survey
from jaxroy.models.findings import Finding, noted
from jaxroy.models.parts.data_checks import CLUSTERS, WIDTHS, check_survey_design
from jaxroy.models.twfe.design.checks import check_sides
from jaxroy.models.twfe.design.panel import Sample
from jaxroy.models.twfe.design.request import Request
from jaxroy.models.twfe.estimators.variance import holds_units, main_clusters

_LEAST_UNITS = 4  # to cluster repeated cross-sections by
_NOT_ROBUST = (
    "With robust=False the intervals take the rows as independent, with one dispersion, and may be far too narrow. "
    "Leave robust out before you report them."
)


def choose_clusters(survey: Survey, sample: Sample, request: Request) -> tuple[Survey, list[Finding]]:
    panel, unit = sample.panel, request.unit
    survey, found = dataclasses.replace(survey, robust=request.sampling.robust is not False), list[Finding]()
    if not survey.robust:
        plain = Finding(
            WIDTHS, "warning", "The intervals take the rows as independent", "Leave robust out", _NOT_ROBUST
        )
        return survey, [item for item in check_survey_design(survey) if item.troubled] or [plain]
    found.append(Finding(WIDTHS, "handled", "A sandwich's, with a correction for few clusters"))
    if survey.clusters is None and request.repeated:
        if request.options["errors"] == "independent" or panel.shape[1] < _LEAST_UNITS:
            return survey, [*found, *check_survey_design(survey), _unclustered(panel.shape[1], unit)]
        if survey.strata is not None and not holds_units(survey.strata, panel.units.codes):
            found += noted([f"The strata lie within the clusters of {unit}, so they do not narrow the intervals."])
            survey = dataclasses.replace(survey, strata=None, strata_column=None)
    if survey.clusters is None:
        survey = dataclasses.replace(survey, clusters=panel.units.codes, cluster_column=unit)
    clusters = np.asarray(main_clusters(survey, panel))
    if request.repeated:
        found += check_survey_design(survey)
    else:
        name = survey.cluster_column if clusters is survey.clusters else survey.second_column
        one_way = dataclasses.replace(survey, clusters=clusters, cluster_column=name, second_clusters=None)
        found += check_survey_design(one_way.by_unit(panel.units, sample.table.index, weights_may_vary=True), "unit")
    if not request.sampling.cluster:
        advice = f"Give cluster= if the values of {unit} come in groups that adopt together or share shocks"
        found = [dataclasses.replace(f, advice=f.advice or advice) if f.check == CLUSTERS else f for f in found]
    return survey, found + check_sides(panel, clusters, survey)


def _unclustered(units: int, unit: str) -> Finding:
    cause = f"{unit} has only {units} values" if units < _LEAST_UNITS else 'errors is "independent"'
    message = (
        f"Since {cause}, the intervals take the rows as independent. They allow for unequal variances, but for no "
        f"shock that the rows of one {unit} share in a period, and are too narrow if there is any."
    )
    return Finding(CLUSTERS, "warning", "No shock to a whole group is allowed for", "Add groups or periods", message)
