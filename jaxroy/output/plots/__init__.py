"""`plot`: a fit's charts as Matplotlib figures."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxroy.data.options import check_flag
from jaxroy.inference.fit import Fit, check_fit, named_fits
from jaxroy.output.plots.building import build_chart
from jaxroy.output.plots.overlay import overlay

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    fit: Fit | Mapping[str, Fit] | Sequence[Fit],
    kind: str = "effects",
    *,
    level: float = 0.95,
    title: bool = True,
    **options: Any,
) -> "Figure":
    """A figure of the fit, to show in a notebook or to save with its `savefig`. Its `caption` says how to read it.

    Args:
        fit: A fit; or for "effects" and "event", a list of them or a dict by name, to set side by side.
        kind: "effects", "posterior", "coefficients", "ppc", "trace", "rank", or one of the family's own.
        level: Of the intervals and bands.
        title: False leaves the title out, as for a paper.
        options: The kind's own, such as `names` for "effects", "coefficients", "trace" and "rank".
    """
    check_flag("title", title)
    several = isinstance(fit, Mapping | list | tuple)
    chart = (
        overlay(named_fits(fit), kind, level, options) if several else build_chart(check_fit(fit), kind, level, options)
    )
    from jaxroy.output.plots.drawing import draw

    return draw(chart, title)
