"""From a fit and a kind of chart to that chart, as plain data."""

from typing import Any

from jaxroy.data.options import check_arguments, check_choice, check_number
from jaxroy.inference.fit import Fit
from jaxroy.models.charts import Chart
from jaxroy.models.parts.figures import Posterior
from jaxroy.output.plots.generic import CHARTS
from jaxroy.runtime.precision import float64_if_jax
from jaxroy.runtime.threads import serial_blas


@float64_if_jax()
@serial_blas()
def build_chart(fit: Fit, kind: str, level: float, options: dict[str, Any]) -> Chart:
    own = fit.model.results.figures
    check_choice("kind", kind, [*own, *CHARTS])
    level, where = check_number("level", level, 0, 1), f"The {kind} plot"
    if kind in own:
        posterior = Posterior(fit.model, fit.pooled, fit.modes, level, fit.generator())
        return own[kind](posterior, **check_arguments(where, options, own[kind], 1))
    if kind != "effects":  # whose options are those of `jr.effects`, and are checked there
        check_arguments(where, options, CHARTS[kind], 2)
    return CHARTS[kind](fit, level, **options)
