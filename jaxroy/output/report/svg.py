"""A chart's panels as SVG to put inside a page: one each, so that they stack on a narrow screen, with live text."""

import io
import re
import warnings
from xml.etree import ElementTree

import matplotlib.style
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

from jaxroy.data.files.writing import printable
from jaxroy.models.charts import Chart
from jaxroy.output.plots.drawing import STYLE, panel_size
from jaxroy.output.plots.layers import draw_panel

_EXCESS_DIGITS = re.compile(r"(\.\d\d)\d+")
_FONT = re.compile(r"font-family:[^;]*;?\s*")


def panels_as_svg(chart: Chart, prefix: str) -> list[str]:
    """`prefix` makes the ids unique on the page. The user's own Matplotlib settings have no say."""
    style = STYLE | {"svg.fonttype": "none", "svg.hashsalt": "jaxroy"}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # the browser has the fonts
        figures = [Figure(figsize=panel_size(chart, panel), layout="tight") for panel in chart.panels]
        for place, (figure, panel) in enumerate(zip(figures, chart.panels, strict=True)):
            axes = figure.add_subplot(sharey=figures[0].axes[0] if chart.share_y and place else None)
            draw_panel(axes, panel, figure.get_figwidth())
            figure.set_layout_engine("tight", pad=0.4)
            for cloud in axes.findobj(PathCollection):
                cloud.set_rasterized(True)
        return [
            _inline(
                figure, f"{prefix}-{place}-", printable(f"{chart.title}: {panel.title}" if panel.title else chart.title)
            )
            for place, (figure, panel) in enumerate(zip(figures, chart.panels, strict=True))
        ]


def _inline(figure: Figure, prefix: str, label: str) -> str:
    """Without namespaces, a fixed size, a font or unused ids, which a page does not need."""
    file = io.BytesIO()
    figure.savefig(file, format="svg", dpi=200, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    root = ElementTree.fromstring(file.getvalue())
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        given = {name.rpartition("}")[2]: value for name, value in element.attrib.items()}
        if (name := given.pop("id", None)) and element.tag in ("path", "clipPath"):
            given["id"] = prefix + name
        for key, change in {
            "href": lambda value: value.replace("#", f"#{prefix}").replace("\n", ""),
            "clip-path": lambda value: value.replace("#", f"#{prefix}"),
            "d": lambda value: " ".join(_EXCESS_DIGITS.sub(r"\1", value).split()),
            "style": lambda value: _FONT.sub("", value),
        }.items():
            if key in given:
                given[key] = change(given[key])
        element.attrib, element.tail = given, None
        if element.tag != "text":
            element.text = None
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": label}
    return ElementTree.tostring(root, encoding="unicode")
