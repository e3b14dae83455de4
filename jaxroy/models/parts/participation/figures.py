"""What the charts of the Tobit and of the hurdle model share."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from jaxroy.models.charts import TREATED, Estimates, Marks, Panel
from jaxroy.models.parts.figures import Posterior, spread
from jaxroy.models.parts.weights import weighted_mean

MOST_TERMS = 9
Term = TypeVar("Term")


def first_terms(terms: dict[str, Term], count: int) -> tuple[dict[str, Term], str]:
    """Those that fit in a chart, and a sentence on any others among the `count`."""
    rest = f" These are the first {MOST_TERMS} of {count} terms." * (count > MOST_TERMS)
    return dict(list(terms.items())[:MOST_TERMS]), rest


def participation_panel(
    fitted: np.ndarray, takes_part: np.ndarray, groups: Sequence[np.ndarray], posterior: Posterior, ylabel: str
) -> Panel:
    """Each group's share that takes part, against predictive intervals from its `fitted` chance, draws by groups."""
    weights, place = posterior.model.survey.weights, np.arange(1, len(groups) + 1)
    sizes = np.array([round(weights[rows].sum() ** 2 / (weights[rows] ** 2).sum()) for rows in groups])  # effective
    replicated = posterior.rng.binomial(sizes, fitted.clip(0, 1)) / sizes
    shares = np.array([weighted_mean(takes_part[rows], weights[rows]) for rows in groups])
    layers = [
        Estimates(place, *spread(replicated, posterior.level), name="predicted"),
        Marks(place, shares, name="observed", tone=TREATED),
    ]
    return Panel(layers, "group, by fitted chance", ylabel, xticks=numbered(len(groups)))


def numbered(count: int) -> dict[float, str]:
    """Ticks for so many groups."""
    return {k: str(k) for k in range(1, count + 1)}
