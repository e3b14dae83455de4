"""What the Roy models share in their plots and in the report's wording."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxroy.models import charts
from jaxroy.models.charts import TREATED, UNTREATED, Chart, Cloud, Layer, Marks, NothingToShow, Panel, Rule
from jaxroy.models.parts.figures import Posterior, evenly, histogram, ribbon, spread
from jaxroy.models.parts.selection.equation import common_support, response_names
from jaxroy.models.parts.selection.estimator_choice import NAMING
from jaxroy.models.parts.selection.first_stage import (
    FALSIFICATION,
    FALSIFICATION_LEGEND,
    NO_SELECTION,
    NO_SELECTION_LEGEND,
)
from jaxroy.models.parts.selection.policy import Policy, instrument_move, mte_weights, policy_move
from jaxroy.models.spec import Model
from jaxroy.numerics.arrays import Array

if TYPE_CHECKING:
    from jaxroy.models.parts.errors import ErrorLaw

_MOST_MODES = 5
ARMS = (("untreated", charts.UNTREATED), ("treated", charts.TREATED))
RESISTANCE = "propensity score (resistance to treatment)"
SHARED_TERMS = {
    "ate": "the average effect over all rows",
    "att": "the average effect on the treated",
    "atu": "the average effect on the untreated",
    "beta0": "coefficients of the untreated outcome",
    "beta1": "coefficients of the treated outcome",
    "gamma": "coefficients of the selection equation",
    "sigma0": "the scale of the untreated outcome's error",
    "sigma1": "the scale of the treated outcome's error",
    "rho0": "the correlation of the untreated outcome's error with the selection error",
    "rho1": "the correlation of the treated outcome's error with the selection error",
    "nu": "the errors' degrees of freedom",
    "late": "the average effect on those whom the instrument moves",
    "lqte": "the difference between this quantile of the treated and of the untreated outcome, among the compliers",
    "omega0": "the untreated outcome's coefficients on Hermite polynomials of the selection error",
    "omega1": "the treated outcome's coefficients on Hermite polynomials of the selection error",
    "flexible": "the shrunk coefficients of the added curves and interactions",
    "identified": "the doubly robust mean of each potential outcome",
    NO_SELECTION: NO_SELECTION_LEGEND,
    FALSIFICATION: FALSIFICATION_LEGEND,
}
MOVE_TERMS = {
    "y0": "the mean untreated outcome among those with this treatment",
    "y1": "the mean treated outcome among those with this treatment",
    "base_heterogeneity": "how far the treated's mean of this potential outcome exceeds the untreated's",
    "transitional_heterogeneity": "how much more the treated gain than the untreated would",
    "prte": "the policy's effect on the outcome, per net unit that it brings into treatment",
    "policy_outcome": "the policy's change in the mean outcome",
    "policy_takeup": "the policy's change in the share treated",
}


def with_whole_law(posterior: Posterior) -> Model:
    if posterior.model.means_only:
        raise NothingToShow(f"This needs a likelihood, and the fit models only the means. Name one with {NAMING}.")
    return posterior.model


def outcome_curve(arm: int, grid: np.ndarray, density: np.ndarray, posterior: Posterior) -> charts.Curve:
    """A potential outcome's predictive density, from the density in each draw."""
    (lower, _, upper), (name, tone) = spread(density, posterior.level), ARMS[arm]
    return charts.Curve(grid, density.mean(axis=0), lower, upper, name=f"if {name}", tone=tone)


def quantile_panel(levels: np.ndarray, effects: np.ndarray, posterior: Posterior, title: str = "") -> Panel:
    layers = [Rule(y=0), ribbon(levels, effects, posterior.level)]
    return Panel(layers, "quantile", f"effect on {response_names(posterior.model.info.designs)[0]}", title, xlim=(0, 1))


def unsupported(score: np.ndarray, treated: Array) -> list[charts.Span]:
    """Grey over the propensity scores at which at least one arm is never seen."""
    low, high = common_support(score, treated)
    return [charts.Span(*end, name="extrapolated") for end in ([(0, low), (high, 1)] if low < high else [(0, 1)])]


