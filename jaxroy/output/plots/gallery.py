"""The charts of a report, which a saved fit also keeps."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from jaxroy.inference.fit import Fit
from jaxroy.models.charts import Chart, NothingToShow
from jaxroy.output.plots.building import build_chart
from jaxroy.output.plots.generic import CHARTS, slopes

_FROM_ROWS = "ppc"
CHECKS = (_FROM_ROWS, "trace", "rank")
_UNITS = "units"  # the option that asks for single units


class Attempt(NamedTuple):
    """A chart, or why there is none."""

    chart: Chart | None
    reason: str = ""
    failed: bool = False  # rather than having nothing to show


def report_kinds(fit: Fit) -> list[str]:
    """The model's own come first, since a reader comes for those."""
    chains = () if fit.independent else CHECKS[1:]
    return [*_own_kinds(fit), "posterior", *["coefficients"] * bool(slopes(fit.model)), _FROM_ROWS, *chains]


def kept_kinds(fit: Fit) -> list[str]:
    """Those that cannot be drawn again from the draws alone."""
    return [*_own_kinds(fit), _FROM_ROWS]


def _own_kinds(fit: Fit) -> list[str]:
    return [kind for kind in fit.model.results.figures if kind not in CHARTS]


def options_for(fit: Fit, kind: str, asked: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the effects' options that the chart has too, such as a window."""
    takes = _options(fit, kind)
    # units=True and units="all" ask for rows of a table, and name none to draw.
    return {key: asked[key] for key in takes if key in asked and (key != _UNITS or isinstance(asked[key], list))}


def _options(fit: Fit, kind: str) -> list[str]:
    figure = fit.model.results.figures.get(kind)
    return list(inspect.signature(figure).parameters)[1:] if figure else []


def attempt(fit: Fit, kind: str, level: float, options: dict[str, Any]) -> Attempt:
    """Degenerate draws can defeat a chart. That must not cost the reader the page that would say what is wrong."""
    private = Attempt(None, f"The {kind} figure shows single units, so it needs the data: jr.load(path, data=...).")
    try:
        chart = build_chart(fit, kind, level, options)
    except NothingToShow as reason:
        return Attempt(None, str(reason))
    except (ArithmeticError, LookupError, ValueError) as error:
        return Attempt(None, failure(kind, error), True)
    return private if chart.private and _UNITS not in options else Attempt(chart)


def failure(kind: str, error: Exception) -> str:
    return f"The {kind} figure could not be drawn ({type(error).__name__}: {error})."


def attempts(fit: Fit, level: float, asked: Mapping[str, Any]) -> Iterator[tuple[str, Attempt]]:
    for kind in report_kinds(fit):
        yield kind, attempt(fit, kind, level, options_for(fit, kind, asked))
