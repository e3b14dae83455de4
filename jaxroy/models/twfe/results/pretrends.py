"""Were the trends parallel before adoption? Two summaries of the leads, and one joint test."""

from collections.abc import Iterator

import numpy as np

from jaxroy.models.findings import Finding
from jaxroy.models.spec import Draws, Effect
from jaxroy.models.twfe.design.checks import IMPUTE
from jaxroy.models.twfe.results.cells import Cells, Views
from jaxroy.models.twfe.results.info import TwfeModel

PRETRENDS = "Pre-trends"
_LEAST_DRAWS, _DOUBTFUL = 100, 0.01


def summaries(model: TwfeModel, views: Views) -> Iterator[Effect]:
    """The mean of the leads, and their least-squares slope in event time within cohorts, the references included."""
    if (table := views.anchored) is None:
        yield from (Effect(name, values) for name, values in (views.drifts or {}).items())
        return
    before = table.before & table.identified
    if not (before & ~table.reference).any():
        return
    yield table.average("pretrend", before & ~table.reference)
    weights = table.weight * before
    centres = np.bincount(table.cohort, weights * table.time) / np.maximum(np.bincount(table.cohort, weights), 1e-300)
    centred = weights * (table.time - centres[table.cohort])
    absorbed = model.options["trends"] and model.options["effect"] == "imputed"
    if centred @ table.time > 1e-9 * weights.sum() and not absorbed:
        slope = table.combine(centred / (centred @ table.time))
        yield Effect("pretrend_slope", slope, columns={"rows": int(table.rows[before].sum())})


def joint_p(model: TwfeModel, views: Views) -> float | None:
    """The chance, were every lead zero, of one that lies as many SDs out as the furthest does; None without a test.

    The two summaries count among them, since they see a slow drift that no one lead does. Unlike Wald's test, this
    needs no inverse of the leads' covariance, so it keeps its size when they are many and the clusters few.
    """
    tested = [*summaries(model, views), *(_leads(views.anchored) if views.anchored else ())]
    if not tested or len(tested[0].draws) < _LEAST_DRAWS:
        return None
    draws = np.column_stack([effect.draws for effect in tested])
    centre, spread = draws.mean(axis=0), np.maximum(draws.std(axis=0), 1e-300)
    return float(np.mean(np.abs((draws - centre) / spread).max(axis=1) >= np.abs(centre / spread).max()))


def written(p: float, draws: int) -> str:
    places = 3 if draws >= 1000 else 2
    return f"{p:.{places}f}" if p >= 10**-places else f"< {10**-places}"


def check_pretrends(model: TwfeModel, draws: Draws, rng: np.random.Generator) -> list[Finding]:
    if not model.info.events.labels:
        return [Finding(PRETRENDS, "unchecked", "The static design has no leads, and so no test of them", IMPUTE)]
    views = model.info.estimator.views(model, draws, None)
    if (p := joint_p(model, views)) is None:
        return [_untested(model, views)]
    found, shown = list(summaries(model, views))[-1], written(p, len(draws["effect"]))
    test = f"the joint test of the leads has p {shown if '<' in shown else f'= {shown}'}"
    if p >= _DOUBTFUL:
        return [Finding(PRETRENDS, "passed", f"No clear drift before adoption: {test}", figures={"p": p})]
    message = (
        f"The treated units were already drifting from the others before adoption: {test}, and {found.name} is "
        f"{found.draws.mean():.3g} (SD {found.draws.std():.2g}). So parallel trends is doubtful. Name the covariates "
        'that drive the trends, compare with trends=True or effect="synthetic", or bound the effect with violation=.'
    )
    advice = "Compare with trends=True, and report violation="
    return [Finding(PRETRENDS, "warning", "The treated were already drifting", advice, message, {"p": p})]


def _untested(model: TwfeModel, views: Views) -> Finding:
    if any(summaries(model, views)):
        return Finding(PRETRENDS, "unchecked", "There are too few draws to test the leads", "Raise draws")
    if not model.info.events.lead.any():
        return Finding(PRETRENDS, "unchecked", "There is no lead to test: every period before adoption is a reference")
    result = "No lead is identified, so this fit has no test of parallel trends"
    message = (
        f"{result}. A lead needs units that do not adopt in the sample, within its absorbed levels. In triple "
        "differences, absorb the column that says who is eligible, or make a unit of each state and group."
    )
    return Finding(PRETRENDS, "unchecked", result, warning=message)


def _leads(table: Cells) -> Iterator[Effect]:
    free = table.before & table.identified & ~table.reference
    return (table.average("", free & (table.time == when)) for when in np.unique(table.time[free]))