def weights_chart(
    model: Model,
    score_of: Callable[[np.ndarray], np.ndarray],
    treated: Array,
    instrument: str | None,
    change: Sequence[Any] | None,
    policy: Policy | None,
) -> Chart:
    """`score_of` gives the propensity scores of a selection design."""
    score, edges, said = score_of(model.info.designs[2].matrix), np.linspace(0, 1, 101), ""
    nobody, everyone = np.zeros_like(score), np.ones_like(score)
    flows = [("ATE", charts.MUTED, nobody, everyone), ("ATT", charts.TREATED, nobody, score)]
    flows.append(("ATU", charts.UNTREATED, score, everyone))
    if (move := instrument_move(model, instrument, change)) and not move.idle:
        lower, upper = np.sort([score_of(move.before), score_of(move.after)], axis=0)
        flows.append(("LATE", 3, lower, upper))
        said += f" The LATE is for when {move.what}."
    if policy is not None and not (move := policy_move(model, policy)).idle:
        flows.append(("PRTE", 4, score, score_of(move.after)))
        said += f" The PRTE is for when {move.what}."
    middles, weights = (edges[1:] + edges[:-1]) / 2, model.survey.weights
    curves = [
        charts.Curve(middles, mte_weights(before, after, weights, edges), name=name, tone=tone)
        for name, tone, before, after in flows
    ]
    return Chart(
        "Weights on the marginal treatment effect",
        "Each estimand averages the marginal treatment effect with these weights, shown at the posterior mean. Each "
        "curve has an area of 1, and its area over the grey stretches is the part of that estimand that is "
        f"extrapolated. The estimands also differ in the covariates that they average over.{said}",
        [Panel([*unsupported(score, treated), Rule(y=0), *curves], RESISTANCE, "weight", xlim=(0, 1))],
    )


def mixture_density(
    grid: np.ndarray, points: np.ndarray, weights: np.ndarray, scale: Array, law: "ErrorLaw"
) -> np.ndarray:
    """The density (draws by grid) of a weighted point plus an error, with the arguments of `mixture_quantiles`."""
    from jaxroy.models.parts.errors import by_row

    width = np.asarray(scale)[:, None]
    return np.column_stack([(by_row(law).pdf((x - points) / width) / width) @ weights for x in grid])


def correlation_panel(
    rho0: np.ndarray, rho1: np.ndarray, modes: Sequence[dict[str, Any]] = (), title: str = ""
) -> Panel:
    """The draws of the two arms' correlations with selection, and the modes that carry any weight."""
    some = evenly(len(rho0), 2000)
    layers: list[Layer] = [Rule(x=0), Rule(y=0), Cloud(rho0[some], rho1[some])]
    for place, mode in enumerate(heaviest([mode for mode in modes if "rho0" in mode["parameters"]])):
        layers.append(mode_mark(place, mode, mode["parameters"]["rho0"], mode["parameters"]["rho1"]))
    return Panel(layers, "rho0 (untreated)", "rho1 (treated)", title, xlim=(-1, 1), ylim=(-1, 1))


def heaviest(modes: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    return sorted((mode for mode in modes if mode["weight"] >= 0.001), key=lambda mode: -mode["weight"])[:_MOST_MODES]


def mode_mark(place: int, mode: dict[str, Any], x: float, y: float) -> Marks:
    """Each mode has its own marker, and is named in the legend, where no label can hide another."""
    name = f"mode of weight {100 * mode['weight']:.3g}%: {mode['effect_name'].replace('_', ' ')} {mode['effect']:.3g}"
    return Marks([x], [y], name=name, tone=TREATED + place)


def overlap_chart(score: np.ndarray, treated: np.ndarray, weights: np.ndarray, things: str = "rows") -> Chart:
    edges, (low, high) = np.linspace(0, 1, 41), common_support(score, treated)
    layers = [
        histogram(score[arm], edges, f"{name} ({arm.sum():,})", tone, weights[arm])
        for arm, name, tone in ((~treated, "untreated", UNTREATED), (treated, "treated", TREATED))
    ]
    outside = np.average((score < low) | (score > high), weights=weights)
    support = (
        f"Both arms are seen at scores from {low:.2f} to {high:.2f}; {outside:.1%} of the {things} lie outside."
        if low <= high
        else "The two arms have no score in common."
    )
    return Chart(
        "Overlap of the propensity scores",
        f"The probability of treatment at the posterior mean, by arm. {support} Where only one arm is seen, effects "
        "are extrapolated through the model.",
        [Panel(layers, "propensity score", f"share of the arm's {things}", xlim=(0, 1))],
    )
