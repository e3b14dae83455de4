"""The chart of the posterior predictive check."""

import numpy as np

from jaxroy.inference.fit import Fit
from jaxroy.inference.predictive_check import measure, one_a_number
from jaxroy.models import charts
from jaxroy.models.charts import Chart, NothingToShow, Panel
from jaxroy.models.parts.figures import percent, spread
from jaxroy.models.spec import Lacks


def predictive_check(fit: Fit, level: float) -> Chart:
    if isinstance(lacking := fit.model.results.replicate, Lacks):
        raise NothingToShow(lacking.reason or "This model cannot simulate its data, so it has no predictive check.")
    count = int(np.clip(2**22 // len(fit.model.table), 4, 100))
    panels, sentences = [], []
    for check, shares in measure(fit, count):
        shares = shares[:, 0] if check.edges is None else shares[:, 1:-1]
        seen, (lower, median, upper) = shares[0], spread(shares[1:], level)
        if check.edges is None:
            sentences.append(
                f"{check.title} in {seen:.1%} of the rows, against {lower:.1%} to {upper:.1%} in the replicates."
            )
            continue
        edges = check.edges if one_a_number(check.edges) else _rounded(check.edges)
        centres = (edges[1:] + edges[:-1]) / 2
        layers = [
            charts.Histogram(edges, seen, name="observed", tone=charts.MUTED),
            charts.Estimates(centres, lower, median, upper, name="replicated")
            if one_a_number(check.edges)
            else charts.Curve(centres, median, lower, upper, name="replicated"),
        ]
        panels.append(Panel(layers, check.response, "share of rows", check.title))
    caption = (
        f"The data against {count} replicates drawn from the fitted model, with pointwise {percent(level)} "
        "intervals. Bars far outside them show features that the model misses."
    )
    return Chart("Posterior predictive check", " ".join([caption, *sentences]), panels)


def _rounded(edges: np.ndarray) -> np.ndarray:
    """To a tenth of a bin or finer, since the outer edges are the values of single rows."""
    return edges.round(1 - int(np.floor(np.log10(edges[1] - edges[0]))))
