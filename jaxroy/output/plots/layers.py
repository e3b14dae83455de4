"""Drawing a panel on Matplotlib axes. Tones differ in marker and dashes too, so that they can be printed in grey."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxroy.models import charts
from jaxroy.models.charts import Layer, Panel
from jaxroy.output.plots.lettering import LITERAL, shorten

_COLOURS = ("#1b4965", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195")
_MARKERS, _DASHES = "oos^Dv", ("-", "-", "--", "-.", ":")
_GREY = "#767676"


def draw_panel(axes: Axes, panel: Panel, width: float) -> None:
    """`width` is in inches, and decides how many labels fit."""
    rows = {label: place for place, label in enumerate(row_labels(panel))}
    legend: dict[str, Any] = {}
    axes.set(**{name: limits for name in ("xlim", "ylim") if (limits := getattr(panel, name)) is not None})
    for layer in panel.layers:
        handle = _draw_layer(axes, layer, rows, _offset(panel, layer))
        if layer.name:
            legend.setdefault(shorten(layer.name), handle)
    axes.set_xlabel(shorten(panel.xlabel, int(12 * width)), **LITERAL)
    axes.set_ylabel(shorten(panel.ylabel, 36), **LITERAL)
    _set_ticks(axes, panel, width)
    if rows:
        axes.set_yticks(range(len(rows)), [shorten(label, int(6 * width)) for label in rows], **LITERAL)
        axes.set_ylim(len(rows) - 0.4, -0.6)
        axes.tick_params(axis="y", length=0)
        axes.spines.left.set_visible(False)
        axes.grid(axis="y", color="#ececec", linewidth=0.6)
    lines = _add_legend(axes, legend, width) if legend else 0
    axes.set_title(shorten(panel.title, int(10 * width)), loc="left", pad=6 + 14 * lines, **LITERAL)


def row_labels(panel: Panel) -> list[str]:
    forests = (layer for layer in panel.layers if isinstance(layer, charts.Intervals))
    return list(dict.fromkeys(label for layer in forests for label in layer.labels))


def _offset(panel: Panel, layer: Layer) -> float:
    """How far to set a layer's bars aside from those of the others like it."""
    alike = [other for other in panel.layers if type(other) is type(layer)]
    place = (next(k for k, other in enumerate(alike) if other is layer) - (len(alike) - 1) / 2) / len(alike)
    if not isinstance(layer, charts.Estimates):
        return 0.6 * place
    positions = [np.asarray(other.x, dtype=float) for other in alike if isinstance(other, charts.Estimates)]
    distinct = np.unique(np.concatenate(positions))
    if len(distinct) == sum(map(len, positions)):
        return 0.0
    return 0.5 * place * (np.diff(distinct).min() if len(distinct) > 1 else 1.0)


def _draw_layer(axes: Axes, layer: Layer, rows: dict[str, int], offset: float) -> Any:
    """Returns what stands for the layer in a legend."""
    tone = max(layer.tone, 0)
    colour = _GREY if layer.tone == charts.MUTED else _COLOURS[tone % len(_COLOURS)]
    dashes = _DASHES[tone % len(_DASHES)]
    point: dict[str, Any] = {"marker": _MARKERS[tone % len(_MARKERS)], "color": colour, "linestyle": "", "ms": 4.5}
    shade: dict[str, Any] = {"color": colour, "alpha": 0.18, "linewidth": 0}
    match layer:
        case charts.Intervals():
            y = np.array([rows[label] for label in layer.labels]) + offset
            axes.hlines(y, layer.lower, layer.upper, color=colour)
            return axes.plot(layer.median, y, **point)[0]
        case charts.Estimates():
            x = np.asarray(layer.x, dtype=float) + offset
            axes.vlines(x, layer.lower, layer.upper, color=colour)
            return axes.plot(x, layer.median, **point)[0]
        case charts.Curve():
            if layer.lower is not None and layer.upper is not None:
                axes.fill_between(layer.x, layer.lower, layer.upper, **shade)
            style: dict[str, Any] = {"linewidth": 0.7, "alpha": 0.8} if layer.faint else {"linestyle": dashes}
            return axes.plot(layer.x, layer.y, color=colour, **style)[0]
        case charts.Band():
            return axes.fill_between(layer.x, layer.lower, layer.upper, **shade)
        case charts.Histogram():
            bars = axes.stairs(layer.heights, layer.edges, fill=True, facecolor=(colour, 0.3))
            bars.set(edgecolor=colour, linewidth=0.9, linestyle=dashes)
            return bars
        case charts.Cloud():
            alpha = float(np.clip(400 / max(1, len(layer.x)), 0.25, 0.7))
            return axes.scatter(layer.x, layer.y, s=6, color=colour, alpha=alpha, linewidths=0)
        case charts.Marks():
            for turn, (x, y, label) in enumerate(zip(layer.x, layer.y, layer.labels, strict=False)):
                _annotate(axes, x, y, label, 24 + 30 * (turn % 3))
            point.update(ms=7, markeredgecolor="white")
            return axes.plot(layer.x, layer.y, **point)[0]
        case charts.Rule():
            line: dict[str, Any] = {"color": colour, "linestyle": dashes} if tone else {"color": _GREY, "lw": 0.7}
            return axes.axhline(layer.y or 0, **line) if layer.x is None else axes.axvline(layer.x, **line)
        case charts.Span():
            return axes.axvspan(layer.start, layer.end, color="#ededed", linewidth=0, zorder=0)
    raise TypeError(f"A chart cannot hold a {type(layer).__name__}.")


