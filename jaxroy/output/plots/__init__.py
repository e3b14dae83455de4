"""`plot`: a fit's charts as Matplotlib figures."""

from typing import TYPE_CHECKING, Any

from jaxroy.data.options import check_arguments, check_choice, check_flag, check_number
from jaxroy.inference.fit import Fit, check_fit
from jaxroy.models.charts import Chart
from jaxroy.models.parts.figures import Posterior
from jaxroy.output.plots.generic import CHARTS
from jaxroy.runtime.precision import float64_if_jax

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(fit: Fit, kind: str = "effects", *, level: float = 0.95, title: bool = True, **options: Any) -> "Figure":
    """A figure of the fit, to show in a notebook or to save with its `savefig`. Its `caption` says how to read it.

    Args:
        kind: "effects", "posterior", "coefficients", "ppc", "trace", "rank", or one of the family's own.
        level: Of the intervals and bands.
        title: False leaves the title out, as for a paper.
        options: The kind's own, such as `names` for "effects", "coefficients", "trace" and "rank".
    """
    check_flag("title", title)
    chart = build_chart(check_fit(fit), kind, level, options)
    from jaxroy.output.plots.drawing import draw

    return draw(chart, title)


@float64_if_jax()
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
