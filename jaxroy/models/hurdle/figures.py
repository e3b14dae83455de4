"""What the hurdle model shows in plots, and how the report words it."""

import numpy as np

from jaxroy.models.charts import TREATED, Chart, Description, Estimates, Intervals, Marks, Panel, Rule
from jaxroy.models.hurdle import effects
from jaxroy.models.hurdle.predict import outcomes
from jaxroy.models.hurdle.sample import HurdleModel, means_of, side_by_side
from jaxroy.models.hurdle.terms import BothParts
from jaxroy.models.parts.figures import Posterior, by_weight, percent, spread, thin
from jaxroy.models.parts.participation.covariates import Terms
from jaxroy.models.parts.participation.distances import distance_chart, groups_by_shortfall
from jaxroy.models.parts.participation.figures import MOST_TERMS, first_terms, numbered, participation_panel
from jaxroy.models.parts.weights import equal_groups, weighted_mean
from jaxroy.models.spec import Draws

_DRAWS, _ROWS_A_GROUP, _FEWEST_ROWS = 1000, 500, 20

TERMS = {
    "marginal": "the average change in the outcome, zeros included, for one more unit of this term",
    "participation": "the average change in the probability of taking part for one more unit of this term",
    "amount": "the same for the mean amount, among those who take part",
    "distance": "the change in this quantity that would bring the average non-participant to take part",
    "gamma": "coefficients of the probit for taking part",
}
_OF_THE_AMOUNT = {
    "auto": {"beta": "coefficients of the log of the mean amount"},
    "cragg": {"beta": "coefficients of the amount before its truncation", "sigma": "its error's SD, likewise"},
    "lognormal": {"beta": "coefficients of the amount's log", "sigma": "the SD of the log's error"},
}


def describe(model: HurdleModel) -> Description:
    info, term = model.info, next(iter(BothParts(model).leading(1)[0]))
    text = (
        f"{info.outcome} is positive in {np.sum(info.y > 0):,} of the {model.rows.used:,} rows. A probit decides who "
        f"takes part. Among those who do, the amount {info.amount.words}."
    )
    headline = f"The average marginal effect (a slope) of {term} on {info.outcome}"
    return Description("Hurdle model", headline, text, TERMS | _OF_THE_AMOUNT[model.options["errors"]])


def facts(model: HurdleModel, draws: Draws) -> dict[str, str]:
    return {"Participants": f"{np.sum(model.info.y > 0):,}"}


def marginal(posterior: Posterior, *, terms: Terms = None) -> Chart:
    model, both = posterior.model, BothParts(posterior.model)
    given, count = both.leading(MOST_TERMS) if terms is None else (both.chosen(terms), 0)
    chosen, rest = first_terms(given, count or len(given))
    parameters, sds = side_by_side(thin(posterior.draws, _DRAWS)), [moves.either.sd for moves in chosen.values()]
    found = means_of(model).slopes(parameters, list(chosen.values()), np.arange(len(model.table)))
    titles = "Everyone", "Whether", "How much"
    labels = f"change in {model.info.outcome}", "change in P(taking part)", "change among participants"
    return Chart(
        "Marginal effects",
        "Each term's average slope, times its SD so that terms can be compared: of the outcome with its zeros, of the "
        f"chance of taking part, and of the amount. Medians and {percent(posterior.level)} intervals.{rest}",
        [
            Panel([Rule(x=0), Intervals(list(chosen), *spread(values.T * sds, posterior.level))], label, title=title)
            for values, label, title in zip(found, labels, titles, strict=True)
        ],
    )


def distances(posterior: Posterior, *, terms: Terms = None) -> Chart:
    model, draws = posterior.model, thin(posterior.draws, _DRAWS)
    index = model.info.whether.matrix @ draws["gamma"].mean(axis=0)
    groups = groups_by_shortfall(np.flatnonzero(model.info.y == 0), -index, model.survey.weights)
    shortfalls = np.array([effects.mean_shortfall(model, draws, rows) for rows in groups])
    along = effects.quantities(BothParts(model).chosen(terms))
    return distance_chart(shortfalls, groups, draws["gamma"], along, posterior)


def participation(posterior: Posterior) -> Chart:
    model, y, weights = posterior.model, posterior.model.info.y, posterior.model.survey.weights
    groups, chances = _by_fitted_value(posterior, "participation", np.arange(len(y)))
    sellers, amounts = _by_fitted_value(posterior, "amount", np.flatnonzero(y > 0))
    seen = np.array([weighted_mean(y[rows], weights[rows]) for rows in sellers])
    errors = [
        np.linalg.norm(weights[rows] * (y[rows] - mean)) / weights[rows].sum()
        for rows, mean in zip(sellers, seen, strict=True)
    ]
    replicated, place = posterior.rng.normal(amounts, errors), np.arange(1, len(sellers) + 1)
    layers = [Estimates(place, *spread(replicated, posterior.level)), Marks(place, seen, tone=TREATED)]
    ticks = numbered(len(sellers))
    return Chart(
        "The two parts against the data",
        "The share that takes part, and the participants' mean amount, in equal groups by their fitted values, against "
        f"the model's {percent(posterior.level)} predictive intervals for independent rows. Points far outside the "
        "bars call for squares or splines in that part's formula.",
        [
            participation_panel(chances, y > 0, groups, posterior, "share taking part"),
            Panel(layers, "group, by fitted amount", f"mean {model.info.outcome} of participants", xticks=ticks),
        ],
    )


def _by_fitted_value(posterior: Posterior, name: str, places: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Equal groups of these rows, and the mean of one prediction in each, by draw and group."""
    model, draws, weights = posterior.model, thin(posterior.draws, _DRAWS // 2), posterior.model.survey.weights
    z, x = model.info.whether.matrix, model.info.how_much.matrix
    centre = {key: value.mean(axis=0, keepdims=True) for key, value in draws.items()}
    fitted, count = outcomes(model, centre, z[places], x[places])[name][0], np.clip(len(places) // _FEWEST_ROWS, 1, 10)
    groups = [places[group] for group in equal_groups(fitted, weights[places], int(count)) if len(group)]
    some = (rows[by_weight(weights[rows], _ROWS_A_GROUP)] for rows in groups)
    return groups, np.column_stack([outcomes(model, draws, z[rows], x[rows])[name].mean(axis=1) for rows in some])


FIGURES = {chart.__name__: chart for chart in (marginal, distances, participation)}
