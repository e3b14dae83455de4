"""From a chart to a figure. Neither pyplot nor Matplotlib's global settings are touched."""

import io
import textwrap
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text

from jaxroy.models.charts import Chart, Intervals, Panel
from jaxroy.models.findings import announce
from jaxroy.output.plots.layers import draw_panel, row_labels
from jaxroy.output.plots.lettering import LITERAL, fallback_fonts, shorten

STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "text.usetex": False,
    "axes.titlesize": "medium",
    "axes.linewidth": 0.7,
    "axes.axisbelow": True,
    "axes.edgecolor": "#555555",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.color": "#333333",
    "ytick.color": "#333333",
    "lines.linewidth": 1.4,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.borderaxespad": 0.1,
    "legend.borderpad": 0.2,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.6,
    "legend.handletextpad": 0.5,
}


class Plot(Figure):
    """A figure with a caption, which a notebook shows whether or not pyplot has been imported."""

    caption = ""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=120)
        return image.getvalue()


def panel_size(chart: Chart, panel: Panel) -> tuple[float, float]:
    """In inches: one panel is a column of text wide, and two sit side by side on a page."""
    alone, rows = len(chart.panels) == 1, len(row_labels(panel))
    bars = sum(isinstance(layer, Intervals) for layer in panel.layers)
    extra = 0.22 * (bool(panel.title) + any(layer.name for layer in panel.layers))
    return 5.0 if alone else 3.6, extra + (0.75 + (0.16 + 0.05 * bars) * rows if rows else 3.0 if alone else 2.1)


def draw(chart: Chart, title: bool = True) -> Figure:
    columns = min(2, len(chart.panels))
    widths, heights = zip(*(panel_size(chart, panel) for panel in chart.panels), strict=True)
    heights = tuple(max(heights[start : start + columns]) for start in range(0, len(heights), columns))
    heading = textwrap.fill(shorten(chart.title, 160), int(10 * columns * widths[0])) if title else ""
    with mpl.rc_context(STYLE):
        size = columns * widths[0], sum(heights) + 0.25 * len(heading.splitlines())
        figure = Plot(figsize=size, dpi=200, layout="constrained")
        figure.caption = chart.caption
        grid = figure.add_gridspec(len(heights), columns, height_ratios=[height - 0.5 for height in heights])
        for place, panel in enumerate(chart.panels):
            axes = figure.add_subplot(grid[place], sharey=figure.axes[0] if chart.share_y and place else None)
            draw_panel(axes, panel, widths[0])
        if heading:
            figure.suptitle(heading, x=0.01, ha="left", fontsize=10.5, **LITERAL)
        texts = figure.findobj(Text)
        families, missing = fallback_fonts((text.get_text() for text in texts), FontProperties())
    for text in texts if families else ():
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if missing:
        advice = (
            "Install one that has them, such as Noto Sans CJK, and delete the font list in Matplotlib's cache folder."
        )
        announce(
            [f"No font known to Matplotlib has the letters {missing[:20]}, so they will show as boxes. {advice}"], 4
        )
    return figure
