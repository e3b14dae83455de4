"""From draws to the layers of a chart."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxroy.models.charts import MAIN, Curve, Histogram
from jaxroy.models.parts.weights import spaced
from jaxroy.models.spec import Draws, Effect, Model


class Posterior(NamedTuple):
    model: Model
    draws: Draws  # all of them, pooled; `thin` them for anything costly
    modes: tuple[dict[str, Any], ...]  # each with weight, effect_name, effect and parameters (the scalar ones)
    level: float  # of the intervals
    rng: np.random.Generator


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def evenly(count: int, limit: int) -> np.ndarray:
    """At most `limit` of the positions below `count`, evenly spaced, with the first and the last among them."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)


def by_weight(weights: np.ndarray, limit: int) -> np.ndarray:
    """At most `limit` positions that each stand for the same share of the weight. A heavy one may repeat."""
    return spaced(weights, limit) if np.ptp(weights) else evenly(len(weights), limit)


def thin(draws: Draws, limit: int) -> Draws:
    return {name: value[evenly(len(value), limit)] for name, value in draws.items()}


def stack(effects: Iterable[Effect]) -> tuple[list[str], np.ndarray]:
    """What stands in each effect's brackets (or its name), and their draws side by side."""
    found = list(effects)
    labels = [effect.name.partition("[")[2][:-1] or effect.name for effect in found]
    return labels, np.column_stack([effect.draws for effect in found])


def spread(draws: np.ndarray, level: float) -> np.ndarray:
    """Lower, median and upper over the first axis, as in `Estimates(x, *spread(draws, level))`."""
    return np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)


def ribbon(x: Any, draws: np.ndarray, level: float, name: str = "", tone: int = MAIN) -> Curve:
    """The posterior median with a pointwise band, from draws by x."""
    lower, median, upper = spread(draws, level)
    return Curve(x, median, lower, upper, name=name, tone=tone)


def histogram(
    values: np.ndarray, edges: Any = None, name: str = "", tone: int = MAIN, weights: np.ndarray | None = None
) -> Histogram:
    """The share of the values in each bin. The default bins leave out the outer half percent on each side."""
    if edges is None:
        low, high = np.nanquantile(values, [0.005, 0.995])
        edges = np.histogram_bin_edges([], int(np.clip(np.sqrt(len(values)), 5, 40)), (low, high))
    total = len(values) if weights is None else weights.sum()
    return Histogram(edges, np.histogram(values, edges, weights=weights)[0] / total, name=name, tone=tone)
