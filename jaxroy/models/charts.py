"""Charts as plain data, so that a family says what to show and `output` draws it without knowing the model.

A family's figures.py has `FIGURES = {kind: function}`, in the order of the report, and `describe`. Each function takes
a `Posterior` and keyword options with defaults, and returns a `Chart`, or raises `NothingToShow`. All text is literal.
A chart holds summaries, never a value for each row: what it costs to make and to draw must not grow with draws by rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from jaxroy.data.errors import InputError
from jaxroy.numerics.arrays import Array

Values: TypeAlias = Array | Sequence[float]

MAIN, UNTREATED, TREATED, MUTED = 0, 1, 2, -1  # tones; 3 and up are further colours. Each has its own marker and dashes


class NothingToShow(InputError):
    """This chart does not apply to this fit. `jr.plot` passes the reason on, and the report leaves the chart out."""


class Description(NamedTuple):
    """A model in words, for the report and for printing."""

    title: str  # "Roy model"
    headline: str  # what `Results.headline` measures, to go before "is 0.25": "The average effect of college on lwage"
    model: str  # a sentence or two on what is assumed
    terms: dict[str, str]  # what each parameter, effect and prior means, by its name up to any bracket


@dataclass(frozen=True, kw_only=True)
class Layer:
    name: str = ""  # in the legend, unless empty
    tone: int = MAIN


@dataclass(frozen=True)
class Intervals(Layer):
    """Labelled rows, top to bottom, each with a point and a bar. Layers of one panel share rows by their labels."""

    labels: Sequence[str]
    lower: Values
    median: Values
    upper: Values


@dataclass(frozen=True)
class Estimates(Layer):
    """Points with upright bars along the x axis. Several layers in one panel are set slightly apart."""

    x: Values
    lower: Values
    median: Values
    upper: Values


@dataclass(frozen=True)
class Curve(Layer):
    """A line, broken at NaN, with a band if it has bounds."""

    x: Values
    y: Values
    lower: Values | None = None
    upper: Values | None = None
    faint: bool = False  # thin and undashed, as one of many


@dataclass(frozen=True)
class Band(Layer):
    """A shaded band with no line, such as a simultaneous one."""

    x: Values
    lower: Values
    upper: Values


@dataclass(frozen=True)
class Histogram(Layer):
    edges: Values
    heights: Values


@dataclass(frozen=True)
class Cloud(Layer):
    """A scatter of at most a few thousand points."""

    x: Values
    y: Values


@dataclass(frozen=True)
class Marks(Layer):
    """A few points that stand out, each with a label beside it, which may be empty."""

    x: Values
    y: Values
    labels: Sequence[str] = ()


@dataclass(frozen=True)
class Rule(Layer):
    """A reference line: upright at `x`, or level at `y`."""

    x: float | None = None
    y: float | None = None


@dataclass(frozen=True)
class Span(Layer):
    """A grey stretch of the x axis."""

    start: float
    end: float


@dataclass(frozen=True)
class Panel:
    layers: Sequence[Layer]
    xlabel: str = ""
    ylabel: str = ""
    title: str = ""
    xticks: dict[float, str] = field(default_factory=dict)  # labels by position, as for periods; thinned if crowded
    xlim: tuple[float, float] | None = None
    ylim: tuple[float, float] | None = None


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str  # what is drawn and how to read it, in full sentences
    panels: Sequence[Panel]  # laid out in a grid: a dozen at most
    share_y: bool = False
    private: bool = False  # whether it shows single units or rows, and so is in no file unless it is asked for