def _annotate(axes: Axes, x: float, y: float, label: str, reach: float) -> None:
    """The label goes `reach` points above or below, on the side that faces the middle of the panel."""
    if not label:
        return
    left, down = x > np.mean(axes.get_xlim()), y > np.mean(axes.get_ylim())
    axes.annotate(
        "\n".join(map(shorten, label.split("\n"))),
        (x, y),
        (6 if left else -6, -reach if down else reach),
        textcoords="offset points",
        ha="right" if left else "left",
        va="top" if down else "bottom",
        fontsize=8.5,
        bbox={"boxstyle": "round,pad=0.3", "facecolor": "white", "edgecolor": "#cccccc", "alpha": 0.9},
        arrowprops={"arrowstyle": "-", "color": _GREY, "linewidth": 0.7, "relpos": (0.9 if left else 0.1, 0.5)},
        **LITERAL,
    )


def _set_ticks(axes: Axes, panel: Panel, width: float) -> None:
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 6))
    along = [layer.x for layer in panel.layers if isinstance(layer, charts.Estimates | charts.Curve)]
    whole = bool(along) and all(np.all(np.mod(x, 1) == 0) for x in along)
    bins = max(4, int((1.2 if row_labels(panel) else 1.4) * width))
    axes.xaxis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10], integer=whole))
    axes.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    if panel.xticks:
        labels = {place: shorten(label, 16) for place, label in panel.xticks.items()}
        room = max(2, int(10 * (width - 0.8) / (max(map(len, labels.values())) + 2)))
        places = _thinned(labels, -(-len(labels) // room))
        axes.set_xticks(places, [labels[place] for place in places], **LITERAL)


def _thinned(labels: dict[float, str], step: int) -> list[float]:
    """Every so many places, counting from 0. A binned end keeps its mark, and displaces a neighbour."""
    places = list(labels)
    ends = [k for k, label in enumerate(labels.values()) if label.startswith(("≤", "≥"))]
    regular = range((places.index(0) if 0 in labels else 0) % step, len(places), step)
    return [places[k] for k in sorted([*ends, *(k for k in regular if all(abs(k - end) >= step for end in ends))])]


def _add_legend(axes: Axes, handles: dict[str, Any], width: float) -> int:
    """Above the axes, where it hides nothing. Returns its number of lines."""
    room, sizes = 13 * (width - 0.7), [len(name) + 6 for name in handles]
    columns = len(sizes) if sum(sizes) <= room else max(1, int(room / max(sizes)))
    legend = axes.legend(
        list(handles.values()), ["-"] * len(handles), loc="lower left", bbox_to_anchor=(0, 1), ncols=columns
    )
    for text, name in zip(legend.get_texts(), handles, strict=True):
        text.set(text=name, **LITERAL)  # given to `legend`, a name that starts with an underscore would be dropped
    return -(-len(handles) // columns)
