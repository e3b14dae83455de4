"""What the Tobit model shows in plots, and how the report words it."""

import numpy as np

from jaxroy.models import charts
from jaxroy.models.charts import Chart, Description, NothingToShow, Panel, Rule
from jaxroy.models.parts.figures import Posterior, by_weight, evenly, percent, ribbon, spread, stack, thin
from jaxroy.models.parts.weights import equal_groups, weighted_mean
from jaxroy.models.spec import Draws
from jaxroy.models.tobit import effects, latent
from jaxroy.models.tobit.coordinates import user_parameters
from jaxroy.models.tobit.covariates import Move
from jaxroy.models.tobit.parameters import ERRORS, TobitModel
from jaxroy.models.tobit.predict import outcome_law

_MOST_TERMS, _MOST_SHOWN, _MOST_ROWS, _DRAWS = 9, 100, 1000, 500

TERMS = {
    "marginal": "the average change in the recorded outcome for one more unit of this term",
    "participation": "the average change in the probability of being uncensored for one more unit of this term",
    "at_upper": "the average change in the probability of being at the upper limit for one more unit of this term",
    "distance": "the change in this term that would bring the average censored row up to its lower limit",
    "unit_effect": "this unit's effect",
    "beta": "coefficients of the latent outcome",
    "sigma": "the SD of the latent outcome's error; as a prior, the errors' covariance matrix",
    "threshold": "the value below which the outcome is censored",
    "beta_aux": "coefficients of the auxiliary outcome",
    "sigma_aux": "the SD of the auxiliary outcome's error",
    "rho": "the correlation of the two errors",
    "delta": "coefficients of the unit effects' mean before it is truncated at zero",
    "omega": "the SD of the unit effects, before any truncation",
}


def describe(model: TobitModel) -> Description:
    (outcome, *others), limits, rows = model.info.responses, model.info.limits, model.data.rows
    lower = limits.threshold if limits.by_threshold else limits.lower
    sides = [f"exceeds {'an estimated threshold' if lower is None else _named(lower)}"] * limits.from_below
    sides += [] if limits.upper is None else [f"is below {_named(limits.upper)}"]
    capped = f", {rows.above.sum():,} of them from above" if len(sides) > 1 else ""
    text = (
        f"{outcome} is seen only when its latent value, which is normal, {' and '.join(sides)}; "
        f"{model.data.layout.censored:,} of the {model.rows.used:,} rows are censored{capped}."
    )
    if others:
        text += f" {others[0]} is always seen, and its error is correlated with that of {outcome}."
    if model.info.units is not None:
        kind = "an effect that is never positive" if model.data.frontier else "a normal random effect"
        text += f" Each {model.options['unit']} has {kind} on {[outcome, *others][-1]}."
    term = next(iter(effects.leading_terms(model, 1)[0]))
    return Description("Tobit model", f"The average marginal effect (a slope) of {term} on {outcome}", text, TERMS)


def _named(limit: float | str) -> str:
    return limit if isinstance(limit, str) else f"{limit:g}"


def facts(model: TobitModel, draws: Draws) -> dict[str, str]:
    units = {} if model.info.units is None else {"Units": f"{len(model.info.units.labels):,}"}
    above = {} if model.info.limits.upper is None else {"Censored from above": f"{model.data.rows.above.sum():,}"}
    return units | {"Censored": f"{model.data.layout.censored:,}"} | above


def distances(posterior: Posterior, *, terms: effects.Terms = None) -> Chart:
    model, draws = posterior.model, thin(posterior.draws, 2 * _DRAWS)
    censored = np.flatnonzero(model.data.rows.below)
    if not len(censored):
        raise NothingToShow("No row of this fit is censored from below, so there is no distance to market.")
    shown = censored[by_weight(model.survey.weights[censored], _MOST_SHOWN)]
    shortfalls = dict(effects.row_shortfalls(model, draws, shown, posterior.rng))
    shortfall, count = np.column_stack([shortfalls[place] for place in shown]), len(shortfalls)
    chosen, rest = _terms(model, terms)
    panels = []
    for term, move in chosen.items():
        slopes = draws["beta"][:, move.columns] @ move.change[shown].T
        moves = slopes.any(axis=0)
        side = np.copysign(1, np.median(slopes.mean(axis=1)))
        found = spread(shortfall[:, moves] / slopes[:, moves], posterior.level)
        lower, median, upper = side * np.sort(side * found, axis=1)
        curve = charts.Curve(100 * (np.arange(moves.sum()) + 0.5) / len(shown), median, lower, upper)
        title = f"{term} (sign in doubt)" if effects.sign_in_doubt(slopes.mean(axis=1)) else term
        panels.append(Panel([Rule(y=0), curve], "% of censored rows", "change needed", title, xlim=(0, 100)))
    which = "each censored row" if count == len(censored) else f"{count} of {len(censored):,} censored rows"
    return Chart(
        "Distance to market",
        f"The change in one term that would bring a row up to its lower limit: medians and "
        f"{percent(posterior.level)} intervals for {which}, each curve sorted nearest first. Where a "
        f"slope's sign is in doubt, no finite change is sure to do so. Each row keeps its present slope.{rest}",
        panels,
    )


