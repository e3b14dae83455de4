"""The `Results` that every estimator starts from. It adds its predictions, and any checks of its own."""

from jaxroy.data.outcomes import log_unit
from jaxroy.models.spec import Results
from jaxroy.models.twfe.results import effects, figures, wording
from jaxroy.models.twfe.results.info import TwfeModel, observed
from jaxroy.models.twfe.results.pretrends import check_pretrends


def _log_unit(model: TwfeModel) -> float:
    poisson = model.options.get("family") == "poisson"
    return 1.0 if poisson else log_unit(model.info.design.equation, model.table, model.info.y)


RESULTS = Results(
    headline=effects.headline,
    effects=effects.effects,
    log_unit=_log_unit,
    observed=observed,
    figures=figures.FIGURES,
    describe=wording.describe,
    facts=wording.facts,
    checks=(check_pretrends,),
)