def marginal(posterior: Posterior, *, terms: effects.Terms = None) -> Chart:
    model, draws = posterior.model, thin(posterior.draws, _DRAWS)
    (chosen, rest), x = _terms(model, terms), model.info.designs["beta"].matrix
    found = effects.marginal_effects(model, draws, chosen, evenly(len(x), 4 * _MOST_ROWS))
    sds = np.array([move.sd for move in chosen.values()])
    both = np.split(stack(found)[1][:, : 2 * len(chosen)], 2, axis=1)
    labels = f"change in {next(iter(model.info.responses))}", "change in P(uncensored)"
    return Chart(
        "Marginal effects",
        "Each term's average marginal effect on the recorded outcome and on the probability of being uncensored, times "
        f"the term's SD so that they can be compared: medians and {percent(posterior.level)} intervals.{rest}",
        [
            Panel([Rule(x=0), charts.Intervals(list(chosen), *spread(values * sds, posterior.level))], label)
            for values, label in zip(both, labels, strict=True)
        ],
    )


def participation(posterior: Posterior) -> Chart:
    model, p = posterior.model, user_parameters(posterior.model, thin(posterior.draws, _DRAWS))
    x, seen = model.info.designs["beta"].matrix, ~model.data.rows.censored
    if seen.all():
        raise NothingToShow("No row of this fit is censored, so every row takes part.")
    weights, count = model.survey.weights, int(np.clip(len(x) // 20, 1, 10))
    groups = [rows for rows in equal_groups(x @ p.beta.mean(axis=0), weights, count) if len(rows)]
    chosen = (rows[by_weight(weights[rows], _MOST_ROWS // 5)] for rows in groups)
    laws = ((outcome_law(p, model.info.ends[rows], model.info.floor), p.beta @ x[rows].T) for rows in chosen)
    fitted = np.column_stack([law.expected(mean, p.latent_sd[:, None], ERRORS)[1].mean(axis=1) for law, mean in laws])
    sizes = np.array([round(weights[rows].sum() ** 2 / (weights[rows] ** 2).sum()) for rows in groups])  # effective
    replicated, place = posterior.rng.binomial(sizes, fitted.clip(0, 1)) / sizes, np.arange(1, len(groups) + 1)
    shares = np.array([weighted_mean(seen[rows], weights[rows]) for rows in groups])
    layers = [
        charts.Estimates(place, *spread(replicated, posterior.level), name="predicted"),
        charts.Marks(place, shares, name="observed", tone=charts.TREATED),
    ]
    return Chart(
        "Participation",
        f"The share of rows that are uncensored, in {len(groups)} equal groups by their fitted latent outcome, against "
        f"the model's {percent(posterior.level)} predictive intervals for independent rows. A Tobit makes one "
        "equation decide both whether and how much; shares far outside the bars speak against that.",
        [Panel(layers, "group, by fitted latent outcome", "share uncensored", xticks={int(k): str(k) for k in place})],
    )


def unit_effects(posterior: Posterior) -> Chart:
    model = posterior.model
    if model.info.units is None:
        raise NothingToShow("This fit has no unit effects.")
    total, draws = len(model.info.units.labels), thin(posterior.draws, _DRAWS)
    shown, repeats = np.unique(by_weight(np.asarray(model.data.weights), _MOST_SHOWN), return_counts=True)
    values = np.hstack([block.effects for block in latent.blocks(model, draws, posterior.rng, shown)])
    order = np.argsort(np.median(values, axis=0))
    places = (repeats[order].cumsum() - repeats[order] / 2) / repeats.sum()
    layer = ribbon(100 * places, values[:, order], posterior.level)
    which = "each unit" if len(shown) == total else f"{len(shown)} of {total:,} units"
    return Chart(
        "Unit effects",
        f"Medians and {percent(posterior.level)} intervals for {which}, lowest first."
        + " Zero is the frontier." * model.data.frontier,
        [Panel([Rule(y=0), layer], "% of units", f"effect on {list(model.info.responses)[-1]}", xlim=(0, 100))],
    )


def _terms(model: TobitModel, terms: effects.Terms) -> tuple[dict[str, Move], str]:
    """The terms that fit in a chart, and a sentence on any others."""
    if terms is None:
        chosen, count = effects.leading_terms(model, _MOST_TERMS)
    else:
        count = len(chosen := effects.choose_terms(model, terms))
    rest = f" These are the first {_MOST_TERMS} of {count} terms." if count > _MOST_TERMS else ""
    return dict(list(chosen.items())[:_MOST_TERMS]), rest


FIGURES = {chart.__name__: chart for chart in (distances, marginal, participation, unit_effects)}
